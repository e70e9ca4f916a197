"""The result that every estimator returns."""

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from bayesdebias._errors import BayesDebiasError, ConvergenceError, InputError, some
from bayesdebias.bayes import to_container
from bayesdebias.data import check_choice, check_level, public
from bayesdebias.numerics import Floats
from bayesdebias.results import _netcdf, _transform, _wald
from bayesdebias.results._about import About
from bayesdebias.results._check import Checks
from bayesdebias.results._codec import Encoder
from bayesdebias.results._draws import as_dataset, normal_draws
from bayesdebias.results._inverted import InvertedTest
from bayesdebias.results._marginals import Marginals
from bayesdebias.results._plots import plot_coefficients, select_terms
from bayesdebias.results._summary import Summary, describe_sets, summarize
from bayesdebias.results._tables import Tables


class Result(Tables, Checks):
    """Estimates with their uncertainty, and the evidence behind them.

    Results come from the estimators and from `load`; the constructor is not public. They cannot
    be changed: each attribute hands out a copy.
    """

    # A subclass names its kind, which is written to saved files and so never changes. It adds no
    # state: what it offers comes from ``extras``, which are saved, or ``live``, which is not.
    _kind: ClassVar[str] = "result"
    _kinds: ClassVar[dict[str, type["Result"]]] = {}

    _terms: tuple[str, ...]
    _params: Floats
    _cov: Floats
    _nobs: int
    _about: About
    _diagnostics: dict[str, Any]
    _samples: Floats | None
    _quantile_intervals: bool
    _dof: Floats
    _tests: dict[str, InvertedTest]
    _seed: int
    _extras: dict[str, Any]
    _live: Any

    def __init_subclass__(cls) -> None:
        Result._kinds[cls.__dict__["_kind"]] = cls

    def __init__(
        self,
        terms: Sequence[str],
        params: Floats,
        cov: Floats,
        *,
        nobs: int,
        about: About,
        diagnostics: Mapping[str, Any] | None = None,
        draws: Floats | None = None,
        quantile_intervals: bool = False,
        dof: Floats | float | None = None,
        tests: Mapping[str, InvertedTest] | None = None,
        seed: int = 0,
        extras: Mapping[str, Any] | None = None,
        live: Any = None,
    ) -> None:
        names = pd.Index([str(term) for term in terms])
        if not names.is_unique:
            raise InputError(
                f"Two terms are both named {some(names[names.duplicated()])}; the method itself "
                "uses that name. Rename the column."
            )
        params = np.array(params, dtype=float).reshape(len(names))
        cov = np.array(cov, dtype=float).reshape(len(names), len(names))
        broken = ~np.isfinite(params) | (np.diag(cov) < 0) | np.isinf(np.diag(cov))
        if broken.any():
            raise ConvergenceError(
                f"The fit gave no finite estimate with a valid variance for {some(names[broken])}. "
                "Simplify the model, or use more data."
            )
        self.__dict__.update(
            _terms=tuple(names),
            _params=params,
            _cov=cov,
            _nobs=int(nobs),
            _about=copy.deepcopy(about),
            _diagnostics=dict(diagnostics or {}),
            _samples=None if draws is None else np.array(draws, dtype=float),
            _quantile_intervals=quantile_intervals,
            _dof=np.full(len(names), np.inf if dof is None else dof, dtype=float),
            _tests=dict(tests or {}),
            _seed=int(seed),
            _extras=dict(extras or {}),
            _live=live,
        )

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A result cannot be changed. Use transform(), or fit again.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def params(self) -> pd.Series:
        """The estimates, by term."""
        return self._series(self._params, "estimate")

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors, by term; NaN where the method gives none."""
        return self._series(np.sqrt(np.diag(self._cov)), "std_error")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for a true value of zero, in agreement with `conf_int`."""
        values = self._marginals().pvalues()
        values[[term in self._about.untested for term in self._terms]] = np.nan
        return self._series(values, "p_value")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        return pd.DataFrame(self._cov.copy(), index=self.params.index, columns=self.params.index)

    @property
    def dof(self) -> pd.Series:
        """The degrees of freedom of each term's t interval; infinite where none are needed."""
        return self._series(self._dof, "dof")

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._nobs

    @property
    def diagnostics(self) -> dict[str, Any]:
        """Evidence of convergence, what the method decided, rows dropped and warnings given."""
        shared = {"n_dropped": self._about.n_dropped, "warnings": list(self._about.warnings)}
        return shared | copy.deepcopy(self._diagnostics)

    @property
    def draws(self) -> xr.Dataset:
        """Draws by ``chain`` and ``draw``, one variable per term.

        They are a confidence distribution, not a posterior: their quantiles are confidence limits.
        """
        return as_dataset(self._draw_matrix(), self._terms)

    @public
    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Compute confidence intervals.

        Parameters
        ----------
        level : float
            The coverage, between 0 and 1.

        Returns
        -------
        pandas.DataFrame
            ``lower`` and ``upper`` by term. Where a test is inverted these are the least and
            greatest value that it accepts, and may be infinite.
        """
        limits = self._marginals().limits(check_level(level))
        return pd.DataFrame(limits, index=self.params.index, columns=["lower", "upper"])

    @public
    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Gather the coefficient table.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            Columns ``term``, ``estimate``, ``std_error``, ``p_value``, ``lower``, ``upper``.
        """
        parts = [self.params, self.std_errors, self.pvalues, self.conf_int(level)]
        return pd.concat(parts, axis=1).rename_axis("term").reset_index()

    @public
    def summary(self, level: float = 0.95) -> Summary:
        """Describe the fit: estimator, rows, standard errors, coefficients and warnings.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        str
            Plain text, which a notebook shows as a table.
        """
        table = self.tidy(level).assign(dof=self._dof)
        about = replace(self._about, notes=[*describe_sets(self._tests, level), *self._about.notes])
        return summarize(table, about, self._nobs, level, self._summary_tables())

    @public
    def transform(
        self, fn: Callable[[pd.Series], Any], *, method: str | None = None, name: str = "transform"
    ) -> "Result":
        """Estimate functions of the parameters.

        Parameters
        ----------
        fn : callable
            Takes a Series by term and returns a number, an array, or a dict or Series by name.
        method : {"delta", "draws"}, optional
            The delta method, or ``fn`` applied to each draw (Krinsky and Robb). The default is
            ``"draws"`` where the result's own intervals come from draws or from inverting a test.
        name : str
            The term's name, if ``fn`` gives none.

        Returns
        -------
        Result
            ``fn`` at the estimates, with its uncertainty.
        """
        method = check_choice("method", method, (None, "delta", "draws"))
        return _transform.transform(self, fn, method, name)

    @public
    def wald_test(self, restrictions: Any, values: Any = 0.0) -> _wald.WaldTest:
        """Test linear restrictions jointly.

        Parameters
        ----------
        restrictions : str, list of str, dict or array
            Terms (``["x1", "x2"]``, or ``"C(year)"`` for all its levels), equations
            (``"x1 = x2, x3 = 1"``), a dict from either to its value, or a matrix with a column
            per term.
        values : float or array
            What the restrictions equal under the null hypothesis.

        Returns
        -------
        WaldTest
            ``statistic``, ``df`` and ``pvalue``.
        """
        return _wald.wald_test(self.params, self._cov, self._marginals(), restrictions, values)

    def to_arviz(self) -> Any:
        """Hand the draws to ArviZ.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            The installed ArviZ's container. The draws are in the ``posterior`` group because
            ArviZ looks there, but they are a confidence distribution. Terms without a standard
            error are left out.
        """
        draws = self.draws
        absent = [name for name, values in draws.items() if values.isnull().all()]
        return to_container(posterior=draws.drop_vars(absent))

    def plot(self, kind: str = "coefficients", *, ax: Any = None, **options: Any) -> Any:
        """Draw one of the result's plots with matplotlib.

        Parameters
        ----------
        kind : str
            ``"coefficients"``, which takes ``terms`` and ``level``; ``"check"``, which draws the
            latest `check` and takes ``terms``; or a kind listed by the method's own result class.
        ax : matplotlib.axes.Axes, optional
            Where to draw; an array of axes for a plot with several panels.
        **options
            The options of that kind of plot.

        Returns
        -------
        matplotlib.axes.Axes
            Or an array of them, for several panels.
        """
        kinds = [name.removeprefix("_plot_") for name in dir(type(self)) if name[:6] == "_plot_"]
        draw = getattr(self, f"_plot_{check_choice('kind', kind, kinds)}")
        return public(draw)(ax=ax, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a netCDF file that `load` opens in this and every later release.

        An interrupted save leaves any earlier file whole.

        Parameters
        ----------
        path : str or path
            The file, by convention ending in ``.nc``.
        """
        fields = self._fields()
        readable = {name: fields.pop(name) for name in ("params", "cov", "draws")}
        encode = Encoder(lambda value: value._fields() if isinstance(value, Result) else None)
        _netcdf.write(path, self._terms, encode(fields), readable | encode.arrays)

    def _fields(self) -> dict[str, Any]:
        """Give what is saved: the kind, and the constructor's arguments but for ``live``."""
        return {
            "kind": self._kind,
            "terms": list(self._terms),
            "params": self._params,
            "cov": self._cov,
            "nobs": self._nobs,
            "about": asdict(self._about),
            "diagnostics": self._diagnostics,
            # Stored even when a seed made them, since NumPy's streams may change.
            "draws": self._draw_matrix(),
            "quantile_intervals": self._quantile_intervals,
            "dof": self._dof,
            "tests": {term: asdict(test) for term, test in self._tests.items()},
            "seed": self._seed,
            "extras": self._extras,
        }

    def _plot_coefficients(
        self, ax: Any, terms: Sequence[str] | None = None, level: float = 0.95
    ) -> Any:
        table = select_terms(self.tidy(level).set_index("term"), terms).reset_index()
        return plot_coefficients(table, self._about.estimator, level, ax)

    def _summary_tables(self) -> Mapping[str, pd.DataFrame]:
        """Give further tables for the summary, by title."""
        return {}

    def _derived(
        self,
        title: str,
        terms: Sequence[str],
        params: Floats,
        cov: Floats,
        *,
        std_error: str | None = None,
        facts: Mapping[str, str] | None = None,
        notes: Sequence[str] = (),
        warnings: Sequence[str] = (),
        untested: Sequence[str] = (),
        **options: Any,
    ) -> "Result":
        """Make a result that follows from this one; ``facts`` and ``warnings`` add to its own."""
        about = replace(
            self._about,
            estimator=f"{self._about.estimator}: {title}",
            std_error=std_error or self._about.std_error,
            facts={**self._about.facts, **(facts or {})},
            notes=notes,
            warnings=[*self._about.warnings, *warnings],
            untested=untested,
        )
        return Result(terms, params, cov, nobs=self._nobs, about=about, seed=self._seed, **options)

    def _extra(self, name: str, compute: Callable[[], Any] | None = None) -> Any:
        """Copy out a saved extra; with ``compute``, make it on first use and keep it."""
        if name not in self._extras and compute is not None:
            self._extras[name] = compute()
        value = self._extras[name]
        return value if isinstance(value, Result) else copy.deepcopy(value)

    def _require_live(self, what: str) -> Any:
        """Return the fit's working state, which a loaded result lacks."""
        if self._live is None:
            raise BayesDebiasError(
                f"{what} needs the original data, which a saved result does not hold. "
                "Fit the model again, and call it on that fit."
            )
        return self._live

    def _marginals(self) -> Marginals:
        tests = {self._terms.index(term): test for term, test in self._tests.items()}
        simulated = self._joint_draws() if self._quantile_intervals else None
        return Marginals(self._params, np.sqrt(np.diag(self._cov)), self._dof, tests, simulated)

    def _joint_draws(self) -> Floats:
        if self._samples is None:
            return normal_draws(self._params, self._cov, self._seed)
        return self._samples

    def _draw_matrix(self) -> Floats:
        return self._marginals().reshape(self._joint_draws())

    def _series(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, index=pd.Index(self._terms), name=name, copy=True)


Result._kinds[Result._kind] = Result
