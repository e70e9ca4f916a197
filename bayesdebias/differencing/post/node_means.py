"""The compiled loop behind average effects: means of a curve over the nodes, row by row."""

import numpy as np

from bayesdebias.differencing.model.interpolate import read_shifted, shift_table
from bayesdebias.differencing.model.lanes import LANES, compiled, inlined, lane_sum, load, repeat
from bayesdebias.numerics import Floats, Ints


@compiled
def node_means(
    values: Floats,
    reach: float,
    channels: int,
    nodes: Floats,
    index: Floats,
    cell: Ints,
    masses: Floats,
    count: int,
) -> tuple[Floats, Floats]:
    """Sum a table's J curves at each ``index + nodes``, against the masses of the row's ``cell``.

    ``masses`` is a lane array with ``count`` rows for each cell, and nodes in its columns and
    lanes. Returns the sums under each mass (rows, J, count), and those of the curves' derivatives
    under the first (rows, J, channels - 1).
    """
    table = shift_table(values, reach, channels, nodes, values.shape[1])
    read = table.packed
    curves = values.shape[1] // channels
    packs = len(nodes) // LANES
    means = np.empty((len(index), curves, count))
    slopes = np.empty((len(index), curves, channels - 1))
    for r in range(len(index)):
        read_shifted(table, index[r])
        for j in range(curves):
            for m in range(count):
                means[r, j, m] = _dot(read, j * channels * packs, masses, cell[r] * count + m)
            for c in range(1, channels):
                slopes[r, j, c - 1] = _dot(
                    read, (j * channels + c) * packs, masses, cell[r] * count
                )
    return means, slopes


@inlined
def _dot(read: Floats, start: int, masses: Floats, row: int) -> float:
    total = repeat(0.0)
    for pack in range(masses.shape[1]):
        total += load(read, 0, start + pack) * load(masses, row, pack)
    return lane_sum(total)
