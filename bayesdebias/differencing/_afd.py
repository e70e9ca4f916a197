"""The entry point: approximate functional differencing on a table."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bayesdebias._errors import WarningLog
from bayesdebias.data import check_flag, check_integer, combined, public
from bayesdebias.differencing._report import build_result
from bayesdebias.differencing._result import AFDResult
from bayesdebias.differencing.model.design import MAX_LAGS, read_design
from bayesdebias.differencing.moments.correction import DEFAULT_ORDER, read_correction
from bayesdebias.differencing.solve.fit import AFDOptions, fit_panel
from bayesdebias.differencing.solve.orders import AUTO_ORDERS
from bayesdebias.numerics import single_thread

MAX_BLOCK = 10_000


@public
def afd(
    formula: str,
    data: Any,
    *,
    unit: Any,
    time: Any = None,
    family: str | Callable[..., Any] = "probit",
    order: int | float | str = DEFAULT_ORDER,
    prior: Any = None,
    center: bool = True,
    lags: int = 0,
    weights: Any = None,
    cluster: Any = None,
    trials: int | str | None = None,
    parameters: Mapping[str, Any] | None = None,
    block: int | None = None,
    bandwidth: float | None = None,
    score: str = "integrated",
    correction: str = "posterior",
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = True,
) -> AFDResult:
    r"""Fit a discrete-outcome panel with fixed effects by approximate functional differencing.

    The outcome of unit $i$ in period $t$ has the family's distribution at the index
    $x_{it}'\theta + \alpha_i$, and the effects $\alpha_i$ may depend on the regressors in any way.
    Following Dhaene and Weidner (2023), the estimate solves

    $$\sum_i S(x_i, \theta)\,[I - Q(x_i, \theta)]^q\,\delta(y_i) = 0,$$

    where $S$ holds the score of each possible history with the effect integrated out under a
    prior, $Q$ is the posterior predictive matrix and $\delta(y_i)$ picks the observed history.
    The prior need not be right: its influence, and the bias, fade as the order $q$ grows.

    Parameters
    ----------
    formula : str
        ``"outcome ~ terms"``. The effects absorb the intercept; ``C(year)`` adds time dummies.
    data : DataFrame
        A row per unit and period. The panel may be unbalanced and have gaps.
    unit : str or list of str
        The column of unit ids, or several that together make one.
    time : str, optional
        The column of periods; required with ``lags``.
    family : str or callable
        ``"probit"``, ``"logit"``, ``"cloglog"``, ``"ordered_probit"``, ``"ordered_logit"``,
        ``"binomial"`` (a logit with ``trials``), or a function from the index to a PyMC
        distribution on finitely many whole numbers, such as
        ``lambda index: pm.Bernoulli.dist(logit_p=index)``. The ordered families fix their first
        threshold at 0 and estimate the rest, as the terms ``cut2``, ``cut3``, ...
    order : int, "auto" or math.inf
        The number of corrections $q$. ``"auto"`` picks one from 10 to 1,000 by estimated mean
        squared error. ``math.inf`` is exact functional differencing, which logit families allow.
    prior : PyMC distribution, Grid or callable, optional
        The prior of the effects; by default a normal 2.75 times as wide as the family's own
        noise, or 2.5 times with lags. A function receives a DataFrame of each unit's means of the
        terms, with the initial outcome for a lag, and returns a distribution with one entry per
        unit.
    center : bool
        Subtract each unit's mean from the regressors, so that their origin cannot matter. The
        prior then describes the effect plus the unit's mean index.
    lags : int
        Add this many lags of the outcome, as the terms ``y_lag1``, ... A unit's first periods,
        and the first after a gap, serve only as initial conditions.
    weights : str, optional
        A column of sampling weights, constant within units. Only their ratios matter.
    cluster : str or list of str, optional
        A column of clusters that contain whole units, or several that together make one.
        Standard errors always allow for dependence within a unit.
    trials : int or str, optional
        Makes the outcome the number of successes in this many trials of a binary family.
    parameters : dict, optional
        Starting values for further arguments of a ``family`` function, which are estimated.
    block : int, optional
        The most periods that share one effect; a longer history is cut into blocks. By default
        one with up to 1,024 possible outcomes, or 10 binary periods, is left whole, but for
        static histories of 9 or 10 binary periods in a large panel, which go in blocks of 6 or 5.
        ``block=10`` keeps those whole, for standard errors up to 5% smaller.
    bandwidth : float, optional
        In place of ``order``, weigh the eigenvalues of $Q$ by $\exp(-\lambda / \text{bandwidth})$.
    score : {"integrated", "profile"}
        The score that is corrected.
    correction : {"posterior", "plug_in"}
        Whether $Q$ averages over the effect's posterior or plugs in its maximum likelihood value.
    seed : int
        Seeds the result's ``draws``. The estimates do not depend on it.
    n_jobs : int, optional
        The number of threads over which a large panel's chunks are spread, unless
        ``joblib.parallel_config`` names a back end.
    progress : bool
        Show a progress bar during long work.

    Returns
    -------
    AFDResult
        The estimates with sandwich standard errors.

    Raises
    ------
    InputError
        If the data or an option cannot be used, or the job is past a size limit.
    IdentificationError
        If a regressor predicts the outcome perfectly in more than a few units, no outcome changes,
        or no exact moment exists for ``order=math.inf``.
    ConvergenceError
        If the moments have no root that passes the solver's checks.
    """
    log = WarningLog()
    auto = isinstance(order, str) and order == "auto"
    moments = read_correction(AUTO_ORDERS[0] if auto else order, bandwidth, score, correction)
    center = check_flag("center", center)
    lags = check_integer("lags", lags, 0, MAX_LAGS)
    block = None if block is None else check_integer("block", block, lags + 2, MAX_BLOCK)
    columns = {"unit": unit, "time": time, "weights": weights, "cluster": combined(cluster)}
    options: dict[str, Any] = {
        "family": family,
        "parameters": parameters,
        "trials": trials,
        "progress": progress,
    }
    design = read_design(formula, data, log, lags=lags, center=center, **options, **columns)

    wanted = AFDOptions(moments, auto, prior, block, n_jobs)
    solved = fit_panel(design, wanted, log, progress)
    with single_thread(), np.errstate(all="ignore"):
        return build_result(solved, log, formula, columns, seed)
