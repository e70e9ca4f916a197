"""The entry point: approximate functional differencing on a table."""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayesdebias._errors import ConvergenceError, WarningLog
from bayesdebias.data import check_flag, check_integer, public
from bayesdebias.differencing._report import build_result
from bayesdebias.differencing._result import AFDResult
from bayesdebias.differencing.model.design import MAX_LAGS, Design, drop_terms, read_design
from bayesdebias.differencing.model.family import Table
from bayesdebias.differencing.model.histories import lay_out
from bayesdebias.differencing.model.prior import read_prior
from bayesdebias.differencing.moments.correction import DEFAULT_ORDER, read_scheme
from bayesdebias.differencing.moments.evaluate import load_kernels
from bayesdebias.differencing.moments.profile import PlugIn, fit_plug_in
from bayesdebias.differencing.solve import identification
from bayesdebias.differencing.solve.diagnostics import ROUNDING, check_fit
from bayesdebias.differencing.solve.estimate import Estimate, Problem, estimate
from bayesdebias.differencing.solve.sensitivity import AUTO_ORDERS, best_order, solve_orders
from bayesdebias.numerics import Floats, progress_bar, single_thread

_WIDEST_BLOCK = 8  # the furthest that an index may lie from its block's mean, in units of noise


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
    unit : str
        The column of unit ids.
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
    cluster : str, optional
        A column of clusters that contain whole units. Standard errors always allow for
        dependence within a unit.
    trials : int or str, optional
        Makes the outcome the number of successes in this many trials of a binary family.
    parameters : dict, optional
        Starting values for further arguments of a ``family`` function, which are estimated.
    block : int, optional
        The most periods that share one effect; a longer history is cut into blocks. By default
        one with up to 1,024 possible outcomes, or 10 binary periods, is left whole.
    bandwidth : float, optional
        In place of ``order``, weigh the eigenvalues of $Q$ by $\exp(-\lambda / \text{bandwidth})$.
    score : {"integrated", "profile"}
        The score that is corrected.
    correction : {"posterior", "plug_in"}
        Whether $Q$ averages over the effect's posterior or plugs in its maximum likelihood value.
    seed : int
        Seeds the result's ``draws``. The estimates do not depend on it.
    n_jobs : int, optional
        The number of processes over which a large panel's chunks are spread.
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
        If a regressor predicts the outcome perfectly, no outcome changes, or no exact moment
        exists for ``order=math.inf``.
    ConvergenceError
        If the moments have no root that passes the solver's checks.
    """
    log = WarningLog()
    auto = isinstance(order, str) and order == "auto"
    scheme = read_scheme(AUTO_ORDERS[0] if auto else order, bandwidth, score, correction)
    center, lags = check_flag("center", center), check_integer("lags", lags, 0, MAX_LAGS)
    block = None if block is None else check_integer("block", block, lags + 2, 10_000)
    columns = {"unit": unit, "time": time, "weights": weights, "cluster": cluster}
    options: dict[str, Any] = {
        "family": family,
        "parameters": parameters,
        "trials": trials,
        "progress": progress,
    }
    design = read_design(formula, data, log, lags=lags, center=center, **options, **columns)

    with single_thread(), np.errstate(all="ignore"):
        problem = _pose(design, prior, block, n_jobs, log)
        design, made = problem.design, problem.design.outcome.family
        table = made.valid_table(made.start)
        load_kernels(problem.layout.blocks, table, progress)
        if scheme.exact:
            identification.check_exact_moments(problem.layout.blocks, table, lags, problem.law)
        with progress_bar("Solving the moments", None, progress) as advance:
            try:
                plug_in = _try_plug_in(design, table)
                starts = _starts(design, plug_in)
                if prior is None:
                    problem = _fit_default_prior(problem, starts[0])
                found = estimate(problem, scheme, starts, advance)
            except ConvergenceError as error:
                if made.terms and not design.outcome.ordinal:
                    hint = "Or the data say too little about the family's parameters: fix them."
                    raise ConvergenceError(f"{error} {hint}") from None
                if table.truncated and callable(family):
                    raise ConvergenceError(f"{error} Another possible cause: {ROUNDING}") from None
                raise
            path: list[Estimate] = []
            if auto:
                others = [replace(scheme, order=q) for q in AUTO_ORDERS]
                path = [e for e in solve_orders(problem, found, others, advance) if e is not None]
                found = best_order(design, path)
        check_fit(problem, found, plug_in, starts[0], log)
        return build_result(problem, found, plug_in, path, log, formula, columns, seed)


def _pose(
    design: Design, prior: Any, block: int | None, n_jobs: int | None, log: WarningLog
) -> Problem:
    """Lay out the blocks and check that they determine every coefficient."""
    identification.check_dynamic_length(design, log)
    family = design.outcome.family
    table = family.valid_table(family.start)
    law = read_prior(prior, table, design)
    varies = law.by_unit is not None
    layout = lay_out(design.rows, design.center, block, varies)
    members, owner = identification.informative_rows(design, layout, table)
    keep = identification.identified_terms(design, members, owner, log)
    if not keep.all():
        design = drop_terms(design, keep)
        layout = lay_out(design.rows, design.center, block, varies)
    if table.ordered:
        identification.check_separation(design, members, owner)
    return Problem(design, layout, law, block, n_jobs)


def _try_plug_in(design: Design, table: Table) -> PlugIn | None:
    """Fit the uncorrected model, whose failure dooms the corrected one unless the family is odd."""
    family = design.outcome.family
    try:
        return fit_plug_in(design.rows, family)
    except ConvergenceError:
        if design.outcome.ordinal or (table.ordered and not family.terms):
            raise
        return None


def _fit_default_prior(problem: Problem, theta: Floats) -> Problem:
    """Suit the default prior to the family's parameters, and the blocks to that prior.

    An outlying regressor drags its unit's mean along, and so puts the centred effect where the
    prior has no mass. Periods so far apart say nothing about each other, and are better parted.
    """
    design, blocks = problem.design, problem.layout.blocks
    table = design.outcome.family.valid_table(theta)
    problem = replace(problem, law=read_prior(None, table, design))
    beta = theta[: blocks.x.shape[2]] / (_WIDEST_BLOCK * table.spread()[1])
    beta[len(beta) - design.rows.lags :] = 0.0
    if not design.center or np.abs(blocks.x @ beta).max() <= 1:
        return problem
    split = replace(problem, split_index=design.rows.x @ beta).under(problem.law)
    return split if identification.survives(design, split.layout, table) else problem


def _starts(design: Design, plug_in: PlugIn | None) -> list[Floats]:
    """Start from the uncorrected estimate less its typical bias, and failing that from zero."""
    rows, family, d = design.rows, design.outcome.family, design.rows.x.shape[1]
    periods = max(rows.trials.sum() / len(rows.weights), 2.0)
    guesses = [] if plug_in is None else [plug_in.root.x.copy()]
    if family.terms and not design.outcome.ordinal:
        # The uncorrected estimate of a shape can be much further out than the user's guess.
        with contextlib.suppress(ConvergenceError):
            guesses.insert(0, np.append(fit_plug_in(rows, family, hold=True).root.x, family.start))
    for guess in guesses:
        guess[: None if design.outcome.ordinal else d] *= 1 - 1 / periods
        guess[d - rows.lags : d] += 3 / (periods + 1)
    return [*guesses, np.append(np.zeros(d), family.start)]
