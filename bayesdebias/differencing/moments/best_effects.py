"""The compiled search for each unit's maximum likelihood effect."""

import numpy as np

from bayesdebias.differencing.model.interpolate import FAR, blend, lagrange
from bayesdebias.differencing.model.lanes import compiled, inlined
from bayesdebias.numerics import Floats, Ints

_MOST_STEPS = 1000  # enough to double the stride up to FAR and then bisect down to rounding


@inlined
def _log_slopes(
    values: Floats, reach: float, channels: int, z: float, outcome: int
) -> tuple[float, float, float, int, tuple[float, ...]]:
    """Give an outcome's probability, the two derivatives of its log, and where they were read."""
    points = len(values)
    m = outcome * channels
    density = (points - 1) / (2 * reach)
    at = max(2.0, min((z + reach) * density, points - 3.001))
    i = int(at)
    f = at - i
    w = lagrange(f)
    p = blend(values, i, m, w)
    if not p > 1e-300:  # underflow, from which the way back is towards the middle
        return np.nan, -30.0 if z > 0 else 30.0, -1.0, i, w
    slope = blend(values, i, m + 1, w) / p
    # The curvature only steers Newton's method, so differences are accurate enough.
    here = values[i + 1, m + 1] - values[i - 1, m + 1]
    there = values[i + 2, m + 1] - values[i, m + 1]
    return p, slope, (here + f * (there - here)) * density / (2 * p) - slope * slope, i, w


@compiled
def profile(
    values: Floats,
    reach: float,
    channels: int,
    index: Floats,
    outcomes: Ints,
    repeats: Floats,
    bounds: Ints,
    effects: Floats,
) -> Floats:
    """Move each unit's effect to its maximum likelihood, in place, and return the rows' scores.

    A unit has the rows between two ``bounds``, each counted ``repeats`` times. Infinite effects
    stay so. The scores (rows, channels - 1) are in the index and the family's parameters.
    """
    scores = np.zeros((len(index), channels - 1))
    for unit in range(len(effects)):
        if np.isinf(effects[unit]):
            continue
        effect = effects[unit]
        low = -np.inf
        high = np.inf
        stride = 1.0
        for _ in range(_MOST_STEPS):
            slope = curvature = 0.0
            for r in range(bounds[unit], bounds[unit + 1]):
                if repeats[r] == 0:
                    continue
                p, first, second, i, w = _log_slopes(
                    values, reach, channels, index[r] + effect, outcomes[r]
                )
                slope += repeats[r] * first
                curvature += repeats[r] * second
                scores[r, 0] = repeats[r] * first if p > 0 else np.nan
                for c in range(2, channels):
                    change = blend(values, i, outcomes[r] * channels + c, w)
                    scores[r, c - 1] = repeats[r] * change / p
            if slope > 0:
                low = effect
            else:
                high = effect
            step = -slope / curvature if curvature < 0 else np.inf * slope
            if min(abs(step), high - low) < 1e-12 * (1 + abs(effect)) or abs(slope) < 1e-15:
                break
            if abs(step) > stride:
                step = np.sign(step) * stride
                stride = min(2 * stride, FAR)
            effect = effect + step if low < effect + step < high else (low + high) / 2
        effects[unit] = effect
    return scores
