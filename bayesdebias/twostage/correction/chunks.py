"""Passes over the first-stage draws, in pieces that do not depend on the number of processes."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from bayesdebias.numerics import Floats, parallel_map

_CHUNK_CELLS = 60_000  # small enough to stay in the processor's cache
_PIECE_CELLS = 30_000_000  # large enough to be worth sending to another process
_LEAST_PIECE = 20  # draws; with fewer, sending the rows costs more than the work

Job = Callable[[slice], list[Floats]]
Combine = Callable[[Iterable[list[Floats]]], list[Floats]]


@dataclass(frozen=True)
class DrawChunks:
    """How a fit runs its passes. ``width`` is the number of values that one draw takes."""

    n_jobs: int | None = None
    progress: bool = False
    chunk_cells: int = _CHUNK_CELLS

    def total(self, function: Job, count: int, width: int) -> list[Floats]:
        """Add up the lists of arrays that ``function`` gives for slices of the draws."""
        return self._run(_add, function, count, width)

    def stack(self, function: Job, count: int, width: int) -> list[Floats]:
        """Join the lists of arrays that ``function`` gives for slices of the draws."""
        return self._run(_join, function, count, width)

    def _run(self, combine: Combine, function: Job, count: int, width: int) -> list[Floats]:
        step = max(1, self.chunk_cells // width)
        chunks = [slice(at, min(at + step, count)) for at in range(0, count, step)]
        size = max(_LEAST_PIECE // step, _PIECE_CELLS // (step * width), 1)
        pieces = [chunks[at : at + size] for at in range(0, len(chunks), size)]
        job = functools.partial(_piece, combine, function)
        if len(pieces) == 1:
            return job(pieces[0])
        return combine(
            parallel_map(
                job,
                pieces,
                n_jobs=self.n_jobs,
                progress=self.progress,
                description="Passing the first-stage draws through the second stage",
            )
        )


def affordable(cells: float, width: int, least: int) -> int:
    """Count the draws that fit a budget of ``cells``, with a floor."""
    return max(least, int(cells // width))


def _piece(combine: Combine, function: Job, chunks: list[slice]) -> list[Floats]:
    with np.errstate(all="ignore"):  # callers check that what they get is finite
        return combine(map(function, chunks))


def _add(results: Iterable[list[Floats]]) -> list[Floats]:
    return functools.reduce(lambda a, b: [x + y for x, y in zip(a, b, strict=True)], results)


def _join(results: Iterable[list[Floats]]) -> list[Floats]:
    return [np.concatenate(parts) for parts in zip(*results, strict=True)]
