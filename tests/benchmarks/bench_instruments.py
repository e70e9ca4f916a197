"""`iv` against linearmodels and pyfixest, and with `peer_iv` at ten times the usual size."""

import functools
import warnings

import numpy as np
import pandas as pd

import bayesdebias as bd
from models.designs.instruments import judges
from models.twostage_peers import FORMULA, simulate
from models.twostage_table1 import design_b
from tests.benchmarks.harness import Row, cpu_seconds, isolated, scaling


def instrumented(rows):
    rng = np.random.default_rng(0)
    z, error = rng.normal(size=(rows, 20)), rng.normal(size=rows)
    d = 0.1 * z.sum(axis=1) + error + rng.normal(size=rows)
    data = pd.DataFrame(z).add_prefix("z")
    formula = f"y ~ [d ~ {' + '.join(data.columns)}]"
    return functools.partial(bd.iv, formula, data.assign(y=d + error, d=d))


def peers(rows):
    data, edges = simulate(np.random.default_rng(0), rows // 100, 100)
    return lambda: bd.peer_iv(FORMULA, data, network=edges, node="id", group="school")


def panel(rows=300_000):
    rng = np.random.default_rng(0)
    firm, year = rng.integers(4_950, size=rows), rng.integers(50, size=rows)
    x, z1, z2, u, e = rng.normal(size=(5, rows))
    effect = rng.normal(size=4_950)[firm] + rng.normal(size=50)[year]
    d = 0.3 * (z1 + z2) + x + effect + u
    columns = {"y": d + x + effect + u + e, "d": d, "x": x, "z1": z1, "z2": z2}
    return pd.DataFrame(columns | {"firm": firm, "year": year, "w": rng.uniform(1, 3, rows)})


def court_cases(cluster, visiting):
    data, _ = judges(np.random.default_rng(0), courts=50, bench=20, cases=200, visiting=visiting)
    warnings.simplefilter("ignore", bd.InferenceWarning)  # judges lie inside their courts
    return lambda: bd.iv("y ~ age | court + month | d ~ C(judge)", data, cluster=cluster)


def against_pyfixest():
    import pyfixest

    data = panel()
    formula = "y ~ x | firm + year | d ~ z1 + z2"
    for label, ours, theirs in (
        ("robust", {}, {"vcov": "hetero"}),
        ("clustered", {"cluster": "firm"}, {"vcov": {"CRV1": "firm"}}),
        (
            "weighted, two-way clusters",
            {"cluster": ["firm", "year"], "weights": "w"},
            {"vcov": {"CRV1": "firm+year"}, "weights": "w"},
        ),
    ):
        yield Row(
            f"iv, {label} (300,000 rows, 5,000 absorbed levels)",
            cpu_seconds(functools.partial(bd.iv, formula, data, **ours), 2),
            "pyfixest 2SLS",
            cpu_seconds(functools.partial(pyfixest.feols, formula, data, **theirs), 2),
            target="at most 2",
        )


def many_judges():
    for label, *design in (
        ("robust", None, 0.0),
        ("clustered by court", "court", 0.0),
        ("10% of cases in other courts", "court", 0.1),
    ):
        seconds, peak = isolated(court_cases, *design)
        job = f"iv, {label} (200,000 rows, 1,000 judges)"
        yield Row(job, seconds, peak_mb=peak, target="under 10 s")


def against_linearmodels():
    from linearmodels import IV2SLS

    formula, data = design_b(np.random.default_rng(0), 2000, 4)
    ours = cpu_seconds(lambda: bd.iv(formula, data), 5)
    job = "iv, design B (2,000 rows, 179 instruments)"
    theirs = cpu_seconds(lambda: IV2SLS.from_formula(formula, data).fit(), 5)
    yield Row(job, ours, "linearmodels 2SLS, from the formula", theirs, target="at most 1")
    z = data.iloc[:, 2:].assign(one=1.0)
    theirs = cpu_seconds(lambda: IV2SLS(data["y"], None, data["d"], z).fit(), 5)
    yield Row(job, ours, "linearmodels 2SLS, from columns", theirs, target="at most 1")


def run():
    yield from against_linearmodels()
    yield from against_pyfixest()
    yield from many_judges()
    yield from scaling("iv ({} rows, 20 instruments)", instrumented, 20_000)
    yield from scaling("peer_iv ({} nodes, 40 instruments)", peers, 5_000)
