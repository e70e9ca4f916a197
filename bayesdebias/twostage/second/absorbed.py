"""Absorbed effects in a Poisson stage, which no transformation of the outcome removes.

They are solved for together with θ, and then held in the offset. The regressors and their noise
are taken net of the effects at the fitted means, which makes the scores orthogonal to them.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayesdebias._errors import ConvergenceError
from bayesdebias.numerics import Floats, invert
from bayesdebias.twostage.correction.stage import Solution, reliability
from bayesdebias.twostage.second.families import POISSON
from bayesdebias.twostage.second.glm import Regression

Equations = Callable[[Regression, Floats], Solution]

_MOST_STEPS = 100
_LONGEST_STEP = 2.0  # in any row's index
_TOLERANCE = 1e-9
_LEAST_MEAN = 0.01  # of the uncorrected one; an extrapolated mean need not be positive


def with_effects_solved(stage: Regression, draws_are_truth: bool | None = None) -> Regression:
    """Put the effects in the offset, at the root of the plain score or else of a corrected one."""
    if stage.rows.effects is None or stage.family is not POISSON:
        return stage
    stage = _solve(_started(stage) if stage.start is None else stage, Regression.at)
    if draws_are_truth is None:
        return stage
    plain = stage.plug_in.jacobian
    if not draws_are_truth:  # a Jacobian that has lost its sign would lead to a spurious root
        reliability(plain, stage.corrected_at(stage.plug_in.theta, False).jacobian)
    return _solve(stage, lambda one, theta: one.corrected_at(theta, draws_are_truth))


def _started(stage: Regression) -> Regression:
    """Fit the log of the smoothed counts by least squares."""
    rows = stage.rows
    assert rows.effects is not None
    target = np.log((rows.y + rows.y.mean()) / 2) - rows.offset
    within = rows.effects.absorb(target)
    theta = np.linalg.lstsq(rows.x, within)[0]
    return replace(stage, rows=replace(rows, offset=rows.offset + target - within), start=theta)


def _solve(stage: Regression, equations: Equations) -> Regression:
    """Take Newton's steps in θ and the effects, which are apart once x is net of the effects."""
    theta = stage.start
    assert theta is not None
    mean = np.exp(stage.rows.index(theta))
    for _ in range(_MOST_STEPS):
        stage = _recentred(stage, theta, mean)
        rows = stage.rows
        assert rows.effects is not None
        # The score of a constant column is each row's residual.
        constant = replace(rows, x=np.insert(rows.x, 0, 1.0, axis=1), n_fixed=rows.n_fixed + 1)
        found = equations(replace(stage, rows=constant), np.insert(theta, 0, 0.0))
        residuals = found.rows[:, 0] / rows.weights
        step = -invert(found.jacobian[1:, 1:]) @ found.rows[:, 1:].sum(axis=0)
        fitted = np.maximum(rows.y - residuals, _LEAST_MEAN * np.exp(rows.index(theta)))
        working = residuals / fitted
        effects = working - rows.effects.reweighted(rows.weights * fitted).absorb(working)
        change = effects + rows.x @ step
        size = np.abs(change).max()
        if not np.isfinite(size):
            break
        if size < _TOLERANCE and np.allclose(fitted, mean, rtol=np.sqrt(_TOLERANCE), atol=0):
            return replace(stage, start=theta)
        damping = _LONGEST_STEP / max(size, _LONGEST_STEP)
        theta = theta + damping * step
        mean = fitted * np.exp(damping * change)
        stage = replace(stage, rows=replace(rows, offset=rows.offset + damping * effects))
    raise ConvergenceError(
        "The Poisson stage with absorbed effects has no solution. Some combination of the terms "
        "and effects may single out rows that are always zero: drop those rows, or absorb less."
    )


def _recentred(stage: Regression, theta: Floats, mean: Floats) -> Regression:
    rows = stage.rows
    assert rows.effects is not None
    effects = rows.effects.reweighted(rows.weights * mean)
    x = effects.absorb(rows.x)
    offset = rows.offset + (rows.x - x) @ theta
    return replace(stage, rows=replace(rows, x=x, offset=offset, effects=effects))
