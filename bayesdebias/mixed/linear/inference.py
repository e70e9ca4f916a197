"""The covariance of β in a mixed model, and its degrees of freedom."""

import numpy as np
from scipy import stats

from bayesdebias.mixed.linear.estimate import MixedFit, serial_likelihood
from bayesdebias.mixed.linear.likelihood import MixedLikelihood
from bayesdebias.mixed.linear.optimize import FLAT, local_chart
from bayesdebias.numerics import (
    Dependence,
    Floats,
    Ints,
    LeverageSandwich,
    meat,
    orthonormal,
    satterthwaite,
)

_STEP = 1e-3  # of central differences, relative to a variance parameter; they err by its square


def model_dof(fit: MixedFit) -> Floats:
    """Find each coefficient's degrees of freedom (Satterthwaite), from the observed information."""
    likelihood = fit.likelihood.condensed()
    hessian, around, lengths = local_chart(likelihood, fit.optimum.factor, _STEP)
    points = np.concatenate([*around, fit.optimum.factor[None]])
    at_rho = _evaluate(likelihood, 0.0, points)
    gradient = _slopes(at_rho, lengths)[:, 1:]
    lags = fit.structure.lags
    shift = _STEP * (1 - abs(fit.rho))
    if lags is not None and (fit.structure.signed or fit.rho > shift):  # else ρ is at its bound
        at_rho, ahead, behind = (
            _evaluate(
                *serial_likelihood(fit.structure, lags, fit.data, likelihood.reml, rho), points
            )
            for rho in (fit.rho, fit.rho + shift, fit.rho - shift)
        )
        length = _STEP * likelihood.nobs**0.5
        in_rho = (ahead - behind) / (2 * length)
        across = _slopes(in_rho, lengths)[:, :1]
        bend = (ahead + behind - 2 * at_rho)[-1:, :1] / length**2
        hessian = np.block([[hessian, across], [across.T, bend]])
        gradient = np.vstack([gradient, in_rho[-1, 1:]])
    return np.maximum(satterthwaite(gradient, hessian, likelihood.dof, FLAT), 1.0)


def clustered(
    white: Floats, influence: Floats, beta: Floats, clusters: Ints, small_sample: bool
) -> tuple[Floats, Floats]:
    """Give CR2 with Bell and McCaffrey's degrees of freedom, or else the plain sandwich.

    ``white`` is the whitened [X, y]', and ``beta`` errs by ``influence``' times its errors.
    """
    residuals = np.append(-beta, 1.0) @ white
    if not small_sample:
        return meat(influence * residuals[:, None], clusters), np.full(len(beta), np.inf)
    basis = orthonormal(white[:-1].T)[0]
    sandwich = LeverageSandwich(basis, influence, Dependence.clustered(clusters))
    return sandwich.covariance(residuals), sandwich.dof


def least_squares_influence(x: Floats) -> Floats:
    """Compute X(X'X)⁻¹, (n, p), from X' (p, n)."""
    basis, transform = orthonormal(x.T)
    return basis @ transform.T


def coverage_under(restricted: MixedFit, fit: MixedFit, dof: Floats) -> Floats:
    """Find how often the 95% intervals of ``fit`` would cover, were those of REML exact."""
    half_width = stats.t.ppf(0.975, dof) * np.sqrt(fit.cov.diagonal() / restricted.cov.diagonal())
    return 1 - 2 * stats.t.sf(half_width, model_dof(restricted))


def _evaluate(likelihood: MixedLikelihood, logdet: float, factors: Floats) -> Floats:
    """Give minus twice the log-likelihood, then the log variances of β, at each Λ: (B, 1 + p)."""
    rows = []
    for batch in likelihood.batches(factors):
        profile = likelihood.profile(batch)
        deviance = profile.deviance - 2 * likelihood.loglik(logdet)
        rows.append(np.column_stack([deviance, np.log(likelihood.variances(profile))]))
    return np.concatenate(rows)


def _slopes(values: Floats, lengths: Floats) -> Floats:
    """Take central differences of values at k points ahead, k behind, and the centre."""
    ahead, behind = np.split(values[:-1], 2)
    return (ahead - behind) / (2 * lengths[:, None])
