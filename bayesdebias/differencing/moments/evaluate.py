"""The moments of a panel's blocks, computed in chunks."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from bayesdebias.data import check_size
from bayesdebias.differencing.model.family import LinkTable, TabulatedFamily, for_kernel
from bayesdebias.differencing.model.histories import HistoryBlocks
from bayesdebias.differencing.model.prior import Quadrature
from bayesdebias.differencing.moments.correction import Correction
from bayesdebias.differencing.moments.matrices import (
    MAX_CELLS,
    Histories,
    matrix_columns,
    same_shape,
)
from bayesdebias.numerics import Floats, Ints, parallel_map, status

_CHUNK_OUTCOMES = 200_000


@dataclass(frozen=True)
class CorrectedMoments:
    """The corrected score of each block's observed history, as a function of θ."""

    blocks: HistoryBlocks
    family: TabulatedFamily
    rule: Quadrature
    correction: Correction
    n_jobs: int | None = None

    def __call__(self, theta: Floats, which: Ints | None = None) -> Floats:
        """Evaluate all blocks or some: (b, parameters), and NaN where θ is not valid."""
        blocks = self.blocks if which is None else self.blocks.take(which)
        table = self.family.table(theta)
        if table is None:
            return np.full((len(blocks), len(theta)), np.nan)
        return self.with_table(table, theta, blocks)

    def with_table(self, table: LinkTable, theta: Floats, blocks: HistoryBlocks) -> Floats:
        """Evaluate with the family's table given."""
        outcomes = blocks.outcomes
        remedy = "Lower block, or use fewer categories or trials."
        cells = outcomes.max() * len(self.rule.nodes)
        check_size("the number of cells in one unit's matrix", cells, MAX_CELLS, remedy)
        cuts = np.flatnonzero(np.diff(np.cumsum(outcomes + 8) // _CHUNK_OUTCOMES)) + 1
        chunks = [
            own_prior(blocks.take(slice(start, stop)), self.rule)
            for start, stop in zip([0, *cuts], [*cuts, len(blocks)], strict=True)
        ]
        job = functools.partial(_chunk_moments, table, theta, self.correction)
        return np.concatenate(parallel_map(job, chunks, n_jobs=self.n_jobs))

    def touched(self, parameter: int) -> Ints | None:
        """List the blocks that a coefficient enters, if they are few, as with a time dummy."""
        if parameter >= self.blocks.x.shape[2] or self.blocks.states[:, parameter].any():
            return None
        enters = self.blocks.x[:, :, parameter].any(axis=1)
        return np.flatnonzero(enters) if 0 < enters.mean() < 0.8 else None


def run_kernel(
    blocks: HistoryBlocks, table: LinkTable, rule: Quadrature, theta: Floats, correction: Correction
) -> tuple[Floats, Floats]:
    """Compute the corrected scores (b, parameters) and corrected posteriors (b, K)."""
    from bayesdebias.differencing.moments.lanczos import corrected_scores

    _, periods, d = blocks.x.shape
    slopes, posteriors = corrected_scores(
        *table.arguments,
        for_kernel(np.einsum("btd,d->bt", blocks.x, theta[:d])),
        for_kernel(blocks.states @ theta[:d]),
        for_kernel(blocks.y, np.int64),
        for_kernel(blocks.trials, np.int64),
        for_kernel(rule.nodes),
        for_kernel(np.sqrt(rule.weights)),
        for_kernel(blocks.prior, np.int64),
        int(correction.order),
        float(correction.bandwidth),
    )
    by_index, by_state, by_family = np.split(slopes, [periods, periods + len(blocks.states)], 1)
    beta = np.einsum("bt,btd->bd", by_index, blocks.x) + by_state @ blocks.states
    return np.column_stack([beta, by_family]), posteriors


def load_kernels(blocks: HistoryBlocks, table: LinkTable, progress: bool) -> None:
    """Compile the loops, or load them from Numba's cache, saying so the first time."""
    from bayesdebias.differencing.moments.lanczos import corrected_scores

    if not corrected_scores.signatures:
        with status("Compiling the kernel", progress):
            nothing = blocks.take(slice(0))
            theta = np.zeros(blocks.x.shape[2])
            run_kernel(
                nothing, table, Quadrature(np.zeros(1), np.ones((1, 1))), theta, Correction()
            )


def own_prior(blocks: HistoryBlocks, rule: Quadrature) -> tuple[HistoryBlocks, Quadrature]:
    """Pair a chunk with just the rows of the prior that it uses."""
    if len(rule.weights) == 1:
        return blocks, rule
    own = replace(blocks, prior=np.arange(len(blocks)))
    return own, Quadrature(rule.nodes, rule.weights[blocks.prior])


def _chunk_moments(
    table: LinkTable, theta: Floats, correction: Correction, chunk: tuple[HistoryBlocks, Quadrature]
) -> Floats:
    blocks, rule = chunk
    with np.errstate(all="ignore"):
        if correction.standard and not correction.exact:
            return run_kernel(blocks, table, rule, theta, correction)[0]
        moments = np.empty((len(blocks), len(theta)))
        for which in same_shape(blocks, matrix_columns(blocks, rule, correction)):
            histories = Histories.of(blocks.take(which), table, theta)
            moments[which] = histories.moments(rule, correction)[
                np.arange(len(which)), histories.observed
            ]
        return moments
