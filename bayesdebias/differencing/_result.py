"""The result of approximate functional differencing."""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdebias._errors import WarningLog
from bayesdebias.bayes import to_container
from bayesdebias.data import check_choice, check_integer, effect_groups, public
from bayesdebias.differencing.model.design import read_params
from bayesdebias.differencing.moments.correction import Correction, read_orders
from bayesdebias.differencing.post.average_effects import (
    EFFECT_ORDER,
    AverageEffects,
    average_effects,
)
from bayesdebias.differencing.post.effect_bias import bias_aware_test, describe_intervals
from bayesdebias.differencing.post.effect_draws import effect_draws
from bayesdebias.differencing.post.labelled_matrices import (
    eigenvalues,
    find_units,
    labelled_matrices,
    typical_unit,
)
from bayesdebias.differencing.post.sensitivity import order_table, prior_table
from bayesdebias.differencing.post.simulator import AFDSimulator
from bayesdebias.differencing.solve.estimate import CorrectedFit, PanelProblem
from bayesdebias.differencing.solve.orders import PATH_ORDERS
from bayesdebias.numerics import Floats
from bayesdebias.results import (
    BLUE,
    GREY,
    ORANGE,
    Result,
    Simulator,
    WithPlugIn,
    new_axes,
    plot_order_path,
)

MAX_EFFECT_ORDER = 1000
_SMALLEST_SHOWN = 1e-20  # smaller eigenvalues are rounding error


