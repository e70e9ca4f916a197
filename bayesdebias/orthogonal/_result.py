"""What every fit from orthogonalized moments offers."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesdebias._errors import ConvergenceError, WarningLog
from bayesdebias.data import check_integer, public
from bayesdebias.orthogonal._orders import order_path
from bayesdebias.orthogonal.splits.crossfit import (
    MAX_ORDER,
    MAX_SPLITS,
    Plan,
    SplitAverage,
    bootstrap,
    cross_fit,
)
from bayesdebias.orthogonal.splits.solve import SplitSolution
from bayesdebias.results import About, Result, plot_order_path


class OrthogonalResult(Result):
    """A fit from moments that are Neyman-orthogonal to a chosen order.

    Beside the plots of every `Result`, it has ``plot("order_path")``, which takes ``max_order``.
    """

    _kind = "orthogonal"

    @property
    def plug_in(self) -> Result:
        """The uncorrected estimate, of order 0, which takes the preliminary effects as exact."""
        if "plug_in" not in self._extras and self._live is None:
            raise AttributeError("This saved result holds no uncorrected estimate. Fit it again.")
        return self._extra(
            "plug_in", lambda: plug_in_result(self._live.plan, self._about, self._nobs)
        )

    @public
    def order_path(self, max_order: int | None = None) -> pd.DataFrame:
        """Refit at each order, with a test of whether that order is high enough.

        Order q is judged by the sum of u*_q - u*_(q+1) over units, at the estimates of order
        q + 1, divided by its standard error. If order q leaves no bias, that sum has mean zero.

        Parameters
        ----------
        max_order : int, optional
            The last order shown. The default is the fit's own, and at least 2.

        Returns
        -------
        pandas.DataFrame
            ``order``, ``term``, ``estimate``, ``std_error`` and the 95% limits ``lower`` and
            ``upper``; ``next_order_z``, the standardized sum for the term's own moment; and
            ``next_order_p``, the p-value for all terms jointly. A small p-value calls for a higher
            order. Both are NaN where the next order changes nothing or has no estimate.
        """
        usual = max(self._diagnostics["order"], 2)
        if max_order is not None:
            max_order = check_integer("max_order", max_order, 0, MAX_ORDER)
        last = usual if max_order is None else max_order

        def compute() -> pd.DataFrame:
            plan = self._require_live("order_path()").plan
            return order_path(plan, last, WarningLog())

        return self._extra("order_path" if last == usual else f"order_path_to_{last}", compute)

    @public
    def bootstrap(
        self,
        draws: int = 200,
        *,
        splits: int | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Result:
        """Find standard errors by the parametric bootstrap.

        Outcomes are drawn from the fitted model, with the estimated effects taken as true. So the
        errors hold the effects and regressors fixed, ignore clusters, and can be too small where
        the effects are noisy.

        Parameters
        ----------
        draws : int
            The number of simulated samples.
        splits : int, optional
            Splits of each simulated sample. The default is the fit's own, and at most 10.
        seed : int
            Fixes the simulated samples.
        n_jobs : int, optional
            The number of processes.
        progress : bool
            Show a progress bar for slow work.

        Returns
        -------
        Result
            The same estimates with the bootstrap's covariance, and the refits in
            ``diagnostics["replicates"]``.

        Raises
        ------
        ConvergenceError
            If most simulated samples give no estimate.
        """
        draws = check_integer("draws", draws, 10, 100_000)
        plan = self._require_live("bootstrap()").plan
        if splits is not None:
            splits = check_integer("splits", splits, 1, MAX_SPLITS)
        splits = min(plan.splits, 10) if splits is None or plan.splits == 1 else splits
        plan = replace(plan, splits=splits, seed=seed, n_jobs=n_jobs, progress=progress)
        replicates = bootstrap(plan, self._params, draws)
        replicates = replicates[np.isfinite(replicates).all(axis=1)]
        lost = draws - len(replicates)
        log = WarningLog()
        failure = f"{lost} of {draws} bootstrap samples gave no estimate"
        if lost > draws / 2:
            raise ConvergenceError(f"{failure}. {plan.design.remedy}")
        if lost:
            log.warn(f"{failure}, so the standard errors may be too small.")
        about = replace(
            self._about,
            std_error=f"parametric bootstrap ({len(replicates):,} samples)",
            warnings=[*self._about.warnings, *log.messages],
        )
        return Result(
            self._terms,
            self._params,
            np.cov(replicates, rowvar=False),
            nobs=self._nobs,
            about=about,
            diagnostics={
                "replicates": pd.DataFrame(replicates, columns=list(self._terms)),
                "samples_without_root": lost,
            },
            seed=seed,
        )

    def _plot_order_path(self, ax: Any, max_order: int | None = None) -> Any:
        return plot_order_path(self.order_path(max_order), self._diagnostics["order"], ax)


def plug_in_result(plan: Plan, about: About, nobs: int) -> Result:
    """Refit at order 0."""
    fit = cross_fit(replace(plan, order=0))
    title = f"{about.estimator.partition(',')[0]}, uncorrected"
    about = replace(about, estimator=title, facts={}, notes=())
    return Result(plan.design.terms, fit.params, fit.cov, nobs=nobs, about=about, seed=plan.seed)


@dataclass(frozen=True)
class QuickPlugIn:
    """Refits a simulated sample at order 0 on one split, which is enough to show the bias."""

    pilot: SplitSolution | None  # the same of the user's sample, from which to start

    @classmethod
    def of(cls, plan: Plan) -> "QuickPlugIn":
        """Solve the user's sample."""
        try:
            return cls(cross_fit(replace(plan, order=0, splits=1)).by_split[0])
        except ConvergenceError:
            return cls(None)

    def __call__(self, fit: Result, plan: Plan) -> Result | None:
        """Solve a simulated sample. A failure here is not one of the ``fit`` beside it."""
        try:
            found = cross_fit(replace(plan, order=0, splits=1), pilot=self.pilot)
        except ConvergenceError:
            return None
        return Result(plan.design.terms, found.params, found.cov, nobs=fit.nobs, about=fit._about)


def evidence(fit: SplitAverage) -> dict[str, Any]:
    """Give the entries of the diagnostics that every cross-fitted estimator has."""
    solutions = fit.by_split.values()
    return {
        "converged": True,
        "iterations": max(solution.iterations for solution in solutions),
        "newton_step": max(solution.step for solution in solutions),
        "order": fit.plan.order,
        "splits": fit.plan.splits,
        "splits_without_root": fit.plan.splits - len(solutions),
        "split_estimates": pd.DataFrame(
            [solution.params for solution in solutions],
            index=pd.Index(list(fit.by_split), name="split"),
            columns=list(fit.plan.design.terms),
        ),
    }


def order_notes(order: int) -> list[str]:
    """Give the sentence that a summary needs about a low order."""
    if order >= 2:
        return []
    return ["Orders 0 and 1 keep the bias from noise in the effects. Use them only to compare."]
