"""Least squares with two sets of effects, and the traces in the bias of their quadratic forms.

The set with more levels is absorbed by demeaning. That leaves a graph Laplacian in the other set,
whose last effect is held at zero. Forms are ordered: variance of the absorbed effects, variance of
the others, covariance; each is taken over rows.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import cg, splu

from bayesdebias.data import check_size
from bayesdebias.numerics import Bools, Floats, Ints, group_sums, invert, stream, symmetric

MAX_EXACT = 2000  # levels of the smaller set, plus regressors
MAX_LAPLACIAN = 300_000_000
PROBES_PER_JOB = 20
_CG_ITERATIONS = 1500

Effects = tuple[Floats, Floats]  # (absorbed levels, columns), (other levels, columns)


def largest_connected_set(first: Ints, second: Ints) -> tuple[Bools, int]:
    """Mark the rows of the component with the most rows, and count the components."""
    offset, size = first.max() + 1, first.max() + second.max() + 2
    graph = sparse.coo_array((np.ones(len(first)), (first, offset + second)), shape=(size, size))
    count, labels = csgraph.connected_components(graph, directed=False)
    return labels[first] == np.bincount(labels[first]).argmax(), count


class TwoWay:
    """The design matrix of a connected set."""

    def __init__(self, absorbed: Ints, other: Ints) -> None:
        self.absorbed, self.other, self.n = absorbed, other, len(absorbed)
        self.sizes = np.bincount(absorbed).astype(float), np.bincount(other).astype(float)
        self.counts = sparse.csr_array((np.ones(self.n), (absorbed, other)))
        links = np.diff(self.counts.indptr).astype(float)
        check_size(
            "the number of links between levels of the smaller set of effects",
            min(links @ links, len(self.sizes[1]) ** 2),
            MAX_LAPLACIAN,
            "Group its levels into classes.",
        )
        self.shares = sparse.diags_array(1 / self.sizes[0]) @ self.counts
        laplacian = sparse.diags_array(self.sizes[1]) - self.counts.T @ self.shares
        self.laplacian = sparse.csr_array(laplacian)[:-1, :-1]

    def solver(self) -> Callable[[Floats], Floats]:
        """Make a function that solves the Laplacian system for each column.

        Conjugate gradients are quick on a well-connected graph, where a factorization fills in.
        On a thin graph, such as a chain, it is the other way round.
        """
        matrix, direct = self.laplacian, None
        if matrix.shape[0] < MAX_EXACT:
            return functools.partial(linalg.cho_solve, linalg.cho_factor(matrix.toarray()))
        jacobi = sparse.diags_array(1 / matrix.diagonal())

        def solve(right: Floats) -> Floats:
            nonlocal direct
            columns = np.empty_like(right)
            for j, column in enumerate(np.ascontiguousarray(right.T)):
                if direct is None:
                    found, failed = cg(matrix, column, rtol=1e-12, maxiter=_CG_ITERATIONS, M=jacobi)
                    if failed:
                        direct = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
                columns[:, j] = found if direct is None else direct.solve(column)
            return columns

        return solve

    def sums(self, values: Floats) -> Effects:
        """Sum columns within the levels of each set."""
        return group_sums(values, self.absorbed), group_sums(values, self.other)

    def effects(self, sums: Effects, solve: Callable[[Floats], Floats]) -> Effects:
        """Solve the normal equations."""
        right = sums[1] - self.shares.T @ sums[0]
        other = np.vstack([solve(right[:-1]), np.zeros((1, right.shape[1]))])
        return sums[0] / self.sizes[0][:, None] - self.shares @ other, other

    def fitted(self, effects: Effects) -> Floats:
        """Add up each row's two effects."""
        return effects[0][self.absorbed] + effects[1][self.other]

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

    def net(self, effects: Effects, slopes: Floats) -> Effects:
        """Remove the regressors' part from the effects of a regression without them."""
        return effects[0] - self.effects[0] @ slopes, effects[1] - self.effects[1] @ slopes


@dataclass(frozen=True)
class Traces:
    """With S the design's cross-product: tr(Q S⁻) for each form, and tr(Q S⁻ R S⁻) for each two."""

    single: Floats
    double: Floats
    noise: Floats  # the covariance of ``single`` due to simulation


def exact_traces(design: TwoWay, regressors: Regressors) -> Traces:
    """Compute the traces with dense matrices the size of the smaller set.

    The error in the absorbed effects is their levels' mean error, less a linear function of the
    errors in the other effects and the slopes. Those two parts are independent.
    """
    levels = design.laplacian.shape[0]
    cov = linalg.block_diag(design.solver()(np.eye(levels)), regressors.inverse)
    (first_size, second_size), n = design.sizes, design.n
    first = sparse.hstack([design.shares[:, :-1], sparse.csr_array(regressors.effects[0])]).tocsr()
    second = sparse.hstack(
        [sparse.eye_array(levels + 1, levels), sparse.csr_array(-regressors.effects[1])]
    ).tocsr()
    first_sum, second_sum = first_size @ first, second_size @ second
    own = (first.T @ sparse.diags_array(first_size) @ first).toarray()
    own -= np.outer(first_sum, first_sum) / n
    other = (second.T @ sparse.diags_array(second_size) @ second).toarray()
    other -= np.outer(second_sum, second_sum) / n
    cross = (first.T @ design.counts @ second).toarray() - np.outer(first_sum, second_sum) / n
    products = [cov @ form for form in (own, other, -symmetric(cross))]
    single = np.array([np.trace(product) for product in products])
    double = np.array([[np.einsum("ij,ji->", a, b) for b in products] for a in products])

    # The terms that involve the absorbed levels' own mean errors.
    within = (design.counts.T @ design.shares).toarray() - np.outer(second_size, second_size) / n
    double[0, 0] += len(first_size) - 1 + 2 * single[0]
    double[[0, 2], [2, 0]] += single[2]
    double[2, 2] += np.sum(cov * (second.T @ within @ second)) / 2
    single[0] += len(first_size) - 1
    return Traces(single / n, double / n**2, np.zeros((3, 3)))


def probe_forms(design: TwoWay, regressors: Regressors, seed: int, job: int) -> Floats:
    """Fit the model to columns of random signs, and evaluate the forms between their effects."""
    rng, sums, products = stream(seed, 0, job), [], []
    for _ in range(PROBES_PER_JOB):  # one at a time, as each is as long as the data
        signs = rng.integers(2, size=design.n, dtype=np.int8) * 2.0 - 1.0
        sums.append([np.bincount(codes, signs) for codes in (design.absorbed, design.other)])
        products.append(signs @ regressors.rest)
    first, second = (np.column_stack(side) for side in zip(*sums, strict=True))
    effects = design.effects((first, second), design.solver())
    return design.forms(regressors.net(effects, regressors.inverse @ np.array(products).T))


def stochastic_traces(forms: list[Floats]) -> Traces:
    """Apply Hutchinson's estimator; forms between two different probes give the double traces."""
    own = np.hstack([np.einsum("fii->fi", job) for job in forms])
    rows, columns = np.triu_indices(PROBES_PER_JOB, 1)
    between = np.hstack([job[:, rows, columns] for job in forms])
    return Traces(
        own.mean(axis=1), between @ between.T / between.shape[1], np.cov(own) / len(own.T)
    )
