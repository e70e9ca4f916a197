"""Outcomes simulated from a fit on its own regressors, and refitted: the trials of `check`.

The true effects should have the spread, and the dependence on the regressors, that the data show.
Fitted effects are too noisy for that, and posterior means too smooth. So a normal regression of
the effects on the units' means is fitted by maximum likelihood and then reshaped to the data, and
each trial draws every unit's effect from its posterior under that law. The units of a declared
cluster share a part of each period's noise.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special, stats

from bayesdebias._errors import WarningLog
from bayesdebias.differencing.model.design import DiscretePanel
from bayesdebias.differencing.model.family import LinkTable
from bayesdebias.differencing.model.histories import PanelRows
from bayesdebias.differencing.moments.equations import UNDERFLOW
from bayesdebias.differencing.solve.fit import AFDOptions, PanelFit, fit_panel
from bayesdebias.numerics import (
    Floats,
    Ints,
    SharedShocks,
    ceil_div,
    column_scales,
    demean,
    draw_nodes,
    group_sums,
    reshaped_posteriors,
    single_thread,
    stream,
)
from bayesdebias.results import Result, Trial

_GRID = np.linspace(-10, 10, 81)  # in units of noise; further out, an outcome is all but certain
_SPREADS = (0.15, 5.0)  # of the effects given the means: from what the grid resolves to what fits
_FITTED_UNITS = 5000  # enough to fit the law to about 2%
_CHUNK_ROWS = 10_000  # evaluated on the grid at a time
_FLAT = 1e-6  # a combination of the means that varies less is constant


@dataclass(frozen=True)
class AFDSimulator:
    """Draws a sample at the estimates, and refits it."""

    design: DiscretePanel
    options: AFDOptions
    theta: Floats
    report: Callable[[PanelFit, WarningLog], Result]
    grid: Floats  # of the effect plus the unit's mean index
    cumulative: Floats  # (units, grid): the distribution function of each unit's posterior
    shocks: SharedShocks

    @classmethod
    def of(
        cls, solved: PanelFit, report: Callable[[PanelFit, WarningLog], Result]
    ) -> "AFDSimulator":
        """Prepare from a fit; ``report`` labels a refit with its warnings."""
        design = replace(solved.problem.design, table=None)
        theta = solved.fit.root.x
        table = design.outcome.family.valid_table(theta)
        centre, scale = table.spread()
        grid = centre + scale * _GRID
        with single_thread():
            likelihood = _log_likelihood(design.rows, table, theta, grid)
            log_prior = _normal_law(likelihood, _predictors(design))
            cumulative = reshaped_posteriors(log_prior, likelihood)
            shocks = _shocks(design, table, theta, grid[draw_nodes(cumulative, stream(0))])
        given = None if solved.options.prior is None else solved.problem.prior
        options = replace(solved.options, prior=given, n_jobs=1)
        return cls(design, options, theta, report, grid, cumulative, shocks)

    def draw_effects(self, rng: np.random.Generator) -> Floats:
        """Draw each unit's effect plus its mean index."""
        return self.grid[draw_nodes(self.cumulative, rng)]

    def __call__(self, rng: np.random.Generator) -> Trial:
        """Run one trial."""
        design = self.design
        table = design.outcome.family.valid_table(self.theta)
        effects = self.draw_effects(rng)
        rows = draw_outcomes(design.rows, table, self.theta, effects, self.shocks.draw(rng))
        log = WarningLog()
        solved = fit_panel(replace(design, rows=rows), self.options, log, progress=False)
        truth = dict(zip(design.terms, self.theta / design.scales, strict=True))
        return Trial(self.report(solved, log), truth)


def draw_outcomes(
    rows: PanelRows, table: LinkTable, theta: Floats, effects: Floats, noise: Floats
) -> PanelRows:
    """Turn each row's standard normal ``noise`` into its outcome, with lags period by period.

    ``effects`` include each unit's mean index. The initial conditions stay as they are.
    """
    fixed = rows.x.shape[1] - rows.lags
    base = _centred_index(rows, theta) + effects[rows.unit]
    if not rows.lags:
        return replace(rows, y=_quantiles(table, base, rows.trials, noise))
    x = rows.x.copy()
    y = np.empty_like(rows.y)
    place = np.arange(len(y)) - np.searchsorted(rows.run, rows.run)
    for period in range(place.max() + 1):
        now = np.flatnonzero(place == period)
        if period:
            x[now, fixed] = rows.lag_values[y[now - 1]]
            x[now, fixed + 1 :] = x[now - 1, fixed:-1]
        index = base[now] + x[now, fixed:] @ theta[fixed : x.shape[1]]
        y[now] = _quantiles(table, index, rows.trials[now], noise[now])
    return replace(rows, x=x, y=y)


