"""Checks on a finished fit: the ways in which a root can be found and still mislead."""

from dataclasses import replace

import numpy as np

from bayesdebias._errors import InputError, WarningLog, some
from bayesdebias.differencing.model.family import LinkTable
from bayesdebias.differencing.moments.evaluate import CorrectedMoments
from bayesdebias.differencing.moments.profile import FixedEffectsFit
from bayesdebias.differencing.solve.estimate import CorrectedFit, PanelProblem, checked_blocks
from bayesdebias.numerics import Bools, Floats, invert

FEW_UNITS = 30  # as for clusters: a sandwich on fewer is too small
_UNSETTLED = 0.01  # standard errors by which more nodes may move an estimate unremarked
_ROUNDED = 1e-3  # the same for rounding in a family's formula, which can be avoided
SERIOUS_ORDER = 10  # a lower order is not asked for in the hope of no bias
_REACH = 3  # units of noise within which an outcome is plausible
_IMPOSSIBLE = 1e-5  # the chance that any unit of a sound sample is called impossible
_NARROW = 1.5  # units of noise; a prior with 95% of its mass in less barely allows for effects
_TAIL = 1e-4  # of the prior; a finite order cannot reach effects that are rarer
_EXACT_TAIL = 1e-12  # exact moments reach as far as rounding allows
_MANY_OUTSIDE = 0.2  # the share of histories in those tails that shows a misplaced prior
_USUAL_BIAS = 0.03  # of a coefficient: what the default order can leave at four periods
_CLEAR = 2.5  # standard errors of a drift, for about 1% of false alarms
ROUNDING = (
    "The family's probabilities round to zero at indices that these data reach, as 1 - p does "
    "once p is within 1e-16 of 1. Use a built-in family, or compute each probability directly, "
    "as in pm.Categorical.dist(p=pm.math.stack([F(-index), F(index)], axis=-1))."
)


def check_fit(
    problem: PanelProblem,
    fit: CorrectedFit,
    plug_in: FixedEffectsFit | None,
    start: Floats,
    log: WarningLog,
) -> None:
    """Warn of what makes the estimates doubtful, and refuse a family too coarse to trust."""
    design = problem.design
    moments = CorrectedMoments(
        problem.layout.blocks, design.outcome.family, fit.rule, fit.correction, problem.n_jobs
    )
    errors = np.sqrt(np.diag(design.dependence.variance(fit.influence)))
    _check_rounding(problem, fit, moments, errors)
    if not fit.settled and fit.node_shift > _UNSETTLED * errors.min():
        log.warn(
            f"Even {len(fit.rule.nodes)} nodes do not represent the prior closely, so the last "
            "digits depend on them. Use a smoother or narrower prior."
        )
    if plug_in is None:
        log.warn(
            "The fixed-effects likelihood has no maximum, so the data say little about some "
            "parameter and the prior may be deciding it. Look at prior_sensitivity()."
        )
    elif len(plug_in.effects) < FEW_UNITS and np.ptp(design.rows.weights) == 0:
        log.warn(
            f"The outcome changes in only {len(plug_in.effects)} units: with fewer than "
            f"{FEW_UNITS}, the standard errors tend to be too small."
        )
    _check_contradictions(problem, fit, log)
    if fit.correction.strength >= SERIOUS_ORDER:
        _check_prior_location(problem, fit, start, errors, log)
        if fit.correction.standard and not fit.correction.exact:
            _check_drift(problem, fit, moments, errors, log)


def _check_rounding(
    problem: PanelProblem, fit: CorrectedFit, moments: CorrectedMoments, errors: Floats
) -> None:
    """Refuse a family whose probabilities round to zero where the estimates depend on them."""
    theta = fit.root.x
    layout = problem.layout
    table = moments.family.valid_table(theta)
    if table.truncated:
        cells = table.cells.copy()
        cells[:, :, 0] += np.finfo(float).eps
        nudged = layout.totals @ moments.with_table(LinkTable(cells, table.reach), theta)
        shift = invert(fit.root.jacobian) @ (nudged - layout.totals @ moments(theta))
        if not (np.abs(shift) <= _ROUNDED * errors).all():
            raise InputError(ROUNDING)


