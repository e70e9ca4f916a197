"""Outcomes simulated on the user's own panel, for `Result.check`."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bayesdebias.numerics import (
    Floats,
    Ints,
    SharedShocks,
    draw_nodes,
    group_sums,
    reshaped_posteriors,
    safe_scale,
    stream,
)
from bayesdebias.orthogonal._result import QuickPlugIn
from bayesdebias.orthogonal.panel.binary import BinaryPanel
from bayesdebias.orthogonal.panel.gaussian import LinearPanel
from bayesdebias.orthogonal.splits.crossfit import Plan
from bayesdebias.results import Result, Trial

_NODES = np.linspace(-4, 4, 81)  # in standard deviations of a normal law across units


@dataclass(frozen=True)
class BinaryTruth:
    """Slopes at the estimates, and effects from their posteriors under a law fitted to them."""

    panel: BinaryPanel
    index: Floats
    cumulative: Floats  # (units, nodes): the distribution function of each unit's posterior
    shocks: SharedShocks

    @classmethod
    def of(cls, panel: BinaryPanel, params: Floats, periods: Ints | None) -> "BinaryTruth":
        """Find the posteriors, and the shocks that a cluster's units share."""
        prior = panel.prior
        index = panel.x @ np.linalg.solve(panel.axes, params) + prior.mean[panel.units]
        log_likelihood = [
            np.bincount(panel.units, panel.link.log_series(panel.sign * (index + shift), 0)[0])
            for shift in prior.sd * _NODES
        ]
        cumulative = _posteriors(np.transpose(log_likelihood))
        limits = _limits(panel, index, cumulative, stream(0))
        shocks = SharedShocks.of(
            panel.clusters.clusters, periods, panel.units, panel.sign, lambda z: np.sign(z - limits)
        )
        return cls(panel, index, cumulative, shocks)

    def draw(self, rng: np.random.Generator) -> BinaryPanel:
        """Draw the effects, and then the outcomes."""
        limits = _limits(self.panel, self.index, self.cumulative, rng)
        sign = np.where(self.shocks.draw(rng) > limits, 1.0, -1.0)
        return replace(self.panel, sign=sign, prior_start=self.panel.prior.optimum)


def _posteriors(log_likelihood: Floats) -> Floats:
    return reshaped_posteriors(
        np.broadcast_to(-(_NODES**2) / 2, log_likelihood.shape), log_likelihood
    )


def _limits(
    panel: BinaryPanel, index: Floats, cumulative: Floats, rng: np.random.Generator
) -> Floats:
    """Draw the effects, and give the normal noise above which each row's outcome is one."""
    nodes = _NODES[draw_nodes(cumulative, rng)]
    return -special.ndtri(panel.link.cdf(index + panel.prior.sd * nodes[panel.units]))


@dataclass(frozen=True)
class GaussianTruth:
    """Effects without their noise, and errors with a variance for each period times one by unit."""

    panel: LinearPanel
    params: Floats  # ends with the mean variance of the errors that are drawn
    effects: Floats  # by row
    scales: Floats  # by row: its period's standard deviation
    variances: Floats  # by node, relative to the period's
    cumulative: Floats  # (units, nodes): the distribution function of each unit's posterior
    shocks: SharedShocks

    @classmethod
    def of(cls, panel: LinearPanel, params: Floats, periods: Ints | None) -> "GaussianTruth":
        """Fit the variances, and the shocks that a cluster's units share."""
        errors = panel.errors(params)
        free = 1 - 1 / np.bincount(panel.spells)[panel.spells]
        scales = panel.error_scales(params)
        variances, cumulative = unit_variances(errors, scales, panel.spells, panel.units)
        relative = (np.diff(cumulative, prepend=0.0) @ variances)[panel.units]
        variance = np.average(scales**2, weights=free)
        scales = scales * np.sqrt(variance / np.average(scales**2 * relative, weights=free))
        typical = scales * np.sqrt(relative)
        shocks = SharedShocks.of(
            panel.clusters.clusters, periods, panel.units, errors, lambda z: typical * z
        )
        effects = true_effects(panel, params, typical)
        truth = np.append(params[:-1], variance)
        return cls(panel, truth, effects, scales, variances, cumulative, shocks)

    def draw(self, rng: np.random.Generator) -> LinearPanel:
        """Draw the units' variances and the errors, and run the model forward."""
        relative = np.sqrt(self.variances[draw_nodes(self.cumulative, rng)])
        errors = self.scales * relative[self.panel.units] * self.shocks.draw(rng)
        return self.panel.driven_by(self.params, self.effects + errors)


