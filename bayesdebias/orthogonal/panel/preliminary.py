"""The probit and logit links, and the preliminary effects of a binary panel."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from bayesdebias.numerics import Floats, Ints, ceil_div, group_sums
from bayesdebias.orthogonal.taylor import elementary

_PRIOR_ROWS = 40_000  # a few numbers describe the prior, so a part of a large panel will do
_NODES = 16


@dataclass(frozen=True)
class Link:
    """A symmetric distribution function F."""

    cdf: Callable[[Floats], Floats]
    series: elementary.Series
    log_series: elementary.Series
    limit: float  # the index at which a probability is below 1e-25, and is held there
    scale: float  # of an index, relative to the probit's


LINKS = {
    "probit": Link(special.ndtr, elementary.ndtr, elementary.log_ndtr, 12.0, 1.0),
    "logit": Link(special.expit, elementary.expit, elementary.log_expit, 60.0, 1.7),
}


@dataclass(frozen=True)
class EffectPrior:
    """A normal distribution for the effects, and the slopes that were estimated with it."""

    mean: Floats  # by unit
    sd: float
    slopes: Floats


def fit_prior(link: Link, sign: Floats, x: Floats, units: Ints, unit_means: Floats) -> EffectPrior:
    """Fit normal random effects whose mean is linear in each unit's average regressors.

    Too wide a prior makes the higher orders diverge, so its location and scale are estimated. It
    only steers the preliminary effects, and need not be true. ``sign`` is 2y - 1.
    """
    stride = ceil_div(len(units), _PRIOR_ROWS)
    rows = units % stride == 0
    between = np.column_stack([np.ones(len(unit_means)), unit_means])
    design = np.column_stack([x[rows], between[units[rows]]])
    sign = sign[rows, None]
    codes = units[rows] // stride
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    count = codes.max() + 1

    def loss(at: Floats) -> tuple[float, Floats]:
        index = (design @ at[:-1])[:, None] + at[-1] * nodes
        logs, slope = link.log_series(sign * index, 1)
        by_node = group_sums(logs, codes) + np.log(weights)
        slope *= sign * special.softmax(by_node, axis=1)[codes]
        gradient = np.append(slope.sum(axis=1) @ design, slope.sum(axis=0) @ nodes)
        # A weak penalty keeps the coefficients finite where the unit averages separate.
        value = special.logsumexp(by_node, axis=1).sum() - at @ at / 50
        return -value / count, -(gradient - at / 25) / count

    start = np.append(np.zeros(design.shape[1]), link.scale)
    options = {"ftol": 0.0, "gtol": 1e-6, "maxiter": 200, "maxcor": 30}
    found = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x
    k = x.shape[1]
    return EffectPrior(between @ found[k:-1], max(abs(found[-1]), 0.01), found[:k])


def posterior_modes(link: Link, sign: Floats, index: Floats, mean: Floats, sd: float) -> Floats:
    """Find each unit's most probable effect, from outcomes and indices of shape (periods, n)."""
    effects = mean.copy()
    for _ in range(50):
        _, slope, curve = link.log_series(sign * (index + effects), 2)
        gradient = (sign * slope).sum(axis=0) - (effects - mean) / sd**2
        step = gradient / (1 / sd**2 - 2 * curve.sum(axis=0))
        effects += np.clip(step, -1.0, 1.0)
        if np.abs(step).max() < 1e-4:
            break
    return effects
