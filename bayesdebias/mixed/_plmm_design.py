"""From the arguments of `plmm` to the arrays of Algorithm 1."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bayesdebias._errors import InputError, WarningLog, some
from bayesdebias.data import (
    Matrix,
    as_frame,
    check_choice,
    check_flag,
    check_integer,
    parse,
    variables,
)
from bayesdebias.mixed._regressors import regressors, untested_means
from bayesdebias.mixed.dml.algorithm import CrossFitting
from bayesdebias.mixed.dml.folds import default_folds, fold_columns, given_folds, random_folds
from bayesdebias.mixed.dml.learners import Learners, choose_learners
from bayesdebias.mixed.learner import adjustment
from bayesdebias.mixed.learner.basis import check_variables
from bayesdebias.mixed.linear.design import MixedModel, encode_model, mixed_rows, stack_data
from bayesdebias.mixed.linear.formula import parse_mixed
from bayesdebias.numerics import single_thread

MAX_REPEATS = 1000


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
    folds: int | str | Sequence[str] | None,
    repeats: int | None,
    covariance: str,
    small_sample: bool,
    errors: str,
    time: str | None,
    cluster: str | None,
    seed: int,
) -> PLMMDesign:
    """Check the input, encode X, Y and W, and assign the folds."""
    parsed = parse_mixed(formula)
    given = fold_columns(folds)
    if repeats is not None:
        repeats = check_integer("repeats", repeats, 1, MAX_REPEATS)
    small_sample = check_flag("small_sample", small_sample)
    robust = check_choice("covariance", covariance, ("robust", "model")) == "robust"
    if cluster is not None and not robust:
        raise InputError(
            "cluster= gives robust standard errors, which covariance='model' rules out. Leave one "
            "out; to keep clusters whole with model-based errors, give folds= a column."
        )
    frame = as_frame(data)
    names = adjustment.adjust_names(adjust, frame.columns)
    adjustment.check_cells(len(frame), len(names))
    if learner is None:
        check_variables(len(names))
    groups = [name for term in parsed.random for name in term.factor]
    responses = {name for name in variables(parse(parsed.outcome)).used if name in frame.columns}
    columns = {"adjust": list(names), "folds": given, "cluster": cluster}
    sample = mixed_rows(parsed, frame, log, errors, time, columns)
    # Ordered by content, the rows reach the learners in one order whatever the user's was.
    sample = sample.sorted(*dict.fromkeys([*groups, *sorted(responses), *names]))
    with single_thread():
        model = encode_model(parsed, sample, time, log)
        _check_roles(names, responses, model)
        clusters = model.clusters(cluster, log, small_sample)
        w = adjustment.adjustment_frame(model, names, log)
        x = regressors(model, parsed.fixed, w, log)
        means = untested_means(model, x, w)
        stacked = stack_data(model, x, centre=True)
        targets = [*x.names, model.outcome]
        aliases = [{term} for term in x.terms] + [{parsed.outcome, *responses} - set(x.names)]
        learners = Learners.prepare(targets, choose_learners(learner, targets, aliases), w)
        if given:
            assigned = given_folds(model, stacked[:-1], x.names, clusters, given)
        elif folds is None:
            assigned = default_folds(model, stacked[:-1], x.names, clusters, repeats, seed)
        else:
            count = check_integer("folds", folds)
            assigned = random_folds(model, stacked[:-1], x.names, clusters, count, repeats, seed)
    adjustment.warn_unseen_levels(w, model.structure.top.spread(assigned[0]), log)
    problem = CrossFitting(
        model.structure, stacked, learners, clusters, assigned, seed, robust, small_sample, means
    )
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
