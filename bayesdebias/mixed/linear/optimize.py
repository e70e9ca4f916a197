"""The search for the variance components: Newton's method from several starts."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from bayesdebias._errors import ConvergenceError
from bayesdebias.mixed.linear.likelihood import MixedLikelihood
from bayesdebias.numerics import Bools, Floats

_MAX_ITERATIONS = 400
_SCORING_STEPS = 15
_STEP = 1e-6  # of the differences that turn the exact gradient into a Hessian
_LAST_STEP = 5e-5
_ZERO = 1e-5  # a standard deviation this small, relative to the noise of a group's mean, is zero
FLAT = 2e-5  # curvature per group below which the data say nothing about a direction
_MANY_GROUPS = 200  # with more, several peaks arise only along the directions always tried
_MAX_STARTS = 8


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

    def __init__(self, likelihood: MixedLikelihood) -> None:
        self.blocks: list[slice] = []
        counts: list[int] = []
        for level in likelihood.levels:
            for size in level.blocks:
                self.blocks.append(slice(len(counts), len(counts) + size))
                counts += [level.groups.count] * size
        self.counts = np.array(counts)
        self.size = len(counts)
        self.least_noise = np.sqrt(self.counts / likelihood.nobs)
        free = np.zeros((self.size, self.size), dtype=bool)
        for block in self.blocks:
            free[block, block] = True
        self.rows, self.columns = np.nonzero(np.tril(free))
        self.diagonal = self.rows == self.columns
        self.units = np.sqrt(self.counts)[self.rows]

    def axes(self, factors: Floats) -> tuple[Floats, Floats]:
        """Find the principal axes, (S, Q, Q), and the standard deviations along them, (S, Q)."""
        axes = np.tile(np.eye(self.size), (len(factors), 1, 1))
        sd = np.abs(factors.diagonal(axis1=1, axis2=2))
        for block in self.blocks:
            if block.stop - block.start > 1:
                axes[:, block, block], sd[:, block], _ = np.linalg.svd(factors[:, block, block])
        return axes, sd

    def shift(self, axes: Floats, sd: Floats, changes: Floats) -> Floats:
        """Give Λ after each of ``changes`` (S, B, k) to the entries of the lower triangles."""
        lower = np.zeros((*changes.shape[:2], self.size, self.size))
        lower[..., self.rows, self.columns] = changes + sd[:, None, self.rows] * self.diagonal
        return axes[:, None] @ lower

    def move(self, axes: Floats, sd: Floats, reach: Floats, steps: Floats) -> Floats:
        """Give Λ after ``steps`` (S, k), which are in units of each row's ``reach``."""
        sd_rows = sd[:, self.rows]
        reach = reach[:, self.rows]
        along_sinh = sd_rows * (np.cosh(steps) - 1) + reach * np.sinh(steps)
        changes = np.where(self.diagonal, along_sinh, reach * steps)
        return self.shift(axes, sd, changes[:, None])[:, 0]


def minimize(likelihood: MixedLikelihood, start: Floats | None = None) -> Optimum:
    """Find the Λ of least deviance; with ``start``, only the nearest local minimum."""
    charts = _Charts(likelihood)
    likelihood = likelihood.condensed()
    if start is not None:
        return _newton(likelihood, charts, start[None])
    shares = likelihood.levels[-1].groups.sizes / likelihood.nobs
    few = 1 / (shares @ shares) < _MANY_GROUPS - 0.5  # a few large groups count as few
    lowest = 0.3 / (shares.max() * likelihood.nobs) ** 0.5
    # Uncorrelated effects on 1 and a calendar year differ only at very large variances.
    overlap = min(np.linalg.eigvalsh(v.design @ v.design.T)[0] for v in likelihood.levels)
    unexplained = likelihood.within_share() * max(overlap / likelihood.nobs, 1e-8)
    highest = min(10 / unexplained**0.5, 1e5)
    scales = np.exp(np.arange(np.log(lowest), np.log(highest), 0.6 if few else 1.2))
    starts = _starts(likelihood, charts, scales, few)
    simple = not few and len(starts) == len(likelihood.levels) == 1
    best = _score(likelihood, charts, starts[0]) if simple else None
    best = best or _newton(likelihood, charts, starts)
    if few and charts.size > 1 and len(others := _other_dips(likelihood, charts, scales, best)):
        second = _newton(likelihood, charts, np.concatenate([best.factor[None], others]))
        iterations = best.iterations + second.iterations
        best = replace(second, iterations=iterations, starts=best.starts + len(others))
    return best


