"""Recognising a likelihood in which earlier outcomes enter later ones, as through a lag.

Such a covariate repeats the entry's outcomes, so the law of the effects must not be given its
mean. The law is given its first value instead (Wooldridge 2005).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats

from bayesdebias.numerics import Floats, Ints, group_sums, safe_scale
from bayesdebias.twostage.grid.entries import Declined, Entries
from bayesdebias.twostage.grid.placing import first_guess
from bayesdebias.twostage.grid.predictors import typical_curvatures

# A lagged outcome has a partial correlation of about 0.9 with the outcome before it, and chance
# stays well under this with so many pairs.
_FOLLOWS, _FEWEST_PAIRS = 0.4, 100
# Of the noise in the entries' mean outcomes. A covariate that is set beforehand leaves all of it;
# a lag leaves 2 / T of it in T periods.
_LEFT_OF_NOISE = 0.7
_LEFT_OF_ALL = 0.5  # likewise of those means' whole variance


@dataclass(frozen=True)
class Sequences:
    """The observations that belong to entries, in the order of the model's data."""

    entries: Entries
    surprises: Floats  # (N,), each one's score in the effect, at a value common to all

    @cached_property
    def rows(self) -> Ints:
        """Their positions among all observations."""
        assert self.entries.observers is not None
        return np.flatnonzero(self.entries.observers >= 0)

    def direction(self, x: Floats) -> int:
        """Give 1 if x (N,) follows the outcome before it, -1 if the one after it, and else 0."""
        earlier, later = self._pairs
        within = self._within(np.column_stack([x, self.surprises]))
        if len(earlier) < _FEWEST_PAIRS or within[:, 0] @ within[:, 0] <= 1e-8 * (x @ x):
            return 0
        forward = _partial_correlation(within[earlier], within[later, 0])
        backward = _partial_correlation(within[later], within[earlier, 0])
        return 0 if max(forward, backward) < _FOLLOWS else 1 if forward > backward else -1

    def initial(self, x: Floats) -> Floats | None:
        """Give each entry's first x if x follows the outcomes; decline if that is not known."""
        direction = self.direction(x)
        if not direction:
            if self._repeats_outcomes(x):
                raise Declined(
                    "a covariate of the first stage is a lagged outcome, but the observations are "
                    "not sorted by time"
                )
            return None
        seen, first = np.unique(self._owners[::direction], return_index=True)
        initial = np.full(self.entries.count, x.mean())
        initial[seen] = x[::direction][first]
        return initial

    def _repeats_outcomes(self, x: Floats) -> bool:
        """Tell whether the entries' means of x predict even the noise in their mean outcomes."""
        sizes = np.bincount(self._owners)
        several = sizes > 1
        if self._ranks is None or len(self._pairs[0]) < _FEWEST_PAIRS:
            return False
        ranks = np.column_stack([stats.rankdata(np.round(x / (x.std() or 1.0), 3)), self._ranks])
        within = self._within(ranks)
        if within[:, 0].var() < ranks[:, 0].var() / 100:
            return False
        squares = np.bincount(self._owners, _residuals(within[:, 1], within[:, 0]) ** 2)
        noise = (squares[several] / (sizes[several] - 1)).mean()
        means = group_sums(ranks - ranks.mean(axis=0), self._owners)[several]
        means /= np.sqrt(sizes[several, None])
        left = np.square(_residuals(means[:, 1], means[:, 0])).mean()
        return bool(left < min(_LEFT_OF_NOISE * noise, _LEFT_OF_ALL * means[:, 1].var()))

    def _within(self, columns: Floats) -> Floats:
        sizes = np.maximum(np.bincount(self._owners), 1)
        return columns - (group_sums(columns, self._owners) / sizes[:, None])[self._owners]

    @cached_property
    def _owners(self) -> Ints:
        assert self.entries.observers is not None
        return self.entries.observers[self.rows]

    @cached_property
    def _pairs(self) -> tuple[Ints, Ints]:
        """Each observation that has a next one in its entry, and that one."""
        order = np.argsort(self._owners, kind="stable")
        pairs = np.flatnonzero(np.diff(self._owners[order]) == 0)
        return order[pairs], order[pairs + 1]

    @cached_property
    def _ranks(self) -> Floats | None:
        """The outcomes' ranks, if each observation is one number."""
        entries, likelihood = self.entries, self.entries.likelihood
        data = entries.data or {name: likelihood.data(name).values for name in likelihood.observed}
        outcomes = np.concatenate([np.ravel(values) for values in data.values()])
        assert entries.observers is not None
        if len(outcomes) != len(entries.observers):
            return None
        return stats.rankdata(outcomes[self.rows])


def with_initial_values(entries: Entries) -> Entries:
    """Find feedback that is no term of a linear index, by its effect on the precision."""
    assert entries.observers is not None
    rows = np.flatnonzero(entries.observers >= 0)
    repeated = len(rows) - len(np.unique(entries.observers[rows]))
    if entries.initial.size or entries.kinds[0] in ("class", "shares") or repeated < _FEWEST_PAIRS:
        return entries
    scale, terms = first_guess(entries), entries.terms({})
    above, centre, below = scale(np.outer([1, 0, -1], np.ones(scale.root.shape[1])))
    with np.errstate(invalid="ignore"):
        surprises = np.nan_to_num(terms(above) - terms(below), posinf=0, neginf=0)
    curvatures = typical_curvatures(entries, centre, np.array([above, below]))
    initial = Sequences(entries, surprises[rows]).initial(np.arcsinh(curvatures[rows]))
    return entries if initial is None else entries.starting_from(initial[:, None])


def _partial_correlation(own: Floats, neighbours: Floats) -> float:
    """Correlate the neighbours' x with the surprises, given one's own x: the columns of ``own``."""
    x, surprises = _residuals(neighbours, own[:, 0]), _residuals(own[:, 1], own[:, 0])
    if x @ x <= 1e-8 * (neighbours @ neighbours):  # in pairs, one's own x fixes the other
        return 0.0
    return float(abs(x @ surprises) / safe_scale(np.sqrt((x @ x) * (surprises @ surprises))))


def _residuals(y: Floats, x: Floats) -> Floats:
    return y - x * (x @ y) / safe_scale(x @ x)
