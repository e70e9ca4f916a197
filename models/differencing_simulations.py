"""Tables 2, 4 and 6 of Dhaene and Weidner (2023): simulations with 1,000 units.

The designs are those of ``differencing_tables``.
"""

import functools
from collections.abc import Sequence

import numpy as np
import pandas as pd

import bayesdebias as bd
from models._study import options, performance, replicate, show
from models.differencing_tables import GRID, SETUP, regressors

UNITS = 1000
ORDERS = (0, 1, 2, 10, 100, 1000)
DESIGNS = {2: [(2, 2), (3, 3)], 4: [(1, 3), (1, 9)], 6: [4, 6]}

# fmt: off
# The paper's bias, n times the variance and coverage at ORDERS, from 1,000 replications.
PAPER = {
    (2, 2): ([.5067, .1543, -.0020, -.0191, -.0043, -.0002],
             [3.5931, 3.5243, 3.6881, 4.6142, 4.8489, 4.8652], [0, .226, .940, .934, .938, .945]),
    (3, 3): ([.4076, .0807, -.0151, -.0078, -.0001, .0010],
             [2.3947, 2.4378, 2.6022, 2.9934, 3.0145, 3.0156], [0, .614, .936, .951, .958, .959]),
    (1, 3): ([.6721, .3147, .0774, -.0464, -.0190, -.0106],
             [2.6261, 3.1535, 3.8340, 4.7110, 5.2971, 5.5370], [0, 0, .750, .881, .926, .934]),
    (1, 9): ([.6740, .2559, .0576, -.0192, -.0087, -.0033],
             [1.4847, 2.1953, 2.8768, 3.4347, 3.6438, 3.8338], [0, 0, .795, .932, .943, .947]),
    4: ([.6237, .2524, .0502, -.0207, -.0078, -.0023],
        [4.3199, 4.6806, 5.1142, 6.2543, 6.7350, 6.8843], [0, .023, .883, .928, .941, .945]),
    6: ([.4936, .1262, .0002, -.0150, -.0060, -.0041],
        [2.6107, 2.6395, 2.8155, 3.1891, 3.3229, 3.3647], [0, .339, .966, .950, .956, .958]),
}
# fmt: on


def one(data: pd.DataFrame, orders: Sequence[int], rng: np.random.Generator) -> pd.DataFrame:
    """Draw outcomes for fixed regressors, and estimate at each order."""
    effects = rng.choice(GRID + 1, UNITS)[data["id"]]
    y = data["x"] + effects > rng.normal(size=len(data))
    fit = bd.afd("y ~ x", data.assign(y=y), order=orders[0], **SETUP)
    path = fit.order_path(orders, progress=False)
    return path.assign(term=path["order"])


def main(argv: Sequence[str] | None = None) -> None:
    """Print the tables."""
    parser = options(__doc__, replications=1000)
    parser.add_argument("--tables", type=int, nargs="+", default=[2, 4, 6], choices=DESIGNS)
    parser.add_argument("--orders", type=int, nargs="+", default=ORDERS)
    chosen = parser.parse_args(argv)
    for number in chosen.tables:
        for design in DESIGNS[number]:
            job = functools.partial(one, regressors(design, UNITS), chosen.orders)
            paths = replicate(job, chosen.replications, chosen.seed, chosen.jobs)
            table = performance(paths, dict.fromkeys(chosen.orders, 1.0))
            table["n_var"] = UNITS * table["sd"] ** 2
            for name, values in zip(("bias", "n_var", "coverage"), PAPER[design], strict=True):
                table[f"paper_{name}"] = pd.Series(values, ORDERS)
            columns = ["bias", "bias_mc", "paper_bias", "n_var", "paper_n_var", "rmse"]
            columns += ["coverage", "coverage_mc", "paper_coverage"]
            show(f"Table {number}, periods {design}", table[columns].rename_axis("order"))


if __name__ == "__main__":
    main()
