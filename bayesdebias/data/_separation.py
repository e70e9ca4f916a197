"""Perfect prediction, under which no finite coefficient fits best."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.optimize import linprog

from bayesdebias._errors import DataWarning, IdentificationError, WarningLog, some
from bayesdebias.numerics import Bools, Floats, Ints, column_scales

_TOLERANCE = 1e-7  # the linear programme's own, on columns of unit scale
_POSITIVE = 10 * _TOLERANCE  # a margin that is clearly more than the solver's slack
_BATCH = 200  # constraints added at a time; a few hundred usually settle the question
_FEW = 0.1  # of the units whose outcome changes; dropping more would change the population
_LISTED = 50  # ids in a warning


def check_binary_separation(x: Floats, y: Floats, names: Sequence[str]) -> None:
    """Refuse regressors (n, k) that separate the zeros from the ones, even in a subset of rows."""
    _refuse(_centred(x) * np.where(y > 0, 1.0, -1.0)[:, None], names)


def check_count_separation(x: Floats, y: Floats, names: Sequence[str]) -> None:
    """Refuse regressors that single out rows where a count is always zero."""
    if (y == 0).any():
        x = _centred(x)
        _refuse(np.vstack([-x, x[y > 0]]), names)


def separated_rows(
    x: Floats, y: Floats, names: Sequence[str], labels: pd.Index, log: WarningLog, counts: bool
) -> Bools:
    """Mark the few rows that some regressors predict perfectly, as `separated_units` does units.

    ``y`` is 0 or 1, unless ``counts``.
    """
    x = _centred(x)
    rows = np.arange(len(y))
    if counts:
        margins = np.vstack([-x, x[y > 0]])
        owners = np.concatenate([rows, rows[y > 0]])
    else:
        margins = x * np.where(y > 0, 1.0, -1.0)[:, None]
        owners = rows
    return _separated(margins, owners, names, labels, log, "rows", "")


def check_panel_separation(x: Floats, y: Floats, units: Ints, names: Sequence[str]) -> None:
    """Refuse regressors that order a discrete outcome perfectly within units, sorted by unit."""
    _refuse(_open_pairs(x, y, units)[0], names)


def separated_units(
    x: Floats, y: Floats, units: Ints, names: Sequence[str], labels: pd.Index, log: WarningLog
) -> Bools:
    """Mark the few units whose outcome some regressors order perfectly, and warn with their ids.

    Rows are sorted by ``units``, which are positions in ``labels``. The caller drops the marked
    units, after which those regressors no longer vary where the outcome does, and go as collinear.
    If the units are more than a few, the regressors are refused.
    """
    margins, owners = _open_pairs(x, y, units)
    return _separated(margins, owners, names, labels, log, "units", " whose outcome changes")


def _separated(
    margins: Floats,
    owners: Ints,
    names: Sequence[str],
    labels: pd.Index,
    log: WarningLog,
    noun: str,
    which: str,
) -> Bools:
    """Mark the owners of the margins that some direction makes positive, if they are few."""
    separated = np.zeros(len(labels), dtype=bool)
    if margins.size == 0:
        return separated
    margins = margins / column_scales(margins)
    culprits: list[str] = []
    # A dropped unit may have been all that held another coefficient back, so look again.
    while not separated[owners].all():
        left = ~separated[owners]
        found = _fewest_terms(margins[left], names)
        if found is None:
            break
        terms, direction = found
        culprits += [term for term in terms if term not in culprits]
        separated[owners[left][margins[left] @ direction > _POSITIVE]] = True
    if not separated.any():
        return separated
    ids = labels[separated].unique()
    changing = labels[np.unique(owners)].nunique()
    where = f"in {len(ids):,} of the {changing:,} {noun}{which}"
    if len(ids) > _FEW * changing:
        raise _separation_error(culprits, f"{where} ({some(ids)})")
    log.warn(
        f"{_predict(culprits)} the outcome perfectly {where}, so no finite coefficient fits best. "
        f"Dropped those {noun}: {some(ids, _LISTED)}.",
        DataWarning,
    )
    return separated


def _open_pairs(x: Floats, y: Floats, units: Ints) -> tuple[Floats, Ints]:
    """Difference the regressors of each two rows of a unit, higher outcome less lower.

    Also gives each pair's unit. No pairs are given once near ones rule separation out, which
    spares comparing all the rows of a long history.
    """
    pairs = np.empty((0, x.shape[1]))
    owners = np.empty(0, dtype=np.int64)
    for distance in range(1, int(np.bincount(units).max())):
        early = np.flatnonzero(
            (units[distance:] == units[:-distance]) & (y[distance:] != y[:-distance])
        )
        sign = np.where(y[early + distance] > y[early], 1.0, -1.0)
        pairs = np.vstack([pairs, (x[early + distance] - x[early]) * sign[:, None]])
        owners = np.concatenate([owners, units[early]])
        if distance.bit_count() == 1 and len(pairs) > x.shape[1] > 0:
            scaled = pairs / column_scales(pairs)
            if np.linalg.matrix_rank(scaled) == x.shape[1] and _direction(scaled) is None:
                return pairs[:0], owners[:0]
    return pairs, owners


def _centred(x: Floats) -> Floats:
    constant = np.ptp(x, axis=0) == 0
    # The median leaves a dummy's zeros in place, so the culprit stands out alone.
    return x - np.where(constant, 0.0, np.median(x, axis=0)) if constant.any() else x


def _refuse(margins: Floats, names: Sequence[str]) -> None:
    """Raise if some b has ``margins @ b`` nowhere negative and somewhere positive."""
    found = _fewest_terms(margins / column_scales(margins), names) if margins.size else None
    if found is not None:
        raise _separation_error(found[0], "in some or all rows")


def _fewest_terms(margins: Floats, names: Sequence[str]) -> tuple[list[str], Floats] | None:
    """Find a direction of separation from which no term can be spared, with its terms."""
    direction = _direction(margins)
    if direction is None:
        return None
    needed = list(range(len(names)))
    for j in reversed(range(len(names))):
        rest = [i for i in needed if i != j]
        if not rest or names[j] == "Intercept":
            continue
        shorter = direction[rest] if direction[j] == 0 else _direction(margins[:, rest])
        if shorter is not None:
            needed = rest
            direction = np.zeros(len(names))
            direction[rest] = shorter
    return [names[j] for j in needed if names[j] != "Intercept"] or ["Intercept"], direction


def _predict(culprits: Sequence[str]) -> str:
    return f"{some(culprits, 10)} {'predicts' if len(culprits) == 1 else 'together predict'}"


def _separation_error(culprits: Sequence[str], where: str) -> IdentificationError:
    return IdentificationError(
        f"{_predict(culprits)} the outcome perfectly {where}, so no finite coefficient fits best. "
        "Remove the term, or merge rare categories."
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
        if slack.max() <= _POSITIVE:
            return None
        worst = np.argpartition(slack, min(_BATCH, len(slack) - 1))[:_BATCH]
        violated = np.setdiff1d(worst[slack[worst] < -_TOLERANCE], active)
        if len(violated) == 0:
            return solution.x
        active = np.concatenate([active, violated])
