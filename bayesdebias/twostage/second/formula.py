"""From a formula and a first stage to a second stage."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesdebias._errors import DataWarning, IdentificationError, InputError, WarningLog, some
from bayesdebias.data import (
    Matrix,
    Sample,
    _outcomes,
    check_binary_separation,
    check_count_separation,
    formula_types,
    independent_columns,
    parse,
    resolve_context,
    variables,
)
from bayesdebias.numerics import Bools, Floats
from bayesdebias.twostage.correction.chunks import DrawChunks
from bayesdebias.twostage.first.bind import Bound, Source
from bayesdebias.twostage.second.families import GAUSSIAN, Family
from bayesdebias.twostage.second.glm import Regression
from bayesdebias.twostage.second.moving_columns import only, trace
from bayesdebias.twostage.second.noisy_regressors import NoisyRegressors, working_coordinates
from bayesdebias.twostage.second.second_stage import SecondStage


def generated_names(sides: Sequence[str], source: Source) -> list[str]:
    """Find the first stage's variables in a formula, and check its other names before sampling."""
    found = variables([term for side in sides for term in parse(side)])
    resolve_context(found, [*source.frame.columns, *source.names], len(source.frame))
    names = [name for name in found.used if name in source.names]
    if not names:
        raise InputError(
            "The formula uses no variable of the first stage, which offers "
            f"{some(source.names, 10)}. Put one of those names in the formula."
        )
    if found.categorical & set(names):
        raise InputError(
            f"{some(found.categorical & set(names))} is estimated, so it has no fixed categories. "
            "Generate an indicator for each category in the first stage, and use those."
        )
    return names


def check_shadowing(
    names: Sequence[str], frame: pd.DataFrame, bound: Bound, log: WarningLog
) -> None:
    """Speak up when a generated name hides a column of the data."""
    for name in (name for name in names if name in frame.columns):
        point = bound.generated.point[name]
        if point.size == 1 or np.ptp(point) == 0:
            raise InputError(
                f"{name!r} is both a column of the data and a single number in the first stage, "
                "perhaps that column's coefficient. Rename one of them."
            )
        log.warn(
            f"{name!r} is both a column of the data and a variable of the first stage. The first "
            "stage's is used; rename the column if you meant it.",
            DataWarning,
        )


def build_regression(
    sides: Sequence[str],
    sample: Sample,
    bound: Bound,
    family: Family,
    chunks: DrawChunks,
    log: WarningLog,
) -> SecondStage:
    """Evaluate the formula at the point estimates, and find how it moves with the draws."""
    left, right = sides
    names = list(bound.generated.point)
    sample = sample.assign(bound.generated.point)
    matrix = sample.matrix(right)
    matrix = matrix.select(_independent(matrix, names, log))
    if not 0 < len(matrix.names) < sample.nobs:
        raise IdentificationError(
            f"The second stage has {len(matrix.names):,} terms for {sample.nobs:,} rows. "
            "It needs a term, and more rows than terms."
        )
    outcome = sample.outcome(left)
    outcomes = frozenset(variables(parse(left)).used) & set(names)
    if outcomes and family is not GAUSSIAN:
        raise InputError(
            f"The outcome {left!r} is estimated, so it is neither a count nor binary. "
            "Use family='gaussian'."
        )
    y, facts = _outcome(outcome, matrix, family)
    moves = np.array([bool(used & set(names)) for used in matrix.variables])
    moving = [only(matrix, names)] if moves.any() else []
    moving += [sample.matrix(f"0 + {left}")] if outcomes else []
    found = variables([term for side in sides for term in parse(side)])
    design = trace(moving, formula_types(sample.frame, found), bound.generated)
    x, scales, basis = working_coordinates(matrix.values, moves)
    scales = np.append(scales, [1.0] if outcomes else [])
    rows = NoisyRegressors(
        x, y, int((~moves).sum()), scales, design, bound.generated, chunks, sample.nobs
    )
    return SecondStage(
        Regression(rows, basis, family, bound.overlap),
        matrix.names,
        [name for name, moved in zip(matrix.names, moves, strict=True) if moved or outcomes],
        f"{family.title} regression",
        pd.DataFrame(matrix.values, columns=list(matrix.names), copy=False),
        matrix.variables,
        outcome=str(outcome.name),
        generated_outcomes=outcomes,
        facts=facts,
    )


def _independent(matrix: Matrix, names: Sequence[str], log: WarningLog) -> Bools:
    """Drop collinear columns of the data, but refuse to lose a generated one."""
    moves = np.array([bool(used & set(names)) for used in matrix.variables], dtype=bool)
    order = np.argsort(moves, kind="stable")
    keep = np.empty(len(moves), dtype=bool)
    keep[order] = independent_columns(
        matrix.values[:, order], [matrix.names[j] for j in order], log
    )
    if moves.any() and not (keep & moves).any():
        raise IdentificationError(
            f"{some(np.array(matrix.names)[moves])} is constant or collinear with the other terms "
            "at the first stage's estimates. Remove the terms that span it, such as dummies for "
            "its groups, or give the first stage a variable that the second lacks."
        )
    return keep


def _outcome(outcome: pd.Series, matrix: Matrix, family: Family) -> tuple[Floats, dict[str, str]]:
    if family.outcome == "continuous":
        return _outcomes.linear(outcome)
    if family.outcome == "count":
        y = _outcomes.counts(outcome, whole=False)
        check_count_separation(matrix.values, y, matrix.names)
        return y, {}
    codes, label = _outcomes.binary(outcome)
    check_binary_separation(matrix.values, codes, matrix.names)
    return codes.astype(float), {"Outcome": label}
