"""Corrected least squares on noisy estimates (Fuller 1987), with the theorem's variance exact.

The m moving columns hold noise N = B R z, where R is the estimates' root and B takes entries to
rows. Ñ is what the fixed columns and absorbed effects leave of N, and γ is the moving columns'
coefficients, with -1 for a generated outcome. The corrected score is

    ψ(θ) = X'W(y - Xθ) + Cγ,    C = E[Ñ'WÑ].

Its conditional mean E is linear plus quadratic in z, so Var(E) needs no draws of E itself.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesdebias.numerics import Dependence, Floats, group_sums, invert, symmetric
from bayesdebias.twostage.correction.estimates import Estimated
from bayesdebias.twostage.correction.stage import Solution, reliability
from bayesdebias.twostage.second.moving_columns import LinearColumns
from bayesdebias.twostage.second.noisy_regressors import NoisyRegressors

# With S probes, simulation adds at most 1 / S to a variance, and nothing for independent entries.
_PROBE_CELLS, _PROBES = 3e7, (32, 512)
# A variance is averaged over the probes and the clusters, and then errs by at most 3%.
_VARIANCE_TERMS, _FEWEST_VARIANCE_PROBES = 2048, 8
_REMEDY = (
    "Give the first stage more data for each entry. If the estimates are already shrunk, or the "
    "prior can be trusted, pass pooled=True."
)


@dataclass(frozen=True)
class CorrectedLeastSquares:
    """A linear stage whose columns are linear in the estimates, and net of its fixed columns."""

    rows: NoisyRegressors
    estimated: Estimated

    @cached_property
    def solution(self) -> Solution:
        """The root of the corrected score."""
        rows = self.rows
        jacobian = -self._gram
        jacobian[self._noisy, self._noisy] += self._row_noise.sum(axis=2)[: self._g, : self._g]
        if self._pull is not None:
            cross = (self._pull[: self._g] * rows.weights) @ rows.x
            jacobian[self._noisy] += cross
            jacobian[:, self._noisy] += cross.T
        share = reliability(-self._gram, jacobian, _REMEDY)[0]
        origin = np.zeros(len(jacobian))
        theta = -invert(jacobian) @ self.scores(origin, origin).sum(axis=0)
        evidence = {"converged": True, "iterations": 1, "reliability": share}
        evidence["draws_used"] = self._probes.count
        return Solution(theta, self.scores(theta, theta), jacobian, evidence)

    def scores(self, theta: Floats, fitted: Floats) -> Floats:
        """Give each row's part (n, k) of ψ(θ), with the residuals of X'W(y - Xθ) at ``fitted``."""
        x, y, weights = self.rows.x, self.rows.y, self.rows.weights
        gamma = self.rows.moving_slopes(theta)
        scores = x * (weights * (y - x @ fitted))[:, None]
        scores[:, self._noisy] += np.einsum("abn,b->na", self._row_noise[: self._g], gamma)
        if self._pull is not None:  # a shared row pulled its own entry towards its own errors
            scores[:, self._noisy] -= (self._pull[: self._g] * weights * (y - x @ theta)).T
            scores += x * (weights * (gamma @ self._pull))[:, None]
        return scores

    def null_scores(self, theta: Floats) -> Floats:
        """Give the rows whose spread estimates the score's variance if θ is the true value.

        As in the Anderson-Rubin test, what X explains of the residuals is not counted as error.
        Without noise the test is then the usual one.
        """
        total = self.solution.jacobian @ (theta - self.solution.theta)
        return self.scores(theta, theta + invert(self._gram) @ total)

    def first_stage_variance(self, theta: Floats) -> Floats:
        """Find Var(E) (k, k): LL' for L = X'W B_γ R, plus the quadratic term that X lacks."""
        gamma = self.rows.moving_slopes(theta)
        loadings = self._to_sources(gamma, self.rows.x)
        variance = loadings.T @ loadings

        def crossed(rows: NoisyRegressors, which: slice) -> list[Floats]:
            noise = rows.columns(which, 1.0, net=True)[0]
            shift = np.tensordot(gamma, noise, 1).T
            left = [self._to_sources(gamma, one.T) for one in noise[: self._g]]
            right = [self._to_sources(one, shift) for one in np.eye(len(gamma))[: self._g]]
            return [np.einsum("aos,bos->ab", left, right)]

        if self._g:
            few = self._few(self.estimated.n_sources, self._probes)
            variance[self._noisy, self._noisy] += symmetric(few.mean(crossed)[0])
        return variance

    def plain_own_variance(self) -> Floats:
        """Find V under errors of one variance, which heavy-tailed noise cannot upset."""
        rows, theta = self.rows, self.solution.theta
        gamma = rows.moving_slopes(theta)
        residuals = rows.y - rows.x @ theta
        squares = rows.weights @ residuals**2
        if self._pull is not None:  # a shared row's error cancels some of its entry's noise
            squares += 2 * (gamma @ self._pull) @ (rows.weights * residuals)
        variance = (squares - gamma @ self._row_noise.sum(axis=2) @ gamma) / rows.nobs
        return max(variance, 0.0) * (rows.x.T * rows.weights**2) @ rows.x

    def noise_in_sandwich(self, theta: Floats, dependence: Dependence) -> Floats:
        """Find the part of Var(E) that the sandwich of the rows already holds."""
        k = len(theta)
        gamma = self.rows.moving_slopes(theta)
        units = min([self.estimated.n_sources, *dependence.counts])
        others = self._few(units, self._other_probes)

        def sums(rows: NoisyRegressors, which: slice) -> list[Floats]:
            noise = rows.columns(which, 1.0, net=True)[0]
            other = others.columns(which, 1.0, net=True)[0]
            shift = np.tensordot(gamma, noise, 1) * rows.weights
            other_shift = np.tensordot(gamma, other, 1) * rows.weights
            quadratic = np.concatenate([noise[: self._g] * other_shift, other[: self._g] * shift])
            linear = dependence.summed_variance(shift[:, :, None] * rows.x)
            if self._g:
                crossed = dependence.summed_variance(np.moveaxis(quadratic, 0, 2))
                linear[self._noisy, self._noisy] += symmetric(crossed[: self._g, self._g :])
            return [linear]

        return self._few(units, self._probes).mean(sums, k)[0]

    def _to_sources(self, gamma: Floats, columns: Floats) -> Floats:
        """Multiply columns (n, c) by R'B_γ'W."""
        design = self.rows.design
        assert isinstance(design, LinearColumns)
        sums = []
        for name, v in self.estimated.variables.items():
            loading = (gamma / self.rows.scales) @ design.slopes[name] * self.rows.weights
            sums.append(group_sums(columns * loading[:, None], v.index, len(v.centre)))
        return self.estimated.root.T @ np.vstack(sums)

    def _few(self, units: int, probes: Estimated) -> NoisyRegressors:
        count = max(_FEWEST_VARIANCE_PROBES, _power_of_two(_VARIANCE_TERMS / max(units, 1)))
        variables = {n: replace(v, draws=v.draws[:count]) for n, v in probes.variables.items()}
        kept = replace(probes, variables=variables, order=probes.order[:count])
        return replace(self.rows, generated=kept)

    @property
    def _noisy(self) -> slice:
        return slice(self.rows.n_fixed, None)

    @property
    def _g(self) -> int:
        return self.rows.x.shape[1] - self.rows.n_fixed

    @cached_property
    def _gram(self) -> Floats:
        return (self.rows.x.T * self.rows.weights) @ self.rows.x

    @cached_property
    def _probes(self) -> Estimated:
        affordable = np.clip(_PROBE_CELLS / self.rows.nobs / len(self.rows.scales), *_PROBES)
        return self.estimated.probes(_power_of_two(min(affordable, self.estimated.n_sources)))

    @cached_property
    def _other_probes(self) -> Estimated:
        return self.estimated.probes(self._probes.count, key=1)

    @cached_property
    def _row_noise(self) -> Floats:
        """Each row's part (m, m, n) of C."""

        def squares(rows: NoisyRegressors, which: slice) -> list[Floats]:
            noise = rows.columns(which, 1.0, net=True)[0]
            return [np.einsum("asn,bsn->abn", noise, noise)]

        return replace(self.rows, generated=self._probes).mean(squares)[0] * self.rows.weights

    @cached_property
    def _pull(self) -> Floats | None:
        if not self.estimated.own:
            return None
        return replace(self.rows, generated=self._probes).entry_pull()


def _power_of_two(least: float) -> int:
    return 1 << max(int(np.ceil(least)) - 1, 0).bit_length()
