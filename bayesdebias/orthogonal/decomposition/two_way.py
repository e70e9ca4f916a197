"""Least squares with two sets of effects, and their quadratic forms.

The workers' effects are absorbed by demeaning. That leaves a graph Laplacian in the firms', the
last of which is held at zero. Forms are ordered: variance of the workers' effects, variance of the
firms', covariance; each is taken over rows.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from bayesdebias.numerics import (
    Floats,
    Ints,
    covariance_root,
    group_sums,
    invert,
    safe_scale,
    symmetric,
)

MAX_EXACT = 2000  # firms, up to which matrices of firms by firms are dense
_CG_ITERATIONS = 1500  # a graph that needs more is thin, and so is cheap to factorize

Effects = tuple[Floats, Floats]  # (workers, columns), (firms, columns)
Solve = Callable[[Floats], Floats]


class TwoWay:
    """The design matrix X of a connected set.

    With ``weights``, a row stands for that many rows of one match. It is then scaled by the root
    of its weight, so that X'X is unchanged.
    """

    def __init__(self, workers: Ints, firms: Ints, weights: Floats | None = None) -> None:
        self.workers = workers
        self.firms = firms
        self.weights = np.ones(len(workers)) if weights is None else weights
        self.root = 1.0 if weights is None else np.sqrt(weights)[:, None]
        self.n = round(self.weights.sum())
        self.sizes = np.bincount(workers, self.weights), np.bincount(firms, self.weights)
        self.counts = sparse.csr_array((self.weights, (workers, firms)))
        self.shares = sparse.diags_array(1 / self.sizes[0]) @ self.counts

    @property
    def free(self) -> int:
        """The residual degrees of freedom."""
        return len(self.workers) - sum(self.counts.shape) + 1

    @property
    def employers(self) -> Ints:
        """Each worker's number of firms."""
        return np.diff(self.counts.indptr)

    @functools.cached_property
    def laplacian(self) -> sparse.csr_array:
        """X'X for the firms but the last, with the workers absorbed."""
        laplacian = sparse.diags_array(self.sizes[1]) - self.counts.T @ self.shares
        return sparse.csr_array(laplacian)[:-1, :-1]

    def solver(self, tolerance: float = 1e-12) -> Solve:
        """Make a function that solves the Laplacian system for each column.

        Conjugate gradients are quick on a well-connected graph, where a factorization fills in.
        On a thin graph, such as a chain, it is the other way round.
        """
        matrix = self.laplacian
        if matrix.shape[0] < MAX_EXACT:
            factor = linalg.cho_factor(matrix.toarray())
            return functools.partial(linalg.cho_solve, factor, check_finite=False)
        direct = None

        def solve(right: Floats) -> Floats:
            nonlocal direct
            if direct is None:
                found = _conjugate_gradients(matrix, right, tolerance)
                if found is not None:
                    return found
                direct = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
            return direct.solve(right)

        return solve

    def sums(self, values: Floats) -> Effects:
        """Compute X' values, for (rows, columns)."""
        scaled = values * self.root
        return group_sums(scaled, self.workers), group_sums(scaled, self.firms)

    def effects(self, sums: Effects, solve: Solve) -> Effects:
        """Solve the normal equations."""
        right = sums[1] - self.shares.T @ sums[0]
        firms = np.vstack([solve(right[:-1]), np.zeros((1, right.shape[1]))])
        return sums[0] / self.sizes[0][:, None] - self.shares @ firms, firms

    def fitted(self, effects: Effects) -> Floats:
        """Compute Xη."""
        return (effects[0][self.workers] + effects[1][self.firms]) * self.root

    def forms(self, effects: Effects) -> Floats:
        """Evaluate η_i' Q η_j for the three forms and every two columns, as (3, i, j)."""
        first, second = self._centred(effects)
        cross = first.T @ (self.counts @ second)
        own = [
            e.T @ (e * size[:, None]) for e, size in zip((first, second), self.sizes, strict=True)
        ]
        return np.array([*own, symmetric(cross)]) / self.n

    def gradients(self, effects: Effects) -> Effects:
        """Give Qη for one column of effects, with a column for each form."""
        first, second = (e[:, 0] / self.n for e in self._centred(effects))
        return (
            np.column_stack([self.sizes[0] * first, 0 * first, self.counts @ second / 2]),
            np.column_stack([0 * second, self.sizes[1] * second, self.counts.T @ first / 2]),
        )

    def _centred(self, effects: Effects) -> list[Floats]:
        return [e - size @ e / self.n for e, size in zip(effects, self.sizes, strict=True)]


