"""Errors, warnings, and the wording they share."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

_SILENCED = ContextVar("silenced", default=False)


class BayesDebiasError(Exception):
    """Base class of every error that bayesdebias raises."""


class InputError(BayesDebiasError, ValueError):
    """The data or an option is ambiguous, impossible or past a size limit."""


class IdentificationError(BayesDebiasError):
    """The data and the model do not determine a parameter."""


class ConvergenceError(BayesDebiasError):
    """A solver found no solution that passes its checks."""


class BayesDebiasWarning(UserWarning):
    """Base class of every warning that bayesdebias gives."""


class DataWarning(BayesDebiasWarning):
    """Rows, links or terms were left out of a fit."""


class InferenceWarning(BayesDebiasWarning):
    """The estimates or their intervals may be unreliable."""


class WarningLog:
    """The warnings of one fit: given at once, and kept for its summary."""

    def __init__(self) -> None:
        self.messages: list[str] = []

    def warn(self, message: str, category: type[Warning] = InferenceWarning) -> None:
        """Warn once, pointing at the user's line."""
        if message not in self.messages:
            self.messages.append(message)
            if not _SILENCED.get():
                warnings.warn(message, category, stacklevel=user_frame()[1])


class SilentLog(WarningLog):
    """A log for trial work, whose warnings would not concern the user."""

    def warn(self, message: str, category: type[Warning] = InferenceWarning) -> None:
        """Drop the warning."""


@contextmanager
def silenced() -> Iterator[None]:
    """Keep warnings in their logs without giving them. Unlike a filter, this is safe in threads."""
    token = _SILENCED.set(True)
    try:
        yield
    finally:
        _SILENCED.reset(token)


def user_frame() -> tuple[FrameType | None, int]:
    """Find the nearest frame outside the package, and its ``stacklevel`` from our caller."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "bayesdebias":
        frame, level = frame.f_back, level + 1
    return frame, level


def some(items: Iterable[object], most: int = 5) -> str:
    """List the first few items for a message, and count the rest."""
    items = list(items)
    shown = ", ".join(repr(str(i)) if isinstance(i, str) else str(i) for i in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def nearest(name: object, valid: Iterable[object]) -> str:
    """Write a sentence that offers the valid names closest to a misspelt one."""
    names = [str(v) for v in valid]
    close = difflib.get_close_matches(str(name).lower(), {n.lower() for n in names}, n=3)
    offered = [n for match in close for n in names if n.lower() == match]
    if offered:
        return f"Did you mean {' or '.join(map(repr, offered))}?"
    return f"Choose from {some(names, 12)}." if names else ""
