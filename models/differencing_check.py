"""What afd's check() reports, on wagepan and beside simulations from a known model."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

import bayesdebias as bd
from models._study import options, performance, replicate, show
from models.designs.differencing import PANEL, continuous

SHOWN = ["bias", "bias_mc", "coverage", "coverage_mc", "plug_in_bias", "plug_in_coverage"]
UNITS = 500


def four_periods(rng: np.random.Generator, order: int = 100) -> bd.AFDResult:
    """Fit a probit whose effects follow the regressor."""
    data, formula, *_ = continuous(UNITS, 4, rng)
    return bd.afd(formula, data, order=order, **PANEL)


def from_the_truth(rng: np.random.Generator) -> pd.DataFrame:
    """Tabulate one such fit beside the uncorrected one."""
    fit = four_periods(rng)
    return pd.concat([fit.tidy(), fit.plug_in.tidy().assign(term="uncorrected")])


def main(argv: Sequence[str] | None = None) -> None:
    """Print the checks."""
    chosen = options(__doc__, replications=200).parse_args(argv)
    repeat = chosen.replications, chosen.seed, chosen.jobs
    men = bd.datasets.wagepan()
    fit = bd.afd("union ~ married + lwage + exper", men, unit="nr", time="year")
    show("Check on wagepan", fit.check(*repeat)[SHOWN])
    for order in (0, 100):
        fit = four_periods(np.random.default_rng(chosen.seed), order)
        show(f"Check at four periods, order {order}", fit.check(*repeat)[SHOWN])
    fits = replicate(from_the_truth, *repeat)
    show("Four periods, from the true model", performance(fits, {"x": 1.0, "uncorrected": 1.0}))


if __name__ == "__main__":
    main()
