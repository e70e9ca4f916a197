"""Laws of one number whose mean and spread follow the covariates, with one shape for all entries.

Entry j has the effect t = μ_j + σ_j z, where μ_j = x_j'γ and log σ_j = x_j'δ. The residual z has
the log density f(z), which is normal unless the data skew it, change its tails or add bumps.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bayesdebias.numerics import Floats, Ints, ceil_div
from bayesdebias.twostage.grid.nodes import FREE, NodeGrid, bumps

# Prior standard deviations. Skew and tails are the commonest departures from a normal.
_SMOOTH = 1.0
_BEND = 0.5
_LEAST_HETEROGENEITY = 0.3  # of log σ, from all the covariates together
_INTERACTED = 1.0  # from each multiplier; its slopes differ by the very spreads that this frees
_TAIL = 3.0  # in standard deviations: where the change of precision is half complete

# f is tabulated once for each shape. Its knots are 0.002 apart at the centre, and reach ± 8,000.
_HALF, _KNEE = 2048, 4.0
_LEVELS = np.arange(1 - _HALF, _HALF) / _HALF
_KNOTS = _KNEE * _LEVELS / (1 - np.abs(_LEVELS))
_BUMPS = bumps(_KNOTS)
_COARSE = 8  # the information needs less accuracy than the score, so takes every eighth knot
_NUDGE = 1e-5
_MOST_LOG = 20.0  # keeps a wild trial step finite


def smooth_part(z: Floats, skew: float, tails: float) -> Floats:
    """Compute -z² / 2 times a precision that changes smoothly from the centre to each tail.

    Both tails stay normal, since data such as no successes cannot say how far out an effect lies.
    """
    side = z / np.sqrt(_TAIL**2 + z**2)
    return -(z**2) / 2 * _bounded_exp(-skew * side - tails * side**2)


def _bounded_exp(logs: Floats) -> Floats:
    return np.exp(np.clip(logs, -_MOST_LOG, _MOST_LOG))


@dataclass(frozen=True)
class ShiftedLaws:
    """The laws on a line that covariates (J, c), centred and whitened, may shift and stretch.

    The coefficients are γ and δ, each with an intercept first, and then those of f.
    """

    grid: NodeGrid
    covariates: Floats
    heterogeneity: float = _LEAST_HETEROGENEITY
    multipliers: int = 0  # so many of the first covariates multiply the effect in the second stage

    @cached_property
    def design(self) -> Floats:
        """The covariates after a column of ones."""
        return np.column_stack([np.ones(len(self.covariates)), self.covariates])

    @cached_property
    def of_spread(self) -> Ints:
        """The positions of the other covariates' effects on the spread."""
        count = self.design.shape[1]
        return np.arange(count + 1 + self.multipliers, 2 * count)

    @cached_property
    def precision(self) -> Floats:
        """The ridge penalty of each coefficient."""
        count = self.design.shape[1]
        sizes = [count + 1, count - 1, 2, _BUMPS.shape[1]]
        precision = np.repeat([FREE, _INTERACTED, _SMOOTH, _BEND], sizes) ** -2.0
        precision[self.of_spread] = len(self.of_spread) / self.heterogeneity**2
        return precision

    @cached_property
    def start(self) -> Floats:
        """The standard normal law, towards which the penalty pulls."""
        return np.zeros(len(self.precision))

    def from_plain(self, coefficients: Floats) -> Floats:
        """Give the coefficients here of a law without covariates."""
        slopes = np.zeros(self.covariates.shape[1])
        return np.concatenate(
            [coefficients[:1], slopes, coefficients[1:2], slopes, coefficients[2:]]
        )

    def at(self, coefficients: Floats) -> "ShiftedExponent":
        """Standardise the nodes for each entry."""
        count = self.design.shape[1]
        location, spread, shape = np.split(coefficients, [count, 2 * count])
        sd = _bounded_exp(self.design @ spread)
        z = (self.grid.points.T - (self.design @ location)[:, None]) / sd[:, None]
        level = z / (_KNEE + np.abs(z))
        knots = np.clip((level * _HALF + (_HALF - 0.5)).astype(np.int32), 0, len(_KNOTS) - 1)
        return ShiftedExponent(self.design, sd, z, knots, shape)


