"""Solving at several orders, and choosing among them."""

from collections.abc import Callable, Sequence

import numpy as np

from bayesdebias._errors import ConvergenceError, IdentificationError
from bayesdebias.differencing.model.design import DiscretePanel
from bayesdebias.differencing.moments.correction import Correction
from bayesdebias.differencing.solve.estimate import CorrectedFit, PanelProblem, covariance, estimate
from bayesdebias.numerics import Floats

# Below order 10 the bias swings through zero, and a chance crossing would look like the best.
AUTO_ORDERS = (10, 20, 50, 100, 200, 500, 1000)
PATH_ORDERS = (0, 1, 2, 5, *AUTO_ORDERS)


def solve_orders(
    problem: PanelProblem,
    fit: CorrectedFit,
    corrections: Sequence[Correction],
    advance: Callable[[], None],
) -> list[CorrectedFit | None]:
    """Solve each of the ascending corrections, outwards from the fit; None where it fails."""
    found: dict[Correction, CorrectedFit | None] = {fit.correction: fit}
    lower = [
        correction for correction in corrections if correction.strength < fit.correction.strength
    ]
    for side in (
        lower[::-1],
        [correction for correction in corrections if correction not in lower],
    ):
        near = fit
        for correction in side:
            if correction not in found:
                found[correction] = try_refit(problem, correction, near, near)
            near = found[correction] or near
            advance()
    return [found[correction] for correction in corrections]


def estimated_errors(design: DiscretePanel, path: Sequence[CorrectedFit]) -> Floats:
    """Estimate the mean squared errors (orders, terms) along an ascending path.

    An order's squared bias is its largest squared distance from a higher order, less the part of
    that distance which is sampling noise.
    """
    errors = []
    for at, low in enumerate(path):
        squared = np.zeros(len(design.terms))
        for high in path[at + 1 :]:
            gap = (low.root.x - high.root.x) / design.scales
            noise = np.diag(covariance(design, low.influence - high.influence))
            squared = np.maximum(squared, gap**2 - noise)
        errors.append(squared + np.diag(covariance(design, low.influence)))
    return np.array(errors)


def best_order(design: DiscretePanel, path: Sequence[CorrectedFit]) -> CorrectedFit:
    """Pick the order with the least mean squared error, each term relative to its own least."""
    errors = estimated_errors(design, path)
    return path[int((errors / errors.min(axis=0)).sum(axis=1).argmin())]


def try_refit(
    problem: PanelProblem, correction: Correction, start: CorrectedFit, near: CorrectedFit | None
) -> CorrectedFit | None:
    """Solve from another fit's root; None if that fails."""
    try:
        return estimate(problem, correction, [start.root.x], near=near)
    except (ConvergenceError, IdentificationError):
        return None
