"""The monomials of a truncated power series in several variables."""

import functools
import itertools

import numpy as np

from bayesdebias.numerics import Floats


class Monomials:
    """All monomials up to a total degree, lowest degree first, with their multiplication table."""

    def __init__(self, variables: int, order: int) -> None:
        self.variables = variables
        self.order = order
        # Each is the sorted tuple of its factors: (0, 0, 1) stands for a₀² a₁.
        self.factors = [
            factors
            for degree in range(order + 1)
            for factors in itertools.combinations_with_replacement(range(variables), degree)
        ]
        self.size = len(self.factors)
        self.degrees = np.array([len(factors) for factors in self.factors])
        position = {factors: i for i, factors in enumerate(self.factors)}
        # products[i][j] is where monomial i times monomial j goes, while that is within the order.
        self.products = [
            np.array(
                [
                    position[tuple(sorted(left + right))]
                    for right in self.factors[: int(np.sum(self.degrees <= order - len(left)))]
                ]
            )
            for left in self.factors
        ]
        self._quotients = np.full((self.size, self.size), self.size)
        for i, targets in enumerate(self.products):
            self._quotients[targets, i] = np.arange(len(targets))

    def multiply(self, left: Floats, right: Floats) -> Floats:
        """Multiply two arrays of coefficients, which run along the first axis."""
        result = left[0] * right
        for i in range(1, self.size):
            if left[i].any():
                targets = self.products[i]
                result[targets] += left[i] * right[: len(targets)]
        return result

    def multiplier(self, series: Floats, first: int, columns: int) -> Floats:
        """Write multiplication by each unit's series (size, n) as a matrix, from row ``first``."""
        padded = np.zeros((series.shape[1], self.size + 1))
        padded[:, :-1] = series.T
        return np.take(padded, self._quotients[first:, :columns], axis=1)


@functools.lru_cache(maxsize=32)
def monomials(variables: int, order: int) -> Monomials:
    """Build the table once."""
    return Monomials(variables, order)
