"""From a user's function to estimating equations near their root."""

import functools
from collections.abc import Callable, Iterator, Mapping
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
    covariance_root,
    invert,
    jacobian,
)
from bayesdebias.twostage.correction.chunks import Work
from bayesdebias.twostage.correction.draws import Generated
from bayesdebias.twostage.first.bind import Bound, Source
from bayesdebias.twostage.second.formula import Built
from bayesdebias.twostage.second.user_equations import STEP, Custom, read_only, shaped
from bayesdebias.twostage.second.user_spec import Distance, Moments, Objective, UserStage

_SCORE_STEP = 1e-5
_WEIGHT_UPDATES = 20

Data = Mapping[str, Any]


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
    spec: UserStage, sample: Sample, used: list[Any], bound: Bound, under: Dependence, work: Work
) -> Built:
    """Find the plug-in estimate, and coordinates in which derivatives near it are accurate."""
    columns, generated = _columns(sample, used), bound.generated
    data = columns | {name: read_only(values) for name, values in generated.point.items()}
    with np.errstate(all="ignore"):
        shape = _shape(spec, data, sample.nobs)
        value = functools.partial(_call, spec._function, shape, "The second stage's function")
        if isinstance(spec, Objective):
            equations, start, basis, projection = _objective(spec, value, data)
        elif isinstance(spec, Moments):
            equations, start, basis, projection = _moments(spec, value, data, under)
        else:
            equations, start, basis, projection = _distance(spec, value, data, generated)
    # An objective's scores are gradients, which change coordinates with the parameters.
    turn = spec._sign * basis if isinstance(spec, Objective) else np.eye(projection.shape[1])
    rows = (sample.nobs, len(turn))
    expected, variance = spec._expected, spec._variance
    stage = Custom(
        equations,
        expected and (lambda t, *pair: _call(expected, rows, "expected", basis @ t, *pair) @ turn),
        variance
        and (lambda t, d: turn.T @ _call(variance, turn.shape, "variance", basis @ t, d) @ turn),
        columns,
        invert(basis) @ start,
        basis,
        projection,
        generated,
        bound.overlap if spec._has_rows else None,
        work,
    )
    if isinstance(spec, Objective) and np.linalg.eigvals(stage.plug_in.jacobian).real.max() >= 0:
        raise ConvergenceError(
            "The second stage stopped at a point that is not an optimum. Check maximize and "
            "gradient, or change start."
        )
    # Which columns are regressors, and which the outcome, only the user's function knows.
    nothing = pd.DataFrame(index=range(sample.nobs))
    return Built(stage, spec._terms, spec._terms, spec._title, nothing, [], expected is not None)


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


def _objective(spec: UserStage, value: Any, data: Data) -> tuple[Any, Floats, Floats, Floats]:
    theta = spec._start
    for _ in range(2):  # the scales found at the start may suit the optimum poorly
        basis = _coordinates(lambda at: value(at, data), theta)
        unit = np.abs(value(theta, data)).sum() or 1.0

        def loss(
            step: Floats, at: Floats = theta, along: Floats = basis, by: float = unit
        ) -> float:
            total = -spec._sign * value(at + along @ step, data).sum() / by
            return float(total) if np.isfinite(total) else 1e10

        found = optimize.minimize(loss, np.zeros(len(theta)), options={"gtol": 1e-6})
        theta = theta + basis @ found.x
        if not np.abs(found.x).max() < 1e6:
            raise ConvergenceError(
                "The objective has no optimum that the solver can reach. For a loss, pass "
                "maximize=False; otherwise check that it identifies every parameter."
            )
    basis = _coordinates(lambda at: value(at, data), theta)
    turn, shape = spec._sign * basis, (len(value(theta, data)), len(theta))

    def numerical(at: Floats, data: Data) -> Floats:
        return spec._sign * jacobian(lambda t: value(basis @ t, data), at, _SCORE_STEP)

    def analytic(at: Floats, data: Data) -> Floats:
        return _call(spec._gradient, shape, "gradient", basis @ at, data) @ turn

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
    return numerical if spec._gradient is None else analytic, theta, basis, np.eye(len(theta))


def _moments(
    spec: UserStage, value: Any, data: Data, under: Dependence
) -> tuple[Any, Floats, Floats, Floats]:
    theta, rows = spec._start, value(spec._start, data)
    fixed = spec._weight is not None
    root = _weight_root(spec._weight, rows.shape[1]) if fixed else 1 / column_scales(rows)
    root = np.diag(root) if root.ndim == 1 else root
    for _ in range(_WEIGHT_UPDATES):
        units = column_scales(value(theta, data))
        basis = _coordinates(lambda at, by=units: value(at, data) / by, theta)  # type: ignore[misc]
        step = _least_squares(lambda at, by=root: by @ value(at, data).mean(axis=0), theta, basis)  # type: ignore[misc]
        theta = theta + basis @ step
        if np.abs(step).max() < 1e-8:
            break
        if not fixed:
            rows = value(theta, data)
            spread = covariance_root(under.variance(rows - rows.mean(axis=0)) / len(rows))
            root = invert(spread, "The covariance of the moments")
    slope = jacobian(lambda step: value(theta + basis @ step, data).mean(axis=0), 0 * theta, STEP)
    return lambda at, data: value(basis @ at, data), theta, basis, (root @ slope).T @ root


