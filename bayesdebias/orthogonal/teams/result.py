"""What a fit of the team model offers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesdebias.data import check_flag, public
from bayesdebias.numerics import Floats
from bayesdebias.orthogonal._result import OrthogonalResult, QuickPlugIn, order_notes
from bayesdebias.orthogonal.splits.crossfit import Plan, SplitAverage
from bayesdebias.orthogonal.teams import ces
from bayesdebias.orthogonal.teams.output import average_output, random_reallocation, restrictions
from bayesdebias.orthogonal.teams.simulate import TeamSimulator, true_effects
from bayesdebias.results import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    Result,
    Simulator,
    literal,
    new_axes,
)


@dataclass(frozen=True)
class TeamState:
    """What the follow-ups of a fit need."""

    fit: SplitAverage
    refit: Callable[[Plan], Result]

    @property
    def plan(self) -> Plan:
        """How the fit was made."""
        return self.fit.plan


class TeamProductionResult(OrthogonalResult):
    """A fit of `team_production`.

    ``plot("production")`` draws expected pair output against one member's effect, for several
    effects of the other.
    """

    _kind = "team_production"

    def average_output(self) -> Result:
        """Estimate mean output in the two-person teams, as the model implies it.

        The summary shows the sample mean, which estimates the same thing without the model.

        Returns
        -------
        Result
            The term ``average_output``, orthogonalized to the fit's order.
        """

        def compute() -> Result:
            fit = self._require_live("average_output()").fit
            value, influence = average_output(fit)
            cov = fit.plan.design.clusters.covariance(influence)
            return self._outputs("average output", ["average_output"], value, cov, [])

        return self._extra("average_output", compute)

    @public
    def random_reallocation(self, *, weighted: bool = False) -> Result:
        """Estimate mean pair output if the members of two-person teams were matched at random.

        Parameters
        ----------
        weighted : bool
            False counts each worker once, as in equation (6.1) of the paper. True counts a worker
            once for each two-person team, so that the difference is due to sorting alone, and
            not to who takes part most often.

        Returns
        -------
        Result
            The terms ``average_output``, ``random_reallocation`` and ``difference``, the second
            less the first.
        """
        weighted = check_flag("weighted", weighted)

        def compute() -> Result:
            fit = self._require_live("random_reallocation()").fit
            terms = ["average_output", "random_reallocation", "difference"]
            counted = "once per two-person team" if weighted else "once"
            note = f"Under random reallocation each worker counts {counted}."
            value, cov = random_reallocation(fit, weighted)
            return self._outputs("random reallocation", terms, value, cov, [note])

        return self._extra("weighted_reallocation" if weighted else "random_reallocation", compute)

    def checks(self) -> pd.DataFrame:
        """Compare the fit with restrictions that do not involve the effects (appendix E).

        ``beta`` is found again from the ratio of pair to solo output, each to the power γ.
        ``gamma`` is found from pair output alone, over cycles in the network; that estimate needs
        no normality, but is very noisy and often does not exist.

        Returns
        -------
        pandas.DataFrame
            By term: the fit's ``estimate``, the ``check`` (NaN if there is none), the
            ``difference_std_error`` between them (for ``beta``), and a ``remark``.
        """
        return self._extra("checks", lambda: restrictions(self._require_live("checks()").fit))

    def _outputs(
        self, title: str, terms: list[str], value: Floats, cov: Floats, notes: list[str]
    ) -> Result:
        mean = self._diagnostics["mean_pair_output"]
        facts = {"Sample mean in pairs": f"{mean:.5g}"}
        notes = [*notes, *order_notes(self._diagnostics["order"])]
        return self._derived(title, terms, value, cov, facts=facts, notes=notes, untested=terms[:2])

    def _simulator(self) -> Simulator:
        live = self._require_live("check()")
        effects = true_effects(live.plan.design, self._params[2])
        return TeamSimulator(
            live.plan, self._params, effects, live.refit, QuickPlugIn.of(live.plan)
        )

    def _summary_tables(self) -> Mapping[str, pd.DataFrame]:
        counts = self._diagnostics["sample"]
        return {"Sample rule": counts[counts["Teams"] > 0].map("{:,}".format)}

    def _plot_production(self, ax: Any) -> Any:
        gamma, beta, _, pair = self._params
        quantiles = self._extra("log_effect_quantiles")
        own = np.log(np.linspace(0.002, 1, 300)) + quantiles.max()
        ax = new_axes(ax)
        colours = (GREY, PURPLE, GREEN, ORANGE, BLUE)
        styles = ("-", "--", "-.", ":", "-")
        for (share, other), colour, style in zip(
            quantiles[::-1].items(), colours[::-1], styles, strict=True
        ):
            logs = (own + other) / 2 + ces.curvature(gamma, (own - other) / 2)[0] + pair / 2
            label = f"{np.exp(other):.3g} ({100 * share:.0f}th percentile)"
            ax.plot(np.exp(own), beta * np.exp(logs), style, color=colour, label=label)
        ax.set_xlabel("Effect of worker 1")
        ax.set_ylabel(literal(f"Expected {self._about.outcome} of the pair"))
        ax.set_title(f"Production function, γ = {gamma:.2f}", fontsize="medium")
        ax.set_xlim(left=0)
        ax.set_ylim(bottom=0)
        ax.legend(
            title="Effect of worker 2", frameon=False, loc="center left", bbox_to_anchor=(1, 0.5)
        )
        return ax
