"""The root of z'e = 0, and intervals from its score test, which weak instruments leave valid.

With one instrument for each regressor the test is Anderson and Rubin's (1949).
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from bayesdebias.numerics import (
    Dependence,
    Floats,
    LeverageSandwich,
    inflate,
    invert,
    orthonormal,
    positive_part,
    symmetric,
)
from bayesdebias.results import InvertedTest
from bayesdebias.twostage.instruments.estimator.leave_out import LeaveOutInstrument
from bayesdebias.twostage.instruments.estimator.projection import Projection, contrast

# A control's variance that grows by less than this share over one standard error, as it does with
# a first-stage F above 50, leaves its t interval as good as the test.
_CURVED = 0.02

# The variance of one term's estimate, given the steps (m, p) of θ from its estimate.
Variance = Callable[[int, Floats], Floats]


@dataclass(frozen=True)
class IVEstimate:
    """The controls' and then the endogenous regressors' coefficients, with their uncertainty."""

    params: Floats
    cov: Floats
    dof: Floats | None = None
    tests: dict[int, InvertedTest] = field(default_factory=dict)
    draws: Floats | None = None  # of the confidence distribution, if it is simulated
    unseen: float = 0.0  # the share of the instrument that clustered errors cannot see


def invert_test(
    projection: Projection, found: LeaveOutInstrument, dependence: Dependence
) -> IVEstimate:
    """Solve z'(y - dθ) = 0, and test each value with the residuals that it implies."""
    span = projection.span
    z = found.instrument
    p = z.shape[1]
    jacobian = z.T @ projection.net[:, :-1]
    theta = invert(jacobian) @ (z.T @ projection.net[:, -1])

    along = orthonormal(z)[0]
    residuals = projection.net - along @ (along.T @ projection.net)
    residuals[:, -1] = residuals @ contrast(theta)  # now those of d, and of y - dθ at the estimate
    basis = np.hstack([span.controls, along])
    influence = projection.influence(z, jacobian)
    sandwich = LeverageSandwich(basis, influence, dependence, span.effects, span.crossing)
    scores = [sandwich.scores(column) for column in residuals.T]
    products = [
        np.einsum("agj,bgj->jab", *[np.array(part)] * 2) for part in zip(*scores, strict=True)
    ]
    hidden = sandwich.hidden(residuals)

    bread = projection.bread(jacobian)[:, -p:]
    bekker = found.gain * bekker_variance(projection, residuals, dependence)
    extra = bread @ positive_part(bekker[:, -1, :, -1], np.linalg.norm(z, axis=0)) @ bread.T
    cov = symmetric(sandwich.covariance(residuals[:, -1]) + extra)

    def variance(j: int, steps: Floats) -> Floats:
        weights = np.column_stack([-steps, np.ones(len(steps))])
        own = sandwich.combine(
            [
                quadratic(part[j], weights) + np.maximum(quadratic(more[j, j], weights), 0.0)
                for part, more in zip(products, hidden, strict=True)
            ]
        )
        between = quadratic(np.einsum("a,acbd,b->cd", bread[j], bekker, bread[j]), weights)
        return own + np.maximum(between, 0.0)

    params = projection.params(theta)
    tests = score_tests(params, cov, sandwich.dof, p, variance)
    return IVEstimate(params, cov, sandwich.dof, tests, unseen=_unseen(basis, along, dependence))


def bekker_variance(projection: Projection, residuals: Floats, dependence: Dependence) -> Floats:
    """Estimate Σ (e_g'S u_h)(e_h'S u_g) over clusters g ≠ h, which no sandwich holds.

    ``residuals`` are those of d and then e. The result is (p, p + 1, p, p + 1): by regressor and
    by the column that stands for e, twice.
    """
    p = residuals.shape[1] - 1
    if not projection.n_spare:
        return np.zeros((p, p + 1, p, p + 1))
    instruments, directions = projection.span.instruments, projection.directions
    pairs = [(a, c) for a in range(p) for c in range(p + 1)]
    crosses = np.zeros((len(pairs), instruments.rank, instruments.rank))
    own = np.zeros((len(pairs), len(pairs)))
    for sign, clusters in dependence.parts:
        scores = [instruments.scores(column, clusters) for column in residuals.T]
        crosses += [sign * scores[a].cross(scores[c]) for a, c in pairs]  # type: ignore[arg-type]
        fitted = [one.combine(directions) for one in scores]
        if clusters is None:
            whole = [
                projection.span.instrument_leverage * residuals[:, a] * residuals[:, c]
                for a, c in pairs
            ]
        else:
            whole = [scores[a].row_products(scores[c]) for a, c in pairs]  # type: ignore[arg-type]
        within = np.array(whole) - [np.einsum("ij,ij->i", fitted[a], fitted[c]) for a, c in pairs]
        own += sign * within @ within.T
    crosses = projection.spare(crosses)
    return symmetric(np.einsum("aij,bji->ab", crosses, crosses) - own).reshape(p, p + 1, p, p + 1)


def score_tests(
    params: Floats, cov: Floats, dof: Floats, p: int, variance: Variance
) -> dict[int, InvertedTest]:
    """Test the p endogenous terms, and the controls that share their weakness.

    As one term moves, the endogenous coefficients follow it by their regression on it.
    """
    tests = {}
    for j in np.flatnonzero(np.diag(cov) > 0).tolist():
        scale = np.sqrt(cov[j, j])
        path = cov[j, -p:] / cov[j, j]
        low, middle, high = variance(j, np.outer([-scale, 0, scale], path))
        if j >= len(params) - p or (low + high) / 2 > (1 + _CURVED) * middle:

            def statistic(values: Floats, j: int = j, path: Floats = path) -> Floats:
                steps = values - params[j]
                return normal_scale(steps / np.sqrt(variance(j, np.outer(steps, path))), dof[j])

            tests[j] = InvertedTest.tabulate(statistic, params[j], scale)
    return tests


def normal_scale(t: Floats, dof: float) -> Floats:
    """Find the |z| with the same p-value as a t statistic."""
    return np.abs(t) if np.isinf(dof) else -special.ndtri(special.stdtr(dof, -np.abs(t)))


def quadratic(matrix: Floats, weights: Floats) -> Floats:
    """Evaluate a quadratic form at each row of ``weights``."""
    return np.einsum("ma,ab,mb->m", weights, matrix, weights)


def _unseen(basis: Floats, along: Floats, dependence: Dependence) -> float:
    """Find the share of the instrument along which some cluster's residuals must be zero."""
    shares = [0.0]
    for clusters in dependence.ways:
        if np.bincount(clusters, (along**2).sum(axis=1)).max() > 0.25:
            seen = inflate(inflate(along, basis, clusters, 0.5), basis, clusters, -0.5)
            shares.append(1 - (seen**2).sum(axis=0).min())
    return max(shares)
