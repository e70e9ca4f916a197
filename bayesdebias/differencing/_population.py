"""The bias and variance that the estimator has in a design that the user states."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesdebias._errors import InputError, WarningLog
from bayesdebias.data import check_flag, check_integer, check_size, public, split_formula
from bayesdebias.differencing.model.design import (
    MAX_LAGS,
    DiscretePanel,
    build_design,
    read_panel,
    read_params,
)
from bayesdebias.differencing.model.family import TabulatedFamily
from bayesdebias.differencing.model.histories import HistoryBlocks, distinct_rows, lay_out
from bayesdebias.differencing.model.outcome import check_family, stated_outcome
from bayesdebias.differencing.model.prior import (
    EffectDistribution,
    Quadrature,
    read_law,
    read_prior,
)
from bayesdebias.differencing.moments.correction import (
    DEFAULT_ORDER,
    Correction,
    read_correction,
    read_orders,
)
from bayesdebias.differencing.moments.equations import prior_predictive
from bayesdebias.differencing.moments.matrices import Histories, matrix_columns, same_shape
from bayesdebias.differencing.solve.estimate import NODE_COUNTS, WHAT, place_nodes
from bayesdebias.differencing.solve.identification import check_exact_moments
from bayesdebias.numerics import Floats, Ints, Root, System, progress_bar, sandwich, single_thread

MAX_POPULATION_OUTCOMES = 5_000_000
_NODE_TOLERANCE = 1e-9  # of the expected moments; the paper prints biases as small as this
_SETTLED_ORDER = 10  # from here on, one order's root is a better start for the next than the truth


@public
def afd_population(
    formula: str,
    data: Any,
    *,
    unit: Any,
    params: Mapping[str, float],
    effects: Any,
    time: Any = None,
    family: str | Callable[..., Any] = "probit",
    order: float | Sequence[float] = DEFAULT_ORDER,
    prior: Any = None,
    center: bool = True,
    lags: int = 0,
    weights: Any = None,
    trials: int | str | None = None,
    parameters: Mapping[str, Any] | None = None,
    bandwidth: float | None = None,
    score: str = "integrated",
    correction: str = "posterior",
    n: int = 1000,
    progress: bool = True,
) -> pd.DataFrame:
    r"""Compute the large-sample bias and variance of `afd` in a stated design.

    Nothing is simulated: every possible history enters with its true probability. The result is
    the root $\theta_*$ of the expected moments and the variance $V_*$ of
    $\sqrt{n}(\hat\theta - \theta_*)$, equations (21) and (22) of Dhaene and Weidner (2023).

    Parameters
    ----------
    formula : str
        ``"outcome ~ terms"``. The outcome column is needed only with ``lags``, where each unit's
        first rows give its initial conditions and the later values are ignored.
    data : DataFrame
        The regressors, with a unit for each kind of unit in the population. Histories are never
        cut into blocks.
    unit : str
        The column of unit ids.
    params : dict
        The true value of every term. An ordered family has as many categories as its cuts imply.
    effects : PyMC distribution, Grid or callable
        The true law of the effects, which are added to the regressors as given. A function makes
        it depend on the units' means, as for ``prior``.
    time, family, prior, center, lags, trials, parameters, bandwidth, score, correction
        As in `afd`.
    order : int, math.inf or a list of them
        The orders to evaluate.
    weights : str, optional
        A column with each kind of unit's share of the population; equal by default.
    n : int
        The number of units for which to give the error and the coverage.
    progress : bool
        Show a progress bar during long work.

    Returns
    -------
    pandas.DataFrame
        Columns ``order``, ``term``, ``truth``, ``bias``, ``variance`` ($V_*$), and for ``n``
        units the ``rmse`` and the ``coverage`` of the 95% interval.

    Raises
    ------
    InputError
        If the design or an option cannot be used, or the job is past a size limit.
    IdentificationError
        If the design does not determine a term, or no exact moment exists for ``math.inf``.
    ConvergenceError
        If the expected moments have no root near the truth.
    """
    log = WarningLog()
    n = check_integer("n", n, 1)
    center = check_flag("center", center)
    lags = check_integer("lags", lags, 0, MAX_LAGS)
    if bandwidth is None:
        corrections = read_orders(order, read_correction(0, None, score, correction))
    else:
        corrections = [read_correction(order, bandwidth, score, correction)]
    left, right = split_formula(formula)
    check_family(family, parameters, trials)
    columns = {"unit": unit, "time": time, "weights": weights}
    panel = read_panel([left, right] if lags else [right], data, log, trials, lags, **columns)
    outcome = stated_outcome(panel.sample, left, family, parameters, trials, params, lags, progress)
    design = build_design(panel, right, outcome, log, lags, center, columns)
    if design.rows.run[-1] + 1 != len(design.units):
        raise InputError("A dynamic design cannot have gaps. State each stretch as its own unit.")
    truth = read_params(design, params, None)

    with single_thread(), np.errstate(all="ignore"):
        table = outcome.family.valid_table(truth)
        law = read_prior(prior, table, design)
        population = _population(
            design, truth, law, read_law(effects, "effects", design.unit_means)
        )
        if corrections[-1].exact:
            check_exact_moments(population.blocks, table, lags, law)
        tables = []
        theta = truth
        with progress_bar("Orders", len(corrections), progress) as advance:
            for each in corrections:
                root, variance = population.solve(each, theta)
                theta = root.x if each.order >= _SETTLED_ORDER else truth
                bias = (root.x - truth) / design.scales
                tables.append(_table(design, each, truth, bias, np.diag(variance), n))
                advance()
    return pd.concat(tables, ignore_index=True)


@dataclass(frozen=True)
class _StatedPopulation:
    """Kinds of unit, with the probability of each of their histories."""

    blocks: HistoryBlocks
    shares: Floats
    groups: list[Ints]  # of blocks with one shape
    probabilities: Floats  # of every history, group by group
    family: TabulatedFamily
    law: EffectDistribution

    def moments(self, rule: Quadrature, correction: Correction, theta: Floats) -> Floats:
        """Evaluate the moments of every history."""
        table = self.family.table(theta)
        if table is None:
            return np.full((len(self.probabilities), len(theta)), np.nan)
        parts = []
        for group in self.groups:
            blocks = self.blocks.take(group)
            for which in same_shape(blocks, matrix_columns(blocks, rule, correction)):
                histories = Histories.of(blocks.take(which), table, theta)
                parts.append(histories.moments(rule, correction).reshape(-1, len(theta)))
        return np.concatenate(parts)

    def solve(self, correction: Correction, theta: Floats) -> tuple[Root, Floats]:
        """Find the root and the variance, on as many nodes as change the expected moments."""
        table = self.family.valid_table(theta)
        rule_of = place_nodes(self.law, self.blocks, self.shares, table, theta)
        rule = rule_of(NODE_COUNTS[0])
        value = np.full(len(theta), np.inf)
        for count in NODE_COUNTS:
            finer = rule_of(count)
            moments = self.moments(finer, correction, theta)
            value, before = self.probabilities @ moments, value
            if (
                np.abs(value - before) <= _NODE_TOLERANCE * (self.probabilities @ moments**2)
            ).all():
                break
            rule = finer
        system = System(
            lambda at: self.moments(rule, correction, at),
            self.probabilities,
            WHAT,
            "Try another order, or a wider prior.",
            max(correction.step, 1e-5),
            hasty=False,
        )
        root, moments = system.finish(system.approach(theta)[0])
        return root, sandwich(root.jacobian, (moments.T * self.probabilities) @ moments)


def _population(
    design: DiscretePanel,
    truth: Floats,
    law: EffectDistribution,
    effects: EffectDistribution,
) -> _StatedPopulation:
    rows = design.rows
    d = design.rows.x.shape[1]
    rows = replace(rows, y=np.zeros_like(rows.y))
    layout = lay_out(rows, design.center, len(rows.y), prior_varies=True)
    own = layout.blocks  # one for each unit, in order
    total = own.outcomes.sum()
    check_size(
        "the number of possible histories", total, MAX_POPULATION_OUTCOMES, "State fewer units."
    )
    fixed = d - rows.lags
    family = design.outcome.family
    table = family.valid_table(truth)
    # The true effects go with the regressors as given, not as centred.
    uncentred = own.x.copy()
    if design.center:
        uncentred[:, :, :fixed] += (design.means / design.scales[:d])[:, None, :fixed]
    actual = replace(own, x=uncentred, prior=own.prior * (effects.by_unit is not None))
    count = int(np.clip(8 * np.sqrt(own.trials.sum(axis=1).max()) + 96, 128, 512))
    rule = place_nodes(effects, actual, layout.totals, table, truth)(count)
    shape = distinct_rows(own.trials)[1]
    groups = [np.flatnonzero(shape == code) for code in range(shape.max() + 1)]
    parts = []
    for group in groups:
        for which in same_shape(actual.take(group), len(rule.nodes)):
            histories = Histories.of(actual.take(group[which]), table, truth)
            predictive = prior_predictive(*histories.under(rule))
            parts.append((predictive * layout.totals[group[which], None]).ravel())
    blocks = replace(own, prior=own.prior * (law.by_unit is not None))
    return _StatedPopulation(blocks, layout.totals, groups, np.concatenate(parts), family, law)


def _table(
    design: DiscretePanel,
    correction: Correction,
    truth: Floats,
    bias: Floats,
    variance: Floats,
    n: int,
) -> pd.DataFrame:
    variance = variance / design.scales**2
    offset = bias / np.sqrt(variance / n)
    critical = special.ndtri(0.975)
    return pd.DataFrame(
        {
            "order": np.nan if correction.bandwidth else correction.order,
            "term": design.terms,
            "truth": truth / design.scales,
            "bias": bias,
            "variance": variance,
            "rmse": np.sqrt(variance / n + bias**2),
            "coverage": special.ndtr(critical - offset) - special.ndtr(-critical - offset),
        }
    )
