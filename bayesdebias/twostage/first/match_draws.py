"""Matching the entries of first-stage variables to the rows of the data."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdebias._errors import InputError, nearest, some
from bayesdebias.data import id_column, is_missing, match_labels
from bayesdebias.numerics import Floats, Ints
from bayesdebias.twostage.correction.draws import Sampled, Variable

_BAMBI_GROUPS = "__factor_dim"
_AS_CATEGORY = re.compile(r"\b[CST]\(([^,()]+)[^()]*\)")  # C(school), in a Bambi formula


def id_columns(values: xr.DataArray, frame: pd.DataFrame) -> list[Any]:
    """List the column of ids for each of a variable's dimensions, or nothing if one has none."""
    columns = [_id_column(dim, frame) for dim in values.dims[2:]]
    return [] if None in columns else columns


def match_draws(
    draws: xr.Dataset,
    estimates: xr.Dataset | None,
    names: Sequence[str],
    frame: pd.DataFrame,
    rows: Ints,
    by_row: bool,
) -> Sampled:
    """Find the entry of each variable for the given ``rows`` of the user's table.

    Unless ``by_row``, a variable that has no value per row keeps its own shape.
    """
    variables = {}
    for name in names:
        values = draws[name]
        found = _locate(values, frame, rows, by_row)
        shape = values.shape[2:]
        flat = np.arange(np.prod(shape, dtype=int)).reshape(shape) if found is None else found
        entries, index = np.unique(flat, return_inverse=True)
        used = by_draw(values)
        used = used if len(entries) == used.shape[1] else used[:, entries]
        centre = used.mean(axis=0) if estimates is None else estimates[name].values.ravel()[entries]
        dims = tuple(id_columns(values, frame))
        variables[name] = Variable(
            used, centre, index.reshape(flat.shape), entries, dims, found is not None
        )
    return Sampled.ordered(variables)


def by_draw(values: xr.DataArray) -> Floats:
    """Flatten (chain, draw, ...) to (S, entries)."""
    return (
        values.to_numpy().reshape(values.shape[0] * values.shape[1], -1).astype(float, copy=False)
    )


def entry_labels(values: xr.DataArray, entries: Ints) -> list[Any]:
    """Name entries of a variable by their labels, for a message."""
    if values.ndim == 2:
        return [values.name]
    at = np.unravel_index(entries, values.shape[2:])
    labels = [values[d].to_numpy()[i].tolist() for d, i in zip(values.dims[2:], at, strict=True)]
    return labels[0] if len(labels) == 1 else list(zip(*labels, strict=True))


def _id_column(dim: Any, frame: pd.DataFrame) -> Any:
    """Find the column named like a dimension; Bambi's "a:b__factor_dim" is that of a and b."""
    if dim in frame.columns:
        return dim
    if not str(dim).endswith(_BAMBI_GROUPS):
        return None
    name = _AS_CATEGORY.sub(r"\1", dim.removesuffix(_BAMBI_GROUPS))
    found = name in frame.columns or all(part in frame.columns for part in name.split(":"))
    return name if found else None


def _locate(values: xr.DataArray, frame: pd.DataFrame, rows: Ints, by_row: bool) -> Ints | None:
    dims, shape = values.dims[2:], values.shape[2:]
    if not dims:
        return np.zeros(len(rows), dtype=int) if by_row else None
    if columns := id_columns(values, frame):
        ids = [id_column(frame, column, "the first stage") for column in columns]
        positions = [_positions(values, *pair, rows) for pair in zip(dims, ids, strict=True)]
        return np.ravel_multi_index(positions, shape)
    if shape[0] == len(frame) and (len(dims) == 1 or not by_row):
        _refuse_other_order(values, dims[0], frame)
        return np.arange(np.prod(shape)).reshape(shape)[rows]
    if not by_row:
        return None
    raise InputError(_cannot_match(values, frame))


def _cannot_match(values: xr.DataArray, frame: pd.DataFrame) -> str:
    name, dims = values.name, values.dims[2:]
    stray = next(dim for dim in dims if _id_column(dim, frame) is None)
    column = str(stray).removesuffix(_BAMBI_GROUPS)
    indices = ", ".join(str(_id_column(dim, frame) or "id") for dim in dims)
    remedy = f"Name the id column, as in variables={{{name!r}: '{name}[{indices}]'}}"
    if len(dims) > 1:
        label = values[stray].to_numpy().tolist()[0]
        remedy += (
            f", or take a slice, as in variables={{'b': ({name!r}, {{{stray!r}: {label!r}}})}}"
        )
    return (
        f"Cannot match {name!r} to the rows: its dimension {column!r} is not a column of the data, "
        f"and its shape {values.shape[2:]} is not one value for each of the {len(frame):,} rows. "
        f"{remedy}. {nearest(column, frame.columns)}"
    )


def _positions(values: xr.DataArray, dim: Any, ids: pd.Series, rows: Ints) -> Ints:
    size, what = values.sizes[dim], f"The first stage's labels of {dim!r}"
    found = match_labels(ids.iloc[rows], values[dim].to_index(), what)
    if dim not in values.coords:
        known = ids[~is_missing(ids)]
        everyone = np.unique(match_labels(known, np.arange(size), what))
        if not np.array_equal(everyone, np.arange(size)):
            raise InputError(
                f"The dimension {dim!r} of {values.name!r} has no labels, and the column "
                f"{ids.name!r} does not number its entries from 0 to {size - 1}. Give the first "
                f"stage the ids, as in pm.Model(coords={{{dim!r}: ids}})."
            )
    if (found < 0).any():
        absent = pd.unique(ids.iloc[rows][found < 0]).tolist()
        raise InputError(
            f"The first stage has no {values.name!r} for {ids.name} {some(absent)}; its labels "
            f"are {some(values[dim].to_numpy().tolist(), 3)}. {_remedy(values, dim, absent)}"
        )
    return found


def _remedy(values: xr.DataArray, dim: Any, absent: list[Any]) -> str:
    """Advise on ids without a value; dropping them would hide ids that are off by one."""
    labels, size = values[dim].to_numpy(), values.sizes[dim]
    if absent == [size] and np.array_equal(labels, np.arange(size)):
        return (
            "The ids seem to count from 1, as Stan does, and the labels from 0, as ArviZ does. "
            "If so, subtract 1 from the column, or give the draws the ids as coords."
        )
    if absent == [0] and np.array_equal(labels, 1 + np.arange(size)):
        return "The ids seem to count from 0, and the labels from 1. If so, add 1 to the column."
    return "Give it these ids as coords, or drop those rows."


def _refuse_other_order(values: xr.DataArray, dim: Any, frame: pd.DataFrame) -> None:
    """Refuse to go by position when the labels are a column's ids in another order."""
    labels = values[dim].to_index()
    if not labels.is_unique or labels.equals(pd.RangeIndex(len(labels))):
        return
    shuffled = []
    for name, ids in frame.items():
        if ids.dtype.kind == "b" or is_missing(ids).any() or not ids.is_unique:
            continue
        found = match_labels(ids, labels, f"The first stage's labels of {dim!r}")
        if np.array_equal(found, np.arange(len(ids))):
            return
        if (found >= 0).all():
            shuffled.append(name)
    if shuffled:
        raise InputError(
            f"The labels of {values.name!r} along {dim!r} are the ids in column {shuffled[0]!r}, "
            f"but in another order. Rename that column to {dim!r}, to match them by label, or "
            f"pass variables={{{values.name!r}: '{values.name}[{shuffled[0]}]'}}."
        )
