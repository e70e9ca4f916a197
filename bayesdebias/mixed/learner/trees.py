"""Compiled searches for steps: single boxes, and boosted trees.

A candidate must beat the best so far by more than rounding, so that a change of units, which moves
only the last digits, cannot change the choice among ties.
"""

import numpy as np

from bayesdebias.numerics import Floats, Ints, compiled

_BEAT = 1 + 1e-9
_CONDITIONS = 4
_SMALLEST_BOX = 5
_DEPTH = 4
_NODES = 2**_DEPTH
_SMALLEST_LEAF = 8
_LEAF_PENALTY = 10.0
_RATE = 0.15
_MOST_TREES = 300
_PATIENCE = 8


@compiled(nogil=True)
def grow_box(
    ranks: Floats, order: Ints, candidates: Ints, target: Floats, start: Floats, price: float
) -> Floats:
    """Improve and extend a box, whose rows are (variable, side, cut), to fit a centred target.

    Each condition in turn is replaced by the best one given the others, and one more is added for
    as long as that explains more than ``price``.
    """
    n = len(target)
    size = len(start)
    box = np.zeros((_CONDITIONS, 3))
    inside = np.empty(n, dtype=np.bool_)
    for c in range(size):
        box[c, 0] = start[c, 0]
        box[c, 1] = start[c, 1]
        box[c, 2] = start[c, 2]
    slot = 0
    score = 0.0
    while slot < _CONDITIONS:
        inside[:] = True
        for c in range(size):
            if c != slot:
                for i in range(n):
                    inside[i] &= box[c, 1] * ranks[int(box[c, 0]), i] > box[c, 2]
        found, variable, side, cut = _best_condition(ranks, order, candidates, target, inside)
        if slot == size:
            if found <= (score + price) * _BEAT:
                break
            box[slot, 0] = variable
            box[slot, 1] = side
            box[slot, 2] = cut
            size, slot, score = size + 1, 0 if size else 1, found
        else:
            if found > score * _BEAT:
                if size > 1 or variable != box[0, 0]:
                    box[slot, 1] = side
                # Alone, a condition ties with its opposite: keep the side that was asked for.
                box[slot, 0], box[slot, 2] = variable, cut * side * box[slot, 1]
                score = found
            slot += 1
    return box[:size]


@compiled(nogil=True)
def _best_condition(
    ranks: Floats, order: Ints, candidates: Ints, target: Floats, inside: Floats
) -> tuple[float, int, float, float]:
    """Cut the rows ``inside`` so that the part kept, as a dummy, explains the most."""
    n = len(target)
    count = 0
    total = 0.0
    for i in range(n):
        count += inside[i]
        total += inside[i] * target[i]
    best = 0.0
    variable = 0
    side = 1.0
    cut = 0.0
    rows = np.empty(n + 1, dtype=np.int32)
    for j in candidates:
        at = 0
        for i in order[j]:
            rows[at] = i
            at += inside[i]
        below = 0.0
        for m in range(1, count):
            below += target[rows[m - 1]]
            for sign, part, size in ((1.0, total - below, count - m), (-1.0, below, m)):
                spread = size * (n - size)
                if part * part * n > best * _BEAT * spread and min(size, n - size) >= _SMALLEST_BOX:
                    lower = ranks[j, rows[m - 1]]
                    upper = ranks[j, rows[m]]
                    if lower < upper:
                        best = part * part * n / spread
                        variable = j
                        side = sign
                        cut = sign * (lower + upper) / 2
    return best, variable, side, cut


@compiled(nogil=True)
def boost(
    bins: Ints, residuals: Floats, folds: Ints, groups: Ints, shrink: Floats
) -> tuple[Ints, Floats]:
    """Boost one model per inner fold in step, and stop where their held-out loss is least.

    ``bins`` is (n, v), and ``residuals`` (folds, n) is used up. The loss is r'V⁻¹r, where V⁻¹r is
    r less ``shrink`` times its group's sum. Returns the splits and leaves of the trees of
    all the models.
    """
    count, n = residuals.shape
    splits = np.zeros((_MOST_TREES * count, _NODES, 2), dtype=np.int32)
    leaves = np.zeros((_MOST_TREES * count, _NODES))
    gradients = np.empty((count, n))
    sums = np.empty(len(shrink))
    histogram = np.empty((_NODES, bins.shape[1], int(bins.max()) + 1, 2))
    nodes = np.empty(n, dtype=np.int64)
    best = np.inf
    kept = 0
    for step in range(_MOST_TREES):
        loss = 0.0
        for k in range(count):
            sums[:] = 0.0
            for i in range(n):
                sums[groups[i]] += residuals[k, i]
            for i in range(n):
                gradients[k, i] = residuals[k, i] - shrink[groups[i]] * sums[groups[i]]
                if folds[i] == k:
                    loss += gradients[k, i] * residuals[k, i]
        if loss * _BEAT < best:
            best = loss
            kept = step
        if step - kept >= _PATIENCE + kept // 8:
            break
        for k in range(count):
            tree = step * count + k
            _grow_tree(bins, gradients[k], folds, k, histogram, nodes, splits[tree], leaves[tree])
            for i in range(n):
                residuals[k, i] -= leaves[tree, nodes[i] - _NODES]
    return splits[: kept * count], leaves[: kept * count]


