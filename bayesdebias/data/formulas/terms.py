"""One side of a formula, expanded into terms by R's rules.

R and formulaic both drop ``x^2``, ``x - 11`` and the like without a word, and their results no
longer show it. So the expansion is done here, where each operator can be seen to have an effect.
"""

import functools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from formulaic import SimpleFormula
from formulaic.parser.types import Factor, Term

from bayesdebias._errors import InputError, some
from bayesdebias.data.formulas.expressions import as_python
from bayesdebias.data.formulas.text import OPERAND, mask_nested

MAX_FORMULA_TERMS = 5000
_MOST_PRODUCTS = 200_000  # pairs of terms multiplied, repeats included: about a second's work
_MOST_BRACKETS = 50  # nested, which keeps well inside Python's limit on recursion

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?(?![\w.])")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{OPERAND.pattern}|\(_*\)|\[_*\]|\*\*|%in%|\S")
_ONE = Term([Factor("1", eval_method="literal")])

Terms = dict[Term, None]  # an ordered set


class SuspectTerm(NamedTuple):
    """A piece of a formula that probably meant arithmetic, if these factors are all numbers."""

    text: str
    reading: str  # what the formula takes it for
    factors: tuple[Factor, ...]
    harmless_if_binary: bool = False  # the square of a two-valued factor adds nothing
    divisors: tuple[Factor, ...] = ()  # nobody means a ratio if one of these is a flag
    fatal: bool = False  # it can have meant nothing but arithmetic
    remedy: str = ""  # other than I()


def parse(side: str) -> SimpleFormula:
    """Expand one side of a formula into formulaic's terms, in order of degree."""
    return _expand(side)[0]


def doubts(side: str) -> tuple[SuspectTerm, ...]:
    """List what the side reads in a way that its writer may not expect."""
    return _expand(side)[1]


@functools.lru_cache(maxsize=256)
def _expand(side: str) -> tuple[SimpleFormula, tuple[SuspectTerm, ...]]:
    expansion = _Expansion()
    terms = expansion.sum(expansion.tokens(side), {_ONE: None})
    if "%in%" in side:
        as_in_r = _Expansion(in_adds_outer=False).sum(expansion.tokens(side), {_ONE: None})
        if added := [term for term in terms if term not in as_in_r]:
            reading = f"as bringing in {some(map(str, added))} as well, which R does not"
            remedy = "Write a/b for a + a:b, or a:b for the interaction alone."
            expansion.doubts.append(SuspectTerm("%in%", reading, (), remedy=remedy))
    return SimpleFormula(list(terms)), tuple(expansion.doubts)


