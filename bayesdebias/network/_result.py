"""The result of a matrix exponential network model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayesdebias._errors import BayesDebiasError
from bayesdebias.network._plot import plot_surface
from bayesdebias.results import Result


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
            by the delta method.

        Raises
        ------
        BayesDebiasError
            If the model has no regressors.
        """
        impacts = self._extra("impacts")
        if impacts is None:
            raise BayesDebiasError("The model has no regressors to have impacts. Add some.")
        return impacts

    def _summary_tables(self) -> Mapping[str, pd.DataFrame]:
        alpha, error = self.params["alpha"], self.std_errors["alpha"]
        margin = stats.norm.ppf(0.975) * np.array([-1, 1])
        with np.errstate(over="ignore"):
            limits = -np.expm1(alpha - margin * error)
            rows = {"1 - exp(alpha)": [-np.expm1(alpha), np.exp(alpha) * error, *limits]}
        if "alpha_plus_tau" in self._diagnostics:
            total = self._diagnostics["alpha_plus_tau"]
            error = self._diagnostics["alpha_plus_tau_std_error"]
            rows["alpha + tau"] = [total, error, *(total + margin * error)]
        columns = ["Estimate", "Std. error", "2.5%", "97.5%"]
        table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
        return {"Peer effects": table.rename_axis("Quantity")}

    def _plot_objective(self, ax: Any) -> Any:
        roots = self._diagnostics["roots"]
        terms = list(roots.columns.drop("objective"))
        cov = self.cov.loc[terms, terms].to_numpy()
        same = self._diagnostics["error_network"] == "same"
        return plot_surface(self._extra("surface"), roots, cov, same, ax)
