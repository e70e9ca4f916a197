"""The law of the effects given covariates, from each entry's likelihood (Efron's g-modelling).

On nodes t with statistics s(t), entry j with covariates x has

    g_j(t) ∝ exp(a's(t) + x'Γ s(t)),

and (a, Γ) maximise the marginal likelihood Σ_j log Σ_t g_j(t) L_j(t), less a ridge penalty.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from bayesdebias.numerics import Floats
from bayesdebias.twostage.grid.nodes import FREE, NodeGrid

_SHAPE_TILT = 0.5  # least prior standard deviation of all covariates' effect on spread and shape
_MOST_LOOSENINGS = 5
_SETTLED = 1.2  # a penalty that would loosen by less than this factor stays as it is
_LEAST_LOG = -300.0  # a floor on log probabilities, so that a product of two cannot be zero
_TOLERANCE = 1e-6  # the squared length of a last step, in standard errors
_ROUGH_TOLERANCE = 1e-3
_MOST_STEPS = 100


@dataclass(frozen=True)
class TiltedLaws:
    """The laws on a grid that covariates (J, c), which are centred and whitened, may tilt."""

    grid: NodeGrid
    covariates: Floats
    shape_tilt: float = _SHAPE_TILT

    @cached_property
    def precision(self) -> Floats:
        """The ridge penalty of each coefficient: a, and then Γ row by row."""
        count, axes = self.covariates.shape[1], self.grid.points.shape[1]
        tilts = np.full((count, self.grid.n_tilted), count / self.shape_tilt**2)
        tilts[:, :axes] = FREE**-2
        return np.append(self.grid.scales**-2, tilts)

    @cached_property
    def start(self) -> Floats:
        """The coefficients of a plain law without covariates, towards which the penalty pulls."""
        return np.append(self.grid.start, np.zeros(len(self.precision) - len(self.grid.start)))

    def exponent(self, coefficients: Floats) -> Floats:
        """Compute a's(t) + x'Γs(t), (J, K)."""
        statistics, tilted = self.grid.statistics, self.grid.n_tilted
        common, tilts = np.split(coefficients, [statistics.shape[1]])
        slopes = self.covariates @ tilts.reshape(-1, tilted)
        return statistics @ common + slopes @ statistics[:, :tilted].T

    def total(self, weights: Floats) -> Floats:
        """Sum the exponent's derivatives (p,) over entries and nodes, with weights (J, K)."""
        means = weights @ self.grid.statistics
        return np.append(means.sum(axis=0), self.covariates.T @ means[:, : self.grid.n_tilted])

    def covariance(self, laws: Floats) -> Floats:
        """Sum over entries the covariance (p, p) of those derivatives under laws (J, K)."""
        statistics, tilted, x = self.grid.statistics, self.grid.n_tilted, self.covariates
        means = laws @ statistics
        common = (statistics.T * laws.sum(axis=0)) @ statistics - means.T @ means
        count, size = x.shape[1], statistics.shape[1]
        cross = np.empty((count, tilted, size))
        tilts = np.empty((count, tilted, count, tilted))
        for a in range(tilted):
            own = laws @ (statistics * statistics[:, [a]]) - means * means[:, [a]]
            cross[:, a] = x.T @ own
            for b in range(tilted):
                tilts[:, a, :, b] = (x.T * own[:, b]) @ x
        lower = cross.reshape(-1, size)
        return np.block([[common, lower.T], [lower, tilts.reshape(len(lower), len(lower))]])


@dataclass(frozen=True)
class Law:
    """One member of a family, and what it makes of the entries' likelihoods."""

    family: TiltedLaws
    coefficients: Floats
    prior: Floats  # (J, K)
    posterior: Floats  # (J, K)
    objective: float  # the penalised log marginal likelihood

    @classmethod
    def at(cls, family: TiltedLaws, coefficients: Floats, likelihood: Floats) -> "Law":
        """Apply Bayes' rule to the ``likelihood`` (J, K)."""
        prior = relative_likelihood(family.exponent(coefficients) + family.grid.log_mass)
        prior /= prior.sum(axis=1, keepdims=True)
        posterior = prior * likelihood
        marginal = posterior.sum(axis=1, keepdims=True)
        posterior /= marginal
        objective = (
            np.log(marginal).sum() - family.precision @ (coefficients - family.start) ** 2 / 2
        )
        return cls(family, coefficients, prior, posterior, float(objective))

    @cached_property
    def score(self) -> Floats:
        """The objective's gradient."""
        family = self.family
        penalty = family.precision * (self.coefficients - family.start)
        return family.total(self.posterior - self.prior) - penalty

    @cached_property
    def information(self) -> Floats:
        """Minus its Hessian: the information in the true effects, less that which is missing."""
        family = self.family
        missing = family.covariance(self.posterior)
        return family.covariance(self.prior) - missing + np.diag(family.precision)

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
        return self.family.total(self.prior * squares) / len(means)


