"""The variance that a first stage's few shared parameters add to the scores."""

from collections.abc import Callable

import numpy as np

from bayesdebias.numerics import Floats
from bayesdebias.twostage.correction.draws import Generated
from bayesdebias.twostage.correction.estimates import Estimated, shifted
from bayesdebias.twostage.correction.stage import Solution, Stage

_STEP = 1e-3  # standard deviations


def sensitivity_variance(
    stage: Stage, solution: Solution, generated: Generated
) -> Callable[[Floats], Floats]:
    """Sum the squared changes in the corrected score (q, q), as a function of θ near its root.

    A source moves the score through the estimates, and through the size of the correction.
    """
    q, k = solution.jacobian.shape
    sources = generated.sensitivities if isinstance(generated, Estimated) else ()
    changes = np.zeros((len(sources), q, 1 + k))
    if isinstance(generated, Estimated) and sources:
        plain = _linearised(stage.at(solution.theta))
        correction = _linearised(solution) - plain
        points = generated.with_noise(np.zeros((1, generated.root.shape[0])))
        for change, source in zip(changes, sources, strict=True):
            moved = shifted(points, {name: _STEP * by for name, by in source.change.items()})
            change += (_linearised(stage.on(moved).at(solution.theta)) - plain) / _STEP
            change += source.log_variance * correction

    def variance(theta: Floats) -> Floats:
        scores = changes @ np.append(1.0, theta - solution.theta)
        return scores.T @ scores

    return variance


def _linearised(solution: Solution) -> Floats:
    return np.column_stack([solution.rows.sum(axis=0), solution.jacobian])
