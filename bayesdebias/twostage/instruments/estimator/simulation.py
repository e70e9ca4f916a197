"""Instrumental variables as two stages, with the outcome projected too (designs A and B).

The second stage then has no noise of its own, and its summed score is a quadratic form in the
first stage's coefficients. Its mean and variance are traces, and no draw touches the rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from bayesdebias.numerics import (
    Dependence,
    Floats,
    Ints,
    covariance_root,
    group_sums,
    inflate,
    invert,
    meat,
    positive_part,
    stream,
    symmetric,
)
from bayesdebias.twostage.correction.stage import reliability
from bayesdebias.twostage.correction.theorem import bias, simulate_errors, with_covariance
from bayesdebias.twostage.instruments.estimator.inversion import IVEstimate
from bayesdebias.twostage.instruments.estimator.projection import Projection, contrast

_WELL_CONDITIONED = 1e-8  # the least share of a coefficient's variance that is its own


@dataclass(frozen=True)
class Sampling:
    """The sampling distribution of the first stage's coefficients, from its residuals."""

    projection: Projection
    dependence: Dependence
    power: float  # of the correction for leverage: 0 for HC0, 1/2 for HC2

    @cached_property
    def parts(self) -> list[tuple[float, Ints | None, Floats]]:
        """For each part of the dependence: its weight, its clusters and its residuals."""
        span = self.projection.span
        absorbed = 0.0 if span.effects is None else span.effects.leverage
        count = min(self.dependence.counts, default=np.inf)
        factor = 1.0 if self.power else 1 / (1 - 1 / count)
        residuals = self.projection.residuals
        return [
            (sign * factor, codes, inflate(residuals, span.dense, codes, self.power, absorbed))
            for sign, codes in self.dependence.parts
        ]

    @cached_property
    def cov(self) -> Floats:
        """The joint covariance of the coefficients (p + 1, l + K, p + 1, l + K)."""
        basis = self.projection.span.dense
        terms = []
        for weight, clusters, residuals in self.parts:
            rows = (basis * column[:, None] for column in residuals.T)
            sums = [one if clusters is None else group_sums(one, clusters) for one in rows]
            terms.append(weight * meat(np.hstack(sums)))
        cov = terms[0]
        if len(terms) > 1:
            cov = positive_part(np.sum(terms, axis=0), np.sqrt(np.diag(terms[0])))
        return cov.reshape(2 * (len(cov) // basis.shape[1], basis.shape[1]))

    @property
    def instruments_cov(self) -> Floats:
        """The same for the instruments alone (p + 1, K, p + 1, K)."""
        count = self.projection.span.n_controls
        return self.cov[:, count:, :, count:]

    def noise(self) -> Floats:
        """Find the expected cross-products (p + 1, p + 1) of the errors in the fitted values."""
        return np.einsum("aibi->ab", self.instruments_cov)

    def times(self, a: int, b: int, values: Floats) -> Floats:
        """Multiply ``values`` (n, m) by the rows' covariance between residuals a and b."""
        total = np.zeros_like(values)
        for weight, clusters, residuals in self.parts:
            rows = values * residuals[:, [b]]
            sums = rows if clusters is None else group_sums(rows, clusters)[clusters]
            total += weight * residuals[:, [a]] * sums
        return total


@dataclass(frozen=True)
class Corrected:
    """Corrected endogenous coefficients, with the slope and extra variance of their equations."""

    theta: Floats
    jacobian: Floats
    extra_variance: Floats  # (p, p), of the quadratic part of the score


Solver = Callable[[Sampling], Corrected]


def fixed_point(sampling: Sampling) -> Corrected:
    """Solve θ = plug-in - bias(θ), which is linear in θ."""
    projection = sampling.projection
    spare_cov = projection.spare(sampling.instruments_cov)
    noise = np.einsum("aibi->ab", spare_cov)
    total = projection.slopes.T @ projection.on_instruments
    jacobian = total[:, :-1] - noise[:-1, :-1]
    remedy = "Leave inference and covariance at their defaults, which allow for weak instruments."
    reliability(total[:, :-1], jacobian, remedy)
    theta = invert(jacobian) @ (total[:, -1] - noise[:-1, -1])
    # The estimated slopes hold their own noise already, so only this term of Bekker's is left.
    cross = np.einsum("aibj,b->aij", spare_cov[:-1], contrast(theta))
    extra = positive_part(symmetric(np.einsum("aij,bji->ab", cross, cross)))
    return Corrected(theta, jacobian, extra)


def simulate(
    sampling: Sampling, correction: str, count: int, seed: int, solver: Solver = fixed_point
) -> IVEstimate:
    """Correct the estimate, and draw ``count`` of its errors as in Theorem 4.2."""
    projection = sampling.projection
    noise = _draw_noise(sampling, count, seed)
    found = solver(sampling) if correction == "iterated" else _one_step(sampling, noise, correction)
    bread = projection.bread(found.jacobian)
    cov = symmetric(bread @ _score_variance(sampling, found) @ bread.T)

    means = _conditional_means(projection, noise, found.theta)
    errors, _ = simulate_errors(bread, np.zeros_like(cov), means, stream(seed, 3), count)
    errors = with_covariance(errors, cov)  # which is known without simulation
    if correction == "median":
        errors -= np.median(errors, axis=0)
    elif correction == "none":
        errors += bread[:, projection.span.n_controls :] @ _mean_score(sampling)
    params = projection.params(found.theta)
    return IVEstimate(params, cov, draws=params - errors)


def _one_step(sampling: Sampling, noise: Floats, correction: str) -> Corrected:
    """Take the bias at the plug-in estimate off it, equation (8)."""
    projection = sampling.projection
    theta = projection.two_sls
    jacobian = projection.slopes.T @ projection.slopes
    if correction == "mean":
        theta = theta - invert(jacobian) @ _mean_score(sampling)
    elif correction == "median":
        means = _conditional_means(projection, noise, theta)[:, projection.span.n_controls :]
        theta = theta - bias(invert(jacobian), means, median=True)
    blocks = sampling.instruments_cov
    cross = np.einsum("aibj,b->aij", blocks, contrast(theta))
    own = np.einsum("a,aij->ij", contrast(theta), cross)
    squares = np.einsum("aibj,ij->ab", blocks[:-1, :, :-1], own)
    return Corrected(theta, jacobian, squares + np.einsum("aij,bji->ab", cross[:-1], cross[:-1]))


def _mean_score(sampling: Sampling) -> Floats:
    """Find the mean of E (p,) at the plug-in estimate, which is a trace."""
    return sampling.noise()[:-1] @ contrast(sampling.projection.two_sls)


def _score_variance(sampling: Sampling, found: Corrected) -> Floats:
    """Find the variance of E (l + p, l + p): that of its linear part, and the rest."""
    count = sampling.projection.span.n_controls
    weights = contrast(found.theta)
    own = np.einsum("a,aij->ij", weights, np.einsum("aibj,b->aij", sampling.cov, weights))
    loading = linalg.block_diag(np.eye(count), sampling.projection.slopes)
    variance = loading.T @ own @ loading
    variance[count:, count:] += found.extra_variance
    return variance


def _draw_noise(sampling: Sampling, count: int, seed: int) -> Floats:
    """Draw errors (count / 2, p + 1, l + K) in the coefficients; each is used with both signs."""
    shape = sampling.cov.shape[:2]
    cov = sampling.cov.reshape(shape[0] * shape[1], -1)
    standard = stream(seed, 2).standard_normal((count // 2, len(cov)))
    try:  # with many instruments, this root is far the quicker
        root = np.linalg.cholesky(cov)
        usable = (np.diag(root) ** 2 > _WELL_CONDITIONED * np.diag(cov)).all()
    except np.linalg.LinAlgError:
        usable = False
    if usable:
        draws = linalg.blas.dtrmm(1.0, root, standard.T, lower=True, overwrite_b=True)
        return draws.T.reshape(-1, *shape)
    return (standard @ covariance_root(cov).T).reshape(-1, *shape)


def _conditional_means(projection: Projection, noise: Floats, theta: Floats) -> Floats:
    """Find the paper's E (count, l + p) for each draw."""
    count = projection.span.n_controls
    errors = np.einsum("sai,a->si", noise, contrast(theta))
    linear = np.hstack([errors[:, :count], errors[:, count:] @ projection.slopes])
    quadratic = np.zeros_like(linear)
    quadratic[:, count:] = np.einsum("sai,si->sa", noise[:, :-1, count:], errors[:, count:])
    return np.vstack([quadratic + linear, quadratic - linear])