@compiled(nogil=True)
def _grow_tree(
    bins: Ints,
    gradient: Floats,
    folds: Ints,
    held_out: int,
    histogram: Floats,
    nodes: Ints,
    splits: Ints,
    leaves: Floats,
) -> None:
    """Grow a tree level by level; node a has children 2a and 2a + 1. Leaves ``nodes`` at leaves."""
    n, v = bins.shape
    width = histogram.shape[2]
    sums = np.zeros(2 * _NODES)
    sizes = np.zeros(2 * _NODES)
    nodes[:] = 1
    for depth in range(_DEPTH):
        first = 2**depth
        histogram[first : 2 * first] = 0.0
        for i in range(n):
            node = nodes[i]
            # Only the smaller child is counted: the other is its parent less that.
            if folds[i] != held_out and (depth == 0 or _is_smaller(sizes, node)):
                for j in range(v):
                    histogram[node, j, bins[i, j], 0] += gradient[i]
                    histogram[node, j, bins[i, j], 1] += 1.0
        for b in range(width if depth == 0 else 0):
            sums[1] += histogram[1, 0, b, 0]
            sizes[1] += histogram[1, 0, b, 1]
        for node in range(first, 2 * first):
            if depth > 0 and not _is_smaller(sizes, node):
                for j in range(v):
                    for b in range(width):
                        for c in range(2):
                            other = histogram[node ^ 1, j, b, c]
                            histogram[node, j, b, c] = histogram[node // 2, j, b, c] - other
            splits[node, 0], splits[node, 1], left, size = _best_split(
                histogram[node], sums[node], sizes[node]
            )
            sums[2 * node], sums[2 * node + 1] = left, sums[node] - left
            sizes[2 * node], sizes[2 * node + 1] = size, sizes[node] - size
        for i in range(n):
            node = nodes[i]
            nodes[i] = 2 * node + (bins[i, splits[node, 0]] > splits[node, 1])
    for leaf in range(_NODES):
        leaves[leaf] = _RATE * sums[_NODES + leaf] / (sizes[_NODES + leaf] + _LEAF_PENALTY)


@compiled(nogil=True)
def _is_smaller(sizes: Floats, node: int) -> bool:
    return sizes[node] + 0.5 * (node & 1) < sizes[node ^ 1] + 0.25


@compiled(nogil=True)
def _best_split(histogram: Floats, total: float, size: float) -> tuple[int, int, float, float]:
    """Give the best variable and bin with the left side's sum and size; by default all go left."""
    best = total * total / (size + _LEAF_PENALTY)
    found = (0, 255, total, size)
    for j in range(len(histogram) if size >= 2 * _SMALLEST_LEAF else 0):
        left = 0.0
        m = 0.0
        for b in range(histogram.shape[1] - 1):
            left = left + histogram[j, b, 0]
            m = m + histogram[j, b, 1]
            a = m + _LEAF_PENALTY
            c = size - m + _LEAF_PENALTY
            gain = left * left * c + (total - left) ** 2 * a
            if gain > best * _BEAT * a * c and min(m, size - m) >= _SMALLEST_LEAF:
                best = gain / (a * c)
                found = (j, b, left, m)
    return found


@compiled(nogil=True)
def apply_trees(bins: Ints, splits: Ints, leaves: Floats) -> Floats:
    """Sum the trees' predictions for each row of ``bins``."""
    out = np.zeros(len(bins))
    for i in range(len(bins)):
        for tree in range(len(leaves)):
            node = 1
            for _ in range(_DEPTH):
                node = 2 * node + (bins[i, splits[tree, node, 0]] > splits[tree, node, 1])
            out[i] += leaves[tree, node - _NODES]
    return out
