"""Confidence sets for an autoregression, by inverting the adjusted score's test.

Near a unit root the score is almost flat, so that estimate ± 1.96 errors fails. The score over its
own standard deviation, z, is still standard normal at the true persistence. A function of the
parameters is tested by the least z² + u² along the ridge, u being its standardized distance from
its estimate there. Where the score is steep, that is Wald's test.
"""

from dataclasses import dataclass

import numpy as np
from scipy import interpolate

from bayesdebias.numerics import Floats, Ints, group_sums
from bayesdebias.orthogonal.panel.ridge import PersistenceProfile, UnitInfluence
from bayesdebias.results import InvertedTest

_FAR = 12.0  # a statistic beyond any level in use
_AROUND = np.linspace(-_FAR, _FAR, 97)
_NODE_SPACING = 0.02  # of the grid's width; variances are smooth enough to interpolate over it
_MOST_NODES = 25
_LONG = 100  # periods, beyond which the score's two roots are too close to matter
_SLOPE_ALLOWANCE = 1.0  # taken off the slope's z, which then adds little to the test's size
_EXACT = 1e-9  # of a standard error: stands for no variance of a term's own


@dataclass(frozen=True)
class RidgeTest:
    """The test of each persistence in ``grid``, and what holds there for each linear function."""

    statistics: Floats
    centres: Floats  # (g, m): estimates, with the part that z predicts taken out
    spreads: Floats  # (g, m): their standard deviations

    def invert(self, column: int, estimate: float, scale: float) -> InvertedTest:
        """Tabulate the test of one function."""
        centres = self.centres[:, column]
        spreads = np.maximum(self.spreads[:, column], _EXACT * scale)
        wide = InvertedTest.tabulate(np.zeros_like, estimate, scale).values
        values = np.unique(np.concatenate([wide, centres]))
        distances = (values[:, None] - centres) / spreads
        return InvertedTest(values, _least_norm(self.statistics, distances), estimate, scale)


def miss(ridge: PersistenceProfile, clusters: Ints) -> float:
    """Give |z| at the estimate, which is zero at a root."""
    score = ridge.at_solution.score
    return 0.0 if ridge.solution[1] else abs(score.sum()) / _spread(score, clusters)


def ridge_test(
    ridge: PersistenceProfile, clusters: Ints, loadings: Floats, noise: Floats
) -> RidgeTest:
    """Test along the ridge, for the functions ``loadings`` @ parameters.

    ``noise`` holds each function's further variance, which is independent of the estimates.
    """
    estimate, is_root = ridge.solution
    spread = _spread(ridge.at_solution.score, clusters)
    turn, rising_root = _turn(ridge)
    grid = _grid(ridge, clusters, turn, rising_root)
    scores = ridge.score(grid)
    grid, scores = grid[np.isfinite(scores)], scores[np.isfinite(scores)]
    rising = (
        _against_rising_root(ridge, clusters, min(rising_root, 1.0), spread) if turn < 1 else np.inf
    )

    def statistics(grid: Floats, z: Floats) -> Floats:
        if is_root:
            return _falling_root_statistics(grid, z, estimate, turn, rising)
        return np.sqrt(np.maximum(z**2 - np.interp(estimate, grid, z) ** 2, 0.0))

    near = np.flatnonzero(statistics(grid, np.clip(scores / spread, -1e100, 1e100)) <= _FAR)
    part = slice(max(near[0] - 1, 0), near[-1] + 2)
    grid, scores = grid[part], scores[part]
    table = _interpolated_moments(ridge, clusters, loadings, grid)
    along, variances = np.split(table[:, 1:], 2, axis=1)
    # No truth lies above one where the score rises. Far out there a few units make up its variance,
    # and z would level off, so the variance is held where that region starts.
    edge = max(turn if is_root else estimate, 1.0)
    held = np.minimum(table[:, 0], np.interp(edge, grid, table[:, 0]))
    z = scores / np.exp(np.where(grid > edge, held, table[:, 0]))
    centres = ridge.params(grid) @ loadings.T - along * (z - np.interp(estimate, grid, z))[:, None]

    # Past the grid the statistic keeps its last value, so a weak sample gives an unbounded set.
    beyond = (centres[[0, -1]] - centres[[1, -2]]) / _EXACT**2 + centres[[0, -1]]
    return RidgeTest(
        np.pad(statistics(grid, z), 1, mode="edge"),
        np.vstack([beyond[0], centres, beyond[1]]),
        np.pad(np.sqrt(variances + noise), ((1, 1), (0, 0)), mode="edge"),
    )


def _falling_root_statistics(
    grid: Floats, z: Floats, estimate: float, turn: float, rising: float
) -> Floats:
    """Give |z|, but keep out the second root, at which the score rises again.

    With equal variances the score falls through the truth (Dhaene and Jochmans 2016), so a dip
    between two roots speaks against the second. With variances that shrink over time it can rise
    through a true persistence of at most one, and there the evidence ``rising`` is needed too.
    """
    sizes = np.abs(z)
    below = grid <= estimate
    falling = ~below & (grid <= turn)
    sizes[below] = np.maximum.accumulate(sizes[below][::-1])[::-1]
    sizes[falling] = np.maximum.accumulate(sizes[falling])
    dip = sizes[falling].max(initial=0.0)
    floor = np.where(grid <= 1, min(dip, rising), dip)
    return np.where(grid > turn, np.maximum(sizes, floor), sizes)


