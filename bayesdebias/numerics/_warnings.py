"""Catching warnings in code that may run in several threads at once.

``warnings.catch_warnings`` swaps state that all threads share. When two threads leave it in
another order than they entered, one's state stays for good and every later warning is lost.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

_caught: ContextVar[list[warnings.WarningMessage] | None] = ContextVar("caught", default=None)


class _Diversion:
    """One ``catch_warnings``, entered by the first thread to need it and left by the last."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.state = ExitStack()
        self.show_as_usual = warnings.showwarning

    def __enter__(self) -> None:
        with self.lock:
            if self.users == 0:
                self.state.enter_context(warnings.catch_warnings())
                self.show_as_usual = warnings.showwarning
            self.users += 1
            warnings.simplefilter("always")
            warnings.showwarning = self.show

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.users -= 1
            if self.users == 0:
                self.state.close()

    def show(self, *details: Any, **more: Any) -> None:
        caught = _caught.get()
        if caught is None:
            self.show_as_usual(*details, **more)
        else:
            caught.append(warnings.WarningMessage(*details, **more))


_diversion = _Diversion()


@contextmanager
def caught_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Collect this thread's warnings in a list, and show none of them."""
    caught: list[warnings.WarningMessage] = []
    token = _caught.set(caught)
    try:
        with _diversion:
            yield caught
    finally:
        _caught.reset(token)
