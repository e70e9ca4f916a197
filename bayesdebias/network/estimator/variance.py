"""The sandwich variances of Theorems 3.2, 3.4, 4.2 and 4.5, with their bias corrections.

At the truth each equation is l'V + V'AV less its mean, so Ω comes from the variance of linear
and quadratic forms. Every term of it is a sum over groups.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from bayesdebias._errors import ConvergenceError
from bayesdebias.network.algebra.dense_blocks import conjugate, stacks
from bayesdebias.network.algebra.exponential import Exponential
from bayesdebias.network.algebra.sparse_low_rank import (
    SparseLowRank,
    projection,
    squared_projection_inverse,
)
from bayesdebias.network.estimator.equations import (
    Centring,
    NetworkEquations,
    robust_weights,
    unpack,
)
from bayesdebias.network.estimator.model import NetworkModel
from bayesdebias.numerics import Floats, Groups, Ints, jacobian, sandwich


@dataclass(frozen=True)
class NetworkFit:
    """θ = (β, ζ), followed by σ² unless robust, with its covariance."""

    theta: Floats
    cov: Floats
    omega: Floats  # the variance of the equations
    evidence: dict[str, float]
    repaired: bool  # whether the corrected Ω was not positive definite


@dataclass(frozen=True)
class _Part:
    """Some whole groups, with their blocks of T and M."""

    rows: Ints
    groups: Groups
    t: sparse.csr_array
    m: sparse.csr_array


def estimate(equations: NetworkEquations, zeta: Floats) -> NetworkFit:
    """Complete a root with β, σ² and the covariance."""
    model = equations.model
    estimator = equations.estimator
    beta, d, r = equations.solve_linear(zeta)
    tau = unpack(zeta)[1]
    v = model.at(tau).project(r)
    sigma2 = v @ v / model.dof
    theta = np.concatenate([beta, zeta, [] if estimator.robust else [sigma2]])

    if estimator.robust:
        omega, crude, evidence = _robust_omega(equations, tau, d, r, v)
    else:
        omega, normal, crude, evidence = _homoskedastic_omega(model, tau, d, v)
    if estimator.direct or estimator.robust:
        # The equations are quadratic in β and linear in σ², so any step there is exact.
        steps = np.full(len(theta), sigma2**0.5)
        steps[model.k : model.k + len(zeta)] = 1e-5
        bread = jacobian(equations.full, theta, steps)
    else:
        # Ψ of Theorem 3.2: the information equality, for scores multiplied by these factors.
        factors = np.concatenate([np.ones(model.k), -np.ones(len(zeta)), [2 * sigma2]]) * sigma2
        bread = -normal / factors
    omega, repaired = repair(omega, crude)
    return NetworkFit(theta, sandwich(bread, omega), omega, evidence, repaired)


def _homoskedastic_omega(
    model: NetworkModel, tau: float, d: Floats, v: Floats
) -> tuple[Floats, Floats, Floats, dict[str, float]]:
    """Compute Ω of (4.16) less the bias of Theorem 4.3, then Ω for normal errors, and uncorrected.

    With row-normalised networks the bias is zero, and this is Ψ + Υ of Theorem 3.2.
    """
    fixed = model.at(tau)
    k = model.k
    count = 2 + model.has_tau
    sigma2 = v @ v / model.dof
    skewness, kurtosis = _error_moments(v / sigma2**0.5, fixed.u, model.groups)
    linear, diagonals = np.zeros((2, model.n, k + count))
    linear[:, :k] = fixed.z
    traces, bias = np.zeros((2, k + count, k + count))
    for part in _parts(model, tau):
        rows = part.rows
        u = fixed.u[part.rows]
        q = projection(u, part.groups)
        qt = q @ SparseLowRank.of(part.t, part.groups)
        forms = [qt, q @ SparseLowRank.of(part.m, part.groups) @ q, q] if model.has_tau else [qt, q]
        linear[rows, k] = qt.apply(d[rows] - v[rows])
        diagonals[rows, k:] = np.column_stack([form.diagonal() for form in forms])
        both_ways = [form + form.T for form in forms]
        for i, j in itertools.combinations_with_replacement(range(count), 2):
            traces[k + i, k + j] += forms[i].inner(both_ways[j])
        bias[k, k] += np.sum(qt.apply(u) ** 2)
    normal = sigma2 * linear.T @ linear + sigma2**2 * (traces + np.triu(traces, 1).T)
    skewed = skewness * sigma2**1.5 * linear.T @ diagonals
    omega = normal + skewed + skewed.T + sigma2**2 * (kurtosis * diagonals.T @ diagonals - bias)
    crude = normal + sigma2**2 * max(kurtosis, 0.0) * diagonals.T @ diagonals
    return omega, normal, crude, {"skewness": skewness, "excess_kurtosis": kurtosis}


def _error_moments(standard: Floats, u: Floats, groups: Groups) -> tuple[float, float]:
    """Estimate the errors' skewness and excess kurtosis from the residuals: (4.19) and (4.22)."""

    def sum_of_q(power: int) -> float:
        off_diagonal = np.sum(groups.row_sums(u**power) ** 2) - np.sum(u ** (2 * power))
        return np.sum((1 - u**2) ** power) + (-1) ** power * off_diagonal

    cubes = sum_of_q(3)  # zero if every group is a mutual pair, whose residuals are symmetric
    skewness = np.sum(standard**3) / cubes if cubes > 1e-8 * len(u) else 0.0
    kurtosis = (np.sum(standard**4) - 3 * np.sum((1 - u**2) ** 2)) / sum_of_q(4)
    return float(skewness), float(kurtosis)


