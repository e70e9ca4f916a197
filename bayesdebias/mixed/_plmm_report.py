"""From the output of Algorithm 1 to a labelled result."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesdebias._errors import WarningLog, some
from bayesdebias.mixed import _report
from bayesdebias.mixed._plmm_design import PLMMDesign
from bayesdebias.mixed._plmm_warnings import learner_fit, warn_plmm
from bayesdebias.mixed._result import PLMMResult
from bayesdebias.mixed._simulate import plmm_simulator
from bayesdebias.mixed.dml.algorithm import CrossFit, SplitFit
from bayesdebias.mixed.linear.design import MixedModel
from bayesdebias.numerics import Floats, stream
from bayesdebias.results import About

_PLOTTED_ROWS = 2500  # of W, saved for plot("g")


def report_plmm(design: PLMMDesign, found: CrossFit, data: Any, log: WarningLog) -> PLMMResult:
    """Warn where the fit calls for it, and gather the result."""
    model = design.model
    problem = design.problem
    evidence = [split.evidence for split in found.splits]
    signs = warn_plmm(problem, found, log, functools.partial(_means_remedy, design))
    g = np.mean([split.detail.g for split in found.splits if split.detail], axis=0)
    rho = float(np.mean([one.rho for one in evidence]))
    boundary = float(np.mean([one.boundary for one in evidence]))
    diagnostics: dict[str, Any] = {
        "converged": True,
        "boundary": boundary > 0,
        "boundary_share": boundary,
        "newton_decrement": max(one.decrement for one in evidence),
        "repeats": len(evidence),
        "covariance_rule": found.rule,
        **signs,
        **_report.structure_diagnostics(model, rho),
    }
    return PLMMResult(
        design.x.names,
        found.beta,
        found.cov,
        dof=found.dof,
        nobs=model.sample.nobs,
        about=_describe(design, rho, boundary, log),
        diagnostics=diagnostics,
        seed=problem.seed,
        extras={
            "learner_fit": learner_fit(problem, found),
            **_split_tables(design, found.splits),
            **_averages(model, data, design.w, g, found.splits),
        },
        live=functools.partial(plmm_simulator, problem, found.beta, g, design.w),
    )


def _describe(design: PLMMDesign, rho: float, boundary: float, log: WarningLog) -> About:
    model = design.model
    problem = design.problem
    repeats = len(problem.folds)
    counts = " or ".join(str(k + 1) for k in np.unique(problem.folds.max(axis=1)))
    how = "given" if design.folds_given else "random"
    column = model.factors[-1].name if design.cluster is None else design.cluster
    clusters = problem.units if problem.robust else None
    std_error = _report.error_kind(column, clusters, problem.small_sample)
    if repeats > 1:
        std_error += ", with the variation between splits"
    notes = []
    if boundary > 0:
        notes.append(
            f"Boundary fit in {boundary:.0%} of the folds: a variance is zero, or effects are "
            "perfectly correlated. This is valid; a simpler random term may fit as well."
        )
    return About(
        "Partially linear mixed model (double machine learning)",
        std_error,
        outcome=model.outcome,
        formula=design.formula,
        n_dropped=model.sample.n_dropped,
        facts={
            **_report.facts(model, design.time, rho),
            "Adjusted for": some(design.w.columns, 12).replace("'", ""),
            "Learner": problem.learners.description,
            "Cross-fitting": f"{counts} folds, {repeats} {how} split{'s' * (repeats > 1)}",
        },
        notes=notes + _report.normal_intervals_note(model, problem.small_sample),
        warnings=log.messages,
    )


def _means_remedy(design: PLMMDesign, levels: dict[int, int]) -> str:
    """Write the formula with the regressors' group means, or say how to make them."""
    frame = design.model.sample.frame
    pairs = [(design.x.names[j], design.model.factors[level]) for j, level in levels.items()]
    columns = [name for term, factor in pairs for name in (term, *factor.labels.names)]
    if all(str(name).isidentifier() and name in frame for name in columns):
        added = []
        for term, factor in pairs:
            ids = ", ".join(factor.labels.names)
            by = f"[{ids}]" if factor.labels.nlevels > 1 else ids
            added.append(f"I({term}.groupby({by}).transform('mean'))")
        return f'Add the group means, with the formula "{" + ".join([design.formula, *added])}".'
    factor = pairs[0][1]
    return (
        f"For each of {some(name for name, _ in pairs)}, put its values in a column x of the data "
        f"and add the means, as in data['x_mean'] = data.groupby({list(factor.labels.names)})['x']"
        f""".transform('mean') and the formula "{design.formula} + x_mean"."""
    )


def _split_tables(design: PLMMDesign, splits: Sequence[SplitFit]) -> dict[str, pd.DataFrame]:
    names = list(design.x.names)
    numbers = pd.RangeIndex(1, len(splits) + 1, name="split")
    by_split = {
        "split": np.repeat(numbers, len(names)),
        "term": names * len(splits),
        "estimate": np.concatenate([split.beta for split in splits]),
        "std_error": np.sqrt(np.concatenate([split.cov.diagonal() for split in splits])),
    }
    folds = pd.DataFrame(design.problem.folds.T, design.model.factors[-1].labels, numbers)
    return {"splits": pd.DataFrame(by_split), "folds": folds}


def _averages(
    model: MixedModel, data: Any, w: pd.DataFrame, g: Floats, splits: Sequence[SplitFit]
) -> dict[str, Any]:
    """Average over splits the variance components and what there is per row and per group."""
    details = [split.detail for split in splits if split.detail is not None]
    residual = np.mean([detail.residuals for detail in details], axis=0)
    by_level = zip(*(_report.raw_effects(model, detail.effects) for detail in details), strict=True)
    gamma = np.mean([s.evidence.gamma for s in splits], 0)
    sigma2 = np.mean([s.evidence.sigma2 for s in splits])
    shown = np.sort(stream(0).permutation(len(w))[:_PLOTTED_ROWS])
    return {
        "components": _report.components(model, gamma, float(sigma2)),
        "rows": _report.row_table(model, data, fitted=model.y - residual, residual=residual, g=g),
        "g_sample": {"adjust": w.iloc[shown].reset_index(drop=True), "g": g[shown]},
        **_report.effect_tables(model, [np.mean(moments, axis=0) for moments in by_level]),
    }
