"""The outcome distributions of a formula second stage, as functions of the index x'θ.

To add a family, add a line to `FAMILIES`. The corrections need nothing else of it.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from bayesdebias._errors import InputError
from bayesdebias.data import check_choice
from bayesdebias.numerics import Floats
from bayesdebias.twostage.first.predictions import inverse_mills

_LEAST_LOG = -700.0  # exp of its negative is still finite


@dataclass(frozen=True)
class Family:
    """A row's score is ``residual * x``, which is linear in the outcome."""

    title: str
    outcome: Literal["continuous", "count", "binary"]
    mean: Callable[[Floats], tuple[Floats, Floats]]  # E[y] and its derivative in the index
    # The variance of the noise in the index past which extrapolating leaves a bias of a few per
    # cent, in simulations with normal effects.
    most_index_noise: float
    # The residual and its derivative in the index, if the link is not canonical.
    generalised_residual: Callable[[Floats, Floats], tuple[Floats, Floats]] | None = None

    def __reduce__(self) -> tuple[Callable[[str], "Family"], tuple[str]]:
        # Families are told apart by identity, which a copy sent to a worker would lose.
        return family_named, (next(name for name, one in FAMILIES.items() if one is self),)

    def residual(self, y: Floats, index: Floats) -> tuple[Floats, Floats]:
        """Give the derivative of a row's log-likelihood in its index, and the next derivative."""
        if self.generalised_residual is not None:
            return self.generalised_residual(y, index)
        mean, slope = self.mean(index)
        return y - mean, -slope

    def outcome_weight(self, index: Floats) -> Floats:
        """Find the outcome's coefficient in the residual, which is 1 for a canonical link."""
        ones = np.ones(len(index))
        if self.generalised_residual is None:
            return ones
        return self.residual(ones, index)[0] - self.residual(0 * ones, index)[0]


def _identity(index: Floats) -> tuple[Floats, Floats]:
    return index, np.ones_like(index)


def _exp(index: Floats) -> tuple[Floats, Floats]:
    mean = np.exp(index)
    return mean, mean


def _logistic(index: Floats) -> tuple[Floats, Floats]:
    mean = 1 / (1 + np.exp(-np.maximum(index, _LEAST_LOG)))
    return mean, mean * (1 - mean)


def _normal(index: Floats) -> tuple[Floats, Floats]:
    return special.ndtr(index), np.exp(-0.5 * index**2) / np.sqrt(2 * np.pi)


def _probit_residual(y: Floats, index: Floats) -> tuple[Floats, Floats]:
    size = np.abs(index)
    density = np.exp(-0.5 * size**2) / np.sqrt(2 * np.pi)
    unlikely = inverse_mills(-size)
    likely = density / (1 - density / unlikely)
    one = np.where(index > 0, likely, unlikely)
    zero = np.where(index > 0, unlikely, likely)
    return y * one - (1 - y) * zero, -y * one * (one + index) - (1 - y) * zero * (zero - index)


GAUSSIAN = Family("linear", "continuous", _identity, most_index_noise=np.inf)
POISSON = Family("Poisson", "count", _exp, most_index_noise=0.4)
FAMILIES = {
    "gaussian": GAUSSIAN,
    "poisson": POISSON,
    "logit": Family("logit", "binary", _logistic, most_index_noise=0.7),
    "probit": Family("probit", "binary", _normal, 0.35, generalised_residual=_probit_residual),
}


def family_named(name: object) -> Family:
    """Look up a family, and say what to use in place of a negative binomial."""
    spelt = re.sub("[^a-z]", "", name.lower()) if isinstance(name, str) else ""
    if spelt.startswith(("negbin", "negativebin", "nbinom", "quasipois")) or spelt == "nb":
        raise InputError(
            f"There is no family {name!r}. Use family='poisson': it needs only the mean to be "
            "right, and its robust standard errors allow for overdispersion."
        )
    return FAMILIES[check_choice("family", name, list(FAMILIES))]
