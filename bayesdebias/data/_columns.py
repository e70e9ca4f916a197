"""Regressors: their scale and their collinearity."""

from collections.abc import Sequence

import numpy as np

from bayesdebias._errors import DataWarning, WarningLog, some
from bayesdebias.numerics import Bools, Floats, Ints, column_scales, group_sums, within_groups

_COLLINEAR = 1e-7  # unexplained share of a column's variation; above float32 rounding
_CLEARLY_APART = 1e-6  # an eigenvalue of the cosines so far above rounding that no QR is needed
_ROUNDING = 1e-13  # variation, relative to the column's level, that is only rounding


def independent_columns(
    values: Floats,
    names: Sequence[str],
    log: WarningLog,
    within: Ints | None = None,
    unit: str = "units",
) -> Bools:
    """Mark the columns that earlier ones do not span, and warn about the rest by name.

    With ``within``, the groups' own effects count as earlier columns; ``unit`` names the groups.
    """
    if values.shape[1] == 0:
        return np.zeros(0, dtype=bool)
    level = column_scales(values)
    products = values.T @ values
    if within is not None:
        means = group_sums(values, within) / np.sqrt(np.maximum(np.bincount(within), 1))[:, None]
        products = products - means.T @ means
    if np.linalg.eigvalsh(products / np.outer(level, level) / len(values))[0] > _CLEARLY_APART:
        return np.ones(len(names), dtype=bool)
    if within is not None:
        values = within_groups(values, within)
    if within is None and np.ptp(values[:, 0]) == 0 and values[0, 0] != 0:
        # Centred, a calendar year and its square are judged by their variation, not their level.
        values = np.column_stack([values[:, 0], values[:, 1:] - values[:, 1:].mean(axis=0)])
    spread = np.sqrt(np.einsum("ij,ij->j", values, values) / len(values))
    varies = spread > _ROUNDING * level
    triangle = np.linalg.qr(values / np.where(varies, spread, 1.0), mode="r") / len(values) ** 0.5
    keep = np.zeros(len(names), dtype=bool)
    basis = np.empty((len(triangle), 0))
    for j in np.flatnonzero(varies):
        rest = triangle[:, j] - basis @ (basis.T @ triangle[:, j])
        rest -= basis @ (basis.T @ rest)
        size = np.linalg.norm(rest)
        if size > max(_COLLINEAR, _ROUNDING * level[j] / spread[j]):
            keep[j] = True
            basis = np.column_stack([basis, rest / size])
    constant = "constant" if within is None else f"constant within {unit}"
    others = "earlier terms" if within is None else f"earlier terms within {unit}"
    for dropped, why in ((~varies, constant), (varies & ~keep, f"collinear with {others}")):
        if dropped.any():
            listed = some((names[int(j)] for j in np.flatnonzero(dropped)), 20)
            log.warn(f"Dropped {listed}: {why}.", DataWarning)
    return keep
