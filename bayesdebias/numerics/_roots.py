"""Roots of estimating equations."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesdebias._errors import ConvergenceError
from bayesdebias.numerics import _derivatives
from bayesdebias.numerics._types import Floats

HALVINGS = 20  # a step a millionth as long that still gains nothing points the wrong way


@dataclass(frozen=True)
class Root:
    """A solution, with the evidence that it is one."""

    x: Floats
    jacobian: Floats
    iterations: int
    step: float  # largest entry of the last Newton step

    @property
    def evidence(self) -> dict[str, float | int | bool]:
        """The entries that every method puts in its diagnostics."""
        return {"converged": True, "iterations": self.iterations, "newton_step": self.step}


def find_root(
    equations: Callable[[Floats], Floats],
    start: Floats,
    *,
    jacobian: Callable[[Floats], Floats] | None = None,
    tolerance: float = 1e-9,
    max_step: float = np.inf,
    max_iterations: int = 60,
    halvings: int = HALVINGS,
    what: str = "The estimating equations",
    remedy: str = "Check that the model is identified, or simplify it.",
) -> Root:
    """Solve a square system by damped Newton steps, for parameters scaled to order one.

    Convergence is judged by the Newton step, not the residual: moments that merely fade as the
    parameters grow have a tiny residual but a step that stays large. This is also why SciPy's
    solvers are not used.
    """
    derivative = jacobian or (lambda at: _derivatives.jacobian(equations, at))
    x = np.array(start, dtype=float)
    with np.errstate(all="ignore"):
        value = equations(x)
        for iteration in range(1, max_iterations + 1):
            slope = derivative(x)
            try:
                inverse = np.linalg.inv(slope)
            except np.linalg.LinAlgError:
                raise ConvergenceError(f"{what} have a singular Jacobian. {remedy}") from None
            step = -inverse @ value
            size = float(np.abs(step).max())
            if not np.isfinite(size):
                raise ConvergenceError(f"{what} are not finite where evaluated. {remedy}")
            if size <= tolerance * max(1.0, np.abs(x).max()):
                return Root(x + step, slope, iteration, size)
            damping = min(1.0, max_step / size)
            for _ in range(halvings):
                trial = equations(x + damping * step)
                # Measured through the inverse Jacobian, progress is free of the equations' scale.
                if np.linalg.norm(inverse @ trial) < np.linalg.norm(step):
                    break
                damping /= 2
            else:
                raise ConvergenceError(f"{what} have no root that the solver can reach. {remedy}")
            x, value = x + damping * step, trial
    raise ConvergenceError(f"{what} were not solved in {max_iterations} iterations. {remedy}")
