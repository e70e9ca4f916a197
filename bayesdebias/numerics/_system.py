"""Roots of a weighted sum of moments, with as few evaluations as possible."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesdebias._errors import ConvergenceError
from bayesdebias.numerics._roots import HALVINGS, Root, find_root
from bayesdebias.numerics._types import Floats

_LARGE = 20_000  # with more rows than this, each evaluation saved is felt
CENTRAL_STEP = 1e-5  # from this step up, a forward difference would be too coarse
_NEAR = 1e-4  # a Newton step after which one more reaches full precision


@dataclass
class System:
    """The equations ``weights @ rows(θ) = 0``, for θ scaled to order one."""

    rows: Callable[[Floats], Floats]
    weights: Floats
    what: str
    remedy: str
    step: float = 1e-6  # of finite differences; from 1e-5 up they are central
    derivative: Callable[[Floats, Floats], Floats] | None = None  # the Jacobian from θ and its rows
    advance: Callable[[], None] = lambda: None
    stride: float = 1.0  # the longest step; a longer one might land where the moments have faded
    patience: int = 40  # Newton steps from a distant start
    hasty: bool = True  # whether a large system may stop a step sooner
    last: tuple[Floats, Floats] | None = None
    precision: float | None = None  # the tolerance, where the caller knows better
    halvings: int = HALVINGS  # of one of Broyden's steps, before Newton's method takes over

    @property
    def tolerance(self) -> float:
        """The Newton step at which to stop. The error left after it is about its square."""
        if self.precision is not None:
            return self.precision
        large = self.hasty and len(self.weights) > _LARGE
        return 1e-4 if large else 1e-7 * max(1.0, self.step / CENTRAL_STEP)

    def at(self, theta: Floats) -> Floats:
        """Evaluate the rows, remembering the latest."""
        if self.last is None or not np.array_equal(self.last[0], theta):
            self.last = theta.copy(), self.rows(theta)
            self.advance()
        return self.last[1]

    def total(self, theta: Floats) -> Floats:
        """Evaluate the equations."""
        return self.weights @ self.at(theta)

    def jacobian(self, theta: Floats) -> Floats:
        """Differentiate the equations."""
        base = self.at(theta)
        if self.derivative is not None:
            return self.derivative(theta, base)
        columns = []
        for parameter, shift in enumerate(np.diag(self.step * np.maximum(np.abs(theta), 1.0))):
            ahead = self.rows(theta + shift)
            if self.step >= CENTRAL_STEP:
                change = (ahead - self.rows(theta - shift)) / 2
            else:
                change = ahead - base
            columns.append(self.weights @ change / shift[parameter])
            self.advance()
        return np.column_stack(columns)

    def approach(self, start: Floats, slope: Floats | None = None) -> tuple[Floats, Floats]:
        """Come close to the root by Broyden's updates, and return it with the slope reached.

        The first slope is minus the outer product of the moments, which is the Jacobian of an
        efficient moment. If that fails, Newton's method takes over.
        """
        previous: tuple[Floats, Floats] | None = None

        def secant(theta: Floats) -> Floats:
            nonlocal slope, previous
            value = self.total(theta)
            if slope is None:
                slope = -(self.at(theta).T * self.weights) @ self.at(theta)
            if previous is not None:
                moved, changed = theta - previous[0], value - previous[1]
                slope = slope + np.outer(changed - slope @ moved, moved) / (moved @ moved)
            previous = theta, value
            return slope

        try:
            root = self._find(start, secant, 3 * self.tolerance, 15 + 2 * len(start), self.halvings)
        except ConvergenceError:
            root = self._find(start, self.jacobian, max(_NEAR, self.tolerance), self.patience)
        return root.x, root.jacobian

    def finish(self, theta: Floats) -> tuple[Root, Floats]:
        """Confirm the root by Newton's method, and return it with the rows there."""
        root = self._find(theta, self.jacobian, self.tolerance, 30)
        # Like a score at a maximum, the moments must fall through the root in every direction.
        # The sign of the determinant would pass a root at which they rise in two.
        if np.linalg.eigvals(root.jacobian).real.max() >= 0:
            raise ConvergenceError(f"{self.what} have only a spurious root. {self.remedy}")
        assert self.last is not None
        return root, self.last[1]

    def _find(
        self,
        start: Floats,
        jacobian: Callable[[Floats], Floats],
        tolerance: float,
        most: int,
        halvings: int = HALVINGS,
    ) -> Root:
        # Outliers can leave one scaled coefficient in the hundreds, which must not loosen the
        # tolerance of the others. Powers of two rescale without rounding.
        unit = 2.0 ** np.floor(np.log2(np.maximum(np.abs(start), 1.0)))
        root = find_root(
            lambda at: self.total(at * unit),
            start / unit,
            jacobian=lambda at: jacobian(at * unit) * unit,
            tolerance=tolerance,
            max_step=self.stride,
            max_iterations=most,
            halvings=halvings,
            what=self.what,
            remedy=self.remedy,
        )
        return Root(root.x * unit, root.jacobian / unit, root.iterations, root.step)
