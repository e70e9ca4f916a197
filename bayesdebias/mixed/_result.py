"""What the two mixed models return."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesdebias.mixed import _plots
from bayesdebias.results import Result, Simulator


class MixedResult(Result):
    """What `LMMResult` and `PLMMResult` share.

    Plots: ``plot("residuals")``, and ``plot("random_effects", group=None)`` for one grouping
    factor, by default the outermost.
    """

    _kind = "mixed"

    @property
    def variance_components(self) -> pd.Series:
        """The variances and covariances of the random effects, and the residual variance.

        The labels read ``"id: Intercept"``, ``"id: t"``, ``"id: cov(Intercept, t)"`` and
        ``"Residual"``.
        """
        table = self._extra("components")
        labels = [
            f"{group}: cov({term}, {other})" if other else f"{group}: {term}" if term else group
            for group, term, other, _ in table.itertuples(index=False)
        ]
        return pd.Series(table["value"].to_numpy(), index=labels, name="variance")

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """The predicted random effects: for each grouping factor, a table of groups by terms."""
        return self._extra("random_effects")

    @property
    def random_effects_sd(self) -> dict[str, pd.DataFrame]:
        """The conditional standard deviations of `random_effects`, given the estimates."""
        return self._extra("random_effects_sd")

    @property
    def fitted(self) -> pd.Series:
        """The fitted values, random effects included, under the index of the rows used."""
        return self._extra("rows")["fitted"]

    @property
    def residuals(self) -> pd.Series:
        """The outcome less `fitted`."""
        return self._extra("rows")["residual"]

    def _simulator(self) -> Simulator:
        return self._require_live("check()")()

    def _summary_tables(self) -> Mapping[str, pd.DataFrame]:
        rows = []
        sd = dict[tuple[str, str], float]()
        for group, term, other, value in self._extra("components").itertuples(index=False):
            if other:
                product = sd[group, term] * sd[group, other]
                correlation = float(np.clip(value / product, -1, 1)) if product else np.nan
                rows.append((f"{group}: cov({term}, {other})", value, np.nan, correlation))
            else:
                sd[group, term] = value**0.5
                rows.append((f"{group}: {term}" if term else group, value, value**0.5, np.nan))
        table = pd.DataFrame(rows, columns=["Component", "Variance", "Std. dev.", "Correlation"])
        return {"Variance components": table.dropna(axis=1, how="all")}

    def _plot_residuals(self, ax: Any) -> Any:
        return _plots.residuals(self._extra("rows"), self._about.outcome, ax)

    def _plot_random_effects(self, ax: Any, group: str | None = None) -> Any:
        return _plots.random_effects(self.random_effects, self.random_effects_sd, group, ax)


class LMMResult(MixedResult):
    """A linear mixed model, from `lmm`.

    Plots: ``plot("residuals")`` and ``plot("random_effects", group=None)``.
    """

    _kind = "lmm"

    @property
    def loglik(self) -> float:
        """The maximised log-likelihood, or the restricted one for a REML fit, as in lme4."""
        return self._extra("loglik")


class PLMMResult(MixedResult):
    """A partially linear mixed model, from `plmm`.

    The variance components are means over all folds and splits. Values per row or group are means
    over the first ten splits.

    Plots: ``plot("splits", terms=None)``, ``plot("g", variables=None)``, ``plot("residuals")`` and
    ``plot("random_effects", group=None)``.
    """

    _kind = "plmm"

    @property
    def splits(self) -> pd.DataFrame:
        """Each split's result, in the columns ``split``, ``term``, ``estimate``, ``std_error``."""
        return self._extra("splits")

    @property
    def folds(self) -> pd.DataFrame:
        """The fold of each outermost group (rows) in each split (columns), numbered from 0."""
        return self._extra("folds")

    @property
    def learner_fit(self) -> pd.DataFrame:
        """How well the outcome and each regressor are predicted out of fold.

        ``rmse`` is the root mean squared error, and ``r2`` compares it with that of the training
        folds' mean. ``r2_within`` does so for deviations from the innermost groups' means, and is
        NaN for a target that is constant within them.
        """
        return self._extra("learner_fit")

    @property
    def g(self) -> pd.Series:
        """The fitted g(W) of each row, predicted out of fold; it includes the intercept."""
        return self._extra("rows")["g"]

    def _summary_tables(self) -> Mapping[str, pd.DataFrame]:
        fit = self.learner_fit.set_axis(["RMSE", "R²", "R² within groups"], axis=1)
        return {**super()._summary_tables(), "Out-of-fold fit": fit.rename_axis("Target")}

    def _plot_splits(self, ax: Any, terms: Sequence[str] | None = None) -> Any:
        return _plots.splits(self.splits, self.tidy(), terms, ax)

    def _plot_g(self, ax: Any, variables: Sequence[str] | None = None) -> Any:
        sample = self._extra("g_sample")
        return _plots.fitted_g(sample["adjust"], sample["g"], self._about.outcome, variables, ax)
