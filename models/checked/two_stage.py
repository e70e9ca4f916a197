"""`two_stage`, on tables, on PyMC models with a normal likelihood, and on a grid."""

from functools import partial

import numpy as np
import pandas as pd

import bayesdebias as bd
from models import first_stages
from models.checks import Case, Comparison
from models.designs import discrete_first_stages as discrete


def _table(rng: np.random.Generator, noise: float, term: str = "u", family="gaussian") -> Case:
    """Make 300 published estimates of unequal precision, and a control that predicts the truth."""
    w = rng.normal(size=300)
    effects = 0.25 * w + 0.45 * rng.normal(size=300)
    errors = noise * rng.choice([0.6, 1.0, 1.4], 300)
    table = pd.DataFrame({"id": range(300), "u": rng.normal(effects, errors), "se": errors})
    first = bd.FirstStage.from_estimates(table, id="id", estimate="u", std_error="se")
    index = effects + 0.2 * w
    y = rng.normal(index, 0.4) if family == "gaussian" else rng.poisson(np.exp(1 + index))
    data = pd.DataFrame({"id": range(300), "w": w, "y": y})
    fit = partial(bd.two_stage, f"y ~ {term} + w", data, first=first, family=family)
    return Case(fit, 1.0 if term == "u" else effects.std(ddof=1))


def _normal(make, term: str, rng: np.random.Generator) -> Case:
    case = make(rng)
    return Case(case.fit, case.truth[term])


def _grid(build, rng: np.random.Generator) -> Case:
    formula, data, first = build(rng)
    return Case(partial(bd.two_stage, formula, data, first=first, progress=False), 1.0)


def _on_normal(name: str, make, term: str) -> Comparison:
    return Comparison(f"`two_stage`: {name}", term, partial(_normal, make, term), 100)


def _on_grid(name: str, build) -> Comparison:
    return Comparison(f"`two_stage`: {name}", "effect", partial(_grid, build), 100, 16, 4)


DESIGNS = [
    Comparison("`two_stage`: a table of precise estimates", "u", partial(_table, noise=0.08)),
    Comparison("`two_stage`: a table of noisy estimates", "u", partial(_table, noise=0.35)),
    Comparison(
        "`two_stage`: the same, per standard deviation",
        "scale(u)",
        partial(_table, noise=0.35, term="scale(u)"),
    ),
    Comparison(
        "`two_stage`: the same, for counts", "u", partial(_table, noise=0.35, family="poisson"), 100
    ),
    _on_normal("400 groups of 3, a control with r = 0.13", first_stages.weak_control, "w"),
    _on_normal("value-added and earnings of the same pupils", first_stages.same_pupils, "u"),
    _on_normal("firms crossed with sorted workers", first_stages.crossed, "premium"),
    _on_grid("chances from ten trials, uniform prior", partial(discrete.counts, "uniform")),
    _on_grid("skewed log rates from six events each", discrete.small_counts),
]
