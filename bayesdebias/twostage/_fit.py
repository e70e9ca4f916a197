"""Fitting a second stage under one treatment of the first, and the doubts that the fit raises."""

from dataclasses import dataclass, replace

import numpy as np

from bayesdebias._errors import WarningLog, some
from bayesdebias.data import FEW_CLUSTERS
from bayesdebias.numerics import Dependence, Floats
from bayesdebias.twostage.correction.draws import Generated, Sampled
from bayesdebias.twostage.correction.simulate import Inference, infer, solve
from bayesdebias.twostage.correction.stage import Doubt, Overlap, Stage
from bayesdebias.twostage.second.glm import Regression
from bayesdebias.twostage.second.second_stage import SecondStage

# Clustering must widen an error by more than this, beyond chance, to cost 95% four points.
_WIDER = 1.15
# Absorbed noise, as a share of a regressor's variation; a single step errs by about as much.
_MOST_ABSORBED = 0.05


@dataclass(frozen=True)
class FitOptions:
    """What the user asked of the correction and the intervals."""

    correction: str
    dependence: Dependence
    seed: int


def fit_treatment(
    second: SecondStage,
    generated: Generated,
    draws_are_truth: bool,
    overlap: Overlap | None,
    options: FitOptions,
    log: WarningLog,
) -> Inference:
    """Correct the second stage, with ``generated`` in place of the first stage that it had."""
    stage = _stage(second, generated)
    groups = _entry_groups(generated) if options.dependence.codes is None else []
    dependences = [options.dependence, *groups]
    inference = infer(
        stage, draws_are_truth, options.correction, dependences, overlap, options.seed
    )
    _warn_of_doubts(inference, log)
    _warn_of_clusters(second, inference, groups, log)
    if options.correction != "iterated" and not draws_are_truth:
        _warn_of_overcorrection(second.stage, options.correction, log)
    if options.correction == "none":  # the stage's own differs if the prior was taken out
        return replace(inference, params=second.stage.basis @ second.stage.plug_in.theta)
    return inference


def estimate_only(
    second: SecondStage, generated: Generated, draws_are_truth: bool, options: FitOptions
) -> Floats:
    """Find the centre of `fit_treatment`'s intervals, without the cost of their width."""
    stage = _stage(second, generated)
    correction = "mean" if options.correction == "none" else options.correction
    return stage.basis @ solve(stage, draws_are_truth, correction).theta


def _stage(second: SecondStage, generated: Generated) -> Stage:
    return second.stage if generated is second.stage.generated else second.stage.on(generated)


def _entry_groups(generated: Generated) -> list[Dependence]:
    """List the groupings of rows that share one estimate, where errors may be correlated."""
    found = {}
    for v in generated.variables.values() if isinstance(generated, Sampled) else ():
        if len(v.dims) == 1 and FEW_CLUSTERS <= len(v.centre) < len(v.index):
            found[v.dims[0]] = Dependence(v.index, None, v.dims[0])
    return list(found.values())


def _warn_of_doubts(inference: Inference, log: WarningLog) -> None:
    if Doubt.WEAK in inference.doubts:
        log.warn(
            f"First-stage noise is {1 - inference.evidence['reliability']:.0%} of the variation in "
            "what was estimated, and the rest is imprecise, as with a weak instrument. The "
            "intervals may cover too rarely; give the first stage more data."
        )
    if Doubt.DOMINATED in inference.doubts:
        log.warn(
            "A few extreme first-stage draws dominate the simulation, so the correction and "
            "intervals are unreliable. Look for rows where the first stage is very uncertain, as "
            "where it extrapolates, and drop them or give it more data there."
        )
    if Doubt.CURVED in inference.doubts:
        log.warn(
            "The second stage is far from linear over the first stage's draws, so the correction "
            "and intervals are rough. Give the first stage more data or a hierarchical prior; if "
            "its draws share a large common shift, centre the effects in each draw."
        )


def _warn_of_clusters(
    second: SecondStage, inference: Inference, groups: list[Dependence], log: WarningLog
) -> None:
    variances = np.maximum(np.diag(inference.cov), np.finfo(float).tiny)
    for group, clustered in zip(groups, inference.other_variances, strict=True):
        count = 0 if group.codes is None else group.codes.max() + 1
        ratios = np.sqrt(np.maximum(clustered, 0) / variances)
        larger = ratios > _WIDER + 2 / np.sqrt(count)  # the noise in a clustered estimate
        if larger.any():
            log.warn(
                f"Errors are correlated within {group.column!r}: clustering would make the "
                f"standard errors of {some(np.array(second.terms)[larger])} up to "
                f"{ratios.max():.1f} times as large. Pass cluster={group.column!r}."
            )


def _warn_of_overcorrection(stage: Stage, correction: str, log: WarningLog) -> None:
    if isinstance(stage, Regression) and stage.rows.absorbed_share() > _MOST_ABSORBED:
        log.warn(
            "Much of the first stage's noise is absorbed by the other terms, as a shift common to "
            f"all rows is by the intercept. correction={correction!r} mistakes it for measurement "
            "error and overstates the bias; use correction='iterated'."
        )
