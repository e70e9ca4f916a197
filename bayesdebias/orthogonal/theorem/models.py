"""The user's conditional likelihood: a Gaussian model, or the probabilities of a finite outcome."""

import numbers
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesdebias._errors import InputError, nearest, some
from bayesdebias.data import public
from bayesdebias.numerics import Floats, Ints
from bayesdebias.orthogonal.taylor.array import Taylor, UnsupportedOperationError, coefficients
from bayesdebias.orthogonal.taylor.monomials import Monomials

MAX_PARAMETERS = 200


@dataclass(frozen=True)
class Block:
    """Units with equally many rows, as arrays (n, rows), and their effects (n, effects)."""

    units: Ints
    rows: Ints
    x: dict[Any, Any]
    y: Floats  # (n, outcomes * rows), one outcome after another; codes for a finite outcome
    eta: Floats

    def columns(self, which: Ints) -> "Block":
        """Select or reorder each unit's rows."""
        y = self.y.reshape(len(self.y), -1, self.rows.shape[1])[:, :, which]
        x = {name: values[:, which] for name, values in self.x.items()}
        return replace(self, rows=self.rows[:, which], x=x, y=y.reshape(len(y), -1))

    def take(self, which: Any) -> "Block":
        """Select or repeat units."""
        x = {name: values[which] for name, values in self.x.items()}
        return replace(
            self, x=x, **{n: getattr(self, n)[which] for n in ("units", "rows", "y", "eta")}
        )


class Named(Mapping[Any, Any]):
    """What a user's function receives: a mapping that explains a wrong key, and notes its use."""

    def __init__(self, values: Mapping[Any, Any], option: str) -> None:
        self._values = values
        self._option = option
        self.used = False

    def __getitem__(self, key: Any) -> Any:
        if key not in self._values:
            raise InputError(
                f"A function asked for {key!r}, which is not among the model's {self._option}. "
                f"{nearest(key, self._values) or 'Declare it when making the model.'}"
            )
        self.used = True
        value = self._values[key]
        # A copy, so that "+=" in the user's code cannot change our arrays.
        return value.copy() if isinstance(value, np.ndarray) else value

    def __contains__(self, key: object) -> bool:
        return key in self._values

    def __iter__(self) -> Iterator[Any]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


class Model:
    """The names that every model declares."""

    def __init__(self, outcome: Any, parameters: Any, effects: Any, covariates: Any) -> None:
        self._outcomes = _names("outcome", outcome)
        self._covariates = _names("covariates", covariates, fewest=0)
        self._start = starting_values("parameters", parameters)
        self._effects = _names(
            "effects", list(effects) if isinstance(effects, Mapping) else effects
        )
        self._effect_ids = dict(effects) if isinstance(effects, Mapping) else {}
        for name in set(self._outcomes) & set(self._covariates):
            raise InputError(f"{name!r} is both an outcome and a covariate. Remove it from one.")

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(outcome={self._outcomes}, parameters={self._start}, "
            f"effects={self._effects}, covariates={self._covariates})"
        )

    def _arguments(self, theta: Mapping[str, Any], eta: Sequence[Any], block: Block) -> list[Named]:
        return [
            Named(theta, "parameters"),
            Named(dict(zip(self._effects, eta, strict=True)), "effects"),
            Named(block.x, "covariates"),
        ]


class GaussianModel(Model):
    """A model in which each unit's outcomes are normal, given its covariates and effects.

    Each function is called as ``f(theta, eta, x)`` for many units at once. ``theta[name]`` is a
    number, ``eta[name]`` has shape (units, 1) and ``x[column]`` has shape (units, rows). Write it
    with NumPy and the ufuncs of ``scipy.special``; the derivatives are found for you, and an
    operation that cannot carry them raises `InputError`.

    Parameters
    ----------
    mean : callable
        Returns an array that broadcasts to (units, rows). With several outcome columns, it returns
        a list of such arrays, one for each.
    variance : callable, optional
        The same for the variances of independent outcomes. It may involve the effects.
    covariance : callable, optional
        In place of ``variance``: a unit's covariance matrix, (d, d) or (units, d, d), over its
        rows in time order, one outcome column after another. It may not involve the effects.
    outcome : str or list of str
        The outcome column or columns.
    parameters : dict
        A starting value for each common parameter θ, by name.
    effects : list of str, or dict
        The names of a unit's nuisance parameters η. Where units share them, as teams share
        workers, give a dict from each name to the column of ids that says whose effect it is.
    covariates : list of str
        The columns that the functions use. They must be strictly exogenous.
    """

    @public
    def __init__(
        self,
        mean: Callable[..., Any],
        variance: Callable[..., Any] | None = None,
        *,
        covariance: Callable[..., Any] | None = None,
        outcome: Any,
        parameters: Mapping[str, float],
        effects: Any,
        covariates: Sequence[Any] = (),
    ) -> None:
        super().__init__(outcome, parameters, effects, covariates)
        if (variance is None) == (covariance is None):
            raise InputError("Give either a variance function or a covariance function.")
        self._mean = check_function("mean", mean)
        self._full = variance is None
        self._spread_name = "covariance" if self._full else "variance"
        self._spread = check_function(self._spread_name, covariance if self._full else variance)


