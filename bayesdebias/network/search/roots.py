"""The roots of the concentrated equations, and the choice among them."""

from dataclasses import dataclass

import numpy as np

from bayesdebias._errors import ConvergenceError, IdentificationError
from bayesdebias.network.estimator.equations import NetworkEquations, unpack
from bayesdebias.network.search.ridge import LIMIT, NEAR, Ridge
from bayesdebias.numerics import Floats, Root, find_root

_SAME_ROOT = 1e-4
_MOST_PEAKS = 4
_FLAT = 0.05  # log-likelihood; well above the error of a point on the ridge


@dataclass(frozen=True)
class Candidate:
    """A root that is oriented like a maximum, and the objective there."""

    root: Root
    objective: float


def find_candidates(equations: NetworkEquations, ridge: Ridge) -> list[Candidate]:
    """Solve from every promising point of the ridge, and rank the roots by the objective.

    The starts depend on the data only through the likelihood, so neither labels, row order nor
    units can change them.
    """
    model = equations.model
    if model.has_tau and np.ptp(ridge.height) < _FLAT:
        raise IdentificationError(
            "Only alpha + tau is identified: the likelihood is flat along that ridge. With one "
            "network for both, telling them apart takes regressors, and peers of peers who are "
            "not one's own. Set error_network=False, or pass another error_network."
        )
    points = np.column_stack([ridge.alpha, ridge.tau])[:, : 1 + model.has_tau]
    roots: list[Root] = []
    if model.has_tau:
        for start in _crossings(equations, ridge):
            _add_root(roots, equations, ridge, start)
    for peak in ridge.peaks()[:_MOST_PEAKS]:
        around = ridge.tau[max(peak - 1, 0) : peak + 2]
        solved = any(around[0] <= unpack(root.x)[1] <= around[-1] for root in roots)
        # A peak far below the top matters only if the top has no root.
        if not solved and (not roots or ridge.height[peak] > ridge.height.max() - _reach(ridge)):
            _add_root(roots, equations, ridge, points[peak])
    if not roots:
        top = points[ridge.peaks()[0]]
        shifts = np.array([[1.0, -1.0], [1.0, 0.0]] if model.has_tau else [[1.0]])
        for shift in np.kron([[0.5], [-0.5], [1.5], [-1.5]], shifts):
            _add_root(roots, equations, ridge, top + shift)
    if not roots:
        raise ConvergenceError(_failure(equations))
    candidates = [
        Candidate(root, float(ridge.objective(root.x[:1], unpack(root.x)[1])[0])) for root in roots
    ]
    return sorted(candidates, key=lambda candidate: -candidate.objective)


def _reach(ridge: Ridge) -> float:
    """Bound how far below the top a peak can seem and still win, between two grid points."""
    return NEAR + 0.02 * ridge.model.dof


def _crossings(equations: NetworkEquations, ridge: Ridge) -> list[Floats]:
    """Find where, along the high part of the ridge, the equation for τ rises through zero.

    The robust equations have a ridge of their own, which one Newton step in α reaches.
    """
    high = ridge.height > ridge.height.max() - NEAR
    high[ridge.peaks()[:_MOST_PEAKS]] |= ridge.height[
        ridge.peaks()[:_MOST_PEAKS]
    ] > ridge.height.max() - _reach(ridge)
    points = np.full((len(high), 2), np.nan)
    values = np.full(len(high), np.nan)
    for i in np.flatnonzero(np.convolve(high, np.ones(3))[1:-1]):
        at = np.array([ridge.alpha[i], ridge.tau[i]])
        nudge = np.array([1e-6, 0.0])
        value = equations.concentrated(at)
        slope = (equations.concentrated(at + nudge) - value) / nudge[0]
        step = -value[0] / slope[0]
        points[i] = at + np.array([step, 0.0])
        values[i] = value[1] + slope[1] * step
    rises = np.flatnonzero((values[:-1] < 0) & (values[1:] >= 0))
    shares = values[rises] / (values[rises] - values[rises + 1])
    return list(points[rises] + shares[:, None] * (points[rises + 1] - points[rises]))


def _add_root(roots: list[Root], equations: NetworkEquations, ridge: Ridge, start: Floats) -> None:
    """Solve from one start, and keep the root if it is new, in range and no saddle."""

    def within_range(zeta: Floats) -> Floats:
        alpha, tau = unpack(zeta)
        inside = abs(alpha) <= LIMIT and ridge.tau[0] <= tau <= ridge.tau[-1]
        return equations.concentrated(zeta) if inside else np.full(len(zeta), np.nan)

    try:
        root = find_root(within_range, start, tolerance=1e-7, max_step=0.5, max_iterations=20)
    except ConvergenceError:
        return
    is_peak = np.linalg.det(root.jacobian) > 0 and np.trace(root.jacobian) > 0
    if is_peak and all(np.abs(root.x - other.x).max() > _SAME_ROOT for other in roots):
        roots.append(root)


def _failure(equations: NetworkEquations) -> str:
    model = equations.model
    if equations.estimator.published:
        return (
            "The estimating equations have no root with the published robust weights, which "
            "depend on the level of the outcome. Use robust=True."
        )
    if model.has_tau and not model.separate:
        return (
            "The estimating equations have no root along the ridge alpha + tau: with one network "
            "for both, these data do not separate alpha from tau, or the groups are too small. "
            "Set error_network=False, pass another error_network, or drop contextual terms that "
            "have no effect."
        )
    if equations.estimator.quadratic:
        return (
            "The robust equations of the transformation approach have no root on these data. "
            "Use approach='direct', which also draws on the regressors."
        )
    return (
        "The estimating equations have no root, so the networks say too little about the peer "
        "effects. Check the links, or simplify with error_network=False or contextual=False."
    )
