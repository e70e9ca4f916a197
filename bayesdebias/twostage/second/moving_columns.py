"""How the columns of a formula move when the first stage does."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesdebias._errors import InputError, some
from bayesdebias.data import Matrix
from bayesdebias.numerics import Floats
from bayesdebias.twostage.correction.draws import Generated, Values

_STACKED_ROWS = 500_000  # in one call to the formula
_FAR = 4.0  # times a draw's noise: past any value that a draw is likely to take


@dataclass(frozen=True)
class LinearColumns:
    """Columns that are linear in the generated variables, as plain terms and interactions are."""

    slopes: Mapping[str, Floats]  # (m, n) for each variable

    def noise(self, generated: Generated, which: slice, scale: float = 1.0) -> Floats:
        """Find how far each column moves (m, c, n) in some of the draws."""
        moved = generated.values(which, scale, centred=True)
        parts = (slopes[:, None, :] * moved[name] for name, slopes in self.slopes.items())
        total = next(parts)
        for part in parts:
            total += part
        return total

    def change(self, point: Values, by: Values) -> Floats:
        """Find how far each column moves (m, n) when some variables move from ``point``."""
        return np.sum([self.slopes[name] * step for name, step in by.items()], axis=0)


@dataclass(frozen=True)
class EvaluatedColumns:
    """Columns that the formula must rebuild for each draw, with its knots and centres fixed."""

    matrices: Sequence[Matrix]
    frame: pd.DataFrame  # the data columns that those terms use
    base: Floats  # (m, n), at the point estimates
    stackable: bool = False  # each row depends on that row alone, so draws can share one call

    def noise(self, generated: Generated, which: slice, scale: float = 1.0) -> Floats:
        """Find how far each column moves (m, c, n) in some of the draws."""
        noise = self.columns(generated.values(which, scale))
        self.refuse_undefined(noise)
        noise -= self.base[:, None, :]
        return noise

    def change(self, point: Values, by: Values) -> Floats:
        """Find how far each column moves (m, n) when some variables move from ``point``."""
        moved = self.columns({name: (at + by.get(name, 0.0))[None] for name, at in point.items()})
        self.refuse_undefined(moved)
        return moved[:, 0] - self.base

    def columns(self, values: Values) -> Floats:
        """Evaluate the columns (m, c, n) at draws (c, n) of each variable."""
        count, n = next(iter(values.values())).shape
        step = max(1, _STACKED_ROWS // n) if self.stackable else 1
        made = []
        for at in range(0, count, step):
            flat = {name: draws[at : at + step].ravel() for name, draws in values.items()}
            rows = np.tile(np.arange(n), min(step, count - at))
            frame = self.frame.iloc[rows].reset_index(drop=True).assign(**flat)
            made.append(np.hstack([_evaluate(matrix, frame) for matrix in self.matrices]).T)
        return np.hstack(made).reshape(-1, count, n)

    def refuse_undefined(self, columns: Floats) -> None:
        """Name the terms that a draw takes outside their domain."""
        finite = np.isfinite(columns).reshape(len(columns), -1).all(axis=1)
        if not finite.all():
            names = [name for matrix in self.matrices for name in matrix.names]
            raise InputError(
                f"The term {some(np.array(names)[~finite])} is infinite or undefined at some "
                "values that the first stage finds plausible, as from the log of a negative draw. "
                "Estimate the transformed quantity in the first stage, or change the transform."
            )


MovingColumns = LinearColumns | EvaluatedColumns


def only(matrix: Matrix, names: Sequence[str]) -> Matrix:
    """Keep the columns that involve the named variables, so that no other is evaluated."""
    kept = matrix.select(np.array([bool(used & set(names)) for used in matrix.variables], bool))
    spec = matrix.spec
    terms = [term for term in matrix.spec.formula if str(term) in kept.terms]
    if spec.structure is None:  # plain columns, which hold no fitted state
        return replace(kept, spec=spec.update(formula=type(spec.formula)(terms)))
    return replace(kept, spec=spec.subset(terms))


def trace(matrices: Sequence[Matrix], frame: pd.DataFrame, generated: Generated) -> MovingColumns:
    """Find the fastest exact way to move the columns of ``matrices`` with the draws."""
    point = generated.point
    terms = [term for matrix in matrices for term in matrix.terms]
    if all(term in point for term in terms):  # the variables themselves need no formula
        ones = np.ones(len(frame))
        return LinearColumns(
            {name: np.outer([term == name for term in terms], ones) for name in point}
        )
    used = {name for matrix in matrices for names in matrix.variables for name in names}
    design = EvaluatedColumns(
        matrices, frame[[c for c in frame if c in used - set(point)]], np.empty(0)
    )
    base = design.columns({name: values[None] for name, values in point.items()})
    design.refuse_undefined(base)
    design = replace(design, base=base[:, 0])

    # Two draws pushed far out in both directions expose kinks that a typical draw would miss.
    last = generated.values(slice(generated.count - 3, None, 2), centred=True)
    moved = {name: draws * np.array([[_FAR], [-_FAR]]) for name, draws in last.items()}
    trial = {name: point[name] + moved[name] for name in point}
    try:
        slopes = {}
        exact = design.columns(trial) - base
        for name, draws in moved.items():
            step = np.abs(draws).max() or 1.0
            shifted = {v: point[v][None] + step * (v == name) for v in point}
            slopes[name] = (design.columns(shifted) - base)[:, 0] / step
        with np.errstate(all="ignore"):
            if _agree(np.sum([slopes[v][:, None] * moved[v] for v in point], axis=0), exact, base):
                return LinearColumns(slopes)
    except InputError:  # outside a spline's range, say; the draws themselves may be inside
        pass
    pair = generated.values(slice(generated.count - 3, None, 2))
    exact = design.columns(pair) - base
    design.refuse_undefined(exact)
    stacked = replace(design, stackable=True)
    try:
        return stacked if _agree(stacked.columns(pair) - base, exact, base) else design
    except InputError:
        return design


def _evaluate(matrix: Matrix, frame: pd.DataFrame) -> Floats:
    try:
        return matrix.evaluate(frame)
    except InputError as error:
        if "extrapolation" not in str(error):
            raise
        splines = [term for term in dict.fromkeys(matrix.terms) if "bs(" in term]
        raise InputError(
            f"{some(splines or matrix.terms)} is undefined beyond the range of the estimates, "
            "which the first stage's draws pass. Use a natural spline, which goes on as a line: "
            "cr(x, df=4, constraints='center')."
        ) from error


def _agree(guess: Floats, exact: Floats, base: Floats) -> bool:
    allowed = 1e-9 * np.abs(exact).max(axis=(1, 2)) + 1e-14 * np.abs(base).max(axis=(1, 2))
    gaps = np.abs(guess - exact).max(axis=(1, 2))
    return bool(np.isfinite(gaps).all() and (gaps <= allowed).all())
