"""Average effects by the regularised estimating function of equation (26).

That function is Σ_k μ(α_k) c_k, where c is the kernel's corrected posterior at one order more.
It is linear in μ, so one pass over the histories serves every effect and every group.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bayesdebias._errors import IdentificationError, some
from bayesdebias.data import Contrast, Ids, check_size, contrasts
from bayesdebias.differencing.model.design import DiscretePanel
from bayesdebias.differencing.model.histories import BlockLayout, HistoryBlocks
from bayesdebias.differencing.moments.correction import Correction
from bayesdebias.differencing.moments.kernel import Direction, Kernel, Point, directions
from bayesdebias.differencing.post.effect_bias import bias_bounds, representative_blocks
from bayesdebias.differencing.post.targets import (
    Members,
    NodeMasses,
    Targets,
    WeightedRows,
    cell_masses,
    payoff_curves,
)
from bayesdebias.differencing.solve.estimate import CorrectedFit, PanelProblem
from bayesdebias.numerics import Floats, Ints, group_sums, single_thread, symmetric, within_groups

EFFECT_ORDER = 100
MAX_EFFECT_CELLS = 200_000_000  # units times effects, whose shares of the error are kept
MAX_EFFECTS = 10_000
_CHUNK_CELLS = 4_000_000  # of the masses on the nodes that are held at a time
_MANY_ALONE = 0.1  # a share of rows that are alone, past which the average rests on the prior
_BROKEN = 1e-6  # more than the rounding in a relation between columns


@dataclass(frozen=True)
class AverageEffects:
    """The estimates, with what the summary says of them."""

    names: list[str]
    estimates: Floats
    cov: Floats
    bias: Floats  # (2, effects): the least and the greatest
    notes: list[str]
    warnings: list[str]


def average_effects(
    problem: PanelProblem, fit: CorrectedFit, order: int, groups: Ids | None
) -> AverageEffects:
    """Average each effect over all rows, or over those of each group."""
    design = problem.design
    moves, skipped = _identified_contrasts(design)
    names, targets = _targets(design, fit.root.x, moves, skipped)
    if groups is not None:
        names = [f"{name} | {label}" for name in names for label in groups.labels]
    remedy = "Use fewer groups in by, or fewer terms."
    check_size("the number of average effects", len(names), MAX_EFFECTS, remedy)
    check_size("units times effects", len(names) * len(design.units), MAX_EFFECT_CELLS, remedy)
    members = _members(problem, groups)
    with single_thread(), np.errstate(all="ignore"):
        estimates, influence = _estimate(problem, fit, targets, members, order)
        bias = np.stack([_bias(problem, fit, targets, own, order) for own in members], axis=-1)
    cov = symmetric(design.dependence.covariance(influence))
    notes, warnings = _remarks(problem, members, skipped)
    return AverageEffects(names, estimates, cov, bias.reshape(2, -1), notes, warnings)


def _targets(
    design: DiscretePanel, theta: Floats, moves: list[Contrast], skipped: list[str]
) -> tuple[list[str], Targets]:
    outcome = design.outcome
    rows = design.rows
    d = rows.x.shape[1]
    names = [move.name for move in moves] + list(design.terms[d - rows.lags : d])
    if not names:
        raise IdentificationError(
            f"The effects absorb part of the change in {some(skipped)}, so no average effect is "
            "identified. Remove the terms that were dropped from the formula."
        )
    payoff = outcome.values[:, None]
    if _by_category(design):
        payoff = np.eye(outcome.family.size)
        names = [f"{name}: P({label})" for name in names for label in outcome.labels]
    level, slope = payoff_curves(outcome.family.valid_table(theta), payoff)
    return names, Targets(
        theta, level, slope, moves, rows.lags, rows.lag_values, design.scales[d - 1]
    )


def _by_category(design: DiscretePanel) -> bool:
    return design.outcome.ordinal and design.outcome.family.size > 2


def _members(problem: PanelProblem, groups: Ids | None) -> list[Members]:
    """List each group's rows, with weights that sum to one."""
    layout = problem.layout
    rows = problem.design.rows
    # A row that is in several blocks counts once in all.
    weight = (rows.weights[rows.unit] / np.bincount(layout.member_row))[layout.member_row]
    everyone = Members(layout.member_block, layout.member_period, layout.member_row, weight)
    found = [everyone]
    if groups is not None:
        codes = groups.codes[layout.member_row]
        found = [everyone.take(codes == code) for code in range(groups.count)]
    return [replace(own, weight=own.weight / own.weight.sum()) for own in found]


def _estimate(
    problem: PanelProblem, fit: CorrectedFit, targets: Targets, groups: list[Members], order: int
) -> tuple[Floats, Floats]:
    """Compute the effects, and each unit's share of their error, the coefficients' included."""
    layout = problem.layout
    n_units = len(problem.design.units)
    n_parameters = len(targets.theta)
    count = (len(targets.moves) + targets.lags) * targets.level.cells.shape[1]
    by_unit = np.zeros((n_units, count, len(groups)))
    gradient = np.zeros((count, len(groups), n_parameters))
    for chunk in _chunks(layout, len(fit.rule.nodes), n_parameters):
        blocks, masses, moved = _masses(problem, fit, layout.distinct[chunk], order)
        units, owner = np.unique(layout.unit[chunk], return_inverse=True)
        for g, members in enumerate(groups):
            own = members.take(slice(*np.searchsorted(members.block, [chunk.start, chunk.stop])))
            if not len(own.block):
                continue
            own = replace(own, block=own.block - chunk.start)
            sums, direct = WeightedRows(targets, blocks, own, masses).sums()
            by_unit[units, :, g] += group_sums(sums[:, :, 0], owner)
            gradient[:, g] += direct
            for j, direction in enumerate(moved, start=1):
                gradient[:, g] += direction.by_parameter(sums[:, :, j], n_parameters)
    estimates = by_unit.sum(axis=0)
    for g, members in enumerate(groups):
        shares = np.bincount(layout.unit[members.block], members.weight, n_units)
        by_unit[:, :, g] -= np.outer(shares, estimates[:, g])
    influence = by_unit.reshape(n_units, -1) + fit.influence @ gradient.reshape(-1, n_parameters).T
    return estimates.ravel(), influence


