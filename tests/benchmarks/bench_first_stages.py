"""`two_stage` on PyMC first stages of 1,000 draws, leaving out their sampling."""

import warnings

import numpy as np
import pandas as pd

import bayesdebias as bd
from tests.benchmarks.harness import Row, cpu_seconds, isolated

DRAWS = 1000
_DISTINCT = 50  # draws that are made and then repeated, since only their number costs time


def repeated(case):
    """Give the job of fitting a case, with its draws repeated up to the full number."""
    model, draws = case.first
    draws = draws.isel(draw=np.arange(DRAWS // 2) % draws.sizes["draw"])
    draws = draws.map(lambda values: values.copy(data=np.ascontiguousarray(values)))

    def fit(formula=case.formula):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bd.BayesDebiasWarning)  # repeated draws mix badly
            return bd.two_stage(formula, case.data, first=(model, draws), **case.options)

    return fit


def groups(count):
    from models._posteriors import one_way
    from models.first_stages import Case

    rng = np.random.default_rng(0)
    u, group = 0.5 * rng.normal(size=count), np.repeat(np.arange(count), 4)
    first = one_way(rng, group, rng.normal(u[group]), count=_DISTINCT)
    data = pd.DataFrame({"group": range(count), "y": rng.normal(u), "w": rng.normal(size=count)})
    return repeated(Case("y ~ u + w", data, first, {}))


def crossed(workers):
    from models import first_stages

    rng = np.random.default_rng(0)
    return repeated(first_stages.crossed(rng, workers, workers // 25, count=_DISTINCT))


def shares(count):
    import pymc as pm

    from models._posteriors import dataset
    from models.first_stages import Case

    rng, coords = np.random.default_rng(0), {"doc": np.arange(count)}
    theta = rng.dirichlet([0.5] * 3, count)
    words = rng.multinomial(10, theta)
    with pm.Model(coords=coords) as model:
        topics = pm.Dirichlet("theta", np.ones(3), shape=(count, 3))
        pm.Multinomial("words", 10, topics, observed=words)
        pm.Deterministic("share", topics[:, 0], dims="doc")
    draws = rng.gamma(1 + words, size=(DRAWS, count, 3))
    draws /= draws.sum(axis=2, keepdims=True)
    first = model, dataset(coords, theta=("doc", "topic", draws), share=("doc", draws[..., 0]))
    data = pd.DataFrame(coords).assign(y=rng.normal(theta[:, 0], 0.1))
    return repeated(Case("y ~ share", data, first, {}))


def run():
    from models import first_stages

    series = repeated(first_stages.over_time(np.random.default_rng(0)))
    jobs = {"a hierarchical": groups(1000), "an AR": series, "a Dirichlet": shares(1000)}
    for prior, job in jobs.items():
        cold = cpu_seconds(job, 1, warm=False)
        name = f"two_stage, 1,000 entries with {prior} prior"
        yield Row(name, cpu_seconds(job, 2, False), "its first call", cold, target="under 3 s")
    large = {
        "100,000 groups of four": (groups, 100_000),
        "50,000 workers crossed with 2,000 firms": (crossed, 50_000),
    }
    for name, (prepare, size) in large.items():
        seconds, peak = isolated(prepare, size)
        yield Row(f"two_stage, {name}", seconds, peak_mb=peak, target="under 60 s and 3,000 MB")
