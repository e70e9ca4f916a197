"""The functions that a formula may call: formulaic's, and R's everyday ones."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform
from numpy.typing import ArrayLike
from scipy import special

from bayesdebias._errors import some

CATEGORICAL = ("C", "factor", "relevel", "interaction")  # these take their labels as they are
BASES = ("poly", "bs", "cr", "cs", "cc")  # these make as many columns as an argument says
CONSTANTS = {"pi": math.pi}
# What to use for functions of R and Stata that have no exact twin here.
POINTERS = {
    "offset": "Use the offset option where the method has one. In a linear model, subtract it "
    "from the outcome.",
    "ns": "For a natural spline, write cr(x, df=4, constraints='center').",
    "s": "For a spline, write bs(x, df=5).",
    "rcs": "For a natural spline, write cr(x, df=4, constraints='center').",
    "ordered": "Write C(x) for dummies, or C(x, contr.poly) for polynomial contrasts.",
    "i": "Write C(g) for dummies, or x:C(g, Treatment(reference)) for an interaction.",
    "cbind": "Fit one outcome at a time, and list regressors with '+'.",
    "is_na": "Rows with a missing value are dropped, so compute the indicator as a column.",
    "lead": "Compute leads as columns.",
    "ln": "Write log(x).",
}


def _factor(
    x: ArrayLike, levels: Iterable[object] | None = None, labels: Iterable[object] | None = None
) -> pd.Series:
    """Make categories, of which the first is the reference."""
    if labels is not None:
        return _factor(x, levels).cat.rename_categories(list(labels))
    values = pd.Series(x)
    if levels is None:
        return values.astype("category")
    wanted = [_level(level, values) for level in levels]
    codes = pd.Index(wanted).get_indexer(values)
    if (codes < 0).any():
        raise ValueError(f"its levels leave out {some(values[codes < 0].unique())}")
    return pd.Series(pd.Categorical.from_codes(codes, wanted, ordered=True), index=values.index)


def _level(level: object, values: pd.Series) -> object:
    """Read "2" as 2 among numbers, since R's levels are always text."""
    kind = values.cat.categories.dtype.kind if values.dtype == "category" else values.dtype.kind
    return pd.to_numeric(level) if isinstance(level, str) and kind in "iuf" else level


def _categories(data: ArrayLike, *contrasts: object, levels: Any = None, **options: object) -> Any:
    """Call formulaic's C, which would code a value outside ``levels`` as the reference."""
    values = data if levels is None else _factor(data, levels)
    return TRANSFORMS["C"](values, *contrasts, **options)  # type: ignore[operator]


@stateful_transform
def _relevel(x: ArrayLike, ref: object, _state: dict[str, Any]) -> pd.Series:
    """Put a level first. It must be there at the fit, though not in every later table."""
    values = _factor(x)
    first = _level(ref, values)
    if not _state and first not in values.cat.categories:
        raise ValueError(f"{ref!r} is not among the levels {some(values.cat.categories)}")
    _state["reference"] = first
    others = [level for level in values.cat.categories if level != first]
    return _factor(values, [first, *others])


def _interaction(*columns: ArrayLike) -> pd.Series:
    texts = (pd.Series(column).astype(str) for column in columns)
    return functools.reduce(lambda a, b: a + "." + b, texts).astype("category")


def _cut(x: ArrayLike, breaks: ArrayLike, right: bool = True, **options: object) -> pd.Series:
    return pd.cut(pd.Series(x), breaks, right=right, **options)


def _as_numeric(x: ArrayLike) -> pd.Series:
    values = pd.Series(x)
    if values.dtype == "category":
        raise ValueError("a category has both a label and a position, so convert it first")
    return values.astype(float)


def _log(x: ArrayLike, base: float | None = None) -> ArrayLike:
    """Take a logarithm; NumPy's would read a second argument as the place for its output."""
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _summary(statistic: Callable[..., ArrayLike]) -> Callable[..., ArrayLike]:
    """Accept R's ``na.rm``, which has nothing to do since the rows are complete."""
    return lambda *arguments, na_rm=True: statistic(*arguments)


FUNCTIONS: dict[str, Any] = {
    **TRANSFORMS,
    "C": _categories,
    "log": _log,
}
# A function of the user's own comes before any of these.
R_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(np, name)
        for name in ("sqrt", "log1p", "expm1", "floor", "trunc", "sign", "sin", "cos", "tan")
    },
    "tanh": np.tanh,
    "atan": np.arctan,
    "asin": np.arcsin,
    "asinh": np.arcsinh,
    "ceiling": np.ceil,
    "plogis": lambda x: special.expit(x),
    "qlogis": lambda x: special.logit(x),
    "pnorm": lambda x: special.ndtr(x),
    "qnorm": lambda x: special.ndtri(x),
    "pmin": lambda *columns: functools.reduce(np.minimum, columns),
    "pmax": lambda *columns: functools.reduce(np.maximum, columns),
    "ifelse": lambda test, yes, no: np.where(test, yes, no),
    "isin": lambda x, values: pd.Series(x).isin(np.atleast_1d(values)),
    "c": lambda *values: list(values),
    "factor": _factor,
    "relevel": _relevel,
    "interaction": _interaction,
    "cut": _cut,
    "as_numeric": _as_numeric,
    "as_integer": lambda x: np.trunc(_as_numeric(x)),
    "mean": _summary(np.mean),
    "median": _summary(np.median),
    "quantile": _summary(np.quantile),
    "sd": _summary(functools.partial(np.std, ddof=1)),
    "var": _summary(functools.partial(np.var, ddof=1)),
}
