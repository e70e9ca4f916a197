"""Probit and logit panels: the split of each unit's periods, and the moments of one split."""

import functools
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from bayesdebias.data import Contrast
from bayesdebias.numerics import (
    Dependence,
    Floats,
    Ints,
    ceil_div,
    group_sums,
    rows_by_group_size,
    stream,
)
from bayesdebias.orthogonal.panel.preliminary import (
    LINKS,
    EffectPrior,
    Link,
    central_prior,
    fit_prior,
    movers_prior,
    posterior_modes,
)
from bayesdebias.orthogonal.panel.projection import conditional_scores, project
from bayesdebias.orthogonal.splits.solve import SplitSolution, climb, resume

_FEWEST_SCORED = 3  # with fewer, order 2 leaves almost nothing of the score
FEWEST_ANCHORED = 4  # periods that have room for two derivatives beside the two anchors
_BLOCK_ROWS = 20_000  # at a time, so that the working arrays stay in the cache
# The plain expansion is biased by half a standard error or more, in 3,000 units, once the effects'
# root mean square passes this multiple of the link's scale and this share of units never change.
_WIDE_EFFECTS = 1.2
_MANY_CONSTANT = 0.3


@dataclass(frozen=True)
class BinaryPanel:
    """Outcomes and regressors, sorted by unit."""

    terms: tuple[str, ...]
    link: Link
    sign: Floats  # 2y - 1
    x: Floats  # centred within units, then multiplied by ``axes``
    axes: Floats  # makes the regressors uncorrelated, with unit variance
    units: Ints
    unit_means: Floats  # of the regressors, standardized
    anchor: bool | None  # None leaves it to the data
    clusters: Dependence
    given_prior: EffectPrior | None = None  # for some units of a panel that was already fitted
    prior_start: Floats | None = None  # for a simulated panel: the optimum of the real one

    remedy: ClassVar = (
        "The panel may be too short, or its outcomes may change too rarely, for this method. "
        "Use bayesdebias.afd, which needs no preliminary effects, or fewer terms."
    )

    @functools.cached_property
    def prior(self) -> EffectPrior:
        """The random-effects fit that steers the preliminary effects."""
        return self.given_prior or fit_prior(
            self.link, self.sign, self.x, self.units, self.unit_means, self.prior_start
        )

    @functools.cached_property
    def anchored(self) -> bool:
        """Whether the moments are anchored at infinite effects, from order 2 on."""
        if self.anchor is not None:
            return self.anchor
        constant = np.abs(np.bincount(self.units, self.sign)) == np.bincount(self.units)
        size = np.sqrt(np.mean(self.prior.mean**2) + self.prior.sd**2)
        return bool(size > _WIDE_EFFECTS * self.link.scale and constant.mean() > _MANY_CONSTANT)

    def split(self, seed: int, number: int, order: int) -> "BinarySplit":
        """Score each half of a unit's periods, at the effect estimated from the others."""
        shuffled = np.lexsort((stream(seed, 0, number).random(len(self.units)), self.units))
        index = self.x @ self.prior.slopes
        anchored = self.anchored and order >= 2
        fewest = order + 2 if anchored else max(_FEWEST_SCORED, order)
        pieces = []
        for units, positions in self._blocks():
            rows = shuffled[positions]
            periods = len(positions)
            scored = min(periods, max(ceil_div(periods, 2), fewest))
            short = anchored and periods < FEWEST_ANCHORED
            halves = [rows, rows[::-1]] if scored < periods or short else [rows]
            rows = np.hstack(halves)
            units = np.tile(units, len(halves))
            if anchored:
                mean, sd = movers_prior(self.link, self.prior, units, index[rows[:scored]])
            else:
                mean, sd = central_prior(self.link, self.prior, units)
            others = rows[scored:]
            effects = posterior_modes(self.link, self.sign[others], index[others], mean, sd)
            if short:  # what still depends on the effect is averaged over the prior, at two nodes
                effects += np.repeat([-sd, sd], len(units) // 2)
            pieces.append(_Piece(rows[:scored], units, effects, periods / scored / len(halves)))
        return BinarySplit(self, pieces, anchored, order)

    def simulate(self, params: Floats, rng: np.random.Generator, splits: int) -> "BinaryPanel":
        """Draw every outcome again, at the posterior modes of the effects."""
        index = self.x @ np.linalg.solve(self.axes, params)
        effects = np.empty(len(self.unit_means))
        for units, rows in self._blocks():
            mean = self.prior.mean[units]
            effects[units] = posterior_modes(
                self.link, self.sign[rows], index[rows], mean, self.prior.sd
            )
        chance = self.link.cdf(index + effects[self.units])
        return replace(self, sign=np.where(rng.random(len(chance)) < chance, 1.0, -1.0))

    def _blocks(self) -> list[tuple[Ints, Ints]]:
        """Group units of equal length, with their rows as (periods, units)."""
        blocks = []
        for rows in rows_by_group_size(self.units):
            size = max(_BLOCK_ROWS // rows.shape[1], 1)
            for first in range(0, len(rows), size):
                part = rows[first : first + size]
                blocks.append((self.units[part[:, 0]], np.ascontiguousarray(part.T)))
        return blocks


@dataclass(frozen=True)
class _Piece:
    rows: Ints  # (scored periods, n)
    units: Ints
    effects: Floats
    weight: float  # makes each unit count by its number of periods


@dataclass(frozen=True)
class BinarySplit:
    """One division of every unit's periods."""

    panel: BinaryPanel
    pieces: list[_Piece]
    anchored: bool
    order: int  # that the split was made for

    def moments(self, params: Floats, order: int) -> Floats:
        """Evaluate the orthogonalized scores, summed over each unit's halves."""
        inverse = np.linalg.inv(self.panel.axes)
        return self._scores(order, inverse @ params) @ inverse

    def solve(self, order: int, pilot: SplitSolution | None) -> SplitSolution:
        """Solve from the random-effects slopes, which are nearer than any lower order's."""
        scores = functools.partial(self._scores, order)
        axes = self.panel.axes
        count = len(self.panel.unit_means)
        root = pilot and resume(scores, np.linalg.solve(axes, pilot.params), pilot.slope, count)
        root = root or climb([scores], self.panel.prior.slopes, count)
        return replace(root, params=axes @ root.params, influence=root.influence @ axes.T)

    def effect_rows(
        self, params: Floats, order: int, changes: list[Contrast]
    ) -> tuple[Floats, Floats]:
        """Give each row's orthogonalized changes in the probability, weighted, and its weight."""
        panel = self.panel
        series = panel.link.series
        index = panel.x @ np.linalg.solve(panel.axes, params)
        shifts = [(change.low @ params, change.high @ params) for change in changes]
        values = np.zeros((len(index), len(changes)))
        weights = np.zeros(len(index))
        for piece in self.pieces:
            z = index[piece.rows] + piece.effects
            q = 0 if self.anchored and len(z) < FEWEST_ANCHORED else self._usable(order, z)
            anchored = self.anchored and len(z) > 1
            projection = project(panel.link, panel.sign[piece.rows], z, q, anchored)
            density = series(z, q + 1)[1:] * np.arange(1, q + 2)[:, None, None]
            np.add.at(weights, piece.rows, piece.weight)
            for j, (low, high) in enumerate(shifts):
                if changes[j].derivative:
                    change = density * (high - low)[piece.rows]
                else:
                    change = series(z + high[piece.rows], q) - series(z + low[piece.rows], q)
                np.add.at(values[:, j], piece.rows, piece.weight * projection.average(change))
        return values, weights

    def _scores(self, order: int, slopes: Floats) -> Floats:
        panel = self.panel
        index = panel.x @ slopes
        rows = []
        values = []
        for piece in self.pieces:
            z = index[piece.rows] + piece.effects
            sign = panel.sign[piece.rows]
            if self.anchored and len(z) < FEWEST_ANCHORED:
                scores = conditional_scores(panel.link, sign, z)
            else:
                scores = project(
                    panel.link, sign, z, self._usable(order, z), self.anchored
                ).scores()
            rows.append(piece.rows.ravel())
            values.append(piece.weight * scores.ravel())
        by_row = np.bincount(np.concatenate(rows), np.concatenate(values), len(index))
        return group_sums(panel.x * by_row[:, None], panel.units)

    def _usable(self, order: int, z: Floats) -> int:
        """Cap the order: T periods tell T functions of the effect apart, anchors included."""
        if not self.anchored:
            return min(order, len(z))
        # A probit has one more, too faint to estimate with but enough to judge the order below.
        spare = order > self.order and self.panel.link == LINKS["probit"]
        return min(order, len(z) - 2 + spare)
