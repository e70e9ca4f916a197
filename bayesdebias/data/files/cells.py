"""Columns of cells, read as numbers, flags, dates or text."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesdebias._errors import DataWarning, InputError, WarningLog

_MISSING = [".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "<NA>"]
# Among words these may be values ("None", "Na"), so they are missing only among numbers.
_MISSING_NUMBER = r"(?i)#?n[./]?a[.n]?|null|none|\.[a-z.]|[-–—]|#(div/0|value|num|ref)!"
_SPACERS = " '’\u00a0\u202f"


def typed_table(
    table: pd.DataFrame,
    decimal: str | None,
    missing: Sequence[str] | None,
    comma_delimited: bool,
    log: WarningLog,
) -> pd.DataFrame:
    """Give each column its type. ``table`` is indexed by row number, with "" where empty."""
    tokens = ["", *(_MISSING if missing is None else map(str, missing))]
    present = {name: cells[~cells.astype("string").isin(tokens)] for name, cells in table.items()}
    texts = {name: _text(cells) for name, cells in present.items()}
    if missing is None:
        texts = {name: text[~text.str.fullmatch(_MISSING_NUMBER)] for name, text in texts.items()}
    marks = _decimal_marks(texts, decimal, comma_delimited)
    columns = {}
    for name, cells in present.items():
        values = _typed(cells, texts[name], marks[name], log)
        if values is None:
            values = cells.astype(str)
            _remark_on_text(values, table[name], missing is None, log)
        if values.dtype.kind == "b" and len(values) < len(table):
            values = values.astype("boolean")
        elif values.dtype.kind == "i" and len(values) < len(table) and values.abs().max() > 2**53:
            values = values.astype("Int64")  # as floats, long ids would merge
        columns[name] = values.reindex(table.index)
    return pd.DataFrame(columns).reset_index(drop=True)


def _text(cells: pd.Series) -> pd.Series:
    """Take the cells that hold text; Excel's others have a type already."""
    if cells.dtype == object:
        cells = cells[np.array([isinstance(cell, str) for cell in cells], dtype=bool)]
    return cells.astype("string")


def _pattern(mark: str) -> str:
    point, spacers = re.escape(mark), _SPACERS + ("," if mark == "." else ".")
    whole = f"[0-9]+|[1-9][0-9]{{0,2}}(?:[{spacers}][0-9]{{3}})+"
    number = f"(?:(?:{whole})(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][-+]?[0-9]+)?"
    return f"[-+−]?(?:{number}|[iI]nf|Infinity)"


def _decimal_marks(
    texts: dict[str, pd.Series], decimal: str | None, comma_delimited: bool
) -> dict[str, str | None]:
    """Find each column's decimal mark, or None if its text is not all numbers."""
    fits = {
        name: [m for m in decimal or ".," if _all_match(text, _pattern(m))]
        for name, text in texts.items()
    }
    proof = {marks[0]: name for name, marks in reversed(fits.items()) if len(marks) == 1}
    if len(proof) == 2:
        raise InputError(
            f"Column {proof['.']!r} has decimal points, but {proof[',']!r} has decimal commas. "
            "Make them agree, or state the mark with decimal= to keep the other as text."
        )
    chosen: dict[str, str | None] = {}
    for name, marks in fits.items():
        open_to_both = texts[name] if len(marks) == 2 and not proof else texts[name].iloc[:0]
        marked = open_to_both[open_to_both.str.contains("[.,]")]
        if len(marked) and not (comma_delimited and "." in marked.iloc[0]):
            raise InputError(
                f"{marked.iloc[0]!r} in column {name!r}, row {marked.index[0]}, is ambiguous: its "
                "mark may be a decimal or group thousands. State it with decimal='.' or ','."
            )
        chosen[name] = next(iter(proof), ".") if marks else None
    return chosen


def _all_match(text: pd.Series, pattern: str) -> bool:
    return bool(text[:50].str.fullmatch(pattern).all() and text.str.fullmatch(pattern).all())