def _distance(
    spec: UserStage, value: Any, data: Data, generated: Generated
) -> tuple[Any, Floats, Floats, Floats]:
    theta, size = spec._start, len(value(spec._start, data))
    optimal = isinstance(spec._weight, str)
    root = _weight_root(np.ones(size) if optimal or spec._weight is None else spec._weight, size)
    some_draws = generated.thinned(2000 if optimal else 20)

    def over_draws(theta: Floats) -> Floats:
        drawn = (some_draws.values(slice(s, s + 1)) for s in range(some_draws.count))
        return np.array([value(theta, {**data, **{n: v[0] for n, v in d.items()}}) for d in drawn])

    def weighted(at: Floats, data: Data) -> Floats:
        return root * value(at, data) if root.ndim == 1 else root @ value(at, data)

    if optimal and 10 * size > some_draws.count:
        raise InputError(
            f"The optimal weights of {size:,} distances need ten times as many first-stage draws, "
            "up to 2,000. Use fewer distances, or give the weights."
        )
    for attempt in range(2):
        noise = over_draws(theta)
        if optimal and attempt:
            spread = covariance_root(np.atleast_2d(np.cov(noise, rowvar=False)))
            root = invert(spread, "The covariance of the distances")
        level = 10 * np.linalg.norm(
            (noise.std(axis=0) * root) if root.ndim == 1 else root @ noise.std(axis=0)
        )
        basis = _coordinates(lambda at: weighted(at, data), theta, level / np.sqrt(size))
        theta = theta + basis @ _least_squares(lambda at: weighted(at, data), theta, basis)

    def equations(at: Floats, data: Data) -> Floats:
        slope = jacobian(lambda t: weighted(basis @ t, data), at, _SCORE_STEP)
        return -(weighted(basis @ at, data) @ slope)[None]

    return equations, theta, basis, np.eye(len(theta))


def _weight_root(weight: Any, size: int) -> Floats:
    """Find R with R'R equal to the weight matrix; a diagonal for a distance stays a vector."""
    try:
        matrix = np.asarray(weight, dtype=float)
        if matrix.shape == (size,) and (matrix > 0).all():
            return np.sqrt(matrix)
        if matrix.shape == (size, size) and np.allclose(matrix, matrix.T, 1e-6, 0):
            return np.linalg.cholesky(matrix).T
    except (TypeError, ValueError):
        pass
    raise InputError(f"weight must be a symmetric, positive definite {size} by {size} matrix.")


def _least_squares(function: Callable[[Floats], Floats], theta: Floats, basis: Floats) -> Floats:
    unit = np.linalg.norm(jacobian(lambda step: function(theta + basis @ step), 0 * theta)) or 1.0
    found = optimize.least_squares(
        lambda step: function(theta + basis @ step) / unit,
        0 * theta,
        jac="3-point",
        xtol=1e-12,
        ftol=1e-14,
        gtol=1e-13,
    )
    return found.x


def _coordinates(function: Callable[[Floats], Floats], theta: Floats, level: float = 0.0) -> Floats:
    """Find directions (k, k) in which a unit step changes ``function`` by about its own spread."""
    base = function(theta)
    target = 1e-3 * (max(base.std(), 1e-3 * np.abs(base).mean(), level) or 1.0)
    steps, slopes = 1e-4 * np.where(theta != 0, np.abs(theta), 1.0), []
    for j, along in enumerate(np.eye(len(theta))):
        for _ in range(12):
            up, down = (function(theta + sign * steps[j] * along) - base for sign in (1, -1))
            change = np.sqrt(np.mean(up**2 + down**2) / 2) / target
            if 0.5 < change < 2:
                break
            steps[j] /= np.clip(change**0.75, 1e-3, 1e3) if np.isfinite(change) else 1e3
        else:  # the function is flat here, so nothing sets the parameter's scale
            steps[j], up, down = 1e-3 * (abs(theta[j]) or 1.0), 0 * base, 0 * base
        slopes.append((up - down).ravel() / (2 * target))
    # Turning the axes apart keeps a calendar year beside an intercept from costing accuracy.
    values, vectors = np.linalg.eigh(np.array(slopes) @ np.array(slopes).T / base.size)
    usable = values[0] > 1e-12 and values[-1] > 0.1
    turn = (vectors / np.sqrt(values)) @ vectors.T if usable else np.eye(len(theta))
    return 1e3 * steps[:, None] * turn
