"""The terms whose peer means enter a network model."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from bayesdebias._errors import InputError, nearest
from bayesdebias.data.formulas.matrix import Matrix
from bayesdebias.data.formulas.terms import parse
from bayesdebias.numerics import Bools


def contextual_columns(matrix: Matrix, contextual: bool | str | Iterable[str]) -> Bools:
    """Mark the columns whose peer values enter the model."""
    slopes = np.array([term != "1" for term in matrix.terms], dtype=bool)
    if isinstance(contextual, bool | np.bool_):
        return slopes & contextual
    wanted = list(contextual) if pd.api.types.is_list_like(contextual) else [contextual]
    if not all(isinstance(text, str) for text in wanted):
        raise InputError(
            f"contextual must be True, False or a list of the formula's terms; got {contextual!r}."
        )
    chosen = np.zeros(len(slopes), dtype=bool)
    labels = list(zip(matrix.terms, matrix.names, strict=True))
    for text in wanted:
        found = slopes & [text in pair for pair in labels]
        if not found.any():  # spelt with other spacing or quoting, or in another order
            parsed = list(parse(f"0 + {text}"))
            terms = [term for term in matrix.spec.terms if [term] == parsed]
            found = slopes & [term in map(str, terms) for term in matrix.terms]
        if not found.any():
            valid = dict.fromkeys(term for term in matrix.terms if term != "1")
            raise InputError(
                f"contextual names {text!r}, which is not a term of the formula. "
                f"{nearest(text, valid)} A contextual term needs its own term in the formula."
            )
        chosen |= found
    return chosen
