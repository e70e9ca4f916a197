"""Named reference levels in terms that have a column for every level.

``treated:C(month, Treatment(0))`` has one for month 0 too. Where unit effects make one column too
many, that is the one to leave out, and not the last.
"""

import ast
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesdebias.data.formulas.expressions import called, syntax_tree
from bayesdebias.numerics import Ints


@dataclass(frozen=True)
class Reference:
    """A term's columns by name, and those among them at the named level."""

    term: str
    columns: frozenset[str]
    at_level: frozenset[str]
    margin: str  # the term without the factor, if no other term leaves the level out; else ""


def find_references(spec: Any, calls: Collection[str]) -> tuple[Reference, ...]:
    """List the terms of formulaic's ModelSpec that kept a column for a named reference level."""
    names = spec.column_names
    named = set(filter(_names_reference, calls))
    found = []
    for row in spec.structure:
        for factor in (factor for factor in row.term.factors if factor.expr in named):
            state = spec.factor_contrasts.get(factor)
            if state is None:
                continue
            level = state.contrasts.get_drop_field(state.levels, reduced_rank=False)
            at_level = frozenset(n for n in row.columns if f"{factor.expr}[{level}]" in n)
            used = any(f"{factor.expr}[T." in name for name in names)
            margin = ":".join(other.expr for other in row.term.factors if other != factor)
            if at_level and margin:
                columns = frozenset(row.columns)
                found.append(Reference(str(row.term), columns, at_level, "" if used else margin))
    return tuple(found)


def references_last(names: Sequence[str], references: Collection[Reference]) -> Ints:
    """Order the columns with each reference level's after the others of its term."""
    place = np.arange(len(names), dtype=float)
    for reference in references:
        own = [j for j, name in enumerate(names) if name in reference.columns]
        for j in own:
            if names[j] in reference.at_level:
                place[j] = own[-1] + 0.5
    return np.argsort(place, kind="stable")


def _names_reference(expression: str) -> bool:
    return any(
        called(node) in ("Treatment", "treatment", "relevel") and (node.args or node.keywords)
        for node in ast.walk(syntax_tree(expression))
        if isinstance(node, ast.Call)
    )
