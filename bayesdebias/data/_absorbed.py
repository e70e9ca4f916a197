"""Absorbed effects and weights: the bars of a formula, and the rows and columns they leave."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from bayesdebias._errors import DataWarning, InputError, WarningLog, some
from bayesdebias.data._columns import independent_columns
from bayesdebias.data._sample import Sample
from bayesdebias.data.formulas.references import Reference
from bayesdebias.data.formulas.text import mask_nested, split_tilde
from bayesdebias.numerics import Bools, Effects, Floats, column_scales, in_company

_NAME = re.compile(r"`([^`]+)`|([^\W\d][\w.]*)")
_AS_FACTOR = re.compile(r"(?:C|factor|as\.factor)\((.*)\)")
_SPANNED = 1e-7  # share of a column's variation that effects leave; above float32 rounding
_ROUNDING = 1e-13  # variation, relative to the column's level, that is only rounding


@dataclass(frozen=True)
class Bars:
    """The parts of ``y ~ x | a + b^c | d ~ z``."""

    formula: str  # "y ~ x"
    effects: list[str]  # ["a", "b:c"], as `select_rows` and `Sample.ids` name ids
    instrumented: str | None = None  # "d ~ z"


def split_bars(formula: Any, instruments: bool = False) -> Bars:
    """Split a formula at its bars; ``instruments`` allows a last part with a ``~``."""
    if not isinstance(formula, str):
        split_tilde(formula)  # refuses it
    main, *rest = _split(formula, r"\|")
    instrumented = None
    if instruments and rest:
        last = rest[-1][1:-1] if re.fullmatch(r"\(_*\)", mask_nested(rest[-1])) else rest[-1]
        if "~" in mask_nested(last):
            instrumented = last
            rest.pop()
    if len(rest) > 1 or not all(rest) or any("~" in mask_nested(part) for part in rest):
        form = "y ~ x | firm + year" + " | d ~ z" * instruments
        raise InputError(
            f"Cannot read the bars of {formula!r}. Absorbed effects go after one bar, as in "
            f"'{form}'; a logical 'or' goes inside I()."
        )
    terms = [term for part in rest for term in _split(part, r"\+") if term not in ("0", "1")]
    return Bars(main, list(dict.fromkeys(map(_effect, terms))), instrumented)


def weighted_rows(sample: Sample, weights: Any, log: WarningLog) -> Sample:
    """Drop the rows whose weight is zero, which count for nothing, not even as clusters."""
    positive = sample.weights(weights) > 0
    if positive.all():
        return sample
    log.warn(f"Dropped {(~positive).sum():,} rows with a weight of zero.", DataWarning)
    return sample.take(positive)


def rows_in_company(sample: Sample, effects: Sequence[str], log: WarningLog) -> Sample:
    """Drop the rows that an absorbed effect of their own fits exactly."""
    if not effects:
        return sample
    keep = in_company([sample.ids(name).codes for name in effects])
    if not keep.any():
        raise InputError(
            f"The effects of {some(effects)} fit every row exactly. After the bar, name columns "
            "of ids that several rows share; regressors go before it."
        )
    if keep.all():
        return sample
    log.warn(
        f"Dropped {(~keep).sum():,} rows that are alone in a level of {some(effects)}: an absorbed "
        "effect leaves nothing of them.",
        DataWarning,
    )
    return sample.take(keep)


def effects_of(sample: Sample, effects: Sequence[str], weights: Floats | None) -> Effects | None:
    """Code the absorbed effects, if there are any."""
    return Effects.of([sample.ids(name).codes for name in effects], weights) if effects else None


def absorbed_columns(
    values: Floats,
    names: Sequence[str],
    effects: Effects | None,
    log: WarningLog,
    references: Sequence[Reference] = (),
) -> tuple[Floats, Bools]:
    """Absorb the effects from every column, and mark those that still add something."""
    if effects is None or not len(names):
        return values, independent_columns(values, names, log, references=references)
    within = effects.absorb(values)
    floor = np.maximum(_SPANNED * values.std(axis=0), _ROUNDING * column_scales(values))
    keep = np.sqrt(np.einsum("ij,ij->j", within, within) / len(within)) > floor
    if not keep.all():
        spanned = some((names[int(j)] for j in np.flatnonzero(~keep)), 20)
        log.warn(f"Dropped {spanned}: collinear with the absorbed effects.", DataWarning)
    left = [names[int(j)] for j in np.flatnonzero(keep)]
    varying = within if keep.all() else within[:, keep]
    keep[keep] = independent_columns(varying, left, log, references=references)
    return within, keep


def _split(text: str, separator: str) -> list[str]:
    """Split at a separator outside brackets and quotes."""
    cuts = [-1, *(found.start() for found in re.finditer(separator, mask_nested(text))), len(text)]
    return [text[start + 1 : end].strip() for start, end in pairwise(cuts)]


def _effect(term: str) -> str:
    """Read ``a``, ``C(a)``, or the combinations ``a^b`` or ``a:b``."""
    names = []
    for part in _split(term, r"[\^:]"):
        wrapped = _AS_FACTOR.fullmatch(part)
        found = _NAME.fullmatch(wrapped[1].strip() if wrapped else part)
        if found is None:
            raise InputError(
                f"Cannot absorb {term!r}. After the bar, list columns of ids with '+', and write "
                "a^b for the combinations of two. Slopes and other terms go before the bar."
            )
        names.append(found[1] or found[2])
    if len(names) == 1:
        return names[0]
    return ":".join(name if name.isidentifier() else f"`{name}`" for name in names)