@dataclass
class _Expansion:
    """A recursive descent, with a method for each level of R's precedence."""

    doubts: list[SuspectTerm] = field(default_factory=list)
    in_adds_outer: bool = True
    products: int = 0
    depth: int = 0
    intercepts_removed: int = 0

    def tokens(self, text: str) -> list[str]:
        """Cut text into operands, bracketed groups and operators."""
        masked = mask_nested(text)
        odd = re.search(r"[^\w\s.+\-*/:^()\[\]{}]", masked.replace("%in%", "    "))
        if odd:
            raise _unknown_operator(text, odd[0])
        return [text[match.start() : match.end()] for match in _TOKEN.finditer(masked)]

    def sum(self, tokens: Sequence[str], terms: Terms) -> Terms:
        """Add to ``terms`` and take from them, from left to right."""
        adding = True
        parts = _split(tokens, ("+", "-"))
        for place, (sign, part) in enumerate(parts):
            adding ^= sign == "-"
            if not part and place + 1 < len(parts):  # a leading sign, or two in a row
                continue
            number = _number(part)
            if number in (0, 1):
                if adding == (number == 1):
                    terms[_ONE] = None
                else:
                    terms.pop(_ONE, None)
                    self.intercepts_removed += 1
            elif number is not None:
                raise _arithmetic(_with_previous(parts, place), "cannot add or subtract a number")
            elif adding and len(part) == 1 and _is_group(part[0]):
                self._add_group(part[0], terms)
            elif adding:
                terms |= self.product(part)
            else:
                removed = self.product(part)
                if absent := [term for term in removed if term not in terms]:
                    text = _with_previous(parts, place)
                    if self.depth and _number(parts[place - 1][1]) == 1:  # as in z * (1 - d)
                        raise _arithmetic(text, "does not subtract")
                    self.doubts.append(_nothing_to_remove(text, absent))
                for term in removed:
                    terms.pop(term, None)
            _check_count(len(terms))
            adding = True
        return terms

    def product(self, tokens: Sequence[str]) -> Terms:
        """Expand ``a * b`` to ``a + b + a:b``, and ``a / b`` to ``a + a:b``."""
        (_, first), *others = _split(tokens, ("*", "/"))
        text = _text(tokens)
        if any(_number(part) is not None for part in (first, *(part for _, part in others))):
            raise _arithmetic(text, "cannot multiply or divide by a number")
        terms = self.nesting(first)
        for operator, part in others:
            right = self.nesting(part)
            if operator == "*":
                terms = terms | right | self._cross(terms, right, text)
            else:
                reading = "as nesting, a + a:b, and not as a ratio"
                factors = _factors([*terms, *right])
                self.doubts.append(SuspectTerm(text, reading, factors, divisors=_factors(right)))
                terms = terms | self._cross({Term(_factors(terms)): None}, right, text)
        return terms

    def nesting(self, tokens: Sequence[str]) -> Terms:
        """Expand ``b %in% a`` to ``a + a:b``, as formulaic does."""
        (_, first), *others = _split(tokens, ("%in%",))
        terms = self.interaction(first)
        for _, part in others:
            outer = self.interaction(part)
            terms = self._cross({Term(_factors(outer)): None}, terms, _text(tokens))
            if self.in_adds_outer:
                terms = outer | terms
        return terms

    def interaction(self, tokens: Sequence[str]) -> Terms:
        """Expand ``(a + b):c``. A number scales the term, as in formulaic."""
        parts = [part for _, part in _split(tokens, (":",))]
        numbers = [part for part in parts if _number(part) is not None]
        if len(numbers) == len(parts) or any(_number(part) == 0 for part in numbers):
            raise _arithmetic(_text(tokens).replace(":", " * "), "cannot hold this number")
        if numbers:
            self.doubts.append(SuspectTerm(_text(tokens), "as a term times a number", ()))
        parts = [part for part in parts if _number(part) != 1]
        terms = self.power(parts[0])
        for part in parts[1:]:
            terms = self._cross(terms, self.power(part), _text(tokens))
        return terms

    def power(self, tokens: Sequence[str]) -> Terms:
        """Expand ``(a + b + c)^2`` to the terms and their interactions in pairs."""
        (_, first), *others = _split(tokens, ("^", "**"))
        if not others:
            return self.operand(first)
        degree = _number(others[0][1])
        whole = len(others) == 1 and degree is not None and degree >= 1 and degree.is_integer()
        terms = base = self.operand(first)
        for _ in range(min(int(degree or 0), len(base)) - 1 if whole else 0):
            terms = self._multiply(terms, base)
        if not whole or _ONE in base:
            raise _arithmetic(_text(tokens), "would lose its power, which only makes interactions")
        if degree != 1 and terms.keys() <= base.keys():
            # In brackets it may be a list of terms that happens to be short.
            reading = "without its power, which only makes interactions"
            fatal = not _is_group(first[0])
            for factor in _factors(base):
                self.doubts.append(
                    SuspectTerm(_text(tokens), reading, (factor,), True, fatal=fatal)
                )
        return terms

    def operand(self, tokens: Sequence[str]) -> Terms:
        """Read a column, a call, or a sum in brackets."""
        if len(tokens) != 1 or not (_is_group(tokens[0]) or re.match(r"[\w.`'\"]|\{.", tokens[0])):
            piece = f"{_text(tokens)!r} in the formula" if tokens else "the formula"
            raise InputError(
                f"Cannot read {piece}: a term or an operator is missing. List the terms with "
                "'+', and put names that hold spaces or symbols in backticks, as in `log wage`."
            )
        (text,) = tokens
        if not _is_group(text):
            return {Term([_factor(text)]): None}
        inside = self.tokens(text[1:-1])
        before = self.intercepts_removed
        terms = self._inside(inside, {})
        if self.intercepts_removed > before:
            raise _arithmetic(text[1:-1], "speaks of the intercept, which must stand on its own")
        if not terms:
            raise _arithmetic(text[1:-1], "leaves no term")
        return terms

    def _add_group(self, text: str, terms: Terms) -> None:
        had_intercept = _ONE in terms
        inside = self.tokens(text[1:-1])
        group = self._inside(inside, {_ONE: None} if had_intercept else {})
        if _ONE not in group:
            terms.pop(_ONE, None)
        if len(inside) > 2 and inside[-1] == "1" and inside[-2] in ("+", "-"):
            self.doubts.append(
                SuspectTerm(text[1:-1], "with its 1 as the intercept", _factors(group))
            )
        terms |= group

    def _inside(self, tokens: Sequence[str], terms: Terms) -> Terms:
        self.depth += 1
        if self.depth > _MOST_BRACKETS:
            raise InputError("The formula's brackets are nested too deeply. Remove some.")
        terms = self.sum(tokens, terms)
        self.depth -= 1
        return terms

    def _cross(self, left: Terms, right: Terms, text: str) -> Terms:
        """Multiply where the user asked to, and note any square that is lost."""
        fatal = len(left) == 1 and left.keys() == right.keys()
        on_right = set(_factors(right))
        for factor in (factor for factor in _factors(left) if factor in on_right):
            reading = f"without the square of {factor.expr}"
            self.doubts.append(SuspectTerm(text, reading, (factor,), True, fatal=fatal))
        if _ONE in left or _ONE in right:
            self.doubts.append(SuspectTerm(text, "with its 1 as the intercept", ()))
        return self._multiply(left, right)

    def _multiply(self, left: Terms, right: Terms) -> Terms:
        made: Terms = {}
        for one in left:
            made |= dict.fromkeys(Term(_factors([one, other])) for other in right)
            self.products += len(right)
            if self.products > _MOST_PRODUCTS:
                raise _too_many_terms()
            _check_count(len(made))
        return {term if term.factors else _ONE: None for term in made}


