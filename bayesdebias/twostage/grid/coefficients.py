"""Refitting the likelihood's coefficients within the entries: covariates, years, difficulties.

A prior that takes the effects to be unrelated to a covariate bends the covariate's coefficient
(Mundlak 1978), and so every entry's likelihood. Variation within the entries needs no prior.

Observation i has the log-likelihood l_i(z_i't + x_i'b), at its entry's effect t. With x̃ what a
regression on z leaves of x within each entry, b is the root of Σ_i x̃_i E[l_i' | entry's data].
An error in the law of the effects moves that score only to second order.

That would bias a lag's coefficient (Nickell 1981). Its x̃ is only net of the entry's first value,
which makes the score that of the marginal likelihood given that value.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayesdebias.numerics import Floats, column_scales, group_sums, safe_scale, symmetric
from bayesdebias.twostage.correction.draws import normal_noise
from bayesdebias.twostage.grid.entries import Entries
from bayesdebias.twostage.grid.law import fit_law, laws_on
from bayesdebias.twostage.grid.linear_index import LinearIndex, index_weights, read_index
from bayesdebias.twostage.grid.placing import Placed, marginal_law, retabulated
from bayesdebias.twostage.grid.predictors import ENTRIES_PER_TERM, whiten

# The noise that freeing a coefficient may add to the entries, as a share of the effects' variance.
# One that needs more hardly varies within entries: it defines the effects, as an intercept does.
_MOST_NOISE = 0.02
_ALIASED = 1e-6  # a share of variation that is only the error of finite differences
_MOST_MEANS = 5  # the law is given this many principal components of the entries' means of x
_MOST_STEPS = 15
_NEAR = 0.1  # the squared length, for each coefficient, of a last step in standard errors
_LONGEST_STEP = 1.0  # its root mean square change in the index, in sds of the effects
_NUDGE = 0.01
_LEAST_MASS = 1e-4  # a node with less posterior for every entry is skipped


@dataclass(frozen=True)
class _Contrasts:
    """The q combinations of the p coefficients that variation within the entries determines."""

    changes: Floats  # (p, q), the change in b that one unit of each stands for
    dual: Floats  # (p, q), which reads them off a change in b
    within: Floats  # (N, q), x̃ times the changes
    means: Floats  # (J, q), each entry's mean of the rest of x times them


def with_own_coefficients(entries: Entries) -> tuple[Entries, tuple[str, ...]]:
    """Move the coefficients and their draws to the estimates within entries, and name them."""
    found = read_index(entries)
    if found is None:
        return entries, ()
    index, placed = found
    if index.initial:
        entries = entries.starting_from(np.column_stack([*index.initial.values()]))
    estimate = index.flat(entries.likelihood.point)
    for _ in range(_MOST_STEPS):
        contrasts = _contrasts(index)
        if not contrasts.changes.size:
            return entries, ()
        step, cov = _newton_step(entries, placed, index, contrasts)
        length = np.sqrt(np.square(contrasts.within @ step).mean())
        estimate = estimate + contrasts.changes @ step / max(1.0, length / _LONGEST_STEP)
        entries = entries.moved(index.shaped(estimate))
        if step @ step < _NEAR * np.trace(cov):
            break
        placed = retabulated(placed, entries, index.used)
        index = replace(index, weights=index_weights(entries, placed, index.along)[index.rows])
    draws = index.shaped(estimate + _errors(entries, index, contrasts, cov))
    return entries.redrawn(draws), tuple(draws)


def _contrasts(index: LinearIndex) -> _Contrasts:
    """Split x into what varies within entries and what does not, and keep the former."""
    x, weights = index.covariates, index.weights
    between = _fitted_by_entry(index)
    if index.initial:
        between[:, list(index.initial)] = _fitted_from_start(index, between)
    total = (x.T * weights) @ x
    unit = 1 / safe_scale(np.sqrt(np.diag(total)))
    sizes, axes = np.linalg.eigh(total * np.outer(unit, unit))
    basis = unit[:, None] * axes[:, sizes > _ALIASED] / np.sqrt(sizes[sizes > _ALIASED])
    within = (x - between) @ basis
    shares, turn = np.linalg.eigh((within.T * weights) @ within)
    basis, within = basis @ turn, within @ turn
    means = group_sums(between @ basis, index.owners) / np.bincount(index.owners)[:, None]
    # The information in each combination is its share, so its error's variance is the inverse.
    free = (shares > _ALIASED) & (means.var(axis=0) < _MOST_NOISE * shares)
    return _Contrasts(basis[:, free], total @ basis[:, free], within[:, free], means[:, free])


def _fitted_by_entry(index: LinearIndex) -> Floats:
    """Regress x on z within each entry, by weighted least squares, and give the fit (N, p)."""
    z, owners = index.loadings, index.owners
    weighted = (z * index.weights[:, None]).T
    gram = np.stack([group_sums(z * one[:, None], owners) for one in weighted], axis=1)
    cross = np.stack([group_sums(index.covariates * one[:, None], owners) for one in weighted], 1)
    slopes = np.linalg.pinv(gram, rcond=_ALIASED, hermitian=True) @ cross
    return np.einsum("na,nap->np", z, slopes[owners])


def _fitted_from_start(index: LinearIndex, between: Floats) -> Floats:
    """Regress the lags on their first values, and on the other columns' fit ``between`` entries."""
    lags, root = list(index.initial), np.sqrt(index.weights)[:, None]
    first = np.column_stack([*index.initial.values()])[index.used][index.owners]
    known = np.column_stack([index.loadings, first, np.delete(between, lags, axis=1)])
    known /= column_scales(known)
    return known @ np.linalg.lstsq(known * root, index.covariates[:, lags] * root, _ALIASED)[0]


