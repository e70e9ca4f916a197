"""Theorem 1 for a binary panel, without a sum over the 2^T outcomes.

With r_t(a) = (F(z_t + a) - p_t) / √(p_t(1 - p_t)) and e_t the standardized outcome, the likelihood
ratio for a shift a of the effect is Π_t (1 + e_t r_t(a)), and the mean of its product at a and b
is Π_t (1 + r_t(a) r_t(b)). The coefficients of the first are w_q, and of the second Σ_ww.

*Anchoring* adds the ratios at a = ±∞ to w_q. They mark the two outcomes that never change, so the
moment is also exactly unbiased at infinite effects, and its expansion cannot diverge in the tails.
Arrays have shape (periods, n), or a series of those.

Everything here is linear in each outcome, so passing the mean of ``sign`` gives a moment's mean.
"""

from dataclasses import dataclass

import numpy as np

from bayesdebias.numerics import Floats
from bayesdebias.orthogonal.panel.preliminary import Link
from bayesdebias.orthogonal.taylor.univariate import dot, exponential, multiply, unwhiten, whiten

# Where every probability is near 0 or 1, high orders add directions that are lost to rounding.
_RIDGE = 1e-10


@dataclass(frozen=True)
class BlockWeights:
    """Σ_ww⁻¹ w_q for a block of units, with the covariances that turn it into u*_q."""

    outcomes: Floats  # e_t
    slopes: Floats  # r_t'(0)
    covariances: Floats  # of each function in w_q with e_t
    weights: Floats  # Σ_ww⁻¹ w_q
    anchors: Floats  # the root of each anchor's probability, by which it is scaled

    def scores(self) -> Floats:
        """Orthogonalize each period's score for its own index."""
        return self.slopes * (
            self.outcomes - np.einsum("ktn,kn->tn", self.covariances, self.weights)
        )

    def average(self, series: Floats) -> Floats:
        """Orthogonalize a function of the effect that vanishes at ±∞, given as a series."""
        by_derivative, by_anchor = np.split(self.weights, [len(series) - 1])
        kept = 1 - dot(self.anchors, by_anchor)
        return series[0] * kept + np.einsum("ktn,kn->tn", series[1:], by_derivative)


def project(link: Link, sign: Floats, z: Floats, order: int, anchored: bool) -> BlockWeights:
    """Expand the likelihood of outcomes ``sign`` = 2y - 1 around the indices ``z``."""
    z = np.clip(z, -link.limit, link.limit)
    r = link.series(z, max(order, 1))
    chances = np.array([link.cdf(-z), r[0]])  # of a zero and of a one
    inverse_sd = 1 / np.sqrt(chances[0] * chances[1])
    extremes = np.array([-chances[1], chances[0]]) * inverse_sd  # e_t for a zero and for a one
    outcomes = np.array([1 - sign, 1 + sign]) / 2
    e = dot(outcomes, extremes)
    r[0] = 0.0
    r *= inverse_sd

    powers = _powers(r, order)
    w = _likelihood_ratio(powers, e)
    gram = _ratio_covariance(powers, z.shape[1])
    covariances = r[1 : order + 1]
    roots = np.empty((0, z.shape[1]))
    if anchored:
        # Each anchor is (1{outcome} - P) / √P, whose covariance with any g is √P (g(outcome) - Eg).
        roots = np.maximum(np.sqrt(chances).prod(axis=1), np.finfo(float).tiny ** 0.5)
        seen = outcomes.prod(axis=1)
        ratios = np.array([_likelihood_ratio(powers, extreme) for extreme in extremes])
        gram = np.pad(gram, ((0, 2), (0, 2), (0, 0)))
        gram[order:, :order] = roots[:, None] * ratios
        gram[order:, order:] = np.eye(2)[..., None] - roots[:, None] * roots
        w = np.concatenate([w, seen / roots - roots])
        covariances = np.concatenate([covariances, roots[:, None] * extremes])
    if len(w):
        np.einsum("iin->in", gram)[:] *= 1 + _RIDGE
        w = unwhiten(gram, whiten(gram, w[:, None])[:, 0])
    return BlockWeights(e, r[1], covariances, w, roots)


def conditional_scores(link: Link, sign: Floats, z: Floats) -> Floats:
    """Centre each period's score given the number of ones, for up to three periods.

    Beside the anchors, so few periods have no room for a second derivative. This takes its place:
    for a logit it is exact, and a probit's then depends only weakly on the effect.
    """
    z = np.clip(z, -link.limit, link.limit)
    p, density = link.series(z, 1)
    rest = link.cdf(-z)
    surprise = _single_one((1 + sign) / 2, p / rest)
    if len(z) > 2:
        surprise -= _single_one((1 - sign) / 2, rest / p)
    return density / (p * rest) * surprise


def _single_one(y: Floats, odds: Floats) -> Floats:
    """Centre each outcome given that exactly one is a one; other histories give zero."""
    alone = y * np.array([np.delete(1 - y, t, axis=0).prod(axis=0) for t in range(len(y))])
    return alone - alone.sum(axis=0) * odds / odds.sum(axis=0)


def _powers(r: Floats, order: int) -> list[Floats]:
    """List r^k for k = 1, ..., order, each with its coefficients from a^k on."""
    powers = [r[1:]]
    for _ in range(1, order):
        powers.append(multiply(powers[-1][:-1], r[1 : len(powers[-1])]))
    return powers[:order]


def _likelihood_ratio(powers: list[Floats], e: Floats) -> Floats:
    """Expand Π_t (1 + e_t r_t(a)), in logs, where log(1 + x) = x - x²/2 + ..."""
    logs = np.zeros((len(powers) + 1, e.shape[1]))
    signed = e
    for k, power in enumerate(powers, 1):
        logs[k:] += np.einsum("mtn,tn->mn", power, signed) / k
        signed = -signed * e
    return exponential(logs)[1:]


def _ratio_covariance(powers: list[Floats], count: int) -> Floats:
    """Expand Π_t (1 + r_t(a) r_t(b)), likewise in logs."""
    size = len(powers) + 1
    logs = np.zeros((size, size, count))
    for k, power in enumerate(powers, 1):
        logs[k:, k:] += (-1) ** (k + 1) / k * np.einsum("itn,jtn->ijn", power, power)
    logs *= np.arange(size)[:, None, None]
    kernel = np.zeros_like(logs)
    kernel[0, 0] = 1.0
    for i in range(1, size):
        for j in range(1, i + 1):
            terms = np.einsum("ijn,ijn->n", logs[i:0:-1, j:0:-1], kernel[:i, :j])
            kernel[i, j] = kernel[j, i] = terms / i
    return kernel[1:, 1:]
