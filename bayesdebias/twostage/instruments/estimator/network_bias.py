"""The many-instrument bias of a peer effect, where each error reaches other rows' regressors.

With y = αGy + ... + ε, the regressor Gy holds Rε, for R = G(I - αG)⁻¹. The score's mean is
therefore tr(SRΣ), where Σ is the covariance of ε. A first-stage covariance that treats rows as
independent sees only the diagonal of R and of Σ, and so misses most of the bias.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
from scipy import optimize, sparse

from bayesdebias.numerics import Dependence, Floats, LeverageSandwich, with_variances
from bayesdebias.results import InvertedTest
from bayesdebias.twostage.instruments.estimator.friends import AmongFriends
from bayesdebias.twostage.instruments.estimator.inversion import (
    IVEstimate,
    normal_scale,
    quadratic,
    score_tests,
)
from bayesdebias.twostage.instruments.estimator.projection import Projection, contrast
from bayesdebias.twostage.instruments.estimator.simulation import Corrected, Sampling

LARGEST_ALPHA = 0.95  # |α| in a power series, which diverges at 1
_MOST_POWERS = 150  # leaves 0.05% of the series at the largest α, and rounding at 0.8
_LEAST_POWERS = 30
_GRID = 191  # values of α, a hundredth apart, between which roots are sought
_SETTLED = 1e-11  # a weight in a series that no longer matters
_STEADY = 1e-6  # a change between coefficients, relative to the largest, that no longer matters
_LEAST_SHARE = 0.5  # of the variance under independence: a network sum can be negative by chance


def propagate(network: sparse.csr_array, alpha: float, values: Floats) -> Floats:
    """Compute G(I - αG)⁻¹ times ``values`` by its series, which keeps G sparse."""
    alpha = float(np.clip(alpha, -LARGEST_ALPHA, LARGEST_ALPHA))
    count = 2 + int(np.log(_SETTLED) / np.log(max(abs(alpha), 0.01)))
    total = np.zeros_like(values)
    for k, term in enumerate(islice(_powers(network, values), count)):
        total += alpha**k * term
    return total


Errors = Sampling | AmongFriends


@dataclass(frozen=True)
class BiasSeries:
    """The equation d'Pe(α) = tr(SR(α)Σ(α)), whose right side is a power series in α."""

    projection: Projection
    backward: sparse.csr_array  # G'
    spare: Floats  # (n, K), with S its outer product
    products: Floats  # (2, 2, n, K): the covariances of the residuals of Gy and y, times ``spare``

    @classmethod
    def of(cls, network: sparse.csr_array, projection: Projection, errors: Errors) -> "BiasSeries":
        """Prepare the series under a covariance of the errors."""
        spare = projection.spare(projection.span.dense[:, projection.span.n_controls :])
        products = np.array([[errors.times(a, b, spare) for b in (0, 1)] for a in (0, 1)])
        return cls(projection, sparse.csr_array(network.T), spare, products)

    def equation(self, alpha: Floats) -> Floats:
        """Evaluate the corrected score. Past the largest α, the bias stays as it is there."""
        total = self.projection.slopes[:, 0] @ self.projection.on_instruments
        stable = np.clip(alpha, -LARGEST_ALPHA, LARGEST_ALPHA)
        traces = np.vander(stable, len(self._coefficients), increasing=True) @ self._coefficients
        bias = traces[:, 0] * stable**2 - (traces[:, 1] + traces[:, 2]) * stable + traces[:, 3]
        return total[1] - alpha * total[0] - bias

    def solve(self) -> Corrected:
        """Find the root nearest the plug-in estimate; there is one, as both tails are lines."""
        total = self.projection.slopes[:, 0] @ self.projection.slopes[:, 0]
        edges = np.array([-LARGEST_ALPHA, LARGEST_ALPHA])
        far = 2 + np.abs(self.equation(edges)).max() / total
        grid = np.concatenate([[-far], np.linspace(edges[0], edges[1], _GRID), [far]])
        values = self.equation(grid)
        falls = np.flatnonzero((values[:-1] > 0) & (values[1:] <= 0))
        j = falls[np.argmin(np.abs(grid[falls] - self.projection.two_sls[0]))]
        alpha = optimize.brentq(
            lambda a: self.equation(np.array([a]))[0], grid[j], grid[j + 1], xtol=1e-14
        )
        below, above = self.equation(alpha + np.array([-1e-5, 1e-5]))
        slope = (below - above) / 2e-5
        return Corrected(np.array([alpha]), np.array([[slope]]), np.array([[self._bekker(alpha)]]))

    def _bekker(self, alpha: float) -> float:
        """Find tr(SRΣSRΣ); the sandwich at the fitted values holds the rest of the variance."""
        weights = contrast(np.clip([alpha], -1, 1))
        at_alpha = np.tensordot(np.outer(weights, weights), self.products, 2)
        cross = propagate(self.backward, alpha, self.spare).T @ at_alpha
        return max(float((cross * cross.T).sum()), 0.0)

    @cached_property
    def _coefficients(self) -> Floats:
        """tr(S Gᵏ Σ) for k = 1, 2, ..., for each of the four covariances."""
        products = self.products.reshape(4, -1)
        terms: list[Floats] = []
        for power in islice(_powers(self.backward, self.spare), _MOST_POWERS):
            terms.append(products @ power.ravel())
            changes = np.abs(np.diff(terms[-3:], axis=0))
            if (
                len(terms) > _LEAST_POWERS
                and (changes <= _STEADY * np.abs(terms).max(axis=0)).all()
            ):
                break
        return np.pad(terms, [(0, _MOST_POWERS - len(terms)), (0, 0)], mode="edge")


