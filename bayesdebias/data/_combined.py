"""Ids that several columns make together, such as patients numbered within each centre."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from bayesdebias.data._frame import column, is_missing
from bayesdebias.data._labels import encode_ids, label_text

_PART = re.compile(r"`([^`]+)`|([^:]+)")


def id_parts(frame: pd.DataFrame, name: Hashable) -> list[Hashable]:
    """List the columns behind a name: itself, or ``a`` and ``b`` for ``"a:b"``."""
    if not isinstance(name, str) or ":" not in name or name in frame.columns:
        return [name]
    by_text = {str(label): label for label in frame.columns}
    parts = [quoted or bare.strip() for quoted, bare in _PART.findall(name)]
    return [by_text.get(part, part) for part in parts] or [name]


def id_column(frame: pd.DataFrame, name: Hashable, role: str) -> pd.Series:
    """Look up a column, or label the combinations of those in ``"a:b"`` as ``"1:x"``.

    A combination is missing where any of its parts is. ``role`` is the option that asked.
    """
    parts = [column(frame, part, role) for part in id_parts(frame, name)]
    if len(parts) == 1:
        return parts[0].rename(name)
    known = ~np.any([is_missing(part) for part in parts], axis=0)
    ids = [encode_ids(part[known]) for part in parts]
    rank = np.zeros(known.sum(), dtype=np.int64)
    for one in ids:
        _, first, rank = np.unique(
            rank * one.count + one.codes, return_index=True, return_inverse=True
        )
    texts = (map(label_text, one.labels[one.codes[first]]) for one in ids)
    cells = list(zip(*texts, strict=True))
    labels = [":".join(cell) for cell in cells]
    if len(set(labels)) < len(labels):  # the ids hold colons themselves
        labels = [repr(cell) for cell in cells]
    codes = np.full(len(frame), -1)
    codes[known] = rank
    return pd.Series(pd.Categorical.from_codes(codes, labels), index=frame.index, name=name)
