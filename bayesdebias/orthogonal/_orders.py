"""The path of orders, and the test of one order against the next."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from bayesdebias._errors import ConvergenceError, IdentificationError, WarningLog
from bayesdebias.numerics import Floats
from bayesdebias.orthogonal.splits.crossfit import CrossFit, Plan, cross_fit


def order_path(plan: Plan, max_order: int, log: WarningLog) -> pd.DataFrame:
    """Fit every order, and judge each by the moments' change on going one higher."""
    fits: dict[int, CrossFit] = {}
    for order in range(max_order + 2):
        shown = order <= max_order
        try:
            fits[order] = cross_fit(replace(plan, order=order), log if shown else None, order > 0)
        except (ConvergenceError, IdentificationError) as error:
            if shown:
                log.warn(f"Order {order} is left blank. {error}")
    blank = np.full(len(plan.design.terms), np.nan)
    tables = []
    for order in range(max_order + 1):
        fit = fits.get(order)
        above = fits.get(order + 1)
        estimate, error_ = (fit.params, np.sqrt(np.diag(fit.cov))) if fit else (blank, blank)
        z, p = (
            _standardize(above.gap, above) if above and above.gap is not None else (blank, np.nan)
        )
        margin = stats.norm.ppf(0.975) * error_
        columns = {"estimate": estimate, "std_error": error_}
        columns |= {"lower": estimate - margin, "upper": estimate + margin}
        columns |= {"next_order_z": z, "next_order_p": np.full(len(z), p)}
        tables.append(pd.DataFrame({"order": order, "term": list(plan.design.terms)} | columns))
    return pd.concat(tables, ignore_index=True)


def _standardize(gap: Floats, fit: CrossFit) -> tuple[Floats, float]:
    """Give each summed change in units of its standard error, and a joint p-value."""
    cov = fit.plan.design.clusters.covariance(gap - gap.mean(axis=0))
    moved = np.diag(cov) > 0
    z = np.full(len(cov), np.nan)
    if not moved.any():
        return z, np.nan
    sd = np.sqrt(np.diag(cov)[moved])
    z[moved] = gap.sum(axis=0)[moved] / sd
    values, vectors = np.linalg.eigh(cov[np.ix_(moved, moved)] / np.outer(sd, sd))
    kept = values > 1e-10
    statistic = ((z[moved] @ vectors[:, kept]) ** 2 / values[kept]).sum()
    return z, float(stats.chi2.sf(statistic, kept.sum()))
