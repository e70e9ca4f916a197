"""Taylor coefficients of the elementary functions.

Each function takes points ``x`` and an order q, and returns f(x), f'(x), ..., f⁽q⁾(x) / q! along a
new first axis.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from bayesdebias.numerics import Floats
from bayesdebias.orthogonal.taylor.univariate import dot

Series = Callable[[Floats, int], Floats]


def exp(x: Floats, order: int) -> Floats:
    """Expand the exponential."""
    return _cyclic([np.exp(x)], order)


def power(x: Floats, order: int, exponent: Any) -> Floats:
    """Expand a power; a whole exponent gives a polynomial, even at zero."""
    terms = []
    binomial = np.ones(np.shape(exponent))
    for k in range(order + 1):
        terms.append(binomial * x ** np.where(binomial == 0, 0.0, exponent - k))
        binomial = binomial * (exponent - k) / (k + 1)
    return np.array(terms)


def log(x: Floats, order: int) -> Floats:
    """Expand the natural logarithm."""
    return _integral(np.log(x), power(x, order, -1.0)[:order])


def expit(x: Floats, order: int) -> Floats:
    """Expand the logistic function p from p' = p(1 - p), keeping 1 - p exact in the tail."""
    p, rest = np.empty((2, order + 1, *np.shape(x)))
    p[0] = special.expit(x)
    rest[0] = special.expit(-x)
    for k in range(order):
        p[k + 1] = dot(p[: k + 1], rest[k::-1]) / (k + 1)
        rest[k + 1] = -p[k + 1]
    return p


def ndtr(x: Floats, order: int) -> Floats:
    """Expand the normal distribution function, by the recurrence of the Hermite polynomials."""
    density = [np.exp(-x * x / 2) / math.sqrt(2 * math.pi)]
    for k in range(order - 1):
        density.append((-x * density[k] - (density[k - 1] if k else 0.0)) / (k + 1))
    return np.array([special.ndtr(x), *(density[k] / (k + 1) for k in range(order))])


def log_ndtr(x: Floats, order: int) -> Floats:
    """Expand log Φ from its derivative r, for which r' = -r(x + r)."""
    value = special.log_ndtr(x)
    ratio = np.empty((order + 1, *np.shape(x)))
    ratio[0] = np.exp(-x * x / 2 - value) / math.sqrt(2 * math.pi)
    for k in range(order - 1):
        lower = ratio[k - 1] if k else 0.0
        ratio[k + 1] = -(x * ratio[k] + lower + dot(ratio[: k + 1], ratio[k::-1])) / (k + 1)
    return _integral(value, ratio[:order])


def log_expit(x: Floats, order: int) -> Floats:
    """Expand the log of the logistic function."""
    return _integral(special.log_expit(x), _stretched(expit, -1.0)(x, max(order - 1, 0))[:order])


def _arctan(x: Floats, order: int) -> Floats:
    return _integral(np.arctan(x), power(x - 1j, order, -1.0).imag[:order])


def _gammaln(x: Floats, order: int) -> Floats:
    slopes = [special.polygamma(k - 1, x) / math.factorial(k) for k in range(1, order + 1)]
    return np.array([special.gammaln(x), *slopes])


def _cyclic(derivatives: list[Floats], order: int) -> Floats:
    return np.array(
        [derivatives[k % len(derivatives)] / math.factorial(k) for k in range(order + 1)]
    )


def _integral(value: Floats, slope: Floats) -> Floats:
    return np.array([value, *(term / k for k, term in enumerate(slope, 1))])


def _stretched(series: Series, rate: float, factor: float = 1.0, shift: float = 0.0) -> Series:
    """Expand factor * f(rate * x + shift)."""
    return lambda x, order: np.array(
        [term * (factor * rate**k) for k, term in enumerate(series(rate * x + shift, order))]
    )


# By the name of the ufunc. A constant may be missing, as the ufunc itself supplies the value.
BY_NAME: dict[str, Series] = {
    "exp": exp,
    "expm1": exp,
    "exp2": _stretched(exp, math.log(2)),
    "log": log,
    "log1p": _stretched(log, 1.0, shift=1.0),
    "log2": _stretched(log, 1.0, 1 / math.log(2)),
    "log10": _stretched(log, 1.0, 1 / math.log(10)),
    "sqrt": lambda x, order: power(x, order, 0.5),
    "reciprocal": lambda x, order: power(x, order, -1.0),
    "sin": lambda x, order: _cyclic([np.sin(x), np.cos(x), -np.sin(x), -np.cos(x)], order),
    "cos": lambda x, order: _cyclic([np.cos(x), -np.sin(x), -np.cos(x), np.sin(x)], order),
    "sinh": lambda x, order: _cyclic([np.sinh(x), np.cosh(x)], order),
    "cosh": lambda x, order: _cyclic([np.cosh(x), np.sinh(x)], order),
    "tanh": _stretched(expit, 2.0, 2.0),
    "arctan": _arctan,
    "expit": expit,
    "log_expit": log_expit,
    "logit": lambda x, order: log(x, order) - _stretched(log, -1.0, shift=1.0)(x, order),
    "ndtr": ndtr,
    "log_ndtr": log_ndtr,
    "erf": _stretched(ndtr, math.sqrt(2), 2.0),
    "erfc": _stretched(ndtr, -math.sqrt(2), 2.0),
    "gammaln": _gammaln,
}
