"""Average effects by the regularised estimating function of equation (26).

That function is Σ_k μ(α_k) c_k, where c is the kernel's corrected posterior at one order more.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayesdebias._errors import IdentificationError, WarningLog, some
from bayesdebias.data import Contrast, contrasts
from bayesdebias.differencing.model.design import DiscretePanel
from bayesdebias.differencing.model.family import LinkTable
from bayesdebias.differencing.model.histories import HistoryBlocks
from bayesdebias.differencing.model.prior import Quadrature
from bayesdebias.differencing.moments.correction import Correction
from bayesdebias.differencing.moments.evaluate import own_prior, run_kernel
from bayesdebias.differencing.solve.estimate import CorrectedFit, PanelProblem
from bayesdebias.numerics import Floats, Ints, demean, group_sums, parallel_map, symmetric

EFFECT_ORDER = 100
_CHUNK_ROWS = 4000
_STEP = 1e-6


@dataclass(frozen=True)
class _Chunk:
    """Some blocks with their rows, and each contrast's shifts of those rows."""

    blocks: HistoryBlocks
    rule: Quadrature
    block: Ints
    period: Ints
    weight: Floats
    moves: list[Contrast]


def average_effects(
    problem: PanelProblem, fit: CorrectedFit, order: int
) -> tuple[list[str], Floats, Floats, list[str]]:
    """Return the effects' names, their estimates and covariance, and notes on them."""
    design = problem.design
    layout = problem.layout
    theta = fit.root.x
    outcome = design.outcome
    rows = design.rows
    moves, skipped = _identified_contrasts(design)
    names = [move.name for move in moves] + list(design.terms[design.kept.sum() :][: rows.lags])
    if not names:
        raise IdentificationError(
            f"The effects absorb part of the change in {some(skipped)}, so no average effect is "
            "identified. Remove the terms that were dropped from the formula."
        )
    by_category = outcome.ordinal and outcome.family.size > 2
    payoff = np.eye(outcome.family.size) if by_category else outcome.values[:, None]
    if by_category:
        names = [f"{name}: P({label})" for name in names for label in outcome.labels]
    # A row that is in several blocks counts once in all.
    weight = (rows.weights[rows.unit] / np.bincount(layout.member_row))[layout.member_row]
    weight /= weight.sum()
    chunks = _chunks(problem, fit.rule, moves, weight)
    lag_step = design.scales[rows.x.shape[1] - 1] if rows.lags else 1.0

    def by_block(at: Floats) -> Floats:
        table = outcome.family.valid_table(at)
        job = functools.partial(
            _chunk_effects, table, at, order, payoff, rows.lags, rows.lag_values, lag_step
        )
        return np.concatenate(parallel_map(job, chunks, n_jobs=problem.n_jobs))

    sums = by_block(theta)
    values = sums.sum(axis=0)
    gradient = [
        (by_block(theta + h).sum(axis=0) - values) / _STEP for h in _STEP * np.eye(len(theta))
    ]
    centred = sums - np.outer(np.bincount(layout.member_block, weight), values)
    influence = group_sums(centred, layout.unit, len(design.units)) + fit.influence @ gradient
    cov = symmetric(design.dependence.variance(influence))
    return names, values, cov, _notes(problem, weight, by_category, skipped)


def _notes(
    problem: PanelProblem, weight: Floats, by_category: bool, skipped: list[str]
) -> list[str]:
    design = problem.design
    layout = problem.layout
    binary = design.outcome.values.tolist() == [0, 1]
    target = "the probability of a success" if binary else "the expected outcome"
    notes = [
        f"Effects on {'the probability of each category' if by_category else target}: differences "
        "for two-valued and categorical variables, derivatives for the rest."
    ]
    if skipped:
        notes.append(f"No effect is identified for {some(skipped, 10)}, as a term was dropped.")
    periods = layout.blocks.trials.sum(axis=1)[layout.distinct][layout.member_block]
    short = weight[periods == 1].sum()
    if short > 0.1:
        notes.append(
            f"{short:.0%} of the rows are alone in their unit or between gaps. One outcome says "
            "little about an effect, so their share of the average rests on the prior."
        )
        WarningLog().warn(notes[-1])
    return notes


