"""The models from which `check` simulates, for `iv` and `peer_iv`."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, sparse

from bayesdebias.numerics import (
    Dependence,
    Floats,
    covariance_root,
    invert,
    positive_part,
)
from bayesdebias.results import Result, Trial
from bayesdebias.twostage.instruments.estimator.bases import DenseBasis
from bayesdebias.twostage.instruments.estimator.error_model import ErrorModel
from bayesdebias.twostage.instruments.estimator.network_bias import LARGEST_ALPHA, propagate
from bayesdebias.twostage.instruments.estimator.projection import Projection, contrast

_LARGEST_TAU = 0.9  # of the errors' moving average, which must be inverted


@dataclass(frozen=True)
class IVSimulator:
    """Linear first and second stages, on the user's controls, instruments, weights and clusters."""

    refit: Callable[[Floats], Result]  # from the targets [d, y]
    projection: Projection
    means: Floats  # (n, p + 1)
    errors: ErrorModel
    truth: dict[str, float]

    @classmethod
    def of(
        cls,
        refit: Callable[[Floats], Result],
        projection: Projection,
        dependence: Dependence,
        truth: dict[str, float],
    ) -> "IVSimulator":
        """Take the noise out of the fitted regressors, which would overstate their strength.

        ``truth`` lists the controls and then the endogenous regressors.
        """
        span = projection.span
        theta = np.array(list(truth.values()))[span.n_controls :]
        errors = ErrorModel.of(span, projection.residuals, dependence)
        noise = errors.noise[:-1, :-1]
        total = projection.slopes.T @ projection.slopes
        root = covariance_root(total)
        signal = positive_part(invert(root) @ (total - noise) @ invert(root).T)
        predicted = projection.fitted @ invert(root).T @ covariance_root(signal) @ root.T
        means = span.controls @ projection.on_controls + np.column_stack(
            [predicted, predicted @ theta]
        )
        return cls(refit, projection, means, errors, truth)

    def __call__(self, rng: np.random.Generator) -> Trial:
        """Simulate the endogenous regressors and the outcome, and refit."""
        errors = self.projection.span.off_effects(self.errors.draw(rng))
        return Trial(self.refit(self.means + errors), self.truth)


@dataclass(frozen=True)
class PeerSimulator:
    """The linear-in-means model, with errors (I + τG)v that friends share as in the data."""

    refit: Callable[[Floats], Result]  # from the outcome
    network: sparse.csr_array
    alpha: float
    tau: float
    systematic: Floats
    errors: ErrorModel
    truth: dict[str, float]

    @classmethod
    def of(
        cls,
        refit: Callable[[Floats], Result],
        projection: Projection,
        dependence: Dependence,
        network: sparse.csr_array,
        y: Floats,
        names: list[str],
        alpha: float,
    ) -> "PeerSimulator":
        """Fit the rest of the model at α, which is kept where the model is stable."""
        alpha = float(np.clip(alpha, -LARGEST_ALPHA, LARGEST_ALPHA))
        theta = np.array([alpha])
        residuals = projection.net @ contrast(theta)
        tau = _friends_tau(projection, network, residuals)
        innovations = _innovations(projection, network, residuals, tau)
        span = projection.span  # the instruments were not taken out of these residuals
        span = replace(span, dense=span.controls, instruments=DenseBasis(span.dense[:, :0]))
        errors = ErrorModel.of(span, innovations, dependence)
        truth = dict(zip(names, projection.params(theta).tolist(), strict=True))
        return cls(refit, network, alpha, tau, y - alpha * (network @ y) - residuals, errors, truth)

    def __call__(self, rng: np.random.Generator) -> Trial:
        """Simulate the equilibrium outcome, and refit."""
        innovations = self.errors.draw(rng)[:, 0]
        direct = self.systematic + innovations + self.tau * (self.network @ innovations)
        y = direct + self.alpha * propagate(self.network, self.alpha, direct)
        return Trial(self.refit(y), self.truth)


def _innovations(
    projection: Projection, network: sparse.csr_array, residuals: Floats, tau: float
) -> Floats:
    """Undo the moving average, (n, 1)."""
    innovations = residuals - tau * propagate(network, -tau, residuals)
    return projection.span.off_controls(projection.span.off_effects(innovations[:, None]))


def _friends_tau(projection: Projection, network: sparse.csr_array, residuals: Floats) -> float:
    """Find the τ that leaves friends only the correlation that fitting gives independent errors."""
    span = projection.span
    of_groups = 0.0 if span.effects is None else span.effects.leverage @ network.sum(axis=1)
    fitted = of_groups + (span.controls * (network @ span.controls)).sum()
    expected = -fitted / (len(residuals) - span.control_leverage.sum())

    def excess(tau: float) -> float:
        v = _innovations(projection, network, residuals, tau)[:, 0]
        return float(v @ (network @ v) / (v @ v) - expected)

    bound = float(np.copysign(_LARGEST_TAU, excess(0.0)))
    return (
        optimize.brentq(excess, 0.0, bound, xtol=1e-6) if excess(0.0) * excess(bound) < 0 else bound
    )
