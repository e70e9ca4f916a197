"""Outcomes simulated on the user's own panel, for `Result.check`."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bayesdebias.numerics import Floats, group_sums, safe_scale
from bayesdebias.orthogonal._result import quick_plug_in
from bayesdebias.orthogonal.panel.gaussian import LinearPanel
from bayesdebias.orthogonal.splits.crossfit import Plan
from bayesdebias.results import Result, Trial


@dataclass(frozen=True)
class PanelSimulator:
    """Draws outcomes at the estimates, with effects that have the spread the data show."""

    plan: Plan
    params: Floats
    refit: Callable[[Plan], Result]

    def __call__(self, rng: np.random.Generator) -> Trial:
        """Simulate one sample, and fit it."""
        panel = self.plan.design
        truth = self.params.copy()
        if isinstance(panel, LinearPanel):
            scales = panel.error_scales(truth)
            drawn = panel.driven_by(truth, rng.normal(true_effects(panel, truth, scales), scales))
            truth[-1] = np.average(scales**2, weights=1 - 1 / panel.ridge.scores.lengths)
        else:
            drawn = panel.drawn_at(truth, rng.normal(panel.prior.mean, panel.prior.sd), rng)
        plan = replace(
            self.plan, design=drawn, seed=int(rng.integers(2**62)), n_jobs=1, progress=False
        )
        fit = self.refit(plan)
        plug_in = None if isinstance(panel, LinearPanel) else quick_plug_in(fit, plan)
        return Trial(fit, dict(zip(panel.terms, truth, strict=True)), plug_in)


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
