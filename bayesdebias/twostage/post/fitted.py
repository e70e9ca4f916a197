"""What a fit of a formula keeps in memory, for its plot and its check."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from bayesdebias.numerics import Floats
from bayesdebias.twostage._fit import FitOptions, true_summaries
from bayesdebias.twostage.correction.draws import Generated, Values
from bayesdebias.twostage.correction.stage import Overlap
from bayesdebias.twostage.grid import Refitted
from bayesdebias.twostage.second.formula import Formula
from bayesdebias.twostage.second.glm import Regression
from bayesdebias.twostage.second.second_stage import SecondStage


@dataclass(frozen=True)
class FittedFormula:
    """A second stage at the plug-in estimates, and the treatment under which it was corrected."""

    second: SecondStage
    generated: Generated
    draws_are_truth: bool
    overlap: Overlap | None
    options: FitOptions
    params: Floats
    prior_draws: Mapping[str, Floats]  # of the whole variables, if the prior was trusted
    grid: Refitted | None = None

    @property
    def formula(self) -> Formula:
        """The formula with its rows."""
        assert self.second.formula is not None
        return self.second.formula

    @property
    def stage(self) -> Regression:
        """The estimating equations at the plug-in estimates."""
        assert isinstance(self.second.stage, Regression)
        return self.second.stage

    @cached_property
    def summaries(self) -> Values:
        """The values from which the corrected fit's centres and scales were taken."""
        found = true_summaries(self.second, self.generated, self.draws_are_truth, self.options)
        return self.stage.generated.point | found
