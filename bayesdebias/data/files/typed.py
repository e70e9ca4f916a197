"""Files that store each column's type: Stata, SPSS, SAS, R, Parquet and Feather."""

import functools
import io
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from bayesdebias._errors import InputError, WarningLog
from bayesdebias.data._codes import VALUE_LABELS, no_answers, warn_of_no_answers
from bayesdebias.data._frame import EXACT_FLOATS, as_frame, to_pandas
from bayesdebias.data.files.formats import attempt
from bayesdebias.data.files.missing import MissingCodes
from bayesdebias.data.files.sheets import choose_table
from bayesdebias.numerics import caught_warnings

_R_EPOCH = pd.Timestamp("1970-01-01")


class _Stored(NamedTuple):
    frame: pd.DataFrame
    labels: Mapping[str, Mapping[Any, str]] = {}  # by column, then by code


def read_typed(
    kind: str,
    content: bytes,
    missing: MissingCodes,
    encoding: str | None,
    sheet: str | int | None,
    log: WarningLog,
) -> pd.DataFrame:
    """Read a table, blank the user's missing codes, and apply any value labels."""
    readers: dict[str, Callable[[bytes], _Stored]] = {
        "Stata": _read_stata,
        "Parquet": _read_parquet,
        "Feather": _read_feather,
        "R": functools.partial(_read_r, sheet=sheet, encoding=encoding),
        "SPSS": functools.partial(_read_stat, "read_sav", encoding=encoding),
        "SPSS portable": functools.partial(_read_stat, "read_por"),
        "SAS": functools.partial(_read_stat, "read_sas7bdat", encoding=encoding),
        "SAS transport": functools.partial(_read_stat, "read_xport", encoding=encoding),
    }
    frame, labels = attempt(kind, readers[kind], content)
    frame = as_frame(frame)
    missing.check_columns(frame.columns)
    codes = {}
    for name, values in frame.items():
        named = labels.get(name, {})
        coded = missing.marks(values, name)
        coded |= values.isin([code for code, text in named.items() if text in missing.texts(name)])
        if coded.any():
            values = frame[name] = _blank(values, coded)
        if kind not in ("Parquet", "Feather"):
            values = frame[name] = _widen(values)
        if named and values.dtype.kind in "iuf":
            codes[name] = _codes_by_label(named)
            frame[name] = _with_labels(values, named)
    # Other such codes are left to the fit, which knows how their column is used.
    found = {name: no_answers(frame[name], codes[name]).items() for name in codes}
    warn_of_no_answers({name: {k: v for k, v in found[name] if v < 0} for name in found}, log)
    if codes:
        frame.attrs[VALUE_LABELS] = codes
    return frame


def _blank(values: pd.Series, where: pd.Series) -> pd.Series:
    if values.dtype.kind in "iu" and values.abs().max() >= EXACT_FLOATS:
        values = values.convert_dtypes()
    values = values.mask(where)
    return values.cat.remove_unused_categories() if values.dtype == "category" else values


def _widen(values: pd.Series) -> pd.Series:
    """Give the types that the same column would have from a text file."""
    if values.dtype.kind in "if":
        whole = values.dtype.kind == "i" and not values.hasnans
        return values.astype(np.int64 if whole else np.float64)
    if values.dtype.kind == "b" and not values.hasnans:
        return values.astype(bool)
    if values.dtype.kind == "O" and values.dtype != "category":
        text = values.astype(object)
        return text.mask(text.isna() | text.isin([""]), np.nan).infer_objects()
    return values


def _codes_by_label(named: Mapping[Any, str]) -> dict[str, float]:
    codes: dict[str, float] = {}
    for code, label in named.items():
        number = int(code) if float(code).is_integer() else float(code)
        codes[f"{label} {number}" if label in codes else str(label)] = number
    return codes


def _with_labels(values: pd.Series, named: Mapping[Any, str]) -> pd.Series:
    """Make ordered categories, unless some value has no label of its own, as an age has not."""
    seen = np.sort(values.dropna().unique())
    if not len(seen) or any(code not in named for code in seen):
        return values
    # Labels in between stay as empty categories, so that a wave which nobody has is still a gap.
    levels = sorted(code for code in named if seen[0] <= code <= seen[-1])
    text = [named[code] for code in levels]
    if len(set(text)) < len(text):
        return values
    positions = pd.Index(levels, dtype=float).get_indexer(values.astype(float))
    return pd.Series(pd.Categorical.from_codes(positions, text, ordered=True))


def _read_stata(content: bytes) -> _Stored:
    with pd.read_stata(io.BytesIO(content), iterator=True, convert_categoricals=False) as reader:
        frame = reader.read()
        label_sets = reader.value_labels()
        # pandas has no public way to tell which label set belongs to which variable.
        owners = zip(frame.columns, reader._lbllist, strict=True)
        return _Stored(frame, {name: label_sets.get(key, {}) for name, key in owners})


def _read_parquet(content: bytes) -> _Stored:
    from pyarrow import parquet

    return _Stored(to_pandas(parquet.read_table(pa.BufferReader(content))))


def _read_feather(content: bytes) -> _Stored:
    return _Stored(to_pandas(pa.ipc.open_file(content).read_all()))


def _read_stat(function: str, content: bytes, **options: str | None) -> _Stored:
    """Read SPSS or SAS, whose declared missing values become NaN."""
    import pyreadstat

    read = getattr(pyreadstat, function)
    frame, about = read(io.BytesIO(content), dates_as_pandas_datetime=True, **options)
    return _Stored(frame, about.variable_value_labels)


def _read_r(content: bytes, sheet: str | int | None, encoding: str | None) -> _Stored:
    """Read a data frame from ``saveRDS`` or ``save``."""
    import rdata

    classes: dict[str | bytes, Any] = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": functools.partial(_r_times, unit="D"),
        "POSIXct": functools.partial(_r_times, unit="s"),
    }
    with caught_warnings():  # of classes, such as tibble, that add nothing to a data frame
        suffix = ".rda" if content.startswith(b"RD") else ".rds"
        parsed = rdata.parser.parse_data(content, extension=suffix)
        found = rdata.conversion.convert(parsed, classes, default_encoding=encoding or "utf-8")
    objects = found if isinstance(found, dict) else {"": found}
    tables = {str(k): value for k, value in objects.items() if isinstance(value, pd.DataFrame)}
    if not tables:
        raise InputError(
            "It is an R file that holds no data frame. In R, save one with "
            "saveRDS(as.data.frame(x), file), or export it with write.csv."
        )
    frame = choose_table(tables, sheet, "data frame").rename(columns=str)
    if frame.index.dtype.kind not in "iu":
        frame = frame.rename_axis("rownames")
    return _Stored(frame)


def _r_times(values: np.ndarray, attributes: Mapping[str, object], unit: str) -> np.ndarray:
    numbers = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
    return (_R_EPOCH + pd.to_timedelta(numbers, unit=unit)).to_numpy()
