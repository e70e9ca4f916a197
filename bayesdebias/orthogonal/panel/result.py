"""What a fit of a panel model offers."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesdebias._errors import ConvergenceError, InputError, some
from bayesdebias.data import Contrast, Ids, contrasts, effect_groups, parse, public, variables
from bayesdebias.numerics import Floats, Ints, column_scales, group_sums
from bayesdebias.orthogonal._result import OrthogonalResult
from bayesdebias.orthogonal.panel.binary import BinaryPanel, BinarySplit
from bayesdebias.orthogonal.panel.gaussian import LinearPanel
from bayesdebias.orthogonal.panel.inversion import ridge_test
from bayesdebias.orthogonal.panel.read import ScoredRows
from bayesdebias.orthogonal.panel.remainder import allow_for_bias, certain, effect_bias
from bayesdebias.orthogonal.panel.simulate import PanelSimulator
from bayesdebias.orthogonal.splits.crossfit import Plan, SplitAverage, Target, carry_forward
from bayesdebias.results import InvertedTest, Result, Simulator

_PERIODS_SHOWN = 20  # more would crowd the summary, and are left to the diagnostics
_PARTLY_IDENTIFIED = (
    "With so many units whose outcome never changes, average effects are only partly identified. "
    "The intervals allow for that, and the standard errors do not."
)


@dataclass(frozen=True)
class PanelSource:
    """The user's table, and the rows of it that were fitted."""

    table: pd.DataFrame
    left: str  # the left side of the formula
    rows: ScoredRows


@dataclass(frozen=True)
class PanelState:
    """What the follow-ups of a fit need."""

    fit: SplitAverage
    refit: Callable[[Plan], Result]
    inverted: bool  # whether intervals come from inverting the adjusted score's test
    source: PanelSource | None

    @property
    def plan(self) -> Plan:
        """How the fit was made."""
        return self.fit.plan


class OrthogonalPanelResult(OrthogonalResult):
    """A fit of `orthogonal_panel`."""

    _kind = "orthogonal_panel"

    @public
    def average_effects(self, *, by: Any = None) -> Result:
        """Estimate each variable's average effect on the expected outcome.

        A variable moves in every term that holds it. A category is compared with the first, a
        two-valued variable goes from its lower value to its higher, and any other has its
        derivative taken. The average is over all rows, and is orthogonalized to the fit's order.
        With lags, it is the effect within the period. If a binary fit is anchored, the averages
        are only partly identified, and their intervals allow for the bias that this leaves.

        Parameters
        ----------
        by : str or list of str, optional
            Columns of the data. The average is then taken within each of their groups, and the
            terms are named like ``"x | sex=f"``.

        Returns
        -------
        Result
            A term per variable or category, with the error in the slopes carried through.

        Raises
        ------
        ConvergenceError
            If the expansion diverges, so that an effect on a probability is impossibly large.
        """
        if by is None:
            return self._extra("average_effects", lambda: self._average_effects(None))
        return self._average_effects(by)

    def _average_effects(self, by: Any) -> Result:
        live = self._require_live("average_effects()")
        rows = live.source.rows
        changes = contrasts(rows.matrix, rows.side, rows.sample.frame)
        if not changes:
            raise InputError("The model has no regressor whose effect could be averaged. Add one.")
        terms = [change.name for change in changes]
        groups = np.zeros(rows.sample.nobs, dtype=np.int64)
        if by is not None:
            outcome = variables(parse(live.source.left)).used
            ids: Ids = effect_groups(live.source.table, rows.sample.rows, by, outcome)
            terms = [f"{term} | {label}" for term in terms for label in ids.labels]
            groups = ids.codes

        target = functools.partial(_group_means, changes, rows.units.codes, groups, live.plan.order)
        value, own, carried = carry_forward(live.fit, target)
        cov = rows.clusters.covariance(own + carried)
        panel = live.plan.design
        tests = None
        changed = ", ".join(change.name for change in changes if not change.derivative)
        notes = [f"Discrete changes, not derivatives, for: {changed}."] if changed else []
        if isinstance(panel, BinaryPanel):
            _refuse_impossible(terms, value, _limits(changes, groups, self._params), panel.remedy)
            if panel.anchored and live.plan.order >= 2:
                gradient = _gradient(live.fit.influence, carried)
                bounds = effect_bias(live.fit, changes, groups, gradient)
                found = zip(terms, value, np.sqrt(np.diag(cov)), *bounds, strict=True)
                tests = {term: allow_for_bias(*row) for term, *row in found if row[1] > 0}
                value = value - certain(bounds)
                notes.append(_PARTLY_IDENTIFIED)
        elif live.inverted:
            loadings = np.pad(_mean_shifts(changes, groups), ((0, 0), (panel.lags, 1)))
            noise = np.diag(rows.clusters.covariance(own))
            tests = inverted_tests(panel, terms, value, cov, loadings, noise)
        return self._derived("average effects", terms, value, cov, notes=notes, tests=tests)

    def _simulator(self) -> Simulator:
        live = self._require_live("check()")
        periods = None if live.source is None else live.source.rows.period_codes()
        return PanelSimulator.of(live.plan, self._params, periods, live.refit)

    def _summary_tables(self) -> Mapping[str, pd.DataFrame]:
        variances = self._diagnostics.get("period_variances")
        if variances is None or len(variances) > _PERIODS_SHOWN:
            return {}
        return {"Error variance by period": variances.to_frame("Variance")}


