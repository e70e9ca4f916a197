"""What the corrections need from any second stage."""

from dataclasses import dataclass
from enum import Enum
from typing import Any, Protocol

import numpy as np

from bayesdebias._errors import IdentificationError
from bayesdebias.numerics import Dependence, Floats, invert
from bayesdebias.twostage.correction.draws import Generated

# Below this share of signal, an error of a per cent in the noise variance doubles the estimate.
_LEAST_RELIABILITY = 0.02
RELIABLE = 0.9  # a share of signal above which no instrument is weak
_STRONG = 2.5  # the signal over its standard error; with one instrument, the usual F of 10
NOISY_REMEDY = (
    "Give the first stage more data or a hierarchical prior, or use correction='mean', which "
    "removes only part of the bias. If its prior is hierarchical already, pass pooled=True."
)


class Role(Enum):
    """What the draws stand for."""

    ESTIMATOR = "estimator"  # the paper's reading: the point estimate plays the truth
    NET = "net"  # the same, net of the noise that other coefficients absorb
    TRUTH = "truth"  # the regressor stays at its posterior mean

    @classmethod
    def of(cls, draws_are_truth: bool, correction: str) -> "Role":
        """Find the role dependences one of the corrections."""
        if draws_are_truth:
            return cls.TRUTH
        return cls.NET if correction == "iterated" else cls.ESTIMATOR


class Doubt(Enum):
    """A reason to warn about a fit."""

    WEAK = "little of a regressor's variation is signal, and that is imprecise"
    CURVED = "the noise is too large for an extrapolation"
    DOMINATED = "a few draws supply much of the variance"


@dataclass(frozen=True)
class Solution:
    """An estimate in the stage's working coordinates, with what its variance needs."""

    theta: Floats  # (k,)
    rows: Floats  # (n, q), each row's part of the equations
    jacobian: Floats  # (q, k)
    evidence: dict[str, Any]
    doubts: frozenset[Doubt] = frozenset()
    candidate: Floats | None = None  # a θ under test: it multiplies the noise, at the fitted means


@dataclass(frozen=True)
class Overlap:
    """The first stage's influence functions on the rows of the second."""

    influence: Floats  # (n, p), zero on rows that the first stage did not use
    own: Floats  # (n, p), the change in its parameters from including the row or its cluster
    weights: Floats  # (S, p), each draw's noise times the inverse covariance
    dependence: Dependence

    def scores(self, rows: Floats) -> Floats:
        """Predict the second stage's summed scores (S, q) from each draw of the first."""
        q = rows.shape[1]
        return self.weights @ self.dependence.variance(np.hstack([rows, self.influence]))[q:, :q]


class Stage(Protocol):
    """A second stage with k parameters and q equations, at its plug-in estimate."""

    @property
    def generated(self) -> Generated:
        """The first-stage quantities that it uses."""

    @property
    def overlap(self) -> Overlap | None:
        """The first stage's influence, if the stages share rows."""

    @property
    def plug_in(self) -> Solution:
        """The uncorrected solution."""

    @property
    def basis(self) -> Floats:
        """The (k, k) matrix that turns working coordinates into the user's parameters."""

    @property
    def projection(self) -> Floats:
        """The (k, q) combination of the equations that is set to zero."""

    def on(self, generated: Generated) -> "Stage":
        """Give the same stage with other first-stage values."""

    def weighted(self, weights: Floats) -> "Stage":
        """Give the same stage with each row's equations multiplied by a weight."""

    def at(self, theta: Floats) -> Solution:
        """Evaluate the uncorrected equations."""

    def corrected(self, draws_are_truth: bool) -> Solution:
        """Solve the equations with their bias removed."""

    def conditional_means(self, solution: Solution, role: Role) -> Floats:
        """Find the mean of the summed scores given each draw (S, q), the paper's E."""

    def own_variance(
        self, solution: Solution, role: Role, dependences: list[Dependence]
    ) -> list[Floats]:
        """Estimate the variance of the summed scores given the first stage (q, q), the paper's V.

        There is one estimate for each assumption in ``dependences``. It need not be positive.
        """


def net_variance(
    rows: Floats, means: list[Floats], count: int, dependences: list[Dependence], held: bool = True
) -> list[Floats]:
    """Take from the scores' variance the first-stage noise if it is ``held`` in them, else add it.

    ``means`` are averages over ``count`` draws: of each row's shift (n, q), and then of each
    dependence's variance of those shifts.
    """
    centred = rows - rows.mean(axis=0)
    unbiased = count / (count - 1) * (1 if held else -1)
    return [
        one.variance(centred) - (mean - one.variance(means[0])) * unbiased
        for one, mean in zip(dependences, means[1:], strict=True)
    ]


def reliability(
    plain: Floats, corrected: Floats, remedy: str = NOISY_REMEDY
) -> tuple[float, Floats]:
    """Find the least share of the Jacobian that the correction leaves, and its direction."""
    values, vectors = np.linalg.eig(invert(plain) @ corrected)
    least = int(np.argmin(values.real))
    if values[least].real < _LEAST_RELIABILITY:
        raise IdentificationError(
            "First-stage noise accounts for nearly all the variation in what was estimated, so "
            f"the corrected estimate is unstable. {remedy}"
        )
    return float(values[least].real), vectors[:, least].real


def is_weak(share: float, strength: float) -> bool:
    """Judge a signal that is ``share`` of a regressor's variance, ``strength`` times its error.

    With one instrument this is the usual F < 10; many instruments can be strong together at less.
    """
    return share < RELIABLE and strength < _STRONG
