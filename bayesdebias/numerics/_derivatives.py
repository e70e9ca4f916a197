"""Finite-difference derivatives."""

from collections.abc import Callable

import numpy as np

from bayesdebias.numerics._types import Floats


def jacobian(
    function: Callable[[Floats], Floats | float], x: Floats, step: Floats | float | None = None
) -> Floats:
    """Differentiate by central differences; the result has shape ``function(x).shape + (k,)``.

    The default step suits parameters scaled to be of order one or larger.
    """
    x = np.asarray(x, dtype=float)
    steps = 6e-6 * np.maximum(np.abs(x), 1.0) if step is None else np.broadcast_to(step, x.shape)
    columns = [
        (np.asarray(function(x + shift)) - np.asarray(function(x - shift))) / (2 * size)
        for shift, size in zip(np.diag(steps), steps, strict=True)
    ]
    return np.stack(columns, axis=-1)
