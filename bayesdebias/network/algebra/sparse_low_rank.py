"""Block-diagonal matrices that are sparse plus, within each group, of low rank.

The projection Q = I - uu' is dense within a group, and so is every weight matrix made from it.
Held in this form, their products and traces cost no more than the links do.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayesdebias.numerics import Floats, Groups


@dataclass(frozen=True)
class SparseLowRank:
    """The matrix S + LR', where the second term is zero between groups."""

    core: sparse.csr_array  # S
    left: Floats  # L, (n, rank)
    right: Floats  # R, (n, rank)
    groups: Groups

    @classmethod
    def of(cls, core: sparse.csr_array | Floats, groups: Groups) -> "SparseLowRank":
        """Wrap a sparse matrix, or a vector as a diagonal."""
        n = len(groups.codes)
        if core.ndim == 1:
            core = sparse.csr_array((core, np.arange(n), np.arange(n + 1)), shape=(n, n))
        return cls(core, np.empty((n, 0)), np.empty((n, 0)), groups)

    @classmethod
    def outer(cls, left: Floats, right: Floats, groups: Groups) -> "SparseLowRank":
        """Make the product of two vectors within each group."""
        return cls(sparse.csr_array((len(left), len(left))), left[:, None], right[:, None], groups)

    @property
    def T(self) -> "SparseLowRank":
        """The transpose."""
        return SparseLowRank(self.core.T.tocsr(), self.right, self.left, self.groups)

    def diagonal(self) -> Floats:
        """Return the diagonal as a vector."""
        return self.core.diagonal() + np.einsum("ia,ia->i", self.left, self.right)

    def apply(self, values: Floats) -> Floats:
        """Multiply into (n,) or (n, k)."""
        columns = values[:, None] if values.ndim == 1 else values
        product = self.core @ columns
        for left, right in zip(self.left.T, self.right.T, strict=True):
            product += left[:, None] * self.groups.row_totals(right[:, None] * columns)
        return product.reshape(values.shape)

    def __add__(self, other: "SparseLowRank") -> "SparseLowRank":
        left = np.hstack([self.left, other.left])
        right = np.hstack([self.right, other.right])
        return SparseLowRank(self.core + other.core, left, right, self.groups)

    def __sub__(self, other: "SparseLowRank") -> "SparseLowRank":
        return self + SparseLowRank(-other.core, -other.left, other.right, self.groups)

    def __matmul__(self, other: "SparseLowRank") -> "SparseLowRank":
        left = np.hstack([self.apply(other.left), self.left])
        right = np.hstack([other.right, other.core.T @ self.right])
        return SparseLowRank(self.core @ other.core, left, right, self.groups)

    def __mul__(self, other: "SparseLowRank") -> "SparseLowRank":
        """Multiply element by element."""
        core = (
            self.core.multiply(other.core)
            + other._low_rank_times(self.core)
            + self._low_rank_times(other.core)
        )
        left, right = (
            (mine[:, :, None] * theirs[:, None, :]).reshape(len(mine), -1)
            for mine, theirs in ((self.left, other.left), (self.right, other.right))
        )
        return SparseLowRank(core, left, right, self.groups)

    def inner(self, other: "SparseLowRank") -> float:
        """Sum the element-wise product, which is tr(self @ other.T)."""
        total = self.core.multiply(other.core).sum()
        total += np.vdot(self.left, other.core @ self.right)
        return float(total + np.vdot(other.left, self.apply(other.right)))

    def _low_rank_times(self, core: sparse.csr_array) -> sparse.csr_array:
        """Multiply LR' element by element into a sparse matrix within the groups."""
        counts = np.diff(core.indptr)
        entries = np.zeros(len(core.data))
        for left, right in zip(self.left.T, self.right.T, strict=True):
            entries += np.repeat(left, counts) * right[core.indices]
        return sparse.csr_array((entries * core.data, core.indices, core.indptr), shape=core.shape)


def projection(u: Floats, groups: Groups) -> SparseLowRank:
    """Make Q = I - uu', where u has unit length in each group, or is zero."""
    return SparseLowRank.of(np.ones(len(u)), groups) - SparseLowRank.outer(u, u, groups)


def squared_projection_inverse(u: Floats, groups: Groups) -> SparseLowRank:
    """Make Π = pinv(Q ∘ Q), where Q ∘ Q = Diag(1 - 2p) + pp' and p = u².

    The Sherman-Morrison formula divides by 1 - 2p, which can vanish for the largest p of a
    group. That row is therefore eliminated last, through its Schur complement.
    """
    p = u**2
    is_pivot = np.zeros(len(p), dtype=bool)
    largest = np.flatnonzero(p == np.maximum.reduceat(p, groups.starts)[groups.codes])
    is_pivot[largest[np.searchsorted(largest, groups.starts)]] = True
    is_pair = (groups.sizes == 2)[groups.codes] & (groups.row_totals(p) > 0)
    regular = ~is_pivot & ~is_pair

    diagonal = np.where(regular, 1 / np.where(regular, 1 - 2 * p, 1.0), 0.0)
    ratio = p * diagonal
    pivot = groups.row_totals(p * is_pivot)
    growth = 1 + groups.row_totals(p * ratio)
    last = is_pivot - pivot * ratio / growth
    schur = (1 - pivot) ** 2 - pivot**2 * (1 - 1 / growth)
    # In a group of two, Q ∘ Q is the rank-one matrix (1 - p)(1 - p)'.
    last = np.where(is_pair, 1 - p, last)
    schur = np.where(is_pair, groups.row_totals((1 - p) ** 2) ** 2, schur)
    left = np.column_stack([-ratio / growth, last / schur])
    right = np.column_stack([ratio, last])
    return SparseLowRank(SparseLowRank.of(diagonal, groups).core, left, right, groups)
