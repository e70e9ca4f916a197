"""Loading and running PyMC and ArviZ without their start-up chatter."""

import functools
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from bayesdebias.numerics import caught_warnings


@contextmanager
def quiet() -> Iterator[None]:
    """Silence the libraries around our own calls to them; we report what matters ourselves."""
    disabled = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with caught_warnings():
            yield
    finally:
        logging.disable(disabled)


@functools.cache
def import_pymc() -> Any:
    """Import PyMC, which takes several seconds the first time."""
    with quiet():
        import pymc
    return pymc


@functools.cache
def import_pytensor() -> Any:
    """Import PyTensor with its ``tensor`` module."""
    with quiet():
        import pytensor
        import pytensor.tensor
    return pytensor


@functools.cache
def import_arviz() -> Any:
    """Import whichever generation of ArviZ is installed."""
    with quiet():
        import arviz
    return arviz
