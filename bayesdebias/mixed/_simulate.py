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
from bayesdebias.numerics import Floats, safe_scale, single_thread, stream
from bayesdebias.results import About, Result, Simulator, Trial

Noise = Callable[[np.random.Generator], Floats]

_MOST_LINEAR = 300  # columns of W for the comparison, which must stay cheap beside the learners
_RANK = 1e-8  # a singular value of standardised columns, relative to the largest, that is rounding


def lmm_simulator(problem: LinearProblem, beta: Floats) -> Simulator:
    """Simulate at β, with the variances of REML, since the likelihood's own are shrunk."""
    noise = _noise(problem.structure, _restricted(problem.structure, problem.data))
    return functools.partial(_lmm_trial, problem, beta, noise)


def plmm_simulator(problem: CrossFitting, beta: Floats, g: Floats, w: pd.DataFrame) -> Simulator:
    """Simulate at β, with the fitted g and the variances of what it leaves."""
    x = problem.data[:-1]
    partial = problem.data[-1] - beta @ x
    centred = _one_function(problem, g - g.mean())
    columns = [np.ones(len(g)), *([centred] if centred.any() else []), partial]
    fit = _restricted(problem.structure, np.array(columns))
    # A learner's ĝ is shrunk or noisy. So scaled, it has the variance that it shares with g.
    mean = beta @ x + partial.mean() + max(fit.beta[-1], 0.0) ** 0.5 * centred
    noise = _noise(problem.structure, fit)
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
            learned = problem.learners.predict(data, everyone, everyone, inner, problem.units, rng)[
                0
            ][-1]
    except InputError:  # a classifier of the outcome cannot learn ĝ
        return g
    return learned - learned.mean() if np.ptp(learned) > _RANK * np.ptp(g) else np.zeros(len(g))


def _restricted(structure: Nesting, data: Floats) -> MixedFit:
    try:
        return estimate(structure, data, reml=True)
    except BayesDebiasError:
        return estimate(structure, data, reml=False)


def _noise(structure: Nesting, fit: MixedFit) -> Noise:
    return functools.partial(_draw, structure, fit.optimum.factor, fit.rho, fit.sigma2**0.5)


def _draw(
    structure: Nesting, factor: Floats, rho: float, sigma: float, rng: np.random.Generator
) -> Floats:
    return sigma * draw_errors(structure, factor, rho, rng)


def _lmm_trial(
    problem: LinearProblem, beta: Floats, noise: Noise, rng: np.random.Generator
) -> Trial:
    """Refit, beside least squares that ignores the groups."""
    x = problem.data[:-1]
    y = beta @ x + noise(rng)
    log = WarningLog()
    found = fit_linear(replace(problem, data=np.vstack([x, y])), log)
    influence = least_squares_influence(x)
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
