"""The parts of `iv`'s formula, in linearmodels' spelling or in fixest's."""

import re
from dataclasses import dataclass

from bayesdebias._errors import InputError
from bayesdebias.data import mask_nested, split_bars, split_formula, split_tilde


@dataclass(frozen=True)
class IVFormula:
    """The text of each part."""

    outcome: str
    exogenous: str
    endogenous: str
    excluded: str
    effects: list[str]


def split_instruments(formula: object) -> IVFormula:
    """Read ``y ~ x + [d ~ z] | effects`` or ``y ~ x | effects | d ~ z``."""
    bars = split_bars(formula, instruments=True)
    left, right = split_formula(bars.formula)
    brackets = [found.span() for found in re.finditer(r"\[_*\]", mask_nested(right))]
    brackets = [(start, end) for start, end in brackets if "~" in right[start:end]]
    if len(brackets) + (bars.instrumented is not None) != 1:
        raise InputError(
            "The formula must give the endogenous regressors and their instruments once: in "
            "brackets, as in 'y ~ x + [d1 + d2 ~ z1 + z2]', or after the last bar, as in "
            "'y ~ x | firm + year | d1 + d2 ~ z1 + z2'."
        )
    if bars.instrumented is not None:
        return IVFormula(left, right, *split_tilde(bars.instrumented), bars.effects)
    ((start, end),) = brackets
    before = right[:start].rstrip()
    after = right[end:].strip()
    if before[-1:] not in ("", "+") or after[:1] not in ("", "+", "-"):
        raise InputError("The brackets must be added to the other terms with '+'.")
    exogenous = f"{before.removesuffix('+')} {after}".strip().removeprefix("+").strip()
    return IVFormula(left, exogenous or "1", *split_tilde(right[start + 1 : end - 1]), bars.effects)


def summands(side: str) -> list[str]:
    """Cut a side at its plus signs; one that removes a term stays whole."""
    masked = mask_nested(side)
    if re.search(r"-(?!\s*1\b)", masked):
        return [side]
    return [side[slice(*found.span())].strip() for found in re.finditer(r"[^+\s][^+]*", masked)]
