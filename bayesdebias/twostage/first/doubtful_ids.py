"""Matches of entries to rows that the first stage's labels cannot vouch for."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdebias._errors import WarningLog
from bayesdebias.bayes import Posterior, counts_from_zero, is_from_stan, is_numbering
from bayesdebias.data import is_missing, match_labels
from bayesdebias.twostage.first.match_draws import id_columns

_UNNAMED = re.compile(r".*_dim_?\d+")  # as ArviZ calls a dimension that has no name


def question_ids(
    posterior: Posterior, names: Sequence[str], frame: pd.DataFrame, log: WarningLog
) -> str:
    """Warn of ids that may be off by one or out of order; give the summary's words on the match."""
    matches = []
    for name in names:
        values = posterior.draws[name]
        columns = id_columns(values, frame)
        if columns:
            matches += [f"by {column!r}" for column in columns]
        elif values.ndim > 2 and values.shape[2] == len(frame):
            matches.append("by row order")
        if posterior.model is not None:  # its coords are the user's own
            continue
        for dim, column in zip(values.dims[2:], columns, strict=False):
            if is_numbering(values, dim) and not counts_from_zero(posterior.draws):
                _question_start(values, dim, frame.get(column), log)
        if not columns and values.ndim > 2 and values.shape[2] == len(frame):
            _question_order(values, frame, is_from_stan(posterior.draws), log)
    return f", matched {' and '.join(dict.fromkeys(matches))}" if matches else ""


def _question_start(values: xr.DataArray, dim: Any, ids: pd.Series | None, log: WarningLog) -> None:
    if ids is None or (match_labels(ids[~is_missing(ids)], [0], "Zero") == 0).any():
        return
    name, last = values.name, values.sizes[dim] - 1
    log.warn(
        f"The ids may be off by one. The draws label {name!r} from 0 to {last:,}, as ArviZ does "
        f"when it is given no ids, but no row has {ids.name} 0. If the ids count from 1, as Stan's "
        f"do, pass variables={{{name!r}: '{name}[{ids.name}]'}}. If the labels are the ids, make "
        "them text in the draws to confirm it."
    )


def _question_order(
    values: xr.DataArray, frame: pd.DataFrame, from_stan: bool, log: WarningLog
) -> None:
    if not (from_stan or _UNNAMED.fullmatch(str(values.dims[2]))):
        return
    numberings = {name: ids for name, ids in frame.items() if _numbers_the_rows(ids)}
    shuffled = [name for name, ids in numberings.items() if not ids.is_monotonic_increasing]
    if numberings and not shuffled:
        return
    # Other samplers' users work on the table itself, so only a sign of another order counts.
    if from_stan or len(shuffled) == len(numberings) > 0:
        name, column = values.name, shuffled[0] if shuffled else "id"
        sign = f", though {column!r} numbers them in another order" if shuffled else ""
        log.warn(
            f"The draws of {name!r} have no ids, so they were matched to the rows by order{sign}. "
            f"Name the column that holds each row's index, counted from 1, as in "
            f"variables={{{name!r}: '{name}[{column}]'}}, or give the draws the ids as coords."
        )


def _numbers_the_rows(ids: pd.Series) -> bool:
    """Tell whether a column holds 0 to n - 1, or 1 to n, in some order."""
    if ids.dtype.kind not in "iuf" or is_missing(ids).any() or ids.min() not in (0, 1):
        return False
    return bool(np.array_equal(np.sort(ids.to_numpy()), ids.min() + np.arange(len(ids))))
