"""The one path from a table and a formula to the complete rows that a fit uses."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesdebias._errors import DataWarning, InputError, WarningLog, some
from bayesdebias.data._codes import VALUE_LABELS, Codes, no_answers, warn_of_no_answers
from bayesdebias.data._combined import id_column, id_parts
from bayesdebias.data._frame import as_frame, as_numbers, check_column, column, is_missing, plain
from bayesdebias.data._labels import Ids, encode_ids
from bayesdebias.data._spellings import warn_of_spellings
from bayesdebias.data.formulas.checks import warn_of_doubts
from bayesdebias.data.formulas.matrix import Matrix, build_matrix, count_columns, evaluate_outcome
from bayesdebias.data.formulas.terms import parse
from bayesdebias.data.formulas.variables import resolve_context, variables
from bayesdebias.numerics import Bools, Floats, Ints

FEW_CLUSTERS = 30  # the usual rule of thumb for trusting clustered standard errors
_PLAIN = {np.dtype(np.float64), np.dtype(np.int64), np.dtype(bool)}


@dataclass(frozen=True)
class Sample:
    """The complete rows of the columns that a fit uses."""

    frame: pd.DataFrame  # indexed 0, 1, ...
    rows: Ints  # each row's position in ``source``
    source: pd.DataFrame  # the same columns with every row, missing values included
    context: Mapping[str, Any]  # the user's functions and constants that the formula names
    codes: Mapping[Hashable, Codes] = field(default_factory=dict)  # behind a file's labels
    log: WarningLog = field(default_factory=WarningLog)
    by_time: bool = False  # whether the rows have been sorted by unit and time

    @property
    def nobs(self) -> int:
        """The number of rows kept."""
        return len(self.rows)

    @property
    def n_dropped(self) -> int:
        """The number of the user's rows left out."""
        return len(self.source) - len(self.rows)

    def take(self, which: Ints | Bools) -> "Sample":
        """Reorder or subset the rows."""
        return replace(self, frame=_plain_rows(self.frame, which), rows=self.rows[which])

    def assign(self, columns: Mapping[str, Floats]) -> "Sample":
        """Add or replace columns, such as generated regressors or lags."""
        return replace(self, frame=self.frame.assign(**columns))

    def sorted(self, *first: Hashable) -> "Sample":
        """Order the rows by the named ids, then by content, so the user's order cannot matter."""
        names = [*first, *(name for name in self.frame.columns if name not in first)]
        order = np.arange(self.nobs)
        rank = np.zeros(self.nobs, dtype=np.int64)
        for name in names:
            ids = self.ids(name)
            _, order, rank = np.unique(
                rank * ids.count + ids.codes, return_index=True, return_inverse=True
            )
            if len(order) == self.nobs:
                break
        return self.take(np.argsort(rank, kind="stable"))

    def matrix(self, side: str, intercept: bool = True, max_terms: int | None = None) -> Matrix:
        """Evaluate the right side of a formula.

        ``intercept=False`` is for models whose effects absorb it: categories keep a base level
        even if the user wrote ``0 +``, and the constant column is left out. More than
        ``max_terms`` columns, the constant aside, are refused before they are built.
        """
        side = side if intercept else f"{side} + 1"
        matrix = build_matrix(side, self.frame, self.context, max_terms, self._row_order())
        for expression in matrix.ordered:
            self._warn_of_order(expression)
        if intercept:
            return matrix
        return matrix.select(np.array([term != "1" for term in matrix.terms]))

    def width(self, side: str) -> int:
        """Count the columns of ``matrix(side)`` beside the constant, to check a limit first."""
        return count_columns(side, self.frame, self.context)

    def outcome(self, side: str) -> pd.Series:
        """Evaluate the left side of a formula, for the functions of ``_outcomes``."""
        outcome, ordered = evaluate_outcome(side, self.frame, self.context, self._row_order())
        if ordered:
            self._warn_of_order(str(outcome.name))
        return outcome

    def ids(self, name: Hashable) -> Ids:
        """Code a column of ids by sorted label."""
        return encode_ids(column(self.frame, name, "An option that names ids"))

    def numbers(self, name: Hashable) -> Floats:
        """Return a column as finite floats."""
        return as_numbers(
            column(self.frame, name, "An option that names numbers"), f"Column {name!r}"
        )

    def weights(self, name: Hashable, within: Ids | None = None) -> Floats:
        """Return a weight per row, or per unit of ``within``; ones if ``name`` is None."""
        weights = np.ones(self.nobs) if name is None else self.numbers(name)
        if weights.min() < 0 or weights.max() == 0:
            raise InputError(
                f"The weights in {name!r} must be zero or more, and not all zero. "
                "Correct them or drop those rows."
            )
        return weights if within is None else per_unit(weights, within, f"The weight {name!r}")

    def clusters(self, name: Hashable, log: WarningLog, within: Ids | None = None) -> Ints | None:
        """Return a cluster code per row, or per unit of ``within``; None if ``name`` is None."""
        if name is None:
            return None
        ids = self.ids(name)
        codes = (
            ids.codes if within is None else per_unit(ids.codes, within, f"The cluster {name!r}")
        )
        check_cluster_count(ids.count, name, log)
        return codes

    def _row_order(self) -> Ints:
        return np.arange(self.nobs) if self.by_time else np.argsort(self.rows, kind="stable")

    def _warn_of_order(self, expression: str) -> None:
        order = "sorted by unit and time" if self.by_time else "in the table's order"
        self.log.warn(
            f"The term {expression!r} depends on the order of the rows. It was computed on the "
            f"rows that the fit uses, {order}, and runs across units unless it groups by them. "
            "To be sure of it, compute it as a column first.",
            DataWarning,
        )


