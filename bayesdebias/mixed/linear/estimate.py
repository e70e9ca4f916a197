"""One linear mixed model, fitted on arrays."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from bayesdebias._errors import ConvergenceError, IdentificationError
from bayesdebias.mixed.linear.likelihood import MixedLikelihood, ProfiledFit
from bayesdebias.mixed.linear.optimize import Optimum, minimize
from bayesdebias.mixed.linear.structure import Nesting, decorrelate, whiten
from bayesdebias.numerics import Floats

_EXACT = 1e-13  # a residual variance this far below the total is beyond double precision
_RHO_GRID = np.array([-4.0, -2.0, -1.0, -0.4, 0.0, 0.4, 1.0, 2.0, 4.0])  # as atanh ρ
_RHO_EDGE = 6.0  # a correlation of 0.99999, which is a unit root


@dataclass(frozen=True)
class Prediction:
    """The random effects given the data, by level from the innermost."""

    effects: list[Floats]  # (q, k, G): the mean, then a root of the conditional covariance
    residuals: Floats  # y - Xβ - Zb


@dataclass(frozen=True)
class MixedFit:
    """A maximum of the likelihood, in the units of the data."""

    beta: Floats
    bread: Floats  # (X'V⁻¹X)⁻¹
    sigma2: float
    rho: float  # the errors' correlation at a lag of one
    loglik: float
    optimum: Optimum
    structure: Nesting
    data: Floats
    likelihood: MixedLikelihood
    profile: ProfiledFit

    @property
    def cov(self) -> Floats:
        """The model-based covariance of β."""
        return self.sigma2 * self.bread

    @property
    def gamma(self) -> Floats:
        """The covariance Γ of the random effects, block diagonal through the levels."""
        return self.sigma2 * self.optimum.factor @ self.optimum.factor.T

    def predict(self, beta: Floats) -> Prediction:
        """Predict the random effects, and find the residuals, at any ``beta``."""
        effects = self.likelihood.effects(self.optimum.factor, self.profile, beta)
        residuals = np.append(-beta, 1.0) @ self.data
        for level, effect in zip(self.structure.levels, effects, strict=True):
            effect[:, 1:] *= self.sigma2**0.5
            residuals -= np.einsum("qn,qn->n", level.design, level.groups.spread(effect[:, 0]))
        return Prediction(effects, residuals)

    def whiten(self, columns: Floats) -> Floats:
        """Multiply (m, n) by a root of Var(y)⁻¹, which keeps each outermost group to itself."""
        return whiten(self.structure, self.optimum.factor, self.rho, columns) / self.sigma2**0.5


def estimate(structure: Nesting, data: Floats, reml: bool) -> MixedFit:
    """Fit ``data``, which is [X, y]' of shape (p + 1, n) and of full rank."""
    likelihood = MixedLikelihood(structure.levels, data, reml)
    if likelihood.within_share() < _EXACT:
        raise IdentificationError(
            "The random effects and the regressors fit every row exactly, so the residual variance "
            "cannot be told from theirs. The outcome must vary within groups, and some groups need "
            "more rows than they have random effects. Simplify the random terms."
        )
    optimum = minimize(likelihood)
    rho = 0.0
    logdet = 0.0
    if structure.lags is not None:
        rho, start = _best_rho(structure, structure.lags, data, reml, optimum.factor)
        likelihood, logdet = serial_likelihood(structure, structure.lags, data, reml, rho)
        optimum = minimize(likelihood, start)
        fresh = minimize(likelihood)
        optimum = fresh if fresh.deviance < optimum.deviance + 1e-7 else optimum
    profile = likelihood.profile(optimum.factor[None])
    contrast = likelihood.to_working @ profile.contrast[0]
    root = likelihood.to_working[:-1, :-1] @ profile.root[0]
    return MixedFit(
        -contrast[:-1] / contrast[-1],
        root @ root.T,
        float(profile.squares[0] / contrast[-1] ** 2 / likelihood.dof),
        rho,
        likelihood.loglik(profile.deviance[0] + logdet),
        optimum,
        structure,
        data,
        likelihood,
        profile,
    )


def serial_likelihood(
    structure: Nesting, lags: Floats, data: Floats, reml: bool, rho: float
) -> tuple[MixedLikelihood, float]:
    """Build the likelihood for errors with autocorrelation ``rho``, and their log determinant."""
    levels = [replace(v, design=decorrelate(v.design, lags, rho)[0]) for v in structure.levels]
    white, logdet = decorrelate(data, lags, rho)
    return MixedLikelihood(levels, white, reml), logdet


def _best_rho(
    structure: Nesting, lags: Floats, data: Floats, reml: bool, start: Floats
) -> tuple[float, Floats]:
    """Profile the likelihood over ρ, on a grid and then by Brent's method."""
    gaps = lags[lags > 0]
    typical = np.median(gaps)
    signed = structure.signed
    tried: dict[float, Floats] = {}

    def as_rho(angle: float) -> float:
        # The search is over the correlation of neighbouring rows, whatever the unit of time.
        return float(np.sign(angle) * np.abs(np.tanh(angle)) ** (1 / typical))

    def deviance(angle: float) -> float:
        likelihood, logdet = serial_likelihood(structure, lags, data, reml, as_rho(angle))
        near = tried[min(tried, key=lambda other: abs(other - angle))] if tried else start
        optimum = minimize(likelihood, near)
        tried[angle] = optimum.factor
        return -2 * likelihood.loglik(optimum.deviance + logdet)

    grid = _RHO_GRID if signed else _RHO_GRID[_RHO_GRID >= 0]
    values = {angle: deviance(angle) for angle in sorted(grid, key=abs)}
    at = int(np.argmin([values[angle] for angle in grid]))
    edges = np.concatenate([[-_RHO_EDGE if signed else 0.0], grid, [_RHO_EDGE]])
    # Shifted to zero at its least, the deviance gives the same search in any units.
    found = optimize.minimize_scalar(
        lambda angle: deviance(angle) - values[grid[at]],
        bounds=(edges[at], edges[at + 2]),
        method="bounded",
        options={"xatol": 1e-6},
    )
    angle = float(found.x if found.fun < 0 else grid[at])
    if abs(angle) > _RHO_EDGE - 0.01:
        raise ConvergenceError(
            "The autocorrelation of the errors runs to 1 or -1, so they are not a stationary "
            "AR(1). Add a trend or a random slope in time, or model the differences."
        )
    return as_rho(angle), tried[angle]
