"""One small job for each estimator, run through the tests that all of them must pass."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from inspect import signature

import numpy as np
import pandas as pd
import xarray as xr

import bayesdebias as bd


@dataclass(frozen=True)
class Case:
    function: Callable
    data: pd.DataFrame
    options: dict
    formula: str | None = None  # its first regressor is x, and its outcome y
    ids: tuple = ()  # id columns that nothing outside the table refers to
    unit: str | None = None  # what absorbs a term that is constant within it
    parallel: dict | None = None  # changes that make it several jobs
    follow_ups: tuple = ()  # methods that return a further Result

    def fit(self, data=None, **changes):
        arguments = {"data": self.data if data is None else data, **self.options, **changes}
        if self.formula:
            arguments.setdefault("formula", self.formula)
        return self.function(**arguments)

    def takes(self, option):
        return option in signature(self.function).parameters


def panel(units=150, periods=6, seed=0, related=0.3):
    rng = np.random.default_rng(seed)
    unit, time = np.divmod(np.arange(units * periods), periods)
    effect = rng.normal(size=units)[unit]
    x, w, noise = rng.normal(size=(3, len(unit)))
    x += related * effect + 0.5 * np.sin(w)
    z = rng.integers(0, 2, len(unit)).astype(float)
    columns = {"id": unit, "t": time, "x": x, "z": z, "w": w, "block": unit // 3}
    return pd.DataFrame(columns).assign(y=0.7 * x - 0.4 * z + effect + noise)


def binary_panel(units=150, periods=6):
    data = panel(units, periods)
    return data.assign(y=(data["y"] > 0).astype(float))


def generated(groups=120):
    rng = np.random.default_rng(1)
    data, skill = panel(groups, 2), rng.normal(size=groups)
    estimates = skill + 0.3 * rng.normal(size=groups)
    draws = estimates + 0.3 * rng.normal(size=(2, 400, groups))
    first = xr.Dataset({"skill": (("chain", "draw", "id"), draws)}, {"id": np.arange(groups)})
    return data.assign(y=data["y"] + skill[data["id"]]), first


def instrumented():
    data = panel()
    a, b, error = np.random.default_rng(2).normal(size=(3, len(data)))
    return data.assign(a=a, b=b, d=a + b + error, y=data["y"] + a + b + 2 * error)


def teams(workers=500, pairs=700):
    rng = np.random.default_rng(3)
    skill = 1.2 * rng.normal(size=workers)
    solo, first = np.repeat(np.arange(workers), 8), rng.integers(0, workers, pairs)
    second = (first + rng.integers(1, workers, pairs)) % workers
    joint = np.logaddexp(skill[first], skill[second]) - np.log(2) + 0.4 * rng.normal(size=pairs)
    logs = np.concatenate([skill[solo] + 0.4 * rng.normal(size=len(solo)), joint, joint])
    team = np.concatenate([np.arange(len(solo)), *[len(solo) + np.arange(pairs)] * 2])
    worker = np.concatenate([solo, first, second])
    return pd.DataFrame({"team": team, "worker": worker, "y": np.exp(logs)})


def peers():
    data, links, others = bd.simulate_mes(groups=40, peer_beta=(-1.0, 0.5), seed=4)
    data = data.rename(columns={"x1": "x", "x2": "z"})
    return data.assign(block=data["group"]), links, others


def _mean(theta, eta, x):
    return eta["a"] + theta["x"] * x["x"]


def _variance(theta, eta, x):
    return theta["sigma2"]


def _unit_means(rows):
    return rows.groupby("id", observed=True)["y"].mean()


@functools.cache
def cases():
    second, first = generated()
    nodes, links, others = peers()
    by_unit = {"unit": "id", "time": "t"}
    linked = {"network": links, "node": "id", "group": "group"}
    model = bd.GaussianModel(
        mean=_mean,
        variance=_variance,
        outcome="y",
        parameters={"x": 0.5, "sigma2": 1.0},
        effects=["a"],
        covariates=["x"],
    )
    firm = np.random.default_rng(5).integers(0, 30, 900)
    firms = panel().assign(firm=firm, y=lambda data: data["y"] + np.sin(firm))
    return {
        "afd": Case(
            bd.afd,
            binary_panel(periods=4),
            by_unit,
            "y ~ x + z",
            ids=("id",),
            unit="id",
            parallel={"data": binary_panel(1700, 8), "order": 2},
            follow_ups=("average_effects",),
        ),
        "two_stage": Case(
            bd.two_stage, second, {"first": first, "pooled": False}, "y ~ x + z + skill"
        ),
        "iv": Case(bd.iv, instrumented(), {}, "y ~ x + z + [d ~ a + b]"),
        "peer_iv": Case(
            bd.peer_iv,
            nodes,
            linked | {"depth": 2},
            "y ~ x + z",
            ids=("group",),
            unit="group",
            follow_ups=("multiplier",),
        ),
        "team_production": Case(
            bd.team_production,
            teams(),
            {"team": "team", "worker": "worker", "output": "y", "order": 2, "splits": 2},
            ids=("team", "worker"),
            parallel={"splits": 24},
            follow_ups=("average_output",),
        ),
        "orthogonal_panel": Case(
            bd.orthogonal_panel,
            binary_panel(periods=8),
            by_unit | {"splits": 2},
            "y ~ x + z",
            ids=("id",),
            unit="id",
            parallel={"splits": 24},
            follow_ups=("average_effects",),
        ),
        "orthogonal_gmm": Case(
            bd.orthogonal_gmm,
            panel(),
            by_unit | {"model": model, "preliminary": _unit_means, "splits": 2},
            ids=("id",),
            parallel={"splits": 24},
        ),
        "variance_decomposition": Case(
            bd.variance_decomposition,
            firms,
            {"effects": ["id", "firm"]},
            "y ~ x + z",
            ids=("id", "firm"),
            unit="id",
            parallel={"draws": 120},
        ),
        "mes": Case(
            bd.mes,
            nodes,
            linked | {"error_network": others},
            "y ~ x + z",
            ids=("group",),
            unit="group",
            follow_ups=("impacts",),
        ),
        "plmm": Case(
            bd.plmm,
            panel(related=0.0),  # random effects must be unrelated to x
            {"adjust": ["w"], "folds": 2, "repeats": 2},
            "y ~ x + z + (1 | id)",
            ids=("id",),
            parallel={"repeats": 6},
        ),
        "lmm": Case(bd.lmm, panel(), {}, "y ~ x + z + (1 | id)", ids=("id",)),
    }


@functools.cache
def reference(name):
    return cases()[name].fit()


def names(condition=lambda case: True):
    return [name for name, case in cases().items() if condition(case)]
