"""Intervals that invert the corrected score's test, as Fieller (1954) does for a ratio.

The noise in the score grows with the coefficient that multiplies it, so each candidate value is
tested against the variance that it implies, and not against the variance at the estimate.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from bayesdebias.numerics import Floats, safe_scale
from bayesdebias.results import InvertedTest

# Of the variance at the estimate. A variance is a difference of estimates, and may dip by chance.
_LEAST_VARIANCE = 0.1


def inverted_tests(
    variances_at: Callable[[Floats], Floats],
    params: Floats,
    cov: Floats,
    noisy: Sequence[int],
    dof: Floats,
    linear: bool = True,
) -> dict[int, InvertedTest]:
    """Tabulate each term's test, by position.

    ``variances_at`` gives the estimates' variances (k,) if the true values were its argument. They
    are quadratic in it, so three points fix them along a line. There is a line for each ``noisy``
    term, on which the others take their best values; every term follows its nearest line.
    Unless the score is ``linear`` that is rough, and may only widen the usual interval.
    """
    least = _LEAST_VARIANCE if linear else 1.0
    variances = np.diag(cov)
    sd = np.sqrt(variances)
    lines = [j for j in noisy if sd[j] > 0]
    if not lines:
        return {}
    steps = cov[lines] / sd[lines, None]
    ahead = np.array([variances_at(params + step) for step in steps])
    behind = np.array([variances_at(params - step) for step in steps])
    correlations = steps / safe_scale(sd)
    tests = {}
    for j in np.flatnonzero(sd > 0).tolist():
        line = np.argmax(np.abs(correlations[:, j]))
        along = correlations[line, j]
        slope = along * (ahead[line, j] - behind[line, j]) / (2 * variances[j])
        curvature = along**2 * ((ahead[line, j] + behind[line, j]) / (2 * variances[j]) - 1)
        statistic = functools.partial(
            fieller, params[j], sd[j], slope, max(curvature, 0), least, dof[j]
        )
        tests[j] = InvertedTest.tabulate(statistic, params[j], sd[j])
    return tests


def fieller(
    estimate: float,
    sd: float,
    slope: float,
    curvature: float,
    least: float,
    dof: float,
    values: Floats,
) -> Floats:
    """Compute |t| / √(1 + slope t + curvature t²) at t = (value - estimate) / sd, as a z."""
    t = (values - estimate) / sd
    ratio = np.abs(t) / np.sqrt(np.maximum(1 + slope * t + curvature * t**2, least))
    return -special.ndtri(special.stdtr(dof, -ratio)) if np.isfinite(dof) else ratio
