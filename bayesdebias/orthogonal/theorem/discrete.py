"""Theorem 1's ingredients for a finite outcome."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from bayesdebias._errors import InputError
from bayesdebias.data import check_size
from bayesdebias.numerics import Floats
from bayesdebias.orthogonal.taylor.monomials import Monomials
from bayesdebias.orthogonal.theorem.models import call, expand
from bayesdebias.orthogonal.theorem.orthogonalize import Expansion
from bayesdebias.orthogonal.theorem.quadrature import MAX_POINTS, TOO_MANY, pieces


class DiscreteExpansion(Expansion):
    """The probabilities ``p`` are a series of shape (monomials, values, n, rows)."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.p = self._evaluate("eta", self.ring)
        self.codes = self.block.y.astype(np.int64)
        # An impossible value takes no part in any mean.
        self.inverse = np.where(self.p[0] > 1e-300, 1 / self.p[0], 0.0)

    def fault(self) -> str | None:
        """Say why the model is no distribution."""
        if not np.isfinite(self.p).all():
            return "a probability or a derivative of it is not finite"
        if self.p[0].min() < -1e-12 or np.abs(self.p[0].sum(axis=0) - 1).max() > 1e-9:
            return "the probabilities are negative or do not sum to one"
        return None

    def log_likelihood(self) -> float:
        """Sum the log probability of what was observed."""
        return np.log(self._observed(self.p)[0]).sum()

    def information(self) -> Floats:
        """Sum the expected information on θ."""
        return np.einsum("kvnt,lvnt->kl", self._slopes * self.inverse, self._slopes)

    def score(self) -> tuple[Floats, Floats]:
        """Give the score, and the series of its mean."""
        u = (self._observed(self._slopes) / self._observed(self.p[:1])).sum(axis=2).T
        return u, np.einsum("pvnt,kvnt->pnk", self.p, self._slopes * self.inverse)

    def likelihood_ratio(self) -> Floats:
        """Multiply the rows' ratios."""
        observed = self._observed(self.p)
        return functools.reduce(self.ring.multiply, np.moveaxis(observed / observed[0], 2, 0))

    def factors(self) -> Iterator[Floats]:
        """Give (p_k(a) - p_k) / √p_k, whose products sum to those of an orthonormal basis."""
        change = self.p * np.sqrt(self.inverse)
        change[0] = 0.0
        return iter(change.transpose(3, 1, 0, 2))

    def outcomes(self, level: int, vary: bool) -> Iterator[tuple[Any, Floats, Any]]:
        """List every sequence of outcomes with its probability."""
        _, values, count, rows = self.p.shape
        points = min(values**rows, 10**15)
        check_size("the number of possible outcomes of a unit", points, MAX_POINTS, TOO_MANY)
        p = self.p if vary else self.p[:1]
        for units, sequence in pieces(count, points, self.ring.size * rows):
            codes = sequence[:, None] // values ** np.arange(rows) % values
            by_row = np.moveaxis(p[:, codes, units[:, None], np.arange(rows)], 2, 0)
            yield (
                units,
                functools.reduce(self.ring.multiply if vary else np.multiply, by_row),
                codes,
            )

    def draw(self, rng: np.random.Generator) -> Floats:
        """Simulate the outcomes' codes."""
        return (rng.random(self.codes.shape) >= np.cumsum(self.p[0], axis=0)[:-1]).sum(axis=0)

    @functools.cached_property
    def _slopes(self) -> Floats:
        return self._evaluate("theta", self.gradient_ring)[1:]

    def _observed(self, series: Floats) -> Floats:
        return np.take_along_axis(series, self.codes[None, None], axis=1)[:, 0]

    def _evaluate(self, vary: str, ring: Monomials) -> Floats:
        found = call(self.model._probabilities, self.arguments(vary))
        values = self.model._values
        listed = list(found) if isinstance(found, list | tuple) else [1 - found, found]
        if len(listed) != len(values):
            raise InputError(
                f"The model gives probabilities for {len(listed)} values, but declares "
                f"values={values}. Return a list with an array for each value."
            )
        shape = self.block.rows.shape
        return np.stack([expand(part, ring, shape, "A probability") for part in listed], axis=1)
