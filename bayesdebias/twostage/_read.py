"""From the user's arguments to a first stage on the rows in use, and a second stage upon it."""

from collections.abc import Hashable
from dataclasses import dataclass

import pandas as pd

from bayesdebias._errors import InputError, WarningLog
from bayesdebias.data import Sample, as_frame, dependence_of, select_rows, split_formula
from bayesdebias.numerics import Dependence
from bayesdebias.twostage.correction.chunks import DrawChunks
from bayesdebias.twostage.first.bind import Bound, Source
from bayesdebias.twostage.second.families import GAUSSIAN, Family
from bayesdebias.twostage.second.formula import build_regression, check_shadowing, generated_names
from bayesdebias.twostage.second.second_stage import SecondStage
from bayesdebias.twostage.second.user_fit import build_custom, discover
from bayesdebias.twostage.second.user_spec import UserStage


@dataclass(frozen=True)
class RowOptions:
    """The arguments that name columns of the second stage's table."""

    cluster: Hashable
    time: Hashable
    bandwidth: float | None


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
    if isinstance(formula, UserStage):
        if family is not GAUSSIAN:
            raise InputError(
                "family applies to a formula only. Leave it out for your own second stage."
            )
        names, used = discover(formula, source)
        sample, dependence, first = _match(source, names, [], used, options, log)
        second = build_custom(formula, sample, used, first, dependence, chunks)
    else:
        sides = list(split_formula(formula))
        names = generated_names(sides, source)
        sample, dependence, first = _match(source, names, sides, [], options, log)
        second = build_regression(sides, sample, first, family, chunks, log)
    return Stages(sample, dependence, first, second)


def _match(
    source: Source,
    names: list[str],
    sides: list[str],
    used: list[Hashable],
    options: RowOptions,
    log: WarningLog,
) -> tuple[Sample, Dependence, Bound]:
    unspecified = options.cluster is None and options.time is None
    cluster = source.cluster if unspecified else options.cluster
    masked, needed = source.needs(names)
    columns = {
        "the second stage": used,
        "the first stage": needed,
        "cluster": cluster,
        "time": options.time,
    }
    sample = select_rows(masked, log, formulas=sides, columns=columns, generated=names)
    dependence = dependence_of(sample, log, cluster, options.time, options.bandwidth)
    first = source.bind(names, sample, bool(sides), dependence, log)
    check_shadowing(names, source.frame, first, log)
    return sample, dependence, first
