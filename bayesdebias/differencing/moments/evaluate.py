"""The moments of a panel's blocks, and their Jacobian."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bayesdebias.differencing.model.family import LinkTable, TabulatedFamily
from bayesdebias.differencing.model.histories import HistoryBlocks
from bayesdebias.differencing.model.prior import Quadrature
from bayesdebias.differencing.moments.correction import Correction
from bayesdebias.differencing.moments.kernel import Kernel, Point, directions
from bayesdebias.differencing.moments.matrices import Histories, matrix_columns, same_shape
from bayesdebias.numerics import Floats, parallel_map

_DENSE_CHUNK = 200_000  # histories in one job of the dense route: about a second


@dataclass(frozen=True)
class CorrectedMoments:
    """The corrected score of each block's observed history, as a function of θ."""

    blocks: HistoryBlocks
    family: TabulatedFamily
    rule: Quadrature
    correction: Correction
    n_jobs: int | None = None

    @property
    def compiled(self) -> bool:
        """Whether the kernel serves this correction; the rest need the paper's matrices."""
        return self.correction.standard and not self.correction.exact

    @functools.cached_property
    def _kernel(self) -> Kernel:
        return Kernel(self.blocks, self.rule, self.n_jobs)

    def __call__(self, theta: Floats) -> Floats:
        """Evaluate every block: (b, parameters), and NaN where θ is not valid."""
        return self.with_table(self.family.table(theta), theta)

    def with_table(self, table: LinkTable | None, theta: Floats) -> Floats:
        """Evaluate with the family's table given."""
        if table is None:
            return np.full((len(self.blocks), len(theta)), np.nan)
        if self.compiled:
            return self._at(Point.at(self.blocks, table, theta))
        cuts = np.flatnonzero(np.diff(np.cumsum(self.blocks.outcomes) // _DENSE_CHUNK)) + 1
        chunks = [
            _own_prior(self.blocks.take(slice(start, stop)), self.rule)
            for start, stop in zip([0, *cuts], [*cuts, len(self.blocks)], strict=True)
        ]
        job = functools.partial(_dense_moments, table, theta, self.correction)
        return np.concatenate(parallel_map(job, chunks, n_jobs=self.n_jobs))

    def jacobian(
        self, weights: Floats, advance: Callable[[], None], theta: Floats, moments: Floats
    ) -> Floats:
        """Differentiate ``weights @ moments`` at θ, in at most one pass of the kernel a period."""
        total = np.zeros((len(theta), len(theta)))
        for direction in directions(self.blocks, self.family, theta):
            change = direction.derivative(self._at, moments, self.correction.step)
            total += direction.by_parameter(change * weights[:, None], len(theta))
            advance()
        return total

    def _at(self, point: Point) -> Floats:
        if point.table is None:
            return np.full((len(self.blocks), 1), np.nan)
        return self._kernel.by_parameter(self._kernel.slopes(point, self.correction))


def _own_prior(blocks: HistoryBlocks, rule: Quadrature) -> tuple[HistoryBlocks, Quadrature]:
    """Pair a chunk with just the rows of the prior that it uses."""
    if len(rule.weights) == 1:
        return blocks, rule
    own = replace(blocks, prior=np.arange(len(blocks)))
    return own, Quadrature(rule.nodes, rule.weights[blocks.prior])


def _dense_moments(
    table: LinkTable, theta: Floats, correction: Correction, chunk: tuple[HistoryBlocks, Quadrature]
) -> Floats:
    blocks, rule = chunk
    moments = np.empty((len(blocks), len(theta)))
    with np.errstate(all="ignore"):
        for which in same_shape(blocks, matrix_columns(blocks, rule, correction)):
            histories = Histories.of(blocks.take(which), table, theta)
            every = histories.moments(rule, correction)
            moments[which] = every[np.arange(len(which)), histories.observed]
    return moments
