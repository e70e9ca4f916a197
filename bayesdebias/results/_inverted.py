"""Confidence sets found by inverting a test, for terms where estimate ± 1.96 errors fails."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import interpolate

from bayesdebias.numerics import Floats

# Distances from the estimate, in standard errors, at which a statistic is tabulated: fine where
# limits usually fall, and then far enough out to stand for infinity.
_OFFSETS = np.concatenate([np.linspace(0, 6, 61)[1:], np.geomspace(6, 1e7, 101)[1:]])
_REFINEMENT = 8  # smooth points put between two of a coarse table, so that lines can join them
_CERTAIN = 40.0  # a statistic whose p-value is zero in floating point


@dataclass(frozen=True)
class InvertedTest:
    """The statistic |z| for "the term equals v", as a table over v, which is what gets saved.

    The statistic is on the standard normal scale: pass the root of a chi-squared with one degree
    of freedom, and ``norm.isf(p / 2)`` for any other test. It is linear between the table's
    values. Past the table it keeps its last value as far as ``bounds``, the limits of the
    parameter space, so a table that ends below a critical value gives an infinite limit.
    """

    values: Floats
    statistics: Floats
    estimate: float
    scale: float  # about one standard error
    bounds: tuple[float, float] = (-np.inf, np.inf)

    @classmethod
    def tabulate(
        cls,
        statistic: Callable[[Floats], Floats],
        estimate: float,
        scale: float,
        bounds: tuple[float, float] = (-np.inf, np.inf),
    ) -> "InvertedTest":
        """Evaluate a cheap statistic, which maps an array of values to z, over the whole line."""
        around = estimate + scale * np.concatenate([-_OFFSETS, [0.0], _OFFSETS])
        values = np.unique(np.clip(np.append(around, 0.0), *bounds))  # zero, for the p-value
        with np.errstate(all="ignore"):
            statistics = statistic(values)
        return cls(*_usable(values, statistics), float(estimate), float(scale), bounds)

    @classmethod
    def from_table(
        cls,
        values: Floats,
        statistics: Floats,
        estimate: float,
        scale: float,
        bounds: tuple[float, float] = (-np.inf, np.inf),
    ) -> "InvertedTest":
        """Interpolate a costly statistic from a few values, which should include the estimate.

        On each side the table should go on until the statistic passes 5 or so, or levels off.
        """
        values, statistics = _usable(values, statistics)
        if len(values) > 2:
            # Signed about its lowest point, the statistic has no kink there to round off.
            lowest = np.argmin(statistics)
            signed = np.sign(values - values[lowest]) * (statistics - statistics[lowest])
            curve = interpolate.PchipInterpolator(values, signed)
            steps = np.arange((len(values) - 1) * _REFINEMENT + 1) / _REFINEMENT
            values = np.interp(steps, np.arange(len(values)), values)
            statistics = statistics[lowest] + np.abs(curve(values))
        return cls(values, statistics, float(estimate), float(scale), bounds)

    def statistic(self, value: float) -> float:
        """Give |z| for the hypothesis that the term equals ``value``."""
        if not self.bounds[0] <= value <= self.bounds[1]:
            return np.inf
        return float(np.interp(value, self.values, self.statistics))

    def pieces(self, critical: float) -> list[tuple[float, float]]:
        """List the intervals of values whose statistic is at most ``critical``."""
        accepted = self.statistics <= critical
        before = np.flatnonzero(accepted[:-1] != accepted[1:])
        ends = list(_crossing(self.values, self.statistics, before, critical))
        if accepted[0]:
            ends.insert(0, self.bounds[0])
        if accepted[-1]:
            ends.append(self.bounds[1])
        return [(float(low), float(high)) for low, high in zip(ends[::2], ends[1::2], strict=True)]

    def hull(self, critical: Floats) -> tuple[Floats, Floats]:
        """Find the least and greatest value accepted at each critical value; NaN if none is."""
        lower = _first_accepted(self.values, self.statistics, critical, self.bounds[0])
        upper = _first_accepted(self.values[::-1], self.statistics[::-1], critical, self.bounds[1])
        return lower, upper


def _usable(values: Floats, statistics: Floats) -> tuple[Floats, Floats]:
    """Sort a table. Where the statistic is undefined, nothing speaks against the value."""
    values, first = np.unique(np.asarray(values, dtype=float), return_index=True)
    sizes = np.abs(np.asarray(statistics, dtype=float)[first])
    return values, np.minimum(np.nan_to_num(sizes, nan=0.0), _CERTAIN)


def _crossing(values: Floats, statistics: Floats, before: Floats, level: Floats | float) -> Floats:
    """Find where the line from each point ``before`` to the next one reaches ``level``."""
    share = (level - statistics[before]) / (statistics[before + 1] - statistics[before])
    return values[before] + share * (values[before + 1] - values[before])


def _first_accepted(values: Floats, statistics: Floats, critical: Floats, bound: float) -> Floats:
    first = np.searchsorted(-np.minimum.accumulate(statistics), -critical)
    inside = (first > 0) & (first < len(values))
    limits = np.where(first == 0, bound, np.nan)
    limits[inside] = _crossing(values, statistics, first[inside] - 1, critical[inside])
    return limits
