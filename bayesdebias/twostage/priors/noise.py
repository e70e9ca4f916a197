"""The noise in a freed fit's estimates, and their uncertainty from what the fit holds fixed."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from bayesdebias.bayes import Likelihood
from bayesdebias.numerics import Bools, Floats, safe_scale
from bayesdebias.twostage.correction.estimates import Sensitivity
from bayesdebias.twostage.priors.freed_fit import FEWEST_DEGREES, FreedFit, Point
from bayesdebias.twostage.priors.least_squares import SparseLeastSquares
from bayesdebias.twostage.priors.stated_scale import StatedScale

_FITTED_EXACTLY = 1e-6  # one minus the leverage, below which a residual is only rounding
_MOST_SOURCES = 24
_STEP = 0.01  # posterior standard deviations: linear, and yet clear of single precision


@dataclass(frozen=True)
class ErrorSizes:
    """The standard deviation of each row's standardised error."""

    sizes: Floats
    measured: Floats  # the residuals' weight in each row's variance; the model's word has the rest
    stated: Mapping[str, StatedScale]  # the scales that the model gives, and residuals can check
    level: float  # the variance of a typical row, relative to the model's
    from_residual: Bools  # rows whose own residual gives it; the rest borrow their factor's


class NoiseRoot(LinearOperator):
    """The matrix G K diag(e), which turns independent errors into the entries' noise."""

    def __init__(self, slopes: sparse.csr_array, solver: SparseLeastSquares, sizes: Floats) -> None:
        super().__init__(float, (slopes.shape[0], len(sizes)))
        self.slopes, self.solver, self.sizes = slopes, solver, sizes

    def _matmat(self, errors: Floats) -> Floats:
        return self.slopes @ self.solver.solve(self.sizes[:, None] * errors)

    def _rmatmat(self, weights: Floats) -> Floats:
        return self.sizes[:, None] * self.solver.solve_transposed(self.slopes.T @ weights)


def error_sizes(fit: FreedFit) -> ErrorSizes:
    """Take each row's error from its residual, r / √(1 - h) (HC2).

    The posterior of a learned scale is bent by a wrong prior on the effects, and these residuals
    are not. A scale that the model states is averaged with them, by the chance that it is right.
    """
    factor, leverage = fit.factor_of_row, fit.leverage
    has_residual = 1 - leverage > _FITTED_EXACTLY
    hc2 = np.abs(fit.residuals) / np.sqrt(np.where(has_residual, 1 - leverage, np.inf))
    enough = fit.degrees >= FEWEST_DEGREES
    measured, stated = enough[factor] * 1.0, {}
    for k in np.flatnonzero(fit.is_stated & enough):
        rows = has_residual & (factor == k)
        scale = stated[fit.factors[k]] = StatedScale.of(hc2[rows], leverage[rows])
        measured[factor == k] = scale.doubt
    own = enough[factor] & has_residual
    pooled = fit.dispersion[factor]
    return ErrorSizes(
        np.sqrt(1 - measured + measured * np.where(own, hc2**2, pooled)),
        measured,
        stated,
        float(leverage @ (1 - measured + measured * pooled) / leverage.sum()),
        own,
    )


def noise_root(
    fit: FreedFit, slopes: sparse.csr_array, sizes: Floats
) -> sparse.csr_array | NoiseRoot:
    """Give R, whose R R' is the covariance of the entries that have these ``slopes``."""
    solver = fit.solver.as_sparse()
    if solver is None or np.bincount(slopes.indices, minlength=1).max() > 2 * len(fit.sets) + 2:
        return NoiseRoot(slopes, fit.solver, sizes)
    root = (slopes @ solver @ sparse.diags_array(sizes)).tocsr()
    if np.bincount(root.indices, minlength=1).max() > 1:
        return root
    return sparse.diags_array(np.sqrt(root.multiply(root).sum(axis=1))).tocsr()


def model_variances(fit: FreedFit, slopes: sparse.csr_array, known: Bools) -> Floats:
    """Give each entry's noise variance by the model, net of a level that linked entries share."""
    variances = fit.solver.paired(slopes, slopes)
    if fit.solver.as_sparse() is None and np.count_nonzero(known) > 1:
        weights = np.where(known & (variances > 0), 1 / safe_scale(variances), 0.0)
        influence = fit.solver.solve_transposed(slopes.T @ (weights / safe_scale(weights.sum())))
        variances += influence @ influence - 2 * (slopes @ fit.solver.solve(influence))
    return np.where(known, variances.clip(0), np.inf)


