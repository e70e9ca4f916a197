"""Deciding what first-stage draws stand for.

The paper takes them for the sampling distribution of the estimates, which is right under a flat
prior. A prior that describes the effects has already shrunk the estimates by the right amount, and
the draws then stand for the true values. Any other prior is divided out, or, if the first
stage is not normal, replaced by one that does describe them.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bayesdebias._errors import IdentificationError, SilentLog, some
from bayesdebias.bayes import draw_prior, measure_shrinkage, total_log_prior
from bayesdebias.numerics import Floats
from bayesdebias.twostage.correction.draws import Generated, Sampled
from bayesdebias.twostage.first.match_draws import by_draw, entry_labels
from bayesdebias.twostage.priors.repool import FEWEST_ENTRIES, is_skewed, repool
from bayesdebias.twostage.priors.shrinkage import (
    Prior,
    prior_from_draws,
    prior_from_shrinkage,
    siblings_of,
    unshrink,
)
from bayesdebias.twostage.priors.signs import (
    FEW_ENTRIES,
    NEGLIGIBLE,
    Case,
    draws_of,
    find_omitted,
    is_by_row,
    looks_hierarchical,
    scalar_names,
    terms_by_entry,
)

_MATERIAL = 0.05
_SUSPECTED, _CLEAR = 0.05, 0.001  # p-values for predictors that the prior leaves out

SAMPLING = "not pooled: the draws are the estimates' sampling distribution"
POOLED = "pooled: the estimates are already shrunk, and the draws stand for the true values"


@dataclass(frozen=True)
class Reading:
    """How the draws are used."""

    generated: Generated
    swapped: bool  # the draws play the truth
    text: str
    evidence: dict[str, Any] = field(default_factory=dict)
    other: Callable[[], "Reading"] | None = None  # the opposite reading, if this one is a guess


def read(case: Case, pooled: bool | None, seed: int) -> Reading:
    """Follow the user's hint, or else the prior, or else a guess that the caller must check."""
    priors, hyperparameters = _priors(case, seed)
    if priors is None:
        if pooled is None:
            guess = looks_hierarchical(case)
            quiet = replace(case, log=SilentLog())
            chosen = _hinted(case, guess, "assumed, as the prior is unknown")
            return Reading(
                chosen.generated,
                chosen.swapped,
                chosen.text,
                chosen.evidence | {"decided_by": "assumption"},
                lambda: _hinted(quiet, not guess, ""),
            )
        return _hinted(case, pooled, f"pooled={pooled}")
    if pooled is None:
        reading = _from_priors(case, priors, hyperparameters, seed)
    else:
        _question_hint(case, priors, pooled)
        reading = _hinted(case, pooled, f"pooled={pooled}", priors, hyperparameters)
    measured = {
        "shrinkage": {name: prior.shrinkage for name, prior in priors.items()},
        "shrinkage_ratio": {name: prior.ratio for name, prior in priors.items()},
    }
    return Reading(reading.generated, reading.swapped, reading.text, reading.evidence | measured)


def _priors(case: Case, seed: int) -> tuple[dict[str, Prior] | None, Floats]:
    """Measure each variable's prior, and gather the hyperparameters' draws (S, h)."""
    posterior, names = case.posterior, list(case.generated.variables)
    drawn = draw_prior(posterior, names, seed)
    if drawn is None:
        return _from_log_prior(case), draws_of(case, [])
    priors = {n: prior_from_draws(by_draw(posterior.draws[n]), drawn.values[n]) for n in names}
    first = priors[names[0]]
    if first.shape == "long-tailed" and not first.calibrated:
        # Such a prior pulls harder near its centre than its quantiles suggest.
        for name, prior in (_from_log_prior(case) or {}).items():
            priors[name] = replace(prior, mean=first.mean, calibrated=False, shape=first.shape)
    for name, prior in priors.items():
        flat, learned = name in drawn.flat, name in drawn.learned
        priors[name] = replace(prior, draws=drawn.values[name], flat=flat, learned=learned)
    return priors, draws_of(case, list(drawn.hyperparameters))[case.generated.order]


