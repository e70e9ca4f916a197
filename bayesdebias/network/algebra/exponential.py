"""Matrix exponentials of sparse networks, applied without ever being formed."""

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy import sparse, special

from bayesdebias.numerics import Floats

REACH = 2.0  # the longest Taylor step; cancellation within it costs under two digits
_ORDERS = np.arange(48)
_FACTORIALS = special.factorial(_ORDERS)


def growth_rate(weights: sparse.csr_array) -> float:
    """Measure how fast the powers of W grow: 1 if row-normalised, else near its spectral radius.

    A network divided by this has parameters of order one. The row-sum norm would overstate it
    badly where there are hubs; the mean degree is the floor for networks without cycles.
    """
    degrees = weights.sum(axis=1)
    typical = float(degrees[degrees > 0].mean())
    walks = np.ones(len(degrees))
    for _ in range(8):
        walks = weights @ walks / typical
    return typical * max(1.0, float(walks.max()) ** (1 / 8))


def has_equal_rows(weights: sparse.csr_array, tolerance: float = 1e-12) -> bool:
    """Say whether all rows have one sum, as when they are normalised and nobody is isolated."""
    sums = weights.sum(axis=1)
    return bool(np.ptp(sums) < tolerance * sums.max())


class Exponential:
    """The action of exp(tW), for a non-negative W whose growth rate is about one.

    SciPy's ``expm_multiply`` estimates norms afresh, with the global random state, on each call.
    A fit makes hundreds of calls, and for a non-negative matrix the norms are known exactly.
    """

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.matrix = matrix
        walks = np.ones(matrix.shape[0])
        norms = []
        for _ in _ORDERS:
            norms.append(walks.max())
            walks = matrix @ walks
        self._bounds = np.array(norms) / _FACTORIALS

    @functools.cached_property
    def transposed(self) -> "Exponential":
        """The action of exp(tW')."""
        return Exponential(self.matrix.T.tocsr())

    def terms(self, t: float) -> int:
        """Count the terms of the series that exceed rounding error."""
        return int(np.flatnonzero(self._bounds * abs(t) ** _ORDERS > 1e-16)[-1]) + 1

    def apply(self, t: float, values: Floats) -> Floats:
        """Compute exp(tW) @ values."""
        steps = math.ceil(abs(t) / REACH)
        for _ in range(steps):
            total = values
            for order in range(self.terms(t / steps) - 1, 0, -1):  # Horner's rule
                total = self.matrix @ total
                total *= t / steps / order
                total += values
            values = total
        return values

    def derivatives(self, values: Floats, t: float) -> Floats:
        """Stack W^j exp(tW) @ values for j = 0, 1, ..., as far as a step of ``REACH`` needs."""
        powers = np.empty((self.terms(REACH), *values.shape))
        powers[0] = self.apply(t, values)
        for j in range(1, len(powers)):
            powers[j] = self.matrix @ powers[j - 1]
        return powers


class AnchoredSeries:
    """A vector function of one number, from its derivatives (K, n) at evenly spaced anchors."""

    def __init__(self, derivatives: Callable[[float], Floats]) -> None:
        self._derivatives = functools.lru_cache(maxsize=3)(derivatives)

    def __call__(self, t: float) -> Floats:
        """Evaluate the series about the nearest anchor."""
        anchor = 2 * REACH * round(t / (2 * REACH))
        return taylor_sum(self._derivatives(anchor), t - anchor)


def series_weights(t: Floats) -> Floats:
    """Give t^j / j!, (P, K), for as long as that exceeds rounding error at any of ``t``."""
    weights = [np.ones(len(t))]
    while np.abs(weights[-1]).max() > 1e-15:
        weights.append(weights[-1] * t / len(weights))
    return np.column_stack(weights)


def taylor_sum(derivatives: Floats, step: float) -> Floats:
    """Sum a Taylor series from its derivatives, which run along the first axis."""
    count = len(derivatives)
    weights = step ** _ORDERS[:count] / _FACTORIALS[:count]
    return (weights @ derivatives.reshape(count, -1)).reshape(derivatives.shape[1:])
