"""From the user's arguments to a first stage on the rows in use, and a second stage upon it."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesdebias._errors import DataWarning, IdentificationError, InputError, WarningLog, some
from bayesdebias.data import (
    Sample,
    as_frame,
    as_numbers,
    dependence_of,
    effects_of,
    parse,
    rows_in_company,
    select_rows,
    split_bars,
    split_formula,
    variables,
    weighted_rows,
)
from bayesdebias.numerics import Dependence, Floats
from bayesdebias.twostage.correction.chunks import DrawChunks
from bayesdebias.twostage.first.bind import Bound
from bayesdebias.twostage.first.sources import Source
from bayesdebias.twostage.second.families import GAUSSIAN, POISSON, Family
from bayesdebias.twostage.second.formula import Formula, check_shadowing, generated_names
from bayesdebias.twostage.second.second_stage import SecondStage
from bayesdebias.twostage.second.user_fit import build_custom, discover
from bayesdebias.twostage.second.user_spec import UserStage


@dataclass(frozen=True)
class RowOptions:
    """The arguments that name columns of the second stage's table."""

    cluster: Hashable | list[Hashable]
    time: Hashable
    bandwidth: float | None
    weights: Hashable
    offset: Hashable
    small_sample: bool


@dataclass(frozen=True)
class Stages:
    """Both stages, on the same rows."""

    sample: Sample
    dependence: Dependence
    first: Bound
    second: SecondStage


def read_table(formula: str | UserStage, data: object) -> pd.DataFrame:
    """Give the second stage's table; a stage that needs none gets one empty row."""
    if isinstance(formula, UserStage) and data is None and not formula._has_rows:
        return pd.DataFrame(index=range(1))
    return as_frame(data)


def read_stages(
    formula: str | UserStage,
    family: Family,
    source: Source,
    options: RowOptions,
    chunks: DrawChunks,
    log: WarningLog,
) -> Stages:
    """Select the rows, match the first stage to them, and set up the second."""
    if options.cluster is None and options.time is None:
        options = replace(options, cluster=source.cluster)
    if not isinstance(formula, UserStage):
        return _read_formula(formula, family, source, options, chunks, log)
    if family is not GAUSSIAN or options.offset is not None:
        raise InputError(
            f"{'family' if options.offset is None else 'offset'} applies to a formula only. "
            "Leave it out for your own second stage."
        )
    names, used = discover(formula, source)
    sample = _select(source, names, [], {"the second stage": used}, options, log)
    dependence = dependence_of(sample, log, options.cluster, options.time, options.bandwidth)
    first = source.bind(names, sample, False, dependence, log)
    check_shadowing(names, source.frame, sample, first, log)
    weights = None if options.weights is None else _weights(sample, options)
    second = build_custom(formula, sample, used, first, dependence, chunks, weights)
    return Stages(sample, dependence, first, replace(second, facts=_facts(options, [])))


def _read_formula(
    formula: str,
    family: Family,
    source: Source,
    options: RowOptions,
    chunks: DrawChunks,
    log: WarningLog,
) -> Stages:
    bars = split_bars(formula)
    if bars.effects and family not in (GAUSSIAN, POISSON):
        raise InputError(
            f"Effects cannot be absorbed from a {family.title} stage: with few rows each, they "
            "bias it. Write C(...) for large groups, or use family='gaussian'."
        )
    left, right = split_formula(bars.formula)
    names = generated_names([left, right], source)
    offset = _offset_expression(options.offset, source)
    sides = [left, right, *([offset] if offset else [])]
    columns = {"absorbed effects": bars.effects, "offset": None if offset else options.offset}
    sample = _select(source, names, sides, columns, options, log)
    sample = rows_in_company(sample, bars.effects, log)
    if family is POISSON and not set(variables(parse(left)).used) & set(names):
        sample = _rows_with_counts(sample, left, bars.effects, log)

    def on_rows(sample: Sample) -> tuple[Formula, Dependence, Bound]:
        errors = (options.cluster, options.time, options.bandwidth)
        dependence = dependence_of(sample, log, *errors, small_sample=options.small_sample)
        first = source.bind(names, sample, True, dependence, log)
        check_shadowing(names, source.frame, sample, first, log)
        weights = _weights(sample, options)
        regression = Formula(
            left=left,
            right=right,
            sample=sample,
            family=family,
            weights=weights,
            offset=_offset(sample, options.offset, offset),
            effects=effects_of(sample, bars.effects, weights),
            overlap=first.overlap,
            chunks=chunks,
            facts=_facts(options, bars.effects),
        )
        return regression, dependence, first

    regression, dependence, first = on_rows(sample)
    try:
        second = regression.build(first.generated, log)
    except IdentificationError:
        separated = regression.separated(first.generated, log)
        if not separated.any():
            raise
        sample = rows_in_company(sample.take(~separated), bars.effects, log)
        regression, dependence, first = on_rows(sample)
        second = regression.build(first.generated, log)
    return Stages(sample, dependence, first, second)


def _select(
    source: Source,
    names: list[str],
    sides: list[str],
    columns: Mapping[str, object],
    options: RowOptions,
    log: WarningLog,
) -> Sample:
    masked, needed = source.needs(names)
    named = {"cluster": options.cluster, "time": options.time, "weights": options.weights}
    columns = {**columns, "the first stage": needed, **named}
    sample = select_rows(masked, log, formulas=sides, columns=columns, generated=names)
    return weighted_rows(sample, options.weights, log)


def _weights(sample: Sample, options: RowOptions) -> Floats:
    weights = sample.weights(options.weights)
    return weights / weights.mean()


def _offset_expression(offset: Hashable, source: Source) -> str:
    """Tell an expression such as "log(exposure)" from a column's name, for which this is empty."""
    if not isinstance(offset, str) or offset in source.frame.columns:
        return ""
    expression = f"I({offset})"
    if set(variables(parse(expression)).used) & set(source.names):
        raise InputError(
            f"The offset {offset!r} is estimated, and an offset's noise cannot be corrected for. "
            "Make it a term of the formula."
        )
    return expression


def _offset(sample: Sample, offset: Hashable, expression: str) -> Floats:
    if expression:
        return as_numbers(sample.outcome(expression), f"The offset {offset!r}")
    return np.zeros(sample.nobs) if offset is None else sample.numbers(offset)


def _rows_with_counts(sample: Sample, left: str, effects: list[str], log: WarningLog) -> Sample:
    """Drop the levels whose counts are all zero, which a Poisson effect of -∞ fits exactly."""
    if not effects:
        return sample
    counted = as_numbers(sample.outcome(left), f"The outcome {left!r}") != 0
    factors = [sample.ids(name).codes for name in effects]
    keep = np.all([np.bincount(codes, counted)[codes] > 0 for codes in factors], axis=0)
    if keep.all():
        return sample
    if not keep.any():
        raise InputError(f"The outcome {left!r} is always zero. Check the column and the rows.")
    log.warn(
        f"Dropped {(~keep).sum():,} rows in levels of {some(effects)} whose counts are all zero: "
        "they say nothing of the slopes.",
        DataWarning,
    )
    return rows_in_company(sample.take(keep), effects, log)


def _facts(options: RowOptions, effects: list[str]) -> dict[str, str]:
    named = {"Weights": options.weights, "Offset": options.offset}
    facts = {title: str(name) for title, name in named.items() if name is not None}
    return facts | ({"Absorbed": ", ".join(effects)} if effects else {})
