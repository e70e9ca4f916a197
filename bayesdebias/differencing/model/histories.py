"""Histories laid out as equal-sized arrays, with long ones cut up and repeats merged."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesdebias.data import check_size
from bayesdebias.numerics import Bools, Floats, Ints, ceil_div, demean, group_sums, stream

WHOLE_OUTCOMES = 1024  # a history with no more possible outcomes than this is left whole
MAX_OUTCOMES = 70_000
MAX_TOTAL_OUTCOMES = 2_000_000_000
_ROUNDING = 1e-14  # what centring leaves of a constant; as zero, it lets equal blocks merge
_CHEAP_OUTCOMES = 1_000_000  # whole histories with this many in all take about a second
_COSTLY_OUTCOMES = 512  # a shorter history costs little more than its cover would
# Overlapping blocks that cover a history of 9 or 10 periods, for standard errors under 5% larger.
# Each period is in equally many and every pair meets. At 9, four blocks of five can lose 12%.
_COVERS = {
    9: ("013467", "023568", "124578"),
    10: ("01689", "02478", "03459", "12357", "14568", "23679"),
}
_COVERED = 0  # in place of a limit on the periods, marks a history that is cut so
_PIECE_OUTCOMES = 128  # pieces of 7 binary periods; longer ones add little precision


@dataclass(frozen=True)
class PanelRows:
    """The modelled rows, sorted by unit and time."""

    x: Floats  # (n, d), scaled, with the lagged outcomes last
    y: Ints  # the outcome's position in the family's support, or a number of successes
    trials: Ints
    unit: Ints
    run: Ints  # the unit, or with lags each of its stretches without a gap
    lags: int
    lag_values: Floats  # what each outcome is worth as a lag
    weights: Floats  # by unit
    timed: bool  # if not, a unit's rows are sorted by their content, outcome included


@dataclass(frozen=True)
class HistoryBlocks:
    """b histories of up to T periods, each with an effect of its own."""

    x: Floats  # (b, T, d); a lag that falls inside the block holds the lowest outcome's value
    y: Ints  # (b, T)
    trials: Ints  # (b, T), with 0 for padding
    prior: Ints  # (b,) the row of the prior's weights
    states: Floats  # (S, d): what each state of the lagged outcomes adds to x
    size: int  # the outcomes of one trial

    def __len__(self) -> int:
        return len(self.x)

    def take(self, which: Ints | Bools | slice) -> "HistoryBlocks":
        """Select some blocks."""
        x, y, trials, prior = (a[which] for a in (self.x, self.y, self.trials, self.prior))
        return replace(self, x=x, y=y, trials=trials, prior=prior)

    def index(self, beta: Floats) -> Floats:
        """Compute each period's index (b, T), without the effect and the states' shifts."""
        return (self.x.reshape(-1, len(beta)) @ beta).reshape(self.x.shape[:2])

    @cached_property
    def sizes(self) -> Ints:
        """The possible outcomes of each period (b, T)."""
        return np.where(self.trials == 1, self.size, self.trials + 1)

    @cached_property
    def outcomes(self) -> Floats:
        """The possible histories of each block."""
        return self.sizes.prod(axis=1, dtype=float)


@dataclass(frozen=True)
class BlockLayout:
    """The distinct blocks of a panel, and how they map to its units and rows."""

    blocks: HistoryBlocks
    totals: Floats  # the weight of each distinct block, summing to one
    distinct: Ints  # by block: its place in ``blocks``
    unit: Ints  # by block
    weight: Floats  # by block, on the scale of ``totals``
    centre: Floats  # by block: what was subtracted from x
    member_block: Ints  # a member is a row in a block; a row can be in several
    member_row: Ints
    member_period: Ints
    n_cut: int  # the units whose histories were cut up for their length
    longest_piece: int
    n_splits: int  # at jumps in the index

    def by_unit(self, moments: Floats, n_units: int) -> Floats:
        """Sum the weighted moments of the distinct blocks within units."""
        return group_sums(moments[self.distinct] * self.weight[:, None], self.unit, n_units)


def lay_out(
    rows: PanelRows,
    center: bool,
    block: int | None,
    prior_varies: bool,
    index: Floats | None = None,
) -> BlockLayout:
    """Arrange the rows in blocks of up to ``block`` periods, or by the default limits.

    With ``index``, a block is also split until no row's index is more than 1 from its mean.
    """
    size = len(rows.lag_values)
    n_rows, d = rows.x.shape
    # Binary periods with the same regressors are one binomial count (Example 1B).
    merge = size == 2 and rows.lags == 0
    kind = distinct_rows(rows.run, rows.x)[1] if merge else np.arange(n_rows)
    member_block, member_row, share, cut = _members(rows, kind, block)
    n_whole = len(share)
    if index is not None:
        member_block, member_row, origin = _split(member_block, member_row, index, rows.lags > 0)
        share = share[origin]
        cut = cut[origin]
    slots, first, slot = np.unique(
        member_block * n_rows + kind[member_row], return_index=True, return_inverse=True
    )
    slot_block = slots // n_rows
    period = np.arange(len(slots)) - np.searchsorted(slot_block, np.arange(len(share)))[slot_block]
    lengths = np.bincount(member_block)
    centre = np.zeros((len(share), d))
    if center:  # never a lag, whose mean depends on the outcomes
        fixed = d - rows.lags
        centre[:, :fixed] = group_sums(rows.x[member_row, :fixed], member_block) / lengths[:, None]

    shape = (len(share), period.max() + 1)
    x = np.zeros((*shape, d))
    y = np.zeros(shape, np.int64)
    trials = np.zeros(shape, np.int64)
    x[slot_block, period] = rows.x[member_row[first]] - centre[slot_block]
    x[np.abs(x) < _ROUNDING] = 0.0
    y[slot_block, period] = np.bincount(slot, rows.y[member_row])
    trials[slot_block, period] = np.bincount(slot, rows.trials[member_row])
    states = np.zeros((size**rows.lags, d))
    for lag in range(rows.lags):
        column = d - rows.lags + lag
        x[:, lag + 1 :, column] = rows.lag_values[0] * (trials[:, lag + 1 :] > 0)
        states[:, column] = rows.lag_values[np.arange(len(states)) // size**lag % size]
        states[:, column] -= rows.lag_values[0]

    unit = rows.unit[member_row[np.cumsum(lengths) - 1]]
    blocks = HistoryBlocks(
        x, y, trials, unit if prior_varies else np.zeros_like(unit), states, size
    )
    kept, distinct = distinct_rows(blocks.prior, x, y, trials)
    if len(kept) < len(blocks):
        blocks = blocks.take(kept)
    remedy = "Lower block, or use fewer categories, trials or units."
    outcomes = blocks.outcomes
    check_size("the number of possible histories of one unit", outcomes.max(), MAX_OUTCOMES, remedy)
    check_size("the number of possible histories", outcomes.sum(), MAX_TOTAL_OUTCOMES, remedy)
    weight = share * rows.weights[unit]
    weight /= weight.sum()
    return BlockLayout(
        blocks=blocks,
        totals=np.bincount(distinct, weight),
        distinct=distinct,
        unit=unit,
        weight=weight,
        centre=centre,
        member_block=member_block,
        member_row=member_row,
        member_period=period[slot],
        n_cut=len(np.unique(unit[cut])),
        longest_piece=int(lengths[cut].max(initial=0)),
        n_splits=len(share) - n_whole,
    )


def distinct_rows(*arrays: Floats) -> tuple[Ints, Ints]:
    """Find the first of each distinct row across the arrays, in order, and each row's code."""
    tables = [array.reshape(len(array), -1) for array in arrays]
    key = _row_keys(*tables)  # sorting one hash is far quicker than sorting rows
    order = np.argsort(key)
    new = np.append(True, key[order[1:]] != key[order[:-1]])
    tied = np.flatnonzero(~new)
    if not len(tied):
        return np.arange(len(key)), np.arange(len(key))
    for table in tables:
        new[tied] |= (table[order[tied]] != table[order[tied - 1]]).any(axis=1)
    leader = np.empty(len(key), np.int64)
    leader[order] = np.minimum.reduceat(order, np.flatnonzero(new))[np.cumsum(new) - 1]
    is_first = leader == np.arange(len(key))
    return np.flatnonzero(is_first), (np.cumsum(is_first) - 1)[leader]


