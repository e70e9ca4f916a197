"""The covariance structure of a nested mixed model, as arrays."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from bayesdebias.numerics import Bools, Floats, Ints


@dataclass(frozen=True)
class Runs:
    """Groups whose rows are adjacent, along the last axis of an array."""

    sizes: Ints

    @classmethod
    def of(cls, codes: Ints) -> "Runs":
        """Find the runs of sorted codes, which may skip numbers."""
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


@dataclass(frozen=True)
class Level:
    """One grouping factor and its random effects."""

    groups: Runs
    design: Floats  # Z', (q, n); each block's columns are orthogonal, with a mean square of one
    blocks: tuple[int, ...]  # the sizes of the sets of effects that may be correlated


@dataclass(frozen=True)
class Structure:
    """Nested levels from the innermost out, on rows sorted by group."""

    levels: tuple[Level, ...]
    lags: Floats | None = None  # for AR(1): time since the group's last row; 0 at its first

    @property
    def top(self) -> Runs:
        """The outermost groups, which are independent of each other."""
        return self.levels[-1].groups

    def take(self, keep: Bools) -> "Structure":
        """Keep the rows marked true, which must be whole outermost groups."""
        levels = tuple(
            replace(
                level,
                groups=Runs(level.groups.sizes[keep[level.groups.starts]]),
                design=level.design[:, keep],
            )
            for level in self.levels
        )
        return Structure(levels, None if self.lags is None else self.lags[keep])


def triangular_factor(columns: Floats) -> Floats:
    """Find the upper triangular R with R'R the cross-products of ``columns`` (m, n).

    Cholesky is much the faster, and as exact unless the columns are close to collinear.
    """
    gram = columns @ columns.T
    empty = gram.diagonal() == 0
    upper, failed = lapack.dpotrf(gram + np.diag(empty))
    if not failed and (upper.diagonal() ** 2 > 1e-3 * gram.diagonal()).all():
        return upper * ~empty
    upper = np.asarray(np.linalg.qr(columns.T, mode="r"))
    return upper * np.where(upper.diagonal() < 0, -1.0, 1.0)[:, None]


def decorrelate(values: Floats, lags: Floats, rho: float) -> tuple[Floats, float]:
    """Turn AR(1) errors in ``values`` (m, n) into independent ones (Prais and Winsten).

    Also returns the log determinant of their correlation matrix. A negative ``rho`` needs whole
    lags.
    """
    carried = np.where(lags > 0, rho**lags, 0.0)
    fresh = 1 - carried**2
    return (values - carried * np.roll(values, 1, axis=-1)) / np.sqrt(fresh), np.log(fresh).sum()
