"""The entry point for a second stage that uses something estimated in a first."""

from typing import Any

import numpy as np
import pandas as pd

from bayesdebias._errors import BayesDebiasError, InputError, WarningLog, some
from bayesdebias.bayes import MIN_DRAWS
from bayesdebias.data import (
    FEW_CLUSTERS,
    Sample,
    as_frame,
    check_choice,
    check_dependence,
    check_integer,
    dependence_of,
    public,
    select_rows,
    split_formula,
)
from bayesdebias.numerics import Dependence
from bayesdebias.results import About, Result
from bayesdebias.twostage._result import TwoStageResult
from bayesdebias.twostage.correction.chunks import Work
from bayesdebias.twostage.correction.draws import Generated, Sampled
from bayesdebias.twostage.correction.families import FAMILIES
from bayesdebias.twostage.correction.simulate import (
    CORRECTIONS,
    TITLES,
    Inference,
    bread,
    infer,
    solve,
)
from bayesdebias.twostage.correction.stage import Stage
from bayesdebias.twostage.first.bind import Bound, open_source
from bayesdebias.twostage.priors.decide import POOLED, SAMPLING, Reading, read
from bayesdebias.twostage.priors.signs import Case
from bayesdebias.twostage.second.formula import (
    Built,
    build_regression,
    check_shadowing,
    generated_names,
)
from bayesdebias.twostage.second.glm import Regression
from bayesdebias.twostage.second.user_fit import build_custom, discover
from bayesdebias.twostage.second.user_spec import UserStage

MAX_DRAWS = 1_000_000
_MATERIAL = 0.25  # standard errors; a bias this large takes 95% coverage to 94%


