"""Small pieces of linear algebra that every method needs."""

import numpy as np

from bayesdebias._errors import IdentificationError
from bayesdebias.numerics._types import Floats

_SINGULAR = 1e13  # a condition number past which fewer than three digits of an inverse are right
_NULL = 1e-10  # an eigenvalue of a scaled Gram matrix that is only rounding


def ceil_div(total: int, size: int) -> int:
    """Count the pieces of at most ``size`` that hold ``total``."""
    return -(-total // size)


def safe_scale(scale: Floats) -> Floats:
    """Replace scales of zero by one, so that dividing leaves a constant column as it is."""
    return np.where(scale > 0, scale, 1.0)


def column_scales(values: Floats) -> Floats:
    """Find each column's root mean square, or 1 for a column of zeros."""
    return safe_scale(np.sqrt(np.einsum("ij,ij->j", values, values) / len(values)))


def symmetric(matrix: Floats) -> Floats:
    """Remove the asymmetry that rounding leaves."""
    return (matrix + matrix.T) / 2


def positive_part(matrix: Floats, scale: Floats | None = None) -> Floats:
    """Set the negative eigenvalues of a symmetric matrix to zero, in units of ``scale``."""
    units = 1.0 if scale is None else np.outer(safe_scale(scale), safe_scale(scale))
    values, vectors = np.linalg.eigh(matrix / units)
    return (vectors * np.maximum(values, 0.0)) @ vectors.T * units


def invert(matrix: Floats, what: str = "The Jacobian of the estimating equations") -> Floats:
    """Invert a square matrix whatever the units of its rows and columns, or refuse."""
    tiny = np.finfo(float).tiny
    rows = np.maximum(np.sqrt(np.abs(matrix).max(axis=1, keepdims=True)), tiny)
    columns = np.maximum(np.abs(matrix / rows).max(axis=0, keepdims=True), tiny)
    rows = np.maximum(np.abs(matrix / columns).max(axis=1, keepdims=True), tiny)
    balanced = matrix / columns / rows
    if not np.isfinite(balanced).all() or np.linalg.cond(balanced) > _SINGULAR:
        raise IdentificationError(
            f"{what} is singular, so the data do not determine every parameter. "
            "Remove terms that duplicate others, or use more informative data."
        )
    return np.linalg.inv(balanced) / columns.T / rows.T


def covariance_root(cov: Floats) -> Floats:
    """Find R with RR' = cov, for a covariance that may be singular or badly scaled.

    The symmetric root of the correlation matrix is unique, so draws made with it move
    continuously with the covariance and rescale exactly.
    """
    sd = np.sqrt(np.maximum(np.diag(cov), 0.0))
    unit = safe_scale(sd)
    values, vectors = np.linalg.eigh(cov / np.outer(unit, unit))
    return sd[:, None] * ((vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T)


def pseudo_root(gram: Floats, squares: Floats) -> Floats:
    """Find T (m, rank) with T' gram T = I; rounding is judged by the columns' raw ``squares``."""
    scale = np.sqrt(squares)
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    keep = values > _NULL
    return vectors[:, keep] / np.sqrt(values[keep]) / scale[:, None]
