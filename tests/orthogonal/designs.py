"""Models and simulated data that several tests and benchmarks share."""

import numpy as np
import pandas as pd
from scipy import special

import bayesdebias as bd
from models import orthogonal_teams

TEAM_COLUMNS = orthogonal_teams.COLUMNS
PANEL = {"unit": "id", "time": "t"}


def ces(theta, eta):
    gamma, s, d = theta["gamma"], (eta["a"] + eta["b"]) / 2, (eta["a"] - eta["b"]) / 2
    if abs(gamma) < 1e-4:
        return np.log(theta["beta"]) + s + gamma * d**2 / 2 - gamma**3 * d**4 / 12
    return np.log(theta["beta"]) + s + np.log(np.cosh(gamma * d)) / gamma


def ces_output(theta, eta, x):
    return {"output": np.exp(ces(theta, eta) + theta["sigma2_pair"] / 2)}


def ces_model(effects=("a", "b")):
    return bd.GaussianModel(
        lambda theta, eta, x: [ces(theta, eta), eta["a"], eta["b"]],
        lambda theta, eta, x: [theta["sigma2_pair"], theta["sigma2_solo"], theta["sigma2_solo"]],
        outcome=["joint", "solo1", "solo2"],
        parameters={"gamma": 0.5, "beta": 1.0, "sigma2_solo": 1.0, "sigma2_pair": 1.0},
        effects=effects,
    )


def first_split_as_table(fit):
    """The triples of a team fit's first split, for the general engine."""
    teams, split = fit._live.plan.design, fit._live.plan.split(0)
    names = ["joint", "solo1", "solo2", "a", "b", "first", "second"]
    columns = [teams.joint, *split.held[teams.members], *split.effects[teams.members]]
    return pd.DataFrame(dict(zip(names, [*columns, *teams.members], strict=True)))


def teams(seed=0, scale=0.1, truth=(0.6, 1.2, 0.3, 0.4)):
    rng = np.random.default_rng(seed)
    return orthogonal_teams.simulate(orthogonal_teams.network(rng, scale), rng, truth)


def regression_model(**changes):
    options = {
        "mean": lambda theta, eta, x: eta["a"] + theta["beta"] * x["x"],
        "variance": lambda theta, eta, x: theta["sigma2"],
        "outcome": "y",
        "parameters": {"beta": 0.0, "sigma2": 1.0},
        "effects": ["a"],
        "covariates": ["x"],
    }
    return bd.GaussianModel(**options | changes)


def binary_model(family="probit"):
    cdf = special.ndtr if family == "probit" else special.expit
    return bd.DiscreteModel(
        lambda theta, eta, x: cdf(eta["a"] + theta["beta"] * x["x"]),
        outcome="y",
        parameters={"beta": 0.0},
        effects=["a"],
        covariates=["x"],
    )


def unit_means(rows):
    return rows.groupby("id", observed=True)["y"].mean()


def panel(family="gaussian", units=200, periods=6, seed=0, rho=0.0):
    """The slope is 1. ``effect`` is the true effect, and ``guess`` a noisy estimate of it."""
    rng = np.random.default_rng(seed)
    effect = rng.standard_normal((units, 1))
    x = rng.standard_normal((units, periods)) + 0.3 * effect
    y = effect + x + (rng.logistic if family == "logit" else rng.normal)(size=x.shape)
    for t in range(1, periods):
        y[:, t] += rho * y[:, t - 1]
    return pd.DataFrame(
        {
            "id": np.repeat(np.arange(units), periods),
            "t": np.tile(np.arange(periods), units),
            "y": (y if family == "gaussian" else 1 * (y > 0)).ravel(),
            "x": x.ravel(),
            "effect": np.repeat(effect, periods),
            "guess": np.repeat(effect + 0.5 * rng.standard_normal((units, 1)), periods),
        }
    )


def labour_market(workers=300, firms=25, periods=4, seed=0, moving=0.3):
    rng = np.random.default_rng(seed)
    firm = rng.integers(firms, size=(workers, periods))
    for t in range(1, periods):
        firm[:, t] = np.where(rng.random(workers) < moving, firm[:, t], firm[:, t - 1])
    firm, worker = firm.ravel(), np.repeat(np.arange(workers), periods)
    psi = 0.5 * rng.standard_normal(firms)[firm]
    alpha = (rng.standard_normal(workers) + 0.5 * psi[::periods])[worker]
    x = rng.standard_normal(len(firm)) + psi
    y = alpha + psi + x + rng.standard_normal(len(firm))
    return pd.DataFrame(
        {"worker": worker, "firm": firm, "y": y, "x": x, "alpha": alpha, "psi": psi}
    )
