"""`afd`, whose plug-in is the fixed-effects estimator."""

from collections.abc import Callable
from functools import partial

import numpy as np

import bayesdebias as bd
from models.checks import Case, Comparison
from models.designs.differencing import PANEL, Simulated, continuous, treated_late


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
]
