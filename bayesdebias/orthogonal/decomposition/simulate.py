"""Outcomes simulated on the user's own network, for `Result.check`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from bayesdebias.numerics import Floats, demean, safe_scale, stream
from bayesdebias.orthogonal.decomposition.estimator import ErrorLaw, Estimator
from bayesdebias.orthogonal.decomposition.two_way import Effects, LeastSquares, TwoWay
from bayesdebias.results import Result, Trial

_LEAST_LEFT = 0.01  # of the firms' variance, so that their means never overrule the movers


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
        errors = estimator.error_law(fit)
        noise = errors.between[errors.cells][rows.employers[rows.workers] > 1].mean()
        effects = true_effects(rows, fit.effects, forms, noise)
        mean = rows.fitted(regressors.net(effects, -fit.slopes[:, None]))[:, 0]
        truth = np.concatenate([rows.forms(effects)[:, 0, 0], [errors.variance], fit.slopes])
        return cls(mean + regressors.rest @ fit.slopes, errors, label(truth), refit)

    def __call__(self, rng: np.random.Generator) -> Trial:
        """Simulate one sample, and fit it."""
        return Trial(self.refit(self.mean + self.errors.draw(rng)), self.truth)


def true_effects(rows: TwoWay, estimated: Effects, forms: Floats, noise: float) -> Effects:
    """Make effects whose second moments equal ``forms``, as far as they can.

    A worker's effect is a multiple of the mean effect of the worker's firms, which sets the
    covariance, plus a multiple of what that leaves of the worker's own mean outcome. ``noise`` is
    the variance of the movers' errors.
    """
    weights = rows.sizes[0] / rows.n
    workers, firms = (effects[:, 0] for effects in estimated)
    outcome = workers + rows.shares @ firms
    outcome -= weights @ outcome
    if forms[1] > 0 and noise > 0:
        firms = _draw_firms(rows, estimated, forms, noise)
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


def _draw_firms(rows: TwoWay, estimated: Effects, forms: Floats, noise: float) -> Floats:
    """Draw the firms' effects from their posterior given the movers, by perturbing its equations.

    Rescaled estimates would stay too large just where movers are few, which inflates every spread.
    """
    mean, variance = _given_firm_means(rows, estimated, forms)
    sizes = rows.sizes[1]

    def laplacian(firms: Floats) -> Floats:
        return sizes * firms - rows.counts.T @ (rows.shares @ firms)

    rng = stream(0)
    errors = demean(rng.normal(0, np.sqrt(noise), rows.n), rows.workers)
    ridge = noise / variance
    target: Floats = laplacian(estimated[1][:, 0]) + np.bincount(rows.firms, errors)
    target += ridge * rng.normal(mean, np.sqrt(variance))
    system = LinearOperator((len(sizes),) * 2, lambda v: laplacian(v) + ridge * v, dtype=float)
    diagonal = sizes - (rows.counts * rows.shares).sum(axis=0) + ridge
    return cg(system, target, rtol=1e-10, M=sparse.diags_array(1 / diagonal))[0]


def _given_firm_means(rows: TwoWay, estimated: Effects, forms: Floats) -> tuple[Floats, Floats]:
    """Regress a firm's effect on its mean outcome, and give the mean and the variance left."""
    sizes = rows.sizes[1]
    outcome = rows.fitted(estimated)[:, 0]
    outcome = outcome - outcome.mean()
    means = np.bincount(rows.firms, outcome) / sizes
    chance = (rows.counts**2).sum(axis=0) / sizes**2  # one over the effective number of workers
    within = np.sum((outcome - means[rows.firms]) ** 2) / safe_scale(sizes @ (1 - chance))
    shared = forms[1] + forms[2]  # the covariance of the effect with the mean
    between = max(sizes @ (means**2 - within * chance) / rows.n, shared**2 / forms[1])
    slope = shared / safe_scale(between + within * chance)
    return slope * means, np.maximum(forms[1] - slope * shared, _LEAST_LEFT * forms[1])


def _with_variance(centred: Floats, weights: Floats, variance: float) -> Floats:
    return centred * np.sqrt(max(variance, 0.0) / (weights @ centred**2 or 1.0))
