"""The regressors X of `plmm`: what is left of the formula once g takes its part."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from bayesdebias._errors import (
    DataWarning,
    IdentificationError,
    InputError,
    SilentLog,
    WarningLog,
    some,
)
from bayesdebias.data import Matrix, independent_columns, parse, variables
from bayesdebias.mixed.dml.diagnostics import group_means
from bayesdebias.mixed.learner import adjustment
from bayesdebias.mixed.linear.design import MixedModel
from bayesdebias.numerics import Bools, Floats, column_scales

MAX_REGRESSORS = 200
_SPANNED = 1e-7  # of a column's standard deviation; above the rounding of single precision
_WIDEST = 1200  # columns to project on, past which that takes longer than the fit
_FEW_VALUES = 24  # of a variable such as the year, for each of which g may have its own mean


def regressors(model: MixedModel, side: str, w: pd.DataFrame, log: WarningLog) -> Matrix:
    """Build X without the terms that g would absorb whatever the learner."""
    x = model.matrix(side, intercept=False, most=MAX_REGRESSORS)
    if not x.names:
        raise InputError(
            "The formula has no regressor, and its intercept is part of g. Add the terms whose "
            "effects you want, as in 'y ~ x + (1 | id)'."
        )
    asked = x.names
    made_of_w = np.array([used <= set(w.columns) for used in x.variables])
    functions = [x.values[:, made_of_w], *_margins(model, side, w)]
    absorbed = made_of_w | _vanished(x.values, _left_by(x.values, w, *functions))
    if absorbed.any() and not absorbed.all():
        log.warn(
            f"Dropped {some(x.select(absorbed).names, 20)}: collinear with, or made only of, the "
            "adjustment variables, so part of g.",
            DataWarning,
        )
    x = x.select(~absorbed)
    with_constant = np.column_stack([np.ones(len(w)), x.values])
    x = x.select(independent_columns(with_constant, ["Intercept", *x.names], log)[1:])
    if not x.names:
        raise IdentificationError(
            f"The adjustment leaves {some(asked)} no variation: a term that is constant or a "
            "function of the adjustment variables is part of g. Remove it from adjust, or choose "
            "another regressor."
        )
    redundant = _redundant(x, w, functions)
    if redundant.any():
        log.warn(
            f"Dropped {some(x.select(redundant).names, 20)}: with other terms it adds up to a "
            "function of the adjustment variables, which is part of g. The coefficients of those "
            "terms are differences from its own.",
            DataWarning,
        )
    return x.select(~redundant)


def untested_means(model: MixedModel, x: Matrix, w: pd.DataFrame) -> dict[int, int]:
    """Find the regressors whose group means the model lacks, with the innermost level of each."""
    levels: dict[int, int] = {}
    for level in range(len(model.factors)):
        means = group_means(model.structure, x.values.T, dict.fromkeys(range(len(x.names)), level))
        for j in np.flatnonzero(~_vanished(x.values, x.values - means.T)).tolist():
            levels.setdefault(j, level)
    if not levels:
        return levels
    means = group_means(model.structure, x.values.T, levels).T
    left = _left_by(means, w, x.values)
    lacking = ~_vanished(x.values[:, list(levels)], left)
    lacking[lacking] = _independent(left[:, lacking])
    return dict(sorted(pair for pair, kept in zip(levels.items(), lacking, strict=True) if kept))


def _margins(model: MixedModel, side: str, w: pd.DataFrame) -> list[Floats]:
    """Evaluate the part of each interaction that is made of W alone, such as log(t) in a:log(t)."""
    columns = model.sample.frame.columns
    others = set(columns) - set(w.columns)
    margins = []
    for term in parse(side):
        if term.degree > 1:
            factors = [_written(factor) for factor in term.factors]
            own = [f for f in factors if not others & set(variables(parse(f), columns).used)]
            if 0 < len(own) < len(factors):
                margins.append(":".join(own))
    return [model.matrix(margin, intercept=False).values for margin in dict.fromkeys(margins)]


def _written(factor: Factor) -> str:
    is_column = factor.eval_method is Factor.EvalMethod.LOOKUP
    return f"`{factor.expr}`" if is_column else f"{{{factor.expr}}}"


def _redundant(x: Matrix, w: pd.DataFrame, functions: list[Floats]) -> Bools:
    """Mark the columns that complete a function of W; of one term's, its reference or first."""
    if len(x.names) == 1:
        return np.zeros(1, dtype=bool)
    few = {name: "category" for name, v in w.items() if 2 < v.nunique() <= _FEW_VALUES}
    left = _left_by(x.values, w.astype(few), *functions)
    # A lone step in such a variable is identified where g is taken to be smooth, so it is kept.
    if _vanished(x.values, left).any() or not _can_project(w.astype(few), functions):
        left = _left_by(x.values, w, *functions)
    named = {name for reference in x.references for name in reference.at_level}
    order = sorted(
        range(len(x.names)), key=lambda j: (x.terms.index(x.terms[j]), x.names[j] in named, -j)
    )
    redundant = np.empty(len(order), dtype=bool)
    redundant[order] = ~_independent(left[:, order])
    return redundant


def _independent(columns: Floats) -> Bools:
    return independent_columns(columns, [""] * columns.shape[1], SilentLog())


def _vanished(x: Floats, left: Floats) -> Bools:
    return left.std(axis=0) < _SPANNED * x.std(axis=0)


def _can_project(w: pd.DataFrame, others: Sequence[Floats]) -> bool:
    """Say whether the rows suffice to tell what W and the ``others`` span, at a modest cost."""
    width = adjustment.one_hot_width(w) + sum(block.shape[1] for block in others)
    return width <= min(len(w) / 2, _WIDEST, adjustment.MAX_ADJUST_CELLS / len(w))


def _left_by(x: Floats, w: pd.DataFrame, *others: Floats) -> Floats:
    """Regress (n, k) on a constant and ``others``, and on W if that can be done."""
    blocks = [adjustment.one_hot(w)] if _can_project(w, others) else []
    basis = np.column_stack([np.zeros(len(x)), *blocks, *others])
    basis -= basis.mean(axis=0)
    basis /= column_scales(basis)
    inverse = np.linalg.pinv(basis.T @ basis, rcond=1e-13, hermitian=True)
    left = x - x.mean(axis=0)
    for _ in range(2):  # the second pass undoes the squared condition number
        left -= basis @ (inverse @ (basis.T @ left))
    return left
