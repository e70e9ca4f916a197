"""A generalised linear second stage whose regressors or outcome come from a first stage."""

import functools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from bayesdebias.data._columns import column_scales
from bayesdebias.numerics._roots import find_root
from bayesdebias.numerics._types import Bools, Floats
from bayesdebias.numerics._variance import group_sums, invert
from bayesdebias.twostage._dependence import Dependence
from bayesdebias.twostage._design import Design, Evaluated, Linear
from bayesdebias.twostage._families import Family
from bayesdebias.twostage._generated import Generated, Parametric, Sampled
from bayesdebias.twostage._stage import (
    EXTRAPOLATION,
    NOISY_REMEDY,
    SINGLE_STEP,
    Overlap,
    Role,
    Solution,
    is_weak,
    net_variance,
    reliability,
)
from bayesdebias.twostage._work import Work, affordable

# Budgets in rows times draws. Past them a pass uses evenly spaced draws, down to the floor.
_SOLVING = (2e6, 200)
_ROW_VARIANCE = (2e6, 50)
_SIMULATING = (2e8, 1000)


@dataclass(frozen=True)
class Regression:
    """The stage in working coordinates: orthonormal fixed columns, then the generated ones."""

    x: Floats  # (n, k)
    y: Floats
    n_fixed: int
    scales: Floats  # of each column that moves; a generated outcome comes last, with scale 1
    basis: Floats
    family: Family
    design: Design
    generated: Generated
    overlap: Overlap | None
    work: Work
    nobs: int

    @classmethod
    def build(cls, x: Floats, y: Floats, moves: Bools, n_moving: int, **rest: Any) -> "Regression":
        """Change the user's regressors to coordinates in which units and levels cannot matter."""
        n, k = x.shape
        fixed, root = x[:, ~moves], np.sqrt(n)
        units = column_scales(fixed)
        orthonormal, triangle = np.linalg.qr(fixed / units)
        loadings = orthonormal.T @ x[:, moves]
        net = x[:, moves] - orthonormal @ loadings
        scales, f = column_scales(net), fixed.shape[1]
        basis = np.zeros((k, k))
        right = np.hstack([root * np.eye(f), -loadings / scales])
        basis[~moves] = linalg.solve_triangular(triangle, right) / units[:, None]
        basis[moves, f:] = np.diag(1 / scales)
        working = np.hstack([root * orthonormal, net / scales])
        scales = np.concatenate([scales, np.ones(n_moving - len(scales))])
        return cls(working, y, f, scales, basis, nobs=n, **rest)

    @property
    def projection(self) -> Floats:
        """Every equation is set to zero."""
        return np.eye(self.x.shape[1])

    @cached_property
    def plug_in(self) -> Solution:
        """The maximum likelihood fit at the point estimates."""
        start = np.zeros(self.x.shape[1])
        if self.family.name == "poisson":
            start = np.linalg.lstsq(self.x, np.log((self.y + self.y.mean()) / 2))[0]
        return self._solve(self.at, start, "Check the outcome and the terms for extreme values.")

    def on(self, generated: Generated) -> "Regression":
        """Move the point estimates to those of ``generated``."""
        old, new, design = self.generated.point, generated.point, self.design
        if isinstance(design, Linear):
            change = np.sum([design.slopes[v] * (new[v] - old[v]) for v in new], axis=0)
        else:
            base = design.columns({name: values[None] for name, values in new.items()})[:, 0]
            design.refuse_undefined(base)
            change, design = base - design.base, replace(design, base=base)
        x, y = self._moved(change / self.scales[:, None])
        return replace(self, x=x, y=y, design=design, generated=generated)

    def at(self, theta: Floats) -> Solution:
        """Evaluate the scores at the point estimates."""
        return Solution(theta, *self._scores(theta, self.x, self.y), {})

    def corrected(self, swapped: bool) -> Solution:
        """Solve the equations whose mean is zero in spite of the first stage's noise."""
        start, pooled = self.plug_in.theta, self._totals
        if self.family.name != "gaussian":
            equations = self._thinned(_SOLVING)._equations(swapped)
            if not swapped:  # a Jacobian that has lost its sign would lead to a spurious root
                reliability(self.plug_in.jacobian, equations(start).jacobian)
            found = self._solve(equations, start, NOISY_REMEDY)
        else:
            found = self._solve(pooled._thinned(_SIMULATING)._equations(swapped), start)
            rows = self._thinned(_SOLVING if pooled is self else _ROW_VARIANCE)
            found = replace(found, rows=rows._equations(swapped)(found.theta).rows)
        if swapped:
            return found
        share, direction = reliability(self.at(found.theta).jacobian, found.jacobian)
        weak = share < 0.9 and is_weak(share, share / pooled._imprecision(direction))
        return replace(found, evidence=found.evidence | {"reliability": share, "weak": weak})

    def shifts(self, solution: Solution, role: Role) -> Floats:
        """Find the paper's E for each draw, from the family's own mean function."""
        stage = self._totals._thinned(_SIMULATING)
        job = functools.partial(stage._summed_shifts, solution, role, stage._base(solution.theta))
        return stage._work.stack(job, stage.generated.count, len(stage.y))[0]

    def own_variance(self, solution: Solution, role: Role, under: list[Dependence]) -> list[Floats]:
        """Estimate the paper's V from the scores, net of the first-stage noise in them."""
        stage = self._thinned(_ROW_VARIANCE, self.x.shape[1])
        job = functools.partial(
            stage._row_shifts, solution.theta, role, stage._base(solution.theta), under
        )
        sums = stage._work.total(job, stage.generated.count, self.x.size)
        return net_variance(solution.rows, sums, stage.generated.count, under)

    def _solve(self, equations: Any, start: Floats, remedy: str = "") -> Solution:
        if self.family.name == "gaussian":
            first = equations(start)
            step = invert(first.jacobian) @ first.rows.sum(axis=0)
            theta = start - step
            rows = self.at(theta).rows
            return Solution(theta, rows, first.jacobian, {"converged": True, "iterations": 1})
        last = functools.lru_cache(1)(lambda key: equations(np.frombuffer(key)))
        root = find_root(
            lambda theta: last(theta.tobytes()).rows.sum(axis=0),
            start,
            jacobian=lambda theta: last(theta.tobytes()).jacobian,
            max_step=2.0,
            what="The second stage's equations",
            remedy=remedy,
        )
        return replace(equations(root.x), evidence=root.evidence)

    def _scores(self, theta: Floats, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        residual, slope = self.family.residual(y, x @ theta)
        return x * residual[:, None], (x.T * slope) @ x

    def _equations(self, swapped: bool) -> Any:
        return self._given_posterior if swapped else self._without_noise

    def _given_posterior(self, theta: Floats) -> Solution:
        """Compare each outcome with its mean over the draws, at the plug-in regressors."""
        x, f, count = self.x, self.n_fixed, self.generated.count
        index, expected, slope, weight = self._base(theta)
        job = functools.partial(self._mean_moments, theta, index)
        mean, mean_slope, tilt = (a / count for a in self._work.total(job, count, len(x)))
        residual, curvature = self.family.residual(self.y - mean + expected, index)
        jacobian = (x.T * (curvature + weight * (slope - mean_slope))) @ x
        jacobian[:, f:] -= x.T @ (weight * tilt).T
        return Solution(theta, x * residual[:, None], jacobian, {})

    def _mean_moments(self, theta: Floats, index: Floats, which: slice) -> list[Floats]:
        noise, shift, _ = self._noise(theta, which)
        mean, slope = self.family.mean(index + shift)
        return [mean.sum(axis=0), slope.sum(axis=0), np.einsum("cn,gcn->gn", slope, noise)]

    def _without_noise(self, theta: Floats) -> Solution:
        """Extrapolate the mean score under added noise to no noise at all."""
        x, f, count = self.x, self.n_fixed, self.generated.count
        linear = isinstance(self.design, Linear) and self.generated.linear
        nodes = SINGLE_STEP if linear and self.family.name == "gaussian" else EXTRAPOLATION
        rest = 1 - sum(weight for _, weight in nodes)
        rows, jacobian = (rest * a for a in self._scores(theta, x, self.y))
        for scale, weight in nodes:
            job = functools.partial(self._score_moments, theta, x @ theta, scale)
            sums = self._work.total(job, count, len(x))
            residual, tilt, slope, cross, square = (a * (weight / count) for a in sums)
            rows += x * residual[:, None]
            rows[:, f:] += tilt.T
            jacobian += (x.T * slope) @ x
            jacobian[f:] += cross @ x
            jacobian[:, f:] += (cross @ x).T
            jacobian[f:, f:] += square
        if self.overlap is not None:
            # Each row also pulled its own prediction towards its own errors.
            for sign in (1, -1):
                own_rows, own_jacobian = self._scores(theta, *self._moved(sign * self._own_pull))
                rows, jacobian = rows - sign * own_rows / 2, jacobian - sign * own_jacobian / 2
        return Solution(theta, rows, jacobian, {})

    def _score_moments(
        self, theta: Floats, index: Floats, scale: float, which: slice
    ) -> list[Floats]:
        noise, shift, _ = self._noise(theta, which, scale, net=True)
        residual, slope = self.family.residual(self.y, index + shift)
        tilted = noise * slope
        return [
            residual.sum(axis=0),
            np.einsum("cn,gcn->gn", residual, noise),
            slope.sum(axis=0),
            tilted.sum(axis=1),
            tilted.reshape(-1, shift.size) @ noise.reshape(-1, shift.size).T,
        ]

    def _base(self, theta: Floats) -> tuple[Floats, ...]:
        """Give each row's index, mean, slope of the mean, and the outcome's weight in its score."""
        index, ones = self.x @ theta, np.ones(len(self.x))
        weight = ones
        if self.family.name == "probit":
            weight = self.family.residual(ones, index)[0] - self.family.residual(0 * ones, index)[0]
        return (index, *self.family.mean(index), weight)

    def _expected_residuals(self, role: Role, base: tuple[Floats, ...], shift: Floats) -> Floats:
        index, expected, _, weight = base
        if self.family.name == "gaussian":
            return shift if role is Role.TRUTH else -shift
        if role is Role.TRUTH:
            return weight * (self.family.mean(index + shift)[0] - expected)
        return self.family.residual(expected, index + shift)[0]

    def _summed_shifts(
        self, solution: Solution, role: Role, base: tuple[Floats, ...], which: slice
    ) -> list[Floats]:
        noise, shift, absorbed = self._noise(solution.theta, which, net=role is Role.NET)
        residuals = self._expected_residuals(role, base, shift)
        sums = residuals @ self.x + absorbed @ solution.jacobian[:, : self.n_fixed].T
        if role is not Role.TRUTH:
            sums[:, self.n_fixed :] += np.einsum("cn,gcn->cg", residuals, noise)
        return [sums]

    def _row_shifts(
        self,
        theta: Floats,
        role: Role,
        base: tuple[Floats, ...],
        under: list[Dependence],
        which: slice,
    ) -> list[Floats]:
        noise, shift, _ = self._noise(theta, which, net=role is Role.NET)
        residuals = self._expected_residuals(role, base, shift)
        rows = residuals[:, :, None] * self.x
        if role is not Role.TRUTH:
            rows[:, :, self.n_fixed :] += np.moveaxis(noise * residuals, 0, 2)
        return [rows.sum(axis=0), *(one.summed_variance(rows) for one in under)]

    def _noise(
        self, theta: Floats, which: slice, scale: float = 1.0, net: bool = False
    ) -> tuple[Floats, Floats, Floats]:
        """Give the noise in the regressors (g, c, n) and the index (c, n), and what is absorbed.

        Noise in the span of the fixed columns, such as a shift common to all rows, only moves
        their coefficients (c, f). Counting it as measurement error would overcorrect.
        """
        noise, projected = self._columns(self.generated, which, scale, net)
        slopes = np.append(theta[self.n_fixed :], -1.0)[: len(noise)]
        shift = noise[0] * slopes[0] if len(noise) == 1 else np.tensordot(slopes, noise, 1)
        return noise[: len(theta) - self.n_fixed], shift, np.tensordot(slopes, projected, 1)

    def _columns(
        self, generated: Generated, which: slice, scale: float, net: bool
    ) -> tuple[Floats, Floats]:
        noise = self.design.noise(generated, which, scale)
        noise /= self.scales[:, None, None]
        projected = np.zeros((*noise.shape[:2], self.n_fixed))
        if net and self.n_fixed:
            projected = noise @ self._fixed.T / self.nobs
            noise -= projected * self._fixed if self.n_fixed == 1 else projected @ self._fixed
        return noise, projected

    def _moved(self, change: Floats) -> tuple[Floats, Floats]:
        x, count = self.x.copy(), self.x.shape[1] - self.n_fixed
        x[:, self.n_fixed :] += change[:count].T
        return x, self.y + change[count:].sum(axis=0)

    def _imprecision(self, direction: Floats) -> float:
        """Find the relative standard deviation of a combination of regressors' sum of squares."""
        stage, signal = self._thinned((0, 100)), self.x @ direction

        def squares(which: slice) -> list[Floats]:
            noise = stage._noise(direction, which, net=True)[0]
            moved = signal + np.tensordot(direction[self.n_fixed :], noise, 1)
            return [(moved**2).sum(axis=1)]

        sums = stage._work.stack(squares, stage.generated.count, len(signal))[0]
        return float(sums.std() / (signal @ signal))

    def _thinned(self, budget: tuple[float, int], columns: int = 1) -> "Regression":
        count = affordable(budget[0], len(self.y) * columns, budget[1])
        if count >= self.generated.count:
            return self
        return replace(self, generated=self.generated.thinned(count))

    @cached_property
    def _fixed(self) -> Floats:
        return np.ascontiguousarray(self.x[:, : self.n_fixed].T)

    @property
    def _work(self) -> Work:
        """Each call to the formula has a fixed cost, which larger chunks spread out."""
        stacked = isinstance(self.design, Evaluated)
        return replace(self.work, chunk_cells=1_000_000) if stacked else self.work

    @cached_property
    def _own_pull(self) -> Floats:
        """How far each row moved its own generated columns (m, n), net of what is absorbed."""
        assert self.overlap is not None and isinstance(self.generated, Parametric)
        probes, steps = self.generated.probes()
        own = (self.overlap.own / steps).T

        def pull(which: slice) -> list[Floats]:
            return [np.einsum("mcn,cn->mn", self._columns(probes, which, 1.0, True)[0], own[which])]

        return self._work.total(pull, probes.count, len(self.y))[0]

    @cached_property
    def _totals(self) -> "Regression":
        """A stage with the same summed scores for every draw, and fewer rows if it can have them.

        A linear stage depends on the rows of a group only through their cross-products, so a few
        made-up rows with those cross-products can stand in for them.
        """
        design, generated = self.design, self.generated
        linear = self.family.name == "gaussian" and isinstance(design, Linear)
        if not (linear and isinstance(design, Linear) and isinstance(generated, Sampled)):
            return self
        cells = np.zeros(self.nobs, dtype=np.int64)
        for variable in generated.variables.values():
            key = cells * len(variable.centre) + variable.index
            _, first, cells = np.unique(key, return_index=True, return_inverse=True)
        theta, k = self.plug_in.theta, self.x.shape[1]
        parts = np.vstack([self.x.T, self.y - self.x @ theta, *design.slopes.values()]).T
        width, units = parts.shape[1], column_scales(parts)
        if 2 * width * len(first) > self.nobs:
            return self
        parts = parts / units
        products = np.stack([group_sums(parts * one[:, None], cells) for one in parts.T], axis=1)
        values, vectors = np.linalg.eigh(products)
        rows = (vectors * np.sqrt(np.maximum(values, 0))[:, None, :]).transpose(0, 2, 1)
        rows = rows.reshape(-1, width) * units
        slopes = np.split(np.ascontiguousarray(rows[:, k + 1 :].T), len(design.slopes))
        return replace(
            self,
            x=rows[:, :k],
            y=rows[:, :k] @ theta + rows[:, k],
            design=Linear(dict(zip(design.slopes, slopes, strict=True))),
            generated=generated.on_rows(np.repeat(first, width)),
        )
