"""Solving the corrected moments, with nodes that are checked to suffice."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesdebias._errors import ConvergenceError
from bayesdebias.differencing.model.design import DiscretePanel
from bayesdebias.differencing.model.family import LinkTable
from bayesdebias.differencing.model.histories import BlockLayout, HistoryBlocks, lay_out
from bayesdebias.differencing.model.prior import EffectDistribution, Quadrature
from bayesdebias.differencing.moments.correction import Correction
from bayesdebias.differencing.moments.evaluate import CorrectedMoments
from bayesdebias.numerics import Floats, Ints, Root, System, invert, symmetric

NODE_COUNTS = (32, 48, 64, 96, 128, 192, 256, 384, 512)
WHAT = "The corrected moments"
REMEDY = (
    "The outcome may be almost perfectly predicted, or change in too few units. Try a lower "
    "order, a wider prior with center=True, or fewer terms."
)
# How far more nodes may move a coefficient, in units of the index per standard deviation.
_NODE_TOLERANCE = 2e-5
_GRID_TOLERANCE = 1e-9  # a grid's points are the user's own, so its rule must stand for them
_CHECKED_BLOCKS = 2000  # settle a side check to about 2% of the blocks' spread
_MANY_BLOCKS = 5000  # with more, the cost of spare nodes is felt
_MANY_HISTORIES = 400_000  # with more, so is each pass, and the solver stops a step sooner
_SPARED_STEP = 8e-5  # a step of the approach so short is left to the last one, saving a pass
_LAST_STEP = 1e-4  # the last Newton step then, which leaves an error of about its square


@dataclass(frozen=True)
class PanelProblem:
    """A panel and a prior, to which any correction can be applied."""

    design: DiscretePanel
    layout: BlockLayout
    prior: EffectDistribution
    block: int | None
    n_jobs: int | None
    split_index: Floats | None = None

    def under(self, prior: EffectDistribution) -> "PanelProblem":
        """Lay the panel out afresh for a prior."""
        design = self.design
        varies = prior.by_unit is not None
        layout = lay_out(design.rows, design.center, self.block, varies, self.split_index)
        return replace(self, prior=prior, layout=layout)


@dataclass(frozen=True)
class CorrectedFit:
    """A root of the moments, on the internal scale."""

    correction: Correction
    rule: Quadrature
    root: Root
    rows: Floats  # the distinct blocks' moments
    influence: Floats  # (units, parameters): each unit's share of the estimation error
    node_shift: float  # the change that more nodes would make
    settled: bool  # whether that is within the tolerance


def influence_of(root: Root, scores: Floats) -> Floats:
    """Turn the units' weighted moments into their shares of the estimation error."""
    return -scores @ invert(root.jacobian).T


def covariance(design: DiscretePanel, influence: Floats) -> Floats:
    """Compute the sandwich of equation (22) in the user's units."""
    return symmetric(design.dependence.covariance(influence)) / np.outer(
        design.scales, design.scales
    )


def place_nodes(
    law: EffectDistribution, blocks: HistoryBlocks, weights: Floats, table: LinkTable, theta: Floats
) -> Callable[[int], Quadrature]:
    """Aim the nodes at the effects for which outcomes are uncertain, and await their number."""
    centre, scale = table.spread()
    index = blocks.x @ theta[: blocks.x.shape[2]]
    share = blocks.trials * weights[:, None]
    mean = np.average(index, weights=share)
    variance = np.average((index - mean) ** 2, weights=share)
    # Rounded, the nodes do not follow small changes in the data or the starting values.
    width = 3 * scale * 2 ** (np.round(np.log2(1 + variance / scale**2)) / 2)
    middle = np.clip(centre - scale * np.round(mean / scale), *law.quantile([0.01, 0.99]))
    return lambda count: law.rule(count, middle, width)


def estimate(
    problem: PanelProblem,
    correction: Correction,
    starts: Sequence[Floats],
    advance: Callable[[], None] = lambda: None,
    near: CorrectedFit | None = None,
) -> CorrectedFit:
    """Solve from the first start that leads to a root; ``near`` lends its nodes and slope."""
    for start in starts[:-1]:
        try:
            return _estimate_from(problem, correction, start, advance, near)
        except ConvergenceError:
            near = None
    return _estimate_from(problem, correction, starts[-1], advance, near)


def checked_blocks(layout: BlockLayout) -> tuple[Ints, Floats]:
    """Pick an evenly spread sample of the blocks for side checks, with weights that sum to one."""
    count = len(layout.blocks)
    # Steps of the golden ratio cannot fall in with any pattern in the blocks' order.
    spread = np.unique((np.arange(_CHECKED_BLOCKS) * 0.6180339887 % 1 * count).astype(np.int64))
    which = np.arange(count) if count <= _CHECKED_BLOCKS else spread
    return which, layout.totals[which] / layout.totals[which].sum()


def _fewest_nodes(blocks: HistoryBlocks, correction: Correction) -> int:
    """Start with nodes to spare, unless the panel is large enough for their cost to be felt."""
    if correction.exact or len(blocks) <= _MANY_BLOCKS:
        return NODE_COUNTS[0]
    return 16 if blocks.trials.sum(axis=1).max() <= 4 else 24


def _system(moments: CorrectedMoments, weights: Floats, advance: Callable[[], None]) -> System:
    system = System(moments, weights, WHAT, REMEDY, moments.correction.step, advance=advance)
    if moments.compiled:
        system.derivative = functools.partial(moments.jacobian, weights, advance)
    if moments.blocks.outcomes.sum() > _MANY_HISTORIES:
        system.precision = _LAST_STEP
    return system


def _estimate_from(
    problem: PanelProblem,
    correction: Correction,
    theta: Floats,
    advance: Callable[[], None],
    near: CorrectedFit | None,
) -> CorrectedFit:
    design = problem.design
    layout = problem.layout
    law = problem.prior
    family = design.outcome.family
    rule_of = place_nodes(law, layout.blocks, layout.totals, family.valid_table(theta), theta)
    tolerance = _GRID_TOLERANCE if law.discrete else _NODE_TOLERANCE
    fewest = _fewest_nodes(layout.blocks, correction) if near is None else len(near.rule.nodes)
    counts = [count for count in (16, 24, *NODE_COUNTS) if count >= min(fewest, NODE_COUNTS[-1])]
    rule = rule_of(counts[0]) if near is None else near.rule
    slope = None if near is None else near.root.jacobian
    which, weights = checked_blocks(layout)
    for count in [*counts[1:], 768]:
        moments = CorrectedMoments(layout.blocks, family, rule, correction, problem.n_jobs)
        system = _system(moments, layout.totals, advance)
        theta, slope = system.approach(theta, slope)
        assert system.last is not None
        if system.precision and np.abs(theta - system.last[0]).max() < _SPARED_STEP:
            theta = system.last[0]
        shift = 0.0
        if len(rule.nodes) < len(law.points):
            rule = rule_of(count)
            finer = replace(moments, blocks=layout.blocks.take(which), rule=rule)
            change = finer(theta) - system.at(theta)[which]
            moved = np.linalg.solve(slope, weights @ change)
            shift = float(np.abs(moved / np.maximum(np.abs(theta), 1.0)).max())
        if shift <= tolerance:
            break
    root, rows = system.finish(theta)
    influence = influence_of(root, layout.by_unit(rows, len(design.units)))
    return CorrectedFit(correction, moments.rule, root, rows, influence, shift, shift <= tolerance)
