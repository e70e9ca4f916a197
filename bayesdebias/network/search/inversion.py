"""Confidence sets that follow the ridge, by inverting a score test of τ.

Given τ, the other parameters are well determined, and close to normal. So for each τ we solve all
the equations but its own, and standardise that one: z(τ) is standard normal at the true τ however
weakly it is identified. For any function h of the parameters, the statistic for h = x is then

    the least over τ of  √(z(τ)² + (x - ĥ(τ))² / Var(ĥ | τ)),

which is Wald's where z and ĥ are linear in τ. A score vanishes at every turn of the likelihood,
however low, so away from the estimate's own peak a τ must also pass a looser likelihood ratio.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from bayesdebias.network.estimator.equations import NetworkEquations
from bayesdebias.network.estimator.variance import NetworkFit, error_variances, repair
from bayesdebias.network.search.diagnostics import inflation
from bayesdebias.network.search.ridge import LIMIT, NEAR, Ridge
from bayesdebias.network.search.roots import Candidate
from bayesdebias.numerics import Floats, positive_part

# Parameters are in units of the network's growth rate.
REJECTED = 4.5  # a statistic past which no usual level accepts, and the walk along τ ends
_LOOSER = 1.0  # taken from the root of the likelihood ratio, so that at 95% it rejects only 0.3%
_PER_STEP = 1.5  # the change in z to aim at between two points
_LONGEST_STEP = 0.25  # for |τ| up to 2, and in proportion beyond
_SHORTEST_STEP = 0.25  # relative to the first
_SOLVED = 3e-3  # a Newton step in α that can be taken unchecked; it errs by about its square
_NUDGE = 1e-6


@dataclass(frozen=True)
class GivenTau:
    """The estimates for one value of τ, and the evidence against that value."""

    theta: Floats  # (β, α, τ)
    cov: Floats  # zero for τ
    z: float
    guard: float  # the loosened root of the likelihood ratio; zero on the estimate's own peak

    @property
    def tau(self) -> float:
        """The value of τ."""
        return float(self.theta[-1])


def follow_ridge(
    equations: NetworkEquations, ridge: Ridge, candidates: list[Candidate], fit: NetworkFit
) -> list[GivenTau]:
    """Test values of τ around the estimate, and around every other high point of the ridge."""
    k = equations.model.k
    inflated = inflation(ridge, fit.cov[k : k + 2, k : k + 2])
    test = ScoreTest(
        equations, ridge, _quadratic_variance(equations, fit), candidates[0].objective, inflated
    )
    step = min(_PER_STEP * fit.cov[k + 1, k + 1] ** 0.5, _LONGEST_STEP)
    floor = test.top - 2 * NEAR * inflated
    starts = [one.root.x for one in candidates if one.objective > floor]
    high = np.argsort(-ridge.height)[: np.sum(ridge.height > ridge.height.max() - NEAR * inflated)]
    starts += list(np.column_stack([ridge.alpha, ridge.tau])[high])
    points: list[GivenTau] = []
    spans: list[tuple[float, float]] = []
    for alpha, tau in starts:
        if any(low - step / 2 <= tau <= high + step / 2 for low, high in spans):
            continue
        first = test.at(alpha, tau, guarded=bool(spans))
        if first is None:
            continue
        least = max([ridge.tau[0], *(high for _, high in spans if high < tau)])
        most = min([ridge.tau[-1], *(low for low, _ in spans if low > tau)])
        below, above = (_walk(test, first, step, end, not spans) for end in (least, most))
        run = [*below[::-1], first, *above]
        points += run
        spans.append((run[0].tau, run[-1].tau))
    return sorted(points, key=lambda point: point.tau)


@dataclass(frozen=True)
class ScoreTest:
    """The test of a value of τ."""

    equations: NetworkEquations
    ridge: Ridge
    quadratic: Floats  # (2, 2): what the forms quadratic in V add to Ω, per unit of σ⁴
    top: float  # the objective at the estimate
    inflation: float  # of differences in the objective, by heteroskedasticity

    def at(self, alpha: float, tau: float, guarded: bool) -> GivenTau | None:
        """Solve for the other parameters from a guess of α; None if they have no solution."""
        solved = self._solve_alpha(alpha, tau)
        if solved is None:
            return None
        zeta, value, slope = solved
        beta, d, r = self.equations.solve_linear(zeta)
        fixed = self.equations.model.at(tau)
        beta_slope = fixed.coefficients(self.equations.peers(zeta))
        # From the equations for (β, α, τ) to the errors in β and α, and the score of τ given them.
        of_alpha = np.append(beta_slope, 1.0) / slope[0]
        weights = linalg.block_diag(fixed.inverse_gram, 0.0, 1.0)
        weights[:, -2] = -np.append(of_alpha, slope[1] / slope[0])
        omega = self._omega(tau, d, r)
        if omega is None:
            return None
        joint = weights @ omega @ weights.T
        if not joint[-1, -1] > 0:
            return None
        z = float(weights[-1, -2:] @ value / joint[-1, -1] ** 0.5)
        with_z = joint[:-1, -1] / joint[-1, -1] ** 0.5
        others = np.append(beta, zeta[0]) - of_alpha * value[0] - with_z * z
        cov = linalg.block_diag(joint[:-1, :-1] - np.outer(with_z, with_z), 0.0)
        return GivenTau(
            np.append(others, tau), cov, z, self.guard(others[-1], tau) if guarded else 0.0
        )

    def guard(self, alpha: float, tau: float) -> float:
        """Give the root of the likelihood ratio against the estimate, loosened."""
        drop = self.top - float(self.ridge.objective(np.array([alpha]), tau)[0])
        return max((2 * max(drop, 0.0) / self.inflation) ** 0.5 - _LOOSER, 0.0)

    def _solve_alpha(self, alpha: float, tau: float) -> tuple[Floats, Floats, Floats] | None:
        """Come near the root of α's equation; give ζ, both equations, and their slopes in α."""
        for _ in range(12):
            zeta = np.array([alpha, tau])
            value = self.equations.concentrated(zeta)
            slope = (self.equations.concentrated(zeta + np.array([_NUDGE, 0])) - value) / _NUDGE
            if not (np.isfinite([value, slope]).all() and slope[0] > 0 and abs(alpha) <= LIMIT):
                break
            step = -value[0] / slope[0]
            if abs(step) < _SOLVED:
                return zeta, value, slope
            alpha += np.clip(step, -0.5, 0.5)
        return None

    def _omega(self, tau: float, d: Floats, r: Floats) -> Floats | None:
        """Estimate the variance of Z'v, and of the equations for α and τ with β solved out."""
        model = self.equations.model
        fixed = model.at(tau)
        v = fixed.project(r)
        variances = error_variances(self.equations, tau, v)
        parts = fixed.residuals(self.equations.linear_parts(tau, d, r, v))
        linear = np.column_stack([fixed.z, parts])
        quadratic = linalg.block_diag(np.zeros((model.k, model.k)), self.quadratic)
        omega, crude = (
            linear.T @ (s[:, None] * linear) + quadratic * (v @ v / model.dof) ** 2
            for s in (variances, np.maximum(variances, 0.0))
        )
        return repair(omega, crude)[0] if np.isfinite(crude).all() else None


