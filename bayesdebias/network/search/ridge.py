"""The quasi-likelihood along its ridge, which guides the search and ranks the roots.

For each τ, one α maximises the likelihood. Where M = W, that ridge keeps α + τ nearly constant,
and it often has several peaks.

The homoskedastic equations (4.10) are the gradient of a likelihood only if tr(QT) is free of τ,
as with row-normalised networks or no groups. In general the objective is

    -N/2 log σ²(α, τ) + α tr(QT) - Σ log|exp(τM)1| - ∫ α*(s) d tr(QT(s)),

with α* on the ridge. The integral runs from 0 to τ, and makes the stationary points the roots.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from bayesdebias.network.estimator.model import NetworkModel
from bayesdebias.numerics import Floats

# Parameters are in units of the network's growth rate.
LIMIT = 20.0  # beyond this, exp(αW) leaves too few digits
_SPAN = 4.0  # of τ on each side, always covered
_INNER = 2.0
_FINE = 0.125
_LEVEL = 1e-3  # a rise that is only the error of a point on the ridge
NEAR = 6.0  # log-likelihood below the top within which a point could compete with it


@dataclass(frozen=True)
class Crest:
    """The best α for one τ."""

    tau: float
    alpha: float
    height: float  # the objective without its integral
    width: float  # the standard error of α, were τ known
    trace: float  # tr(QT)


class Ridge:
    """The ridge on a grid of τ: wide and coarse, then fine wherever it is high."""

    def __init__(self, model: NetworkModel) -> None:
        self.model = model
        origin = climb(model, 0.0, 0.0)
        self._set([origin])
        if model.has_tau:
            self._set([*self._walk(origin, -1), origin, *self._walk(origin, 1)])
        if len(self.tau) > 1:
            self._set(self.crests + self._refine())

    def objective(self, alphas: Floats, tau: float) -> Floats:
        """Evaluate the objective for several values of α."""
        squares = np.sum(
            self.model.at(tau).residuals(self.model.outcomes(alphas, tau)) ** 2, axis=0
        )
        return _height(self.model, alphas, tau, squares) - self._integral(tau)

    def crest(self, tau: float) -> Crest:
        """Find the ridge between the points of the grid."""
        return climb(self.model, tau, float(np.interp(tau, self.tau, self.alpha)))

    def peaks(self) -> Floats:
        """List the positions of the local maxima on the grid, highest first."""
        padded = np.concatenate([[-np.inf], self.height, [-np.inf]])
        found = np.flatnonzero((self.height >= padded[:-2]) & (self.height >= padded[2:]))
        return found[np.argsort(-self.height[found], kind="stable")]

    def _set(self, crests: list[Crest]) -> None:
        self.crests = sorted(crests, key=lambda crest: crest.tau)
        self.tau, self.alpha, height, trace = np.array(
            [(crest.tau, crest.alpha, crest.height, crest.trace) for crest in self.crests]
        ).T
        self._integral = lambda tau: 0.0
        if len(crests) > 1:
            slope = self.alpha * CubicSpline(self.tau, trace)(self.tau, 1)
            area = CubicSpline(self.tau, slope).antiderivative()
            self._integral = lambda tau: area(tau) - area(0.0)
        self.height = height - self._integral(self.tau)

    def _walk(self, origin: Crest, direction: int) -> list[Crest]:
        """Follow the ridge across the span, and on until it is well past its last high point."""
        gain = 0.0
        best = 0.0
        best_tau = 0.0
        path = [origin]
        slope = 0.0 if self.model.separate else -1.0
        while abs((last := path[-1]).tau) < LIMIT:
            step = direction * (0.5 if abs(last.tau) < _INNER else 1.0)
            crest = climb(self.model, last.tau + step, last.alpha + slope * step)
            if not np.isfinite(crest.height):
                break
            path.append(crest)
            slope = (crest.alpha - last.alpha) / step
            integral = (crest.trace - last.trace) * (crest.alpha + last.alpha) / 2
            rise = crest.height - last.height - integral
            gain += rise
            if gain > best + _LEVEL:
                best = gain
                best_tau = crest.tau
            past = gain < best - 2 * NEAR or abs(crest.tau - best_tau) >= _SPAN
            if abs(crest.tau) >= _SPAN and rise < _LEVEL and past:
                break
        return path[1:]

    def _refine(self) -> list[Crest]:
        """Subdivide the grid around its high points, where it could hide a second peak."""
        high = self.height > self.height.max() - NEAR
        high[self.peaks()[:3]] = high[np.argsort(-self.height)[:3]] = True
        cells = np.flatnonzero(high[:-1] | high[1:])
        taus = np.concatenate([np.arange(self.tau[i], self.tau[i + 1], _FINE)[1:] for i in cells])
        guesses = CubicSpline(self.tau, self.alpha)(taus)
        crests = (climb(self.model, *start) for start in zip(taus, guesses, strict=True))
        return [crest for crest in crests if np.isfinite(crest.height)]


def climb(model: NetworkModel, tau: float, alpha: float) -> Crest:
    """Maximise the objective over α by Newton's method.

    The steps minimise the sum of squares of exp(cα) times the residuals, with c = -tr(QT) / N,
    which is close to a parabola even where its logarithm is a narrow spike.
    """
    fixed = model.at(tau)
    c = -fixed.trace / model.dof
    for _ in range(60):
        alpha = min(max(alpha, -LIMIT), LIMIT)
        residuals = fixed.residuals(model.outcome(alpha, tau, 3))
        product_rule = np.array([[1, c, c**2], [0, 1, 2 * c], [0, 0, 1]])
        gram = product_rule.T @ (residuals.T @ residuals) @ product_rule
        curvature = max(gram[1, 1] + gram[0, 2], gram[1, 1] / 4)
        if not (np.isfinite(gram).all() and curvature > 0 and gram[0, 0] > 0):
            return Crest(tau, alpha, -np.inf, np.inf, fixed.trace)
        step = -gram[0, 1] / curvature
        width = math.sqrt(gram[0, 0] / curvature / model.dof)
        height = float(_height(model, alpha, tau, gram[0, 0]))
        if abs(step) < min(0.2 * width, 0.02):
            return Crest(tau, alpha + step, height + (step / width) ** 2 / 2, width, fixed.trace)
        if abs(alpha) == LIMIT and step * alpha > 0:
            break
        alpha += min(max(step, -1.0), 1.0)
    return Crest(tau, alpha, height, width, fixed.trace)


def _height(model: NetworkModel, alpha: Floats | float, tau: float, squares: Floats) -> Floats:
    fixed = model.at(tau)
    fit = -model.dof / 2 * (np.log(2 * np.pi * squares / model.dof) + 1)
    return fit + alpha * fixed.trace + fixed.log_jacobian
