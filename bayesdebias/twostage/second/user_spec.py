"""Second stages that the user writes in NumPy."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesdebias._errors import InputError
from bayesdebias.data import check_choice, check_flag, public
from bayesdebias.numerics import Floats

Function = Callable[[Floats, Mapping[str, Any]], Any]
Expected = Callable[[Floats, Mapping[str, Any], Mapping[str, Any]], Any]


class UserStage:
    """What the three kinds of second stage share."""

    _title = ""
    _has_rows = True

    def __init__(self, function: Function, start: Any, **options: Any) -> None:
        self._function = function
        self._gradient = options.get("gradient")
        self._expected = options.get("expected")
        self._variance = options.get("variance")
        self._weight: Any = options.get("weight")
        self._sign = 1.0 if options.get("maximize", True) else -1.0
        if not callable(function) or not all(map(callable, self._optional())):
            raise InputError("A second stage's functions must be callable, as f(theta, data) is.")
        named = isinstance(start, Mapping | pd.Series)
        try:
            self._start = np.array(pd.Series(start) if named else start, dtype=float).ravel()
        except (TypeError, ValueError):
            self._start = np.empty(0)
        if not self._start.size or not np.isfinite(self._start).all():
            raise InputError(
                "start must give a finite number for each parameter, as in {'a': 0.0}."
            )
        numbered = [f"theta[{j}]" for j in range(len(self._start))]
        self._terms = [str(name) for name in pd.Series(start).index] if named else numbered

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {', '.join(self._terms)}>"

    def _optional(self) -> list[Any]:
        return [f for f in (self._gradient, self._expected, self._variance) if f is not None]


class Objective(UserStage):
    r"""An M-estimator, which maximises $\sum_i q(\theta, \text{data}_i)$.

    Pass it to `two_stage` in place of a formula.

    Parameters
    ----------
    function : callable
        ``function(theta, data)`` returns each row's objective (n,), such as its log-likelihood.
        ``theta`` is an array in the order of ``start``. ``data`` maps the name of each column, and
        of each first-stage variable, to a NumPy array. It must be smooth in ``theta``.
    start : dict, Series or array
        Starting values, whose keys name the terms.
    maximize : bool
        False for a loss.
    gradient : callable, optional
        ``gradient(theta, data)`` returns each row's derivatives (n, k). The default is numerical.
    expected : callable, optional
        ``expected(theta, data, truth)`` returns the mean (n, k) of each row's gradient at ``data``,
        if the first-stage variables really had the values in ``truth``. Without it the observed
        outcomes stand in for their means, and a pooled first stage is unshrunk before correcting.
    variance : callable, optional
        ``variance(theta, data)`` returns the variance (k, k) of the summed gradient given the first
        stage. The default is a sandwich estimate.

    Raises
    ------
    InputError
        If ``start`` is unusable.
    """

    _title = "M-estimator"

    @public
    def __init__(
        self,
        function: Function,
        start: Any,
        *,
        maximize: bool = True,
        gradient: Function | None = None,
        expected: Expected | None = None,
        variance: Function | None = None,
    ) -> None:
        options = {"gradient": gradient, "expected": expected, "variance": variance}
        super().__init__(function, start, maximize=check_flag("maximize", maximize), **options)


class Moments(UserStage):
    r"""A GMM estimator, for conditions $E[g(\theta, \text{data}_i)] = 0$.

    Pass it to `two_stage` in place of a formula. With more conditions than parameters, the
    result's ``diagnostics["overidentification"]`` tests the spare ones, allowing for the first
    stage.

    Parameters
    ----------
    function : callable
        ``function(theta, data)`` returns each row's moments (n, q). Its arguments are those of
        `Objective`.
    start : dict, Series or array
        Starting values, whose keys name the terms.
    weight : array, optional
        The weight matrix (q, q). The default is the efficient one for the plug-in estimator,
        updated until it settles.
    expected : callable, optional
        ``expected(theta, data, truth)`` returns the mean (n, q) of each row's moments at ``data``,
        if the first-stage variables really had the values in ``truth``.
    variance : callable, optional
        ``variance(theta, data)`` returns the variance (q, q) of the summed moments given the first
        stage. The default is a sandwich estimate.

    Raises
    ------
    InputError
        If ``start`` is unusable.
    """

    _title = "GMM"

    @public
    def __init__(
        self,
        function: Function,
        start: Any,
        *,
        weight: Any = None,
        expected: Expected | None = None,
        variance: Function | None = None,
    ) -> None:
        super().__init__(function, start, weight=weight, expected=expected, variance=variance)


class Distance(UserStage):
    r"""A minimum distance estimator, which minimises $d(\theta)' W d(\theta)$.

    Pass it to `two_stage` in place of a formula; ``data`` may then be left out. All of the noise
    in the distances must come from the first stage.

    Parameters
    ----------
    function : callable
        ``function(theta, data)`` returns the distances (q,), which are zero at the true values.
        Its arguments are those of `Objective`.
    start : dict, Series or array
        Starting values, whose keys name the terms.
    weight : "optimal" or array, optional
        The weight matrix (q, q), or its diagonal (q,). ``"optimal"`` is the inverse covariance of
        the distances over the draws. The default weighs them equally.

    Raises
    ------
    InputError
        If ``start`` is unusable.
    """

    _title = "minimum distance"
    _has_rows = False

    @public
    def __init__(self, function: Function, start: Any, *, weight: Any = None) -> None:
        if isinstance(weight, str):
            check_choice("weight", weight, ("optimal",))
        super().__init__(function, start, weight=weight)