def local_chart(
    likelihood: MixedLikelihood, factor: Floats, step: float
) -> tuple[Floats, Floats, Floats]:
    """Chart Λ around ``factor``, in k coordinates whose sampling errors are of order one.

    Returns the deviance's Hessian (k, k), the values of Λ (2, k, Q, Q) a relative ``step`` ahead
    and behind in each coordinate, and the lengths (k,) of those steps.
    """
    charts = _Charts(likelihood)
    axes, sd, reach, _, _, (curvature,), (directions,) = _expand(likelihood, charts, factor[None])
    steps = step * np.eye(len(curvature))
    around = np.array([charts.move(axes, sd, reach, sign * steps) for sign in (1, -1)])
    return directions * curvature @ directions.T, around, step * charts.units


def _score(likelihood: MixedLikelihood, charts: _Charts, factor: Floats) -> Optimum | None:
    """Try Fisher scoring, which needs no differences; give up unless it converges inside.

    With many groups the expected Hessian is close to the true one, so this is much the faster.
    """
    k = len(charts.rows)
    size = charts.size
    least = np.inf
    entries: Floats = np.zeros((k, size, size))
    entries[range(k), charts.rows, charts.columns] = 1
    entries = np.maximum(entries, entries.mT).reshape(k, -1)
    for iteration in range(1, _SCORING_STEPS + 1):
        value, gradient, hessian, trade = likelihood.scoring_terms(factor)
        gradient = entries @ gradient
        hessian = entries @ hessian @ entries.T
        scale = np.sqrt(np.abs(hessian.diagonal())) + 1e-300
        if value > least + 1e-6 or np.linalg.eigvalsh(hessian / scale / scale[:, None])[0] < 1e-3:
            return None
        step = -np.linalg.solve(hessian, gradient)
        # Linear in Γ and σ² rather than in their ratio, one step is exact for balanced groups.
        change = step @ entries / max(1 - step @ entries @ trade, 1e-3)
        covariance = factor @ factor.T + change.reshape(size, size)
        if np.linalg.eigvalsh(covariance)[0] <= 1e-6 * covariance.trace():
            return None
        factor = np.linalg.cholesky(covariance)
        least = value
        decrement = -step @ gradient / 2
        if decrement < 1e-13 * charts.counts[0]:
            inside = (False,) * len(charts.blocks)
            return Optimum(factor, value, iteration, float(decrement), 1, inside, flat=False)
    return None


def _newton(likelihood: MixedLikelihood, charts: _Charts, factors: Floats) -> Optimum:
    """Descend from all the starts in step, each within its own trust region, and keep the best."""
    state = _expand(likelihood, charts, factors)
    axes, sd, reach, value, gradient, curvature, directions = state
    radius = np.ones(len(value))
    done = np.zeros(len(value), dtype=bool)
    for iteration in range(1, _MAX_ITERATIONS + 1):  # noqa: B007
        slope = (gradient[:, None] @ directions)[:, 0]
        along, promised = _newton_step(slope, curvature, radius, charts.units.min())
        steps = (directions @ along[:, :, None])[:, :, 0] / charts.units
        length = np.abs(steps).max(axis=1)
        rounding = 1e-15 * (likelihood.nobs + np.abs(value)) * (10 + sd.max(axis=1))
        # The last step is taken unchecked, and leaves an error of about its square.
        done |= (length < np.minimum(_LAST_STEP, radius / 2)) | (promised < 1e-2 * rounding)
        trial = charts.move(axes, sd, reach, steps)
        if done.all():
            break
        live = np.flatnonzero(~done)
        moved = _expand(likelihood, charts, trial[live])
        fall = value[live] - moved[3]
        better = fall > -rounding[live]
        for old, new in zip(state, moved, strict=True):
            old[live[better]] = new[better]
        good = fall > 0.25 * promised[live] - rounding[live]
        radius[live] = np.where(good, np.minimum(2 * radius[live], 2.0), length[live] / 4)
        done[live] |= promised[live] < rounding[live]
    # Among starts that reach one peak, rounding must not decide which is reported.
    best = int(np.argmax(done & (value <= value.min() + 1e-7 + rounding)))
    _, remaining = _newton_step(slope, np.maximum(curvature, FLAT), 1.0, charts.units.min())
    settled = remaining[best] < 1e-3 + 1e-8 * likelihood.nobs
    if not (done[best] and settled and value[best] < value.min() + 1e-4):
        raise ConvergenceError(
            "The variance components did not converge: the likelihood keeps rising, as when the "
            "random effects leave almost no residual. Simplify the random terms."
        )
    axes, sd = charts.axes((trial if length[best] < _LAST_STEP else axes * sd[:, None])[best, None])
    zero: Bools = sd[0] < _ZERO * reach[best]
    return Optimum(
        axes[0] * np.where(zero, 0.0, sd[0]),
        float(value[best]),
        iteration,
        float(remaining[best]),
        len(value),
        tuple(bool(zero[block].any()) for block in charts.blocks),
        # On a curved ridge, what is left of the gradient shows as curvature.
        bool(curvature[best].min() < FLAT + 3 * np.abs(gradient[best] / charts.units).max()),
    )


