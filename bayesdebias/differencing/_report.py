"""From a root of the moments to a labelled result."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesdebias._errors import WarningLog
from bayesdebias.differencing._result import AFDResult
from bayesdebias.differencing.moments.profile import FixedEffectsFit
from bayesdebias.differencing.post.coefficient_bias import judge_bias
from bayesdebias.differencing.post.labelled_matrices import eigenvalues, typical_unit
from bayesdebias.differencing.solve.estimate import (
    PanelProblem,
    covariance,
    influence_of,
)
from bayesdebias.differencing.solve.fit import PanelFit
from bayesdebias.differencing.solve.orders import estimated_errors
from bayesdebias.results import About, Result


def build_result(
    solved: PanelFit,
    log: WarningLog,
    formula: str,
    columns: dict[str, Any],
    seed: int,
) -> AFDResult:
    """Label a fit."""
    problem, fit, plug_in, path, _ = solved
    design = problem.design
    layout = problem.layout
    correction = fit.correction
    shared = _about(problem, plug_in, log, formula, columns)
    notes = judge_bias(problem, fit, log)
    facts = {
        "Correction": f"{correction}{'; order chosen by estimated error' if path else ''}",
        "Prior": problem.prior.description + ("; regressors centred" if design.center else ""),
    }
    if layout.n_cut:
        facts["Blocks"] = (
            f"{layout.n_cut:,} long histories cut into blocks of up to {layout.longest_piece} "
            "periods, each with its own effect"
        )
    if layout.n_splits:
        facts["Splits"] = (
            f"{layout.n_splits:,}, at jumps in the index too large for the prior; each part of "
            "such a history has its own effect"
        )
    about = replace(
        shared,
        estimator=f"Approximate functional differencing ({design.outcome.family.name})",
        facts={**shared.facts, **facts},
        notes=notes,
        warnings=log.messages,
    )
    diagnostics = fit.root.evidence | {
        "order": None if correction.bandwidth else correction.order,
        "bandwidth": correction.bandwidth or None,
        "prior": problem.prior.description,
        "nodes": len(fit.rule.nodes),
        "node_shift": fit.node_shift,
        "n_units": len(design.units),
        "n_blocks": len(layout.unit),
        "n_units_cut": layout.n_cut,
        "n_splits": layout.n_splits,
    }
    if path:
        errors = np.sqrt(estimated_errors(design, path))
        orders = pd.Index([e.correction.order for e in path], name="order")
        diagnostics["rmse_by_order"] = pd.DataFrame(errors, orders, list(design.terms))
    extras: dict[str, Any] = {
        "plug_in": None,
        "spectrum": eigenvalues(problem, fit, typical_unit(problem, fit), fit.root.x),
    }
    if plug_in is not None:
        extras["plug_in"] = Result(
            design.terms,
            plug_in.root.x / design.scales,
            covariance(design, influence_of(plug_in.root, plug_in.scores)),
            nobs=design.sample.nobs,
            about=shared,
            diagnostics=plug_in.root.evidence,
            seed=seed,
        )
    return AFDResult(
        design.terms,
        fit.root.x / design.scales,
        covariance(design, fit.influence),
        nobs=design.sample.nobs,
        about=about,
        diagnostics=diagnostics,
        seed=seed,
        extras=extras,
        live=(solved, functools.partial(build_result, formula=formula, columns=columns, seed=seed)),
    )


def _about(
    problem: PanelProblem,
    plug_in: FixedEffectsFit | None,
    log: WarningLog,
    formula: str,
    columns: dict[str, Any],
) -> About:
    """Describe the sample, under the title of the uncorrected fit."""
    design = problem.design
    lengths = np.bincount(design.rows.unit)
    periods = " to ".join(map(str, np.unique([lengths.min(), lengths.max()])))
    changing = "" if plug_in is None else f"; the outcome changes in {len(plug_in.effects):,}"
    facts = {
        "Outcome": design.outcome.coding,
        "Units": f"{len(lengths):,}, with {periods} periods{changing}",
    }
    if design.rows.lags:
        facts["Initial conditions"] = f"{design.n_initial:,} further rows serve only as lags"
    if columns["weights"] is not None:
        facts["Weights"] = f"{columns['weights']!r}, as sampling weights"
    std_error = f"sandwich, clustered by {columns['unit']!r}"
    if columns["cluster"] is not None:
        std_error = f"sandwich, {design.dependence.description}"
    return About(
        estimator=f"Uncorrected fixed effects ({design.outcome.family.name})",
        std_error=std_error,
        outcome=design.outcome.name,
        formula=formula,
        n_dropped=design.n_dropped,
        facts=facts,
        warnings=list(log.messages),
        untested=design.outcome.family.terms if design.outcome.ordinal else (),
        absorbed=[str(columns["unit"])],
    )
