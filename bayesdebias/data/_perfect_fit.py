"""A continuous outcome that the model leaves nothing of."""

from collections.abc import Sequence

import numpy as np

from bayesdebias._errors import IdentificationError, some
from bayesdebias.numerics import Floats, column_scales

_EXACT = 1e-9  # residuals relative to the outcome's spread; least squares loses about half as much
_ROUNDING = 1e-13  # residuals relative to the outcome's level
_INVOLVED = 1e-6  # a term's part of the fit, relative to the largest, that is more than rounding


def refuse_perfect_fit(
    outcome: str,
    y: Floats,
    residuals: Floats | float,
    x: Floats | None = None,
    names: Sequence[str] = (),
    effects: str = "",
) -> None:
    """Refuse an outcome that is constant, or that the effects and regressors reproduce.

    ``y`` is the outcome as given, and ``residuals`` what least squares leaves of it, or the norm
    of that. ``x`` (n, k), net of any effects, only serves to name the terms at fault. ``effects``
    describes those, as in "the effects of 'firm'".
    """
    rounding = _ROUNDING * float(np.linalg.norm(y))
    spread = float(np.linalg.norm(y - y.mean()))
    if spread <= rounding:
        raise IdentificationError(
            f"The outcome {outcome!r} is constant: it never varies, so there is nothing to "
            "explain. Check the column and any filter on the rows."
        )
    if np.linalg.norm(residuals) > max(_EXACT * spread, rounding):
        return
    culprits = [] if x is None else _involved(y, x, names, spread)
    causes = [cause for cause in (some(culprits), effects) if cause] or ["the model's terms"]
    remedy = (
        "Remove the terms that restate the outcome."
        if culprits or not effects
        else "Check that the outcome is not constant within groups, and that no term restates it."
    )
    raise IdentificationError(
        f"The outcome {outcome!r} is predicted perfectly by {' and '.join(causes)}, which leaves "
        f"no noise to estimate. {remedy}"
    )


def _involved(y: Floats, x: Floats, names: Sequence[str], spread: float) -> list[str]:
    centred = x - x.mean(axis=0)
    parts = np.abs(np.linalg.lstsq(centred / column_scales(centred), y - y.mean())[0])
    least = max(_INVOLVED * parts.max(initial=0.0), _EXACT * spread / len(y) ** 0.5)
    return [name for name, part in zip(names, parts, strict=True) if part > least]