def _typed(
    cells: pd.Series, text: pd.Series, mark: str | None, log: WarningLog
) -> pd.Series | None:
    """Convert a column's present cells, or give None if they are text."""
    native = cells.drop(_text(cells).index).infer_objects() if cells.dtype == object else cells[:0]
    if len(text) == 0:
        if len(native) == 0:
            return pd.Series(dtype=float) if len(cells) == 0 else None
        return native
    if mark is not None and (len(native) == 0 or native.dtype.kind in "if"):
        numbers = _numbers(text, mark)
        return numbers if numbers is None or len(native) == 0 else pd.concat([native, numbers])
    if len(native):
        return None
    if _all_match(text, "(?i)true|false"):
        return (text.str.lower() == "true").astype(bool)
    return _dates(text, log)


def _numbers(text: pd.Series, mark: str) -> pd.Series | None:
    if _all_match(text, "[-+]?[0-9]+") and text.str.fullmatch("0[0-9]+|[-+]?[0-9]{19,}").any():
        return None  # codes: as numbers they would lose their zeros or their last digits
    other = "," if mark == "." else "."
    digits = text.str.replace(f"[{other}{_SPACERS}]|^[+]", "", regex=True)
    digits = digits.str.replace(mark, ".", regex=False).str.replace("−", "-", regex=False)
    whole = _all_match(digits, "-?[0-9]{1,18}")
    # Arrow rounds correctly, so a number written at full precision comes back exactly.
    kind = "int64" if whole else "float64"
    return digits.astype("string[pyarrow]").astype(f"{kind}[pyarrow]").astype(kind)


def _dates(text: pd.Series, log: WarningLog) -> pd.Series | None:
    if _all_match(text, r"\d{4}[-/]\d\d[-/]\d\d(?:[ T]\d\d:\d\d[:.\d]*)?"):
        formats = ["ISO8601"]
    elif _all_match(text, r"\d\d?[./-]\d\d?[./-]\d{4}"):
        text = text.str.replace("[.-]", "/", regex=True)
        formats = ["%d/%m/%Y", "%m/%d/%Y"]
    elif _all_match(text, r"\d\d?[ -]?[A-Za-z]{3}[ -]?\d{4}"):  # Stata exports 31jan2020
        text = text.str.replace("[ -]", "", regex=True)
        formats = ["%d%b%Y"]
    else:
        return None
    readings = [pd.to_datetime(text, format=form, errors="coerce") for form in formats]
    readings = [reading for reading in readings if reading.notna().all()]
    if len(readings) == 2 and not readings[0].equals(readings[1]):
        log.warn(
            f"Column {text.name!r} was kept as text: its dates, such as "
            f"{text[readings[0] != readings[1]].iloc[0]!r}, may be day-first or month-first. "
            "Convert it with pandas.to_datetime and a format.",
            DataWarning,
        )
        return None
    return readings[0] if readings else None


def _remark_on_text(values: pd.Series, cells: pd.Series, usual: bool, log: WarningLog) -> None:
    """Warn where keeping a column as text, or dropping its "NA", may not be what was meant."""
    text = values.astype("string")
    bare = text.str.replace(r"^[$€£]\s*|\s*[$€£%]$", "", regex=True)
    numeric = bare.str.fullmatch(_pattern(".")) | bare.str.fullmatch(_pattern(","))
    if len(text) and numeric.mean() > 0.5 and not _all_match(text, "[-+]?[0-9]+"):
        odd = text[~numeric] if not numeric.all() else text[~text.str.fullmatch("[0-9]+")]
        log.warn(
            f"Column {cells.name!r} was kept as text because of {odd.iloc[0]!r} in row "
            f"{odd.index[0]}. Correct such cells, or list them in missing= if they are no values.",
            DataWarning,
        )
    if usual and len(text) and (cells == "NA").any() and _all_match(text, "[A-Z]{2}"):
        log.warn(
            f"'NA' in column {cells.name!r} was read as missing, but stands among two-letter "
            "codes. If it is one, such as Namibia's, pass missing=[].",
            DataWarning,
        )
