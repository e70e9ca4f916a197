"""Labelled objects as JSON plus numeric arrays, and back. Decoding evaluates nothing.

Each tag and field here is part of the saved format: add to them, never change them.
"""

import datetime
import decimal
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdebias.numerics import Floats

_INLINE = 64  # smaller arrays stay in the JSON, where they cost less than a netCDF variable


class Encoder:
    """Turns an object into JSON-ready nodes, collecting its large arrays by name."""

    def __init__(self, other: Callable[[Any], Mapping[str, Any] | None]) -> None:
        self.arrays: dict[str, Floats] = {}
        self.other = other  # gives a nested result's fields, or None for any other object

    def __call__(self, value: Any) -> Any:
        """Encode any supported value."""
        if isinstance(value, np.generic) and value.dtype.kind not in "mM":
            value = value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list):
            return [self(item) for item in value]
        if isinstance(value, tuple):
            return _node("tuple", items=self(list(value)))
        if isinstance(value, np.ndarray):
            return self.array(value)
        if isinstance(value, pd.Index | pd.Series | pd.DataFrame):
            return self.pandas(value)
        if isinstance(value, xr.Dataset | xr.DataArray):
            return self.xarray(value)
        if isinstance(value, Mapping):
            return _node("dict", keys=self(list(value)), values=self(list(value.values())))
        fields = self.other(value)
        return _label(value) if fields is None else _node("result", fields=self(fields))

    def array(self, array: Floats) -> Any:
        """Encode a NumPy array of numbers, dates or labels."""
        node = _node("array", dtype=array.dtype.str, shape=list(array.shape))
        if array.dtype.kind not in "biufcmM":
            kind = array.dtype.str if array.dtype.kind in "US" else "|O"
            return node | {"dtype": kind, "values": self(array.ravel().tolist())}
        stored = {"b": "i1", "m": "i8", "M": "i8", "c": f"f{array.itemsize // 2}"}
        flat = np.ravel(array).view(stored.get(array.dtype.kind, array.dtype))
        node["stored"] = flat.dtype.str
        if flat.size <= _INLINE:
            return node | {"values": flat.tolist()}
        name = f"array_{len(self.arrays)}"
        self.arrays[name] = flat
        return node | {"variable": name}

    def column(self, values: Any) -> Any:
        """Encode the values of a Series or flat Index with their pandas type."""
        dtype = values.dtype
        if isinstance(dtype, np.dtype):
            return self.array(values.to_numpy())
        if isinstance(dtype, pd.CategoricalDtype):
            codes, categories = self(values.array.codes), self(dtype.categories)
            return _node("categorical", codes=codes, categories=categories, ordered=dtype.ordered)
        return _node("extension", dtype=str(dtype), values=self(values.tolist()))

    def pandas(self, value: Any) -> Any:
        """Encode an Index, Series or DataFrame."""
        if isinstance(value, pd.DataFrame):
            data = [self.column(values) for _, values in value.items()]
            return _node("frame", index=self(value.index), columns=self(value.columns), data=data)
        if isinstance(value, pd.MultiIndex):
            levels = [self(value.get_level_values(j)) for j in range(value.nlevels)]
            return _node("multi_index", levels=levels)
        name = self(value.name)
        if isinstance(value, pd.Series):
            return _node("series", index=self(value.index), data=self.column(value), name=name)
        if isinstance(value, pd.RangeIndex):
            return _node("range", bounds=[value.start, value.stop, value.step], name=name)
        return _node("index", data=self.column(value), name=name)

    def xarray(self, value: xr.Dataset | xr.DataArray) -> Any:
        """Encode a Dataset or DataArray."""

        def variable(array: xr.DataArray) -> tuple[Any, ...]:
            return (array.dims, array.to_numpy(), array.attrs)

        stacked = {d: list(i.names) for d, i in value.indexes.items() if d in value.dims}
        stacked = {d: names for d, names in stacked.items() if len(names) > 1}
        flat = value.reset_index(list(stacked)) if stacked else value
        fields = {
            "coords": self({name: variable(array) for name, array in flat.coords.items()}),
            "stacked": self(stacked),
        }
        if isinstance(value, xr.DataArray):
            return _node("data_array", data=self(variable(value)), name=self(value.name), **fields)
        data = {name: variable(array) for name, array in value.data_vars.items()}
        return _node("dataset", data=self(data), attrs=self(value.attrs), **fields)


