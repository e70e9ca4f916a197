"""A covariance of the errors in which friends, and friends of friends, share shocks.

Σ is each row's own variance plus ρ₁B₁ + ρ₂B₂ + ..., where each B marks one way in which two nodes
are near. The ρ solve E[r'Br] = tr(MBMΣ) for the residuals r, so fitting does not bias them. Sums
over pairs of residuals would be: the instruments take up the very shocks that friends share.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayesdebias.numerics import Floats, indicators, pseudo_root
from bayesdebias.twostage.instruments.estimator.projection import Span
from bayesdebias.twostage.instruments.estimator.simulation import Sampling

_MOST_PATHS = 20_000_000  # of two links, for one pattern: a few seconds, and under a gigabyte


@dataclass(frozen=True)
class AmongFriends:
    """That covariance, between the residuals of Gy and of y."""

    alone: Sampling  # the same residuals, taken as independent
    patterns: list[sparse.csr_array]  # the identity, then the B
    weights: Floats  # (patterns, 2, 2): what each adds to the covariance of independent rows
    root: Floats  # of the weights' covariance, for normal errors of variance one

    @classmethod
    def of(cls, network: sparse.csr_array, alone: Sampling) -> "AmongFriends":
        """Solve the moment equations."""
        residuals = alone.projection.residuals
        patterns = nearness(network)
        squares = np.array([(pattern.data**2).sum() for pattern in patterns])
        root = pseudo_root(_traces(patterns, alone.projection.span), squares)
        moments = np.array([residuals.T @ (pattern @ residuals) for pattern in patterns])
        weights = np.tensordot(root @ root.T, moments, 1)
        inflated = alone.parts[0][2]
        weights[0] -= inflated.T @ inflated / len(inflated)
        return cls(alone, patterns, weights, np.sqrt(2) * root)

    def times(self, a: int, b: int, values: Floats) -> Floats:
        """Multiply ``values`` (n, m) by the rows' covariance between residuals a and b."""
        shared = sum(
            w * pattern for w, pattern in zip(self.weights[:, a, b], self.patterns, strict=True)
        )
        return self.alone.times(a, b, values) + shared @ values

    def trace_variance(self, left: Floats, right: Floats) -> float:
        """Find the variance of the estimated tr(left' Σ right), for errors of variance one."""
        traces = np.array([(left * (pattern @ right)).sum() for pattern in self.patterns])
        return float(((traces @ self.root) ** 2).sum())


def nearness(network: sparse.csr_array) -> list[sparse.csr_array]:
    """List the identity, the links with and without their weights, and the paths of two links.

    They span a moving average of friends' shocks, an autoregression to second order, and shocks
    that belong to a link.
    """
    backward = sparse.csr_array(network.T)
    linked = network + backward
    patterns = [linked, sparse.csr_array(linked > 0, dtype=float)]
    for first, second in ((network, backward), (network, network), (backward, network)):
        if np.diff(first.tocsc().indptr).astype(float) @ np.diff(second.indptr) <= _MOST_PATHS:
            paths = first @ second
            patterns.append(paths + paths.T)
    patterns = [sparse.csr_array(one - sparse.diags_array(one.diagonal())) for one in patterns]
    identity = sparse.eye_array(network.shape[0], format="csr")
    return [identity, *(one for one in patterns if one.count_nonzero())]


def _traces(patterns: list[sparse.csr_array], span: Span) -> Floats:
    """Find tr(M B M B') for each pair of patterns, with M = I - UU'."""
    bases = [span.dense]
    if span.effects is not None:
        bases.append(indicators(span.effects.factors, np.sqrt(span.effects.leverage)))
    traces = _inner(patterns)
    for basis in bases:
        images = [pattern @ basis for pattern in patterns]
        traces -= 2 * _inner(images)
        for other in bases:
            traces += _inner([other.T @ image for image in images])
    return traces


def _inner(matrices: list[Floats] | list[sparse.csr_array]) -> Floats:
    """Sum the elementwise products of each pair of matrices."""
    products = np.empty((len(matrices), len(matrices)))
    for i, one in enumerate(matrices):
        for j, other in enumerate(matrices[: i + 1]):
            products[i, j] = products[j, i] = (one * other).sum()
    return products
