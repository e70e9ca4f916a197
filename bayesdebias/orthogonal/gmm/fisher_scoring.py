"""Maximum likelihood at the preliminary effects, from which the other orders start."""

from collections.abc import Callable, Sequence

import numpy as np

from bayesdebias._errors import ConvergenceError, IdentificationError, some
from bayesdebias.numerics import Floats, safe_scale

_CLOSE = 1e-2  # a step, in standard errors, short enough for a starting point
# Three standard errors on, the log-likelihood of a true maximum is lower by about 4.5.
_FAR = 3.0
_FLAT = 0.01  # a fall over that distance which means that there is no maximum
_UNIDENTIFIED = 1e-12  # an eigenvalue of the information, scaled to a unit diagonal
_INVOLVED = 1e-2  # share of a direction's largest entry above which a parameter is named


def maximize(
    value: Callable[[Floats], float],
    derivatives: Callable[[Floats], tuple[Floats, Floats]],
    theta: Floats,
    names: Sequence[str],
    may_separate: bool,
) -> Floats:
    """Use Fisher scoring, which needs no scale; ``derivatives`` gives scores and information."""
    current = value(theta)
    for _ in range(200):
        scores, information = derivatives(theta)
        scale = information_scale(information)
        balanced = information * np.outer(scale, scale)
        if not (np.isfinite(balanced).all() and np.isfinite(scores).all()):
            break
        step = scale * np.linalg.lstsq(balanced, scale * scores.sum(axis=0), rcond=1e-13)[0]
        length = np.sqrt(max(step @ information @ step, 1e-300))  # in standard errors
        if length < _CLOSE:
            _check_identified(balanced, names)
            for move in [*np.diag(scale * np.sign(step)), step / length] if may_separate else []:
                if move.any() and value(theta + _FAR * move) > current - _FLAT:
                    raise IdentificationError(
                        f"The likelihood keeps rising along {_involved(move / scale, names)}, as "
                        "when a covariate predicts the outcome perfectly. Remove that covariate."
                    )
            return theta
        for _ in range(60):
            trial = value(theta + step)
            if trial > current:
                break
            step /= 2
        else:
            break
        theta = theta + step
        current = trial
    raise ConvergenceError("The likelihood at the preliminary effects has no maximum in reach.")


def information_scale(information: Floats) -> Floats:
    """Give each parameter's standard error if the others were known, or 1 if it has none."""
    return 1 / np.sqrt(safe_scale(np.diag(information)))


def _check_identified(balanced: Floats, names: Sequence[str]) -> None:
    values, vectors = np.linalg.eigh(balanced)
    if values[0] < _UNIDENTIFIED:
        raise IdentificationError(
            f"The model does not determine {_involved(vectors[:, 0], names)}, even with the "
            "effects known. Remove a parameter that is unused or repeats another."
        )


def _involved(direction: Floats, names: Sequence[str]) -> str:
    sizes = np.abs(direction)
    return some(names[int(j)] for j in np.flatnonzero(sizes > _INVOLVED * sizes.max()))
