"""The corrected scores whose roots are the default estimates, as functions of arrays.

A row's plain score is ψ = r(y, x'θ) x, times its weight. The last g columns of x hold noise ν,
which adds ν'θ to the index; a bar is a mean over the draws of ν. Each function gives the rows
(n, k) and the Jacobian (k, k) of their sum. docs/methods/second-stages.md derives them.
"""

from collections.abc import Callable, Sequence

import numpy as np

from bayesdebias.numerics import Floats
from bayesdebias.twostage.second.families import Family

Nodes = Sequence[tuple[float, float]]  # a scale of the added noise, and its weight

# The parabola through added variances of 0, 1/2 and 1 times the first stage's, read off at -1.
# With normal noise it is exact for polynomials up to degree four, and the line for quadratics.
PARABOLA: Nodes = ((np.sqrt(0.5), -8.0), (1.0, 3.0))
LINE: Nodes = ((1.0, -1.0),)


def extrapolated_score(
    plain: Sequence[Floats], change: Callable[[float], Sequence[Floats]], nodes: Nodes = PARABOLA
) -> list[Floats]:
    """Extrapolate the mean score under added noise to no noise at all (Cook and Stefanski 1994).

    With ψ̄(λ) the mean score when noise of λ times the first stage's variance is added, this is
    ψ̄(-1) ≈ ψ - 8 {ψ̄(½) - ψ} + 3 {ψ̄(1) - ψ}. ``change(√λ)`` gives the terms in braces.
    """
    corrected = list(plain)
    for scale, weight in nodes:
        corrected = [a + weight * b for a, b in zip(corrected, change(scale), strict=True)]
    return corrected


def nakamura_score(
    x: Floats,
    y: Floats,
    weights: Floats,
    index: Floats,
    factor: Floats,
    first: Floats,
    second: Floats,
) -> tuple[Floats, Floats]:
    """Compute y x - exp(x'θ) (x - m₁ / m₀) / m₀, the Poisson score of Nakamura (1990).

    ``factor`` (n,), ``first`` (g, n) and ``second`` (g, g, n) are m₀, m₁ and m₂: the means of
    exp(ν'θ) times 1, ν and νν'.
    """
    noisy = slice(x.shape[1] - len(first), None)
    mean = weights * np.exp(index) / factor
    pull = first / factor
    net = x.copy()
    net[:, noisy] -= pull.T
    jacobian = -(net.T * mean) @ net
    jacobian[noisy, noisy] += second @ (mean / factor) - (pull * mean) @ pull.T
    return x * (weights * y)[:, None] - net * mean[:, None], jacobian


def posterior_score(
    family: Family,
    x: Floats,
    y: Floats,
    weights: Floats,
    index: Floats,
    mean: Floats,
    slope: Floats,
    tilt: Floats,
) -> tuple[Floats, Floats]:
    """Compute r(y - μ̄ + μ(x'θ), x'θ) x, which compares each outcome with its posterior mean μ̄.

    ``mean`` (n,), ``slope`` (n,) and ``tilt`` (g, n) are the means of μ, μ' and μ'ν at the index
    x'θ + ν'θ, over draws that stand for the true values.
    """
    noisy = slice(x.shape[1] - len(tilt), None)
    plain_mean, plain_slope = family.mean(index)
    coefficient = weights * family.outcome_weight(index)
    residual, curvature = family.residual(y - mean + plain_mean, index)
    jacobian = (x.T * (weights * curvature + coefficient * (plain_slope - slope))) @ x
    jacobian[:, noisy] -= x.T @ (coefficient * tilt).T
    return x * (weights * residual)[:, None], jacobian


def joint_score(
    rows: Floats, jacobian: Floats, products: Floats, slope: Floats
) -> tuple[Floats, Floats]:
    """Extend `posterior_score` to the mean of (x + ν) e, for a linear stage's generated outcome.

    A draw's error e is then made of the first stage's own unknowns, and posterior means are not
    independent of it. ``products`` (g, n) and ``slope`` (g, k) are the means of νe and Σ ν(x + ν)'.
    """
    fixed = rows.shape[1] - len(products)
    above = ((fixed, 0), (0, 0))
    return rows + np.pad(products, above).T, jacobian - np.pad(slope, above)
