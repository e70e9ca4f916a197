"""Design D of Houndetoungan and Maoude (2024), the copula-GARCH model, beside their Table 1.

Each return follows an AR(1)-GARCH(1, 1) with Student errors, fitted on its own. The second stage
fits the log of the Clayton copula's parameter to the implied probabilities.

Run: python -m models.twostage_copula [--sizes 250 500 1000 2000]
"""

import functools

import numpy as np
import pandas as pd
from scipy import linalg, optimize, signal, special

import bayesdebias as bd
from models._study import options, replicate, show
from models.twostage_table1 import table_row

RETURNS = {250: 2, 500: 3, 1000: 5, 2000: 8}
CLAYTON = 4.0
# Bias and standard deviation of the plug-in estimate, then of the corrected one.
PAPER = {
    ("mean", 250): (-0.280, 0.381, 0.809, 15.520),
    ("mean", 500): (-0.207, 0.232, 0.128, 0.487),
    ("mean", 1000): (-0.141, 0.147, 0.034, 0.216),
    ("mean", 2000): (-0.086, 0.095, 0.007, 0.103),
    ("median", 250): (-0.280, 0.381, 0.072, 0.646),
    ("median", 500): (-0.207, 0.232, 0.023, 0.316),
    ("median", 1000): (-0.141, 0.147, 0.003, 0.170),
    ("median", 2000): (-0.086, 0.095, 0.001, 0.101),
}
# Intercept 0, autoregression 0.4, GARCH (0.05, 0.05, 0.9) and 6 degrees of freedom, unbounded.
TRUE = np.array([0, np.log(1.4 / 0.6), np.log(0.05), special.logit(0.05), np.log(18), np.log(4)])
_NODES = np.linspace(-6, 6, 241)


def simulate(rng, n):
    """Draw returns (n, k) whose errors share a Clayton copula, by Marshall and Olkin's method."""
    frailty = rng.gamma(1 / CLAYTON, size=(n, 1))
    uniform = (1 + rng.exponential(size=(n, RETURNS[n])) / frailty) ** (-1 / CLAYTON)
    shocks = special.stdtrit(6, uniform) * np.sqrt(4 / 6)
    variance = np.ones_like(shocks)
    for t in range(1, n):
        variance[t] = 0.05 + (0.05 * shocks[t - 1] ** 2 + 0.9) * variance[t - 1]
    return signal.lfilter([1], [1, -0.4], np.sqrt(variance) * shocks, axis=0)


def standardise(params, y):
    """Give one return's Student residuals, their squared scale, and the degrees of freedom."""
    bounded = np.clip(params[1:], -25, 25)
    slope, arch = np.tanh(bounded[0] / 2), special.expit(bounded[2])
    level, garch, df = (
        np.exp(bounded[1]),
        (1 - arch) * special.expit(bounded[3]),
        2 + np.exp(bounded[4]),
    )
    errors = y - params[0] - slope * np.append(params[0] / (1 - slope), y[:-1])
    start = level / (1 - arch) / special.expit(-bounded[3])
    variance = signal.lfilter([1], [1, -garch], np.append(start, level + arch * errors[:-1] ** 2))
    scale = variance * (df - 2) / df
    return errors / np.sqrt(scale), scale, df


def log_likelihood(params, y):
    """Give each period's log-likelihood of one return."""
    t, scale, df = standardise(params, y)
    constant = -special.betaln(df / 2, 0.5) - np.log(df) / 2
    return constant - (np.log(scale) + (df + 1) * np.log1p(t**2 / df)) / 2


def derivative(function, at, step=1e-4):
    """Differentiate by central differences, along a new last axis."""
    shifts = step * np.eye(len(at))
    return np.stack([function(at + h) - function(at - h) for h in shifts], axis=-1) / (2 * step)


