"""One unit's score, posterior predictive matrix and eigenvalues, with labels."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdebias._errors import InputError, nearest
from bayesdebias.data import check_size, match_labels
from bayesdebias.differencing.model.design import DiscretePanel
from bayesdebias.differencing.model.histories import HistoryBlocks
from bayesdebias.differencing.moments import equations
from bayesdebias.differencing.moments.matrices import Histories
from bayesdebias.differencing.solve.estimate import CorrectedFit, PanelProblem
from bayesdebias.numerics import Floats, Ints

MAX_LABELLED_OUTCOMES = 4096


def find_units(design: DiscretePanel, labels: Any) -> Ints:
    """Look up units by label."""
    found = match_labels(labels, design.units, "The unit ids")
    for label in np.asarray(labels, dtype=object)[found < 0]:
        raise InputError(f"The fit has no unit {label!r}. {nearest(label, design.units[:1000])}")
    return found


def typical_unit(problem: PanelProblem, fit: CorrectedFit) -> int:
    """Among the units with the longest blocks, pick the one whose index has the median spread."""
    layout = problem.layout
    x = layout.blocks.x
    trials = layout.blocks.trials
    index = x @ fit.root.x[: x.shape[2]]
    periods = trials.sum(axis=1)
    index -= ((index * trials).sum(axis=1) / periods)[:, None]
    spread = (index**2 * trials).sum(axis=1)[layout.distinct]
    longest = np.flatnonzero(periods[layout.distinct] == periods.max())
    return int(layout.unit[longest[np.argsort(spread[longest], kind="stable")[len(longest) // 2]]])


def eigenvalues(problem: PanelProblem, fit: CorrectedFit, unit: int, theta: Floats) -> pd.Series:
    """Find the eigenvalues of Q for a unit, with periods of equal regressors merged."""
    layout = problem.layout
    block = layout.blocks.take(layout.distinct[[_longest_block(problem, unit)]])
    table = problem.design.outcome.family.valid_table(theta)
    values = Histories.of(block, table, theta).eigenvalues(fit.rule)[0]
    return pd.Series(values, pd.RangeIndex(1, len(values) + 1, name="rank"), name="eigenvalue")


def labelled_matrices(
    problem: PanelProblem, fit: CorrectedFit, unit: int, theta: Floats
) -> xr.Dataset:
    """Lay out a unit's matrices over its possible histories."""
    design = problem.design
    block = _unmerged(problem, _longest_block(problem, unit))
    remedy = "Fit with a smaller block, or use spectrum()."
    check_size("the number of possible histories", block.outcomes[0], MAX_LABELLED_OUTCOMES, remedy)
    histories = Histories.of(block, design.outcome.family.valid_table(theta), theta)
    likelihood, prior = histories.under(fit.rule)
    score = histories.integrated_score(fit.rule, equations.posterior(likelihood, prior))
    corrected = histories.moments(fit.rule, fit.correction)
    names = design.outcome.labels if block.trials.max() == 1 else np.arange(block.sizes.max())
    labels = [",".join(str(names[code]) for code in history) for history in histories.y]
    by_term = ("term", "outcome")
    return xr.Dataset(
        {
            "score": (by_term, (score[0] * design.scales).T),
            "corrected_score": (by_term, (corrected[0] * design.scales).T),
            "Q": (("future", "outcome"), equations.posterior_predictive(likelihood, prior)[0]),
            "prior_predictive": ("outcome", equations.prior_predictive(likelihood, prior)[0]),
        },
        coords={"term": list(design.terms), "outcome": labels, "future": labels},
        attrs={"unit": str(design.units[unit]), "observed": labels[histories.observed[0]]},
    )


def _longest_block(problem: PanelProblem, unit: int) -> int:
    layout = problem.layout
    own = np.flatnonzero(layout.unit == unit)
    return int(own[layout.blocks.trials[layout.distinct[own]].sum(axis=1).argmax()])


def _unmerged(problem: PanelProblem, block: int) -> HistoryBlocks:
    """Give each of a block's rows a period of its own again."""
    layout = problem.layout
    rows = problem.design.rows
    members = layout.member_block == block
    merged = layout.blocks.take(layout.distinct[[block]])
    own = layout.member_row[members]
    x = merged.x[:, layout.member_period[members]]
    return replace(merged, x=x, y=rows.y[own][None], trials=rows.trials[own][None])
