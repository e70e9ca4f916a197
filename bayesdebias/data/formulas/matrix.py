"""The matrices that formulas make."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from bayesdebias._errors import InputError, some
from bayesdebias.data._frame import check_finite
from bayesdebias.data._options import check_size
from bayesdebias.data.formulas.factors import FittedFactor, Value, as_columns, fit_factor, labels_of
from bayesdebias.data.formulas.references import Reference, find_references
from bayesdebias.data.formulas.terms import parse
from bayesdebias.data.formulas.variables import variables
from bayesdebias.numerics import Bools, Floats, Ints

MAX_DESIGN_CELLS = 500_000_000
MAX_DESIGN_COLUMNS = 25_000
MAX_CROSSED_FACTORS = 8  # categorical ones in a term; formulaic's time grows tenfold with each


@dataclass(frozen=True)
class Matrix:
    """A finite model matrix (n, k) with formulaic's column names."""

    values: Floats
    names: tuple[str, ...]
    terms: tuple[str, ...]  # each column's formula term: "C(year)" for "C(year)[T.1981]"
    variables: tuple[frozenset[str], ...]  # the data columns behind each column
    spec: Any  # formulaic's ModelSpec
    context: Mapping[str, Any]  # the user's functions and constants
    factors: Mapping[str, FittedFactor]  # by expression; none if the terms are plain columns
    references: tuple[Reference, ...] = ()

    @property
    def summarised(self) -> frozenset[str]:
        """The columns whose other rows some term reads, as ``scale(x)`` and ``x.mean()`` do."""
        return frozenset().union(*(factor.summarised for factor in self._factors_in_use()))

    @property
    def ordered(self) -> list[str]:
        """The factors that depend on the order of the rows."""
        return [name for name, factor in self.factors.items() if factor.order is not None]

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

    def evaluate(self, frame: pd.DataFrame, refit: bool = False) -> Floats:
        """Build the same columns from other values; the result may hold infinities or NaNs.

        Levels stay as at the fit. So do knots, centres and means, unless ``refit``.
        """
        if self.spec.structure is None:
            return _plain_values(self.names, frame)
        values = {}
        for factor in self._factors_in_use():
            values[factor.expression] = factor.evaluate(frame, self.context, refit)
            self._refuse_new_levels(factor.expression, values[factor.expression])
        terms = self._terms_in_use()
        spec = self.spec if len(terms) == len(self.spec.formula) else self.spec.subset(terms)
        made = _materialize(spec, values, frame.index)
        return made.reindex(columns=list(self.names), fill_value=0.0).to_numpy(dtype=float)

    def _terms_in_use(self) -> list[Term]:
        kept = set(self.terms)
        return [term for term in self.spec.formula if str(term) in kept]

    def _factors_in_use(self) -> list[FittedFactor]:
        used = {factor.expr for term in self._terms_in_use() for factor in term.factors}
        return [factor for name, factor in self.factors.items() if name in used]

    def _refuse_new_levels(self, expression: str, value: Value) -> None:
        """Refuse a label that the fit has not seen, which formulaic would code as the reference."""
        labels = labels_of(value)
        known = self.spec.encoder_state.get(expression, (None, {}))[1].get("categories")
        if labels is None or known is None:
            return
        seen = pd.Index(labels.unique().tolist())
        new = seen[pd.Index(known).get_indexer(seen) < 0]
        if len(new):
            raise InputError(
                f"Cannot evaluate {expression!r} at {some(new)}: the model was fitted on the "
                f"levels {some(known)}. Use the same labels and type in both tables, or drop "
                "those rows."
            )


class _Evaluated(Factor):
    """A call whose value formulaic is given, and so only looks up."""

    __slots__ = ()

    def __repr__(self) -> str:
        return self.expr


