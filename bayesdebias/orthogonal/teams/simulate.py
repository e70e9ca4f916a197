"""Output simulated on the user's own network of teams, for `Result.check`."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from bayesdebias.numerics import Floats
from bayesdebias.orthogonal._result import QuickPlugIn
from bayesdebias.orthogonal.splits.crossfit import Plan
from bayesdebias.orthogonal.teams.sample import Teams
from bayesdebias.results import Result, Trial

_LEAST_SIGNAL = 0.01  # of the estimated effects' variance; with none, γ would mean nothing


@dataclass(frozen=True)
class TeamSimulator:
    """Draws every team's output at the estimates and at fixed effects."""

    plan: Plan
    params: Floats
    effects: Floats
    refit: Callable[[Plan], Result]
    plug_in: QuickPlugIn

    def __call__(self, rng: np.random.Generator) -> Trial:
        """Simulate one sample, and fit it."""
        teams = self.plan.design.drawn_at(self.params, self.effects, rng)
        plan = replace(
            self.plan, design=teams, seed=int(rng.integers(2**62)), n_jobs=1, progress=False
        )
        fit = self.refit(plan)
        truth = dict(zip(Teams.terms, self.params, strict=True))
        return Trial(fit, truth, self.plug_in(fit, plan))


def true_effects(teams: Teams, solo_variance: float) -> Floats:
    """Make log effects with the variance, and the covariance within pairs, that the data show.

    Noise inflates the estimated effects' variance, but not their covariance. So each is shrunk,
    and then mixed with those of its teammates until the correlation is right.
    """
    seats = teams.members
    centre = teams.effects[seats].mean()
    estimated = teams.effects - centre
    noise = solo_variance / teams.solo_counts
    observed = np.mean(estimated[seats] ** 2)
    variance = max(observed - noise[seats].mean(), _LEAST_SIGNAL * observed)
    correlation = estimated[seats].prod(axis=0).mean() / variance
    own = estimated * np.sqrt(variance / (variance + noise))
    partners = np.bincount(seats.ravel(), own[seats[::-1]].ravel()) / np.bincount(seats.ravel())

    def mixed(weight: float) -> Floats:
        effects = own + weight * partners
        return (effects - effects[seats].mean()) / effects[seats].std()

    def gap(weight: float) -> float:
        return abs(mixed(weight)[seats].prod(axis=0).mean() - correlation)

    weight = optimize.minimize_scalar(gap, bounds=(-1.0, 1.0)).x
    return centre + np.sqrt(variance) * mixed(weight)
