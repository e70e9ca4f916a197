"""Draws of each entry's node from its posterior, with the error in the fitted law."""

import itertools
from collections.abc import Sequence

import numpy as np

from bayesdebias._errors import some
from bayesdebias.numerics import Floats, Ints, ceil_div, safe_scale
from bayesdebias.twostage.correction.draws import normal_noise
from bayesdebias.twostage.grid.entries import Declined, Point
from bayesdebias.twostage.grid.fitting import FittedLaw
from bayesdebias.twostage.grid.held import held_draws, held_names
from bayesdebias.twostage.grid.law import Law, fit_law, relative_likelihood
from bayesdebias.twostage.grid.placing import undetermined

# A normal error in the coefficients is right only near the fit. Unbounded, a rare one would move
# an entry with no successes to the end of the grid.
_MOST_TILT = 2.0
_MOST_HELD = 0.05  # the share of the estimates' variation that other unknowns may account for
_LAWS = (40, 120, 5e7)  # draws of the law: the fewest, the most, and a budget of draws times cells
_DRAWS_PER_LAW, _DRAWS_PER_TABLE = 6, 30  # few draws of the values need few of the rest


def draw_values(fitted: FittedLaw, count: int, rng: np.random.Generator) -> dict[str, Floats]:
    """Draw the generated values (count, C), over draws of the held unknowns and of the law."""
    use, placed, law = fitted.use, fitted.placed, fitted.law
    assert use.entries.observers is not None
    cost = len(use.entries.observers) * len(placed.values)
    points = held_draws(use.entries, cost, most=count // _DRAWS_PER_TABLE)
    affordable = min(_LAWS[2] // law.prior.size, count // _DRAWS_PER_LAW)
    n_laws = int(np.clip(affordable, *_LAWS[:2]))
    # Opposite errors in the law go with the same held values, which keeps the two uncorrelated.
    each = 2 * ceil_div(n_laws, 2 * len(points))
    errors = normal_noise(np.eye(len(law.root)), each * len(points), int(rng.integers(2**31)))
    levels = np.array_split(stratified_levels(count, len(use.used), rng), len(errors))
    draws: dict[str, list[Floats]] = {name: [] for name in use.positions}
    means: dict[str, list[Floats]] = {name: [] for name in use.owners}
    for first, held in zip(range(0, len(errors), each), points, strict=True):
        own = _refitted(fitted, held) if held else law
        tilts = (_weights(own, law.root @ errors[r]) for r in range(first, first + each, 2))
        pairs = zip(itertools.chain.from_iterable(tilts), levels[first:], strict=False)
        nodes = np.vstack([draw_nodes(weights, uniform) for weights, uniform in pairs])
        for name, table in use.values(placed.values, held).items():
            owners = use.owners.get(name, np.zeros(len(table), dtype=int))
            draws[name].append(table[np.arange(len(table)), nodes[:, owners]])
            if name in means:
                finite = np.where(np.isfinite(table), table, 0.0)
                means[name].append(np.einsum("ck,ck->c", own.posterior[owners], finite))
    for name, by_point in means.items():
        _refuse_entangled(name, np.array(by_point), held_names(use.entries))
    made = {name: np.vstack(parts) for name, parts in draws.items()}
    return made | {name: recentred(made[name], np.mean(means[name], axis=0)) for name in means}


def recentred(draws: Floats, means: Floats) -> Floats:
    """Give draws (S, C) these ``means``, by drawing them towards one end of their range.

    Averaging over errors in the law would flatten it, and take 2 to 4% off a slope at 400 entries.
    Whole numbers, such as a class, are left so; their law has no tails to flatten.
    """
    present = draws.mean(axis=0)
    if np.array_equal(draws[0], np.rint(draws[0])) or not np.isfinite(present).all():
        return draws
    end = np.where(means < present, draws.min(), draws.max())
    share = np.abs(means - present) / safe_scale(np.abs(end - present))
    return draws + np.minimum(share, 1) * (end - draws)


def _refitted(fitted: FittedLaw, held: Point) -> Law:
    use, placed, law = fitted.use, fitted.placed, fitted.law
    likelihood = relative_likelihood(use.entries.tabulate(placed.values, held, use.used))
    found = fit_law(law.family, likelihood, law.coefficients, fitted.pull, law.root)
    if found is None:
        raise undetermined(use.entries)
    return found


def _refuse_entangled(name: str, means: Floats, held: Sequence[str]) -> None:
    """Decline if the held unknowns, and so their prior, move the entries against each other."""
    relative = means - means.mean(axis=1, keepdims=True)
    if relative.var(axis=0).mean() > _MOST_HELD * relative.mean(axis=0).var():
        raise Declined(f"the data do not separate {name!r} from {some(held)}")


def stratified_levels(count: int, entries: int, rng: np.random.Generator) -> Floats:
    """Give each entry one uniform number from each of ``count`` equal strata, (count, entries).

    The mean of an entry's draws then has next to no simulation error, which would attenuate.
    """
    strata = rng.permuted(np.broadcast_to(np.arange(count), (entries, count)), axis=1)
    return ((strata + rng.random((entries, 1))) / count).T


def _weights(law: Law, error: Floats) -> tuple[Floats, Floats]:
    """Tilt the posterior (J, K) by an ``error`` in the law's coefficients, and by its opposite."""
    tilt = law.exponent.change(error)
    tilt -= np.einsum("jk,jk->j", tilt, law.posterior)[:, None]
    factors = np.exp(np.clip(tilt, -_MOST_TILT, _MOST_TILT, out=tilt), out=tilt)
    return law.posterior * factors, law.posterior / factors


def draw_nodes(weights: Floats, levels: Floats) -> Ints:
    """Draw nodes (S, J) at uniform ``levels`` (S, J); the ``weights`` (J, K) are overwritten."""
    cumulative = np.cumsum(weights, axis=1, out=weights)
    cumulative /= cumulative[:, -1:]
    # With entry j's distribution function raised by j, one search serves them all.
    entries = np.arange(len(cumulative))[:, None]
    cumulative += entries
    found = np.searchsorted(cumulative.ravel(), levels.T + entries, side="right")
    return np.minimum(found - entries * cumulative.shape[1], cumulative.shape[1] - 1).T