def _expand(likelihood: MixedLikelihood, charts: _Charts, factors: Floats) -> tuple[Floats, ...]:
    """Expand the deviance to second order around each Λ, in units of its sampling error.

    Returns the chart (axes, sd, reach), the value, the gradient, and the Hessian's eigenvalues
    and eigenvectors.
    """
    axes, sd = charts.axes(factors)
    k = len(charts.rows)
    rows = charts.rows
    sizes = _STEP * np.hypot(sd, charts.least_noise)[:, rows]
    points = charts.shift(axes, sd, sizes[:, None] * np.eye(k + 1, k, -1))
    values, slopes, information = likelihood.with_gradient(points.reshape(-1, *axes.shape[1:]))
    slopes = (axes[:, None].mT @ slopes.reshape(points.shape))[..., rows, charts.columns]
    # The spread of a typical group's estimated effect along each axis, noise included.
    precision = (axes * (information[:: k + 1] @ axes)).sum(axis=1) / charts.counts
    reach = np.maximum(precision, 1e-14) ** -0.5
    rates = reach[:, rows] / charts.units
    hessian = (slopes[:, 1:] - slopes[:, :1]) * (rates / sizes)[:, :, None] * rates[:, None]
    bend = slopes[:, 0] * sd[:, rows] * charts.diagonal / charts.units**2  # of the sinh
    curvature, directions = np.linalg.eigh((hessian + hessian.mT) / 2 + bend[:, None] * np.eye(k))
    return axes, sd, reach, values[:: k + 1], slopes[:, 0] * rates, curvature, directions


def _newton_step(
    slope: Floats, curvature: Floats, radius: Floats | float, unit: float
) -> tuple[Floats, Floats]:
    """Minimise the quadratic model within a box on the Hessian's axes; give the promised fall."""
    edge = unit * np.reshape(radius, (-1, 1))
    along = np.clip(-slope / np.maximum(curvature, 1e-3 * FLAT), -edge, edge)
    # At a saddle, such as a zero variance that should be positive, the slope alone is no guide.
    along = np.where(curvature < -FLAT, -np.copysign(edge, slope), along)
    return along, -(along * (slope + curvature * along / 2)).sum(axis=1)


def _starts(likelihood: MixedLikelihood, charts: _Charts, scales: Floats, few: bool) -> Floats:
    """Scan rays from Λ = 0, and return the lowest dips.

    Few or very unequal groups can give a peak at zero and another inside, or peaks that credit the
    same variation to different terms.
    """
    eye = np.eye(charts.size)
    rays = [eye]
    if len(charts.blocks) > 1:
        rays += [eye * eye[block].sum(axis=0) for block in charts.blocks]
    if few and len(charts.blocks) > 2:
        rays += [eye - ray for ray in rays[1:]]
    if few:
        for block in charts.blocks:
            for i, j in list(combinations(range(block.start, block.stop), 2))[:6]:
                mixes = (eye[i], eye[j], eye[i] + eye[j], eye[i] - eye[j])
                rays += [np.outer(mix, eye[i]) for mix in mixes]
    factors = np.array(rays)[:, None] * scales[:, None, None]
    # Just off the boundary, so that the other variances can grow from the first step.
    return _dips(likelihood, factors, np.ones(factors.shape[:2], bool)) + 0.1 * scales[0] * eye


def _other_dips(
    likelihood: MixedLikelihood, charts: _Charts, scales: Floats, best: Optimum
) -> Floats:
    """Scan each variance with the others at their best, for dips away from its own best."""
    (axes,), (sd,) = charts.axes(best.factor[None])
    varied = np.where(np.eye(charts.size, dtype=bool)[:, None], scales[:, None], sd)
    away = np.abs(np.log(scales / np.clip(sd, scales[0], scales[-1])[:, None])) > 0.7
    return _dips(likelihood, axes * varied[:, :, None], away)


def _dips(likelihood: MixedLikelihood, lines: Floats, eligible: Bools) -> Floats:
    """Find the lowest local minima along ``lines`` (line, point, Q, Q)."""
    values = likelihood.deviance(lines.reshape(-1, *lines.shape[2:])).reshape(lines.shape[:2])
    padded = np.pad(values, ((0, 0), (1, 1)), constant_values=np.inf)
    dips = (values <= padded[:, :-2]) & (values < padded[:, 2:]) & eligible
    return lines[dips][np.argsort(values[dips], kind="stable")[:_MAX_STARTS]]