def decode(node: Any, arrays: Mapping[str, Floats], result: Callable[[Any], Any]) -> Any:
    """Rebuild what `Encoder` took apart; ``result`` builds a result from its fields."""
    if isinstance(node, list):
        return [decode(item, arrays, result) for item in node]
    if not isinstance(node, dict):
        return node
    fields = {key: decode(item, arrays, result) for key, item in node.items()}
    tag = fields.pop("type")
    if tag == "result":
        return result(fields["fields"])
    if "variable" in fields:
        fields["values"] = arrays[fields.pop("variable")]
    return _BUILDERS[tag](**fields)


def _node(tag: str, **fields: Any) -> dict[str, Any]:
    return {"type": tag, **fields}


def _label(value: Any) -> Any:
    if value is pd.NA or value is pd.NaT:
        return _node("na" if value is pd.NA else "nat")
    if isinstance(value, datetime.datetime | np.datetime64):
        return _node("timestamp", text=pd.Timestamp(value).isoformat())
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return _node("timedelta", text=pd.Timedelta(value).isoformat())
    if isinstance(value, datetime.date):
        return _node("date", text=value.isoformat())
    if isinstance(value, pd.Period):
        return _node("period", text=str(value), freq=value.freqstr)
    if isinstance(value, pd.Interval):
        ends = [Encoder(lambda _: None)(end) for end in (value.left, value.right)]
        return _node("interval", ends=ends, closed=value.closed)
    if isinstance(value, decimal.Decimal):
        return _node("decimal", text=str(value))
    if isinstance(value, bytes):
        return _node("bytes", text=value.hex())
    # An id may be any hashable object, such as a UUID; its text still identifies it.
    if type(value).__hash__ is None or type(value).__str__ is object.__str__:
        raise TypeError(f"A {type(value).__name__} cannot be saved.")
    return str(value)


def _array(dtype: str, shape: list[int], values: Any, stored: str | None = None) -> Floats:
    if stored is not None:
        return np.array(values, dtype=stored).view(dtype).reshape(shape)
    return np.fromiter(values, dtype=object, count=len(values)).astype(dtype).reshape(shape)


def _series(index: pd.Index | None, data: Any, name: Any = None) -> pd.Series:
    return pd.Series(data, index=index, name=name, dtype=data.dtype)


def _frame(index: pd.Index, columns: pd.Index, data: list[Any]) -> pd.DataFrame:
    parts = {j: _series(None, values) for j, values in enumerate(data)}
    frame = pd.DataFrame(parts, index=pd.RangeIndex(len(index)))
    return frame.set_axis(index, axis=0).set_axis(columns, axis=1)


def _data_array(data: Any, name: Any, coords: Any, stacked: Any) -> xr.DataArray:
    dims, values, attrs = data
    return xr.DataArray(values, coords, dims, name, attrs).set_index(stacked)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "tuple": lambda items: tuple(items),
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "array": _array,
    "categorical": lambda codes, categories, ordered: pd.Categorical.from_codes(
        codes, categories, ordered
    ),
    "extension": lambda dtype, values: pd.Series(values, dtype=dtype).array,
    "range": lambda bounds, name: pd.RangeIndex(*bounds, name=name),
    "index": lambda data, name: pd.Index(data, dtype=data.dtype, name=name, tupleize_cols=False),
    "multi_index": lambda levels: pd.MultiIndex.from_arrays(levels),
    "series": _series,
    "frame": _frame,
    "data_array": _data_array,
    "dataset": lambda data, attrs, coords, stacked: xr.Dataset(data, coords, attrs).set_index(
        stacked
    ),
    "na": lambda: pd.NA,
    "nat": lambda: pd.NaT,
    "timestamp": lambda text: pd.Timestamp(text),
    "timedelta": lambda text: pd.Timedelta(text),
    "date": lambda text: datetime.date.fromisoformat(text),
    "period": lambda text, freq: pd.Period(text, freq=freq),
    "interval": lambda ends, closed: pd.Interval(*ends, closed=closed),
    "decimal": lambda text: decimal.Decimal(text),
    "bytes": lambda text: bytes.fromhex(text),
}
