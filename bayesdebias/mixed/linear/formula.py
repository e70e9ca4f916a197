"""The random terms of a formula, in lme4's notation."""

import re
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from bayesdebias._errors import InputError
from bayesdebias.data import mask_nested, split_formula

_NAME = re.compile(r"`([^`]+)`|(?:C|factor)\(\s*(?:`([^`]+)`|([\w.]+))\s*\)|([\w.]+)")


@dataclass(frozen=True)
class RandomTerm:
    """Effects that vary over one grouping factor."""

    effects: str  # a formula, such as "1 + t"
    factor: tuple[str, ...]  # the columns whose combinations are the groups
    correlated: bool


@dataclass(frozen=True)
class MixedFormula:
    """A formula with its random terms taken out."""

    outcome: str
    fixed: str
    random: tuple[RandomTerm, ...]


def parse_mixed(formula: Any) -> MixedFormula:
    """Split ``"y ~ x + (1 + t | a/b)"`` into its outcome, fixed part and random terms."""
    outcome, right = split_formula(formula)
    masked = mask_nested(right)
    if "|" in masked:
        raise InputError(
            f"A random term in {formula!r} lacks its parentheses. Write it as in "
            "'y ~ x + (1 | id)'."
        )
    fixed = []
    random = list[RandomTerm]()
    for part in re.finditer(r"([+-]?)([^+-]*)", masked):
        sign = part[1]
        text = right[part.start(2) : part.end(2)].strip()
        whole = re.fullmatch(r"\(_*\)", part[2].strip())
        if whole and sign != "-" and "|" in mask_nested(text[1:-1]):
            random += _random_terms(text[1:-1])
            continue
        for bracket in re.finditer(r"(?<![\w)\]])\((_*)\)", part[2]):
            inside = right[part.start(2) + bracket.start(1) : part.start(2) + bracket.end(1)]
            if "|" in mask_nested(inside):
                raise InputError(
                    f"The random term ({inside}) cannot be subtracted or multiplied. Add it to the "
                    "formula with '+', and put slopes before the bar, as in (1 + x | id)."
                )
        if sign or text:
            fixed.append(f"{sign} {text}")
    if not random:
        raise InputError(
            f"The formula {formula!r} has no random term. Name the groups, as in "
            "'y ~ x + (1 | id)'."
        )
    return MixedFormula(outcome, " ".join(fixed).strip().removeprefix("+ ") or "1", tuple(random))


def _random_terms(text: str) -> list[RandomTerm]:
    bars = list(re.finditer(r"\|+", mask_nested(text)))
    effects = text[: bars[0].start()].strip()
    grouping = text[bars[0].end() :]
    if len(bars) > 1 or len(bars[0][0]) > 2 or not effects:
        raise InputError(
            f"Cannot read the random term ({text}). Write it as (1 | id), (1 + t | id) or, for "
            "uncorrelated effects, (1 + t || id)."
        )
    terms = []
    columns = list[str]()
    for stage in _split(grouping, "/"):
        for name in _split(stage, ":"):
            match = _NAME.fullmatch(name)
            if match is None:
                raise InputError(
                    f"Cannot read the groups in ({text}). After the bar put a column, a:b for the "
                    "combinations of two, or a/b for b nested in a; crossed factors are not "
                    "supported. Put names that hold spaces or symbols in backticks."
                )
            columns.append(next(group for group in match.groups() if group))
        terms.append(RandomTerm(effects, tuple(dict.fromkeys(columns)), len(bars[0][0]) == 1))
    return terms


def _split(text: str, operator: str) -> list[str]:
    cuts = [-1, *(at for at, c in enumerate(mask_nested(text)) if c == operator), len(text)]
    return [text[a + 1 : b].strip() for a, b in pairwise(cuts)]
