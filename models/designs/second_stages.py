"""Second stages on tables of estimates, and on the first stages of the paper's designs C and D."""

import functools

import numpy as np
import pandas as pd

import bayesdebias as bd
from models import twostage_copula, twostage_table1
from models.calibration import Design, Sample

_SIZES = np.round(np.exp(np.random.default_rng(0).normal(1.75, 1.05, 85))).clip(1, 116)


def _first_stage(rng, effects, errors):
    table = pd.DataFrame(
        {"id": range(len(effects)), "u": rng.normal(effects, errors), "se": errors}
    )
    return bd.FirstStage.from_estimates(table, id="id", estimate="u", std_error="se")


def _sample(fit, truth):
    return Sample(fit, truth, fit.plug_in)


def unequal_groups(rng, precision=1.0, several_rows=False):
    """Fit 85 effects measured on 1 to 116 observations, beside a control that predicts them."""
    w = rng.normal(size=85)
    effects = 0.33 * (0.5 * w + np.sqrt(0.75) * rng.normal(size=85))
    first = _first_stage(rng, effects, 0.76 / np.sqrt(precision * _SIZES))
    ids = np.repeat(np.arange(85), _SIZES.astype(int) if several_rows else 1)
    data = pd.DataFrame({"id": ids, "w": w[ids], "y": rng.normal(effects[ids], 0.3)})
    return _sample(bd.two_stage("y ~ u + w", data, first=first), 1.0)


def absorbed(rng, family="gaussian", size=2, count=400):
    """Absorb districts of ``size`` schools, whose effects take about half of the variation."""
    district = np.arange(count) // size
    level = rng.normal(size=count // size)[district]
    # With pairs, chance alone puts half of the variation between the districts.
    effects = 0.6 * rng.normal(size=count) + 0.7 * np.sqrt(1 - 2 / size) * level
    first = _first_stage(rng, effects, rng.choice([0.25, 0.35, 0.5], count))
    ids = np.repeat(np.arange(count), 3 if family == "gaussian" else 1)
    index = effects[ids] + 0.3 * level[ids]
    y = rng.normal(index, 0.5) if family == "gaussian" else rng.poisson(np.exp(1 + index))
    data = pd.DataFrame({"id": ids, "district": district[ids], "y": y})
    return _sample(bd.two_stage("y ~ u | district", data, first=first, family=family), 1.0)


def few_clusters(rng):
    """Cluster 360 schools in 12 states, which share effects and shocks."""
    state = np.arange(360) // 30
    effects = 0.4 * (rng.normal(size=360) + rng.normal(size=12)[state])
    y = rng.normal(effects + 0.3 * rng.normal(size=12)[state], 0.4)
    data = pd.DataFrame({"id": range(360), "state": state, "y": y})
    first = _first_stage(rng, effects, 0.35)
    return _sample(bd.two_stage("y ~ u", data, first=first, cluster="state"), 1.0)


def per_standard_deviation(rng):
    """Estimate the effect of one standard deviation of the true effects."""
    effects = 0.5 * rng.normal(size=200)
    data = pd.DataFrame({"id": range(200), "y": rng.normal(effects, 0.2)})
    first = _first_stage(rng, effects, rng.choice([0.25, 0.5], 200))
    return _sample(bd.two_stage("y ~ scale(u)", data, first=first), effects.std(ddof=1))


def shrunk_table(rng, count=100, has_control=True):
    """Fit posterior means of unequal precision, whose prior may lack the control."""
    w = rng.normal(size=count)
    effects, errors = rng.normal(0.3 * w, 0.4), np.exp(rng.normal(-1, 0.5, count))
    mean, variance = (0.3 * w, 0.4**2) if has_control else (0.0, 0.5**2)
    kept = variance / (variance + errors**2)
    shrunk = mean + kept * (rng.normal(effects, errors) - mean)
    table = pd.DataFrame({"id": range(count), "u": shrunk, "se": errors * np.sqrt(kept)})
    first = bd.FirstStage.from_estimates(table, id="id", estimate="u", std_error="se")
    data = pd.DataFrame({"id": range(count), "w": w, "y": rng.normal(effects, 0.5)})
    return _sample(bd.two_stage("y ~ u + w", data, first=first, pooled=True), 0.0)


def design_c(rng):
    """Fit counts on a probability that a spline predicts, with the default correction."""
    data = twostage_table1.design_c(rng, 500)
    first = bd.FirstStage.from_ols({"p": twostage_table1.SPLINE}, data.dropna())
    fit = bd.two_stage("y ~ p", data[["y", "z"]], first=first, family="poisson", draws=200)
    return _sample(fit, twostage_table1.TRUTH["p"])


def design_d(rng):
    """Fit a copula on GARCH margins, with the paper's median correction."""
    (fit,) = twostage_copula.fits(500, 100, rng, ["median"])
    return _sample(fit, np.log(twostage_copula.CLAYTON))


_TABLE = "two_stage, from_estimates"
DESIGNS = [
    Design(
        f"{_TABLE}: 85 groups of 1 to 116, with a control", "u", unequal_groups, replications=400
    ),
    Design(
        f"{_TABLE}: the same, with a hundredth of the noise variance",
        "u",
        functools.partial(unequal_groups, precision=100),
        replications=400,
    ),
    Design(
        f"{_TABLE}: the same groups, with a row for each member",
        "u",
        functools.partial(unequal_groups, several_rows=True),
    ),
    Design(f"{_TABLE}: absorbed pairs take half the variation", "u", absorbed, replications=1200),
    Design(
        f"{_TABLE}: absorbed groups of 10 take half the variation",
        "u",
        functools.partial(absorbed, size=10),
        replications=400,
    ),
    Design(
        f"{_TABLE}: Poisson, absorbed groups of 10",
        "u",
        functools.partial(absorbed, family="poisson", size=10, count=200),
        replications=100,
    ),
    Design(f"{_TABLE}: 12 clusters", "u", few_clusters),
    Design(f"{_TABLE}: the effect per standard deviation", "scale(u)", per_standard_deviation),
    Design(f"{_TABLE}: 100 shrunk estimates, whose prior has the control", "w", shrunk_table),
    Design(
        f"{_TABLE}: 100 shrunk estimates, whose prior omits the control",
        "w",
        functools.partial(shrunk_table, has_control=False),
        violated=True,
    ),
    Design("two_stage, from_ols: the paper's design C, 500 rows", "p", design_c),
    Design(
        "two_stage, Objective: the paper's design D, 500 periods, median correction",
        "log_theta",
        design_d,
        replications=100,
    ),
]