@public
def two_stage(
    formula: str | UserStage,
    data: Any = None,
    *,
    first: Any,
    family: str = "gaussian",
    pooled: bool | None = None,
    correction: str = "iterated",
    cluster: Any = None,
    time: Any = None,
    bandwidth: float | None = None,
    draws: int = 4000,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = True,
) -> TwoStageResult:
    r"""Fit a model that uses estimates from a first stage, correcting for their noise.

    The second stage solves $\sum_i \psi(\theta, y_i, x_i, \hat b_i) = 0$, where
    $\hat b$ estimates the true $b$. Following Houndetoungan and Maoude (2024), the
    error of that plug-in estimate is simulated as

    $$\hat\theta - \theta \approx A^{-1} (V^{1/2} \zeta_s + E_s),$$

    where $A$ is minus the Jacobian, $V$ the variance of the summed scores given the
    first stage, $\zeta_s$ standard normal, and $E_s$ the scores' mean given first-stage
    draw $s$. The mean of this error is the bias, and its quantiles give the intervals.

    Parameters
    ----------
    formula : str, Objective, Moments or Distance
        ``"wage ~ skill + educ"``, or a second stage of your own. A name that is a variable of the
        first stage is generated; it may stand in transforms, interactions and the outcome. If its
        dimensions have the names of columns, it is matched to the rows by label. Otherwise it must
        have one value per row, in order. Formulas are evaluated as Python.
    data : DataFrame
        The second stage's rows. Only a `Distance` can do without.
    first : pymc.Model, InferenceData, DataTree, xarray.Dataset, tuple or FirstStage
        A model, which is then sampled; its draws; the pair ``(model, draws)``; or a `FirstStage`.
    family : {"gaussian", "poisson", "logit", "probit"}
        The outcome's distribution, for a formula.
    pooled : bool, optional
        Whether the first stage's prior describes the effects and so has already shrunk them, as a
        hierarchical prior has. With None this is measured from the model, and any other prior is
        divided out or refitted. Draws alone cannot tell, so None then warns if that matters.
    correction : {"iterated", "mean", "median", "none"}
        ``"iterated"`` solves for the value whose bias explains the plug-in estimate. ``"mean"``
        and ``"median"`` are the paper's single step. ``"none"`` keeps the plug-in estimate, and
        only its intervals allow for the bias.
    cluster : str, optional
        The column of clusters. The default is the first stage's, if it has any.
    time : str, optional
        The column of periods, for standard errors that are robust to serial correlation.
    bandwidth : float, optional
        Of their quadratic spectral kernel. The default is 0.75 T^(1/3), rounded up.
    draws : int
        How many first-stage draws to make, if ``first`` holds none.
    seed : int
        Fixes the sampling and the simulation.
    n_jobs : int, optional
        Processes for the passes over the draws. The numbers do not depend on it.
    progress : bool
        Show progress on slow steps.

    Returns
    -------
    TwoStageResult
        With ``plug_in``, ``variance_shares`` and ``first_stage``.

    Raises
    ------
    InputError
        If an option or column is unusable, or the first stage has no value for some rows.
    IdentificationError
        If first-stage noise is nearly all of a regressor's variation, or a term predicts the
        outcome perfectly.
    ConvergenceError
        If the corrected equations have no solution.
    """
    log, work = WarningLog(), Work(n_jobs, progress)
    family = check_choice("family", family, list(FAMILIES))
    pooled = check_choice("pooled", pooled, (None, True, False))
    correction = check_choice("correction", correction, CORRECTIONS)
    draws = check_integer("draws", draws, MIN_DRAWS, MAX_DRAWS)
    check_dependence(cluster, time, bandwidth)
    custom = formula if isinstance(formula, UserStage) else None
    if custom and family != "gaussian":
        raise InputError(
            "family applies to a formula only. Leave it out for your own second stage."
        )

    rowless = custom is not None and data is None and not custom._has_rows
    frame = pd.DataFrame(index=range(1)) if rowless else as_frame(data)
    source = open_source(first, frame, draws, seed, progress, log)
    cluster = source.cluster if cluster is None and time is None else cluster
    sides = [] if custom else list(split_formula(formula))
    names, used = discover(custom, source) if custom else (generated_names(sides, source), [])
    masked, needed = source.needs(names)
    columns = {
        "the second stage": used,
        "the first stage": needed,
        "cluster": cluster,
        "time": time,
    }
    sample = select_rows(masked, log, formulas=sides, columns=columns, generated=names)
    dependence = dependence_of(sample, log, cluster, time, bandwidth)
    bound = source.bind(names, sample, not custom, dependence, log)
    check_shadowing(names, frame, bound, log)
    if custom:
        built = build_custom(custom, sample, used, bound, dependence, work)
    else:
        built = build_regression(sides, sample, bound, family, work, log)

    groups = _groups(bound.generated) if dependence.codes is None else []
    reading, inference = _fit(built, bound, pooled, correction, [dependence, *groups], seed, log)
    _warn(built, inference, groups, log)
    if correction != "iterated" and not reading.swapped:
        _warn_of_overcorrection(built.stage, correction, log)
    about: dict[str, Any] = {
        "outcome": built.outcome,
        "formula": "" if custom else str(formula),
        "n_dropped": sample.n_dropped,
        "warnings": log.messages,
    }
    facts = built.facts | {"First stage": bound.description, "Treated as": reading.text}
    return TwoStageResult(
        built.terms,
        inference.params,
        inference.cov,
        nobs=sample.nobs,
        about=About(
            f"Two-stage {built.title}, {TITLES[correction]}",
            f"simulated from both stages, {dependence.description}",
            facts=facts,
            **about,
        ),
        diagnostics={"correction": correction, **bound.evidence, **reading.evidence}
        | inference.evidence,
        draws=inference.draws,
        quantile_intervals=True,
        seed=seed,
        extras={
            "plug_in": _plug_in(built, sample, dependence, about, seed),
            "generated_terms": list(built.generated_terms),
            "first_stage": bound.groups,
            "variance_shares": pd.DataFrame(
                inference.shares, list(built.terms), ["first_stage", "second_stage", "covariance"]
            ),
        },
    )


def _fit(
    built: Built,
    bound: Bound,
    pooled: bool | None,
    correction: str,
    under: list[Dependence],
    seed: int,
    log: WarningLog,
) -> tuple[Reading, Inference]:
    """Choose how to read the draws and fit; if that was a guess, see whether it mattered."""

    def run(reading: Reading) -> Inference:
        stage = _stage(built, reading)
        plug_in = built.stage.basis @ built.stage.plug_in.theta
        return infer(stage, reading.swapped, correction, under, bound.overlap, seed, plug_in)

    reading = _reading(built, bound, pooled, seed, log)
    if reading.other is None:
        return reading, run(reading)
    guess = reading.evidence["pooled"]
    inference = run(reading)
    try:
        other = reading.other()
        stage = _stage(built, other)
        theta = solve(stage, other.swapped, correction.replace("none", "mean")).theta
        params = stage.basis @ theta
    except BayesDebiasError:
        finding = f"pooled={not guess} gives no stable estimate"
    else:
        centre = inference.draws.mean(axis=0) if correction == "none" else inference.params
        gaps = np.abs(params - centre) / np.maximum(np.sqrt(np.diag(inference.cov)), 1e-300)
        j = int(np.argmax(gaps))
        if gaps[j] < _MATERIAL:
            return reading, inference
        finding = (
            f"{built.terms[j]!r} is {centre[j]:.4g}, but {params[j]:.4g} with pooled={not guess}"
        )
    log.warn(
        "The first stage's prior is unknown, and the answer depends on whether it shrinks the "
        f"estimates: with pooled={guess}, which was assumed, {finding}. Pass pooled=True for a "
        "hierarchical prior, pooled=False for a flat one, or first=(model, draws)."
    )
    return reading, inference


