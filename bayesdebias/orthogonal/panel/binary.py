"""Probit and logit panels, without a sum over the 2^T outcomes.

With r_t(a) = (F(z_t + a) - p_t) / √(p_t(1 - p_t)) and e_t the standardized outcome, the likelihood
ratio for a shift a of the effect is Π_t (1 + e_t r_t(a)), and the mean of its product at a and b
is Π_t (1 + r_t(a) r_t(b)). The coefficients of the first are w_q, and of the second Σ_ww.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from bayesdebias.data import Contrast
from bayesdebias.numerics import Floats, Ints, ceil_div, group_sums, rows_by_group_size, stream
from bayesdebias.orthogonal.panel.preliminary import EffectPrior, Link, fit_prior, posterior_modes
from bayesdebias.orthogonal.splits.clusters import Clusters
from bayesdebias.orthogonal.splits.solve import SplitSolution, climb, resume
from bayesdebias.orthogonal.taylor.univariate import dot, exponential, multiply, unwhiten, whiten

FEWEST_SCORED = 3
_BLOCK_ROWS = 20_000
# Where every probability is near 0 or 1, high orders add directions that are lost to rounding.
_RIDGE = 1e-10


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
    prior: EffectPrior
    clusters: Clusters

    remedy: ClassVar = (
        "The panel may be too short, or its outcomes may change too rarely, for this order. "
        "Try order=2 or fewer terms, or use bayesdebias.afd, which needs no sample splitting."
    )

    def split(self, seed: int, number: int, order: int) -> "BinarySplit":
        """Score each half of a unit's periods, at the effect estimated from the others."""
        shuffled = np.lexsort((stream(seed, 0, number).random(len(self.units)), self.units))
        index = self.x @ self.prior.slopes
        pieces = []
        # A preliminary effect far in the tail makes the expansion diverge, while one that is too
        # central costs little. So the prior is no wider than the model's own noise, and its mean
        # stays where the regressors can still turn the outcome.
        scale = self.link.scale
        reach = scale + max(scale, float(np.linalg.norm(self.prior.slopes)))
        mean = np.clip(self.prior.mean, -reach, reach)
        prior = replace(self.prior, mean=mean, sd=min(self.prior.sd, scale))
        for units, positions in self._blocks():
            rows = shuffled[positions]
            periods = len(positions)
            scored = min(periods, max(ceil_div(periods, 2), FEWEST_SCORED, order))
            halves = [rows, rows[::-1]] if scored < periods else [rows]
            rows = np.hstack(halves)
            units = np.tile(units, len(halves))
            effects = self._modes(units, rows[scored:], index, prior)
            pieces.append(_Piece(rows[:scored], units, effects, periods / scored / len(halves)))
        return BinarySplit(self, pieces)

    def simulate(self, params: Floats, rng: np.random.Generator, splits: int) -> "BinaryPanel":
        """Draw every outcome again."""
        index = self.x @ np.linalg.solve(self.axes, params)
        effects = np.empty(len(self.unit_means))
        for units, rows in self._blocks():
            effects[units] = self._modes(units, rows, index, self.prior)
        chance = self.link.cdf(index + effects[self.units])
        sign = np.where(rng.random(len(chance)) < chance, 1.0, -1.0)
        prior = fit_prior(self.link, sign, self.x, self.units, self.unit_means)
        return replace(self, sign=sign, prior=prior)

    def _modes(self, units: Ints, rows: Ints, index: Floats, prior: EffectPrior) -> Floats:
        return posterior_modes(self.link, self.sign[rows], index[rows], prior.mean[units], prior.sd)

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

    def effect_sums(self, params: Floats, order: int, changes: list[Contrast]) -> Floats:
        """Orthogonalize changes in the probability, summed over each unit's periods."""
        panel = self.panel
        series = self.panel.link.series
        index = panel.x @ np.linalg.solve(panel.axes, params)
        count = len(panel.unit_means)
        shifts = [(change.low @ params, change.high @ params) for change in changes]
        sums = np.zeros((count, len(changes)))
        for piece in self.pieces:
            z = index[piece.rows] + piece.effects
            q = min(order, len(piece.rows))
            weights = _projection(panel.link, panel.sign[piece.rows], z, q)[2]
            density = series(z, q + 1)[1:] * np.arange(1, q + 2)[:, None, None]
            for j, (low, high) in enumerate(shifts):
                low = low[piece.rows]
                high = high[piece.rows]
                if changes[j].derivative:
                    b = np.einsum("ktn,tn->kn", density, high - low)
                else:
                    b = (series(z + high, q) - series(z + low, q)).sum(axis=1)
                total = piece.weight * (b[0] + dot(b[1:], weights))
                sums[:, j] += np.bincount(piece.units, total, count)
        return sums

    def _scores(self, order: int, slopes: Floats) -> Floats:
        panel = self.panel
        index = panel.x @ slopes
        rows = []
        values = []
        for piece in self.pieces:
            z = index[piece.rows] + piece.effects
            q = min(order, len(piece.rows))
            e, r, weights = _projection(panel.link, panel.sign[piece.rows], z, q)
            residual = e - np.einsum("ktn,kn->tn", r[1 : q + 1], weights)
            rows.append(piece.rows.ravel())
            values.append((piece.weight * r[1] * residual).ravel())
        by_row = np.bincount(np.concatenate(rows), np.concatenate(values), len(index))
        return group_sums(panel.x * by_row[:, None], panel.units)


def _projection(link: Link, sign: Floats, z: Floats, order: int) -> tuple[Floats, Floats, Any]:
    """Give e_t, the series r_t(a), and Σ_ww⁻¹ w_q, for arrays of shape (periods, n)."""
    z = np.clip(z, -link.limit, link.limit)
    r = link.series(z, max(order, 1))
    p = r[0]
    rest = link.cdf(-z)
    inverse_sd = 1 / np.sqrt(p * rest)
    e = np.where(sign > 0, rest, -p) * inverse_sd
    r[0] = 0.0
    r *= inverse_sd
    if order == 0:
        return e, r, np.empty((0, z.shape[1]))

    # Both products are summed in logs, where log(1 + x) = x - x²/2 + ...
    log_ratio = np.zeros((order + 1, z.shape[1]))
    log_kernel = np.zeros((order + 1, order + 1, z.shape[1]))
    power, e_power = r[1:], e  # of r^k, the coefficients from a^k on
    for k in range(1, order + 1):
        factor = (-1) ** (k + 1) / k
        log_ratio[k:] += factor * np.einsum("mtn,tn->mn", power, e_power)
        log_kernel[k:, k:] += factor * np.einsum("itn,jtn->ijn", power, power)
        if k < order:
            power = multiply(power[:-1], r[1 : len(power)])
            e_power = e_power * e
    kernel = np.zeros_like(log_kernel)
    kernel[0, 0] = 1.0
    log_kernel *= np.arange(order + 1)[:, None, None]
    for i in range(1, order + 1):
        for j in range(1, i + 1):
            terms = np.einsum("ijn,ijn->n", log_kernel[i:0:-1, j:0:-1], kernel[:i, :j])
            kernel[i, j] = kernel[j, i] = terms / i
    diagonal = np.arange(1, order + 1)
    kernel[diagonal, diagonal] *= 1 + _RIDGE
    gram = kernel[1:, 1:]
    w = exponential(log_ratio)[1:]
    return e, r, unwhiten(gram, whiten(gram, w[:, None])[:, 0])
