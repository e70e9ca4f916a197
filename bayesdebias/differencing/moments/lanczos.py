"""The corrected score of each observed history, without forming S or Q.

With A = F W^(1/2) (histories by nodes) and p the prior predictive, Q shares its nonzero
eigenvalues with G = A' P^(-1) A, and h(Q) δ(y) = δ(y) - A g(G) u, where g(λ) = (1 - h(λ)) / λ
and u = A[y] / p[y]. Those eigenvalues fall so fast that a dozen Lanczos steps give g(G) u.
"""

import numpy as np

from bayesdebias.differencing.model.interpolate import compiled, fill_period
from bayesdebias.numerics import Floats, Ints

_RESIDUAL = 1e-11
_NEGLIGIBLE = 1e-290  # a history this improbable has underflowed
_MOST_TERMS = 1000  # past this order, an eigendecomposition is quicker than the series


@compiled
def corrected_scores(
    values: Floats,
    reach: float,
    channels: int,
    index: Floats,
    shifts: Floats,
    outcomes: Ints,
    trials: Ints,
    nodes: Floats,
    roots: Floats,
    prior: Ints,
    order: int,
    bandwidth: float,
) -> tuple[Floats, Floats]:
    """Evaluate equation (17), or (19) with a positive ``bandwidth``, for b blocks of T periods.

    ``shifts`` is what each state of the lagged outcomes adds to ``index`` (b, T). A period with
    no trials is padding. ``roots[prior[i]]`` is the square root of block i's prior weights.

    Returns the scores (b, T + states + parameters) in each index, shift and family parameter,
    and the corrected posteriors W^(1/2) g(G) u (b, K) that average effects use.
    """
    n_blocks, periods = index.shape
    n_nodes, states, base = len(nodes), len(shifts), values.shape[1] // channels
    sizes = np.empty((n_blocks, periods), np.int64)
    most, widest = 1, base
    for i in range(n_blocks):
        total = 1
        for t in range(periods):
            sizes[i, t] = base if trials[i, t] == 1 else trials[i, t] + 1
            total, widest = total * sizes[i, t], max(widest, sizes[i, t])
        most = max(most, total)
    stride = widest * channels
    table = np.empty((periods * states * stride, n_nodes))
    tree = np.empty((2 * most + 4, n_nodes))  # a row for each start of a history
    inverse = np.empty(most + 4)
    basis, work = np.empty((n_nodes + 1, n_nodes)), np.empty((6, n_nodes + 2))
    vector, scratch = np.empty(n_nodes), np.empty(n_nodes)
    scores = np.zeros((n_blocks, periods + states + channels - 2))
    posteriors = np.empty((n_blocks, n_nodes))
    for i in range(n_blocks):
        root = roots[prior[i]]
        for k in range(n_nodes):
            tree[0, k] = root[k]
        first, count, seen, length = 0, 1, 0, 0
        while length < periods and trials[i, length] > 0:
            t, size = length, sizes[i, length]
            for state in range(min(states, count)):
                z, row = index[i, t] + shifts[state], (t * states + state) * stride
                fill_period(values, reach, channels, z, nodes, trials[i, t], table, row)
            _extend(tree, first, count, size, table, t * states * stride, states, stride, channels)
            first, count, seen = first + count, count * size, seen * size + outcomes[i, t]
            length += 1
        for y in range(count, count + 4):  # rows are taken four at a time
            inverse[y] = 0.0
            for k in range(n_nodes):
                tree[first + y, k] = 0.0
        for y in range(count):
            p = 0.0
            for k in range(n_nodes):
                p += tree[first + y, k] * root[k]
            inverse[y] = 1 / p if p > _NEGLIGIBLE else 0.0
        if inverse[seen] == 0:
            scores[i], posteriors[i] = np.nan, np.nan
            continue
        for k in range(n_nodes):
            vector[k] = tree[first + seen, k] * inverse[seen]
        _filter(tree, first, count, inverse, vector, order, bandwidth, basis, work, scratch)
        for k in range(n_nodes):
            posteriors[i, k] = root[k] * vector[k]
        # S v is the derivative of Σ_y p[y] (v[y] / p[y]) with the bracket held fixed.
        for y in range(count):
            v = 1.0 if y == seen else 0.0
            for k in range(n_nodes):
                v -= tree[first + y, k] * vector[k]
            v *= inverse[y]
            for k in range(n_nodes):
                tree[first + y, k] = v * root[k]
        for t in range(length - 1, -1, -1):
            size = sizes[i, t]
            count //= size
            first -= count
            for parent in range(count):
                state = parent % states if states > 1 else 0
                child, row = first + count + parent * size, (t * states + state) * stride
                at = first + parent
                if size == 2 and channels == 2:  # the commonest case, in one pass
                    slope = 0.0
                    for k in range(n_nodes):
                        no, yes = tree[child, k], tree[child + 1, k]
                        slope += tree[at, k] * (no * table[row + 1, k] + yes * table[row + 3, k])
                        scratch[k] = no * table[row, k] + yes * table[row + 2, k]
                else:
                    slope = _gather(tree, at, child, size, table, row + 1, channels)
                    for c in range(2, channels):
                        change = _gather(tree, at, child, size, table, row + c, channels)
                        scores[i, periods + states + c - 2] += change
                    for k in range(n_nodes):
                        scratch[k] = 0.0
                    for j in range(size):
                        for k in range(n_nodes):
                            scratch[k] += tree[child + j, k] * table[row + j * channels, k]
                for k in range(n_nodes):
                    tree[at, k] = scratch[k]
                scores[i, t] += slope
                scores[i, periods + state] += slope
    return scores, posteriors


