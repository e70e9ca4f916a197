"""How far an average effect can be from its estimate's mean, whatever the effects' distribution.

A short history does not determine the distribution of the effects, so no estimating function w
has the mean μ(x, α) at every α. Its error b(x, α) = Σ_y w(y) f(y | x, α) - μ(x, α) is known,
however. The bias is the mean of b, and so lies between the means over x of b's least and greatest
values over α. The interval allows for any bias between them.
"""

from collections.abc import Mapping

import numpy as np
from scipy import interpolate, special

from bayesdebias.differencing.model.family import LinkTable
from bayesdebias.differencing.model.histories import HistoryBlocks
from bayesdebias.differencing.model.prior import Quadrature
from bayesdebias.differencing.moments.equations import effect_function
from bayesdebias.differencing.moments.kernel import Point
from bayesdebias.differencing.moments.matrices import Histories, same_shape
from bayesdebias.differencing.post.targets import (
    Members,
    NodeMasses,
    Targets,
    WeightedRows,
    cell_masses,
)
from bayesdebias.numerics import Floats, Ints
from bayesdebias.results import InvertedTest

# The blocks on which the bounds are computed: enough for an error of a few per cent of them.
_FEWEST_BLOCKS = 40
_MOST_BLOCKS = 160
_HISTORIES = 10_000  # between those, as many as have this many histories
# Effects at which b is evaluated, in units of the family's noise: closely where outcomes are
# uncertain, and out to where they are certain.
_PROBES = 2.5 * np.sinh(np.linspace(-2, 2, 40))
_BETWEEN = 4  # points of a spline from one probe to the next, so that no peak is missed
_MUCH_WIDER = 1.25  # an interval widened by more than this is remarked on


def representative_blocks(
    blocks: HistoryBlocks, distinct: Ints, weights: Floats, beta: Floats
) -> tuple[Ints, Floats]:
    """Sample blocks evenly by weight along the spread of their index, and give their multipliers.

    ``weights`` and the choice are by block, and ``distinct`` is each one's place in ``blocks``.
    The choice does not depend on the order of the units.
    """
    used = np.flatnonzero(weights > 0)
    typical = np.average(blocks.outcomes[distinct[used]], weights=weights[used])
    count = int(np.clip(_HISTORIES // typical, _FEWEST_BLOCKS, _MOST_BLOCKS))
    if len(used) <= count:
        return used, np.ones(len(used))
    index = blocks.index(beta)[distinct[used]]
    spread = (index**2).sum(axis=1)
    trend = index @ np.sqrt(np.arange(index.shape[1]))  # parts blocks that mirror each other
    used = used[np.lexsort((trend, spread.astype(np.float32)))]
    total = np.cumsum(weights[used])
    picked = used[np.searchsorted(total, (np.arange(count) + 0.5) / count * total[-1])]
    chosen, repeats = np.unique(picked, return_counts=True)
    return chosen, repeats * total[-1] / count / weights[chosen]


def bias_bounds(
    targets: Targets,
    blocks: HistoryBlocks,
    members: Members,
    table: LinkTable,
    rule: Quadrature,
    order: int,
) -> Floats:
    """Sum the least and the greatest of b over α across the blocks: (2, effects)."""
    point = Point.at(blocks, table, targets.theta)
    probes = probe_effects(blocks, table, targets.theta)
    at_nodes, at_probes = (
        _target(targets, blocks, members, point, at) for at in (rule.nodes, probes)
    )
    bounds = np.zeros((2, at_nodes.shape[2]))
    count = len(probes)
    refine = interpolate.CubicSpline(np.arange(count), np.eye(count))(
        np.arange((count - 1) * _BETWEEN + 1) / _BETWEEN
    )
    for which in same_shape(blocks, len(rule.nodes)):
        histories = Histories.of(blocks.take(which), table, targets.theta)
        w = effect_function(at_nodes[which], *histories.under(rule), order)
        error = histories.likelihood(probes).mT @ w - at_probes[which]
        error = refine @ error
        bounds += error.min(axis=1).sum(axis=0), error.max(axis=1).sum(axis=0)
    return bounds


def probe_effects(blocks: HistoryBlocks, table: LinkTable, theta: Floats) -> Floats:
    """Choose the values of α at which b is evaluated."""
    centre, scale = table.spread()
    index = Point.at(blocks, table, theta).index
    middle = np.average(index, weights=blocks.trials)
    # The more the index varies, the further out an effect can lie and still matter.
    reach = 1 + np.sqrt(np.average((index - middle) ** 2, weights=blocks.trials)) / scale / 3
    return np.asarray(centre - middle + scale * reach * _PROBES)


def bias_aware_test(estimate: float, std_error: float, least: float, most: float) -> InvertedTest:
    """Test each value by the largest p-value that a bias from ``least`` to ``most`` gives it.

    As in Armstrong and Kolesár (2018), the distance of the estimate from a value, less the middle
    of the bounds, is compared with a normal that is shifted by half their width and then folded.
    """
    middle = (least + most) / 2
    half = (most - least) / 2

    def statistic(values: Floats) -> Floats:
        distance = np.abs(estimate - middle - values)
        tails = special.log_ndtr(np.array([half - distance, -half - distance]) / std_error)
        return -special.ndtri_exp(np.logaddexp(*tails) - np.log(2))

    return InvertedTest.tabulate(statistic, estimate, std_error + half)


def describe_intervals(tests: Mapping[str, InvertedTest], std_errors: Floats) -> list[str]:
    """Say whether the intervals allow for bias, where that is much of one, and what shrinks it."""
    partly = "A short panel identifies an average effect only partly. The intervals and p-values"
    if not tests:
        return [f"{partly} ignore the bias that this can cause; diagnostics['bias'] bounds it."]
    allowed = f"{partly} allow for the largest bias that this can cause; standard errors do not."
    critical = special.ndtri([0.975])
    widths = np.array([np.ptp(test.hull(critical)) for test in tests.values()])
    ratios = widths / (2 * critical * std_errors)
    if not ratios.max() > _MUCH_WIDER:
        return [allowed]
    return [
        allowed,
        f"That makes the interval for {list(tests)[ratios.argmax()]!r} {ratios.max():.1f} times as "
        "wide as the standard error implies. order=1000 often narrows it, and so does a larger "
        "block where histories were cut. interval='wald' leaves the allowance out.",
    ]


def _target(
    targets: Targets, blocks: HistoryBlocks, members: Members, point: Point, effects: Floats
) -> Floats:
    """Evaluate each block's weighted μ at some values of the effect: (b, values, effects)."""
    chances = cell_masses(blocks, point, effects, np.ones((len(blocks), len(effects))))
    masses = NodeMasses(effects, chances[:, None] * np.eye(len(effects)))
    return WeightedRows(targets, blocks, members, masses).sums()[0].mT
