"""The probit and logit links, and the preliminary effects of a binary panel."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from bayesdebias.numerics import Floats, Ints, ceil_div, group_sums
from bayesdebias.orthogonal.taylor import elementary

_PRIOR_ROWS = 40_000  # a few numbers describe the prior, so a part of a large panel will do
_NODES = 16
# As a function of the effect, the chance that two periods differ is nearly a normal curve, with
# 0.8 times the variance of the noise plus the index. A narrower one errs on the safe, central side.
_WINDOW = 0.7
_SETTLED = 1e-4  # a Newton step in an effect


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
    optimum: Floats | None = None  # all of these, as the optimiser has them


def fit_prior(
    link: Link,
    sign: Floats,
    x: Floats,
    units: Ints,
    unit_means: Floats,
    start: Floats | None = None,
) -> EffectPrior:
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

    if start is None:
        start = np.append(np.zeros(design.shape[1]), link.scale)
    options = {"ftol": 0.0, "gtol": 1e-6, "maxiter": 200, "maxcor": 30}
    found = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x
    k = x.shape[1]
    return EffectPrior(between @ found[k:-1], max(abs(found[-1]), 0.01), found[:k], found)


def central_prior(link: Link, prior: EffectPrior, units: Ints) -> tuple[Floats, float]:
    """Narrow the prior, for the plain expansion, and give its means and standard deviation.

    A preliminary effect far in the tail makes the expansion diverge, while one that is too central
    costs little. So the prior is no wider than the model's own noise, and its mean stays where the
    regressors can still turn the outcome.
    """
    reach = link.scale + max(link.scale, float(np.linalg.norm(prior.slopes)))
    return np.clip(prior.mean[units], -reach, reach), min(prior.sd, link.scale)


def movers_prior(
    link: Link, prior: EffectPrior, units: Ints, index: Floats
) -> tuple[Floats, float]:
    """Tilt the prior towards the effects at which scored periods, with this index, would differ.

    Anchored moments are zero where they do not, so these are the effects that matter.
    """
    window = _WINDOW * (link.scale**2 + prior.slopes @ prior.slopes / 2)
    precision = 1 / prior.sd**2 + 1 / window
    mean = (prior.mean[units] / prior.sd**2 - index.mean(axis=0) / window) / precision
    return mean, precision**-0.5


def posterior_modes(link: Link, sign: Floats, index: Floats, mean: Floats, sd: float) -> Floats:
    """Find each unit's most probable effect, from outcomes and indices of shape (periods, n)."""
    effects = mean.copy()
    for _ in range(50):
        _, slope, curve = link.log_series(sign * (index + effects), 2)
        gradient = (sign * slope).sum(axis=0) - (effects - mean) / sd**2
        step = gradient / (1 / sd**2 - 2 * curve.sum(axis=0))
        effects += np.clip(step, -1.0, 1.0)
        if np.abs(step).max() < _SETTLED:
            break
    return effects
