"""`lmm`, whose plug-in ignores the groups, and `plmm`, whose plug-in is a linear mixed model."""

from functools import partial

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import bayesdebias as bd
from models import mixed_designs
from models.checks import Case, Comparison
from models.designs.mixed import EFFECT, omitted, trial


def _lmm(fixed: str, random: str, data: pd.DataFrame, **options: str) -> Case:
    def pooled(_: bd.Result) -> tuple[float, float]:
        return tuple(smf.ols(fixed, data).fit(use_t=False).conf_int().loc["x"])

    fit = partial(bd.lmm, f"{fixed} + {random}", data, reml=True, **options)
    return Case(fit, EFFECT, pooled)


def _trial(rng: np.random.Generator) -> Case:
    return _lmm("y ~ x + w", "(1 | id)", trial(12, rng))


def _slopes(rng: np.random.Generator) -> Case:
    return _lmm("y ~ x + w0 + w1", "(1 + x | id)", omitted("slopes", rng))


def districts(rng: np.random.Generator, count: int = 40) -> pd.DataFrame:
    """Simulate four groups of 2 to 8 in each district, which share a shock and most of x."""
    group = np.repeat(np.arange(4 * count), rng.integers(2, 9, 4 * count))
    policy, shock = rng.normal(size=(2, count))[:, group // 4]
    own, error = rng.normal(size=(2, len(group)))
    x = policy + own / 2
    y = EFFECT * x + 0.6 * (shock + rng.normal(size=4 * count)[group]) + error
    return pd.DataFrame({"y": y, "x": x, "id": group, "district": group // 4})


def _districts(rng: np.random.Generator) -> Case:
    return _lmm("y ~ x", "(1 | id)", districts(rng), cluster="district")


def _plmm(data: pd.DataFrame) -> Case:
    formula = "y ~ x + (1 | id)"
    adjust = [name for name in data if name.startswith("w")]
    fit = partial(bd.plmm, formula, data, adjust=adjust, repeats=1, progress=False)
    linear = " + ".join([formula, *adjust])
    return Case(fit, EFFECT, lambda _: bd.lmm(linear, data, small_sample=False))


def _mild(kind: str, rng: np.random.Generator) -> Case:
    return _plmm(omitted(kind, rng))


def _strong(rng: np.random.Generator) -> Case:
    return _plmm(mixed_designs.simulate("strong_smooth", 80, rng).data)


DESIGNS = [
    Comparison("`lmm`: 60 groups with random slopes", "x", _slopes, 400, 50),
    Comparison("`lmm`: a trial of 12 groups", "x", _trial, 400, 50),
    Comparison("`lmm`: groups clustered in 40 districts", "x", _districts, 400, 50),
    Comparison("`plmm`: mild confounding", "x", partial(_mild, "mild"), 150, 30, 4),
    Comparison("`plmm`: unequal error variances", "x", partial(_mild, "unequal"), 150, 30, 4),
    Comparison("`plmm`: strong smooth confounding", "x", _strong, 150, 30, 4),
]
