"""Fitting the law of the effects to each entry's likelihood, on a grid (Efron's g-modelling)."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from bayesdebias.numerics import Floats

_BUMPS = np.linspace(-2.4, 2.4, 7)
_BUMP_WIDTH = 0.8
_BUMP_HEIGHT = 0.5  # its prior standard deviation
_FREE = 1e-3  # precision of the other coefficients: enough to keep an unidentified one finite


@dataclass(frozen=True)
class Population:
    """A fitted law of the effects given covariates."""

    log_density: Floats  # (J, K), up to a constant for each entry
    # (J, p): how far each posterior moves, in its own standard deviations, with each of the p
    # independent standard normal errors in the fit.
    sensitivity: Floats
    doubt: float  # the standard error of the log of the effects' variance, given the covariates


def fit_population(
    log_likelihood: Floats, points: Floats, widths: Floats, covariates: Floats
) -> Population | None:
    """Maximise the marginal likelihood, or return None if it has no clear maximum.

    ``log_likelihood`` (J, K) is on cells with these standardised ``points`` and ``widths``. The log
    density is a quadratic, penalised bumps, and the point times the whitened ``covariates`` (J, w).
    So it is a normal regression unless the data ask for another shape.
    """
    # The tails stay normal: data such as no successes cannot say how far out an effect lies.
    bumps = np.exp(-np.square((points[:, None] - _BUMPS) / _BUMP_WIDTH) / 2)
    basis = np.column_stack([points, points**2, bumps])
    d = basis.shape[1]
    penalty = np.full(d + covariates.shape[1], _FREE)
    penalty[2:d] = _BUMP_HEIGHT**-2

    def log_density(theta: Floats) -> Floats:
        return basis @ theta[:d] + np.outer(covariates @ theta[d:], points)

    def laws(theta: Floats) -> tuple[float, Floats, Floats]:
        prior = special.log_softmax(log_density(theta) + np.log(widths), axis=1)
        marginal = special.logsumexp(prior + log_likelihood, axis=1, keepdims=True)
        return marginal.sum(), np.exp(prior), np.exp(prior + log_likelihood - marginal)

    def loss(theta: Floats) -> tuple[float, Floats]:
        marginal, prior, posterior = laws(theta)
        gap = (prior - posterior) @ basis
        gradient = np.append(gap.sum(axis=0), gap[:, 0] @ covariates)
        return penalty @ theta**2 / 2 - marginal, gradient + penalty * theta

    def information(theta: Floats) -> Floats:
        _, prior, posterior = laws(theta)
        full, missing = (_covariance(law, basis, covariates) for law in (prior, posterior))
        return full - missing + np.diag(penalty)

    start = np.zeros(len(penalty))
    start[1] = -0.5
    theta = optimize.minimize(loss, start, jac=True, hess=information, method="trust-exact").x
    values, vectors = np.linalg.eigh(information(theta))
    if values[0] <= 0 or np.square(loss(theta)[1] @ vectors) @ (1 / values) > 1e-6:
        return None
    root, (_, prior, posterior) = (vectors / np.sqrt(values)) @ vectors.T, laws(theta)
    slopes = _with_point(posterior, basis, covariates)
    squares = np.square(points - (prior @ points)[:, None])
    variances = (prior * squares).sum(axis=1, keepdims=True)
    widening = prior * (squares - variances) @ basis
    widening = np.append(widening.sum(axis=0), widening[:, 0] @ covariates) / variances.sum()
    return Population(
        log_density(theta),
        slopes / np.sqrt(np.maximum(slopes[:, :1], 1e-12)) @ root,
        float(np.linalg.norm(widening @ root)),
    )


def _with_point(law: Floats, basis: Floats, covariates: Floats) -> Floats:
    """Give each entry's covariance of the point with the terms of the log density, (J, p)."""
    means = law @ basis
    own = law @ (basis * basis[:, :1]) - means * means[:, :1]
    return np.hstack([own, own[:, :1] * covariates])


def _covariance(law: Floats, basis: Floats, covariates: Floats) -> Floats:
    """Sum over entries the covariance of the terms of the log density, (p, p)."""
    means, d = law @ basis, basis.shape[1]
    lower = covariates.T @ _with_point(law, basis, covariates)
    upper = (basis.T * law.sum(axis=0)) @ basis - means.T @ means
    return np.vstack([np.hstack([upper, lower[:, :d].T]), lower])