def _row_keys(*tables: Floats) -> Ints:
    """Hash the rows of some matrices that stand side by side."""
    rng = stream(0)
    key = np.zeros(len(tables[0]), np.uint64)
    for table in tables:
        bits = np.add(table, 0.0, order="C").view(np.uint64)  # adding zero turns -0.0 into 0.0
        bits ^= bits >> np.uint64(32)
        key += bits @ (rng.integers(2**64, size=table.shape[1], dtype=np.uint64) | np.uint64(1))
    return key ^ key >> np.uint64(29)


def _too_costly(rows: PanelRows, lengths: Ints, outcomes: Floats) -> Bools:
    """Mark the histories that are worth cutting, if together they would make the fit slow.

    Lags and ordered outcomes lose too much precision in short blocks. Units with the same
    regressors and outcomes are evaluated once, so few patterns are cheap in any number.
    """
    starts = np.cumsum(lengths) - lengths
    large = (outcomes >= _COSTLY_OUTCOMES) & (lengths <= max(_COVERS))
    large &= np.maximum.reduceat(rows.trials, starts) == 1
    if rows.lags or len(rows.lag_values) > 2 or outcomes[large].sum() <= _CHEAP_OUTCOMES:
        return np.zeros_like(large)
    patterns = np.add.reduceat(_row_keys(rows.x), starts)[large]
    _, first, counts = np.unique(patterns, return_index=True, return_counts=True)
    each = outcomes[large][first]
    return large & (each @ np.minimum(counts, each) > _CHEAP_OUTCOMES)


