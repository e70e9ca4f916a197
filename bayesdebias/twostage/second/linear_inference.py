"""The variance and intervals of corrected least squares."""

import functools

import numpy as np

from bayesdebias.numerics import Dependence, Floats, covariance_root, invert, stream
from bayesdebias.results import N_DRAWS
from bayesdebias.twostage.correction.estimates import Estimated
from bayesdebias.twostage.correction.inversion import inverted_tests
from bayesdebias.twostage.correction.sensitivity import sensitivity_variance
from bayesdebias.twostage.correction.simulate import Inference, bread_of, variance_shares
from bayesdebias.twostage.correction.small_sample import SmallSample
from bayesdebias.twostage.correction.theorem import add_variances, with_covariance
from bayesdebias.twostage.second.glm import Regression
from bayesdebias.twostage.second.linear import CorrectedLeastSquares


def infer_linear(
    stage: Regression, estimated: Estimated, dependences: list[Dependence], seed: int
) -> Inference:
    """Fit a stage that is linear in the estimates; ``dependences[0]`` is the one used."""
    stage = stage.orthogonalized()
    fit = CorrectedLeastSquares(stage.rows, estimated)
    solution = fit.solution
    bread = bread_of(stage, solution)
    further = sensitivity_variance(stage, solution, estimated)

    def variance(theta: Floats, dependence: Dependence, small: SmallSample) -> Floats:
        sandwich = dependence.covariance(fit.null_scores(theta) @ bread.T)
        if estimated.stays_within(dependence):  # the sandwich then holds all of Var(E)
            total = small.grown(sandwich)
        else:
            first = bread @ fit.first_stage_variance(theta) @ bread.T
            own = sandwich - bread @ fit.noise_in_sandwich(theta, dependence) @ bread.T
            total = add_variances(first, small.grown(own))[0]
        return total + bread @ further(theta) @ bread.T

    smalls = [stage.small_sample(solution, bread, dependence) for dependence in dependences]
    cov, *others = map(functools.partial(variance, solution.theta), dependences, smalls)
    params = stage.basis @ solution.theta
    dof = smalls[0].dof_of(np.diag(cov))
    to_working = invert(stage.basis)
    tests = inverted_tests(
        lambda at: np.diag(variance(to_working @ at, dependences[0], smalls[0])),
        params,
        cov,
        stage.noisy_terms,
        dof,
    )
    first = bread @ (fit.first_stage_variance(solution.theta) + further(solution.theta)) @ bread.T
    # A few huge noise variances can make Var(E) exceed the total, which would leave V no share.
    second = np.maximum(cov - first, bread @ fit.plain_own_variance() @ bread.T)
    normal = stream(seed, 3).standard_normal((N_DRAWS, len(params))) @ covariance_root(cov).T
    return Inference(
        params,
        cov,
        params + with_covariance(normal, cov),
        variance_shares(cov, second, 0 * cov),
        [np.diag(other) for other in others],
        solution.evidence,
        frozenset(),
        dof,
        tests,
    )
