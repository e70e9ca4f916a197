"""Opening a saved result."""

import os
from typing import Any

from bayesdebias._errors import InputError
from bayesdebias.data import public
from bayesdebias.results import _netcdf
from bayesdebias.results._about import About
from bayesdebias.results._codec import decode
from bayesdebias.results._inverted import InvertedTest
from bayesdebias.results._result import Result


@public
def load(path: str | os.PathLike[str]) -> Result:
    """Open a result written by `Result.save`, in this or any earlier release.

    Nothing in the file is evaluated. The result keeps its tables, draws, diagnostics and plots;
    what needs the original data raises an error that says so.

    Parameters
    ----------
    path : str or path
        The file.

    Returns
    -------
    Result
        Of the same class as the one saved.

    Raises
    ------
    InputError
        If the file is missing, damaged, not a saved result, or from a newer release.
    """

    def build(fields: dict[str, Any]) -> Result:
        kind = fields.pop("kind")
        if kind not in Result._kinds:
            raise InputError(
                f"{path} holds a {kind!r} result, from a newer release. Upgrade bayesdebias."
            )
        about = About(**fields.pop("about"))
        # Format 1 has neither tests nor degrees of freedom, which is the constructor's default.
        tests = {term: InvertedTest(**table) for term, table in fields.pop("tests", {}).items()}
        return Result._kinds[kind](about=about, tests=tests, **fields)

    manifest, arrays = _netcdf.read(path)
    try:
        fields = decode(manifest, arrays, build)
        return build(fields | {name: arrays[name] for name in ("params", "cov", "draws")})
    except InputError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise _netcdf.damaged(path, "its manifest cannot be understood") from error
