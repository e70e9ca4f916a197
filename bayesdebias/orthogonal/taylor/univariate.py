"""Theorem 1 for one nuisance parameter, on plain power series.

A series is an array whose first axis holds the coefficients of 1, a, a², ..., and whose last axis
runs over units. With matrices this small, loops over their entries beat batched LAPACK calls.
"""

import numpy as np

from bayesdebias.numerics import Floats


def dot(left: Floats, right: Floats, out: Floats | None = None) -> Floats:
    """Sum products over the first axis, without a temporary."""
    return np.einsum("k...,k...->...", left, right, out=out)


def multiply(left: Floats, right: Floats) -> Floats:
    """Multiply two series of the same length, dropping higher powers."""
    return np.array([dot(left[: m + 1], right[m::-1]) for m in range(len(left))])


def exponential(series: Floats) -> Floats:
    """Exponentiate a series, taking its constant term as zero."""
    slope = (series.T * np.arange(len(series))).T
    result = np.empty_like(series)
    result[0] = 1.0
    for m in range(1, len(series)):
        dot(slope[m:0:-1], result[:m], out=result[m])
        result[m] *= 1 / m
    return result


def whiten(gram: Floats, vectors: Floats) -> Floats:
    """Apply L⁻¹ to ``vectors`` (q, columns, n), where LL' = ``gram`` (q, q, n), in place.

    Only the lower triangle is read, and it is left holding L with its diagonal inverted. As L is
    triangular, the first j rows of the result serve for order j: x' Σ_ww⁻¹ w is the sum of the
    products of the whitened x and w.
    """
    for j in range(len(gram)):
        if j:
            gram[j:, j] -= np.einsum("ikn,kn->in", gram[j:, :j], gram[j, :j])
            vectors[j] -= np.einsum("kcn,kn->cn", vectors[:j], gram[j, :j])
        gram[j, j] = inverse = 1 / np.sqrt(gram[j, j])
        gram[j + 1 :, j] *= inverse
        vectors[j] *= inverse
    return vectors


def unwhiten(factor: Floats, white: Floats) -> Floats:
    """Turn a whitened w (q, n) into Σ_ww⁻¹ w in place, with the matrix that `whiten` left."""
    white[-1] *= factor[-1, -1]
    for j in reversed(range(len(factor) - 1)):
        white[j] -= dot(factor[j + 1 :, j], white[j + 1 :])
        white[j] *= factor[j, j]
    return white
