"""Choosing how to treat the first stage's prior, and fitting under that choice."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from bayesdebias._errors import (
    BayesDebiasError,
    ConvergenceError,
    IdentificationError,
    InputError,
    WarningLog,
    silenced,
    some,
)
from bayesdebias.bayes import Likelihood, Unreadable, read_likelihood
from bayesdebias.numerics import safe_scale
from bayesdebias.twostage._fit import FitOptions, estimate_only, fit_treatment
from bayesdebias.twostage._read import Stages
from bayesdebias.twostage.correction.draws import Sampled
from bayesdebias.twostage.correction.estimates import Estimated
from bayesdebias.twostage.correction.simulate import Inference
from bayesdebias.twostage.correction.stage import Doubt
from bayesdebias.twostage.first.bind import Bound
from bayesdebias.twostage.grid import Declined, KnownByRow, on_grid
from bayesdebias.twostage.priors import signs
from bayesdebias.twostage.priors.as_drawn import (
    POOLED,
    SAMPLING,
    ignoring_prior,
    shrinkage_of,
    trusting_prior,
)
from bayesdebias.twostage.priors.few_parameters import maximum_likelihood
from bayesdebias.twostage.priors.normal import without_prior
from bayesdebias.twostage.priors.treatment import MissingDraws, PriorInputs, PriorTreatment
from bayesdebias.twostage.second.families import GAUSSIAN
from bayesdebias.twostage.second.glm import Regression
from bayesdebias.twostage.second.second_stage import SecondStage
from bayesdebias.twostage.second.shrunk_table import table_doubts

_MATERIAL = 0.25  # standard errors; a bias this large takes 95% coverage to 94%


@dataclass(frozen=True)
class Route:
    """A treatment of the first stage, and the fit under it."""

    treatment: PriorTreatment
    inference: Inference
    warnings: tuple[str, ...]  # held back until this fit is the one reported
    trusting_prior: Inference | None = None


def choose_and_fit(
    stages: Stages, pooled: bool | None, options: FitOptions, log: WarningLog
) -> Route:
    """Take the user's word for the prior, or else read the model, or else guess."""
    first, second = stages.first, stages.second
    if first.posterior is None or not isinstance(first.generated, Sampled):
        route = _fit(second, _as_given(first, second, pooled), options)
        decided_by = "first stage"
    else:
        assert first.table is not None
        inputs = PriorInputs(
            first.generated, first.posterior, second, first.table, options.dependence, options.seed
        )
        decided_by = "assumption" if first.posterior.model is None else "prior"
        if pooled is not None:
            route = _as_told(inputs, pooled, options)
        elif first.posterior.model is None:
            route = _by_guess(inputs, options)
        else:
            route = _from_model(inputs, options)
        route = _beside_trusted(route, inputs, options)
    for message in route.warnings:
        log.warn(message)
    evidence: dict[str, object] = {
        "decided_by": decided_by if pooled is None else "user",
        "pooled": False,
    }
    evidence["shared_rows"] = bool(route.treatment.shared_rows or first.overlap)
    if first.posterior is not None and first.posterior.model is not None:
        evidence["reliability"] = np.nan  # a fit that corrects for noise gives its own
    treatment = replace(route.treatment, evidence=evidence | dict(route.treatment.evidence))
    return replace(route, treatment=treatment)


def _from_model(inputs: PriorInputs, options: FitOptions) -> Route:
    """Use the likelihood if it determines the effects, and the prior only if nothing else does."""
    try:
        likelihood = read_likelihood(inputs.posterior, list(inputs.generated.variables))
    except Unreadable as why:
        return _trusting(inputs, options, str(why), _UNREAD)
    try:
        route = _by_likelihood(likelihood, inputs, options)
    except Declined as why:
        route = _trusting(inputs, options, str(why), _UNREAD * isinstance(why, MissingDraws))
    notes = signs.class_probabilities(likelihood)
    if route.treatment.evidence["route"] != "likelihood":
        trusted = route.treatment.evidence["route"] == "prior"
        freed = route.treatment.grid.without_prior if route.treatment.grid else set()
        notes += signs.sorted_effects(likelihood, trusted, freed, inputs.seed)
        notes += signs.shared_errors(likelihood, inputs)
    return replace(route, warnings=(*route.warnings, *notes))


