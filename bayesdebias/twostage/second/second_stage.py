"""A second stage of either kind, with the words and labels that go with it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import pandas as pd

from bayesdebias.numerics import Floats, Ints
from bayesdebias.twostage.correction.draws import Generated, Values
from bayesdebias.twostage.correction.stage import Stage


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
    # For a formula: builds it again on a first stage, with its summaries taken from other values
    # and with another outcome.
    rebuild: Callable[[Generated, Values, Floats | None], "SecondStage"] | None = None

    def summarising(self, values: Values) -> "SecondStage":
        """Take the centres, scales and knots of some variables from other values."""
        assert self.rebuild is not None
        return self.rebuild(self.stage.generated, values, None)

    def regressors(self, names: set[str]) -> pd.DataFrame:
        """Give the columns that involve none of these variables."""
        return self.columns.loc[:, [not names & used for used in self.involves]]
