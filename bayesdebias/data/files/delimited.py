"""Delimited text, split into a grid of cells."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

import pandas as pd

from bayesdebias._errors import DataWarning, InputError, WarningLog
from bayesdebias.data.files.layout import is_number

ROW_NAMES = "<row names>"  # heads the column that R's write.table leaves without a name
# In order of preference: commas also occur inside the numbers of a file split by the others.
_DELIMITERS = "\t;|,"
_SAMPLE_ROWS = 500  # that are tried with each delimiter
_SAMPLE_CHARACTERS = 2_000_000


def split_text(
    text: str, delimiter: str | None, log: WarningLog
) -> tuple[pd.DataFrame, pd.Series, str]:
    """Split text into trimmed cells indexed by line, with each row's own number of fields."""
    declared = re.match(r'"?sep=(.)"?\n', text)  # Excel's hint
    if declared:
        delimiter = delimiter or declared[1]
        text = "\n" + text[declared.end() :]
    if not text.strip():
        raise InputError("It is empty. Export the data again.")
    # The module's limit is shared by all threads, so it is raised and never put back.
    csv.field_size_limit(max(csv.field_size_limit(), min(len(text), 2**31 - 1)))
    delimiter = "\t" if delimiter == "\\t" else delimiter or _find_delimiter(text)
    if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\n':
        raise InputError(f"delimiter must be one character, such as ';'; got {delimiter!r}.")
    if _has_row_names(text, delimiter):
        text = f'"{ROW_NAMES}"{delimiter}{text}'
    lengths = _row_lengths(text, delimiter, log)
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
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    first = 1
    try:
        for row in reader:
            yield first, reader.line_num, row
            first = reader.line_num + 1
    except csv.Error as error:
        raise _open_quote(first) from error


def _has_row_names(text: str, delimiter: str) -> bool:
    """Recognise R's write.table, whose rows start with a name that the header does not count."""
    header, *rows = (row for _, _, row in itertools.islice(_records(text, delimiter), _SAMPLE_ROWS))
    rows = [row for row in rows if row]
    if not header or not rows or any(len(row) != len(header) + 1 for row in rows):
        return False
    names = [row[0] for row in rows]
    quoted = bool(re.match(r'"[^\n]*\n"', text))
    # Between commas, one field too many may as well come from a decimal comma.
    counted = delimiter != "," and names == [str(i + 1) for i in range(len(rows))]
    return (quoted or counted) and len(set(names)) == len(names) and any(row[-1] for row in rows)


def _row_lengths(text: str, delimiter: str, log: WarningLog) -> pd.Series:
    """Count each row's fields, because pandas pads a short row without a word."""
    lengths = {}
    folded = []
    ordinary: list[list[str]] = []
    for first, last, row in _records(text, delimiter):
        lengths[first] = len(row)
        if last > first:
            folded.append((first, delimiter.join(row)))
        elif first > 1 and len(row) > 1 and len(ordinary) < _SAMPLE_ROWS:
            ordinary.append(row)
    if folded:
        _check_folded(folded, ordinary, delimiter, log)
    return pd.Series(lengths)


def _check_folded(
    folded: list[tuple[int, str]], ordinary: list[list[str]], delimiter: str, log: WarningLog
) -> None:
    """Tell a cell of several lines from two stray quotation marks, which fold rows into a cell.

    The lines of such a cell each look like a row, with numbers where the ordinary rows have them.
    """
    shapes = Counter(tuple(map(is_number, row)) for row in ordinary)
    usual = shapes.most_common(1)[0][0] if shapes else ()
    for first, text in folded:
        lines = [line.split(delimiter) for line in text.split("\n")]
        whole = [line for line in lines if len(line) == len(usual)]
        if 2 * len(whole) <= len(lines):
            continue
        alike = sum(tuple(map(is_number, line)) in shapes for line in whole)
        if 2 * alike > len(lines) and any(usual):
            raise _open_quote(first)
        if 2 * alike > len(lines) or len(whole) > 2:
            log.warn(
                f"A quoted cell from line {first} on holds {len(lines)} lines that look like rows. "
                "If they are, remove the stray quotation marks.",
                DataWarning,
            )
            return


def _find_delimiter(text: str) -> str:
    def agreement(delimiter: str) -> int:
        rows = itertools.islice(_records(text[:_SAMPLE_CHARACTERS], delimiter), _SAMPLE_ROWS)
        try:
            widths = Counter(len(row) for _, _, row in rows if any(map(str.strip, row)))
        except InputError:
            return 0
        count = max((n for width, n in widths.items() if width > 1), default=0)
        return count if 3 * count > widths[1] else 0

    if re.match(r'("[^"\n]*" )+"[^"\n]*"\n', text):  # R's write.table
        return " "
    scores = {delimiter: agreement(delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    if scores[best]:
        return best
    rows = [line.split() for line in text[:_SAMPLE_CHARACTERS].splitlines()[1:20] if line.strip()]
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