def _by_likelihood(likelihood: Likelihood, inputs: PriorInputs, options: FitOptions) -> Route:
    """Take route A or B, or raise `Declined` with the reason that neither serves."""
    if not likelihood.observed:
        raise Declined(f"{some(likelihood.picks)} is predicted, and was not itself measured")
    try:
        treatment = without_prior(likelihood, inputs)
    except MissingDraws:
        raise
    except Declined as not_normal:
        try:
            return _on_grid(likelihood, inputs, options)
        except Declined as no_grid:
            with suppress(Declined):
                return _unless_weak(maximum_likelihood(likelihood, inputs), inputs, options)
            is_normal = all(map(likelihood.is_normal, likelihood.observed))
            raise Declined(
                str(not_normal) if is_normal else f"{not_normal}, and {no_grid}"
            ) from None
    could_tabulate = not treatment.shared_rows
    stage = inputs.second.stage
    transforms = isinstance(stage, Regression) and not stage.rows.is_linear
    if could_tabulate and (transforms or not treatment.generated.additive):
        with suppress(Declined):
            return _on_grid(likelihood, inputs, options)
    route = _unless_weak(treatment, inputs, options)
    curved = Doubt.CURVED in route.inference.doubts
    weak = route.treatment is not treatment or route.inference.unbounded
    unstable = weak and not _is_least_squares(inputs.second)
    if could_tabulate and (curved or unstable):
        with suppress(Declined):
            return _on_grid(likelihood, inputs, options)
    return route


def _unless_weak(treatment: PriorTreatment, inputs: PriorInputs, options: FitOptions) -> Route:
    """Fit without the prior; if that bounds nothing, trust it, unless it is plainly wrong.

    With several sets of effects an unbounded fit stands. Each set's posterior then holds some of
    the others, which biases a regression on it even under a prior that is right.
    """
    try:
        route = _fit(inputs.second, treatment, options)
    except (IdentificationError, ConvergenceError):
        if not _is_credible(inputs):
            raise
    else:
        if not route.inference.unbounded or treatment.several_sets or not _is_credible(inputs):
            return route
    return _trusting(inputs, options, "the data alone do not bound the estimates", _WEAK)


def _on_grid(likelihood: Likelihood, inputs: PriorInputs, options: FitOptions) -> Route:
    second, log = inputs.second, WarningLog()
    if not second.can_swap:
        raise Declined("the second stage has no expected=, which a grid needs")
    known = KnownByRow.of(second, set(inputs.generated.variables))
    with silenced():
        found = on_grid(likelihood, inputs.generated, known, seed=inputs.seed, log=log)
    evidence = {"route": "grid", "reading": "repooled", "pooled": True} | found.evidence
    evidence |= shrinkage_of(signs.measure_priors(inputs, share=0.05))
    treatment = PriorTreatment(found.generated, True, found.text, evidence, tuple(log.messages))
    return _fit(second, replace(treatment, grid=found), options)


def _trusting(inputs: PriorInputs, options: FitOptions, why: str, warning: str) -> Route:
    """Take route C, with a ``warning`` if the reason for it is itself a cause for doubt."""
    priors = signs.measure_priors(inputs)
    if all(prior.is_flat for prior in priors.values()):  # then there is nothing to trust
        return _fit(inputs.second, ignoring_prior(inputs, priors, "the prior is flat"), options)
    treatment = trusting_prior(inputs, priors, why)
    if warning and any(prior.assumed > signs.MATERIAL / 5 for prior in priors.values()):
        treatment = replace(treatment, warnings=(warning.format(why), *treatment.warnings))
    return _fit(inputs.second, treatment, options)


def _as_told(inputs: PriorInputs, pooled: bool, options: FitOptions) -> Route:
    if pooled and not inputs.second.can_swap and inputs.posterior.model is not None:
        with suppress(Unreadable, Declined):  # the pooling must be undone, which this does exactly
            likelihood = read_likelihood(inputs.posterior, list(inputs.generated.variables))
            return _fit(inputs.second, without_prior(likelihood, inputs), options)
    treat = trusting_prior if pooled else ignoring_prior
    treatment = treat(inputs, signs.measure_priors(inputs), f"pooled={pooled}")
    return _fit(inputs.second, treatment, options)


