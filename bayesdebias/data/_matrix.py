"""The matrices that formulas make."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError

from bayesdebias._errors import InputError, some
from bayesdebias.data._formula import Variables, parse, variables
from bayesdebias.data._frame import check_finite
from bayesdebias.data._options import check_size
from bayesdebias.numerics import Bools, Floats

MAX_DESIGN_CELLS = 500_000_000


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


def build_matrix(
    side: str, frame: pd.DataFrame, context: Mapping[str, Any], max_terms: int | None = None
) -> Matrix:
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
    if max_terms is not None:
        count = len(names) - ("Intercept" in names)
        check_size("the number of terms", count, max_terms, "Use fewer terms.")
    for j in np.flatnonzero(~np.isfinite(values).all(axis=0)).tolist():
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