def _quadratic_variance(equations: NetworkEquations, fit: NetworkFit) -> Floats:
    """Take the linear forms out of Ω at the estimate. The rest is costly, and varies slowly."""
    model = equations.model
    zeta = fit.theta[model.k : model.k + 2]
    _, d, r = equations.solve_linear(zeta)
    v = model.at(zeta[1]).project(r)
    omega = fit.omega[model.k :, model.k :]
    if not equations.estimator.robust:  # σ² is solved out, as in (4.10)
        weights = equations.centring(zeta[1])
        solved_out = np.column_stack([np.eye(2), [-weights.a[0], -weights.b[0]]])
        omega = solved_out @ omega @ solved_out.T
    parts = equations.linear_parts(zeta[1], d, r, v)
    linear = parts.T @ (error_variances(equations, zeta[1], v)[:, None] * parts)
    return positive_part(omega - linear) / (v @ v / model.dof) ** 2


def _walk(test: ScoreTest, first: GivenTau, step: float, end: float, own: bool) -> list[GivenTau]:
    """Step from ``first`` towards τ = ``end``, until the test rejects beyond doubt."""
    path = [first]
    direction = np.sign(end - first.tau)
    shortest = _SHORTEST_STEP * step
    slope = 0.0 if test.equations.model.separate else -1.0
    while max(abs((last := path[-1]).z), last.guard) < REJECTED and abs(end - last.tau) > shortest:
        move = direction * min(step, abs(end - last.tau) - shortest / 2)
        point = test.at(last.theta[-2] + slope * move, last.tau + move, guarded=not own)
        if point is None:
            break
        if own and abs(point.z) < abs(last.z):  # the score has turned, and the peak ends
            own = False
            point = replace(point, guard=test.guard(point.theta[-2], point.tau))
        path.append(point)
        slope = (point.theta[-2] - last.theta[-2]) / move
        step *= np.clip(_PER_STEP / (abs(point.z - last.z) + 1e-12), 0.5, 2.0)
        step = float(np.clip(step, shortest, _LONGEST_STEP * max(1.0, abs(point.tau) / 2)))
    return path[1:]
