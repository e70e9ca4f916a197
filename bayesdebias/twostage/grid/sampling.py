"""Draws of each entry's node from its posterior, with the error in the fitted law."""

import numpy as np

from bayesdebias.numerics import Floats, Ints
from bayesdebias.twostage.grid.law import Law

# A normal error in the coefficients is right only near the fit. Unbounded, a rare one would move
# an entry with no successes to the end of the grid.
_MOST_TILT = 2.0


def stratified_levels(count: int, entries: int, rng: np.random.Generator) -> Floats:
    """Give each entry one uniform number from each of ``count`` equal strata, (count, entries).

    The mean of an entry's draws then has next to no simulation error, which would attenuate.
    """
    strata = rng.permuted(np.broadcast_to(np.arange(count), (entries, count)), axis=1)
    return ((strata + rng.random((entries, 1))) / count).T


def draw_nodes(law: Law, error: Floats, levels: Floats) -> Ints:
    """Draw nodes (S, J) at uniform ``levels`` (S, J), with ``error`` in the law's coefficients."""
    tilt = law.family.exponent(error)
    tilt -= np.einsum("jk,jk->j", tilt, law.posterior)[:, None]
    weights = np.exp(np.clip(tilt, -_MOST_TILT, _MOST_TILT, out=tilt), out=tilt)
    weights *= law.posterior
    cumulative = np.cumsum(weights, axis=1, out=weights)
    cumulative /= cumulative[:, -1:]
    # With entry j's distribution function raised by j, one search serves them all.
    entries = np.arange(len(cumulative))[:, None]
    cumulative += entries
    found = np.searchsorted(cumulative.ravel(), levels.T + entries, side="right")
    return np.minimum(found - entries * cumulative.shape[1], cumulative.shape[1] - 1).T
