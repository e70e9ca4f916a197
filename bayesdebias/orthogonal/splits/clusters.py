"""The variance of a sum of influence functions, under dependence between units."""

from dataclasses import dataclass

import numpy as np

from bayesdebias._errors import WarningLog
from bayesdebias.data import FEW_CLUSTERS
from bayesdebias.numerics import Floats, Ints, group_sums, meat


@dataclass(frozen=True)
class Clusters:
    """Which units may be dependent: those that share a code in ``first`` or ``second``."""

    description: str
    first: Ints | None = None
    second: Ints | None = None

    def covariance(self, influence: Floats) -> Floats:
        """Estimate the covariance of the column sums of ``influence`` (units, k)."""
        if self.first is None or self.second is None:
            return meat(influence, self.first)
        low = np.minimum(self.first, self.second)
        high = np.maximum(self.first, self.second)
        count = int(high.max()) + 1
        distinct = (low != high)[:, None]
        members = group_sums(influence, low, count) + group_sums(influence * distinct, high, count)
        pairs = group_sums(
            influence * distinct, np.unique(low * count + high, return_inverse=True)[1]
        )
        twice = members.T @ members  # counts units with both members in common twice
        once = twice - pairs.T @ pairs
        # In a small network the difference need not be a covariance; the larger matrix always is.
        scale = np.sqrt(np.where(np.diag(twice) > 0, np.diag(twice), 1.0))
        valid = np.linalg.eigvalsh(once / np.outer(scale, scale)).min() > -1e-10
        return once if valid and (np.diag(once) >= 0.1 * np.diag(twice)).all() else twice


def warn_if_concentrated(first: Ints, second: Ints, name: object, log: WarningLog) -> None:
    """Warn when a few members take part in most of the pairs."""
    seats = np.bincount(np.concatenate([first, second]))
    effective = seats.sum() ** 2 / (seats**2).sum()
    if effective < FEW_CLUSTERS:
        log.warn(
            f"Allowing for their unequal sizes, there are only {effective:.0f} clusters in "
            f"{name!r}: with fewer than {FEW_CLUSTERS}, clustered standard errors tend to be too "
            "small."
        )
