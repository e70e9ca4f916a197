"""Recognising a PyMC model's observations among the second stage's rows."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesdebias.bayes import Observed
from bayesdebias.data import match_labels
from bayesdebias.numerics import Floats, Ints

# The share of the values that must recur in the table: at least, and whatever their rounding.
_FEWEST_FOUND, _NEARLY_ALL = 0.1, 0.95
_MOST_TWINS = 50  # observations of one row


@dataclass(frozen=True)
class Table:
    """The user's table, and the rows of it that the second stage uses."""

    frame: pd.DataFrame
    rows: Ints


def find_twins(observed: Observed, table: Table, entries: tuple[Ints, Ints] | None = None) -> Ints:
    """Give the flat positions (k, n) of each row's own observations, with -1 for none.

    A row may have several, as a pupil has a score in each subject. They are recognised by the
    labels of the observations' dimensions, or by columns that hold their values. ``entries`` gives
    the entry of each observation and of each row, which tells equal values apart.
    """
    values = observed.values.ravel().astype(float)
    found = _by_label(observed, table)
    for column in () if found else _numeric_columns(table.frame):
        if _in_same_order(values, column):
            return table.rows[None]
        twins = _by_value(values, column[table.rows], entries)
        if twins is not None:  # a copy of a column adds nothing
            found.append(np.where(sum(twins == other for other in found), -1, twins))
    return np.reshape([one for one in found if one.max() >= 0], (-1, len(table.rows))).astype(int)


def _by_label(observed: Observed, table: Table) -> list[Ints]:
    """Match the dimensions that name columns, once for each place along the others."""
    labels, shape = observed.labels or {}, observed.values.shape
    places = {
        axis: match_labels(table.frame[dim].iloc[table.rows], known, f"The labels of {dim!r}")
        for axis, (dim, known) in enumerate(labels.items())
        if dim in table.frame and known.is_unique
    }
    rest = [1 if axis in places else size for axis, size in enumerate(shape)]
    if not places or np.prod(rest) > _MOST_TWINS:
        return []
    known = np.min(list(places.values()), axis=0) >= 0
    indices = ([places.get(axis, k) for axis, k in enumerate(at)] for at in np.ndindex(*rest))
    return [np.where(known, np.ravel_multi_index(at, shape, mode="clip"), -1) for at in indices]


def _numeric_columns(frame: pd.DataFrame) -> Iterator[Floats]:
    for _, column in frame.items():
        if column.dtype.kind in "biuf":
            yield column.to_numpy(dtype=float, na_value=np.nan)


def _in_same_order(values: Floats, column: Floats) -> bool:
    """Recognise the values row for row, even if they were centred, scaled or logged."""
    if len(values) != len(column) or np.ptp(values) == 0:
        return False
    order = np.argsort(values, kind="stable")
    steps = np.diff(values[order])
    exact = np.array_equal(np.sign(steps), np.sign(np.diff(column[order])))
    # Values in sorted order would match any column that counts the rows.
    return exact and (np.array_equal(values, column) or bool((np.diff(values) < 0).any()))


def _by_value(values: Floats, column: Floats, entries: tuple[Ints, Ints] | None) -> Ints | None:
    codes, labels = pd.factorize(np.concatenate([values, column]), use_na_sentinel=False)
    if entries is not None:
        codes = pd.factorize((np.concatenate(entries) + 1) * len(labels) + codes)[0]
    theirs, mine = np.split(codes, [len(values)])
    counts = [np.bincount(part, minlength=codes.max() + 1) for part in (theirs, mine)]
    ties = 1 - np.count_nonzero(counts[0]) / len(values)
    found = np.minimum(*counts).sum() / min(len(values), len(column))
    # Rounded scores recur in a separate sample too, about twice as often as they tie in this one.
    enough = ties < 0.5 and found >= min(_FEWEST_FOUND + 4 * ties, _NEARLY_ALL)
    if not enough and not np.array_equal(counts[0], counts[1]):
        return None
    position = np.full(codes.max() + 1, -1)
    position[theirs] = np.arange(len(values))
    return position[mine]