def _check_contradictions(problem: PanelProblem, fit: CorrectedFit, log: WarningLog) -> None:
    """Name the units with a success at a far lower index than one of their failures."""
    design = problem.design
    rows = problem.design.rows
    table = design.outcome.family.valid_table(fit.root.x)
    if design.outcome.family.size > 2 or not table.ordered or table.directions[0] > 0:
        return
    index = rows.x @ fit.root.x[: rows.x.shape[1]]
    starts = np.flatnonzero(np.diff(rows.unit, prepend=-1))
    gap = np.maximum.reduceat(np.where(rows.y < rows.trials, index, -np.inf), starts)
    gap -= np.minimum.reduceat(np.where(rows.y > 0, index, np.inf), starts)
    centre, scale = table.spread()
    units = np.flatnonzero(gap > 2 * _REACH * scale)
    if len(units):
        effects = centre + scale * np.linspace(-_REACH, _REACH, 7)
        failure = table.at(gap[units] / 2, effects)[:, 0, 0]
        success = table.at(-gap[units] / 2, effects)[:, 1, 0]
        # A unit with little weight may be rare by design.
        rarity = _IMPOSSIBLE * rows.weights[units] / rows.weights.sum()
        units = units[(failure * success).max(axis=1) < rarity]
    if len(units):
        log.warn(
            f"The outcomes of {design.units.name!r} {some(design.units[units].tolist())} are all "
            "but impossible under the fitted model. Look for errors in their regressors, or "
            "transform a long-tailed one."
        )


def _check_prior_location(
    problem: PanelProblem, fit: CorrectedFit, start: Floats, errors: Floats, log: WarningLog
) -> None:
    """Warn of a narrow prior, or if histories that it all but rules out are many or weighty."""
    scale = problem.design.outcome.family.valid_table(fit.root.x).spread()[1]
    if (
        np.ptp(problem.prior.quantile([0.025, 0.975])) < _NARROW * scale
        and not fit.correction.exact
    ):
        log.warn(
            "The prior is much narrower than the family's own noise, so it leaves bias at any "
            "usual order unless the effects truly vary that little. Use a wider prior."
        )
    totals = problem.layout.totals
    tail = _EXACT_TAIL if fit.correction.exact else _TAIL
    outside = _ruled_out(problem, fit.root.x, tail)
    pull = invert(fit.root.jacobian) @ ((totals * outside) @ fit.rows)
    # A prior far from the effects can bend the root until they seem to lie within it.
    share = max(totals @ outside, totals @ _ruled_out(problem, start, tail))
    if share > _MANY_OUTSIDE or (np.abs(pull) > errors / 2).any():
        centring = "" if problem.design.center else "center=True or "
        log.warn(
            f"The prior all but rules out the effects of {100 * share:.2g}% of the histories, "
            f"which can bias the estimates. Use {centring}a wider prior, and look for outliers in "
            "the regressors."
        )


def _ruled_out(problem: PanelProblem, theta: Floats, tail: float) -> Bools:
    """Mark the blocks whose outcomes call for an effect in a ``tail`` of the prior."""
    blocks = problem.layout.blocks
    table = problem.design.outcome.family.valid_table(theta)
    if not table.ordered:
        return np.zeros(len(blocks), bool)
    centre, scale = table.spread()
    index = blocks.x @ theta[: blocks.x.shape[2]]
    raised = blocks.y > 0
    lowered = blocks.y < blocks.trials * (blocks.size - 1)
    if table.directions[0] > 0:
        raised, lowered = lowered, raised
    least = centre - np.where(raised, index, np.inf).min(axis=1) - _REACH * scale
    most = centre - np.where(lowered, index, -np.inf).max(axis=1) + _REACH * scale
    first, last = problem.prior.quantile([tail, 1 - tail])
    return (least > last) | (most < first)


def _check_drift(
    problem: PanelProblem,
    fit: CorrectedFit,
    moments: CorrectedMoments,
    errors: Floats,
    log: WarningLog,
) -> None:
    """Warn if one Newton step at ten times the order moves an estimate clearly and materially."""
    which, weights = checked_blocks(problem.layout)
    correction = replace(
        fit.correction, order=10 * fit.correction.order, bandwidth=fit.correction.bandwidth / 10
    )
    low = fit.rows[which]
    high = replace(moments, blocks=moments.blocks.take(which), correction=correction)(fit.root.x)
    # The Jacobian shrinks with the order much as the moments' outer product does.
    growth = np.linalg.lstsq((high.T * weights) @ high, (low.T * weights) @ low)[0]
    steps = (low - high) @ (growth @ invert(fit.root.jacobian)).T
    drift = weights @ steps
    sampled = len(which) < len(problem.layout.blocks)
    noise = np.sqrt(weights**2 @ (steps - drift) ** 2)
    material = np.maximum(errors, _USUAL_BIAS * np.abs(fit.root.x)) + 2 * noise * sampled
    clear = np.abs(drift) > np.maximum(material, _CLEAR * noise)
    if clear.any():
        term = problem.design.terms[int(np.argmax(np.where(clear, np.abs(drift) / errors, 0)))]
        log.warn(
            f"The estimate of {term!r} moves by more than its standard error at ten times the "
            "order, so bias remains. Raise the order or widen the prior; see order_path()."
        )
