"""Least squares in an orthonormal basis, with residuals corrected for leverage."""

import numpy as np
from scipy import linalg

from bayesdebias.numerics._groups import rows_by_group_size
from bayesdebias.numerics._linalg import column_scales
from bayesdebias.numerics._types import Floats, Ints

COVARIANCES = ("HC0", "HC2")
_EXACT_FIT = 1e-8  # one minus the leverage of a row that has a parameter to itself


def orthonormal(x: Floats) -> tuple[Floats, Floats]:
    """Find Q (n, k) with orthonormal columns and the upper triangle T with Q = x T.

    The signs are fixed, so that neither depends on the order of the rows.
    """
    scales = column_scales(x)
    basis, triangle = linalg.qr(x / scales, mode="economic", check_finite=False)
    signs = np.where(np.diag(triangle) < 0, -1.0, 1.0)
    return basis * signs, linalg.solve_triangular(triangle, np.diag(signs)) / scales[:, None]


def leverage(basis: Floats) -> Floats:
    """Find the weight of each row in its own fitted value."""
    return np.einsum("ij,ij->i", basis, basis)


def inflate(
    residuals: Floats,
    basis: Floats,
    clusters: Ints | None,
    power: float,
    absorbed: Floats | float = 0.0,
) -> Floats:
    """Multiply residuals (n, m) by (I - H) to the ``-power``, within each row or cluster.

    A power of 1/2 gives HC2 and its clustered form CR2; 1 gives leave-one-out residuals.
    ``absorbed`` is each row's leverage from group effects that were taken out beforehand.
    """
    if power == 0:
        return residuals
    if clusters is None:
        return residuals * _factor(leverage(basis) + absorbed, power)[:, None]
    inflated = residuals.copy()
    for rows in rows_by_group_size(clusters):
        left, values, _ = np.linalg.svd(basis[rows], full_matrices=False)
        along = left.transpose(0, 2, 1) @ residuals[rows]
        inflated[rows] += left @ ((_factor(values**2, power) - 1)[:, :, None] * along)
    return inflated


def _factor(weight: Floats, power: float) -> Floats:
    return np.where(weight < 1 - _EXACT_FIT, np.maximum(1 - weight, _EXACT_FIT) ** -power, 0.0)