def _from_log_prior(case: Case) -> dict[str, Prior] | None:
    """Measure the prior from each draw's total log prior, which can speak for one variable only."""
    name, *others = case.generated.variables
    draws = by_draw(case.posterior.draws[name])
    if others or draws.shape[1] < FEW_ENTRIES or not draws.std(axis=0).any():
        return None
    log_prior = total_log_prior(case.posterior, name)
    if log_prior is None:
        return None
    shrinkage = measure_shrinkage(draws, log_prior, draws_of(case, scalar_names(case)))
    return {name: prior_from_shrinkage(draws, shrinkage)}


def _from_priors(
    case: Case, priors: Mapping[str, Prior], hyperparameters: Floats, seed: int
) -> Reading:
    generated, most = case.generated, max(prior.shrinkage for prior in priors.values())
    how = ", ".join(f"{n!r} by {min(p.shrinkage, 1):.1%}" for n, p in priors.items())
    evidence = {"decided_by": "prior"}
    pooled = Reading(
        generated,
        True,
        f"{POOLED} (the prior describes the effects, and shrinks {how})",
        evidence | {"pooled": True, "reading": "pooled"},
    )
    calibrated = all(prior.calibrated for prior in priors.values())
    pvalue, omitted = find_omitted(case, priors) if calibrated else (1.0, "")
    suits = calibrated and case.can_swap and pvalue > _SUSPECTED and not case.outcomes
    learned = all(prior.learned for prior in priors.values())
    rough = [] if suits and learned else _not_normal(case, priors)
    refitted = _repooled(case, priors, hyperparameters, seed) if rough else None
    if refitted is not None:
        text = "repooled: the prior was replaced by one fitted to the effects, as a hierarchy is"
        return Reading(refitted, True, text, evidence | {"pooled": True, "reading": "repooled"})
    if most < NEGLIGIBLE:
        _warn_not_normal(case, rough)
        text = f"{SAMPLING} (the prior shrinks {how})"
        return Reading(generated, False, text, evidence | {"pooled": False, "reading": "sampling"})
    if suits:
        return pooled
    unshrunk, hopeless = unshrink(generated, priors, hyperparameters)
    if hopeless:
        plausible = all(map(_is_plausible, priors.values()))
        if not (plausible and case.can_swap):
            raise _cannot_unshrink(case, hopeless)
        if pvalue < _SUSPECTED:
            case.log.warn(_OMITTED.format(omitted, "the estimates may be biased"))
        elif not calibrated and any(len(p.mean) >= FEW_ENTRIES for p in priors.values()):
            case.log.warn(_MISFIT)
        return pooled
    if pvalue < _CLEAR and not case.outcomes and most > NEGLIGIBLE * 10:
        case.log.warn(_OMITTED.format(omitted, "its shrinkage was undone, at a cost in precision"))
    _warn_not_normal(case, rough)
    text = f"unshrunk: the prior shrinks {how}, which was undone before correcting"
    return Reading(unshrunk, False, text, evidence | {"pooled": calibrated, "reading": "unshrunk"})


def _not_normal(case: Case, priors: Mapping[str, Prior]) -> list[str]:
    """List the variables whose prior or likelihood is far enough from normal to matter."""
    return [
        name
        for name, prior in priors.items()
        if (prior.shape != "normal" and prior.shrinkage > 0.03)
        or is_skewed(case.generated, name, prior.shrinkage)
    ]


def _repooled(
    case: Case, priors: Mapping[str, Prior], hyperparameters: Floats, seed: int
) -> Sampled | None:
    """Give the draws under priors fitted on the second stage's other terms, if that can be done."""
    generated = case.generated
    many = [name for name, v in generated.variables.items() if len(v.centre) >= FEWEST_ENTRIES]
    if not (many and case.can_swap and all(is_by_row(generated.variables[name]) for name in many)):
        return None
    covariates = {}
    for name in many:
        siblings = [generated.variables[other].centre for other in siblings_of(generated, name)]
        # The size of a group often goes with its effect, and weights it in the second stage.
        sizes = np.log(np.bincount(generated.variables[name].index))
        covariates[name] = np.column_stack([terms_by_entry(case, name), *siblings, sizes])
    return repool(generated, priors, covariates, hyperparameters, seed, case.log)