def _quantiles(table: LinkTable, index: Floats, trials: Ints, noise: Floats) -> Ints:
    p = table.at(index, np.zeros(1))[:, :, 0, 0]
    p = p / p.sum(axis=1, keepdims=True)
    levels = special.ndtr(noise)
    if trials.max() > 1:
        return stats.binom.ppf(levels, trials, p[:, 1]).astype(np.int64)
    return (p.cumsum(axis=1)[:, :-1] < levels[:, None]).sum(axis=1)


def _shocks(
    design: DiscretePanel, table: LinkTable, theta: Floats, effects: Floats
) -> SharedShocks:
    """Measure the noise that the units of a cluster share, given their observed lags."""
    rows = design.rows
    periods = None if design.time is None else design.sample.ids(design.time).codes
    index = _observed_index(rows, theta) + effects[rows.unit]
    outcome = functools.partial(_quantiles, table, index, rows.trials)
    return SharedShocks.of(design.dependence.clusters, periods, rows.unit, rows.y, outcome)


def _observed_index(rows: PanelRows, theta: Floats) -> Floats:
    """Add the observed lags to the centred index."""
    lags = slice(rows.x.shape[1] - rows.lags, rows.x.shape[1])
    return _centred_index(rows, theta) + rows.x[:, lags] @ theta[lags]


def _centred_index(rows: PanelRows, theta: Floats) -> Floats:
    """Give the index of the regressors, without the lags, less its unit's mean."""
    fixed = rows.x.shape[1] - rows.lags
    return demean(rows.x[:, :fixed] @ theta[:fixed], rows.unit)


def _log_likelihood(rows: PanelRows, table: LinkTable, theta: Floats, grid: Floats) -> Floats:
    """Evaluate each unit's whole history at every effect of the grid, up to a constant."""
    index = _observed_index(rows, theta)
    total = np.zeros((len(rows.weights), len(grid)))
    for start in range(0, len(index), _CHUNK_ROWS):
        part = slice(start, start + _CHUNK_ROWS)
        log_p = np.log(np.maximum(table.at(index[part], grid)[:, :, 0], UNDERFLOW))
        y = rows.y[part]
        if log_p.shape[1] == 2:
            own = y[:, None] * log_p[:, 1] + (rows.trials[part] - y)[:, None] * log_p[:, 0]
        else:
            own = log_p[np.arange(len(y)), y]
        units = rows.unit[part]
        total[units[0] : units[-1] + 1] += group_sums(own, units - units[0])
    return total


def _predictors(design: DiscretePanel) -> Floats:
    """Make an orthonormal basis of a constant, the units' mean regressors and initial outcomes."""
    centred = design.means - design.means[0]
    centred -= centred.mean(axis=0)
    left, singular, _ = np.linalg.svd(centred / column_scales(centred), full_matrices=False)
    basis = left[:, singular > _FLAT * np.sqrt(len(left))] * np.sqrt(len(left))
    return np.column_stack([np.ones(len(basis)), basis])


def _normal_law(log_likelihood: Floats, predictors: Floats) -> Floats:
    """Fit effect ~ N(predictors γ, σ²) on the grid, and give each unit's log prior under it."""

    def law(parameters: Floats, units: slice) -> tuple[Floats, Floats]:
        z = (_GRID - (predictors[units] @ parameters[1:])[:, None]) / parameters[0]
        return z, special.log_softmax(-(z**2) / 2, axis=1)

    def loss(parameters: Floats) -> tuple[float, Floats]:
        z, log_prior = law(parameters, fitted)
        joint = log_prior + log_likelihood[fitted]
        evidence = special.logsumexp(joint, axis=1)
        pull = (np.exp(joint - evidence[:, None]) - np.exp(log_prior)) * z / parameters[0]
        gradient = np.append((pull * z).sum(), pull.sum(axis=1) @ predictors[fitted])
        return -evidence.mean(), -gradient / len(evidence)

    fitted = slice(None, None, ceil_div(len(predictors), _FITTED_UNITS))
    count = predictors.shape[1]
    bounds = [_SPREADS] + [(_GRID[0], _GRID[-1])] * count
    found = optimize.minimize(loss, np.append(1.0, np.zeros(count)), jac=True, bounds=bounds)
    return law(found.x, slice(None))[1]
