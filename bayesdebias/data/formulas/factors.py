"""Evaluating one factor of a formula, such as ``log(x)``, at the fit and again on other rows."""

import ast
import copy
import functools
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.parser.types import Factor, Term
from numpy.typing import ArrayLike

from bayesdebias._errors import BayesDebiasError, InputError
from bayesdebias.data._options import check_size
from bayesdebias.data.formulas.checks import formula_types
from bayesdebias.data.formulas.expressions import INNER_SCOPES, called, dotted_name, syntax_tree
from bayesdebias.data.formulas.functions import BASES, CONSTANTS, FUNCTIONS, R_FUNCTIONS
from bayesdebias.data.formulas.variables import Variables, variables
from bayesdebias.numerics import Ints, stream

MAX_BASIS_COLUMNS = 200  # of one polynomial or spline
_SAME = 1e-8  # relative change in a term that is only the rounding of sums in another order
_COLUMN = "column "  # starts a column's name in code, so that it hides no function

# A Series, an array, or formulaic's wrapper of either or of a dict of columns.
Value = Any


@dataclass(frozen=True)
class FittedFactor:
    """A factor with what it learnt from the rows of the fit."""

    expression: str
    is_column: bool
    found: Variables
    kinds: Mapping[str, str]  # "numbers", "labels" or "dates", for each column that it reads
    memory: dict[int, Any] = field(default_factory=dict)  # centres, knots and means, by call
    summarised: frozenset[str] = frozenset()  # columns whose other rows a row's value reads
    entangled: pd.DataFrame | None = None  # the fit's columns, if that reading cannot be frozen
    order: Ints | None = None  # in which it took those rows, if that matters

    def evaluate(self, frame: pd.DataFrame, context: Mapping[str, Any], refit: bool) -> Value:
        """Evaluate on other rows, with the fit's centres and knots unless ``refit``."""
        for name, kind in self.kinds.items():
            if _kind(frame[name]) != kind and name not in self.found.categorical:
                raise InputError(
                    f"Column {name!r} held {kind} where the model was fitted, but holds "
                    f"{_kind(frame[name])} here. Give it the same type in both tables."
                )
        if self.is_column:
            return _as_column(frame[self.expression])
        columns = _typed(frame, self.found)
        tied = not refit or self.order is not None
        if tied and self.entangled is not None and not _same_table(columns, self.entangled):
            raise InputError(
                f"The term {self.expression!r} reads other rows than its own, so it cannot be "
                "evaluated at other values. Compute it as a column first."
            )
        if self.order is not None:
            return _in_order(self, columns, context)
        return _Run(self, columns, context, {} if refit else copy.copy(self.memory)).value()


def fit_factor(
    factor: Factor, frame: pd.DataFrame, context: Mapping[str, Any], order: Ints | None = None
) -> tuple[FittedFactor, Value]:
    """Evaluate a factor on the rows of the fit, and find out whether it reads other rows.

    One that depends on their order, such as a running maximum, takes them in ``order``.
    """
    found = variables([Term([factor])], frame.columns)
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        values = frame[factor.expr]
        if _kind(values) != "numbers":
            formula_types(frame, found)  # refuses dates, and numbers stored as text
        fitted = FittedFactor(factor.expr, True, found, {factor.expr: _kind(values)})
        return fitted, _as_column(values)
    columns = formula_types(frame, found)
    kinds = {name: _kind(columns[name]) for name in columns}
    run = _Run(FittedFactor(factor.expr, False, found, kinds), columns, context, {})
    value = run.value()
    by_row = _is_by_row(factor.expr, context)
    if not by_row and run.reads_order(value):
        order = np.arange(len(frame)) if order is None else order
        fitted = FittedFactor(
            factor.expr, False, found, kinds, {}, frozenset(kinds), columns, order
        )
        return fitted, _in_order(fitted, columns, context)
    entangled = not by_row and run.reads_other_rows(value)
    summarised = frozenset(kinds if entangled else run.summarised)
    kept = columns if entangled else None
    return FittedFactor(factor.expr, False, found, kinds, run.memory, summarised, kept), value


