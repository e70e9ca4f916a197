"""First stages with a normal sampling distribution: least squares, and fits by statsmodels."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from bayesdebias._errors import IdentificationError, InputError, SilentLog, WarningLog, some
from bayesdebias.data import (
    Sample,
    _outcomes,
    as_frame,
    check_size,
    dependence_of,
    independent_columns,
    select_rows,
    split_formula,
)
from bayesdebias.numerics import Floats, column_scales, invert, leverage, orthonormal
from bayesdebias.twostage.first.predictions import (
    Equation,
    Indices,
    UserFunction,
    formula_equation,
    inverse_mills,
)
from bayesdebias.twostage.first.shared_rows import Influence

MAX_PARAMETERS = 5000
# Frequencies that stand for more rows times terms than this dwarf any second stage in memory.
_MOST_REPEATED_CELLS = 100_000_000


@dataclass(frozen=True)
class Normal:
    """Estimates with a normal distribution, in whatever coordinates suit the computation."""

    mean: Floats
    cov: Floats  # (p, p), or (p,) for independent estimates
    predictor: Indices | UserFunction
    labels: Sequence[str]
    to_user: Floats | None = None  # turns the coordinates into the parameters named by labels
    influence: Influence | Floats | None = None  # an array follows the second stage's rows
    cluster: Any = None  # the column that its covariance is clustered by, or True if unknown


def check_parameters(count: int) -> None:
    """Refuse a covariance matrix too large to factorise."""
    remedy = "Pass draws of the estimates, or use fewer terms."
    check_size("the number of first-stage parameters", count, MAX_PARAMETERS, remedy)


def fit_least_squares(
    formulas: Mapping[str, str], data: Any, covariance: str, cluster: Any, log: WarningLog
) -> Normal:
    """Fit each equation on the same rows, so that their errors can be drawn jointly."""
    frame = as_frame(data)
    sides = {name: split_formula(f) for name, f in formulas.items()}
    every = [side for pair in sides.values() for side in pair]
    sample = select_rows(frame, log, formulas=every, columns={"cluster": cluster})
    labels: list[str] = []
    equations = {}
    bases, transforms, residuals, mean = [], [], [], []
    for name, (left, right) in sides.items():
        check_parameters(len(labels) + sample.width(right))
        matrix = sample.matrix(right)
        y = _outcomes.linear(sample.outcome(left))[0]
        check_parameters(len(labels) + len(matrix.names))
        matrix = matrix.select(
            independent_columns(matrix.values, matrix.names, log, references=matrix.references)
        )
        if not 0 < len(matrix.names) < sample.nobs:
            raise IdentificationError(
                f"The first stage {name!r} has {len(matrix.names):,} terms for {sample.nobs:,} "
                "rows, so its noise cannot be measured. It needs a term, and more rows than terms."
            )
        basis, transform = orthonormal(matrix.values)
        exact = int((leverage(basis) > 1 - 1e-8).sum())
        if exact:
            log.warn(
                f"The first stage {name!r} fits {exact:,} rows exactly, as when a group has one "
                "row, so their noise is not corrected for. Drop or merge those groups."
            )
        at = slice(len(labels), len(labels) + len(matrix.names))
        equations[name] = formula_equation(right, sample, matrix, transform, at)
        labels += [f"{name}: {term}" if len(sides) > 1 else term for term in matrix.names]
        bases.append(basis)
        transforms.append(transform)
        mean.append(basis.T @ y)
        residuals.append(y - basis @ mean[-1])
    key = [name for name in sample.frame if name != cluster]
    power = 0.5 if covariance == "HC2" else 0.0
    rows = frame.iloc[sample.rows].reset_index(drop=True)
    influence = Influence(rows, key, bases, np.column_stack(residuals), power)
    dependence = dependence_of(sample, log, cluster)
    if cluster is not None and influence.vanishes_under(dependence):
        raise InputError(
            f"Clustering by {cluster!r} leaves the first stage almost no variance, because its "
            "terms belong to single clusters. Leave cluster out, or use a finer one."
        )
    to_user = linalg.block_diag(*transforms)
    cov = influence.cov(dependence)
    return Normal(
        np.concatenate(mean), cov, Indices(equations), labels, to_user, influence, cluster
    )


def read_statsmodels(fit: Any, name: str, predict: Any) -> Normal:
    """Take the estimates, regressors and scores of a fitted single-index model."""
    model: Any = getattr(fit, "model", None)
    if getattr(model, "exog", None) is None or not hasattr(fit, "cov_params"):
        raise InputError(
            "fit must be a fitted statsmodels model, such as smf.probit(...).fit(); got "
            f"{type(fit).__name__}."
        )
    params = np.asarray(fit.params, dtype=float)
    exog = np.asarray(model.exog, dtype=float)
    inverse_link = functools.partial(_inverse_link, model)
    if not _is_single_index(fit, params, exog, inverse_link):
        raise InputError(
            f"This {type(model).__name__} model's predictions are not a function of one linear "
            "index alone, as with an offset or extra parameters. Use FirstStage.from_normal with "
            "its params, cov_params() and your own predict."
        )
    if not getattr(fit, "mle_retvals", {}).get("converged", getattr(fit, "converged", True)):
        raise InputError("The statsmodels fit did not converge. Fit it again before using it.")
    if np.linalg.matrix_rank(exog / column_scales(exog)) < len(params):
        raise InputError("The statsmodels fit has collinear terms. Remove them, and fit it again.")
    links = {"mean": inverse_link, "linear": None, "mills": inverse_mills}
    link = predict if callable(predict) else links[predict]

    linear = type(model).__name__ in ("OLS", "WLS")
    basis, transform = orthonormal(model.wexog if linear else exog)
    link = None if linear and link is inverse_link else link
    by_formula = isinstance(getattr(model, "formula", None), str)
    equation, frame, key = (_from_formula if by_formula else _from_columns)(
        model, exog, transform, link
    )
    if linear:
        influence: Influence | None = Influence(
            frame, key, [basis], np.asarray(fit.wresid)[:, None], 0.5
        )
    else:
        influence = _score_influence(model, params, transform, frame, key)
    inverse = invert(transform)
    cov = inverse @ np.asarray(fit.cov_params()) @ inverse.T
    errors = str(getattr(fit, "cov_type", "")).lower()
    dependent = True if errors.startswith(("cluster", "hac")) else None
    predictor = Indices({name: equation})
    return Normal(
        inverse @ params, cov, predictor, model.exog_names, transform, influence, dependent
    )


def _score_influence(
    model: Any, params: Floats, transform: Floats, frame: pd.DataFrame, key: list[Any]
) -> Influence | None:
    """Find a likelihood's influence functions, with a row for each that a frequency stands for."""
    if type(model).__name__ not in ("GLM", "Logit", "Probit", "Poisson"):
        return None  # other models' scores, such as a quantile regression's, need more care
    bread = invert(-transform.T @ model.hessian(params) @ transform)
    rows = model.score_obs(params) @ transform @ bread
    counts = np.asarray(getattr(model, "freq_weights", 1.0))
    # Fractions are no frequencies but survey weights, which the sandwich rightly squares.
    if (counts == 1).all() or (counts != np.round(counts)).any():
        return Influence(frame, key, [rows])
    if counts.sum() * len(params) > _MOST_REPEATED_CELLS:
        return None
    each = np.repeat(np.arange(len(rows)), counts.astype(int))
    return Influence(
        frame.iloc[each].reset_index(drop=True), key, [rows[each] / counts[each, None]]
    )