@dataclass(frozen=True)
class PanelSimulator:
    """Draws a sample, and refits it on new splits."""

    plan: Plan
    model: BinaryTruth | GaussianTruth
    params: Floats
    refit: Callable[[Plan], Result]
    plug_in: QuickPlugIn | None = None  # a Gaussian fit holds its own

    @classmethod
    def of(
        cls, plan: Plan, params: Floats, periods: Ints | None, refit: Callable[[Plan], Result]
    ) -> "PanelSimulator":
        """Take the estimates as the truth; ``periods`` codes each row's, if they are known."""
        if isinstance(plan.design, BinaryPanel):
            binary = BinaryTruth.of(plan.design, params, periods)
            return cls(plan, binary, params, refit, QuickPlugIn.of(plan))
        model = GaussianTruth.of(plan.design, params, periods)
        return cls(plan, model, model.params, refit)

    def __call__(self, rng: np.random.Generator) -> Trial:
        """Simulate one sample, and fit it."""
        drawn = self.model.draw(rng)
        plan = replace(
            self.plan, design=drawn, seed=int(rng.integers(2**62)), n_jobs=1, progress=False
        )
        fit = self.refit(plan)
        plug_in = None if self.plug_in is None else self.plug_in(fit, plan)
        return Trial(fit, dict(zip(drawn.terms, self.params, strict=True)), plug_in)


def unit_variances(
    errors: Floats, scales: Floats, spells: Ints, units: Ints
) -> tuple[Floats, Floats]:
    """Give a grid of variances relative to the periods', and each unit's posterior on it.

    Their law starts as a lognormal, with the dispersion that the mean squares show beyond chance.
    ``errors`` are less their spell's mean, and ``scales`` are their periods' standard deviations.
    """
    weights = scales**-2
    level = np.bincount(spells, weights * errors) / np.bincount(spells, weights)
    squares = np.bincount(units, weights * (errors - level[spells]) ** 2)
    dof = np.bincount(units, 1 - 1 / np.bincount(spells)[spells])
    squares *= dof.sum() / squares.sum()
    dispersion = np.sum(squares**2 / (dof + 2)) / dof.sum() - 1
    spread = np.sqrt(np.log1p(max(dispersion, 0.0)))
    logs = spread * _NODES - spread**2 / 2
    log_likelihood = -(np.outer(dof, logs) + np.outer(squares, np.exp(-logs))) / 2
    return np.exp(logs), _posteriors(log_likelihood)


def true_effects(panel: LinearPanel, params: Floats, scales: Floats) -> Floats:
    """Take the noise out of the spread of the estimated effects, and give them by row.

    What initial values and regressors predict of the effects is free of noise, and is kept.
    """
    lengths = np.bincount(panel.spells)
    first = np.cumsum(lengths) - lengths
    effects = panel.effects(params)[first]
    means = group_sums(panel.x[:, panel.lags :], panel.spells) / lengths[:, None]
    known = np.column_stack([panel.x[first, : panel.lags], means])
    known = (known - known.mean(axis=0)) / safe_scale(panel.x.std(axis=0))
    known = np.column_stack([np.ones(len(known)), known])
    predicted = known @ np.linalg.lstsq(known, effects)[0]
    rest = effects - predicted
    noise = np.bincount(panel.spells, scales**2) / lengths**2
    signal = max(np.mean(rest**2 - noise), 0.0)
    return (predicted + rest * np.sqrt(signal / (signal + noise)))[panel.spells]