def _warn_of_skew(case: Case) -> None:
    skewed = [name for name in case.generated.variables if is_skewed(case.generated, name)]
    if skewed:
        case.log.warn(
            f"The draws of {some(skewed)} are skewed, as with few trials or small counts. If they "
            "are a posterior, they are no sampling distribution even under a flat prior, and the "
            "estimates may be far off. Pass first=(model, draws) and leave pooled as None."
        )


def _warn_not_normal(case: Case, names: list[str]) -> None:
    if names:
        case.log.warn(
            f"The prior or the likelihood of {some(names)} is not normal, as with few trials or "
            "small counts, so the estimates are corrected only approximately and may be far off. "
            "Use a hierarchical prior with the second stage's other regressors in its mean."
        )


_OMITTED = (
    "{}, which a pooled first stage must allow for, so {}. Put those terms in the mean of the "
    "first stage's prior."
)
_MISFIT = (
    "The first stage is treated as pooled, but its prior does not match the spread of the effects, "
    "so the estimates may be biased. Use a hierarchical prior, which learns that spread."
)


def _is_plausible(prior: Prior) -> bool:
    """Tell whether a prior that cannot be divided out is near enough the effects to be believed."""
    near = abs(prior.ratio - 1) < 0.25 * (1 - prior.shrinkage)
    return prior.calibrated or near or len(prior.mean) < FEW_ENTRIES


def _hinted(
    case: Case,
    pooled: bool,
    why: str,
    priors: Mapping[str, Prior] | None = None,
    hyperparameters: Floats | None = None,
) -> Reading:
    generated, evidence = case.generated, {"decided_by": "user", "pooled": pooled}
    if not pooled:
        _warn_of_skew(case)
        return Reading(generated, False, f"{SAMPLING} ({why})", evidence | {"reading": "sampling"})
    known = priors is not None and all(prior.calibrated for prior in priors.values())
    if priors is None or not known:
        draws = case.posterior.draws
        priors = {n: prior_from_shrinkage(by_draw(draws[n]), None) for n in generated.variables}
    if not case.can_swap:
        scalars = draws_of(case, scalar_names(case))[generated.order]
        held = scalars if hyperparameters is None else hyperparameters
        unshrunk, hopeless = unshrink(generated, priors, held)
        if hopeless:
            raise _cannot_unshrink(case, hopeless)
        _warn_not_normal(case, _not_normal(case, priors))
        text = f"unshrunk: the pooling was undone before correcting ({why})"
        return Reading(unshrunk, False, text, evidence | {"reading": "unshrunk"})
    pvalue, omitted = find_omitted(case, priors, guessed=not known)
    if pvalue < _CLEAR:
        unless = "" if known else " unless its prior already has them"
        case.log.warn(
            _OMITTED.format(omitted, f"the estimates are biased{unless}")
            + " Or pass first=(model, draws) with pooled=None, which corrects for this."
        )
    return Reading(generated, True, f"{POOLED} ({why})", evidence | {"reading": "pooled"})


def _question_hint(case: Case, priors: Mapping[str, Prior], pooled: bool) -> None:
    for name, prior in priors.items():
        fitting = prior_from_shrinkage(by_draw(case.posterior.draws[name]), None).shrinkage
        assumed = fitting if pooled else 0.0
        fits = pooled and prior.calibrated
        if (
            not fits
            and len(prior.mean) >= FEW_ENTRIES
            and abs(prior.shrinkage - assumed) > _MATERIAL
        ):
            case.log.warn(
                f"pooled={pooled} takes {name!r} to be shrunk by {assumed:.0%}, but its prior "
                f"shrinks it by {prior.shrinkage:.0%}, so the estimates are biased. Leave pooled "
                "as None, to correct for the prior as it is."
            )


def _cannot_unshrink(case: Case, hopeless: Mapping[str, Any]) -> IdentificationError:
    name, entries = next(iter(hopeless.items()))
    remedy = "widen the prior, or make it hierarchical"
    remedy = remedy if case.can_swap else "or give the second stage its expected scores"
    return IdentificationError(
        f"The first stage's estimates of {name!r} at "
        f"{some(entry_labels(case.posterior.draws[name], entries))} come almost wholly from its "
        f"prior, whose pull therefore cannot be undone. Drop those rows, {remedy}."
    )
