"""The warnings that a fitted second stage raises."""

import numpy as np
from scipy import special

from bayesdebias._errors import WarningLog, some
from bayesdebias.numerics import Dependence, Floats, group_sums
from bayesdebias.twostage.correction.simulate import Inference
from bayesdebias.twostage.correction.stage import Doubt, Stage
from bayesdebias.twostage.second.glm import Regression
from bayesdebias.twostage.second.second_stage import SecondStage

# Clustering must widen an error by more than this, beyond chance, to cost 95% four points.
_WIDER = 1.15
_CHANCE = 0.001  # that a clustered variance is so large for a term whose errors are independent
# Absorbed noise, as a share of a regressor's variation; a single step errs by about as much.
_MOST_ABSORBED = 0.05


def warn_of_doubts(
    second: SecondStage, inference: Inference, groups: list[Dependence], log: WarningLog
) -> None:
    """Warn of what the fit shows; ``groups`` are those of its ``other_variances``."""
    _warn_of_clusters(second, inference, groups, log)
    if inference.unweighted:
        j, unweighted = next(iter(inference.unweighted.items()))
        log.warn(
            f"The reliability weights change what is estimated: {second.terms[j]!r} is "
            f"{inference.params[j]:.4g} with them and {unweighted:.4g} without, which is more than "
            "chance. Precise entries differ from noisy ones, or the standard errors are wrong. "
            "Pass downweight=False to weight all entries alike, or add to the formula what sets "
            "them apart, such as their size."
        )
    if inference.unbounded:
        log.warn(
            f"First-stage noise is {1 - inference.evidence['reliability']:.0%} of the variation in "
            "what was estimated, and the rest is imprecise, as with a weak instrument. Some "
            "intervals are unbounded, and the standard errors mislead; give the first stage more "
            "data."
        )
    if Doubt.WEAK in inference.doubts and not inference.tests:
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
    for k, (group, clustered) in enumerate(zip(groups, inference.other_variances, strict=True)):
        count = _groups_behind(second, group)
        ratios = np.sqrt(np.maximum(clustered, 0) / variances)
        larger = ratios > _WIDER + 2 / np.sqrt(count)  # the noise in a clustered estimate
        if inference.other_dofs:  # fewer still, where a few groups have most of the leverage
            dof = inference.other_dofs[k]
            larger &= ratios**2 > special.chdtri(dof, _CHANCE) / dof
        if larger.any():
            log.warn(
                f"Errors are correlated within {group.column!r}: clustering would make the "
                f"standard errors of {some(np.array(second.terms)[larger])} up to "
                f"{ratios.max():.1f} times as large. Pass cluster={group.column!r}."
            )


def _groups_behind(second: SecondStage, group: Dependence) -> Floats:
    """Count the groups that determine each term: fewer if sizes differ, and few for a dummy."""
    assert group.codes is not None
    sizes = np.bincount(group.codes).astype(float)
    total = sizes.sum() ** 2 / (sizes @ sizes)
    if not second.columns.shape[1]:
        return np.full(len(second.terms), total)
    counts = np.count_nonzero(group_sums(np.abs(second.columns.to_numpy()), group.codes), axis=0)
    constant = [not used for used in second.involves]  # the intercept is a base level's
    return np.minimum(np.where(constant, counts.min(), counts), total)


def warn_of_overcorrection(stage: Stage, correction: str, log: WarningLog) -> None:
    """Warn if a single step would count absorbed noise as measurement error."""
    if isinstance(stage, Regression) and stage.rows.absorbed_share() > _MOST_ABSORBED:
        log.warn(
            "Much of the first stage's noise is absorbed by the other terms, as a shift common to "
            f"all rows is by the intercept. correction={correction!r} mistakes it for measurement "
            "error and overstates the bias; use correction='iterated'."
        )
