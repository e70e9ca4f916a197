"""The numeric codes behind labelled values, as Stata and SPSS keep them.

`read` leaves them in the table's ``attrs``, which pandas carries through most operations.
"""

import re
from collections.abc import Hashable, Mapping

import pandas as pd

from bayesdebias._errors import DataWarning, WarningLog

VALUE_LABELS = "value_labels"  # the key in attrs of {column: {label: code}}
_NO_ANSWER = re.compile(
    r"(?i)\b(refus\w*|missing|don.?t know|do not know|no answer|not (applicable|asked|answered)"
    r"|inapplicable|non-?response)\b"
)

Codes = Mapping[str, float]  # by label


def no_answers(values: pd.Series, codes: Codes) -> dict[str, float]:
    """Find the codes in a column that stand for no answer: negative, or labelled as such.

    Negative codes are answers on a scale that runs as far above zero as below, such as -2 to 2.
    """
    numbers = set(codes.values())
    scale = all(-code in numbers for code in numbers)
    doubtful = {
        label: code
        for label, code in codes.items()
        if (code < 0 and not scale) or _NO_ANSWER.search(label)
    }
    if not doubtful:
        return {}
    seen = set(values.dropna().unique())
    return {label: code for label, code in doubtful.items() if label in seen or code in seen}


def warn_of_no_answers(found: Mapping[Hashable, Codes], log: WarningLog, shown: int = 5) -> None:
    """Warn that such codes, by column, count as values."""
    columns = [(name, codes) for name, codes in found.items() if codes]
    if not columns:
        return
    listed = "; ".join(
        f"{name!r} has " + ", ".join(f"{code:.15g} ({label})" for label, code in codes.items())
        for name, codes in columns[:shown]
    )
    more = f"; and {len(columns) - shown:,} more columns" if len(columns) > shown else ""
    by_column = {name: list(codes.values()) for name, codes in columns[:shown]}
    log.warn(
        f"Some labelled codes seem to mean that there is no answer, but count as values: {listed}"
        f"{more}. If so, read the file with missing={by_column}.",
        DataWarning,
    )


def as_codes(values: pd.Series, codes: Codes | None) -> pd.Series:
    """Put the codes in place of ordered labels, unless those have since been changed."""
    if codes is None or not isinstance(values.dtype, pd.CategoricalDtype) or not values.cat.ordered:
        return values
    numbers = pd.Index([codes.get(label) for label in values.cat.categories], dtype=float)
    if numbers.hasnans or not numbers.is_monotonic_increasing:
        return values
    return values.cat.rename_categories(numbers).astype(float)
