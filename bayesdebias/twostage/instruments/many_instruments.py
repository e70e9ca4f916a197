"""Instrumental variables as two stages, with the outcome projected too (designs A and B).

The second stage then has no noise of its own, and its summed score is a quadratic form in the
first stage's coefficients. Its mean and variance are traces, and no draw touches the rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas

from bayesdebias._errors import IdentificationError
from bayesdebias.numerics import (
    Floats,
    Ints,
    column_scales,
    covariance_root,
    group_sums,
    inflate,
    invert,
    meat,
    orthonormal,
    stream,
    symmetric,
)
from bayesdebias.twostage.correction.stage import is_weak, reliability
from bayesdebias.twostage.correction.theorem import with_covariance


@dataclass(frozen=True)
class Projection:
    """The p endogenous regressors and the outcome, regressed on l controls and K instruments."""

    basis: Floats  # (n, l + K), orthonormal, with the controls first
    to_user: Floats  # (l, l), from that basis to the controls' own coefficients
    targets: Floats  # (n, p + 1), the outcome last
    coefficients: Floats  # (l + K, p + 1)
    clusters: Ints | None
    power: float  # of the correction for leverage
    absorbed: Floats | float  # each row's leverage from group effects already taken out

    @classmethod
    def of(
        cls,
        controls: Floats,
        instruments: Floats,
        targets: Floats,
        clusters: Ints | None,
        power: float = 0.0,
        absorbed: Floats | float = 0.0,
    ) -> "Projection":
        """Run the first stage, and refuse instruments that leave a regressor unidentified."""
        basis, transform = orthonormal(np.hstack([controls, instruments]))
        count = controls.shape[1]
        to_user, coefficients = transform[:count, :count], basis.T @ targets
        found = cls(basis, to_user, targets, coefficients, clusters, power, absorbed)
        net = targets[:, :-1] - basis[:, :count] @ coefficients[:count, :-1]
        explained = np.linalg.svd(found.slopes / np.linalg.norm(net, axis=0), compute_uv=False)
        if len(explained) < net.shape[1] or explained[-1] < 1e-7:
            raise IdentificationError(
                "The instruments do not predict every endogenous regressor, beyond the other "
                "terms. Give at least one relevant instrument for each."
            )
        return found

    @property
    def n_controls(self) -> int:
        """The number of exogenous regressors."""
        return len(self.to_user)

    @property
    def slopes(self) -> Floats:
        """The instruments' coefficients (K, p) for the endogenous regressors."""
        return self.coefficients[self.n_controls :, :-1]

    @cached_property
    def residuals(self) -> Floats:
        """The first stage's residuals (n, p + 1), corrected for leverage."""
        plain = self.targets - self.basis @ self.coefficients
        return inflate(plain, self.basis, self.clusters, self.power, self.absorbed)

    @cached_property
    def cov(self) -> Floats:
        """The joint covariance of the coefficients (p + 1, l + K, p + 1, l + K)."""
        scores = np.hstack([self.sums(self.basis * one[:, None]) for one in self.residuals.T])
        return meat(scores).reshape(2 * self.coefficients.shape[::-1])

    @cached_property
    def two_sls(self) -> Floats:
        """The plug-in estimates (p,) for the endogenous regressors."""
        scales = column_scales(self.slopes)
        outcome = self.coefficients[self.n_controls :, -1]
        return np.linalg.lstsq(self.slopes / scales, outcome)[0] / scales

    @cached_property
    def spare(self) -> Floats:
        """The projector (K, K) off the fitted regressors, along which noise causes no bias."""
        fitted = orthonormal(self.slopes)[0]
        return np.eye(len(fitted)) - fitted @ fitted.T

    def sums(self, scores: Floats) -> Floats:
        """Sum scores within clusters, scaled so that their outer product is a variance."""
        if self.clusters is None:
            return scores
        count = self.clusters.max() + 1
        return group_sums(scores, self.clusters) * (1 if self.power else (1 - 1 / count) ** -0.5)

    def noise(self, weight: Floats | None = None) -> Floats:
        """Find the expected cross-products (p + 1, p + 1) of the errors in the fitted values."""
        blocks = self.cov[:, self.n_controls :, :, self.n_controls :]
        return (
            np.einsum("aibi->ab", blocks)
            if weight is None
            else np.einsum("aibj,ij->ab", blocks, weight)
        )

    def params(self, theta: Floats) -> Floats:
        """Complete the endogenous coefficients with those of the controls, which come first."""
        controls = self.coefficients[: self.n_controls] @ np.append(-theta, 1.0)
        return np.concatenate([self.to_user @ controls, theta])

    def bread(self, jacobian: Floats) -> Floats:
        """Turn the controls' and the instruments' scores into errors in the parameters."""
        count, inverse = self.n_controls, invert(jacobian)
        across = -self.to_user @ self.coefficients[:count, :-1] @ inverse
        return np.block([[self.to_user, across], [np.zeros((len(inverse), count)), inverse]])

    def two_sls_cov(self) -> Floats:
        """Estimate the usual sandwich covariance of two-stage least squares."""
        count, contrast = self.n_controls, np.append(-self.two_sls, 1.0)
        controls = self.basis[:, :count]
        errors = self.targets @ contrast - controls @ (self.coefficients[:count] @ contrast)
        scores = np.hstack([controls, self.basis[:, count:] @ self.slopes]) * errors[:, None]
        return meat(scores @ self.bread(self.slopes.T @ self.slopes).T, self.clusters)

    def strength(self) -> tuple[Floats, bool]:
        """Give each regressor's effective F (Montiel Olea and Pflueger 2013), and judge them."""
        total, noise = self.slopes.T @ self.slopes, self.noise()[:-1, :-1]
        values, vectors = np.linalg.eig(invert(total) @ noise)
        worst, count = vectors[:, np.argmax(values.real)].real, self.n_controls
        blocks = np.einsum("a,aibj,b->ij", worst, self.cov[:-1, count:, :-1, count:], worst)
        fitted, share = self.slopes @ worst, 1 - values.real.max()
        sd = np.sqrt(4 * fitted @ blocks @ fitted + 2 * (blocks**2).sum())
        with np.errstate(divide="ignore"):
            return np.diag(total) / np.diag(noise), is_weak(share, share * (fitted @ fitted) / sd)