def select_rows(
    data: Any,
    log: WarningLog,
    *,
    formulas: Sequence[str] = (),
    columns: Mapping[str, Any] | None = None,
    generated: Collection[str] = (),
) -> Sample:
    """Check the columns that a fit uses, and drop the rows where any is missing.

    Parameters
    ----------
    data
        The user's table, which is not changed.
    log
        Receives the warning about dropped rows.
    formulas
        Each side of the formula, and any other formula fragment, separately; the outcome first.
    columns
        For each option, the column or list of columns it names, or None. ``"a:b"`` adds a
        column of that name with the combinations of two.
    generated
        Names in the formulas that the caller will add with ``Sample.assign``.
    """
    frame = as_frame(data)
    codes = frame.attrs.get(VALUE_LABELS, {})
    frame.attrs = {}  # pandas would copy them at every step
    named = [
        (role, name)
        for role, names in (columns or {}).items()
        for name in ([] if names is None else names if isinstance(names, list) else [names])
    ]
    parts = [part for _, name in named for part in id_parts(frame, name)]
    for role, name in named:
        if len(id_parts(frame, name)) > 1:
            frame[name] = id_column(frame, name, role)
        check_column(frame, name, role)
    context: dict[str, Any] = {}
    by_side = []
    available = dict.fromkeys([*frame.columns, *generated])
    for side in formulas:
        found = variables(parse(side), available)
        context |= resolve_context(found, available, len(frame))
        read = (name for name in found.used if name in frame.columns and name not in generated)
        by_side.append([check_column(frame, name, "the formula") for name in read])
    in_formulas = [name for names in by_side for name in names]
    source = frame[list(dict.fromkeys([*(name for _, name in named), *in_formulas]))]
    rows = _complete_rows(source, log)
    complete = _plain_rows(source, rows)

    for name in dict.fromkeys([*parts, *in_formulas]):
        if frame[name].dtype.kind in "OU":
            warn_of_spellings(frame[name].iloc[rows], log)
    for side in formulas:
        warn_of_doubts(side, complete, log)
    codes = {name: codes[name] for name in source.columns if name in codes}
    # "Refused" is a fair category of a regressor, but not of the outcome, and is no number.
    measured = [
        name
        for name in in_formulas
        if name in codes and (name in by_side[0] or complete[name].dtype.kind in "if")
    ]
    warn_of_no_answers({name: no_answers(complete[name], codes[name]) for name in measured}, log)
    return Sample(complete, rows, source, context, codes, log)


def per_unit(values: Floats, units: Ids, what: str) -> Floats:
    """Reduce a value per row to one per unit, refusing if it varies within a unit."""
    reduced = np.empty(units.count, dtype=values.dtype)
    reduced[units.codes] = values
    varies = np.unique(units.codes[reduced[units.codes] != values])
    if len(varies):
        raise InputError(
            f"{what} must be constant within each {units.labels.name!r}, but varies within "
            f"{some(units.labels[varies])}. Give each one a single value, such as its first."
        )
    return reduced


def check_cluster_count(count: int, name: Hashable, log: WarningLog) -> None:
    """Refuse a single cluster, and warn about few."""
    if count < 2:
        raise InputError(
            f"{name!r} has a single cluster, which gives no standard error. Use a finer grouping."
        )
    if count < FEW_CLUSTERS:
        log.warn(
            f"Only {count} clusters in {name!r}: with fewer than {FEW_CLUSTERS}, clustered "
            "standard errors tend to be too small."
        )


def _complete_rows(source: pd.DataFrame, log: WarningLog) -> Ints:
    if len(source) == 0:
        raise InputError("The data have no rows. Check the filter or file that produced them.")
    absent = source.isna().to_numpy(dtype=bool, copy=True)
    for j, dtype in enumerate(source.dtypes):
        if not isinstance(dtype, np.dtype) or dtype.kind == "O":
            absent[:, j] = is_missing(source.iloc[:, j])
    missing = absent.any(axis=1)
    totals = absent.sum(axis=0)
    counts = [f"{source.columns[j]}: {totals[j]:,}" for j in np.flatnonzero(totals)]
    if missing.all():
        raise InputError(
            f"Every row has a missing value ({', '.join(counts)}). "
            "Leave out the emptiest column, or fill it in."
        )
    if counts:
        log.warn(
            f"Dropped {missing.sum():,} of {len(source):,} rows with missing values "
            f"({', '.join(counts)}).",
            DataWarning,
        )
    return np.flatnonzero(~missing)


def _plain_rows(frame: pd.DataFrame, which: Ints | Bools) -> pd.DataFrame:
    part = frame.iloc[which].reset_index(drop=True)
    if all(dtype in _PLAIN for dtype in part.dtypes):
        return part
    columns = {name: v if v.dtype in _PLAIN else plain(v) for name, v in part.items()}
    return pd.DataFrame(columns, copy=False)
