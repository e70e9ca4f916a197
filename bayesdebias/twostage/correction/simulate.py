"""The corrections, and the simulated distribution of the corrected estimate."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesdebias._errors import ConvergenceError
from bayesdebias.numerics import Dependence, Floats, covariance_root, invert, j_test, stream
from bayesdebias.twostage.correction.stage import Doubt, Overlap, Role, Solution, Stage
from bayesdebias.twostage.correction.theorem import (
    add_variances,
    bias,
    draw_covariance,
    simulate_errors,
)

TITLES = {
    "iterated": "iterated bias correction",
    "mean": "one-step mean correction",
    "median": "one-step median correction",
    "none": "uncorrected, with intervals that allow for the bias",
}
CORRECTIONS = tuple(TITLES)

# Among this many draws of a normal, the largest supplies under a tenth of the variance.
_MANY_DRAWS = 100
_DOMINANT_SHARE = 1 / 3


@dataclass(frozen=True)
class Inference:
    """Estimates in the user's parameters, with their confidence distribution."""

    params: Floats
    cov: Floats
    draws: Floats
    shares: Floats  # (k, 3): first stage, second stage, their covariance
    other_variances: list[Floats]  # (k,) under each further assumption on dependence
    evidence: dict[str, Any]
    doubts: frozenset[Doubt]


def solve(stage: Stage, draws_are_truth: bool, correction: str) -> Solution:
    """Find the corrected estimate: by equation (8), or as the root of a corrected score."""
    if correction == "iterated":
        return stage.corrected(draws_are_truth)
    plug_in = stage.plug_in
    if correction == "none":
        return plug_in
    role = Role.of(draws_are_truth, correction)
    means = _finite(stage.conditional_means(plug_in, role))
    step = bias(bread_of(stage, plug_in), means, median=correction == "median")
    moved = stage.at(plug_in.theta - invert(stage.basis) @ step)
    return replace(moved, rows=_finite(moved.rows), evidence=plug_in.evidence)


def infer(
    stage: Stage,
    draws_are_truth: bool,
    correction: str,
    dependences: list[Dependence],
    overlap: Overlap | None,
    seed: int,
) -> Inference:
    """Correct the estimate and simulate its error, as in Theorems 4.2 and 4.3.

    ``dependences[0]`` is the one used; the variances under the others are for comparison.
    """
    solution = solve(stage, draws_are_truth, correction)
    role = Role.of(draws_are_truth, correction)
    bread = bread_of(stage, solution)
    means = _finite(stage.conditional_means(solution, role))
    own, *others = (_finite(v) for v in stage.own_variance(solution, role, dependences))

    # Where the stages share rows, part of the scores moves with the first stage's error.
    shared = np.zeros_like(means)
    if overlap is not None:
        shared = overlap.scores(solution.rows - solution.rows.mean(axis=0))
    unshared = own - draw_covariance(shared)
    shared = shared[: len(means)]
    errors, cov = simulate_errors(bread, unshared, means + shared, stream(seed, 3))

    params = stage.basis @ solution.theta
    removed = 0.0 if correction == "none" else bias(bread, means, correction == "median")
    errors += bias(bread, means) - removed

    evidence = solution.evidence | {"draws_used": len(means)}
    if solution.jacobian.shape[0] > len(params):
        variance = add_variances(draw_covariance(means + shared), unshared)[0]
        centre = 0.0 if correction == "iterated" else means.mean(axis=0)
        evidence["overidentification"] = _overidentification(solution, centre, variance)
    dominated = _is_dominated((means + shared) @ bread.T, cov)
    cross = draw_covariance(means + shared) - draw_covariance(means) - draw_covariance(shared)
    return Inference(
        params,
        cov,
        params - errors,
        variance_shares(cov, bread @ own @ bread.T, bread @ cross @ bread.T),
        [np.diag(cov + bread @ (other - own) @ bread.T) for other in others],
        evidence,
        solution.doubts | ({Doubt.DOMINATED} if dominated else set()),
    )


def bread_of(stage: Stage, solution: Solution) -> Floats:
    """Find A⁻¹ (k, q), which turns summed scores into errors in the user's parameters."""
    return -stage.basis @ invert(stage.projection @ solution.jacobian) @ stage.projection


def variance_shares(cov: Floats, second: Floats, cross: Floats) -> Floats:
    """Split each variance (k, 3) among the first stage, the second, and their covariance."""
    total = np.diag(cov)
    apart = total - np.diag(cross)
    own = np.clip(np.diag(second), 0, np.maximum(apart, 0))
    parts = np.column_stack([apart - own, own, np.diag(cross)])
    return parts / np.where(total > 0, total, np.nan)[:, None]


def _is_dominated(errors: Floats, cov: Floats) -> bool:
    """Tell whether one draw of many supplies much of some estimate's variance."""
    largest = np.square(errors - np.median(errors, axis=0)).max(axis=0) / len(errors)
    return len(errors) >= _MANY_DRAWS and bool((largest > _DOMINANT_SHARE * np.diag(cov)).any())


def _overidentification(
    solution: Solution, centre: Floats | float, variance: Floats
) -> dict[str, float]:
    """Test the spare equations, at the step from the estimate that would fit them best."""
    whiten = np.linalg.pinv(covariance_root(variance))
    slope = whiten @ solution.jacobian
    gap = whiten @ (solution.rows.sum(axis=0) - centre)
    left = gap - slope @ np.linalg.lstsq(slope, gap)[0]
    return j_test(left @ left, slope.shape[0] - slope.shape[1])


def _finite(values: Floats) -> Floats:
    if not np.isfinite(values).all():
        raise ConvergenceError(
            "The second stage is infinite or undefined at some first-stage draws. Look for "
            "extreme draws, and draw bounded parameters on an unbounded scale."
        )
    return values
