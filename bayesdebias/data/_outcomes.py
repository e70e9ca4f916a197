"""Outcomes, checked against what a family allows."""

import numpy as np
import pandas as pd

from bayesdebias._errors import IdentificationError, InputError, some
from bayesdebias.data._frame import as_numbers
from bayesdebias.data._labels import encode_ids
from bayesdebias.numerics import Floats, Ints


def continuous(values: pd.Series) -> Floats:
    """Return a numeric outcome as finite floats."""
    return as_numbers(values, f"The outcome {values.name!r}")


def linear(values: pd.Series) -> tuple[Floats, dict[str, str]]:
    """Return a linear model's outcome, which may be two labels, with any line for the summary."""
    if values.dtype.kind not in "biuf" and values.nunique() == 2:
        text = pd.Series(values.unique()).astype(str)
        if pd.to_numeric(text, errors="coerce").isna().any():
            codes, coding = binary(values)
            return codes.astype(float), {"Outcome": coding}
    return continuous(values), {}


def counts(values: pd.Series, whole: bool = True) -> Floats:
    """Return an outcome that cannot be negative, and is a whole number unless told otherwise."""
    y = continuous(values)
    bad = (y < 0) | (whole & (y != np.round(y)))
    if bad.any():
        raise InputError(
            f"The outcome {values.name!r} must be a count of zero or more, but holds "
            f"{some(np.unique(y[bad]), 3)}. Recode it, or choose another family."
        )
    return y


def binary(values: pd.Series) -> tuple[Ints, str]:
    """Code a two-valued outcome as 0 and 1, and say which label counts as 1.

    That is the later category of a categorical, and otherwise the one that sorts last.
    """
    codes, labels = _levels(values)
    if len(labels) > 2:
        raise InputError(
            f"The outcome {values.name!r} must take two values, but takes {some(labels)}. "
            "Recode it to 0 and 1, or choose another family."
        )
    if str(labels[0]).strip().lower() == str(labels[1]).strip().lower():
        raise InputError(
            f"The outcome {values.name!r} has only the labels {some(labels)}, which look the "
            "same. Clean the labels."
        )
    return codes, f"{values.name} = {labels[1]} counts as 1"


def ordered(values: pd.Series) -> tuple[Ints, list[object]]:
    """Code an ordinal outcome as 0, 1, ..., with its labels from lowest to highest."""
    codes, labels = _levels(values)
    declared = isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered
    if len(labels) > 2 and not declared:
        if any(isinstance(label, str) for label in labels):
            raise InputError(
                f"The labels of {values.name!r} ({some(labels)}) have no known order. Code them "
                "as numbers, or use pandas.Categorical(..., categories=[...], ordered=True)."
            )
        return _levels(values.astype(object))
    return codes, labels


def _levels(values: pd.Series) -> tuple[Ints, list[object]]:
    if isinstance(values.dtype, pd.CategoricalDtype):
        used = values.cat.remove_unused_categories()
        codes = used.cat.codes.to_numpy(dtype=np.int64)
        labels = used.cat.categories.tolist()
    else:
        if values.dtype.kind == "f":
            continuous(values)
        ids = encode_ids(values)
        codes = ids.codes
        labels = ids.labels.tolist()
    if len(labels) < 2:
        raise IdentificationError(
            f"The outcome {values.name!r} is always {labels[0]!r}, so there is nothing to "
            "explain. Check the column and any filter on the rows."
        )
    return codes, [int(v) if isinstance(v, float) and v.is_integer() else v for v in labels]