def build_matrix(
    side: str,
    frame: pd.DataFrame,
    context: Mapping[str, Any],
    max_terms: int | None = None,
    order: Ints | None = None,
) -> Matrix:
    """Evaluate the right side of a formula on complete rows, after checking its size.

    A term that depends on the order of the rows takes them in ``order``.
    """
    terms = parse(side)
    numeric = {name for name, dtype in frame.dtypes.items() if dtype.kind in "biuf"}
    if all(_is_plain(term, numeric) for term in terms):
        # Columns taken as they are need no formulaic, whose overhead a fast fit would feel.
        _check_width(sum(term.degree for term in terms), len(frame), max_terms)
        names = tuple(term.factors[0].expr if term.degree else "Intercept" for term in terms)
        behind = tuple(frozenset([name] if name != "Intercept" else []) for name in names)
        spec = formulaic.ModelSpec(formula=terms)
        values = _plain_values(names, frame)
        matrix = Matrix(values, names, tuple(map(str, terms)), behind, spec, context, {})
    else:
        matrix = _encoded_matrix(list(terms), frame, context, max_terms, order)
    for j in np.flatnonzero(~np.isfinite(matrix.values).all(axis=0)).tolist():
        check_finite(matrix.values[:, j], f"The term {matrix.names[j]!r}")
    return matrix


def count_columns(side: str, frame: pd.DataFrame, context: Mapping[str, Any]) -> int:
    """Count the columns that a side makes beside the constant, without building them."""
    terms = list(parse(side))
    numeric = {name for name, dtype in frame.dtypes.items() if dtype.kind in "biuf"}
    if all(_is_plain(term, numeric) for term in terms):
        return sum(term.degree for term in terms)
    return _width(terms, _fit_factors(terms, frame, context)[1])


def evaluate_outcome(
    side: str, frame: pd.DataFrame, context: Mapping[str, Any], order: Ints
) -> tuple[pd.Series, bool]:
    """Evaluate the left side of a formula, and tell whether the order of the rows mattered.

    A plain column keeps its labels and type.
    """
    terms = parse(f"0 + {side}")
    found = variables(terms, frame.columns)
    if len(terms) == 1 and len(terms[0].factors) == 1 and terms[0].degree:
        if len(found.used) == 1 and found.bare:
            return frame[found.used[0]], False
        (factor,) = terms[0].factors
        fitted, value = fit_factor(factor, frame, context, order)
        ordered = fitted.order is not None
        labels = labels_of(value)
        if labels is not None:
            name = next(iter(found.categorical)) if len(found.categorical) == 1 else factor.expr
            return labels.set_axis(frame.index).rename(name), ordered
        if as_columns(value).shape[1] == 1:
            values = as_columns(value)[:, 0].astype(float)
            check_finite(values, f"The term {factor.expr!r}")
            return pd.Series(values, index=frame.index, name=factor.expr), ordered
    raise InputError(
        f"The left side of the formula must be one outcome, but is {side!r}. Fit one at a time."
    )


def _encoded_matrix(
    terms: list[Term],
    frame: pd.DataFrame,
    context: Mapping[str, Any],
    max_terms: int | None,
    order: Ints | None,
) -> Matrix:
    factors, evaluated = _fit_factors(terms, frame, context, order)
    _check_width(_width(terms, evaluated), len(frame), max_terms)
    formula = formulaic.SimpleFormula([Term(map(_for_lookup, term.factors)) for term in terms])
    made = _materialize(formula, evaluated, frame.index)
    values = made.to_numpy(dtype=float, copy=True)
    names = [str(name) for name in made.columns]
    origin = [row.term for row in made.model_spec.structure for _ in row.columns]
    if len(origin) != len(names):  # formulaic lets one column overwrite its namesake
        raise InputError(
            "Two terms of the formula make columns of the same name, as a column called "
            "'Intercept' does. Rename it."
        )
    # A category with one level makes no column. As zeros, it is dropped by name like others.
    empty = [row.term for row in made.model_spec.structure if not row.columns]
    if empty:
        origin += empty
        names += map(str, empty)
        values = np.column_stack([values, np.zeros((len(frame), len(empty)))])
    behind = tuple(
        frozenset(name for f in term.factors if f.expr in factors for name in factors[f.expr].kinds)
        for term in origin
    )
    labels = tuple(map(str, origin))
    spec = made.model_spec
    references = find_references(spec, [name for name in factors if not factors[name].is_column])
    return Matrix(values, tuple(names), labels, behind, spec, context, factors, references)


