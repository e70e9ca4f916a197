"""Two analyses of real data, with the naive answers beside the corrected ones."""

import numpy as np
import pandas as pd

from bayesdebias import datasets
from bayesdebias.bayes import group_of, skill_model
from bayesdebias.data import encode_ids
from bayesdebias.differencing import afd
from bayesdebias.numerics import Floats
from bayesdebias.results import Result, text_table
from bayesdebias.twostage import two_stage


def run_demo(seed: int = 0) -> None:
    """Print both analyses."""
    wages = datasets.wagepan()
    print("Data: 545 men, 1980-87 (Vella and Verbeek 1998). Standard errors in brackets.")
    _union_membership(wages)
    _returns_to_skill(wages, seed)


def _union_membership(wages: pd.DataFrame) -> None:
    formula = "union ~ married + lwage + exper"
    print(f"\n1. Probit with an effect for each man: {formula}\n", flush=True)
    fit = afd(formula, wages, unit="nr", time="year")
    table = {"Term": fit.params.index, "Uncorrected": _cells(fit.plug_in), "Corrected": _cells(fit)}
    print(text_table(pd.DataFrame(table)))
    print("\nEight years estimate each man's effect with noise, which inflates the coefficients.")


def _returns_to_skill(wages: pd.DataFrame, seed: int) -> None:
    print("\n2. The 1987 log wage on skill, from a PyMC model of 1980-83 wages\n", flush=True)
    early, late = wages[wages["year"] <= 1983], wages[wages["year"] == 1987]
    net = early["lwage"] - early.groupby("year")["lwage"].transform("mean")
    model = skill_model(net.to_numpy(), encode_ids(early["nr"]))
    fit = two_stage("lwage ~ skill", late, first=model, seed=seed)

    men, outcome = late["nr"].to_numpy(), late["lwage"].to_numpy()
    posterior = group_of(fit.first_stage)
    assert posterior is not None
    draws = posterior["skill"].sel(nr=men).transpose(..., "nr").to_numpy().reshape(-1, len(men))
    raw_means = net.groupby(early["nr"]).mean()[men].to_numpy()
    rows = {
        "Naive: each man's mean wage": f"{_slopes(raw_means, outcome):.3f}",
        "Naive: refit for each posterior draw": f"{_slopes(draws, outcome).mean():.3f}",
        "bayesdebias": _cells(fit)[-1],
    }
    print(text_table(pd.DataFrame(rows.items(), columns=["Method", "Slope on skill"])))
    lower, upper = fit.conf_int().loc["skill"]
    print(
        "\nBoth naive regressors carry noise, which pulls the slope towards zero. The 95%"
        f"\ninterval that allows for the first stage runs from {lower:.2f} to {upper:.2f}."
    )


def _slopes(regressors: Floats, outcome: Floats) -> Floats:
    """Regress the outcome on each row of regressors."""
    centred = regressors - regressors.mean(axis=-1, keepdims=True)
    return centred @ outcome / np.square(centred).sum(axis=-1)


def _cells(fit: Result) -> list[str]:
    return [f"{b:.3f} ({se:.3f})" for b, se in zip(fit.params, fit.std_errors, strict=True)]
