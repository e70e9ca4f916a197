"""Signs that a solution should not be taken at face value."""

import numpy as np
from scipy.interpolate import CubicSpline

from bayesdebias._errors import ConvergenceError, WarningLog
from bayesdebias.network.estimator.equations import NetworkEquations, unpack
from bayesdebias.network.estimator.model import NetworkModel
from bayesdebias.network.estimator.variance import NetworkFit
from bayesdebias.network.search.ridge import NEAR, Ridge
from bayesdebias.network.search.roots import Candidate
from bayesdebias.numerics import Floats

_PLAUSIBLE = 3.0  # log-likelihood below the best, as in a 95% region for two parameters
# Set by simulation; models/network_ridge.py measures the coverage with and without the warning.
_LOPSIDED = 1.5  # the plausible range of τ, over that of a parabola
_DRIFT = 0.4  # the relative change in the signal across τ's interval
_RIDGE_CORRELATION = -0.9
_EXTREME_CORRELATION = 0.99
_HOPELESS = 0.1  # log-likelihood per row: a residual variance higher by a fifth
_HIGH_LEVEL = 5.0  # group effects, in standard deviations of the errors
_PINNED = 0.1  # α, in units of the network's growth rate
_MOST_INFLATION = 4.0  # of a variance by heteroskedasticity; more is likely noise in the sandwich
_SUMMIT = 0.02  # log-likelihood below the top within which the ridge is surely a parabola
_FAR = 4.0  # standard errors between a root and the top; heteroskedasticity explains fewer


def diagnose(
    equations: NetworkEquations,
    ridge: Ridge,
    candidates: list[Candidate],
    estimate: NetworkFit,
    rates: Floats,
    inverted: bool,
    log: WarningLog,
) -> dict[str, float | bool]:
    """Warn about each sign that is present, and return the evidence on α and τ.

    ``inverted`` says that the intervals come from inverting a test.
    """
    model = equations.model
    zeta = candidates[0].root.x
    block = slice(model.k, model.k + len(zeta))
    cov = estimate.cov[block, block]
    _check_level(equations, zeta, log)
    _check_distance(ridge, candidates[0], cov, rates, log)
    if estimate.repaired:
        log.warn(
            "The bias-corrected variance is not positive definite, as happens with a rare "
            "category or few small groups. Where it is negative the uncorrected variance stands "
            "in, so some standard errors are rough."
        )
    _check_origin(equations.model, zeta, log)
    if not model.has_tau:
        return {}

    correlation = float(cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1]))
    floor = candidates[0].objective - NEAR * inflation(ridge, cov)
    on_ridge = not model.separate or correlation < _RIDGE_CORRELATION
    uses_signal = not equations.estimator.quadratic
    if len(candidates) > 1 and candidates[1].objective > floor:
        sign = f"another root, at {_point(candidates[1].root.x / rates)}, fits about as well"
    elif on_ridge and _is_lopsided(ridge):
        sign = "the likelihood has a long or second peak along the ridge alpha + tau"
    elif on_ridge and uses_signal and not _signal_drift(equations, zeta, cov) <= _DRIFT:
        sign = "the contextual effects are too weak to fix a point on the ridge alpha + tau"
    elif abs(correlation) > _EXTREME_CORRELATION:
        sign = f"their estimates have a correlation of {correlation:.3f}"
    else:
        sign = ""
    if sign:
        effect = (
            "Their standard errors, and those of the contextual terms and impacts, mislead. The "
            "intervals allow for it, so report those"
            if inverted
            else "Their intervals, and those of the contextual terms and impacts, may be far too "
            "short. Use interval='test'"
        )
        log.warn(
            f"alpha and tau are weakly separated: {sign}. {effect}; or report alpha + tau, or use "
            "another error_network, or error_network=False. See plot('objective')."
        )
    return {"alpha_tau_correlation": correlation, "weakly_separated": bool(sign)}


def inflation(ridge: Ridge, cov: Floats) -> float:
    """Measure how heteroskedasticity inflates differences in the objective.

    It does so as it does the variance of α given τ; ``cov`` is that of the two.
    """
    given_tau = cov[0, 0] - cov[0, 1] ** 2 / cov[1, 1]
    width = ridge.crests[ridge.peaks()[0]].width
    return float(np.clip(given_tau / width**2, 1.0, _MOST_INFLATION))


def plausible_range(ridge: Ridge, drop: float) -> tuple[float, float]:
    """Find the least and greatest τ at which the ridge is within ``drop`` of its top."""
    curve = CubicSpline(ridge.tau, ridge.height)
    turns = np.append(curve.derivative().roots(extrapolate=False), ridge.tau[ridge.peaks()[0]])
    floor = np.nanmax(curve(turns)) - drop
    inside = np.append(curve.solve(floor, extrapolate=False), ridge.tau[ridge.height >= floor])
    return float(inside.min()), float(inside.max())


