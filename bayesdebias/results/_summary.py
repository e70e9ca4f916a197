"""A result's summary, for the terminal and the notebook."""

import html
import io
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text
from scipy import stats

from bayesdebias._errors import some
from bayesdebias.results._about import About
from bayesdebias.results._inverted import InvertedTest

_RULED = box.Box("    \n    \n -- \n    \n    \n    \n    \n    \n", ascii=True)
_TEXT_WIDTH = 88


class Summary(str):
    """Text that shows unquoted at a prompt, and as a table in a notebook."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return self._html


def summarize(
    table: pd.DataFrame, about: About, nobs: int, level: float, more: Mapping[str, pd.DataFrame]
) -> Summary:
    """Lay out a tidy table, further titled tables and the words around them."""
    facts = {"Formula": about.formula} if about.formula else {}
    facts["Rows"] = f"{nobs:,} used, {about.n_dropped:,} dropped"
    facts |= {**about.facts, "Standard errors": about.std_error}
    coefficients = coefficient_cells(table, level)
    if np.isfinite(table["dof"]).any():
        coefficients["df"] = [f"{dof:.1f}" if np.isfinite(dof) else "" for dof in table["dof"]]
    tables = {"": coefficients} | {k: _cells(v) for k, v in more.items()}
    remarks = [*about.notes, *(f"Warning: {warning}" for warning in about.warnings)]

    pad = max(map(len, facts)) + 2
    lines = [about.estimator, ""]
    lines += [
        textwrap.fill(f"{label + ':':<{pad}}{value}", _TEXT_WIDTH, subsequent_indent=" " * pad)
        for label, value in facts.items()
    ]
    for title, cells in tables.items():
        lines += ["", *([title] if title else []), text_table(cells)]
    if remarks:
        lines += ["", *(textwrap.fill(remark, _TEXT_WIDTH) for remark in remarks)]
    summary = Summary("\n".join(lines))

    escape = html.escape
    parts = [f"<p><strong>{escape(about.estimator)}</strong></p>"]
    listed = (f"<em>{escape(label)}:</em> {escape(str(value))}" for label, value in facts.items())
    parts.append(f"<p>{'<br>'.join(listed)}</p>")
    for title, cells in tables.items():
        parts += [f"<p>{escape(title)}</p>" if title else "", html_table(cells)]
    parts += [f"<p><small>{escape(remark)}</small></p>" for remark in remarks]
    # The classes keep MathJax from typesetting dollar signs in the user's names.
    summary._html = f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
    return summary


def describe_sets(tests: Mapping[str, InvertedTest], level: float) -> list[str]:
    """Say which intervals invert a test, and spell out the sets that are not one interval."""
    if not tests:
        return []
    notes = [f"The interval and p-value come from inverting a test for: {some(tests, 8)}."]
    for term, test in tests.items():
        pieces = test.pieces(stats.norm.ppf(0.5 + level / 2))
        subject = f"The {100 * level:g}% confidence set for {term!r}"
        if not pieces:
            notes.append(f"{subject} is empty: the data reject the model at every value.")
        elif len(pieces) > 1:
            listed = " and ".join(f"[{format_number(a)}, {format_number(b)}]" for a, b in pieces)
            notes.append(f"{subject} is in pieces, {listed}; the table gives their hull.")
        elif np.isinf(pieces[0]).any():
            notes.append(f"{subject} is unbounded: the data say little about it.")
    return notes


def check_text(table: pd.DataFrame) -> str:
    """Lay out the table of `Result.check` for a terminal."""

    def numbers(name: str) -> list[str]:
        return [format_number(value) for value in table[name]]

    def shares(name: str) -> list[str]:
        return ["" if np.isnan(share) else f"{share:.1%}" for share in table[name]]

    cells = {
        "Term": list(table.index),
        "Bias": numbers("bias"),
        "(MC error)": numbers("bias_mc"),
        "Spread": numbers("spread"),
        "Mean s.e.": numbers("mean_std_error"),
        "Coverage": shares("coverage"),
        "(MC error) ": shares("coverage_mc"),
        "Plug-in bias": numbers("plug_in_bias"),
        "Its coverage": shares("plug_in_coverage"),
    }
    title = (
        f"Check on {table['replications'].iloc[0]:,} simulated samples "
        f"({table['failed'].min():.0%} failed, {table['warned'].iloc[0]:.0%} warned)"
    )
    return f"{title}\n{text_table(pd.DataFrame(cells))}"


def coefficient_cells(table: pd.DataFrame, level: float, digits: int = 4) -> pd.DataFrame:
    """Format a tidy table as text, under headings fit for print."""
    tail = 50 * (1 - level)

    def numbers(name: str) -> list[str]:
        return [format_number(value, digits) for value in table[name]]

    return pd.DataFrame(
        {
            "Term": list(table["term"]),
            "Estimate": numbers("estimate"),
            "Std. error": numbers("std_error"),
            f"{tail:g}%": numbers("lower"),
            f"{100 - tail:g}%": numbers("upper"),
            "p-value": [
                "" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"
                for p in table["p_value"]
            ],
        }
    )


def format_number(value: float, digits: int = 4) -> str:
    """Write fixed decimals, or an exponent where those would hide the value."""
    if np.isnan(value):
        return ""
    readable = value == 0 or 10.0 ** (1 - digits) <= abs(value) < 1e7
    return f"{value:.{digits}f}" if readable else f"{value:.{max(digits - 2, 1)}e}"


def text_table(cells: pd.DataFrame) -> str:
    """Align text cells in columns, without ever cutting a long name."""
    table = Table(box=_RULED, show_edge=False, pad_edge=False, collapse_padding=True)
    for j, heading in enumerate(cells.columns):
        table.add_column(Text(str(heading)), justify="right" if j else "left", no_wrap=True)
    for row in cells.itertuples(index=False):
        table.add_row(*(Text(cell) for cell in row))
    buffer = io.StringIO()
    Console(file=buffer, width=10_000, color_system=None, force_jupyter=False).print(table)
    return "\n".join(line.rstrip() for line in buffer.getvalue().splitlines())


def html_table(cells: pd.DataFrame) -> str:
    """Write text cells as an escaped HTML table."""

    def row(values: Any, tag: str) -> str:
        joined = "".join(
            f'<{tag} style="text-align:{"right" if j else "left"}">{html.escape(str(v))}</{tag}>'
            for j, v in enumerate(values)
        )
        return f"<tr>{joined}</tr>\n"

    body = "".join(row(values, "td") for values in cells.itertuples(index=False))
    return (
        f"<table>\n<thead>\n{row(cells.columns, 'th')}</thead>\n<tbody>\n{body}</tbody>\n</table>"
    )


def _cells(table: pd.DataFrame) -> pd.DataFrame:
    if any(name is not None for name in table.index.names):
        table = table.reset_index()
    return table.map(lambda v: format_number(v) if isinstance(v, float) else str(v))
