"""The search for the variance components: Newton's method from several starts."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from bayesdebias._errors import ConvergenceError
from bayesdebias.mixed._likelihood import Likelihood
from bayesdebias.numerics._types import Bools, Floats

_MAX_ITERATIONS = 400
_STEP = 1e-6  # of the differences that turn the exact gradient into a Hessian
_ZERO = 1e-5  # a standard deviation this small, relative to the noise of a group's mean, is zero
_FLAT = 2e-5  # curvature per group below which the data say nothing about a direction
_MANY_GROUPS = 200  # with more, several peaks arise only along the directions always tried
_MAX_STARTS = 6


@dataclass(frozen=True)
class Optimum:
    """The best Λ found, with the evidence for it."""

    factor: Floats
    deviance: float
    iterations: int
    decrement: float  # the fall in deviance that one more Newton step promises
    starts: int
    singular: tuple[bool, ...]  # by block, through the levels: is its covariance on the boundary?
    flat: bool  # do other variance components fit equally well?


class _Charts:
    """Coordinates around each of several Λ, in which the deviance is close to quadratic.

    Each block is turned to its principal axes, largest first, and a lower triangle is added there.
    That is a pivoted Cholesky factor: a zero variance is an ordinary point, and unlike with a fixed
    order of the columns it cannot trap the search. The diagonal moves along sinh, which is linear
    near zero and logarithmic for large variances.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self.blocks: list[slice] = []
        noise, counts = [], []
        for level in likelihood.levels:
            for size in level.blocks:
                self.blocks.append(slice(len(noise), len(noise) + size))
                noise += [(level.groups.count / likelihood.nobs) ** 0.5] * size
                counts += [level.groups.count] * size
        self.noise, self.size = np.array(noise), len(noise)
        free = np.zeros((self.size, self.size), dtype=bool)
        for block in self.blocks:
            free[block, block] = True
        self.rows, self.columns = np.nonzero(np.tril(free))
        self.diagonal = self.rows == self.columns
        self.units = np.sqrt(np.array(counts))[self.rows]

    def axes(self, factors: Floats) -> tuple[Floats, Floats]:
        """Find the principal axes, (S, Q, Q), and the standard deviations along them, (S, Q)."""
        axes = np.tile(np.eye(self.size), (len(factors), 1, 1))
        sd = np.abs(factors.diagonal(axis1=1, axis2=2))
        for block in self.blocks:
            if block.stop - block.start > 1:
                axes[:, block, block], sd[:, block], _ = np.linalg.svd(factors[:, block, block])
        return axes, sd

    def move(self, axes: Floats, sd: Floats, steps: Floats) -> tuple[Floats, Floats]:
        """Give Λ after each of ``steps`` (S, B, k), and the rate at which each entry moves."""
        noise = self.noise[self.rows]
        angle = np.arcsinh(sd[:, None, self.rows] / noise) + steps * self.diagonal
        rates = noise * np.cosh(angle)
        lower = np.zeros((*steps.shape[:2], self.size, self.size))
        lower[..., self.rows, self.columns] = np.where(
            self.diagonal, noise * np.sinh(angle), rates * steps
        )
        return axes[:, None] @ lower, rates


def minimize(likelihood: Likelihood, start: Floats | None = None) -> Optimum:
    """Find the Λ of least deviance; with ``start``, only the nearest local minimum."""
    charts = _Charts(likelihood)
    factors = _starts(likelihood, charts) if start is None else start[None]
    state = _expand(likelihood, charts, factors)
    axes, sd, value, gradient, curvature, directions = state
    radius, done = np.ones(len(value)), np.zeros(len(value), dtype=bool)
    for iteration in range(1, _MAX_ITERATIONS + 1):  # noqa: B007
        slope = (gradient[:, None] @ directions)[:, 0]
        along, promised = _newton_step(slope, curvature, radius, charts.units.min())
        steps = (directions @ along[:, :, None]).mT / charts.units
        length = np.abs(steps).max(axis=(1, 2))
        rounding = 1e-15 * (likelihood.nobs + np.abs(value)) * (10 + sd.max(axis=1))
        done |= (length < 1e-6) | (promised < 1e-2 * rounding)
        trial = charts.move(axes, sd, steps)[0][:, 0]
        if done.all():
            break
        live = np.flatnonzero(~done)
        moved = _expand(likelihood, charts, trial[live])
        fall = value[live] - moved[2]
        better = fall > -rounding[live]
        for old, new in zip(state, moved, strict=True):
            old[live[better]] = new[better]
        good = fall > 0.25 * promised[live] - rounding[live]
        radius[live] = np.where(good, np.minimum(2 * radius[live], 2.0), length[live] / 4)
        done[live] |= promised[live] < rounding[live]
    # Among starts that reach one peak, rounding must not decide which is reported.
    best = int(np.argmax(done & (value <= value.min() + 1e-7 + rounding)))
    _, remaining = _newton_step(slope, np.maximum(curvature, _FLAT), 1.0, charts.units.min())
    if not done[best] or value[best] > value.min() + 1e-4 or not remaining[best] < 1e-3:
        raise ConvergenceError(
            "The variance components did not converge: the likelihood keeps rising, as when the "
            "random effects leave almost no residual. Simplify the random terms."
        )
    axes, sd = charts.axes((trial if length[best] < 1e-4 else axes * sd[:, None])[best, None])
    zero: Bools = sd[0] < _ZERO * charts.noise
    return Optimum(
        axes[0] * np.where(zero, 0.0, sd[0]),
        float(value[best]),
        iteration,
        float(remaining[best]),
        len(value),
        tuple(bool(zero[block].any()) for block in charts.blocks),
        bool(curvature[best].min() < _FLAT),
    )


