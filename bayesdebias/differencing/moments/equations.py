"""The paper's equations, for b blocks with Y possible histories each and a prior on K nodes.

``likelihood`` (b, Y, K) is f(y | α), and ``prior`` (b, K) holds the prior's weights. A score
(b, Y, parameters) is the transpose of the paper's S, so its row y is S δ(y).
"""

import numpy as np

from bayesdebias.differencing.moments.correction import Correction
from bayesdebias.numerics import Floats

UNDERFLOW = 1e-290  # a probability this small has lost its digits, and counts as zero
LEAST_EIGENVALUE = 1e-100  # keeps (1 - h(λ)) / λ finite, at its limit for λ = 0


def prior_predictive(likelihood: Floats, prior: Floats) -> Floats:
    """Compute p(y) (b, Y), the denominator of equation (11)."""
    return (likelihood @ prior[..., None])[..., 0]


def posterior(likelihood: Floats, prior: Floats) -> Floats:
    """Compute equation (11): the posterior of the effect (b, Y, K) after each history."""
    return likelihood * prior[:, None] * reciprocal(prior_predictive(likelihood, prior))[..., None]


def posterior_predictive(likelihood: Floats, prior: Floats) -> Floats:
    """Compute equation (14): Q (b, Y, Y), by future and then observed history."""
    return likelihood @ posterior(likelihood, prior).mT


def corrected_score(score: Floats, likelihood: Floats, prior: Floats, order: int) -> Floats:
    """Compute equation (17): subtract the score's posterior predictive mean ``order`` times."""
    weights = posterior(likelihood, prior)
    for _ in range(order):
        score = score - weights @ (likelihood.mT @ score)
    return score


def plug_in_corrected_score(score: Floats, fitted_likelihood: Floats, order: int) -> Floats:
    """Repeat equation (23), whose Q (b, Y, Y) is the likelihood at each history's best effect."""
    step = np.eye(score.shape[1]) - fitted_likelihood.mT
    if order > score.shape[1]:
        return np.linalg.matrix_power(step, order) @ score
    for _ in range(order):
        score = step @ score
    return score


def symmetric_factor(likelihood: Floats, prior: Floats) -> Floats:
    """Compute B = P^(-1/2) F W^(1/2) (b, Y, K), for which BB' is the symmetric form of Q."""
    scale = np.sqrt(reciprocal(prior_predictive(likelihood, prior)))
    return likelihood * np.sqrt(prior)[:, None] * scale[..., None]


def filtered_score(
    score: Floats, likelihood: Floats, prior: Floats, correction: Correction
) -> Floats:
    """Compute equation (19), S h(Q), through the K eigenvalues of B'B that Q shares."""
    root = np.sqrt(prior_predictive(likelihood, prior))[..., None]
    factor = symmetric_factor(likelihood, prior)
    if correction.exact:  # singular values resolve eigenvalues that B'B would lose to rounding
        left, singular, right = np.linalg.svd(factor, full_matrices=False)
        gain = correction.removed(singular**2) * reciprocal(singular)
        solved = right.mT @ (gain[..., None] * (left.mT @ (root * score)))
    else:
        solved = _regularised_inverse(factor, factor.mT @ (root * score), correction)
    return score - reciprocal(root) * (factor @ solved)


def effect_function(target: Floats, likelihood: Floats, prior: Floats, order: int) -> Floats:
    """Compute equation (26), w(y) (b, Y, effects), for the target μ(α) (b, K, effects)."""
    factor = symmetric_factor(likelihood, prior)
    solved = _regularised_inverse(factor, np.sqrt(prior)[..., None] * target, Correction(order + 1))
    return np.sqrt(reciprocal(prior_predictive(likelihood, prior)))[..., None] * (factor @ solved)


def reciprocal(values: Floats) -> Floats:
    """Invert, with zero for what has underflowed."""
    return np.divide(1.0, values, out=np.zeros_like(values), where=values > UNDERFLOW)


def _regularised_inverse(factor: Floats, values: Floats, correction: Correction) -> Floats:
    """Multiply ``values`` by g(B'B), where g(λ) = (1 - h(λ)) / λ as in equation (25)."""
    eigenvalues, vectors = np.linalg.eigh(factor.mT @ factor)
    eigenvalues = np.maximum(eigenvalues, LEAST_EIGENVALUE)
    gain = correction.removed(eigenvalues) / eigenvalues
    return vectors @ (gain[..., None] * (vectors.mT @ values))
