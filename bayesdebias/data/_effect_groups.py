"""The groups of rows within which effects are averaged."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from bayesdebias._errors import InputError
from bayesdebias.data._combined import id_parts
from bayesdebias.data._frame import column, is_missing
from bayesdebias.data._labels import Ids, encode_ids, label_text
from bayesdebias.data._options import check_size, combined
from bayesdebias.numerics import Ints

MAX_EFFECT_GROUPS = 100


def effect_groups(frame: pd.DataFrame, rows: Ints, by: Any, outcome: Collection[Any]) -> Ids:
    """Code the fitted ``rows`` of the user's table by the columns ``by``, as in "sex=f, year=2".

    ``outcome`` names the columns behind the outcome.
    """
    codes = np.zeros(len(rows), dtype=np.int64)
    labels = [""]
    for name in id_parts(frame, combined(by)):
        values = column(frame, name, "by").iloc[rows]
        if name in outcome:
            raise InputError(
                f"by={name!r} is the outcome, and rows chosen by their outcome have no average "
                "effect that the model can estimate. Group by a regressor or a trait of the units."
            )
        missing = is_missing(values).sum()
        if missing:
            raise InputError(
                f"by={name!r} is missing in {missing:,} of the fitted rows. Give those rows a "
                "label of their own, and fit again."
            )
        ids = encode_ids(values)
        cells, codes = np.unique(codes * ids.count + ids.codes, return_inverse=True)
        remedy = "Cut a continuous column into a few bands, as with pandas.qcut, and fit again."
        check_size("the number of groups in by", len(cells), MAX_EFFECT_GROUPS, remedy)
        own = [f"{name}={label_text(label)}" for label in ids.labels]
        labels = [f"{labels[cell // ids.count]}, {own[cell % ids.count]}" for cell in cells]
    return Ids(codes, pd.Index([label.removeprefix(", ") for label in labels]))
