"""Sandwich, clustered and HAC variances."""

import numpy as np
from scipy import signal

from bayesdebias.numerics._groups import group_sums
from bayesdebias.numerics._linalg import invert, symmetric
from bayesdebias.numerics._types import Floats, Ints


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


def sandwich(bread: Floats, filling: Floats) -> Floats:
    """Compute H⁻¹ Ω H⁻ᵀ from the Jacobian H, which need not be symmetric, and the meat Ω."""
    inverse = invert(bread)
    return symmetric(inverse @ filling @ inverse.T)
