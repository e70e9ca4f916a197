"""The CES model of team production."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesdebias._errors import InputError, WarningLog
from bayesdebias.data import check_flag, check_integer, check_size, public, select_rows
from bayesdebias.numerics import Floats
from bayesdebias.orthogonal._result import OrthogonalResult, order_notes
from bayesdebias.orthogonal.splits.crossfit import MAX_ORDER, MAX_SPLITS, Plan, cross_fit
from bayesdebias.orthogonal.teams import ces as _ces
from bayesdebias.orthogonal.teams import output as _team_targets
from bayesdebias.orthogonal.teams.sample import Teams, read_teams
from bayesdebias.results import BLUE, GREEN, GREY, ORANGE, PURPLE, About, Result, literal, new_axes

MAX_ROWS = 20_000_000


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
            fit = self._require_live("average_output()")
            value, influence = _team_targets.average_output(fit)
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
            fit = self._require_live("random_reallocation()")
            terms = ["average_output", "random_reallocation", "difference"]
            counted = "once per two-person team" if weighted else "once"
            note = f"Under random reallocation each worker counts {counted}."
            value, cov = _team_targets.random_reallocation(fit, weighted)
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
        return self._extra(
            "checks", lambda: _team_targets.restrictions(self._require_live("checks()"))
        )

    def _outputs(
        self, title: str, terms: list[str], value: Floats, cov: Floats, notes: list[str]
    ) -> Result:
        mean = self._diagnostics["mean_pair_output"]
        about = replace(
            self._about,
            estimator=f"{self._about.estimator}: {title}",
            facts={**self._about.facts, "Sample mean in pairs": f"{mean:.5g}"},
            notes=[*notes, *order_notes(self._diagnostics["order"])],
            untested=terms[:2],
        )
        return Result(terms, value, cov, nobs=self._nobs, about=about, seed=self._seed)

    def _summary_tables(self) -> Mapping[str, pd.DataFrame]:
        counts = self._diagnostics["sample"]
        return {"Sample rule": counts[counts["Teams"] > 0].map("{:,}".format)}

    def _plot_production(self, ax: Any) -> Any:
        gamma, beta, _, pair = self._params
        quantiles = self._extra("log_effect_quantiles")
        own = np.log(np.linspace(0.002, 1, 300)) + quantiles.max()
        ax = new_axes(ax)
        colours, styles = (GREY, PURPLE, GREEN, ORANGE, BLUE), ("-", "--", "-.", ":", "-")
        for (share, other), colour, style in zip(
            quantiles[::-1].items(), colours[::-1], styles, strict=True
        ):
            logs = (own + other) / 2 + _ces.curvature(gamma, (own - other) / 2)[0] + pair / 2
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


@public
def team_production(
    data: Any,
    *,
    team: Any,
    worker: Any,
    output: Any,
    order: int = 4,
    splits: int = 20,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = True,
) -> TeamProductionResult:
    """Estimate a CES production function for teams of two, with worker fixed effects.

    A worker with effect η produces η·exp(ε) alone, and a pair produces

        β ((η₁^γ + η₂^γ) / 2)^(1/γ) exp(ε),

    where ε is normal with variance ``sigma2_solo`` or ``sigma2_pair``. Workers are complements if
    γ < 1. The scores are orthogonalized to the effects as in Bonhomme, Jochmans and Weidner (2024).

    The fit uses the pairs whose members each have at least two solo teams. In each split, one solo
    team per worker joins the pair in the scores, and the others give the preliminary effect.

    Parameters
    ----------
    data : DataFrame
        One row for each team and worker, solo teams included.
    team, worker : str
        The columns of ids.
    output : str
        The column of the team's output: positive, not in logs, and the same in all its rows.
    order : int
        The order of orthogonality, up to 10; 0 is the plug-in estimator.
    splits : int
        The number of random splits to average over.
    seed : int
        Fixes the splits.
    n_jobs : int, optional
        The number of processes.
    progress : bool
        Show a progress bar for slow work.

    Returns
    -------
    TeamProductionResult
        The terms ``gamma``, ``beta``, ``sigma2_solo`` and ``sigma2_pair``, with standard errors
        clustered by worker. ``diagnostics["sample"]`` counts the teams used and left out.

    Raises
    ------
    InputError
        If a worker is listed twice in a team, or output is not positive or varies within a team.
    IdentificationError
        If hardly any pairs meet the sample rule.
    ConvergenceError
        If the equations have no root in most splits.
    """
    log = WarningLog()
    order = check_integer("order", order, 0, MAX_ORDER)
    splits = check_integer("splits", splits, 1, MAX_SPLITS)
    columns = {"team": team, "worker": worker, "output": output}
    sample = select_rows(data, log, columns={role: [name] for role, name in columns.items()})
    if len({team, worker, output}) < 3:
        raise InputError("team, worker and output must name three different columns.")
    check_size("the number of rows", sample.nobs, MAX_ROWS, "Fit fields or periods separately.")
    teams, counts = read_teams(sample, team, worker, output, log)
    fit = cross_fit(Plan(teams, order, splits, seed, n_jobs, progress), log)

    nobs = 2 * len(teams.joint) + len(teams.solo)
    about = About(
        f"CES team production, orthogonal to order {order}",
        teams.clusters.description,
        outcome=str(output),
        absorbed=[str(worker)],
        n_dropped=len(sample.source) - nobs,
        facts={"Output": str(output), "Splits": f"{len(fit.by_split)} of {splits} with a root"},
        notes=[
            "Workers are complements if gamma < 1; gamma = 0 is Cobb-Douglas. beta is the output "
            "of two equal workers relative to either alone.",
            *order_notes(order),
        ],
        warnings=log.messages,
        untested=Teams.terms[1:],
    )
    shares = [0.1, 0.25, 0.5, 0.75, 0.9]
    return TeamProductionResult(
        Teams.terms,
        fit.params,
        fit.cov,
        nobs=nobs,
        about=about,
        diagnostics=fit.evidence
        | {
            "sample": counts,
            "n_workers": len(teams.solo_counts),
            "n_pairs": len(teams.joint),
            "mean_pair_output": float(np.exp(teams.joint).mean()),
        },
        seed=seed,
        extras={"log_effect_quantiles": pd.Series(np.quantile(teams.effects, shares), shares)},
        live=fit,
    )
