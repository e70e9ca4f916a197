"""GMM for some parameters, given estimates of the earlier ones (Theorem 2)."""

from collections.abc import Callable, Sequence

import numpy as np

from bayesdebias._errors import ConvergenceError, IdentificationError, some
from bayesdebias.numerics import Floats, invert, jacobian
from bayesdebias.orthogonal.splits.clusters import Clusters
from bayesdebias.orthogonal.splits.solve import Solution

_TOLERANCE = 1e-5  # of the last step, in standard errors


def gmm_step(
    evaluate: Callable[[Floats], Floats],
    start: Floats,
    sizes: Floats,
    known: Floats,
    clusters: Clusters,
    weight_matrix: Floats | None,
    names: Sequence[str],
) -> tuple[Solution, Floats]:
    """Minimize the weighted norm of the summed moments over the parameters not yet ``known``.

    Parameters
    ----------
    evaluate
        Maps all the parameters to the units' moments (n, m).
    start
        The known estimates, then starting values for the rest.
    sizes
        The natural scale of the first parameters.
    known
        The known estimates' influence (n, k).
    clusters
        For the variance of the moments.
    weight_matrix
        W, or None for the efficient one, from a first step that standardizes each moment.
    names
        Of all the parameters.

    Returns
    -------
    The solution for all the parameters, and the matrix that turns moments into their influence.
    """
    k = known.shape[1]

    def free(at: Floats) -> Floats:
        return evaluate(np.append(start[:k], at))

    def carried(at: Floats) -> Floats:
        """Give ξ = u + G_θ ψ."""
        if k == 0:
            return free(at)
        steps = 1e-3 * np.linalg.norm(known, axis=0)
        slope = jacobian(lambda theta: evaluate(np.append(theta, at)).sum(axis=0), start[:k], steps)
        return free(at) + known @ slope.T

    def variance(rows: Floats) -> Floats:
        return clusters.covariance(rows - rows.mean(axis=0))

    rows = free(start[k:])
    if not np.isfinite(rows).all():
        raise ConvergenceError("The moments are not finite at the starting values.")
    spare = rows.shape[1] - len(start) + k
    steps = 1e-5 * sizes if k < len(sizes) else _first_steps(free, start[k:], rows)
    weight = weight_matrix
    if weight is None:
        spread = np.where(rows.var(axis=0) > 0, rows.var(axis=0), 1.0)
        weight = np.diag(1 / spread)
    found, steps, combine, iterations, last = _minimize(free, start[k:], steps, weight, names[k:])
    if spare and weight_matrix is None:
        # Weighting once more frees the estimate of the starting values' part in the first weights.
        for _ in range(2):
            weight = invert(variance(carried(found)), "The moments' covariance")
            found, steps, combine, iterations, last = _minimize(
                free, found, steps, weight, names[k:]
            )
    rows = carried(found)
    total = rows.sum(axis=0)
    statistic = total @ weight @ total if spare and weight_matrix is None else np.nan
    influence = np.hstack([known, (rows - rows.mean(axis=0)) @ combine.T])
    params = np.append(start[:k], found)
    return Solution(params, influence, np.empty(0), iterations, last, float(statistic)), combine


def _first_steps(free: Callable[[Floats], Floats], start: Floats, rows: Floats) -> Floats:
    """Enlarge each difference step until the moments' change rises clear of their rounding."""
    steps, size = 1e-6 * np.where(start == 0, 1.0, np.abs(start)), np.abs(rows).sum(axis=0)
    for j, axis in enumerate(np.eye(len(start))):
        for _ in range(8):
            if not (np.abs(free(start + steps[j] * axis) - rows).sum(axis=0) <= 1e-9 * size).all():
                break
            steps[j] *= 1e3
    return steps


def _minimize(
    free: Callable[[Floats], Floats],
    at: Floats,
    steps: Floats,
    weight: Floats,
    names: Sequence[str],
) -> tuple[Floats, Floats, Floats, int, float]:
    """Take Gauss-Newton steps, and judge them against the standard errors, whatever the units."""
    rows = free(at)
    for iteration in range(1, 101):
        slope = jacobian(lambda x: free(x).sum(axis=0), at, steps)
        if not np.isfinite(slope).all():
            break
        try:
            combine = -invert(slope.T @ weight @ slope) @ slope.T @ weight
        except IdentificationError:
            if iteration > 1:
                break
            raise IdentificationError(
                f"The moments do not determine all of {some(names)} at the starting values. Make "
                "sure that each enters the moments in its own way, or start from other values."
            ) from None
        total = rows.sum(axis=0)
        step, errors = combine @ total, np.linalg.norm(rows @ combine.T, axis=0)
        errors = np.maximum(errors, 1e-7 * np.abs(at) + 1e-300)
        size = float(np.abs(step / errors).max())
        if size < _TOLERANCE:
            return at + step, steps, combine, iteration, size
        for _ in range(40):
            trial = free(at + step)
            if trial.sum(axis=0) @ weight @ trial.sum(axis=0) <= total @ weight @ total * (
                1 + 1e-12
            ):
                break
            step /= 2
        else:
            break
        at, rows = at + step, trial
        steps = 1e-3 * np.minimum(errors, np.abs(step) + np.abs(at))
    raise ConvergenceError("The moments have no minimum in reach of the starting values.")
