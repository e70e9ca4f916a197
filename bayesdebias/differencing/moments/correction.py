"""Which score is corrected, and how."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesdebias._errors import InputError
from bayesdebias.data import check_choice
from bayesdebias.numerics import Floats

DEFAULT_ORDER = 100
MAX_ORDER = 1_000_000
# Exact differencing counts an eigenvalue below this as zero. The change is gradual, so that
# moments stay smooth where an eigenvalue crosses it.
_ZERO = 1e-16
_STEPS = ((2000, 1e-6), (50_000, 1e-5), (math.inf, 5e-5))  # up to each order


@dataclass(frozen=True)
class Correction:
    """The moment function S h(Q) δ(y) of equation (19)."""

    order: float = DEFAULT_ORDER
    bandwidth: float = 0.0  # if positive, it replaces the order
    score: str = "integrated"
    variant: str = "posterior"  # or "plug_in", for the Q of equation (23)

    @property
    def exact(self) -> bool:
        """Whether this is exact functional differencing."""
        return math.isinf(self.order)

    @property
    def standard(self) -> bool:
        """Whether the score is the integrated one and Q the posterior predictive."""
        return self.score == "integrated" and self.variant == "posterior"

    @property
    def strength(self) -> float:
        """The order, or the order that a bandwidth resembles."""
        return 1 / self.bandwidth if self.bandwidth else self.order

    @property
    def step(self) -> float:
        """The step of finite differences; rounding error in the moments grows with the order."""
        return next(step for most, step in _STEPS if self.strength <= most)

    def removed(self, eigenvalues: Floats) -> Floats:
        """Compute 1 - h(λ), the share of each eigenvector that the correction takes out."""
        values = np.clip(eigenvalues, 0.0, 1 - 1e-16)
        if self.exact:
            return values**2 / (values**2 + _ZERO**2)
        log_h = -values / self.bandwidth if self.bandwidth else self.order * np.log1p(-values)
        return -np.expm1(log_h)

    def __str__(self) -> str:
        if self.bandwidth:
            how = f"soft threshold, bandwidth {self.bandwidth:g}"
        else:
            how = "exact (infinite order)" if self.exact else f"order {self.order:,.0f}"
        variant = ", plug-in variant" if self.variant == "plug_in" else ""
        return f"{how}, {self.score} score{variant}"


def read_correction(order: Any, bandwidth: Any, score: Any, correction: Any) -> Correction:
    """Check the options that choose the moments."""
    check_choice("score", score, ("integrated", "profile"))
    check_choice("correction", correction, ("posterior", "plug_in"))
    if not _is_number(order) or not (
        order == math.inf or (0 <= order <= MAX_ORDER and order % 1 == 0)
    ):
        raise InputError(
            f"order must be a whole number from 0 to {MAX_ORDER:,} or math.inf, or in afd() "
            f"'auto'; got {order!r}."
        )
    if bandwidth is not None:
        if not _is_number(bandwidth) or not 1 / MAX_ORDER <= bandwidth < math.inf:
            raise InputError(
                f"bandwidth must be a number of at least {1 / MAX_ORDER:g}; got {bandwidth!r}."
            )
        if order != DEFAULT_ORDER:
            raise InputError("bandwidth replaces order. Give one or the other.")
    if correction == "plug_in" and (bandwidth is not None or order == math.inf):
        raise InputError(
            "correction='plug_in' takes only a finite order, as its small eigenvalues do not "
            "mark valid moments. Use correction='posterior'."
        )
    return Correction(
        order if order == math.inf else int(order), bandwidth or 0.0, score, correction
    )


def read_orders(orders: Any, like: Correction) -> list[Correction]:
    """Check one order or several, for the score and correction of ``like``."""
    listed = [orders] if np.ndim(orders) == 0 else list(orders)
    if not listed:
        raise InputError("The list of orders is empty. Give at least one.")
    corrections = {read_correction(order, None, like.score, like.variant) for order in listed}
    return sorted(corrections, key=lambda correction: correction.order)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
