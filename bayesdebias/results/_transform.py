"""Inference on functions of the parameters."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesdebias._errors import InputError, WarningLog, nearest, some
from bayesdebias.numerics import Bools, Floats, jacobian
from bayesdebias.results._draws import normal_draws

if TYPE_CHECKING:
    from bayesdebias.results._result import Result

OnArray = Callable[[Floats], Floats]

_STEP = 1e-5  # of central differences, relative to a parameter's own scale
_PROBES = 16  # draws at which a function is tried, to see which terms it reads


def transform(
    fit: "Result", function: Callable[[pd.Series], Any], method: str | None, name: str
) -> "Result":
    """Carry a fit's uncertainty through a function, in the way that its own intervals are made."""
    values, on_array = label_outputs(function, fit.params, name)
    marginals = fit._marginals()
    tested = _tested_terms_read(fit, on_array)
    by_draws = (fit._quantile_intervals or tested.any()) if method is None else method == "draws"
    draws = _through(on_array, fit._draw_matrix()) if by_draws else None
    if draws is not None and not np.isfinite(draws).all():
        if method is not None or not tested.any():
            raise InputError(
                f"The function is undefined at {1 - np.isfinite(draws).all(axis=1).mean():.1%} of "
                "the draws. Use method='delta', or a function defined wherever the parameters "
                "may lie."
            )
        draws = None  # only the far tails of an inverted test left the function's domain

    dof = None
    if draws is None:
        gradient = _gradient(on_array, fit._params, fit._cov)
        cov = _propagate(gradient, fit._cov)
        dof = np.where(gradient != 0, marginals.dof, np.inf).min(axis=1)
    elif tested.any():
        cov = _normal_covariance(fit, on_array)
    else:
        cov = np.cov(draws, rowvar=False)

    log = WarningLog()
    doubtful = tested & (marginals.far_from_normal() if draws is None else marginals.unbounded())
    if doubtful.any():
        log.warn(
            f"The data determine {some(np.array(fit._terms)[doubtful])} only weakly, so these "
            "intervals may be much too narrow. For a monotone function of one term, apply it to "
            "the limits of conf_int() instead."
        )
    how = "delta method" if draws is None else "simulation (Krinsky-Robb)"
    return fit._derived(
        "functions of the parameters",
        values.index,
        values.to_numpy(),
        cov,
        std_error=f"{how}, from: {fit._about.std_error}",
        warnings=log.messages,
        diagnostics={"method": "delta" if draws is None else "draws"},
        draws=draws,
        quantile_intervals=draws is not None,
        dof=dof,
    )


def label_outputs(
    function: Callable[[pd.Series], Any], params: pd.Series, name: str
) -> tuple[pd.Series, OnArray]:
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


def _gradient(function: OnArray, params: Floats, cov: Floats) -> Floats:
    sd = np.sqrt(np.nan_to_num(np.diag(cov)))
    size = np.abs(params)
    # Steps follow each parameter's own scale, so that units cannot matter.
    steps = _STEP * np.maximum(np.minimum(size, 100 * sd), 1e-2 * sd)
    steps = np.maximum(steps, 1e-9 * size)
    gradient = jacobian(function, params, np.where(steps > 0, steps, 1e-8))
    if not np.isfinite(gradient).all():
        raise InputError("The function has no derivative at the estimates. Check its domain.")
    return gradient


def _propagate(gradient: Floats, cov: Floats) -> Floats:
    """Compute G V G', with NaN for the outputs that depend on a term without a variance."""
    known = np.isfinite(np.diag(cov))
    result = gradient @ np.where(np.outer(known, known), cov, 0.0) @ gradient.T
    unknown = (gradient[:, ~known] != 0).any(axis=1)
    result[unknown, :] = result[:, unknown] = np.nan
    return result


def _through(function: OnArray, draws: Floats) -> Floats:
    return np.array([function(draw) for draw in draws.copy()])


def _normal_covariance(fit: "Result", function: OnArray) -> Floats:
    """Simulate the covariance from normal draws, as those of a test may have no variance."""
    outputs = _through(function, normal_draws(fit._params, fit._cov, fit._seed))
    return np.cov(outputs[np.isfinite(outputs).all(axis=1)], rowvar=False)


def _tested_terms_read(fit: "Result", function: OnArray) -> Bools:
    """Mark the terms with an inverted test that the function's value depends on."""
    read = np.zeros(len(fit._terms), dtype=bool)
    if not fit._tests:
        return read
    probes = fit._draw_matrix()[:_PROBES]
    outputs = _through(function, probes)
    for j in fit._marginals().tests:
        moved = probes.copy()
        moved[:, j] = np.roll(moved[:, j], 1)
        read[j] = not np.array_equal(_through(function, moved), outputs, equal_nan=True)
    return read
