"""What two-stage fits offer beyond the coefficient table."""

import pickle
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayesdebias._errors import InputError, nearest
from bayesdebias.bayes import to_container
from bayesdebias.data import public
from bayesdebias.results import BLUE, GREY, ORANGE, Result, literal, new_panels
from bayesdebias.twostage.post.check import Simulator
from bayesdebias.twostage.post.effects_plot import effects_tables, plot_effects
from bayesdebias.twostage.post.fitted import FittedFormula

_MOST_PANELS = 6


class _Simulated(Result):
    """A corrected estimate with a simulated distribution, beside the uncorrected one."""

    _kind = "simulated"

    @property
    def plug_in(self) -> Result:
        """The uncorrected estimate, with the usual standard errors of that estimator."""
        return self._extra("plug_in")

    @public
    def cdf(self, values: Any, term: str) -> Any:
        """Evaluate the simulated distribution function of one term.

        Parameters
        ----------
        values : float or array
            Candidate true values.
        term : str
            The term's name.

        Returns
        -------
        float or numpy.ndarray
            The share of the draws at or below each value: the one-sided p-value of the hypothesis
            that the true value is no larger.
        """
        draws = np.sort(self._draw_matrix()[:, self._position(term)])
        return np.searchsorted(draws, np.asarray(values, dtype=float), side="right") / len(draws)

    def _plot_distribution(self, ax: Any, terms: Sequence[str] | None = None) -> Any:
        """Draw the simulated distribution function against normal ones at the plug-in estimate."""
        wanted = self._extra("generated_terms")[:_MOST_PANELS] if terms is None else terms
        wanted = [wanted] if isinstance(wanted, str) else list(wanted)
        positions = [self._position(term) for term in wanted]
        axes = new_panels(len(wanted), ax, height=3.8)
        for panel, term, j in zip(axes, wanted, positions, strict=True):
            centre, naive = self.plug_in.params.iloc[j], self.plug_in.std_errors.iloc[j]
            wide, estimate = self.std_errors.iloc[j], self._params[j]
            reach = 3.5 * np.nanmax([wide, naive])
            grid = np.linspace(min(centre, estimate) - reach, max(centre, estimate) + reach, 400)
            for sd, colour, style, label in (
                (naive, GREY, ":", "Normal at the plug-in estimate, with its own error"),
                (wide, ORANGE, "--", "Normal at the plug-in estimate, with the simulated error"),
            ):
                if sd > 0:
                    curve = stats.norm.cdf(grid, centre, sd)
                    panel.plot(grid, curve, color=colour, linestyle=style, label=label)
            panel.plot(grid, self.cdf(grid, term), color=BLUE, label="Simulated")
            panel.set_xlabel(literal(term))
        axes[0].set_ylabel("Confidence distribution function")
        handles = axes[0].get_legend_handles_labels()
        if ax is None:
            axes[0].figure.legend(*handles, loc="outside lower center", frameon=False)
        else:
            axes[0].legend(*handles, fontsize="x-small", frameon=False)
        return axes[0] if len(axes) == 1 else axes

    def _position(self, term: str) -> int:
        if term not in self._terms:
            raise InputError(f"There is no term {term!r}. {nearest(term, self._terms)}")
        return self._terms.index(term)

    def _comparison(self) -> pd.DataFrame:
        terms = self._extra("generated_terms")
        plug_in = self.plug_in
        columns = {"Plug-in": plug_in.params, "Its std. error": plug_in.std_errors}
        change = self.params - plug_in.params
        change[change.abs() < 1e-9 * self.std_errors] = 0.0  # rounding
        table = pd.DataFrame(columns | {"Correction": change})
        return table.loc[terms].rename_axis("Term")


class TwoStageResult(_Simulated):
    """The result of `two_stage`.

    Besides the members of `Result` and those below, ``plot("distribution", terms=None)`` draws
    the simulated distribution function against its normal approximations, and
    ``plot("effects", variable=None)`` draws the outcome against a generated regressor's estimates,
    with their uncertainty and the plug-in and corrected fits.
    """

    _kind = "two_stage"

    @property
    def trusting_prior(self) -> Result:
        """The estimate if the first stage's prior describes the effects, given the other terms.

        It is the more precise if that holds, and biased if not. It is what ``pooled=True`` gives.
        """
        found = self._extras.get("trusting_prior")
        if found is None:
            raise AttributeError(
                "This result holds no estimate that trusts a prior. That needs pooled=True or "
                "first=(model, draws), and a second stage that is a formula or has expected=."
            )
        return found

    @property
    def variance_shares(self) -> pd.DataFrame:
        """Each term's variance split into ``first_stage``, ``second_stage`` and ``covariance``.

        The shares add up to one. The covariance is zero unless the stages share rows, and may be
        negative.
        """
        return self._extra("variance_shares")

    @property
    def first_stage(self) -> Any:
        """The first-stage draws, in the installed ArviZ's container.

        For a first stage with a normal distribution these are the draws of its parameters.
        """
        return to_container(**self._extra("first_stage"))

    def _summary_tables(self) -> Mapping[str, pd.DataFrame]:
        table, shares = self._comparison(), self.variance_shares
        if not shares["covariance"].any():
            share = shares["first_stage"].loc[table.index]
            table["Variance from first stage"] = ["" if np.isnan(s) else f"{s:.0%}" for s in share]
        tables = {"Before the correction": table}
        trusted = self._extras.get("trusting_prior")
        if trusted is not None and self._diagnostics["route"] != "prior":
            columns = {
                "Estimate": self.params,
                "Std. error": self.std_errors,
                "Trusting the prior": trusted.params,
                "Its std. error": trusted.std_errors,
            }
            tables["If the first stage's prior is right"] = pd.DataFrame(columns).rename_axis(
                "Term"
            )
        return tables

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the data, as saving does, if the formula calls a function that won't pickle."""
        try:
            pickle.dumps(self._live and dict(self._live.formula.sample.context))
        except (pickle.PicklingError, AttributeError, TypeError):
            return self.__dict__ | {"_live": None}
        return self.__dict__

    def _plot_effects(self, ax: Any, variable: str | None = None) -> Any:
        tables = self._extra(
            f"effects_plot: {variable}", lambda: effects_tables(self._fitted("This plot"), variable)
        )
        return plot_effects(tables, self._about.outcome, ax)

    def _simulator(self) -> Simulator:
        return Simulator.of(self._fitted("check()"))

    def _fitted(self, what: str) -> FittedFormula:
        if not self._about.formula:
            raise InputError(
                f"{what} needs a formula: a second stage of your own does not say what its "
                "outcome is, or how it arises."
            )
        return self._require_live(what)
