"""Outcomes simulated on the user's own network, for `Result.check`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesdebias.numerics import Floats
from bayesdebias.orthogonal.decomposition.estimator import ErrorLaw, Estimator
from bayesdebias.orthogonal.decomposition.two_way import Effects, LeastSquares, TwoWay
from bayesdebias.results import Result, Trial


@dataclass(frozen=True)
class DecompositionSimulator:
    """Draws new errors around effects that have the corrected variances and covariance."""

    mean: Floats
    errors: ErrorLaw
    truth: dict[str, float]
    refit: Callable[[Floats], Result]

    @classmethod
    def of(
        cls,
        estimator: Estimator,
        fit: LeastSquares,
        forms: Floats,
        refit: Callable[[Floats], Result],
        label: Callable[[Floats], dict[str, float]],
    ) -> "DecompositionSimulator":
        """Prepare from a fit; ``label`` gives the estimator's parameters by term."""
        rows = estimator.rows
        regressors = estimator.regressors
        effects = true_effects(rows, fit.effects, forms)
        mean = rows.fitted(regressors.net(effects, -fit.slopes[:, None]))[:, 0]
        errors = estimator.error_law(fit)
        truth = np.concatenate([rows.forms(effects)[:, 0, 0], [errors.variance], fit.slopes])
        return cls(mean + regressors.rest @ fit.slopes, errors, label(truth), refit)

    def __call__(self, rng: np.random.Generator) -> Trial:
        """Simulate one sample, and fit it."""
        return Trial(self.refit(self.mean + self.errors.draw(rng)), self.truth)


def true_effects(rows: TwoWay, estimated: Effects, forms: Floats) -> Effects:
    """Rescale estimated effects so that their second moments equal ``forms``, as far as they can.

    A worker's effect is a multiple of the mean effect of the worker's firms, which sets the
    covariance, plus a multiple of what that leaves of the worker's own mean outcome.
    """
    weights = rows.sizes[0] / rows.n
    workers, firms = (effects[:, 0] for effects in estimated)
    outcome = workers + rows.shares @ firms
    outcome -= weights @ outcome
    firms = _with_variance(firms - rows.sizes[1] @ firms / rows.n, rows.sizes[1] / rows.n, forms[1])
    employers = rows.shares @ firms
    spread = weights @ employers**2
    sorted_part = np.zeros(len(workers))
    if spread > np.finfo(float).eps * forms[1] > 0:
        outcome -= employers * (weights @ (outcome * employers)) / spread
        reach = np.sqrt(max(forms[0], 0.0) * spread)
        sorted_part = employers * np.clip(forms[2], -reach, reach) / spread
    own_part = _with_variance(outcome, weights, forms[0] - weights @ sorted_part**2)
    return (sorted_part + own_part)[:, None], firms[:, None]


def _with_variance(centred: Floats, weights: Floats, variance: float) -> Floats:
    return centred * np.sqrt(max(variance, 0.0) / (weights @ centred**2 or 1.0))
