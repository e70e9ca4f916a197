"""Sums and means within groups of rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bayesdebias.numerics._types import Floats, Ints


def group_sums(values: Floats, codes: Ints, n_groups: int | None = None) -> Floats:
    """Sum the rows of ``values``, (n,) or (n, k), within each of the groups 0, 1, ..."""
    n = len(codes)
    shape = (int(codes.max()) + 1 if n_groups is None else n_groups, n)
    return sparse.csc_array((np.ones(n), codes, np.arange(n + 1)), shape=shape) @ values


def demean(values: Floats, codes: Ints) -> Floats:
    """Subtract each group's mean from the rows of ``values``, (n,) or (n, k)."""
    counts = np.maximum(np.bincount(codes), 1)
    return values - (group_sums(values, codes).T / counts).T[codes]


def within_groups(values: Floats, codes: Ints) -> Floats:
    """Demean twice: the second pass removes the rounding that a large level leaves in the first."""
    return demean(demean(values, codes), codes)


def rows_by_group_size(codes: Ints) -> Iterator[Ints]:
    """Yield the row numbers (groups, size) of the groups of each size, for batched algebra."""
    order = np.argsort(codes, kind="stable")
    sizes = np.bincount(codes)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes[sizes > 0]):
        yield order[starts[sizes == size][:, None] + np.arange(size)]


@dataclass(frozen=True)
class Groups:
    """Groups whose rows are adjacent, for work that sums within them thousands of times."""

    sizes: Ints

    @classmethod
    def of(cls, codes: Ints) -> "Groups":
        """Find the groups of sorted codes, which may skip numbers."""
        counts = np.bincount(codes)
        return cls(counts[counts > 0])

    @property
    def count(self) -> int:
        """The number of groups."""
        return len(self.sizes)

    @cached_property
    def starts(self) -> Ints:
        """Each group's first row."""
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def codes(self) -> Ints:
        """Each row's group."""
        return self.spread(np.arange(self.count))

    @cached_property
    def equal(self) -> bool:
        """Whether all groups have one size."""
        return bool((self.sizes == self.sizes[0]).all())

    def sums(self, values: Floats) -> Floats:
        """Sum (..., n) within groups, to (..., G)."""
        if self.equal:  # several times faster
            size = self.sizes[0]
            return values.reshape(*values.shape[:-1], self.count, size) @ np.ones(size)
        return np.add.reduceat(values, self.starts, axis=-1)

    def spread(self, values: Floats) -> Floats:
        """Copy (..., G) to each group's rows, (..., n)."""
        return np.repeat(values, self.sizes, axis=-1)

    def row_sums(self, values: Floats) -> Floats:
        """Sum (n,) or (n, k) within groups, to (G,) or (G, k)."""
        return np.add.reduceat(values, self.starts) if values.ndim == 1 else self._members @ values

    def row_totals(self, values: Floats) -> Floats:
        """Give each row of (n,) or (n, k) its group's sum."""
        return self.row_sums(values).take(self.codes, axis=0)

    def indicator(self, weights: Floats) -> sparse.csr_array:
        """Make the matrix (G, n) that holds each row's weight in its own group."""
        n = len(weights)
        pointers = np.append(self.starts, n)
        return sparse.csr_array((weights, np.arange(n), pointers), shape=(self.count, n))

    @cached_property
    def _members(self) -> sparse.csr_array:
        return self.indicator(np.ones(self.sizes.sum()))
