"""Ids: coding them in an order that the rows do not affect, and matching them by label."""

import datetime
import numbers
import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesdebias._errors import InputError, some
from bayesdebias.data._frame import plain
from bayesdebias.numerics import Ints

_DENSE = 4  # range of the ids per row, up to which counting them beats hashing
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)")
_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]00:00:00)?")


@dataclass(frozen=True)
class Ids:
    """A column of ids: ``labels[codes]`` gives it back, and ``labels`` is sorted."""

    codes: Ints
    labels: pd.Index

    @property
    def count(self) -> int:
        """The number of distinct ids."""
        return len(self.labels)


def encode_ids(values: pd.Series) -> Ids:
    """Code complete ids by sorted label, so that anything keyed on the codes ignores row order.

    Text sorts naturally ("2" before "10", "w2" before "w10"), as the same ids would as numbers.
    """
    if values.dtype == np.dtype(np.int64) and len(values):
        whole = values.to_numpy()
        least = int(whole.min())
        if int(whole.max()) - least <= _DENSE * len(whole):
            seen = np.bincount(whole - least) > 0
            labels = pd.Index(np.flatnonzero(seen) + least, name=values.name)
            return Ids((np.cumsum(seen) - 1)[whole - least], labels)
    codes, uniques = pd.factorize(values)
    labels = plain(pd.Series(np.asarray(uniques, dtype=object) if _boxed(values) else uniques))
    if labels.dtype == object:
        if pd.api.types.infer_dtype(labels) != "string":
            # 1 and "1" in one column, as left by concatenating two sources, are one id.
            merged, _ = pd.factorize(pd.Series([_canonical(v) for v in labels], dtype=object))
            codes = merged[codes]
            labels = labels.iloc[np.unique(merged, return_index=True)[1]]
        keys = [_sort_key(label) for label in labels]
        order = np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=int)
    else:
        order = labels.argsort().to_numpy()
    return Ids(np.argsort(order)[codes], pd.Index(labels.iloc[order]).rename(values.name))


def match_labels(wanted: Any, available: Any, what: str) -> Ints:
    """Find the position in ``available`` of each wanted label, or -1; 1, 1.0 and "1" all match.

    ``what`` names the available labels in errors, such as "The node ids".
    """
    codes, asked = pd.factorize(pd.Series(wanted))
    asked = _index(asked)
    offered = _index(available)
    if not offered.is_unique:
        raise InputError(
            f"{what} repeat {some(offered[offered.duplicated()].unique())}, so they cannot be "
            "matched by label. Make each one unique."
        )
    found = offered.get_indexer(asked)
    unmatched = np.flatnonzero(found < 0)
    numeric = asked.dtype.kind in "iuf" and offered.dtype.kind in "iuf"
    if len(unmatched) and not numeric:
        by_key: dict[Hashable, list[int]] = {}
        for position, label in enumerate(offered):
            by_key.setdefault(_canonical(label), []).append(position)
        for i, label in zip(unmatched, asked[unmatched], strict=True):
            # Two different strings, such as "01" and "1", are different ids.
            matches = [
                j
                for j in by_key.get(_canonical(label), [])
                if not (isinstance(label, str) and isinstance(offered[j], str))
            ]
            if len(matches) > 1:
                raise InputError(
                    f"{what} {some(offered[matches])} could all stand for {label!r}. "
                    "Give the ids the same type on both sides."
                )
            found[i] = matches[0] if matches else -1
    return np.append(found, -1)[codes]


def label_text(label: object) -> str:
    """Write 1.0 as 1, since a missing value elsewhere turns whole numbers into floats."""
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def _boxed(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype)


def _index(labels: Any) -> pd.Index:
    values = pd.Series(labels.to_flat_index() if isinstance(labels, pd.Index) else labels)
    values = plain(values.astype(object) if _boxed(values) else values)
    return pd.Index(values, dtype=values.dtype, tupleize_cols=False)


def _canonical(label: Hashable) -> Hashable:
    if isinstance(label, bytes):
        label = label.decode(errors="replace")
    if isinstance(label, str):
        text = label.strip()
        if _NUMBER.fullmatch(text):
            whole, _, fraction = text.partition(".")
            return int(whole) if whole.strip("+-") and not fraction.strip("0") else float(text)
        return text[:10] if _DATE.fullmatch(text) else label
    if isinstance(label, datetime.date | np.datetime64):
        return _canonical(str(pd.Timestamp(label)))
    if isinstance(label, tuple):  # as ids that several columns make are labelled
        return ":".join(map(label_text, label))
    return label


def _sort_key(label: Hashable) -> tuple[object, ...]:
    value = _canonical(label)
    if isinstance(value, numbers.Real):
        return (0, value, str(label))
    parts = re.split(r"([0-9]+)", str(value))
    return (1, [int(p) if i % 2 else p for i, p in enumerate(parts)], str(label))
