"""Finding a formula's parts in its text."""

import re

from bayesdebias._errors import InputError

QUOTED = re.compile(r"`[^`]*`|'(?:\\.|[^'\\])*'|\"(?:\\.|[^\"\\])*\"")
# In masked text: a name or {code}, with any calls, indices and attributes that follow it.
OPERAND = re.compile(r"(?:[\w.]+|\{_*\})(?:\s*\(_*\)|\[_*\]|\.[\w.]+)*")


def mask_nested(text: str) -> str:
    """Blank out what is quoted or inside brackets, so that operators can be found by position."""
    masked = []
    depth = 0
    for character in QUOTED.sub(lambda match: "_" * len(match[0]), text):
        depth -= character in ")]}"
        masked.append("_" if depth > 0 else character)
        depth += character in "([{"
    return "".join(masked)


def split_formula(formula: object) -> tuple[str, str]:
    """Split ``"outcome ~ terms"`` into its two sides.

    Operators on the left are arithmetic, as in R, so such an outcome comes back inside ``I()``.
    """
    left, right = split_tilde(formula)
    while re.fullmatch(r"\(_+\)", mask_nested(left)):
        left = left[1:-1].strip()
    if "|" in mask_nested(left) and not re.search("[<>=]", left):
        raise InputError(
            f"The left side of the formula must be one outcome, but is {left!r}. For 'either of "
            f"them', write I({left})."
        )
    if re.fullmatch(rf"{OPERAND.pattern}(\s*:\s*{OPERAND.pattern})+", masked := mask_nested(left)):
        left = "".join("*" if mask == ":" else own for mask, own in zip(masked, left, strict=True))
    return left if OPERAND.fullmatch(mask_nested(left)) else f"I({left})", right


def split_tilde(formula: object) -> tuple[str, str]:
    """Split text at its one ``~`` outside brackets, leaving both sides as they are written."""
    if not isinstance(formula, str):
        raise InputError(f"formula must be text such as 'y ~ x', not {type(formula).__name__}.")
    masked = mask_nested(formula)
    at = masked.find("~")
    left = formula[:at].strip()
    right = formula[at + 1 :].strip()
    if masked.count("~") != 1 or not left or not right:
        raise InputError(f"The formula {formula!r} must have the form 'outcome ~ terms'.")
    return left, right


def quote(name: object) -> str:
    """Write a column's name as a formula needs it."""
    return str(name) if re.fullmatch(r"[^\W\d][\w.]*", str(name)) else f"`{name}`"