def _fit_factors(
    terms: list[Term], frame: pd.DataFrame, context: Mapping[str, Any], order: Ints | None = None
) -> tuple[dict[str, FittedFactor], dict[str, Value]]:
    factors = {}
    evaluated = {}
    for factor in dict.fromkeys(factor for term in terms for factor in term.factors):
        if factor.eval_method is not Factor.EvalMethod.LITERAL:
            factors[factor.expr], evaluated[factor.expr] = fit_factor(factor, frame, context, order)
    return factors, evaluated


def _for_lookup(factor: Factor) -> Factor:
    return _Evaluated(factor.expr) if factor.eval_method is Factor.EvalMethod.PYTHON else factor


def _is_plain(term: Term, numeric: set[str]) -> bool:
    factor, *others = term.factors
    if others or factor.eval_method is not Factor.EvalMethod.LOOKUP:
        return not others and factor.expr == "1"
    return factor.expr != "Intercept" and factor.expr in numeric


def _plain_values(names: tuple[str, ...], frame: pd.DataFrame) -> Floats:
    values = np.empty((len(frame), len(names)), order="F")
    for j, name in enumerate(names):
        if name != "Intercept" and frame[name].dtype.kind not in "biuf":
            raise InputError(
                f"Column {name!r} held numbers where the model was fitted, but is of type "
                f"{frame[name].dtype} here. Give it the same type in both tables."
            )
        values[:, j] = 1.0 if name == "Intercept" else frame[name].to_numpy()
    return values


def _width(terms: list[Term], evaluated: Mapping[str, Value]) -> int:
    """Count the columns beside the constant, without building them.

    A term spans each subset of its categorical factors, with one level of each left out.
    """
    sizes = {}
    categorical = set()
    for name, value in evaluated.items():
        labels = labels_of(value)
        if labels is None:
            sizes[name] = as_columns(value).shape[1]
        else:
            declared = labels.dtype == "category"
            sizes[name] = (len(labels.cat.categories) if declared else labels.nunique()) - 1
            categorical.add(name)
    spanned: set[frozenset[str]] = set()
    for term in terms:
        names = {factor.expr for factor in term.factors} & sizes.keys()
        crossed = names & categorical
        what = "the number of categorical factors in one interaction"
        check_size(what, len(crossed), MAX_CROSSED_FACTORS, "Combine them into one column.")
        for count in range(len(crossed) + 1):
            subsets = itertools.combinations(crossed, count)
            spanned.update(frozenset(names - crossed).union(subset) for subset in subsets)
    return sum(math.prod(sizes[name] for name in part) for part in spanned if part)


def _check_width(width: int, n_rows: int, max_terms: int | None) -> None:
    remedy = "Use fewer terms, or fewer levels in the categorical ones."
    check_size("the number of terms", width, max_terms or MAX_DESIGN_COLUMNS, remedy)
    what = "the number of cells in the model matrix"
    check_size(what, n_rows * (width + 1), MAX_DESIGN_CELLS, f"{remedy} Or use fewer rows.")


def _materialize(spec: Any, evaluated: Mapping[str, Value], index: pd.Index) -> Any:
    """Have formulaic code the categories and multiply out the interactions."""
    rows = pd.DataFrame(index=index)
    try:
        with np.errstate(all="ignore"):
            return spec.get_model_matrix(rows, context=dict(evaluated), na_action="ignore")
    except (FormulaicError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot evaluate the formula: {error} Check the term and its columns' types."
        ) from error
