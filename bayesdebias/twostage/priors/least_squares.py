"""Least squares for a sparse design of any rank, with exact leverages.

Effects that meet only a few others, such as workers or a group's intercept and slope, form small
*blocks*, which are inverted one by one. The rest, such as firms and covariates, form the *core*,
whose Schur complement is dense. With X = [X₁ X₂], A = X₁'X₁ and T = A⁺X₁'X₂, that complement is
S = X₂'X₂ - X₂'X₁T.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from bayesdebias.numerics import Bools, Floats, Ints

MAX_CORE = 8_000  # half a gigabyte for each dense matrix
_MAX_BLOCK = 64
_NULL = 1e-9  # information left in a column of unit length, below which it is rounding
_CHUNK_CELLS = 4_000_000


class CoreTooLarge(Exception):
    """Too many unknowns are linked to one another."""


@dataclass(frozen=True)
class SparseLeastSquares:
    """The map K = (X'X)⁻X' from residuals to coefficients.

    Where the data leave a direction open, K moves the effects as little as it can.
    """

    split: tuple[sparse.csr_array, sparse.csr_array]  # coefficients per unit of blocks, and of core
    blocks: sparse.csr_array  # X₁
    core: sparse.csr_array  # X₂
    block_inverse: sparse.csr_array  # A⁺
    transfer: sparse.csr_array  # T
    core_inverse: Floats  # S⁻
    null: Floats  # (core, d), the null space of S, orthonormal in the move of the effects
    open_directions: Floats  # (p, 2), random directions that neither data nor parameters fix
    pinned: int  # null directions that involve a parameter, such as an intercept

    def solve(self, residuals: Floats) -> Floats:
        """Apply K to residuals (n,) or (n, c)."""
        sums = self.blocks.T @ residuals
        inner = self.block_inverse @ sums
        outer = self.core_inverse @ (self.core.T @ residuals - self.transfer.T @ sums)
        outer += self.null @ (self.null.T @ (self.transfer.T @ inner))
        return self.split[0] @ (inner - self.transfer @ outer) + self.split[1] @ outer

    def solve_transposed(self, weights: Floats) -> Floats:
        """Apply K' to weights on the coefficients, (p,) or (p, c)."""
        inner = self.split[0].T @ weights
        net = self.split[1].T @ weights - self.transfer.T @ inner
        outer = self.core_inverse @ net
        inner = self.block_inverse @ (inner + self.transfer @ (self.null @ (self.null.T @ net)))
        return self.blocks @ (inner - self.transfer @ outer) + self.core @ outer

    def as_sparse(self) -> sparse.csr_array | None:
        """Give K as a matrix, if the core adds at most a common level to the blocks."""
        if len(self.core_inverse) > min(self.null.shape[1], 1):
            return None
        return self.split[0] @ self.block_inverse @ self.blocks.T

    def paired(self, left: sparse.csr_array, right: sparse.csr_array) -> Floats:
        """Give the diagonal of ``left`` (X'X)⁻ ``right``'; with X for both, the leverages."""
        inner = [side @ self.split[0] for side in (left, right)]
        total = (inner[0] @ self.block_inverse).multiply(inner[1]).sum(axis=1)
        outer = [side @ self.split[1] for side in (left, right)]
        step = _CHUNK_CELLS // max(len(self.core_inverse), 1)
        for start in range(0, len(total) if self.core_inverse.any() else 0, step):
            at = slice(start, start + step)
            one, other = (outer[k][at] - inner[k][at] @ self.transfer for k in (0, 1))
            total[at] += other.multiply(one @ self.core_inverse).sum(axis=1)
        return np.asarray(total)


def factorise(design: sparse.csr_array, sets: Sequence[Ints]) -> SparseLeastSquares:
    """Prepare least squares; ``sets`` are the columns of each set of effects.

    The other columns are parameters, which take up whatever the data cannot tell from the effects.
    """
    rng, width = np.random.default_rng(0), design.shape[1]
    lengths = np.sqrt(design.multiply(design).sum(axis=0))
    units = sparse.diags_array(1 / np.where(lengths > 0, lengths, 1.0)).tocsc()
    scaled = (design @ units).tocsc()
    inner = _block_columns(scaled, sets)
    outer = np.setdiff1d(np.arange(width), inner)
    if len(outer) > MAX_CORE:
        raise CoreTooLarge
    blocks, core = scaled[:, inner].tocsr(), scaled[:, outer].tocsr()
    block_inverse, block_null = _invert_blocks((blocks.T @ blocks).tocoo(), rng)
    cross = blocks.T @ core
    transfer = (block_inverse @ cross).tocsr()
    inverse, null = _invert_core((core.T @ core - cross.T @ transfer).toarray())

    is_effect = np.isin(outer, np.concatenate([np.zeros(0, int), *sets]))
    free = _without_parameters(null, is_effect)
    loose = free @ rng.standard_normal((free.shape[1], 2))
    split = units[:, inner].tocsr(), units[:, outer].tocsr()
    open_directions = split[0] @ (block_null - transfer @ loose) + split[1] @ loose
    inverse, basis = _least_move(inverse, null, transfer, is_effect)
    pinned = basis.shape[1] - free.shape[1]
    return SparseLeastSquares(
        split, blocks, core, block_inverse, transfer, inverse, basis, open_directions, pinned
    )


def _block_columns(design: sparse.csc_array, sets: Sequence[Ints]) -> Ints:
    """Take the sets of effects, largest first, for as long as their blocks stay small."""
    taken = np.zeros(0, dtype=int)
    for columns in sorted(sets, key=len, reverse=True):
        part = design[:, np.append(taken, columns)]
        if np.bincount(part.indices, minlength=1).max() > _MAX_BLOCK:
            continue
        _, labels = connected_components(part.T @ part, directed=False)
        if np.bincount(labels).max() <= _MAX_BLOCK:
            taken = np.append(taken, columns)
    return taken


def _invert_blocks(
    information: sparse.coo_array, rng: np.random.Generator
) -> tuple[sparse.csr_array, Floats]:
    """Give the pseudo-inverse of a block-diagonal matrix, and two random null vectors."""
    width = information.shape[0]
    inverse, null = sparse.csr_array((width, width)), np.zeros((width, 2))
    _, labels = connected_components(information, directed=False)
    order = np.argsort(labels, kind="stable")
    sizes = np.bincount(labels)[labels]
    number, place = np.zeros((2, width), dtype=int)
    for size in np.unique(sizes):
        members = order[sizes[order] == size].reshape(-1, size)
        number[members], place[members] = np.indices(members.shape)
        mine = sizes[information.row] == size
        row, column = information.row[mine], information.col[mine]
        stack = np.zeros((len(members), size, size))
        stack[number[row], place[row], place[column]] = information.data[mine]
        values, vectors = np.linalg.eigh(stack)
        kept = values > _NULL
        stack = (vectors / np.where(kept, values, np.inf)[:, None, :]) @ vectors.mT
        rows, columns = np.broadcast_arrays(members[:, :, None], members[:, None, :])
        inverse += sparse.csr_array((stack.ravel(), (rows.ravel(), columns.ravel())), inverse.shape)
        null[members] = (vectors * ~kept[:, None, :]) @ rng.standard_normal((*members.shape, 2))
    return inverse, null


def _invert_core(schur: Floats) -> tuple[Floats, Floats]:
    """Give a generalised inverse and a basis of the null space, by a pivoted Cholesky factor."""
    size = len(schur)
    if schur.diagonal().max(initial=0) <= _NULL:
        return np.zeros((size, size)), np.eye(size)
    factor, pivots, rank, _ = linalg.lapack.dpstrf(schur, tol=_NULL, overwrite_a=True)
    kept, dropped = np.split(pivots - 1, [rank])
    null = np.zeros((size, size - rank))
    null[kept] = -linalg.solve_triangular(factor[:rank, :rank], factor[:rank, rank:])
    null[dropped] = np.eye(size - rank)
    upper = np.triu(linalg.lapack.dpotri(factor[:rank, :rank])[0])
    upper += np.triu(upper, 1).T
    inverse = np.zeros((size, size))
    inverse[np.ix_(kept, kept)] = upper
    return inverse, np.linalg.qr(null)[0]


def _without_parameters(null: Floats, is_effect: Bools) -> Floats:
    """Keep the null directions that move effects alone."""
    values, vectors = np.linalg.eigh(null[~is_effect].T @ null[~is_effect])
    return null @ vectors[:, values < _NULL]


def _least_move(
    inverse: Floats, null: Floats, transfer: sparse.csr_array, is_effect: Bools
) -> tuple[Floats, Floats]:
    """Choose the generalised inverse that moves the effects least, and rescale the null space."""
    metric = transfer.T @ transfer + sparse.diags_array(is_effect * 1.0)
    values, vectors = np.linalg.eigh(null.T @ (metric @ null))
    basis = null @ (vectors[:, values > _NULL] / np.sqrt(values[values > _NULL]))
    dual = metric @ basis
    inverse -= basis @ (dual.T @ inverse)
    inverse -= (inverse @ dual) @ basis.T
    return inverse, basis
