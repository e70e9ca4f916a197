"""Writing a file so that an interruption leaves the earlier one whole."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bayesdebias._errors import InputError


def check_destination(path: str | os.PathLike[str]) -> Path:
    """Resolve a path to write to, refusing one that plainly cannot be written."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file name, not {type(path).__name__}.")
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write to {path}: it is not an ordinary file. Give a file name.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write to {path}: its folder does not exist. Create it first.")
    return target


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary file beside ``path``, and move it into place once it is on the disk."""
    target = check_destination(path)
    temporary = target.with_name(f".bayesdebias-{uuid.uuid4().hex}.tmp")
    try:
        yield temporary
        with open(temporary, "r+b") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
