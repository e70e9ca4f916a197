"""Each term's own confidence distribution, which its interval, p-value and draws all follow.

A term follows the first of these that it has: an inverted test, a t distribution, simulated draws,
the normal distribution.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from bayesdebias.numerics import Bools, Floats
from bayesdebias.results._inverted import InvertedTest

# Draws must be finite for ArviZ, so those of an unbounded set stop this many standard errors out.
_FARTHEST_DRAW = 100.0
# A 95% limit this many standard errors from the normal one marks a term as far from normal.
_FAR_FROM_NORMAL = 1.0


@dataclass(frozen=True)
class Marginals:
    """The estimates (k,) with what is known of each one's error."""

    estimates: Floats
    std_errors: Floats
    dof: Floats  # infinite where the t distribution is not used
    tests: Mapping[int, InvertedTest]  # by position
    simulated: Floats | None  # (S, k), where intervals are quantiles of draws

    def limits(self, level: float) -> Floats:
        """Find the lower and upper confidence limits (k, 2)."""
        tails = 0.5 + np.array([-0.5, 0.5]) * level
        if self.simulated is None:
            limits = self.estimates[:, None] + np.outer(self.std_errors, special.ndtri(tails))
        else:
            limits = np.quantile(self.simulated, tails, axis=0).T
        for j in self._studentized():
            limits[j] = self._t_quantiles(j, tails)
        for j, test in self.tests.items():
            limits[j] = np.ravel(test.hull(special.ndtri(tails[1:])))
        return limits

    def pvalues(self) -> Floats:
        """Test each term against zero, on both sides."""
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.abs(self.estimates) / self.std_errors
        pvalues = 2 * stats.norm.sf(ratios)
        if self.simulated is not None:
            pvalues = _simulated_pvalues(self.simulated, pvalues)
        for j in self._studentized():
            pvalues[j] = 2 * stats.t.sf(ratios[j], self.dof[j])
        for j, test in self.tests.items():
            pvalues[j] = 2 * stats.norm.sf(test.statistic(0.0))
        return pvalues

    def reshape(self, draws: Floats) -> Floats:
        """Give each column of the draws its term's quantiles, keeping the columns' joint ranks."""
        draws = draws.copy()
        shares = (np.arange(len(draws)) + 0.5) / len(draws)
        for j in self._studentized():
            draws[np.argsort(draws[:, j], kind="stable"), j] = self._t_quantiles(j, shares)
        for j, test in self.tests.items():
            draws[np.argsort(draws[:, j], kind="stable"), j] = _test_quantiles(test, shares)
        return draws

    def unbounded(self) -> Bools:
        """Mark the terms whose 95% interval has an infinite limit."""
        return np.asarray(np.isinf(self.limits(0.95)).any(axis=1))

    def far_from_normal(self) -> Bools:
        """Mark the terms whose inverted test says that their standard error misleads."""
        normal = self.estimates[:, None] + np.outer(self.std_errors, stats.norm.ppf([0.025, 0.975]))
        gaps = np.abs(self.limits(0.95) - normal).max(axis=1)
        tested = np.isin(np.arange(len(gaps)), list(self.tests))
        return tested & (gaps > _FAR_FROM_NORMAL * self.std_errors)

    def _studentized(self) -> list[int]:
        known = np.isfinite(self.dof) & np.isfinite(self.std_errors)
        return [int(j) for j in np.flatnonzero(known) if j not in self.tests]

    def _t_quantiles(self, j: int, shares: Floats) -> Floats:
        return self.estimates[j] + self.std_errors[j] * special.stdtrit(self.dof[j], shares)


def _simulated_pvalues(draws: Floats, normal: Floats) -> Floats:
    beyond = np.minimum((draws <= 0).sum(axis=0), (draws >= 0).sum(axis=0))
    # Past the last draw the simulation only bounds the tail; the normal fills in below.
    bound = np.minimum(normal, 2 / len(draws))
    return np.where(beyond > 0, np.minimum(2 * beyond / len(draws), 1.0), bound)


def _test_quantiles(test: InvertedTest, shares: Floats) -> Floats:
    lower, upper = test.hull(np.abs(stats.norm.ppf(shares)))
    limits = np.where(shares < 0.5, lower, upper)
    limits[np.isnan(limits)] = test.values[np.argmin(test.statistics)]
    reach = _FARTHEST_DRAW * test.scale
    return np.sort(np.clip(limits, test.estimate - reach, test.estimate + reach))
