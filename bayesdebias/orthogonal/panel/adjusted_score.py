"""The autoregression's orthogonalized score (section 5.1), with a variance for each period.

With e the residuals less their mean over a spell of T periods, and Φ(n) the sum of the first n + 1
impulse responses, the within score of lag j has mean -Σ_t σ²_t Φ(T - t - j) / T. The adjusted score
adds that back (Dhaene and Jochmans 2016; Alvarez and Arellano 2022), at estimates of σ²_t that are
unbiased within each spell. So the variances may differ between units as well as periods.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bayesdebias.numerics import Floats, Ints, group_sums

STEP = 1e-6  # of central differences in the lags' coefficients, which have no units


def impulse_responses(rho: Floats, count: int) -> Floats:
    """Give an error's effect after 0, 1, ... periods, as (count, g), for coefficients (g, p)."""
    responses = np.zeros((count, len(rho)))
    responses[0] = 1.0
    for n in range(1, count):
        for lag in range(1, min(n, rho.shape[1]) + 1):
            responses[n] += rho[:, lag - 1] * responses[n - lag]
    return responses


def reach(rho: Floats, count: int) -> Floats:
    """Give Φ(n - j) for n = 0, 1, ... periods left and each lag j, as (count, g, p)."""
    summed = np.cumsum(impulse_responses(rho, count), axis=0)
    table = np.zeros((count, *rho.shape))
    for lag in range(1, min(count - 1, rho.shape[1]) + 1):
        table[lag:, :, lag - 1] = summed[:-lag]
    return table


def period_variances(squares: Floats, spell_sums: Floats, lengths: Ints | int) -> Floats:
    """Estimate each σ²_t without bias, from e²_t and its sum over the spell.

    Two periods show only the mean of their variances, which both are given.
    """
    spare = np.maximum(lengths - 2, 1)
    return (lengths * squares - (lengths > 2) * spell_sums / (spare + 1)) / spare


@dataclass(frozen=True)
class AdjustedScore:
    """The lags' scores as functions of their coefficients ρ, with the slopes profiled out."""

    series: Floats  # (n, 1 + p): the outcome and its lags, net of the effects and the regressors
    spells: Ints
    common: bool  # whether all errors have one variance

    @functools.cached_property
    def lengths(self) -> Ints:
        """The length of each row's spell."""
        return np.bincount(self.spells)[self.spells]

    @functools.cached_property
    def left(self) -> Ints:
        """The number of periods after each row in its spell."""
        return np.cumsum(np.bincount(self.spells))[self.spells] - 1 - np.arange(len(self.spells))

    @functools.cached_property
    def gram(self) -> Floats:
        """The cross-products of the series."""
        return self.series.T @ self.series

    @property
    def free(self) -> int:
        """The number of rows less the number of effects."""
        return len(self.spells) - int(self.spells[-1]) - 1

    def variance(self, rho: Floats) -> Floats:
        """Give the errors' mean variance at each of the coefficients (g, p)."""
        weights = with_outcome(rho)
        return np.einsum("ga,ab,gb->g", weights, self.gram, weights) / self.free

    def total(self, rho: Floats) -> Floats:
        """Sum the adjusted scores over all rows, at each of the coefficients (g, p)."""
        weights = with_outcome(rho)
        variances = np.einsum("ga,nab,gb->ng", weights, self._pooled, weights)
        adjustment = np.einsum("ng,ngp->gp", variances, reach(rho, len(variances)))
        return weights @ self.gram[:, 1:] + adjustment

    def jacobian(self, rho: Floats) -> Floats:
        """Differentiate `total`, as (g, p, p)."""
        shifts = STEP * np.eye(rho.shape[1])
        changes = [self.total(rho + shift) - self.total(rho - shift) for shift in shifts]
        return np.stack(changes, axis=-1) / (2 * STEP)

    def errors(self, rho: Floats) -> Floats:
        """Give the residuals at one ρ."""
        return self.series @ np.append(1.0, -rho)

    def rows(self, rho: Floats) -> Floats:
        """Give each row's part (n, p) in the adjusted scores at one ρ."""
        errors = self.errors(rho)
        return self.series[:, 1:] * errors[:, None] + self.adjustment(rho, errors)

    def adjustment(self, rho: Floats, errors: Floats) -> Floats:
        """Give each row's part (n, p) in what is added to the within scores."""
        shares = reach(rho[None], len(self._pooled))[self.left, 0] / self.lengths[:, None]
        if not self.common:
            return shares * self.row_variances(errors**2)[:, None]
        variance = errors @ errors / self.free
        surprise = errors**2 - variance * (1 - 1 / self.lengths)
        return variance * shares + np.outer(surprise, shares.sum(axis=0) / self.free)

    def row_variances(self, products: Floats) -> Floats:
        """Apply `period_variances` to a product of residuals by row."""
        sums = np.bincount(self.spells, products)[self.spells]
        return period_variances(products, sums, self.lengths)

    def excess_slope(self, rho: Floats, direction: Floats) -> Floats:
        """Give by row how far the scores' slope exceeds the most that it can be if ρ is true.

        That bound is the part due to the errors; initial values and regressors only lower it.
        """
        ahead, behind = (self.rows(rho + step * direction) for step in (STEP, -STEP))
        bounds = np.zeros((len(self._pooled) + 1, len(self._pooled)))
        for length in np.unique(self.lengths):
            bounds[length, :length] = _slope_by_error(rho, direction, length)[::-1]
        most = bounds[self.lengths, self.left] * self.row_variances(self.errors(rho) ** 2)
        return (ahead - behind) @ direction / (2 * STEP) - most

    @functools.cached_property
    def _pooled(self) -> Floats:
        """Σ σ²_t / T over the rows with 0, 1, ... periods left, as quadratic forms in (1, -ρ)."""
        if self.common:
            return np.bincount(self.left, 1 / self.lengths)[:, None, None] * self.gram / self.free
        forms = [
            [self.row_variances(first * second) / self.lengths for second in self.series.T]
            for first in self.series.T
        ]
        return np.stack([group_sums(np.column_stack(row), self.left) for row in forms], axis=1)


def with_outcome(rho: Floats) -> Floats:
    """Give the weights (1, -ρ) that turn the outcome and its lags into residuals."""
    return np.column_stack([np.ones(len(rho)), -rho])


def _slope_by_error(rho: Floats, direction: Floats, length: int) -> Floats:
    """Find the mean slope of a spell's score per unit of each period's error variance."""
    responses = impulse_responses(rho[None], length)[:, 0]
    lagged = linalg.toeplitz(np.convolve(responses, [0, *direction])[:length], np.zeros(length))
    lagged -= lagged.mean(axis=0)

    def mean_score(step: float) -> Floats:
        errors = np.eye(length) - 1 / length - step * lagged  # a column for each period's error
        shares = reach((rho + step * direction)[None], length)[::-1, 0] @ direction / length
        variances = period_variances(errors**2, (errors**2).sum(axis=0), length)
        return (lagged * errors).sum(axis=0) + shares @ variances

    return (mean_score(STEP) - mean_score(-STEP)) / (2 * STEP)
