"""Running the compiled kernel over a panel, and differentiating what it gives."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import joblib
import numpy as np

from bayesdebias.data import check_size
from bayesdebias.differencing.model.family import LinkTable, TabulatedFamily, for_kernel
from bayesdebias.differencing.model.histories import HistoryBlocks, distinct_rows
from bayesdebias.differencing.model.prior import Quadrature
from bayesdebias.differencing.moments.correction import Correction
from bayesdebias.differencing.moments.matrices import MAX_CELLS
from bayesdebias.numerics import CENTRAL_STEP, Floats, Ints, parallel_map, status

CHUNK_OUTCOMES = 200_000  # histories in one job: a few milliseconds, so that threads share evenly
_SIZE_STEP = 1.3  # periods whose outcomes differ by less than this factor may share a batch
_CENTRED = 1e-12  # rounding in the sum of a block's centred regressors


@dataclass(frozen=True)
class Point:
    """θ as the likelihood sees it."""

    index: Floats  # (b, T)
    shifts: Floats  # what each state of the lags adds to the index
    table: LinkTable | None  # None where the family's parameters are not valid

    @classmethod
    def at(cls, blocks: HistoryBlocks, table: LinkTable | None, theta: Floats) -> "Point":
        """Compute the indices at θ."""
        beta = theta[: blocks.x.shape[2]]
        return cls(blocks.index(beta), blocks.states @ beta, table)


@dataclass(frozen=True)
class Direction:
    """A way to move a point, and how far a unit of each parameter moves each block along it."""

    moved: Callable[[float], Point]
    size: float  # the scale of a step
    loadings: Floats | int  # (b, coefficients), or the one parameter that moves all blocks alike

    def derivative(self, function: Callable[[Point], Floats], base: Floats, step: float) -> Floats:
        """Differentiate a function of the point, whose present value is ``base``."""
        length = step * self.size
        if step >= CENTRAL_STEP:
            return (function(self.moved(length)) - function(self.moved(-length))) / (2 * length)
        return (function(self.moved(length)) - base) / length

    def by_parameter(self, derivatives: Floats, count: int) -> Floats:
        """Turn the blocks' derivatives (b, m) into a share of their sum's gradient (m, count)."""
        gradient = np.zeros((derivatives.shape[1], count))
        if isinstance(self.loadings, int):
            gradient[:, self.loadings] = derivatives.sum(axis=0)
        else:
            gradient[:, : self.loadings.shape[1]] = derivatives.T @ self.loadings
        return gradient


def directions(
    blocks: HistoryBlocks, family: TabulatedFamily, theta: Floats
) -> Iterator[Direction]:
    """Yield the fewest directions that make up the derivative in every parameter.

    The coefficients act only through each period's index and the lags' shifts. With more terms
    than periods, the periods are therefore moved in their place.
    """
    _, periods, d = blocks.x.shape
    point = Point.at(blocks, family.table(theta), theta)
    axes = np.eye(len(theta))

    def along(j: int, step: float) -> Point:
        moved = theta + step * axes[j]
        return Point.at(blocks, family.table(moved), moved)

    def shift_lag(j: int, step: float) -> Point:
        return replace(point, shifts=point.shifts + step * blocks.states[:, j])

    def shift_periods(pattern: Floats, step: float) -> Point:
        return replace(point, index=point.index + step * pattern)

    def of_parameter(move: Callable[[int, float], Point], j: int) -> Direction:
        return Direction(functools.partial(move, j), max(abs(theta[j]), 1.0), j)

    by_period = _fewer_periods(blocks)
    if by_period:
        # Centred regressors sum to zero, so the first period's are implied by the others'.
        centred = int(np.abs(np.ones(periods) @ blocks.x).max() < _CENTRED)
        for t in range(centred, periods):
            pattern = np.eye(periods)[t] - centred * np.eye(periods)[0]
            yield Direction(functools.partial(shift_periods, pattern), 1.0, blocks.x[:, t])
        yield from (of_parameter(shift_lag, j) for j in range(d) if blocks.states[:, j].any())
    yield from (of_parameter(along, j) for j in range(d if by_period else 0, len(theta)))


def _fewer_periods(blocks: HistoryBlocks) -> bool:
    """Tell whether the periods and the lags are fewer than the coefficients."""
    _, periods, d = blocks.x.shape
    return bool(periods + blocks.states.any(axis=0).sum() < d)


@dataclass(frozen=True)
class _Chunk:
    """Blocks of about one shape, with what the kernel needs of them at any θ."""

    which: Ints
    y: Ints
    trials: Ints
    sizes: Ints
    split: int
    roots: Floats


class Kernel:
    """Some blocks and a prior, arranged once for evaluation at many points."""

    def __init__(self, blocks: HistoryBlocks, rule: Quadrature, n_jobs: int | None = None) -> None:
        cells = blocks.outcomes.max() * len(rule.nodes)
        remedy = "Lower block, or use fewer categories or trials."
        check_size("the number of cells in one unit's matrix", cells, MAX_CELLS, remedy)
        self.blocks = blocks
        self._nodes = for_kernel(rule.nodes)
        self._n_jobs = n_jobs
        self._chunks = list(_chunks(blocks, np.sqrt(rule.weights)))

    def slopes(self, point: Point, correction: Correction) -> Floats:
        """Compute the corrected scores in each period's index, state's shift and parameter."""
        return self._run(point, correction, True)

    def posteriors(self, point: Point, correction: Correction) -> Floats:
        """Compute the corrected posteriors (b, K), whose mean of μ(α) is equation (26)."""
        return self._run(point, correction, False)

    def by_parameter(self, slopes: Floats) -> Floats:
        """Apply the chain rule, to give the scores (b, parameters)."""
        x, states = self.blocks.x, self.blocks.states
        by_index, by_state, by_family = np.split(slopes, np.cumsum([x.shape[1], len(states)]), 1)
        beta = np.einsum("bt,btd->bd", by_index, x)
        if len(states) > 1:
            beta += by_state @ states
        return np.column_stack([beta, by_family]) if by_family.size else beta

    def _run(self, point: Point, correction: Correction, want_scores: bool) -> Floats:
        assert point.table is not None
        job = functools.partial(
            _run_chunk, point.table, point.shifts, self._nodes, correction, want_scores
        )
        items = [(chunk, point.index.take(chunk.which, axis=0)) for chunk in self._chunks]
        # The kernel releases the GIL, and a job is too short to be worth sending to a process.
        # Preferring threads would discard a number of jobs that the user had configured.
        n_jobs = joblib.effective_n_jobs(self._n_jobs)
        with joblib.parallel_config(prefer="threads"):
            parts = parallel_map(job, items, n_jobs=n_jobs)
        out = np.empty((len(self.blocks), parts[0].shape[1]))
        for chunk, part in zip(self._chunks, parts, strict=True):
            out[chunk.which] = part
        return out


def load_kernel(blocks: HistoryBlocks, table: LinkTable, progress: bool) -> None:
    """Compile the loops, or load them from Numba's cache, saying so the first time."""
    from bayesdebias.differencing.moments.lanczos import corrected_scores

    if not corrected_scores.signatures:
        with status("Compiling the kernel", progress):
            one = replace(blocks.take(slice(1)), prior=np.zeros(1, np.int64))
            point = Point.at(one, table, np.zeros(one.x.shape[2]))
            Kernel(one, Quadrature(np.zeros(1), np.ones((1, 1)))).slopes(point, Correction())


