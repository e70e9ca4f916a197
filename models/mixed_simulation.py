"""Coverage of plmm in the five scenarios of Emmenegger and Bühlmann, and under strong confounding.

Run as ``python -m models.mixed_simulation``. The paper (section 3.1) uses 500-tree forests, 100
splits and 1,000 replications, and shows its results only as curves.
"""

import functools
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestRegressor

import bayesdebias as bd
from models import _study
from models.mixed_designs import SCENARIOS, STRONG, simulate

PAPER = (
    "The paper reports coverage above 95% in its scenarios, and the most bias where g is smooth."
)


def replication(name: str, groups: int, options: dict[str, Any], rng: np.random.Generator) -> Any:
    """Fit one data set, beside an oracle that knows E[X | W] and g."""
    design = simulate(name, groups, rng)
    data, seed = design.data, int(rng.integers(2**31))
    fit = bd.plmm(design.formula, data, adjust=design.adjust, seed=seed, progress=False, **options)
    mean_y = data["g"] + design.beta * data["mean_x"]
    adjusted = data.assign(x=data["x"] - data["mean_x"], y=data["y"] - mean_y)
    return fit.tidy(), bd.lmm(f"{design.formula} - 1", adjusted).tidy(), design.beta


def main(argv: list[str] | None = None) -> None:
    """Run the study."""
    parser = _study.options(__doc__, replications=200)
    parser.add_argument("--designs", nargs="+", choices=SCENARIOS + STRONG, default=SCENARIOS)
    parser.add_argument("--groups", type=int, help="default: 100, or 200 for a strong design")
    parser.add_argument("--folds", type=int)
    parser.add_argument("--repeats", type=int)
    parser.add_argument("--trees", type=int, help="use the paper's forest, with this many trees")
    parser.add_argument("--covariance", choices=("robust", "model"), default="robust")
    args = parser.parse_args(argv)
    options = {
        "folds": args.folds,
        "repeats": args.repeats,
        "covariance": args.covariance,
        "small_sample": args.covariance == "robust",  # the paper's intervals are normal
    }
    if args.trees:  # the defaults of R's randomForest for regression
        options["learner"] = RandomForestRegressor(
            args.trees, max_features=1 / 3, min_samples_split=6
        )
    rows = {}
    for name in args.designs:
        groups = args.groups or (200 if name in STRONG else 100)
        one = functools.partial(replication, name, groups, options)
        runs = _study.replicate(one, args.replications, args.seed, args.jobs)
        fits, oracles, truths = zip(*runs, strict=True)
        row, oracle = (_study.performance(t, {"x": truths[0]}).loc["x"] for t in (fits, oracles))
        rows[name] = {
            **row.drop(["median_bias", "rmse"]),
            "power": (pd.concat(fits)["p_value"] < 0.05).mean(),
            "oracle_sd": oracle["sd"],
            "oracle_coverage": oracle["coverage"],
        }
    _study.show("95% intervals for β", pd.DataFrame.from_dict(rows, orient="index"))
    print(PAPER)


if __name__ == "__main__":
    main()
