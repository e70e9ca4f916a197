"""What a table of estimates and standard errors shows of whether, and how, it was shrunk.

If the effects have variance τ², an unbiased estimate with squared standard error v has variance
τ² + v, and a posterior mean has τ² - v. A posterior mean also keeps only 1 - v / τ² of any
predictor of the effects that its prior omits, and all of one that its prior has.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, special, stats

from bayesdebias.numerics import Bools, Floats, Ints, column_scales, leverage, safe_scale

_CHANCE = 0.001  # of a sign that is worth a warning, on one side
_CLEAR = -special.ndtri(_CHANCE)
_NEAR = 0.5  # a slope this near to 1 or -1 is taken for it, as τ² may itself vary a little with v
_ENTRIES_PER_TERM = 10
_COLLINEAR = np.finfo(float).eps ** 0.5
_LEAST_SHRINKAGE = 0.01  # less biases a coefficient by under 1%
# Odds that the prior has a predictor. At the first, 100 entries err about as often either way.
_LIKELY, _CERTAIN = 3, 100
_ROUGHNESS = 0.02  # of τ², added to each variance so that no fully shrunk entry decides alone


@dataclass(frozen=True)
class ImpliedPrior:
    """The normal prior behind shrunk estimates, as far as they show it."""

    means: Floats  # by entry
    variance: float
    omitted: Bools  # the columns that predict the effects, and are not seen to be in ``means``
    doubtful: Bools  # those that are likely to be in it, but not certain


def contradicts(estimates: Floats, variances: Floats, shrunk: bool) -> bool:
    """Tell whether the estimates' spread moves with v as that of the other kind of table does."""
    if len(estimates) < 2 * _ENTRIES_PER_TERM:
        return False
    slope, error = _spread_slope(estimates, variances)
    other = 1.0 if shrunk else -1.0
    return bool(slope * other > _CLEAR * error and abs(slope - other) < _NEAR + 2 * error)


def implied_prior(means: Floats, variances: Floats, columns: Floats) -> ImpliedPrior:
    """Find which of the entries' ``columns`` (J, c) the prior of posterior ``means`` has."""
    count = columns.shape[1]
    log_odds = np.full(count, np.nan)
    total = np.asarray(_residuals(means, columns).var() + variances.mean())
    shrinkage = variances / safe_scale(total)
    if _ENTRIES_PER_TERM * (count + 1) <= len(means) and shrinkage.mean() > _LEAST_SHRINKAGE:
        clear = -special.ndtri(_CHANCE / max(count, 1))
        for j in range(count):
            others = np.delete(columns, j, axis=1)
            slope, error = _partial_slope(means, columns[:, j], others)
            if abs(slope) > clear * error:
                log_odds[j] = _log_odds_included(means, variances, columns[:, j], others)
    included, omitted = log_odds > np.log(_LIKELY), log_odds <= np.log(_LIKELY)
    doubtful = included & (log_odds < np.log(_CERTAIN))
    gaps = _residuals(means, columns[:, included])
    return ImpliedPrior(means - gaps, float(gaps.var() + variances.mean()), omitted, doubtful)


def means_of_others(values: Floats, levels: Ints) -> Floats:
    """Average the other entries in each entry's level, as a gap from the mean of all."""
    gaps = values - values.mean()
    others = np.maximum(np.bincount(levels) - 1, 1)[levels]
    return (np.bincount(levels, gaps)[levels] - gaps) / others


def _spread_slope(estimates: Floats, variances: Floats) -> tuple[float, float]:
    """Regress the estimates' squared gaps on v, with weights that keep a few huge v in bounds."""
    typical = stats.median_abs_deviation(estimates, scale="normal") ** 2
    sizes = safe_scale(typical + variances)
    squares = _residuals(estimates, (variances / sizes)[:, None]) ** 2
    weights = (sizes.min() / sizes) ** 2
    gaps = variances - np.average(variances, weights=weights)
    size = weights @ gaps**2
    if size <= np.finfo(float).eps * (weights @ variances**2):
        return 0.0, np.inf
    slope = weights @ (gaps * squares) / size
    errors = squares - np.average(squares, weights=weights) - slope * gaps
    variance = max((weights * gaps) ** 2 @ errors**2, size * np.mean(weights * errors**2))
    return float(slope), float(np.sqrt(variance) / size)


def _log_odds_included(means: Floats, variances: Floats, column: Floats, others: Floats) -> float:
    """Compare the likelihoods of posterior means under a prior with a column and without it.

    With k = 1 - v / τ², a column w whose true slope is β gives N(βw, kτ²) if the prior has it, and
    N(kβw, kτ² - k²β²) if not, for w of unit variance. Equal v make the two alike.
    """
    own = _residuals(column, others)
    own /= own.std()
    means = means - _part_of_others(means, variances, own, others)

    def deviance(included: bool, log_spread: float) -> float:
        kept = np.clip(1 - variances / np.exp(log_spread), 0, 1)
        variance = np.exp(log_spread) * (kept + _ROUGHNESS)
        design = np.column_stack([np.ones(len(means)), kept, own if included else kept * own])
        root = variance**-0.5
        slopes = np.linalg.lstsq(design * root[:, None], means * root, rcond=_COLLINEAR)[0]
        if not included:
            variance = np.maximum(variance - (kept * slopes[2]) ** 2, _ROUGHNESS * variance)
        return float(np.sum(np.log(variance) + (means - design @ slopes) ** 2 / variance))

    limits = np.log([variances.mean(), 3 * (means.var() + variances.mean())])
    with_it, without = (
        optimize.minimize_scalar(functools.partial(deviance, included), bounds=limits).fun
        for included in (True, False)
    )
    return float(without - with_it) / 2


def _part_of_others(means: Floats, variances: Floats, own: Floats, others: Floats) -> Floats:
    """Fit what the other columns add to the means, whether or not it fades with v."""
    plain = np.column_stack([np.ones(len(means)), own, others - others.mean(axis=0)])
    design = np.hstack([plain, plain * variances[:, None]])
    design /= column_scales(design)
    slopes = np.linalg.lstsq(design, means, rcond=_COLLINEAR)[0].reshape(2, -1)
    slopes[:, :2] = 0
    return design @ slopes.ravel()


def _partial_slope(values: Floats, column: Floats, controls: Floats) -> tuple[float, float]:
    """Give a column's coefficient, and the larger of its classical and HC3 standard errors."""
    own = _residuals(column, controls)
    size = own @ own
    if size <= np.finfo(float).eps * (column @ column):
        return 0.0, np.inf
    basis = _basis(np.column_stack([controls, own]))
    errors = values - basis @ (basis.T @ values)
    robust = own * errors / np.maximum(1 - leverage(basis), np.finfo(float).eps)
    variance = max(robust @ robust, size * errors.var(ddof=basis.shape[1]))
    return float(own @ values / size), float(np.sqrt(variance) / size)


def _residuals(values: Floats, columns: Floats) -> Floats:
    basis = _basis(columns)
    return values - basis @ (basis.T @ values)


def _basis(columns: Floats) -> Floats:
    """Span a constant and the columns, which are collinear if all entries are equally precise."""
    design = np.column_stack([np.ones(len(columns)), columns])
    return linalg.orth(design / column_scales(design), rcond=_COLLINEAR)