def relative_likelihood(log_likelihood: Floats) -> Floats:
    """Exponentiate a table (J, K), scaled so that each entry's largest value is one."""
    shifted = log_likelihood - log_likelihood.max(axis=1, keepdims=True)
    return np.exp(np.maximum(shifted, _LEAST_LOG, out=shifted), out=shifted)


def fit_law(
    family: TiltedLaws,
    likelihood: Floats,
    start: Floats | None = None,
    pull: Floats | float = 0.0,
    roughly: bool = False,
) -> Law | None:
    """Maximise the objective plus pull'coefficients by Newton's method; None if that fails."""
    law = Law.at(family, family.start if start is None else start, likelihood)
    for _ in range(_MOST_STEPS):
        standardised = (law.score + pull) @ law.root
        if standardised @ standardised < (_ROUGH_TOLERANCE if roughly else _TOLERANCE):
            return law
        step = law.root @ standardised
        for _ in range(30):
            trial = Law.at(family, law.coefficients + step, likelihood)
            if trial.objective + np.sum(pull * step) > law.objective:
                break
            step /= 2
        else:
            return None
        law = trial
    return None


def loosened(law: Law, likelihood: Floats) -> Law:
    """Let covariates change the spread as much as the data say, by MacKay's evidence update.

    A fixed penalty would shrink a group whose effects vary widely as if it were like the others,
    and so distort an interaction with that group.
    """
    grid, count = law.family.grid, law.family.covariates.shape[1]
    is_shape = np.tile(np.arange(grid.n_tilted) >= grid.points.shape[1], count)
    at = len(grid.scales) + np.flatnonzero(is_shape)
    for _ in range(_MOST_LOOSENINGS if len(at) else 0):
        variances = np.square(law.root[at]).sum(axis=1)
        determined = max(len(at) - law.family.precision[at] @ variances, 1.0)
        scale = float(np.sqrt(count * np.square(law.coefficients[at]).sum() / determined))
        if scale < _SETTLED * law.family.shape_tilt:
            break
        found = fit_law(replace(law.family, shape_tilt=scale), likelihood, law.coefficients)
        if found is None:
            break
        law = found
    return law


def with_covariates(law: Law, covariates: Floats, likelihood: Floats) -> Law | None:
    """Refit with whitened ``covariates`` that span the present ones."""
    old = law.family
    common, tilts = np.split(law.coefficients, [len(old.grid.scales)])
    slopes = old.covariates @ tilts.reshape(-1, old.grid.n_tilted)
    start = np.append(common, covariates.T @ slopes / len(covariates))
    return fit_law(replace(old, covariates=covariates), likelihood, start)


def mean_by_spread(law: Law) -> Floats:
    """Multiply each entry's mean by the tilt in its spread, (J, d).

    A normal's linear coefficient is its mean times its precision. Without this product, a
    covariate would have to move the mean most where the effects vary most.
    """
    family, axes = law.family, law.family.grid.points.shape[1]
    tilts = law.coefficients[len(family.grid.scales) :].reshape(-1, family.grid.n_tilted)
    means = law.prior @ family.grid.points
    return (means - means.mean(axis=0)) * (family.covariates @ tilts[:, axes:])


def restricted_pull(law: Law) -> Floats:
    """Find the gradient of the term that turns maximum likelihood into REML.

    Fitting c + 1 means leaves too little variance, and the whole shortfall is taken from the
    effects, never from their noise. In the normal case the term is (c + 1) / 2 times the log
    determinant of the estimates' covariance, whose inverse is V⁻¹(V - posterior variance)V⁻¹.
    """
    if law.family.grid.steps is None:  # a class's mean fixes its variance
        return np.zeros(len(law.coefficients))
    variance = law.variance(law.prior)
    inverse = np.linalg.pinv(variance, hermitian=True)
    metric = inverse @ (variance - law.variance(law.posterior)) @ inverse
    return (law.family.covariates.shape[1] + 1) / 2 * law.widening(metric)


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
