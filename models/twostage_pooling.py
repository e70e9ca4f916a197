"""Flat against hierarchical first stages, under each reading of the draws.

400 groups have standard normal effects, each measured m times with unit noise. The outcome is the
effect plus noise of standard deviation 0.5, so the true slope is 1.

  --study readings   exact posterior draws, under each reading and correction
  --study families   the same with Poisson, logit and probit outcomes

Run: python -m models.twostage_pooling --study readings
"""

import functools

import numpy as np
import pandas as pd
import xarray as xr

import bayesdebias as bd
from models._study import options, performance, replicate, show

GROUPS = 400
IDS = np.arange(1, GROUPS + 1)
READINGS = {
    "flat": {
        "plug-in": None,
        "paper": {"pooled": False, "correction": "mean"},
        "pooled=False": {"pooled": False},
    },
    "hierarchical": {
        "plug-in": None,
        "paper": {"pooled": False, "correction": "mean"},
        "pooled=True": {"pooled": True},
    },
}


def simulate(rng, m, family="gaussian", correlation=0.0):
    """Give the measurements (groups, m) and the second stage's table."""
    w = rng.normal(size=GROUPS)
    effects = correlation * w + np.sqrt(1 - correlation**2) * rng.normal(size=GROUPS)
    outcomes = {
        "gaussian": lambda: effects + 0.5 * rng.normal(size=GROUPS),
        "poisson": lambda: rng.poisson(np.exp(effects)),
        "logit": lambda: effects > rng.logistic(size=GROUPS),
        "probit": lambda: effects > rng.normal(size=GROUPS),
    }
    data = pd.DataFrame({"group": IDS, "y": outcomes[family](), "w": w})
    return effects[:, None] + rng.normal(size=(GROUPS, m)), data


def exact_draws(rng, measurements, prior, count=1000):
    """Draw from the posterior under a flat, a hierarchical or a fixed N(0, prior²) prior."""
    means, noise = measurements.mean(axis=1), 1 / measurements.shape[1]
    centre, weight, hyperparameters = 0.0, 1.0, {}
    if prior == "hierarchical":
        total = GROUPS * means.var() / rng.chisquare(GROUPS - 3, (count, 1))
        centre, weight = rng.normal(means.mean(), np.sqrt(total / GROUPS)), 1 - noise / total
        hyperparameters = {
            "mu": ("draw", centre[:, 0]),
            "tau": ("draw", np.sqrt(total - noise)[:, 0]),
        }
    elif prior != "flat":
        weight = prior**2 / (prior**2 + noise)
    draws = rng.normal(centre + weight * (means - centre), np.sqrt(weight * noise), (count, GROUPS))
    return xr.Dataset({"effect": (("draw", "group"), draws), **hyperparameters}, {"group": IDS})


def readings(prior, m, rng):
    """Fit one sample under each reading."""
    measurements, data = simulate(rng, m)
    draws = exact_draws(rng, measurements, prior, 500)
    fits = {
        label: bd.two_stage("y ~ effect", data, first=draws, **choices)
        for label, choices in READINGS[prior].items()
        if choices
    }
    fits = {"plug-in": fits["paper"].plug_in} | fits
    return {label: fit.tidy() for label, fit in fits.items()}


def families(prior, family, rng):
    """Fit one sample with a nonlinear second stage."""
    measurements, data = simulate(rng, 4, family)
    draws = exact_draws(rng, measurements, prior, 200)
    fit = bd.two_stage("y ~ effect", data, first=draws, family=family, pooled=prior != "flat")
    return {"plug-in": fit.plug_in.tidy(), "corrected": fit.tidy()}


STUDIES = {
    "readings": (readings, list(READINGS), [4, 8]),
    "families": (families, list(READINGS), ["poisson", "logit", "probit"]),
}


def main(argv=None):
    """Print the slope's bias and coverage in each case."""
    parser = options(__doc__, 500)
    parser.add_argument("--study", choices=STUDIES, default="readings")
    parser.add_argument("--measurements", nargs="+", type=int, help="m, for the readings")
    args = parser.parse_args(argv)
    (study, kinds, variants), rows = STUDIES[args.study], {}
    for prior in kinds:
        for variant in args.measurements or variants:
            job = functools.partial(study, prior, variant)
            runs = replicate(job, args.replications, args.seed, args.jobs)
            for label in runs[0]:
                table = performance([run[label] for run in runs], {"effect": 1.0})
                rows[prior, variant, label] = table.loc["effect"]
    columns = ["bias", "bias_mc", "sd", "mean_se", "coverage", "coverage_mc", "fits"]
    show(f"The slope on the effect ({args.study})", pd.DataFrame(rows).T[columns], 3)


if __name__ == "__main__":
    main()
