"""Integration over a unit's outcomes."""

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

from bayesdebias.data import check_size
from bayesdebias.numerics import Floats, Ints

MAX_POINTS = 20_000
_CELLS = 1_000_000
TOO_MANY = "Score fewer rows per unit, or use moments that are simpler in the outcome."


@functools.lru_cache(maxsize=64)
def sparse_grid(size: int, level: int) -> tuple[Floats, Floats]:
    """Make Smolyak's rule for independent standard normals, exact to total degree 2 level + 1."""
    check_size("the number of points per unit", grid_points(size, level), MAX_POINTS, TOO_MANY)
    rules = [np.polynomial.hermite_e.hermegauss(count + 1) for count in range(level + 1)]
    nodes = []
    weights = []
    for total in range(max(0, level - size + 1), level + 1):
        factor = (-1) ** (level - total) * math.comb(size - 1, level - total)
        for refined in itertools.combinations_with_replacement(range(size), total):
            axes, levels = np.unique(np.array(refined, dtype=int), return_counts=True)
            for point in itertools.product(*(zip(*rules[i], strict=True) for i in levels)):
                nodes.append(np.zeros(size))
                nodes[-1][axes] = [node for node, _ in point]
                weights.append(factor * math.prod(w / math.sqrt(2 * math.pi) for _, w in point))
    distinct, which = np.unique(np.array(nodes) + 0.0, axis=0, return_inverse=True)
    return distinct, np.bincount(which.ravel(), weights)


def grid_points(size: int, level: int) -> int:
    """Count a sparse grid's points, before equal ones are merged."""
    totals = range(max(0, level - size + 1), level + 1)
    return sum(math.comb(2 * size + total - 1, total) for total in totals)


def pieces(units: int, points: int, width: int) -> Iterator[tuple[Ints, Ints]]:
    """Pair every unit with every point, in pieces of bounded memory."""
    step = max(_CELLS // width, 1)
    for start in range(0, units * points, step):
        yield np.divmod(np.arange(start, min(start + step, units * points)), points)
