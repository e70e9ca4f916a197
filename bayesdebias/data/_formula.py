"""Formulas: which columns they use, and the matrices they make."""

import ast
import builtins
import functools
import re
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS

from bayesdebias._errors import InputError, nearest, some, user_frame
from bayesdebias.data._frame import check_finite
from bayesdebias.data._options import check_size
from bayesdebias.numerics._types import Bools, Floats

MAX_DESIGN_CELLS = 500_000_000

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


@dataclass(frozen=True)
class Matrix:
    """A finite model matrix (n, k) with formulaic's column names."""

    values: Floats
    names: tuple[str, ...]
    terms: tuple[str, ...]  # each column's formula term: "C(year)" for "C(year)[T.1981]"
    variables: tuple[frozenset[str], ...]  # the data columns behind each column
    spec: Any
    context: Mapping[str, Any]

    def select(self, keep: Bools) -> "Matrix":
        """Keep the columns marked true."""
        kept = np.flatnonzero(keep)
        if len(kept) == len(self.names):
            return self
        return replace(
            self,
            values=self.values[:, kept],
            names=tuple(self.names[j] for j in kept),
            terms=tuple(self.terms[j] for j in kept),
            variables=tuple(self.variables[j] for j in kept),
        )

    def evaluate(self, frame: pd.DataFrame) -> Floats:
        """Build the same columns from other values, with levels, knots and centres held fixed.

        The result may hold infinities or NaNs.
        """
        made = _materialize(self.spec, frame, self.context)
        return made.reindex(columns=list(self.names), fill_value=0.0).to_numpy(dtype=float)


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


def build_matrix(side: str, frame: pd.DataFrame, context: Mapping[str, Any]) -> Matrix:
    """Evaluate the right side of a formula on complete rows."""
    terms = parse(side)
    found = variables(terms)
    frame = formula_types(frame, found)
    floats = {name for name, dtype in frame.dtypes.items() if dtype.kind == "f"}
    present = set(frame.columns)
    behind = {term: frozenset(variables([term]).used) & present for term in terms}
    check_size(
        "the number of cells in the model matrix",
        len(frame)
        * sum(_width(term, frame, present - floats | found.categorical) for term in terms),
        MAX_DESIGN_CELLS,
        "Use fewer rows, or fewer levels in the categorical terms.",
    )
    if all(_is_plain(term, floats) for term in terms):
        # Columns taken as they are need no formulaic, whose overhead a fast fit would feel.
        origin, spec = dict(enumerate(terms)), formulaic.ModelSpec(formula=terms)
        names = tuple("Intercept" if str(t) == "1" else t.factors[0].expr for t in terms)
        values = np.empty((len(frame), len(names)), order="F")
        for j, name in enumerate(names):
            values[:, j] = 1.0 if name == "Intercept" else frame[name].to_numpy()
    else:
        made = _materialize(terms, frame, context)
        values, spec = made.to_numpy(dtype=float, copy=True), made.model_spec
        names = tuple(str(name) for name in made.columns)
        origin = {j: term for term, indices in spec.term_indices.items() for j in indices}
        if len(origin) != len(names):  # formulaic lets one column overwrite its namesake
            raise InputError(
                "Two terms of the formula make columns of the same name, as a column called "
                "'Intercept' does. Rename it."
            )
        # A category with one level makes no column. As zeros, it is dropped by name like others.
        for term in [term for term in terms if term not in origin.values()]:
            origin[len(names)], names = term, (*names, str(term))
            values = np.column_stack([values, np.zeros(len(frame))])
    for j in np.flatnonzero(~np.isfinite(values).all(axis=0)):
        check_finite(values[:, j], f"The term {names[j]!r}")
    return Matrix(
        values,
        names,
        tuple(str(origin[j]) for j in range(len(names))),
        tuple(behind[origin[j]] for j in range(len(names))),
        spec,
        context,
    )


def evaluate_outcome(side: str, frame: pd.DataFrame, context: Mapping[str, Any]) -> pd.Series:
    """Evaluate the left side of a formula; a plain column keeps its labels and type."""
    terms = parse(f"0 + {side}")
    found = variables(terms)
    if len(terms) == 1 and len(found.used) == 1 and found.bare:
        return frame[found.used[0]]
    if len(terms) == 1 and found.categorical and len(found.used) == 1:
        return frame[next(iter(found.categorical))]
    matrix = build_matrix(f"0 + {side}", frame, context)
    if len(matrix.names) != 1:
        raise InputError(
            f"The left side of the formula must be one outcome, but {side!r} makes "
            f"{len(matrix.names)} columns. Wrap arithmetic in I(), as in I(a - b)."
        )
    return pd.Series(matrix.values[:, 0], index=frame.index, name=matrix.names[0])


def formula_types(frame: pd.DataFrame, found: Variables) -> pd.DataFrame:
    """Cast whole numbers and flags to floats, which cannot overflow, and vet text columns."""
    frame, cast = frame[[name for name in found.used if name in frame.columns]], {}
    for name, dtype in frame.dtypes.items():
        if dtype.kind in "biu" and name not in found.verbatim:
            cast[name] = float
        elif name in found.bare and dtype.kind in "mM":
            raise InputError(
                f"Column {name!r} holds dates or durations, which have no natural unit. "
                f"Convert it to a number, or write C({name}) for one dummy per value."
            )
        elif name in found.bare and dtype == np.dtype(object):
            _refuse_numbers_as_text(frame[name])
    return frame.astype(cast) if cast else frame


def _refuse_numbers_as_text(values: pd.Series) -> None:
    text = values.astype(str).str.replace(r"[,\s$€£%]", "", regex=True)
    numeric = pd.to_numeric(text, errors="coerce").notna()
    if numeric.mean() > 0.5:
        odd = "" if numeric.all() else f" beside {some(values[~numeric].unique(), 3)}"
        raise InputError(
            f"Column {values.name!r} holds numbers stored as text{odd}. Convert it with "
            f"pandas.to_numeric, or write C({values.name}) if these are categories."
        )


def _is_plain(term: Any, floats: set[str]) -> bool:
    factor, *others = term.factors
    if others or factor.eval_method.value != "lookup":
        return not others and factor.expr == "1"
    return factor.expr.isidentifier() and factor.expr != "Intercept" and factor.expr in floats


def _width(term: Any, frame: pd.DataFrame, candidates: set[str]) -> int:
    """Bound the columns that a term's categorical factors make."""
    found, width = variables([term]), 1
    for name in (found.bare | found.categorical) & candidates:
        if name in found.categorical or frame[name].dtype.kind not in "biuf":
            width *= frame[name].nunique()
    return width


def _materialize(spec: Any, frame: pd.DataFrame, context: Mapping[str, Any]) -> Any:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            # formulaic codes a value outside the stated levels as the base level.
            warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
            return spec.get_model_matrix(frame, context=dict(context), na_action="ignore")
    except (FormulaicError, TypeError, ValueError, formulaic.errors.DataMismatchWarning) as error:
        raise InputError(
            f"Cannot evaluate the formula: {error} Check the term and its columns' types."
        ) from error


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
