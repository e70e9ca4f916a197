"""Functions of the parameters, and joint tests."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints
from scipy import stats

from bayesdebias._errors import IdentificationError, InputError, nearest, some
from bayesdebias.numerics import Floats, invert, jacobian


@dataclass(frozen=True)
class WaldTest:
    """A joint test of linear restrictions.

    Attributes
    ----------
    statistic : float
        Chi-squared under the null hypothesis.
    df : int
        The number of restrictions.
    pvalue : float
        The chance of a larger statistic under the null hypothesis.
    """

    statistic: float
    df: int
    pvalue: float


def label_outputs(
    function: Callable[[pd.Series], Any], params: pd.Series, name: str
) -> tuple[pd.Series, Callable[[Floats], Floats]]:
    """Evaluate a user's function at the estimates, and wrap it to act on plain arrays."""

    def on_array(values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            output = function(pd.Series(values, index=params.index))
        return np.ravel(
            np.asarray(list(output.values()) if isinstance(output, Mapping) else output, float)
        )

    try:
        with np.errstate(all="ignore"):
            output = function(params.copy())
    except KeyError as error:
        missing = error.args[0]
        raise InputError(
            f"There is no term {missing!r}. {nearest(missing, params.index)}"
        ) from None
    values = on_array(params.to_numpy(copy=True))
    if isinstance(output, Mapping | pd.Series):
        names = [str(key) for key in output.keys()]  # noqa: SIM118  (a Series iterates values)
    else:
        names = [name] if len(values) == 1 else [f"{name}[{j}]" for j in range(len(values))]
    if len(names) != len(values) or not np.isfinite(values).all():
        raise InputError(
            "The function must give finite numbers at the estimates, one per name; it gave "
            f"{some(values)}. Check its domain."
        )
    return pd.Series(values, index=names), on_array


def delta_method(function: Callable[[Floats], Floats], params: Floats, cov: Floats) -> Floats:
    """Find the covariance of a function of the estimates from its gradient."""
    known = np.isfinite(np.diag(cov))
    cov = np.where(np.outer(known, known), cov, 0.0)
    sd, size = np.sqrt(np.diag(cov)), np.abs(params)
    # Steps follow each parameter's own scale, so that units cannot matter.
    steps = 1e-5 * np.maximum(np.minimum(size, 100 * sd), 1e-2 * sd)
    steps = np.maximum(steps, 1e-9 * size)
    gradient = jacobian(function, params, np.where(steps > 0, steps, 1e-8))
    if not np.isfinite(gradient).all():
        raise InputError("The function has no derivative at the estimates. Check its domain.")
    result = gradient @ cov @ gradient.T
    unknown = (gradient[:, ~known] != 0).any(axis=1)
    result[unknown, :] = result[:, unknown] = np.nan
    return result


def wald_test(params: pd.Series, cov: Floats, restrictions: Any, values: Any) -> WaldTest:
    """Test R θ = r."""
    matrix, constants = _restrictions(restrictions, list(params.index))
    try:
        target = constants + np.broadcast_to(np.asarray(values, dtype=float), constants.shape)
    except ValueError:
        raise InputError(f"values must be one number, or {len(constants)} numbers.") from None
    used = (matrix != 0).any(axis=0)
    matrix, cov = matrix[:, used], cov[np.ix_(used, used)]
    gap = matrix @ params.to_numpy()[used] - target
    try:
        statistic = float(gap @ invert(matrix @ cov @ matrix.T) @ gap)
    except IdentificationError:
        raise InputError(
            "The restrictions repeat each other, or involve terms without a full covariance. "
            "Test fewer of them."
        ) from None
    return WaldTest(statistic, len(gap), float(stats.chi2.sf(statistic, len(gap))))


def _restrictions(restrictions: Any, terms: list[str]) -> tuple[Floats, Floats]:
    if isinstance(restrictions, str):
        restrictions = [restrictions]
    if isinstance(restrictions, Mapping):
        matrix, constants = _restrictions(list(restrictions), terms)
        return matrix, constants + np.array(list(restrictions.values()), dtype=float)
    if isinstance(restrictions, Sequence | pd.Index) and len(restrictions) == 0:
        raise InputError("There is nothing to test. Name at least one term.")
    if isinstance(restrictions, Sequence | pd.Index) and isinstance(restrictions[0], str):
        parsed = [_parse_restriction(text, terms) for text in restrictions]
        return np.vstack([m for m, _ in parsed]), np.concatenate([c for _, c in parsed])
    if isinstance(restrictions, pd.DataFrame):
        picks, _ = _restrictions(list(restrictions.columns), terms)
        restrictions = restrictions.to_numpy(dtype=float) @ picks
    matrix = np.atleast_2d(np.asarray(restrictions, dtype=float))
    if matrix.ndim != 2 or matrix.shape[1] != len(terms):
        raise InputError(f"A restriction matrix needs one column for each of {some(terms)}.")
    return matrix, np.zeros(len(matrix))


def _parse_restriction(text: str, terms: list[str]) -> tuple[Floats, Floats]:
    chosen = [term == text for term in terms]
    if not any(chosen):  # a categorical term stands for all of its levels
        chosen = [term.startswith(f"{text}[") and "]:" not in term for term in terms]
    if any(chosen):
        return np.eye(len(terms))[chosen], np.zeros(sum(chosen))
    try:
        parsed = LinearConstraints.from_spec(text, terms)
    except (FormulaicError, KeyError, RuntimeError, ValueError) as error:
        culprit = error.args[0] if isinstance(error, KeyError) else text
        raise InputError(
            f"Cannot read the restriction {text!r}. Write it as in 'x1 = 2 * x2', with odd names "
            f"in backticks. {nearest(culprit, terms)}"
        ) from None
    return np.asarray(parsed.constraint_matrix), np.asarray(parsed.constraint_values, dtype=float)
