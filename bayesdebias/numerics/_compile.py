"""Compiling with Numba, wherever the package is installed."""

import functools
import getpass
import os
import stat
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make a decorator like ``numba.njit(cache=True, **options)`` that needs no writable install.

    Numba caches beside the source or in the home folder, and raises if it can write to neither.
    The cache then goes to the temporary folder, and failing that each process compiles anew.
    """
    import numba

    def decorate(function: Callable[..., Any]) -> Any:
        usual = numba.config.CACHE_DIR
        try:
            for folder in (lambda: usual, _private_folder):
                try:
                    numba.config.CACHE_DIR = folder()
                    return numba.njit(cache=True, **options)(function)
                except (RuntimeError, OSError, KeyError):  # KeyError: a user with no name
                    continue
        finally:
            numba.config.CACHE_DIR = usual
        return numba.njit(**options)(function)

    return decorate


@functools.cache
def _private_folder() -> str:
    """Make a folder that only this user can write to, since a cache holds code that is run."""
    user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    folder = Path(tempfile.gettempdir(), f"bayesdebias-{user}")
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    shared = isinstance(user, int) and (status.st_uid != user or status.st_mode & 0o022)
    if shared or not stat.S_ISDIR(status.st_mode):
        raise PermissionError(f"{folder} is not private")
    return str(folder)
