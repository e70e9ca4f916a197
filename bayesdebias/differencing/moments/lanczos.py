"""Equation (17) for each block's observed history, without forming S or Q.

This computes one row of `equations.corrected_score`. With A = F W^(1/2) (histories by nodes) and
p the prior predictive, Q shares its nonzero eigenvalues with G = A' P^(-1) A, and
h(Q) δ(y) = δ(y) - A g(G) u, where g(λ) = (1 - h(λ)) / λ and u = A[y] / p[y]. Those eigenvalues
fall so fast that a dozen Lanczos steps give g(G) u.

Blocks go eight at a time through the passes that `corrected_scores` lists.
"""

import numpy as np

from bayesdebias.differencing.model.interpolate import (
    ShiftedTable,
    read_shifted,
    repeat_trials,
    shift_table,
)
from bayesdebias.differencing.model.lanes import (
    LANES,
    allocating,
    compiled,
    exceeds,
    fill,
    inlined,
    lane_array,
    lane_sum,
    load,
    put_lane,
    repeat,
    sqrt,
    store,
)
from bayesdebias.differencing.moments.equations import LEAST_EIGENVALUE, UNDERFLOW
from bayesdebias.differencing.moments.trees import (
    Leaves,
    Periods,
    carry_back,
    first_row,
    grow,
    leaf_slopes,
    times,
    transposed_times,
)
from bayesdebias.numerics import Floats, Ints

_RESIDUAL = 1e-11  # small enough for differences of the scores over a step of 1e-6
_MOST_TERMS = 1000  # past this order, an eigendecomposition is quicker than the series
# The rows of the small problem: the tridiagonal matrix T, and the answer g(T) e₁.
# Step j is in column j + 1, between two columns of zeros.
_DIAGONAL, _BESIDE, _ANSWER = range(3)


