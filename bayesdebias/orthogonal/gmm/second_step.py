"""GMM for some parameters, given estimates of the earlier ones (Theorem 2)."""

from collections.abc import Callable, Sequence

import numpy as np

from bayesdebias._errors import ConvergenceError, IdentificationError, some
from bayesdebias.numerics import (
    Dependence,
    Floats,
    column_scales,
    invert,
    iterated_gmm,
    jacobian,
    local_axes,
    safe_scale,
    weight_root,
)
from bayesdebias.orthogonal.splits.solve import SplitSolution

_TOLERANCE = 1e-3  # of a further Gauss-Newton step, in standard errors
# A second efficient round frees the estimate of the starting values' part in the first weights.
_ROUNDS = 3
_NO_MINIMUM = "The moments have no minimum in reach of the starting values."


def gmm_step(
    evaluate: Callable[[Floats], Floats],
    start: Floats,
    known: Floats,
    clusters: Dependence,
    weight_matrix: Floats | None,
    names: Sequence[str],
) -> tuple[SplitSolution, Floats]:
    """Minimize the weighted norm of the summed moments over the parameters not yet ``known``.

    Parameters
    ----------
    evaluate
        Maps all the parameters to the units' moments (n, m).
    start
        The known estimates, then starting values for the rest.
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
    theta, first = np.split(start, [known.shape[1]])

    def moments(at: Floats) -> Floats:
        return evaluate(np.append(theta, at))

    def carried(at: Floats) -> Floats:
        """Give ξ = u + G_θ ψ."""
        if len(theta) == 0:
            return moments(at)
        steps = 1e-3 * np.linalg.norm(known, axis=0)
        slope = jacobian(lambda moved: evaluate(np.append(moved, at)).sum(axis=0), theta, steps)
        return moments(at) + known @ slope.T

    def variance(at: Floats) -> Floats:
        rows = carried(at)
        return clusters.covariance(rows - rows.mean(axis=0))

    rows = moments(first)
    if not np.isfinite(rows).all():
        raise ConvergenceError("The moments are not finite at the starting values.")
    efficient = weight_matrix is None and rows.shape[1] > len(first)
    if weight_matrix is None:
        root = np.diag(1 / safe_scale(rows.std(axis=0)))
    else:
        root = weight_root(weight_matrix, rows.shape[1], "weight_matrix")
        root = np.diag(root) if root.ndim == 1 else root
    fit = iterated_gmm(moments, first, root, variance if efficient else None, _ROUNDS)

    combine = _sensitivity(moments, fit.params, fit.root)
    if combine is None:
        if _sensitivity(moments, first, root) is not None:
            raise ConvergenceError(_NO_MINIMUM)
        raise IdentificationError(
            f"The moments do not determine all of {some(names[len(theta) :])} at the starting "
            "values. Make sure that each enters the moments in its own way, or start from other "
            "values."
        )
    rows = carried(fit.params)
    total = rows.sum(axis=0)
    influence = (rows - rows.mean(axis=0)) @ combine.T
    errors = np.maximum(np.linalg.norm(rows @ combine.T, axis=0), 1e-7 * np.abs(fit.params))
    left = float(np.abs(combine @ moments(fit.params).sum(axis=0) / safe_scale(errors)).max())
    if not left < _TOLERANCE:
        raise ConvergenceError(_NO_MINIMUM)
    solution = SplitSolution(
        params=np.append(theta, fit.params),
        influence=np.hstack([known, influence]),
        slope=np.empty(0),
        iterations=fit.rounds,
        step=left,
        j_statistic=float(np.sum((fit.root @ total) ** 2)) if efficient else np.nan,
    )
    return solution, combine


def _sensitivity(
    moments: Callable[[Floats], Floats], params: Floats, root: Floats
) -> Floats | None:
    """Compute -(G'WG)⁻¹ G'W, which turns the summed moments into the estimates' error."""
    units = column_scales(moments(params))
    axes = local_axes(lambda at: moments(at) / units, params)
    slope = root @ jacobian(lambda step: moments(params + axes @ step).sum(axis=0), 0 * params)
    try:
        return -axes @ invert(slope.T @ slope) @ slope.T @ root
    except IdentificationError:
        return None