def _chunks(layout: BlockLayout, n_nodes: int, n_parameters: int) -> Iterator[slice]:
    _, periods, _ = layout.blocks.x.shape
    states = len(layout.blocks.states)
    cells = n_nodes * (1 + min(n_parameters, periods)) * (periods * states if states > 1 else 1)
    size = max(_CHUNK_CELLS // cells, 1)
    return (slice(start, start + size) for start in range(0, len(layout.unit), size))


def _masses(
    problem: PanelProblem, fit: CorrectedFit, which: Ints, order: int
) -> tuple[HistoryBlocks, NodeMasses, list[Direction]]:
    """Compute some blocks' corrected posteriors, and their derivatives in a few directions."""
    theta = fit.root.x
    family = problem.design.outcome.family
    blocks = problem.layout.blocks.take(which)
    kernel = Kernel(blocks, fit.rule, problem.n_jobs)
    correction = Correction(order + 1)

    def at(point: Point) -> Floats:
        return cell_masses(blocks, point, fit.rule.nodes, kernel.posteriors(point, correction))

    base = at(Point.at(blocks, family.valid_table(theta), theta))
    moved = list(directions(blocks, family, theta))
    masses = np.empty((len(base), 1 + len(moved), base.shape[1]))
    masses[:, 0] = base
    for j, direction in enumerate(moved, start=1):
        masses[:, j] = direction.derivative(at, base, correction.step)
    return blocks, NodeMasses(fit.rule.nodes, masses), moved


def _bias(
    problem: PanelProblem, fit: CorrectedFit, targets: Targets, members: Members, order: int
) -> Floats:
    """Bound the bias of one group's effects, from a sample of its blocks."""
    layout = problem.layout
    weights = np.bincount(members.block, members.weight, len(layout.unit))
    beta = targets.theta[: layout.blocks.x.shape[2]]
    chosen, multipliers = representative_blocks(layout.blocks, layout.distinct, weights, beta)
    own = members.take(np.isin(members.block, chosen))
    place = np.searchsorted(chosen, own.block)
    own = replace(own, block=place, weight=own.weight * multipliers[place])
    table = problem.design.outcome.family.valid_table(targets.theta)
    blocks = layout.blocks.take(layout.distinct[chosen])
    return bias_bounds(targets, blocks, own, table, fit.rule, order)


def _remarks(
    problem: PanelProblem, groups: list[Members], skipped: list[str]
) -> tuple[list[str], list[str]]:
    """Write the summary's notes and warnings."""
    design = problem.design
    layout = problem.layout
    binary = design.outcome.values.tolist() == [0, 1]
    target = "the probability of a success" if binary else "the expected outcome"
    notes = [
        f"Effects on {'the probability of each category' if _by_category(design) else target}: "
        "differences for two-valued and categorical variables, derivatives for the rest.",
    ]
    if skipped:
        notes.append(f"No effect is identified for {some(skipped, 10)}, as a term was dropped.")
    periods = layout.blocks.trials.sum(axis=1)[layout.distinct]
    alone = max(own.weight[periods[own.block] == 1].sum() for own in groups)
    if alone <= _MANY_ALONE:
        return notes, []
    return notes, [
        f"{alone:.0%} of the rows{' of one group' if len(groups) > 1 else ''} are alone in their "
        "unit or between gaps. One outcome says little about an effect, so their share of the "
        "average rests on the prior."
    ]


def _identified_contrasts(design: DiscretePanel) -> tuple[list[Contrast], list[str]]:
    """Find the shifts of the kept columns, and name the changes that the effects absorb in part.

    Dropping a column assumes a relation between it and the others. A change that breaks the
    relation would have an effect that depends on the dropped coefficient.
    """
    matrix = design.matrix
    kept = np.flatnonzero(design.kept)
    dropped = np.flatnonzero(~design.kept)
    places = (kept, np.arange(len(kept)))
    shape = (len(design.kept), design.rows.x.shape[1])
    to_internal = sparse.csr_array((1 / design.scales[: len(kept)], places), shape)
    if len(dropped):
        within = within_groups(matrix.values, design.rows.run)
        relation = np.linalg.lstsq(within @ to_internal, within[:, dropped])[0]
    moves: list[Contrast] = []
    skipped = []
    before = None
    for move in contrasts(matrix, design.side, design.sample.frame):
        if move.low is not before:  # the levels of a category share their low end
            before = move.low
            low = move.low @ to_internal
        high = move.high @ to_internal
        lost = (move.high - move.low)[:, dropped].toarray() if len(dropped) else np.zeros(0)
        if (
            lost.any()
            and np.abs(lost - (high - low) @ relation).max() > _BROKEN * np.abs(lost).max()
        ):
            skipped.append(move.name)
        else:
            moves.append(
                Contrast(move.name, move.derivative, low, high - low if move.derivative else high)
            )
    return moves, skipped
