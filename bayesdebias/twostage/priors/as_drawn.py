"""Draws taken as they are: as the true values (route C), or as a sampling distribution."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayesdebias._errors import IdentificationError, some
from bayesdebias.bayes import FEW_ENTRIES
from bayesdebias.numerics import safe_scale
from bayesdebias.twostage.correction.draws import Sampled, Variable
from bayesdebias.twostage.first.match_draws import entry_labels
from bayesdebias.twostage.priors.signs import (
    MATERIAL,
    PriorFit,
    find_predictors,
    find_related,
    is_skewed,
)
from bayesdebias.twostage.priors.treatment import PriorInputs, PriorTreatment

SAMPLING = "not pooled: the draws are the estimates' sampling distribution"
POOLED = "pooled: the first stage's prior is trusted to describe the effects, given the other terms"
_MOST_SHRINKAGE = 0.9  # past this an entry's data say too little to recover an unshrunk estimate


def trusting_prior(inputs: PriorInputs, priors: Mapping[str, PriorFit], why: str) -> PriorTreatment:
    """Let the draws play the truth, which is right if the prior describes the effects."""
    evidence = {"route": "prior", "reading": "pooled", "pooled": True} | shrinkage_of(priors)
    if not inputs.second.can_swap:
        return _unshrunk(inputs, priors, why, evidence)
    warnings = []
    for name, prior in priors.items():
        if not prior.fits:
            warnings.append(
                f"The prior of {name!r} is trusted, but does not match the spread of the effects: "
                f"it shrinks them by {prior.shrinkage:.0%}, where a prior that fits would by about "
                f"{prior.assumed:.0%}. The estimates are biased. Use a hierarchical prior."
            )
        if predictors := find_predictors(inputs, name, prior):
            unless = "" if prior.draws is not None else " unless its prior already has them"
            warnings.append(
                f"The estimates of {name!r} are predicted by {', '.join(predictors[:5])}, which a "
                f"prior that is trusted must allow for, so the estimates are biased{unless}. Put "
                "those terms in the mean of the first stage's prior."
            )
    warnings += [
        f"{one!r} and {other!r} go together more than their prior has it, which is trusted, so the "
        "estimates are biased. Give them a joint prior that learns their correlation."
        for one, other in find_related(inputs, priors)
    ]
    drawn = {name: prior.draws for name, prior in priors.items() if prior.draws is not None}
    text = f"{POOLED} ({why})"
    return PriorTreatment(
        inputs.generated, True, text, evidence, tuple(warnings), prior_draws=drawn
    )


def ignoring_prior(inputs: PriorInputs, priors: Mapping[str, PriorFit], why: str) -> PriorTreatment:
    """Take the draws for the estimates' sampling distribution, as under a flat prior."""
    warnings = [
        f"pooled=False takes {name!r} to be not shrunk at all, but its prior shrinks it by "
        f"{prior.shrinkage:.0%}, so the estimates are biased. Leave pooled as None, to take the "
        "prior out."
        for name, prior in priors.items()
        if prior.shrinkage > MATERIAL and prior.assumed > 0
    ]
    evidence = {"route": "draws", "reading": "sampling", "pooled": False} | shrinkage_of(priors)
    warnings += _skew_warnings(inputs.generated)
    return PriorTreatment(inputs.generated, False, f"{SAMPLING} ({why})", evidence, tuple(warnings))


def shrinkage_of(priors: Mapping[str, PriorFit]) -> dict[str, object]:
    """Give the diagnostics that describe the priors, which are NaN if one cannot be drawn from."""
    return {
        "shrinkage": {name: prior.shrinkage for name, prior in priors.items()},
        "shrinkage_ratio": {name: prior.ratio for name, prior in priors.items()},
    }


def _skew_warnings(generated: Sampled) -> list[str]:
    skewed = [name for name, v in generated.variables.items() if is_skewed(v, generated.order)]
    if not skewed:
        return []
    return [
        f"The draws of {some(skewed)} are skewed, as with few trials or small counts. If they are "
        "a posterior, they are no sampling distribution even under a flat prior, and the estimates "
        "may be far off. Pass first=(model, draws) and leave pooled as None; a second stage of "
        "your own then needs expected=."
    ]


def _unshrunk(
    inputs: PriorInputs, priors: Mapping[str, PriorFit], why: str, evidence: Mapping[str, object]
) -> PriorTreatment:
    """Undo the pooling, for a second stage that cannot average over the true values."""
    variables = {
        name: _unshrink(inputs, name, variable, priors[name])
        for name, variable in inputs.generated.variables.items()
    }
    return PriorTreatment(
        Sampled(variables, inputs.generated.order),
        False,
        f"unshrunk: the prior is trusted to be normal, and its pooling was undone ({why})",
        {**evidence, "reading": "unshrunk"},
        tuple(_skew_warnings(inputs.generated)),
    )


def _unshrink(inputs: PriorInputs, name: str, variable: Variable, prior: PriorFit) -> Variable:
    """Move an estimate shrunk by S towards μ to μ + (b - μ) / (1 - S), and widen its noise."""
    shrinkage = prior.assumed if np.isnan(prior.shrinkage) else prior.shrinkage
    noise = variable.draws - variable.mean
    if len(variable.mean) < FEW_ENTRIES or not noise.any():
        return variable
    # The prior's mean and scale shift and stretch all the draws, but not the unshrunk estimates.
    # Those two directions keep only the variance that independent entries would give them.
    common = np.linalg.qr(np.vander(variable.mean - variable.mean.mean(), 2))[0]
    along = noise @ common
    kept = np.sqrt(noise.var(axis=0) @ common**2) / safe_scale(along.std(axis=0))
    noise = noise - (along * (1 - kept.clip(max=1))) @ common.T
    relative = noise.var(axis=0) / noise.var()
    # Differences between the entries' variances count only beyond their simulation error.
    real = 1 - 5 / len(noise) / max(relative.var(), 1e-12)
    weight = shrinkage * (1 + max(real, 0.0) * (relative - 1))
    if (beyond := weight > _MOST_SHRINKAGE).any():
        labels = entry_labels(inputs.posterior.draws[name], variable.entries[beyond])
        raise IdentificationError(
            f"The first stage's estimates of {name!r} at {some(labels)} come almost wholly from "
            "its prior, whose pull therefore cannot be undone. Drop those rows, or give the second "
            "stage its expected scores."
        )
    level = variable.mean.mean()
    centre = level + (variable.mean - level) / (1 - weight)
    return replace(variable, draws=centre + noise / np.sqrt(1 - weight), centre=centre)
