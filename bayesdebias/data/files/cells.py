"""Columns of cells, read as numbers, flags, dates or text."""

import re

import numpy as np
import pandas as pd

from bayesdebias._errors import DataWarning, InputError, WarningLog
from bayesdebias.data._frame import EXACT_FLOATS
from bayesdebias.data.files.missing import MissingCodes

_MISSING = [".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "<NA>"]
# Among words these may be values ("None", "Na"), so they are missing only among numbers.
MISSING_NUMBER = r"(?i)#?n[./]?a[.n]?|null|none|<na>|\.[a-z._]?|[-–—]|#(div/0|value|num|ref)!"
# As numbers, these would lose their leading zeros or last digits, or 59491E104 its meaning.
_CODE = "0[0-9]+|[-+]?[0-9]{19,}|[0-9]{2,}[eE][0-9]{3,}|[0-9]{4,}[eE][0-9]+|[0-9][eE][0-9]{4,}"
_SHORTENED = r"[1-9](?:[.,][0-9]{1,5})?E\+1[1-9]"  # how Excel writes a number of 12 digits or more
_DIGITS = "[-+]?[0-9]+(?:[eE][0-9]+)?"
_FIRST_CELLS = 50  # tried before the whole column, since most columns fail at once
_SPACERS = " '’\u00a0\u202f"


def typed_table(
    table: pd.DataFrame,
    decimal: str | None,
    missing: MissingCodes,
    comma_delimited: bool,
    log: WarningLog,
) -> pd.DataFrame:
    """Give each column its type. ``table`` is indexed by row number, with "" where empty."""
    missing.check_columns(table.columns)
    usual = _MISSING if missing.usual_among_words else []
    present = {
        name: cells[~cells.astype("string").isin(["", *usual, *missing.texts(name)])]
        for name, cells in table.items()
    }
    texts = {name: _text(cells) for name, cells in present.items()}
    if missing.usual_among_numbers:
        texts = {name: text[~text.str.fullmatch(MISSING_NUMBER)] for name, text in texts.items()}
    texts = {name: _plain_numbers(text, log) for name, text in texts.items()}
    marks = _decimal_marks(texts, decimal, comma_delimited)
    columns = {}
    for name, cells in present.items():
        values = _typed(cells, texts[name], marks[name], log)
        if values is None:
            values = cells.astype(str)
            _remark_on_text(values, table[name], missing, log)
        elif values.dtype.kind == "f":
            _remark_on_shortened(texts[name], log)
        values = values[~missing.marks(values, name)]
        gappy = len(values) < len(table)
        if gappy and values.dtype.kind == "b":
            values = values.astype("boolean")
        elif gappy and values.dtype.kind == "i" and values.abs().max() >= EXACT_FLOATS:
            values = values.astype("Int64")  # as floats, long ids would merge
        columns[name] = values.reindex(table.index)
    return pd.DataFrame(columns).reset_index(drop=True)


def _text(cells: pd.Series) -> pd.Series:
    """Take the cells that hold text; Excel's others have a type already."""
    if cells.dtype == object:
        cells = cells[np.array([isinstance(cell, str) for cell in cells], dtype=bool)]
    return cells.astype("string")


def _plain_numbers(text: pd.Series, log: WarningLog) -> pd.Series:
    """Rewrite full-width digits, and accountants' (12.5) and 12.5-, in a column of numbers."""
    if not _all_match(text, r"[-+−(－]?[0-9０-９][0-9０-９.,．， ]*[-)]?"):
        return text
    if text.str.contains("[０-９－．，]").any():
        text = text.str.normalize("NFKC")
    negative = text.str.fullmatch(r"\([0-9.,]+\)|[0-9.,]+-")
    # Among whole numbers, "65-" is as likely an age group.
    amounts = text.str.contains(r"[.,(]").any() and not text.str.match("[-−]").any()
    # If all are in brackets, they are labels or standard errors.
    if not (amounts and negative.any()) or text.str.startswith("(").all():
        return text
    log.warn(
        f"In column {text.name!r}, cells such as {text[negative].iloc[0]!r} were read as negative "
        "numbers, as in accounts.",
        DataWarning,
    )
    return text.mask(negative, "-" + text.str.strip("()-"))


def _pattern(mark: str) -> str:
    point = re.escape(mark)
    spacers = _SPACERS + ("," if mark == "." else ".")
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
    return bool(
        text[:_FIRST_CELLS].str.fullmatch(pattern).all() and text.str.fullmatch(pattern).all()
    )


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
    if _all_match(text, _DIGITS) and text.str.fullmatch(_CODE).any():
        return None
    other = "," if mark == "." else "."
    digits = text.str.replace(f"[{other}{_SPACERS}]|^[+]", "", regex=True)
    digits = digits.str.replace(mark, ".", regex=False).str.replace("−", "-", regex=False)
    if _all_match(digits, r"[0-9]+\.0*|[0-9]+") and digits.str.match("[0-9]{16}").any():
        digits = digits.str.replace(r"\.0*$", "", regex=True)  # long ids, written as floats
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


def _remark_on_shortened(text: pd.Series, log: WarningLog) -> None:
    if len(text) and _all_match(text, _SHORTENED) and text.duplicated().any():
        repeated = text[text.duplicated()].iloc[0]
        log.warn(
            f"Column {text.name!r} has repeated values such as {repeated!r}, "
            "as when a spreadsheet shortens long ids. If they are ids, different ones have merged: "
            "export the column again as text.",
            DataWarning,
        )


def _remark_on_text(
    values: pd.Series, cells: pd.Series, missing: MissingCodes, log: WarningLog
) -> None:
    """Warn where keeping a column as text, or dropping its "NA", may not be what was meant."""
    text = values.astype("string")
    bare = text.str.replace(r"^[$€£]\s*|\s*[$€£%]$", "", regex=True)
    numeric = bare.str.fullmatch(_pattern(".")) | bare.str.fullmatch(_pattern(","))
    if len(text) and numeric.mean() > 0.5 and not _all_match(text, _DIGITS):
        odd = text[~numeric] if not numeric.all() else text[~text.str.fullmatch("[0-9]+")]
        log.warn(
            f"Column {cells.name!r} was kept as text because of {odd.iloc[0]!r} in row "
            f"{odd.index[0]}. Correct such cells, or list them in missing= if they are no values.",
            DataWarning,
        )
    usual = missing.usual_among_words
    if missing.usual_among_numbers and not usual and (kept := text[text.isin(_MISSING)]).size:
        log.warn(
            f"{kept.iloc[0]!r} in column {cells.name!r} was kept as a label, since missing= "
            "replaces the usual codes in text. List it there if it is no value, or give the codes "
            "by column.",
            DataWarning,
        )
    if usual and len(text) and (cells == "NA").any() and _all_match(text, "[A-Z]{2}"):
        log.warn(
            f"'NA' in column {cells.name!r} was read as missing, but stands among two-letter "
            "codes. If it is one, such as Namibia's, pass missing=[].",
            DataWarning,
        )
