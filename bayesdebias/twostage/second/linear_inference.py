"""The variance and intervals of corrected least squares."""

import functools

import numpy as np
from scipy import special

from bayesdebias._errors import IdentificationError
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
from bayesdebias.twostage.second.shared_covariance import shared_covariance

_CHANCE = 0.001  # that the weights are blamed for a gap which is only noise


def infer_linear(
    stage: Regression,
    estimated: Estimated,
    dependences: list[Dependence],
    seed: int,
    plain: Regression | None = None,
) -> Inference:
    """Fit a stage that is linear in the estimates; ``dependences[0]`` is the one used.

    ``plain`` is the same stage without the reliability weights, to compare it with.
    """
    stage = stage.orthogonalized()
    fit = CorrectedLeastSquares(stage.rows, estimated)
    solution = fit.solution
    bread = bread_of(stage, solution)
    further = sensitivity_variance(stage, solution, estimated)

    def first_stage(theta: Floats) -> Floats:
        return bread @ (fit.first_stage_variance(theta) + further(theta)) @ bread.T

    def variance(theta: Floats, dependence: Dependence, small: SmallSample) -> Floats:
        sandwich = dependence.covariance(fit.null_scores(theta) @ bread.T)
        if estimated.stays_within(dependence):  # the sandwich then holds all of Var(E)
            return small.grown(sandwich) + bread @ further(theta) @ bread.T
        own = sandwich - bread @ fit.noise_in_sandwich(theta, dependence) @ bread.T
        return add_variances(first_stage(theta), small.grown(own))[0]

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
    cross = bread @ shared_covariance(stage, solution.theta) @ bread.T
    second = cov - cross - first_stage(solution.theta)
    # A few huge noise variances can make Var(E) exceed the total, which would leave V no share.
    second = np.maximum(second, bread @ fit.plain_own_variance() @ bread.T)
    normal = stream(seed, 3).standard_normal((N_DRAWS, len(params))) @ covariance_root(cov).T
    return Inference(
        params,
        cov,
        params + with_covariance(normal, cov),
        variance_shares(cov, second, cross),
        [np.diag(other) for other in others],
        solution.evidence,
        frozenset(),
        dof,
        tests,
        other_dofs=[small.dof for small in smalls[1:]],
        unweighted={} if plain is None else _unweighted(fit, stage, plain, dependences, cov),
    )


def _unweighted(
    fit: CorrectedLeastSquares,
    stage: Regression,
    plain: Regression,
    dependences: list[Dependence],
    cov: Floats,
) -> dict[int, float]:
    """Give the noisy terms' estimates without the weights, where they clearly differ.

    This is Hausman's (1978) test, with the plain scores taken at the weighted estimate, where they
    are stable. It needs a clustering that holds all rows which share noise.
    """
    dependence = next(filter(fit.estimated.stays_within, dependences), None)
    if dependence is None:
        return {}
    plain = plain.orthogonalized()
    other = CorrectedLeastSquares(plain.rows, fit.estimated)
    try:
        bread = bread_of(plain, other.solution)
    except IdentificationError:  # the noisiest entries swamp it, which is what weights are for
        return {}
    params = stage.basis @ fit.solution.theta
    theta = invert(plain.basis) @ params
    influence = other.scores(theta, theta) @ bread.T
    influence -= fit.solution.rows @ bread_of(stage, fit.solution).T
    gaps = influence.sum(axis=0)
    errors = np.sqrt(np.diag(dependence.covariance(influence - influence.mean(axis=0))))
    spare = min(dependence.counts, default=len(influence)) - 1
    clear = -special.stdtrit(spare, _CHANCE / 2 / max(len(stage.noisy_terms), 1))
    least = np.maximum(clear * errors, np.sqrt(np.diag(cov)))
    return {j: float(params[j] + gaps[j]) for j in stage.noisy_terms if abs(gaps[j]) > least[j]}