def network_fixed_point(network: sparse.csr_array, sampling: Sampling) -> Corrected:
    """Solve α = plug-in - bias(α)."""
    return BiasSeries.of(network, sampling.projection, sampling).solve()


def invert_network_test(network: sparse.csr_array, errors: Errors) -> IVEstimate:
    """Solve the same equation, and invert its test, where links cross any clusters."""
    sampling = errors.alone if isinstance(errors, AmongFriends) else errors
    projection = sampling.projection
    series = BiasSeries.of(network, projection, errors)
    found = series.solve()
    influence = projection.influence(projection.fitted, found.jacobian)
    bread = projection.bread(found.jacobian)[:, -1]
    dof = LeverageSandwich(projection.span.dense, influence, sampling.dependence).dof
    extra = np.outer(bread, bread) * found.extra_variance[0, 0]
    if isinstance(errors, AmongFriends):  # the bias is estimated too
        at = contrast(np.clip(found.theta, -1, 1))
        sigma2 = np.mean((sampling.parts[0][2] @ at) ** 2)
        reached = propagate(series.backward, found.theta[0], series.spare)
        extra += np.outer(bread, bread) * sigma2**2 * errors.trace_variance(reached, series.spare)

    alone = Sampling(projection, Dependence(), sampling.power)
    linked, independent = (
        np.array([[influence.T @ one.times(a, b, influence) for b in (0, 1)] for a in (0, 1)])
        for one in (errors, alone)
    )

    def variance(j: int, steps: Floats) -> Floats:
        weights = np.column_stack([-found.theta - steps, np.ones(len(steps))])
        least = _LEAST_SHARE * quadratic(independent[:, :, j, j], weights)
        return np.maximum(quadratic(linked[:, :, j, j], weights), least) + extra[j, j]

    params = projection.params(found.theta)
    weights = contrast(found.theta)
    variances = np.array([variance(j, np.zeros((1, 1)))[0] for j in range(len(params))])
    cov = with_variances(np.tensordot(np.outer(weights, weights), linked, 2) + extra, variances)
    last = len(params) - 1

    def statistic(alpha: Floats) -> Floats:
        error = np.sqrt(variance(last, (alpha - params[last])[:, None]))
        return normal_scale(bread[last] * series.equation(alpha) / error, dof[last])

    tests = score_tests(params, cov, dof, 1, variance)
    tests[last] = InvertedTest.tabulate(statistic, params[last], np.sqrt(variances[last]))
    return IVEstimate(params, cov, dof, tests)


def _powers(network: sparse.csr_array, values: Floats) -> Iterator[Floats]:
    while True:
        values = network @ values
        yield values