def _turn(ridge: PersistenceProfile) -> tuple[float, float]:
    """Find where the score stops falling after the estimate, and where it is back at zero."""
    grid, values = ridge.table
    after = grid > ridge.solution[0]
    rises = np.flatnonzero(after[:-1] & (np.diff(values) > 0))
    if len(rises) == 0:
        return grid[-1], np.inf
    back = np.flatnonzero(values[rises[0] + 1 :] > 0) + rises[0] + 1
    if len(back) == 0:
        return grid[rises[0]], np.inf
    ends = slice(back[0] - 1, back[0] + 1)
    return grid[rises[0]], float(np.interp(0.0, values[ends], grid[ends]))


def _grid(ridge: PersistenceProfile, clusters: Ints, turn: float, rising_root: float) -> Floats:
    """Refine the ridge's own grid around both roots, and at a persistence of one."""
    coarse = ridge.table[0]
    offsets = _AROUND * _spread(ridge.persistence_influence(), clusters)
    extra = np.concatenate(
        [ridge.solution[0] + offsets, rising_root + offsets, [turn, 1.0, 1 + _EXACT]]
    )
    extra = extra[(extra > coarse[0]) & (extra < coarse[-1])]
    return np.unique([*coarse, *extra, ridge.solution[0]])


def _against_rising_root(
    ridge: PersistenceProfile, clusters: Ints, persistence: float, spread: float
) -> float:
    """Test whether the score rises faster here than it could if this were the truth."""
    scores = ridge.scores
    at = np.array([persistence])
    if scores.common or scores.lengths.max() > _LONG or not abs(ridge.score(at)[0]) < _FAR * spread:
        return np.inf
    rho = ridge.lags(at)[0]
    direction = ridge.influence(persistence).tangent[: len(rho)]
    excess = np.bincount(ridge.units, scores.excess_slope(rho, direction))
    return excess.sum() / _spread(excess, clusters) - _SLOPE_ALLOWANCE


def _by_cluster(values: Floats, clusters: Ints) -> Floats:
    """Centre and sum the units' values, so that their squares add up to a clustered variance."""
    sums = group_sums(values - values.mean(axis=0), clusters)
    return sums * np.sqrt(len(sums) / (len(sums) - 1))


def _spread(values: Floats, clusters: Ints) -> float:
    return float(np.linalg.norm(_by_cluster(values, clusters)))


def _interpolated_moments(
    ridge: PersistenceProfile, clusters: Ints, loadings: Floats, grid: Floats
) -> Floats:
    """Evaluate `_moments`, which reads all the data, at a few points, and interpolate it."""
    estimate = ridge.solution[0]
    count = min(int(np.ptp(grid) / np.ptp(ridge.table[0]) / _NODE_SPACING) + 2, _MOST_NODES)
    spaced = np.searchsorted(grid, np.linspace(grid[0], grid[-1], count))
    nodes = np.union1d(grid[np.minimum(spaced, len(grid) - 1)], [estimate])
    local = (ridge.at_solution if at == estimate else ridge.influence(at) for at in nodes)
    with np.errstate(all="ignore"):
        values = np.array([_moments(one, clusters, loadings) for one in local])
    usable = np.isfinite(values).all(axis=1)
    nodes = nodes[usable]
    curve = interpolate.PchipInterpolator(nodes, values[usable])
    return curve(np.clip(grid, nodes[0], nodes[-1]))


def _moments(local: UnitInfluence, clusters: Ints, loadings: Floats) -> Floats:
    """Give the score's log spread, each function's slope on z, and its variance given z."""
    score = _by_cluster(local.score, clusters)
    given = _by_cluster(local.given @ loadings.T, clusters)
    spread = np.linalg.norm(score)
    along = score @ given / spread
    variances = np.maximum((given**2).sum(axis=0) - along**2, 0.0)
    return np.concatenate([[np.log(spread)], along, variances])


def _least_norm(statistics: Floats, distances: Floats) -> Floats:
    """Minimize √(z² + u²) over the lines that join the grid's points, for each row of u."""
    rise = np.diff(statistics)
    run = np.diff(distances, axis=1)
    # Each line is entered at its end nearer u = 0, so that a very long one loses no digits.
    flip = np.abs(distances[:, 1:]) < np.abs(distances[:, :-1])
    sign = np.where(flip, -1.0, 1.0)
    z = np.where(flip, statistics[1:], statistics[:-1])
    u = np.where(flip, distances[:, 1:], distances[:, :-1])
    length = np.maximum(rise**2 + run**2, np.finfo(float).tiny)
    share = sign * np.clip(-sign * (z * rise + u * run) / length, 0.0, 1.0)
    return np.hypot(z + share * rise, u + share * run).min(axis=1)
