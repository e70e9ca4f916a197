"""Whether the columns suit the terms that use them."""

import re

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from bayesdebias._errors import DataWarning, InputError, WarningLog, some
from bayesdebias.data.formulas.terms import doubts
from bayesdebias.data.formulas.text import quote
from bayesdebias.data.formulas.variables import Variables, variables

_FEW_LABELS = 25  # as in school grades or a top-coded count; more are measurements
_NO_VALUE = re.compile(r"(?i)\W*|#?n\W?a\W?n?|null|missing|\.[a-z]|#.*")


def warn_of_doubts(side: str, frame: pd.DataFrame, log: WarningLog) -> None:
    """Warn, or refuse, where an operator between numbers does something other than arithmetic."""
    for doubt in doubts(side):
        fewest = 3 if doubt.harmless_if_binary else 0
        numbers = all(_is_number(factor, frame, fewest) for factor in doubt.factors)
        if not numbers or any(_is_flag(factor, frame) for factor in doubt.divisors):
            continue
        arithmetic = doubt.text.replace("^", "**").replace(":", " * ")
        remedy = doubt.remedy or (
            f"For arithmetic, write I({arithmetic}); otherwise spell out the terms with '+' and "
            "':'."
        )
        message = f"The formula reads {doubt.text!r} {doubt.reading}. {remedy}"
        if doubt.fatal:
            raise InputError(message)
        log.warn(message, DataWarning)


def formula_types(frame: pd.DataFrame, found: Variables) -> pd.DataFrame:
    """Cast whole numbers and flags to floats, which cannot overflow, and vet text columns."""
    found = found.among(frame.columns)
    frame = frame[[name for name in found.used if name in frame.columns]]
    cast = {}
    for name, dtype in frame.dtypes.items():
        if dtype.kind in "biu" and name not in found.verbatim:
            cast[name] = float
        elif name in found.bare and dtype.kind in "mM":
            raise InputError(
                f"Column {name!r} holds dates or durations, which have no natural unit. "
                f"Convert it to a number, or write C({quote(name)}) for one dummy per value."
            )
        elif name in found.bare and dtype == np.dtype(object):
            _refuse_numbers_as_text(frame[name])
    return frame.astype(cast) if cast else frame


def _is_number(factor: Factor, frame: pd.DataFrame, fewest_values: int) -> bool:
    """Judge a factor by its columns; one that is not in the table yet is a generated number."""
    found = variables([Term([factor])], frame.columns)
    if found.categorical:
        return False
    return all(
        frame[name].dtype.kind in "biuf"
        and (not fewest_values or frame[name].nunique() >= fewest_values)
        for name in found.used
        if name in frame.columns
    )


def _is_flag(factor: Factor, frame: pd.DataFrame) -> bool:
    return factor.expr in frame.columns and set(frame[factor.expr].unique()) == {0, 1}


def _refuse_numbers_as_text(values: pd.Series) -> None:
    """Refuse text that is mostly numbers, unless it is a few labels such as 0, 1, 2, 3+."""
    counts = values.astype(str).value_counts(sort=False)
    labels = counts.index.to_series()
    numbers = pd.to_numeric(labels.str.replace(r"[,\s$€£%]", "", regex=True), errors="coerce")
    numeric = numbers.notna()
    if counts[numeric].sum() <= len(values) / 2:
        return
    odd = labels[~numeric].tolist()
    few = len(labels) <= _FEW_LABELS and (numbers[numeric] % 1 == 0).all()
    if few and odd and not any(map(_NO_VALUE.fullmatch, odd)):
        return
    steps = "Convert it with pandas.to_numeric"
    if pd.to_numeric(labels[numeric], errors="coerce").isna().any():
        steps = "Remove its signs and separators, then convert it with pandas.to_numeric"
    if odd:
        steps += "(..., errors='coerce'), which makes those missing"
    beside = f" beside {some(odd, 3)}" if odd else ""
    raise InputError(
        f"Column {values.name!r} holds numbers stored as text{beside}. {steps}, or write "
        f"C({quote(values.name)}) if these are categories."
    )