def _is_single_index(fit: Any, params: Floats, exog: Floats, inverse_link: Any) -> bool:
    if params.shape != exog.shape[1:] or np.ndim(fit.model.endog) != 1:
        return False
    try:
        return bool(np.allclose(inverse_link(exog @ params), fit.predict(), 1e-8, 1e-12))
    except (TypeError, ValueError, IndexError, NotImplementedError):
        return False


def _inverse_link(model: Any, index: Floats) -> Floats:
    return np.reshape(model.predict(np.ones(1), exog=index.reshape(-1, 1)), index.shape)


def _from_formula(
    model: Any, exog: Floats, transform: Floats, link: Any
) -> tuple[Equation, pd.DataFrame, list[Any]]:
    """Rebuild the regressors with our own parser, whose columns need only span the model's."""
    left, right = split_formula(model.formula)
    frame = as_frame(model.data.frame)
    sample = select_rows(frame, SilentLog(), formulas=[left, right])
    matrix = sample.matrix(right)
    scaled = matrix.values / column_scales(matrix.values)
    same = len(scaled) == len(exog)
    mapping = np.linalg.lstsq(scaled, exog @ transform)[0] if same else np.empty(0)
    if not same or not np.allclose(
        scaled @ mapping, exog @ transform, 0, 1e-6 * abs(mapping).max()
    ):
        raise InputError(
            f"Cannot rebuild the regressors of {some([model.formula])}. Compute its terms as "
            "columns and fit it again, or use FirstStage.from_normal with your own predict."
        )
    mapping = mapping / column_scales(matrix.values)[:, None]
    equation = formula_equation(right, sample, matrix, mapping, slice(0, exog.shape[1]), link)
    return equation, frame.iloc[sample.rows].reset_index(drop=True), list(sample.frame)


def _from_columns(
    model: Any, exog: Floats, transform: Floats, link: Any
) -> tuple[Equation, pd.DataFrame, list[Any]]:
    """Take the regressors by name. Of successes and failures, the successes identify a row."""
    names = [name for name, x in zip(model.exog_names, exog.T, strict=True) if (x != 1).any()]
    regressors = functools.partial(_named_regressors, list(model.exog_names), names, transform)
    outcome = model.endog_names[0] if isinstance(model.endog_names, list) else model.endog_names
    frame = pd.DataFrame(exog, columns=model.exog_names)
    frame[outcome] = np.asarray(model.data.endog).reshape(len(exog), -1)[:, 0]
    return Equation(names, regressors, slice(0, exog.shape[1]), link), frame, [*names, outcome]


def _named_regressors(
    terms: list[str], columns: list[str], transform: Floats, sample: Sample
) -> Floats:
    ones = np.ones(sample.nobs)
    return np.column_stack([sample.numbers(t) if t in columns else ones for t in terms]) @ transform
