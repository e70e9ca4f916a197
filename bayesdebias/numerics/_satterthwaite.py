"""Degrees of freedom for a variance that was itself estimated (Satterthwaite 1946)."""

import numpy as np

from bayesdebias.numerics._types import Floats


def satterthwaite(gradient: Floats, hessian: Floats, residual_dof: float, flat: float) -> Floats:
    """Find 2 / Var(log v) for each of p variances v that depend on k variance parameters.

    The residual variance is profiled out: ``gradient`` (k, p) is that of log v, and ``hessian``
    (k, k) that of minus twice the log-likelihood. Directions with a curvature below ``flat`` are
    ones in which the model does not change, and are left out.
    """
    curvature, directions = np.linalg.eigh(hessian)
    kept = curvature > flat
    along = directions[:, kept].T @ gradient
    return 1 / ((1 / curvature[kept]) @ along**2 + 1 / residual_dof)


def summed_dof(variances: Floats, dof: Floats) -> Floats:
    """Give the degrees of freedom of a sum, over the first axis, of independent variances."""
    shares = variances / variances.sum(axis=0)
    return 1 / (shares**2 / dof).sum(axis=0)
