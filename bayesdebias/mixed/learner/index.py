"""A logistic curve in an additive index, for products and ratios that level off.

The target is fitted by a + b σ(η), where η adds up a few functions of each variable. In its tail σ
is an exponential, so with logarithms among those functions it also holds products of powers. Their
sharp corners are what surfaces, kernels and trees all miss.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

from bayesdebias.numerics import Floats

_STEPS = 25
_CONVERGED = 1e-4  # the share of the loss that a step must gain
_PENALTY = 0.3  # on each weight of the index, in units of the errors' variance
_EDGE = 0.003  # added to a rank, so that its logarithm stays bounded


def index_inputs(values: Floats, ranks: Floats) -> Floats:
    """Give a constant, and each variable's line and the logarithms of its rank from both ends."""
    logs = 1 + np.log(np.concatenate([ranks, 1 - ranks]) + _EDGE)
    return np.vstack([np.ones(values.shape[1]), values, logs])


def fit_index(inputs: Floats, y: Floats, standardize: Callable[[Floats], Floats]) -> Floats:
    """Find the index's weights for a standardised ``y``, by damped Gauss-Newton steps."""
    lines = standardize(inputs)
    ridge = np.eye(len(inputs))
    weights = np.linalg.solve(lines @ lines.T + ridge, lines @ y)
    penalty = _PENALTY * np.mean((y - weights @ lines) ** 2)
    index = weights @ inputs
    weights[0] -= index.mean()
    weights /= index.std() + 1e-12

    def evaluate(weights: Floats) -> tuple[float, Floats, Floats, float]:
        curve = expit(weights @ inputs)
        column = standardize(curve[None])[0]
        height = column @ y / (column @ column + 1e-12)
        residual = y - height * column
        return residual @ residual + penalty * weights @ weights, curve, residual, height

    loss, curve, residual, height = evaluate(weights)
    damping = 1.0
    for _ in range(_STEPS):
        slopes = standardize(np.vstack([height * curve * (1 - curve) * inputs, curve]))
        gram = slopes @ slopes.T + np.diag([*[penalty + damping] * len(inputs), 1e-9])
        step = np.linalg.solve(gram, slopes @ residual - penalty * np.append(weights, 0.0))[:-1]
        tried = evaluate(weights + step)
        if tried[0] >= loss:
            damping *= 10
            continue
        gain = 1 - tried[0] / loss
        weights = weights + step
        loss, curve, residual, height = tried
        damping /= 3
        if gain < _CONVERGED:
            break
    return weights
