"""Linear mixed models."""

from typing import Any

from bayesdebias._errors import InputError, WarningLog
from bayesdebias.data import check_flag, independent_columns, public
from bayesdebias.mixed import _report
from bayesdebias.mixed._result import LMMResult
from bayesdebias.mixed.linear.design import encode_model, mixed_rows, stack_data
from bayesdebias.mixed.linear.estimate import estimate
from bayesdebias.mixed.linear.formula import parse_mixed
from bayesdebias.numerics import meat, single_thread
from bayesdebias.results import About


@public
def lmm(
    formula: str,
    data: Any,
    *,
    reml: bool = False,
    errors: str = "independent",
    time: str | None = None,
    cluster: str | None = None,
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
    errors : {"independent", "ar1"}
        With ``"ar1"``, errors of one innermost group that lie $d$ apart in ``time`` have
        correlation $\rho^d$. Gaps and uneven spacing are allowed.
    time : str, optional
        The column that orders AR(1) errors.
    cluster : str, optional
        Give standard errors that are robust to any covariance within these clusters: the outermost
        grouping column or a coarser one. The default is model-based standard errors.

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
    parsed = parse_mixed(formula)
    sample = mixed_rows(parsed, data, log, errors, time, {"cluster": cluster})
    with single_thread():
        model = encode_model(parsed, sample, time, log)
        clusters = model.clusters(cluster, log)
        x = model.sample.matrix(parsed.fixed)
        x = x.select(independent_columns(x.values, x.names, log))
        if not x.names:
            raise InputError("The formula has no fixed term. Keep at least the intercept.")
        fit = estimate(model.structure, stack_data(model, x), reml)
        prediction = fit.predict(fit.beta)
    cov = fit.cov
    if clusters is not None:
        cov = meat(fit.influence(prediction), model.structure.top.spread(clusters))
    if fit.optimum.flat:
        log.warn(_report.FLAT)
    singular = _report.singular_factors(model, fit.optimum.singular)
    notes = [
        f"Boundary fit: a variance of {name!r} is zero, or its effects are perfectly correlated. "
        "This is a valid maximum; a simpler random term may fit as well."
        for name in singular
    ]
    likelihood = "Restricted log-likelihood" if reml else "Log-likelihood"
    about = About(
        f"Linear mixed model ({'REML' if reml else 'maximum likelihood'})",
        _report.error_kind(cluster, clusters),
        outcome=model.outcome,
        formula=formula,
        n_dropped=sample.n_dropped,
        facts=_report.facts(model, time, fit.rho) | {likelihood: f"{fit.loglik:.4f}"},
        notes=notes + _report.few_groups_note(model),
        warnings=log.messages,
    )
    diagnostics: dict[str, Any] = {
        "converged": True,
        "boundary": bool(singular),
        "iterations": fit.optimum.iterations,
        "newton_decrement": fit.optimum.decrement,
        "starts": fit.optimum.starts,
        "reml": reml,
        "n_groups": {factor.name: len(factor.labels) for factor in model.factors[::-1]},
    }
    if model.lag is not None:
        diagnostics |= {"rho": fit.rho, "rho_distance": model.lag}
    residual = prediction.residuals
    extras = {
        "loglik": fit.loglik,
        "components": _report.components(model, fit.gamma, fit.sigma2),
        "rows": _report.row_table(model, data, fitted=model.y - residual, residual=residual),
        **_report.effect_tables(model, _report.raw_effects(model, prediction.effects)),
    }
    return LMMResult(
        x.names,
        fit.beta,
        cov,
        nobs=sample.nobs,
        about=about,
        diagnostics=diagnostics,
        extras=extras,
    )
