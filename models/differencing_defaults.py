"""How bd.afd does with its default options, in designs beyond those of the paper."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pymc as pm

import bayesdebias as bd
from models._study import options, performance, replicate, show
from models.differencing_tables import regressors

LAWS = ((1, 1), (0, 2.5), (-3, 1))  # the means and standard deviations of normal effects
DYNAMIC = {"x": 1.0, "y_lag1": 0.5}
QUIET = {"unit": "id", "progress": False}


def population() -> None:
    """Print the large-sample biases at four periods."""
    designs = {"0,0,1,1": regressors((2, 2)), "0,1,1,1": regressors((1, 3))}
    designs["continuous"] = regressors(4, 200)
    static, dynamic = {}, {}
    for name, data in designs.items():
        x = data["x"].to_numpy().reshape(-1, 4)
        lagged = pd.DataFrame(
            {
                "id": np.repeat(np.arange(2 * len(x)), 5),
                "t": np.tile(np.arange(5), 2 * len(x)),
                "x": np.tile(np.pad(x, ((0, 0), (1, 0))).ravel(), 2),
                "y": np.repeat([0, 1], 5 * len(x)),
            }
        )
        for mean, sd in LAWS:
            run = functools.partial(
                bd.afd_population, "y ~ x", effects=pm.Normal.dist(mean, sd), **QUIET
            )
            probit = run(data, params={"x": 1}).iloc[0]
            exact = run(data, params={"x": 1}, family="logit", order=math.inf).iloc[0]
            key = name, f"N({mean}, {sd}²)"
            static[key] = {
                "probit_bias": probit["bias"],
                "probit_coverage": probit["coverage"],
                "exact_logit_bias": f"{exact['bias']:.0e}",
            }
            dynamic[key] = run(lagged, params=DYNAMIC, time="t", lags=1).set_index("term")["bias"]
    show("Static models, T = 4", pd.DataFrame.from_dict(static, orient="index"))
    show("Bias of the dynamic probit, T = 4 after the first", pd.DataFrame(dynamic).T)


def long_panel(rng: np.random.Generator, units: int = 2000) -> pd.DataFrame:
    """Fit 30 periods, a fifth of them missing, with effects correlated with the regressor."""
    effect = np.repeat(rng.normal(size=units), 30)
    x = 0.5 * effect + rng.normal(size=len(effect))
    y = x + effect > rng.normal(size=len(x))
    data = pd.DataFrame({"id": np.repeat(np.arange(units), 30), "x": x, "y": y})
    data["t"] = np.tile(np.arange(30), units)
    return bd.afd("y ~ x", data[rng.random(len(x)) > 0.2], time="t", **QUIET).tidy()


def main(argv: Sequence[str] | None = None) -> None:
    """Print the studies."""
    parser = options(__doc__, replications=1000)
    studies = ["population", "long"]
    parser.add_argument("--studies", nargs="+", default=studies, choices=studies)
    chosen = parser.parse_args(argv)
    repeat = chosen.replications, chosen.seed, chosen.jobs
    if "population" in chosen.studies:
        population()
    if "long" in chosen.studies:
        show("T = 30 with gaps, n = 2,000", performance(replicate(long_panel, *repeat), {"x": 1.0}))


if __name__ == "__main__":
    main()
