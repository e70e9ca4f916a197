"""Panels: rows in unit and time order, and lags that respect gaps."""

import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesdebias._errors import InputError, some
from bayesdebias.data._codes import as_codes
from bayesdebias.data._frame import check_finite, column, is_missing, plain
from bayesdebias.data._labels import Ids, encode_ids
from bayesdebias.data._sample import Sample
from bayesdebias.data.formulas.matrix import Matrix
from bayesdebias.numerics import Floats, Ints

_ENOUGH_CHANGES = 60  # of the outcome, for a regressor not to track them by chance
_MOSTLY = 0.9  # share of rows in which a regressor equals the last outcome, if it is the lag
_UNEVEN = 0.05  # of a period: more than the rounding of 2020.083, or a change of clocks
_SHORTEST_MONTH = 28
_STATA_WEEKS = 52  # in every year: the first starts on 1 January, and the last has 8 or 9 days
_YEARS = (1800, 2200)  # between which a number is taken for a calendar year


@dataclass(frozen=True)
class Panel:
    """A sample sorted by unit, then time."""

    sample: Sample
    units: Ids
    time: Hashable  # the column's name, or None

    def clock(self) -> Floats:
        """Place each row on a numeric time scale, which may be unevenly spaced."""
        return self._by_row(_times)

    def previous(self) -> Ints:
        """Find each row's predecessor one period earlier in its unit, or -1 after a gap."""
        follows = (np.diff(self.units.codes) == 0) & (np.diff(self._by_row(_periods)) == 1)
        if not follows.any():
            raise InputError(
                f"No unit is seen in two consecutive periods of {self.time!r}, so no lag exists. "
                "If the waves are unevenly spaced, number them 1, 2, 3, ..."
            )
        return np.concatenate([[-1], np.where(follows, np.arange(len(follows)), -1)])

    def refuse_own_lag(self, y: Floats, matrix: Matrix, remedy: str) -> None:
        """Refuse a lagged outcome among regressors that must be strictly exogenous."""
        later = np.flatnonzero(np.diff(self.units.codes) == 0) + 1
        telling = later[y[later] != y[later - 1]]
        if self.time is None or len(telling) < _ENOUGH_CHANGES:
            return
        for name, values in zip(matrix.names, matrix.values.T, strict=True):
            # Not every row need agree: after a dropped row, the one before is not the lag.
            agrees = (np.mean(values[rows] == y[rows - 1]) > _MOSTLY for rows in (telling, later))
            if all(agrees):
                raise InputError(
                    f"The term {name!r} is the lagged outcome. As an ordinary regressor, its bias "
                    f"would not be corrected. {remedy}"
                )

    def _by_row(self, measure: Callable[[pd.Series], Floats]) -> Floats:
        if self.time is None:
            raise InputError("This model needs the order of the periods. Name the time column.")
        # Spacing is read from all of the user's rows, so a dropped wave still leaves a gap.
        times = as_codes(self.sample.source[self.time], self.sample.codes.get(self.time))
        known = np.flatnonzero(~is_missing(times))
        measured = np.zeros(len(times))
        measured[known] = measure(times.iloc[known])
        return measured[self.sample.rows]


def encode_panel(sample: Sample, unit: Hashable, time: Hashable) -> Panel:
    """Sort a sample into a panel, refusing repeated periods; ``time`` may be None."""
    if time is None:
        sample = sample.sorted(unit)
        return Panel(sample, sample.ids(unit), None)
    units = sample.ids(unit)
    times = column(sample.frame, time, "time")
    rank = times.cat.codes.to_numpy() if _is_ordered(times) else encode_ids(times).codes
    order = np.lexsort((rank, units.codes))
    repeated = order[1:][(np.diff(units.codes[order]) == 0) & (np.diff(rank[order]) == 0)]
    if len(repeated):
        pairs = sample.frame[[unit, time]].iloc[repeated].drop_duplicates()
        listed = some(tuple(pair) for pair in pairs.astype(object).to_numpy().tolist())
        raise InputError(
            f"Duplicate ({unit}, {time}) pairs: {listed}. Keep one row for each unit and period."
        )
    sample = replace(sample.take(order), by_time=True)
    return Panel(sample, Ids(units.codes[order], units.labels), time)


def _is_ordered(times: pd.Series) -> bool:
    return isinstance(times.dtype, pd.CategoricalDtype) and bool(times.cat.ordered)


