"""Laws of classes, shares or several numbers: an exponential family that covariates tilt.

On nodes t with statistics s(t), an entry with covariates x has g(t) ∝ exp(a's(t) + x'Γ s(t)).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesdebias.numerics import Floats, Ints
from bayesdebias.twostage.grid.nodes import FREE, TiltGrid

_LEAST_HETEROGENEITY = 0.5  # prior standard deviation of all covariates' effect on spread and shape


@dataclass(frozen=True)
class TiltedLaws:
    """The laws on a grid that covariates (J, c), which are centred and whitened, may tilt."""

    grid: TiltGrid
    covariates: Floats
    heterogeneity: float = _LEAST_HETEROGENEITY

    @cached_property
    def precision(self) -> Floats:
        """The ridge penalty of each coefficient: a, and then Γ row by row."""
        count, axes = self.covariates.shape[1], self.grid.points.shape[1]
        tilts = np.full((count, self.grid.n_tilted), count / self.heterogeneity**2)
        tilts[:, :axes] = FREE**-2
        return np.append(self.grid.scales**-2, tilts)

    @cached_property
    def start(self) -> Floats:
        """The coefficients of a plain law without covariates, towards which the penalty pulls."""
        return np.append(self.grid.start, np.zeros(len(self.precision) - len(self.grid.start)))

    @cached_property
    def of_spread(self) -> Ints:
        """The positions of the covariates' effects on the spread and the shape."""
        grid = self.grid
        is_shape = np.arange(grid.n_tilted) >= grid.points.shape[1]
        return len(grid.scales) + np.flatnonzero(np.tile(is_shape, self.covariates.shape[1]))

    def at(self, coefficients: Floats) -> "TiltedExponent":
        """Give the exponent with these coefficients."""
        return TiltedExponent(self.grid, self.covariates, coefficients)

    def from_plain(self, coefficients: Floats) -> Floats:
        """Give the coefficients here of a law without covariates."""
        return np.append(coefficients, self.start[len(coefficients) :])


@dataclass(frozen=True)
class TiltedExponent:
    """a's(t) + x'Γs(t) at every entry's nodes, and its derivatives in the coefficients."""

    grid: TiltGrid
    covariates: Floats
    coefficients: Floats

    @property
    def value(self) -> Floats:
        """The exponent, (J, K), which is linear in the coefficients."""
        return self.change(self.coefficients)

    def change(self, step: Floats) -> Floats:
        """Give the change (J, K) that a ``step`` in the coefficients makes."""
        statistics, tilted = self.grid.statistics, self.grid.n_tilted
        common, tilts = np.split(step, [statistics.shape[1]])
        slopes = self.covariates @ tilts.reshape(-1, tilted)
        return statistics @ common + slopes @ statistics[:, :tilted].T

    def total(self, weights: Floats) -> Floats:
        """Sum the exponent's derivatives (p,) over entries and nodes, with weights (J, K)."""
        means = weights @ self.grid.statistics
        return np.append(means.sum(axis=0), self.covariates.T @ means[:, : self.grid.n_tilted])

    def covariance(self, laws: Floats) -> Floats:
        """Sum over entries the covariance (p, p) of those derivatives under laws (J, K)."""
        statistics, tilted, x = self.grid.statistics, self.grid.n_tilted, self.covariates
        means = laws @ statistics
        common = (statistics.T * laws.sum(axis=0)) @ statistics - means.T @ means
        count, size = x.shape[1], statistics.shape[1]
        cross = np.empty((count, tilted, size))
        tilts = np.empty((count, tilted, count, tilted))
        for a in range(tilted):
            own = laws @ (statistics * statistics[:, [a]]) - means * means[:, [a]]
            cross[:, a] = x.T @ own
            for b in range(tilted):
                tilts[:, a, :, b] = (x.T * own[:, b]) @ x
        lower = cross.reshape(-1, size)
        return np.block([[common, lower.T], [lower, tilts.reshape(len(lower), len(lower))]])