@dataclass(frozen=True)
class Corrected:
    """Corrected endogenous coefficients, with the slope and extra variance of their equations."""

    theta: Floats
    jacobian: Floats
    quadratic: Floats | None = None  # (p, p), if not that of independent rows or clusters


Solver = Callable[[Projection], Corrected]


def fixed_point(projection: Projection) -> Corrected:
    """Solve θ = plug-in - bias(θ), which is linear in θ."""
    slopes, outcome = projection.slopes, projection.coefficients[projection.n_controls :, -1]
    noise, total = projection.noise(projection.spare), slopes.T @ slopes
    jacobian = total - noise[:-1, :-1]
    remedy = "Use stronger instruments or fewer of them, or correction='mean' for a partial one."
    reliability(total, jacobian, remedy)
    return Corrected(invert(jacobian) @ (slopes.T @ outcome - noise[:-1, -1]), jacobian)


def infer(
    projection: Projection, correction: str, count: int, seed: int, solver: Solver = fixed_point
) -> tuple[Floats, Floats, Floats]:
    """Give the parameters, their covariance, and ``count`` draws of the confidence distribution."""
    controls, slopes, theta = projection.n_controls, projection.slopes, projection.two_sls
    found = Corrected(theta, slopes.T @ slopes)
    noise = _noise(projection, count, seed)

    def bias(theta: Floats) -> Floats:
        return projection.noise()[:-1] @ np.append(-theta, 1.0)

    if correction == "iterated":
        found = solver(projection)
    elif correction != "none":
        errors = _scores(projection, noise, theta)[:, controls:] @ invert(found.jacobian).T
        median = np.median(errors, axis=0)
        step = median if correction == "median" else invert(found.jacobian) @ bias(theta)
        found = Corrected(theta - step, found.jacobian)

    contrast, bread = np.append(-found.theta, 1.0), projection.bread(found.jacobian)
    cross = np.einsum("aibj,b->aij", projection.cov, contrast)
    own = np.einsum("a,aij->ij", contrast, cross)
    loading = np.zeros((len(own), controls + len(theta)))
    loading[:controls, :controls], loading[controls:, controls:] = np.eye(controls), slopes
    filling = loading.T @ own @ loading
    cross, own = cross[:-1, controls:, controls:], own[controls:, controls:]
    if correction != "iterated":
        blocks = projection.cov[:-1, controls:, :-1, controls:]
        extra = np.einsum("aibj,ij->ab", blocks, own) + np.einsum("aij,bji->ab", cross, cross)
    elif found.quadratic is None:
        # The estimated slopes hold their own noise already, so only this term of Bekker's is left.
        cross = cross @ projection.spare
        extra = np.einsum("aij,bji->ab", cross, cross)
        values, vectors = np.linalg.eigh(symmetric(extra))
        extra = extra if values[0] >= 0 else (vectors * np.maximum(values, 0)) @ vectors.T
    else:
        extra = found.quadratic
    filling[controls:, controls:] += extra
    cov = symmetric(bread @ filling @ bread.T)

    errors = with_covariance(_scores(projection, noise, found.theta) @ bread.T, cov)
    if correction == "median":
        errors -= np.median(errors, axis=0)
    elif correction == "none":
        errors += bread[:, controls:] @ bias(theta)
    params = projection.params(found.theta)
    return params, cov, params - errors[stream(seed, 3).permutation(count)]


def _noise(projection: Projection, count: int, seed: int) -> Floats:
    """Draw errors (count / 2, p + 1, l + K) in the coefficients; each is used with both signs."""
    shape = projection.cov.shape[:2]
    cov = projection.cov.reshape(shape[0] * shape[1], -1)
    standard = stream(seed, 2).standard_normal((count // 2, len(cov)))
    try:  # with many instruments, this root is far the quicker
        root = np.linalg.cholesky(cov)
        usable = (np.diag(root) ** 2 > 1e-8 * np.diag(cov)).all()
    except np.linalg.LinAlgError:
        usable = False
    if usable:
        return blas.dtrmm(1.0, root, standard.T, lower=True, overwrite_b=True).T.reshape(-1, *shape)
    return (standard @ covariance_root(cov).T).reshape(-1, *shape)


def _scores(projection: Projection, noise: Floats, theta: Floats) -> Floats:
    """Find the paper's E (count, l + p) for each draw."""
    count = projection.n_controls
    errors = np.einsum("sai,a->si", noise, np.append(-theta, 1.0))
    linear = np.hstack([errors[:, :count], errors[:, count:] @ projection.slopes])
    quadratic = np.zeros_like(linear)
    quadratic[:, count:] = np.einsum("sai,si->sa", noise[:, :-1, count:], errors[:, count:])
    return np.vstack([quadratic + linear, quadratic - linear])
