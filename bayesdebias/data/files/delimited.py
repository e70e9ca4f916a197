"""Delimited text, split into a grid of cells."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

import pandas as pd

from bayesdebias._errors import InputError

# In order of preference: commas also occur inside the numbers of a file split by the others.
_DELIMITERS = "\t;|,"
_SAMPLE_ROWS = 500


def split_text(text: str, delimiter: str | None) -> tuple[pd.DataFrame, pd.Series, str]:
    """Split text into trimmed cells indexed by line, with each row's own number of fields."""
    declared = re.match(r'"?sep=(.)"?\n', text)  # Excel's hint
    if declared:
        delimiter, text = delimiter or declared[1], "\n" + text[declared.end() :]
    if not text.strip():
        raise InputError("It is empty. Export the data again.")
    delimiter = "\t" if delimiter == "\\t" else delimiter or _find_delimiter(text)
    if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\n':
        raise InputError(f"delimiter must be one character, such as ';'; got {delimiter!r}.")
    lengths = _row_lengths(text, delimiter)
    try:
        cells = pd.read_csv(
            io.StringIO(text),
            sep=delimiter,
            names=range(lengths.max()),
            index_col=False,
            dtype="string",
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
        cells.index = lengths.index
    except (pd.errors.ParserError, ValueError) as error:
        raise _open_quote(lengths.index[-1]) from error
    return cells.apply(lambda values: values.fillna("").str.strip()), lengths, delimiter


def _records(text: str, delimiter: str) -> Iterator[tuple[int, int, list[str]]]:
    """Yield each row with its first and last line."""
    reader, first = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True), 1
    try:
        for row in reader:
            yield first, reader.line_num, row
            first = reader.line_num + 1
    except csv.Error as error:
        raise _open_quote(first) from error


def _row_lengths(text: str, delimiter: str) -> pd.Series:
    """Count each row's fields, because pandas pads a short row without a word."""
    lengths = {}
    for first, last, row in _records(text, delimiter):
        lengths[first] = len(row)
        # Two stray quotation marks would fold whole rows into one cell.
        if last > first and any(
            "\n" in cell and cell.count(delimiter) >= max(len(row) - 1, 2) * cell.count("\n")
            for cell in row
        ):
            raise _open_quote(first)
    return pd.Series(lengths)


def _find_delimiter(text: str) -> str:
    def agreement(delimiter: str) -> int:
        rows = itertools.islice(_records(text[:2_000_000], delimiter), _SAMPLE_ROWS)
        try:
            widths = Counter(len(row) for _, _, row in rows if any(map(str.strip, row)))
        except InputError:
            return 0
        count = max((n for width, n in widths.items() if width > 1), default=0)
        return count if 3 * count > widths[1] else 0

    scores = {delimiter: agreement(delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    if scores[best]:
        return best
    rows = [line.split() for line in text[:100_000].splitlines()[1:20] if line.strip()]
    if len(rows) > 1 and all(len(row) > 1 and re.fullmatch(r"[-+.\de]+", row[-1]) for row in rows):
        raise InputError(
            "It has no commas, semicolons or tabs. Pass delimiter=' ' if spaces part its "
            "columns, or delimiter=',' if it has only one."
        )
    return ","


def _open_quote(line: int) -> InputError:
    return InputError(
        f"A quotation mark on line {line} is not closed, and swallows the rows after it. "
        "Close or remove it."
    )
