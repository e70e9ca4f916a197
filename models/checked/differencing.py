"""`afd`, whose plug-in is the fixed-effects estimator."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import bayesdebias as bd
from models.checks import Case, Comparison
from models.designs.differencing import (
    PANEL,
    Simulated,
    continuous,
    linked,
    long_form,
    treated_late,
)


def regional(rng: np.random.Generator, units: int = 600, periods: int = 5) -> pd.DataFrame:
    """Simulate a probit with gaps, in 30 regions that share some of x and a fifth of the noise."""
    region = np.arange(units) % 30
    trait, own, effect = linked(rng, units, periods)
    policy, shock = rng.normal(size=(2, 30, periods))[:, region]
    x = 0.7 * (own + policy)
    latent = x + effect + np.sqrt(0.2) * shock + np.sqrt(0.8) * rng.normal(size=x.shape)
    weight = 1 + (trait > 0)
    data = long_form(latent > 0, x=x, latent=latent, region=region[:, None], weight=weight)
    return data[rng.random(len(data)) < 0.9]


def _regional(rng: np.random.Generator) -> Case:
    options = {"cluster": "region", "weights": "weight"}
    return Case(partial(bd.afd, "y ~ x", regional(rng), **PANEL, **options), 1.0)


def _afd(
    simulate: Callable[[np.random.Generator], Simulated], rng: np.random.Generator, **options: int
) -> Case:
    data, formula, *_ = simulate(rng)
    return Case(partial(bd.afd, formula, data, **PANEL, **options), 1.0)


_LINKED = partial(continuous, 500, 4)

DESIGNS = [
    Comparison("`afd`: 4 periods, effects follow the regressor", "x", partial(_afd, _LINKED)),
    Comparison("`afd`: the same at order 0", "x", partial(_afd, _LINKED, order=0)),
    Comparison(
        "`afd`: 4 periods, rare outcome, effects N(-3, 1)",
        "x",
        partial(_afd, partial(treated_late, -3, 1)),
    ),
    Comparison("`afd`: weights, gaps, and shocks shared in 30 regions", "x", _regional),
]
