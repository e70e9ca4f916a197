"""From a fit's arrays to its labelled result."""

from dataclasses import replace

import pandas as pd

from bayesdebias._errors import WarningLog
from bayesdebias.results import About, Result
from bayesdebias.twostage._fit import FitOptions, plug_in_estimate
from bayesdebias.twostage._read import Stages
from bayesdebias.twostage._result import TwoStageResult
from bayesdebias.twostage._route import Route
from bayesdebias.twostage.correction.simulate import TITLES, Inference
from bayesdebias.twostage.first.bind import INDEPENDENT
from bayesdebias.twostage.post.fitted import FittedFormula
from bayesdebias.twostage.priors.as_drawn import POOLED
from bayesdebias.twostage.second.second_stage import SecondStage

_SHARES = ["first_stage", "second_stage", "covariance"]


def report(
    formula: object,
    stages: Stages,
    route: Route,
    options: FitOptions,
    log: WarningLog,
) -> TwoStageResult:
    """Label the corrected estimate, and set the plug-in estimate beside it."""
    first, second = stages.first, stages.second
    treatment, inference = route.treatment, route.inference
    description = first.description
    if treatment.shared_rows:
        shared = f"; {treatment.shared_rows:,} rows shared, and their covariance included"
        description = description.replace(INDEPENDENT, shared)
    about = About(
        f"Two-stage {second.title}, {TITLES[options.correction]}",
        inference.std_error,
        facts=second.facts
        | {"First stage": description, "Treated as": treatment.text, **inference.facts},
        outcome=second.outcome,
        formula=formula if isinstance(formula, str) else "",
        n_dropped=stages.sample.n_dropped,
        warnings=log.messages,
    )
    evidence = first.evidence | dict(treatment.evidence) | inference.evidence
    return TwoStageResult(
        second.terms,
        inference.params,
        inference.cov,
        nobs=stages.sample.nobs,
        about=about,
        diagnostics={"correction": options.correction} | evidence,
        **inference.intervals(second.terms),
        live=_fitted(second, route, options),
        seed=options.seed,
        extras={
            "plug_in": _plug_in(stages, about, options.seed),
            "trusting_prior": _trusting_prior(stages, route.trusting_prior, about, options.seed),
            "generated_terms": list(second.generated_terms),
            "first_stage": first.groups,
            "variance_shares": pd.DataFrame(inference.shares, list(second.terms), _SHARES),
        },
    )


def _fitted(second: SecondStage, route: Route, options: FitOptions) -> FittedFormula | None:
    if second.formula is None:
        return None
    treatment, inference = route.treatment, route.inference
    uncorrected = options.correction == "none"
    return FittedFormula(
        second,
        treatment.generated,
        treatment.draws_are_truth,
        treatment.overlap,
        options,
        inference.draws.mean(axis=0) if uncorrected else inference.params,
        treatment.prior_draws,
        treatment.grid,
    )


def _trusting_prior(
    stages: Stages, inference: Inference | None, about: About, seed: int
) -> Result | None:
    if inference is None:
        return None
    second = stages.second
    return Result(
        second.terms,
        inference.params,
        inference.cov,
        nobs=stages.sample.nobs,
        about=replace(
            about,
            std_error=inference.std_error,
            facts=second.facts | {"First stage": stages.first.description, "Treated as": POOLED},
        ),
        **inference.intervals(second.terms),
        seed=seed,
    )


def _plug_in(stages: Stages, about: About, seed: int) -> Result:
    second = stages.second
    return Result(
        second.terms,
        *plug_in_estimate(second, stages.dependence),
        nobs=stages.sample.nobs,
        about=replace(
            about,
            estimator=f"Plug-in {second.title}",
            std_error=f"{stages.dependence.description}, ignoring the first stage",
            facts=second.facts,
        ),
        diagnostics=second.stage.plug_in.evidence,
        seed=seed,
    )
