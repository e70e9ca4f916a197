"""Two-stage inference against statsmodels, and at ten times the usual size."""

import numpy as np
import pandas as pd
import xarray as xr

import bayesdebias as bd
from tests.benchmarks.harness import Row, cpu_seconds, isolated, scaling

DRAWS = 4000


def grouped(rows, groups, family="gaussian"):
    rng = np.random.default_rng(0)
    effects, group, x = rng.normal(size=groups), np.arange(rows) % groups, rng.normal(size=rows)
    index = 0.5 * effects[group] + 0.2 * x
    y = rng.poisson(np.exp(index)) if family == "poisson" else index + rng.normal(size=rows)
    draws = rng.normal(effects + 0.5 * rng.normal(size=groups), 0.5, (4, DRAWS // 4, groups))
    first = xr.Dataset({"a": (("chain", "draw", "g"), draws)}, {"g": np.arange(groups)})
    return pd.DataFrame({"y": y, "x": x, "g": group}), first


def linear(rows):
    data, first = grouped(rows, rows // 200)
    return lambda: bd.two_stage("y ~ a + x", data, first=first, pooled=False)


def tabulated(rows):
    rng = np.random.default_rng(0)
    effects = rng.normal(size=rows // 10)
    errors = rng.uniform(0.3, 1, len(effects))
    table = pd.DataFrame({"g": range(len(effects)), "a": rng.normal(effects, errors), "se": errors})
    data = pd.DataFrame({"g": rng.integers(0, len(effects), rows), "x": rng.normal(size=rows)})
    data["y"] = effects[data["g"]] + data["x"] + rng.normal(size=rows)

    def job():
        first = bd.FirstStage.from_estimates(table, id="g", estimate="a", std_error="se")
        return bd.two_stage("y ~ a + x", data, first=first, progress=False)

    return job


def poisson(rows):
    data, first = grouped(rows, rows // 20, "poisson")
    return lambda: bd.two_stage("y ~ a + x", data, first=first, pooled=False, family="poisson")


def run():
    import statsmodels.api as sm

    data, first = grouped(2000, 400, "poisson")
    draws = first["a"].to_numpy().reshape(DRAWS, -1)
    y, x, group = (data[name].to_numpy() for name in "yxg")

    def refit():
        for draw in draws[::20]:
            columns = np.column_stack([np.ones(len(y)), draw[group], x])
            sm.GLM(y, columns, sm.families.Poisson()).fit()

    theirs = 20 * cpu_seconds(refit, 1)
    for pooled in (False, True):
        options = {"first": first, "family": "poisson", "pooled": pooled}
        yield Row(
            f"two_stage, Poisson, pooled={pooled} (2,000 rows, 4,000 draws)",
            cpu_seconds(lambda options=options: bd.two_stage("y ~ a + x", data, **options)),
            "statsmodels for each draw (200 timed)",
            theirs,
            target="at most 0.1",
        )

    small, peak = isolated(linear, 100_000)
    yield Row("two_stage, linear (100,000 rows, 500 groups, 4,000 draws)", small, peak_mb=peak)
    large, peak = isolated(linear, 1_000_000)
    job = "two_stage, linear (1,000,000 rows, 5,000 groups, 4,000 draws)"
    yield Row(job, large, "a tenth of the size", small, peak, "under 2,000 MB")
    seconds, peak = isolated(tabulated, 1_000_000)
    job = "two_stage, from_estimates (1,000,000 rows, 100,000 ids)"
    yield Row(job, seconds, peak_mb=peak, target="under 20 s and 2,000 MB")
    yield from scaling("two_stage, Poisson ({} rows, 4,000 draws)", poisson, 10_000)
