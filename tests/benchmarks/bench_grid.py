"""First stages on a grid: what the correction costs once the draws are made."""

import numpy as np
import pandas as pd

import bayesdebias as bd
from models.designs import discrete_first_stages as designs
from tests.benchmarks.harness import Row, cpu_seconds, isolated


def chances(groups):
    import pymc as pm

    rng = np.random.default_rng(0)
    truth, w = rng.beta(3, 5, groups), rng.normal(size=groups)
    wins = rng.binomial(10, truth)
    with pm.Model(coords={"group": range(groups)}) as model:
        pm.Binomial("wins", 10, pm.Beta("effect", 1, 1, dims="group"), observed=wins)
    first = designs.paired(model, effect=(["group"], rng.beta(1 + wins, 11 - wins, (400, groups))))
    data = pd.DataFrame({"group": range(groups), "w": w, "y": truth + w + rng.normal(size=groups)})
    return lambda: bd.two_stage("y ~ effect + w", data, first=first)


def run():
    rng = np.random.default_rng(0)
    jobs = {
        "Dirichlet shares (1,000 documents, 3 topics)": designs.topic_shares(0.3, rng, 1000),
        "Rasch model (1,000 people, 12 items)": designs.item_responses(rng, 1000),
    }
    for name, (formula, data, first) in jobs.items():
        seconds = cpu_seconds(lambda: bd.two_stage(formula, data, first=first), 1)  # noqa: B023
        yield Row(f"two_stage, {name}", seconds, target="under 3 seconds")
    seconds, peak = isolated(chances, 100_000)
    job = "two_stage, ten trials each (100,000 groups, 400 draws)"
    yield Row(job, seconds, peak_mb=peak, target="under 60 seconds and 3 GB")
