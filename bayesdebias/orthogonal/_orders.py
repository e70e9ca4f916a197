"""The path of orders, and the test of one order against the next."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from bayesdebias._errors import ConvergenceError, IdentificationError, WarningLog, some
from bayesdebias.numerics import Floats, safe_scale
from bayesdebias.orthogonal.splits.crossfit import Plan, SplitAverage, cross_fit
from bayesdebias.results import estimates_table

_FALSE_ALARM = 0.001  # the chance that noise alone passes for a move, over all terms
_FAR = 1.0  # standard errors; a bias of that size leaves a 95% interval with 83%
_DEPENDENT = 1e-10  # an eigenvalue of a correlation matrix


def order_path(plan: Plan, max_order: int, log: WarningLog) -> pd.DataFrame:
    """Fit every order, and judge each by the moments' change on going one higher."""
    fits: dict[int, SplitAverage] = {}
    for order in range(max_order + 2):
        shown = order <= max_order
        try:
            fits[order] = cross_fit(replace(plan, order=order), log if shown else None, order > 0)
        except (ConvergenceError, IdentificationError) as error:
            if shown:
                log.warn(f"Order {order} is left blank. {error}")
    terms = plan.design.terms
    estimates, errors, z = np.full((3, max_order + 1, len(terms)), np.nan)
    pvalues = np.full(max_order + 1, np.nan)
    for order, fit in fits.items():
        if order <= max_order:
            estimates[order] = fit.params
            errors[order] = np.sqrt(np.diag(fit.cov))
        if fit.gap is not None:
            z[order - 1], pvalues[order - 1] = _standardize(fit.gap, fit)
    table = estimates_table("order", range(max_order + 1), terms, estimates, errors)
    return table.assign(next_order_z=z.ravel(), next_order_p=np.repeat(pvalues, len(terms)))


def judge_by_next_order(
    fit: SplitAverage, log: WarningLog, remedy: str, far: float = _FAR
) -> dict[str, pd.Series]:
    """Warn if the next order moves an estimate surely and far, and give the moves."""
    if fit.ahead is None:
        return {}
    design = fit.plan.design
    moves = pd.Series(fit.ahead.sum(axis=0), list(design.terms), name="move")
    noise = np.sqrt(np.diag(design.clusters.covariance(fit.ahead - fit.ahead.mean(axis=0))))
    sizes = moves.abs() / safe_scale(np.sqrt(np.diag(fit.cov)))
    sure = moves.abs() > stats.norm.isf(_FALSE_ALARM / 2 / len(moves)) * noise
    moved = sizes[sure & (sizes > far)].sort_values(ascending=False)
    if len(moved):
        log.warn(
            f"Order {fit.plan.order} has not settled: the next would move {some(moved.index)} by "
            f"up to {moved.max():.1f} standard errors, so the intervals may miss. {remedy}"
        )
    return {"next_order_move": moves}


def _standardize(gap: Floats, fit: SplitAverage) -> tuple[Floats, float]:
    """Give each summed change in units of its standard error, and a joint p-value."""
    cov = fit.plan.design.clusters.covariance(gap - gap.mean(axis=0))
    moved = np.diag(cov) > 0
    z = np.full(len(cov), np.nan)
    if not moved.any():
        return z, np.nan
    sd = np.sqrt(np.diag(cov)[moved])
    z[moved] = gap.sum(axis=0)[moved] / sd
    values, vectors = np.linalg.eigh(cov[np.ix_(moved, moved)] / np.outer(sd, sd))
    kept = values > _DEPENDENT
    statistic = ((z[moved] @ vectors[:, kept]) ** 2 / values[kept]).sum()
    return z, float(stats.chi2.sf(statistic, kept.sum()))
