"""Orthogonalized moments of the two-person CES model, equations (5.4) to (5.6).

Write s and d for the half sum and half difference of the two log effects. The pair's mean log
output is log β + s + h(d), with h(d) = logcosh(γd) / γ. A triple's outcomes then rotate into three
independent normals: the *level*, whose mean is free; the solo *gap*, with mean d; and the pair's
*premium* over the solo average, with mean h(d). The Bhattacharyya basis is the product of Hermite
polynomials in the level and a basis in d alone, so order q needs only a q x q solve.

Parameters are ordered γ, β, solo variance, pair variance.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from bayesdebias.numerics import Floats, ceil_div
from bayesdebias.orthogonal.taylor.univariate import dot, exponential, unwhiten, whiten

_BLOCK = 10_000  # triples at a time, so that the working arrays stay in the cache
_SERIES_REACH = 0.05  # of γd: below it the closed form cancels, and the series is exact to rounding
_LOGCOSH = np.array([1 / 2, -1 / 12, 1 / 45, -17 / 2520, 31 / 14175])  # of x², x⁴, ...


@dataclass(frozen=True)
class Triples:
    """Log outputs of each pair and of one solo team per member, with preliminary effects."""

    joint: Floats
    solo_mean: Floats
    solo_gap: Floats  # half the difference
    s: Floats
    d: Floats

    @classmethod
    def of(cls, joint: Floats, solos: Floats, effects: Floats) -> "Triples":
        """Rotate the two members' solo outputs and effects, each (2, n)."""
        y1, y2 = solos / 2
        first, second = effects / 2
        return cls(joint, y1 + y2, y1 - y2, first + second, first - second)

    def blocks(self) -> list["Triples"]:
        """Cut into pieces of nearly equal size."""
        count = len(self.d)
        size = ceil_div(count, ceil_div(count, _BLOCK))
        return [
            Triples(*(values[i : i + size] for values in vars(self).values()))
            for i in range(0, count, size)
        ]


def curvature(gamma: float, d: Floats) -> tuple[Floats, Floats, Floats]:
    """Compute h(d) and its derivatives in d and in γ, which are all smooth through γ = 0."""
    x = gamma * d
    slope = np.tanh(x)
    size = np.abs(x)
    if size.max() < _SERIES_REACH:
        series = _LOGCOSH
        polynomial = np.polynomial.polynomial.polyval
        by_gamma = polynomial(x**2, series * np.arange(1, 2 * len(series), 2))
        return x * d * polynomial(x**2, series), slope, d**2 * by_gamma
    h = (size - np.log1p(np.abs(slope))) / gamma
    return h, slope, (d * slope - h) / gamma


def scores(params: Floats, triples: Triples, order: int) -> Floats:
    """Compute u*_q for the four scores, (n, 4)."""
    _, beta, solo, pair = params
    return residuals(params, triples, order) / np.array([pair, beta * pair, solo**2, 2 * pair**2])


def residuals(params: Floats, triples: Triples, order: int) -> Floats:
    """Compute the scores without their factors, which would make them fade as a variance grows."""
    return np.concatenate([_residuals(params, part, order) for part in triples.blocks()], axis=1).T


def expected_output(params: Floats, triples: Triples, order: int) -> Floats:
    """Orthogonalize each pair's expected output, for which b_q is not zero."""
    return np.concatenate([_expected_output(params, part, order) for part in triples.blocks()])


def unobserved_output(params: Floats, triples: Triples, order: int) -> Floats:
    """Orthogonalize the expected output of pairs that never met, on their solo outputs alone."""
    gamma, beta, solo, pair = params
    h, slope, _ = curvature(gamma, triples.d)
    shift = _shift(gamma, slope, 1.0, order)
    gap = _hermite(triples.solo_gap - triples.d, solo / 2, order)
    corrections = np.cumsum(exponential(shift) * gap, axis=0)
    level = _level_weights(triples.solo_mean - triples.s, solo / 2, order)
    return beta * np.exp(triples.s + h + pair / 2) * dot(level, corrections[::-1])


