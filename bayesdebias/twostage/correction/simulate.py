"""The corrections, and the simulated distribution of the corrected estimate."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from bayesdebias._errors import ConvergenceError
from bayesdebias.numerics import Dependence, Floats, covariance_root, invert, stream, symmetric
from bayesdebias.results import N_DRAWS
from bayesdebias.twostage.correction.stage import Overlap, Role, Solution, Stage

TITLES = {
    "iterated": "iterated bias correction",
    "mean": "one-step mean correction",
    "median": "one-step median correction",
    "none": "uncorrected, with intervals that allow for the bias",
}
CORRECTIONS = tuple(TITLES)


@dataclass(frozen=True)
class Inference:
    """Estimates in the user's parameters, with their confidence distribution."""

    params: Floats
    cov: Floats
    draws: Floats
    shares: Floats  # (k, 3): first stage, second stage, their covariance
    other_variances: list[Floats]  # (k,) under each further assumption on dependence
    evidence: dict[str, Any]


def solve(stage: Stage, swapped: bool, correction: str) -> Solution:
    """Find the corrected estimate: equation (8) of the paper, or its fixed point."""
    if correction == "iterated":
        return stage.corrected(swapped)
    plug_in = stage.plug_in
    if correction == "none":
        return plug_in
    shifts = _finite(stage.shifts(plug_in, Role.TRUTH if swapped else Role.ESTIMATOR))
    bias = _centre(shifts @ bread(stage, plug_in).T, correction)
    moved = stage.at(plug_in.theta - invert(stage.basis) @ bias)
    return Solution(moved.theta, _finite(moved.rows), moved.jacobian, plug_in.evidence)


def infer(
    stage: Stage,
    swapped: bool,
    correction: str,
    under: list[Dependence],
    overlap: Overlap | None,
    seed: int,
    plug_in: Floats,
) -> Inference:
    """Simulate the estimate's error as in Theorems 4.2 and 4.3.

    ``under[0]`` is the dependence used. ``plug_in`` is reported if there is no correction; it
    differs from the stage's own if a prior was divided out.
    """
    solution = solve(stage, swapped, correction)
    role = Role.TRUTH if swapped else Role.NET if correction == "iterated" else Role.ESTIMATOR
    to_user = bread(stage, solution)
    shifts = _finite(stage.shifts(solution, role))
    own, *others = (_finite(v) for v in stage.own_variance(solution, role, under))
    predicted = np.zeros_like(shifts)
    if overlap is not None:  # the part of the scores that moves with the first stage's error
        predicted = overlap.scores(solution.rows - solution.rows.mean(axis=0))
    rest, predicted = own - _cov(predicted), predicted[: len(shifts)]
    errors = (shifts + predicted) @ to_user.T
    cov, rest_root = _combine(_cov(errors), symmetric(to_user @ rest @ to_user.T))

    params = stage.basis @ solution.theta
    bias = (shifts @ to_user.T).mean(axis=0) - _centre(shifts @ to_user.T, correction)
    draws = params - bias - _simulate(errors, rest_root, cov, seed)

    total = np.diag(cov)
    cross = np.diag(_cov(errors) - to_user @ (_cov(shifts) + _cov(predicted)) @ to_user.T)
    cross = cross if overlap is not None else np.zeros(len(total))
    second = np.clip(np.diag(to_user @ own @ to_user.T), 0, np.maximum(total - cross, 0))
    parts = np.column_stack([total - second - cross, second, cross])
    evidence = solution.evidence | {"draws_used": len(shifts), "dominated": _dominated(errors, cov)}
    if solution.jacobian.shape[0] > len(params):
        evidence |= _overidentification(solution, shifts, rest, predicted, correction)
    return Inference(
        plug_in if correction == "none" else params,
        cov,
        draws,
        parts / np.where(total > 0, total, np.nan)[:, None],
        [total + np.diag(to_user @ (other - own) @ to_user.T) for other in others],
        evidence,
    )


def bread(stage: Stage, solution: Solution) -> Floats:
    """Find the (k, q) matrix that turns summed scores into errors in the user's parameters."""
    return -stage.basis @ invert(stage.projection @ solution.jacobian) @ stage.projection


def with_covariance(draws: Floats, cov: Floats) -> Floats:
    """Centre draws (S, k) and give them exactly this covariance, changing their shape least."""
    sd = np.sqrt(np.diag(cov))
    sd = np.where(sd > 0, sd, 1.0)
    centred = (draws - draws.mean(axis=0)) / sd
    whiten = np.linalg.pinv(covariance_root(_cov(centred)), rtol=1e-7)
    return centred @ (covariance_root(cov) @ whiten).T


def _centre(errors: Floats, correction: str) -> Floats:
    if correction == "none":
        return np.zeros(errors.shape[1])
    return np.median(errors, axis=0) if correction == "median" else errors.mean(axis=0)


def _dominated(errors: Floats, cov: Floats) -> bool:
    """Tell whether one draw of many supplies a third of some estimate's variance."""
    largest = np.square(errors - np.median(errors, axis=0)).max(axis=0) / len(errors)
    return len(errors) >= 100 and bool((3 * largest > np.diag(cov)).any())


def _combine(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """Add the stages' variances; also give a root of the second's positive part.

    The second is a difference of two estimates, so chance can make it negative. Setting that to
    zero would inflate the total; it is only kept from cancelling more than half of the rest.
    """
    sd = np.sqrt(np.abs(np.diag(first)) + np.abs(np.diag(second)))
    scale = np.outer(*[np.where(sd > 0, sd, 1.0)] * 2)
    values, vectors = np.linalg.eigh(second / scale)
    positive, negative = ((vectors * np.maximum(v, 0)) @ vectors.T for v in (values, -values))
    upper = first / scale + positive
    excess = np.linalg.eigvals(np.linalg.pinv(upper, hermitian=True) @ negative).real.max()
    total = upper - negative * (0.5 / max(excess, 0.5))
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    return symmetric(total * scale), sd[:, None] * root


def _simulate(errors: Floats, root: Floats, cov: Floats, seed: int) -> Floats:
    """Add normal second-stage errors to the first stage's, reusing those if they are few."""
    generator, count = stream(seed, 3), 4 * -(-max(N_DRAWS, len(errors)) // 4)
    first = errors[generator.permutation(count) % len(errors)]
    return with_covariance(first + generator.standard_normal(first.shape) @ root.T, cov)


def _overidentification(
    solution: Solution, shifts: Floats, rest: Floats, predicted: Floats, correction: str
) -> dict[str, Any]:
    """Test the spare equations, at the step from the estimate that would fit them best."""
    sums = solution.rows.sum(axis=0) - (shifts.mean(axis=0) if correction != "iterated" else 0)
    whiten = np.linalg.pinv(covariance_root(_combine(_cov(shifts + predicted), rest)[0]))
    slope, gap = whiten @ solution.jacobian, whiten @ sums
    statistic = float(((gap - slope @ np.linalg.lstsq(slope, gap)[0]) ** 2).sum())
    df = slope.shape[0] - slope.shape[1]
    test = {"statistic": statistic, "df": df, "pvalue": float(stats.chi2.sf(statistic, df))}
    return {"overidentification": test}


def _cov(draws: Floats) -> Floats:
    centred = draws - draws.mean(axis=0)
    return centred.T @ centred / (len(draws) - 1)


def _finite(values: Floats) -> Floats:
    if not np.isfinite(values).all():
        raise ConvergenceError(
            "The second stage is infinite or undefined at some first-stage draws. Look for "
            "extreme draws, and draw bounded parameters on an unbounded scale."
        )
    return values
