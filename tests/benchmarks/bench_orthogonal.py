"""Benchmarks of higher-order orthogonalization.

To compare with pytwoway, set PYTWOWAY_PYTHON to the interpreter of an environment that has it.
"""

import functools
import os
import subprocess
import tempfile
import warnings
from pathlib import Path

import bayesdebias as bd
from tests.benchmarks.harness import Row, cpu_seconds, isolated, scaling
from tests.orthogonal import designs

PAPER_PAIRS = 9_163


def teams(pairs, **options):
    data = designs.teams(scale=pairs / PAPER_PAIRS, truth=(1.0, 1.0, 1.0, 1.0))
    return functools.partial(bd.team_production, data, **designs.TEAM_COLUMNS, **options)


def panel(family, units):
    lags = int(family == "gaussian")
    data = designs.panel(family, units, periods=8, rho=0.5 * lags)
    return lambda: bd.orthogonal_panel("y ~ x", data, family=family, lags=lags, **designs.PANEL)


def general(units):
    data, model = designs.panel("probit", units, periods=8), designs.binary_model()
    return lambda: bd.orthogonal_gmm(model, data, preliminary="guess", **designs.PANEL)


def decomposition(rows):
    warnings.simplefilter("ignore", bd.DataWarning)  # a few rows are not connected
    data = designs.labour_market(workers=rows // 5, firms=rows // 100, periods=5, moving=0.15)
    return lambda: bd.variance_decomposition("y ~ x", data, effects=["worker", "firm"])


def against_pytwoway(python, rows=1_000_000):
    warnings.simplefilter("ignore", bd.DataWarning)
    data = designs.labour_market(workers=rows // 5, firms=rows // 100, periods=5, moving=0.15)
    data = data.assign(y=data["y"] - data["x"], t=data.index % 5)
    job = functools.partial(bd.variance_decomposition, "y ~ 1", data, effects=["worker", "firm"])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "jobs.csv"
        data[["worker", "firm", "t", "y"]].set_axis(list("ijty"), axis=1).to_csv(path, index=False)
        script = Path(__file__).with_name("pytwoway_peer.py")
        done = subprocess.run(
            [python, script, path], cwd=folder, capture_output=True, text=True, check=True
        )
    seconds, *theirs = map(float, done.stdout.splitlines()[-1].split())
    ours = job()
    assert (abs(ours.params[1:3] - theirs) < ours.std_errors[1:3]).all(), (ours, theirs)
    title = f"Variance decomposition, {rows:,} rows, {rows // 100:,} firms"
    peer = "pytwoway's heteroskedastic correction"
    return Row(title, cpu_seconds(job, 1, warm=False), peer, seconds, target="at most 0.2")


def run():
    if "PYTWOWAY_PYTHON" in os.environ:
        yield against_pytwoway(os.environ["PYTWOWAY_PYTHON"])
    yield Row(
        "Team production, order 6, 9,163 pairs, 20 splits",
        cpu_seconds(teams(PAPER_PAIRS, order=6)),
        "the plug-in fit",
        cpu_seconds(teams(PAPER_PAIRS, order=0)),
        target="at most 6",
    )
    one_split = teams(PAPER_PAIRS, order=6, splits=1)
    triples, model = designs.first_split_as_table(one_split()), designs.ces_model()
    yield Row(
        "Team production, order 6, 9,163 pairs, one split",
        cpu_seconds(one_split),
        "the general engine on the same triples",
        cpu_seconds(
            lambda: bd.orthogonal_gmm(model, triples, preliminary={"a": "a", "b": "b"}, order=6),
            repeats=1,
            warm=False,
        ),
        target="at most 0.1",
    )
    small, small_peak = isolated(decomposition, 100_000)
    yield Row("Variance decomposition, 100,000 rows", small, peak_mb=small_peak)
    large, peak = isolated(decomposition, 1_000_000)
    job = "Variance decomposition, 1,000,000 rows, 10,000 firms"
    yield Row(job, large, "a tenth of the size", small, peak, "under 60 s and 2,000 MB")
    yield from scaling("Team production, order 4, {} pairs", teams, PAPER_PAIRS)
    yield from scaling("Orthogonal probit, {} units x 8", functools.partial(panel, "probit"), 5_000)
    autoregression = functools.partial(panel, "gaussian")
    yield from scaling("Orthogonal autoregression, {} units x 8", autoregression, 10_000)
    yield from scaling("Orthogonal GMM, user's probit, {} units x 8", general, 5_000)