class _Rotated:
    """The independent residuals of triples, and the basis in d."""

    def __init__(self, params: Floats, triples: Triples) -> None:
        self.gamma, beta, solo, pair = params
        self.gap_sd = np.sqrt(solo / 2)
        self.premium_sd = np.sqrt(pair + solo / 2)
        self.share = pair / self.premium_sd**2  # of the premium's noise that is the pair's
        self.level_variance = self.share * solo / 2
        self.h, self.slope, self.by_gamma = curvature(self.gamma, triples.d)
        solo_error = triples.solo_mean - triples.s
        premium = triples.joint - triples.solo_mean - self.h - np.log(beta)
        self.level = solo_error + (1 - self.share) * premium
        self.premium = premium / self.premium_sd
        self.gap = (triples.solo_gap - triples.d) / self.gap_sd

    def basis(self, order: int) -> tuple[Floats, Floats, Floats, Floats]:
        """Give D(a), D(a)², Σ_ww and w_q.

        For a shift of d by a standard deviations, the likelihood ratio of the gap z and premium z'
        is exp(a z - a²/2 + D(a) z' - D(a)²/2). The mean of its product at a and b, whose
        coefficients are Σ_ww, is exp(ab) Σ_k D(a)^k D(b)^k / k!.
        """
        # One allocation, which the allocator reuses; separate ones cost more than the arithmetic.
        space = np.empty((2 * order + 2, order + 1, len(self.gap)))
        powers = space[: order + 2]
        gram = space[order + 2 :, 1:]
        powers[1] = _shift(self.gamma, self.slope, self.gap_sd, order, 1 / self.premium_sd)
        powers[2, :2] = 0.0
        for k in range(2, order + 1):  # D^k / √k!
            factor = np.multiply(
                powers[1, 1 : order - k + 2], k**-0.5, out=powers[0, : order - k + 1]
            )
            for m in range(k, order + 1):
                dot(powers[k - 1, k - 1 : m], factor[m - k :: -1], out=powers[k, m])
        for j in range(order):
            rows = powers[1 : j + 2]
            np.einsum("kin,kn->in", rows[:, j + 1 :], rows[:, j + 1], out=gram[j:, j])
        for lag in range(order - 1):  # multiplying by exp(ab) is a convolution along each diagonal
            diagonal = np.einsum("iin->in", gram[lag:, : order - lag])
            diagonal[:] = _convolution(order - lag) @ diagonal
        np.einsum("iin->in", gram)[:] += _convolution(order + 1)[1:, :1]  # exp(ab) itself: 1 / k!
        square = powers[2] * math.sqrt(2)
        exponent = powers[1] * self.premium
        exponent[2:] -= square[2:] * 0.5
        exponent[1] += self.gap
        exponent[2:3] -= 0.5
        return powers[1], square, gram, exponential(exponent)[1:]


@functools.cache
def _convolution(size: int) -> Floats:
    return np.tril(linalg.toeplitz(1 / special.factorial(np.arange(size))))


def _residuals(params: Floats, triples: Triples, order: int) -> Floats:
    at = _Rotated(params, triples)
    # What the scores hold: the level, its square, and four functions of the gap and premium.
    level = at.level
    level_square = at.level**2 - at.level_variance
    premium = beside_level = at.premium
    premium_square = at.premium**2 - 1
    gap_square = at.gap**2 - 1
    if order:
        # Under a shift, the means of z', z'² - 1 and z² - 1 are D(a), D(a)² and a², which is Σ_wu.
        shift, square, gram, w = at.basis(order)
        white = whiten(gram, np.stack([w, shift[1:]], axis=1))
        last = white[-1, 0] * white[-1, 1]
        weights = unwhiten(gram, white[:, 0])
        premium = premium - dot(shift[1:], weights)
        beside_level = premium + last  # the level uses up one order
        if order > 1:
            premium_square -= dot(square[2:], weights[1:])
            gap_square -= weights[1]
    own = at.share * at.premium_sd
    other = (1 - at.share) * at.premium_sd
    error = own * premium if order else own * premium + level
    product = 2 * level * beside_level
    solo = other**2 * premium_square - other * product + at.gap_sd**2 * gap_square
    pair = own**2 * premium_square + own * product
    if order < 2:
        solo = solo + level_square
        pair = pair + level_square
    return np.array([at.by_gamma * error, error, solo, pair])


def _expected_output(params: Floats, triples: Triples, order: int) -> Floats:
    at = _Rotated(params, triples)
    corrections = np.ones((order + 1, len(at.gap)))
    if order:
        shift, _, gram, w = at.basis(order)
        # With the level's mean held fixed, log output moves by a share of the change in h.
        b = exponential(at.share * at.premium_sd * shift)[1:]
        white = whiten(gram, np.stack([w, b], axis=1))
        corrections[1:] += np.cumsum(white[:, 0] * white[:, 1], axis=0)
    level = _level_weights(at.level, at.level_variance, order)
    return params[1] * np.exp(triples.s + at.h + params[3] / 2) * dot(level, corrections[::-1])


def _shift(gamma: float, slope: Floats, step: float, order: int, factor: float = 1.0) -> Floats:
    """Expand factor * (h(d + step a) - h(d)) in a, from h' = tanh(γd) and tanh' = 1 - tanh²."""
    series = np.empty((order + 2, len(slope)))
    series[0], series[1], tanh = 0.0, slope, series[1:]
    for m in range(1, order):
        dot(tanh[:m], tanh[m - 1 :: -1], out=tanh[m])
        if m == 1:
            tanh[m] -= 1.0
        tanh[m] *= -gamma * step / m
    tanh[:order] *= (factor * step / np.arange(1, order + 1))[:, None]
    return series[:-1]


def _hermite(error: Floats, variance: float, order: int) -> Floats:
    """Compute the polynomials in a normal error that are unbiased for the powers of its mean."""
    values = [np.ones_like(error), error]
    for k in range(1, order):
        values.append(error * values[k] - k * variance * values[k - 1])
    return np.array(values[: order + 1])


def _level_weights(error: Floats, variance: float, order: int) -> Floats:
    """Estimate without bias each term in the series of exp(the error's mean)."""
    factorials = np.array([math.factorial(k) for k in range(order + 1)])
    return _hermite(error, variance, order) / factorials[:, None]
