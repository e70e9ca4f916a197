"""Measuring tools. Each bench_<method>.py has a ``run()`` that yields Rows."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Row:
    job: str
    seconds: float
    against: str = ""  # the peer, or the same job at another size
    against_seconds: float | None = None
    peak_mb: float | None = None
    target: str = ""


def cpu_seconds(function, repeats=3, warm=True):
    """The least CPU time of several calls, which other load on the machine barely affects."""
    if warm:
        function()
    times = []
    for _ in range(repeats):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times)


def isolated(prepare, *args):
    """CPU seconds of the job that ``prepare(*args)`` returns, and its process's peak MB.

    ``prepare`` is a module-level function that makes the data and warms up. It runs in a new
    process, so the peak covers the interpreter, the libraries and the data too.
    """
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, prepare, args).result()


def scaling(job, prepare, usual):
    """Rows for ``prepare(usual)`` and ``prepare(10 * usual)``; ``job`` has a {} for the size."""
    seconds, peak = isolated(prepare, usual)
    yield Row(job.format(f"{usual:,}"), seconds, peak_mb=peak)
    larger, peak = isolated(prepare, 10 * usual)
    yield Row(job.format(f"{10 * usual:,}"), larger, "a tenth of the size", seconds, peak)


def _measure(prepare, args):
    seconds = cpu_seconds(prepare(*args), repeats=1, warm=False)
    return seconds, _peak_mb()


def _peak_mb():
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would include the parent's peak
        line = next(x for x in status.read_text().splitlines() if x.startswith("VmHWM"))
        return int(line.split()[1]) / 1024
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
