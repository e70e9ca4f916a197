"""Outcomes from a fitted mixed model, for ``check()``."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesdebias._errors import BayesDebiasError, InputError, WarningLog
from bayesdebias.mixed._lmm_fit import LinearProblem, fit_linear
from bayesdebias.mixed._plmm_warnings import warn_plmm
from bayesdebias.mixed.dml.algorithm import CrossFitting, cross_fit
from bayesdebias.mixed.learner.adjustment import one_hot, one_hot_width
from bayesdebias.mixed.linear.estimate import MixedFit, estimate
from bayesdebias.mixed.linear.inference import least_squares_influence
from bayesdebias.mixed.linear.structure import Nesting, draw_errors
from bayesdebias.numerics import (
    Floats,
    Ints,
    column_scales,
    rows_by_group_size,
    safe_scale,
    single_thread,
    stream,
)
from bayesdebias.results import About, Result, Simulator, Trial

Noise = Callable[[np.random.Generator], Floats]

_MOST_LINEAR = 300  # columns of W for the comparison, which must stay cheap beside the learners
_RANK = 1e-8  # a singular value of standardised columns, relative to the largest, that is rounding


def lmm_simulator(problem: LinearProblem, beta: Floats) -> Simulator:
    """Simulate at β, with the variances of REML, since the likelihood's own are shrunk."""
    structure = problem.structure
    fit = _restricted(structure, problem.data)
    x = problem.data[:-1]
    noise = _normal_noise(fit)
    if problem.clusters is not None:
        residuals = np.append(-fit.beta, 1.0) @ problem.data
        noise = _wild_noise(fit, x, residuals, structure.top.spread(problem.clusters))
    return functools.partial(_lmm_trial, problem, beta, noise, least_squares_influence(x))


def plmm_simulator(problem: CrossFitting, beta: Floats, g: Floats, w: pd.DataFrame) -> Simulator:
    """Simulate at β, with the fitted g and the variances of what it leaves."""
    x = problem.data[:-1]
    partial = problem.data[-1] - beta @ x
    centred = _one_function(problem, g - g.mean())
    columns = [np.ones(len(g)), *([centred] if centred.any() else []), partial]
    fit = _restricted(problem.structure, np.array(columns))
    # A learner's ĝ is shrunk or noisy. So scaled, it has the variance that it shares with g.
    mean = beta @ x + partial.mean() + max(fit.beta[-1], 0.0) ** 0.5 * centred
    noise = _normal_noise(fit)
    if problem.robust:
        residuals = np.append(-fit.beta, 1.0) @ fit.data
        noise = _wild_noise(fit, np.vstack([fit.data[:-1], x]), residuals, problem.units)
    problem = replace(problem, learners=replace(problem.learners, memory={}))
    return functools.partial(_plmm_trial, problem, beta, mean, noise, _linear_terms(w))


def _one_function(problem: CrossFitting, g: Floats) -> Floats:
    """Learn the centred ĝ from all rows: out of fold, it is another function of W in each fold."""
    if not g.any():
        return g
    everyone = np.ones(len(g), dtype=bool)
    inner = problem.structure.levels[0].groups
    data = np.vstack([problem.data[:-1], g])
    rng = stream(problem.seed, 4)
    try:
        with single_thread():
            found, _ = problem.learners.predict(data, everyone, everyone, inner, problem.units, rng)
    except InputError:  # the learners took the real data, so it is the new outcome that they refuse
        raise InputError(
            f"check() simulates a continuous {problem.learners.names[-1]!r}, which its learner "
            "cannot take. To check the design, fit it with a regressor as the outcome's learner."
        ) from None
    learned = found[-1]
    return learned - learned.mean() if np.ptp(learned) > _RANK * np.ptp(g) else np.zeros(len(g))


def _restricted(structure: Nesting, data: Floats) -> MixedFit:
    try:
        return estimate(structure, data, reml=True)
    except BayesDebiasError:
        return estimate(structure, data, reml=False)


def _normal_noise(fit: MixedFit) -> Noise:
    """Draw from the fitted model, in which model-based standard errors trust."""
    return functools.partial(_draw, fit.structure, fit.optimum.factor, fit.rho, fit.sigma2**0.5)


