"""A generalised linear second stage whose regressors or outcome come from a first stage."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesdebias.numerics import Dependence, Floats, find_root, invert, safe_scale
from bayesdebias.twostage.correction.draws import Generated
from bayesdebias.twostage.correction.estimates import Estimated
from bayesdebias.twostage.correction.small_sample import SmallSample
from bayesdebias.twostage.correction.stage import (
    NOISY_REMEDY,
    RELIABLE,
    Doubt,
    Overlap,
    Role,
    Solution,
    is_weak,
    net_variance,
    reliability,
)
from bayesdebias.twostage.second.families import GAUSSIAN, POISSON, Family
from bayesdebias.twostage.second.noisy_regressors import NoisyRegressors
from bayesdebias.twostage.second.scores import (
    LINE,
    PARABOLA,
    extrapolated_score,
    joint_score,
    nakamura_score,
    posterior_score,
)

# Budgets in rows times draws. Past them a pass uses evenly spaced draws, down to the floor.
_SOLVING = (1e6, 200)
_BY_ROW = (1e6, 50)
_SIMULATING = (2e8, 1000)
_MOST_LEVERAGE = 0.5  # past it, the jackknife's factor would let one row set the variance
_INDEX_STEP = 1e-3  # for a residual's second derivative


@dataclass(frozen=True)
class Regression:
    """A formula's estimating equations, Σ residual(y, x'θ) x = 0."""

    rows: NoisyRegressors
    basis: Floats
    family: Family
    overlap: Overlap | None
    noisy_terms: tuple[int, ...]  # the positions of the generated regressors among the user's
    start: Floats | None = None  # the root at which absorbed effects were put in the offset

    @property
    def generated(self) -> Generated:
        """The first-stage quantities that it uses."""
        return self.rows.generated

    @property
    def projection(self) -> Floats:
        """Every equation is set to zero."""
        return np.eye(len(self.basis))

    @cached_property
    def plug_in(self) -> Solution:
        """The maximum likelihood fit at the point estimates."""
        x, y = self.rows.x, self.rows.y
        start = np.zeros(len(self.basis)) if self.start is None else self.start
        if self.family is POISSON and self.start is None:
            exposure = np.exp(self.rows.offset - self.rows.offset.max())
            smoothed = (y + y.sum() * exposure / exposure.sum()) / 2
            start = np.linalg.lstsq(x, np.log(smoothed) - self.rows.offset)[0]
        found = self._solve(self.at, start, "Check the outcome and the terms for extreme values.")
        return replace(self.at(found.theta), evidence=found.evidence)

    def on(self, generated: Generated) -> "Regression":
        """Give the same stage with other first-stage values."""
        return replace(self, rows=self.rows.on(generated))

    def weighted(self, weights: Floats) -> "Regression":
        """Multiply the rows' weights by these."""
        weights = weights * self.rows.weights
        rows = replace(self.rows, weights=weights / weights.mean())
        if rows.effects is not None and self._linear:
            rows = replace(rows, effects=rows.effects.reweighted(rows.weights))
            rows = replace(rows, x=rows.within(rows.x.T).T, y=rows.within(rows.y))
        return replace(self, rows=rows)

    def orthogonalized(self) -> "Regression":
        """Make the generated columns net of the fixed ones, after new estimates or weights."""
        rows, turn = self.rows.orthogonalized()
        return replace(self, rows=rows, basis=self.basis @ turn)

    def small_sample(
        self, solution: Solution, bread: Floats, dependence: Dependence
    ) -> SmallSample:
        """Measure the leverage in the weighted least squares that the fit comes down to."""
        rows = self.rows
        index = rows.index(solution.theta)
        information = self.family.outcome_weight(index) * self.family.mean(index)[1]
        root = np.sqrt(np.maximum(rows.weights * information, np.finfo(float).tiny))
        residuals = rows.weights * self.family.residual(rows.y, index)[0] / root
        if not self._linear:  # the corrected scores hold the corrected means
            residuals = np.einsum("ij,ij->i", solution.rows, rows.x) / root
            residuals /= safe_scale(np.einsum("ij,ij->i", rows.x, rows.x))
        return SmallSample.of(rows.x * root[:, None], residuals, bread, dependence, rows.effects)

    def least_own_variance(self, solution: Solution) -> Floats:
        """Find a linear stage's V under errors of one variance, which needs no fourth moments."""
        rows, theta = self.rows, solution.theta
        (noise,) = rows.rough.mean(
            lambda rows, which: [(rows.noise(theta, which, net=True)[1] ** 2).sum(axis=0)]
        )
        variance = np.average((rows.y - rows.index(theta)) ** 2 - noise, weights=rows.weights)
        return max(variance, 0.0) * (rows.x.T * rows.weights**2) @ rows.x

    def at(self, theta: Floats) -> Solution:
        """Evaluate the scores at the point estimates."""
        return Solution(theta, *self._scores(self.rows, theta), {})

    def corrected_at(self, theta: Floats, draws_are_truth: bool) -> Solution:
        """Evaluate the corrected scores."""
        equations = self._given_posterior if draws_are_truth else self._without_noise
        return equations(self.rows.thinned(*_SOLVING), theta)

    def corrected(self, draws_are_truth: bool) -> Solution:
        """Solve the equations whose mean is zero in spite of the first stage's noise."""
        start = self.plug_in
        equations = self._given_posterior if draws_are_truth else self._without_noise
        if self._linear:
            rows = self._sums_for(draws_are_truth)
            totals = functools.partial(equations, rows)
            found = self._solve(totals, start.theta, NOISY_REMEDY)
            found = replace(found, rows=equations(self.rows.thinned(*_BY_ROW), found.theta).rows)
        else:
            # A Jacobian that has lost its sign would lead to a spurious root.
            if not draws_are_truth and self.start is None:
                rough = equations(self.rows.rough, start.theta)
                reliability(start.jacobian, rough.jacobian)
            thinned = functools.partial(equations, self.rows.thinned(*_SOLVING))
            found = self._solve(
                thinned, start.theta if self.start is None else self.start, NOISY_REMEDY
            )
        if draws_are_truth:
            return found
        share, direction = reliability(self.at(found.theta).jacobian, found.jacobian)
        weak = share < RELIABLE and is_weak(share, share / self._totals.imprecision(direction))
        raised = {Doubt.WEAK: weak, Doubt.CURVED: self._is_curved(found.theta)}
        doubts = frozenset(doubt for doubt in raised if raised[doubt])
        return replace(found, evidence=found.evidence | {"reliability": share}, doubts=doubts)

    def conditional_means(self, solution: Solution, role: Role) -> Floats:
        """Find the paper's E for each draw, from the family's own mean function."""
        rows = self._as_truth(self._sums_for(role is Role.TRUTH), role)
        expected = self._expected_residuals(rows, solution.theta, role)
        theta = solution.theta if solution.candidate is None else solution.candidate

        def sums(rows: NoisyRegressors, which: slice) -> list[Floats]:
            noise, shift, absorbed = rows.noise(
                theta, which, net=role is Role.NET, whole=role is Role.TRUTH
            )
            outer, inner = expected(shift)
            total = outer @ rows.x + absorbed @ solution.jacobian[:, : rows.n_fixed].T
            if inner is not None:
                total[:, rows.n_fixed :] += np.einsum("cn,gcn->cg", inner, noise)
            if self._is_joint(role):
                total[:, rows.n_fixed :] -= rows.with_errors(theta, which)[1].sum(axis=2).T
            return [total]

        return rows.each(sums)

    def own_variance(
        self, solution: Solution, role: Role, dependences: list[Dependence]
    ) -> list[Floats]:
        """Estimate the paper's V from the scores, net of the first-stage noise in them."""
        theta = solution.theta
        k = len(theta)
        rows = self._as_truth(self.rows, role).thinned(2 * _BY_ROW[0] / k, _BY_ROW[1])
        expected = self._expected_residuals(rows, theta, role)

        def sums(rows: NoisyRegressors, which: slice) -> list[Floats]:
            noise, shift, _ = rows.noise(
                theta, which, net=role is Role.NET, whole=role is Role.TRUTH
            )
            outer, inner = expected(shift)
            if role is Role.TRUTH and rows.effects is not None:  # as they are from the residuals
                outer = rows.within(outer / rows.effects.weights) * rows.effects.weights
            scores = outer[:, :, None] * rows.x
            if inner is not None:
                scores[:, :, rows.n_fixed :] += np.moveaxis(noise * inner, 0, 2)
            if self._is_joint(role):
                scores[:, :, rows.n_fixed :] -= np.moveaxis(rows.with_errors(theta, which)[1], 0, 2)
            return [scores.sum(axis=0), *(one.summed_variance(scores) for one in dependences)]

        scores = solution.rows
        if self.family is POISSON and role is Role.NET:
            # A few rows with large noisy means carry the fit, and their residuals are too small
            # by their leverage. The jackknife's factor makes up for that.
            x = self.rows.x
            weights = self.rows.weights * np.exp(self.rows.index(theta))
            leverage = weights * np.einsum("ij,ij->i", x @ invert((x.T * weights) @ x), x)
            scores = scores / (1 - np.minimum(leverage, _MOST_LEVERAGE))[:, None]
        # An observed outcome holds the noise in the true regressors. A posterior mean holds none.
        held = not (role is Role.TRUTH and rows.outcome_moves)
        return net_variance(scores, rows.mean(sums, k), rows.generated.count, dependences, held)

    def _solve(
        self, equations: Callable[[Floats], Solution], start: Floats, remedy: str
    ) -> Solution:
        if self._linear:
            first = equations(start)
            theta = start - invert(first.jacobian) @ first.rows.sum(axis=0)
            return replace(first, theta=theta, evidence={"converged": True, "iterations": 1})
        last: list[Solution] = []

        def evaluate(theta: Floats) -> Solution:
            if not last or not np.array_equal(last[0].theta, theta):
                last[:] = [equations(theta)]
            return last[0]

        root = find_root(
            lambda theta: evaluate(theta).rows.sum(axis=0),
            start,
            jacobian=lambda theta: evaluate(theta).jacobian,
            max_step=2.0,
            what="The second stage's equations",
            remedy=remedy,
        )
        return replace(last[0], theta=root.x, evidence=root.evidence)

    def _scores(self, rows: NoisyRegressors, theta: Floats) -> tuple[Floats, Floats]:
        residual, slope = self.family.residual(rows.y, rows.index(theta))
        return rows.x * (rows.weights * residual)[:, None], (
            rows.x.T * (rows.weights * slope)
        ) @ rows.x

    def _given_posterior(self, rows: NoisyRegressors, theta: Floats) -> Solution:
        """Compare each outcome with its mean over the draws, at the plug-in regressors."""
        index = rows.index(theta)

        def moments(rows: NoisyRegressors, which: slice) -> list[Floats]:
            noise, shift, _ = rows.noise(theta, which, whole=True)
            mean, slope = self.family.mean(index + shift)
            return [mean.sum(axis=0), slope.sum(axis=0), np.einsum("cn,gcn->gn", slope, noise)]

        scores = posterior_score(
            self.family, rows.x, rows.y, rows.weights, index, *rows.mean(moments)
        )
        if self._is_joint(Role.TRUTH):
            scores = joint_score(
                *scores, *rows.mean(lambda rows, at: rows.joint_moments(theta, at))
            )
        return Solution(theta, *scores, {})

    def _without_noise(self, rows: NoisyRegressors, theta: Floats) -> Solution:
        """Estimate the scores that the true regressors would give."""
        exact = self.family is POISSON and rows.additive
        scores, jacobian = (self._poisson if exact else self._extrapolated)(rows, theta)
        for sign in (1, -1) if self._shares_rows else ():
            # Each row also pulled its own prediction towards its own errors.
            x, y = rows.moved(sign * self._own_pull)
            own, own_jacobian = self._scores(replace(rows, x=x, y=y), theta)
            scores = scores - sign * own / 2
            jacobian = jacobian - sign * own_jacobian / 2
        return Solution(theta, scores, jacobian, {})

    def _extrapolated(self, rows: NoisyRegressors, theta: Floats) -> tuple[Floats, Floats]:
        """Extrapolate the mean score under added noise to no noise at all."""
        x = rows.x
        index = rows.index(theta)
        noisy = slice(rows.n_fixed, None)
        plain = self._scores(rows, theta)

        def moments(
            scale: float, drift: Floats | None, rows: NoisyRegressors, which: slice
        ) -> list[Floats]:
            noise, shift, _ = rows.noise(theta, which, scale, True, drift)
            residual, slope = (
                rows.weights * a for a in self.family.residual(rows.y, index + shift)
            )
            tilted = noise * slope
            square = tilted.reshape(-1, shift.size) @ noise.reshape(-1, shift.size).T
            tilt = np.einsum("cn,gcn->gn", residual, noise)
            return [residual.sum(axis=0), tilt, slope.sum(axis=0), tilted.sum(axis=1), square]

        def change(scale: float) -> tuple[Floats, Floats]:
            means = rows.mean(functools.partial(moments, scale, rows.drift(scale)))
            residual, tilt, slope, cross, square = means
            scores = x * residual[:, None]
            scores[:, noisy] += tilt.T
            jacobian = (x.T * slope) @ x
            jacobian[noisy] += cross @ x
            jacobian[:, noisy] += (cross @ x).T
            jacobian[noisy, noisy] += square
            return scores - plain[0], jacobian - plain[1]

        nodes = LINE if self._linear and rows.additive else PARABOLA
        scores, jacobian = extrapolated_score(plain, change, nodes)
        return scores, jacobian

    def _poisson(self, rows: NoisyRegressors, theta: Floats) -> tuple[Floats, Floats]:
        """Divide the mean by the factor that noise multiplies it by, as Nakamura (1990) does."""

        def moments(rows: NoisyRegressors, which: slice) -> list[Floats]:
            noise, shift, _ = rows.noise(theta, which, net=True)
            factor = np.exp(shift)
            tilted = noise * factor
            return [
                factor.sum(axis=0),
                tilted.sum(axis=1),
                np.einsum("gcn,hcn->ghn", tilted, noise),
            ]

        return nakamura_score(rows.x, rows.y, rows.weights, rows.index(theta), *rows.mean(moments))

    def _expected_residuals(
        self, rows: NoisyRegressors, theta: Floats, role: Role
    ) -> Callable[[Floats], tuple[Floats, Floats | None]]:
        """Give a row's mean residual as a function of the noise in its index.

        The first of the pair multiplies the regressors, and the second their noise.
        """
        family = self.family
        index = rows.index(theta)
        expected = family.mean(index)[0]
        weights = rows.weights
        if role is Role.TRUTH:
            weights = weights * family.outcome_weight(index)
            return lambda shift: (weights * (family.mean(index + shift)[0] - expected), None)
        if self._linear:
            return lambda shift: (mean := -weights * shift, mean)
        if role is Role.ESTIMATOR:
            return lambda shift: (
                mean := weights * family.residual(expected, index + shift)[0],
                mean,
            )
        # The corrected score varies as the plain one's expansion at the truth does, term by term.
        # The plain score itself varies more, for the Poisson by the factor exp(Var(shift)).
        down, slope, up = (
            weights * family.residual(expected, index + h)[1]
            for h in (-_INDEX_STEP, 0, _INDEX_STEP)
        )
        half_curvature = (up - down) / (4 * _INDEX_STEP)
        return lambda shift: ((slope + half_curvature * shift) * shift, slope * shift)

    def _is_curved(self, theta: Floats) -> bool:
        """Tell whether the index is so noisy that extrapolating leaves a bias worth a warning."""
        if self._linear or (self.family is POISSON and self.rows.additive):
            return False
        squares = self.rows.rough.each(
            lambda rows, which: [
                (rows.noise(theta, which, net=True)[1] ** 2 @ rows.weights) / rows.nobs
            ]
        )
        return bool(squares.mean() > self.family.most_index_noise)

    def _as_truth(self, rows: NoisyRegressors, role: Role) -> NoisyRegressors:
        """Keep noisy estimates that play the truth from spreading wider than the truth does."""
        if role is not Role.NET or self.overlap is not None:
            return rows
        return replace(rows, x=rows.x @ self._narrowing)

    def _sums_for(self, draws_are_truth: bool) -> NoisyRegressors:
        """Give the rows and draws for a pass that needs only the sums over rows."""
        if self.rows.effects is None:
            return self._totals.thinned(*_SIMULATING)
        if draws_are_truth and self._linear and not self._is_joint(Role.TRUTH):
            # x is net of the effects, so its products are too.
            rows = replace(self.rows, effects=None).compressed(self.plug_in.theta)
            return rows.thinned(*_SIMULATING)
        return self.rows.thinned(*_SIMULATING)

    def _is_joint(self, role: Role) -> bool:
        """Tell whether the draws stand for the true outcome and for a true regressor together."""
        both = self.rows.outcome_moves and bool(self.noisy_terms)
        is_table = isinstance(self.generated, Estimated)  # whose columns have no joint posterior
        return role is Role.TRUTH and self._linear and both and not is_table

    @property
    def _shares_rows(self) -> bool:
        generated = self.generated
        return self.overlap is not None or (
            isinstance(generated, Estimated) and bool(generated.own)
        )

    @property
    def _linear(self) -> bool:
        return self.family is GAUSSIAN

    @cached_property
    def _narrowing(self) -> Floats:
        return self._totals.narrowing()

    @cached_property
    def _own_pull(self) -> Floats:
        if self.overlap is None:
            return self.rows.rough.entry_pull()
        return self.rows.own_pull(self.overlap.own)

    @cached_property
    def _totals(self) -> NoisyRegressors:
        """Rows with the same sums, for the passes that need no more."""
        return self.rows.compressed(self.plug_in.theta) if self._linear else self.rows
