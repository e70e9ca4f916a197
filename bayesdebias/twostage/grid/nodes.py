"""The values that an entry may take, and the statistics that describe a law on them."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from bayesdebias.numerics import Floats

# Prior standard deviations of the law's coefficients. The first only keeps one finite where the
# data say nothing. The others let the data bend the law from its plain form, but not chance.
FREE = 30.0
_BEND = 0.5
_SHARES_BEND = 1.0

_BUMPS = np.linspace(-2.4, 2.4, 7)  # in standard deviations, like their width
_BUMP_WIDTH = 0.8
_STEP = 0.045  # on the scale asinh(t / 2), so nodes near the centre are 0.09 apart
_LATTICES = {2: (0.33, 5.0), 3: (0.7, 4.3)}  # step and radius, for about 800 and 1,000 nodes
_FINEST_SHARES = {2: 60, 3: 22}  # finer lattices than these change nothing
_MOST_SHARE_NODES = 1400
MOST_AXES = max(_LATTICES)


@dataclass(frozen=True)
class NodeGrid:
    """K nodes in d coordinates."""

    points: Floats  # (K, d)
    log_mass: Floats  # (K,), the base measure
    steps: Floats | None  # (K, d), the distance between neighbours; None if the nodes are exact
    is_whole: bool  # it covers the effects' range, as for classes and shares, and is not placed


@dataclass(frozen=True)
class TiltGrid(NodeGrid):
    """Nodes with the statistics of an exponential family on them."""

    statistics: Floats  # (K, b); the first d are the points, which covariates tilt freely
    scales: Floats  # (b,), the prior standard deviation of each one's coefficient
    n_tilted: int  # how many of the statistics the covariates tilt
    start: Floats  # (b,), the coefficients of a plain law


def line(reach: float) -> NodeGrid:
    """Cover a standardised effect to ± ``reach``."""
    half = np.arange(0, np.arcsinh(reach / 2) + _STEP, _STEP)
    even = np.concatenate([-half[:0:-1], half])
    steps = 2 * _STEP * np.cosh(even)
    return NodeGrid(2 * np.sinh(even)[:, None], np.log(steps), steps[:, None], is_whole=False)


def ball(axes: int) -> TiltGrid:
    """Cover several standardised effects of one entry, such as an intercept and a slope."""
    step, radius = _LATTICES[axes]
    side = step * np.arange(-int(radius / step), int(radius / step) + 1)
    points = np.array(list(itertools.product(side, repeat=axes)))
    points = points[np.linalg.norm(points, axis=1) <= radius]
    return _near_normal(points, np.full(points.shape, step))


def classes(count: int) -> TiltGrid:
    """Give each class a node, which makes the law a multinomial logit."""
    indicators = np.eye(count)[:, 1:]
    free = np.full(count - 1, FREE)
    return TiltGrid(indicators, np.zeros(count), None, True, indicators, free, count - 1, 0 * free)


def simplex(typical: Floats) -> tuple[TiltGrid, Floats]:
    """Cover shares that sum to one, with a Dirichlet law that may bend; also give the shares.

    The lattice is drawn part of the way towards the ``typical`` shares, so rare ones get nodes.
    """
    parts = len(typical)
    size = _FINEST_SHARES.get(parts) or max(
        n for n in range(1, 30) if n == 1 or math.comb(n + parts - 1, n) <= _MOST_SHARE_NODES
    )
    chosen = itertools.combinations_with_replacement(range(parts), size)
    counts = np.array([np.bincount(each, minlength=parts) for each in chosen])
    weights = np.sqrt(typical)
    weighted = (counts + 0.01) * weights  # the faces lie just inside, where likelihoods are finite
    totals = weighted.sum(axis=1, keepdims=True)
    shares, steps = weighted / totals, weights / totals
    spread = shares[:, 1:].std(axis=0)
    points = (shares - typical)[:, 1:] / spread
    logs = np.log(shares + steps / 4)  # of a face's whole cell, not of its node
    faces = (counts == 0).astype(float)
    statistics = np.column_stack([points, logs - logs.mean(axis=0), _products(points) / 2, faces])
    scales = np.full(statistics.shape[1], _SHARES_BEND)
    scales[: 2 * parts - 1] = FREE
    log_mass = np.log(steps).sum(axis=1) - np.log(2) * faces.sum(axis=1)
    steps = steps[:, 1:] / spread
    grid = TiltGrid(points, log_mass, steps, True, statistics, scales, 2 * parts - 1, 0 * scales)
    return grid, shares


def bumps(z: Floats) -> Floats:
    """Evaluate the bumps on a normal's log density, along a new last axis."""
    return np.exp(-np.square((z[..., None] - _BUMPS) / _BUMP_WIDTH) / 2)


def _near_normal(points: Floats, steps: Floats) -> TiltGrid:
    # The tails stay normal: data such as no successes cannot say how far out an effect lies.
    count, axes = points.shape
    widths = 2 * np.sqrt(4 + points**2) - 4  # t² / 2 near the centre, but no match for it far out
    bends = bumps(points).reshape(count, -1)
    products = _products(points)
    statistics = np.column_stack([points, widths, products, bends])
    sizes = [axes, axes, products.shape[1], bends.shape[1]]
    scales = np.repeat([FREE, _BEND, FREE, _BEND], sizes)
    start = np.zeros(len(scales))
    start[2 * axes : sum(sizes[:3])] = -0.5 * np.eye(axes)[np.triu_indices(axes)]
    log_mass = np.log(steps).sum(axis=1)
    return TiltGrid(points, log_mass, steps, False, statistics, scales, 2 * axes, start)


def _products(points: Floats) -> Floats:
    first, second = np.triu_indices(points.shape[1])
    return points[:, first] * points[:, second]
