"""Gaussian panels: the Neyman-Scott model and the autoregression of section 5.1.

From order 2 on, the orthogonalized scores are exactly unbiased at each unit's own least-squares
effect, so no sample is split. At orders 0 and 1 that effect gives the within estimator.
"""

import functools
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from bayesdebias.data import Contrast
from bayesdebias.numerics import (
    Dependence,
    Floats,
    Ints,
    demean,
    group_sums,
    orthonormal,
    safe_scale,
)
from bayesdebias.orthogonal.panel.adjusted_score import AdjustedScore
from bayesdebias.orthogonal.panel.ridge import PersistenceProfile
from bayesdebias.orthogonal.splits.solve import SplitSolution


@dataclass(frozen=True)
class LinearPanel:
    """Outcomes and regressors, sorted by unit and time. The parameters end with the variance."""

    terms: tuple[str, ...]
    y: Floats
    x: Floats  # the lagged outcomes come first
    lags: int
    common: bool  # whether all errors are taken to have one variance
    spells: Ints  # runs of rows that share an effect
    periods: Ints
    units: Ints
    clusters: Dependence

    remedy: ClassVar = "Use fewer lags, or longer series."

    def split(self, seed: int, number: int, order: int) -> "LinearPanel":
        """Use the whole sample."""
        return self

    @functools.cached_property
    def within(self) -> Floats:
        """The outcome and then the columns of ``x``, less their means over each spell."""
        return demean(np.column_stack([self.y, self.x]), self.spells)

    @functools.cached_property
    def ridge(self) -> PersistenceProfile:
        """The adjusted score, with the regressors profiled out."""
        series, x = np.split(self.within, [1 + self.lags], axis=1)
        weights = _slope_weights(x) if self.lags else self._within_weights
        coefficients = weights.T @ series
        scores = AdjustedScore(series - x @ coefficients, self.spells, self.common)
        return PersistenceProfile(scores, coefficients, weights, self.units)

    @functools.cached_property
    def _within_weights(self) -> Floats:
        return _slope_weights(self.within[:, 1:])

    def errors(self, params: Floats) -> Floats:
        """Give the residuals, less their means over each spell."""
        return self.within @ np.append(1.0, -params[:-1])

    def moments(self, params: Floats, order: int) -> Floats:
        """Evaluate the orthogonalized scores, times σ² for the slopes and 2σ⁴ for the variance."""
        errors = self.errors(params)
        lengths = np.bincount(self.spells)[self.spells]
        variance = errors**2 - params[-1] * (1 - (order >= 2) / lengths)
        by_row = np.column_stack([self.within[:, 1:] * errors[:, None], variance])
        if self.lags and order >= 2:
            by_row[:, : self.lags] += self.ridge.scores.adjustment(params[: self.lags], errors)
        return group_sums(by_row, self.units)

    def solve(self, order: int, pilot: SplitSolution | None) -> SplitSolution:
        """Solve the adjusted score if there are lags, and otherwise use least squares."""
        if self.lags and order >= 2:
            ridge = self.ridge
            here = ridge.at_solution
            params = ridge.params(np.array([ridge.solution[0]]))[0]
            influence = here.given + np.outer(ridge.persistence_influence(), here.tangent)
        else:
            weights = self._within_weights
            params = np.append(self.within[:, 0] @ weights, 0.0)
            errors = self.errors(params)
            free = len(errors) - (order >= 2) * (self.spells[-1] + 1)
            params[-1] = errors @ errors / free
            by_slope = group_sums(weights * errors[:, None], self.units)
            influence = np.column_stack([by_slope, self.moments(params, order)[:, -1] / free])
        left = np.abs(influence.sum(axis=0)) / safe_scale(np.linalg.norm(influence, axis=0))
        return SplitSolution(params, influence, np.empty(0), 1, left.max())

    def variances(self, params: Floats) -> Floats:
        """Estimate each period's error variance; NaN if its rows are all alone in their spells."""
        scores = self.ridge.scores
        totals = np.bincount(self.periods, scores.row_variances(self.errors(params) ** 2))
        counts = np.bincount(self.periods, scores.lengths > 1)
        return np.where(counts > 0, totals / safe_scale(counts), np.nan)

    def error_scales(self, params: Floats) -> Floats:
        """Give each row's error a standard deviation, for simulation."""
        if self.common:
            return np.full(len(self.y), np.sqrt(params[-1]))
        variances = self.variances(params)
        return np.sqrt(np.where(variances > 0, variances, params[-1]))[self.periods]

    def effects(self, params: Floats) -> Floats:
        """Give each row its spell's least-squares effect."""
        return self.y - self.x @ params[:-1] - self.errors(params)

    def simulate(self, params: Floats, rng: np.random.Generator, splits: int) -> "LinearPanel":
        """Draw every outcome again, from the observed initial values."""
        return self.driven_by(params, rng.normal(self.effects(params), self.error_scales(params)))

    def driven_by(self, params: Floats, inputs: Floats) -> "LinearPanel":
        """Run the model forward, with ``inputs`` as each row's effect plus error."""
        x = self.x.copy()
        y = inputs + x @ params[:-1]
        position = np.arange(len(y)) - np.searchsorted(self.spells, self.spells)
        for period in range(1, position.max() + 1 if self.lags else 0):
            rows = np.flatnonzero(position == period)
            x[rows, : self.lags] = np.column_stack([y[rows - 1], x[rows - 1, : self.lags - 1]])
            y[rows] = inputs[rows] + x[rows] @ params[:-1]
        return replace(self, y=y, x=x)

    def effect_rows(
        self, params: Floats, order: int, changes: list[Contrast]
    ) -> tuple[Floats, Floats]:
        """Give each row's changes in the outcome, which no effect enters, and its weight."""
        slopes = params[self.lags : -1]
        by_row = [change.high @ slopes - change.low @ slopes for change in changes]
        return np.column_stack(by_row), np.ones(len(self.y))


def _slope_weights(x: Floats) -> Floats:
    """Compute X (X'X)⁻¹."""
    if x.shape[1] == 0:
        return x
    basis, triangle = orthonormal(x)
    return basis @ triangle.T
