"""The user's text as LaTeX that pdflatex compiles with no further package."""

import unicodedata

_LOWER = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho"
_LOWER += " varsigma sigma tau upsilon phi chi psi omega"
_UPPER = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_SIGNS = "leq geq neq approx pm times div cdot infty surd partial rightarrow leftarrow in Delta mu"
_MATH = dict(
    zip(
        "αβγδεζηθικλμνξπρςστυφχψω" + "ΓΔΘΛΞΠΣΥΦΨΩ" + "≤≥≠≈±×÷·∞√∂→←∈∆µ",
        f"{_LOWER} {_UPPER} {_SIGNS}".split(),
        strict=True,
    )
)
_COMMANDS = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a row break, LaTeX would read these as the break's own arguments.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "−": "$-$",
    **{character: f"$\\{name}$" for character, name in _MATH.items()},
    # Greek letters that LaTeX has no name for, as they look like Latin ones.
    **{g: rf"$\mathrm{{{a}}}$" for g, a in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)},
    **{mark: rf"\textsuperscript{{{digit}}}" for digit, mark in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{mark: rf"\textsubscript{{{digit}}}" for digit, mark in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    # Letters that LaTeX's default font encoding lacks.
    **{c: rf"{{\fontencoding{{T1}}\selectfont {c}}}" for c in "ÐÞðþĄąĐđĘęĮįŊŋŲų«»‹›„‚"},
}
_LAST_LATIN = 0x17F  # LaTeX reads the characters up to here as they are, but for these
_UNKNOWN_LATIN = "ĦħĸĿŀŉŦŧſ"
_KNOWN_SIGNS = "€–—‘’“”…•†‡‰™ȘșȚț"


def latex(text: str) -> str:
    """Escape text, so that it prints as it is written."""
    return "".join(piece for _, piece in latex_pieces(text))


def latex_pieces(text: str) -> list[tuple[str, str]]:
    """Pair each character with its LaTeX."""
    tidy = unicodedata.normalize("NFC", " ".join(text.split()))
    return [(character, _piece(character)) for character in tidy]


def latex_number(cell: str) -> str:
    """Set a formatted number, which may have an exponent or be infinite, in mathematics."""
    mantissa, _, exponent = cell.partition("e")
    if exponent:
        return rf"${mantissa} \times 10^{{{int(exponent)}}}$"
    return "$" + cell.replace("inf", r"\infty") + "$" if cell else ""


def _piece(character: str) -> str:
    if character in _COMMANDS:
        return _COMMANDS[character]
    code = rf"$\langle$U+{ord(character):04X}$\rangle$"
    if not character.isprintable():
        return code
    latin = ord(character) <= _LAST_LATIN and character not in _UNKNOWN_LATIN
    if latin or character in _KNOWN_SIGNS:
        return character
    # Only XeLaTeX and LuaLaTeX, which define \Umathcode, can print other scripts.
    return rf"{{\ifdefined\Umathcode {character}\else{code}\fi}}"
