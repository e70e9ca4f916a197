"""Repeated work that gives the same numbers on any joblib back end."""

import functools
import sys
import threading
import warnings
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, ExitStack
from typing import Any, TypeVar

import joblib
import numpy as np
from threadpoolctl import ThreadpoolController

from bayesdebias.numerics._progress import progress_bar

Item = TypeVar("Item")
Value = TypeVar("Value")


def stream(seed: int, *key: int) -> np.random.Generator:
    """Make the random stream of one job, fixed by the seed and the job's number alone."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def parallel_map(
    function: Callable[[Item], Value],
    items: Iterable[Item],
    *,
    n_jobs: int | None = None,
    progress: bool = False,
    description: str = "Working",
) -> list[Value]:
    """Apply a pure function to each item, in order, on the active joblib back end.

    The function may run in another process and more than once, and its arrays may be read-only.
    It should return what it has to report: a warning given in a worker is lost.
    ``n_jobs=None`` is serial unless ``joblib.parallel_config`` says otherwise.
    """
    items = list(items)
    values = []
    with ExitStack() as stack:
        advance = stack.enter_context(progress_bar(description, len(items), progress))
        stack.enter_context(single_thread())
        if len(items) <= 1 or joblib.effective_n_jobs(n_jobs) == 1:
            outcomes: Iterable[Value] = map(function, items)
        else:
            backend, _ = joblib.parallel.get_active_backend()
            if threading.current_thread() is threading.main_thread():
                # Libraries that catch warnings in worker threads can leave the filters changed.
                stack.enter_context(warnings.catch_warnings())
            mode = "generator" if backend.supports_return_generator else "list"
            # Dask scatters large arguments and loses them with a dead worker. Bound to the
            # callable, they stay with the scheduler and the job is simply run again.
            jobs = (joblib.delayed(functools.partial(_run, function, item))() for item in items)
            outcomes = joblib.Parallel(n_jobs=n_jobs, return_as=mode)(jobs)
        for value in outcomes:
            values.append(value)
            advance()
    return values


def single_thread() -> AbstractContextManager[Any]:
    """Hold BLAS and OpenMP to one thread, since their rounding depends on the thread count."""
    return _controller(len(sys.modules)).limit(limits=1)


def _run(function: Callable[[Item], Value], item: Item) -> Value:
    with single_thread():
        return function(item)


@functools.lru_cache(maxsize=1)
def _controller(n_modules: int) -> ThreadpoolController:
    """Scan the loaded libraries, which is slow, only after new imports."""
    return ThreadpoolController()
