"""The likelihood of every history of eight blocks, as the product of two small trees.

A history is a head, its early periods, and a tail. Its row of A = F W^(1/2) is the head's row
times the tail's, so A is never stored. A tree has a level for each period and a row for each
start of a history. With lags, a row's state is its number modulo the number of states, and the
tails have a root for each state in which a head can end.

All arrays of floats here are lane arrays. Their columns are the nodes or, in a vector over
histories, the tails, with zeros up to a multiple of four.
"""

from typing import NamedTuple

from bayesdebias.differencing.model.lanes import inlined, load, repeat, store
from bayesdebias.numerics import Floats, Ints


class Periods(NamedTuple):
    """Each period's probabilities and their derivatives, at every node."""

    cells: Floats  # rows by period, state of the lags, outcome and channel
    sizes: Ints  # the outcomes of each period
    states: int
    widest: int  # the room for outcomes
    channels: int


class Leaves(NamedTuple):
    """The leaves of the two trees."""

    heads: Floats
    tails: Floats  # followed by three rows of zeros, as they are taken four at a time
    per_head: int  # the tails that can follow one head
    states: int


@inlined
def first_row(periods: Periods, period: int, state: int) -> int:
    """Find where a period's cells begin in one state of the lags."""
    return (period * periods.states + state) * periods.widest * periods.channels


@inlined
def grow(tree: Floats, roots: int, periods: Periods, begin: int, end: int) -> tuple[int, int]:
    """Multiply in one period after another, and return the first leaf and the number of leaves."""
    first, count = 0, roots
    for t in range(begin, end):
        size = periods.sizes[t]
        for parent in range(count):
            start = first_row(periods, t, parent % periods.states)
            for j in range(size):
                child = first + count + parent * size + j
                row = start + j * periods.channels
                for k in range(tree.shape[1]):
                    factor = load(periods.cells, row, k)
                    store(tree, child, k, load(tree, first + parent, k) * factor)
        first, count = first + count, count * size
    return first, count


@inlined
def times(leaves: Leaves, vector: Floats, out: Floats) -> None:
    """Compute A v, by head and tail, for v in the first row of ``vector``."""
    heads, tails, count, states = leaves
    for head in range(len(heads)):
        for tail in range(0, count, 4):
            r = head % states * count + tail
            a = b = c = d = repeat(0.0)
            for k in range(heads.shape[1]):
                v = load(heads, head, k) * load(vector, 0, k)
                a += v * load(tails, r, k)
                b += v * load(tails, r + 1, k)
                c += v * load(tails, r + 2, k)
                d += v * load(tails, r + 3, k)
            store(out, head, tail, a)
            store(out, head, tail + 1, b)
            store(out, head, tail + 2, c)
            store(out, head, tail + 3, d)


@inlined
def transposed_times(leaves: Leaves, values: Floats, weights: Floats, out: Floats) -> None:
    """Put A' (values * weights) in the first row of ``out``."""
    heads, tails, count, states = leaves
    for k in range(heads.shape[1]):
        store(out, 0, k, 0.0)
    for head in range(len(heads)):
        for tail in range(0, count, 4):
            r = head % states * count + tail
            a = load(values, head, tail) * load(weights, head, tail)
            b = load(values, head, tail + 1) * load(weights, head, tail + 1)
            c = load(values, head, tail + 2) * load(weights, head, tail + 2)
            d = load(values, head, tail + 3) * load(weights, head, tail + 3)
            for k in range(heads.shape[1]):
                v = a * load(tails, r, k) + b * load(tails, r + 1, k)
                v += c * load(tails, r + 2, k) + d * load(tails, r + 3, k)
                store(out, 0, k, load(out, 0, k) + v * load(heads, head, k))


@inlined
def leaf_slopes(
    leaves: Leaves, weights: Floats, root: Floats, by_head: Floats, by_tail: Floats
) -> None:
    """Differentiate Σ_y weights[y] p[y] in every leaf, where p = A root is the predictive."""
    heads, tails, count, states = leaves
    for head in range(len(heads)):
        for k in range(heads.shape[1]):
            total = repeat(0.0)
            for tail in range(count):
                total += load(weights, head, tail) * load(tails, head % states * count + tail, k)
            store(by_head, head, k, total * load(root, 0, k))
    for state in range(states):
        for tail in range(count):
            for k in range(heads.shape[1]):
                total = repeat(0.0)
                for head in range(state, len(heads), states):
                    total += load(weights, head, tail) * load(heads, head, k)
                store(by_tail, state * count + tail, k, total * load(root, 0, k))


@inlined
def carry_back(
    tree: Floats,
    slopes: Floats,
    level: tuple[int, int],
    periods: Periods,
    begin: int,
    end: int,
    scores: Floats,
) -> None:
    """Undo `grow`, carrying ``slopes`` to the roots from the ``level`` that it returned.

    Adds to ``scores``, whose columns are each period's index, each state's shift of the index,
    and the family's parameters.
    """
    first, count = level
    cells = periods.cells
    by_state = len(periods.sizes)
    by_family = by_state + periods.states
    for t in range(end - 1, begin - 1, -1):
        size = periods.sizes[t]
        count //= size
        first -= count
        for parent in range(count):
            state = parent % periods.states
            own = first + parent
            child = first + count + parent * size
            for c in range(periods.channels):
                row = first_row(periods, t, state) + c
                total = repeat(0.0)
                for k in range(tree.shape[1]):
                    later = repeat(0.0)
                    for j in range(size):
                        cell = load(cells, row + j * periods.channels, k)
                        later += load(slopes, child + j, k) * cell
                    if c == 0:
                        store(slopes, own, k, later)
                    total += later * load(tree, own, k)
                if c == 1:
                    _add(scores, t, total)
                    _add(scores, by_state + state, total)
                elif c > 1:
                    _add(scores, by_family + c - 2, total)


@inlined
def _add(scores: Floats, column: int, value: float) -> None:
    store(scores, 0, column, load(scores, 0, column) + value)