def labels_of(value: Value) -> pd.Series | None:
    """Give a categorical factor's label in each row, or None for a numeric factor."""
    plain = getattr(value, "__wrapped__", value)
    declared = hasattr(value, "__formulaic_metadata__") and (
        value.__formulaic_metadata__.kind is Factor.Kind.CATEGORICAL
    )
    if declared or (isinstance(plain, pd.Series) and plain.dtype.kind == "O"):
        return pd.Series(plain)
    return None


def as_columns(value: Value) -> np.ndarray:
    """View any factor's value as an array (n, k)."""
    plain = getattr(value, "__wrapped__", value)
    array = np.column_stack(list(plain.values())) if isinstance(plain, dict) else np.asarray(plain)
    return array.reshape(len(array), -1)


@dataclass
class _Run:
    """One evaluation, in which a summary of a column comes from ``memory`` once it is there."""

    factor: FittedFactor
    columns: pd.DataFrame
    context: Mapping[str, Any]
    memory: dict[int, Any]
    summarised: set[str] = field(default_factory=set)

    def value(self) -> Value:
        """Give a value for each row, or say why there is none."""
        expression = self.factor.expression
        scope = {**CONSTANTS, **R_FUNCTIONS, **self.context, **FUNCTIONS}
        scope |= {_COLUMN + name: values for name, values in self.columns.items()}
        scope |= {
            "_call": self._call,
            "_number": _number,
            "_flag": _flag,
            "_bits": _bits,
            "_dummy": _dummy,
        }
        try:
            with np.errstate(all="ignore"):
                value = eval(_compile(expression, tuple(self.columns)), scope)
        except BayesDebiasError:
            raise
        except Exception as error:  # the user's own code may raise anything
            raise InputError(
                f"Cannot evaluate the term {expression!r}: {str(error).rstrip('.')}. Check the "
                "term and its columns' types."
            ) from error
        return self._checked(value)

    def reads_order(self, value: Value) -> bool:
        """Try the rows in another order."""
        return not self._gives(as_columns(value), stream(0).permutation(len(self.columns)), {})

    def reads_other_rows(self, value: Value) -> bool:
        """Try the rows in two halves."""
        order = stream(0).permutation(len(self.columns))
        expected = as_columns(value)
        halves = np.array_split(order, 2) if len(order) > 1 else []
        return not all(self._gives(expected, half, copy.copy(self.memory)) for half in halves)

    def _gives(self, expected: np.ndarray, rows: np.ndarray, memory: dict[int, Any]) -> bool:
        part = self.columns.iloc[rows].reset_index(drop=True)
        try:
            got = as_columns(_Run(self.factor, part, self.context, memory).value())
        except InputError:
            return False
        if got.shape != expected[rows].shape:
            return False
        if got.dtype.kind != "f" or expected.dtype.kind != "f":
            return bool((got == expected[rows]).all())
        size = np.abs(expected[np.isfinite(expected)]).max(initial=0.0)
        return np.allclose(got, expected[rows], rtol=0, atol=_SAME * size, equal_nan=True)

    def _call(
        self,
        key: int,
        names: tuple[str, ...],
        function: Callable[..., Value],
        /,
        *args: Any,
        **kw: Any,
    ) -> Value:
        """Make call number ``key``, which reads the columns ``names``."""
        if getattr(function, "__is_stateful_transform__", False):
            _check_basis(function, args, kw)
            value = function(*args, **kw, _state=self.memory.setdefault(key, {}))
            if self.memory[key]:
                self.summarised.update(names)
            return value
        if isinstance(function, np.ufunc) and len(args) > function.nin:
            # NumPy would take the extra argument for the place to write its result.
            raise ValueError(f"{function.__name__} takes only {function.nin} argument(s)")
        if key not in self.memory:
            value = function(*args, **kw)
            if not _is_summary(value, len(self.columns)):
                return value
            self.memory[key] = value
            self.summarised.update(names)
        return self.memory[key]

    def _checked(self, value: Value) -> Value:
        expression = self.factor.expression
        if isinstance(value, list | pd.Categorical) or (
            type(value) is np.ndarray and value.ndim == 1 and value.dtype.kind in "OU"
        ):
            value = pd.Series(value).infer_objects()
        plain = getattr(value, "__wrapped__", value)
        first: Value = next(iter(plain.values()), ()) if isinstance(plain, dict) else plain
        if np.shape(first)[:1] != (len(self.columns),):
            raise InputError(
                f"The term {expression!r} does not give a value for each row. Use a column in it."
            )
        labels = labels_of(value)
        if labels is not None and labels.isna().any():
            raise InputError(
                f"The term {expression!r} puts {labels.isna().sum():,} of {len(labels):,} rows in "
                "no category. Widen its categories, or drop those rows."
            )
        if labels is None and np.asarray(first).dtype.kind in "mM":
            raise InputError(
                f"The term {expression!r} gives dates or durations, which have no natural unit. "
                "Convert it to a number, as with .dt.days."
            )
        return value


