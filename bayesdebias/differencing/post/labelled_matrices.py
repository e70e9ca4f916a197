"""One unit's score, posterior predictive matrix and eigenvalues, with labels."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdebias._errors import InputError, nearest, some
from bayesdebias.data import check_size, match_labels
from bayesdebias.differencing.model.design import Design
from bayesdebias.differencing.model.histories import Blocks
from bayesdebias.differencing.moments.matrices import Histories
from bayesdebias.differencing.solve.estimate import Estimate, Problem
from bayesdebias.numerics import Floats, Ints

MAX_LABELLED_OUTCOMES = 4096


def find_units(design: Design, labels: Any) -> Ints:
    """Look up units by label."""
    found = match_labels(labels, design.units, "The unit ids")
    for label in np.asarray(labels, dtype=object)[found < 0]:
        raise InputError(f"The fit has no unit {label!r}. {nearest(label, design.units[:1000])}")
    return found


def read_params(design: Design, params: Any, default: Floats | None) -> Floats:
    """Put values by term on the internal scale; ``default`` stands in for those left out."""
    if not isinstance(params, Mapping | pd.Series):
        raise InputError(f"params must map terms to values, as in {{{design.terms[0]!r}: 1.0}}.")
    theta = np.full(len(design.terms), np.nan) if default is None else default.copy()
    for term, value in params.items():
        if term not in design.terms:
            raise InputError(f"There is no term {term!r}. {nearest(term, design.terms)}")
        at = design.terms.index(term)
        theta[at] = pd.to_numeric(value, errors="coerce") * design.scales[at]
    missing = [term for term, v in zip(design.terms, theta, strict=True) if not np.isfinite(v)]
    if missing:
        raise InputError(f"params needs a finite number for {some(missing)}.")
    return theta


def typical_unit(problem: Problem, fit: Estimate) -> int:
    """Among the units with the longest blocks, pick the one whose index has the median spread."""
    layout = problem.layout
    x, trials = layout.blocks.x, layout.blocks.trials
    index, periods = x @ fit.root.x[: x.shape[2]], trials.sum(axis=1)
    index -= ((index * trials).sum(axis=1) / periods)[:, None]
    spread = (index**2 * trials).sum(axis=1)[layout.distinct]
    longest = np.flatnonzero(periods[layout.distinct] == periods.max())
    return int(layout.unit[longest[np.argsort(spread[longest], kind="stable")[len(longest) // 2]]])


def eigenvalues(problem: Problem, fit: Estimate, unit: int, theta: Floats) -> pd.Series:
    """Find the eigenvalues of Q for a unit, with periods of equal regressors merged."""
    layout = problem.layout
    block = layout.blocks.take(layout.distinct[[_longest_block(problem, unit)]])
    table = problem.design.outcome.family.valid_table(theta)
    values = Histories.of(block, table, theta).eigenvalues(fit.rule)[0]
    return pd.Series(values, pd.RangeIndex(1, len(values) + 1, name="rank"), name="eigenvalue")


def labelled_matrices(problem: Problem, fit: Estimate, unit: int, theta: Floats) -> xr.Dataset:
    """Lay out a unit's matrices over its possible histories."""
    design, block = problem.design, _unmerged(problem, _longest_block(problem, unit))
    remedy = "Fit with a smaller block, or use spectrum()."
    check_size("the number of possible histories", block.outcomes[0], MAX_LABELLED_OUTCOMES, remedy)
    histories = Histories.of(block, design.outcome.family.valid_table(theta), theta)
    likelihood, predictive, posterior = histories.posterior(fit.rule)
    names = design.outcome.labels if block.trials.max() == 1 else np.arange(block.sizes.max())
    labels = [",".join(str(names[code]) for code in history) for history in histories.y]
    by_term = ("term", "outcome")
    return xr.Dataset(
        {
            "score": (
                by_term,
                (histories.integrated_score(fit.rule, posterior)[0] * design.scales).T,
            ),
            "corrected_score": (
                by_term,
                (histories.moments(fit.rule, fit.scheme)[0] * design.scales).T,
            ),
            "Q": (("future", "outcome"), likelihood[0] @ posterior[0].T),
            "prior_predictive": ("outcome", predictive[0]),
        },
        coords={"term": list(design.terms), "outcome": labels, "future": labels},
        attrs={"unit": str(design.units[unit]), "observed": labels[histories.observed[0]]},
    )


def _longest_block(problem: Problem, unit: int) -> int:
    layout = problem.layout
    own = np.flatnonzero(layout.unit == unit)
    return int(own[layout.blocks.trials[layout.distinct[own]].sum(axis=1).argmax()])


def _unmerged(problem: Problem, block: int) -> Blocks:
    """Give each of a block's rows a period of its own again."""
    layout, rows = problem.layout, problem.design.rows
    members = layout.member_block == block
    merged, own = layout.blocks.take(layout.distinct[[block]]), layout.member_row[members]
    x = merged.x[:, layout.member_period[members]]
    return replace(merged, x=x, y=rows.y[own][None], trials=rows.trials[own][None])
