"""Regressors: their scale and their collinearity."""

from collections.abc import Sequence

import numpy as np

from bayesdebias._errors import DataWarning, WarningLog, some
from bayesdebias.data.formulas.references import Reference, references_last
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
    *,
    references: Sequence[Reference] = (),
) -> Bools:
    """Mark the columns that earlier ones do not span, and warn about the rest by name.

    With ``within``, the groups' own effects count as earlier columns; ``unit`` names the groups.
    A term with a column too many loses its named reference level, which needs no warning.
    """
    if values.shape[1] == 0:
        return np.zeros(0, dtype=bool)
    order = references_last(names, references)
    varies, keep = _vary_and_add(values[:, order] if references else values, within)
    back = np.argsort(order)
    varies = varies[back]
    keep = keep[back]
    asked = np.zeros(len(names), dtype=bool)
    for reference in references:
        at_level = np.array([name in reference.at_level for name in names])
        asked |= at_level
        if reference.margin and at_level.any() and keep[at_level].all():
            log.warn(
                f"The reference level in {reference.term!r} has no effect, since every level has "
                f"a coefficient of its own. For differences from it, add {reference.margin!r} as "
                "a term.",
                DataWarning,
            )
    constant = "constant" if within is None else f"constant within {unit}"
    others = "earlier terms" if within is None else f"earlier terms within {unit}"
    spanned = varies & ~keep & ~asked
    for dropped, why in ((~varies, constant), (spanned, f"collinear with {others}")):
        if dropped.any():
            listed = some((names[int(j)] for j in np.flatnonzero(dropped)), 20)
            log.warn(f"Dropped {listed}: {why}.", DataWarning)
    return keep


def _vary_and_add(values: Floats, within: Ints | None) -> tuple[Bools, Bools]:
    """Mark the columns that vary, and those that add something to the ones before them."""
    count = values.shape[1]
    level = column_scales(values)
    products = values.T @ values
    if within is not None:
        means = group_sums(values, within) / np.sqrt(np.maximum(np.bincount(within), 1))[:, None]
        products = products - means.T @ means
    if np.linalg.eigvalsh(products / np.outer(level, level) / len(values))[0] > _CLEARLY_APART:
        return np.ones(count, dtype=bool), np.ones(count, dtype=bool)
    if within is not None:
        values = within_groups(values, within)
    if within is None and np.ptp(values[:, 0]) == 0 and values[0, 0] != 0:
        # Centred, a calendar year and its square are judged by their variation, not their level.
        values = np.column_stack([values[:, 0], values[:, 1:] - values[:, 1:].mean(axis=0)])
    spread = np.sqrt(np.einsum("ij,ij->j", values, values) / len(values))
    varies = spread > _ROUNDING * level
    triangle = np.linalg.qr(values / np.where(varies, spread, 1.0), mode="r") / len(values) ** 0.5
    keep = np.zeros(count, dtype=bool)
    basis = np.empty((len(triangle), 0))
    for j in np.flatnonzero(varies):
        rest = triangle[:, j] - basis @ (basis.T @ triangle[:, j])
        rest -= basis @ (basis.T @ rest)
        size = np.linalg.norm(rest)
        if size > max(_COLLINEAR, _ROUNDING * level[j] / spread[j]):
            keep[j] = True
            basis = np.column_stack([basis, rest / size])
    return varies, keep
