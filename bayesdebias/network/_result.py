"""The result of a matrix exponential network model."""

import contextlib
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayesdebias._errors import BayesDebiasError, InputError
from bayesdebias.data import public
from bayesdebias.network._plot import plot_surface
from bayesdebias.network.search.profile import RidgeProfile
from bayesdebias.numerics import Floats
from bayesdebias.results import Result, Simulator

_PLAUSIBLE = 2.6  # a function must be defined wherever a 99% interval for τ reaches


class NetworkResult(Result):
    """A fit of `mes`: a `Result` with impacts, group effects and residuals.

    ``plot("objective")`` draws the quasi-likelihood over α and τ, with the roots that were found
    and the 95% Wald region. A saved and loaded result keeps all of this.
    """

    _kind = "mes"

    @property
    def group_effects(self) -> pd.Series:
        """The estimates of λ, by group; empty without groups. They are noisy in small groups."""
        return self._extra("group_effects")

    @property
    def residuals(self) -> pd.Series:
        """The estimates of the errors V, in the order of the rows used and labelled by node."""
        return self._extra("residuals")

    @property
    def pseudo_r2(self) -> float:
        """One less the residual sum of squares over the outcome's, about its overall mean."""
        return self._extra("pseudo_r2")

    def impacts(self) -> Result:
        r"""Estimate the average effects of each regressor, feedback through peers included.

        A regressor with own coefficient $\beta_1$ and contextual coefficient $\beta_2$ moves the
        outcomes by $S = e^{-\alpha W}(\beta_1 I + \beta_2 W)$. The direct effect is the mean of
        the diagonal of $S$: a node's response to its own regressor. The total effect is the mean
        row sum: its response when everyone's regressor rises by one. The indirect effect is the
        difference. Each column of the model matrix is moved with the others held fixed.

        Returns
        -------
        Result
            Terms such as ``direct_x1``, ``indirect_x1`` and ``total_x1``, with standard errors
            by the delta method, and intervals made as the fit's own are.

        Raises
        ------
        BayesDebiasError
            If the model has no regressors.
        """
        impacts = self._extra("impacts")
        if impacts is None:
            raise BayesDebiasError("The model has no regressors to have impacts. Add some.")
        return impacts

    @public
    def transform(
        self, fn: Callable[[pd.Series], Any], *, method: str | None = None, name: str = "transform"
    ) -> Result:
        """Estimate functions of the parameters, with intervals made as the fit's own are.

        Parameters
        ----------
        fn : callable
            Takes a Series by term and returns a number, an array, or a dict or Series by name.
        method : {"delta", "draws"}, optional
            The delta method, or ``fn`` applied to each draw. By default the standard errors are
            the delta method's, and the intervals invert the fit's test along the ridge.
        name : str
            The term's name, if ``fn`` gives none.

        Returns
        -------
        Result
            ``fn`` at the estimates, with its uncertainty.
        """
        saved = self._extras.get("profile")
        if method is not None or saved is None:
            return super().transform(fn, method=method, name=name)
        profile = RidgeProfile(**saved)
        delta = self._by_delta(fn, self._params, self._cov, name)
        given = {}
        for j, (params, cov) in enumerate(zip(profile.params, profile.cov, strict=True)):
            with contextlib.suppress(InputError):
                given[j] = self._by_delta(fn, params, cov, name)
        undefined = np.delete(profile.statistics, list(given))
        if len(given) < 3 or (undefined < _PLAUSIBLE).any():
            return super().transform(fn, name=name)
        profile = profile.take(np.array(list(given)))
        values = np.array([one._params for one in given.values()])
        variances = np.array([one._cov.diagonal() for one in given.values()])
        varies = delta._cov.diagonal() > 0
        columns = values, variances, delta._params, np.sqrt(delta._cov.diagonal())
        found = profile.tests(*(column[..., varies] for column in columns)) if varies.any() else []
        tests = dict(zip(itertools.compress(delta._terms, varies), found, strict=True))
        return self._derived(
            "functions of the parameters",
            delta._terms,
            delta._params,
            delta._cov,
            std_error=delta._about.std_error,
            diagnostics={"method": "delta"},
            tests=tests,
        )

    def _by_delta(
        self, fn: Callable[[pd.Series], Any], params: Floats, cov: Floats, name: str
    ) -> Result:
        normal = Result(self._terms, params, cov, nobs=self._nobs, about=self._about)
        return normal.transform(fn, method="delta", name=name)

    def _simulator(self) -> Simulator:
        return self._require_live("check()")

    def _summary_tables(self) -> Mapping[str, pd.DataFrame]:
        alpha = self.params["alpha"]
        with np.errstate(over="ignore"):
            limits = -np.expm1(self.conf_int().loc["alpha"].to_numpy()[::-1])
            error = np.exp(alpha) * self.std_errors["alpha"]
            rows = {"1 - exp(alpha)": [-np.expm1(alpha), error, *limits]}
        if "alpha_plus_tau" in self._diagnostics:
            total = self._diagnostics["alpha_plus_tau"]
            error = self._diagnostics["alpha_plus_tau_std_error"]
            rows["alpha + tau"] = [total, error, *self._limits_of_sum(total, error)]
        columns = ["Estimate", "Std. error", "2.5%", "97.5%"]
        table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
        return {"Peer effects": table.rename_axis("Quantity")}

    def _limits_of_sum(self, total: float, error: float) -> Floats:
        critical = stats.norm.ppf([0.975])
        saved = self._extras.get("profile")
        if saved is None:
            return total + critical * np.array([-error, error])
        profile = RidgeProfile(**saved)
        sums = profile.params[:, :2].sum(axis=1, keepdims=True)
        (test,) = profile.tests(sums, profile.cov[:, 0, :1], np.array([total]), np.array([error]))
        return np.ravel(test.hull(critical))

    def _plot_objective(self, ax: Any) -> Any:
        roots = self._diagnostics["roots"]
        terms = list(roots.columns.drop("objective"))
        cov = self.cov.loc[terms, terms].to_numpy()
        same = self._diagnostics["error_network"] == "same"
        return plot_surface(self._extra("surface"), roots, cov, same, ax)
