"""Panel models with a fixed effect per unit (section 5.1)."""

from typing import Any

from bayesdebias._errors import InputError, WarningLog
from bayesdebias.data import (
    as_frame,
    check_choice,
    check_integer,
    combined,
    encode_panel,
    public,
    select_rows,
    split_formula,
)
from bayesdebias.numerics import single_thread
from bayesdebias.orthogonal.panel.read import read_binary, read_gaussian
from bayesdebias.orthogonal.panel.report import fit_panel
from bayesdebias.orthogonal.panel.result import OrthogonalPanelResult, PanelSource
from bayesdebias.orthogonal.splits.crossfit import MAX_ORDER, MAX_SPLITS, Plan, SplitDesign
from bayesdebias.results import About

MAX_LAGS = 12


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
    variance: str = "period",
    interval: str = "test",
    anchor: bool | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = True,
) -> OrthogonalPanelResult:
    """Fit a panel model with fixed effects, from scores orthogonalized to the effects.

    The models, with strictly exogenous regressors, are

        P(y = 1) = F(η[unit] + x'β)               for "probit" and "logit",
        y = η[unit] + ρ₁ y_lag1 + ... + x'β + ε   for "gaussian", with or without lags.

    A binary model is cross-fitted: half of each unit's periods give a preliminary effect, and the
    other half is scored. A Gaussian model needs no split, and its scores are exactly unbiased from
    order 2 on. See Bonhomme, Jochmans and Weidner (2024), section 5.1.

    Parameters
    ----------
    formula : str
        The outcome and regressors. The effects absorb the intercept.
    data : DataFrame
        One row per unit and period. The panel may be unbalanced.
    unit : str or list of str
        The column of unit ids, or the columns that together name a unit.
    time : str, optional
        The column of periods. A lag needs it.
    family : {"probit", "logit", "gaussian"}
        The model.
    lags : int
        The number of lagged outcomes in a Gaussian model. After a gap, a unit gets a new effect.
    order : int
        The order of orthogonality; 0 is the plug-in estimator.
    splits : int
        The number of random splits to average over, for a binary model.
    cluster : str or list of str, optional
        A column that groups units, or several whose combinations do. By default, errors are
        clustered by unit.
    variance : {"period", "common"}
        For a Gaussian model: errors have a variance for each period, which may also differ between
        units, or all have one. One variance is more precise with lags, and biased if untrue.
    interval : {"test", "wald"}
        For a Gaussian model with lags: invert the adjusted score's test, which holds near a unit
        root, or use the estimate ± 1.96 standard errors.
    anchor : bool, optional
        For a binary model: also make the moments unbiased at infinite effects. By default they are
        if the effects are large and many units' outcomes never change, where the plain expansion
        diverges.
    seed : int
        Fixes the splits.
    n_jobs : int, optional
        The number of processes.
    progress : bool
        Show a progress bar for slow work.

    Returns
    -------
    OrthogonalPanelResult
        The slopes. A Gaussian model adds ``<outcome>_lag1`` and so on, and ``sigma2``, the mean
        of the variances in ``diagnostics["period_variances"]``.

    Raises
    ------
    IdentificationError
        If nothing varies within units, or a regressor predicts a binary outcome perfectly.
    ConvergenceError
        If a binary model's equations have no root, or its expansion diverges.
    """
    log = WarningLog()
    family = check_choice("family", family, ("probit", "logit", "gaussian"))
    lags = check_integer("lags", lags, 0, MAX_LAGS)
    order = check_integer("order", order, 0, MAX_ORDER)
    splits = check_integer("splits", splits, 1, MAX_SPLITS)
    common = check_choice("variance", variance, ("period", "common")) == "common"
    invert = check_choice("interval", interval, ("test", "wald")) == "test"
    anchor = check_choice("anchor", anchor, (None, True, False))
    if lags and family != "gaussian":
        raise InputError(
            f"lags={lags} needs family='gaussian': the periods of a dynamic binary panel cannot be "
            "split into independent halves. Use bayesdebias.afd with lags=1."
        )
    left, right = split_formula(formula)
    table = as_frame(data).copy(deep=False)  # kept, so the user's later sorting must not reach it
    cluster = combined(cluster)
    columns = {"unit": [unit], "time": time, "cluster": cluster}
    for role in ("time", "cluster"):
        columns[role] = None if columns[role] is None else [columns[role]]
    sample = select_rows(table, log, formulas=[left, right], columns=columns)
    panel = encode_panel(sample, unit, time)
    design: SplitDesign
    with single_thread():
        if family == "gaussian":
            design, rows = read_gaussian(panel, left, right, lags, common, cluster, log)
            splits = 1
        else:
            design, rows = read_binary(panel, left, right, family, anchor, cluster, log)

    model = "autoregression" if lags else "regression" if family == "gaussian" else family
    about = About(
        f"Fixed-effects {model}, orthogonal to order {order}",
        rows.clusters.description,
        outcome=rows.outcome,
        formula=formula,
        n_dropped=sample.n_dropped if lags else rows.sample.n_dropped,
        absorbed=[str(unit)],
        facts=rows.facts,
        untested=["sigma2"] if family == "gaussian" else [],
    )
    plan = Plan(design, order, splits, seed, n_jobs, progress)
    return fit_panel(about, invert, plan, PanelSource(table, left, rows), log)
