"""Formulas: their terms, and the names that those use."""

import ast
import builtins
import functools
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS

from bayesdebias._errors import InputError, nearest, user_frame

_QUOTED = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"")
_ORDER_DEPENDENT = {"lag", "shift", "diff", "cumsum", "pct_change", "rolling"}


@dataclass(frozen=True)
class Variables:
    """The names that one side of a formula mentions."""

    used: tuple[str, ...]
    bare: frozenset[str]  # stand alone as a factor
    verbatim: frozenset[str]  # inside C() or a logical operator, where their type matters
    categorical: frozenset[str]  # the whole argument of C()
    functions: tuple[str, ...] = ()  # called, so never a column even if one has the name


def mask_nested(text: str) -> str:
    """Blank out what is quoted or inside brackets, so that operators can be found by position."""
    masked, depth = [], 0
    for character in _QUOTED.sub(lambda m: "_" * len(m[0]), text):
        depth -= character in ")]}"
        masked.append("_" if depth > 0 else character)
        depth += character in "([{"
    return "".join(masked)


def split_formula(formula: Any) -> tuple[str, str]:
    """Split ``"outcome ~ terms"`` into its two sides."""
    return split_tilde(formula)


def split_tilde(formula: Any) -> tuple[str, str]:
    """Split text at its one ``~`` outside brackets, leaving both sides as they are written."""
    if not isinstance(formula, str):
        raise InputError(f"formula must be text such as 'y ~ x', not {type(formula).__name__}.")
    masked = mask_nested(formula)
    at = masked.find("~")
    left, right = formula[:at].strip(), formula[at + 1 :].strip()
    if masked.count("~") != 1 or not left or not right:
        raise InputError(f"The formula {formula!r} must have the form 'outcome ~ terms'.")
    return left, right


@functools.lru_cache(maxsize=256)
def parse(side: str) -> Any:
    """Parse one side of a formula into formulaic's list of terms."""
    if re.search(r"(^|[\s+-])\.($|[\s+-])", mask_nested(side)):
        raise InputError("'.' does not stand for the other columns here. List the terms by name.")
    try:
        terms = formulaic.Formula(side)
    except (FormulaicError, SyntaxError) as error:
        reason = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).splitlines()[0]
        raise InputError(
            f"Cannot read {side!r} in the formula: {reason} List the terms with '+', and put "
            "names that hold spaces or symbols in backticks, as in `log wage`."
        ) from None
    if not isinstance(terms, formulaic.SimpleFormula):
        raise InputError(
            f"Cannot read {side!r} in the formula: this method takes no '|' or second '~'. "
            "List the terms with '+'."
        )
    return terms


def variables(terms: Iterable[Any]) -> Variables:
    """Find the names in parsed terms, whether columns, functions or constants."""
    used: list[str] = []
    functions: list[str] = []
    bare, verbatim, categorical = set(), set(), set()
    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method.value == "lookup":
            used.append(factor.expr)
            bare.add(factor.expr)
        elif factor.eval_method.value == "python":
            tree = _python_tree(factor.expr)
            used += _names(tree)
            if isinstance(tree, ast.Name):
                bare.add(tree.id)
            for node in ast.walk(tree):
                if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
                    functions.append(node.func.id)
                if _called(node) in _ORDER_DEPENDENT:
                    raise InputError(
                        f"The term {factor.expr!r} depends on the order of the rows and would "
                        "cross units. Compute it as a column first, or use the lags option."
                    )
                if isinstance(node, ast.Call) and _called(node) == "C" and node.args:
                    verbatim.update(_names(node.args[0]))
                    if isinstance(node.args[0], ast.Name):
                        categorical.add(node.args[0].id)
                elif isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr | ast.Invert):
                    children = ast.iter_child_nodes(node)
                    verbatim.update(c.id for c in children if isinstance(c, ast.Name))
    return Variables(
        tuple(dict.fromkeys(used)),
        frozenset(bare),
        frozenset(verbatim),
        frozenset(categorical),
        tuple(functions),
    )


def resolve_context(found: Variables, columns: Iterable[Any], n_rows: int) -> dict[str, Any]:
    """Take the functions and constants that a formula names from the user's scope.

    Data never come from there: a variable left over in a notebook would be matched by position.
    """
    frame, _ = user_frame()
    scope = {**frame.f_globals, **frame.f_locals} if frame else {}
    columns, context = list(columns), {}
    for name in found.functions:
        if name not in TRANSFORMS and callable(scope.get(name)):
            context[name] = scope[name]
        elif name not in TRANSFORMS and not hasattr(builtins, name):
            raise InputError(
                f"The formula calls {name!r}, which is not a known function. Define it before the "
                "call, or compute the term as a column."
            )
    for name in found.used:
        if name in columns:
            continue
        if name not in found.bare | found.categorical:
            if name in TRANSFORMS:
                continue
            value = scope.get(name)
            is_data = isinstance(value, pd.Series | pd.DataFrame) or (
                isinstance(value, np.ndarray | list | tuple) and np.shape(value)[:1] == (n_rows,)
            )
            if name in scope and not is_data:
                context[name] = value
                continue
            if hasattr(builtins, name):
                continue
        spaced = [c for c in columns if isinstance(c, str) and not c.isidentifier()]
        hint = " Put names that hold spaces or symbols in backticks." if spaced else ""
        raise InputError(
            f"The data have no column {name!r}, used in the formula. {nearest(name, columns)}{hint}"
        )
    return context


def _python_tree(expression: str) -> ast.expr:
    """Parse a Python factor, with `quoted` and Q("quoted") columns as plain names."""

    def unquote(match: re.Match[str]) -> str:
        return f"Q({match[0][1:-1]!r})" if match[0].startswith("`") else match[0]

    class Unwrap(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            if _called(node) == "Q" and node.args and isinstance(node.args[0], ast.Constant):
                return ast.Name(str(node.args[0].value), ast.Load())
            return self.generic_visit(node)

    return Unwrap().visit(ast.parse(_QUOTED.sub(unquote, expression).strip(), mode="eval")).body


def _names(tree: ast.AST) -> list[str]:
    nodes = list(ast.walk(tree))
    local = {n.arg for n in nodes if isinstance(n, ast.arg)}
    local |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    called = [n.func for n in nodes if isinstance(n, ast.Call)]
    return [
        n.id for n in nodes if isinstance(n, ast.Name) and n.id not in local and n not in called
    ]


def _called(node: ast.AST) -> str | None:
    if not isinstance(node, ast.Call):
        return None
    return getattr(node.func, "id", getattr(node.func, "attr", None))
