"""How the regressors move when one variable does, for average effects."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from bayesdebias._errors import InputError
from bayesdebias.data._labels import encode_ids
from bayesdebias.data.formulas.checks import formula_types
from bayesdebias.data.formulas.matrix import Matrix
from bayesdebias.data.formulas.terms import parse
from bayesdebias.data.formulas.variables import variables
from bayesdebias.numerics import Floats, Ints

_STEP = 1e-5  # of a central difference, relative to the value: the cube root of rounding error
_NEAR_ZERO = 1e-3  # standard deviations; below it the step stops shrinking with the value


@dataclass(frozen=True)
class Contrast:
    """Two sparse shifts (n, k) of the observed regressors, or a derivative as their difference."""

    name: str
    derivative: bool
    low: sparse.csr_array
    high: sparse.csr_array


def contrasts(matrix: Matrix, side: str, frame: pd.DataFrame) -> list[Contrast]:
    """Move each variable through every term that holds it.

    A category is compared with the first, a two-valued variable goes from its lower value to its
    higher, and any other is differentiated. A step such as ``I(x > 0)`` is switched on its own.
    """
    found = variables(parse(side), frame.columns)
    frame = formula_types(frame, found)
    made: list[Contrast] = []
    for name in found.used:
        columns = [j for j, behind in enumerate(matrix.variables) if name in behind]
        if columns:
            values = frame[name]
            labelled = name in found.categorical or values.dtype.kind not in "iuf"
            discrete = labelled or values.nunique() == 2
            made += (_switches if discrete else _slopes)(matrix, frame, name, columns)
    return made


def _switches(
    matrix: Matrix, frame: pd.DataFrame, name: str, columns: list[int]
) -> Iterator[Contrast]:
    values = frame[name]
    categorical = isinstance(values.dtype, pd.CategoricalDtype)
    levels = values.cat.categories if categorical else np.sort(encode_ids(values).labels)

    codes = pd.Index(levels).get_indexer(values)
    by_level = _rows_by_level(matrix, columns, codes, len(levels))

    def shift(at: int) -> sparse.csr_array:
        if by_level is not None:
            return sparse.csr_array(by_level[at] - by_level)[codes]
        column = pd.Series(levels[at], index=frame.index, dtype=values.dtype)
        return sparse.csr_array(_evaluate(matrix, frame, name, column) - matrix.values)

    low = shift(0)
    for at, level in enumerate(levels[1:], start=1):
        high = shift(at)
        dummy = [j for j in columns if matrix.names[j].endswith(f"[T.{level}]")]
        own = [matrix.names[j] for j in dummy if matrix.variables[j] == {name}]
        label = own[0] if own else name if len(levels) == 2 else f"{name}[T.{level}]"
        # A level whose dummy was dropped as collinear has no effect of its own.
        if (high - low).count_nonzero():
            yield Contrast(label, False, low, high)


def _rows_by_level(matrix: Matrix, columns: list[int], codes: Ints, count: int) -> Floats | None:
    """Read off each level's columns if they depend on nothing else, which spares the formula."""
    seen, first = np.unique(codes, return_index=True)
    if not np.array_equal(seen, np.arange(count)):
        return None
    rows = np.zeros((count, len(matrix.names)))
    for j in columns:
        column = matrix.values[:, j]
        if len(matrix.variables[j]) > 1 or (column != column[first][codes]).any():
            return None
        rows[:, j] = column[first]
    return rows


def _slopes(
    matrix: Matrix, frame: pd.DataFrame, name: str, columns: list[int]
) -> Iterator[Contrast]:
    values = frame[name].to_numpy(dtype=float)
    if [matrix.names[j] for j in columns] == [name]:  # it enters only as itself
        n = len(values)
        ones = (np.ones(n), np.full(n, columns[0]), np.arange(n + 1))
        slope = sparse.csr_array(ones, matrix.values.shape)
        yield Contrast(name, True, sparse.csr_array(slope.shape), slope)
        return
    step = _STEP * np.clip(np.abs(values), _NEAR_ZERO * values.std(), values.std())
    down = np.maximum(values - step, values.min())
    up = np.minimum(values + step, values.max())
    change = _evaluate(matrix, frame, name, up) - _evaluate(matrix, frame, name, down)
    for j in columns:
        column = matrix.values[:, j]
        if np.isin(column, (0, 1)).all():
            change[:, j] = 0.0
            if name == min(matrix.variables[j]):
                where = (np.arange(len(column)), np.full(len(column), j))
                ends = (sparse.csr_array((to - column, where), change.shape) for to in (0, 1))
                yield Contrast(matrix.names[j], False, *ends)
    if change.any():
        slope = sparse.csr_array(change / (up - down)[:, None])
        yield Contrast(name, True, sparse.csr_array(change.shape), slope)


def _evaluate(matrix: Matrix, frame: pd.DataFrame, name: str, values: pd.Series | Floats) -> Floats:
    moved = matrix.evaluate(frame.assign(**{name: values}))
    if not np.isfinite(moved).all():
        raise InputError(
            f"A term is undefined once {name!r} changes, so it has no average effect. "
            "Compute that term as a column of its own."
        )
    return moved