def _in_order(factor: FittedFactor, columns: pd.DataFrame, context: Mapping[str, Any]) -> Value:
    """Evaluate on the rows in the factor's order, and put the values back in theirs."""
    assert factor.order is not None
    value = _Run(factor, columns.iloc[factor.order].reset_index(drop=True), context, {}).value()
    back = np.argsort(factor.order)

    def restored(part: Value) -> Value:
        part = getattr(part, "__wrapped__", part)
        if isinstance(part, dict):
            return {name: restored(column) for name, column in part.items()}
        if isinstance(part, pd.Series | pd.DataFrame):
            return part.iloc[back].set_axis(columns.index)
        return np.asarray(part)[back]

    metadata = getattr(value, "__formulaic_metadata__", None)
    return restored(value) if metadata is None else FactorValues(restored(value), metadata=metadata)


class _Rewrite(ast.NodeTransformer):
    """Route a factor's calls and operators through the run, and mark its columns."""

    def __init__(self, columns: tuple[str, ...]) -> None:
        self.columns = columns
        self.calls = 0
        self.by_value = False  # inside a lambda or a loop
        self.labels: set[ast.AST] = set()  # the arguments of C(), whose type names the levels

    def visit(self, node: ast.AST) -> ast.AST:
        if isinstance(node, ast.Name | ast.Attribute) and dotted_name(node) in self.columns:
            loaded = isinstance(node.ctx, ast.Load)
            return ast.Name(_COLUMN + str(dotted_name(node)), node.ctx) if loaded else node
        if not isinstance(node, INNER_SCOPES):
            return super().visit(node)
        outside = (self.columns, self.by_value)
        local = {n.arg for n in ast.walk(node) if isinstance(n, ast.arg)}
        stored = (n for n in ast.walk(node) if isinstance(getattr(n, "ctx", None), ast.Store))
        local |= {n.id for n in stored if isinstance(n, ast.Name)}
        self.columns = tuple(name for name in self.columns if name not in local)
        self.by_value = True
        self.generic_visit(node)
        self.columns, self.by_value = outside
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = node.func
        if called(node) == "C":
            self.labels.update(node.args[:1])
        node.func = ast.Constant(None)  # a function is never a column, whatever its name
        self.generic_visit(node)
        node.func = function
        if not isinstance(function, ast.Name):
            self.generic_visit(function)
        names = {n.id for n in ast.walk(node) if isinstance(n, ast.Name)}
        read = tuple(name for name in self.columns if _COLUMN + name in names)
        if self.by_value or not read:
            return node
        self.calls += 1
        listed = ast.Tuple([ast.Constant(name) for name in read], ast.Load())
        return _helper(
            "_call", ast.Constant(self.calls), listed, function, *node.args, keywords=node.keywords
        )

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.BitXor | ast.Mult):  # of two flags, these give a flag
            return node
        kind = "_number"
        if isinstance(node.op, ast.BitAnd | ast.BitOr):
            sides = (node.left, node.right)
            is_mask = any(type(getattr(side, "value", None)) is int for side in sides)
            kind = "_bits" if is_mask else "_dummy" if node in self.labels else "_flag"
        return ast.BinOp(_helper(kind, node.left), node.op, _helper(kind, node.right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        kind = "_flag" if isinstance(node.op, ast.Invert) else "_number"
        return ast.UnaryOp(node.op, _helper(kind, node.operand))


def _helper(name: str, *args: ast.expr, keywords: list[ast.keyword] | None = None) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(args), keywords or [])


@functools.lru_cache(maxsize=1024)
def _compile(expression: str, columns: tuple[str, ...]) -> CodeType:
    tree = _Rewrite(columns).visit(ast.Expression(syntax_tree(expression)))
    assert isinstance(tree, ast.Expression)
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


def _number(value: Any) -> Any:
    """Count True as 1 in arithmetic; NumPy would take True + True for True."""
    is_flag = getattr(getattr(value, "dtype", None), "kind", "") == "b"
    return value.astype(np.int64) if is_flag else value


def _flag(value: ArrayLike) -> ArrayLike:
    """Read 0 and 1 as flags. On other numbers, R's logic and Python's bits would disagree."""
    if np.asarray(value).dtype.kind != "b" and not np.isin(value, (0, 1)).all():
        raise ValueError("&, | and ! need comparisons such as (x > 0), or columns of 0 and 1")
    return value.astype(bool) if isinstance(value, pd.Series) else np.asarray(value, dtype=bool)


def _dummy(value: Any) -> Any:
    """Keep whole numbers whole, so that the levels of ``C(a & b)`` are 0 and 1 like theirs."""
    flags = _flag(value)
    return value if np.asarray(value).dtype.kind in "iu" else flags


def _bits(value: Any) -> Any:
    """Give the whole numbers that a bit mask, as in ``status & 4``, applies to."""
    if np.any(np.asarray(value) % 1):
        raise ValueError("a bit mask needs whole numbers")
    return value.astype(np.int64) if hasattr(value, "astype") else value


def _is_summary(value: object, n_rows: int) -> bool:
    if isinstance(value, np.ndarray | pd.Series):
        return value.shape[:1] != (n_rows,)
    return isinstance(value, numbers.Number | np.generic | str | pd.Timestamp | pd.Timedelta)


def _is_by_row(expression: str, context: Mapping[str, Any]) -> bool:
    """Tell whether the code uses only operators and functions that are known to be harmless."""
    for node in ast.walk(syntax_tree(expression)):
        if isinstance(node, (ast.Subscript, *INNER_SCOPES)):
            return False
        if isinstance(node, ast.Attribute):
            owner = dotted_name(node.value)
            ufunc = owner == "np" and isinstance(getattr(np, node.attr, None), np.ufunc)
            if not (ufunc or owner == "contr"):
                return False
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            known = called(node) in FUNCTIONS or called(node) in R_FUNCTIONS
            if not known or called(node) in context or called(node) == "cut":
                return False
    return True


def _check_basis(function: object, args: tuple[Any, ...], options: Mapping[str, Any]) -> None:
    if any(function is FUNCTIONS[name] for name in BASES):
        sizes = [*args[1:2], options.get("df"), options.get("degree")]
        size = max((size for size in sizes if isinstance(size, numbers.Real)), default=0)
        what = "the number of columns in a polynomial or spline"
        check_size(what, float(size), MAX_BASIS_COLUMNS, "Use a lower degree or df.")


def _typed(frame: pd.DataFrame, found: Variables) -> pd.DataFrame:
    """Cast as at the fit. Text was vetted there, and a few rows of labels may all be numbers."""
    vetted = Variables(found.used, frozenset(), found.verbatim, found.categorical)
    return formula_types(frame, vetted)


def _as_column(values: pd.Series) -> pd.Series:
    return values.astype(float) if values.dtype.kind in "biu" else values


def _kind(values: pd.Series) -> str:
    kind = values.dtype.kind
    return "numbers" if kind in "biuf" else "dates" if kind in "mM" else "labels"


def _same_table(one: pd.DataFrame, other: pd.DataFrame) -> bool:
    return one.shape == other.shape and bool((one.to_numpy() == other.to_numpy()).all())
