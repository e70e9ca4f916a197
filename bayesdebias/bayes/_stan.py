"""Draws from Stan and brms, as tables with a column for each entry or as their CSV files."""

import glob
import gzip
import io
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdebias._errors import InputError, some
from bayesdebias.data import as_frame, existing_file, read_draws

ONLY_TERM = "brms_term"  # the attribute that names the term of effects that have only one
_CHAIN_COLUMNS = (".chain", "chain__", "chain", "Chain")
_DRAW_COLUMNS = (".iteration", "iter__", ".draw", "draw__", "draw", "Iteration")
_NETCDF = (b"CDF", b"\x89HDF")
_BRACKETS = re.compile(r"(.+?)\[(.+)\]")  # u[1,2], r_school[a,Intercept]
_DOTS = re.compile(r"([^.]+)\.(\d+(?:\.\d+)*)")  # u.1.2, as CmdStan writes it
_MANGLED = re.compile(r"([^.]+)\.(.+)\.")  # r_school.a.Intercept., as R's data.frame leaves it


def load_draws(source: Any) -> Any:
    """Turn files or tables of draws, one or one for each chain, into a DataTree.

    Anything else comes back as it is.
    """
    parts = list(source) if isinstance(source, list | tuple) else [source]
    if parts and all(isinstance(part, str | os.PathLike) for part in parts):
        paths = [path for part in parts for path in _expand(part)]
        if len({path.resolve() for path in paths}) < len(paths):
            raise InputError("A file of draws is named twice. Name each chain's file once.")
        if len(paths) == 1 and _is_netcdf(paths[0]):
            return read_draws(paths[0])
        return _from_tables([_read_csv(path) for path in paths])
    if parts and all(_is_table(part) for part in parts):
        return _from_tables([as_frame(part) for part in parts])
    return source


def is_from_stan(draws: xr.Dataset) -> bool:
    """Tell whether ArviZ, or `load_draws`, marked the draws as Stan's."""
    return "stan" in str(draws.attrs.get("inference_library", "")).lower()


def _is_table(value: Any) -> bool:
    return type(value).__name__ == "DataFrame"


def _expand(pattern: str | os.PathLike[str]) -> list[Path]:
    path = Path(pattern).expanduser()
    matches = [] if path.exists() else sorted(glob.glob(str(path)))
    return [existing_file(match) for match in matches or [os.fspath(pattern)]]


def _is_netcdf(path: Path) -> bool:
    with path.open("rb") as file:
        return path.suffix == ".nc" or file.read(4).startswith(_NETCDF)


def _read_csv(path: Path) -> pd.DataFrame:
    """Read one file, without CmdStan's comments and any warm-up that it saved."""
    try:
        content = path.read_bytes()
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
        kept: list[str] = []
        for line in content.decode("utf-8-sig").splitlines():
            if line.startswith("# Adaptation terminated"):
                del kept[1:]
            elif line.strip() and not line.startswith("#"):
                kept.append(line)
        return pd.read_csv(io.StringIO("\n".join(kept)))
    except (OSError, EOFError, ValueError) as error:
        raise InputError(
            f"Cannot read {path} as draws. Give one netCDF file from ArviZ, or CSV files with a "
            "row for each draw and a column for each entry, as CmdStan writes them."
        ) from error