def _leading(means: Floats) -> Floats:
    """Whiten the main principal components of the entries' means, if those differ at all."""
    left, sizes, _ = np.linalg.svd(means - means.mean(axis=0), full_matrices=False)
    count = min(_MOST_MEANS, len(means) // (2 * ENTRIES_PER_TERM))
    return whiten(left[:, :count][:, sizes[:count] ** 2 > _ALIASED * len(means)])


def _newton_step(
    entries: Entries, placed: Placed, index: LinearIndex, contrasts: _Contrasts
) -> tuple[Floats, Floats]:
    """Give the step (q,) towards the score's root, and that root's sandwich covariance."""
    covariates = _leading(contrasts.means / contrasts.within.std())
    law = fit_law(laws_on(placed.grid, covariates), placed.likelihood)
    posterior = (law or marginal_law(entries, placed)).posterior
    slopes, curvatures = _expected_derivatives(entries, placed, index, posterior)
    x = contrasts.within
    scores = group_sums(x * slopes[:, None], index.owners)
    centred = scores - scores.mean(axis=0)
    # A lag's x̃ differs between entries, so the curvatures would overstate its information.
    information = centred.T @ centred if index.initial else (x.T * curvatures) @ x
    bread = np.linalg.pinv(information, hermitian=True)
    return bread @ scores.sum(axis=0), symmetric(bread @ centred.T @ centred @ bread)


def _expected_derivatives(
    entries: Entries, placed: Placed, index: LinearIndex, posterior: Floats
) -> tuple[Floats, Floats]:
    """Average each observation's l' and -l'' over its entry's ``posterior`` (J, K)."""
    assert placed.scale is not None
    terms, points = entries.terms({}), placed.grid.points
    sides = [placed.scale(points + side * _NUDGE * index.along) for side in (-1, 0, 1)]
    slopes, curvatures = np.zeros((2, len(index.rows)))
    for node in np.flatnonzero(posterior.max(axis=0) > _LEAST_MASS):
        below, at, above = (terms(values[node])[index.rows] for values in sides)
        mass = posterior[index.owners, node]
        with np.errstate(invalid="ignore"):
            slopes += mass * _finite(above - below) / (2 * _NUDGE)
            curvatures += mass * _finite(2 * at - above - below) / _NUDGE**2
    return slopes, curvatures


def _errors(entries: Entries, index: LinearIndex, contrasts: _Contrasts, cov: Floats) -> Floats:
    """Draw b's errors (S, p): the estimates' own in the contrasts, the posterior's in the rest."""
    draws = index.flat({name: entries.draws(name) for name in index.shapes})
    errors = draws - draws.mean(axis=0)
    changes = contrasts.changes
    noise = np.empty_like(errors)
    order = np.argsort(draws.sum(axis=1), kind="stable")  # the draws' order cannot matter
    noise[order] = normal_noise(changes @ cov @ changes.T, len(draws), seed=0)[: len(draws)]
    return errors - errors @ contrasts.dual @ changes.T + noise


def _finite(values: Floats) -> Floats:
    """Drop what is outside the model's range, where the posterior has no mass."""
    return np.where(np.isfinite(values), values, 0.0)
