"""Preliminary estimates of the effects, in any of their forms, matched to units by label."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdebias._errors import InputError, WarningLog, nearest, some
from bayesdebias.bayes import group_of, is_model, read_posterior
from bayesdebias.data import as_frame, match_labels, per_unit
from bayesdebias.numerics import Floats
from bayesdebias.orthogonal.gmm.rows import UnitRows


def named_columns(preliminary: Any) -> list[Any]:
    """List the columns of the data that hold estimates."""
    sources = preliminary.values() if isinstance(preliminary, dict) else [preliminary]
    return [source for source in sources if isinstance(source, str)]


def resolve(source: Any, units: UnitRows, seed: int, log: WarningLog) -> Floats:
    """Find each unit's estimates, as (units, effects)."""
    names = units.model._effects
    shared = units.model._effect_ids
    if is_posterior(source):
        draws = read_posterior(source, names, log, seed=seed, progress=False)[0].draws
        source = {name: draws[name] for name in names}
    elif not isinstance(source, dict) and hasattr(source, "columns"):
        source = _indexed(source, units)
    elif not isinstance(source, Mapping):
        # One set of values serves all the effects only if each has its own ids, as teammates do.
        if len(names) > 1 and not shared and not isinstance(source, numbers.Real):
            raise InputError(
                f"The model has the effects {some(names)}, but one set of preliminary estimates "
                "was given. Pass a DataFrame or a dict with an entry for each."
            )
        source = dict.fromkeys(names, source)
    for name in names:
        if name not in source:
            raise InputError(
                f"The preliminary estimates have no entry for the effect {name!r}. "
                f"{nearest(name, source)}"
            )
    return np.column_stack([_one_effect(source[name], name, units, seed, log) for name in names])


def is_posterior(source: Any) -> bool:
    """Recognise a PyMC model or its draws."""
    if isinstance(source, tuple | list):
        return any(is_model(part) for part in source)
    if isinstance(source, pd.DataFrame | pd.Series):
        return False
    return is_model(source) or group_of(source) is not None


def _indexed(table: Any, units: UnitRows) -> pd.DataFrame:
    """Index a table by the unit's column if it has one."""
    frame = table if isinstance(table, pd.DataFrame) else as_frame(table)
    unit = units.ids.labels.name
    return frame.set_index(unit) if units.named and unit in frame.columns else frame


def _one_effect(source: Any, name: str, units: UnitRows, seed: int, log: WarningLog) -> Floats:
    what = f"The preliminary estimates of {name!r}"
    if isinstance(source, numbers.Real) and np.isfinite(float(source)):
        return np.full(units.ids.count, float(source))
    if isinstance(source, str) and source in units.sample.frame:
        return per_unit(units.sample.numbers(source), units.ids, f"The estimate {source!r}")
    if isinstance(source, xr.DataArray):
        source = _posterior_mean(source, what, seed, log)
    if not isinstance(source, pd.Series):
        raise InputError(
            f"{what} carry no labels, being of type {type(source).__name__}. Pass a Series indexed "
            "by id, a posterior, or the name of a column; they are never matched by position."
        )
    owners = units.owners(name)
    found = match_labels(owners, source.index, f"The labels of the estimates of {name!r}")
    try:
        values = np.append(source.to_numpy(dtype=float, na_value=np.nan), np.nan)[found]
    except (TypeError, ValueError):
        raise InputError(f"{what} are not numbers. Convert them with pandas.to_numeric.") from None
    lacking = owners[~np.isfinite(values)].unique()
    if len(lacking):
        raise InputError(
            f"{what} are absent, missing or infinite for {some(lacking)}. Give a finite value for "
            "each, such as a posterior mean, or drop those rows."
        )
    return values


def _posterior_mean(values: xr.DataArray, what: str, seed: int, log: WarningLog) -> pd.Series:
    if {"draw", "sample"} & set(values.dims):
        name = "effect" if values.name is None else str(values.name)
        draws = read_posterior(values.rename(name), [name], log, seed=seed)[0].draws
        values = draws[name].mean(["chain", "draw"])
    # PyMC numbers a dimension that was given no labels, and names it after the variable.
    if values.ndim != 1 or values.dims[0] not in values.coords or "_dim_" in str(values.dims[0]):
        raise InputError(
            f"{what} need one dimension labelled by id, but have {values.dims}. In PyMC, pass "
            "coords={'unit': ids} to the model and dims='unit' to the variable."
        )
    return values.to_series()