def _chunks(blocks: HistoryBlocks, roots: Floats) -> Iterator[_Chunk]:
    sizes = blocks.sizes
    if (sizes == sizes[0]).all():
        alike = [np.arange(len(blocks))]
    else:
        shape = distinct_rows(np.floor(np.log(sizes) / np.log(_SIZE_STEP)))[1]
        alike = np.split(np.argsort(shape, kind="stable"), np.cumsum(np.bincount(shape))[:-1])
    for members in alike:
        widest = for_kernel(sizes[members].max(axis=0), np.int64)
        split = _split(widest, len(blocks.states))
        # Besides its histories, a block has a fixed cost of about eight more.
        count = min(
            1 + len(members) * (widest.prod() + 8) // CHUNK_OUTCOMES, 1 + len(members) // 64
        )
        for which in np.array_split(members, count):
            yield _Chunk(
                which,
                for_kernel(blocks.y[which], np.int64),
                for_kernel(blocks.trials[which], np.int64),
                widest,
                split,
                for_kernel(roots if len(roots) == 1 else roots[blocks.prior[which]]),
            )


def _split(sizes: Ints, states: int) -> int:
    """Choose where the tails begin: the two trees should be small, and tails come in fours."""
    heads = np.append(1, np.cumprod(sizes))
    tails = heads[-1] // heads
    return int(np.argmin(heads + states * tails + heads * (-tails % 4)))


def _run_chunk(
    table: LinkTable,
    shifts: Floats,
    nodes: Floats,
    correction: Correction,
    want_scores: bool,
    item: tuple[_Chunk, Floats],
) -> Floats:
    from bayesdebias.differencing.moments.lanczos import corrected_scores

    chunk, index = item
    return corrected_scores(
        *table.arguments,
        for_kernel(index),
        for_kernel(shifts),
        for_kernel(chunk.y, np.int64),
        for_kernel(chunk.trials, np.int64),
        for_kernel(chunk.sizes, np.int64),
        chunk.split,
        for_kernel(nodes),
        for_kernel(chunk.roots),
        int(correction.order),
        float(correction.bandwidth),
        want_scores,
    )
