"""Bias and coverage by order, for binary panels and the general engine."""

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
    "Logit, effects with sd 2": functools.partial(binary, "logit", 2.0),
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
