"""The estimates under other orders and other priors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesdebias._errors import InputError, WarningLog, some
from bayesdebias.differencing.model.design import DiscretePanel
from bayesdebias.differencing.model.prior import EffectDistribution, normal_law, read_law
from bayesdebias.differencing.moments.correction import Correction
from bayesdebias.differencing.solve.estimate import CorrectedFit, PanelProblem, covariance
from bayesdebias.differencing.solve.identification import check_exact_moments
from bayesdebias.differencing.solve.orders import estimated_errors, solve_orders, try_refit
from bayesdebias.numerics import progress_bar
from bayesdebias.results import estimates_table


def order_table(
    problem: PanelProblem, fit: CorrectedFit, corrections: Sequence[Correction], progress: bool
) -> pd.DataFrame:
    """Tabulate the estimates by order."""
    design = problem.design
    if corrections[-1].exact:
        table = design.outcome.family.valid_table(fit.root.x)
        check_exact_moments(problem.layout.blocks, table, design.rows.lags, problem.prior)
    with progress_bar("Orders", len(corrections), progress) as advance:
        found = solve_orders(problem, fit, corrections, advance)
    table = _stack(design, "order", [correction.order for correction in corrections], found)
    solved = np.repeat([e is not None for e in found], len(design.terms))
    errors = estimated_errors(design, [e for e in found if e is not None])
    table["rmse"] = np.nan
    table.loc[solved, "rmse"] = np.sqrt(errors).ravel()
    return table


def prior_table(
    problem: PanelProblem, fit: CorrectedFit, priors: Any, progress: bool
) -> pd.DataFrame:
    """Tabulate the estimates by prior, beginning with the fit's own."""
    design = problem.design
    laws = _nearby_laws(problem.prior) if priors is None else _read_laws(priors, design)
    found: list[CorrectedFit | None] = [fit]
    with progress_bar("Priors", len(laws), progress) as advance:
        for _, law in laws:
            found.append(try_refit(problem.under(law), fit.correction, fit, None))
            advance()
    table = _stack(design, "prior", ["as fitted", *(label for label, _ in laws)], found)
    own = table.iloc[np.arange(len(table)) % len(design.terms)].reset_index()
    return table.assign(shift=(table["estimate"] - own["estimate"]) / own["std_error"])


def _nearby_laws(law: EffectDistribution) -> list[tuple[str, EffectDistribution]]:
    low, middle, high = law.quantile(special.ndtr([-1, 0, 1]))
    sd = float(f"{(high - low) / 2:.2g}") or 1.0
    mean = round(middle / sd, 1) * sd + 0.0
    moves = [(mean, sd / 2), (mean, 2 * sd), (mean - sd / 2, sd), (mean + sd / 2, sd)]
    return [(law.description, law) for law in (normal_law(*move) for move in moves)]


def _read_laws(priors: Any, design: DiscretePanel) -> list[tuple[str, EffectDistribution]]:
    if isinstance(priors, Mapping):
        return [(str(k), read_law(v, "a prior", design.unit_means)) for k, v in priors.items()]
    if not isinstance(priors, list | tuple):
        raise InputError("priors must be a list of priors, or a dict from labels to priors.")
    laws = [read_law(prior, "a prior", design.unit_means) for prior in priors]
    return [(law.description, law) for law in laws]


def _stack(
    design: DiscretePanel, column: str, labels: Sequence[Any], found: Sequence[CorrectedFit | None]
) -> pd.DataFrame:
    count = len(design.terms)
    values = np.full((2, len(found), count), np.nan)
    for at, one in enumerate(found):
        if one is not None:
            variances = np.diag(covariance(design, one.influence))
            values[:, at] = one.root.x / design.scales, np.sqrt(variances)
    failed = [label for label, one in zip(labels, found, strict=True) if one is None]
    if failed:
        WarningLog().warn(
            f"The moments have no root for {column} {some(failed)}: those rows are NaN."
        )
    return estimates_table(column, labels, design.terms, *values)