@compiled
def corrected_scores(
    values: Floats,
    reach: float,
    channels: int,
    index: Floats,
    shifts: Floats,
    outcomes: Ints,
    trials: Ints,
    sizes: Ints,
    split: int,
    nodes: Floats,
    roots: Floats,
    order: int,
    bandwidth: float,
    want_scores: bool,
) -> Floats:
    """Evaluate equation (17), or (19) with a positive ``bandwidth``, for b blocks of T periods.

    ``shifts`` is what each state of the lagged outcomes adds to ``index`` (b, T). A period with
    no trials is padding. ``sizes`` bounds each period's outcomes, and the tails begin at period
    ``split``. ``roots`` is the square root of the prior's weights, for all blocks or for each.

    Returns the scores (b, T + states + parameters) in each index, shift and family parameter, or
    else the corrected posteriors W^(1/2) g(G) u (b, K) that average effects use.
    """
    n_blocks, length = index.shape
    n_nodes = len(nodes)
    states = len(shifts)
    widest = max(sizes.max(), values.shape[1] // channels)
    table = shift_table(values, reach, channels, nodes, (widest + 2) * channels)
    cells = lane_array(length * states * widest * channels, n_nodes)
    periods = Periods(cells, sizes, states, widest, channels)
    head_tree, head_slopes = _empty_trees(1, sizes[:split], n_nodes)
    tail_tree, tail_slopes = _empty_trees(states, sizes[split:], n_nodes)
    fill(tail_tree, 0, states, 1.0)
    root = head_tree[:1]
    inverse = lane_array(sizes[:split].prod(), sizes[split:].prod() + 3)
    weights = lane_array(inverse.shape[0], inverse.shape[1])
    vector = lane_array(1, n_nodes)
    basis = lane_array(n_nodes + 1, n_nodes)
    small = lane_array(3, n_nodes + 2)
    scores = lane_array(1, length + states + channels - 2)
    wanted = scores if want_scores else vector
    out = np.empty((n_blocks, wanted.shape[1]))
    blocks = np.empty(LANES, np.int64)
    seen = np.empty((LANES, 2), np.int64)

    for start in range(0, n_blocks, LANES):
        # 1. Read each block's prior, probabilities and history. The last fills any spare lanes.
        for lane in range(LANES):
            blocks[lane] = i = min(start + lane, n_blocks - 1)
            for k in range(n_nodes):
                root[0, k, lane] = roots[min(i, len(roots) - 1), k]
            seen[lane, 0] = _number(outcomes[i], sizes, 0, split)
            seen[lane, 1] = _number(outcomes[i], sizes, split, length)
        _read_periods(table, index, shifts, trials, blocks, periods)

        # 2. Forward: the likelihood of every history, and the prior predictive.
        heads = grow(head_tree, 1, periods, 0, split)
        tails = grow(tail_tree, states, periods, split, length)
        leaves = Leaves(head_tree[heads[0] : -3], tail_tree[tails[0] :], tails[1] // states, states)
        _invert_predictive(leaves, root, inverse)

        # 3. Filter: from the observed history's posterior u to g(G) u.
        _observed_posterior(leaves, inverse, seen, vector)
        _filter(leaves, inverse, vector, order, bandwidth, basis, small, weights)

        # 4. Backward: S v is the derivative of Σ_y p[y] (v[y] / p[y]) with the bracket held fixed.
        if want_scores:
            _corrected_indicator(leaves, inverse, seen, vector, weights)
            leaf_slopes(leaves, weights, root, head_slopes[heads[0] :], tail_slopes[tails[0] :])
            fill(scores, 0, 1, 0.0)
            carry_back(head_tree, head_slopes, heads, periods, 0, split, scores)
            carry_back(tail_tree, tail_slopes, tails, periods, split, length, scores)
        else:
            for k in range(n_nodes):
                store(vector, 0, k, load(vector, 0, k) * load(root, 0, k))

        for lane in range(min(LANES, n_blocks - start)):
            possible = inverse[seen[lane, 0], seen[lane, 1], lane] > 0
            for column in range(out.shape[1]):
                out[start + lane, column] = wanted[0, column, lane] if possible else np.nan
    return out


@allocating
def _empty_trees(roots: int, sizes: Ints, n_nodes: int) -> tuple[Floats, Floats]:
    """Allocate a tree and its slopes, with three rows of zeros after the leaves."""
    rows = level = roots
    for size in sizes:
        level *= size
        rows += level
    tree = lane_array(rows + 3, n_nodes)
    fill(tree, rows, rows + 3, 0.0)
    return tree, lane_array(rows, n_nodes)


@inlined
def _number(outcomes: Ints, sizes: Ints, begin: int, end: int) -> int:
    """Find the number of part of a history, with the last period changing fastest."""
    number = 0
    for t in range(begin, end):
        number = number * sizes[t] + outcomes[t]
    return number


@inlined
def _read_periods(
    table: ShiftedTable, index: Floats, shifts: Floats, trials: Ints, blocks: Ints, periods: Periods
) -> None:
    """Fill each lane with its block's periods. Outcomes that it lacks get probability zero."""
    cells = periods.cells
    channels = periods.channels
    for t in range(index.shape[1]):
        for state in range(len(shifts)):
            start = first_row(periods, t, state)
            end = start + periods.sizes[t] * channels
            fill(cells, start, end, 0.0)
            for lane in range(LANES):
                count = trials[blocks[lane], t]
                if count == 0:
                    for k in range(cells.shape[1]):
                        cells[start, k, lane] = 1.0
                    continue
                read_shifted(table, index[blocks[lane], t] + shifts[state])
                if count > 1:
                    repeat_trials(table.out, channels, count, table.out[-2 * channels :])
                rows = table.values.shape[1] if count == 1 else (count + 1) * channels
                put_lane(cells, start, lane, table.out, rows)
            for row in range(start, end, channels):  # interpolation can dip below zero
                for k in range(cells.shape[1]):
                    store(cells, row, k, load(cells, row, k) * exceeds(load(cells, row, k), 0.0))


@inlined
def _invert_predictive(leaves: Leaves, root: Floats, inverse: Floats) -> None:
    """Compute 1 / p for every history, with zero where p has underflowed."""
    times(leaves, root, inverse)
    for head in range(inverse.shape[0]):
        for tail in range(inverse.shape[1]):
            p = load(inverse, head, tail) if tail < leaves.per_head else repeat(0.0)
            store(inverse, head, tail, _inverse_if(exceeds(p, UNDERFLOW), p))


@inlined
def _inverse_if(flag: float, value: float) -> float:
    """Invert the lanes whose flag is 1, and give zero in those where it is 0."""
    return flag / (value + (1.0 - flag))


@inlined
def _observed_posterior(leaves: Leaves, inverse: Floats, seen: Ints, vector: Floats) -> None:
    """Compute u = A[y] / p[y], which is equation (11) divided by the root of the prior."""
    for lane in range(LANES):
        head, tail = seen[lane, 0], seen[lane, 1]
        row = head % leaves.states * leaves.per_head + tail
        for k in range(vector.shape[1]):
            own = leaves.heads[head, k, lane] * leaves.tails[row, k, lane]
            vector[0, k, lane] = own * inverse[head, tail, lane]


@inlined
def _corrected_indicator(
    leaves: Leaves, inverse: Floats, seen: Ints, vector: Floats, out: Floats
) -> None:
    """Compute v / p, for v = h(Q) δ(y) = δ(y) - A g(G) u."""
    times(leaves, vector, out)
    for lane in range(LANES):
        out[seen[lane, 0], seen[lane, 1], lane] -= 1.0
    for head in range(len(out)):
        for tail in range(leaves.per_head):
            store(out, head, tail, -1.0 * load(out, head, tail) * load(inverse, head, tail))


@allocating
def _filter(
    leaves: Leaves,
    inverse: Floats,
    vector: Floats,
    order: int,
    bandwidth: float,
    basis: Floats,
    small: Floats,
    scratch: Floats,
) -> None:
    """Replace ``vector`` by g(G) times it, through a basis in which G is tridiagonal."""
    n_nodes = vector.shape[1]
    norm = sqrt(_dot(vector, 0, 0))
    scale = 1.0 / norm
    for k in range(n_nodes):
        store(basis, 0, k, load(vector, 0, k) * scale)
    most = min(n_nodes, len(leaves.heads) * leaves.per_head)
    limit = most if bandwidth > 0 else min(most, order)
    shift = bandwidth if bandwidth > 0 else 1 / max(order, 1)
    steps = _tridiagonalise(leaves, inverse, basis, small, scratch, limit, shift)
    if bandwidth > 0 or order > _MOST_TERMS:
        for lane in range(LANES):
            _by_eigenvalues(small, lane, steps, order, bandwidth)
    else:
        _by_series(small, steps, order)
    for k in range(n_nodes):
        total = repeat(0.0)
        for j in range(steps):
            total += load(small, _ANSWER, j + 1) * load(basis, j, k)
        store(vector, 0, k, total * norm)


@inlined
def _tridiagonalise(
    leaves: Leaves,
    inverse: Floats,
    basis: Floats,
    small: Floats,
    scratch: Floats,
    limit: int,
    shift: float,
) -> int:
    """Take Lanczos steps with full reorthogonalisation, and return their number.

    A lane that has converged goes on with vectors of zeros, which change nothing.
    """
    steps = 0
    active = residual = pivot = repeat(1.0)
    beta = repeat(0.0)
    store(small, _BESIDE, 0, 0.0)
    while steps < limit and lane_sum(active) > 0:
        new = steps + 1
        times(leaves, basis[steps:], scratch)
        transposed_times(leaves, scratch, inverse, basis[new:])
        for j in range(steps, -1, -1):
            overlap = _dot(basis, new, j)
            for k in range(basis.shape[1]):
                store(basis, new, k, load(basis, new, k) - overlap * load(basis, j, k))
            if j == steps:
                store(small, _DIAGONAL, new, overlap)
        pivot = load(small, _DIAGONAL, new) + shift - beta * beta / pivot
        beta = sqrt(_dot(basis, new, new))
        # g resembles 1 / (λ + shift), for which this is the residual of conjugate gradients.
        residual *= beta / pivot
        active = exceeds(residual, _RESIDUAL)
        scale = _inverse_if(active, beta)
        beta *= active
        store(small, _BESIDE, new, beta)
        for k in range(basis.shape[1]):
            store(basis, new, k, load(basis, new, k) * scale)
        steps = new
    return steps


@inlined
def _dot(rows: Floats, one: int, other: int) -> float:
    total = repeat(0.0)
    for k in range(rows.shape[1]):
        total += load(rows, one, k) * load(rows, other, k)
    return total


@inlined
def _by_series(small: Floats, steps: int, order: int) -> None:
    """Compute g(T) e₁ = Σ_{r < order} (I - T)^r e₁, by Horner's rule."""
    for j in range(steps + 2):
        store(small, _ANSWER, j, 0.0)
    for _ in range(order):
        before = repeat(0.0)
        for j in range(1, steps + 1):
            here = load(small, _ANSWER, j)
            moved = load(small, _DIAGONAL, j) * here + load(small, _BESIDE, j - 1) * before
            moved += load(small, _BESIDE, j) * load(small, _ANSWER, j + 1)
            store(small, _ANSWER, j, here - moved)
            before = here
        store(small, _ANSWER, 1, load(small, _ANSWER, 1) + 1.0)


@allocating
def _by_eigenvalues(small: Floats, lane: int, steps: int, order: int, bandwidth: float) -> None:
    """Compute g(T) e₁ in one lane, for any order or for h(λ) = exp(-λ / bandwidth)."""
    size = 1
    while size < steps and small[_BESIDE, size, lane] > 0:
        size += 1
    for j in range(steps):
        small[_ANSWER, j + 1, lane] = 0.0
    if not np.isfinite(small[_DIAGONAL, size, lane]):  # an impossible history
        return
    matrix = np.zeros((size, size))
    for j in range(size):
        matrix[j, j] = small[_DIAGONAL, j + 1, lane]
        if j:
            matrix[j, j - 1] = matrix[j - 1, j] = small[_BESIDE, j, lane]
    eigenvalues, vectors = np.linalg.eigh(matrix)
    for e in range(size):
        value = min(max(eigenvalues[e], LEAST_EIGENVALUE), 1.0)
        log_h = -value / bandwidth if bandwidth > 0 else order * np.log1p(-value)
        for j in range(size):
            small[_ANSWER, j + 1, lane] -= np.expm1(log_h) / value * vectors[0, e] * vectors[j, e]
