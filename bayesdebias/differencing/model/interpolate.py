"""Compiled loops that read a family's probabilities from its table.

A table ``values`` (points, outcomes * channels) covers evenly spaced indices from ``-reach`` to
``reach``. An outcome's channels are its probability, then the derivatives of that in the index
and in the family's parameters.
"""

import numba
import numpy as np

from bayesdebias import numerics
from bayesdebias.numerics import Floats, Ints

# Sums may be reordered, which lets them vectorise, but NaN and infinity keep their meaning.
# A function that is not inlined has two copies, ordered differently, and which one runs depends on
# whether its caller came from the cache.
compiled = numerics.compiled(
    forceinline=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz"}
)
inlined = numba.njit(inline="always")

_FAR = 1e6


@inlined
def _lagrange(f: float) -> tuple[float, float, float, float, float, float]:
    """Weigh the points -2, ..., 3 to interpolate at f in [0, 1)."""
    low = (f + 2) * (f + 1)
    mid = f * (f - 1)
    high = (f - 2) * (f - 3)
    return (
        (f + 1) * mid * high * (-1 / 120),
        (f + 2) * mid * high * (1 / 24),
        low * (f - 1) * high * (-1 / 12),
        low * f * high * (1 / 12),
        low * mid * (f - 3) * (-1 / 24),
        low * mid * (f - 2) * (1 / 120),
    )


@inlined
def _blend(values: Floats, i: int, column: int, w: tuple[float, ...]) -> float:
    m = np.uint64(column)  # unsigned indices spare the test for a negative one
    return (
        w[0] * values[np.uint64(i - 2), m]
        + w[1] * values[np.uint64(i - 1), m]
        + w[2] * values[np.uint64(i), m]
        + w[3] * values[np.uint64(i + 1), m]
        + w[4] * values[np.uint64(i + 2), m]
        + w[5] * values[np.uint64(i + 3), m]
    )


@compiled
def fill_period(
    values: Floats,
    reach: float,
    channels: int,
    index: float,
    nodes: Floats,
    trials: int,
    out: Floats,
    row: int,
) -> None:
    """Write one period's channels at ``index + nodes`` to the rows of ``out`` from ``row`` on."""
    points, width = values.shape
    density = (points - 1) / (2 * reach)
    for k in range(len(nodes)):
        at = (index + nodes[k] + reach) * density
        if 2 <= at < points - 3:
            i = int(at)
            w = _lagrange(at - i)
            for m in range(width):
                out[np.uint64(row + m), k] = _blend(values, i, m, w)
        else:  # past the table, each vanishing probability goes on falling at its last rate
            i = 2 if at < 2 else points - 3
            beyond = max(min((at - i) / density, _FAR), -_FAR)
            for m in range(0, width, channels):
                rate = values[i, m + 1] / values[i, m] if values[i, m] > 0 else 0.0
                factor = np.exp(min(rate * beyond, 0.0))
                for c in range(channels):
                    out[row + m + c, k] = values[i, m + c] * factor
    for m in range(row, row + width, channels):
        for k in range(len(nodes)):
            out[m, k] = max(out[m, k], 0.0)
    if trials > 1:
        _repeat_trials(out[row : row + (trials + 1) * channels], channels, trials)


@compiled
def _repeat_trials(out: Floats, channels: int, trials: int) -> None:
    """Turn a binary outcome's channels into a binomial count's, by Pascal's rule."""
    one = out[: 2 * channels].copy()
    out[2 * channels :] = 0.0
    for done in range(1, trials):
        for count in range(done + 1, -1, -1):
            m = count * channels
            below = max(count - 1, 0) * channels
            up = 1.0 if count else 0.0
            # The derivatives need only the distribution of one trial fewer.
            for c in range(channels - 1 if done == trials - 1 else 0, -1, -1):
                times = trials if c else 1
                for k in range(out.shape[1]):
                    out[m + c, k] = times * (
                        out[m, k] * one[c, k] + up * out[below, k] * one[channels + c, k]
                    )


@compiled
def tabulate(
    values: Floats, reach: float, channels: int, index: Floats, nodes: Floats, trials: int
) -> Floats:
    """Evaluate at each index plus its row of ``nodes``, or the only row: (n, columns, K)."""
    width = values.shape[1] if trials == 1 else (trials + 1) * channels
    out = np.empty((len(index) * width, nodes.shape[1]))
    for i in range(len(index)):
        fill_period(
            values, reach, channels, index[i], nodes[i % len(nodes)], trials, out, i * width
        )
    return out.reshape(len(index), width, nodes.shape[1])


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
    w = _lagrange(f)
    p = _blend(values, i, m, w)
    if not p > 1e-300:  # underflow, from which the way back is towards the middle
        return np.nan, -30.0 if z > 0 else 30.0, -1.0, i, w
    slope = _blend(values, i, m + 1, w) / p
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
        for _ in range(1000):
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
                    change = _blend(values, i, outcomes[r] * channels + c, w)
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
                stride = min(2 * stride, _FAR)
            effect = effect + step if low < effect + step < high else (low + high) / 2
        effects[unit] = effect
    return scores
