"""Appendix B: the correction for independent errors of one variance, σ² tr(Q S⁻)."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from bayesdebias.numerics import Floats, positive_part, stream, symmetric
from bayesdebias.orthogonal.decomposition.two_way import (
    Decomposed,
    Effects,
    LeastSquares,
    Regressors,
    Solve,
    TwoWay,
)

PROBES_PER_JOB = 20


@dataclass(frozen=True)
class Traces:
    """With S the design's cross-product: tr(Q S⁻) for each form, and tr(Q S⁻ R S⁻) for each two."""

    single: Floats
    double: Floats
    noise: Floats  # the covariance of ``single`` due to simulation


def exact_traces(design: TwoWay, regressors: Regressors) -> Traces:
    """Compute the traces with dense matrices the size of the smaller set.

    The error in the workers' effects is their own mean error, less a linear function of the
    errors in the firms' effects and the slopes. Those two parts are independent.
    """
    levels = design.laplacian.shape[0]
    cov = linalg.block_diag(design.solver()(np.eye(levels)), regressors.inverse)
    (first_size, second_size), n = design.sizes, design.n
    first = sparse.hstack([design.shares[:, :-1], sparse.csr_array(regressors.effects[0])]).tocsr()
    second = sparse.hstack(
        [sparse.eye_array(levels + 1, levels), sparse.csr_array(-regressors.effects[1])]
    ).tocsr()
    first_sum, second_sum = first_size @ first, second_size @ second
    own = (first.T @ sparse.diags_array(first_size) @ first).toarray()
    own -= np.outer(first_sum, first_sum) / n
    other = (second.T @ sparse.diags_array(second_size) @ second).toarray()
    other -= np.outer(second_sum, second_sum) / n
    cross = (first.T @ design.counts @ second).toarray() - np.outer(first_sum, second_sum) / n
    products = [cov @ form for form in (own, other, -symmetric(cross))]
    single = np.array([np.trace(product) for product in products])
    double = np.array([[np.einsum("ij,ji->", a, b) for b in products] for a in products])

    # The terms that involve the workers' own mean errors.
    within = (design.counts.T @ design.shares).toarray() - np.outer(second_size, second_size) / n
    double[0, 0] += len(first_size) - 1 + 2 * single[0]
    double[[0, 2], [2, 0]] += single[2]
    double[2, 2] += np.sum(cov * (second.T @ within @ second)) / 2
    single[0] += len(first_size) - 1
    return Traces(single / n, double / n**2, np.zeros((3, 3)))


def probe_forms(design: TwoWay, regressors: Regressors, seed: int, job: int) -> Floats:
    """Fit the model to columns of random signs, and evaluate the forms between their effects."""
    rng, sums, products = stream(seed, 0, job), [], []
    for _ in range(PROBES_PER_JOB):  # one at a time, as each is as long as the data
        signs = rng.integers(2, size=design.n, dtype=np.int8) * 2.0 - 1.0
        sums.append([np.bincount(codes, signs) for codes in (design.workers, design.firms)])
        products.append(signs @ regressors.rest)
    first, second = (np.column_stack(side) for side in zip(*sums, strict=True))
    effects = design.effects((first, second), design.solver())
    return design.forms(regressors.net(effects, regressors.inverse @ np.array(products).T))


def stochastic_traces(forms: list[Floats]) -> Traces:
    """Apply Hutchinson's estimator; forms between two different probes give the double traces."""
    own = np.hstack([np.einsum("fii->fi", job) for job in forms])
    rows, columns = np.triu_indices(PROBES_PER_JOB, 1)
    between = np.hstack([job[:, rows, columns] for job in forms])
    return Traces(
        own.mean(axis=1), between @ between.T / between.shape[1], np.cov(own) / len(own.T)
    )


def homoskedastic_estimates(
    design: TwoWay, solve: Solve, regressors: Regressors, traces: Traces, fit: LeastSquares
) -> Decomposed:
    """Give the plug-in and Propositions 1 and 2, each with its covariance."""
    free = design.free - len(fit.slopes)
    variance = fit.residuals @ fit.residuals / free
    forms = design.forms(fit.effects)[:, 0, 0]

    given = _covariance_given_variance(design, solve, regressors, traces, fit.effects, variance)
    cov = linalg.block_diag(given[:3, :3], 2 * variance**2 / free, given[3:, 3:])
    cov[:3, 4:], cov[4:, :3] = given[:3, 3:], given[3:, :3]
    plain, correct = np.eye(len(cov)), np.eye(len(cov))
    plain[3, 3], correct[:3, 3] = free / design.n, -traces.single
    raw = np.concatenate([forms, [variance], fit.slopes])
    corrected_cov = correct @ cov @ correct.T
    corrected_cov[:3, :3] += variance**2 * traces.noise
    return Decomposed(
        plug_in=plain @ raw,
        plug_in_cov=plain @ cov @ plain,
        params=correct @ raw,
        cov=corrected_cov,
        simulation_error=variance * np.sqrt(np.diag(traces.noise)),
    )


def _covariance_given_variance(
    design: TwoWay,
    solve: Solve,
    regressors: Regressors,
    traces: Traces,
    effects: Effects,
    variance: float,
) -> Floats:
    """Find the covariance of the plug-in forms and the slopes.

    A form's variance is 4σ² η'QS⁻Qη + 2σ⁴ tr(QS⁻QS⁻). At the estimated effects the first term is
    too large by twice the second, so that much is taken off, though never below zero.
    """
    gradients = design.gradients(effects)
    solved = design.effects(gradients, solve)
    linear = symmetric(gradients[0].T @ solved[0] + gradients[1].T @ solved[1])
    root = regressors.root
    through = regressors.form_slopes(gradients) @ root
    own = 4 * positive_part(linear - variance * traces.double) + 2 * variance * traces.double
    shared = np.vstack([through, root])
    cov = shared @ shared.T
    cov[:3, :3] += own
    return variance * cov