def _expand(likelihood: Likelihood, charts: _Charts, factors: Floats) -> tuple[Floats, ...]:
    """Expand the deviance to second order around each Λ, in units of its sampling error."""
    axes, sd = charts.axes(factors)
    k = len(charts.rows)
    probes = np.broadcast_to(_STEP * np.eye(k + 1, k, -1), (len(factors), k + 1, k))
    points, rates = charts.move(axes, sd, probes)
    values, slopes = likelihood.with_gradient(points.reshape(-1, charts.size, charts.size))
    slopes = axes[:, None].mT @ slopes.reshape(points.shape)
    gradients = slopes[..., charts.rows, charts.columns] * rates / charts.units
    hessian = (gradients[:, 1:] - gradients[:, :1]) / (_STEP * charts.units[:, None])
    curvature, directions = np.linalg.eigh((hessian + hessian.mT) / 2)
    return axes, sd, values[:: k + 1], gradients[:, 0], curvature, directions


def _newton_step(
    slope: Floats, curvature: Floats, radius: Floats | float, unit: float
) -> tuple[Floats, Floats]:
    """Minimise the quadratic model within a box on the Hessian's axes; give the promised fall."""
    reach = unit * np.reshape(radius, (-1, 1))
    along = np.clip(-slope / np.maximum(curvature, 1e-3 * _FLAT), -reach, reach)
    # At a saddle, such as a zero variance that should be positive, the slope alone is no guide.
    along = np.where(curvature < -_FLAT, -np.copysign(reach, slope), along)
    return along, -(along * (slope + curvature * along / 2)).sum(axis=1)


def _starts(likelihood: Likelihood, charts: _Charts) -> Floats:
    """Scan rays from Λ = 0, and return the lowest dips.

    Few or very unequal groups can give a peak at zero and another inside, or peaks that credit the
    same variation to different terms.
    """
    eye = np.eye(charts.size)
    rays = [eye]
    few = likelihood.levels[-1].groups.count < _MANY_GROUPS
    if len(charts.blocks) > 1:
        rays += [eye * eye[block].sum(axis=0) for block in charts.blocks]
    if few:
        for block in charts.blocks:
            for i, j in list(combinations(range(block.start, block.stop), 2))[:6]:
                mixes = (eye[i], eye[j], eye[i] + eye[j], eye[i] - eye[j])
                rays += [np.outer(mix, eye[i]) for mix in mixes]
    sizes = likelihood.levels[-1].groups.sizes
    lowest = 0.3 / sizes.max() ** 0.5
    highest = min(10 / likelihood.within_share() ** 0.5, 1e5)
    scales = np.exp(np.arange(np.log(lowest), np.log(highest), 0.6 if few else 1.0))
    factors = np.array(rays)[:, None] * scales[:, None, None]
    values = likelihood.deviance(factors.reshape(-1, *eye.shape)).reshape(factors.shape[:2])
    padded = np.pad(values, ((0, 0), (1, 1)), constant_values=np.inf)
    dips = (values <= padded[:, :-2]) & (values < padded[:, 2:])
    chosen = factors[dips][np.argsort(values[dips], kind="stable")[:_MAX_STARTS]]
    # Just off the boundary, so that the other variances can grow from the first step.
    return chosen + 0.1 * lowest * eye
