"""The paper's formulas written out densely, and panels to try them on."""

import itertools

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

CDF = {"probit": special.ndtr, "logit": special.expit, "cloglog": lambda z: -np.expm1(-np.exp(z))}
NOISE = {"probit": "normal", "logit": "logistic"}
PAPER_GRID = special.ndtri(np.arange(1, 1001) / 1001)


def simulate(n, periods, seed=0, link="probit", beta=(1.0, -0.5), lag=0.0, cuts=(0.0,)):
    """A panel whose effects are correlated with its two regressors."""
    rng = np.random.default_rng(seed)
    effect = rng.normal(size=(n, 1))
    x = 0.7 * rng.normal(size=(n, periods, 2)) + 0.3 * effect[..., None]
    latent = x @ np.array(beta) + effect + getattr(rng, NOISE[link])(size=(n, periods))
    y = np.zeros((n, periods), int)
    for t in range(periods):
        y[:, t] = np.digitize(latent[:, t] + lag * y[:, t - 1] * (t > 0), cuts)
    index = {"id": np.repeat(np.arange(n), periods), "t": np.tile(np.arange(periods), n)}
    return pd.DataFrame(index | {"y": y.ravel(), "x1": x[..., 0].ravel(), "x2": x[..., 1].ravel()})


def normal_grid(mean, sd, count=121):
    z = np.linspace(-7, 7, count)
    return mean + sd * z, stats.norm.pdf(z) / stats.norm.pdf(z).sum()


def likelihood(theta, x, points, link="probit", initial=(), categories=2):
    """Every history (Y, T) and f(y | effect) (Y, K); theta is coefficients, lags, then cuts."""
    periods, k = x.shape
    lags = len(initial)
    cuts = np.concatenate([[-np.inf, 0.0], theta[k + lags :], [np.inf]])
    y = np.array(list(itertools.product(range(categories), repeat=periods)))
    padded = np.hstack([np.tile(np.array(initial, int), (len(y), 1)), y])
    index = x @ theta[:k] + np.zeros(y.shape)
    for lag in range(1, lags + 1):
        index = index + theta[k + lag - 1] * padded[:, lags - lag : lags - lag + periods]
    z = index[..., None] + points
    with np.errstate(over="ignore"):
        p = CDF[link](z - cuts[y][..., None]) - CDF[link](z - cuts[y + 1][..., None])
    return y, p.prod(axis=1)


def gradient(function, theta, step=1e-5):
    shifts = step * np.eye(len(theta))
    return np.array([(function(theta + s) - function(theta - s)) / (2 * step) for s in shifts])


def matrices(theta, x, prior, **model):
    """The histories, S (d, Y), Q (Y, Y) and the posterior (Y, K)."""
    points, weights = prior
    y, f = likelihood(theta, x, points, **model)
    posterior = f * weights / (f @ weights)[:, None]
    score = gradient(lambda at: np.log(likelihood(at, x, points, **model)[1] @ weights), theta)
    return y, score, f @ posterior.T, posterior


def units(data, lags=0, center=True):
    """Yield each unit's regressors, the number of its history, and its initial conditions."""
    categories = data["y"].max() + 1
    for _, rows in data.groupby("id"):
        x, y = rows[["x1", "x2"]].to_numpy()[lags:], rows["y"].to_numpy()
        seen = np.ravel_multi_index(y[lags:], (categories,) * len(x))
        yield x - center * x.mean(axis=0), seen, {"initial": y[:lags], "categories": categories}


def moments(theta, histories, prior, stem, link="probit"):
    """S h(Q) δ(y) by unit; ``prior`` is a pair of arrays, or a list with a pair for each unit."""
    rows = []
    for i, (x, seen, model) in enumerate(histories):
        own = prior[i] if isinstance(prior, list) else prior
        _, score, q, _ = matrices(theta, x, own, link=link, **model)
        rows.append(score @ stem(q)[:, seen])
    return np.array(rows)


def power(order):
    return lambda q: np.linalg.matrix_power(np.eye(len(q)) - q, order)


def newton_step(rows, theta, weights=1.0):
    """The step to the root of the rows' sum, and the units' shares of the error."""
    weigh = np.reshape(weights, (-1, 1))
    jacobian = gradient(lambda at: (weigh * rows(at)).sum(axis=0), theta, 1e-3).T
    influence = -(weigh * rows(theta)) @ np.linalg.inv(jacobian).T
    return influence.sum(axis=0), influence


def best_effect(theta, x, history):
    """The maximum likelihood effect of one probit history, or a stand-in for infinity."""
    if np.ptp(history) == 0:
        return 30.0 if history[0] else -30.0
    sign = 2 * history - 1

    def slope(effect):
        z = sign * (x @ theta + effect)
        return sign @ np.exp(-z * z / 2 - special.log_ndtr(z))

    return optimize.brentq(slope, -20, 20, xtol=1e-14)


def population(x, theta, effects, initial=(), **model):
    """Every history of one design as a unit, weighted by its probability."""
    x = np.array(x, float).reshape(-1, 1)
    y, f = likelihood(np.array(theta, float), x, effects[0], initial=initial, **model)
    y = np.hstack([np.tile(np.array(initial, int), (len(y), 1)), y])
    count, periods = y.shape
    return pd.DataFrame(
        {
            "id": np.repeat(np.arange(count), periods),
            "t": np.tile(np.arange(periods), count),
            "y": y.ravel(),
            "x": np.tile(np.append(np.zeros(len(initial)), x), count),
            "w": np.repeat(f @ effects[1], periods),
        }
    )
