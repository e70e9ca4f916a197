"""The change of units that makes every parameter of order one, and the way back."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bayesdebias.data import refuse_perfect_fit
from bayesdebias.network._design import Networks, NetworkVariables
from bayesdebias.network.algebra.exponential import growth_rate, has_equal_rows
from bayesdebias.network.estimator.equations import Estimator
from bayesdebias.network.estimator.model import NetworkModel
from bayesdebias.numerics import Floats, symmetric, within_groups


@dataclass(frozen=True)
class Scaling:
    """How the solver's parameters map to the user's."""

    y_scale: float
    slopes: Floats  # (k, k), from the coefficients of the orthonormal regressors
    rates: Floats  # the growth rate of W, and of M if there is τ
    origin: Floats  # (k,): what centring y took out of β, per unit of exp(αW)1

    def restore(self, theta: Floats, cov: Floats) -> tuple[Floats, Floats]:
        """Convert θ = (β, ζ, perhaps σ²) and its covariance to the user's units."""
        k = len(self.origin)
        others = np.append(1 / self.rates, self.y_scale**2)[: len(theta) - k]
        gradient = linalg.block_diag(self.slopes, np.diag(others))
        params = gradient @ theta
        if self.origin.any():
            shift = self.origin * np.exp(theta[k])
            params[:k] += shift
            gradient[:k, k] = shift
        return params, symmetric(gradient @ cov @ gradient.T)


def standardise(
    networks: Networks, variables: NetworkVariables, estimator: Estimator
) -> tuple[NetworkModel, Scaling]:
    """Scale y and the networks, and make the regressors orthonormal within groups.

    y is centred only where its origin is no part of the model: W is row-normalised with no
    isolates, there are group effects or an intercept, and the weights are not the published ones.
    """
    y = variables.y
    z = variables.z
    groups = networks.groups
    n, k = z.shape
    z_within = z if groups is None else within_groups(z, groups.codes)
    y_within = y - y.mean() if groups is None else within_groups(y, groups.codes)
    basis, triangle = np.linalg.qr(z_within)
    inverse = linalg.solve_triangular(triangle, np.eye(k)) if k else np.empty((0, 0))
    constant = basis.sum(axis=0)
    has_level = groups is not None or np.abs(basis @ constant - 1).max() < 1e-8
    left = y_within if has_level else y
    left = left - basis @ (basis.T @ left)
    effects = "" if groups is None else f"the effects of {groups.labels.name!r}"
    refuse_perfect_fit(variables.outcome, y, left, z_within, variables.names, effects)
    y_scale = float(np.linalg.norm(left) / n**0.5)

    origin = np.zeros(k)
    if has_level and has_equal_rows(networks.w) and not estimator.published:
        if groups is None:
            origin = y.mean() * _constant_coefficients(z, inverse @ constant)
        y = y_within
    z = z @ inverse if estimator.published else basis

    w = networks.w
    m = networks.m
    rates = [growth_rate(w)]
    scaled = scaled_m = w / rates[0]
    if m is w:
        rates.append(rates[0] * networks.ratio)
    elif m is not None:
        rates.append(growth_rate(m))
        scaled_m = m / rates[1]
    errors = None if m is None else scaled_m
    model = NetworkModel(
        y / y_scale, z * n**0.5, scaled, errors, networks.blocks, groups is not None
    )
    return model, Scaling(y_scale, inverse * y_scale * n**0.5, np.array(rates), origin)


def _constant_coefficients(z: Floats, solved: Floats) -> Floats:
    """Write the constant in terms of Z, exactly if it is one of the columns."""
    is_intercept = (z == 1).all(axis=0)
    return is_intercept.astype(float) if is_intercept.any() else solved
