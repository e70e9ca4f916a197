"""Folds of whole groups: drawn at random, or given by the user."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesdebias._errors import IdentificationError, InputError, some
from bayesdebias.data import assign_folds, check_integer
from bayesdebias.mixed.dml.diagnostics import own_squares
from bayesdebias.mixed.linear.design import MixedModel
from bayesdebias.mixed.linear.structure import Nesting
from bayesdebias.numerics import Floats, Ints, ceil_div, stream

_DRAWS = 50  # of a split in which every fold can estimate every coefficient
_MOST_FOLDS = 8  # the learners then see 7/8 of the groups, and more would gain little
_PASSES = 20  # through the data, by the learners of all splits: the time of a default fit
# Each fold has its own mixed model, and the mean of their estimates is noisy if they are small.
_GROUPS_PER_EFFECT = 5  # for the residual variance, and for each random effect
_GROUPS_PER_TERM = 2  # more, for each regressor that varies between groups
_CARRIERS = 6  # groups that carry a regressor's variation, such as the treated ones
_ROWS_PER_TERM = 20


def fold_columns(folds: Any) -> list[Any]:
    """List the columns that ``folds`` names; none if it is a count, or left to the default."""
    if folds is None:
        return []
    if isinstance(folds, str):
        return [folds]
    if not pd.api.types.is_list_like(folds):
        check_integer("folds", folds, minimum=2)
        return []
    if isinstance(folds, list | tuple) and folds and all(isinstance(f, str) for f in folds):
        return list(folds)
    raise InputError(
        "folds must be a count, the name of a column of fold labels, or a list of such names. "
        "Put labels in a column of the data first."
    )


def default_folds(
    model: MixedModel,
    x: Floats,
    names: Sequence[str],
    clusters: Ints | None,
    repeats: int | None,
    seed: int,
) -> Ints:
    """Draw splits into as many folds as the design can fill. The outcome plays no part."""
    most = _affordable_folds(model.structure, x)
    if clusters is not None:
        most = min(most, int(clusters.max()) + 1)
    for count in range(most, 2, -1):
        with contextlib.suppress(IdentificationError):
            return random_folds(model, x, names, clusters, count, repeats, seed)
    return random_folds(model, x, names, clusters, 2, repeats, seed)


def _affordable_folds(nesting: Nesting, x: Floats) -> int:
    top = nesting.top
    inner = nesting.levels[0]
    centred = x - x.mean(axis=1, keepdims=True)
    squares = top.sums(centred**2)
    shares = squares / squares.sum(axis=1, keepdims=True)
    carriers = 1 / np.square(shares).sum(axis=1).max()
    between = np.sum(top.sums(centred) ** 2 / top.sizes / squares.sum(axis=1, keepdims=True))
    effects = 1 + sum(len(level.design) for level in nesting.levels)
    limits = (
        _MOST_FOLDS,
        top.count / (_GROUPS_PER_EFFECT * effects + _GROUPS_PER_TERM * np.floor(between + 0.5)),
        np.sum(inner.groups.sizes > len(inner.design)) / (2 * _GROUPS_PER_EFFECT),
        carriers / _CARRIERS,
        x.shape[1] / (_ROWS_PER_TERM * (len(x) + effects)),
    )
    return int(min(limits) + 1e-9)


def random_folds(
    model: MixedModel,
    x: Floats,
    names: Sequence[str],
    clusters: Ints | None,
    count: int,
    repeats: int | None,
    seed: int,
) -> Ints:
    """Draw splits into ``count`` folds, giving the fold of each outermost group in each split.

    A split in which some fold cannot estimate a coefficient is drawn again.
    """
    top = model.structure.top
    repeats = repeats or ceil_div(_PASSES, count - 1)
    units = np.arange(top.count) if clusters is None else clusters
    if top.count < 2 * count:
        raise InputError(
            f"{count} folds need at least {2 * count} groups, so that each can estimate a variance "
            f"between groups, but {model.factors[-1].name!r} has {top.count}. Use fewer folds."
        )
    folds = np.empty((repeats, top.count), dtype=np.min_scalar_type(-count - 1))
    for number in range(repeats):
        rng = stream(seed, 1, number)
        for _ in range(_DRAWS):
            folds[number] = assign_folds(int(units.max()) + 1, count, rng)[units]
            lacking = _lacking(model, folds[number], x, names)
            if not lacking:
                break
        else:
            raise IdentificationError(
                f"In each of {_DRAWS} random splits, some fold {lacking}. Use fewer folds, merge "
                "rare categories, or move the term to adjust."
            )
    return folds


def given_folds(
    model: MixedModel,
    x: Floats,
    names: Sequence[str],
    clusters: Ints | None,
    columns: Sequence[Any],
) -> Ints:
    """Read one split from each column, refusing any that divides a group or a cluster."""
    top = model.structure.top
    splits = []
    for column in columns:
        ids = model.sample.ids(column)
        folds = ids.codes[top.starts]
        divided = np.unique(top.codes[top.spread(folds) != ids.codes])
        if len(divided):
            raise InputError(
                f"The folds in {column!r} split the groups {some(model.top.labels[divided])} of "
                f"{model.factors[-1].name!r}. Give all rows of a group the same fold."
            )
        if (
            clusters is not None
            and len(set(zip(clusters, folds, strict=True))) > clusters.max() + 1
        ):
            raise InputError(
                f"The folds in {column!r} split a cluster. Give all its rows the same fold."
            )
        if ids.count < 2:
            raise InputError(f"{column!r} holds a single fold. Cross-fitting needs two or more.")
        if lacking := _lacking(model, folds, x, names):
            raise IdentificationError(
                f"A fold in {column!r} {lacking}. Use fewer folds, or other ones."
            )
        splits.append(folds)
    return np.array(splits)


def _lacking(model: MixedModel, folds: Ints, x: Floats, names: Sequence[str]) -> str:
    """Say what some fold lacks for a mixed model of its own, or nothing."""
    if np.bincount(folds).min() < 2:
        return "has a single group"
    inner = model.structure.levels[0]
    spare = inner.groups.sizes > len(inner.design)
    holders = folds[model.structure.top.codes[inner.groups.starts[spare]]]
    if spare.any() and len(np.unique(holders)) <= folds.max():
        return "has no group with more rows than random effects"
    by_row = model.structure.top.spread(folds)
    variances = x.var(axis=1)
    for k in range(folds.max() + 1):
        part = x[:, by_row == k]
        shares = own_squares(part - part.mean(axis=1, keepdims=True)) / part.shape[1] / variances
        if shares.min() < 1e-14:
            return f"has no variation of its own in {names[shares.argmin()]!r}"
    return ""
