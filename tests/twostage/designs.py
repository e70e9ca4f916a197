"""Small simulated designs, with exact posterior draws."""

import numpy as np
import pandas as pd
import xarray as xr

import bayesdebias as bd

NOISE = 0.25  # the variance of each group's measurement


def dataset(ids, dim="school", **variables):
    """Label draws (S,) or (S, J) as two chains."""
    shaped = {
        name: (("chain", "draw", dim)[: draws.ndim + 1], draws.reshape(2, -1, *draws.shape[1:]))
        for name, draws in variables.items()
    }
    return xr.Dataset(shaped, {dim: ids})


def exact_normal(rng, mean, sd, count):
    """Draw with exactly this mean and standard deviation in each column."""
    noise = rng.normal(size=(count, len(mean)))
    return mean + sd * (noise - noise.mean(axis=0)) / noise.std(axis=0)


class Schools:
    """Standard normal effects, measured with noise, and an outcome with a slope of one on them."""

    def __init__(self, groups=200, rows=1, family="gaussian", correlation=0.0, square=0.0, seed=0):
        self.rng = rng = np.random.default_rng(seed)
        self.ids, self.w = 10 + 3 * np.arange(groups), rng.normal(size=groups)
        self.effects = correlation * self.w + np.sqrt(1 - correlation**2) * rng.normal(size=groups)
        self.measured = self.effects + np.sqrt(NOISE) * rng.normal(size=groups)
        self.group = group = np.repeat(np.arange(groups), rows)
        index, n = self.effects[group] + square * self.effects[group] ** 2, len(group)
        y = {
            "gaussian": lambda: index + 0.5 * rng.normal(size=n),
            "poisson": lambda: rng.poisson(np.exp(index)),
            "logit": lambda: (index > rng.logistic(size=n)).astype(int),
            "probit": lambda: (index > rng.normal(size=n)).astype(int),
        }[family]()
        columns = {"school": self.ids[group], "y": y, "w": self.w[group], "x": rng.normal(size=n)}
        self.data = pd.DataFrame(columns)

    def draws(self, prior_sd=np.inf, count=600):
        """The posterior under a N(0, prior_sd²) prior."""
        weight = 1 / (1 + NOISE / prior_sd**2)
        draws = exact_normal(self.rng, weight * self.measured, np.sqrt(weight * NOISE), count)
        return dataset(self.ids, skill=draws)

    def hierarchical(self, count=600, on_w=False):
        """The posterior when the prior's mean and scale are learned."""
        rng, z = self.rng, self.measured
        x = np.column_stack([np.ones(len(z)), self.w])[:, : 1 + on_w]
        fitted = np.linalg.lstsq(x, z)[0]
        total = ((z - x @ fitted) ** 2).sum() / rng.chisquare(len(z) - 3, (count, 1))
        slopes = rng.normal(fitted, np.sqrt(total / len(z)), (count, x.shape[1]))
        centre, weight = slopes @ x.T, 1 - NOISE / total
        skill = rng.normal(centre + weight * (z - centre), np.sqrt(weight * NOISE))
        more = {"slope": slopes[:, 1]} if on_w else {}
        tau = np.sqrt(total - NOISE)[:, 0]
        return dataset(self.ids, skill=skill, mu=slopes[:, 0], tau=tau, **more)

    def errors_in_variables(self, *others):
        """The textbook correction for measurement error: intercept, effect, other columns."""
        x = np.column_stack(
            [np.ones(len(self.data)), self.measured[self.group], self.data[[*others]]]
        )
        moments = x.T @ x
        moments[1, 1] -= len(x) * NOISE
        return np.linalg.solve(moments, x.T @ self.data["y"])


def published(rng, count, rows=1, family="gaussian", spread=0.5, error=0.5, level=0.0):
    """Estimates of unequal precision, a control that predicts them, and a true slope of one."""
    w = rng.normal(size=count)
    truth = spread * (0.4 * w + np.sqrt(0.84) * rng.normal(size=count))
    se = rng.choice([0.25, 0.4, 0.6], count)
    table = pd.DataFrame({"school": range(count), "quality": rng.normal(truth, se), "se": se})
    school = np.repeat(np.arange(count), rows)
    index = level + truth[school]
    y = {
        "gaussian": lambda: rng.normal(index, error),
        "poisson": lambda: rng.poisson(np.exp(index)),
        "logit": lambda: (index > rng.logistic(size=len(index))).astype(int),
    }[family]()
    measured = table["quality"].to_numpy()[school]
    return pd.DataFrame({"school": school, "y": y, "w": w[school], "measured": measured}), table


def table_of(table):
    return bd.FirstStage.from_estimates(table, id="school", estimate="quality", std_error="se")


def endogenous(n=600, instruments=3, strength=0.5, seed=0):
    """A regressor whose first-stage error has a correlation of 0.8 with the outcome's."""
    rng = np.random.default_rng(seed)
    z, x, error = rng.normal(size=(n, instruments)), rng.normal(size=n), rng.normal(size=n)
    d = strength * z[:, :3].sum(axis=1) + x + 0.8 * error + 0.6 * rng.normal(size=n)
    data = pd.DataFrame(z).add_prefix("z")
    names = " + ".join(data.columns)
    return data.assign(y=1 + d - x + error, d=d, x=x, town=np.arange(n) // 6), names


def assert_same_numbers(one, other, rtol=1e-8):
    columns = ["estimate", "std_error", "lower", "upper"]
    np.testing.assert_allclose(one.tidy()[columns], other.tidy()[columns], rtol, 1e-10)
