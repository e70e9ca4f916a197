"""Panels, teams and variance decompositions."""

from functools import partial

import numpy as np

import bayesdebias as bd
from models import orthogonal_teams
from models.checks import Case, Comparison
from models.designs.orthogonal import binary_outcomes, series, wages
from models.orthogonal_panels import PANEL


def _series(rho: float, kind: str, rng: np.random.Generator) -> Case:
    data = series([rho], kind, rng, units=500)
    fit = partial(bd.orthogonal_panel, "y ~ 1", data, family="gaussian", lags=1, **PANEL)
    return Case(fit, rho)


def _probit(periods: int, mean: float, sd: float, rng: np.random.Generator) -> Case:
    data = binary_outcomes(periods, mean, sd, rng, units=500)
    return Case(partial(bd.orthogonal_panel, "y ~ x", data, splits=1, **PANEL), 0.5)


def _wages(kind: str, rho: float, term: str, rng: np.random.Generator) -> Case:
    data = wages(kind, rho, rng)
    fit = partial(bd.variance_decomposition, "y ~ 1", data, effects=["id", "firm"], progress=False)
    moments = np.cov(data["alpha"], data["psi"], ddof=0)
    truth = {"var_id": moments[0, 0], "var_firm": moments[1, 1], "cov_id_firm": moments[0, 1]}
    return Case(fit, truth[term])


def _teams(rng: np.random.Generator) -> Case:
    data = orthogonal_teams.simulate(orthogonal_teams.network(rng, 0.2), rng, (1.0, 1.0, 1.0, 1.0))
    columns = orthogonal_teams.COLUMNS
    return Case(partial(bd.team_production, data, **columns, splits=2, progress=False), 1.0)


def _decomposition(name: str, kind: str, rho: float, term: str) -> Comparison:
    return Comparison(f"`variance_decomposition`: {name}", term, partial(_wages, kind, rho, term))


DESIGNS = [
    Comparison(
        "`orthogonal_panel`: lag of 0.5, variance rises", "y_lag1", partial(_series, 0.5, "rising")
    ),
    Comparison(
        "`orthogonal_panel`: probit, 4 periods, effects N(-2, 2²)", "x", partial(_probit, 4, -2, 2)
    ),
    Comparison(
        "`orthogonal_panel`: probit, 4 periods, effects N(0, 1²)", "x", partial(_probit, 4, 0, 1)
    ),
    Comparison("`team_production`: 1,800 pairs", "gamma", _teams),
    _decomposition("equal errors", "equal", 0.0, "var_id"),
    _decomposition("unequal errors", "unequal", 0.0, "var_firm"),
    _decomposition("errors autocorrelated at 0.7", "equal", 0.7, "cov_id_firm"),
]