def sensitivities(
    fit: FreedFit, errors: ErrorSizes, variances: Mapping[str, Floats], log_error: float
) -> list[Sensitivity]:
    """Repeat the fit a small step along each axis of the posterior of what it holds fixed.

    Intercepts, loadings and scales set the effects' level and units, and the size of their noise.
    ``log_error`` is the residuals' own uncertainty about the log of that noise's variance.
    """
    point = fit.likelihood.point
    found = [Sensitivity({}, log_error)] if log_error > 0 else []
    axes = _posterior_axes(fit)
    if not axes:
        return found
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(errors.sizes))
    probe, scales = signs * errors.sizes, fit.residuals_at(point)[1]
    noise = fit.solver.solve(probe)

    def refit(start: Point) -> tuple[dict[str, Floats], float]:
        """Give the estimates from this start, and the log of a sample of their noise variance."""
        new_scales = fit.residuals_at(start)[1]
        added = probe * np.where(errors.measured > 0, scales / new_scales, 1.0)
        plain = _newton_step(fit, fit.moved(start, fit.move), 0.0)
        noisy = _newton_step(fit, fit.moved(start, fit.move + noise), added)
        squares = [
            (noisy[n] - plain[n]) ** 2 / np.where(v > 0, v, np.inf) for n, v in variances.items()
        ]
        return plain, float(np.log(safe_scale(np.concatenate(squares).sum())))

    base, base_log = refit(point)
    for axis in axes:
        moved, log = refit({name: point[name] + _STEP * axis.get(name, 0) for name in point})
        changes = {name: (moved[name] - base[name]) / _STEP for name in base}
        found.append(Sensitivity(changes, (log - base_log) / _STEP))
    return found


def held_unknowns(fit: FreedFit) -> list[str]:
    """List the unknowns that the fit uses and does not estimate."""
    likelihood = fit.likelihood
    used = [*likelihood.parents(fit.factors), *likelihood.behind(likelihood.names)]
    return [name for name in dict.fromkeys(used) if name not in fit.freed]


def _newton_step(fit: FreedFit, start: Point, added: Floats | float) -> dict[str, Floats]:
    step = fit.solver.solve(fit.residuals_at(start)[0] + added)
    return fit.likelihood.generated(fit.moved(start, step))


def _posterior_axes(fit: FreedFit) -> list[dict[str, Floats]]:
    """Find how every unknown moves with each independent source of uncertainty in what is held."""
    likelihood, held = fit.likelihood, held_unknowns(fit)
    is_open = fit.solver.null.shape[1] > 0
    if not held and not is_open:
        return []
    draws = _flat_draws(likelihood, [*held, *fit.freed])
    parameters = [name for name in fit.freed if name not in fit.sets] if is_open else []
    sources = [draws[name] for name in (*held, *parameters) if name in draws]
    if fit.solver.null.shape[1] > fit.solver.pinned:  # crossed sets share a level
        sources += [draws[name].mean(axis=1, keepdims=True) for name in fit.sets if name in draws]
    if not sources:
        return []
    scores = _independent_scores(np.hstack(sources))
    moves = {name: scores.T @ values / len(values) for name, values in draws.items()}
    return [
        {name: move[k].reshape(likelihood.point[name].shape) for name, move in moves.items()}
        for k in range(scores.shape[1])
    ]


def _flat_draws(likelihood: Likelihood, names: list[str]) -> dict[str, Floats]:
    found = {
        name: likelihood.draws(name) for name in names if likelihood.point[name].dtype.kind == "f"
    }
    return {name: one.reshape(len(one), -1) for name, one in found.items() if one is not None}


def _independent_scores(draws: Floats) -> Floats:
    """Whiten draws (S, p); if p is large, take random sums that have the same total covariance."""
    standard = (draws - draws.mean(axis=0)) / safe_scale(draws.std(axis=0))
    left, values, right = np.linalg.svd(standard, full_matrices=False)
    kept = values > 1e-6 * np.sqrt(len(draws))
    left, right = np.sqrt(len(draws)) * left[:, kept], right[kept]
    mixing = np.random.default_rng(0).standard_normal((draws.shape[1], _MOST_SOURCES))
    if kept.sum() <= _MOST_SOURCES:  # with signs that do not depend on the order of the draws
        return left * np.sign(right @ mixing[:, 0])
    return left @ (right @ mixing) / np.sqrt(_MOST_SOURCES)
