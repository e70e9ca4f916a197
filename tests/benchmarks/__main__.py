"""Run the benchmarks: python -m tests.benchmarks [differencing twostage ...]"""

import importlib
import os
import platform
import sys
import warnings
from pathlib import Path


def hardware():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    cpu = next((x.split(":")[1].strip() for x in lines if "model name" in x), platform.processor())
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    return f"{cpu}, {os.cpu_count()} cores, {memory:.0f} GiB, Python {platform.python_version()}"


def main(methods):
    warnings.simplefilter("ignore")
    files = sorted(Path(__file__).parent.glob("bench_*.py"))
    print(f"{hardware()}; CPU seconds on one thread\n")
    print("| Job | Seconds | Against | Its seconds | Ratio | Peak MB | Target |")
    print("|---|--:|---|--:|--:|--:|---|")
    for method in methods or [file.stem.removeprefix("bench_") for file in files]:
        for row in importlib.import_module(f"tests.benchmarks.bench_{method}").run():
            other = row.against_seconds
            cells = [
                row.job,
                f"{row.seconds:.3g}",
                row.against,
                f"{other:.3g}" if other else "",
                f"{row.seconds / other:.3g}" if other else "",
                f"{row.peak_mb:,.0f}" if row.peak_mb else "",
                row.target,
            ]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    # One thread for us and the peers alike, set before any of them loads.
    for library in ("OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    main(sys.argv[1:])
