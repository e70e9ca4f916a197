"""What Theorem 1 needs from any model, and the theorem itself."""

import abc
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from bayesdebias._errors import IdentificationError, some
from bayesdebias.numerics import Floats, safe_scale
from bayesdebias.orthogonal.taylor.array import Taylor
from bayesdebias.orthogonal.taylor.monomials import Monomials, monomials
from bayesdebias.orthogonal.theorem.models import Block, Named

_SINGULAR = 1e-13  # unexplained share of a basis function's variance
_INVOLVED = 1e-3  # weight in a null vector above which an effect is named in the error


def orthogonalized_moment(u: Floats, drift: Floats, weights: Floats) -> Floats:
    """Apply Theorem 1: u*_q = u - (Σ_wu - b_q)' Σ_ww⁻¹ w_q, for each of n units.

    ``u`` is (n, k), ``drift`` is Σ_wu - b_q as (p, n, k), and ``weights`` is Σ_ww⁻¹ w_q as (p, n),
    where p counts the derivatives in the effects up to order q.
    """
    return u - np.einsum("pnk,pn->nk", drift, weights)


class SingularBasisError(IdentificationError):
    """Σ_ww is singular for some units of a block, listed in ``units``."""

    units: Any = ()


class Expansion(abc.ABC):
    """A model around the effects of a block of units, as series in a shift a of the effects.

    A series is an array whose first axis runs over ``ring``'s monomials. Its coefficients are
    derivatives divided by factorials, a rescaling of w_q that leaves u*_q unchanged.
    """

    def __init__(self, model: Any, block: Block, theta: Mapping[str, float], order: int) -> None:
        self.model = model
        self.block = block
        self.theta = {name: np.float64(value) for name, value in theta.items()}
        self.ring = monomials(len(model._effects), order)
        self.gradient_ring = monomials(len(model._start), 1)

    def arguments(self, vary: str | None, block: Block | None = None) -> list[Named]:
        """Make (theta, eta, x), with series in "eta", in "theta" or in neither."""
        block = block or self.block
        theta = dict(self.theta)
        eta = list(block.eta.T[:, :, None])
        if vary == "eta" and self.ring.order:
            eta = [Taylor.variable(value, j, self.ring) for j, value in enumerate(eta)]
        elif vary == "theta":
            for j, name in enumerate(self.model._start):
                theta[name] = Taylor.variable(theta[name], j, self.gradient_ring, piecewise=True)
        return self.model._arguments(theta, eta, block)

    @abc.abstractmethod
    def fault(self) -> str | None:
        """Say why the model is no distribution at these parameters, if it is not."""

    @abc.abstractmethod
    def log_likelihood(self) -> float:
        """Sum the log density over units, up to a constant."""

    @abc.abstractmethod
    def information(self) -> Floats:
        """Sum the expected information on θ, with the effects known."""

    @abc.abstractmethod
    def score(self) -> tuple[Floats, Floats]:
        """Give the score for θ (n, k), and the series of its mean under η + a, which is Σ_wu."""

    @abc.abstractmethod
    def likelihood_ratio(self) -> Floats:
        """Expand ℓ(y | η + a) / ℓ(y | η), whose coefficients are w_q."""

    @abc.abstractmethod
    def factors(self) -> Iterable[Floats]:
        """Expand each independent outcome's likelihood ratio as 1 + Σ_k c_k(a) H_k(y).

        The H_k are orthonormal with mean zero. Each item holds the c_k as (k, monomials, n).
        """

    @abc.abstractmethod
    def outcomes(self, level: int, vary: bool) -> Iterator[tuple[Any, Floats, Any]]:
        """Give an integration rule over y under η + a (or η), in pieces.

        A piece holds units (repeated), their weights as a series, and their outcomes.
        """

    @abc.abstractmethod
    def draw(self, rng: np.random.Generator) -> Floats:
        """Simulate the outcomes."""

    def effect_information(self) -> Any:
        """Give the information on each effect, (effects, n), from an expansion of order 1."""
        return sum((factor[:, 1:] ** 2).sum(axis=0) for factor in self.factors())

    @functools.cached_property
    def weights(self) -> Floats:
        """Σ_ww⁻¹ w_q, as (monomials less one, n)."""
        gram = _kernel(self.ring, self.factors(), len(self.block.units))[:, 1:, 1:]
        w = self.likelihood_ratio()[1:].T
        if not np.isfinite(gram).all():
            return np.full(w.T.shape, np.nan)
        # On a unit diagonal, a small pivot means dependence and not merely a small scale.
        scale = safe_scale(np.sqrt(np.einsum("nii->ni", gram)))
        gram = gram / scale[:, :, None] / scale[:, None, :]
        try:
            pivots = np.einsum("nii->ni", np.linalg.cholesky(gram)) ** 2
        except np.linalg.LinAlgError:
            pivots = np.zeros(1)
        if pivots.min() < _SINGULAR:
            raise self._singular(gram)
        return (np.linalg.solve(gram, (w / scale)[..., None])[..., 0] / scale).T

    def orthogonalize(self, u: Floats, drift: Callable[[], Floats]) -> Floats:
        """Apply Theorem 1 to u (n, k), where ``drift`` gives the series Σ_wu - b_q."""
        if self.ring.order == 0:
            return u
        return orthogonalized_moment(u, drift()[1:], self.weights)

    def _singular(self, gram: Floats) -> SingularBasisError:
        """Find the lowest order at which Σ_ww is singular, and the effects involved."""
        for degree in range(1, self.ring.order + 1):
            size = np.sum(self.ring.degrees <= degree) - 1
            values, vectors = np.linalg.eigh(gram[:, :size, :size])
            bad = values[:, 0] < 2 * _SINGULAR
            if bad.any():
                break
        null = np.abs(vectors[values[:, 0].argmin(), :, 0])
        involved = {j for i in np.flatnonzero(null > _INVOLVED) for j in self.ring.factors[i + 1]}
        names = some((self.model._effects[j] for j in sorted(involved)), 10)
        scored = f"{self.block.y.shape[1]} scored outcome{'s' * (self.block.y.shape[1] > 1)}"
        if degree > 1:
            reason = (
                f"their {scored} identify the likelihood's derivatives in {names} only up to "
                f"order {degree - 1}. Use order={degree - 1}, score more rows per unit, or drop "
                "those units."
            )
        elif len(involved) > 1:
            reason = (
                f"their {scored} identify only a combination of the effects {names}. Put outcomes "
                "that tell them apart in each unit, or merge them into one effect."
            )
        else:
            reason = (
                f"the effect {names} does not move their {scored}, so it is not identified. "
                "Remove it from the model, or drop those units."
            )
        error = SingularBasisError(reason)
        error.units = self.block.units[bad if bad.any() else [values[:, 0].argmin()]]
        return error


def _kernel(ring: Monomials, factors: Iterable[Floats], count: int) -> Floats:
    """Expand the mean product of the likelihood ratios at a and b: Π (1 + Σ_k c_k(a) c_k(b))."""
    kernel = np.zeros((count, ring.size, ring.size))
    kernel[:, 0, 0] = 1.0
    for number, factor in enumerate(factors):
        if number == 0:
            kernel += factor.T @ factor.transpose(2, 0, 1)
            continue
        before = kernel.copy()
        for series in factor:
            # Multiplying by a series of high degree leaves only the low degrees of the kernel.
            present = np.flatnonzero(series.any(axis=1))
            if len(present):
                low = ring.degrees[present[0]]
                first = np.sum(ring.degrees < low)
                kept = np.sum(ring.degrees <= ring.order - low)
                times = ring.multiplier(series, first, kept)
                kernel[:, first:, first:] += times @ before[:, :kept, :kept] @ times.mT
    return kernel
