"""The ``variables`` option: other names for first-stage variables, and slices of them."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from bayesdebias._errors import InputError, nearest, some
from bayesdebias.bayes._stan import ONLY_TERM
from bayesdebias.data import match_labels
from bayesdebias.numerics import Ints

Origin = tuple[str, Ints | None]  # a variable, and the flat positions taken from it; None for all
_INDEXED = re.compile(r"(.+?)\s*\[(.+)\]")


@dataclass(frozen=True)
class Pick:
    """What one name in ``variables`` stands for."""

    source: str
    labels: Mapping[Any, Any] = field(default_factory=dict)  # the label kept, by dimension
    indices: tuple[str, ...] = ()  # for each dimension, a label to keep or its id column


def read_variables(variables: Any, available: Collection[str]) -> dict[str, Pick]:
    """Check the option against the first stage's names, which needs no sampling."""
    if variables is None:
        return {}
    if not isinstance(variables, Mapping) or not all(isinstance(name, str) for name in variables):
        raise InputError(
            "variables must be a dict from each name in the formula to a first-stage variable, as "
            "in {'care': '1|ward', 'slope': ('ab', {'coef': 'slope'})}."
        )
    return {name: _pick(name, wanted, available) for name, wanted in variables.items()}


def with_variables(
    draws: xr.Dataset, picks: Mapping[str, Pick], from_one: bool
) -> tuple[xr.Dataset, dict[str, Origin]]:
    """Add each pick to the draws under its name, and say where its entries come from.

    With ``from_one``, brackets count entries that have no labels of their own as Stan does.
    """
    if from_one:
        indexed = {dim for p in picks.values() if p.indices for dim in draws[p.source].dims[2:]}
        numbered = [dim for dim in indexed if is_numbering(draws, dim) or dim not in draws.coords]
        draws = draws.assign_coords({dim: 1 + np.arange(draws.sizes[dim]) for dim in numbered})
    found, origins = draws, {}
    for name, pick in picks.items():
        values = draws[pick.source]
        kept, renamed = _selection(values, pick)
        flat = np.arange(values[0, 0].size).reshape(values.shape[2:])
        positions = np.ravel(flat[tuple(kept.get(dim, slice(None)) for dim in values.dims[2:])])
        origins[name] = (pick.source, positions if kept else None)
        found = _joined(found, name, values.isel(kept, drop=True).rename(renamed))
    return found, origins


def is_numbering(draws: xr.Dataset | xr.DataArray, dim: Any) -> bool:
    """Tell whether a dimension's labels are 0, 1, 2, ..., as ArviZ makes up when it has none."""
    return dim in draws.coords and np.array_equal(draws[dim], np.arange(draws[dim].size))


def counts_from_zero(draws: xr.Dataset) -> bool:
    """Tell whether the draws are marked as those of a model written in Python."""
    return draws.attrs.get("inference_library") in ("pymc", "numpyro", "pyro", "blackjax")


def _pick(name: str, wanted: Any, available: Collection[str]) -> Pick:
    if isinstance(wanted, str):
        match = None if wanted in available else _INDEXED.fullmatch(wanted.strip())
        indices = tuple(index.strip() for index in match[2].split(",")) if match else ()
        pick = Pick(match[1] if match else wanted, indices=indices)
    elif isinstance(wanted, tuple | list) and len(wanted) == 2 and isinstance(wanted[1], Mapping):
        pick = Pick(str(wanted[0]), wanted[1])
    else:
        raise InputError(
            f"variables[{name!r}] must name a first-stage variable, as '1|ward' or 'u[school]' "
            f"do, or slice one, as ('ab', {{'coef': 'slope'}}) does; got {wanted!r}."
        )
    if pick.source in available:
        return pick
    for known in available:  # Bambi writes (1 | ward) as 1|ward
        if known.replace(" ", "") in (bare := pick.source.replace(" ", ""), bare[1:-1]):
            return Pick(known, pick.labels, pick.indices)
    raise InputError(
        f"variables[{name!r}] names {pick.source!r}, which the first stage does not have. "
        f"{nearest(pick.source, available)}"
    )


def _selection(values: xr.DataArray, pick: Pick) -> tuple[dict[Any, int], dict[Any, str]]:
    """Find the position kept along each sliced dimension, and the new names of the others."""
    dims = values.dims[2:]
    if len(pick.indices) == 2 and pick.indices[1] == values.attrs.get(ONLY_TERM):
        pick = Pick(pick.source, pick.labels, pick.indices[:1])
    if pick.indices and len(pick.indices) != len(dims):
        raise InputError(
            f"{pick.source!r} has the dimensions {dims}, but variables gives it "
            f"{len(pick.indices)} in brackets. Give an id column or a label for each."
        )
    kept, renamed = {}, {}
    for dim, index in zip(dims, pick.indices, strict=False):
        position = _position(values, dim, index)
        if position >= 0:
            kept[dim] = position
        elif index != dim:
            renamed[dim] = index
    for dim, label in pick.labels.items():
        if dim not in dims:
            raise InputError(f"{pick.source!r} has no dimension {dim!r}. {nearest(dim, dims)}")
        kept[dim] = _position(values, dim, label)
        if kept[dim] < 0:
            raise InputError(
                f"{pick.source!r} has no label {label!r} along {dim!r}. Choose one of "
                f"{some(values[dim].to_numpy().tolist())}."
            )
    names = [renamed.get(dim, dim) for dim in values.dims if dim not in kept]
    if len(set(names)) < len(names):
        raise InputError(f"variables indexes {pick.source!r} twice by one column. Use two.")
    return kept, renamed


def _position(values: xr.DataArray, dim: Any, label: Any) -> int:
    if np.ndim(label) > 0:
        return -1
    return int(match_labels([label], values[dim].to_index(), f"The labels of {dim!r}")[0])


def _joined(draws: xr.Dataset, name: str, values: xr.DataArray) -> xr.Dataset:
    try:
        xr.align(draws, values, join="exact", copy=False)
        return draws.assign({name: values})
    except ValueError:
        raise InputError(
            f"variables matches {name!r} to {some(values.dims[2:])}, which the first stage "
            "already has with other labels. Copy that column under a new name, and use it."
        ) from None
