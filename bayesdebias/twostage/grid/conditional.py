"""Fitting the law of the effects given covariates, step by step from the law without any."""

from dataclasses import replace

import numpy as np

from bayesdebias.numerics import Floats
from bayesdebias.twostage.grid.law import ENOUGH_ENTRIES, Law, first_fit, fit_law, laws_on, loosened
from bayesdebias.twostage.grid.placing import is_off_grid
from bayesdebias.twostage.grid.predictors import ENTRIES_PER_SQUARE, led_by, whiten
from bayesdebias.twostage.grid.shifted import ShiftedLaws
from bayesdebias.twostage.grid.tilted import TiltedLaws

_MOST_PRODUCTS = 3
_LEAST_GAIN = 2.0  # in log-likelihood; after a smaller one, the spread's direction has settled


def law_given(
    covariates: Floats, multipliers: Floats, marginal: Law, likelihood: Floats
) -> Law | None:
    """Fit the law given whitened ``covariates`` (J, c); None if the data do not determine it.

    They span the ``multipliers`` (J, m), with which the second stage interacts the effects.
    """
    family = laws_on(marginal.family.grid, covariates)
    if isinstance(family, ShiftedLaws):
        covariates, count = led_by(multipliers, covariates)
        family = ShiftedLaws(family.grid, covariates, multipliers=count)
    law = first_fit(family, likelihood, family.from_plain(marginal.coefficients))
    if law is not None and len(likelihood) > ENOUGH_ENTRIES:
        law = fit_law(family, likelihood, law.coefficients)
    if law is None or is_off_grid(law):
        return None
    if isinstance(family, TiltedLaws):
        return _with_unequal_spread(law, likelihood)
    return loosened(law, likelihood)


def _with_unequal_spread(law: Law, likelihood: Floats) -> Law:
    """Let a tilted law's spread change with the covariates, without changing its mean's slopes."""
    entries, count = law.family.covariates.shape
    # Classes and shares have no separate spread, and one covariate already has its square.
    if law.family.grid.is_whole or count < 2:
        return law
    for _ in range(min(entries // ENTRIES_PER_SQUARE, _MOST_PRODUCTS)):
        terms = np.column_stack([law.family.covariates, _mean_by_spread(law)])
        wider = _with_covariates(law, whiten(terms), likelihood)
        if wider is None or is_off_grid(wider):
            break
        before, law = law, loosened(wider, likelihood)
        if law.objective - before.objective < _LEAST_GAIN:
            break
    return law


def _with_covariates(law: Law, covariates: Floats, likelihood: Floats) -> Law | None:
    """Refit with whitened ``covariates`` that span the present ones."""
    common, slopes = _slopes(law)
    start = np.append(common, covariates.T @ slopes / len(covariates))
    return fit_law(replace(law.family, covariates=covariates), likelihood, start)


def _mean_by_spread(law: Law) -> Floats:
    """Multiply each entry's mean by the tilt in its spread, (J, d).

    A normal's linear coefficient is its mean times its precision. Without this product, a
    covariate would have to move the mean most where the effects vary most.
    """
    means = law.prior @ law.family.grid.points
    return (means - means.mean(axis=0)) * _slopes(law)[1][:, means.shape[1] :]


def _slopes(law: Law) -> tuple[Floats, Floats]:
    """Split a tilted law's coefficients into a, and each entry's x'Γ."""
    family = law.family
    assert isinstance(family, TiltedLaws)
    common, tilts = np.split(law.coefficients, [len(family.grid.scales)])
    return common, family.covariates @ tilts.reshape(-1, family.grid.n_tilted)
