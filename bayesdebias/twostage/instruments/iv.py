"""Instrumental variables, corrected for the bias of many or weak instruments."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesdebias._errors import IdentificationError, InputError, WarningLog, some
from bayesdebias.data import (
    _outcomes,
    check_choice,
    check_integer,
    check_size,
    dependence_of,
    independent_columns,
    mask_nested,
    parse,
    public,
    select_rows,
    split_formula,
    split_tilde,
)
from bayesdebias.numerics import COVARIANCES, Ints
from bayesdebias.results import About, Result
from bayesdebias.twostage.correction.simulate import CORRECTIONS, TITLES
from bayesdebias.twostage.instruments.many_instruments import Projection, Solver, fixed_point, infer
from bayesdebias.twostage.instruments.result import IVResult

MAX_COEFFICIENTS = 5000
MAX_SCORE_CELLS = 500_000_000


@public
def iv(
    formula: str,
    data: Any,
    *,
    correction: str = "iterated",
    covariance: str | None = None,
    cluster: Any = None,
    draws: int = 4000,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = True,
) -> IVResult:
    r"""Fit a linear model by instrumental variables, without the bias of many instruments.

    In $y = X\theta + W\gamma + \varepsilon$, both $y$ and the endogenous $X$ are
    regressed on the controls $W$ and the instruments. Noise in those fitted values pulls
    two-stage least squares towards ordinary least squares. Its expected size is taken out of the
    normal equations, as in designs A and B of Houndetoungan and Maoude (2024).

    Parameters
    ----------
    formula : str
        ``"lwage ~ exper + [educ ~ nearc2 + nearc4]"``: the brackets hold the endogenous regressors
        and their excluded instruments. An intercept is included unless you write ``0 +``; then
        ``[d ~ 1 + z]`` gives one to the instruments alone.
    data : DataFrame
        One row per observation.
    correction : {"iterated", "mean", "median", "none"}
        As in `two_stage`. With one instrument per endogenous regressor, ``"iterated"`` leaves
        two-stage least squares as it is.
    covariance : {"HC2", "HC0"}, optional
        Of the first stage. The default is HC2, which allows for leverage, for ``"iterated"``, and
        the paper's HC0 otherwise.
    cluster : str, optional
        The column of clusters, for the correction and the standard errors alike.
    draws : int
        The number of simulated errors behind the intervals.
    seed : int
        Fixes them.
    n_jobs, progress
        Accepted as by every method; this fit has no repeated work to share out.

    Returns
    -------
    IVResult
        Its ``plug_in`` is two-stage least squares with robust standard errors.

    Raises
    ------
    InputError
        If the formula has no bracket, or the data are unusable.
    IdentificationError
        If the instruments are too few, or predict no more than noise would.
    """
    log = WarningLog()
    correction, power, draws = check_options(correction, covariance, draws)
    left, exogenous, endogenous, excluded = split_instruments(formula)
    sides = [left, exogenous, endogenous, excluded]
    sample = select_rows(data, log, formulas=sides, columns={"cluster": cluster})
    dependence, outcome = dependence_of(sample, log, cluster), sample.outcome(left)
    controls = {str(term) for term in parse(exogenous)}

    regressors = sample.matrix(f"{exogenous} + {endogenous}")
    order = np.argsort([term not in controls for term in regressors.terms], kind="stable")
    keep = independent_columns(
        regressors.values[:, order], [regressors.names[j] for j in order], log
    )
    order = order[keep]
    n_controls = sum(regressors.terms[j] in controls for j in order)
    names, x = [regressors.names[j] for j in order], regressors.values[:, order]
    if n_controls == len(names):
        raise IdentificationError(
            f"{endogenous!r} is constant, or among the exogenous terms, so nothing is left to "
            "instrument. Name each regressor once: the endogenous ones inside the brackets."
        )
    twice = controls & {str(term) for term in parse(f"0 + {endogenous}")}
    if twice:
        raise InputError(f"{some(twice)} is both exogenous and endogenous. Name it only once.")
    instruments = sample.matrix(f"{exogenous} + {excluded}")
    instruments = instruments.select(np.array([t not in controls for t in instruments.terms], bool))
    repeated = set(instruments.names) & set(names[n_controls:])
    if repeated:
        raise InputError(f"{some(repeated)} cannot instrument itself. Remove it from one side.")
    check_instruments(sample.nobs, n_controls + len(instruments.names), len(names) - n_controls)
    everything = np.hstack([x[:, :n_controls], instruments.values])
    keep = independent_columns(everything, [*names[:n_controls], *instruments.names], log)

    y, facts = _outcomes.linear(outcome)
    targets = np.column_stack([x[:, n_controls:], y])
    z = instruments.values[:, keep[n_controls:]]
    check_counts(sample.nobs, n_controls, z.shape[1], names[n_controls:])
    projection = Projection.of(x[:, :n_controls], z, targets, dependence.clusters, power)
    about = About(
        "Instrumental variables",
        dependence.description,
        str(outcome.name),
        formula if len(formula) < 300 else f"{formula[:280]} ...",
        sample.n_dropped,
        facts,
    )
    parts = estimate(projection, names, np.argsort(order), about, correction, draws, seed, log)
    return IVResult(**parts)


def split_instruments(formula: Any) -> tuple[str, str, str, str]:
    """Split a formula into its outcome, exogenous terms, endogenous terms and instruments."""
    left, right = split_formula(formula)
    spans = [m.span() for m in re.finditer(r"\[_*\]", mask_nested(right))]
    spans = [(start, end) for start, end in spans if "~" in right[start:end]]
    if len(spans) != 1:
        raise InputError(
            "The formula needs one pair of brackets with the endogenous regressors and their "
            "instruments, as in 'y ~ x + [d1 + d2 ~ z1 + z2]'."
        )
    ((start, end),) = spans
    before, after = right[:start].rstrip(), right[end:].strip()
    if before[-1:] not in ("", "+") or after[:1] not in ("", "+", "-"):
        raise InputError("The brackets must be added to the other terms with '+'.")
    exogenous = f"{before.removesuffix('+')} {after}".strip().removeprefix("+").strip()
    return left, exogenous or "1", *split_tilde(right[start + 1 : end - 1])


def check_options(correction: Any, covariance: Any, draws: Any) -> tuple[str, float, int]:
    """Give the correction, the power of the leverage in the residuals, and the number of draws."""
    correction = check_choice("correction", correction, CORRECTIONS)
    covariance = check_choice("covariance", covariance, (None, *COVARIANCES))
    leverage = covariance == "HC2" or (covariance is None and correction == "iterated")
    return correction, 0.5 * leverage, 4 * -(-check_integer("draws", draws, 100, 100_000) // 4)


def check_instruments(nobs: int, columns: int, n_endogenous: int) -> None:
    """Refuse a first stage whose joint covariance or scores would not fit in memory."""
    count = columns * (n_endogenous + 1)
    what = "the number of first-stage coefficients, counting the outcome's"
    check_size(what, count, MAX_COEFFICIENTS, "Use fewer instruments or controls.")
    what = "the number of rows times first-stage coefficients"
    check_size(what, nobs * count, MAX_SCORE_CELLS, "Use fewer rows or instruments.")


def check_counts(nobs: int, n_controls: int, n_instruments: int, endogenous: Sequence[str]) -> None:
    """Refuse too few instruments, or so many that they fit the data exactly."""
    if n_instruments < len(endogenous):
        raise IdentificationError(
            f"There are {n_instruments} usable instruments for {some(endogenous)}. Give at least "
            "one for each endogenous regressor, not collinear with the other terms."
        )
    if n_controls + n_instruments >= nobs - 1:
        raise IdentificationError(
            f"{n_instruments:,} instruments and {n_controls:,} other terms leave nothing of "
            f"{nobs:,} rows to measure the first stage's noise. Use fewer instruments."
        )


def estimate(
    projection: Projection,
    names: Sequence[str],
    order: Ints,
    about: About,
    correction: str,
    draws: int,
    seed: int,
    log: WarningLog,
    solver: Solver = fixed_point,
) -> dict[str, Any]:
    """Correct a first stage's bias, and gather the arguments of its result.

    ``names`` lists the controls and then the endogenous regressors; ``order`` rearranges them.
    """
    endogenous, count = list(names[projection.n_controls :]), len(projection.slopes)
    params, cov, simulated = infer(projection, correction, draws, seed, solver)
    strength, weak = projection.strength()
    if weak:
        log.warn(
            f"The instruments are weak (effective F of {strength.min():.1f} from {count:,}), so "
            "the estimates may stay biased and the intervals cover too rarely. Find stronger ones."
        )
    terms, grid = [names[j] for j in order], np.ix_(order, order)
    covariance = "HC2" if projection.power else "HC0"
    facts = {"Instruments": f"{count:,} excluded, for {some(endogenous)}", **about.facts}
    about = replace(about, facts=facts, warnings=log.messages)
    plug_in = Result(
        terms,
        projection.params(projection.two_sls)[order],
        projection.two_sls_cov()[grid],
        nobs=len(projection.basis),
        about=replace(about, estimator=f"{about.estimator}, two-stage least squares"),
        seed=seed,
    )
    return {
        "terms": terms,
        "params": params[order],
        "cov": cov[grid],
        "nobs": plug_in.nobs,
        "about": replace(
            about,
            estimator=f"{about.estimator}, {TITLES[correction]}",
            std_error=f"{about.std_error} ({covariance}), with simulated intervals",
        ),
        "diagnostics": {
            "converged": True,
            "correction": correction,
            "covariance": covariance,
            "n_instruments": count,
            "first_stage_f": dict(zip(endogenous, strength.tolist(), strict=True)),
        },
        "draws": simulated[:, order],
        "quantile_intervals": True,
        "seed": seed,
        "extras": {"plug_in": plug_in, "generated_terms": endogenous},
    }
