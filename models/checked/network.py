"""`mes`, whose plug-in is the estimate ± 1.96 standard errors."""

from functools import partial

import numpy as np

import bayesdebias as bd
from models.checks import Case, Comparison
from models.designs.network import schools


def _wald(fit: bd.Result) -> tuple[float, float]:
    margin = 1.96 * fit.std_errors["alpha"]
    return fit.params["alpha"] - margin, fit.params["alpha"] + margin


def _schools(isolates: float, rng: np.random.Generator) -> Case:
    data, w = schools(isolates, rng)
    return Case(partial(bd.mes, "y ~ x1 + x2", data, network=w, group="school"), -0.4, _wald)


DESIGNS = [
    Comparison("`mes`: schools, 15% isolates", "alpha", partial(_schools, 0.15)),
    Comparison("`mes`: schools, no isolates", "alpha", partial(_schools, 0.0)),
]
