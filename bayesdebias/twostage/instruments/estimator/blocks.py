"""The diagonal blocks of the first stage's hat matrix H, one for each cluster.

A block has few directions of positive leverage, however many rows its cluster has, and these are
found from the columns that the cluster touches.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayesdebias.data import check_size
from bayesdebias.numerics import Floats, Ints, cross_codes, is_nested, rows_by_group_size
from bayesdebias.twostage.instruments.estimator.bases import DummyBasis, chunks
from bayesdebias.twostage.instruments.estimator.projection import Span

MAX_BLOCK_WORK = 1e11  # rows times the squared columns that a cluster touches: some seconds
_DENSE_BLOCK_WORK = 1e10  # the same, where the effects only refine blocks of dense instruments
_MOST_FURTHER_LEVELS = 2000  # of effects whose normal equations are inverted for the blocks
_CONCENTRATED = 0.45  # of two instruments inside clusters, one has at least half its leverage there
_FEW_LEVELS = 0.1  # a share of the dummies too small for their bias to matter
_NULL = 1e-12  # the squared length, relative to the longest, of a direction that is only rounding


@dataclass(frozen=True)
class Blocks:
    """The eigenvectors of H's blocks, for b clusters that have s rows each."""

    rows: Ints  # (b, s)
    directions: Floats  # (b, s, m), orthonormal or zero
    leverage: Floats  # (b, m)
    instruments: Floats  # (b, m, K): Q along each direction


def uses_dummies(span: Span, clusters: Ints) -> bool:
    """Decide whether blocks are built from the dummies, and so hold the effects' leverage too.

    Only then can a direction be seen to lie inside a cluster that absorbed effects cross.
    """
    effects = span.effects
    absorbed = () if effects is None else effects.factors
    crossed = not all(is_nested(codes, clusters) for codes in absorbed)
    invertible = effects is None or effects.n_further_levels <= _MOST_FURTHER_LEVELS
    if not isinstance(span.instruments, DummyBasis):
        if not crossed or np.bincount(clusters, span.instrument_leverage).max() < _CONCENTRATED:
            return False
        return invertible and _work(span, absorbed, clusters) <= _DENSE_BLOCK_WORK
    factors = span.instruments.factors
    work = _work(span, factors, clusters)
    if (
        crossed
        and max(_inside(codes, clusters) for codes in factors[len(absorbed) :]) > _FEW_LEVELS
    ):
        remedy = "Absorb fewer levels, or choose clusters that hold whole levels of the effects."
        what = "the number of rows times the squared levels that a cluster touches"
        check_size(what, work, MAX_BLOCK_WORK, remedy)
        further = 0 if effects is None else effects.n_further_levels
        what = "the number of absorbed levels outside the largest factor"
        check_size(what, further, _MOST_FURTHER_LEVELS, remedy)
    return invertible and work <= MAX_BLOCK_WORK


def cluster_blocks(span: Span, clusters: Ints, from_dummies: bool) -> Iterator[Blocks]:
    """Decompose each cluster's block, a few clusters at a time."""
    width = span.dense.shape[1] + span.instruments.rank
    for same_size in rows_by_group_size(clusters):
        for some in chunks(len(same_size), 4 * same_size.shape[1] * width):
            rows = same_size[some]
            frame, others, instruments = (_from_dummies if from_dummies else _from_rows)(span, rows)
            values, vectors = np.linalg.eigh(others + instruments @ instruments.mT)
            yield Blocks(rows, frame @ vectors, np.clip(values, 0, 1), vectors.mT @ instruments)


def _from_rows(span: Span, rows: Ints) -> tuple[Floats, Floats, Floats]:
    """Give an orthonormal frame, the controls' part of H in that frame, and Q in it."""
    instruments = span.instruments.rows(rows.ravel()).reshape(*rows.shape, -1)
    frame, columns = _frame(np.concatenate([span.controls[rows], instruments], axis=2))
    controls = columns[:, :, : span.n_controls]
    return frame, controls @ controls.mT, columns[:, :, span.n_controls :]


