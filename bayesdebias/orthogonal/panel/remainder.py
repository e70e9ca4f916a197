"""Bounds on the bias that anchored moments leave.

An anchored moment is unbiased near the preliminary effect and at ±∞, but not in between. Its error
b(η) at each effect follows from the model, and the bias is the mean of b over the effects. Their
distribution is only partly identified. The bounds are the least and greatest mean among those that
reproduce how often the units' outcomes never change, change in one period only, and are ones.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import optimize

from bayesdebias.data import Contrast
from bayesdebias.numerics import Bools, Floats, Ints, group_sums, safe_scale, stream
from bayesdebias.orthogonal.panel.binary import BinaryPanel, BinarySplit
from bayesdebias.orthogonal.splits.crossfit import SplitAverage
from bayesdebias.results import InvertedTest

_UNITS = 1000  # of each group, on which b is evaluated
# Effects less their prior mean, in units of the index's spread: close at first, then to certainty.
_PROBES = 1.5 * np.sinh(np.linspace(-1.9, 1.9, 29))
_TOLERANCE = 2.0  # standard errors by which a distribution may miss a share, beyond the best one
_MOST_STRETCH = 2.0  # a larger ratio comes from an estimate near zero, and means nothing


def slope_bias(fit: SplitAverage) -> Floats:
    """Bound the bias of each slope: (2, terms)."""
    panel: BinaryPanel = fit.plan.design
    groups = np.zeros(len(panel.units), dtype=np.int64)
    rows = _some_units(panel.units, groups, fit.plan.seed)
    errors = []
    shares = []
    for split, _ in _probes(fit, rows):
        errors.append(_slope_error(fit, split))
        shares.append(_shares(split.panel, groups[rows]))
    return _bounds(np.array(errors)[:, None], np.array(shares), _shares(panel, groups))


def effect_bias(
    fit: SplitAverage, changes: list[Contrast], groups: Ints, gradient: Floats
) -> Floats:
    """Bound the bias of average effects: (2, changes by groups).

    ``gradient`` holds their derivatives in the slopes, whose own bias is carried through.
    """
    panel: BinaryPanel = fit.plan.design
    rows = _some_units(panel.units, groups, fit.plan.seed)
    changes = [replace(change, low=change.low[rows], high=change.high[rows]) for change in changes]
    whole = groups.max() == 0  # then one distribution sets both biases, which partly cancel
    errors = []
    shares = []
    for split, index in _probes(fit, rows):
        values, weights = split.effect_rows(fit.params, fit.plan.order, changes)
        truth = np.column_stack([_change(panel, index, change, fit.params) for change in changes])
        error = group_sums(values - weights[:, None] * truth, groups[rows])
        error /= np.bincount(groups[rows], weights)[:, None]
        errors.append(error + gradient @ _slope_error(fit, split) if whole else error)
        shares.append(_shares(split.panel, groups[rows]))
    bounds = _bounds(np.array(errors), np.array(shares), _shares(panel, groups))
    if whole:
        return bounds
    return bounds + np.sort(slope_bias(fit)[:, None] * gradient, axis=0).sum(axis=2)


def certain(bounds: Floats) -> Floats:
    """Give the bias nearest to zero within the bounds."""
    return np.clip(0.0, *bounds)


def allow_for_bias(estimate: float, std_error: float, least: float, most: float) -> InvertedTest:
    """Test each value at the bias, from ``least`` to ``most``, that speaks least against it."""

    def statistic(values: Floats) -> Floats:
        nearest = estimate - np.clip(estimate - values, least, most)
        # The bias grows with the slopes as the estimate does, so taking it off scales their noise.
        stretch = np.clip(np.abs(nearest / (estimate or 1.0)), 1.0, _MOST_STRETCH)
        return (nearest - values) / (std_error * stretch)

    centre = estimate - np.clip(0.0, least, most)
    return InvertedTest.tabulate(statistic, centre, std_error + (most - least) / 2)


def _slope_error(fit: SplitAverage, split: BinarySplit) -> Floats:
    """Take a Newton step on the mean scores of some units, scaled up to the whole panel."""
    panel: BinaryPanel = fit.plan.design
    jacobian = np.mean([solution.slope for solution in fit.by_split.values()], axis=0)
    scores = split.moments(fit.params, fit.plan.order).sum(axis=0) @ panel.axes
    return -panel.axes @ np.linalg.solve(jacobian, scores) * len(panel.x) / len(split.panel.x)


def _some_units(units: Ints, groups: Ints, seed: int) -> Bools:
    """Mark all rows of enough random units to stand for each group."""
    draws = stream(seed, 2).random(units.max() + 1)
    members = np.unique(groups * len(draws) + units)
    needed = _UNITS / np.bincount(members // len(draws))
    return np.bincount(units, draws[units] < needed[groups])[units] > 0


def _probes(fit: SplitAverage, rows: Bools) -> Iterator[tuple[BinarySplit, Floats]]:
    """Put all units at one distance after another from their prior means; yield split and index.

    Preliminary effects come from drawn outcomes. Scored outcomes are replaced by their means.
    """
    panel: BinaryPanel = fit.plan.design
    chosen, units = np.unique(panel.units[rows], return_inverse=True)
    part = replace(
        panel,
        x=panel.x[rows],
        units=units,
        unit_means=panel.unit_means[chosen],
        anchor=True,
        given_prior=replace(panel.prior, mean=panel.prior.mean[chosen]),
    )
    index = part.x @ np.linalg.solve(panel.axes, fit.params)
    luck = stream(fit.plan.seed, 3).random(len(index))
    spread = np.linalg.norm([panel.link.scale, index.std(), panel.prior.sd / 2])
    index += part.prior.mean[units]
    for effect in _PROBES * spread:
        chance = panel.link.cdf(index + effect)
        drawn = replace(part, sign=np.where(luck < chance, 1.0, -1.0))
        split = drawn.split(fit.plan.seed, 0, fit.plan.order)
        yield replace(split, panel=replace(part, sign=2 * chance - 1)), index + effect


def _change(panel: BinaryPanel, index: Floats, change: Contrast, slopes: Floats) -> Floats:
    """Compute each row's true change in the probability."""
    low = change.low @ slopes
    high = change.high @ slopes
    if change.derivative:
        return panel.link.series(index, 1)[1] * (high - low)
    return panel.link.cdf(index + high) - panel.link.cdf(index + low)


