"""The names that a formula uses: columns, functions and constants."""

import ast
import builtins
import re
from collections.abc import Collection, Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from bayesdebias._errors import InputError, nearest, user_frame
from bayesdebias.data.formulas.expressions import called, dotted_name, syntax_tree
from bayesdebias.data.formulas.functions import (
    CATEGORICAL,
    CONSTANTS,
    FUNCTIONS,
    POINTERS,
    R_FUNCTIONS,
)
from bayesdebias.data.formulas.text import quote

_ORDER_DEPENDENT = {"lag", "shift", "diff", "cumsum", "pct_change", "rolling"}
_STATA = re.compile(r"(i|c|i?b(\d+|n)|[lfdLFD]\d*)\.(.+)")


@dataclass(frozen=True)
class Variables:
    """The names that some terms mention.

    Only the data can tell whether ``a.b`` is a column or an attribute of ``a``. So ``used`` holds
    both, until `among` has chosen.
    """

    used: tuple[str, ...]
    bare: frozenset[str]  # stand alone as a factor
    verbatim: frozenset[str]  # inside C() or an index, where their type matters
    categorical: frozenset[str]  # the whole argument of C()
    functions: tuple[str, ...] = ()  # called, so never a column even if one has the name
    dotted: tuple[Factor, ...] = ()  # all of the factors, if one has such a name in its code

    def among(self, columns: Collection[Hashable]) -> "Variables":
        """Read each dotted name as the longest of these columns that it starts with."""
        return variables([Term(self.dotted)], columns) if self.dotted else self


def variables(terms: Iterable[Term], columns: Collection[Hashable] | None = None) -> Variables:
    """Find the names in parsed terms, whether columns, functions or constants."""
    factors = tuple(dict.fromkeys(factor for term in terms for factor in term.factors))
    used: list[str] = []
    functions: list[str] = []
    bare: set[str] = set()
    verbatim: set[str] = set()
    categorical: set[str] = set()
    undecided = False
    for factor in factors:
        if factor.eval_method is Factor.EvalMethod.LOOKUP:
            used.append(factor.expr)
            bare.add(factor.expr)
        if factor.eval_method is not Factor.EvalMethod.PYTHON:
            continue
        tree = syntax_tree(factor.expr)
        names = list(_names(tree, columns))
        used += names
        undecided |= columns is None and any("." in name for name in names)
        if isinstance(tree, ast.Name):
            bare.add(tree.id)
        for node in ast.walk(tree):
            if isinstance(node, ast.Subscript):
                verbatim.update(_names(node.slice, columns))
            if not isinstance(node, ast.Call):
                continue
            if called(node) in _ORDER_DEPENDENT:
                raise InputError(
                    f"The term {factor.expr!r} depends on the order of the rows and would cross "
                    "units. Compute it as a column first, or use the lags option."
                )
            if isinstance(node.func, ast.Name):
                functions.append(node.func.id)
            if called(node) in CATEGORICAL:
                for labels in node.args if called(node) == "interaction" else node.args[:1]:
                    inside = set(_names(labels, columns))
                    verbatim |= inside
                    categorical |= inside & {dotted_name(labels)}
    return Variables(
        tuple(dict.fromkeys(used)),
        frozenset(bare),
        frozenset(verbatim),
        frozenset(categorical),
        tuple(functions),
        factors if undecided else (),
    )


def resolve_context(found: Variables, columns: Iterable[Hashable], n_rows: int) -> dict[str, Any]:
    """Take the functions and constants that a formula names from the user's scope.

    Data never come from there: a variable left over in a notebook would be matched by position.
    """
    frame, _ = user_frame()
    scope = {**frame.f_globals, **frame.f_locals} if frame else {}
    present = dict.fromkeys(columns)
    found = found.among(present)
    context = {}
    for name in found.functions:
        own = scope.get(name)
        # The math module's functions take one number at a time.
        if name not in FUNCTIONS and callable(own) and getattr(own, "__module__", "") != "math":
            context[name] = own
        elif not (name in FUNCTIONS or name in R_FUNCTIONS or hasattr(builtins, name)):
            advice = POINTERS.get(name, "Define it first, or compute the term as a column.")
            raise InputError(f"The formula calls {name!r}, which is not a known function. {advice}")
    for name in found.used:
        if name in present:
            continue
        root = name.partition(".")[0]
        if name in found.bare | found.categorical:
            raise _no_column(name, present)
        if name in FUNCTIONS or root in ("np", "contr"):
            continue
        if root in scope and not _is_data(scope, name, n_rows):
            context[root] = scope[root]
        elif not (name in CONSTANTS or hasattr(builtins, name)):
            raise _no_column(name, present)
    return context


def _is_data(scope: dict[str, Any], name: str, n_rows: int) -> bool:
    value = scope[name.partition(".")[0]]
    if isinstance(value, pd.Series | pd.DataFrame):
        return True
    return isinstance(value, np.ndarray | list | tuple) and np.shape(value)[:1] == (n_rows,)


def _no_column(name: str, columns: Collection[Hashable]) -> InputError:
    stata = _STATA.fullmatch(name)
    if stata and stata[3] in columns:
        prefix = stata[1]
        base = stata[2]
        column = quote(stata[3])
        if prefix[0].lower() in "lfd":
            advice = "Compute lags, leads and differences as columns, or use the lags option."
        elif base and base != "n":
            advice = f"For Stata's {name}, write C({column}, Treatment({base}))."
        else:
            advice = f"For Stata's {name}, write {column if prefix == 'c' else f'C({column})'}."
    else:
        advice = nearest(name, columns)
        if any(isinstance(column, str) and quote(column) != column for column in columns):
            advice += " Put names that hold spaces or symbols in backticks."
    return InputError(f"The data have no column {name!r}, used in the formula. {advice}")


def _names(tree: ast.AST, columns: Collection[Hashable] | None) -> Iterator[str]:
    """Yield the names that are read as values, leaving out those of lambdas and loops."""
    nodes = list(ast.walk(tree))
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    local |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    functions = {node.func for node in nodes if isinstance(node, ast.Call)}
    inner = {n.value for n in nodes if isinstance(n, ast.Attribute) and n not in functions}
    for node in nodes:
        if node in functions or node in inner or not dotted_name(node):
            continue
        readings = _readings(node)
        if readings[-1] in local:
            continue
        if columns is None:
            yield from readings
        else:
            yield next((name for name in readings if name in columns), readings[0])


def _readings(node: ast.AST) -> list[str]:
    """List ``a.b.c``, ``a.b`` and ``a``."""
    shorter = _readings(node.value) if isinstance(node, ast.Attribute) else []
    return [str(dotted_name(node)), *shorter]
