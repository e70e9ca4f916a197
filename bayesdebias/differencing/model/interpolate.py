"""Compiled loops that read a family's probabilities from its table.

A table ``values`` (points, outcomes * channels) covers evenly spaced indices from ``-reach`` to
``reach``. An outcome's channels are its probability, then the derivatives of that in the index
and in the family's parameters.
"""

from typing import NamedTuple

import numpy as np

from bayesdebias.differencing.model.lanes import (
    LANES,
    allocating,
    compiled,
    inlined,
    lane_array,
    load,
    store,
)
from bayesdebias.numerics import Bools, Floats

FAR = 1e6  # an index past every table, which keeps products with it finite
_LATTICE_CELLS = 1_000_000  # 8 MB; indices beyond the lattice are read from the table itself


@inlined
def lagrange(f: float) -> tuple[float, float, float, float, float, float]:
    """Weigh the points -2, ..., 3 to interpolate at f in [0, 1)."""
    low = (f + 2) * (f + 1)
    mid = f * (f - 1)
    high = (f - 2) * (f - 3)
    return (
        (f + 1) * mid * high * (-1 / 120),
        (f + 2) * mid * high * (1 / 24),
        low * (f - 1) * high * (-1 / 12),
        low * f * high * (1 / 12),
        low * mid * (f - 3) * (-1 / 24),
        low * mid * (f - 2) * (1 / 120),
    )


@inlined
def blend(values: Floats, i: int, column: int, w: tuple[float, ...]) -> float:
    """Interpolate one column around row i, with weights from `lagrange`."""
    m = np.uint64(column)  # unsigned indices spare the test for a negative one
    return (
        w[0] * values[np.uint64(i - 2), m]
        + w[1] * values[np.uint64(i - 1), m]
        + w[2] * values[np.uint64(i), m]
        + w[3] * values[np.uint64(i + 1), m]
        + w[4] * values[np.uint64(i + 2), m]
        + w[5] * values[np.uint64(i + 3), m]
    )


@inlined
def interpolate(
    values: Floats, reach: float, channels: int, index: float, nodes: Floats, out: Floats
) -> None:
    """Write the table's columns at ``index + nodes`` to the first rows of ``out``."""
    points, width = values.shape
    density = (points - 1) / (2 * reach)
    for k in range(len(nodes)):
        at = (index + nodes[k] + reach) * density
        if 2 <= at < points - 3:
            i = int(at)
            w = lagrange(at - i)
            for m in range(width):
                out[np.uint64(m), k] = blend(values, i, m, w)
        else:  # past the table, each vanishing probability goes on falling at its last rate
            i = 2 if at < 2 else points - 3
            beyond = max(min((at - i) / density, FAR), -FAR)
            for m in range(0, width, channels):
                rate = values[i, m + 1] / values[i, m] if values[i, m] > 0 else 0.0
                factor = np.exp(min(rate * beyond, 0.0))
                for c in range(channels):
                    out[m + c, k] = values[i, m + c] * factor


class ShiftedTable(NamedTuple):
    """A table read at index + nodes, for a lattice of indices whose rows are filled on first use.

    All blocks share the nodes. Interpolating between these rows then takes one set of weights
    for all of them, and runs along contiguous memory.
    """

    values: Floats
    reach: float
    channels: int
    nodes: Floats
    lattice: Floats  # a lane array: the flattened (columns, K) of each index
    filled: Bools
    packed: Floats  # a lane array of one row, which receives what is read
    out: Floats  # the same memory, as (rows, K)


@allocating
def shift_table(
    values: Floats, reach: float, channels: int, nodes: Floats, rows: int
) -> ShiftedTable:
    """Prepare to read at many indices; ``rows`` is the room needed in ``out``."""
    packs = -(-values.shape[1] * len(nodes) // LANES)
    points = min(len(values), _LATTICE_CELLS // (packs * LANES))
    packed = lane_array(1, rows * len(nodes) // LANES + 1)
    out = packed.reshape(-1)[: rows * len(nodes)].reshape(rows, len(nodes))
    filled = np.zeros(points, np.bool_)
    return ShiftedTable(
        values, reach, channels, nodes, lane_array(points, packs), filled, packed, out
    )


@inlined
def read_shifted(table: ShiftedTable, index: float) -> None:
    """Put the columns at ``index + nodes`` in ``table.out``."""
    lattice = table.lattice
    density = (len(table.values) - 1) / (2 * table.reach)
    middle = len(lattice) // 2
    at = index * density
    if not 3 <= at + middle < len(lattice) - 4:
        interpolate(table.values, table.reach, table.channels, index, table.nodes, table.out)
        return
    whole = np.floor(at)
    i = int(whole) + middle
    for point in range(i - 2, i + 4):
        if not table.filled[point]:
            own = (point - middle) / density
            interpolate(table.values, table.reach, table.channels, own, table.nodes, table.out)
            for j in range(lattice.shape[1]):
                store(lattice, point, j, load(table.packed, 0, j))
            table.filled[point] = True
    w = lagrange(at - whole)
    for j in range(lattice.shape[1]):
        below = w[0] * load(lattice, i - 2, j) + w[1] * load(lattice, i - 1, j)
        near = w[2] * load(lattice, i, j) + w[3] * load(lattice, i + 1, j)
        above = w[4] * load(lattice, i + 2, j) + w[5] * load(lattice, i + 3, j)
        store(table.packed, 0, j, below + near + above)


@inlined
def lift_to_zero(out: Floats, width: int, channels: int) -> None:
    """Raise the probabilities that interpolation left just below zero."""
    for m in range(0, width, channels):
        for k in range(out.shape[1]):
            out[m, k] = max(out[m, k], 0.0)


@inlined
def repeat_trials(out: Floats, channels: int, trials: int, one: Floats) -> None:
    """Turn a binary outcome's channels into a binomial count's, by Pascal's rule.

    ``one`` is room for a copy of the single trial.
    """
    for m in range(2 * channels):
        for k in range(out.shape[1]):
            one[m, k] = out[m, k]
    for done in range(1, trials):
        for k in range(out.shape[1]):
            out[(done + 1) * channels, k] = 0.0
        for count in range(done + 1, -1, -1):
            m = count * channels
            below = max(count - 1, 0) * channels
            up = 1.0 if count else 0.0
            # The derivatives need only the distribution of one trial fewer.
            for c in range(channels - 1 if done == trials - 1 else 0, -1, -1):
                times = trials if c else 1
                for k in range(out.shape[1]):
                    out[m + c, k] = times * (
                        out[m, k] * one[c, k] + up * out[below, k] * one[channels + c, k]
                    )


@compiled
def tabulate(
    values: Floats, reach: float, channels: int, index: Floats, nodes: Floats, trials: int
) -> Floats:
    """Evaluate at each index plus its row of ``nodes``, or the only row: (n, columns, K)."""
    width = values.shape[1] if trials == 1 else (trials + 1) * channels
    out = np.empty((len(index), width, nodes.shape[1]))
    one = np.empty((2 * channels, nodes.shape[1]))
    for i in range(len(index)):
        interpolate(values, reach, channels, index[i], nodes[i % len(nodes)], out[i])
        lift_to_zero(out[i], values.shape[1], channels)
        if trials > 1:
            repeat_trials(out[i], channels, trials, one)
    return out