def _from_tables(tables: Sequence[pd.DataFrame]) -> xr.DataTree:
    if any(set(table.columns) != set(tables[0].columns) for table in tables):
        raise InputError("The chains' draws have different columns. Give those of one model.")
    chains = [chain for table in tables for chain in _chains(table)]
    length = min((len(chain) for chain in chains), default=0)
    if length == 0:
        raise InputError("A table of first-stage draws has no rows. Check that sampling finished.")
    table = pd.concat([chain.iloc[-length:] for chain in chains]).select_dtypes(["number", "bool"])
    values = table.to_numpy(dtype=float).reshape(len(chains), length, -1)
    variables = _variables([str(column) for column in table.columns])
    marked = {"lp__", ".draw", ".chain"} & set(table.columns)
    if not marked and not any(() not in entries for entries in variables.values()):
        raise InputError(
            "A table of draws needs a row for each draw, and columns such as 'u.1' or 'u[1]'. For "
            "estimates with standard errors by id, use bayesdebias.FirstStage.from_estimates."
        )
    arrays = {name: _array(name, entries, values) for name, entries in variables.items()}
    groups = {"posterior": xr.Dataset(arrays, attrs={"inference_library": "stan"})}
    if "divergent__" in table.columns:
        diverging = values[:, :, table.columns.get_loc("divergent__")] > 0
        groups["sample_stats"] = xr.Dataset({"diverging": (("chain", "draw"), diverging)})
    return xr.DataTree.from_dict(groups)


def _chains(table: pd.DataFrame) -> list[pd.DataFrame]:
    by = next((name for name in _CHAIN_COLUMNS if name in table.columns), None)
    order = next((name for name in _DRAW_COLUMNS if name in table.columns), None)
    if order is not None and (by is not None or table[order].is_unique):
        table = table.sort_values(order, kind="stable")
    return [table] if by is None else [chain for _, chain in table.groupby(by)]


def _variables(columns: Sequence[str]) -> dict[str, dict[tuple[str, ...], int]]:
    """Find, for each variable, the column of each index."""
    found: dict[str, dict[tuple[str, ...], int]] = {}
    for position, column in enumerate(columns):
        bookkeeping = column.endswith("__") or column.startswith("Unnamed: ")
        if bookkeeping or column in (*_CHAIN_COLUMNS, *_DRAW_COLUMNS):
            continue
        name, index = _split_name(column)
        entries = found.setdefault(name, {})
        if index in entries or len(index) != len(next(iter(entries), index)):
            clash = [columns[next(iter(entries.values()))], column]
            raise InputError(f"The draws' columns {some(clash)} clash. Rename or drop one.")
        entries[index] = position
    return found


def _split_name(column: str) -> tuple[str, tuple[str, ...]]:
    for pattern, separator in ((_BRACKETS, ","), (_DOTS, "."), (_MANGLED, ".")):
        if match := pattern.fullmatch(column):
            name, inside = match.groups()
            # A brms level is free text, which may itself hold the separator.
            splits = 1 if name.startswith("r_") and pattern is not _DOTS else -1
            return name, tuple(part.strip() for part in inside.rsplit(separator, splits))
    return column, ()


def _array(name: str, entries: dict[tuple[str, ...], int], values: Any) -> xr.DataArray:
    """Arrange a variable's columns along its own dimensions, labelled as the columns are."""
    axes = [pd.Index(axis) for axis in zip(*entries, strict=True)]
    is_brms = name.startswith("r_") and len(axes) == 2 and not axes[1].str.isdigit().all()
    dims = [f"{name}_dim_{number}" for number in range(len(axes))]
    if is_brms:  # r_school[level, term]; r_school__sigma is the same in the model for sigma
        dims[0] = name[2:].partition("__")[0]
    else:
        axes = [axis.astype(int) if axis.str.isdigit().all() else axis for axis in axes]
    labels = [axis.unique().sort_values() for axis in axes]
    array = np.full((*values.shape[:2], *map(len, labels)), np.nan)
    at = [own.get_indexer(axis) for own, axis in zip(labels, axes, strict=True)]
    columns = values[:, :, list(entries.values())]
    array[(slice(None), slice(None), *at)] = columns if at else columns[:, :, 0]
    coords = {dim: own.to_numpy() for dim, own in zip(dims, labels, strict=True)}
    found = xr.DataArray(array, coords, ("chain", "draw", *dims))
    if is_brms and len(labels[1]) == 1:
        return found.squeeze(dims[1], drop=True).assign_attrs({ONLY_TERM: labels[1][0]})
    return found