@dataclass(frozen=True)
class ShiftedExponent:
    """f(z) at every entry's nodes, and its derivatives in the coefficients."""

    design: Floats
    sd: Floats  # (J,)
    z: Floats  # (J, K)
    knots: Ints  # (J, K), the nearest to each z
    shape: Floats

    @property
    def value(self) -> Floats:
        """f(z), (J, K), from its tangent at the nearest knot."""
        density, slope = self._table
        return (density - slope * _KNOTS)[self.knots] + slope[self.knots] * self.z

    def change(self, step: Floats) -> Floats:
        """Give the change (J, K) that a small ``step`` in the coefficients makes."""
        location, spread, shape = np.split(step, self.design.shape[1] * np.array([1, 2]))
        by_location, by_spread = self._derivatives.T[:2]
        change = (self._derivatives[:, 2:] @ shape)[self.knots]
        change += (self.design @ location / self.sd)[:, None] * by_location[self.knots]
        change += (self.design @ spread)[:, None] * by_spread[self.knots]
        return change

    def total(self, weights: Floats) -> Floats:
        """Sum the derivatives (p,) over entries and nodes, with weights (J, K)."""
        means = self._on_knots(weights) @ self._derivatives
        by_location = (means[:, 0] / self.sd) @ self.design
        return np.concatenate([by_location, means[:, 1] @ self.design, means[:, 2:].sum(axis=0)])

    def covariance(self, laws: Floats) -> Floats:
        """Sum over entries the covariance (p, p) of the derivatives under laws (J, K)."""
        derivatives = self._derivatives[_COARSE // 2 :: _COARSE]
        laws_on_knots = self._on_knots(laws, _COARSE)
        by_each = [derivatives, *(derivatives * derivatives[:, [a]] for a in range(2))]
        means, *products = np.split(laws_on_knots @ np.hstack(by_each), 3, axis=1)
        designs = (self.design / self.sd[:, None], self.design)
        rows = []
        for a, x in enumerate(designs):
            own = products[a] - means * means[:, [a]]
            blocks = [(x.T * own[:, b]) @ other for b, other in enumerate(designs)]
            rows.append(np.hstack([*blocks, x.T @ own[:, 2:]]))
        upper = np.vstack(rows)
        shape = (derivatives.T * laws_on_knots.sum(axis=0)) @ derivatives - means.T @ means
        return np.block([[upper], [upper[:, len(upper) :].T, shape[2:, 2:]]])

    def _on_knots(self, weights: Floats, stride: int = 1) -> sparse.csr_array:
        count, nodes = weights.shape
        starts = np.arange(count + 1, dtype=np.int32) * nodes
        shape = (count, ceil_div(len(_KNOTS), stride))
        return sparse.csr_array((weights.ravel(), self.knots.ravel() // stride, starts), shape)

    @cached_property
    def _table(self) -> tuple[Floats, Floats]:
        """F and f' at the knots."""
        density = smooth_part(_KNOTS, *self.shape[:2]) + _BUMPS @ self.shape[2:]
        return density, np.gradient(density, _KNOTS)

    @cached_property
    def _derivatives(self) -> Floats:
        """At the knots, those of f in μ / σ, in log σ, and in each coefficient of the shape."""
        smooth, slope = self.shape[:2], self._table[1]
        by_smooth = [
            (smooth_part(_KNOTS, *smooth + step) - smooth_part(_KNOTS, *smooth - step)) / 2 / _NUDGE
            for step in _NUDGE * np.eye(2)
        ]
        return np.column_stack([-slope, -slope * _KNOTS, *by_smooth, _BUMPS])
