"""From a checked panel to a judged root of the corrected moments."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bayesdebias._errors import ConvergenceError, WarningLog
from bayesdebias.differencing.model.design import DiscretePanel, drop_terms, drop_units
from bayesdebias.differencing.model.family import USER_WRITTEN, LinkTable
from bayesdebias.differencing.model.histories import lay_out
from bayesdebias.differencing.model.prior import EffectDistribution, read_prior
from bayesdebias.differencing.moments.correction import Correction
from bayesdebias.differencing.moments.kernel import load_kernel
from bayesdebias.differencing.moments.profile import FixedEffectsFit, fit_plug_in
from bayesdebias.differencing.solve import identification
from bayesdebias.differencing.solve.diagnostics import ROUNDING, check_fit
from bayesdebias.differencing.solve.estimate import CorrectedFit, PanelProblem, estimate
from bayesdebias.differencing.solve.orders import AUTO_ORDERS, best_order, solve_orders
from bayesdebias.numerics import Floats, progress_bar, single_thread

_WIDEST_BLOCK = 8  # the furthest that an index may lie from its block's mean, in units of noise


@dataclass(frozen=True)
class AFDOptions:
    """The options of `afd` that do not describe the data."""

    correction: Correction
    auto: bool  # whether the order is chosen from the data
    prior: Any  # as the user gave it or as it was read; None for the default
    block: int | None
    n_jobs: int | None


class PanelFit(NamedTuple):
    """Everything that a result works from."""

    problem: PanelProblem
    fit: CorrectedFit
    plug_in: FixedEffectsFit | None
    path: list[CorrectedFit]  # the orders among which the fit was chosen, if it was
    options: AFDOptions


def fit_panel(
    design: DiscretePanel, options: AFDOptions, log: WarningLog, progress: bool
) -> PanelFit:
    """Check that the coefficients are determined, solve for them, and warn of what is doubtful."""
    with single_thread(), np.errstate(all="ignore"):
        problem = _pose(design, options, log)
        family = design.outcome.family
        table = family.valid_table(family.start)
        blocks = problem.layout.blocks
        load_kernel(blocks, table, progress)
        if options.correction.exact:
            identification.check_exact_moments(blocks, table, design.rows.lags, problem.prior)
        try:
            with progress_bar("Solving the moments", None, progress) as advance:
                return _solve(problem, options, table, log, advance)
        except ConvergenceError as error:
            if family.terms and not design.outcome.ordinal:
                hint = "Or the data say too little about the family's parameters: fix them."
                raise ConvergenceError(f"{error} {hint}") from None
            if table.truncated and family.name == USER_WRITTEN:
                raise ConvergenceError(f"{error} Another possible cause: {ROUNDING}") from None
            raise


def _pose(design: DiscretePanel, options: AFDOptions, log: WarningLog) -> PanelProblem:
    """Lay out the blocks and check that they determine every coefficient."""
    identification.check_dynamic_length(design, log)
    family = design.outcome.family
    table = family.valid_table(family.start)
    prior = read_prior(options.prior, table, design)
    varies = prior.by_unit is not None
    layout = lay_out(design.rows, design.center, options.block, varies)
    members, owner = identification.informative_rows(design, layout, table)
    keep = identification.identified_terms(design, members, owner, log)
    if not keep.all():
        design = drop_terms(design, keep)
        layout = lay_out(design.rows, design.center, options.block, varies)
    if table.ordered:
        separated = identification.separated(design, members, owner, log)
        if separated.any():
            if isinstance(options.prior, EffectDistribution):
                options = replace(options, prior=options.prior.of_units(~separated))
            return _pose(drop_units(design, separated, log), options, log)
    return PanelProblem(design, layout, prior, options.block, options.n_jobs)


def _solve(
    problem: PanelProblem,
    options: AFDOptions,
    table: LinkTable,
    log: WarningLog,
    advance: Callable[[], None],
) -> PanelFit:
    plug_in = _try_plug_in(problem.design, table)
    starts = _starts(problem.design, plug_in)
    if options.prior is None:
        problem = _fit_default_prior(problem, starts[0])
    fit = estimate(problem, options.correction, starts, advance)
    path: list[CorrectedFit] = []
    if options.auto:
        others = [replace(options.correction, order=order) for order in AUTO_ORDERS]
        path = [each for each in solve_orders(problem, fit, others, advance) if each is not None]
        fit = best_order(problem.design, path)
    check_fit(problem, fit, plug_in, starts[0], log)
    return PanelFit(problem, fit, plug_in, path, options)


def _try_plug_in(design: DiscretePanel, table: LinkTable) -> FixedEffectsFit | None:
    """Fit the uncorrected model, whose failure dooms the corrected one unless the family is odd."""
    family = design.outcome.family
    try:
        return fit_plug_in(design.rows, family)
    except ConvergenceError:
        if design.outcome.ordinal or (table.ordered and not family.terms):
            raise
        return None


def _fit_default_prior(problem: PanelProblem, theta: Floats) -> PanelProblem:
    """Suit the default prior to the family's parameters, and the blocks to that prior.

    An outlying regressor drags its unit's mean along, and so puts the centred effect where the
    prior has no mass. Periods so far apart say nothing about each other, and are better parted.
    """
    design = problem.design
    blocks = problem.layout.blocks
    table = design.outcome.family.valid_table(theta)
    problem = replace(problem, prior=read_prior(None, table, design))
    beta = theta[: blocks.x.shape[2]] / (_WIDEST_BLOCK * table.spread()[1])
    beta[len(beta) - design.rows.lags :] = 0.0
    if not design.center or np.abs(blocks.x @ beta).max() <= 1:
        return problem
    split = replace(problem, split_index=design.rows.x @ beta).under(problem.prior)
    return split if identification.survives(design, split.layout, table) else problem


def _starts(design: DiscretePanel, plug_in: FixedEffectsFit | None) -> list[Floats]:
    """Start from the uncorrected estimate less its typical bias, and failing that from zero."""
    rows = design.rows
    family = design.outcome.family
    d = design.rows.x.shape[1]
    periods = max(rows.trials.sum() / len(rows.weights), 2.0)
    guesses = [] if plug_in is None else [plug_in.root.x.copy()]
    if family.terms and not design.outcome.ordinal:
        # The uncorrected estimate of a shape can be much further out than the user's guess.
        with contextlib.suppress(ConvergenceError):
            guesses.insert(0, np.append(fit_plug_in(rows, family, hold=True).root.x, family.start))
    for guess in guesses:
        guess[: None if design.outcome.ordinal else d] *= 1 - 1 / periods
        guess[d - rows.lags : d] += 3 / (periods + 1)
    return [*guesses, np.append(np.zeros(d), family.start)]
