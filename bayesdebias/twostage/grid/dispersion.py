"""Refitting the likelihood's own scales, such as a noise level or a negative binomial's shape.

A prior that is too tight passes real differences between entries off as noise, so the posterior of
such a scale cannot be kept. Several observations of each entry tell the two apart.
"""

from dataclasses import replace

import numpy as np

from bayesdebias.bayes import Likelihood, support
from bayesdebias.numerics import Floats, Ints
from bayesdebias.twostage.grid.entries import Entries
from bayesdebias.twostage.grid.placing import marginal_law, place

_LEAST_REPLICATION = 1.5  # observations for each entry; with one, only the prior knows the scale
_NUDGE = 1e-4
_LONGEST_STEP = 0.7  # on the log scale
_NEAR = 0.25  # the squared length of a step not worth taking, in standard errors
_MOST_STEPS = 15


def with_own_scales(entries: Entries, used: Ints) -> Entries:
    """Move each positive scalar of the likelihood to its maximum under a law that is free."""
    likelihood, observers = entries.likelihood, entries.observers
    assert observers is not None
    names = [
        name
        for name in likelihood.parents(likelihood.observed)
        if likelihood.point[name].size == 1 and _is_scale(likelihood, name)
    ]
    counts = entries.by_entry(np.ones(len(observers)))[used]
    if not names or entries.kinds[0] == "class":  # a class has no spread to mistake for noise
        return entries
    if counts.sum() < _LEAST_REPLICATION * np.count_nonzero(counts):
        return entries
    for _ in range(_MOST_STEPS):
        scores = _scores(entries, used, names)
        step = np.linalg.lstsq(scores, np.ones(len(scores)))[0]  # Berndt, Hall, Hall and Hausman's
        if step @ scores.sum(axis=0) < _NEAR:
            break
        step *= min(1.0, _LONGEST_STEP / np.abs(step).max())
        point = dict(entries.likelihood.point)
        point |= {name: point[name] * np.exp(one) for name, one in zip(names, step, strict=True)}
        entries = replace(entries, likelihood=replace(likelihood, point=point))
    return entries


def _is_scale(likelihood: Likelihood, name: str) -> bool:
    """Recognise a positive variable; one on an interval may be a chance unless it exceeds one."""
    transform = support(likelihood, name)
    return transform == "log" or (transform == "interval" and likelihood.point[name].item() > 1)


def _scores(entries: Entries, used: Ints, names: list[str]) -> Floats:
    """Differentiate each entry's log marginal likelihood in the log scales: Fisher's identity."""
    placed = place(entries, used)
    posterior, point = marginal_law(entries, placed).posterior, entries.likelihood.point
    base, columns = entries.tabulate(placed.values, {}, used), []
    for name in names:
        nudged = entries.tabulate(placed.values, {name: point[name] * np.exp(_NUDGE)}, used)
        with np.errstate(invalid="ignore"):
            slopes = np.nan_to_num((nudged - base) / _NUDGE, posinf=0, neginf=0)
        columns.append(np.einsum("jk,jk->j", posterior, slopes))
    return np.column_stack(columns)
