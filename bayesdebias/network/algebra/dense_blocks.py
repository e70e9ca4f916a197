"""What needs whole dense blocks: T = exp(τM) W exp(-τM), and the traces behind the impacts.

A block-diagonal matrix is held as an array (n, width) whose row i is row i of its own block.
A sparse network then multiplies every block at once.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bayesdebias.network.algebra.exponential import REACH, Exponential
from bayesdebias.numerics import Floats, Ints, stream

_CELLS = 200_000  # of one stack, unless a single block is larger; it then stays in cache
_EXACT_CELLS = 25_000_000  # traces are exact up to this sum of squared block sizes
_PROBES = 64


class Stack:
    """Some whole blocks of similar size."""

    def __init__(self, rows: Ints, sizes: Ints) -> None:
        self.rows = rows
        self.width = int(sizes.max())
        self._size = np.repeat(sizes, sizes)
        self._start = np.repeat(np.cumsum(sizes) - sizes, sizes)
        self.position = np.arange(len(rows)) - self._start

    def part(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Cut these blocks out of a network."""
        return matrix[self.rows][:, self.rows]

    def identity(self) -> Floats:
        """Stack the identity matrix."""
        return (self.position[:, None] == np.arange(self.width)).astype(float)

    def diagonal(self, stacked: Floats) -> Floats:
        """Read the diagonal of a stacked matrix."""
        return stacked[np.arange(len(stacked)), self.position]

    def transposition(self) -> Ints:
        """Give the flat indices that transpose each block, leaving the padding in place."""
        column = np.arange(self.width)
        row = np.arange(len(self.rows))[:, None]
        mirrored = (self._start[:, None] + column) * self.width + self.position[:, None]
        return np.where(column < self._size[:, None], mirrored, row * self.width + column)

    def as_sparse(self, stacked: Floats) -> sparse.csr_array:
        """Unstack into an ordinary matrix."""
        column = np.arange(self.width, dtype=np.int32)
        inside = column < self._size[:, None]
        columns = (self._start[:, None].astype(np.int32) + column)[inside]
        pointers = np.append(0, np.cumsum(self._size)).astype(np.int32)
        return sparse.csr_array((stacked[inside], columns, pointers), shape=(len(stacked),) * 2)


def components(network: sparse.csr_array) -> Ints:
    """Code the sets of nodes that links connect, in either direction."""
    return csgraph.connected_components(network, directed=False)[1]


def stacks(blocks: Ints) -> Iterator[Stack]:
    """Divide the blocks, coded 0, 1, ... by row, into stacks with little padding."""
    sizes = np.bincount(blocks)
    classes = np.ceil(2 * np.log2(np.maximum(sizes, 22)))
    order = np.argsort(classes, kind="stable")
    rows = np.argsort(np.argsort(order)[blocks], kind="stable")
    done = 0
    for size_class in np.unique(classes):
        alike = sizes[classes == size_class]
        step = max(1, _CELLS // int(alike.max()) ** 2)
        for some in np.split(alike, range(step, len(alike), step)):
            yield Stack(rows[done : done + some.sum()], some)
            done += some.sum()


def conjugate(stack: Stack, w: sparse.csr_array, m: Exponential, tau: float) -> Floats:
    """Stack T = exp(τM) W exp(-τM), from the stack's own parts of W and M."""
    return m.apply(tau, w @ m.apply(-tau, stack.identity()))


def conjugate_diagonal_derivatives(
    w: sparse.csr_array, m: Exponential, blocks: Ints, tau: float
) -> Floats:
    """Differentiate diag(T) repeatedly in τ, by dT/dτ = MT - TM; the result is (K, n)."""
    derivatives = np.empty((m.terms(2 * REACH), len(blocks)))
    for stack in stacks(blocks):
        part = stack.part(m.matrix)
        transposed = part.T.tocsr()
        flip = stack.transposition()
        current = conjugate(stack, stack.part(w), Exponential(part), tau)
        for derivative in derivatives:
            derivative[stack.rows] = stack.diagonal(current)
            current = part @ current - (transposed @ current.take(flip)).take(flip)
    return derivatives


def power_traces(w: sparse.csr_array, count: int, seed: int) -> tuple[Floats, bool]:
    """Find tr(W^j) for j below ``count``, and say whether they are exact.

    In very large blocks several nodes share a column of the identity, with random signs. That is
    Hutchinson's unbiased estimator, and it is left only the walks of three or more steps.
    """
    blocks = components(w)
    exact = bool((np.bincount(blocks).astype(float) ** 2).sum() <= _EXACT_CELLS)
    traces = np.zeros(count)
    for number, stack in enumerate(stacks(blocks)):
        part = stack.part(w)
        n = len(stack.rows)
        width = stack.width if exact else min(stack.width, _PROBES)
        at = (np.arange(n), stack.position % width)
        walks = np.zeros((n, width))
        walks[at] = signs = stream(seed, number).choice([-1.0, 1.0], n)
        for j in range(1, count):
            walks = part @ walks
            traces[j] += signs @ walks[at]
    traces[:3] = len(blocks), 0.0, w.multiply(w.T).sum()
    return traces, exact
