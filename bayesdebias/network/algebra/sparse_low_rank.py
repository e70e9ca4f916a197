"""Block-diagonal matrices that are sparse plus, within each group, of low rank.

The projection Q = I - uu' is dense within a group, and so is every weight matrix made from it.
Held in this form, their products and traces cost no more than the links do.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayesdebias.numerics import Floats, Ints


class Groups:
    """Consecutive runs of rows, from sorted codes."""

    def __init__(self, codes: Ints) -> None:
        _, self.starts, self.codes, self.sizes = np.unique(
            codes, return_index=True, return_inverse=True, return_counts=True
        )
        # Built once, since a fit sums within groups thousands of times.
        self._members = self.indicator(np.ones(len(codes)))

    def indicator(self, weights: Floats) -> sparse.csr_array:
        """Make the matrix (groups, n) that holds each row's weight in its own group."""
        n = len(weights)
        pointers = np.append(self.starts, n)
        return sparse.csr_array((weights, np.arange(n), pointers), shape=(len(self.starts), n))

    def sums(self, values: Floats) -> Floats:
        """Sum (n,) or (n, k) within each group."""
        return np.add.reduceat(values, self.starts) if values.ndim == 1 else self._members @ values

    def totals(self, values: Floats) -> Floats:
        """Give each row its group's sum."""
        return self.sums(values).take(self.codes, axis=0)


@dataclass(frozen=True)
class Blocks:
    """The matrix S + LR', where the second term is zero between groups."""

    core: sparse.csr_array  # S
    left: Floats  # L, (n, rank)
    right: Floats  # R, (n, rank)
    groups: Groups

    @classmethod
    def of(cls, core: sparse.csr_array | Floats, groups: Groups) -> "Blocks":
        """Wrap a sparse matrix, or a vector as a diagonal."""
        n = len(groups.codes)
        if core.ndim == 1:
            core = sparse.csr_array((core, np.arange(n), np.arange(n + 1)), shape=(n, n))
        return cls(core, np.empty((n, 0)), np.empty((n, 0)), groups)

    @classmethod
    def outer(cls, left: Floats, right: Floats, groups: Groups) -> "Blocks":
        """Make the product of two vectors within each group."""
        return cls(sparse.csr_array((len(left), len(left))), left[:, None], right[:, None], groups)

    @property
    def T(self) -> "Blocks":
        """The transpose."""
        return Blocks(self.core.T.tocsr(), self.right, self.left, self.groups)

    def diagonal(self) -> Floats:
        """Return the diagonal as a vector."""
        return self.core.diagonal() + np.einsum("ia,ia->i", self.left, self.right)

    def apply(self, values: Floats) -> Floats:
        """Multiply into (n,) or (n, k)."""
        columns = values[:, None] if values.ndim == 1 else values
        product = self.core @ columns
        for left, right in zip(self.left.T, self.right.T, strict=True):
            product += left[:, None] * self.groups.totals(right[:, None] * columns)
        return product.reshape(values.shape)

    def __add__(self, other: "Blocks") -> "Blocks":
        left, right = np.hstack([self.left, other.left]), np.hstack([self.right, other.right])
        return Blocks(self.core + other.core, left, right, self.groups)

    def __sub__(self, other: "Blocks") -> "Blocks":
        return self + Blocks(-other.core, -other.left, other.right, self.groups)

    def __matmul__(self, other: "Blocks") -> "Blocks":
        left = np.hstack([self.apply(other.left), self.left])
        right = np.hstack([other.right, other.core.T @ self.right])
        return Blocks(self.core @ other.core, left, right, self.groups)

    def __mul__(self, other: "Blocks") -> "Blocks":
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
        return Blocks(core, left, right, self.groups)

    def inner(self, other: "Blocks") -> float:
        """Sum the element-wise product, which is tr(self @ other.T)."""
        total = self.core.multiply(other.core).sum()
        total += np.vdot(self.left, other.core @ self.right)
        return float(total + np.vdot(other.left, self.apply(other.right)))

    def _low_rank_times(self, core: sparse.csr_array) -> sparse.csr_array:
        """Multiply LR' element by element into a sparse matrix within the groups."""
        counts, entries = np.diff(core.indptr), np.zeros(len(core.data))
        for left, right in zip(self.left.T, self.right.T, strict=True):
            entries += np.repeat(left, counts) * right[core.indices]
        return sparse.csr_array((entries * core.data, core.indices, core.indptr), shape=core.shape)


def projection(u: Floats, groups: Groups) -> Blocks:
    """Make Q = I - uu', where u has unit length in each group, or is zero."""
    return Blocks.of(np.ones(len(u)), groups) - Blocks.outer(u, u, groups)


def squared_projection_inverse(u: Floats, groups: Groups) -> Blocks:
    """Make Π = pinv(Q ∘ Q), where Q ∘ Q = Diag(1 - 2p) + pp' and p = u².

    The Sherman-Morrison formula divides by 1 - 2p, which can vanish for the largest p of a
    group. That row is therefore eliminated last, through its Schur complement.
    """
    p = u**2
    is_pivot = np.zeros(len(p), dtype=bool)
    largest = np.flatnonzero(p == np.maximum.reduceat(p, groups.starts)[groups.codes])
    is_pivot[largest[np.searchsorted(largest, groups.starts)]] = True
    is_pair = (groups.sizes == 2)[groups.codes] & (groups.totals(p) > 0)
    regular = ~is_pivot & ~is_pair

    diagonal = np.where(regular, 1 / np.where(regular, 1 - 2 * p, 1.0), 0.0)
    ratio, pivot = p * diagonal, groups.totals(p * is_pivot)
    growth = 1 + groups.totals(p * ratio)
    last = is_pivot - pivot * ratio / growth
    schur = (1 - pivot) ** 2 - pivot**2 * (1 - 1 / growth)
    # In a group of two, Q ∘ Q is the rank-one matrix (1 - p)(1 - p)'.
    last = np.where(is_pair, 1 - p, last)
    schur = np.where(is_pair, groups.totals((1 - p) ** 2) ** 2, schur)
    left, right = np.column_stack([-ratio / growth, last / schur]), np.column_stack([ratio, last])
    return Blocks(Blocks.of(diagonal, groups).core, left, right, groups)
