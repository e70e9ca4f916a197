"""The generalized method of moments (Hansen 1982): weights, minimization and the J test.

A weight matrix W is held as a root R with R'R = W, so that GMM is least squares in R times the
mean moments.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, stats

from bayesdebias._errors import InputError
from bayesdebias.numerics._derivatives import jacobian
from bayesdebias.numerics._linalg import column_scales, covariance_root, invert
from bayesdebias.numerics._types import Floats

ArrayFunction = Callable[[Floats], Floats]

_SETTLED = 1e-8  # a move, in local axes, after which new weights would change nothing
_PROBE = 1e-3  # of a function's spread: clear of rounding, yet short enough to be linear
_PROBE_TRIALS = 12  # each may rescale a step a thousandfold
_DEPENDENT = 1e-12  # an eigenvalue at which the parameters' slopes are collinear
_FLAT = 0.1  # a largest eigenvalue, of about one otherwise, at which nothing moves the function


@dataclass(frozen=True)
class GmmFit:
    """A minimum of the weighted norm of the mean moments."""

    params: Floats
    axes: Floats  # `local_axes` near the minimum
    root: Floats  # of the last weight matrix
    rounds: int


def iterated_gmm(
    moments: ArrayFunction,
    start: Floats,
    root: Floats,
    variance: ArrayFunction | None = None,
    rounds: int = 20,
) -> GmmFit:
    """Minimize, and weight again by the inverse variance, until the estimate settles.

    ``moments`` maps the parameters to rows (n, m), and ``root`` (m, m) gives the first weights.
    ``variance`` maps the parameters to the moments' variance; without it the weights stay. The
    caller judges whether the point reached is a minimum.
    """
    params = start
    for count in range(1, rounds + 1):
        if variance is not None and count > 1:
            root = efficient_root(variance(params))
        axes, step = _minimize_once(moments, params, root)
        params = params + axes @ step
        if np.abs(step).max() < _SETTLED and (variance is None or count > 1):
            break
    return GmmFit(params, axes, root, count)


def efficient_root(variance: Floats, what: str = "The covariance of the moments") -> Floats:
    """Find the root of the efficient weights, which are the inverse of ``variance``."""
    return invert(covariance_root(variance), what)


def weight_root(weight: ArrayLike, size: int, name: str = "weight") -> Floats:
    """Check a user's weight matrix and find its root; a diagonal given as a vector stays one."""
    try:
        matrix = np.asarray(weight, dtype=float)
        if np.isfinite(matrix).all():
            if matrix.shape == (size,) and (matrix > 0).all():
                return np.sqrt(matrix)
            if matrix.shape == (size, size) and np.allclose(matrix, matrix.T, 1e-5, 0):
                return np.linalg.cholesky(matrix).T
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"{name} must be a symmetric, positive definite {size} by {size} matrix, with a row for "
        "each moment. Correct it, or leave it out."
    )


def j_test(statistic: float, spare: int) -> dict[str, float]:
    """Refer Hansen's statistic to the chi-square law, with a degree for each spare moment."""
    pvalue = float(stats.chi2.sf(statistic, spare))
    return {"statistic": float(statistic), "df": spare, "pvalue": pvalue}


def minimize_norm(function: ArrayFunction, params: Floats, axes: Floats) -> Floats:
    """Find the step, along ``axes`` from ``params``, that minimizes the norm of a vector."""

    def along(step: Floats) -> Floats:
        return function(params + axes @ step)

    origin = np.zeros(len(params))
    unit = np.linalg.norm(jacobian(along, origin)) or 1.0
    if not np.isfinite(unit):
        return origin

    def slope(step: Floats) -> Floats:
        # At the edge of the function's domain, a flat slope ends the search there.
        return np.nan_to_num(jacobian(along, step) / unit, posinf=0.0, neginf=0.0)

    tolerances = {"xtol": 1e-12, "ftol": 1e-14, "gtol": 1e-13}
    return optimize.least_squares(lambda step: along(step) / unit, origin, slope, **tolerances).x


def local_axes(function: ArrayFunction, params: Floats, level: float = 0.0) -> Floats:
    """Find directions (k, k) in which a unit step changes ``function`` by about its own spread.

    ``level`` is a floor for that spread.
    """
    base = function(params)
    target = _PROBE * (max(base.std(), _PROBE * np.abs(base).mean(), level) or 1.0)
    steps = 1e-4 * np.where(params != 0, np.abs(params), 1.0)
    slopes = np.zeros((len(params), base.size))
    for j, along in enumerate(np.eye(len(params))):
        for _ in range(_PROBE_TRIALS):
            up, down = (function(params + sign * steps[j] * along) - base for sign in (1, -1))
            change = np.sqrt(np.mean(up**2 + down**2) / 2) / target
            if 1 / 2 < change < 2:
                slopes[j] = (up - down).ravel() / (2 * target)
                break
            steps[j] /= np.clip(change**0.75, 1e-3, 1e3) if np.isfinite(change) else 1e3
        else:  # the function is flat here, so nothing sets the parameter's scale
            steps[j] = _PROBE * (abs(params[j]) or 1.0)
    # Turning the axes apart keeps a calendar year beside an intercept from costing accuracy.
    values, vectors = np.linalg.eigh(slopes @ slopes.T / base.size)
    usable = values[0] > _DEPENDENT and values[-1] > _FLAT
    turn = (vectors / np.sqrt(values)) @ vectors.T if usable else np.eye(len(params))
    return steps[:, None] * turn / _PROBE


def _minimize_once(moments: ArrayFunction, params: Floats, root: Floats) -> tuple[Floats, Floats]:
    units = column_scales(moments(params))
    axes = local_axes(lambda at: moments(at) / units, params)
    return axes, minimize_norm(lambda at: root @ moments(at).mean(axis=0), params, axes)
