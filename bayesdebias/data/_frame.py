"""Tables and columns of any storage type, brought to plain NumPy-backed pandas."""

import decimal
import numbers
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bayesdebias._errors import InputError, nearest, some
from bayesdebias.numerics import Bools, Floats

EXACT_FLOATS = 2**53  # from here on, floats skip whole numbers


def as_frame(data: Any, what: str = "data") -> pd.DataFrame:
    """View the user's table as a DataFrame indexed by position; named index levels are columns."""
    if hasattr(data, "collect") and not isinstance(data, pd.DataFrame):
        data = data.collect()
    if isinstance(data, Mapping):
        try:
            data = pd.DataFrame(data)
        except ValueError as error:
            raise InputError(f"{what} is not a table: {error}. Pass a DataFrame.") from None
    elif not isinstance(data, pd.DataFrame) and hasattr(data, "to_pandas"):
        data = to_pandas(data)
    if not isinstance(data, pd.DataFrame):
        raise InputError(
            f"{what} must be a pandas or Polars DataFrame, not {type(data).__name__}. "
            "To use a file, open it with bayesdebias.read first."
        )
    frame = data.reset_index(drop=True)
    for level, name in enumerate(data.index.names):
        if name is not None and name not in frame.columns:
            frame[name] = data.index.get_level_values(level)
    return frame


def to_pandas(data: Any) -> pd.DataFrame:
    """Convert an Arrow or Polars table; long ids beside a null must not become floats."""
    frame = data.to_pandas()
    table = data.to_arrow() if hasattr(data, "to_arrow") else data
    if not isinstance(table, pa.Table):
        return frame
    for name, values in zip(table.column_names, table.columns, strict=True):
        gappy = pa.types.is_integer(values.type) and values.null_count and name in frame.columns
        if gappy and frame[name].abs().max() >= EXACT_FLOATS:
            nullable = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
            frame[name] = values.to_pandas(types_mapper=nullable.get).array
    return frame


def check_column(frame: pd.DataFrame, name: Hashable, role: str) -> Hashable:
    """Require that exactly one column has this name; ``role`` is the option that asked for it."""
    if name is None or not isinstance(name, Hashable) or isinstance(name, pd.Series):
        raise InputError(f"{role} must be the name of a column, not {type(name).__name__}.")
    if name not in frame.columns:
        raise InputError(
            f"The data have no column {name!r}, asked for by {role}. {nearest(name, frame.columns)}"
        )
    if not isinstance(frame.columns.get_loc(name), numbers.Integral):
        raise InputError(
            f"The data have several columns named {name!r}. Rename or drop all but one."
        )
    return name


def column(frame: pd.DataFrame, name: Hashable, role: str) -> pd.Series:
    """Look up one column; ``role`` is the option that asked for it."""
    return frame[check_column(frame, name, role)]


def is_missing(values: pd.Series) -> Bools:
    """Find missing entries, with empty text and the NaN that nullable floats do not count."""
    if pd.api.types.is_float_dtype(values.dtype):
        return np.isnan(values.to_numpy(dtype=float, na_value=np.nan))
    missing = values.isna().to_numpy(dtype=bool)
    return (
        missing | values.isin([""]).to_numpy(dtype=bool) if values.dtype.kind in "OU" else missing
    )


def plain(values: pd.Series) -> pd.Series:
    """Convert a complete column to bool, int64, float64, dates, categories or objects."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return values.cat.remove_unused_categories()
    if dtype.kind == "b":
        return values.astype(bool)
    if dtype.kind in "iu":
        fits = len(values) == 0 or int(values.max()) <= np.iinfo(np.int64).max
        return values.astype(np.int64 if fits else np.uint64)
    if dtype.kind == "f":
        return values.astype(np.float64)
    if dtype.kind == "c":
        raise InputError(f"Column {values.name!r} is complex. Use its real part or its modulus.")
    if isinstance(dtype, pd.PeriodDtype) or (
        dtype.kind in "mM" and not isinstance(dtype, pd.ArrowDtype)
    ):
        return values
    objects = values.astype(object)
    kind = pd.api.types.infer_dtype(objects)
    if kind in ("date", "datetime", "datetime64"):
        return pd.to_datetime(objects, utc=getattr(objects.iloc[0], "tzinfo", None) is not None)
    if kind in ("boolean", "integer"):
        return objects.infer_objects()
    if kind != "string" and all(
        isinstance(v, numbers.Real | decimal.Decimal | np.bool_) for v in objects
    ):
        return objects.astype(np.float64)
    return objects


def as_numbers(values: pd.Series, what: str) -> Floats:
    """Return a complete column as finite floats; ``what`` names it in errors."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    values = plain(values)
    if values.dtype.kind not in "biuf":
        odd = values[pd.to_numeric(values.astype(str), errors="coerce").isna()]
        raise InputError(
            f"{what} must be numeric, but holds "
            f"{some(pd.unique(odd if len(odd) else values).tolist(), 3)}. "
            "Convert it with pandas.to_numeric, marking missing values as NaN."
        )
    array = values.to_numpy(dtype=float, copy=True)
    check_finite(array, what)
    return array


def check_finite(values: Floats, what: str) -> None:
    """Refuse infinities, and NaNs made by a transform."""
    bad = ~np.isfinite(values)
    if bad.any():
        kind = "infinite" if np.isinf(values).any() else "undefined"
        raise InputError(
            f"{what} is {kind} in {bad.sum():,} of {len(values):,} rows, as from the log of 0 or "
            "of a negative number. Drop those rows or change the transform."
        )
