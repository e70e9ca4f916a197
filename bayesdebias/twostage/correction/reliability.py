"""The spread of the true effects behind noisy estimates, and weights that favour precise ones."""

import numpy as np
from scipy import optimize

from bayesdebias.numerics import Floats
from bayesdebias.twostage.correction.estimates import Estimated

# Rows of an open entry keep this weight, as absorbing effects needs positive ones.
NO_WEIGHT = 1e-10
# Of the median noise variance. A smaller spread would only make the weights more erratic.
_LEAST_SPREAD = 0.01


def true_variance(estimates: Floats, noise: Floats) -> float:
    """Solve Σ w² {(û - mean)² - τ² - v} = 0 for τ², with w = 1 / (τ² + v): maximum likelihood."""

    def score(spread: float) -> float:
        weights = 1 / (spread + noise)
        gaps = estimates - np.average(estimates, weights=weights)
        return float(weights**2 @ (gaps**2 - spread - noise))

    most = np.ptp(estimates) ** 2
    least = max(_LEAST_SPREAD * np.median(noise), np.finfo(float).eps * most)
    if most <= least or score(least) <= 0:
        return float(least)
    return float(np.exp(optimize.brentq(lambda at: score(np.exp(at)), *np.log([least, most]))))


def entry_reliability(estimates: Floats, noise: Floats) -> Floats:
    """Find τ² / (τ² + v) for each entry, which is zero where its noise variance v is infinite."""
    known = np.isfinite(noise)
    if not known.any() or not noise[known].any():
        return known.astype(float)
    spread = true_variance(estimates[known], noise[known])
    return spread / (spread + noise) if spread > 0 else known.astype(float)


def row_weights(estimated: Estimated, downweight: bool | str) -> Floats | None:
    """Multiply the reliabilities of each row's entries; None if that leaves all rows equal.

    The correction rests on products of two estimates, whose precision falls as the product of
    their reliabilities. So a lone variable's is squared, unless ``downweight`` is "reliability".
    """
    by_row = {n: v for n, v in estimated.variables.items() if v.by_row and v.index.ndim == 1}
    power = 2 if len(by_row) == 1 and downweight != "reliability" else 1
    weights = np.ones(1)
    for name, v in by_row.items():
        noise = estimated.variance[name]
        kept = entry_reliability(v.centre, noise) if downweight else np.isfinite(noise) * 1.0
        weights = weights * kept[v.index] ** power
    if np.ptp(weights) <= np.finfo(float).eps ** 0.5 * weights.max():
        return None
    return np.maximum(weights / weights.max(), NO_WEIGHT)
