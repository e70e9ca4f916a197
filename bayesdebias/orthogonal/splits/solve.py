"""Roots of summed moment functions, with each unit's influence on them."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from bayesdebias._errors import ConvergenceError
from bayesdebias.numerics import Floats, Root, find_root

_TOLERANCE = 1e-5  # one Newton step with a fresh Jacobian follows, which squares it
_NEAR = 1e-3  # close enough to a root to take its Jacobian there
_ROUGH = 1e-2  # enough for a lower order that only supplies a starting point
_DIFFERENCE = 1e-6

Contributions = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Solution:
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


def climb(rungs: Sequence[Contributions], start: Floats) -> Solution:
    """Solve the last of several systems, starting each from the root of the one before.

    Each maps parameters of order one to the units' moments (n, k), signed like scores.
    """
    for rung in rungs[:-1]:
        with suppress(ConvergenceError):
            start = _search(_Secant(rung), start, _ROUGH).x
    system = _Secant(rungs[-1])
    return _finish(system, _search(system, start, _TOLERANCE))


def resume(contributions: Contributions, start: Floats, slope: Floats) -> Solution | None:
    """Solve from another split's root and Jacobian, which is quick when it works."""
    system = _Secant(contributions, slope)
    try:
        return _finish(system, system.search(start, _NEAR))
    except ConvergenceError:
        return None


class _Secant:
    """A system whose Jacobian follows Broyden's update, as a moment of high order is costly."""

    def __init__(self, contributions: Contributions, slope: Floats | None = None) -> None:
        self.contributions, self.slope = contributions, slope
        self.anchor: tuple[Floats, Floats] | None = None
        self.trials = 0

    def value(self, x: Floats) -> Floats:
        self.at, self.rows = x, self.contributions(x)
        self.total = self.rows.sum(axis=0)
        return self.total

    def hopeful_value(self, x: Floats) -> Floats:
        self.trials += 1
        if self.trials > 3:
            raise ConvergenceError("The updated Jacobian points the wrong way.")
        return self.value(x)

    def fresh_slope(self, x: Floats) -> Floats:
        """Differentiate at the point last evaluated."""
        moved = [
            self.contributions(x + shift).sum(axis=0) for shift in _DIFFERENCE * np.eye(len(x))
        ]
        return (np.array(moved) - self.total).T / _DIFFERENCE

    def updated_slope(self, x: Floats) -> Floats:
        if self.slope is None:
            self.slope = self.fresh_slope(x)
        elif self.anchor is not None:
            step, change = x - self.anchor[0], self.total - self.anchor[1]
            self.slope = self.slope + np.outer(change - self.slope @ step, step) / (step @ step)
        self.anchor, self.trials = (x, self.total), 0
        return self.slope

    def search(self, start: Floats, tolerance: float) -> Root:
        return find_root(
            self.hopeful_value,
            start,
            jacobian=self.updated_slope,
            tolerance=tolerance,
            max_step=1.0,
            max_iterations=20,
        )


def _search(system: _Secant, start: Floats, tolerance: float) -> Root:
    with suppress(ConvergenceError):
        return system.search(start, tolerance)
    return find_root(
        system.value,
        start,
        jacobian=system.fresh_slope,
        tolerance=tolerance,
        max_step=1.0,
        max_iterations=30,
        remedy="",
    )


def _finish(system: _Secant, root: Root) -> Solution:
    """Confirm a root by steps with a fresh Jacobian, which also gives the influence."""
    with np.errstate(all="ignore"):
        slope = system.fresh_slope(system.at)
        # A score falls through a root that estimates the truth; a rising one is a spurious root.
        if not np.isfinite(slope).all() or np.linalg.slogdet(-slope)[0] <= 0:
            raise ConvergenceError("The only root found is one where the scores rise.")
        inverse = np.linalg.inv(slope)
        for _ in range(3):
            step = -inverse @ system.total
            size = float(np.abs(step).max())
            if size < 2 * _TOLERANCE * max(1.0, np.abs(system.at).max()):
                influence = -system.rows @ inverse.T
                return Solution(system.at + step, influence, slope, root.iterations, size)
            system.value(system.at + step)
    raise ConvergenceError("The moments fade away without crossing zero.")
