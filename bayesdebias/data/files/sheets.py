"""An Excel sheet, as a grid of cells."""

import io
import unicodedata
from collections.abc import Mapping

import pandas as pd

from bayesdebias._errors import InputError, nearest, some
from bayesdebias.data._options import check_integer
from bayesdebias.data.files.formats import attempt
from bayesdebias.numerics import caught_warnings


def read_sheet(content: bytes, sheet: str | int | None) -> pd.DataFrame:
    """Give a sheet's cells indexed by row number, with "" where empty."""
    cells = choose_table(attempt("Excel", _read_sheets, content), sheet, "sheet")
    cells = cells.fillna("")  # error values, such as #DIV/0!
    cells = cells.map(
        lambda cell: unicodedata.normalize("NFC", cell).strip() if isinstance(cell, str) else cell
    )
    return cells.astype(object).set_axis(cells.index + 1)


def choose_table(
    tables: Mapping[str, pd.DataFrame], sheet: str | int | None, noun: str
) -> pd.DataFrame:
    """Take the table that ``sheet`` names, or the only one with data."""
    names = list(tables)
    if sheet is None:
        filled = [name for name in names if not tables[name].empty]
        likely = [name for name in filled if min(tables[name].shape) > 1] or filled or names[:1]
        if len(likely) > 1:
            raise InputError(f"Several {noun}s hold data: {some(likely)}. Choose one with sheet=.")
        return tables[likely[0]]
    if isinstance(sheet, int):
        return tables[names[check_integer("sheet", sheet, 0, len(names) - 1)]]
    if sheet not in tables:
        raise InputError(f"It has no {noun} {sheet!r}. {nearest(sheet, names)}")
    return tables[sheet]


def _read_sheets(content: bytes) -> dict[str, pd.DataFrame]:
    with caught_warnings():  # openpyxl remarks on styles, which have no bearing on the values
        file = io.BytesIO(content)
        return pd.read_excel(file, sheet_name=None, header=None, dtype=object, na_filter=False)
