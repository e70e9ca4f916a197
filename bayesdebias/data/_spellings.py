"""One label spelt in two ways, which would silently make two categories or two units."""

import re
import unicodedata
from collections import defaultdict

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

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
    by_key = defaultdict(list)
    for label in _candidates(values):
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


def _candidates(values: pd.Series) -> list[str]:
    """List the labels that share their ASCII letters and digits. Arrow does a million quickly."""
    labels = np.asarray(values.unique(), dtype=object)
    text = pa.array([label for label in labels if isinstance(label, str)], pa.large_string())
    rough = pc.utf8_lower(pc.utf8_normalize(text, "NFKC"))
    if not pc.all(pc.ascii_is_alnum(rough)).as_py():
        rough = pc.replace_substring_regex(rough, "[^0-9a-z]+", "")
    codes = rough.dictionary_encode().indices.to_numpy()
    return text.filter(np.bincount(codes)[codes] > 1).to_pylist()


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