class DiscreteModel(Model):
    """A model for an outcome with finitely many values, independent over a unit's rows.

    The function is written as for `GaussianModel`.

    Parameters
    ----------
    probabilities : callable
        ``probabilities(theta, eta, x)`` returns a list with an array for each of ``values``, each
        broadcasting to (units, rows). For a binary outcome, it may return only the probability of
        the second value.
    outcome : str
        The outcome column.
    parameters : dict
        A starting value for each common parameter θ, by name.
    effects : list of str, or dict
        The names of a unit's nuisance parameters η, as for `GaussianModel`.
    covariates : list of str
        The columns that the function uses. They must be strictly exogenous.
    values : list
        The outcome's possible values, in the order of their probabilities.
    """

    @public
    def __init__(
        self,
        probabilities: Callable[..., Any],
        *,
        outcome: Any,
        parameters: Mapping[str, float],
        effects: Any,
        covariates: Sequence[Any] = (),
        values: Sequence[Any] = (0, 1),
    ) -> None:
        super().__init__(outcome, parameters, effects, covariates)
        if len(self._outcomes) != 1:
            raise InputError(
                "A discrete model has one outcome column. Code a joint outcome as one."
            )
        self._probabilities = check_function("probabilities", probabilities)
        self._values = _names("values", values, fewest=2)
        numeric = all(isinstance(value, int | float | np.number) for value in self._values)
        self._value_array = np.array(self._values, dtype=None if numeric else object)


def check_model(model: Any) -> None:
    """Require one of the two kinds of model."""
    if not isinstance(model, GaussianModel | DiscreteModel):
        raise InputError(
            "model must be a bayesdebias.GaussianModel or bayesdebias.DiscreteModel, not "
            f"{type(model).__name__}."
        )


def check_function(name: str, function: Any) -> Callable[..., Any]:
    """Require something that can be called."""
    if not callable(function):
        raise InputError(f"{name} must be a function of (theta, eta, x); got {function!r}.")
    return function


def starting_values(option: str, values: Any) -> dict[str, float]:
    """Require a finite number for each name."""
    pairs: Any = list(values.items()) if hasattr(values, "items") else [(None, None)]
    if len(pairs) > MAX_PARAMETERS or not all(
        isinstance(name, str) and isinstance(value, numbers.Real) and np.isfinite(float(value))
        for name, value in pairs
    ):
        raise InputError(
            f"{option} must be a dict from up to {MAX_PARAMETERS} names to finite numbers, such "
            f"as {{'beta': 0.0, 'sigma2': 1.0}}; got {values!r}."
        )
    return {name: float(value) for name, value in pairs}


def call(function: Callable[..., Any], arguments: Sequence[Named]) -> Any:
    """Call a user's function, and bring out our error where NumPy has wrapped it in its own."""
    try:
        with np.errstate(all="ignore"):
            return function(*arguments)
    except (TypeError, ValueError) as error:
        cause = error.__cause__ or error.__context__
        if isinstance(cause, UnsupportedOperationError):
            raise cause from None
        raise


def expand(value: Any, ring: Monomials, shape: tuple[int, ...], what: str) -> Floats:
    """Broadcast what a user's function returned, as coefficients (monomials, *shape)."""
    if not isinstance(value, Taylor | np.ndarray | numbers.Real | np.bool_):
        raise InputError(f"{what} must be a number or an array, not {type(value).__name__}.")
    series = coefficients(value, ring)
    found = series.shape[1:]
    if len(found) > len(shape) or any(
        size not in (1, wanted) for size, wanted in zip(found[::-1], shape[::-1], strict=False)
    ):
        raise InputError(
            f"{what} has shape {found}, which does not broadcast to {shape}. The first axis runs "
            "over units: keep the effects as columns, and sum with keepdims=True."
        )
    padded = series.reshape(ring.size, *[1] * (len(shape) - len(found)), *found)
    return np.broadcast_to(padded, (ring.size, *shape))


def _names(option: str, names: Any, fewest: int = 1) -> list[Any]:
    single = isinstance(names, str) or not hasattr(names, "__iter__")
    listed = [names] if single else list(names)
    valid = all(isinstance(name, Hashable) and name is not None for name in listed)
    if not valid or len(listed) < fewest or len(set(listed)) < len(listed):
        raise InputError(
            f"{option} must list at least {fewest} distinct names; got {some(listed)}."
        )
    return listed