class AFDResult(WithPlugIn, Result):
    """A fit by `afd`.

    Besides ``"coefficients"``, `plot` draws ``"order_path"`` and ``"spectrum"``. A saved fit keeps
    `plug_in`, `spectrum` and whichever of `average_effects`, `order_path` and `prior_sensitivity`
    had been called with their default options.
    """

    _kind = "afd"

    @public
    def average_effects(
        self, *, order: int | None = None, by: Any = None, interval: str = "test"
    ) -> Result:
        """Estimate how each variable moves the outcome, on average over all rows.

        A continuous variable is differentiated, through every term that holds it. A two-valued
        one goes from its lower value to its higher, and a category is compared with the first.
        The effect is on the expected outcome (per trial), or in an ordered family on the
        probability of each category. Units whose outcome never changes are included.

        Parameters
        ----------
        order : int, optional
            The order in equation (26) of Dhaene and Weidner (2023). The default is the fit's
            order, but at most 100, since the variance grows without bound.
        by : str or list of str, optional
            Columns of the fitted table. Each effect is then averaged within each of their groups,
            as the term ``"x | sex=f"``. They may vary within a unit, but not hold the outcome.
        interval : {"test", "wald"}
            A short panel identifies an average effect only partly. Find the intervals and p-values
            by inverting a test that allows for any bias within ``diagnostics["bias"]``; or from
            the standard errors alone, which can cover too rarely in a large, short panel.

        Returns
        -------
        Result
            A term per effect. The standard errors include the error in the coefficients, and are
            clustered as the fit's are.
        """
        invert = check_choice("interval", interval, ("test", "wald")) == "test"

        def compute() -> Result:
            problem, fit = self._working("average_effects()")
            own = int(min(fit.correction.strength, EFFECT_ORDER))
            used = own if order is None else check_integer("order", order, 0, MAX_EFFECT_ORDER)
            design = problem.design
            groups = None
            if by is not None:
                groups = effect_groups(design.table, design.sample.rows, by, design.outcome_columns)
            return self._effects_result(average_effects(problem, fit, used, groups), used, invert)

        default = order is None and by is None and invert
        return self._extra("average_effects", compute) if default else compute()

    @public
    def order_path(
        self, orders: Sequence[float] | None = None, *, progress: bool = True
    ) -> pd.DataFrame:
        """Refit at several orders, to see whether the estimates have settled.

        Parameters
        ----------
        orders : list, optional
            By default 0, 1, 2, 5, 10, 20, ..., 1,000 and the fit's own.
        progress : bool
            Show a progress bar during long work.

        Returns
        -------
        pandas.DataFrame
            Columns ``order``, ``term``, ``estimate``, ``std_error``, the 95% limits ``lower`` and
            ``upper``, and ``rmse``, which adds the bias as judged from the higher orders.
        """

        def compute() -> pd.DataFrame:
            problem, fit = self._working("order_path()")
            wanted = [*PATH_ORDERS, fit.correction.order] if orders is None else orders
            return order_table(problem, fit, read_orders(wanted, fit.correction), progress)

        return self._extra("order_path", compute) if orders is None else compute()

    @public
    def prior_sensitivity(
        self, priors: Sequence[Any] | Mapping[str, Any] | None = None, *, progress: bool = True
    ) -> pd.DataFrame:
        """Refit under other priors.

        Parameters
        ----------
        priors : list or dict, optional
            Priors as `afd` takes them, or a dict from labels to priors. By default, normals half
            and twice as wide as the fit's prior, and moved each way by half its width.
        progress : bool
            Show a progress bar during long work.

        Returns
        -------
        pandas.DataFrame
            Columns ``prior``, ``term``, ``estimate``, ``std_error``, the 95% limits ``lower`` and
            ``upper``, and ``shift``, the change from the fit in its standard errors.
        """

        def compute() -> pd.DataFrame:
            return prior_table(*self._working("prior_sensitivity()"), priors, progress)

        return self._extra("prior_sensitivity", compute) if priors is None else compute()

    @public
    def spectrum(self, unit: Any = None, *, params: Any = None) -> pd.Series:
        """Find the eigenvalues of a unit's posterior predictive matrix Q.

        Each one near zero marks a moment that is nearly free of the effect. Periods with the same
        regressors are merged, which leaves out zeros that say nothing about the coefficients.
        Values below about 1e-20 are rounding error.

        Parameters
        ----------
        unit : optional
            A unit's id; by default one with the most periods and a typical spread of the index.
            A unit that was cut into blocks is represented by its longest.
        params : dict, optional
            Values by term to use in place of the estimates.

        Returns
        -------
        pandas.Series
            The eigenvalues by rank, largest first.
        """
        if unit is None and params is None:
            return self._extra("spectrum")
        return eigenvalues(*self._one_unit("spectrum() with options", unit, params))

    @public
    def matrices(self, unit: Any = None, *, params: Any = None) -> xr.Dataset:
        """Lay out a unit's scores and posterior predictive matrix over its possible histories.

        Parameters
        ----------
        unit : optional
            A unit's id; by default the one that `spectrum` uses.
        params : dict, optional
            Values by term to use in place of the estimates.

        Returns
        -------
        xarray.Dataset
            The integrated ``score`` and the ``corrected_score`` by ``term`` and ``outcome``,
            ``Q`` by ``future`` and ``outcome``, and the ``prior_predictive`` probabilities. An
            outcome is labelled period by period, as in ``"0,1,1,0"``.
        """
        return labelled_matrices(*self._one_unit("matrices()", unit, params))

    @public
    def effect_draws(self, units: Any = None, *, draws: int = 1000, seed: int = 0) -> Any:
        """Draw from each unit's posterior of its effect, given the estimated coefficients.

        These are true posteriors under the fit's prior. A short history says little about its
        effect, so they depend on that prior far more than the coefficients do.

        Parameters
        ----------
        units : list, optional
            The units' ids; by default all.
        draws : int
            The number of draws for each unit.
        seed : int
            Seeds the draws.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            Two variables by ``chain``, ``draw`` and the unit column: ``effect``, which is added
            to the regressors as given, and ``mean_index``, which is the effect plus the unit's
            mean of the regressors times their coefficients.
        """
        problem, fit = self._working("effect_draws()")
        count = check_integer("draws", draws, 1)
        return to_container(posterior=effect_draws(problem, fit, units, count, seed))

    def _effects_result(self, effects: AverageEffects, order: int, invert: bool) -> Result:
        log = WarningLog()
        for message in effects.warnings:
            log.warn(message)
        std_errors = np.sqrt(np.diag(effects.cov))
        # In a group that a variable does not enter, its effect is exactly 0.
        tested = (std_errors > 0) & invert
        rows = zip(effects.names, effects.estimates, std_errors, *effects.bias, strict=True)
        tests = {name: bias_aware_test(*numbers) for name, *numbers in compress(rows, tested)}
        bias = pd.DataFrame(effects.bias.T, pd.Index(effects.names), ["least", "most"])
        return self._derived(
            "average effects",
            effects.names,
            effects.estimates,
            effects.cov,
            facts={"Order of the effects": str(order)},
            notes=[*effects.notes, *describe_intervals(tests, std_errors[tested])],
            warnings=effects.warnings,
            diagnostics={"order": order, "bias": bias},
            tests=tests,
        )

    def _simulator(self) -> Simulator:
        return AFDSimulator.of(*self._require_live("check()"))

    def _working(self, what: str) -> tuple[PanelProblem, CorrectedFit]:
        solved, _ = self._require_live(what)
        return solved.problem, solved.fit

    def _one_unit(
        self, what: str, unit: Any, params: Any
    ) -> tuple[PanelProblem, CorrectedFit, int, Floats]:
        problem, fit = self._working(what)
        theta = read_params(problem.design, {} if params is None else params, fit.root.x)
        if unit is None:
            return problem, fit, typical_unit(problem, fit), theta
        return problem, fit, int(find_units(problem.design, [unit])[0]), theta

    def _plot_order_path(self, ax: Any, terms: Sequence[str] | None = None) -> Any:
        path = self.order_path()
        if terms is not None:
            wanted = [check_choice("terms", str(term), self._terms) for term in np.ravel(terms)]
            path = path[path["term"].isin(wanted)]
        axes = plot_order_path(path, self._diagnostics["order"], ax)
        for panel in np.ravel(axes):  # eleven orders of up to four digits would run together
            panel.tick_params(axis="x", labelrotation=60)
        return axes

    def _plot_spectrum(self, ax: Any) -> Any:
        values = self.spectrum()
        ax = new_axes(ax)
        shown = values.iloc[: max(int((values > _SMALLEST_SHOWN).sum()) + 3, 16)]
        ax.semilogy(shown[shown > _SMALLEST_SHOWN], "o", color=BLUE, ms=4, label="Eigenvalue")
        zeros = shown.index[shown <= _SMALLEST_SHOWN]
        if len(zeros):
            label = f"Zero to rounding ({(values <= _SMALLEST_SHOWN).sum():,} of {len(values):,})"
            ax.plot(zeros, np.full(len(zeros), _SMALLEST_SHOWN), "v", color=GREY, ms=4, label=label)
        correction = Correction(
            self._diagnostics["order"] or 0, self._diagnostics["bandwidth"] or 0.0
        )
        if correction.strength and not correction.exact:
            half = np.log(2) * correction.bandwidth or -np.expm1(-np.log(2) / correction.order)
            ax.axhline(half, color=ORANGE, ls="--", lw=1, label="Half removed by the correction")
        ax.xaxis.get_major_locator().set_params(integer=True)
        ax.set(xlabel="Rank", ylabel="Eigenvalue of Q")
        ax.set_title("Posterior predictive spectrum of a typical unit", fontsize="medium")
        ax.legend(frameon=False, loc="lower left")
        return ax
