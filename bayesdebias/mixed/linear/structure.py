"""The covariance structure of a nested mixed model, as arrays."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from bayesdebias.numerics import Bools, Floats, Groups


@dataclass(frozen=True)
class Level:
    """One grouping factor and its random effects."""

    groups: Groups
    design: Floats  # Z', (q, n); each block's columns are orthogonal, with a mean square of one
    blocks: tuple[int, ...]  # the sizes of the sets of effects that may be correlated


@dataclass(frozen=True)
class Nesting:
    """Nested levels from the innermost out, on rows sorted by group."""

    levels: tuple[Level, ...]
    lags: Floats | None = None  # for AR(1): time since the group's last row; 0 at its first

    @property
    def top(self) -> Groups:
        """The outermost groups, which are independent of each other."""
        return self.levels[-1].groups

    def take(self, keep: Bools) -> "Nesting":
        """Keep the rows marked true, which must be whole outermost groups."""
        levels = tuple(
            replace(
                level,
                groups=Groups(level.groups.sizes[keep[level.groups.starts]]),
                design=level.design[:, keep],
            )
            for level in self.levels
        )
        return Nesting(levels, None if self.lags is None else self.lags[keep])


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