def _by_guess(inputs: PriorInputs, options: FitOptions) -> Route:
    """Guess whether draws without a model were shrunk, and warn if the guess matters."""
    guess, priors = signs.looks_hierarchical(inputs), signs.measure_priors(inputs)
    chosen, other = (trusting_prior, ignoring_prior)[:: 1 if guess else -1]
    route = _fit(inputs.second, chosen(inputs, priors, "assumed, as the prior is unknown"), options)
    inference = route.inference
    try:
        treatment = other(inputs, priors, "")
        params = estimate_only(
            inputs.second, treatment.generated, treatment.draws_are_truth, options
        )
    except BayesDebiasError:
        finding = f"pooled={not guess} gives no stable estimate"
    else:
        centre = inference.draws.mean(axis=0) if options.correction == "none" else inference.params
        gaps = np.abs(params - centre) / safe_scale(np.sqrt(np.diag(inference.cov)))
        j = int(np.argmax(gaps))
        if gaps[j] < _MATERIAL:
            return route
        term = inputs.second.terms[j]
        finding = f"{term!r} is {centre[j]:.4g}, but {params[j]:.4g} with pooled={not guess}"
    warning = (
        "The first stage's prior is unknown, and the answer depends on whether it shrinks the "
        f"estimates: with pooled={guess}, which was assumed, {finding}. Pass pooled=True for a "
        "hierarchical prior, pooled=False for a flat one, or first=(model, draws)."
    )
    return replace(route, warnings=(*route.warnings, warning))


def _as_given(first: Bound, second: SecondStage, pooled: bool | None) -> PriorTreatment:
    """Treat a `FirstStage` that has its own estimates, and so no prior to read."""
    if pooled and (not second.can_swap or first.overlap is not None):
        raise InputError(
            "pooled=True does not suit this first stage, which gives a sampling distribution. "
            "Leave pooled out, or pass posterior draws."
        )
    evidence = {
        "route": "prior" if pooled else "draws",
        "pooled": bool(pooled),
        "reading": "pooled" if pooled else "sampling",
    }
    text = POOLED if pooled else SAMPLING
    generated = first.generated
    warnings: list[str] = []
    if isinstance(generated, Estimated):
        warnings, notes = table_doubts(generated, second, bool(pooled))
        text = "; ".join([text, *notes])
    return PriorTreatment(generated, bool(pooled), text, evidence, tuple(warnings), first.overlap)


def _beside_trusted(route: Route, inputs: PriorInputs, options: FitOptions) -> Route:
    """Add the estimate that trusts the prior, which is the more precise if the prior is right."""
    if route.treatment.evidence["route"] == "prior":
        return replace(route, trusting_prior=route.inference)
    if inputs.posterior.model is not None and inputs.second.can_swap:
        with suppress(IdentificationError, ConvergenceError):
            trusted = _fit(inputs.second, PriorTreatment(inputs.generated, True, POOLED), options)
            return replace(route, trusting_prior=trusted.inference)
    return route


def _fit(second: SecondStage, treatment: PriorTreatment, options: FitOptions) -> Route:
    if treatment.shared_rows and treatment.overlap is not None:
        second = replace(second, stage=replace(second.stage, overlap=treatment.overlap))  # type: ignore[type-var]
    log = WarningLog()
    with silenced():
        inference = fit_treatment(
            second, treatment.generated, treatment.draws_are_truth, treatment.overlap, options, log
        )
    return Route(treatment, inference, (*treatment.warnings, *log.messages))


def _is_credible(inputs: PriorInputs) -> bool:
    priors = signs.measure_priors(inputs)
    return inputs.second.can_swap and all(prior.fits for prior in priors.values())


def _is_least_squares(second: SecondStage) -> bool:
    return isinstance(second.stage, Regression) and second.stage.family is GAUSSIAN


_UNREAD = (
    "The first stage's prior is unknown and had to be trusted, because {}. The estimates are "
    "biased unless it describes the effects. Pass pooled=True if it does, or pooled=False if it "
    "is flat; or give a model whose data are all observed variables, with the draws of every "
    "unknown."
)
_WEAK = (
    "The first stage's prior had to be trusted, because {}. They are biased unless it describes "
    "the effects, given the second stage's other terms and any other set of effects. Give the "
    "first stage more data for each entry; for crossed effects, more links between them."
)
