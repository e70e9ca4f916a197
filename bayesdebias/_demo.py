"""Two analyses of real data, with the naive answers beside the corrected ones."""

import pandas as pd

from bayesdebias import datasets
from bayesdebias.bayes import skill_model
from bayesdebias.data import encode_ids
from bayesdebias.differencing import AFDResult, afd
from bayesdebias.results import Result, text_table
from bayesdebias.twostage import TwoStageResult, two_stage


def run_demo(seed: int = 0) -> None:
    """Print both analyses."""
    wages = datasets.wagepan()
    print("Data: 545 men, 1980-87 (Vella and Verbeek 1998). Standard errors in brackets.")
    _return_to_schooling(wages, seed)
    _union_membership(wages)


def _return_to_schooling(wages: pd.DataFrame, seed: int) -> None:
    formula = "lwage ~ skill + educ"
    print(f"\n1. The 1987 wage, with skill from a PyMC model of 1980-81: {formula}\n", flush=True)
    early = wages[wages["year"] <= 1981]
    net = early["lwage"] - early.groupby("year")["lwage"].transform("mean")
    model = skill_model(net.to_numpy(), encode_ids(early["nr"]))
    fit = two_stage(formula, wages[wages["year"] == 1987], first=model, seed=seed)
    print(_beside_plug_in(fit, "On posterior means"))
    print(
        "\nTwo wages measure a man's skill poorly, and the prior does not know that schooling"
        "\npredicts it. So schooling takes credit for the skill that the posterior means miss."
    )


def _union_membership(wages: pd.DataFrame) -> None:
    formula = "union ~ married + lwage + exper"
    print(f"\n2. Probit with an effect for each man: {formula}\n", flush=True)
    print(_beside_plug_in(afd(formula, wages, unit="nr", time="year"), "Uncorrected"))
    print("\nEight years estimate each man's effect with noise, which inflates the coefficients.")


def _beside_plug_in(fit: TwoStageResult | AFDResult, naive: str) -> str:
    table = {"Term": fit.params.index, naive: _cells(fit.plug_in), "Corrected": _cells(fit)}
    return text_table(pd.DataFrame(table))


def _cells(fit: Result) -> list[str]:
    return [f"{b:.3f} ({se:.3f})" for b, se in zip(fit.params, fit.std_errors, strict=True)]
