"""Panels, teams and variance decompositions."""

from functools import partial

import numpy as np

import bayesdebias as bd
from models import orthogonal_teams
from models.checked.differencing import regional
from models.checks import Case, Comparison
from models.designs.orthogonal import binary_outcomes, series, two_kinds, wages
from models.orthogonal_panels import PANEL


def _series(rho: float, kind: str, rng: np.random.Generator) -> Case:
    data = series([rho], kind, rng, units=500)
    fit = partial(bd.orthogonal_panel, "y ~ 1", data, family="gaussian", lags=1, **PANEL)
    return Case(fit, rho)


def _probit(periods: int, mean: float, sd: float, rng: np.random.Generator) -> Case:
    data = binary_outcomes(periods, mean, sd, rng, units=500)
    return Case(partial(bd.orthogonal_panel, "y ~ x", data, splits=1, **PANEL), 0.5)


def _regional(rng: np.random.Generator) -> Case:
    options = {"cluster": "region", "splits": 1}
    return Case(partial(bd.orthogonal_panel, "y ~ x", regional(rng), **options, **PANEL), 1.0)


def _two_kinds(rng: np.random.Generator) -> Case:
    data = two_kinds("probit", 6, rng, units=600)
    return Case(partial(bd.orthogonal_panel, "y ~ x", data, splits=1, **PANEL), 1.0)


def _wages(kind: str, rho: float, term: str, rng: np.random.Generator) -> Case:
    data = wages(kind, rho, rng)
    fit = partial(bd.variance_decomposition, "y ~ 1", data, effects=["id", "firm"], progress=False)
    moments = np.cov(data["alpha"], data["psi"], ddof=0)
    truth = {"var_id": moments[0, 0], "var_firm": moments[1, 1], "cov_id_firm": moments[0, 1]}
    return Case(fit, truth[term])


def _teams(truth: tuple[float, ...], rng: np.random.Generator) -> Case:
    data = orthogonal_teams.simulate(orthogonal_teams.network(rng, 0.5), rng, truth)
    columns = orthogonal_teams.COLUMNS
    return Case(partial(bd.team_production, data, **columns, splits=5, progress=False), truth[0])


def _panel(name: str, term: str, *draw: object) -> Comparison:
    return Comparison(f"`orthogonal_panel`: {name}", term, partial(*draw), checks=40, refits=4)


def _team(name: str, *truth: float) -> Comparison:
    draw = partial(_teams, truth)
    return Comparison(f"`team_production`: 4,600 pairs, {name}", "gamma", draw, checks=40, refits=4)


def _decomposition(name: str, kind: str, rho: float, term: str) -> Comparison:
    return Comparison(f"`variance_decomposition`: {name}", term, partial(_wages, kind, rho, term))


DESIGNS = [
    _panel("lag of 0.5, variance rises", "y_lag1", _series, 0.5, "rising"),
    _panel("lag of 0.6, variances differ by unit", "y_lag1", _series, 0.6, "by unit"),
    _panel("probit, 4 periods, effects N(-2, 2²)", "x", _probit, 4, -2, 2),
    _panel("probit, 4 periods, effects N(0, 1²)", "x", _probit, 4, 0, 1),
    _panel("probit, gaps, and shocks shared in 30 regions", "x", _regional),
    _panel("probit, 6 periods, effects at -2 and 2", "x", _two_kinds),
    _team("Cobb-Douglas", 0.0, 1.2, 0.5, 1.0),
    _team("perfect substitutes", 1.0, 1.0, 1.0, 1.0),
    _decomposition("equal errors", "equal", 0.0, "var_id"),
    _decomposition("unequal errors", "unequal", 0.0, "var_id"),
    _decomposition("unequal errors", "unequal", 0.0, "var_firm"),
    _decomposition("errors autocorrelated at 0.7", "equal", 0.7, "cov_id_firm"),
]
