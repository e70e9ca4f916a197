"""Outcomes from a fitted network model, for ``check()``."""

from dataclasses import dataclass, replace

import numpy as np

from bayesdebias._errors import WarningLog
from bayesdebias.network._design import Networks, NetworkVariables
from bayesdebias.network._solve import NetworkSolution, solve
from bayesdebias.network.algebra.exponential import Exponential
from bayesdebias.network.estimator.equations import Estimator, unpack
from bayesdebias.numerics import Floats, column_scales
from bayesdebias.results import About, Result, Trial


@dataclass(frozen=True)
class NetworkSimulator:
    """Draws y = exp(-αW)(Zβ + Cλ + exp(-τM)V) on the user's networks, and refits."""

    networks: Networks
    variables: NetworkVariables
    estimator: Estimator
    invert: bool
    w: Exponential  # scaled, as are α and τ
    m: Exponential
    alpha: float
    tau: float
    mean: Floats  # Zβ + Cλ
    errors: Floats  # the residuals, restored to the size of the errors
    truth: dict[str, float]

    def __call__(self, rng: np.random.Generator) -> Trial:
        """Refit, beside Wald's intervals around the same estimates."""
        n = len(self.errors)
        if self.estimator.robust:  # random signs keep each node's own variance
            v = self.errors * rng.choice([-1.0, 1.0], n)
        else:
            v = rng.choice(self.errors - self.errors.mean(), n)
        y = self.w.apply(-self.alpha, self.mean + self.m.apply(-self.tau, v))
        log = WarningLog()
        found = solve(self.networks, replace(self.variables, y=y), self.estimator, self.invert, log)
        about = About("Refit on a simulated outcome", "as in the fit", warnings=log.messages)
        refit, wald = (
            Result(found.terms, found.params, found.cov, nobs=n, about=about, tests=tests)
            for tests in (found.tests(), None)
        )
        return Trial(refit, self.truth, wald)


def mes_simulator(
    solution: NetworkSolution, effects: Floats, residuals: Floats
) -> NetworkSimulator:
    """Take the estimates as the truth, with the group ``effects`` rid of their noise."""
    model = solution.model
    variables = solution.variables
    zeta = solution.candidates[0].root.x
    alpha, tau = unpack(zeta)
    fixed = model.at(tau)
    restored = model.dof / (model.dof - model.k - len(zeta)) / (1 - fixed.u**2)
    errors = residuals * np.sqrt(restored)
    mean = variables.z @ solution.params[: model.k]
    if model.grouped:
        groups = model.groups
        noise = groups.row_sums((fixed.u * errors) ** 2) / fixed.lengths**2
        means = groups.row_sums(variables.z) / groups.sizes[:, None]
        mean += groups.spread(_without_noise(effects, noise, means))
    truth = dict(zip(solution.terms, solution.params.tolist(), strict=True))
    if not solution.estimator.robust:
        truth["sigma2"] = float(errors.var())
    return NetworkSimulator(
        solution.networks,
        variables,
        solution.estimator,
        solution.profile is not None,
        model.w,
        model.m,
        alpha,
        tau,
        mean,
        errors,
        truth,
    )


def _without_noise(effects: Floats, noise: Floats, means: Floats) -> Floats:
    """Keep the effects' relation to the regressors' group ``means``, and their true spread."""
    if 2 * (means.shape[1] + 1) > len(effects):
        means = means[:, :0]
    centred = means - means.mean(axis=0)
    design = np.column_stack([np.ones(len(effects)), centred / column_scales(centred)])
    coefficients, _, rank, _ = np.linalg.lstsq(design, effects)
    rest = effects - design @ coefficients
    if not rest.any():
        return effects
    real = float(1 - noise.mean() * (len(effects) - rank) / (rest @ rest))
    return effects - rest * (1 - max(real, 0.0) ** 0.5)
