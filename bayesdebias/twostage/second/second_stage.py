"""A second stage of either kind, with the words and labels that go with it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import pandas as pd

from bayesdebias.numerics import Ints
from bayesdebias.twostage.correction.draws import Values
from bayesdebias.twostage.correction.stage import Stage

if TYPE_CHECKING:
    from bayesdebias.twostage.second.formula import Formula


@dataclass(frozen=True)
class SecondStage:
    """Estimating equations at the first stage's point estimates, and how to report them."""

    stage: Stage
    terms: Sequence[str]
    generated_terms: Sequence[str]
    title: str
    columns: pd.DataFrame  # regressors by row, which might predict the first stage's effects
    involves: Sequence[frozenset[str]]  # the variables behind each of those columns
    can_swap: bool = True  # it knows the outcome's mean given the true values
    outcome: str = ""
    generated_outcomes: frozenset[str] = frozenset()
    facts: dict[str, str] = field(default_factory=dict)
    can_weight: bool = True  # its equations are a sum over rows, each of which may be weighted
    effects: Sequence[Ints] = ()  # each row's level of each absorbed factor
    summarised: frozenset[str] = frozenset()  # the variables in terms like scale(skill)
    formula: "Formula | None" = None

    def summarising(self, values: Values) -> "SecondStage":
        """Take the centres, scales and knots of some variables from other values."""
        assert self.formula is not None
        formula = replace(self.formula, overlap=self.stage.overlap)
        return formula.build(self.stage.generated, summaries=values)

    def regressors(self, names: set[str]) -> pd.DataFrame:
        """Give the columns that involve none of these variables."""
        return self.columns.loc[:, [not names & used for used in self.involves]]
