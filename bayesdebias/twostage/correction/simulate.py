"""The corrections, and the simulated distribution of the corrected estimate."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from bayesdebias._errors import ConvergenceError
from bayesdebias.numerics import Dependence, Floats, covariance_root, invert, j_test, stream
from bayesdebias.results import InvertedTest
from bayesdebias.twostage.correction.inversion import inverted_tests
from bayesdebias.twostage.correction.small_sample import SmallSample, with_t_tails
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
    dof: Floats | None = None
    tests: Mapping[int, InvertedTest] = field(default_factory=dict)  # by position
    other_dofs: Sequence[Floats] = ()  # of ``other_variances``, if they are known
    std_error: str = ""  # for the summary, as are the facts
    facts: Mapping[str, str] = field(default_factory=dict)
    # By position, the estimates without reliability weights that differ clearly from those with.
    unweighted: Mapping[int, float] = field(default_factory=dict)

    def intervals(self, terms: Sequence[str]) -> dict[str, Any]:
        """Give the arguments of `Result` that set its intervals."""
        tests = {terms[j]: test for j, test in self.tests.items()}
        return {"draws": self.draws, "quantile_intervals": True, "dof": self.dof, "tests": tests}

    @property
    def unbounded(self) -> bool:
        """Whether some 95% interval has an infinite limit."""
        critical = special.ndtri([0.975])
        return any(np.isinf(test.hull(critical)).any() for test in self.tests.values())


@dataclass(frozen=True)
class Refinements:
    """What a fit adds to the paper's simulation."""

    variance: Callable[[Floats], Floats]  # of the scores at θ (q, q), from sources without draws
    errors: Callable[[int], Floats] | None = None  # of the estimates (S, k), for so many draws
    least_own: Floats | None = None  # a floor (q, q) for V
    in_own: Floats | None = None  # the stages' covariance (q, q), where V already holds it
    small_sample: SmallSample | None = None
    inverted: Sequence[int] = ()  # the noisy terms, if intervals are to invert a test
    linear: bool = False  # whether the score is linear in θ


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
    solution: Solution,
    draws_are_truth: bool,
    correction: str,
    dependences: list[Dependence],
    overlap: Overlap | None,
    seed: int,
    refinements: Refinements,
) -> Inference:
    """Simulate the error of a corrected estimate, as in Theorems 4.2 and 4.3.

    ``dependences[0]`` is the one used; the variances under the others are for comparison.
    """
    role = Role.of(draws_are_truth, correction)
    bread = bread_of(stage, solution)
    params = stage.basis @ solution.theta
    small = refinements.small_sample or SmallSample.none(len(params))
    means = _finite(stage.conditional_means(solution, role))
    own, *others = (_finite(v) for v in stage.own_variance(solution, role, dependences))

    # Where the stages share rows, part of the scores moves with the first stage's error.
    shared = np.zeros_like(means)
    if overlap is not None:
        shared = overlap.scores(solution.rows - solution.rows.mean(axis=0))
    in_shared = draw_covariance(shared)
    shared = shared[: len(means)]

    # From here on, everything is in the user's parameters.
    first = (means + shared) @ bread.T
    if refinements.errors is not None:
        first = first + refinements.errors(len(means))
    second = small.grown(bread @ own @ bread.T + _two_way_floor(solution, bread, dependences[0]))
    if refinements.least_own is not None:
        least = np.diag(bread @ refinements.least_own @ bread.T)
        second = second + np.diag(np.maximum(least - np.diag(second), 0))
    apart = second + bread @ (refinements.variance(solution.theta) - in_shared) @ bread.T
    errors, cov = simulate_errors(np.eye(len(params)), apart, first, stream(seed, 3))
    dof = small.dof_of(np.diag(cov))
    errors = with_t_tails(errors, np.sqrt(np.diag(cov)), dof)
    removed = 0.0 if correction == "none" else bias(bread, means, correction == "median")
    errors += bias(bread, means) - removed

    def first_stage_variances(at: Floats) -> Floats:
        theta = invert(stage.basis) @ at
        moved = _finite(stage.conditional_means(replace(solution, candidate=theta), role))
        variance = draw_covariance(moved + shared) + refinements.variance(theta)
        return np.diag(bread @ variance @ bread.T)

    tests = {}
    if refinements.inverted:
        further = bread @ refinements.variance(solution.theta) @ bread.T
        rest = np.diag(cov - draw_covariance(first) - further)
        tests = inverted_tests(
            lambda at: rest + first_stage_variances(at),
            params,
            cov,
            refinements.inverted,
            dof,
            refinements.linear,
        )

    evidence = solution.evidence | {"draws_used": len(means)}
    if solution.jacobian.shape[0] > len(params):
        variance = add_variances(draw_covariance(means + shared), own - in_shared)[0]
        centre = 0.0 if correction == "iterated" else means.mean(axis=0)
        evidence["overidentification"] = _overidentification(solution, centre, variance)
    cross = draw_covariance(means + shared) - draw_covariance(means) - draw_covariance(shared)
    if refinements.in_own is not None:
        cross = cross + refinements.in_own
        second = second - bread @ refinements.in_own @ bread.T
    return Inference(
        params,
        cov,
        params - errors,
        variance_shares(cov, second, bread @ cross @ bread.T),
        [np.diag(cov + bread @ (other - own) @ bread.T) for other in others],
        evidence,
        solution.doubts | ({Doubt.DOMINATED} if _is_dominated(first, cov) else set()),
        dof if correction == "iterated" else None,  # a t interval would lose a bias left in
        tests,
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


def _two_way_floor(solution: Solution, bread: Floats, dependence: Dependence) -> Floats | float:
    """Find what makes a two-way sandwich a valid covariance."""
    if dependence.others is None:
        return 0.0
    influence = solution.rows @ bread.T
    return dependence.covariance(influence) - dependence.variance(influence)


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
