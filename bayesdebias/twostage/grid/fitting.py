"""Fitting one set of effects: the likelihood's own parameters, and then the law."""

from dataclasses import dataclass, replace

import numpy as np

from bayesdebias._errors import some
from bayesdebias.numerics import Floats
from bayesdebias.twostage.grid import predictors
from bayesdebias.twostage.grid.coefficients import with_own_coefficients
from bayesdebias.twostage.grid.conditional import law_given
from bayesdebias.twostage.grid.dispersion import with_own_scales
from bayesdebias.twostage.grid.entries import Declined
from bayesdebias.twostage.grid.feedback import with_initial_values
from bayesdebias.twostage.grid.law import Law, doubt, fit_law, restricted_pull, rounding_share
from bayesdebias.twostage.grid.placing import (
    Placed,
    is_off_grid,
    is_positive,
    marginal_law,
    place,
    undetermined,
)
from bayesdebias.twostage.grid.predictors import KnownByRow
from bayesdebias.twostage.grid.use import Use

# The standard error of the log of the effects' variance that puts it two of them from zero.
_MOST_DOUBT = 0.5
_MOST_ROUNDING = 0.02  # of the effects' variance; the slope is attenuated by about as much


@dataclass(frozen=True)
class FittedLaw:
    """The law of one set of effects, and the likelihood under which it was fitted."""

    use: Use
    placed: Placed
    law: Law
    pull: Floats  # added to the law's score
    doubt: float  # the standard error of the log of the effects' variance
    freed: tuple[str, ...] = ()  # held unknowns that were estimated within the entries
    bent: tuple[str, ...] = ()  # held vectors that the prior has bent, and that had to stay


def fit_effects(use: Use, known: KnownByRow) -> FittedLaw:
    """Take the likelihood's parameters from the data where they can be, and fit the law."""
    entries, freed = with_own_coefficients(use.entries)
    entries = with_initial_values(entries)
    rescaled = with_own_scales(entries, use.used, use.links.means(known.terms), freed)
    fitted = _fit(replace(use, entries=rescaled.entries), known)
    return replace(fitted, freed=freed, bent=rescaled.bent)


def _fit(use: Use, known: KnownByRow) -> FittedLaw:
    """Fit the law, and for a rate its Box-Cox power too: 0 or 1/3, whichever is the more likely.

    A lognormal's upper tail is too long for gamma rates, and makes the slope 3% too small.
    """
    fits, reasons = [], []
    for cube_root in (False, True) if is_positive(use.entries) else (False,):
        try:
            fits.append(_fit_on(place(use.entries, use.used, cube_root), use, known))
        except Declined as reason:
            reasons.append(reason)
    if not fits:
        raise reasons[0]
    return max(fits, key=lambda fit: fit.placed.log_peak + fit.law.objective)


def _fit_on(placed: Placed, use: Use, known: KnownByRow) -> FittedLaw:
    """Fit the law given all that the second stage knows of each entry."""
    entries, links = use.entries, use.links
    marginal = marginal_law(entries, placed)
    estimates = marginal.posterior @ placed.grid.points
    others = [
        predictors.absorbed_terms(c, links, estimates - estimates.mean(0)) for c in known.absorbed
    ]
    shared = predictors.whiten(np.column_stack([links.means(known.terms), *others])).shape[1]
    # What a generated variable adds to its effect, and the variables that are not on this grid.
    for name, values in use.values(placed.centre[None], {}).items():
        variable = use.generated.variables[name]
        if variable.by_row and variable.index.ndim == 1:
            added = values if name in use.owners else variable.centre[:, None]
            others.append(links.means(added[variable.index]))
    others.append(entries.initial_of(use.used))
    amounts = [predictors.log_precision(entries, placed, use.used), np.log(links.sizes)]
    design = predictors.design(links.means(known.terms), amounts, others)
    if predictors.ENTRIES_PER_TERM * design.shape[1] > len(use.used):
        raise Declined(f"the second stage has too many terms for the entries of {some(use.owners)}")
    law = law_given(design, links.means(known.multipliers), marginal, placed.likelihood)
    if law is None:
        raise undetermined(entries)
    # Before REML, which would widen an undetermined law until only the grid's ends held it.
    error = _check(use, placed, law)
    pull = restricted_pull(law, shared)
    law = fit_law(law.family, placed.likelihood, law.coefficients, pull)
    if law is None or is_off_grid(law):
        raise undetermined(entries)
    return FittedLaw(use, placed, law, pull, error)


def _check(use: Use, placed: Placed, law: Law) -> float:
    """Decline a law that the data or the grid do not resolve; give the doubt in its variance."""
    doubts, points = [], placed.grid.points
    for name, values in use.values(placed.values, {}).items():
        if name in use.owners:
            owners = use.owners[name]
            prior = law.prior[owners[owners >= 0]]
            values = np.where(np.isfinite(values), values, 0.0)[owners >= 0]
            centred = values - np.einsum("jk,jk->j", prior, values)[:, None]
            covariance = (prior * centred).mean(axis=0) @ points
            direction = np.linalg.lstsq(law.variance(law.prior), covariance)[0]
            doubts.append(doubt(law, direction))
            if rounding_share(law, direction) > _MOST_ROUNDING:
                raise Declined(f"the data fix {name!r} more finely than a grid can")
    if not max(doubts) <= _MOST_DOUBT:
        raise undetermined(use.entries)
    return max(doubts)
