"""What every route is given, and what it hands back."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from bayesdebias.bayes import Posterior
from bayesdebias.numerics import Dependence, Floats
from bayesdebias.twostage.correction.draws import Generated, Sampled
from bayesdebias.twostage.correction.stage import Overlap
from bayesdebias.twostage.first.shared_observations import Table
from bayesdebias.twostage.grid import Declined, Refitted
from bayesdebias.twostage.second.second_stage import SecondStage


class MissingDraws(Declined):
    """The likelihood would serve, had the user kept the draws of all its unknowns."""


@dataclass(frozen=True)
class PriorInputs:
    """Posterior draws on the rows of a second stage."""

    generated: Sampled
    posterior: Posterior
    second: SecondStage
    table: Table
    dependence: Dependence
    seed: int


@dataclass(frozen=True)
class PriorTreatment:
    """The first stage as the second is to see it."""

    generated: Generated
    draws_are_truth: bool  # otherwise they are the sampling distribution of the estimates
    text: str  # for the summary
    evidence: Mapping[str, object] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    overlap: Overlap | None = None
    shared_rows: int = 0
    several_sets: bool = False  # of effects, which the data must tell apart
    prior_draws: Mapping[str, Floats] = field(default_factory=dict)  # if it is trusted, for `check`
    grid: Refitted | None = None  # likewise
