"""One fit on checked arrays: scale, search, and estimate the variance."""

from dataclasses import dataclass

import numpy as np

from bayesdebias._errors import WarningLog
from bayesdebias.network._design import Networks, NetworkVariables
from bayesdebias.network._scaling import Scaling, standardise
from bayesdebias.network.estimator.equations import Estimator, NetworkEquations, unpack
from bayesdebias.network.estimator.model import NetworkModel
from bayesdebias.network.estimator.variance import NetworkFit, estimate
from bayesdebias.network.search.diagnostics import diagnose
from bayesdebias.network.search.ridge import Ridge
from bayesdebias.network.search.roots import Candidate, find_candidates
from bayesdebias.numerics import Floats, Ints


@dataclass(frozen=True)
class NetworkSolution:
    """The chosen root and what led to it. Only ``params`` and ``cov`` are in the user's units."""

    networks: Networks
    variables: NetworkVariables
    estimator: Estimator
    scaling: Scaling
    ridge: Ridge
    candidates: list[Candidate]  # the chosen one first
    fit: NetworkFit
    separation: dict[str, float | bool]  # the evidence on how well α is told from τ
    params: Floats  # β, α, and as far as the model has them, τ and σ²
    cov: Floats

    @property
    def model(self) -> NetworkModel:
        """The scaled data."""
        return self.ridge.model

    @property
    def terms(self) -> list[str]:
        """The names of ``params``."""
        peer_terms = ["alpha", "tau"][: len(self.scaling.rates)]
        return [*self.variables.names, *peer_terms, "sigma2"][: len(self.params)]

    @property
    def order(self) -> Ints:
        """The positions of ``params`` in a result, which leads with α and τ."""
        k = self.model.k
        end = k + len(self.scaling.rates)
        return np.r_[k:end, :k, end : len(self.params)]


def solve(
    networks: Networks, variables: NetworkVariables, estimator: Estimator, log: WarningLog
) -> NetworkSolution:
    """Find the best root of the estimating equations, with its covariance."""
    model, scaling = standardise(networks, variables, estimator)
    # The search visits points where the numbers overflow; it passes over those.
    with np.errstate(all="ignore"):
        equations = NetworkEquations(model, estimator)
        ridge = Ridge(model)
        candidates = find_candidates(equations, ridge)
        fit = estimate(equations, candidates[0].root.x)
        separation = diagnose(equations, ridge, candidates, fit, scaling.rates, log)
    params, cov = scaling.restore(fit.theta, fit.cov)
    return NetworkSolution(
        networks, variables, estimator, scaling, ridge, candidates, fit, separation, params, cov
    )


def decompose(solution: NetworkSolution) -> tuple[Floats, Floats]:
    """Split exp(αW)y - Zβ into the group effects of (4.3) and the errors, in the user's units."""
    model = solution.model
    variables = solution.variables
    alpha, tau = unpack(solution.candidates[0].root.x)
    mean = variables.z @ solution.params[: model.k]
    r = model.m.apply(tau, model.w.apply(alpha, variables.y) - mean)
    if not model.grouped:
        return np.empty(0), r
    fixed = model.at(tau)
    return model.groups.row_sums(fixed.u * r) / fixed.lengths, fixed.project(r)