def _draw(
    structure: Nesting, factor: Floats, rho: float, sigma: float, rng: np.random.Generator
) -> Floats:
    return sigma * draw_errors(structure, factor, rho, rng)


def _wild_noise(fit: MixedFit, x: Floats, residuals: Floats, clusters: Ints) -> Noise:
    """Give each cluster's residuals a random sign, which keeps any covariance within it.

    They first get back what fitting ``x`` (p, n) took from them, as in CR2. That lies in the span
    of the cluster's own x, so it need not be unwhitened.
    """
    white = fit.whiten(np.vstack([x, residuals]))
    scales = column_scales(white[:-1].T)
    basis, sizes, axes = np.linalg.svd(white[:-1].T / scales, full_matrices=False)
    kept = sizes > _RANK * sizes[0]
    basis = basis[:, kept]
    unwhitened = (x.T / scales) @ (axes[kept].T / sizes[kept])
    errors = residuals.copy()
    for rows in rows_by_group_size(clusters):
        left, singular, right = np.linalg.svd(basis[rows], full_matrices=False)
        free = 1 - singular**2
        growth = np.where(free > _RANK, safe_scale(free.clip(0)) ** -0.5 - 1, 0.0)
        lost = np.einsum("gnk,gn->gk", left, white[-1, rows]) * growth / safe_scale(singular)
        errors[rows] += np.einsum("gnp,gkp,gk->gn", unwhitened[rows], right, lost, optimize=True)
    return functools.partial(_flip, errors, clusters)


def _flip(errors: Floats, clusters: Ints, rng: np.random.Generator) -> Floats:
    return errors * rng.choice([-1.0, 1.0], clusters.max() + 1)[clusters]


def _lmm_trial(
    problem: LinearProblem, beta: Floats, noise: Noise, influence: Floats, rng: np.random.Generator
) -> Trial:
    """Refit, beside least squares that ignores the groups."""
    x = problem.data[:-1]
    y = beta @ x + noise(rng)
    log = WarningLog()
    found = fit_linear(replace(problem, data=np.vstack([x, y])), log)
    pooled = y @ influence
    sigma2 = np.sum((y - pooled @ x) ** 2) / (len(y) - len(x))
    return Trial(
        _result(problem.names, found.fit.beta, found.cov, found.dof, len(y), log.messages),
        dict(zip(problem.names, beta, strict=True)),
        _result(problem.names, pooled, sigma2 * influence.T @ influence, None, len(y)),
    )


def _plmm_trial(
    problem: CrossFitting,
    beta: Floats,
    mean: Floats,
    noise: Noise,
    linear: Floats | None,
    rng: np.random.Generator,
) -> Trial:
    """Refit on the same folds, beside a mixed model that is linear in W."""
    problem = replace(problem, data=np.vstack([problem.data[:-1], mean + noise(rng)]))
    names = problem.learners.names[:-1]
    log = WarningLog()
    found = cross_fit(problem, n_jobs=1, progress=False)
    warn_plmm(problem, found, log)
    usual = None
    if linear is not None:
        fit = estimate(problem.structure, np.vstack([linear, problem.data]), reml=False)
        own = slice(len(linear), None)
        usual = _result(names, fit.beta[own], fit.cov[own, own], None, len(mean))
    refit = _result(names, found.beta, found.cov, found.dof, len(mean), log.messages)
    return Trial(refit, dict(zip(names, beta, strict=True)), usual)


def _linear_terms(w: pd.DataFrame) -> Floats | None:
    """Give a basis (k, n) of the constant and W, or None where they are too many."""
    if one_hot_width(w) > min(_MOST_LINEAR, len(w) / 2):
        return None
    values = one_hot(w)
    values = (values - values.mean(axis=0)) / safe_scale(values.std(axis=0))
    basis, sizes, _ = np.linalg.svd(values, full_matrices=False)
    return np.vstack([np.ones(len(w)), basis[:, sizes > _RANK * sizes[0]].T])


def _result(
    names: Sequence[str],
    beta: Floats,
    cov: Floats,
    dof: Floats | None,
    nobs: int,
    warnings: Sequence[str] = (),
) -> Result:
    """Leave out the tables by row and by group, which a check does not read."""
    about = About("Refit on a simulated outcome", "as in the fit", warnings=warnings)
    return Result(names, beta, cov, dof=dof, nobs=nobs, about=about)
