"""First stages that do not come from PyMC."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdebias._errors import InputError, WarningLog, some
from bayesdebias.data import check_choice, match_labels, public, split_formula
from bayesdebias.numerics import COVARIANCES, Floats
from bayesdebias.twostage.first.normal_fits import (
    Normal,
    check_parameters,
    fit_least_squares,
    read_statsmodels,
)
from bayesdebias.twostage.first.predictions import UserFunction
from bayesdebias.twostage.first.tabulated import EstimateTable


class FirstStage:
    """Estimates with their sampling distribution, to pass to `two_stage` as ``first``.

    Make one with `from_estimates`, `from_ols`, `from_statsmodels`, `from_normal` or `from_draws`;
    the constructor is not public. A PyMC model or its draws need no wrapping.
    """

    def __init__(
        self,
        description: str,
        normal: Normal | None = None,
        draws: xr.Dataset | None = None,
        estimates: xr.Dataset | None = None,
        warnings: Sequence[str] = (),
        table: EstimateTable | None = None,
    ) -> None:
        self._description = description
        self._normal = normal
        self._draws = draws
        self._estimates = estimates
        self._warnings = list(warnings)
        self._table = table

    def __repr__(self) -> str:
        return f"<FirstStage: {self._description}>"

    @classmethod
    @public
    def from_estimates(cls, table: Any, id: Any, estimate: Any, std_error: Any) -> "FirstStage":
        """Use a table of estimates and standard errors, as value-added is published.

        The estimates are taken to be unbiased, with independent normal errors. If they are already
        shrunk, and the standard errors are posterior ones, pass ``pooled=True`` to `two_stage`.

        Parameters
        ----------
        table : DataFrame
            A row for each id, in any order and of any length.
        id : str or list of str
            The column of ids, or several that together name an entry. The second stage's table
            must have the same.
        estimate : str or list of str
            The column of estimates, whose name the formula uses. Rows of the second stage are
            dropped where it or the standard error is missing.
        std_error : str or list of str
            The column of standard errors, one for each of ``estimate``.

        Returns
        -------
        FirstStage

        Raises
        ------
        InputError
            If an id repeats, or a standard error is negative.
        """
        listed = [x if isinstance(x, list) else [x] for x in (id, estimate, std_error)]
        read = EstimateTable.read(table, *listed)
        return cls(f"{len(read.ids):,} independent estimates of {some(read.estimates)}", table=read)

    @classmethod
    @public
    def from_ols(
        cls,
        formula: str | Sequence[str] | Mapping[str, str],
        data: Any,
        *,
        covariance: str = "HC2",
        cluster: Any = None,
    ) -> "FirstStage":
        """Fit one or several equations by least squares, and generate their fitted values.

        Parameters
        ----------
        formula : str, list of str or dict
            ``"d ~ bs(z, df=8) + x"`` generates ``d_hat``. A dict gives each equation its own name.
            Several equations are fitted on the same rows and drawn jointly.
        data : DataFrame
            The first stage's rows, which may be the second stage's, some of them, or others.
            Rows that both stages use are recognised by their values.
        covariance : {"HC2", "HC0"}
            HC2 corrects the residuals for leverage, without which many regressors leave a bias.
        cluster : str, optional
            The column of clusters.

        Returns
        -------
        FirstStage

        Raises
        ------
        InputError, IdentificationError
            If the data are unusable, or an equation has as many terms as rows.
        """
        covariance = check_choice("covariance", covariance, COVARIANCES)
        if not isinstance(formula, Mapping):
            listed: Any = formula if isinstance(formula, list | tuple) else [formula]
            formula = {f"{split_formula(one)[0].strip('`')}_hat": one for one in listed}
            if len(formula) < len(listed):
                raise InputError("Two equations have the same outcome. Name each in a dict.")
        if not formula:
            raise InputError("The first stage needs at least one formula.")
        log = WarningLog()
        normal = fit_least_squares(formula, data, covariance, cluster, log)
        clustered = "" if cluster is None else f", clustered by {cluster!r}"
        description = f"least squares for {some(formula)} ({covariance}{clustered})"
        return cls(description, normal, warnings=[f"First stage: {m}" for m in log.messages])

    @classmethod
    @public
    def from_statsmodels(
        cls, fit: Any, name: str, *, predict: str | Callable[[Floats], Floats] = "mean"
    ) -> "FirstStage":
        """Generate a function of the linear index of a fitted statsmodels model.

        Parameters
        ----------
        fit : statsmodels result
            OLS, WLS, GLM, Logit, Probit or Poisson without an offset, fitted with a formula or on
            named columns. Its own covariance is used, unless the stages share rows: both then get
            the sandwich that `two_stage` is asked for.
        name : str
            What the second stage calls the generated variable.
        predict : {"mean", "linear", "mills"} or callable
            The fitted mean, the index, the inverse Mills ratio of the index (for Heckman's two
            steps), or your own elementwise function of the index.

        Returns
        -------
        FirstStage

        Raises
        ------
        InputError
            If the model has more than one index, or did not converge.
        """
        if not callable(predict):
            check_choice("predict", predict, ("mean", "linear", "mills"))
        normal = read_statsmodels(fit, str(name), predict)
        return cls(f"statsmodels {type(fit.model).__name__} for {name!r}", normal)

    @classmethod
    @public
    def from_normal(
        cls,
        mean: Any,
        cov: Any,
        *,
        predict: Callable[[Floats, pd.DataFrame], Mapping[str, Any]] | None = None,
        influence: Any = None,
    ) -> "FirstStage":
        """Generate values from estimates with a known covariance.

        Parameters
        ----------
        mean : array, Series or dict
            The estimates (p,). Give bounded parameters on an unbounded scale.
        cov : array or DataFrame
            Their covariance (p, p), or their variances (p,) if they are independent.
        predict : callable, optional
            ``predict(params, data)`` takes an array (p,) and the second stage's table, and returns
            a dict of generated variables, each usually with a value per row. Rows where it gives
            NaN are dropped. Without it, each named estimate is a generated variable.
        influence : array, optional
            Each row's part (n, p) in the error of the estimates, in the order of the second
            stage's table, with zeros for rows that the first stage did not use. Without it the
            stages are taken to be independent.

        Returns
        -------
        FirstStage

        Raises
        ------
        InputError
            If the shapes disagree, or ``cov`` is not a covariance.
        """
        named = isinstance(mean, Mapping | pd.Series)
        index = pd.Series(mean).index if named else None
        values = np.atleast_1d(_numbers(pd.Series(mean) if named else mean, "mean"))
        if values.ndim != 1:
            raise InputError(f"mean must be one-dimensional; its shape is {values.shape}.")
        labels = [str(label) for label in (range(len(values)) if index is None else index)]
        if predict is None and not named:
            raise InputError("Give predict, or name the estimates by passing mean as a Series.")
        function = predict or functools.partial(_by_name, labels)
        if influence is not None:
            influence = _numbers(influence, "influence")
            if influence.shape[1:] != values.shape:
                raise InputError(f"influence needs a column for each of {len(values)} estimates.")
        cov = _covariance(cov, index, len(values))
        normal = Normal(values, cov, UserFunction(function), labels, influence=influence)
        return cls(f"{len(values):,} estimates with a normal distribution", normal)

    @classmethod
    @public
    def from_draws(
        cls, draws: Mapping[str, Any], *, estimates: Mapping[str, Any] | None = None
    ) -> "FirstStage":
        """Use raw draws, from a sampler or a bootstrap.

        Parameters
        ----------
        draws : dict
            For each variable, an array with a row per draw and a column per row of the second
            stage's table, or a DataFrame with a row per draw and a column per id. Name its
            ``columns`` after the id column, as in ``frame.rename_axis(columns="school")``.
        estimates : dict, optional
            The point estimates, as arrays or as Series by id. They mark the draws as a sampling
            distribution, as a bootstrap's are. The default is the mean of the draws.

        Returns
        -------
        FirstStage

        Raises
        ------
        InputError
            If the shapes disagree.
        """
        if not isinstance(draws, Mapping) or not draws:
            raise InputError("draws must be a dict from each variable's name to its draws.")
        arrays = {str(name): _labelled(str(name), values) for name, values in draws.items()}
        try:
            dataset = xr.Dataset(dict(zip(arrays, _aligned(list(arrays.values())), strict=True)))
        except ValueError:
            raise InputError(
                "The variables in draws differ in their number of draws or in their ids. "
                "Give each the same draws, and the same labels along a shared dimension."
            ) from None
        points = None
        if estimates is not None:
            points = xr.Dataset({n: _estimate(v, estimates) for n, v in dataset.items()})
        return cls(f"{dataset.sizes['draw']:,} draws of {some(arrays)}", None, dataset, points)


def _by_name(labels: Sequence[str], params: Floats, data: Any) -> dict[str, Floats]:
    return dict(zip(labels, params, strict=True))


def _is_unlabelled(axis: pd.Index) -> bool:
    return bool(axis.equals(pd.RangeIndex(len(axis))))


def _numbers(values: Any, what: str) -> Floats:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be an array of numbers.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{what} holds missing or infinite values. Remove or correct them.")
    return array


def _covariance(cov: Any, index: pd.Index | None, count: int) -> Floats:
    if index is not None and isinstance(cov, pd.DataFrame | pd.Series):
        picks = [match_labels(index, axis, "The labels of cov") for axis in cov.axes]
        if all((found >= 0).all() for found in picks):
            cov = cov.to_numpy()[np.ix_(*picks)]
        elif not all(map(_is_unlabelled, cov.axes)):
            raise InputError("mean and cov have different labels. Give them the same, or none.")
    cov = np.atleast_1d(_numbers(cov, "cov"))
    if cov.shape not in ((count,), (count, count)):
        raise InputError(
            f"cov must have the shape {(count, count)} or {(count,)}, not {cov.shape}."
        )
    variances = cov if cov.ndim == 1 else np.diag(cov)
    valid = (variances >= 0).all()
    if valid and cov.ndim == 2:
        check_parameters(count)
        sd = np.sqrt(np.where(variances > 0, variances, 1.0))
        correlation = cov / np.outer(sd, sd)
        valid = np.allclose(correlation, correlation.T, 0, 1e-6)
        valid = valid and np.linalg.eigvalsh(correlation)[0] > -1e-6
    if not valid:
        raise InputError(
            "cov is not symmetric and positive semi-definite, so it is not a covariance. "
            "Check that the first stage converged."
        )
    return cov


def _labelled(name: str, values: Any) -> xr.DataArray:
    array = _numbers(values, f"The draws of {name!r}")
    if isinstance(values, xr.DataArray):
        return values.astype(float)
    if isinstance(values, pd.DataFrame) and values.columns.name is not None:
        dim = values.columns.name
        return xr.DataArray(array, {dim: values.columns.to_numpy()}, ("draw", dim))
    if isinstance(values, pd.DataFrame) and not _is_unlabelled(values.columns):
        raise InputError(
            f"The draws of {name!r} have column labels, but do not say which ids they are. "
            "Name the id column, as in frame.rename_axis(columns='school')."
        )
    if array.ndim == 0:
        raise InputError(f"The draws of {name!r} are a single number. Give a row for each draw.")
    return xr.DataArray(array, dims=("draw", *(f"{name}_dim_{j}" for j in range(array.ndim - 1))))


def _aligned(arrays: list[xr.DataArray]) -> Sequence[xr.DataArray]:
    aligned = xr.align(*arrays, join="inner")
    if any(new.shape != old.shape for new, old in zip(aligned, arrays, strict=True)):
        raise ValueError("The labels differ.")
    return aligned


def _estimate(draws: xr.DataArray, estimates: Mapping[Any, Any]) -> xr.DataArray:
    like = draws.isel({dim: 0 for dim in ("chain", "draw") if dim in draws.dims}, drop=True)
    if draws.name not in estimates:
        raise InputError(f"estimates has no {draws.name!r}. Give one for each variable in draws.")
    values = estimates[draws.name]
    if isinstance(values, xr.DataArray) and values.ndim == 1:
        values = values.to_series()
    if isinstance(values, pd.Series) and like.ndim == 1 and like.dims[0] in like.coords:
        at = match_labels(like[like.dims[0]].to_index(), values.index, "The labels of estimates")
        values = np.where(at >= 0, values.to_numpy()[at], np.nan)
    values = _numbers(values, f"The estimate of {draws.name!r}")
    if values.shape != like.shape:
        raise InputError(f"The estimate of {draws.name!r} must have a draw's shape, {like.shape}.")
    return like.copy(data=values)