def _shares(panel: BinaryPanel, groups: Ints) -> Floats:
    """Give the shares to reproduce, and their standard errors: (2, groups, 5)."""
    kinds = []
    for chance in ((1 + panel.sign) / 2, (1 - panel.sign) / 2):
        rest = np.maximum(1 - chance, np.finfo(float).eps)
        never = np.exp(np.bincount(panel.units, np.log(rest)))
        kinds += [never, never * np.bincount(panel.units, chance / rest)]
    kinds.append(np.bincount(panel.units, 1 + panel.sign) / 2 / np.bincount(panel.units))
    by_unit = np.column_stack(kinds)

    members, counts = np.unique(groups * len(by_unit) + panel.units, return_counts=True)
    group, unit = np.divmod(members, len(by_unit))
    weights = (counts / np.bincount(groups)[group])[:, None]
    means = group_sums(weights * by_unit[unit], group)
    variances = group_sums((weights * (by_unit[unit] - means[group])) ** 2, group)
    # One more unit's worth, so that a history that was never seen is not ruled out.
    return np.array([means, np.sqrt(variances + np.bincount(group)[:, None] ** -2.0)])


def _bounds(errors: Floats, shares: Floats, observed: Floats) -> Floats:
    """Minimize and maximize the mean of ``errors`` (probes, groups, terms) in each group."""
    bounds = np.empty((2, errors.shape[2], errors.shape[1]))
    for group, (seen, noise) in enumerate(observed.swapaxes(0, 1)):
        misses = ((shares[:, 0, group] - seen) / noise).T
        misses = np.vstack([misses, -misses])
        allowed = np.full(len(misses), _least_miss(misses) + _TOLERANCE)
        for term, error in enumerate(errors[:, group].T):
            cost = error / safe_scale(np.abs(error).max())
            for side, sign in enumerate((1, -1)):
                found = optimize.linprog(sign * cost, misses, allowed, np.ones((1, len(cost))), [1])
                bounds[side, term, group] = error @ found.x
    return bounds.reshape(2, -1)


def _least_miss(misses: Floats) -> float:
    """Find how near any distribution of the effects comes to all the shares at once."""
    slack = np.append(np.zeros(misses.shape[1]), 1.0)
    limits = np.column_stack([misses, -np.ones(len(misses))])
    return float(optimize.linprog(slack, limits, np.zeros(len(misses)), [1 - slack], [1]).fun)