def _reading(
    built: Built, bound: Bound, pooled: bool | None, seed: int, log: WarningLog
) -> Reading:
    generated = bound.generated
    if bound.posterior is not None and isinstance(generated, Sampled):
        outcomes = built.generated_outcomes
        case = Case(generated, bound.posterior, built.regressors, outcomes, built.can_swap, log)
        return read(case, pooled, seed)
    if pooled and (not built.can_swap or bound.overlap is not None):
        raise InputError(
            "pooled=True does not suit this first stage, which gives a sampling distribution. "
            "Leave pooled out, or pass posterior draws."
        )
    evidence = {
        "decided_by": "first stage" if pooled is None else "user",
        "pooled": bool(pooled),
        "reading": "pooled" if pooled else "sampling",
    }
    return Reading(generated, bool(pooled), POOLED if pooled else SAMPLING, evidence)


def _stage(built: Built, reading: Reading) -> Stage:
    same = reading.generated is built.stage.generated
    return built.stage if same else built.stage.on(reading.generated)


def _groups(generated: Generated) -> list[Dependence]:
    """List the groupings of rows that share one estimate, where errors may be correlated."""
    found = {}
    for v in generated.variables.values() if isinstance(generated, Sampled) else ():
        if len(v.dims) == 1 and FEW_CLUSTERS <= len(v.centre) < len(v.index):
            found[v.dims[0]] = Dependence(v.index, None, v.dims[0])
    return list(found.values())


def _warn(built: Built, inference: Inference, groups: list[Dependence], log: WarningLog) -> None:
    if inference.evidence.pop("weak", False):
        log.warn(
            f"First-stage noise is {1 - inference.evidence['reliability']:.0%} of the variation in "
            "what was estimated, and the rest is imprecise, as with a weak instrument. The "
            "intervals may cover too rarely; give the first stage more data."
        )
    if inference.evidence.pop("dominated", False):
        log.warn(
            "A few extreme first-stage draws dominate the simulation, so the correction and "
            "intervals are unreliable. Look for rows where the first stage is very uncertain, as "
            "where it extrapolates, and drop them or give it more data there."
        )
    if inference.evidence.pop("curved", False):
        log.warn(
            "The second stage is far from linear over the first stage's draws, so the correction "
            "and intervals are rough. Give the first stage more data or a hierarchical prior; if "
            "its draws share a large common shift, centre the effects in each draw."
        )
    variances = np.maximum(np.diag(inference.cov), 1e-300)
    for group, clustered in zip(groups, inference.other_variances, strict=True):
        count = 0 if group.codes is None else group.codes.max() + 1
        ratios = np.sqrt(np.maximum(clustered, 0) / variances)
        larger = ratios > 1.15 + 2 / np.sqrt(count)  # beyond the noise in a clustered estimate
        if larger.any():
            log.warn(
                f"Errors are correlated within {group.column!r}: clustering would make the "
                f"standard errors of {some(np.array(built.terms)[larger])} up to "
                f"{ratios.max():.1f} times as large. Pass cluster={group.column!r}."
            )


def _warn_of_overcorrection(stage: Stage, correction: str, log: WarningLog) -> None:
    if isinstance(stage, Regression) and stage.rows.absorbed_share() > 0.05:
        log.warn(
            "Much of the first stage's noise is absorbed by the other terms, as a shift common to "
            f"all rows is by the intercept. correction={correction!r} mistakes it for measurement "
            "error and overstates the bias; use correction='iterated'."
        )


def _plug_in(
    built: Built, sample: Sample, dependence: Dependence, about: dict[str, Any], seed: int
) -> Result:
    stage, solution = built.stage, built.stage.plug_in
    to_user = bread(stage, solution)
    cov = np.full((len(to_user),) * 2, np.nan)  # without the first stage a distance has no noise
    if len(solution.rows) > 1:
        cov = dependence.variance(solution.rows @ to_user.T)
    return Result(
        built.terms,
        stage.basis @ solution.theta,
        cov,
        nobs=sample.nobs,
        about=About(
            f"Plug-in {built.title}",
            f"{dependence.description}, ignoring the first stage",
            facts=built.facts,
            **about,
        ),
        diagnostics=solution.evidence,
        seed=seed,
    )
