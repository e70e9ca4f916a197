"""One label spelt in two ways, which would silently make two categories or two units."""

import re
import unicodedata
from collections import defaultdict

import pandas as pd

from bayesdebias._errors import DataWarning, WarningLog

# Marks that carry meaning, as in A+, B-, -1, <5, 1.5 and 10-12. All others are only spelling.
_MEANINGFUL = re.compile(
    r"[^\W_]|[+<>=≤≥%#*$€£]|(?<=\d)[^\w\s](?=\d)|(?<![^\W_])[-−.](?=\d)|(?<=\w)[-−]$|(?<=[-−])[-−]$"
)
_SHOWN = 3  # sets of spellings in a warning


def warn_of_spellings(values: pd.Series, log: WarningLog) -> None:
    """Warn of labels that differ only in case, spacing, punctuation or Unicode form."""
    if values.dtype.kind not in "OU":
        return
    labels = [label for label in values.unique() if isinstance(label, str)]
    # A rough key first, in Arrow, since there may be a million ids.
    text = pd.Series(labels, dtype="string[pyarrow]")
    rough = text.str.normalize("NFKC").str.lower().str.replace("[^0-9a-z]", "", regex=True)
    by_key = defaultdict(list)
    for label in text[rough.duplicated(keep=False)]:
        by_key[_key(label)].append(label)
    twins = sorted(sorted(found) for key, found in by_key.items() if key and len(found) > 1)
    if twins:
        shown = "; ".join(" and ".join(_show(found)) for found in twins[:_SHOWN])
        more = f"; and {len(twins) - _SHOWN:,} more" if len(twins) > _SHOWN else ""
        log.warn(
            f"Column {values.name!r} has labels that differ only in case, spacing, punctuation or "
            f"Unicode form, and they count as different: {shown}{more}. If they are the same, "
            "give them one spelling.",
            DataWarning,
        )


def _key(label: str) -> str:
    text = unicodedata.normalize("NFKC", label).casefold().strip()
    # Vowel signs are marks and not letters, and a space between digits parts two numbers.
    marks = "".join(c for c in text if unicodedata.category(c).startswith("M"))
    parted = re.sub(r"(?<=\d)[\s_]+(?=\d)", "/", re.sub(r"(?<=\d)\s*[-–]\s*(?=\d)", "-", text))
    return "".join(_MEANINGFUL.findall(parted)) + marks


def _show(labels: list[str]) -> list[str]:
    """Quote the spellings, with escapes where they would look the same."""
    alike = len({unicodedata.normalize("NFC", label) for label in labels}) < len(labels)
    return [ascii(label) if alike else repr(label) for label in labels]
