"""Theorem 1's ingredients for normal outcomes (section 5.2), from Hermite polynomials."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from bayesdebias._errors import InputError
from bayesdebias.numerics import Floats
from bayesdebias.orthogonal.taylor.array import Taylor, coefficients
from bayesdebias.orthogonal.taylor.monomials import Monomials
from bayesdebias.orthogonal.theorem.models import call, expand
from bayesdebias.orthogonal.theorem.orthogonalize import Expansion
from bayesdebias.orthogonal.theorem.quadrature import pieces, sparse_grid


class GaussianExpansion(Expansion):
    """Everything is written in the standardized errors z, which are independent.

    Under η + a they have mean D(a), called ``shift``, and variance 1 + v(a), v being ``stretch``.
    """

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.mean, spread = self._evaluate("eta", self.ring)
        self.full = self.model._full
        self.valid = bool(np.isfinite(self.mean[0]).all())
        self.stretch = None
        if self.full:
            self.root = self._cholesky(spread)
        else:
            self.valid &= bool((spread[0] > 0).all() and np.isfinite(spread[0]).all())
            self.root = np.sqrt(spread[0])
            if spread[1:].any():
                self.stretch = spread / spread[0] - (self.ring.degrees == 0)[:, None, None]
        self.inverse = np.linalg.inv(self.root) if self.full else 1 / self.root
        self.z = self._times(self.inverse, self.block.y - self.mean[0])
        self.shift = self._times(self.inverse, self.mean)
        self.shift[0] = 0.0

    def fault(self) -> str | None:
        """Say why the model is no distribution."""
        spread = "covariance is not positive definite" if self.full else "variance is not positive"
        if not np.isfinite(self.mean).all():
            return "the mean or a derivative of it is not finite"
        return None if self.valid else f"the {spread}"

    def log_likelihood(self) -> float:
        """Sum the log density."""
        scales = np.einsum("nii->ni", self.root) if self.full else self.root
        return -np.log(np.broadcast_to(scales, self.z.shape)).sum() - (self.z**2).sum() / 2

    def information(self) -> Floats:
        """Sum the expected information on θ."""
        mean, spread = (part.reshape(len(part), math.prod(part.shape[1:])) for part in self._slopes)
        copies = len(self.z) / self._slopes[1].shape[1]
        return mean @ mean.T + copies * spread @ spread.T / 2

    def score(self) -> tuple[Floats, Floats]:
        """Give the score, which is quadratic in z, and the series of its mean."""
        mean, spread = self._slopes
        z = self.z
        shift = self.shift
        u = np.einsum("knd,nd->nk", mean, z)
        drift = np.einsum("knd,pnd->pnk", mean, shift)
        if not self.full:
            second = self.ring.multiply(shift, shift) + (
                0 if self.stretch is None else self.stretch
            )
            u += np.einsum("knd,nd->nk", spread, z**2 - 1) / 2
            return u, drift + np.einsum("knd,pnd->pnk", spread, second) / 2
        for k, matrix in enumerate(spread):
            u[:, k] += ((z * self._times(matrix, z)).sum(axis=1) - np.einsum("nii->n", matrix)) / 2
            drift[..., k] += self.ring.multiply(shift, self._times(matrix, shift)).sum(axis=2) / 2
        return u, drift

    def likelihood_ratio(self) -> Floats:
        """Expand the ratio of two normal densities."""
        error = self.z - Taylor(self.shift, self.ring)
        square = error * error
        if self.stretch is not None:
            variance = 1 + Taylor(self.stretch, self.ring)
            square = square / variance + np.log(variance)
        exponent = -square.coefficients.sum(axis=2) / 2
        exponent[0] = 0.0
        return coefficients(np.exp(Taylor(exponent, self.ring)), self.ring)

    def factors(self) -> Iterator[Floats]:
        """Give c_k(a) = E He_k(z) / √k! under η + a, which is D^k / √k! if v is zero."""
        shift = self.shift
        stretch = self.stretch
        ring = self.ring
        if stretch is None and shift.shape[2] >= ring.size:
            # A rotation of z leaves no more outcomes that move than there are monomials.
            triangle: Any = np.linalg.qr(shift[1:].transpose(1, 2, 0), mode="r")
            shift = triangle.transpose(2, 0, 1)
            shift = np.concatenate([np.zeros_like(shift[:1]), shift])
        series = [shift]
        for k in range(1, ring.order * (1 if stretch is None else 2)):
            following = ring.multiply(shift, series[-1])
            if stretch is not None:
                following += k**0.5 * (stretch if k == 1 else ring.multiply(stretch, series[-2]))
            series.append(following / (k + 1) ** 0.5)
        return iter(np.moveaxis(np.array(series), 3, 0))

    def outcomes(self, level: int, vary: bool) -> Iterator[tuple[Any, Floats, Any]]:
        """Integrate by a sparse Gauss-Hermite grid in z, moving the outcomes with the effects."""
        nodes, weights = sparse_grid(self.z.shape[1], level)
        for units, points in pieces(len(self.z), len(nodes), self.ring.size * self.z.shape[1]):
            root = self.root if len(self.root) == 1 else self.root[units]
            noise: Any = self._times(root, nodes[points])
            if vary and self.stretch is not None:
                noise = noise * np.sqrt(1 + Taylor(self.stretch[:, units], self.ring))
            mean = Taylor(self.mean[:, units], self.ring) if vary else self.mean[0, units]
            yield units, weights[points][None], mean + noise

    def draw(self, rng: np.random.Generator) -> Floats:
        """Simulate the outcomes."""
        return self.mean[0] + self._times(self.root, rng.standard_normal(self.z.shape))

    @functools.cached_property
    def _slopes(self) -> tuple[Floats, Floats]:
        """The derivatives in θ of the mean and the variance of z."""
        mean, spread = (part[1:] for part in self._evaluate("theta", self.gradient_ring))
        inverse = self.inverse
        spread = inverse @ spread @ inverse.mT if self.full else spread * inverse**2
        return self._times(inverse, mean), spread

    def _times(self, matrix: Floats, vectors: Floats) -> Floats:
        if not self.full:
            return matrix * vectors
        return vectors @ matrix[0].T if len(matrix) == 1 else (matrix @ vectors[..., None])[..., 0]

    def _cholesky(self, covariance: Floats) -> Floats:
        if covariance[1:].any() and self.ring.order:
            raise InputError(
                "The covariance may not involve the effects. For independent outcomes, give a "
                "variance function, which may."
            )
        matrix = covariance[0]
        if np.abs(matrix - matrix.mT).max() > 1e-10 * np.abs(matrix).max():
            raise InputError("The covariance function returned a matrix that is not symmetric.")
        try:
            if np.isfinite(matrix).all():
                return np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            pass
        self.valid = False
        return np.broadcast_to(np.eye(matrix.shape[1]), matrix.shape)

    def _evaluate(self, vary: str, ring: Monomials) -> tuple[Floats, Floats]:
        model = self.model
        count, size = self.block.y.shape
        mean = self._by_outcome(call(model._mean, self.arguments(vary)), ring, "The mean")
        spread = call(model._spread, self.arguments(vary))
        if not model._full:
            return mean, self._by_outcome(spread, ring, "The variance")
        shape: Any = getattr(spread, "shape", ())
        if shape[-2:] != (size, size):
            raise InputError(
                f"The covariance must be an array of shape {size, size} or {count, size, size} for "
                f"units with {size} outcomes; got {shape or type(spread).__name__}."
            )
        shared = len(shape) == 2 or shape[0] == 1
        return mean, expand(spread, ring, (1 if shared else count, size, size), "The covariance")

    def _by_outcome(self, value: Any, ring: Monomials, what: str) -> Floats:
        shape = self.block.rows.shape
        outcomes = len(self.model._outcomes)
        if isinstance(value, list | tuple):
            if len(value) != outcomes:
                raise InputError(
                    f"{what} lists {len(value)} arrays, but the model has {outcomes} outcome "
                    "columns. Return one array for each."
                )
            return np.concatenate([expand(part, ring, shape, what) for part in value], axis=2)
        return expand(value, ring, self.block.y.shape, what)
