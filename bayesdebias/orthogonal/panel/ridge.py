"""The autoregression's estimate, found along the one direction that may be weakly identified.

That direction is the *persistence*, the sum of the lags' coefficients. Given it, all the other
parameters are well determined, and the adjusted scores of the lags are equal: one score is left.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from bayesdebias._errors import ConvergenceError
from bayesdebias.numerics import Floats, Ints, group_sums, invert
from bayesdebias.orthogonal.panel.adjusted_score import AdjustedScore, with_outcome

# Distances from the within estimate, in units of that at which its own score is steepest.
_GRID = np.linspace(-1.5, 1.5, 601) * np.abs(np.linspace(-1.5, 1.5, 601))
_NEWTON_STEPS = 10  # more would only wander to another branch of the solutions
_SOLVED = 1e-10  # a Newton step in the lags' coefficients
_CRITICAL = 1.96  # without a root, the standard error is matched to the 95% limit


@dataclass(frozen=True)
class UnitInfluence:
    """Each unit's part in the score, and in the estimates at a given persistence."""

    score: Floats
    given: Floats  # (units, parameters)
    slope: float  # of the summed score in the persistence
    tangent: Floats  # of the parameters in the persistence


@dataclass(frozen=True)
class PersistenceProfile:
    """The parameters (lags, slopes, variance) and the score, as functions of the persistence."""

    scores: AdjustedScore
    coefficients: Floats  # (k, 1 + p): of the outcome and its lags on the regressors
    slope_weights: Floats  # (n, k): X (X'X)⁻¹, within spells
    units: Ints

    def lags(self, persistence: Floats) -> Floats:
        """Find the coefficients (g, p) with these sums and equal scores; NaN if there are none."""
        within, along, _ = self._within
        rho = within + np.outer(persistence - within.sum(), along)
        if len(within) == 1:
            return rho
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                jacobian = self.scores.jacobian(rho)
                step = _level_off(jacobian, self.scores.total(rho))
                rho = rho + step
                size = np.abs(step).max(axis=1)
                if not (size > _SOLVED).any():
                    break
            # Past a fold the scores no longer fall as the shares move, and the ridge has ended.
            falling = np.linalg.det(_constraints(-jacobian)) > 0
        return np.where(((size <= _SOLVED) & falling)[:, None], rho, np.nan)

    def score(self, persistence: Floats) -> Floats:
        """Give the summed score over the error variance."""
        rho = self.lags(persistence)
        with np.errstate(all="ignore"):
            return self.scores.total(rho)[:, 0] / self.scores.variance(rho)

    def params(self, persistence: Floats) -> Floats:
        """Give all the parameters, as (g, parameters)."""
        rho = self.lags(persistence)
        slopes = with_outcome(rho) @ self.coefficients.T
        return np.column_stack([rho, slopes, self.scores.variance(rho)])

    def influence(self, persistence: float) -> UnitInfluence:
        """Linearize around one persistence."""
        scores = self.scores
        rho = self.lags(np.array([persistence]))
        jacobian = scores.jacobian(rho)[0]
        variance = scores.variance(rho)[0]
        by_lag = np.vstack(  # how every parameter follows the lags
            [
                np.eye(rho.size),
                -self.coefficients[:, 1:],
                -2 * with_outcome(rho) @ scores.gram[:, 1:] / scores.free,
            ]
        )
        errors = scores.errors(rho[0])
        surprise = (errors**2 - variance * (1 - 1 / scores.lengths)) / scores.free
        by_row = np.column_stack(
            [scores.rows(rho[0]), self.slope_weights * errors[:, None], surprise]
        )
        moments, direct = np.split(group_sums(by_row, self.units), [rho.size], axis=1)
        moves = moments @ _level_off(jacobian[None], np.eye(rho.size))
        direction = np.linalg.inv(_constraints(jacobian[None]))[0, :, 0]
        return UnitInfluence(
            score=(moments[:, 0] + moves @ jacobian[0]) / variance,
            given=moves @ by_lag.T + np.pad(direct, ((0, 0), (rho.size, 0))),
            slope=jacobian[0] @ direction / variance,
            tangent=by_lag @ direction,
        )

    @functools.cached_property
    def table(self) -> tuple[Floats, Floats]:
        """A grid of persistences around the within estimate, as far as the score exists there."""
        within, _, distance = self._within
        grid = within.sum() + distance * _GRID
        values = self.score(grid)
        stretch = np.cumsum(~np.isfinite(values))
        kept = np.isfinite(values) & (stretch == stretch[len(grid) // 2])
        if not np.isfinite(values[len(grid) // 2]) or kept.sum() < 3:
            raise ConvergenceError("The lags' adjusted scores cannot be solved for their shares.")
        return grid[kept], values[kept]

    @functools.cached_property
    def solution(self) -> tuple[float, bool]:
        """Where the score first falls through zero, or else comes nearest; and if it is a root."""
        grid, values = self.table
        start = int(np.abs(grid - self._within[0].sum()).argmin())
        side = 1 if values[start] > 0 else -1
        points = grid[start::side]
        heights = side * values[start::side]

        def height(at: float) -> float:
            return side * self.score(np.array([at]))[0]

        crossed = np.flatnonzero(heights <= 0)
        if len(crossed) and crossed[0] == 0:
            return points[0], True
        if len(crossed):
            return optimize.brentq(
                height, *points[crossed[0] - 1 : crossed[0] + 1], xtol=1e-14
            ), True
        lowest = heights.argmin()
        near = points[max(lowest - 1, 0) : lowest + 2]
        bounds = near.min(), near.max()
        return optimize.minimize_scalar(height, bounds=bounds, options={"xatol": 1e-10}).x, False

    @functools.cached_property
    def at_solution(self) -> UnitInfluence:
        """The linearization at the estimate."""
        return self.influence(self.solution[0])

    def persistence_influence(self) -> Floats:
        """Give each unit's part in the error of the persistence.

        Without a root the score is flat, so the slope is that of a chord to the lower limit.
        """
        estimate, is_root = self.solution
        here = self.at_solution
        if is_root:
            return -here.score / here.slope
        grid, values = self.table
        centred = here.score - here.score.mean()
        rise = _CRITICAL * np.linalg.norm(centred)
        below = grid < estimate
        climb = np.maximum.accumulate(np.abs(values - here.score.sum())[below][::-1])
        run = np.interp(rise, [0, *climb], [0, *(estimate - grid[below][::-1])])
        return centred * (run or np.ptp(grid)) / rise

    @functools.cached_property
    def _within(self) -> tuple[Floats, Floats, float]:
        """The within estimate, how it follows its sum, and where its score is steepest."""
        gram = self.scores.gram
        inverse = invert(gram[1:, 1:], "The matrix of the lags")
        within = inverse @ gram[1:, 0]
        squares = self.scores.variance(within[None])[0] * self.scores.free
        return within, inverse.sum(axis=1) / inverse.sum(), np.sqrt(squares * inverse.sum())


def _level_off(jacobian: Floats, scores: Floats) -> Floats:
    """Find the Newton steps (g, p) that keep the persistence and make the scores equal."""
    system = _constraints(jacobian)
    usable = np.isfinite(system).all(axis=(1, 2)) & (np.linalg.slogdet(system)[0] != 0)
    system[~usable] = np.eye(system.shape[1])
    steps = -np.linalg.solve(system, (scores - scores[:, :1])[..., None])
    return np.where(usable[:, None], steps[..., 0], np.nan)


def _constraints(jacobian: Floats) -> Floats:
    """Differentiate the persistence, then each later lag's score less the first's."""
    system = jacobian - jacobian[:, :1]
    system[:, 0] = 1.0
    return system
