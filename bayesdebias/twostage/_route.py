"""Choosing how to treat the first stage's prior, and fitting under that choice."""

import numpy as np

from bayesdebias._errors import BayesDebiasError, InputError, WarningLog
from bayesdebias.twostage._fit import FitOptions, estimate_only, fit_treatment
from bayesdebias.twostage.correction.draws import Sampled
from bayesdebias.twostage.correction.simulate import Inference
from bayesdebias.twostage.first.bind import Bound
from bayesdebias.twostage.priors.decide import POOLED, SAMPLING, Reading, read
from bayesdebias.twostage.priors.signs import Case
from bayesdebias.twostage.second.second_stage import SecondStage

_MATERIAL = 0.25  # standard errors; a bias this large takes 95% coverage to 94%


def choose_and_fit(
    second: SecondStage, bound: Bound, pooled: bool | None, options: FitOptions, log: WarningLog
) -> tuple[Reading, Inference]:
    """Choose how to read the draws and fit; if that was a guess, see whether it mattered."""
    reading = _reading(second, bound, pooled, options.seed, log)
    inference = fit_treatment(
        second, reading.generated, reading.swapped, bound.overlap, options, log
    )
    if reading.other is None:
        return reading, inference
    guess = reading.evidence["pooled"]
    try:
        other = reading.other()
        params = estimate_only(second, other.generated, other.swapped, options)
    except BayesDebiasError:
        finding = f"pooled={not guess} gives no stable estimate"
    else:
        centre = inference.draws.mean(axis=0) if options.correction == "none" else inference.params
        gaps = np.abs(params - centre) / np.maximum(np.sqrt(np.diag(inference.cov)), 1e-300)
        j = int(np.argmax(gaps))
        if gaps[j] < _MATERIAL:
            return reading, inference
        finding = (
            f"{second.terms[j]!r} is {centre[j]:.4g}, but {params[j]:.4g} with pooled={not guess}"
        )
    log.warn(
        "The first stage's prior is unknown, and the answer depends on whether it shrinks the "
        f"estimates: with pooled={guess}, which was assumed, {finding}. Pass pooled=True for a "
        "hierarchical prior, pooled=False for a flat one, or first=(model, draws)."
    )
    return reading, inference


def _reading(
    second: SecondStage, bound: Bound, pooled: bool | None, seed: int, log: WarningLog
) -> Reading:
    generated = bound.generated
    if bound.posterior is not None and isinstance(generated, Sampled):
        outcomes = second.generated_outcomes
        case = Case(generated, bound.posterior, second.regressors, outcomes, second.can_swap, log)
        return read(case, pooled, seed)
    if pooled and (not second.can_swap or bound.overlap is not None):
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
