"""Checks on a finished fit: the ways in which a root can be found and still mislead."""

from dataclasses import replace

import numpy as np

from bayesdebias._errors import InputError, WarningLog
from bayesdebias.differencing._estimate import Estimate, Problem, checked_blocks
from bayesdebias.differencing._family import Table
from bayesdebias.differencing._moments import Moments
from bayesdebias.differencing._plug_in import PlugIn
from bayesdebias.numerics._types import Floats
from bayesdebias.numerics._variance import invert, meat

FEW_UNITS = 30
ROUNDING = (
    "The family's probabilities round to zero at indices that these data reach, as 1 - p does "
    "once p is within 1e-16 of 1. Use a built-in family, or compute each probability directly, "
    "as in pm.Categorical.dist(p=pm.math.stack([F(-index), F(index)], axis=-1))."
)


def check_fit(problem: Problem, fit: Estimate, plug_in: PlugIn | None, log: WarningLog) -> None:
    """Warn of what makes the estimates doubtful, and refuse a family too coarse to trust."""
    design = problem.design
    moments = Moments(
        problem.layout.blocks, design.outcome.family, fit.rule, fit.scheme, problem.n_jobs
    )
    errors = np.sqrt(np.diag(meat(fit.influence, design.clusters)))
    _check_rounding(problem, fit, moments, errors)
    if not fit.settled and fit.node_shift > 0.01 * errors.min():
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
    if not fit.scheme.exact and fit.scheme.strength >= 10:
        _check_prior_location(problem, fit, log)
        if fit.scheme.standard:
            _check_drift(problem, fit, moments, errors, log)


def _check_rounding(problem: Problem, fit: Estimate, moments: Moments, errors: Floats) -> None:
    """Refuse a family whose probabilities round to zero where the estimates depend on them."""
    theta, layout = fit.root.x, problem.layout
    table = moments.family.valid_table(theta)
    if table.truncated:
        cells = table.cells.copy()
        cells[:, :, 0] += np.finfo(float).eps
        nudged = layout.totals @ moments.with_table(Table(cells, table.reach), theta, layout.blocks)
        shift = invert(fit.root.jacobian) @ (nudged - layout.totals @ moments(theta))
        if not (np.abs(shift) <= 1e-3 * errors).all():
            raise InputError(ROUNDING)


def _check_prior_location(problem: Problem, fit: Estimate, log: WarningLog) -> None:
    """Warn if the prior all but rules out the effects of the units whose outcome changes."""
    blocks, theta = problem.layout.blocks, fit.root.x
    centre, scale = problem.design.outcome.family.valid_table(theta).spread()
    index = blocks.x @ theta[: blocks.x.shape[2]]
    used, successes = blocks.trials > 0, blocks.y.sum(axis=1)
    changes = (successes > 0) & (successes < blocks.trials.sum(axis=1) * (blocks.size - 1))
    # Such a unit's effect lies within a few scales of the one that cancels its index.
    low = centre - np.where(used, index, -np.inf).max(axis=1) - scale
    high = centre - np.where(used, index, np.inf).min(axis=1) + scale
    first, last = problem.law.quantile([0.001, 0.999])
    weights = problem.layout.totals * changes
    outside = weights @ ((high < first) | (low > last)) / weights.sum()
    if outside > 0.2:
        remedy = "" if problem.design.center else "Use center=True, or a wider prior."
        log.warn(
            f"The prior all but rules out the effects of {outside:.0%} of the units whose outcome "
            f"changes, which biases the estimates. {remedy or 'Use a wider prior.'}"
        )


def _check_drift(
    problem: Problem, fit: Estimate, moments: Moments, errors: Floats, log: WarningLog
) -> None:
    """Warn if one Newton step at ten times the order moves an estimate clearly and materially."""
    which, weights = checked_blocks(problem.layout)
    scheme = replace(fit.scheme, order=10 * fit.scheme.order, bandwidth=fit.scheme.bandwidth / 10)
    change = replace(moments, scheme=scheme)(fit.root.x, which) - fit.rows[which]
    steps = -change @ invert(fit.root.jacobian).T
    drift = weights @ steps
    sampled = len(which) < len(problem.layout.blocks)
    noise = np.sqrt(weights**2 @ (steps - drift) ** 2) if sampled else 0.0
    clear = np.abs(drift) - 2 * noise > np.maximum(errors, 0.03 * np.abs(fit.root.x))
    if clear.any():
        term = problem.design.terms[int(np.argmax(np.where(clear, np.abs(drift) / errors, 0)))]
        log.warn(
            f"The estimate of {term!r} moves by more than its standard error at ten times the "
            "order, so bias remains. Raise the order or widen the prior; see order_path()."
        )