def fit_margins(returns):
    """Fit each return, and give the estimates with their joint HAC covariance."""
    estimates, scores, hessians = [], [], []
    for y in returns.T:
        rows = functools.partial(log_likelihood, y=y)
        found = optimize.minimize(lambda p, rows=rows: -rows(p).sum(), TRUE, options={"gtol": 1e-3})
        estimates.append(found.x)
        scores.append(derivative(rows, found.x))
        hessians.append(derivative(lambda p, r=rows: derivative(r, p).sum(axis=0), found.x, 1e-3))
    influence = np.hstack(scores) @ np.linalg.pinv(linalg.block_diag(*hessians), rtol=1e-9)
    n, p = influence.shape
    z = 1.2 * np.pi * np.arange(1, n) / np.ceil(0.75 * n ** (1 / 3))
    kernel = np.append(1, 3 * (np.sin(z) / z - np.cos(z)) / z**2)
    cov = influence.T @ linalg.matmul_toeplitz(kernel, influence) * n / (n - p)
    return np.concatenate(estimates), (cov + cov.T) / 2


def log_probabilities(params, returns):
    """Give the log of each return's conditional distribution function (n, k)."""
    columns = []
    for own, y in zip(params.reshape(-1, 6), returns.T, strict=True):
        t, _, df = standardise(own, y)
        # Interpolating in a table is ten times quicker than the Student distribution function.
        table = np.log(np.maximum(special.stdtr(df, np.sinh(_NODES)), 1e-300))
        columns.append(np.interp(np.arcsinh(t), _NODES, table))
    return np.column_stack(columns)


def clayton(theta, data):
    """Give each period's log copula density at the parameter exp(theta)."""
    log_u, strength = data["log_u"], np.exp(theta[0])
    k, total = log_u.shape[1], np.exp(-strength * log_u).sum(axis=1) - log_u.shape[1] + 1
    constant = np.log1p(strength * np.arange(1, k)).sum()
    return constant - (strength + 1) * log_u.sum(axis=1) - (k + 1 / strength) * np.log(total)


def clayton_gradient(theta, data):
    """Give the derivative of `clayton`, in a form that extreme draws cannot overflow."""
    log_u, strength = data["log_u"], np.exp(theta[0])
    k, top = log_u.shape[1], -strength * log_u.min(axis=1)
    powers = np.exp(-strength * log_u - top[:, None])
    total, steps = powers.sum(axis=1) - (k - 1) * np.exp(-top), np.arange(1, k)
    slope = (steps / (1 + strength * steps)).sum() - log_u.sum(axis=1)
    slope += (top + np.log(total)) / strength**2
    return strength * (slope + (k + 1 / strength) * (powers * log_u).sum(axis=1) / total)


def fits(n, draws, rng, corrections):
    """Fit one simulated sample with each of the corrections."""
    returns = simulate(rng, n)
    # Both corrections use the same draws, so each is filtered once.
    filtered = functools.cache(lambda key: log_probabilities(np.frombuffer(key), returns))
    with np.errstate(all="ignore"):
        mean, cov = fit_margins(returns)
    first = bd.FirstStage.from_normal(
        mean, cov, predict=lambda p, _: {"log_u": filtered(p.tobytes())}
    )
    stage = bd.Objective(clayton, {"log_theta": np.log(CLAYTON)}, gradient=clayton_gradient)
    data = pd.DataFrame({"t": range(n)})
    options = {"first": first, "time": "t", "draws": draws, "seed": int(rng.integers(2**31))}
    return [bd.two_stage(stage, data, correction=one, **options) for one in corrections]


def one(n, draws, rng):
    """Tabulate one sample's fits with both of the paper's corrections."""
    corrections = ("mean", "median")
    rows = []
    for correction, fit in zip(corrections, fits(n, draws, rng, corrections), strict=True):
        logs = fit.tidy()[["estimate", "lower", "upper"]].assign(plug_in=fit.plug_in.params.iloc[0])
        rows.append(np.exp(logs).assign(correction=correction))
    return pd.concat(rows)


def main(argv=None):
    """Print the rows for each correction and size."""
    parser = options(__doc__, 200)
    parser.add_argument("--sizes", nargs="+", type=int, default=list(RETURNS), choices=RETURNS)
    parser.add_argument("--draws", type=int, default=100)
    args = parser.parse_args(argv)
    rows = {}
    for n in args.sizes:
        job = functools.partial(one, n, args.draws)
        fits = pd.concat(replicate(job, args.replications, args.seed, args.jobs))
        for correction, part in fits.groupby("correction"):
            rows[correction, n] = table_row(part, CLAYTON, PAPER[correction, n])
    show("Design D", pd.DataFrame.from_dict(rows, orient="index").sort_index(), 3)


if __name__ == "__main__":
    main()