def error_variances(equations: NetworkEquations, tau: float, v: Floats) -> Floats:
    """Estimate each error's variance, as far as the estimator lets them differ."""
    model = equations.model
    estimator = equations.estimator
    groups = model.groups
    if not estimator.robust:
        return np.full(model.n, v @ v / model.dof)
    if estimator.direct:
        # (4.35). Many come out negative; they are unbiased only if left so.
        return squared_projection_inverse(model.at(tau).u, groups).apply(v**2)
    if estimator.groupwise:
        return groups.row_totals(v**2) / (groups.sizes - 1)[groups.codes]
    return v**2


def _robust_omega(
    equations: NetworkEquations, tau: float, d: Floats, r: Floats, v: Floats
) -> tuple[Floats, Floats, dict[str, float]]:
    """Compute Ω of (3.26) or (4.36), and a version with no corrections or negative variances."""
    model = equations.model
    estimator = equations.estimator
    fixed = model.at(tau)
    k = model.k
    count = 1 + model.has_tau
    weights = equations.centring(tau)
    variances = error_variances(equations, tau, v)
    clipped = np.maximum(variances, 0.0)

    linear = np.column_stack([fixed.z, np.zeros((model.n, count))])
    quadratic = np.zeros((2, count, count))
    for part in _parts(model, tau):
        rows = part.rows
        u = fixed.u[part.rows]
        local = Centring(weights.a[rows], weights.b[rows], weights.share[rows])
        forms = robust_weights(part.t, part.m, u, part.groups, local, estimator.published)[:count]
        correction = None
        if estimator.direct:
            for j, mean in enumerate((d[rows] - v[rows], r[rows] - v[rows])[:count]):
                linear[rows, k + j] = forms[j].apply(mean)
            correction = _bias_correction(forms, u, variances[rows])
        for j, form in enumerate(forms):
            both_ways = form + form.T
            for i in range(j + 1):
                kernel = forms[i] * both_ways
                values = [s @ kernel.apply(s) for s in (variances[rows], clipped[rows])]
                values[0] -= correction(kernel, i, j) if correction else 0.0
                quadratic[:, i, j] += values
                quadratic[:, j, i] = quadratic[:, i, j]
    omega, crude = (
        linear.T @ (s[:, None] * linear) + linalg.block_diag(np.zeros((k, k)), block)
        for s, block in zip((variances, clipped), quadratic, strict=True)
    )
    return omega, crude, {"negative_variance_share": float(np.mean(variances < 0))}


def _bias_correction(
    forms: tuple[SparseLowRank, ...], u: Floats, variances: Floats
) -> Callable[[SparseLowRank, int, int], float]:
    """Prepare Bias_λ of Theorem 4.6 plus Bias_Σ of Theorem 4.7, for a pair of equations."""
    groups = forms[0].groups
    q = projection(u, groups)
    inverse = squared_projection_inverse(u, groups)
    covariance = q @ SparseLowRank.of(variances, groups) @ q
    noise = inverse @ (covariance * covariance) @ inverse  # ΠΛΠ: half the variance of (4.35)
    loadings = [form.apply(u) for form in forms]

    def bias(kernel: SparseLowRank, i: int, j: int) -> float:
        effects = SparseLowRank.outer(loadings[i] * loadings[j], u**2, groups)  # (AP) ∘ (BP)
        from_effects = variances @ effects.apply(variances)
        return from_effects + 2 * (kernel.inner(noise) - effects.inner(noise))

    return bias


def _parts(model: NetworkModel, tau: float) -> Iterator[_Part]:
    """Yield everything at once where T is the sparse W, and a few dense blocks at a time if not."""
    w = model.w.matrix
    m = model.m.matrix
    if not model.separate:
        yield _Part(np.arange(model.n), model.groups, w, m)
        return
    for stack in stacks(model.blocks):
        errors = stack.part(m)
        t = stack.as_sparse(conjugate(stack, stack.part(w), Exponential(errors), tau))
        yield _Part(stack.rows, Groups.of(model.groups.codes[stack.rows]), t, errors)


def repair(omega: Floats, crude: Floats) -> tuple[Floats, bool]:
    """Put the uncorrected variance in any direction where the corrected one is negative."""
    if not (np.isfinite(omega).all() and np.isfinite(crude).all()):
        raise ConvergenceError(
            "The variance is not finite at the root, as when a small group's weights are "
            "singular there. Drop the smallest groups, or use robust=False."
        )
    metric = crude + 1e-10 * np.diag(np.diag(crude) + 1e-10 * np.diag(crude).max())
    ratios, directions = linalg.eigh(omega, metric)
    negative = ratios < -1e-4
    loadings = metric @ directions[:, negative]
    return omega + (loadings * (1 - ratios[negative])) @ loadings.T, bool(negative.any())