@dataclass(frozen=True)
class Regressors:
    """Further regressors, split into what the effects explain and the rest."""

    effects: Effects
    rest: Floats

    @functools.cached_property
    def inverse(self) -> Floats:
        """The slopes' covariance, per unit of error variance."""
        gram = self.rest.T @ self.rest
        return invert(gram, "The matrix of regressors") if gram.size else gram

    @property
    def root(self) -> Floats:
        """A root of `inverse`."""
        return covariance_root(self.inverse) if self.inverse.size else self.inverse

    def net(self, effects: Effects, slopes: Floats) -> Effects:
        """Remove the regressors' part from the effects of a regression without them."""
        return effects[0] - self.effects[0] @ slopes, effects[1] - self.effects[1] @ slopes

    def form_slopes(self, gradients: Effects) -> Floats:
        """Differentiate the three forms in the slopes, given Qη."""
        return -2 * (gradients[0].T @ self.effects[0] + gradients[1].T @ self.effects[1])


@dataclass(frozen=True)
class LeastSquares:
    """The fit of an outcome on the effects and the regressors."""

    effects: Effects  # one column
    slopes: Floats
    residuals: Floats


@dataclass(frozen=True)
class Persistence:
    """The covariance of two errors in a mover's match, and what it would do among the stayers."""

    covariance: float
    std_error: float
    direct: bool  # seen within the movers' own matches, so not mistaken for a larger variance
    exposures: tuple[float, float]  # the biases of var_worker and sigma2 per unit of it


@dataclass(frozen=True)
class Decomposed:
    """The three forms, the error variance and the slopes, before and after correction."""

    plug_in: Floats
    plug_in_cov: Floats
    params: Floats
    cov: Floats
    simulation_error: Floats  # of the three forms, from random vectors
    persistence: Persistence | None = None  # if there are stayers whose match is not left out


def least_squares(design: TwoWay, solve: Solve, regressors: Regressors, y: Floats) -> LeastSquares:
    """Fit the effects, and then the regressors' rest (Frisch and Waugh)."""
    effects = design.effects(design.sums(y[:, None]), solve)
    residuals = y - design.fitted(effects)[:, 0]
    slopes = regressors.inverse @ (residuals @ regressors.rest)
    residuals -= regressors.rest @ slopes
    return LeastSquares(regressors.net(effects, slopes[:, None]), slopes, residuals)


def _conjugate_gradients(
    matrix: sparse.csr_array, right: Floats, tolerance: float
) -> Floats | None:
    """Solve for all columns at once, which reads the matrix once where SciPy would for each."""
    diagonal = matrix.diagonal()[:, None]
    solution = np.zeros_like(right)
    residual = right.copy()
    direction = residual / diagonal
    size = np.einsum("ij,ij->j", residual, direction)
    goal = tolerance**2 * size
    for _ in range(_CG_ITERATIONS):
        unsolved = size > goal
        if not unsolved.any():
            return solution
        product = matrix @ direction
        step = unsolved * size / safe_scale(np.einsum("ij,ij->j", direction, product))
        solution += step * direction
        residual -= step * product
        scaled = residual / diagonal
        before = size
        size = np.einsum("ij,ij->j", residual, scaled)
        direction *= unsolved * size / safe_scale(before)
        direction += scaled
    return None
