"""The uncorrected estimator: maximum likelihood with a free effect for each unit."""

import functools
from dataclasses import dataclass

import numpy as np

from bayesdebias._errors import ConvergenceError, IdentificationError, some
from bayesdebias.differencing.model.family import LinkTable, TabulatedFamily, for_kernel
from bayesdebias.differencing.model.histories import PanelRows
from bayesdebias.numerics import Bools, Floats, Ints, Root, System, group_sums

_WHAT = "The fixed-effects likelihood equations"
_REMEDY = (
    "Some parameter grows without bound. Merge rare categories, remove terms that almost "
    "predict the outcome, or look for outliers in the regressors."
)


@dataclass(frozen=True)
class FixedEffectsFit:
    """The fixed-effects fit."""

    root: Root
    scores: Floats  # (units, parameters), weighted
    effects: Floats  # of the units where they are finite


def unbounded(table: LinkTable, y: Ints, trials: Ints, owner: Ints) -> Ints:
    """Mark with 1 or -1 the histories that an infinite effect fits best, and the rest with 0."""
    directions = table.directions
    if len(directions) == 2:
        pull = np.where(y == 0, directions[0], np.where(y == trials, directions[1], 0))
    else:
        pull = directions[y]
    total = np.bincount(owner, pull)
    return np.where(np.abs(total) == np.bincount(owner), np.sign(total), 0).astype(int)


class ProfiledEffects:
    """Rows sorted by owner, whose effects are refitted from their latest values."""

    def __init__(self, table: LinkTable, y: Ints, trials: Ints, owner: Ints) -> None:
        self.ends = unbounded(table, y, trials, owner)
        self.owner = owner
        self.lengths = np.bincount(owner)
        self.copies = 2 if trials.max() > 1 else 1
        if self.copies == 2:  # a count is its failures and its successes
            self.y = np.tile([0, 1], len(y))
            self.repeats = np.column_stack([trials - y, y]).ravel().astype(float)
        else:
            self.y = for_kernel(y, np.int64)
            self.repeats = np.ones(len(y))
        self.bounds = self.copies * np.append(0, np.cumsum(self.lengths))
        self.effects = np.array([0.0, np.inf, -np.inf])[self.ends]
        self.levels = np.zeros(len(self.ends))

    def scores(self, table: LinkTable, index: Floats) -> Floats:
        """Find each row's score in the index and the family's parameters at the best effects."""
        from bayesdebias.differencing.moments.best_effects import profile

        levels = np.bincount(self.owner, index) / self.lengths
        self.effects += self.levels - levels
        self.levels = levels
        repeated = for_kernel(index if self.copies == 1 else np.repeat(index, 2))
        scores = profile(
            *table.arguments, repeated, self.y, self.repeats, self.bounds, self.effects
        )
        return scores if self.copies == 1 else scores[::2] + scores[1::2]


def profile_scores(
    table: LinkTable, index: Floats, y: Ints, trials: Ints, owner: Ints
) -> tuple[Floats, Floats]:
    """Fit each owner's effect afresh, and return the rows' scores and the effects."""
    fitted = ProfiledEffects(table, y, trials, owner)
    return fitted.scores(table, index), fitted.effects


def fit_plug_in(rows: PanelRows, family: TabulatedFamily, hold: bool = False) -> FixedEffectsFit:
    """Solve the profile score's equations; ``hold`` keeps the family at its starting values."""
    table = family.valid_table(family.start)
    d = rows.x.shape[1]
    finite: Bools = unbounded(table, rows.y, rows.trials, rows.unit) == 0
    used = finite[rows.unit]
    owner = (np.cumsum(finite) - 1)[rows.unit[used]]
    fitted = ProfiledEffects(table, rows.y[used], rows.trials[used], owner)
    # The effects absorb the units' means, so the problem is solved in deviations from them.
    means = group_sums(rows.x[used], owner) / fitted.lengths[:, None]
    x = rows.x[used] - means[owner]
    spread = np.append(np.sqrt((x**2).mean(axis=0)), np.ones(len(family.terms)))
    x /= spread[:d]
    weights = rows.weights[finite] / rows.weights.sum()
    starts = fitted.bounds[:-1] // fitted.copies

    def scores(theta: Floats) -> Floats:
        current = family.table(theta)
        if current is None:
            return np.full((len(weights), len(theta)), np.nan)
        slopes = fitted.scores(current, x @ theta[:d])
        by_row = slopes[:, :1] * x
        return np.add.reduceat(
            np.hstack([by_row, slopes[:, 1:]]) if family.terms else by_row, starts
        )

    # A likelihood allows long steps, and outliers in the regressors call for many of them.
    solver = functools.partial(
        System, weights=weights, what=_WHAT, remedy=_REMEDY, stride=np.inf, patience=60
    )
    held = solver(lambda beta: scores(np.append(beta, family.start))[:, :d])
    theta = np.zeros(d)
    system = held if hold else solver(scores)
    if family.terms and not hold:  # a link's shape has no effect until the index varies
        theta = np.append(held.approach(theta)[0], family.start)
        _check_parameters(scores(theta), family.terms)
    root, at_root = system.finish(system.approach(theta)[0])
    size = np.maximum(np.abs(root.x), 1.0)
    if np.linalg.svd(root.jacobian * np.outer(size, size))[1].min() < 1e-10 * weights.sum():
        raise ConvergenceError(f"{_WHAT} have merely faded to rounding error. {_REMEDY}")
    by_unit = np.zeros((len(finite), len(theta)))
    by_unit[finite] = at_root * weights[:, None]
    spread = spread[: len(theta)]
    root = Root(root.x / spread, root.jacobian * spread, root.iterations, root.step)
    return FixedEffectsFit(root, by_unit, fitted.effects - means @ root.x[:d])


def _check_parameters(scores: Floats, terms: tuple[str, ...]) -> None:
    """Refuse parameters whose score is nil, or a combination of the others' scores."""
    rows = np.vstack([scores, np.zeros((scores.shape[1],) * 2)])
    unexplained = np.abs(np.diag(np.linalg.qr(rows, mode="r")))[-len(terms) :]
    idle = unexplained < 1e-7 * np.maximum(np.linalg.norm(scores, axis=0)[-len(terms) :], 1.0)
    if idle.any():
        raise IdentificationError(
            f"The data do not determine the family's {some(np.array(terms)[idle].tolist())}: the "
            "effects absorb any shift of the index, and the coefficients any scale. Fix its "
            "value, or merge rare categories."
        )
