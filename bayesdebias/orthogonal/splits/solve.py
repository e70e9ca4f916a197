"""Roots of summed moment functions, with each unit's influence on them."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from bayesdebias._errors import ConvergenceError
from bayesdebias.numerics import Floats, System

_TOLERANCE = 1e-4  # of the last Newton step, which leaves an error of about its square
_ROUGH = 3e-3  # enough for a lower order that only supplies a starting point

Contributions = Callable[[Floats], Floats]


@dataclass(frozen=True)
class SplitSolution:
    """The estimates from one split of the sample."""

    params: Floats
    influence: Floats  # (units, k): the rows sum to the estimation error, to first order
    slope: Floats  # the Jacobian, in the solver's own coordinates
    iterations: int
    step: float  # largest entry of the last Newton step
    j_statistic: float = np.nan  # Hansen's, where there are spare moments


def ladder(order: int) -> list[int]:
    """List the orders to solve in turn. Order 1 is skipped, as it can lie far from both sides."""
    return sorted({0, min(order, 2), order})


def climb(rungs: Sequence[Contributions], start: Floats, units: int) -> SplitSolution:
    """Solve the last of several systems, starting each from the root of the one before.

    Each maps parameters of order one to the moments (units, k), signed like scores.
    """
    with np.errstate(all="ignore"):
        for rung in rungs[:-1]:
            system = _system(rung, units, _ROUGH)
            with suppress(ConvergenceError):
                start, _ = system.approach(start, system.jacobian(start))
        system = _system(rungs[-1], units, _TOLERANCE)
        return _solve(system, start, system.jacobian(start))


def resume(rung: Contributions, start: Floats, slope: Floats, units: int) -> SplitSolution | None:
    """Solve from another split's root and Jacobian, which is quick when it works."""
    try:
        return _solve(_system(rung, units, _TOLERANCE), start, slope)
    except ConvergenceError:
        return None


def _system(rung: Contributions, units: int, tolerance: float) -> System:
    # A moment of high order is costly, so an updated Jacobian that misleads is soon given up.
    return System(
        rung, np.ones(units), "The scores", "", patience=30, precision=tolerance, halvings=3
    )


def _solve(system: System, start: Floats, slope: Floats) -> SplitSolution:
    near, _ = system.approach(start, slope)
    assert system.last is not None
    evaluated = system.last[0]
    if np.abs(evaluated - near).max() < _TOLERANCE / 2:  # near enough to save an evaluation
        near = evaluated
    root, rows = system.finish(near)
    influence = -rows @ np.linalg.inv(root.jacobian).T
    return SplitSolution(root.x, influence, root.jacobian, root.iterations, root.step)
