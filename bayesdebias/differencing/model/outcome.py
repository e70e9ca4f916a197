"""The outcome, coded for its family."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesdebias._errors import InputError, some
from bayesdebias.data import Sample, _outcomes, check_choice, check_integer, check_size
from bayesdebias.differencing.model.family import (
    LINKS,
    TabulatedFamily,
    builtin_family,
    custom_family,
)
from bayesdebias.numerics import Floats, Ints

MAX_CATEGORIES = 20
MAX_TRIALS = 256
_COUNT_FAMILIES = r"poisson|neg.*bin|nbinom|count"
_FOR_COUNTS = (
    "For a count with no upper limit, Poisson regression with fixed effects has no incidental "
    "parameter bias to correct: use pyfixest.fepois('y ~ x | unit', data). For successes out of a "
    "known number, pass trials. For a few ranked values, use family='ordered_probit'."
)


@dataclass(frozen=True)
class CodedOutcome:
    """An outcome coded for its family."""

    name: str
    family: TabulatedFamily
    codes: Ints
    trials: Ints
    values: Floats  # the number that each code stands for
    labels: tuple[str, ...]
    coding: str  # for the summary

    @property
    def ordinal(self) -> bool:
        """Whether the outcomes are ranked categories with thresholds between them."""
        return self.family.name.startswith("ordered")


def check_family(family: Any, parameters: Any, trials: Any) -> None:
    """Check the options that choose the family."""
    if not callable(family):
        if isinstance(family, str) and re.search(_COUNT_FAMILIES, family.lower()):
            raise InputError(f"afd has no family {family!r}. {_FOR_COUNTS}")
        check_choice("family", family, list(LINKS))
        if parameters is not None:
            raise InputError("parameters is for a family written as a function. Leave it out.")
        if family == "binomial" and trials is None:
            raise InputError("family='binomial' needs trials, a number or the name of a column.")
    if trials is not None and not isinstance(trials, str):
        check_integer("trials", trials, 1, MAX_TRIALS)


def read_outcome(
    sample: Sample, side: str, family: Any, parameters: Any, trials: Any, progress: bool
) -> CodedOutcome:
    """Code the observed outcome."""
    values = sample.outcome(side)
    if trials is None and not callable(family):
        _refuse_count(values, MAX_CATEGORIES if _is_ordinal(family) else 2)
    if _is_ordinal(family) and trials is None:
        codes, levels = _outcomes.ordered(values)
        outcome = _blank(sample, values.name, family, None, None, np.bincount(codes), progress)
        labels = tuple(map(str, levels))
        coding = f"{' < '.join(labels)}; cut1 is fixed at 0"
        return replace(outcome, codes=codes, labels=labels, coding=coding)
    outcome = _blank(sample, values.name, family, parameters, trials, np.ones(2), progress)
    if trials is not None:
        successes = _outcomes.counts(values)
        counts = outcome.trials
        if (successes > counts).any():
            raise InputError(
                f"The outcome {values.name!r} exceeds the number of trials in "
                f"{(successes > counts).sum():,} rows. It must count the successes."
            )
        span = " to ".join(map(str, np.unique([counts.min(), counts.max()])))
        return replace(
            outcome, codes=successes.astype(np.int64), coding=f"successes in {span} trials"
        )
    if outcome.values.tolist() == [0, 1]:
        codes, coding = _outcomes.binary(values)
        return replace(outcome, codes=codes, coding=coding)
    coding = f"{len(outcome.labels)} values from {outcome.labels[0]} to {outcome.labels[-1]}"
    return replace(outcome, codes=_in_support(values, outcome), coding=coding)


def stated_outcome(
    sample: Sample,
    side: str,
    family: Any,
    parameters: Any,
    trials: Any,
    params: Any,
    lags: int,
    progress: bool,
) -> CodedOutcome:
    """Describe the outcome of a population, whose values matter only as initial conditions."""
    names = params.keys() if isinstance(params, Mapping | pd.Series) else ()
    cuts = sum(bool(re.fullmatch(r"cut\d+", str(name))) for name in names)
    shares = np.ones(2 + cuts * _is_ordinal(family))
    name = sample.outcome(side).name if lags else side
    outcome = _blank(sample, name, family, parameters, trials, shares, progress)
    return replace(outcome, codes=_in_support(sample.outcome(side), outcome)) if lags else outcome


def _refuse_count(values: pd.Series, most: int) -> None:
    """Say what to use for whole numbers that take more values than the family has."""
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        return
    distinct = np.sort(values.unique())
    if len(distinct) > most and distinct[0] >= 0 and (distinct % 1 == 0).all():
        limit = "two values" if most == 2 else f"at most {most} values"
        raise InputError(
            f"The outcome {values.name!r} must take {limit} in this family, but takes "
            f"{some(map(int, distinct))}. If some of them are codes, recode them. {_FOR_COUNTS}"
        )


def _is_ordinal(family: Any) -> bool:
    return not callable(family) and family.startswith("ordered")


def _blank(
    sample: Sample,
    name: Any,
    family: Any,
    parameters: Any,
    trials: Any,
    shares: Floats,
    progress: bool,
) -> CodedOutcome:
    """Make the family, and an outcome that is always at its lowest."""
    check_size("the number of categories", len(shares), MAX_CATEGORIES, "Merge some.")
    counts = (
        sample.numbers(trials) if isinstance(trials, str) else np.full(sample.nobs, trials or 1)
    )
    if (counts != np.round(counts)).any() or counts.min() < 1:
        raise InputError(
            f"The trials in {trials!r} must be whole numbers of at least 1. Drop the other rows."
        )
    check_size("the number of trials in a row", counts.max(), MAX_TRIALS, "Use finer periods.")
    if callable(family):
        made = custom_family(family, parameters, progress)
    else:
        made = builtin_family(family, shares, progress)
    support = made.distribution.support
    if trials is not None and (_is_ordinal(family) or support.tolist() != [0, 1]):
        raise InputError("trials needs a binary family, such as 'logit' or 'probit'.")
    codes = np.zeros(sample.nobs, np.int64)
    labels = tuple(map(str, support))
    return CodedOutcome(str(name), made, codes, counts.astype(np.int64), support * 1.0, labels, "")


def _in_support(values: pd.Series, outcome: CodedOutcome) -> Ints:
    numbers = _outcomes.continuous(values)
    unknown = np.setdiff1d(numbers, outcome.values)
    if len(unknown):
        raise InputError(
            f"The outcome {values.name!r} holds {some(unknown, 3)}, but the family gives only "
            f"{some(map(int, outcome.values), 8)}. Recode it, or change the family."
        )
    return np.searchsorted(outcome.values, numbers)
