"""How a normal first stage turns its parameters into values on the second stage's rows."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesdebias._errors import InputError
from bayesdebias.data import Matrix, Sample, check_finite, formula_types, parse, variables
from bayesdebias.numerics import Floats, Ints
from bayesdebias.twostage.correction.draws import Values


@dataclass(frozen=True)
class Equation:
    """A prediction that is a function of one linear index."""

    columns: Sequence[Any]  # the data columns that it needs
    regressors: Callable[[Sample], Floats]  # (n, p), in the coordinates of its parameters
    at: slice  # its parameters among all of the first stage's
    link: Callable[[Floats], Floats] | None = None


@dataclass(frozen=True)
class Indices:
    """Predictions from fitted equations, by name."""

    equations: Mapping[str, Equation]

    def names(self, mean: Floats, frame: pd.DataFrame) -> list[str]:
        """List what it generates."""
        return list(self.equations)

    def needs(
        self, names: Sequence[str], mean: Floats, frame: pd.DataFrame
    ) -> tuple[pd.DataFrame, list[Any]]:
        """Give the table, and the columns of it that a row needs to have a prediction."""
        return frame, [column for name in names for column in self.equations[name].columns]

    def bind(
        self, names: Sequence[str], frame: pd.DataFrame, sample: Sample, by_row: bool
    ) -> tuple[Callable[[Floats], Values], bool]:
        """Give the predictions as a function of the parameters (c, p), and say if it is linear."""
        used = {name: self.equations[name] for name in names}
        bound = {n: (np.ascontiguousarray(e.regressors(sample).T), e) for n, e in used.items()}
        return functools.partial(_predict_indices, bound), all(not e.link for e in used.values())


@dataclass(frozen=True)
class UserFunction:
    """Predictions from the user's ``predict(params, data)``."""

    function: Callable[[Floats, pd.DataFrame], Any]

    def names(self, mean: Floats, frame: pd.DataFrame) -> list[str]:
        """List what it generates."""
        return list(self._call(mean, frame))

    def needs(
        self, names: Sequence[str], mean: Floats, frame: pd.DataFrame
    ) -> tuple[pd.DataFrame, list[Any]]:
        """Add columns that are missing wherever a prediction is."""
        point = self._call(mean, frame)
        by_row = {n: point[n] for n in names if point[n].shape[:1] == (len(frame),)}
        sums = {name: values.reshape(len(frame), -1).sum(axis=1) for name, values in by_row.items()}
        return frame.assign(**sums), list(sums)

    def bind(
        self, names: Sequence[str], frame: pd.DataFrame, sample: Sample, by_row: bool
    ) -> tuple[Callable[[Floats], Values], bool]:
        """Give the predictions as a function of the parameters (c, p), and say if it is linear."""
        return functools.partial(self._predict, names, frame, sample.rows, by_row), False

    def _predict(
        self, names: Sequence[str], frame: pd.DataFrame, rows: Ints, by_row: bool, params: Floats
    ) -> Values:
        calls = [self._call(one, frame) for one in params]
        made = {}
        for name in names:
            values = np.stack([call[name] for call in calls])
            if by_row and values.ndim == 1:
                values = np.repeat(values[:, None], len(frame), axis=1)
            if by_row and values.shape[1:] != (len(frame),):
                raise InputError(
                    f"predict gave {name!r} the shape {values.shape[1:]}, but a formula needs one "
                    f"value for each of the {len(frame):,} rows. Return a value per row of data."
                )
            made[name] = values[:, rows] if values.shape[1:2] == (len(frame),) else values
        return made

    def _call(self, params: Floats, frame: pd.DataFrame) -> Values:
        with np.errstate(all="ignore"):
            made = self.function(params.copy(), frame)
        if not isinstance(made, Mapping | pd.DataFrame):
            raise InputError(
                "predict must return a dict from each generated name to its values, as in "
                f"{{'p': values}}; it returned {type(made).__name__}."
            )
        return {str(name): np.asarray(values, dtype=float) for name, values in made.items()}


def inverse_mills(index: Floats) -> Floats:
    """Compute φ / Φ, without underflow in either tail."""
    return np.sqrt(2 / np.pi) / special.erfcx(-index / np.sqrt(2))


def formula_equation(
    side: str, sample: Sample, matrix: Matrix, transform: Floats, at: slice, link: Any = None
) -> Equation:
    """Predict with a fitted formula; ``transform`` takes its columns to the parameters' own."""
    columns = [name for name in variables(parse(side)).used if name in sample.frame]
    light = replace(matrix, values=matrix.values[:0].copy())
    regressors = functools.partial(_formula_regressors, side, light, transform)
    return Equation(columns, regressors, at, link)


def _formula_regressors(side: str, matrix: Matrix, transform: Floats, sample: Sample) -> Floats:
    values = matrix.evaluate(formula_types(sample.frame, variables(parse(side))))
    for j in np.flatnonzero(~np.isfinite(values).all(axis=0)):
        check_finite(values[:, j], f"The first-stage term {matrix.names[j]!r}")
    return values @ transform


def _predict_indices(bound: Mapping[str, tuple[Floats, Equation]], params: Floats) -> Values:
    indices = {name: (params[:, e.at] @ x, e.link) for name, (x, e) in bound.items()}
    return {name: link(index) if link else index for name, (index, link) in indices.items()}
