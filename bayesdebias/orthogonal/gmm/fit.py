"""Orthogonalized GMM for a user's own model and target (section 3.2)."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesdebias._errors import DataWarning, InputError, WarningLog
from bayesdebias.data import (
    FEW_CLUSTERS,
    Sample,
    check_flag,
    check_integer,
    check_size,
    encode_ids,
    per_unit,
    public,
)
from bayesdebias.numerics import Dependence, j_test, single_thread
from bayesdebias.orthogonal._orders import judge_by_next_order
from bayesdebias.orthogonal._result import OrthogonalResult, evidence, order_notes
from bayesdebias.orthogonal.gmm.design import GmmDesign, Splitter
from bayesdebias.orthogonal.gmm.equations import Estimands
from bayesdebias.orthogonal.gmm.preliminary import is_posterior, named_columns, resolve
from bayesdebias.orthogonal.gmm.rows import UnitRows, make_units, read_rows
from bayesdebias.orthogonal.splits import crossfit
from bayesdebias.orthogonal.splits.clusters import warn_if_concentrated
from bayesdebias.orthogonal.splits.crossfit import MAX_ORDER, MAX_SPLITS, Plan, SplitAverage
from bayesdebias.orthogonal.theorem.models import (
    DiscreteModel,
    GaussianModel,
    check_function,
    check_model,
    starting_values,
)
from bayesdebias.orthogonal.theorem.moments import UserMoments
from bayesdebias.results import About

MAX_STORED = 500_000_000
_NEXT_ORDER = "If order_path() settles, raise the order; if not, shrink the preliminary estimates."


@public
def orthogonal_gmm(
    model: GaussianModel | DiscreteModel,
    data: Any,
    *,
    preliminary: Any,
    unit: Any = None,
    time: Any = None,
    order: int = 2,
    target: Callable[..., Any] | None = None,
    moments: Callable[..., Any] | None = None,
    start: Mapping[str, float] | None = None,
    weight_matrix: Any = None,
    folds: int = 2,
    splits: int = 5,
    cross_fit: bool = True,
    cluster: Any = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = True,
) -> OrthogonalResult:
    """Estimate your own model with fixed effects, from moments orthogonalized to any order.

    A moment function u becomes u* = u - (Σ_wu - b_q)' Σ_ww⁻¹ w_q, where w_q holds the derivatives
    of the likelihood in the effects up to order q (Bonhomme, Jochmans and Weidner 2024, Theorem 1).
    An error d in the preliminary effects then biases it only by a term in d^(q+1). The parameters
    θ solve the orthogonalized scores, and their error is carried into any target (Theorem 2).

    Parameters
    ----------
    model : GaussianModel or DiscreteModel
        The distribution of a unit's outcomes, given its covariates and effects.
    data : DataFrame
        One or more rows per unit.
    preliminary : Series, DataFrame, str, dict, posterior or callable
        Estimates of the effects, which must not come from the outcomes that are scored: a Series
        indexed by id; a DataFrame with a column per effect; the name of a column of ``data``; a
        PyMC model, InferenceData, DataTree or Dataset with a variable per effect, or a DataArray
        of draws, whose mean is taken; or a dict of such sources by effect. Or a function that
        takes some rows of ``data`` and returns one of these: each unit's rows are then dealt into
        folds, and each fold is scored at the estimates from the others.
    unit : str, optional
        The column of unit ids. Without it each row is a unit, labelled by the table's index.
    time : str, optional
        The column that orders a unit's rows.
    order : int
        The order q of orthogonality; 0 is the plug-in estimator.
    target : callable, optional
        ``target(theta, eta, x)`` returns a dict of arrays. Each becomes a term: its mean within
        each unit, averaged over units.
    moments : callable, optional
        ``moments(theta, eta, x, y)`` returns a list of arrays, each (units, rows) and then summed
        over rows, or (units, 1). They must have mean zero, and may outnumber their parameters.
    start : dict, optional
        Starting values for the moments' own parameters, which they find in ``theta``. Without it,
        the moments estimate θ in place of the scores.
    weight_matrix : array, optional
        The GMM weights for ``moments``. By default they are efficient, and spare moments are
        tested in ``diagnostics["j_test"]``.
    folds, splits : int
        With a function as ``preliminary``: the folds per split, and the splits to average over.
    cross_fit : bool
        With a function as ``preliminary``: False scores only one fold of each split.
    cluster : str or list of two str, optional
        A column that groups units. With two, units that share a label in either column may be
        dependent, as teams that share a worker. The default follows the ids of shared effects.
    seed : int
        Fixes the splits.
    n_jobs : int, optional
        The number of processes.
    progress : bool
        Show a progress bar for slow work.

    Returns
    -------
    OrthogonalResult
        The model's parameters, then those of ``start``, then the targets.

    Raises
    ------
    InputError
        If a function uses an operation that cannot be differentiated, or a unit has no estimate.
    IdentificationError
        If Σ_ww is singular, or nothing is left of a score; the message says for what.
    ConvergenceError
        If the equations have no root in most splits.
    """
    log = WarningLog()
    check_model(model)
    order = check_integer("order", order, 0, MAX_ORDER)
    folds = check_integer("folds", folds, 2)
    splits = check_integer("splits", splits, 1, MAX_SPLITS)
    scored = folds if check_flag("cross_fit", cross_fit) else 1
    problem = _problem(model, target, moments, start, weight_matrix)
    grouping = list(cluster) if isinstance(cluster, list | tuple) else [cluster]
    if cluster is None:
        grouping = list(dict.fromkeys(model._effect_ids.values()))
    if len(grouping) > 2:
        raise InputError(
            "Errors can be clustered by one or two columns. Pass as cluster a column that groups "
            "the units which share effects."
        )
    more = {"cluster": grouping, "preliminary": named_columns(preliminary)}
    sample = read_rows(model, data, unit, time, more, log)
    splitting = callable(preliminary) and not is_posterior(preliminary)
    if splitting:
        sample = _splittable(model, sample, unit, folds, log)
    units = make_units(model, sample, unit, time, data)
    clusters = _clusters(units, grouping, log)

    if splitting:
        stored = splits * (scored * units.ids.count * len(model._effects) + sample.nobs)
        check_size("the number of values kept for the splits", stored, MAX_STORED, "Lower splits.")
        splitter = Splitter.of(preliminary, data, units, folds, scored)
        design = GmmDesign(units, problem, clusters, splitter)
        design = design.with_splits(seed, splits, log, n_jobs, progress)
        how = f"by a function, {folds} folds, {'cross-fitted' if scored > 1 else 'one scored'}"
    else:
        estimates = resolve(preliminary, units, seed, log)
        design = GmmDesign(units, problem, clusters).with_estimates(estimates)
        splits = 1
        how = "as given"
    with single_thread():
        design = design.checked(order)
    fit = crossfit.cross_fit(
        Plan(design, order, splits, seed, n_jobs, progress), log, look_ahead=True
    )
    return _report(fit, how, log)


def _problem(model: Any, target: Any, moments: Any, start: Any, weight_matrix: Any) -> Estimands:
    if moments is None and (start is not None or weight_matrix is not None):
        raise InputError(
            "start and weight_matrix go with moments. The model's own starting values are its "
            "parameters."
        )
    own = {} if start is None else starting_values("start", start)
    for name in own.keys() & model._start.keys():
        raise InputError(f"{name!r} is both in start and a parameter of the model. Rename one.")
    if not (own or model._start or (target and not moments)):
        raise InputError("There is nothing to estimate. Give the model parameters, or a target.")
    return Estimands(
        own,
        None if moments is None else UserMoments(check_function("moments", moments), average=False),
        None if target is None else UserMoments(check_function("target", target), average=True),
        None if weight_matrix is None else np.array(weight_matrix, dtype=float),
    )


def _splittable(model: Any, sample: Sample, unit: Any, folds: int, log: WarningLog) -> Sample:
    """Keep the units that have a row for every fold."""
    if unit is None or getattr(model, "_full", False):
        raise InputError(
            "A function as preliminary needs units with several independent rows to split: name "
            "the unit column, and give a variance, not a covariance. Otherwise pass estimates "
            "made from other data."
        )
    codes = sample.ids(unit).codes
    short = np.bincount(codes) < folds
    if short.all():
        raise InputError(f"No {unit!r} has {folds} rows, one for each fold. Use fewer folds.")
    if short.any():
        log.warn(
            f"Dropped {short.sum():,} units with fewer than {folds} rows, which cannot be split.",
            DataWarning,
        )
    return sample.take(~short[codes])


def _clusters(units: UnitRows, grouping: list[Any], log: WarningLog) -> Dependence:
    sample = units.sample
    count = units.ids.count
    if count < 2:
        raise InputError("There is a single unit, which gives no standard error. Use more data.")
    if not grouping:
        if count < FEW_CLUSTERS:
            log.warn(f"Only {count} units: standard errors tend to be too small.")
        return Dependence.clustered(
            np.arange(count), label=f"sandwich, over {count:,} independent units"
        )
    if len(grouping) == 1:
        return Dependence.clustered(sample.clusters(grouping[0], log, units.ids), grouping[0])
    pooled = encode_ids(pd.concat([sample.frame[name].astype(object) for name in grouping]))
    first, second = (
        per_unit(codes, units.ids, f"The cluster {name!r}")
        for codes, name in zip(np.split(pooled.codes, 2), grouping, strict=True)
    )
    warn_if_concentrated(first, second, grouping, log)
    return Dependence.dyadic(first, second, grouping)


def _report(fit: SplitAverage, how: str, log: WarningLog) -> OrthogonalResult:
    plan = fit.plan
    design: GmmDesign = plan.design
    units = design.units
    diagnostics = evidence(fit) | judge_by_next_order(fit, log, _NEXT_ORDER)
    if plan.order and plan.split(0).fits_too_well(fit.params):
        log.warn(
            "The preliminary estimates fit the scored outcomes too well to come from other data, "
            "so the correction need not remove the bias. Make them from separate rows, as by a "
            "function that reads only the table it is given."
        )
    facts = {"Units": f"{units.ids.count:,}", "Preliminary effects": how}
    if design.splitter is not None:
        facts["Splits"] = f"{len(fit.by_split)} of {plan.splits} with a root"
    statistic = np.median([solution.j_statistic for solution in fit.by_split.values()])
    if np.isfinite(statistic):
        test = diagnostics["j_test"] = j_test(statistic, design.spare_moments)
        facts["Hansen's J"] = f"{statistic:.2f} on {test['df']} df, p = {test['pvalue']:.3f}"
    about = About(
        f"GMM, orthogonal to order {plan.order}",
        design.clusters.description,
        outcome=", ".join(map(str, units.model._outcomes)),
        n_dropped=units.sample.n_dropped,
        absorbed=[str(units.ids.labels.name)] if units.named else [],
        facts=facts,
        notes=order_notes(plan.order),
        warnings=log.messages,
    )
    return OrthogonalResult(
        design.terms,
        fit.params,
        fit.cov,
        nobs=units.sample.nobs,
        about=about,
        diagnostics=diagnostics | {"n_units": units.ids.count},
        seed=plan.seed,
        live=fit,
    )
