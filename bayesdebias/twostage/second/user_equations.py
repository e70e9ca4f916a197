"""The corrections for a second stage known only through its estimating equations."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesdebias._errors import InputError
from bayesdebias.numerics import Dependence, Floats, find_root, invert, jacobian
from bayesdebias.twostage.correction.chunks import DrawChunks, affordable
from bayesdebias.twostage.correction.draws import Generated, Parametric, Values
from bayesdebias.twostage.correction.estimates import Estimated
from bayesdebias.twostage.correction.stage import (
    NOISY_REMEDY,
    Doubt,
    Overlap,
    Role,
    Solution,
    net_variance,
    reliability,
)
from bayesdebias.twostage.second.scores import extrapolated_score

STEP = 1e-4  # for differentiating scores, which may be numerical derivatives themselves
# Each draw costs a call of the user's function, so each pass takes as few as will do.
_ROUGH_DRAWS = 50
_SOLVING_DRAWS = 400
_VARIANCE_DRAWS = 200
_SIMULATING = 2e8, 1000  # a budget in rows times draws, and the fewest draws
_LINEAR = 0.01  # a scale of the noise at which its effect is linear
_CALL_CELLS = 5000  # what one call costs, in rows
_KEPT_CELLS = 20_000_000

RowFunction = Callable[[Floats, Mapping[str, Any]], Floats]


@dataclass(frozen=True)
class UserEquations:
    """Estimating equations (n, q) as functions of working parameters and the data."""

    rows: RowFunction
    expected: Callable[[Floats, Mapping[str, Any], Mapping[str, Any]], Floats] | None
    variance: RowFunction | None
    columns: Mapping[str, Any]
    start: Floats
    basis: Floats
    projection: Floats
    generated: Generated
    overlap: Overlap | None
    chunks: DrawChunks

    @cached_property
    def plug_in(self) -> Solution:
        """The root at the point estimates, nearest to where the optimiser stopped."""
        root = find_root(
            lambda theta: self.projection @ self._rows(theta).sum(axis=0),
            self.start,
            jacobian=lambda theta: self.projection @ self.at(theta).jacobian,
            tolerance=1e-7,
            max_step=1.0,
            what="The second stage's equations",
            remedy="Check that they are smooth and identify every parameter, or change start. "
            "An objective that is a loss needs maximize=False.",
        )
        return replace(self.at(root.x), evidence=root.evidence)

    def on(self, generated: Generated) -> "UserEquations":
        """Give the same equations with other first-stage values."""
        return replace(self, generated=generated)

    def weighted(self, weights: Floats) -> "UserEquations":
        """Multiply each row's equations by a weight."""
        by_row = weights / weights.mean()
        expected = self.expected and functools.partial(weighted, by_row, self.expected)
        return replace(self, rows=functools.partial(weighted, by_row, self.rows), expected=expected)

    def at(self, theta: Floats) -> Solution:
        """Evaluate the equations at the point estimates."""
        slope = jacobian(lambda at: self._rows(at).sum(axis=0), theta, STEP)
        return Solution(theta, self._rows(theta), slope, {})

    def corrected(self, draws_are_truth: bool) -> Solution:
        """Solve on a few draws by Newton's method, then refine with that Jacobian on more."""
        rough, fine = self._thinned(_ROUGH_DRAWS), self._thinned(_SOLVING_DRAWS)
        theta = self.plug_in.theta

        def total(stage: "UserEquations", at: Floats) -> Floats:
            return stage._corrected_rows(at, draws_are_truth).sum(axis=0)

        @functools.lru_cache(1)
        def slope(key: bytes) -> Floats:
            return jacobian(functools.partial(total, rough), np.frombuffer(key), 10 * STEP)

        if not draws_are_truth:
            plain = self.projection @ self.plug_in.jacobian
            reliability(plain, self.projection @ slope(theta.tobytes()))
        for stage, tolerance in ((rough, 1e-3), (fine, 1e-6)):
            found = theta
            root = find_root(
                lambda at, stage=stage: self.projection @ total(stage, at),  # type: ignore[misc]
                theta,
                jacobian=lambda at, stage=stage, found=found: (  # type: ignore[misc]
                    self.projection @ slope((at if stage is rough else found).tobytes())
                ),
                tolerance=tolerance / max(1.0, np.abs(theta).max()),
                max_step=1.0,
                what="The corrected equations",
                remedy=NOISY_REMEDY,
            )
            theta = root.x
        evidence: dict[str, Any] = dict(root.evidence)
        doubts: frozenset[Doubt] = frozenset()
        final = slope(found.tobytes())
        if not draws_are_truth:
            plain = self.projection @ self.at(theta).jacobian
            evidence["reliability"] = reliability(plain, self.projection @ final)[0]
            if self.overlap is None and fine._observed._is_curved(theta):
                doubts = frozenset({Doubt.CURVED})
        return Solution(
            theta, fine._corrected_rows(theta, draws_are_truth), final, evidence, doubts
        )

    def conditional_means(self, solution: Solution, role: Role) -> Floats:
        """Find the paper's E for each draw."""
        stage = self._thinned(affordable(_SIMULATING[0], self._width, _SIMULATING[1]))
        steps = stage._steps(solution.theta, role)
        sums = stage._sums(solution.theta, role, 1.0, steps)
        if not steps.any():
            return sums
        # The steps' own effect comes out again, at the slope that the noisy equations have.
        rough = self._thinned(_ROUGH_DRAWS)
        still = np.zeros((rough.generated.count, len(solution.theta)))
        slope = jacobian(
            lambda step: rough._sums(solution.theta, role, 1.0, still + step).mean(axis=0),
            0 * solution.theta,
            STEP,
        )
        return sums - steps @ slope.T

    def own_variance(
        self, solution: Solution, role: Role, dependences: list[Dependence]
    ) -> list[Floats]:
        """Give the paper's V: the user's own, or a sandwich net of first-stage noise."""
        theta = solution.theta
        q = solution.rows.shape[1]
        if self.variance is not None:
            return [self.variance(theta, self._data(self.generated.point))] * len(dependences)
        if len(solution.rows) == 1:
            return [np.zeros((q, q))] * len(dependences)
        stage = self._thinned(_VARIANCE_DRAWS)
        sums = stage._row_sums(theta, role, 1.0, stage._steps(theta, role), dependences)
        count = stage.generated.count
        return net_variance(solution.rows, [total / count for total in sums], count, dependences)

    def _corrected_rows(self, theta: Floats, draws_are_truth: bool) -> Floats:
        rows = self._rows(theta)
        count = self.generated.count
        if draws_are_truth:
            steps = self._steps(theta, Role.TRUTH)
            return rows - self._row_sums(theta, Role.TRUTH, 1.0, steps)[0] / count
        # The extrapolation needs the observed outcomes, whatever the user says of their means.
        observed = self._observed
        steps = observed._steps(theta, Role.NET)

        def change(scale: float) -> list[Floats]:
            return [observed._row_sums(theta, Role.NET, scale, scale * steps)[0] / count]

        (corrected,) = extrapolated_score([rows], change)
        if self.overlap is not None and isinstance(self.generated, Parametric):
            # Each row also pulled its own prediction towards its own errors.
            probes, sizes = self.generated.probes()
            for j, pull in enumerate((self.overlap.own / sizes).T):
                probed = {name: v[0] for name, v in probes.values(slice(j, j + 1)).items()}
                corrected -= (self.rows(theta, self._data(probed)) - rows) * pull[:, None]
        if isinstance(self.generated, Estimated) and self.generated.own:
            point = self.generated.point
            for sign in (1, -1):
                moved = {name: point[name] + sign * by for name, by in self.generated.own.items()}
                corrected = corrected - sign * self.rows(theta, self._data(point | moved)) / 2
        return corrected

    def _steps(self, theta: Floats, role: Role) -> Floats:
        """Find how each draw would move the estimate (S, k), to first order.

        Evaluating a draw there leaves out the noise that the parameters absorb, such as a shift
        common to all rows, which would otherwise be mistaken for measurement error.
        """
        still = np.zeros((self.generated.count, len(theta)))
        if role is not Role.NET:
            return still
        sums = self._sums(theta, role, _LINEAR, still) / _LINEAR
        if self.overlap is not None:
            rows = self._rows(theta)
            sums += self.overlap.scores(rows - rows.mean(axis=0))[: len(sums)]
        inverse = invert(self.projection @ self.at(theta).jacobian) @ self.projection
        return -(sums - sums.mean(axis=0)) @ inverse.T

    def _is_curved(self, theta: Floats) -> bool:
        """Tell whether the draws' second-order effect on the estimate exceeds the first-order."""
        steps = self._steps(theta, Role.NET)
        at = self.at(theta)
        inverse = self.basis @ invert(self.projection @ at.jacobian) @ self.projection
        left = self._sums(theta, Role.NET, 1.0, steps) @ inverse.T
        first_order = (steps @ self.basis.T).var(axis=0) + ((at.rows @ inverse.T) ** 2).sum(axis=0)
        return bool((left.var(axis=0) > first_order).any())

    def _sums(self, theta: Floats, role: Role, scale: float, steps: Floats) -> Floats:
        def job(which: slice) -> list[Floats]:
            return [self._changes(theta, role, scale, steps, which).sum(axis=1)]

        return self.chunks.stack(job, self.generated.count, self._width)[0]

    def _row_sums(
        self,
        theta: Floats,
        role: Role,
        scale: float,
        steps: Floats,
        dependences: Sequence[Dependence] = (),
    ) -> list[Floats]:
        def job(which: slice) -> list[Floats]:
            changes = self._changes(theta, role, scale, steps, which)
            return [changes.sum(axis=0), *(one.summed_variance(changes) for one in dependences)]

        return self.chunks.total(job, self.generated.count, self._width)

    def _changes(
        self, theta: Floats, role: Role, scale: float, steps: Floats, which: slice
    ) -> Floats:
        """Find how some draws change each row's equations (c, n, q)."""
        values = self._values(which, scale)
        point = self._data(self.generated.point)
        base = self._rows(theta) if self.expected is None else self.expected(theta, point, point)
        changes = []
        for s, step in enumerate(steps[which]):
            drawn = self._data({name: draws[s] for name, draws in values.items()})
            if self.expected is None:
                changes.append(self.rows(theta + step, drawn))
            else:
                pair = (point, drawn) if role is Role.TRUTH else (drawn, point)
                changes.append(self.expected(theta + step, *pair))
        return np.stack(changes) - base

    def _values(self, which: slice, scale: float) -> Values:
        """Keep the draws between passes if they are small, as a user's predictions can be slow."""
        size = sum(values.size for values in self.generated.point.values())
        if size * self.generated.count > _KEPT_CELLS:
            return self.generated.values(which, scale)
        key = (which.start, which.stop, scale)
        if key not in self._kept:
            self._kept[key] = self.generated.values(which, scale)
        return self._kept[key]

    def _rows(self, theta: Floats) -> Floats:
        return self.rows(theta, self._data(self.generated.point))

    def _data(self, values: Values) -> dict[str, Any]:
        return {**self.columns, **{name: read_only(array) for name, array in values.items()}}

    def _thinned(self, count: int) -> "UserEquations":
        return self if count >= self.generated.count else self.on(self.generated.thinned(count))

    @cached_property
    def _observed(self) -> "UserEquations":
        return self if self.expected is None else replace(self, expected=None)

    @cached_property
    def _kept(self) -> dict[tuple[int, int, float], Values]:
        return {}

    @cached_property
    def _width(self) -> int:
        return max(self._rows(self.start).size, _CALL_CELLS)


def weighted(weights: Floats, function: Callable[..., Floats], *arguments: object) -> Floats:
    """Multiply each row of what a function returns by its weight."""
    return (weights * function(*arguments).T).T


def read_only(values: Any) -> Any:
    """Guard an array that later calls share against a function that writes to it."""
    if not isinstance(values, np.ndarray):
        return values
    view = values.view()
    view.flags.writeable = False
    return view


def shaped(values: Any, shape: tuple[int, ...], what: str) -> Floats:
    """Check what a user's function returned; a single column may come without its axis."""
    array = np.asarray(values, dtype=float)
    if array.shape != shape and (array.squeeze().shape != tuple(s for s in shape if s != 1)):
        raise InputError(f"{what} must return an array of shape {shape}, not {array.shape}.")
    return array.reshape(shape)
