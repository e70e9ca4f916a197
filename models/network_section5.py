"""The study of section 5 of Yang, Doğan and Taşpınar (2025), Tables 1 to 4.

There are 30 groups of 15 to 20 and two different networks. Each row pools the paper's nine cells,
α in (-2, 0, 2) by τ in (-1, 0, 1), and --replications counts per cell; the paper used 1,000.
"""

import argparse
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

import bayesdebias as bd
from models import _study

CELLS = list(itertools.product((-2.0, 0.0, 2.0), (-1.0, 0.0, 1.0)))
SHAPES, CASES = ("normal", "gamma", "chi2"), ("degree", "size", "regressors")

# Each estimator's options, its designs, and the paper's table to set beside it.
ESTIMATORS: dict[str, tuple[dict[str, Any], tuple[str, ...], int]] = {
    "qmle": ({"approach": "transformation", "robust": False}, SHAPES, 1),
    "transformation-paper": ({"approach": "transformation", "robust": "paper"}, CASES, 2),
    "transformation": ({"approach": "transformation"}, CASES, 2),
    "me": ({"robust": False}, SHAPES, 3),
    "direct-paper": ({"robust": "paper"}, CASES, 4),
    "direct": ({}, CASES, 4),
}

# Bias, standard deviation, mean standard error and coverage, pooled over the nine cells, for the
# three designs in order. Table 1, and x1 in Table 2, were not legible in our copy.
PAPER = {
    (2, "alpha"): [
        (-0.0004, 0.0740, 0.0702, 0.942),
        (0.0014, 0.0965, 0.0905, 0.934),
        (0.0011, 0.0685, 0.0638, 0.933),
    ],
    (2, "tau"): [
        (0.0041, 0.0932, 0.0885, 0.935),
        (0.0032, 0.1088, 0.1021, 0.929),
        (0.0028, 0.0807, 0.0767, 0.935),
    ],
    (3, "alpha"): [
        (0.0035, 0.0600, 0.0599, 0.945),
        (0.0019, 0.0599, 0.0597, 0.947),
        (0.0038, 0.0610, 0.0601, 0.943),
    ],
    (3, "tau"): [
        (0.0003, 0.0740, 0.0737, 0.946),
        (0.0008, 0.0731, 0.0735, 0.947),
        (-0.0018, 0.0748, 0.0738, 0.943),
    ],
    (3, "x1"): [
        (0.0003, 0.0291, 0.0290, 0.949),
        (-0.0004, 0.0290, 0.0289, 0.946),
        (0.0000, 0.0294, 0.0289, 0.943),
    ],
    (4, "alpha"): [
        (0.0026, 0.0710, 0.0696, 0.945),
        (0.0059, 0.0745, 0.0722, 0.938),
        (0.0022, 0.0605, 0.0596, 0.943),
    ],
    (4, "tau"): [
        (0.0013, 0.0916, 0.0886, 0.935),
        (-0.0016, 0.0943, 0.0937, 0.944),
        (0.0019, 0.0736, 0.0744, 0.950),
    ],
    (4, "x1"): [
        (-0.0001, 0.0306, 0.0305, 0.947),
        (0.0001, 0.0304, 0.0298, 0.945),
        (0.0001, 0.0352, 0.0345, 0.946),
    ],
}
COLUMNS = ["bias", "bias_mc", "sd", "mean_se", "coverage", "coverage_mc", "fits"]


def errors(
    estimator: str, design: str, alpha: float, tau: float, level: float, rng: np.random.Generator
) -> pd.DataFrame:
    """Fit one sample, and measure its table from the truth so that cells can be pooled."""
    shape = {"errors" if design in SHAPES else "heteroskedasticity": design}
    data, w, m = bd.simulate_mes(alpha=alpha, tau=tau, seed=int(rng.integers(2**62)), **shape)
    data["y"] += level
    options = {"node": "id", "group": "group", "interval": "wald"} | ESTIMATORS[estimator][0]
    table = bd.mes("y ~ x1 + x2", data, network=w, error_network=m, **options).tidy()
    truth = table["term"].map({"alpha": alpha, "tau": tau, "x1": 1.2})
    return table.assign(**{name: table[name] - truth for name in ("estimate", "lower", "upper")})


def study(estimator: str, design: str, args: argparse.Namespace) -> pd.DataFrame:
    """Summarise one estimator on one design, beside the paper. Estimators share their samples."""
    _, designs, table = ESTIMATORS[estimator]
    tables, position = [], designs.index(design)
    for cell, (alpha, tau) in enumerate(CELLS):
        one = functools.partial(errors, estimator, design, alpha, tau, args.level)
        seed = (args.seed * len(designs) + position) * len(CELLS) + cell
        tables += _study.replicate(one, args.replications, seed, args.jobs)
    ours = _study.performance(tables, dict.fromkeys(("alpha", "tau", "x1"), 0.0))[COLUMNS]
    paper = {term: rows[position] for (number, term), rows in PAPER.items() if number == table}
    names = ["paper_bias", "paper_sd", "paper_se", "paper_coverage"]
    return (
        ours.join(pd.DataFrame.from_dict(paper, orient="index", columns=names)) if paper else ours
    )


def main(argv: Sequence[str] | None = None) -> None:
    """Run the study and print a table for each estimator."""
    parser = _study.options(__doc__, replications=50)
    parser.add_argument("--estimators", nargs="+", choices=ESTIMATORS, default=list(ESTIMATORS))
    parser.add_argument("--designs", nargs="+", choices=SHAPES + CASES, default=SHAPES + CASES)
    parser.add_argument("--level", type=float, default=0.0, help="a constant to add to y")
    args = parser.parse_args(argv)
    for estimator in args.estimators:
        _, designs, table = ESTIMATORS[estimator]
        rows = {name: study(estimator, name, args) for name in designs if name in args.designs}
        if rows:
            _study.show(f"{estimator}, y + {args.level:g}, beside Table {table}", pd.concat(rows))


if __name__ == "__main__":
    main()
