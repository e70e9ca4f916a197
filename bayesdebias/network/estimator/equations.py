"""The estimating equations of the four estimators.

With d = Dy, r = d - exp(τM)Zβ and v = Qr, every estimator solves

    Z(τ)'v = 0,    v'(Tx - Diag(a) x̃) = 0,    v'(Mv - Diag(b) r̃) = 0.

The direct approach has x = d and the transformation approach x = r. A tilde is Q, except in the
published robust weights, where it is the identity. The vectors a and b give the equations a mean
of zero. Signs are those of a loss, so the Jacobian is positive where the likelihood peaks.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayesdebias.network.algebra.sparse_low_rank import (
    SparseLowRank,
    projection,
    squared_projection_inverse,
)
from bayesdebias.network.estimator.model import NetworkModel, Slice
from bayesdebias.numerics import Floats, Groups

_MOST_CORRECTION = 2.0  # relative to the network; a group with equal u needs at most 1


@dataclass(frozen=True)
class Estimator:
    """The user's choice of estimator."""

    direct: bool
    robust: bool
    published: bool = False  # the robust weights of the paper
    groupwise: bool = False  # Remark 1

    @property
    def quadratic(self) -> bool:
        """Whether the equation for α is quadratic in the errors alone, as in (3.18)."""
        return self.robust and not self.direct


@dataclass(frozen=True)
class Centring:
    """What gives the equations for α and τ a mean of zero, by row."""

    a: Floats
    b: Floats
    share: Floats  # the weight of the row's group in the equation for α; 1 with few exceptions


class NetworkEquations:
    """One estimator's equations on one model. ζ is (α, τ), or (α,) in a model without τ."""

    def __init__(self, model: NetworkModel, estimator: Estimator) -> None:
        self.model = model
        self.estimator = estimator
        self.centring = functools.lru_cache(maxsize=3)(
            functools.partial(centring, model, estimator)
        )
        self._outcome = functools.lru_cache(maxsize=3)(functools.partial(model.outcome, count=2))

    def solve_linear(self, zeta: Floats) -> tuple[Floats, Floats, Floats]:
        """Find β at ζ, with the vectors d and r."""
        alpha, tau = unpack(zeta)
        fixed = self.model.at(tau)
        d = self._outcome(alpha, tau)[:, 0]
        beta = fixed.coefficients(d)
        return beta, d, d - fixed.carried[:, :-2] @ beta

    def concentrated(self, zeta: Floats) -> Floats:
        """Evaluate the equations for ζ with β and σ² solved out: (3.20), (4.10) and (4.31)."""
        r = self.solve_linear(zeta)[2]
        v = self.model.at(unpack(zeta)[1]).project(r)
        return self.for_networks(zeta, r, v, v @ v / self.model.dof)

    def full(self, theta: Floats) -> Floats:
        """Evaluate every equation at θ = (β, ζ), followed by σ² unless robust."""
        k = self.model.k
        count = 1 + self.model.has_tau
        beta = theta[:k]
        zeta = theta[k : k + count]
        sigma2 = theta[-1]
        alpha, tau = unpack(zeta)
        fixed = self.model.at(tau)
        r = self._outcome(alpha, tau)[:, 0] - fixed.carried[:, :-2] @ beta
        v = fixed.project(r)
        variance = [] if self.estimator.robust else [v @ v - self.model.dof * sigma2]
        network = self.for_networks(zeta, r, v, sigma2)
        return np.concatenate([fixed.z.T @ v, network, variance])

    def linear_parts(self, tau: float, d: Floats, r: Floats, v: Floats) -> Floats:
        """Give l (n, 2), where the equations for α and τ are l'V plus a form quadratic in V.

        For α it holds the peers' expected outcomes, which alone tell α from τ where M = W.
        """
        estimator = self.estimator
        fixed = self.model.at(tau)
        parts = np.zeros((self.model.n, 2))
        if estimator.quadratic:
            return parts
        weights = self.centring(tau)
        expected = d - v
        parts[:, 0] = self.model.conjugate(tau, expected)
        if estimator.published:
            parts -= np.column_stack([weights.a * expected, weights.b * (r - v)])
        elif estimator.robust:
            parts[:, 0] = weights.share * (parts[:, 0] - weights.a * fixed.project(expected))
        return fixed.project(parts)

    def peers(self, zeta: Floats) -> Floats:
        """Compute Td, which is the derivative of d in α."""
        return self._outcome(*unpack(zeta))[:, 1]

    def for_networks(self, zeta: Floats, r: Floats, v: Floats, sigma2: float) -> Floats:
        """Evaluate the equations for α and τ, as the module's docstring writes them."""
        model = self.model
        estimator = self.estimator
        alpha, tau = unpack(zeta)
        x, peers = self._outcome(alpha, tau).T
        if estimator.quadratic:
            x = r
            peers = model.conjugate(tau, r)
        weights = self.centring(tau)
        errors = model.m.matrix @ v
        if not estimator.robust:  # (4.7), where a and b are tr(QT) / N and tr(QM) / N
            means = model.dof * sigma2 * np.array([weights.a[0], weights.b[0]])
            return (np.array([v @ peers, v @ errors]) - means)[: len(zeta)]
        if not estimator.published:
            x = model.at(tau).project(x)
            r = v
        for_alpha = (weights.share * v) @ (peers - weights.a * x)
        return np.array([for_alpha, v @ (errors - weights.b * r)])[: len(zeta)]


