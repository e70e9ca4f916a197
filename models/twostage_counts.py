"""First stages with few trials or small counts, given as a PyMC model with no hint.

Each of 400 groups has an effect whose normal score has correlation 0.6 with a covariate w. The
outcome is the effect plus w and noise, each at half the effects' standard deviation, so the true
slope is 1. No prior knows of w. The draws are exact.

Run: python -m models.twostage_counts
"""

import functools

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

import bayesdebias as bd
from models._study import options, performance, replicate, show

TRIALS, DRAWS = 10, 1000


def from_grid(rng, points, log_density):
    """Draw (DRAWS, groups) from densities (groups, points) on an even grid."""
    masses = special.softmax(log_density, axis=1)
    levels = np.cumsum(masses, axis=1) - masses / 2
    return np.column_stack([np.interp(rng.random(DRAWS), row, points) for row in levels])


def uniform(pm, rng, score):
    """Chances from Beta(3, 5), ten trials each, and a uniform prior."""
    effects = stats.beta.ppf(special.ndtr(score), 3, 5)
    wins = rng.binomial(TRIALS, effects)
    pm.Binomial("wins", TRIALS, pm.Beta("effect", 1, 1, dims="group"), observed=wins)
    return effects, rng.beta(1 + wins, 1 + TRIALS - wins, (DRAWS, len(score))), {}


def hierarchical(pm, rng, score):
    """Use the same chances, with a beta prior whose parameters are learned."""
    effects = stats.beta.ppf(special.ndtr(score), 3, 5)
    wins = rng.binomial(TRIALS, effects)
    chances = pm.Beta("effect", *(pm.LogNormal(name, 1, 2) for name in "ab"), dims="group")
    pm.Binomial("wins", TRIALS, chances, observed=wins)
    a, b = (side.ravel() for side in np.meshgrid(*[np.geomspace(0.5, 50, 200)] * 2))
    counts = np.bincount(wins, minlength=TRIALS + 1)
    log_posterior = counts @ stats.betabinom.logpmf(np.arange(TRIALS + 1)[:, None], TRIALS, a, b)
    log_posterior -= ((np.log(a) - 1) ** 2 + (np.log(b) - 1) ** 2) / 8
    at = rng.choice(len(a), DRAWS, p=special.softmax(log_posterior))
    draws = rng.beta(a[at, None] + wins, b[at, None] + TRIALS - wins)
    return effects, draws, {"a": ("draw", a[at]), "b": ("draw", b[at])}


def log_odds(pm, rng, score):
    """Log odds from N(-0.5, 1), ten trials each, and a N(0, 2²) prior."""
    effects, points = score - 0.5, np.linspace(-12, 12, 1000)
    wins = rng.binomial(TRIALS, special.expit(effects))[:, None]
    logit = pm.Normal("effect", 0, 2, dims="group")
    pm.Binomial("wins", TRIALS, logit_p=logit, observed=wins[:, 0])
    log_density = wins * points - TRIALS * np.logaddexp(0, points) - points**2 / 8
    return effects, from_grid(rng, points, log_density), {}


def rates(pm, rng, score):
    """Rates from Gamma(3, 1), two Poisson counts each, and a flat prior."""
    effects = stats.gamma.ppf(special.ndtr(score), 3)
    counts = rng.poisson(2 * effects)
    pm.Poisson("counts", 2 * pm.HalfFlat("effect", dims="group"), observed=counts)
    return effects, rng.gamma(counts + 1, 0.5, (DRAWS, len(score))), {}


DESIGNS = {design.__name__: design for design in (uniform, hierarchical, log_odds, rates)}


def simulate(name, rng, groups=400):
    """Give the second stage's table, with the true effects, and the pair (model, draws)."""
    import pymc as pm

    score, other, noise = rng.normal(size=(3, groups))
    ids, w = np.arange(1, groups + 1), 0.6 * score + 0.8 * other
    with pm.Model(coords={"group": ids}) as model:
        effects, draws, hyperparameters = DESIGNS[name](pm, rng, score)
    y = effects + effects.std() * (w + noise) / 2
    data = pd.DataFrame({"group": ids, "y": y, "w": w, "truth": effects})
    draws = xr.Dataset({"effect": (("draw", "group"), draws), **hyperparameters}, {"group": ids})
    return data, (model, draws)


def replication(name, rng):
    """Fit one sample, leaving the reading to the package."""
    data, first = simulate(name, rng)
    fit = bd.two_stage("y ~ effect + w", data, first=first)
    return {"plug-in": fit.plug_in.tidy(), "corrected": fit.tidy()}


def main(argv=None):
    """Print the slope's bias and coverage in each design."""
    args, rows = options(__doc__, 300).parse_args(argv), {}
    for name in DESIGNS:
        job = functools.partial(replication, name)
        runs = replicate(job, args.replications, args.seed, args.jobs)
        for label in runs[0]:
            table = performance([run[label] for run in runs], {"effect": 1.0})
            rows[name, label] = table.loc["effect"]
    columns = ["bias", "bias_mc", "sd", "mean_se", "coverage", "coverage_mc", "fits"]
    show("The slope on the effect", pd.DataFrame(rows).T[columns], 3)


if __name__ == "__main__":
    main()