def _is_lopsided(ridge: Ridge) -> bool:
    """Say whether the plausible values of τ reach much further than a parabola would allow."""
    low, high = plausible_range(ridge, _PLAUSIBLE)
    if low == ridge.tau[0] or high == ridge.tau[-1]:
        return True
    near_low, near_high = plausible_range(ridge, _SUMMIT)
    centre = (near_low + near_high) / 2
    parabola = (near_high - centre) * (_PLAUSIBLE / _SUMMIT) ** 0.5
    reach = np.array([centre - low, high - centre]) / parabola
    return bool(reach.max() > _LOPSIDED or reach.max() < 1 / _LOPSIDED)


def _signal_drift(equations: NetworkEquations, zeta: Floats, cov: Floats) -> float:
    """Measure how much the signal that separates α from τ changes across τ's interval.

    That signal is the part of the peers' expected outcomes that the regressors do not span. The
    normal approximation takes it as fixed, which fails if it may vanish or change direction.
    """
    model = equations.model

    def signal(at: Floats) -> Floats:
        fixed = model.at(at[1])
        _, d, r = equations.solve_linear(at)
        return fixed.residuals(model.conjugate(at[1], d - fixed.project(r)))

    reach = 2 * cov[1] / cov[1, 1] ** 0.5
    reach /= max(1.0, np.abs(reach).max() / 2)
    here = signal(zeta)
    change = max(np.linalg.norm(signal(zeta + side * reach) - here) for side in (-1, 1))
    return float(change / np.linalg.norm(here))


def _check_distance(
    ridge: Ridge, chosen: Candidate, cov: Floats, rates: Floats, log: WarningLog
) -> None:
    """Question a root further from the likelihood's top than heteroskedasticity explains."""
    top = ridge.peaks()[0]
    zeta = chosen.root.x
    summit = np.array([ridge.alpha[top], ridge.tau[top]])[: len(zeta)]
    if (np.abs(zeta - summit) <= np.maximum(_FAR * np.sqrt(np.diag(cov)), 1.0)).all():
        return
    if ridge.height[top] - chosen.objective > NEAR + _HOPELESS * ridge.model.dof:
        raise ConvergenceError(
            f"The estimating equations have no root near the top of the quasi-likelihood, at "
            f"{_point(summit / rates)}; the one at {_point(zeta / rates)} fits far worse. This "
            "happens in very small groups, and with robust='paper' at a high level of the outcome. "
            "Try error_network=False, or another value of robust."
        )
    log.warn(
        f"The root found is far from the top of the quasi-likelihood, at {_point(summit / rates)}, "
        "and may be spurious. Compare with robust=False, and see plot('objective')."
    )


def _check_level(equations: NetworkEquations, zeta: Floats, log: WarningLog) -> None:
    """Warn where the group effects are large enough to swamp the published weights."""
    if not (equations.estimator.published and equations.model.grouped):
        return
    r = equations.solve_linear(zeta)[2]
    v = equations.model.at(unpack(zeta)[1]).project(r)
    level = np.linalg.norm(r - v) / np.linalg.norm(v)
    if level > _HIGH_LEVEL:
        log.warn(
            f"With robust='paper' the estimates depend on the level of the outcome, and the group "
            f"effects are {level:.0f} times the size of the errors: expect noisy estimates and "
            "intervals that are too short. Use robust=True."
        )


def _check_origin(model: NetworkModel, zeta: Floats, log: WarningLog) -> None:
    """Warn where α is near zero, and most of what is known about it comes from the mean of y.

    If row sums differ, a constant in y reaches well-connected nodes more than others. Data whose
    origin is arbitrary show no such pattern, which the model reads as proof that α is zero.
    """
    alpha, tau = unpack(zeta)
    if abs(alpha) > _PINNED:
        return
    fixed = model.at(tau)
    constant = np.full(model.n, model.mean_y)
    peers = fixed.residuals(model.outcome(alpha, tau, 2)[:, 1])
    level = fixed.residuals(model.m.apply(tau, model.w.matrix @ model.w.apply(alpha, constant)))
    if np.linalg.norm(peers - level) < np.linalg.norm(peers) / 2:
        log.warn(
            "alpha is held near zero mainly by the level of the outcome: with isolates or "
            "unnormalised weights, its origin is part of the model. If that origin is arbitrary, "
            "the interval is misleading. Compare with a fit that adds each node's total link "
            "weight as a regressor, or with row-normalised weights and no isolates."
        )


def _point(zeta: Floats) -> str:
    return " and ".join(f"{n} = {x:.3g}" for n, x in zip(("alpha", "tau"), zeta, strict=False))
