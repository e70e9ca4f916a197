"""Shocks that the units of a cluster share in each period, for simulating a panel."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesdebias._errors import WarningLog
from bayesdebias.numerics._dependence import cross_codes
from bayesdebias.numerics._groups import demean
from bayesdebias.numerics._parallel import stream
from bayesdebias.numerics._types import Floats, Ints

_PROBES = 8  # pairs of outcomes simulated for each row; their noise averages out over the rows
_MOST_SHARED = 0.95  # of a row's noise, so that no two units are copies


@dataclass(frozen=True)
class SharedShocks:
    """A normal copula, which leaves each unit's own model as it is.

    Every row has standard normal noise, and a ``share`` of its variance is common to its cell.
    """

    cells: Ints  # by row: its cluster and period
    share: float = 0.0

    @classmethod
    def of(
        cls,
        clusters: Ints | None,
        periods: Ints | None,
        units: Ints,
        y: Floats | Ints,
        outcome: Callable[[Floats], Floats | Ints],
    ) -> "SharedShocks":
        """Find the share that gives the residuals their covariance within cells.

        ``clusters`` is by unit, and the rest by row. ``outcome`` turns the rows' noise into their
        outcomes, of which two have about the covariance share · E[y z] · E[y' z'].
        """
        independent = cls(np.zeros(len(units), dtype=np.int64))
        if clusters is None or np.bincount(clusters).max() == 1:
            return independent
        if periods is None:
            WarningLog().warn(
                "Without time, check() cannot tell which rows of a cluster share a shock, and "
                "simulates its units as independent. Fit again with time to check the clusters too."
            )
            return independent
        cells = cross_codes(clusters[units], periods)
        mean = np.zeros(len(y))
        loading = np.zeros(len(y))
        for probe in range(_PROBES):
            z = stream(0, probe).standard_normal(len(y))
            high, low = outcome(z), outcome(-z)
            mean += (high + low) / (2 * _PROBES)
            loading += z * (high - low) / (2 * _PROBES)
        left = 1 - 1 / np.bincount(units)[units]  # of a shock, once the unit's mean is taken out
        found = _over_pairs(demean(y - mean, units), cells)
        whole = _over_pairs(loading * np.sqrt(left), cells)
        return cls(cells, float(np.clip(found / whole, 0, _MOST_SHARED)) if whole > 0 else 0.0)

    def draw(self, rng: np.random.Generator) -> Floats:
        """Draw each row's noise."""
        own = rng.standard_normal(len(self.cells))
        common = rng.standard_normal(self.cells.max() + 1)[self.cells]
        return np.sqrt(1 - self.share) * own + np.sqrt(self.share) * common


def _over_pairs(values: Floats, cells: Ints) -> float:
    """Sum the products of ``values`` over pairs of different rows in a cell."""
    return float(np.sum(np.bincount(cells, values) ** 2 - np.bincount(cells, values**2)))
