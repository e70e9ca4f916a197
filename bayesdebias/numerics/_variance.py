"""Sandwich, clustered and HAC variances."""

import numpy as np
from scipy import signal, sparse

from bayesdebias._errors import IdentificationError
from bayesdebias.numerics._types import Floats, Ints


def group_sums(values: Floats, codes: Ints, n_groups: int | None = None) -> Floats:
    """Sum the rows of ``values``, (n,) or (n, k), within each of the groups 0, 1, ..."""
    n = len(codes)
    shape = (int(codes.max()) + 1 if n_groups is None else n_groups, n)
    return sparse.csc_array((np.ones(n), codes, np.arange(n + 1)), shape=shape) @ values


def demean(values: Floats, codes: Ints) -> Floats:
    """Subtract each group's mean from the rows of ``values``, (n,) or (n, k)."""
    counts = np.maximum(np.bincount(codes), 1)
    return values - (group_sums(values, codes).T / counts).T[codes]


def meat(scores: Floats, clusters: Ints | None = None) -> Floats:
    """Estimate the variance of the sum of ``scores`` (n, k).

    With G clusters the scores are summed within each, and the result scaled by G / (G - 1).
    """
    if clusters is None:
        return scores.T @ scores
    sums, count = group_sums(scores, clusters), np.count_nonzero(np.bincount(clusters))
    return sums.T @ sums * (count / (count - 1))


def hac_meat(scores: Floats, bandwidth: float) -> Floats:
    """Estimate the variance of the sum of time-ordered scores by the quadratic spectral kernel."""
    z = 1.2 * np.pi * np.arange(1, len(scores)) / bandwidth
    tail = 3 * (np.sin(z) / z - np.cos(z)) / z**2
    kernel = np.concatenate([tail[::-1], [1.0], tail])
    return symmetric(scores.T @ signal.fftconvolve(scores, kernel[:, None], mode="same", axes=0))


def invert(matrix: Floats, what: str = "The Jacobian of the estimating equations") -> Floats:
    """Invert a square matrix whatever the units of its rows and columns, or refuse."""
    tiny = np.finfo(float).tiny
    rows = np.maximum(np.sqrt(np.abs(matrix).max(axis=1, keepdims=True)), tiny)
    columns = np.maximum(np.abs(matrix / rows).max(axis=0, keepdims=True), tiny)
    rows = np.maximum(np.abs(matrix / columns).max(axis=1, keepdims=True), tiny)
    balanced = matrix / columns / rows
    if not np.isfinite(balanced).all() or np.linalg.cond(balanced) > 1e13:
        raise IdentificationError(
            f"{what} is singular, so the data do not determine every parameter. "
            "Remove terms that duplicate others, or use more informative data."
        )
    return np.linalg.inv(balanced) / columns.T / rows.T


def sandwich(bread: Floats, filling: Floats) -> Floats:
    """Compute H⁻¹ Ω H⁻ᵀ from the Jacobian H, which need not be symmetric, and the meat Ω."""
    inverse = invert(bread)
    return symmetric(inverse @ filling @ inverse.T)


def symmetric(matrix: Floats) -> Floats:
    """Remove the asymmetry that rounding leaves."""
    return (matrix + matrix.T) / 2


def covariance_root(cov: Floats) -> Floats:
    """Find R with RR' = cov, for a covariance that may be singular or badly scaled.

    The symmetric root of the correlation matrix is unique, so draws made with it move
    continuously with the covariance and rescale exactly.
    """
    sd = np.sqrt(np.maximum(np.diag(cov), 0.0))
    unit = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(cov / np.outer(unit, unit))
    return sd[:, None] * ((vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T)
