"""The saved file: a netCDF container with a format version and a checksum."""

import hashlib
import io
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bayesdebias._errors import InputError
from bayesdebias._version import __version__
from bayesdebias.data import existing_file
from bayesdebias.numerics import Floats
from bayesdebias.results._atomic import replacing

FORMAT_VERSION = 2

# Variables that other netCDF readers can use directly; the rest are flat.
_DIMENSIONS = {"params": ("term",), "cov": ("term", "other_term"), "draws": ("sample", "term")}


def write(
    path: str | os.PathLike[str], terms: Sequence[str], manifest: Any, arrays: Mapping[str, Floats]
) -> None:
    """Write the JSON manifest and its arrays atomically."""
    import h5netcdf
    import h5py

    arrays = {**arrays, "manifest": np.frombuffer(json.dumps(manifest).encode(), dtype=np.uint8)}
    # Built in memory: HDF5 cannot close a file cleanly once the disk has filled.
    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        file.attrs["bayesdebias_version"] = __version__
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["checksum"] = _checksum(arrays)
        for name, values in arrays.items():
            dimensions = _DIMENSIONS.get(name, (f"{name}_size",))
            for dimension, size in zip(dimensions, values.shape, strict=True):
                if dimension not in file.dimensions:
                    file.dimensions[dimension] = size
            file.create_variable(name, dimensions, data=values)
        labels = file.create_variable("term", ("term",), dtype=h5py.string_dtype())
        labels[:] = np.array(terms, dtype=object)
    with replacing(path) as temporary:
        temporary.write_bytes(buffer.getbuffer())


def read(path: str | os.PathLike[str]) -> tuple[Any, dict[str, Floats]]:
    """Read a manifest and its arrays, refusing a foreign, newer or damaged file."""
    # h5py reads only the numbers. Variable-length text has no checksum in HDF5, and damage to it
    # can hang the library.
    import h5py

    source = existing_file(path)
    try:
        with h5py.File(source, "r", locking=False) as file:
            _check_version(source, file.attrs)
            names = [n for n in file if n in _DIMENSIONS or n == "manifest" or _is_array(n)]
            arrays = {name: file[name][...] for name in names}
            intact = np.array_equal(file.attrs["checksum"], _checksum(arrays))
    except (InputError, PermissionError):
        raise
    except Exception as error:  # HDF5 reports damage through many kinds of exception
        raise damaged(source, "it is cut short, corrupt or not netCDF") from error
    if not intact:
        raise damaged(source, "its contents do not match their checksum")
    return json.loads(arrays.pop("manifest").tobytes()), arrays


def damaged(path: str | os.PathLike[str], why: str) -> InputError:
    """Word the error for a file that cannot be trusted."""
    return InputError(
        f"{path} is damaged or is not a saved result: {why}. Restore it from a backup, or fit "
        "and save again."
    )


def _check_version(path: Path, attributes: Any) -> None:
    if "format_version" not in attributes:
        raise InputError(
            f"{path} is not a saved bayesdebias result: it has no format version. "
            "Open other netCDF files with xarray or ArviZ."
        )
    version = int(np.ravel(attributes["format_version"])[0])
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} that "
            f"bayesdebias {__version__} reads. Upgrade bayesdebias."
        )
    if version < 1:
        raise damaged(path, f"there is no format version {version}")


def _is_array(name: str) -> bool:
    return name.removeprefix("array_").isdigit()


def _checksum(arrays: Mapping[str, Floats]) -> Floats:
    digest = hashlib.sha256()
    for name in sorted(arrays):
        values = arrays[name]
        digest.update(f"{name}{values.shape}".encode())
        digest.update(values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes())
    return np.frombuffer(digest.digest(), dtype=np.uint8)