@compiled
def _extend(
    tree: Floats,
    first: int,
    count: int,
    size: int,
    table: Floats,
    start: int,
    states: int,
    stride: int,
    channels: int,
) -> None:
    """Add a period to ``count`` histories: one factor of the Kronecker product."""
    for parent in range(count):
        row = start + (parent % states * stride if states > 1 else 0)
        for j in range(size):
            child = first + count + parent * size + j
            for k in range(tree.shape[1]):
                tree[child, k] = tree[first + parent, k] * table[row + j * channels, k]


@compiled
def _gather(
    tree: Floats, parent: int, child: int, size: int, table: Floats, row: int, channels: int
) -> float:
    """Sum what precedes a period, one of its derivatives and what follows it."""
    total = 0.0
    for j in range(size):
        for k in range(tree.shape[1]):
            total += tree[parent, k] * tree[child + j, k] * table[row + j * channels, k]
    return total


@compiled
def _filter(
    tree: Floats,
    first: int,
    count: int,
    inverse: Floats,
    vector: Floats,
    order: int,
    bandwidth: float,
    basis: Floats,
    work: Floats,
    product: Floats,
) -> None:
    """Replace ``vector`` by g(G) times it, by Lanczos steps with full reorthogonalisation."""
    n_nodes = len(vector)
    norm = 0.0
    for k in range(n_nodes):
        norm += vector[k] * vector[k]
    norm = np.sqrt(norm)
    for k in range(n_nodes):
        basis[0, k] = vector[k] * (1 / norm)
        vector[k] = 0.0
    limit = min(n_nodes, count) if bandwidth > 0 else min(n_nodes, count, order)
    shift = bandwidth if bandwidth > 0 else 1 / max(order, 1)
    steps, residual, pivot, beta = 0, 1.0, 1.0, 0.0
    while steps < limit and residual > _RESIDUAL:
        for k in range(n_nodes):
            product[k] = 0.0
        for y in range(0, count, 4):
            r = first + y
            a = b = c = d = 0.0
            for k in range(n_nodes):
                v = basis[steps, k]
                a, b = a + tree[r, k] * v, b + tree[r + 1, k] * v
                c, d = c + tree[r + 2, k] * v, d + tree[r + 3, k] * v
            a, b, c, d = a * inverse[y], b * inverse[y + 1], c * inverse[y + 2], d * inverse[y + 3]
            for k in range(n_nodes):
                product[k] += (
                    a * tree[r, k] + b * tree[r + 1, k] + c * tree[r + 2, k] + d * tree[r + 3, k]
                )
        for j in range(steps, -1, -1):
            overlap = 0.0
            for k in range(n_nodes):
                overlap += product[k] * basis[j, k]
            for k in range(n_nodes):
                product[k] -= overlap * basis[j, k]
            if j == steps:
                work[0, steps + 1] = overlap
        pivot = work[0, steps + 1] + shift - beta * beta / pivot
        beta = 0.0
        for k in range(n_nodes):
            beta += product[k] * product[k]
        beta = np.sqrt(beta)
        # g resembles 1 / (λ + shift), for which this is the residual of conjugate gradients.
        residual *= beta / pivot
        steps += 1
        work[1, steps] = beta
        for k in range(n_nodes):
            basis[steps, k] = product[k] * (1 / beta)
    if bandwidth > 0 or order > _MOST_TERMS:
        _by_eigenvalues(work, steps, order, bandwidth)
    else:
        _by_series(work, steps, order)
    for j in range(steps):
        for k in range(n_nodes):
            vector[k] += norm * work[2, j + 1] * basis[j, k]


@compiled
def _by_series(work: Floats, size: int, order: int) -> None:
    """Sum (I - T)^r e₁ over r < order into row 2; rows 0 and 1 hold T, from column 1 on."""
    for j in range(size + 2):
        work[2, j] = work[3, j] = 0.0
    work[1, 0] = 0.0
    for term in range(order):
        new = 2 + (order - 1 - term) % 2
        old = 5 - new
        before, here = 0.0, work[old, 1]
        for j in range(size):
            after = work[old, j + 2]
            work[new, j + 1] = (
                here - work[0, j + 1] * here - work[1, j] * before - work[1, j + 1] * after
            )
            before, here = here, after
        work[new, 1] += 1.0


@compiled
def _by_eigenvalues(work: Floats, size: int, order: int, bandwidth: float) -> None:
    """Put g(T) e₁ in row 2, for any order or for h(λ) = exp(-λ / bandwidth)."""
    matrix = np.zeros((size, size))
    for j in range(size):
        matrix[j, j] = work[0, j + 1]
        work[2, j + 1] = 0.0
        if j:
            matrix[j, j - 1] = matrix[j - 1, j] = work[1, j]
    eigenvalues, vectors = np.linalg.eigh(matrix)
    for e in range(size):
        value = min(max(eigenvalues[e], 1e-100), 1.0)
        log_h = -value / bandwidth if bandwidth > 0 else order * np.log1p(-value)
        for j in range(size):
            work[2, j + 1] -= np.expm1(log_h) / value * vectors[0, e] * vectors[j, e]
