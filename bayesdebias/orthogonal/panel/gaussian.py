"""Gaussian panels: the Neyman-Scott model and the autoregression of section 5.1.

From order 2 on, the orthogonalized scores are exactly unbiased at each unit's own least-squares
effect, so no sample is split. At orders 0 and 1 that effect gives the within estimator.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.polynomial import Polynomial
from scipy import optimize

from bayesdebias._errors import ConvergenceError, IdentificationError
from bayesdebias.data import Contrast
from bayesdebias.numerics import Floats, Ints, column_scales, demean, group_sums, invert
from bayesdebias.orthogonal.splits.clusters import Clusters
from bayesdebias.orthogonal.splits.solve import SplitSolution


@dataclass(frozen=True)
class LinearPanel:
    """Outcomes and regressors, sorted by unit and time. The parameters end with the variance."""

    terms: tuple[str, ...]
    y: Floats
    x: Floats  # the lagged outcome comes first, if ``dynamic``
    dynamic: bool
    spells: Ints  # runs of rows that share an effect
    units: Ints
    clusters: Clusters

    remedy: ClassVar = (
        "This happens by chance when the series are short and persistent. It needs more periods "
        "or more units; order=0 gives the within estimate, which is biased downwards."
    )

    def split(self, seed: int, number: int, order: int) -> "LinearPanel":
        """Use the whole sample."""
        return self

    def simulate(self, params: Floats, rng: np.random.Generator, splits: int) -> "LinearPanel":
        """Draw every outcome again, from the observed initial values."""
        errors = demean(self.y - self.x @ params[:-1], self.spells)
        y = self.y - errors + rng.normal(0, params[-1] ** 0.5, len(errors))
        x = self.x.copy()
        if self.dynamic:
            position = np.arange(len(y)) - np.searchsorted(self.spells, self.spells)
            for period in range(1, position.max() + 1):
                rows = np.flatnonzero(position == period)
                y[rows] += params[0] * (y[rows - 1] - x[rows, 0])
                x[rows, 0] = y[rows - 1]
        return replace(self, y=y, x=x)

    def moments(self, params: Floats, order: int) -> Floats:
        """Evaluate the orthogonalized scores, times σ² for the slopes and 2σ⁴ for the variance."""
        x = demean(self.x, self.spells)
        lengths = np.bincount(self.spells)[self.spells]
        errors = demean(self.y, self.spells) - x @ params[:-1]
        variance = errors**2 - params[-1] * (1 - (order >= 2) / lengths)
        by_row = np.column_stack([x * errors[:, None], variance])
        if self.dynamic and order >= 2:
            sizes, which = np.unique(lengths, return_inverse=True)
            shares = np.array([_adjustment(size)(params[0]) / size for size in sizes])
            by_row[:, 0] += params[-1] * shares[which]
        return group_sums(by_row, self.units)

    def solve(self, order: int, pilot: SplitSolution | None) -> SplitSolution:
        """Profile out everything but ρ."""
        x = demean(self.x, self.spells)
        y = demean(self.y, self.spells)
        lengths = np.bincount(self.spells)
        scales = column_scales(x)
        free = len(y) - (order >= 2) * len(lengths)
        slopes = np.linalg.lstsq(x / scales, y)[0] / scales
        squares = np.sum((y - x @ slopes) ** 2)
        if squares <= 1e-24 * (self.y @ self.y):
            raise IdentificationError(
                "The effects and regressors fit the outcome exactly, so there is no noise to "
                "estimate. Remove terms that restate the outcome, or use more periods."
            )
        gram = x.T @ x
        adjusted = self.dynamic and order >= 2
        if adjusted:
            sizes, counts = np.unique(lengths, return_counts=True)
            total: Any = sum(
                count * _adjustment(size) for size, count in zip(sizes, counts, strict=True)
            )
            along = invert(gram)[0]  # how all the slopes follow a change in ρ
            move = _downward_crossing(total, slopes[0], squares * along[0], free)
            slopes = slopes + move * along / along[0]
            squares = squares + move**2 / along[0]
        params = np.append(slopes, squares / free)

        slope = np.zeros((len(params), len(params)))
        slope[:-1, :-1] = -gram
        slope[-1] = np.append(-2 * (y - x @ slopes) @ x, -free)
        if adjusted:
            slope[0, 0] += params[-1] * total.deriv()(params[0])
            slope[0, -1] = total(params[0])
        influence = -self.moments(params, order) @ invert(slope).T
        units = np.append(np.sqrt(params[-1]) / scales, params[-1])
        return SplitSolution(
            params, influence, slope, 1, np.abs(influence.sum(axis=0) / units).max()
        )

    def effect_sums(self, params: Floats, order: int, changes: list[Contrast]) -> Floats:
        """Sum changes in the current outcome over each unit's periods; no effect enters them."""
        slopes = params[int(self.dynamic) : -1]
        by_row = [change.high @ slopes - change.low @ slopes for change in changes]
        return group_sums(np.column_stack(by_row), self.units)


def _adjustment(periods: int) -> Polynomial:
    """Give the paper's c(ρ) as a polynomial, which has no singularity at ρ = 1."""
    return Polynomial(np.arange(periods - 1, -1, -1) / periods)


def _downward_crossing(total: Polynomial, within: float, reach: float, free: int) -> float:
    """Find how far from the within estimate the adjusted profile score first falls through zero.

    The unadjusted score, -free * m / (reach + m²) at a distance m, is steepest within √reach.
    """

    def score(move: Floats | float) -> Floats:
        return total(within + move) - free * move / (reach + move**2)

    side = np.sign(score(0.0))
    grid = side * np.sqrt(reach) * np.linspace(0, 1.5, 4001) ** 2
    with np.errstate(all="ignore"):
        crossed = np.flatnonzero(side * score(grid) <= 0)
    if len(crossed) == 0:
        raise ConvergenceError("The adjusted score for the lag never falls through zero.")
    if crossed[0] == 0:
        return 0.0
    return optimize.brentq(score, grid[crossed[0] - 1], grid[crossed[0]], xtol=1e-14)