def inverted_tests(
    panel: LinearPanel,
    terms: list[str],
    values: Floats,
    cov: Floats,
    loadings: Floats,
    noise: Floats,
) -> dict[str, InvertedTest]:
    """Invert the adjusted score's test for linear functions of an autoregression's parameters."""
    assert panel.clusters.codes is not None
    test = ridge_test(panel.ridge, panel.clusters.codes, loadings, noise)
    scales = np.sqrt(np.diag(cov))
    return {
        term: test.invert(j, values[j], scales[j]) for j, term in enumerate(terms) if scales[j] > 0
    }


def _group_means(
    changes: list[Contrast],
    units: Ints,
    groups: Ints,
    order: int,
    number: int,
    split: BinarySplit | LinearPanel,
) -> Target:
    """Make the function that averages each change within each group, change by change."""
    count = groups.max() + 1
    cells = units * count + groups
    size = (units.max() + 1) * count

    def evaluate(params: Floats) -> tuple[Floats, Floats]:
        values, weights = split.effect_rows(params, order, changes)
        totals = np.bincount(groups, weights)[:, None]
        means = group_sums(values, groups) / totals
        own = group_sums((values - weights[:, None] * means[groups]) / totals[groups], cells, size)
        return means.T.ravel(), own.reshape(-1, count, len(changes)).mT.reshape(-1, means.size)

    return evaluate


def _gradient(influence: Floats, carried: Floats) -> Floats:
    """Recover the averages' derivatives in the slopes, from the error that they carried."""
    scales = column_scales(influence)
    return np.linalg.lstsq(influence / scales, carried)[0].T / scales


def _mean_shifts(changes: list[Contrast], groups: Ints) -> Floats:
    """Average the shift of the regressors, for each change and then each group."""
    rows = np.arange(len(groups))
    averaging = sparse.csr_array((1 / np.bincount(groups)[groups], (groups, rows)))
    return np.vstack([(averaging @ (change.high - change.low)).toarray() for change in changes])


def _limits(changes: list[Contrast], groups: Ints, slopes: Floats) -> Floats:
    """Bound each effect on a probability: by one, or for a derivative by one per unit of index."""
    counts = np.bincount(groups)
    return np.concatenate(
        [
            np.bincount(groups, np.abs((change.high - change.low) @ slopes)) / counts
            if change.derivative
            else np.ones(len(counts))
            for change in changes
        ]
    )


def _refuse_impossible(terms: list[str], values: Floats, limits: Floats, remedy: str) -> None:
    impossible = ~(np.abs(values) <= limits)
    if impossible.any():
        raise ConvergenceError(
            f"The expansion has diverged: the average effect of "
            f"{some(np.array(terms)[impossible].tolist())} is more than a probability can move. "
            f"{remedy}"
        )