def _split(tokens: Sequence[str], operators: Sequence[str]) -> list[tuple[str, list[str]]]:
    """Cut at the operators, giving each part with the operator before it."""
    parts: list[tuple[str, list[str]]] = [("", [])]
    for token in tokens:
        after_power = token == "-" and parts[-1][1][-1:] in (["^"], ["**"])
        if token in operators and not after_power:
            parts.append((token, []))
        else:
            parts[-1][1].append(token)
    return parts


def _text(tokens: Sequence[str]) -> str:
    return re.sub(r" (\^|\*\*|:) (?:(-) )?", r"\1\2", " ".join(tokens))


def _with_previous(parts: Sequence[tuple[str, list[str]]], place: int) -> str:
    sign, part = parts[place]
    return _text([*(parts[place - 1][1] if place else []), sign, *part]).strip()


def _number(tokens: Sequence[str]) -> float | None:
    if len(tokens) == 1 and _is_group(tokens[0]):
        return _number([tokens[0][1:-1].strip()])
    return float(tokens[0]) if len(tokens) == 1 and _NUMBER.fullmatch(tokens[0]) else None


def _is_group(token: str) -> bool:
    return token[:1] + token[-1:] in ("()", "[]") and len(token) > 1


def _factors(terms: Iterable[Term]) -> tuple[Factor, ...]:
    return tuple(dict.fromkeys(f for term in terms if term != _ONE for f in term.factors))


def _factor(text: str) -> Factor:
    if text == ".":
        raise InputError("'.' does not stand for the other columns here. List the terms by name.")
    if re.fullmatch(r"'[^']*'|\"[^\"]*\"", text):
        raise InputError(f"Cannot read {text} in the formula. Put a column's name in backticks.")
    if _NUMBER.fullmatch(text):
        return Factor(text, eval_method="literal")
    if re.fullmatch(r"[\w.]+|`[^`]+`", text):
        return Factor(text.strip("`"), eval_method="lookup")
    code = text[1:-1] if re.fullmatch(r"\{_*\}", mask_nested(text)) else text
    return Factor(as_python(code), eval_method="python")


def _nothing_to_remove(text: str, absent: Sequence[Term]) -> SuspectTerm:
    reading = f"as removing {some(map(str, absent))}, which is not among the terms before it"
    remedy = f"'-' does not subtract: for that, write I({text.replace('^', '**')})."
    if all(term.degree > 1 for term in absent):
        remedy = "Check its spelling, or leave it out."
    return SuspectTerm(text, reading, (), remedy=remedy)


def _check_count(count: int) -> None:
    if count > MAX_FORMULA_TERMS + 1:  # the intercept is free
        raise _too_many_terms()


def _too_many_terms() -> InputError:
    return InputError(
        "This job is too large: the formula expands to too many terms, and the limit is "
        f"{MAX_FORMULA_TERMS:,}. Use fewer terms, or interactions of a lower order."
    )


def _arithmetic(text: str, fault: str) -> InputError:
    return InputError(
        f"In a formula, {text!r} {fault}. For arithmetic, write I({text.replace('^', '**')})."
    )


def _unknown_operator(text: str, symbol: str) -> InputError:
    if symbol in "|~":
        advice = "this method takes no '|' or second '~'. List the terms with '+'."
    elif symbol == "#":
        advice = (
            "Stata's a#b is a:b here, and a##b is a*b. Write C(a) for i.a, x for c.x, and "
            "I(x**2) for c.x#c.x."
        )
    elif symbol == "$":
        advice = "name the column alone, without its table."
    else:
        advice = (
            f"{symbol!r} is no operator between terms. Put a comparison inside I(), as in "
            "I(x > 0), and names that hold spaces or symbols in backticks, as in `log wage`."
        )
    return InputError(f"Cannot read {text.strip()!r} in the formula: {advice}")
