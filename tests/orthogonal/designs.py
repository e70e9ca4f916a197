"""Models and simulated data that several tests and benchmarks share."""

import numpy as np
import pandas as pd
from scipy import special

import bayesdebias as bd
from bayesdebias.numerics import stream
from models import orthogonal_orders, orthogonal_teams

TEAM_COLUMNS = orthogonal_teams.COLUMNS
PANEL = {"unit": "id", "time": "t"}
ces, ces_output, ces_model = (
    orthogonal_orders.ces,
    orthogonal_orders.output,
    orthogonal_orders.model,
)


def first_split_as_table(fit):
    """The triples of a team fit's first split, for the general engine."""
    teams, split = fit._live.plan.design, fit._live.plan.split(0)
    names = ["joint", "solo1", "solo2", "a", "b", "first", "second"]
    columns = [teams.joint, *split.held[teams.members], *split.effects[teams.members]]
    return pd.DataFrame(dict(zip(names, [*columns, *teams.members], strict=True)))


def assert_bootstrap_refits(fit, draws=10):
    """The bootstrap's covariance is that of a loop over the same simulated samples."""
    plan, refits = fit._live.plan, []
    for number in range(draws):
        rng = stream(3, 1, number)
        design = plan.design.simulate(fit.params.to_numpy(), rng, 1)
        split = design.split(int(rng.integers(2**62)), 0, plan.order)
        refits.append(split.solve(plan.order, None).params)
    found = fit.bootstrap(draws, splits=1, seed=3)
    np.testing.assert_allclose(found.std_errors, np.std(refits, axis=0, ddof=1), rtol=1e-8)
    assert (abs(np.mean(refits, axis=0) - fit.params) < 2 * fit.std_errors).all()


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
