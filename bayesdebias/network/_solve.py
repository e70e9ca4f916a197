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
from bayesdebias.network.search.inversion import GivenTau, follow_ridge
from bayesdebias.network.search.profile import RidgeProfile
from bayesdebias.network.search.ridge import Ridge
from bayesdebias.network.search.roots import Candidate, find_candidates
from bayesdebias.numerics import Floats, Ints
from bayesdebias.results import InvertedTest

_FEWEST_POINTS = 3  # of τ: the estimate and one on each side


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
    profile: RidgeProfile | None  # None without τ, or for Wald intervals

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

    def tests(self) -> dict[str, InvertedTest]:
        """Invert the test for α, τ and each coefficient, where there is a profile."""
        if self.profile is None:
            return {}
        count = self.model.k + 2
        variances = self.profile.cov.diagonal(axis1=1, axis2=2)
        columns = self.profile.params, variances, self.params, np.sqrt(self.cov.diagonal())
        tests = self.profile.tests(*(values[..., :count] for values in columns))
        return dict(zip(self.terms, tests, strict=False))


def solve(
    networks: Networks,
    variables: NetworkVariables,
    estimator: Estimator,
    invert: bool,
    log: WarningLog,
) -> NetworkSolution:
    """Find the best root of the estimating equations, with its covariance."""
    model, scaling = standardise(networks, variables, estimator)
    # The search visits points where the numbers overflow; it passes over those.
    with np.errstate(all="ignore"):
        equations = NetworkEquations(model, estimator)
        ridge = Ridge(model)
        candidates = find_candidates(equations, ridge)
        fit = estimate(equations, candidates[0].root.x)
        separation = diagnose(equations, ridge, candidates, fit, scaling.rates, invert, log)
        points = follow_ridge(equations, ridge, candidates, fit) if invert and model.has_tau else []
    params, cov = scaling.restore(fit.theta, fit.cov)
    profile = None
    if len(points) >= _FEWEST_POINTS:
        profile = _profile(points, scaling, params, cov)
    elif invert and model.has_tau:
        log.warn(
            "The equation for alpha has no root once tau is moved from its estimate, so no test "
            "could be inverted. The intervals are Wald's, and may be far too short. Try "
            "error_network=False, or another value of robust."
        )
    return NetworkSolution(
        networks,
        variables,
        estimator,
        scaling,
        ridge,
        candidates,
        fit,
        separation,
        params,
        cov,
        profile,
    )


def _profile(points: list[GivenTau], scaling: Scaling, params: Floats, cov: Floats) -> RidgeProfile:
    """Convert the points to the user's units, with any σ² held at its estimate."""
    size = len(points[0].theta)
    given = np.tile(params, (len(points), 1))
    covs = np.zeros((len(points), *cov.shape))
    covs[:, size:, size:] = cov[size:, size:]
    for j, point in enumerate(points):
        given[j, :size], covs[j, :size, :size] = scaling.restore(point.theta, point.cov)
    tau, z, guard = np.array([(point.tau, point.z, point.guard) for point in points]).T
    return RidgeProfile(tau, z, guard, given, covs)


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
