"""Theorem 4.2 and equation (8) of Houndetoungan and Maoude (2024), as functions of arrays.

With k parameters, q equations and S first-stage draws, ``bread`` is the paper's A⁻¹ (k, q),
``own_variance`` its V (q, q), and ``conditional_means`` its E (S, q). All refer to summed scores.
"""

import numpy as np

from bayesdebias.numerics import Floats, ceil_div, covariance_root, safe_scale, symmetric
from bayesdebias.results import N_DRAWS

_CHAINS = 4  # the draws of a result are handed to ArviZ as this many chains
_MOST_CANCELLED = 0.5  # of a variance, by a part of V that chance has made negative


def simulate_errors(
    bread: Floats,
    own_variance: Floats,
    conditional_means: Floats,
    rng: np.random.Generator,
    count: int | None = None,
) -> tuple[Floats, Floats]:
    """Draw A⁻¹(V^½ζ + E) about its mean, as in Theorem 4.2, and give its covariance.

    The first stage's draws are reused if they are fewer than ``count``.
    """
    first = conditional_means @ bread.T
    second = symmetric(bread @ own_variance @ bread.T)
    cov, root = add_variances(draw_covariance(first), second)
    count = count or _CHAINS * ceil_div(max(N_DRAWS, len(first)), _CHAINS)
    first = first[rng.permutation(count) % len(first)]
    errors = first + rng.standard_normal(first.shape) @ root.T
    return with_covariance(errors, cov), cov


def bias(bread: Floats, conditional_means: Floats, median: bool = False) -> Floats:
    """Find the centre of A⁻¹E, which equation (8) takes off the plug-in estimate."""
    errors = conditional_means @ bread.T
    return np.median(errors, axis=0) if median else errors.mean(axis=0)


def add_variances(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """Add the stages' variances; also give a root of the second's positive part.

    The second is a difference of two estimates, so chance can make it negative. Setting that to
    zero would inflate the total; it is only kept from cancelling most of the rest.
    """
    sd = np.sqrt(np.abs(np.diag(first)) + np.abs(np.diag(second)))
    scale = np.outer(safe_scale(sd), safe_scale(sd))
    values, vectors = np.linalg.eigh(second / scale)
    positive, negative = ((vectors * np.maximum(v, 0)) @ vectors.T for v in (values, -values))
    upper = first / scale + positive
    cancelled = np.linalg.eigvals(np.linalg.pinv(upper, hermitian=True) @ negative).real.max()
    total = upper - negative * (_MOST_CANCELLED / max(cancelled, _MOST_CANCELLED))
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    return symmetric(total * scale), sd[:, None] * root


def with_covariance(draws: Floats, cov: Floats) -> Floats:
    """Centre draws (S, k) and give them exactly this covariance, changing their shape least."""
    centred = (draws - draws.mean(axis=0)) / safe_scale(np.sqrt(np.diag(cov)))
    whiten = np.linalg.pinv(covariance_root(draw_covariance(centred)), rtol=1e-7)
    return centred @ (covariance_root(cov) @ whiten).T


def draw_covariance(draws: Floats) -> Floats:
    """Find the covariance (k, k) of draws (S, k)."""
    centred = draws - draws.mean(axis=0)
    return centred.T @ centred / (len(draws) - 1)
