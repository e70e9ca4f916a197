"""Joint tests of linear restrictions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints
from scipy import stats

from bayesdebias._errors import IdentificationError, InputError, WarningLog, nearest, some
from bayesdebias.numerics import Floats, invert
from bayesdebias.results._marginals import Marginals


@dataclass(frozen=True)
class WaldTest:
    """A joint test of linear restrictions.

    Attributes
    ----------
    statistic : float
        Chi-squared under the null hypothesis; Hotelling's T² where the terms have finite degrees
        of freedom, of which the fewest are used.
    df : int
        The number of restrictions.
    pvalue : float
        The chance of a larger statistic under the null hypothesis.
    """

    statistic: float
    df: int
    pvalue: float


def wald_test(
    params: pd.Series, cov: Floats, marginals: Marginals, restrictions: Any, values: Any
) -> WaldTest:
    """Test R θ = r."""
    matrix, constants = _restrictions(restrictions, list(params.index))
    try:
        target = constants + np.broadcast_to(np.asarray(values, dtype=float), constants.shape)
    except ValueError:
        raise InputError(f"values must be one number, or {len(constants)} numbers.") from None
    used = (matrix != 0).any(axis=0)
    positions = np.flatnonzero(used)
    if len(matrix) == len(positions) == 1 and positions[0] in marginals.tests:
        z = marginals.tests[positions[0]].statistic(target[0] / matrix[0, positions[0]])
        return WaldTest(z**2, 1, float(2 * stats.norm.sf(z)))
    matrix = matrix[:, used]
    cov = cov[np.ix_(used, used)]
    gap = matrix @ params.to_numpy()[used] - target
    try:
        statistic = float(gap @ invert(matrix @ cov @ matrix.T) @ gap)
    except IdentificationError:
        raise InputError(
            "The restrictions repeat each other, or involve terms without a full covariance. "
            "Test fewer of them."
        ) from None
    weak = used & marginals.far_from_normal()
    if weak.any():
        WarningLog().warn(
            f"The data determine {some(params.index[weak])} only weakly, so this test may reject "
            "too often. Test such a term alone, which uses the test behind its interval."
        )
    return WaldTest(statistic, len(gap), _pvalue(statistic, len(gap), marginals.dof[used].min()))


def _pvalue(statistic: float, count: int, dof: float) -> float:
    """Refer a Wald statistic to Hotelling's T², which is t² for one restriction."""
    if np.isinf(dof):
        return float(stats.chi2.sf(statistic, count))
    left = max(dof - count + 1, min(dof, 1.0))
    return float(stats.f.sf(statistic * left / (dof * count), count, left))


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
