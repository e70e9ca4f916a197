"""The first stage: the endogenous regressors and the outcome, projected on the instruments.

Every array is net of the absorbed effects, and scaled by the root of the weights. P is the
projection on the instruments net of the controls, and M the one off both.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesdebias._errors import IdentificationError
from bayesdebias.numerics import (
    Crossing,
    Dependence,
    Effects,
    Floats,
    Ints,
    column_scales,
    invert,
    leverage,
    orthonormal,
)
from bayesdebias.twostage.instruments.estimator.bases import Basis, DenseBasis, DummyBasis

_IRRELEVANT = 1e-7  # a correlation between instruments and regressor that is only rounding


@dataclass(frozen=True)
class Span:
    """The l controls, the K instruments and the absorbed effects: all that no outcome changes."""

    dense: Floats  # orthonormal: the controls, then the instruments that are not dummies
    to_user: Floats  # (l, l), from that basis to the controls' own coefficients
    instruments: Basis
    effects: Effects | None
    root_weights: Floats

    @classmethod
    def of(
        cls,
        controls: Floats,
        instruments: Floats,
        effects: Effects | None = None,
        weights: Floats | None = None,
        dummies: Sequence[Ints] = (),
    ) -> "Span":
        """Take independent columns, net of the effects, and any factors that are instruments."""
        root = np.ones(len(controls)) if weights is None else np.sqrt(weights)
        count = controls.shape[1]
        dense, transform = orthonormal(np.hstack([controls, instruments]) * root[:, None])
        basis: Basis = DenseBasis(dense[:, count:])
        if dummies:
            basis = DummyBasis.of(dummies, dense, count, effects, root)
        return cls(dense, transform[:count, :count], basis, effects, root)

    @property
    def n_controls(self) -> int:
        """The number of exogenous regressors."""
        return len(self.to_user)

    @property
    def controls(self) -> Floats:
        """The controls' orthonormal basis (n, l)."""
        return self.dense[:, : self.n_controls]

    @property
    def crossing(self) -> Crossing:
        """The effects and controls, which may hide part of the clusters' shocks."""
        return Crossing(self.root_weights**2, self.effects, self.controls)

    @cached_property
    def control_leverage(self) -> Floats:
        """Each row's leverage from the controls and the effects."""
        return leverage(self.controls) + (0.0 if self.effects is None else self.effects.leverage)

    @cached_property
    def instrument_leverage(self) -> Floats:
        """The diagonal of P."""
        return self.instruments.row_products(self.instruments)  # type: ignore[arg-type]

    def off_effects(self, values: Floats) -> Floats:
        """Take the absorbed effects out of scaled columns (n, m)."""
        root = self.root_weights[:, None]
        return values if self.effects is None else self.effects.absorb(values / root) * root

    def off_controls(self, values: Floats) -> Floats:
        """Take the controls out of columns that are net of the effects."""
        return values - self.controls @ (self.controls.T @ values)

    def fitted(self, values: Floats) -> Floats:
        """Compute P times ``values`` (n, m)."""
        return self.instruments.combine(self.instruments.coefficients(values))


@dataclass(frozen=True)
class Projection:
    """The p endogenous regressors d and the outcome y, regressed on a span."""

    span: Span
    net: Floats  # (n, p + 1), net of the controls, with the outcome last
    on_controls: Floats  # (l, p + 1)
    on_instruments: Floats  # (K, p + 1)

    @classmethod
    def of(cls, span: Span, targets: Floats) -> "Projection":
        """Run the first stage, and refuse instruments that leave a regressor unidentified."""
        net = span.off_controls(targets)
        found = cls(span, net, span.controls.T @ targets, span.instruments.coefficients(net))
        sizes = np.linalg.norm(net[:, :-1], axis=0)
        explained = np.linalg.svd(found.slopes / sizes, compute_uv=False)
        if len(explained) < len(sizes) or explained[-1] < _IRRELEVANT:
            raise IdentificationError(
                "The instruments do not predict every endogenous regressor, beyond the other "
                "terms. Give at least one relevant instrument for each."
            )
        return found

    @property
    def slopes(self) -> Floats:
        """The instruments' coefficients (K, p) for the endogenous regressors."""
        return self.on_instruments[:, :-1]

    @property
    def n_spare(self) -> int:
        """The number of instruments beyond one for each endogenous regressor."""
        return self.slopes.shape[0] - self.slopes.shape[1]

    @cached_property
    def fitted(self) -> Floats:
        """The fitted regressors Pd (n, p)."""
        return self.span.instruments.combine(self.slopes)

    @cached_property
    def residuals(self) -> Floats:
        """The residuals M[d, y] (n, p + 1)."""
        return self.net - self.span.instruments.combine(self.on_instruments)

    @cached_property
    def directions(self) -> Floats:
        """An orthonormal basis (K, p) of the slopes. Noise along them causes no bias."""
        return orthonormal(self.slopes)[0]

    def spare(self, values: Floats) -> Floats:
        """Take those directions out of the rows (..., K) of ``values``."""
        return values - values @ self.directions @ self.directions.T

    @cached_property
    def two_sls(self) -> Floats:
        """The plug-in estimates (p,) for the endogenous regressors."""
        scales = column_scales(self.slopes)
        return np.linalg.lstsq(self.slopes / scales, self.on_instruments[:, -1])[0] / scales

    def params(self, theta: Floats) -> Floats:
        """Complete the endogenous coefficients with those of the controls, which come first."""
        return np.concatenate([self.span.to_user @ self.on_controls @ contrast(theta), theta])

    def bread(self, jacobian: Floats) -> Floats:
        """Turn the controls' and the instruments' scores into errors in the parameters."""
        to_user = self.span.to_user
        inverse = invert(jacobian)
        across = -to_user @ self.on_controls[:, :-1] @ inverse
        return np.block([[to_user, across], [np.zeros((len(inverse), len(to_user))), inverse]])

    def influence(self, instrument: Floats, jacobian: Floats) -> Floats:
        """Find the weight (n, l + p) of each row's error in each estimate."""
        return np.hstack([self.span.controls, instrument]) @ self.bread(jacobian).T

    def two_sls_cov(self, dependence: Dependence) -> Floats:
        """Estimate the usual sandwich covariance of two-stage least squares."""
        errors = self.net @ contrast(self.two_sls)
        influence = self.influence(self.fitted, self.slopes.T @ self.slopes)
        return dependence.covariance(influence * errors[:, None])


def contrast(theta: Floats) -> Floats:
    """Give the weights (-θ, 1) that turn [d, y] into the structural error."""
    return np.append(-theta, 1.0)
