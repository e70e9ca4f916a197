"""Panel models with a fixed effect per unit (section 5.1)."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesdebias._errors import IdentificationError, InputError, WarningLog
from bayesdebias.data import (
    Contrast,
    Ids,
    Matrix,
    Panel,
    Sample,
    _outcomes,
    check_choice,
    check_cluster_count,
    check_integer,
    check_panel_separation,
    check_size,
    contrasts,
    encode_panel,
    independent_columns,
    public,
    select_rows,
    split_formula,
)
from bayesdebias.numerics import Floats, Ints, demean, group_sums, single_thread
from bayesdebias.orthogonal._result import OrthogonalResult, evidence, order_notes
from bayesdebias.orthogonal.panel.binary import BinaryPanel
from bayesdebias.orthogonal.panel.gaussian import LinearPanel
from bayesdebias.orthogonal.panel.preliminary import LINKS, fit_prior
from bayesdebias.orthogonal.splits.clusters import Clusters
from bayesdebias.orthogonal.splits.crossfit import (
    MAX_ORDER,
    MAX_SPLITS,
    CrossFit,
    Plan,
    carry_forward,
    cross_fit,
)
from bayesdebias.results import About, Result

MAX_BINARY_CELLS = 100_000_000
MAX_BINARY_TERMS = 200
_EXTREME = 1.5  # root mean square of a probit's effects


@dataclass(frozen=True)
class _Rows:
    """The rows that are scored, sorted by unit and time."""

    sample: Sample
    units: Ids
    matrix: Matrix
    side: str
    clusters: Clusters


@dataclass(frozen=True)
class _Live:
    fit: CrossFit
    rows: _Rows

    @property
    def plan(self) -> Plan:
        return self.fit.plan


class OrthogonalPanelResult(OrthogonalResult):
    """A fit of `orthogonal_panel`."""

    _kind = "orthogonal_panel"

    def average_effects(self) -> Result:
        """Estimate each variable's average effect on the expected outcome.

        A variable moves in every term that holds it. A category is compared with the first, a
        two-valued variable goes from its lower value to its higher, and any other has its
        derivative taken. The average is over all rows, and is orthogonalized to the fit's order.
        With a lag, it is the effect within the period.

        Returns
        -------
        Result
            A term per variable or category, with the error in the slopes carried through.
        """
        return self._extra("average_effects", self._average_effects)

    def _average_effects(self) -> Result:
        live = self._require_live("average_effects()")
        rows = live.rows
        changes = contrasts(rows.matrix, rows.side, rows.sample.frame)
        if not changes:
            raise InputError("The model has no regressor whose effect could be averaged. Add one.")
        target = functools.partial(
            _effects, changes, np.bincount(rows.units.codes), live.plan.order
        )
        value, own, carried = carry_forward(live.fit, target)
        changed = ", ".join(change.name for change in changes if not change.derivative)
        about = replace(
            self._about,
            estimator=f"{self._about.estimator}: average effects",
            notes=[f"Discrete changes, not derivatives, for: {changed}."] if changed else [],
            untested=(),
        )
        cov = rows.clusters.covariance(own + carried)
        terms = [change.name for change in changes]
        return Result(terms, value, cov, nobs=self._nobs, about=about, seed=self._seed)


@public
def orthogonal_panel(
    formula: str,
    data: Any,
    *,
    unit: Any,
    time: Any = None,
    family: str = "probit",
    lags: int = 0,
    order: int = 2,
    splits: int = 10,
    cluster: Any = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = True,
) -> OrthogonalPanelResult:
    """Fit a panel model with fixed effects, from scores orthogonalized to the effects.

    The models, with strictly exogenous regressors, are

        P(y = 1) = F(η[unit] + x'β)               for "probit" and "logit",
        y = η[unit] + ρ y_lag1 + x'β + ε          for "gaussian", with or without the lag.

    A binary model is cross-fitted: half of each unit's periods give a preliminary effect, and the
    other half is scored. A Gaussian model needs no split, and its scores are exactly unbiased from
    order 2 on. See Bonhomme, Jochmans and Weidner (2024), section 5.1.

    Parameters
    ----------
    formula : str
        The outcome and regressors. The effects absorb the intercept.
    data : DataFrame
        One row per unit and period. The panel may be unbalanced.
    unit : str
        The column of unit ids.
    time : str, optional
        The column of periods. A lag needs it.
    family : {"probit", "logit", "gaussian"}
        The model.
    lags : {0, 1}
        1 adds the lagged outcome to a Gaussian model. After a gap, a unit gets a new effect.
    order : int
        The order of orthogonality; 0 is the plug-in estimator.
    splits : int
        The number of random splits to average over, for a binary model.
    cluster : str, optional
        A column that groups units. By default, errors are clustered by unit.
    seed : int
        Fixes the splits.
    n_jobs : int, optional
        The number of processes.
    progress : bool
        Show a progress bar for slow work.

    Returns
    -------
    OrthogonalPanelResult
        The slopes. A Gaussian model adds ``sigma2``, and ``<outcome>_lag1`` if it has a lag.

    Raises
    ------
    IdentificationError
        If nothing varies within units, or a regressor predicts a binary outcome perfectly.
    ConvergenceError
        If the equations have no root, as can happen to short, persistent series.
    """
    log = WarningLog()
    family = check_choice("family", family, ("probit", "logit", "gaussian"))
    lags = check_integer("lags", lags, 0, 1)
    order = check_integer("order", order, 0, MAX_ORDER)
    splits = check_integer("splits", splits, 1, MAX_SPLITS)
    if lags and family != "gaussian":
        raise InputError(
            "lags=1 needs family='gaussian': the periods of a dynamic binary panel cannot be "
            "split into independent halves. Use bayesdebias.afd with lags=1."
        )
    left, right = split_formula(formula)
    columns = {"unit": [unit], "time": time, "cluster": cluster}
    for role in ("time", "cluster"):
        columns[role] = None if columns[role] is None else [columns[role]]
    panel = encode_panel(
        select_rows(data, log, formulas=[left, right], columns=columns), unit, time
    )
    outcome = panel.sample.outcome(left)
    design: Any
    with single_thread():
        if family == "gaussian":
            design, rows, facts = _gaussian(panel, outcome, right, lags, cluster, log)
            splits = 1
            diagnostics = {}
        else:
            rows = _scored(panel.sample, panel.units, right, cluster, log)
            design, rows, facts = _binary(panel, rows, outcome, family, order, log)
            diagnostics = {"prior_sd": design.prior.sd}
    fit = cross_fit(Plan(design, order, splits, seed, n_jobs, progress), log)
    notes = order_notes(order)
    if family != "gaussian":
        facts["Splits"] = f"{len(fit.by_split)} of {splits} with a root"
    if family == "probit" and np.mean(design.prior.mean**2) + design.prior.sd**2 > _EXTREME**2:
        notes.append(
            "Many units have an outcome that is nearly certain, so a bias of several percent can "
            "remain. Compare orders with order_path()."
        )
    model = "autoregression" if lags else "regression" if family == "gaussian" else family
    about = About(
        f"Fixed-effects {model}, orthogonal to order {order}",
        rows.clusters.description,
        outcome=str(outcome.name),
        formula=formula,
        n_dropped=panel.sample.n_dropped,
        absorbed=[str(unit)],
        facts=facts,
        notes=notes,
        warnings=log.messages,
        untested=["sigma2"] if family == "gaussian" else [],
    )
    return OrthogonalPanelResult(
        design.terms,
        fit.params,
        fit.cov,
        nobs=rows.sample.nobs,
        about=about,
        diagnostics=evidence(fit) | {"n_units": rows.units.count} | diagnostics,
        seed=seed,
        live=_Live(fit, rows),
    )


def _scored(sample: Sample, units: Ids, side: str, cluster: Any, log: WarningLog) -> _Rows:
    if units.count == sample.nobs:
        raise IdentificationError(
            f"Each {units.labels.name!r} has a single usable period, which its effect fits "
            "exactly. The model needs at least two, after any lag."
        )
    codes = sample.clusters(cluster, log, units)
    name = cluster
    if codes is None:
        codes = np.arange(units.count)
        name = units.labels.name
        check_cluster_count(units.count, name, log)
    clusters = Clusters(f"clustered by {name!r} ({codes.max() + 1:,} clusters)", codes)
    return _Rows(sample, units, sample.matrix(side, intercept=False), side, clusters)


def _gaussian(
    panel: Panel, outcome: pd.Series, side: str, lags: int, cluster: Any, log: WarningLog
) -> tuple[LinearPanel, _Rows, dict[str, str]]:
    y, coding = _outcomes.linear(outcome)
    sample = panel.sample
    spells = panel.units.codes
    lagged = np.empty((len(y), 0))
    names = []
    if lags:
        previous = panel.previous()
        kept = previous >= 0
        spells = np.unique(np.cumsum(~kept)[kept], return_inverse=True)[1]
        lagged = y[previous[kept], None]
        y = y[kept]
        sample = sample.take(kept)
        names = [f"{outcome.name}_lag1"]
    rows = _scored(sample, sample.ids(panel.units.labels.name), side, cluster, log)
    if not lags:
        panel.refuse_own_lag(y, rows.matrix, "Remove it, and pass lags=1.")
    x = np.column_stack([lagged, rows.matrix.values])
    names = [*names, *rows.matrix.names]
    keep = independent_columns(x, names, log, spells)
    if lags and not keep[0]:
        raise IdentificationError(
            "The lagged outcome never changes within a run of consecutive periods. The model "
            "needs units seen in three periods in a row."
        )
    rows = replace(rows, matrix=rows.matrix.select(keep[lags:]))
    terms = (*names[:lags], *rows.matrix.names, "sigma2")
    facts = {**coding, "Units": f"{rows.units.count:,}"}
    if lags:
        facts["Initial periods"] = f"{panel.sample.nobs - len(y):,} rows, which only give a lag"
    design = LinearPanel(terms, y, x[:, keep], bool(lags), spells, rows.units.codes, rows.clusters)
    return design, rows, facts


def _binary(
    panel: Panel, rows: _Rows, outcome: pd.Series, family: str, order: int, log: WarningLog
) -> tuple[BinaryPanel, _Rows, dict[str, str]]:
    y, coding = _outcomes.binary(outcome)
    units = rows.units.codes
    matrix = rows.matrix
    remedy = "Use fewer terms or fewer units."
    check_size("the number of terms", len(matrix.names), MAX_BINARY_TERMS, remedy)
    check_size("the number of rows times terms", matrix.values.size, MAX_BINARY_CELLS, remedy)
    panel.refuse_own_lag(y, matrix, "Use bayesdebias.afd with lags=1.")
    periods = np.bincount(units)
    changes = np.bincount(units, y) % periods > 0
    if not changes.any():
        raise IdentificationError(
            f"The outcome {outcome.name!r} never changes within a unit, so the effects explain "
            "all of it. Check the unit column."
        )
    # Only units whose outcome changes say anything about the slopes.
    moving = changes[units]
    where = "units whose outcome changes"
    keep = independent_columns(matrix.values[moving], matrix.names, log, units[moving], where)
    matrix = matrix.select(keep)
    if not matrix.names:
        raise IdentificationError(
            "No regressor varies within units, so there is nothing to estimate. Add one that does."
        )
    x = demean(matrix.values, units)
    check_panel_separation(x, y, units, matrix.names)
    axes = np.linalg.inv(np.linalg.qr(x, mode="r")) * len(x) ** 0.5
    x = x @ axes
    _warn_if_short(periods[changes], family, order, log)

    means = group_sums(matrix.values, units) / periods[:, None]
    means = (means - means.mean(axis=0)) @ axes
    basis, sizes, _ = np.linalg.svd(means / len(means) ** 0.5, full_matrices=False)
    means = basis[:, sizes > 1e-6] * len(means) ** 0.5
    sign = 2.0 * y - 1
    link = LINKS[family]
    prior = fit_prior(link, sign, x, units, means)
    facts = {
        "Outcome": coding,
        "Units": f"{len(periods):,}, of which {changes.sum():,} change their outcome",
    }
    design = BinaryPanel(matrix.names, link, sign, x, axes, units, means, prior, rows.clusters)
    return design, replace(rows, matrix=matrix), facts


def _warn_if_short(periods: Ints, family: str, order: int, log: WarningLog) -> None:
    """Warn for a probit only: a logit score is exact once the order reaches the periods."""
    if family == "probit" and np.average(periods < order, weights=periods) > 0.5:
        log.warn(
            f"Most units have fewer than {order} periods. Their scores are orthogonal only to an "
            "order equal to their number of periods."
        )


def _effects(changes: list[Contrast], periods: Ints, order: int, number: int, split: Any) -> Any:
    def evaluate(params: Floats) -> tuple[Floats, Floats]:
        sums = split.effect_sums(params, order, changes)
        mean = sums.sum(axis=0) / periods.sum()
        return mean, (sums - np.outer(periods, mean)) / periods.sum()

    return evaluate
