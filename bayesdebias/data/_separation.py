"""Perfect prediction, under which no finite coefficient fits best."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linprog

from bayesdebias._errors import IdentificationError, some
from bayesdebias.numerics import Floats, Ints, column_scales

_TOLERANCE = 1e-7
_BATCH = 200


def check_binary_separation(x: Floats, y: Floats, names: Sequence[str]) -> None:
    """Refuse regressors (n, k) that separate the zeros from the ones, even in a subset of rows."""
    _refuse(_centred(x) * np.where(y > 0, 1.0, -1.0)[:, None], names)


def check_count_separation(x: Floats, y: Floats, names: Sequence[str]) -> None:
    """Refuse regressors that single out rows where a count is always zero."""
    if (y == 0).any():
        x = _centred(x)
        _refuse(np.vstack([-x, x[y > 0]]), names)


def check_panel_separation(x: Floats, y: Floats, units: Ints, names: Sequence[str]) -> None:
    """Refuse regressors that order a discrete outcome perfectly within every unit.

    Rows must be sorted by unit. Rows far apart in a long history are compared only once nearer
    pairs leave the question open.
    """
    pairs, longest = np.empty((0, x.shape[1])), int(np.bincount(units).max())
    for distance in range(1, longest):
        early = np.flatnonzero(
            (units[distance:] == units[:-distance]) & (y[distance:] != y[:-distance])
        )
        sign = np.where(y[early + distance] > y[early], 1.0, -1.0)
        pairs = np.vstack([pairs, (x[early + distance] - x[early]) * sign[:, None]])
        if distance.bit_count() == 1 and len(pairs) > x.shape[1] > 0:
            scaled = pairs / column_scales(pairs)
            if np.linalg.matrix_rank(scaled) == x.shape[1] and _direction(scaled) is None:
                return
    _refuse(pairs, names)


def _centred(x: Floats) -> Floats:
    constant = np.ptp(x, axis=0) == 0
    # The median leaves a dummy's zeros in place, so the culprit stands out alone.
    return x - np.where(constant, 0.0, np.median(x, axis=0)) if constant.any() else x


def _refuse(margins: Floats, names: Sequence[str]) -> None:
    """Raise if some b has ``margins @ b`` nowhere negative and somewhere positive."""
    if margins.size == 0:
        return
    margins = margins / column_scales(margins)
    if _direction(margins) is None:
        return
    needed = list(range(len(names)))
    for j in reversed(range(len(names))):
        rest = [i for i in needed if i != j]
        if rest and names[j] != "Intercept" and _direction(margins[:, rest]) is not None:
            needed = rest
    culprits = [names[j] for j in needed if names[j] != "Intercept"] or ["Intercept"]
    subject = "predicts" if len(culprits) == 1 else "together predict"
    raise IdentificationError(
        f"{some(culprits, 10)} {subject} the outcome perfectly in some or all rows, so no finite "
        "coefficient fits best. Remove the term, merge rare categories, or drop those rows."
    )


def _direction(margins: Floats) -> Floats | None:
    """Solve the linear programme on a few rows, adding those it violates until none is."""
    gain = margins.sum(axis=0)
    active = np.arange(0, len(margins), max(1, len(margins) // _BATCH))
    while True:
        solution = linprog(-gain, A_ub=-margins[active], b_ub=np.zeros(len(active)), bounds=(-1, 1))
        if solution.x is None:
            return None
        slack = margins @ solution.x
        if slack.max() <= 10 * _TOLERANCE:
            return None
        worst = np.argpartition(slack, min(_BATCH, len(slack) - 1))[:_BATCH]
        violated = np.setdiff1d(worst[slack[worst] < -_TOLERANCE], active)
        if len(violated) == 0:
            return solution.x
        active = np.concatenate([active, violated])
