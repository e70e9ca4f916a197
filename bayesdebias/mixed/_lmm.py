"""Linear mixed models."""

import functools
from typing import Any

from bayesdebias._errors import InputError, WarningLog
from bayesdebias.data import FEW_CLUSTERS, check_flag, combined, independent_columns, public
from bayesdebias.mixed import _report
from bayesdebias.mixed._lmm_fit import LinearFit, LinearProblem, fit_linear
from bayesdebias.mixed._result import LMMResult
from bayesdebias.mixed._simulate import lmm_simulator
from bayesdebias.mixed.linear.design import MixedModel, encode_model, mixed_rows, stack_data
from bayesdebias.mixed.linear.formula import parse_mixed
from bayesdebias.numerics import single_thread
from bayesdebias.results import About


@public
def lmm(
    formula: str,
    data: Any,
    *,
    reml: bool = False,
    errors: str = "independent",
    time: str | None = None,
    cluster: str | list[str] | None = None,
    small_sample: bool = True,
) -> LMMResult:
    r"""Fit a linear mixed model with one grouping factor or several nested ones.

    For each outermost group $i$,

    $$y_i = X_i \beta + Z_i b_i + \varepsilon_i, \quad
    b_i \sim N(0, \Gamma), \quad \varepsilon_i \sim N(0, \sigma^2 I).$$

    Parameters
    ----------
    formula : str
        Fixed terms, and random terms as in lme4: ``(1 | id)``, ``(1 + t | id)``,
        ``(0 + t | id)``, uncorrelated ``(1 + t || id)``, nested ``(1 | a/b)`` and ``(1 | a:b)``.
    data : DataFrame
        One row per observation.
    reml : bool
        Maximise the restricted likelihood, which is lme4's default, in place of the likelihood.
        Use it with few groups, where the likelihood understates their variance.
    errors : {"independent", "ar1"}
        With ``"ar1"``, errors of one innermost group that lie $d$ apart in ``time`` have
        correlation $\rho^d$. Gaps and uneven spacing are allowed.
    time : str, optional
        The column that orders AR(1) errors.
    cluster : str or list of str, optional
        Give standard errors that are robust to any covariance within these clusters: the outermost
        grouping column or a coarser one, or the combinations of several columns. The default is
        model-based standard errors.
    small_sample : bool
        Use t intervals: with Satterthwaite's degrees of freedom, as lmerTest does, or for
        ``cluster``, with CR2 errors and Bell and McCaffrey's. False gives normal intervals, and
        the plain clustered errors.

    Returns
    -------
    LMMResult
        The fixed effects, with ``variance_components``, ``random_effects`` and ``loglik``. A
        variance of zero is a valid result, marked in ``diagnostics["boundary"]``.

    Raises
    ------
    InputError
        If the formula, an option or the data are invalid, or the grouping factors are crossed.
    IdentificationError
        If the model leaves no residual variation, or repeats a random effect.
    ConvergenceError
        If the likelihood has no maximum that passes the checks.
    """
    log = WarningLog()
    reml = check_flag("reml", reml)
    small_sample = check_flag("small_sample", small_sample)
    cluster = combined(cluster)
    parsed = parse_mixed(formula)
    sample = mixed_rows(parsed, data, log, errors, time, {"cluster": cluster})
    with single_thread():
        model = encode_model(parsed, sample, time, log)
        problem = _read(model, parsed.fixed, cluster, reml, small_sample, log)
        found = fit_linear(problem, log)
        extras = _extras(model, found, data)
    return LMMResult(
        problem.names,
        found.fit.beta,
        found.cov,
        dof=found.dof,
        nobs=sample.nobs,
        about=_describe(model, problem, found, formula, time, cluster, log),
        diagnostics=_diagnostics(model, found),
        extras=extras,
        live=functools.partial(lmm_simulator, problem, found.fit.beta),
    )


def _read(
    model: MixedModel, fixed: str, cluster: Any, reml: bool, small_sample: bool, log: WarningLog
) -> LinearProblem:
    clusters = model.clusters(cluster, log, small_sample)
    x = model.matrix(fixed)
    x = x.select(independent_columns(x.values, x.names, log, references=x.references))
    if not x.names:
        raise InputError("The formula has no fixed term. Keep at least the intercept.")
    data = stack_data(model, x)
    return LinearProblem(x.names, model.structure, data, clusters, reml, small_sample)


def _describe(
    model: MixedModel,
    problem: LinearProblem,
    found: LinearFit,
    formula: str,
    time: str | None,
    cluster: Any,
    log: WarningLog,
) -> About:
    fit = found.fit
    notes = [
        f"Boundary fit: a variance of {name!r} is zero, or its effects are perfectly correlated. "
        "This is a valid maximum; a simpler random term may fit as well."
        for name in _report.singular_factors(model, fit.optimum.singular)
    ]
    groups = model.structure.top.count
    if not problem.reml and groups < FEW_CLUSTERS:
        notes.append(
            f"With {groups} groups, maximum likelihood understates the variance between them. "
            "Use REML: reml=True."
        )
    likelihood = "Restricted log-likelihood" if problem.reml else "Log-likelihood"
    return About(
        f"Linear mixed model ({'REML' if problem.reml else 'maximum likelihood'})",
        _report.error_kind(cluster, problem.clusters, problem.small_sample),
        outcome=model.outcome,
        formula=formula,
        n_dropped=model.sample.n_dropped,
        facts=_report.facts(model, time, fit.rho) | {likelihood: f"{fit.loglik:.4f}"},
        notes=notes + _report.normal_intervals_note(model, problem.small_sample),
        warnings=log.messages,
    )


def _diagnostics(model: MixedModel, found: LinearFit) -> dict[str, Any]:
    optimum = found.fit.optimum
    return {
        "converged": True,
        "boundary": any(optimum.singular),
        "iterations": optimum.iterations,
        "newton_decrement": optimum.decrement,
        "starts": optimum.starts,
        "reml": found.fit.likelihood.reml,
        **_report.structure_diagnostics(model, found.fit.rho),
    }


def _extras(model: MixedModel, found: LinearFit, data: Any) -> dict[str, Any]:
    fit = found.fit
    prediction = fit.predict(fit.beta)
    residual = prediction.residuals
    return {
        "loglik": fit.loglik,
        "components": _report.components(model, fit.gamma, fit.sigma2),
        "rows": _report.row_table(model, data, fitted=model.y - residual, residual=residual),
        **_report.effect_tables(model, _report.raw_effects(model, prediction.effects)),
    }
