"""Signs that a solution should not be taken at face value."""

import numpy as np
from scipy.interpolate import CubicSpline

from bayesdebias._errors import WarningLog
from bayesdebias.network._equations import Equations, unpack
from bayesdebias.network._ridge import Ridge
from bayesdebias.network._search import Candidate
from bayesdebias.network._variance import Estimate
from bayesdebias.numerics._types import Floats

_PLAUSIBLE = 3.0  # log-likelihood below the best, as in a 95% region for two parameters
_CORRELATED = 0.99
_LOPSIDED = 1.5
_HIGH_LEVEL = 5.0  # group effects, in standard deviations of the errors


def diagnose(
    equations: Equations,
    ridge: Ridge,
    candidates: list[Candidate],
    estimate: Estimate,
    rates: Floats,
    log: WarningLog,
) -> dict[str, float | bool]:
    """Warn about each sign that is present, and return the evidence on α and τ."""
    model, zeta = equations.model, candidates[0].root.x
    block = slice(model.k, model.k + len(zeta))
    cov = estimate.cov[block, block]
    if estimate.conservative:
        log.warn(
            "The bias-corrected variance is not positive definite, as happens with few or very "
            "small groups. The standard errors leave the corrections out, and are rough."
        )
    _check_level(equations, zeta, log)
    rivals = [
        c.root.x for c in candidates[1:] if c.objective > candidates[0].objective - _PLAUSIBLE
    ]
    top = ridge.peaks()[0]
    summit = np.array([ridge.alpha[top], ridge.tau[top]])[: len(zeta)]
    if (np.abs(zeta - summit) > np.maximum(4 * np.sqrt(np.diag(cov)), 1.0)).any():
        log.warn(
            f"The root found is far from the highest point of the quasi-likelihood, at "
            f"{_point(summit / rates)}, and may be spurious. Compare with robust=False, and see "
            "plot('objective')."
        )
    if not model.has_tau:
        return {}

    correlation = float(cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1]))
    if rivals:
        sign = f"another root, at {_point(rivals[0] / rates)}, fits about as well"
    elif _is_lopsided(ridge):
        sign = "the likelihood has a long or second peak along the ridge alpha + tau"
    elif abs(correlation) > _CORRELATED:
        sign = f"their estimates have a correlation of {correlation:.3f}"
    else:
        sign = ""
    if sign:
        log.warn(
            f"alpha and tau are weakly separated: {sign}. Their intervals, and those of the "
            "contextual terms and impacts, may be far too short. Report alpha + tau, or use "
            "another error_network, or error_network=False; see plot('objective')."
        )
    return {"alpha_tau_correlation": correlation, "weakly_separated": bool(sign)}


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
    near_low, near_high = plausible_range(ridge, 0.02)
    centre = (near_low + near_high) / 2
    parabola = (near_high - centre) * (_PLAUSIBLE / 0.02) ** 0.5
    reach = np.array([centre - low, high - centre]) / parabola
    return bool(reach.max() > _LOPSIDED or reach.max() < 1 / _LOPSIDED)


def _check_level(equations: Equations, zeta: Floats, log: WarningLog) -> None:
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


def _point(zeta: Floats) -> str:
    return " and ".join(f"{n} = {x:.3g}" for n, x in zip(("alpha", "tau"), zeta, strict=False))
