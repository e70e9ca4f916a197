"""Absorbing any number of categorical effects from a weighted regression.

The factor with the most levels is swept out by its means. The others' normal equations have a row
for each level, not for each row of the data, so they are solved directly or by conjugate gradients.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from bayesdebias._errors import ConvergenceError
from bayesdebias.numerics._dependence import Dependence, cross_codes
from bayesdebias.numerics._groups import group_sums
from bayesdebias.numerics._linalg import ceil_div, pseudo_root, safe_scale
from bayesdebias.numerics._types import Bools, Floats, Ints

_DIRECT_LEVELS = 300  # up to here a dense inverse is quicker than iterating
_TOLERANCE = 1e-12  # of conjugate gradients, relative to the column that is absorbed
_CHEAP_CELLS = 4_000_000  # dense arrays of this size take a few hundredths of a second


def is_nested(inner: Ints, outer: Ints) -> bool:
    """Tell whether each level of ``inner`` lies within one level of ``outer``."""
    parent = np.empty(int(inner.max()) + 1, dtype=outer.dtype)
    parent[inner] = outer
    return bool((parent[inner] == outer).all())


def in_company(factors: Sequence[Ints]) -> Bools:
    """Mark the rows that remain once those alone in a level are dropped, again and again."""
    keep = np.ones(len(factors[0]), dtype=bool)
    while True:
        alone = keep & np.any([(np.bincount(f, keep) == 1)[f] for f in factors], axis=0)
        if not alone.any():
            return keep
        keep &= ~alone


def indicators(factors: Sequence[Ints], values: Floats) -> sparse.csr_array:
    """Make the factors' dummies (n, levels), with each row's value in place of its ones."""
    starts = np.cumsum([0, *(int(codes.max()) + 1 for codes in factors)])
    columns = np.column_stack(factors) + starts[:-1]
    pointers = np.arange(len(values) + 1) * len(factors)
    entries = (np.repeat(values, len(factors)), columns.ravel(), pointers)
    return sparse.csr_array(entries, shape=(len(values), starts[-1]))


@dataclass(frozen=True)
class Effects:
    """The dummies F of some factors, in a regression with positive weights W."""

    factors: tuple[Ints, ...]  # most levels first, and none that a finer one spans
    weights: Floats
    given: tuple[Ints, ...]  # all the factors, for counting parameters as fixest does

    @classmethod
    def of(cls, factors: Sequence[Ints], weights: Floats | None = None) -> "Effects":
        """Prepare one or more factors, each coded 0, 1, ... with no level skipped."""
        needed: list[Ints] = []
        for codes in sorted(factors, key=lambda codes: -int(codes.max())):
            if not any(is_nested(finer, codes) for finer in needed):
                needed.append(codes)
        weights = np.ones(len(factors[0])) if weights is None else weights
        return cls(tuple(needed), weights, tuple(factors))

    def reweighted(self, weights: Floats) -> "Effects":
        """Take the same factors with other weights, as in each step of a Poisson fit."""
        return replace(self, weights=weights)

    def absorb(self, values: Floats) -> Floats:
        """Give the residuals of ``values``, (n,) or (n, k), from their weighted regression on F."""
        columns = values.reshape(len(values), -1)
        # The second sweep removes the rounding that a large level leaves in the first.
        within = self._sweep(self._sweep(columns))
        if len(self.factors) > 1:
            sizes = np.sqrt(self.weights @ within**2)
            sums = self._rest.T @ (within * self.weights[:, None])
            within -= self._sweep(self._rest @ self._solve_rest(sums, sizes))
        return within.reshape(values.shape)

    def coefficients(self, sums: Floats, sizes: Floats) -> Floats:
        """Solve F'WF γ = ``sums`` (levels, k), which are F'W times columns of these ``sizes``."""
        count = len(self._totals)
        first = sums[:count] / self._totals[:, None]
        if len(self.factors) == 1:
            return first
        rest = self._solve_rest(sums[count:] - self._cross.T @ first, sizes)
        return np.vstack([first - self._cross @ rest / self._totals[:, None], rest])

    @property
    def n_levels(self) -> int:
        """The number of columns of F."""
        return sum(int(codes.max()) + 1 for codes in self.factors)

    @property
    def n_further_levels(self) -> int:
        """The number of levels of the factors but the first."""
        return self.n_levels - len(self._totals)

    @property
    def n_parameters(self) -> int:
        """The rank of F, if its factors are connected; otherwise a little more."""
        return self.n_levels - len(self.factors) + 1

    @cached_property
    def further_root(self) -> Floats:
        """T (levels, r), with √W F T orthonormal and spanning what the first factor does not."""
        if len(self.factors) == 1:
            return np.zeros((self.n_levels, 0))
        root = self._schur_root
        return np.vstack([-(self._cross @ root) / self._totals[:, None], root])

    @cached_property
    def leverage(self) -> Floats:
        """The weight of each row in its own fitted value.

        In large problems, factors are taken to be orthogonal, as in a balanced panel.
        """
        shares = [self.weights / np.bincount(f, self.weights)[f] for f in self.factors]
        if len(shares) == 1 or len(self.weights) * self.n_further_levels > _CHEAP_CELLS:
            return 1 - np.prod([1 - share for share in shares], axis=0)
        further = indicators(self.factors, np.sqrt(self.weights)) @ self.further_root
        return shares[0] + np.einsum("ij,ij->i", further, further)

    def absorbed_share(self, scores: Floats, clusters: Ints) -> Floats:
        """Find the share (k,) of a clustered variance that fitting the effects takes away.

        ``scores`` (n, k) multiply errors that are independent and, like them, scaled by √W. They
        must be orthogonal to the effects; a factor nested in the clusters then takes nothing.
        """
        left = np.ones(scores.shape[1])
        total = safe_scale(np.einsum("ij,ij->j", scores, scores))
        for codes in self.factors:
            if not is_nested(codes, clusters):
                scale = np.sqrt(self.weights / np.bincount(codes, self.weights)[codes])
                sums = group_sums(scores * scale[:, None], cross_codes(codes, clusters))
                left *= 1 - np.einsum("ij,ij->j", sums, sums) / total
        return 1 - left

    def small_sample_factor(self, n_terms: int, dependence: Dependence) -> float:
        """Give fixest's factor for a sandwich, in which effects nested in clusters are free."""
        n, ways = len(self.weights), dependence.ways
        counted = [f for f in self.given if not any(is_nested(f, codes) for codes in ways)]
        spare = n - n_terms - 1 - sum(int(codes.max()) for codes in counted)
        return (n if dependence.codes is None else n - 1) / max(spare, 1)

    def _sweep(self, columns: Floats) -> Floats:
        return columns - (self._averaging @ columns).take(self.factors[0], axis=0)

    @cached_property
    def _totals(self) -> Floats:
        return np.bincount(self.factors[0], self.weights)

    @cached_property
    def _averaging(self) -> sparse.csc_array:
        return indicators(self.factors[:1], self.weights / self._totals[self.factors[0]]).T

    @cached_property
    def _rest(self) -> sparse.csr_array:
        return indicators(self.factors[1:], np.ones(len(self.weights)))

    @cached_property
    def _cross(self) -> sparse.csr_array:
        """The weight that each level of the first factor shares with each further level."""
        return self._tabulate(self.factors[:1])

    @cached_property
    def _rest_gram(self) -> sparse.csr_array:
        return self._tabulate(self.factors[1:])

    def _tabulate(self, factors: Sequence[Ints]) -> sparse.csr_array:
        return sparse.csr_array(indicators(factors, self.weights).T.tocsr() @ self._rest)

    @cached_property
    def _schur_root(self) -> Floats:
        """Invert the further factors' normal equations, with the first swept out: give a root."""
        cross = sparse.diags_array(self._totals**-0.5) @ self._cross
        cross = cross.toarray() if np.prod(cross.shape) <= _CHEAP_CELLS else cross
        schur = self._rest_gram - cross.T @ cross
        schur = schur.toarray() if sparse.issparse(schur) else schur
        return pseudo_root(schur, self._rest_gram.diagonal())

    def _solve_rest(self, sums: Floats, sizes: Floats) -> Floats:
        if len(sums) <= _DIRECT_LEVELS:
            return self._schur_root @ (self._schur_root.T @ sums)
        pieces = ceil_div(sums.shape[1] * self.n_levels, _CHEAP_CELLS)
        chunks = np.array_split(np.arange(sums.shape[1]), min(pieces, sums.shape[1]))
        return np.hstack([self._conjugate_gradients(sums[:, j], sizes[j]) for j in chunks])

    def _conjugate_gradients(self, sums: Floats, sizes: Floats) -> Floats:
        """Solve for all columns at once, which SciPy's solver cannot."""
        diagonal = self._rest_gram.diagonal()[:, None]
        solution = np.zeros_like(sums)
        residual = sums.copy()
        direction = residual / diagonal
        error = np.einsum("ij,ij->j", residual, direction)
        for _ in range(1000 + 20 * len(sums)):  # without rounding, one step for each level
            active = error > (_TOLERANCE * sizes) ** 2
            if not active.any():
                return solution
            swept = self._cross @ direction / self._totals[:, None]
            image = self._rest_gram @ direction - self._cross.T @ swept
            step = active * error / safe_scale(np.einsum("ij,ij->j", direction, image))
            solution += step * direction
            residual -= step * image
            scaled = residual / diagonal
            previous = safe_scale(error)
            error = np.einsum("ij,ij->j", residual, scaled)
            direction = scaled + error / previous * direction
        raise ConvergenceError(
            "The absorbed effects could not be told apart: their levels are barely connected, or "
            "the weights are extreme. Absorb fewer factors, or merge their rarest levels."
        )