def _times(times: pd.Series) -> Floats:
    """Turn a complete time column into numbers."""
    if _is_ranked(times):
        return times.cat.codes.to_numpy(dtype=float)
    ids = encode_ids(times)
    clock = _clock(ids.labels)
    if (np.diff(clock) <= 0).any():
        raise _no_order(ids.labels)
    return clock[ids.codes]


def _is_ranked(times: pd.Series) -> bool:
    """Tell whether only the declared order of the categories says which period follows which."""
    if not _is_ordered(times):
        return False
    categories = plain(pd.Series(times.cat.categories))
    return categories.dtype == object or not categories.is_monotonic_increasing


def _periods(times: pd.Series) -> Floats:
    """Count the periods, so that consecutive ones differ by one."""
    clock, codes = np.unique(_times(times), return_inverse=True)
    if len(clock) == 1 or _is_ranked(times):
        return clock[codes]
    multiples = np.diff(clock) / np.diff(clock).min()
    if np.abs(multiples - np.round(multiples)).max() > _UNEVEN:
        raise InputError(
            f"The values of {times.name!r} ({some(encode_ids(times).labels)}) are unevenly spaced, "
            "so one period earlier is ambiguous. Number the waves 1, 2, 3, ..., skipping true gaps."
        )
    return np.concatenate([[0], np.cumsum(np.round(multiples))])[codes]


def _clock(labels: pd.Index) -> Floats:
    """Place sorted, distinct time labels on a numeric scale."""
    if isinstance(labels, pd.PeriodIndex | pd.TimedeltaIndex):
        return (labels.asi8 - labels.asi8[0]).astype(float)
    if isinstance(labels, pd.DatetimeIndex):
        return _calendar(labels.tz_localize(None))
    if labels.dtype.kind in "biuf":
        clock = labels.to_numpy(dtype=float)
        check_finite(clock, f"The time {labels.name!r}")
        _refuse_packed_dates(clock, labels)
        return clock
    text = [str(label).strip() for label in labels]
    if all(re.fullmatch(r"\d{4}-\d\d(-\d\d)?([ T][\d:]+)?", t) for t in text):
        try:
            return _clock(pd.to_datetime(text, format="ISO8601"))
        except ValueError:
            raise _no_order(labels) from None
    if all(re.fullmatch(r"\d{4}-?[Qq][1-4]", t) for t in text):
        return np.array([4.0 * int(t[:4]) + int(t[-1]) for t in text])
    numbered = [m for t in text if (m := re.fullmatch(r"(\D*?)(-?\d+(?:\.\d+)?)", t))]
    if len(numbered) < len(text) or len({m[1] for m in numbered}) > 1:
        raise _no_order(labels)
    sign = np.abs if numbered[0][1] else np.asarray  # the dash of "wave-2" is no minus
    return _clock(pd.Index(sign([float(m[2]) for m in numbered]), name=labels.name))


def _calendar(dates: pd.DatetimeIndex) -> Floats:
    """Count dates in days or, as years differ in length, in calendar months or Stata's weeks."""
    days = np.asarray((dates - dates[0]) / pd.Timedelta(days=1))
    months = np.asarray(dates.year * 12 + dates.month, dtype=float)
    if len(days) > 1 and np.diff(days).min() >= _SHORTEST_MONTH and np.diff(months).min() > 0:
        return months
    weeks, rest = np.divmod(np.asarray(dates.day_of_year) - 1, 7)
    if not rest.any() and weeks.max() < _STATA_WEEKS and dates.is_normalized:
        return 7.0 * (np.asarray(dates.year - dates.year[0]) * _STATA_WEEKS + weeks - weeks[0])
    return days


def _refuse_packed_dates(clock: Floats, labels: pd.Index) -> None:
    """Refuse 202312, 202401, which would silently read as a gap at every new year."""
    years, months = np.divmod(clock, 100)
    packed = ((years >= _YEARS[0]) & (years <= _YEARS[1]) & (months >= 1) & (months <= 12)).all()
    if packed and years[0] != years[-1] and np.ptp(months) > 0:
        raise InputError(
            f"{labels.name!r} looks like a year and month in one number ({some(labels, 3)}). "
            "Convert it to dates, or number the periods 1, 2, 3, ..."
        )


def _no_order(labels: pd.Index) -> InputError:
    return InputError(
        f"The labels of {labels.name!r} ({some(labels)}) do not say which period follows which. "
        "Use numbers, dates or an ordered pandas.Categorical."
    )
