"""Jobs just past the stated size limits, each of which must be refused before the work.

``python -m tests.benchmarks.limits [NAME ...]`` runs each in a process capped at 2 GB of address
space, and prints the CPU seconds until the refusal. It needs Linux.
"""

import os
import sys
import time
import warnings

import numpy as np
import pandas as pd
import xarray as xr

import bayesdebias as bd

CAP = 2 * 2**30
SECONDS = 5


def panel(rows=200_000, levels=2000, periods=4):
    rng = np.random.default_rng(0)
    row = np.arange(rows, dtype=np.int32)
    x, z, w = rng.standard_normal((3, rows), dtype=np.float32)
    columns = {"id": row // periods, "t": row % periods, "node": row, "g": row % levels}
    return pd.DataFrame(columns).assign(x=x, z=z, w=w, y=x + w, b=x + w > 0)


def tall(rows):
    """A table that takes no memory of its own."""
    column = np.broadcast_to(np.int8(1), rows)
    return pd.DataFrame(dict.fromkeys(["id", "node", "g", "x", "y", "b"], column), copy=False)


def wide(count, rows=2000):
    names = [f"a{j}" for j in range(count)]
    values = np.random.default_rng(0).standard_normal((rows, count), dtype=np.float32)
    return pd.concat([panel(rows), pd.DataFrame(values, columns=names)], axis=1), names


def pairs(rows):
    return pd.DataFrame({"a": np.arange(rows), "b": np.arange(rows) ^ 1})


def draws(units=100):
    values = np.random.default_rng(0).normal(size=(2, 200, units))
    return xr.Dataset({"u": (("chain", "draw", "t"), values)}, {"t": np.arange(units)})


def terms(template, count=22, rows=2000):
    data, names = wide(count, rows)
    return template.format(
        sum=" + ".join(names), factors=":".join(f"C({a} > 0)" for a in names)
    ), data


def job(function, *arguments, **options):
    return lambda: function(*arguments, **options)


def adjusted(count, rows):
    data, names = wide(count, rows)
    return job(bd.plmm, "y ~ x + (1 | id)", data, adjust=names)


# Each entry makes its input, and gives the call to time.
JOBS = {
    "formula, terms": lambda: job(bd.lmm, *terms("y ~ ({sum})**22 + (1 | id)")),
    "formula, terms in a sum": lambda: job(bd.lmm, *terms("y ~ {sum} + (1 | id)", 5001, 100)),
    "formula, product": lambda: job(bd.lmm, *terms("y ~ ({sum})**3*({sum})**3 + (1 | id)")),
    "formula, crossed factors": lambda: job(bd.lmm, *terms("y ~ {factors} + (1 | id)")),
    "formula, spline": lambda: job(bd.lmm, "y ~ bs(x, df=5000) + (1 | id)", panel()),
    "formula, columns": lambda: job(bd.lmm, "y ~ C(x):C(t) + (1 | id)", panel(8000)),
    "formula, cells": lambda: job(bd.two_stage, "y ~ u + C(g)", panel(levels=3000), first=draws()),
    "afd, rows": lambda: job(bd.afd, "b ~ x", tall(20_000_001), unit="id"),
    "afd, terms": lambda: job(bd.afd, "b ~ x + C(g)", panel(), unit="id"),
    "afd, categories": lambda: job(bd.afd, "g ~ x", panel(), unit="id", family="ordered_probit"),
    "afd, trials": lambda: job(bd.afd, "t ~ x", panel(), unit="id", trials=10**6),
    "afd, histories": lambda: job(bd.afd, "b ~ x", panel(periods=40), unit="id", block=40),
    "orthogonal_panel, terms": lambda: job(bd.orthogonal_panel, "b ~ x + C(g)", panel(), unit="id"),
    "orthogonal_panel, cells": lambda: job(
        bd.orthogonal_panel, "b ~ x + C(g)", panel(1_000_000, 190), unit="id"
    ),
    "variance_decomposition, rows": lambda: job(
        bd.variance_decomposition, "y ~ 1", tall(50_000_001), effects=["id", "g"]
    ),
    "variance_decomposition, cells": lambda: job(
        bd.variance_decomposition, "y ~ C(g)", panel(levels=1999), effects=["id", "t"]
    ),
    "team_production, rows": lambda: job(
        bd.team_production, tall(20_000_001), team="id", worker="g", output="y"
    ),
    "mes, nodes": lambda: job(bd.mes, "y ~ x", tall(2_000_001), network=pairs(10), node="node"),
    "mes, cells": lambda: job(bd.mes, "y ~ C(g)", panel(), network=pairs(200_000), node="node"),
    "mes, links": lambda: job(
        bd.mes,
        "y ~ x",
        panel(7200),
        network=np.triu(np.ones((7200, 7200), bool), 1) | np.tri(7200, k=-1, dtype=bool),
    ),
    "mes, one map": lambda: job(
        bd.mes,
        "y ~ x",
        panel(400_000, periods=200),
        network=pd.DataFrame(np.argwhere(~np.eye(200, dtype=bool))),
        node="t",
        group="id",
    ),
    "lmm, cells": lambda: job(bd.lmm, "y ~ C(g) + (1 | id)", panel()),
    "lmm, random effects": lambda: job(bd.lmm, "y ~ x + (1 + C(g) | id)", panel()),
    "plmm, regressors": lambda: job(bd.plmm, "y ~ C(g) + (1 | id)", panel(), adjust="w"),
    "plmm, categories": lambda: job(bd.plmm, "y ~ x + (1 | id)", panel(), adjust="C(g)"),
    "plmm, variables": lambda: adjusted(5001, 400),
    "iv, controls": lambda: job(bd.iv, "y ~ C(g):w + [x ~ z]", panel()),
    "iv, instruments": lambda: job(bd.iv, "y ~ [x ~ C(g):z]", panel()),
    "iv, dummy instruments": lambda: job(bd.iv, "y ~ [x ~ C(g)]", panel(levels=5001)),
    "iv, dummies and effects": lambda: job(bd.iv, "y ~ 1 | id | x ~ C(g)", panel()),
    "peer_iv, instruments": lambda: job(
        bd.peer_iv, "y ~ w:C(g)", panel(), network=pairs(200_000), node="node"
    ),
    "from_ols, parameters": lambda: job(bd.FirstStage.from_ols, "x ~ C(g)", panel(60_000, 6000)),
    "two_stage, draws": lambda: job(bd.two_stage, "y ~ u", panel(), first=draws(), draws=10**7),
}


def run(name):
    """Say how the job ended, and whether that was a refusal in time."""
    import resource

    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    resource.setrlimit(resource.RLIMIT_CPU, (4 * SECONDS, 4 * SECONDS))
    warnings.simplefilter("ignore")
    call = JOBS[name]()
    start = time.process_time()
    try:
        call()
        ending = "not refused"
    except Exception as error:
        ending = f"{type(error).__name__}: {error}"
    seconds = time.process_time() - start
    print(f"{name:32}{seconds:5.1f} s  {ending[:120]}", flush=True)
    return ending.startswith("InputError") and seconds < SECONDS


def main(wanted):
    failed = []
    for name in (name for name in JOBS if not wanted or name.startswith(tuple(wanted))):
        child = os.fork()
        if child == 0:
            os._exit(0 if run(name) else 1)
        if os.waitpid(child, 0)[1]:
            failed.append(name)
    print(f"Not refused in time: {failed}" if failed else "All were refused in time.")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
