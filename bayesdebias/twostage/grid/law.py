"""The law of the effects given covariates, from each entry's likelihood (Efron's g-modelling).

A family gives entry j, with covariates x, a law g_j(t) ∝ exp e(t, x) on the nodes t. Its
coefficients maximise the marginal likelihood Σ_j log Σ_t g_j(t) L_j(t), less a ridge penalty.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, TypeAlias

import numpy as np
from scipy import linalg

from bayesdebias.numerics import Floats, ceil_div
from bayesdebias.twostage.grid.nodes import NodeGrid, TiltGrid
from bayesdebias.twostage.grid.shifted import ShiftedLaws
from bayesdebias.twostage.grid.tilted import TiltedLaws

ENOUGH_ENTRIES = 5000  # to place a grid, or to start from
_MOST_LOOSENINGS = 5
_SETTLED = 1.2  # a penalty that would loosen by less than this factor stays as it is
_LEAST_LOG = -300.0  # a floor on log probabilities, so that a product of two cannot be zero
_TOLERANCE = 1e-4  # the squared length of a last step, in standard errors
_ROUGH_TOLERANCE = 3e-3
_MOST_STEPS = 100
# Bumps and skew can mimic a shift. Steps crawl along that ridge, on which any point serves.
_FLAT = 0.25


class Exponent(Protocol):
    """A law's log density up to a constant, at each entry's nodes, with its derivatives."""

    @property
    def value(self) -> Floats:
        """The exponent, (J, K)."""

    def change(self, step: Floats) -> Floats:
        """Give the change (J, K) that a small ``step`` in the coefficients makes."""

    def total(self, weights: Floats) -> Floats:
        """Sum the derivatives (p,) over entries and nodes, with weights (J, K)."""

    def covariance(self, laws: Floats) -> Floats:
        """Sum over entries the covariance (p, p) of the derivatives under laws (J, K)."""


Laws: TypeAlias = ShiftedLaws | TiltedLaws


def laws_on(grid: NodeGrid, covariates: Floats) -> Laws:
    """Give the family that suits a grid, for covariates (J, c) that are centred and whitened."""
    return (
        TiltedLaws(grid, covariates)
        if isinstance(grid, TiltGrid)
        else ShiftedLaws(grid, covariates)
    )


@dataclass(frozen=True)
class Law:
    """One member of a family, and what it makes of the entries' likelihoods."""

    family: Laws
    coefficients: Floats
    exponent: Exponent
    prior: Floats  # (J, K)
    posterior: Floats  # (J, K)
    objective: float  # the penalised log marginal likelihood

    @classmethod
    def at(cls, family: Laws, coefficients: Floats, likelihood: Floats) -> "Law":
        """Apply Bayes' rule to the ``likelihood`` (J, K)."""
        exponent = family.at(coefficients)
        prior = relative_likelihood(exponent.value + family.grid.log_mass)
        prior /= prior.sum(axis=1, keepdims=True)
        posterior = prior * likelihood
        marginal = posterior.sum(axis=1, keepdims=True)
        posterior /= marginal
        objective = (
            np.log(marginal).sum() - family.precision @ (coefficients - family.start) ** 2 / 2
        )
        return cls(family, coefficients, exponent, prior, posterior, float(objective))

    @cached_property
    def score(self) -> Floats:
        """The objective's gradient."""
        family = self.family
        penalty = family.precision * (self.coefficients - family.start)
        return self.exponent.total(self.posterior - self.prior) - penalty

    @cached_property
    def information(self) -> Floats:
        """Minus its Hessian: the information in the true effects, less that which is missing."""
        missing = self.exponent.covariance(self.posterior)
        return self.exponent.covariance(self.prior) - missing + np.diag(self.family.precision)

    @cached_property
    def root(self) -> Floats:
        """A square root of the coefficients' covariance.

        Away from a maximum the information can be negative. Taking its absolute value, and no
        less than the penalty, keeps Newton's steps uphill.
        """
        unit = self.family.precision**-0.5
        values, vectors = linalg.eigh(self.information * np.outer(unit, unit))
        return unit[:, None] * (vectors / np.sqrt(np.maximum(np.abs(values), 1))) @ vectors.T

    def marginal_moments(self) -> tuple[Floats, Floats]:
        """Find the mean (d,) and covariance (d, d) of the effects over all entries."""
        points, mass = self.family.grid.points, self.prior.mean(axis=0)
        centred = points - mass @ points
        return mass @ points, (centred.T * mass) @ centred

    def variance(self, laws: Floats) -> Floats:
        """Average over the entries the covariance (d, d) of the points under ``laws``."""
        points = self.family.grid.points
        means = laws @ points
        return ((points.T * laws.sum(axis=0)) @ points - means.T @ means) / len(laws)

    def widening(self, metric: Floats) -> Floats:
        """Differentiate trace(metric V) in the coefficients, where V is the prior's variance."""
        points = self.family.grid.points
        means = self.prior @ points
        squares = np.einsum("kd,kd->k", points @ metric, points) - 2 * means @ metric @ points.T
        squares -= np.einsum("jk,jk->j", self.prior, squares)[:, None]
        return self.exponent.total(self.prior * squares) / len(means)


