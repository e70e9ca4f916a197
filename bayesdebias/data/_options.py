"""Checks on options and on the size of a job."""

import functools
import inspect
import numbers
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import numpy as np

from bayesdebias._errors import InputError, nearest, some

Params = ParamSpec("Params")
Value = TypeVar("Value")

# A list in these options names one id. Not so in cluster, where it may mean two-way clusters.
_ID_OPTIONS = ("unit", "group", "node", "team", "worker")


class _UnknownOptionError(InputError, TypeError):
    """Also a TypeError, which is what Python raises for an unknown keyword."""


def public(function: Callable[Params, Value]) -> Callable[Params, Value]:
    """Mark an entry point: check the options all methods share, and catch misspelt keywords."""
    valid = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def checked(*args: Params.args, **kwargs: Params.kwargs) -> Value:
        for name, value in kwargs.items():
            if name not in valid:
                raise _UnknownOptionError(
                    f"{function.__name__}() has no option {name!r}. {nearest(name, valid)}"
                )
            if name == "seed":
                check_integer("seed", value, minimum=0)
            elif name in _ID_OPTIONS:
                kwargs[name] = combined(value)
            elif name == "progress":
                check_flag("progress", value)
            elif name == "n_jobs" and value is not None and not (_is_integer(value) and value):
                raise InputError(
                    f"n_jobs must be a number of processes, -1 for all cores, or None; "
                    f"got {value!r}."
                )
        return function(*args, **kwargs)

    return checked


def combined(names: Any) -> Any:
    """Turn a list of columns into ``"a:b"``, the name of their combinations; pass all else."""
    if not isinstance(names, list):
        return names
    if not names:
        raise InputError("An empty list names no column. Name one, or several that make an id.")
    if len(names) == 1:
        return names[0]
    return ":".join(f"`{name}`" if ":" in str(name) else str(name) for name in names)


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> Any:
    """Return the choice that ``value`` stands for; 1 is not True here."""
    plain = value.item() if isinstance(value, np.generic) else value
    for choice in choices:
        if type(plain) is type(choice) and plain == choice:
            return choice
    hint = nearest(value, choices)
    hint = f"{hint} " if hint.startswith("Did") else ""
    raise InputError(f"{name}={value!r} is not valid. {hint}The choices are {some(choices, 20)}.")


def check_flag(name: str, value: object) -> bool:
    """Require True or False, since a string such as "no" would count as true."""
    return check_choice(name, value, (True, False))


def check_integer(name: str, value: Any, minimum: int = 0, maximum: int | None = None) -> int:
    """Require a whole number within bounds."""
    if not _is_integer(value) or value < minimum or (maximum is not None and value > maximum):
        bounds = f"of at least {minimum}" if maximum is None else f"from {minimum} to {maximum:,}"
        raise InputError(f"{name} must be a whole number {bounds}; got {value!r}.")
    return int(value)


def check_level(level: object) -> float:
    """Require a confidence level strictly between 0 and 1."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return float(level)


def check_size(what: str, size: float, limit: float, remedy: str) -> None:
    """Refuse a job past a stated limit. Call it before allocating."""
    if size > limit:
        raise InputError(
            f"This job is too large: {what} is {round(size):,}, and the limit is "
            f"{round(limit):,}. {remedy}"
        )


def _is_integer(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)
