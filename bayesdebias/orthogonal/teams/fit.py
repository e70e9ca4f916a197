"""The CES model of team production."""

import functools
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from bayesdebias._errors import InputError, WarningLog
from bayesdebias.data import as_frame, check_integer, check_size, public, select_rows
from bayesdebias.orthogonal._orders import judge_by_next_order
from bayesdebias.orthogonal._result import evidence, order_notes
from bayesdebias.orthogonal.splits.crossfit import MAX_ORDER, MAX_SPLITS, Plan, cross_fit
from bayesdebias.orthogonal.teams.result import TeamProductionResult, TeamState
from bayesdebias.orthogonal.teams.sample import Teams, read_teams
from bayesdebias.results import About

MAX_ROWS = 20_000_000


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
    team, worker : str or list of str
        The columns of ids. A list names an id by several columns.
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
    data = as_frame(data)
    check_size("the number of rows", len(data), MAX_ROWS, "Fit fields or periods separately.")
    sample = select_rows(data, log, columns={role: [name] for role, name in columns.items()})
    if len({team, worker, output}) < 3:
        raise InputError("team, worker and output must name three different columns.")
    teams, counts = read_teams(sample, team, worker, output, log)
    plan = Plan(teams, order, splits, seed, n_jobs, progress)
    return _fit(counts, len(sample.source), worker, output, plan, log)


def _fit(
    counts: pd.DataFrame,
    rows: int,
    worker: Hashable,
    output: Hashable,
    plan: Plan,
    log: WarningLog | None = None,
) -> TeamProductionResult:
    """Solve the scores, judge the order, and report."""
    log = log or WarningLog()
    fit = cross_fit(plan, log, look_ahead=True)
    judged = judge_by_next_order(fit, log, "Raise the order until order_path() settles.")
    teams: Teams = plan.design
    order = plan.order
    nobs = 2 * len(teams.joint) + len(teams.solo)
    about = About(
        f"CES team production, orthogonal to order {order}",
        teams.clusters.description,
        outcome=str(output),
        absorbed=[str(worker)],
        n_dropped=rows - nobs,
        facts={
            "Output": str(output),
            "Splits": f"{len(fit.by_split)} of {fit.plan.splits} with a root",
        },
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
        diagnostics=evidence(fit)
        | judged
        | {
            "sample": counts,
            "n_workers": len(teams.solo_counts),
            "n_pairs": len(teams.joint),
            "mean_pair_output": float(np.exp(teams.joint).mean()),
        },
        seed=fit.plan.seed,
        extras={"log_effect_quantiles": pd.Series(np.quantile(teams.effects, shares), shares)},
        live=TeamState(fit, functools.partial(_fit, counts, rows, worker, output)),
    )
