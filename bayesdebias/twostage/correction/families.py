"""The outcome distributions of a formula second stage, as functions of the index x'θ."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesdebias.numerics import Floats


@dataclass(frozen=True)
class Family:
    """A row's score is ``residual * x``, which is linear in the outcome."""

    name: str
    mean: Callable[[Floats], tuple[Floats, Floats]]  # E[y] and its derivative in the index
    residual: Callable[[Floats, Floats], tuple[Floats, Floats]]  # and its derivative in the index

    def weight(self, index: Floats) -> Floats:
        """Find the outcome's coefficient in the residual, which is 1 for a canonical link."""
        ones = np.ones(len(index))
        if self.name != "probit":
            return ones
        return self.residual(ones, index)[0] - self.residual(0 * ones, index)[0]


def _identity(index: Floats) -> tuple[Floats, Floats]:
    return index, np.ones_like(index)


def _exp(index: Floats) -> tuple[Floats, Floats]:
    mean = np.exp(index)
    return mean, mean


def _logistic(index: Floats) -> tuple[Floats, Floats]:
    mean = 1 / (1 + np.exp(-np.maximum(index, -700)))
    return mean, mean * (1 - mean)


def _normal(index: Floats) -> tuple[Floats, Floats]:
    return special.ndtr(index), np.exp(-0.5 * index**2) / np.sqrt(2 * np.pi)


def _canonical(name: str, mean: Callable[[Floats], tuple[Floats, Floats]]) -> Family:
    def residual(y: Floats, index: Floats) -> tuple[Floats, Floats]:
        expected, slope = mean(index)
        return y - expected, -slope

    return Family(name, mean, residual)


def _probit_residual(y: Floats, index: Floats) -> tuple[Floats, Floats]:
    size = np.abs(index)
    density = np.exp(-0.5 * size**2) / np.sqrt(2 * np.pi)
    unlikely = inverse_mills(-size)
    likely = density / (1 - density / unlikely)
    one, zero = np.where(index > 0, likely, unlikely), np.where(index > 0, unlikely, likely)
    return y * one - (1 - y) * zero, -y * one * (one + index) - (1 - y) * zero * (zero - index)


def inverse_mills(index: Floats) -> Floats:
    """Compute φ / Φ, without underflow in either tail."""
    return np.sqrt(2 / np.pi) / special.erfcx(-index / np.sqrt(2))


FAMILIES = {
    "gaussian": _canonical("gaussian", _identity),
    "poisson": _canonical("poisson", _exp),
    "logit": _canonical("logit", _logistic),
    "probit": Family("probit", _normal, _probit_residual),
}
