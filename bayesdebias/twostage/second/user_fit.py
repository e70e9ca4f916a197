"""From a user's function to estimating equations near their root."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from bayesdebias._errors import (
    ConvergenceError,
    IdentificationError,
    InputError,
    SilentLog,
    nearest,
    some,
)
from bayesdebias.data import Sample, check_finite, column, is_missing, plain, select_rows
from bayesdebias.numerics import (
    Dependence,
    Floats,
    column_scales,
    efficient_root,
    invert,
    iterated_gmm,
    jacobian,
    local_axes,
    minimize_norm,
    weight_root,
)
from bayesdebias.twostage.correction.chunks import DrawChunks
from bayesdebias.twostage.correction.draws import Generated
from bayesdebias.twostage.first.bind import Bound
from bayesdebias.twostage.first.sources import Source
from bayesdebias.twostage.second.second_stage import SecondStage
from bayesdebias.twostage.second.user_equations import (
    STEP,
    RowFunction,
    UserEquations,
    read_only,
    shaped,
    weighted,
)
from bayesdebias.twostage.second.user_spec import Distance, Moments, Objective, UserStage

_SCORE_STEP = 1e-5
_FARTHEST = 1e6  # steps along the local axes; an optimiser that goes further is running away
_DRAWS_PER_DISTANCE = 10  # with fewer, the inverse of an estimated covariance is too noisy
_WEIGHTING_DRAWS = 2000
_SCALING_DRAWS = 20
# Steps along the local axes. Where rows jump, their mean slopes over the two differ tenfold.
_SMOOTHNESS_STEPS, _MOST_ROUGHNESS = (1e-4, 1e-2), 3.0

Data = Mapping[str, Any]


@dataclass(frozen=True)
class _Located:
    """Estimating equations in coordinates that suit the neighbourhood of their root."""

    equations: RowFunction
    params: Floats  # near the root, in the user's parameters
    basis: Floats
    projection: Floats


class _Unseen(Exception):
    """A trial call asked for a name that has not been supplied yet."""


class _Trial(Mapping[str, Any]):
    """The names supplied so far; asking for another ends the call."""

    def __init__(self, known: Data) -> None:
        self.known = known

    def __getitem__(self, name: str) -> Any:
        if name not in self.known:
            raise _Unseen(name)
        return self.known[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.known)

    def __len__(self) -> int:
        return len(self.known)


def discover(spec: UserStage, source: Source) -> tuple[list[str], list[Any]]:
    """Learn which first-stage variables and columns the functions read, by calling them.

    Each trial runs on the rows that are complete in the names found so far.
    """
    names: list[str] = []
    used: list[Any] = []
    while True:
        frame, needed = source.needs(names) if names else (source.frame, [])
        columns = {"the second stage": used, "the first stage": needed}
        sample = select_rows(frame, SilentLog(), columns=columns)
        data = _Trial(_columns(sample, used) | {n: source.point(n, sample) for n in names})
        try:
            with np.errstate(all="ignore"):
                for function in (spec._function, *spec._optional()):
                    function(spec._start.copy(), *[data] * (1 + (function is spec._expected)))
            break
        except _Unseen as unseen:
            name = unseen.args[0]
        if name not in source.names and name not in source.frame.columns:
            raise InputError(
                f"The second stage asks for {name!r}, which is neither a column nor a first-stage "
                f"variable. {nearest(name, [*source.frame.columns, *source.names])}"
            )
        (names if name in source.names else used).append(name)
    if not names:
        raise InputError(
            "The second stage uses no variable of the first stage, which offers "
            f"{some(source.names, 10)}. Read one of those from its data argument."
        )
    return names, used


def build_custom(
    spec: UserStage,
    sample: Sample,
    used: list[Any],
    bound: Bound,
    dependence: Dependence,
    chunks: DrawChunks,
    weights: Floats | None,
) -> SecondStage:
    """Find the plug-in estimate, and coordinates in which derivatives near it are accurate."""
    can_weight = spec._has_rows and spec._variance is None
    if weights is not None and not can_weight:
        raise InputError(
            "weights needs a second stage that is a sum over rows, with no variance function of "
            "its own. Put the weights in your functions."
        )
    columns = _columns(sample, used)
    generated = bound.generated
    data = columns | {name: read_only(values) for name, values in generated.point.items()}
    with np.errstate(all="ignore"):
        shape = _shape(spec, data, sample.nobs)
        value = functools.partial(_call, spec._function, shape, "The second stage's function")
        value = value if weights is None else functools.partial(weighted, weights, value)
        if isinstance(spec, Objective):
            located = _objective(spec, value, data, weights)
        elif isinstance(spec, Moments):
            located = _moments(spec, value, data, dependence)
        else:
            located = _distance(spec, value, data, generated)
        if spec._has_rows:
            _refuse_jumps(located, data)
    # An objective's scores are gradients, which change coordinates with the parameters.
    basis = located.basis
    turn = (
        spec._sign * basis if isinstance(spec, Objective) else np.eye(located.projection.shape[1])
    )

    def expected(theta: Floats, data: Data, truth: Data) -> Floats:
        shape = (sample.nobs, len(turn))
        rows = _call(spec._expected, shape, "expected", basis @ theta, data, truth) @ turn
        return rows if weights is None else rows * weights[:, None]

    def variance(theta: Floats, data: Data) -> Floats:
        return turn.T @ _call(spec._variance, turn.shape, "variance", basis @ theta, data) @ turn

    stage = UserEquations(
        rows=located.equations,
        expected=None if spec._expected is None else expected,
        variance=None if spec._variance is None else variance,
        columns=columns,
        start=invert(basis) @ located.params,
        basis=basis,
        projection=located.projection,
        generated=generated,
        overlap=bound.overlap if spec._has_rows else None,
        chunks=chunks,
    )
    if isinstance(spec, Objective) and np.linalg.eigvals(stage.plug_in.jacobian).real.max() >= 0:
        raise ConvergenceError(
            "The second stage stopped at a point that is not an optimum. Check maximize and "
            "gradient, or change start."
        )
    # Which columns are regressors, and which the outcome, only the user's function knows.
    nothing = pd.DataFrame(index=range(sample.nobs))
    return SecondStage(
        stage,
        spec._terms,
        spec._terms,
        spec._title,
        nothing,
        [],
        spec._expected is not None,
        can_weight=can_weight,
    )


def _refuse_jumps(located: _Located, data: Data) -> None:
    """Refuse rows of equations that change by less or more than in proportion to a step."""
    start = invert(located.basis) @ located.params
    along = np.linspace(1, 2, len(start)) / len(start)
    slopes = []
    for step in _SMOOTHNESS_STEPS:
        ahead, behind = (located.equations(start + s * step * along, data) for s in (1, -1))
        slopes.append(np.linalg.norm(ahead - behind) / step)
    if max(slopes) > _MOST_ROUGHNESS * min(slopes):
        raise InputError(
            "The second stage is not smooth in its parameters, as an absolute value, a quantile "
            "loss or an indicator is not, and the correction needs two derivatives. Smooth it: "
            "for |r|, use sqrt(r**2 + c**2) with c about a third of the residuals' spread."
        )


def _columns(sample: Sample, used: list[Any]) -> dict[str, Any]:
    columns = {}
    for name in used:
        values = column(sample.frame, name, "the second stage")
        if isinstance(values.dtype, pd.CategoricalDtype) and not is_missing(values).any():
            values = plain(values.astype(object))
        if values.dtype.kind == "f":
            check_finite(values.to_numpy(), f"Column {name!r}")
        columns[name] = read_only(
            values.to_numpy(dtype=float if values.dtype.kind == "b" else None)
        )
    return columns


def _call(function: Any, shape: tuple[int, ...], what: str, theta: Floats, *data: Data) -> Floats:
    with np.errstate(all="ignore"):
        return shaped(function(theta, *data), shape, what)


def _shape(spec: UserStage, data: Data, nobs: int) -> tuple[int, ...]:
    first = np.asarray(spec._function(spec._start.copy(), data), dtype=float)
    if not np.isfinite(first).all():
        raise InputError(
            "The second stage's function is infinite or undefined at start. Choose other starting "
            "values, or drop the rows where it is."
        )
    if isinstance(spec, Objective):
        return (nobs,)
    shape = (first.size,) if isinstance(spec, Distance) else (nobs, max(first.size // nobs, 1))
    if shape[-1] < len(spec._start) and first.size == np.prod(shape):
        raise IdentificationError(
            f"The second stage has {shape[-1]} conditions for {len(spec._start)} parameters. "
            "It needs at least as many conditions."
        )
    return shape


def _objective(spec: UserStage, value: RowFunction, data: Data, weights: Floats | None) -> _Located:
    theta = spec._start
    for _ in range(2):  # the scales found at the start may suit the optimum poorly
        basis = local_axes(lambda at: value(at, data), theta)
        unit = np.abs(value(theta, data)).sum() or 1.0

        def loss(
            step: Floats, at: Floats = theta, along: Floats = basis, by: float = unit
        ) -> float:
            total = -spec._sign * value(at + along @ step, data).sum() / by
            return float(total) if np.isfinite(total) else 1e10

        found = optimize.minimize(loss, np.zeros(len(theta)), options={"gtol": 1e-6})
        theta = theta + basis @ found.x
        if not np.abs(found.x).max() < _FARTHEST:
            raise ConvergenceError(
                "The objective has no optimum that the solver can reach. For a loss, pass "
                "maximize=False; otherwise check that it identifies every parameter."
            )
    basis = local_axes(lambda at: value(at, data), theta)
    turn = spec._sign * basis
    shape = (len(value(theta, data)), len(theta))

    def numerical(at: Floats, data: Data) -> Floats:
        return spec._sign * jacobian(lambda t: value(basis @ t, data), at, _SCORE_STEP)

    def analytic(at: Floats, data: Data) -> Floats:
        rows = _call(spec._gradient, shape, "gradient", basis @ at, data) @ turn
        return rows if weights is None else rows * weights[:, None]

    if spec._gradient is not None:
        given, checked = (f(invert(basis) @ theta, data) for f in (analytic, numerical))
        if (
            not np.abs(given - checked).max()
            <= 1e-3 * np.abs(checked).max() + 1e-7 * unit / shape[0]
        ):
            raise InputError(
                "gradient does not agree with the numerical derivative of the objective. "
                "Correct it, or leave it out."
            )
    equations = numerical if spec._gradient is None else analytic
    return _Located(equations, theta, basis, np.eye(len(theta)))


def _moments(spec: UserStage, value: RowFunction, data: Data, dependence: Dependence) -> _Located:
    def variance(theta: Floats) -> Floats:
        rows = value(theta, data)
        return dependence.variance(rows - rows.mean(axis=0)) / len(rows)

    rows = value(spec._start, data)
    fixed = spec._weight is not None
    root = weight_root(spec._weight, rows.shape[1]) if fixed else 1 / column_scales(rows)
    root = np.diag(root) if root.ndim == 1 else root
    fit = iterated_gmm(lambda at: value(at, data), spec._start, root, None if fixed else variance)
    theta, basis = fit.params, fit.axes
    slope = jacobian(lambda step: value(theta + basis @ step, data).mean(axis=0), 0 * theta, STEP)
    projection = (fit.root @ slope).T @ fit.root
    return _Located(lambda at, data: value(basis @ at, data), theta, basis, projection)


def _distance(spec: UserStage, value: RowFunction, data: Data, generated: Generated) -> _Located:
    theta = spec._start
    size = len(value(theta, data))
    optimal = isinstance(spec._weight, str)
    root = weight_root(np.ones(size) if optimal or spec._weight is None else spec._weight, size)
    some_draws = generated.thinned(_WEIGHTING_DRAWS if optimal else _SCALING_DRAWS)

    def over_draws(theta: Floats) -> Floats:
        drawn = (some_draws.values(slice(s, s + 1)) for s in range(some_draws.count))
        return np.array([value(theta, {**data, **{n: v[0] for n, v in d.items()}}) for d in drawn])

    def weighted(at: Floats, data: Data) -> Floats:
        return root * value(at, data) if root.ndim == 1 else root @ value(at, data)

    if optimal and _DRAWS_PER_DISTANCE * size > some_draws.count:
        raise InputError(
            f"The optimal weights of {size:,} distances need ten times as many first-stage draws, "
            "up to 2,000. Use fewer distances, or give the weights."
        )
    for attempt in range(2):
        noise = over_draws(theta)
        if optimal and attempt:
            spread = np.atleast_2d(np.cov(noise, rowvar=False))
            root = efficient_root(spread, "The covariance of the distances")
        level = 10 * np.linalg.norm(
            (noise.std(axis=0) * root) if root.ndim == 1 else root @ noise.std(axis=0)
        )
        basis = local_axes(lambda at: weighted(at, data), theta, level / np.sqrt(size))
        theta = theta + basis @ minimize_norm(lambda at: weighted(at, data), theta, basis)

    def equations(at: Floats, data: Data) -> Floats:
        slope = jacobian(lambda t: weighted(basis @ t, data), at, _SCORE_STEP)
        return -(weighted(basis @ at, data) @ slope)[None]

    return _Located(equations, theta, basis, np.eye(len(theta)))
