"""Designs A, B and C of Houndetoungan and Maoude (2024), beside their Table 1.

Run: python -m models.twostage_table1 [--designs A B2 B4 C] [--sizes 250 500 1000 2000]
"""

import functools

import numpy as np
import pandas as pd

import bayesdebias as bd
from models._study import options, replicate, show

SIZES = (250, 500, 1000, 2000)
# Bias and standard deviation of the plug-in estimate, then of the corrected one, for each size.
PAPER = {
    ("A", "d"): [
        (0.002, 0.076, 0.007, 0.077),
        (0.001, 0.053, 0.003, 0.053),
        (0.001, 0.037, 0.002, 0.037),
        (0.001, 0.026, 0.001, 0.026),
    ],
    ("B2", "d"): [
        (-0.101, 0.061, -0.017, 0.076),
        (-0.073, 0.045, -0.008, 0.053),
        (-0.053, 0.033, -0.004, 0.037),
        (-0.038, 0.024, -0.002, 0.026),
    ],
    ("B4", "d"): [
        (-0.183, 0.053, -0.067, 0.072),
        (-0.137, 0.041, -0.038, 0.052),
        (-0.101, 0.031, -0.021, 0.037),
        (-0.074, 0.022, -0.011, 0.026),
    ],
    ("C", "Intercept"): [
        (0.114, 0.137, 0.009, 0.158),
        (0.068, 0.103, 0.000, 0.141),
        (0.046, 0.076, -0.001, 0.082),
        (0.033, 0.056, 0.000, 0.059),
    ],
    ("C", "p"): [
        (-0.184, 0.174, -0.017, 0.210),
        (-0.108, 0.131, -0.001, 0.188),
        (-0.074, 0.098, 0.001, 0.108),
        (-0.053, 0.073, 0.000, 0.079),
    ],
}
TRUTH = {"d": 1.0, "Intercept": -0.8, "p": 2.0}
FIRST_STAGE_ROWS = {250: 250, 500: 455, 1000: 684, 2000: 1009}
KNOTS = [step / 2 for step in range(1, 20)]
SPLINE = f"d ~ bs(z, knots={KNOTS}, lower_bound=0, upper_bound=10)"


def design_a(rng, n):
    """Simulate an endogenous treatment with one instrument; return the formula and the data."""
    z, error = rng.uniform(0, 1, n), rng.uniform(-1, 1, n)
    d = (z > 0.5 * (error + 1.2)).astype(float)
    return "y ~ 0 + [d ~ 1 + z]", pd.DataFrame({"y": d + error, "d": d, "z": z})


def design_b(rng, n, multiple):
    """Simulate the same with ``multiple`` times √n instruments, of which four matter."""
    z = rng.uniform(0, 0.2, (n, round(multiple * np.sqrt(n))))
    error = rng.uniform(-1, 1, n)
    d = (0.2 + z[:, :4].sum(axis=1) > 0.5 * (error + 1.2)).astype(float)
    names = [f"z{j}" for j in range(z.shape[1])]
    data = pd.DataFrame(np.column_stack([d + error, d, z]), columns=["y", "d", *names])
    return f"y ~ 0 + [d ~ 1 + {' + '.join(names)}]", data


def design_c(rng, n):
    """Simulate counts that depend on a probability, whose outcome ``d`` is seen in some rows."""
    z = rng.uniform(0, 10, n)
    p = np.sin(np.pi * z) ** 2
    d = np.where(np.arange(n) < FIRST_STAGE_ROWS[n], rng.binomial(1, p), np.nan)
    return pd.DataFrame({"y": rng.poisson(np.exp(-0.8 + 2 * p)), "z": z, "d": d})


def one(design, n, correction, rng):
    """Fit one simulated sample; the paper's corrections take its HC0 covariance too."""
    if design == "C":
        data = design_c(rng, n)
        covariance = "HC2" if correction == "iterated" else "HC0"
        first = bd.FirstStage.from_ols({"p": SPLINE}, data, covariance=covariance)
        fit = bd.two_stage(
            "y ~ p",
            data[["y", "z"]],
            first=first,
            family="poisson",
            correction=correction,
            draws=200,
        )
    else:
        formula, data = design_a(rng, n) if design == "A" else design_b(rng, n, int(design[1]))
        fit = bd.iv(formula, data, correction=correction, draws=400)
    return fit.tidy().assign(plug_in=fit.plug_in.params.to_numpy())


def table_row(fits, truth, paper):
    """Summarise one term's estimates beside the paper's."""
    root = np.sqrt(len(fits))
    return {
        "plug_in_bias": fits["plug_in"].mean() - truth,
        "±": fits["plug_in"].std() / root,
        "(paper)": paper[0],
        "plug_in_sd": fits["plug_in"].std(),
        " (paper)": paper[1],
        "bias": fits["estimate"].mean() - truth,
        " ±": fits["estimate"].std() / root,
        "  (paper)": paper[2],
        "sd": fits["estimate"].std(),
        "   (paper)": paper[3],
        "coverage": ((fits["lower"] <= truth) & (truth <= fits["upper"])).mean(),
        "fits": len(fits),
    }


def main(argv=None):
    """Print each design's rows."""
    parser = options(__doc__, 1000)
    parser.add_argument("--designs", nargs="+", default=["A", "B2", "B4", "C"])
    parser.add_argument("--sizes", nargs="+", type=int, default=SIZES, choices=SIZES)
    parser.add_argument("--correction", default="mean")
    args = parser.parse_args(argv)
    for design in args.designs:
        rows = {}
        for n in args.sizes:
            job = functools.partial(one, design, n, args.correction)
            fits = pd.concat(replicate(job, args.replications, args.seed, args.jobs))
            for term, part in fits.groupby("term"):
                rows[term, n] = table_row(part, TRUTH[term], PAPER[design, term][SIZES.index(n)])
        table = pd.DataFrame.from_dict(rows, orient="index").sort_index()
        show(f"Design {design}, correction={args.correction!r} (paper: 'mean')", table, 3)


if __name__ == "__main__":
    main()
