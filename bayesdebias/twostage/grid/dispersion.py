"""Refitting the likelihood's own scales: a noise level, a shape, a chance, or cutpoints' spread.

A prior that is too tight passes real differences between entries off as noise, and draws cutpoints
together, so the posterior of such a scale cannot be kept. Several observations of
each entry tell the two apart.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesdebias.bayes import Likelihood, support
from bayesdebias.numerics import Floats, Ints
from bayesdebias.twostage.grid.entries import Entries
from bayesdebias.twostage.grid.law import fit_law, laws_on
from bayesdebias.twostage.grid.placing import Placed, marginal_law, place
from bayesdebias.twostage.grid.predictors import log_precision, whiten

_LEAST_REPLICATION = 1.5  # observations for each entry; with one, only the prior knows the scale
_BOUNDED = ("log", "logodds", "interval")  # PyMC's transforms
_NUDGE = 1e-4
_LONGEST_STEP = 0.7  # on the log scale
_NEAR = 0.25  # the squared length of a step not worth taking, in standard errors
_FAR = 16.0  # likewise, one that chance does not explain
_LEAST_BEND = 0.03  # on the log scale; the slope is bent by about as much
_MOST_STEPS = 15
_MOST_NOISE = 0.1  # of a vector's variance; past it the vector needs its prior's shrinkage


@dataclass(frozen=True)
class Rescaled:
    """Entries whose likelihood has its own scales."""

    entries: Entries
    bent: tuple[str, ...] = ()  # vectors that the data refute, but that had to stay


def with_own_scales(
    entries: Entries, used: Ints, covariates: Floats, refitted: Collection[str]
) -> Rescaled:
    """Move the likelihood's scales to their maximum under a law that is free.

    They are its positive scalars, and the spread of each vector, such as cutpoints, that is not
    ``refitted`` already. Entries that met different items may have been given them by ability,
    which the prior may know and the law not. The vectors are then only checked, given the
    ``covariates`` (J, c).
    """
    likelihood, observers = entries.likelihood, entries.observers
    assert observers is not None
    counts = entries.by_entry(np.ones(len(observers)))[used]
    if entries.kinds[0] == "class":  # a class has no spread to mistake for noise
        return Rescaled(entries)
    if counts.sum() < _LEAST_REPLICATION * np.count_nonzero(counts):
        return Rescaled(entries)
    held = [name for name in likelihood.parents(likelihood.observed) if name not in entries.names]
    scalars = [name for name in held if _is_scale(likelihood, name)]
    vectors = [name for name in held if name not in refitted and _has_spread(likelihood, name)]
    if not scalars and not vectors:
        return Rescaled(entries)
    placed = place(entries, used)
    precision = log_precision(entries, placed, used) if vectors else np.zeros(len(used))
    if np.ptp(precision) < 1e-6:
        return Rescaled(_maximise(entries, placed, used, [*scalars, *vectors])[0])
    entries, placed = _maximise(entries, placed, used, scalars)
    family = laws_on(placed.grid, whiten(np.column_stack([precision, covariates])))
    law = fit_law(family, placed.likelihood) or marginal_law(entries, placed)
    scores = _scores(entries, placed, law.posterior, used, vectors)
    total, information = scores.sum(axis=0), np.square(scores).sum(axis=0)
    is_bent = (total**2 > _FAR * information) & (np.abs(total) > _LEAST_BEND * information)
    return Rescaled(
        entries, bent=tuple(n for n, bent in zip(vectors, is_bent, strict=True) if bent)
    )


def _maximise(
    entries: Entries, placed: Placed, used: Ints, names: list[str]
) -> tuple[Entries, Placed]:
    initial = whiten(entries.initial_of(used))
    for _ in range(_MOST_STEPS if names else 0):
        law = fit_law(laws_on(placed.grid, initial), placed.likelihood)
        posterior = (law or marginal_law(entries, placed)).posterior
        scores = _scores(entries, placed, posterior, used, names)
        step = np.linalg.lstsq(scores, np.ones(len(scores)))[0]  # Berndt, Hall, Hall and Hausman's
        if step @ scores.sum(axis=0) < _NEAR:
            break
        step *= min(1.0, _LONGEST_STEP / np.abs(step).max())
        for name, by in zip(names, step, strict=True):
            entries = _with_stretched(entries, name, by)
        placed = place(entries, used)
    return entries, placed


def _with_stretched(entries: Entries, name: str, log_factor: float) -> Entries:
    """Move an unknown with its draws; a scalar's keep their relative spread."""
    old, draws = entries.likelihood.point[name], entries.draws(name)
    new = _stretched(entries, name, old, log_factor)
    draws = draws + (new - old) if old.size > 1 else _stretched(entries, name, draws, log_factor)
    return entries.moved({name: new}).redrawn({name: draws})


def _stretched(entries: Entries, name: str, value: Floats, log_factor: float) -> Floats:
    """Scale a vector about its mean, a chance's odds, and any other scalar about zero."""
    likelihood = entries.likelihood
    if likelihood.point[name].size > 1:
        return value.mean() + (value - value.mean()) * np.exp(log_factor)
    if support(likelihood, name) != "log" and likelihood.point[name].item() < 1:
        return special.expit(special.logit(np.minimum(value, 1)) + log_factor)
    return value * np.exp(log_factor)


def _is_scale(likelihood: Likelihood, name: str) -> bool:
    """Recognise a bounded scalar that is positive, such as a shape or the share of extra zeros."""
    if likelihood.point[name].size > 1 or support(likelihood, name) not in _BOUNDED:
        return False
    draws = likelihood.draws(name)
    return draws is not None and bool(draws.min() >= 0)


def _has_spread(likelihood: Likelihood, name: str) -> bool:
    """Recognise an unbounded vector whose numbers the data tell well apart."""
    value = likelihood.point[name]
    if value.size == 1 or value.dtype.kind != "f" or name in likelihood.effects:
        return False
    if support(likelihood, name) not in ("", "ordered", "zerosum"):
        return False
    draws = likelihood.draws(name)
    if draws is None:
        return False
    flat = draws.reshape(len(draws), -1)
    noise = (flat - flat.mean(axis=1, keepdims=True)).var(axis=0).mean()
    return bool(noise < _MOST_NOISE * value.var())


def _scores(
    entries: Entries, placed: Placed, posterior: Floats, used: Ints, names: list[str]
) -> Floats:
    """Differentiate each entry's log marginal likelihood in the log scales: Fisher's identity."""
    point = entries.likelihood.point
    base, columns = entries.tabulate(placed.values, {}, used), []
    for name in names:
        held = {name: _stretched(entries, name, point[name], _NUDGE)}
        nudged = entries.tabulate(placed.values, held, used)
        with np.errstate(invalid="ignore"):
            slopes = np.nan_to_num((nudged - base) / _NUDGE, posinf=0, neginf=0)
        columns.append(np.einsum("jk,jk->j", posterior, slopes))
    return np.column_stack(columns)
