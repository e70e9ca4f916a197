"""Example 3.1 of Houndetoungan and Maoude (2024): the distribution of a plug-in estimate.

Prints the L1 distance from the true distribution function of √n(θ̂ - θ) to the mean of each
estimate of it, as in their Figure 1, and the coverage of the intervals that each gives.

Run: python -m models.twostage_example
"""

import functools

import numpy as np
import pandas as pd
from scipy import stats

import bayesdebias as bd
from models._study import options, replicate, show

GRID = np.linspace(-8, 8, 801)


def one(n, rng):
    """Estimate the slope on a latent probability, and the distribution of its error three ways."""
    z = rng.uniform(0, 1, n)
    p = 0.1 + 0.8 * z
    data = pd.DataFrame({"y": p + rng.uniform(-1, 1, n), "d": p > rng.uniform(0, 1, n), "z": z})
    first = bd.FirstStage.from_ols({"p": "d ~ z"}, data, covariance="HC0")
    fit = bd.two_stage("y ~ 0 + p", data[["y", "z"]], first=first, correction="none", draws=200)
    estimate = fit.params["p"]

    def curves(at):
        return {
            "Normal, ignoring the first stage": stats.norm.cdf(at / fit.plug_in.std_errors["p"]),
            "Normal, with the simulated variance": stats.norm.cdf(at / fit.std_errors["p"]),
            "Simulated": 1 - fit.cdf(estimate - at, "p"),
        }

    return np.sqrt(n) * (estimate - 1), curves(GRID / np.sqrt(n)), curves(estimate - 1)


def main(argv=None):
    """Print the distances and coverages."""
    args = options(__doc__, 2000).parse_args(argv)
    for n in (1000, 2000):
        runs = replicate(functools.partial(one, n), args.replications, args.seed, args.jobs)
        errors, curves, ranks = zip(*runs, strict=True)
        true = np.searchsorted(np.sort(errors), GRID, side="right") / len(errors)
        table = {}
        for name in curves[0]:
            gap = np.mean([curve[name] for curve in curves], axis=0) - true
            covered = np.mean([abs(rank[name] - 0.5) < 0.475 for rank in ranks])
            table[name] = {"distance": np.trapezoid(np.abs(gap), GRID), "coverage": covered}
        show(f"Example 3.1, n = {n:,}", pd.DataFrame(table).T, 3)


if __name__ == "__main__":
    main()
