"""Partially linear mixed models."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesdebias._errors import DataWarning, IdentificationError, InputError, WarningLog, some
from bayesdebias.data import (
    Matrix,
    as_frame,
    check_integer,
    check_size,
    independent_columns,
    parse,
    public,
    variables,
)
from bayesdebias.mixed import _report
from bayesdebias.mixed._result import PLMMResult
from bayesdebias.mixed.dml.algorithm import CrossFitting, SplitFit, aggregate, run_split
from bayesdebias.mixed.dml.folds import fold_columns, given_folds, random_folds
from bayesdebias.mixed.dml.learners import Learners, choose_learners
from bayesdebias.mixed.learner import adjustment
from bayesdebias.mixed.linear.design import MixedModel, encode_model, mixed_rows, stack_data
from bayesdebias.mixed.linear.formula import parse_mixed
from bayesdebias.numerics import Bools, Floats, parallel_map, single_thread, stream
from bayesdebias.results import About

MAX_REPEATS = 1000
MAX_REGRESSORS = 200
_MARGIN = 0.03  # with 15/n, how far below zero the noise of learning nothing takes an R²
_LITTLE_LEFT = 0.01
_FEW_PER_FOLD = 5
_PLOTTED_ROWS = 2500


@public
def plmm(
    formula: str,
    data: Any,
    *,
    adjust: str | Sequence[str] | None = None,
    learner: Any = None,
    folds: int | str | Sequence[str] = 2,
    repeats: int = 20,
    errors: str = "independent",
    time: str | None = None,
    cluster: str | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = True,
) -> PLMMResult:
    r"""Fit a partially linear mixed model by double machine learning.

    For each outermost group $i$, with $g$ unknown,

    $$Y_i = X_i \beta + g(W_i) + Z_i b_i + \varepsilon_i.$$

    Learners trained on other groups predict $X$ and $Y$ from $W$, and a linear mixed model is
    fitted to what they leave (Emmenegger and Bühlmann 2021, Algorithm 1):

    $$Y_i - E[Y_i \mid W_i] = (X_i - E[X_i \mid W_i]) \beta + Z_i b_i + \varepsilon_i.$$

    Parameters
    ----------
    formula : str
        The regressors X and the random terms, as in `lmm`. The intercept is part of g. A random
        slope may be on an adjustment variable.
    data : DataFrame
        One row per observation.
    adjust : list of str
        The columns W; required. Text and categorical columns are categories, and ``"C(name)"``
        makes a numeric column one.
    learner : scikit-learn regressor or dict, optional
        One learner for all targets, or a dict by the name of the outcome or a regressor; a target
        left out gets the default, which combines smooth terms with trees. A learner is cloned, and
        seeded wherever its ``random_state`` is None. It receives W as an array, with a 0/1 column
        per category; a pipeline with a ``ColumnTransformer`` receives a DataFrame.
    folds : int, str or list of str
        The number of folds of whole groups; or a column of fold labels, or several such columns,
        each of which is one split.
    repeats : int
        The number of random splits. Not used when ``folds`` names columns.
    errors : {"independent", "ar1"}
        With ``"ar1"``, errors of one innermost group that lie $d$ apart in ``time`` have
        correlation $\rho^d$.
    time : str, optional
        The column that orders AR(1) errors.
    cluster : str, optional
        Keep these clusters whole in the folds, and give standard errors that are robust to any
        covariance within them: the outermost grouping column or a coarser one. The default is
        model-based standard errors.
    seed : int
        Fixes the folds and the learners.
    n_jobs : int, optional
        Processes that share the splits; -1 for all cores. The numbers do not depend on it.
    progress : bool
        Show a progress bar when the fit is slow.

    Returns
    -------
    PLMMResult
        The median of β over splits, with ``learner_fit``, ``splits``, ``g``,
        ``variance_components`` and ``random_effects``.

    Raises
    ------
    InputError
        If the formula, an option or the data are invalid, or a learner fails.
    IdentificationError
        If the adjustment variables determine the regressors, or a fold cannot estimate a term.
    ConvergenceError
        If a fold's likelihood has no maximum that passes the checks.
    """
    log = WarningLog()
    parsed = parse_mixed(formula)
    given = fold_columns(folds)
    repeats = check_integer("repeats", repeats, 1, MAX_REPEATS)
    frame = as_frame(data)
    names = adjustment.adjust_names(adjust, frame.columns)
    adjustment.check_cells(len(frame), len(names))
    groups = [name for term in parsed.random for name in term.factor]
    responses = {name for name in variables(parse(parsed.outcome)).used if name in frame.columns}
    columns = {"adjust": list(names), "folds": given, "cluster": cluster}
    sample = mixed_rows(parsed, frame, log, errors, time, columns)
    # Ordered by content, the rows reach the learners in one order whatever the user's was.
    sample = sample.sorted(*dict.fromkeys([*groups, *sorted(responses), *names]))
    with single_thread():
        model = encode_model(parsed, sample, time, log)
        _check_roles(names, responses, model)
        clusters = model.clusters(cluster, log)
        w = adjustment.adjustment_frame(model, names, log)
        x = _regressors(model, parsed.fixed, w, log)
        stacked = stack_data(model, x, centre=True)
        targets = [*x.names, model.outcome]
        aliases = [{term} for term in x.terms] + [{parsed.outcome, *responses} - set(x.names)]
        learners = Learners.prepare(targets, choose_learners(learner, targets, aliases), w)
        if given:
            assigned = given_folds(model, stacked[:-1], x.names, clusters, given)
        else:
            shape = (repeats, check_integer("folds", folds))
            assigned = random_folds(model, stacked[:-1], x.names, clusters, shape, seed)
    adjustment.warn_unseen_levels(w, model.structure.top.spread(assigned[0]), log)
    problem = CrossFitting(model.structure, stacked, learners, clusters, assigned, seed)
    splits = parallel_map(
        functools.partial(run_split, problem),
        range(len(assigned)),
        n_jobs=n_jobs,
        progress=progress,
        description="Cross-fitting",
    )
    betas = np.array([s.beta for s in splits])
    covs = np.array([s.cov for s in splits])
    beta, cov, rule = aggregate(betas, covs)
    fit = _learner_fit(splits, stacked, targets)
    left = pd.Series(np.mean([s.left for s in splits], axis=0), list(x.names), name="share")
    _warn(log, model, splits, fit, left, min(int(np.bincount(row).min()) for row in assigned))
    rho, boundary = np.mean([(s.rho, s.boundary) for s in splits], axis=0).tolist()
    counts = " or ".join(str(k + 1) for k in np.unique(assigned.max(axis=1)))
    how = "given" if given else "random"
    notes = [
        f"Boundary fit in {boundary:.0%} of the folds: a variance is zero, or effects are "
        "perfectly correlated. This is valid; a simpler random term may fit as well."
    ]
    about = About(
        "Partially linear mixed model (double machine learning)",
        _report.error_kind(cluster, clusters)
        + (", with the variation between splits" if len(splits) > 1 else ""),
        outcome=model.outcome,
        formula=formula,
        n_dropped=sample.n_dropped,
        facts=_report.facts(model, time, rho)
        | {
            "Adjusted for": some(w.columns, 12).replace("'", ""),
            "Learner": learners.description,
            "Cross-fitting": f"{counts} folds, {len(splits)} {how} split{'s' * (len(splits) > 1)}",
        },
        notes=notes * (boundary > 0) + _report.few_groups_note(model),
        warnings=log.messages,
    )
    diagnostics: dict[str, Any] = {
        "converged": True,
        "boundary": boundary > 0,
        "boundary_share": boundary,
        "newton_decrement": max(s.decrement for s in splits),
        "n_groups": {factor.name: len(factor.labels) for factor in model.factors[::-1]},
        "repeats": len(splits),
        "covariance_rule": rule,
        "out_of_fold_r2": fit["r2"].to_dict(),
        "variation_left": left.to_dict(),
    }
    if model.lag is not None:
        diagnostics |= {"rho": rho, "rho_distance": model.lag}
    numbers = pd.RangeIndex(1, len(splits) + 1, name="split")
    by_split = {
        "split": np.repeat(numbers, len(beta)),
        "term": list(x.names) * len(splits),
        "estimate": betas.ravel(),
        "std_error": np.sqrt(covs.diagonal(axis1=1, axis2=2)).ravel(),
    }
    extras = {
        "splits": pd.DataFrame(by_split),
        "folds": pd.DataFrame(assigned.T, model.factors[-1].labels, numbers),
        "learner_fit": fit,
        **_averages(model, data, w, splits),
    }
    return PLMMResult(
        x.names,
        beta,
        cov,
        nobs=sample.nobs,
        about=about,
        diagnostics=diagnostics,
        seed=seed,
        extras=extras,
    )


def _check_roles(names: dict[Any, bool], responses: set[str], model: MixedModel) -> None:
    if responses <= set(names):
        raise InputError(f"The outcome {some(sorted(responses))} is in adjust. Remove it there.")
    group = model.factors[-1].name
    if group in names:
        raise InputError(
            f"The grouping column {group!r} is in adjust, but the learners only ever predict for "
            "groups that they have not seen. Remove it there; the random effects stand for it."
        )


def _regressors(model: MixedModel, side: str, w: pd.DataFrame, log: WarningLog) -> Matrix:
    """Build X without the terms that g would absorb whatever the learner."""
    x = model.sample.matrix(side, intercept=False)
    if not x.names:
        raise InputError(
            "The formula has no regressor, and its intercept is part of g. Add the terms whose "
            "effects you want, as in 'y ~ x + (1 | id)'."
        )
    check_size("the number of regressors", len(x.names), MAX_REGRESSORS, "Move some to adjust.")
    asked = x.names
    absorbed = np.array([used <= set(w.columns) for used in x.variables]) | _spanned(x.values, w)
    if absorbed.any() and not absorbed.all():
        log.warn(
            f"Dropped {some(x.select(absorbed).names, 20)}: collinear with, or made only of, the "
            "adjustment variables, so part of g.",
            DataWarning,
        )
    x = x.select(~absorbed)
    with_constant = np.column_stack([np.ones(len(w)), x.values])
    x = x.select(independent_columns(with_constant, ["Intercept", *x.names], log)[1:])
    if not x.names:
        raise IdentificationError(
            f"The adjustment leaves {some(asked)} no variation: a term that is constant or a "
            "function of the adjustment variables is part of g. Remove it from adjust, or choose "
            "another regressor."
        )
    return x


def _spanned(x: Floats, w: pd.DataFrame) -> Bools:
    """Mark the varying columns of ``x`` that are linear in W, where the rows suffice to tell."""
    width = adjustment.one_hot_width(w)
    if 2 * width > len(w) or width > 1200 or len(w) * width > adjustment.MAX_ADJUST_CELLS:
        return np.zeros(x.shape[1], dtype=bool)
    basis = adjustment.one_hot(w)
    centred = x - x.mean(axis=0)
    basis -= basis.mean(axis=0)
    basis /= np.sqrt(np.einsum("nj,nj->j", basis, basis))
    fitted = basis @ np.linalg.lstsq(basis.T @ basis, basis.T @ centred, rcond=1e-13)[0]
    return (centred - fitted).std(axis=0) < 1e-7 * centred.std(axis=0)


def _learner_fit(splits: Sequence[SplitFit], data: Floats, targets: Sequence[str]) -> pd.DataFrame:
    (total, within), (mean_total, mean_within) = np.mean([s.squares for s in splits], axis=0)
    varies = mean_within > 1e-20 * mean_total
    table = {
        "rmse": np.sqrt(total / data.shape[1]),
        "r2": 1 - total / mean_total,
        "r2_within": 1 - within / np.where(varies, mean_within, np.nan),
    }
    return pd.DataFrame(table, index=list(targets)).iloc[np.arange(-1, len(targets) - 1)]


def _warn(
    log: WarningLog,
    model: MixedModel,
    splits: Sequence[SplitFit],
    fit: pd.DataFrame,
    left: pd.Series,
    fewest: int,
) -> None:
    for message in list(dict.fromkeys(m for split in splits for m in split.messages))[:3]:
        log.warn(f"The learner {message.rstrip('.')}.")
    # Learning nothing costs more where a target varies mostly between groups, which are fewer.
    total, within = np.roll(splits[0].squares[1], 1, axis=1)
    rows = len(model.y)
    groups = model.structure.levels[0].groups.count
    margin = _MARGIN + 15 * (within / rows + (total - within) / groups) / total
    in_all = (fit["r2"] < -margin) & ~(fit["r2_within"] > _MARGIN)
    worse = fit["r2"][in_all | ((fit["r2"] < 0) & (fit["r2_within"] < -_MARGIN - 30 / rows))]
    if len(worse):
        log.warn(
            f"The learner predicts {some(worse.index, 10)} worse than the mean does (out-of-fold "
            f"R² down to {worse.min():.2f}). Its noise can bias the estimates. Use a more "
            "regularised learner, or more folds."
        )
    little = left[left < _LITTLE_LEFT]
    if len(little):
        log.warn(
            f"The adjustment leaves {some(little.index, 10)} almost no variation "
            f"({little.min():.2%} of the variance), so the estimate may rest on the learner's "
            "errors alone. Check whether the adjustment variables determine it."
        )
    if fewest < _FEW_PER_FOLD:
        log.warn(
            f"A fold has only {fewest} groups, too few to estimate the variance between them, so "
            "the standard errors may be too small. Use fewer folds, or more groups."
        )
    if any(split.flat for split in splits):
        log.warn(_report.FLAT)


def _averages(
    model: MixedModel, data: Any, w: pd.DataFrame, splits: Sequence[SplitFit]
) -> dict[str, Any]:
    """Average over splits the variance components and what there is per row and per group."""
    details = [split.detail for split in splits if split.detail is not None]
    g = np.mean([detail.g for detail in details], axis=0)
    residual = np.mean([detail.residuals for detail in details], axis=0)
    by_level = zip(*(_report.raw_effects(model, detail.effects) for detail in details), strict=True)
    gamma = np.mean([s.gamma for s in splits], 0)
    sigma2 = np.mean([s.sigma2 for s in splits])
    shown = np.sort(stream(0).permutation(len(w))[:_PLOTTED_ROWS])
    return {
        "components": _report.components(model, gamma, float(sigma2)),
        "rows": _report.row_table(model, data, fitted=model.y - residual, residual=residual, g=g),
        "g_sample": {"adjust": w.iloc[shown].reset_index(drop=True), "g": g[shown]},
        **_report.effect_tables(model, [np.mean(moments, axis=0) for moments in by_level]),
    }