def _identified_contrasts(design: DiscretePanel) -> tuple[list[Contrast], list[str]]:
    """Find the shifts of the kept columns, and name the changes that the effects absorb in part.

    Dropping a column assumes a relation between it and the others. A change that breaks the
    relation would have an effect that depends on the dropped coefficient.
    """
    matrix = design.matrix
    kept = design.kept
    run = design.rows.run
    every = contrasts(matrix, design.side, design.sample.frame)
    rescale = sparse.diags_array(1 / design.scales[: kept.sum()])
    if not kept.all():
        within = demean(matrix.values, run)
        relation = np.linalg.lstsq(within[:, kept] @ rescale, within[:, ~kept])[0]
    moves = []
    skipped = []
    for move in every:
        low, high = (shift[:, np.flatnonzero(kept)] @ rescale for shift in (move.low, move.high))
        dropped = (move.high - move.low)[:, np.flatnonzero(~kept)]
        if dropped.count_nonzero():
            broken = np.abs(dropped.toarray() - (high - low) @ relation).max(axis=0)
            if (broken > 1e-6 * np.abs(dropped.toarray()).max()).any():
                skipped.append(move.name)
                continue
        moves.append(Contrast(move.name, move.derivative, low.tocsr(), high.tocsr()))
    return moves, skipped


def _chunks(
    problem: PanelProblem, rule: Quadrature, moves: list[Contrast], weight: Floats
) -> list[_Chunk]:
    layout = problem.layout
    chunks = []
    most = max(_CHUNK_ROWS // len(layout.blocks.states), 1)
    firsts = np.unique(layout.member_block[::most])
    for first, last in zip(firsts, [*firsts[1:], len(layout.unit)], strict=True):
        members = slice(*np.searchsorted(layout.member_block, [first, last]))
        rows = layout.member_row[members]
        chunks.append(
            _Chunk(
                *own_prior(layout.blocks.take(layout.distinct[first:last]), rule),
                layout.member_block[members] - first,
                layout.member_period[members],
                weight[members],
                [Contrast(m.name, m.derivative, m.low[rows], m.high[rows]) for m in moves],
            )
        )
    return chunks


def _chunk_effects(
    table: LinkTable,
    theta: Floats,
    order: int,
    payoff: Floats,
    lags: int,
    lag_values: Floats,
    lag_scale: float,
    chunk: _Chunk,
) -> Floats:
    """Sum the rows' weighted effects within each block: (b, effects)."""
    blocks = chunk.blocks
    nodes = chunk.rule.nodes
    d = chunk.blocks.x.shape[2]
    posterior = run_kernel(blocks, table, chunk.rule, theta, Correction(order + 1))[1]
    x = blocks.x[chunk.block, chunk.period]
    index = (x @ theta[:d])[:, None] + blocks.states @ theta[:d]
    mass = posterior[chunk.block, None]
    if lags:  # μ may not depend on the outcomes, so the lags are averaged out under the model
        mass = mass * _state_probabilities(blocks, table, nodes, theta)[chunk.block, chunk.period]

    def mean(shift: Floats, which: Ints | slice, channel: int = 0) -> Floats:
        at = index[which] + shift
        cells = table.at(at.ravel(), nodes)[:, :, channel].reshape(*at.shape, len(payoff), -1)
        return np.einsum("rsjk,rsk->rj", cells, mass[which]) @ payoff

    everywhere = slice(None)
    slope = functools.cache(lambda: mean(np.zeros(1), everywhere, channel=1))
    level = functools.cache(lambda: mean(np.zeros(1), everywhere))

    def moved(shift: Floats) -> Floats:
        which = np.flatnonzero(shift)
        values = level().copy()
        if len(which):
            values[which] = mean(shift[which, None], which)
        return values

    effects = []
    for move in chunk.moves:
        low = move.low @ theta[: d - lags]
        high = move.high @ theta[: d - lags]
        effects.append(
            slope() * (high - low)[:, None] if move.derivative else moved(high) - moved(low)
        )
    for column in range(d - lags, d):
        if len(lag_values) > 2:
            effects.append(slope() * theta[column] / lag_scale)
        else:
            current = x[:, column, None] + blocks.states[:, column]
            ends = [mean((to - current) * theta[column], everywhere) for to in lag_values]
            effects.append(ends[1] - ends[0])
    return group_sums(np.hstack(effects) * chunk.weight[:, None], chunk.block, len(blocks))


def _state_probabilities(
    blocks: HistoryBlocks, table: LinkTable, nodes: Floats, theta: Floats
) -> Floats:
    """Find the chance of each state of the lags in each period, given the effect: (b, T, S, K)."""
    count, periods, d = blocks.x.shape
    states = len(blocks.states)
    index = (blocks.x @ theta[:d])[..., None] + blocks.states @ theta[:d]
    chance = np.zeros((count, periods, states, len(nodes)))
    chance[:, 0, 0] = 1.0
    for t in range(periods - 1):
        p = table.at(index[:, t].ravel(), nodes)[:, :, 0].reshape(count, states, blocks.size, -1)
        # Appending the new outcome pushes the oldest lag out of the state.
        joint = (chance[:, t, :, None] * p).reshape(count, blocks.size, states, -1)
        chance[:, t + 1] = joint.sum(axis=1)
    return chance
