"""Where the table lies in a grid of cells: below any title, above any footnote."""

import re

import numpy as np
import pandas as pd

from bayesdebias._errors import DataWarning, InputError, WarningLog, some
from bayesdebias.data.files.cells import MISSING_NUMBER
from bayesdebias.numerics import Bools

_SAMPLE_ROWS = 200  # enough to show which columns are in use, and which hold numbers
_LONGEST_ID = 4  # characters; longer text alone in a last row may be a note
_NUMBER = re.compile(r"[-+−]?[\d.,' \u00a0\u202f]*\d([eE][-+]?\d+)?")
_TOTAL = re.compile(r"(grand )?totals?:?|summe|gesamt", re.IGNORECASE)


def find_table(
    cells: pd.DataFrame, lengths: pd.Series | None, header_row: int | None, log: WarningLog
) -> pd.DataFrame:
    """Cut out the rows of data and name their columns.

    ``cells`` is indexed by row number, with "" where empty; ``lengths`` counts the fields of each
    row of a text file.
    """
    cells = cells[_filled(cells).any(axis=1)]
    if len(cells) < 2:
        raise InputError("It has no rows of data below a header. Export the data again.")
    if header_row is None:
        header_row = _find_header(cells, lengths)
    elif header_row not in cells.index[:-1]:
        raise InputError(f"Row {header_row} is empty or has no data below it. Check header_row.")
    header = cells.loc[header_row]
    body = cells.loc[header_row + 1 :]
    body = _without_footer(body, lengths, log)
    if lengths is not None:
        _check_lengths(header, body, lengths)
    used = _filled(body).any(axis=0) | (header != "").to_numpy(dtype=bool)
    header = header[used]
    body = body.loc[:, used]
    repeats = (body == header).all(axis=1)
    if repeats.any() and len(header) > 1:
        log.warn(f"Skipped the repeated header in rows {some(body.index[repeats])}.", DataWarning)
        body = body[~repeats]
    names = pd.Index([" ".join(str(cell).split()) or f"Unnamed: {j}" for j, cell in header.items()])
    if not names.is_unique:
        raise InputError(
            f"Row {header_row} names several columns {some(names[names.duplicated()].unique())}. "
            "Rename them, or give the right row with header_row=."
        )
    return body.set_axis(names, axis=1)


def _filled(cells: pd.DataFrame) -> Bools:
    return (cells != "").to_numpy(dtype=bool)


def is_number(cell: object) -> bool:
    """Tell whether a cell looks like a number, in any country's style."""
    return not isinstance(cell, str) or bool(_NUMBER.fullmatch(cell))


def _stands_for_number(cell: object) -> bool:
    patterns = (MISSING_NUMBER, "(?i)[-+−]?inf(inity)?")
    return any(re.fullmatch(pattern, str(cell)) for pattern in patterns)


def _find_header(cells: pd.DataFrame, lengths: pd.Series | None) -> int:
    top = cells.iloc[:_SAMPLE_ROWS].astype(object)
    filled = _filled(top)
    in_use = np.asarray(filled[len(top) // 2 :].any(axis=0))
    if lengths is not None:
        in_use[lengths[top.index[len(top) // 2 :]].mode().min() :] = False  # a stray long row
    width = in_use.sum()
    first = in_use.argmax()
    # A title fills few cells. An exported index leaves only the header's first cell empty.
    named = filled[:, in_use].sum(axis=1) + (~filled[:, first] & (width > 1))
    candidate = named > width / 2
    if lengths is not None:
        candidate &= lengths[top.index].to_numpy() > np.flatnonzero(in_use).max(initial=0)
    at = int(candidate.argmax())
    numbers = top.map(is_number).to_numpy(dtype=bool) & filled

    def numeric_below(row: int) -> Bools:
        return numbers[row + 1 :].sum(axis=0) > 0.5 * filled[row + 1 :].sum(axis=0)

    numeric = numeric_below(at)
    heads = top.iloc[at][numeric].tolist()
    years = all(re.fullmatch(r"(18|19|20)\d\d", str(head)) for head in heads) and len(heads) > 1
    if at == len(top) - 1 or (numeric.any() and numbers[at, numeric].mean() > 0.5 and not years):
        above = f" Row {top.index[at - 1]} has too few names for its columns." if at else ""
        raise InputError(
            f"Row {top.index[at]} ({some(top.iloc[at][filled[at]], 4)}) looks like data, not "
            f"column names.{above} Add a header, or give its row with header_row=."
        )
    numeric = numeric_below(at + 1)
    second = top.iloc[at + 1][numeric]
    wordy = [re.search(r"[^\W\d]", str(cell)) and not _stands_for_number(cell) for cell in second]
    if len(wordy) and all(wordy) and not numbers[at + 1].any() and filled[at + 1].sum() > width / 2:
        raise InputError(
            f"Rows {top.index[at]} and {top.index[at + 1]} both look like headers. Give the lower "
            "one with header_row=, or delete it if it holds units or notes."
        )
    return int(top.index[at])


def _without_footer(body: pd.DataFrame, lengths: pd.Series | None, log: WarningLog) -> pd.DataFrame:
    end = len(body)
    start = body.iloc[: max(1, min(end // 2, _SAMPLE_ROWS))]
    first = int(_filled(start).any(axis=0).argmax())
    numeric = start.iloc[:, first].astype(object).map(is_number).mean() > 0.5
    while end > 1 and _filled(start).any(axis=0).sum() > 1:
        row = body.iloc[end - 1]
        text = str(row.iloc[first])
        alone = (
            (row != "").sum() == 1 and len(text) > _LONGEST_ID and not is_number(row.iloc[first])
        )
        short = lengths is not None and lengths[row.name] == 1
        note = alone and (numeric or text.startswith("#") or ":" in text or (short and " " in text))
        total = _TOTAL.fullmatch(text) and (body.iloc[:, first] == text).sum() == 1
        if not (note or total):
            break
        end -= 1
    if end < len(body):
        log.warn(
            f"Skipped rows {some(body.index[end:])} as notes or totals below the table: "
            f"{some(body.iloc[end:, first], 2)}.",
            DataWarning,
        )
    return body.iloc[:end]


def _check_lengths(header: pd.Series, body: pd.DataFrame, lengths: pd.Series) -> None:
    """Refuse rows whose fields may have slid into the wrong columns."""
    width = np.flatnonzero(header != "")[-1] + 1
    stated = lengths[header.name]
    counts = lengths[body.index].to_numpy()
    wrong = (counts < width) | _filled(body.iloc[:, stated:]).any(axis=1)
    if wrong.any():
        raise InputError(
            f"Line {body.index[wrong][0]} has {counts[wrong][0]} fields, but the header has "
            f"{stated} ({wrong.sum():,} such lines). Quote values that hold the delimiter and "
            "complete short lines, or state the delimiter with delimiter=."
        )
