"""Names for maketables, which writes them into LaTeX without escaping.

It asks for them before it knows the format. So they are given escaped, and its table of symbols
by format is told how to write each escape in HTML, Word and Typst.
"""

import html
import re
import sys
from collections.abc import Iterable

from bayesdebias.results._latex import latex_pieces

# How maketables finds the variable and the level in a coefficient's name.
_CODED = re.compile(r"C\(([^,]+)(?:,[^]]+)?\)\[(?:T\.)?(.+)\]$")
_INDEXED = re.compile(r"([^[]+)\[(?:T\.)?(.+)\]$")
_DOUBLE_COLON = re.compile(r"([^[]+?)::(.+)$")


def escaped(text: str) -> str:
    """Escape text for LaTeX, in a way that maketables undoes for its other formats."""
    pieces = latex_pieces(text)
    symbols = getattr(sys.modules.get("maketables.symbols"), "SYMBOLS", {})
    for character, piece in pieces:
        if piece != character:
            # By then maketables has escaped "&" for HTML, and more for Typst.
            as_html = character if character == "&" else html.escape(character)
            symbols.setdefault(piece, {"html": as_html, "docx": character, "plain": character})
            as_typst = re.sub(r"([\\\[\]#*$_<>~@`])", r"\\\1", character)
            in_typst = re.sub(r"([\\\[\]#*_])", r"\\\1", piece)
            symbols.setdefault(in_typst, {}).setdefault("typst", as_typst)
    return "".join(piece for _, piece in pieces)


def row_name(term: str) -> str:
    """Escape what labels cannot reach in a term, which is its levels.

    The variables stay as they are, so that ``keep``, ``drop`` and ``labels`` find them.
    """
    parts = []
    for part in _interacted(term):
        match = _level(part)
        if match:
            parts.append(part[: match.start(2)] + escaped(match[2]) + part[match.end(2) :])
        else:
            parts.append(escaped(part) if _looks_categorical(part) else part)
    return ":".join(parts)


def labels(terms: Iterable[str], others: Iterable[str]) -> dict[str, str]:
    """Label the variables in the terms, and other names, where they need escaping."""
    names = list(others)
    for part in (part for term in terms for part in _interacted(term)):
        match = _level(part)
        names.append(match[1] if match else part)
    table = getattr(sys.modules.get("maketables"), "MTable", None)
    users_own = getattr(table, "DEFAULT_LABELS", {})
    return {
        name: escaped(name) for name in names if escaped(name) != name and name not in users_own
    }


def _interacted(term: str) -> list[str]:
    """Split at the single colons outside brackets."""
    cuts = [-1]
    depth = 0
    for mark in re.finditer(r"[(\[)\]]|(?<!:):(?!:)", term):
        if mark[0] != ":":
            depth = depth + 1 if mark[0] in "([" else max(depth - 1, 0)
        elif depth == 0:
            cuts.append(mark.start())
    return [term[a + 1 : b] for a, b in zip(cuts, [*cuts[1:], len(term)], strict=True)]


def _looks_categorical(part: str) -> bool:
    return any(mark in part for mark in ("C(", "[", "::"))


def _level(part: str) -> re.Match[str] | None:
    if part.startswith("C("):
        return _CODED.match(part)
    return _DOUBLE_COLON.match(part) or _INDEXED.match(part)