def relative_likelihood(log_likelihood: Floats) -> Floats:
    """Exponentiate a table (J, K), scaled so that each entry's largest value is one."""
    shifted = log_likelihood - log_likelihood.max(axis=1, keepdims=True)
    return np.exp(np.maximum(shifted, _LEAST_LOG, out=shifted), out=shifted)


def fit_law(
    family: Laws,
    likelihood: Floats,
    start: Floats | None = None,
    pull: Floats | float = 0.0,
    root: Floats | None = None,
) -> Law | None:
    """Maximise the objective plus pull'coefficients by Newton's method; None if that fails.

    Given the ``root`` of a fit nearby, the steps use that, and stop sooner.
    """
    law = Law.at(family, family.start if start is None else start, likelihood)
    for _ in range(_MOST_STEPS):
        metric = law.root if root is None else root
        standardised = (law.score + pull) @ metric
        length = standardised @ standardised
        if length < (_TOLERANCE if root is None else _ROUGH_TOLERANCE):
            return law
        better = _uphill(law, metric @ standardised, pull, likelihood)
        if better is None:
            break
        law = better
    return law if length < _FLAT else None


def first_fit(family: Laws, likelihood: Floats, start: Floats | None = None) -> Law | None:
    """Fit a law to a few thousand evenly spaced entries, and apply it to them all."""
    some = slice(None, None, ceil_div(len(likelihood), ENOUGH_ENTRIES))
    if some.step == 1:
        return fit_law(family, likelihood, start)
    law = fit_law(replace(family, covariates=family.covariates[some]), likelihood[some], start)
    return law and Law.at(family, law.coefficients, likelihood)


def _uphill(law: Law, step: Floats, pull: Floats | float, likelihood: Floats) -> Law | None:
    """Halve a step until it gains."""
    for _ in range(30):
        trial = Law.at(law.family, law.coefficients + step, likelihood)
        if trial.objective + np.sum(pull * step) > law.objective:
            return trial
        step = step / 2
    return None


def loosened(law: Law, likelihood: Floats) -> Law:
    """Let covariates change the spread as much as the data say, by MacKay's evidence update.

    A fixed penalty would shrink a group whose effects vary widely as if it were like the others,
    and so distort an interaction with that group.
    """
    at = law.family.of_spread
    for _ in range(_MOST_LOOSENINGS if len(at) else 0):
        variances = np.square(law.root[at]).sum(axis=1)
        determined = max(len(at) - law.family.precision[at] @ variances, 1.0)
        factor = float(np.sqrt(law.family.precision[at] @ law.coefficients[at] ** 2 / determined))
        if factor < _SETTLED:
            break
        family = replace(law.family, heterogeneity=factor * law.family.heterogeneity)
        found = fit_law(family, likelihood, law.coefficients)
        if found is None:
            break
        law = found
    return law


def restricted_pull(law: Law, shared: int) -> Floats:
    """Find the gradient of the term that keeps the fitted means from biasing a slope.

    The second stage has ``shared`` of the law's covariates too. Fitting those and an intercept
    leaves too little variance V, which REML restores; in the normal case each adds the gradient of
    ½ trace(V⁻¹(V - P)V⁻¹ V), where P is the posterior variance. The chance fit of each further
    covariate attenuates the slope, and a gradient with -P in place of V - P offsets that.
    """
    if law.family.grid.steps is None:  # a class's mean fixes its variance
        return np.zeros(len(law.coefficients))
    further = law.family.covariates.shape[1] - shared
    variance, remaining = law.variance(law.prior), law.variance(law.posterior)
    inverse = np.linalg.pinv(variance, hermitian=True)
    metric = (shared + 1) * (variance - remaining) - further * remaining
    return law.widening(inverse @ metric @ inverse) / 2


def doubt(law: Law, direction: Floats) -> float:
    """Find the standard error of the log of the effects' variance along a direction (d,)."""
    variance = max(direction @ law.variance(law.prior) @ direction, np.finfo(float).tiny)
    return float(np.linalg.norm(law.widening(np.outer(direction, direction) / variance) @ law.root))


def rounding_share(law: Law, direction: Floats) -> float:
    """Find the share of that variance which is only rounding to the nearest node.

    A sum over nodes h apart integrates a posterior of variance v to within about exp(-2π²v / h²),
    and at worst adds Sheppard's h² / 12.
    """
    grid = law.family.grid
    if grid.steps is None or not direction.any():
        return 0.0
    along = grid.points @ direction
    variances = law.posterior @ along**2 - (law.posterior @ along) ** 2
    steps = law.posterior @ np.linalg.norm(grid.steps * direction, axis=1)
    rounding = steps**2 / 12 * np.exp(-2 * np.pi**2 * variances / steps**2)
    return float(rounding.mean() / (law.prior @ along**2 - (law.prior @ along) ** 2).mean())