def _from_dummies(span: Span, rows: Ints) -> tuple[Floats, Floats, Floats]:
    """Give the same from the dummies that the clusters touch, with the effects' part of H."""
    basis, effects = span.instruments, span.effects
    absorbed = () if effects is None else effects.factors
    factors = basis.factors if isinstance(basis, DummyBasis) else absorbed
    local = [_local_dummies(codes, span.root_weights, rows) for codes in factors]
    frame, columns = _frame(np.concatenate([*(one[0] for one in local), span.dense[rows]], axis=2))
    *dummies, dense = np.split(columns, np.cumsum([one[0].shape[2] for one in local]), axis=2)
    starts = np.cumsum([0, *(codes.max() + 1 for codes in factors)])

    def times(coefficients: Floats, count: int) -> Floats:
        """Multiply the first ``count`` factors' dummies by their coefficients."""
        parts = zip(dummies[:count], local, starts, strict=False)
        return sum(  # type: ignore[return-value]
            (unit * lengths[:, None]) @ coefficients[start + levels]
            for unit, (_, levels, lengths), start in parts
        )

    others = [dense[:, :, : span.n_controls]]
    if effects is not None:
        others += [dummies[0], times(effects.further_root, len(absorbed))]
    instruments = dense[:, :, span.n_controls :]
    if isinstance(basis, DummyBasis):
        instruments = times(basis.of_dummies, len(factors)) + dense @ basis.of_dense
    return frame, sum(part @ part.mT for part in others), instruments  # type: ignore[return-value]


def _local_dummies(codes: Ints, root_weights: Floats, rows: Ints) -> tuple[Floats, Ints, Floats]:
    """Give the dummies (b, s, m) that each cluster touches, with their levels and lengths (b, m).

    A dummy is scaled to a length of one over all rows.
    """
    own = codes[rows]
    order = np.argsort(own, axis=1)
    ranks = np.cumsum(np.diff(np.take_along_axis(own, order, 1), axis=1, prepend=-1) > 0, axis=1)
    slots = np.empty_like(own)
    np.put_along_axis(slots, order, ranks - 1, axis=1)
    levels = np.zeros((len(rows), ranks.max()), dtype=int)
    np.put_along_axis(levels, slots, own, axis=1)
    lengths = np.sqrt(np.bincount(codes, root_weights**2))
    dummies = np.zeros((*rows.shape, ranks.max()))
    np.put_along_axis(dummies, slots[..., None], (root_weights[rows] / lengths[own])[..., None], 2)
    return dummies, levels, lengths[levels]


def _frame(columns: Floats) -> tuple[Floats, Floats]:
    """Write each cluster's columns (b, s, m) as an orthonormal frame times coordinates."""
    count, size, width = columns.shape
    if size <= width:
        return np.broadcast_to(np.eye(size), (count, size, size)), columns
    squares, vectors = np.linalg.eigh(columns.mT @ columns)  # several times quicker than a QR
    real = squares > _NULL * squares[:, -1:]
    lengths = np.sqrt(np.where(real, squares, 1.0))
    frame = columns @ (vectors * (real / lengths)[:, None])
    return frame, (real * lengths)[:, :, None] * vectors.mT


def _levels_by(codes: Ints, by: Ints) -> Ints:
    """Count the levels of ``codes`` that occur with each level of ``by``."""
    cells = cross_codes(codes, by)
    owner = np.empty(cells.max() + 1, dtype=int)
    owner[cells] = by
    return np.bincount(owner)


def _inside(codes: Ints, clusters: Ints) -> float:
    """Find the share of the levels that lie in one cluster."""
    return float((_levels_by(clusters, codes) == 1).mean())


def _work(span: Span, factors: tuple[Ints, ...], clusters: Ints) -> float:
    sizes = np.bincount(clusters).astype(float)
    widths = span.dense.shape[1] + sum(_levels_by(codes, clusters) for codes in factors)
    return float(sizes @ (widths * np.minimum(widths, sizes)))
