"""The first stage of the demo."""

from typing import Any

from bayesdebias.bayes._runtime import import_pymc
from bayesdebias.data import Ids
from bayesdebias.numerics import Floats


def skill_model(wages: Floats, men: Ids) -> Any:
    """Build a hierarchical model in which each wage is a man's ``skill`` plus noise."""
    pm = import_pymc()
    with pm.Model(coords={men.labels.name: men.labels}) as model:
        spread, noise = pm.HalfNormal("spread", 1), pm.HalfNormal("noise", 1)
        skill = pm.Normal("skill", 0, spread, dims=men.labels.name)
        pm.Normal("wage", skill[men.codes], noise, observed=wages)
    return model
