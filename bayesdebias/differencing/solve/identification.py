"""Checks that the outcomes, and not the prior, determine each coefficient."""

import numpy as np

from bayesdebias._errors import IdentificationError, SilentLog, WarningLog
from bayesdebias.data import independent_columns, separated_units
from bayesdebias.differencing.model.design import DiscretePanel
from bayesdebias.differencing.model.family import LinkTable
from bayesdebias.differencing.model.histories import BlockLayout, HistoryBlocks
from bayesdebias.differencing.model.prior import EffectDistribution, Quadrature
from bayesdebias.differencing.moments.matrices import Histories
from bayesdebias.differencing.moments.profile import unbounded
from bayesdebias.numerics import Bools, Floats, Ints, stream

_PROBE_OUTCOMES = 5000  # a larger probe would cost more than the fit
_ZERO = 1e-10  # singular values below this are rounding error, which is about _ROUNDING
_ROUNDING = 1e-12
_GAP = 1e3  # a probit's singular values fall by less than this from one to the next


def check_dynamic_length(design: DiscretePanel, log: WarningLog) -> None:
    """Refuse histories too short to tell state dependence from a unit's effect."""
    lags = design.rows.lags
    longest = np.bincount(design.rows.run).max()
    if lags and longest < 3:
        raise IdentificationError(
            f"With lags={lags}, some units must be seen in {lags + 3} consecutive periods to tell "
            "a lag's influence from a unit's effect. Use fewer lags or a longer panel."
        )
    if longest < lags + 2:
        log.warn(
            f"No unit has {lags + 2} consecutive periods after its initial conditions, so the "
            "lags' coefficients may rest on the prior. Look at prior_sensitivity()."
        )


def informative_rows(
    design: DiscretePanel, layout: BlockLayout, table: LinkTable
) -> tuple[Ints, Ints]:
    """List the rows of the blocks whose outcome is not always at one extreme, and their blocks."""
    rows = design.rows
    members = layout.member_row
    block = layout.member_block
    varies = unbounded(table, rows.y[members], rows.trials[members], block) == 0
    varies &= np.bincount(block) > 1
    if not varies.any():
        raise IdentificationError(
            f"The outcome {design.outcome.name!r} never changes within a unit, so the effects "
            "explain it all. Check the outcome and the unit column."
        )
    return members[varies[block]], (np.cumsum(varies) - 1)[block[varies[block]]]


def identified_terms(design: DiscretePanel, members: Ints, block: Ints, log: WarningLog) -> Bools:
    """Mark the regressors that vary on their own where the outcome does, and warn of the rest."""
    lags = design.rows.lags
    d = design.rows.x.shape[1]
    where = "units whose outcome changes"
    keep = independent_columns(design.rows.x[members], design.terms[:d], log, block, where)
    if not keep.any() or not keep[d - lags :].all():
        lost = "No regressor varies" if not keep.any() else "A lag does not vary on its own"
        raise IdentificationError(
            f"{lost} within the {where}. Use other regressors, fewer lags or a longer panel."
        )
    return keep[: d - lags]


def survives(design: DiscretePanel, layout: BlockLayout, table: LinkTable) -> bool:
    """Tell whether a finer layout still determines every coefficient."""
    try:
        members, block = informative_rows(design, layout, table)
        complete = identified_terms(design, members, block, SilentLog()).all()
        if table.ordered and separated(design, members, block, SilentLog()).any():
            return False
    except IdentificationError:
        return False
    return bool(complete)


def separated(design: DiscretePanel, members: Ints, block: Ints, log: WarningLog) -> Bools:
    """Mark the few units whose outcome some regressors predict perfectly; refuse if many.

    A middle outcome is a failure at the cut above it and a success at the cut below. In a
    user's family with parameters only its rank counts, as those may move the cuts at will.
    """
    rows = design.rows
    owner = rows.unit[members[np.diff(block, prepend=-1) > 0]]
    x = rows.x[members]
    y = rows.y[members]
    top = rows.trials[members] * (len(rows.lag_values) - 1)
    if top.max() > 1 and (design.outcome.ordinal or not design.outcome.family.terms):
        at, success = np.nonzero(np.column_stack([y < top, y > 0]))
        cuts = np.arange(1, top.max() if design.outcome.ordinal else 1)
        x = np.hstack([x[at], -1.0 * ((y[at] - success)[:, None] == cuts)])
        y = success
        block = block[at]
    names = design.terms[: x.shape[1]]
    units = np.zeros(len(design.units), bool)
    units[owner[separated_units(x, y, block, names, design.units[owner], log)]] = True
    return units


def check_exact_moments(
    blocks: HistoryBlocks, table: LinkTable, lags: int, law: EffectDistribution
) -> None:
    """Refuse exact differencing unless Q has eigenvalues that are zero, and not merely tiny.

    The eigenvalues of a probit fall past rounding error one by one, whereas true zeros come
    after a gap. The test uses unrelated indices, since repeated ones add zeros that say nothing
    about the coefficients (equation 6).
    """
    centre, scale = table.spread()
    longest = max(int((blocks.trials > 0).sum(axis=1).max()), 2)
    wide = Quadrature(centre + scale * np.linspace(-9, 9, 181), np.full((1, 181), 1 / 181))
    probes = [(periods, 1, wide) for periods in range(2, min(longest, lags + 3) + 1)]
    if law.discrete and len(law.points) < blocks.outcomes.max():  # Remark 2
        own = Quadrature(law.points, law.mass[None])
        probes.append((longest, int(blocks.trials.max()), own))
    for periods, trials, rule in probes:
        if ((blocks.size - 1) * trials + 1.0) ** periods <= _PROBE_OUTCOMES:
            values = np.sqrt(_probe(table, periods, trials, lags, scale, rule))
            if (
                (values[1:] < _ZERO) & (values[:-1] > _GAP * np.maximum(values[1:], _ROUNDING))
            ).any():
                return
    raise IdentificationError(
        "No exact moment exists for this family and number of periods: Q has no zero eigenvalue "
        "that bears on the coefficients, so order=math.inf leaves nothing to estimate from. Use a "
        "finite order such as 100. Logit families have exact moments, from two periods or, with "
        "one lag, from three after the first."
    )


def _probe(
    table: LinkTable, periods: int, trials: int, lags: int, scale: float, rule: Quadrature
) -> Floats:
    size = table.cells.shape[1]
    rng = stream(0)
    index = np.linspace(-1.2, 1.2, periods) + rng.uniform(-0.2, 0.2, periods)
    digits = np.arange(size**lags)[:, None] // size ** np.arange(lags) % size
    states = digits @ rng.uniform(0.8, 1.6, (lags, 1)) / (size - 1)
    zeros = np.zeros((1, periods), np.int64)
    block = HistoryBlocks(index.reshape(1, -1, 1), zeros, zeros + trials, zeros[:, 0], states, size)
    return Histories.of(block, table, np.array([scale])).eigenvalues(rule)[0]