def unpack(zeta: Floats) -> tuple[float, float]:
    """Split ζ into α and τ, which is zero in a model without it."""
    return float(zeta[0]), float(zeta[1]) if len(zeta) > 1 else 0.0


def centring(model: NetworkModel, estimator: Estimator, tau: float) -> Centring:
    """Compute a and b from the diagonals of QT and QMQ."""
    fixed = model.at(tau)
    m = model.m.matrix
    groups = model.groups
    u = fixed.u
    ones = np.ones(model.n)
    if not estimator.robust:
        return Centring(ones * fixed.trace / model.dof, ones * -(u @ (m @ u)) / model.dof, ones)
    diagonal = model.conjugate_diagonal(tau)
    spread = m @ u
    of_t = diagonal - u * model.conjugate_transposed(tau, u)
    of_m = u * (u * groups.row_totals(u * spread) - spread - model.m.transposed.matrix @ u)
    if estimator.published:
        # (3.18) first takes the diagonal out of T, which comes to the same a as (4.25).
        return Centring(of_t / (1 - u**2), of_m / (1 - u**2), ones)
    inverse = squared_projection_inverse(u, groups)
    a, b = inverse.apply(np.column_stack([of_t, of_m])).T
    return Centring(a, b, _group_shares(model, fixed, inverse) if model.grouped else ones)


def _group_shares(model: NetworkModel, fixed: Slice, inverse: SparseLowRank) -> Floats:
    """Weight each group in the equation for α, so that no small one can take it over.

    Unless rows are normalised, QT has a part QTP, whose diagonal only a large Q Diag(a) Q can
    cancel where Q ∘ Q is nearly singular. A group of three with an isolate gets there at τ = -1,
    and the pole makes false roots with tiny standard errors. Such a group fades out smoothly, and
    any group weights keep the mean at zero. In a group of two nothing cancels that diagonal.
    """
    groups = model.groups
    leak = fixed.project(fixed.peers_of_u)
    diagonal = leak * fixed.u
    correction = groups.row_sums(diagonal * inverse.apply(diagonal))  # its squared Frobenius norm
    allowed = _MOST_CORRECTION * np.maximum(groups.row_sums(leak**2), model.squared_weights)
    ratio = np.divide(allowed, correction, out=np.ones(len(allowed)), where=correction > allowed)
    return (ratio * (2 - ratio) * (groups.sizes > 2))[groups.codes]


def robust_weights(
    t: sparse.csr_array,
    m: sparse.csr_array,
    u: Floats,
    groups: Groups,
    weights: Centring,
    published: bool,
) -> tuple[SparseLowRank, SparseLowRank]:
    """Form the matrices A and B for which the equations for α and τ are r'Ax and r'Br."""
    q = projection(u, groups)
    a = SparseLowRank.of(weights.a, groups)
    b = SparseLowRank.of(weights.b, groups)
    if published:  # the double-barred T and Q of section 4.2
        return q @ (SparseLowRank.of(t, groups) - a), q @ (SparseLowRank.of(m, groups).T @ q - b)
    weighted = SparseLowRank.of(weights.share, groups) @ q
    return weighted @ (SparseLowRank.of(t, groups) - a @ q), q @ (
        SparseLowRank.of(m, groups) - b
    ) @ q
