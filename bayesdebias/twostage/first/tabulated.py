"""A first stage that is a table of estimates and standard errors by id."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesdebias._errors import InputError, some
from bayesdebias.data import as_frame, as_numbers, column, is_missing, match_labels
from bayesdebias.numerics import Floats, Ints


@dataclass(frozen=True)
class EstimateTable:
    """Independent estimates, which are NaN where none is published."""

    ids: pd.DataFrame
    estimates: Mapping[str, Floats]
    std_errors: Mapping[str, Floats]

    @classmethod
    def read(
        cls,
        table: object,
        ids: Sequence[Hashable],
        estimates: Sequence[Hashable],
        std_errors: Sequence[Hashable],
    ) -> "EstimateTable":
        """Check the user's table, and copy what is needed of it."""
        frame = as_frame(table)
        if not (ids and estimates) or len(estimates) != len(std_errors):
            raise InputError("Name the id column, and one std_error column for each estimate.")
        named = [*ids, *estimates, *std_errors]
        if len(set(named)) < len({*ids}) + len(estimates) + len({*std_errors}):
            raise InputError("id, estimate and std_error must name different columns.")
        labels = pd.DataFrame({name: column(frame, name, "id") for name in ids})
        labelled = ~np.any([is_missing(labels[name]) for name in labels], axis=0)
        labels = labels[labelled].reset_index(drop=True)
        if labels.empty:
            raise InputError("The table of estimates has no rows with an id. Check its id column.")
        if labels.duplicated().any():
            raise InputError(
                f"The table has several estimates for {_describe(labels[labels.duplicated()])}. "
                "Keep one row for each, or list more columns in id, such as the year."
            )
        values, errors = {}, {}
        for source, error in zip(estimates, std_errors, strict=True):
            name = str(source)
            values[name] = _numbers(column(frame, source, "estimate"))[labelled]
            errors[name] = _numbers(column(frame, error, "std_error"))[labelled]
            if (errors[name] < 0).any():
                raise InputError(
                    f"The standard errors in {error!r} are negative for "
                    f"{_describe(labels[errors[name] < 0])}. Set codes for missing values to NaN."
                )
            values[name][np.isnan(errors[name])] = np.nan
        return cls(labels, values, errors)

    def locate(self, frame: pd.DataFrame) -> Ints:
        """Find each row's position in the table, which is -1 if its id is missing."""
        wanted = np.zeros(len(frame), dtype=np.int64)
        offered = np.zeros(len(self.ids), dtype=np.int64)
        missing = np.zeros(len(frame), dtype=bool)
        for name in self.ids:
            ids = column(frame, name, "The first stage's id")
            missing |= is_missing(ids)
            codes, labels = pd.factorize(self.ids[name])
            found = match_labels(ids, labels, f"The first stage's labels of {name!r}")
            offered, pairs = pd.factorize(offered * len(labels) + codes)
            unknown = (wanted < 0) | (found < 0)
            wanted = pd.Index(pairs).get_indexer(
                np.where(unknown, -1, wanted * len(labels) + found)
            )
        absent = (wanted < 0) & ~missing
        if absent.any():
            lacking = _describe(frame.loc[absent, list(self.ids)])
            raise InputError(
                f"The first stage has no estimate for {lacking}; it has {_describe(self.ids)}. "
                "Spell the ids alike in both tables, or drop those rows."
            )
        return np.where(missing, -1, wanted)


def _numbers(values: pd.Series) -> Floats:
    present = ~is_missing(values)
    numbers = np.full(len(values), np.nan)
    numbers[present] = as_numbers(values[present], f"Column {values.name!r}")
    return numbers


def _describe(ids: pd.DataFrame) -> str:
    distinct = ids.drop_duplicates()
    labels = distinct.iloc[:, 0] if ids.shape[1] == 1 else pd.MultiIndex.from_frame(distinct)
    return f"{', '.join(map(str, ids.columns))} {some(labels.tolist(), 3)}"
