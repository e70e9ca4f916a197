"""The adjustment variables W."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesdebias._errors import DataWarning, InputError, WarningLog, some
from bayesdebias.data import Variables, as_numbers, check_size, formula_types
from bayesdebias.mixed.linear.design import MixedModel
from bayesdebias.numerics import Floats, Ints

MAX_ADJUST_CELLS = 100_000_000
_MANY_UNSEEN = 0.1
_AS_CATEGORY = re.compile(r"C\(\s*`?(.+?)`?\s*\)")


def adjust_names(adjust: Any, columns: Sequence[Any]) -> dict[Any, bool]:
    """Read ``adjust`` as column names, each with whether ``C(name)`` declares it categorical."""
    if isinstance(adjust, pd.DataFrame | pd.Series | set | frozenset):
        raise InputError(f"adjust must be a list of column names, not a {type(adjust).__name__}.")
    listed = list(adjust) if pd.api.types.is_list_like(adjust) else [adjust]
    if adjust is None or not listed:
        raise InputError(
            "adjust must name at least one column to adjust for, as in adjust=['time', 'age']. "
            "With nothing to adjust for, use lmm."
        )
    names: dict[Any, bool] = {}
    for name in listed:
        if not isinstance(name, Hashable):
            raise InputError(f"adjust must be a list of column names, but holds {name!r}.")
        wrapped = isinstance(name, str) and name not in columns and _AS_CATEGORY.fullmatch(name)
        names[wrapped[1] if wrapped else name] = bool(wrapped)
    return names


def adjustment_frame(model: MixedModel, names: dict[Any, bool], log: WarningLog) -> pd.DataFrame:
    """Type the columns as floats, dates or categories with sorted levels; drop constant ones."""
    sample = model.sample
    columns = {}
    for name, declared in names.items():
        values = sample.frame[name]
        if isinstance(values.dtype, pd.PeriodDtype):
            values = values.dt.to_timestamp()
        if declared or values.dtype.kind == "O":
            if not declared:
                alone = Variables((name,), frozenset([name]), frozenset(), frozenset())
                formula_types(sample.frame, alone)
            ids = sample.ids(name)
            values = pd.Series(pd.Categorical.from_codes(ids.codes, ids.labels), name=name)
            _refuse_group_labels(model, values)
        elif values.dtype.kind == "m":
            values = values / pd.Timedelta(days=1)
        elif values.dtype.kind != "M":
            values = pd.Series(as_numbers(values, f"The adjustment variable {name!r}"))
        columns[name] = values
    constant = [name for name, values in columns.items() if (values == values.iloc[0]).all()]
    if len(constant) == len(columns):
        raise InputError(f"Every adjustment variable is constant ({some(constant)}). Use lmm.")
    if constant:
        log.warn(f"Dropped {some(constant, 20)} from adjust: constant.", DataWarning)
    return pd.DataFrame({name: v for name, v in columns.items() if name not in constant})


def warn_unseen_levels(frame: pd.DataFrame, folds: Ints, log: WarningLog) -> None:
    """Warn where many rows have a category that occurs only in their own fold."""
    for name, values in frame.items():
        if is_category(values):
            codes = values.cat.codes.to_numpy()
            alone = pd.Series(folds).groupby(codes).nunique().to_numpy()[codes] == 1
            if alone.mean() > _MANY_UNSEEN:
                log.warn(
                    f"{alone.mean():.0%} of the rows have a level of {name!r} that occurs in no "
                    "other fold, so the learners cannot adjust them for it. Merge rare levels, use "
                    "more folds, or make it a grouping factor."
                )


def is_category(values: pd.Series) -> bool:
    """Say whether a column of an adjustment frame is categorical."""
    return isinstance(values.dtype, pd.CategoricalDtype)


def as_floats(values: pd.Series) -> Floats:
    """Return a column that is not categorical as numbers, with dates in days from the first."""
    if values.dtype.kind == "M":
        values = (values - values.min()) / pd.Timedelta(days=1)
    return values.to_numpy(dtype=float)


def one_hot_width(frame: pd.DataFrame) -> int:
    """Count the columns of `one_hot`."""
    return sum(len(v.cat.categories) if is_category(v) else 1 for _, v in frame.items())


def one_hot(frame: pd.DataFrame) -> Floats:
    """Give W as a matrix, with a 0/1 column for every level of a categorical variable."""
    check_cells(len(frame), one_hot_width(frame))
    parts = [
        v.cat.codes.to_numpy()[:, None] == np.arange(len(v.cat.categories))
        if is_category(v)
        else as_floats(v)[:, None]
        for _, v in frame.items()
    ]
    return np.concatenate(parts, axis=1, dtype=float)


def check_cells(rows: int, columns: int) -> None:
    """Refuse a matrix of adjustment variables past the limit."""
    check_size(
        "the number of rows times the number of adjustment columns",
        rows * columns,
        MAX_ADJUST_CELLS,
        "Use fewer adjustment variables or levels, or a sample of the groups.",
    )


def _refuse_group_labels(model: MixedModel, values: pd.Series) -> None:
    codes = values.cat.codes.to_numpy()
    top = model.structure.top.codes
    home = np.empty(len(values.cat.categories), dtype=int)
    home[codes] = top
    if (home[codes] == top).all():
        raise InputError(
            f"Each level of the adjustment variable {values.name!r} occurs in a single group of "
            f"{model.factors[-1].name!r}, so other groups can teach nothing about it. Leave it out "
            "of adjust; the random effects stand for the groups."
        )