def _members(rows: PanelRows, kind: Ints, block: int | None) -> tuple[Ints, Ints, Floats, Bools]:
    """List each block's rows, and give the blocks' weights and which of them are pieces."""
    size = len(rows.lag_values)
    lengths = np.bincount(rows.run)
    starts = np.cumsum(lengths) - lengths
    if block is None:
        merged = np.bincount(kind, rows.trials)
        run_of_kind = np.empty(len(merged), np.int64)
        run_of_kind[kind] = rows.run
        log_outcomes = np.bincount(run_of_kind, np.log(merged * (size - 1) + 1))
        log_widest = np.log(np.maximum.reduceat(rows.trials, starts) * (size - 1) + 1)
        whole, piece = (np.log(n + 0.5) // log_widest for n in (WHOLE_OUTCOMES, _PIECE_OUTCOMES))
        # Very short pieces would leave bias, and a lag is not identified in fewer than three.
        least = rows.lags + 2
        most = np.maximum(np.maximum(piece, np.minimum(whole, 4)), least).astype(np.int64)
        long = (log_outcomes > np.log(WHOLE_OUTCOMES + 0.5)) & (lengths > most)
        costly = _too_costly(rows, lengths, np.round(np.exp(log_outcomes)))
        long |= costly
        most[costly] = _COVERED
    else:
        most = np.full(len(lengths), block)
        long = lengths > block
    member_row = [np.flatnonzero(~long[rows.run])]
    counts = [lengths[~long]]
    share = [np.ones((~long).sum())]
    for length, limit in np.unique(np.column_stack([lengths, most])[long], axis=0):
        pieces = _pieces(length, limit, rows.lags > 0)
        begin = starts[long & (lengths == length) & (most == limit)]
        history = begin[:, None] + np.arange(length)
        if not rows.timed:  # blocks must not be chosen by the outcomes in them
            history = stream(0, int(length), int(limit)).permuted(history, axis=1)
        member_row.append(history[:, pieces].ravel())
        counts.append(np.full(len(begin) * len(pieces), pieces.shape[1]))
        share.append(np.full(len(begin) * len(pieces), length / pieces.size))
    sizes = np.concatenate(counts)
    number = np.arange(len(sizes))
    cut = number >= len(counts[0])
    return np.repeat(number, sizes), np.concatenate(member_row), np.concatenate(share), cut


def _split(block: Ints, row: Ints, index: Floats, dynamic: bool) -> tuple[Ints, Ints, Ints]:
    """Split each block that is too wide at its largest jump, until none is.

    Returns the members' blocks and rows, and the block from which each new one came.
    """
    order = np.arange(len(row)) if dynamic else np.lexsort((index[row], block))
    row = row[order]
    value = index[row]
    opens = np.diff(block, prepend=-1) > 0
    while True:
        piece = np.cumsum(opens) - 1
        starts = np.flatnonzero(opens)
        wide = np.maximum.reduceat(np.abs(demean(value, piece)), starts) > 1
        if not wide.any():
            return piece, row[np.lexsort((row, piece))], block[starts]
        jump = np.where(opens, 0.0, np.abs(np.diff(value, prepend=0.0)))
        opens = opens | wide[piece] & (jump == np.maximum.reduceat(jump, starts)[piece])


def _pieces(length: int, limit: int, dynamic: bool) -> Ints:
    """Cover a history with equal blocks of periods (blocks, periods).

    Disjoint stretches alone would lose a treatment that starts at a boundary, and could not
    compare time dummies across one. So a dynamic history's stretches overlap, and a static one
    is cut a second time into interleaved periods.
    """
    if limit == _COVERED:
        return np.array([[int(period) for period in block] for block in _COVERS[length]])
    overlap = int(dynamic)
    count = ceil_div(length - overlap, limit - overlap)
    periods = ceil_div(length - overlap, count) + overlap
    begin = np.arange(count) * (length - periods) // (count - 1)
    stretches = begin[:, None] + np.arange(periods)
    if dynamic:
        return stretches
    interleaved = np.argsort(np.arange(length) % count, kind="stable")
    return np.vstack([stretches, np.sort(interleaved[stretches], axis=1)])
