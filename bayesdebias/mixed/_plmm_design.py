"""From the arguments of `plmm` to the arrays of Algorithm 1."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesdebias._errors import DataWarning, IdentificationError, InputError, WarningLog, some
from bayesdebias.data import (
    Matrix,
    as_frame,
    check_integer,
    check_size,
    independent_columns,
    parse,
    variables,
)
from bayesdebias.mixed.dml.algorithm import CrossFitting
from bayesdebias.mixed.dml.folds import fold_columns, given_folds, random_folds
from bayesdebias.mixed.dml.learners import Learners, choose_learners
from bayesdebias.mixed.learner import adjustment
from bayesdebias.mixed.linear.design import MixedModel, encode_model, mixed_rows, stack_data
from bayesdebias.mixed.linear.formula import parse_mixed
from bayesdebias.numerics import Bools, Floats, single_thread

MAX_REPEATS = 1000
MAX_REGRESSORS = 200


@dataclass(frozen=True)
class PLMMDesign:
    """The arrays to cross-fit, with the names that go with them."""

    formula: str
    model: MixedModel
    x: Matrix
    w: pd.DataFrame
    problem: CrossFitting
    folds_given: bool
    time: str | None
    cluster: str | None


def read_plmm(
    formula: str,
    data: Any,
    log: WarningLog,
    *,
    adjust: str | Sequence[str] | None,
    learner: Any,
    folds: int | str | Sequence[str],
    repeats: int,
    errors: str,
    time: str | None,
    cluster: str | None,
    seed: int,
) -> PLMMDesign:
    """Check the input, encode X, Y and W, and assign the folds."""
    parsed = parse_mixed(formula)
    given = fold_columns(folds)
    repeats = check_integer("repeats", repeats, 1, MAX_REPEATS)
    frame = as_frame(data)
    names = adjustment.adjust_names(adjust, frame.columns)
    adjustment.check_cells(len(frame), len(names))
    groups = [name for term in parsed.random for name in term.factor]
    responses = {name for name in variables(parse(parsed.outcome)).used if name in frame.columns}
    columns = {"adjust": list(names), "folds": given, "cluster": cluster}
    sample = mixed_rows(parsed, frame, log, errors, time, columns)
    # Ordered by content, the rows reach the learners in one order whatever the user's was.
    sample = sample.sorted(*dict.fromkeys([*groups, *sorted(responses), *names]))
    with single_thread():
        model = encode_model(parsed, sample, time, log)
        _check_roles(names, responses, model)
        clusters = model.clusters(cluster, log)
        w = adjustment.adjustment_frame(model, names, log)
        x = _regressors(model, parsed.fixed, w, log)
        stacked = stack_data(model, x, centre=True)
        targets = [*x.names, model.outcome]
        aliases = [{term} for term in x.terms] + [{parsed.outcome, *responses} - set(x.names)]
        learners = Learners.prepare(targets, choose_learners(learner, targets, aliases), w)
        if given:
            assigned = given_folds(model, stacked[:-1], x.names, clusters, given)
        else:
            shape = (repeats, check_integer("folds", folds))
            assigned = random_folds(model, stacked[:-1], x.names, clusters, shape, seed)
    adjustment.warn_unseen_levels(w, model.structure.top.spread(assigned[0]), log)
    problem = CrossFitting(model.structure, stacked, learners, clusters, assigned, seed)
    return PLMMDesign(formula, model, x, w, problem, bool(given), time, cluster)


def _check_roles(names: dict[Any, bool], responses: set[str], model: MixedModel) -> None:
    if responses <= set(names):
        raise InputError(f"The outcome {some(sorted(responses))} is in adjust. Remove it there.")
    group = model.factors[-1].name
    if group in names:
        raise InputError(
            f"The grouping column {group!r} is in adjust, but the learners only ever predict for "
            "groups that they have not seen. Remove it there; the random effects stand for it."
        )


def _regressors(model: MixedModel, side: str, w: pd.DataFrame, log: WarningLog) -> Matrix:
    """Build X without the terms that g would absorb whatever the learner."""
    x = model.sample.matrix(side, intercept=False)
    if not x.names:
        raise InputError(
            "The formula has no regressor, and its intercept is part of g. Add the terms whose "
            "effects you want, as in 'y ~ x + (1 | id)'."
        )
    check_size("the number of regressors", len(x.names), MAX_REGRESSORS, "Move some to adjust.")
    asked = x.names
    absorbed = np.array([used <= set(w.columns) for used in x.variables]) | _spanned(x.values, w)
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
    return x


def _spanned(x: Floats, w: pd.DataFrame) -> Bools:
    """Mark the varying columns of ``x`` that are linear in W, where the rows suffice to tell."""
    width = adjustment.one_hot_width(w)
    if 2 * width > len(w) or width > 1200 or len(w) * width > adjustment.MAX_ADJUST_CELLS:
        return np.zeros(x.shape[1], dtype=bool)
    basis = adjustment.one_hot(w)
    centred = x - x.mean(axis=0)
    basis -= basis.mean(axis=0)
    basis /= np.sqrt(np.einsum("nj,nj->j", basis, basis))
    fitted = basis @ np.linalg.lstsq(basis.T @ basis, basis.T @ centred, rcond=1e-13)[0]
    return (centred - fitted).std(axis=0) < 1e-7 * centred.std(axis=0)
