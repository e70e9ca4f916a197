"""Bias and coverage of the orthogonalized panel models, decomposition and general engine."""

import functools

import numpy as np
import pandas as pd
from scipy import stats

import bayesdebias as bd
from models._study import options, performance, replicate, show

PANEL = {"unit": "id", "time": "t", "progress": False}


def long(**columns: np.ndarray) -> pd.DataFrame:
    """Turn arrays of shape (units, periods) into a table."""
    unit, period = np.indices(next(iter(columns.values())).shape)
    return pd.DataFrame({k: v.ravel() for k, v in {"id": unit, "t": period, **columns}.items()})


def errors(fit: bd.Result, truth: dict[str, float], label: str) -> pd.DataFrame:
    """Subtract the true values from a tidy table, and label its terms."""
    table = fit.tidy().set_index("term").loc[list(truth)]
    for column in ("estimate", "lower", "upper"):
        table[column] -= pd.Series(truth)
    return table.rename(index=lambda term: f"{label}: {term}").reset_index()


def binary(family: str, spread: float, rng: np.random.Generator) -> pd.DataFrame:
    """Fit 500 units over 8 periods, with a slope of 1 and normal effects."""
    law = stats.norm if family == "probit" else stats.logistic
    x = rng.standard_normal((500, 8))
    index = x + spread * rng.standard_normal((500, 1))
    data = long(y=rng.random(x.shape) < law.cdf(index), x=x)
    grid = np.linspace(-15, 15, 601)
    slope = np.trapezoid(law.pdf(grid) * stats.norm.pdf(grid, scale=np.hypot(1, spread)), grid)
    fits = {
        order: bd.orthogonal_panel("y ~ x", data, family=family, order=order, splits=4, **PANEL)
        for order in (0, 2)
    }
    tables = [errors(fit, {"x": 1.0}, f"order {order}") for order, fit in fits.items()]
    return pd.concat([*tables, errors(fits[2].average_effects(), {"x": slope}, "average effect")])


def autoregression(rho: float, periods: int, rng: np.random.Generator) -> pd.DataFrame:
    """Fit 500 stationary series, observed once more than ``periods``."""
    effects, y = rng.standard_normal(500), np.empty((500, periods + 1))
    y[:, 0] = effects / (1 - rho) + rng.standard_normal(500) / np.sqrt(1 - rho**2)
    for t in range(periods):
        y[:, t + 1] = effects + rho * y[:, t] + rng.standard_normal(500)
    fit = functools.partial(bd.orthogonal_panel, "y ~ 1", long(y=y), family="gaussian", lags=1)
    truth = {"y_lag1": rho, "sigma2": 1.0}
    return pd.concat([errors(fit(order=q, **PANEL), truth, f"order {q}") for q in (0, 2)])


def decomposition(rng: np.random.Generator) -> pd.DataFrame:
    """Fit 2,000 workers at 150 firms over 3 periods, with a 15% chance of a move in each."""
    firm = rng.integers(150, size=(2000, 3))
    for t in (1, 2):
        firm[:, t] = np.where(rng.random(2000) < 0.15, firm[:, t], firm[:, t - 1])
    psi = 0.4 * rng.standard_normal(150)[firm]
    alpha = np.tile(0.7 * rng.standard_normal((2000, 1)) + 0.5 * psi[:, :1], 3)
    data = long(y=alpha + psi + 0.6 * rng.standard_normal(firm.shape), firm=firm)
    fit = bd.variance_decomposition("y ~ 1", data, effects=["id", "firm"], progress=False)
    cov = np.cov(alpha.ravel(), psi.ravel(), ddof=0)
    truth = {"var_id": cov[0, 0], "var_firm": cov[1, 1], "cov_id_firm": cov[0, 1]}
    return pd.concat([errors(fit.plug_in, truth, "plug-in"), errors(fit, truth, "corrected")])


def general(rng: np.random.Generator) -> pd.DataFrame:
    """Cross-fit y = exp(η + βx) + noise on 500 units over 8 periods, with the target E η²."""
    x, effects = rng.uniform(-1, 1, (500, 8)), rng.normal(1, 0.3, (500, 1))
    data = long(y=np.exp(effects + 0.5 * x) + rng.standard_normal(x.shape), x=x)
    model = bd.GaussianModel(
        lambda theta, eta, x: np.exp(eta["a"] + theta["beta"] * x["x"]),
        lambda theta, eta, x: theta["sigma2"],
        outcome="y",
        covariates=["x"],
        parameters={"beta": 0.0, "sigma2": 1.0},
        effects=["a"],
    )
    fit = functools.partial(
        bd.orthogonal_gmm,
        model,
        data,
        preliminary=lambda rows: np.log(rows.groupby("id")["y"].mean().clip(lower=1)),
        target=lambda theta, eta, x: {"square": eta["a"] ** 2},
        splits=1,
    )
    truth = {"beta": 0.5, "sigma2": 1.0, "square": 1.09}
    return pd.concat([errors(fit(order=q, **PANEL), truth, f"order {q}") for q in (0, 4)])


STUDIES = {
    "Probit, effects with sd 1": functools.partial(binary, "probit", 1.0),
    "Probit, effects with sd 2": functools.partial(binary, "probit", 2.0),
    "Logit, effects with sd 2": functools.partial(binary, "logit", 2.0),
    "AR(1), rho = 0.5, T = 6": functools.partial(autoregression, 0.5, 6),
    "AR(1), rho = 0.9, T = 4": functools.partial(autoregression, 0.9, 4),
    "Variance decomposition": decomposition,
    "General engine": general,
}


def main(argv: list[str] | None = None) -> None:
    """Run the studies."""
    args = options(__doc__, replications=200).parse_args(argv)
    for title, study in STUDIES.items():
        tables = replicate(study, args.replications, args.seed, args.jobs)
        if tables:
            show(title, performance(tables, dict.fromkeys(tables[0]["term"], 0.0)))


if __name__ == "__main__":
    main()
