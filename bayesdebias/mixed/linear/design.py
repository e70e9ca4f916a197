"""From a formula and a table to the arrays of a mixed model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from bayesdebias._errors import IdentificationError, InputError, WarningLog
from bayesdebias.data import (
    Ids,
    Matrix,
    Sample,
    check_choice,
    check_size,
    dependence_of,
    encode_panel,
    independent_columns,
    linear,
    per_unit,
    refuse_perfect_fit,
    select_rows,
)
from bayesdebias.mixed.linear.formula import MixedFormula, RandomTerm
from bayesdebias.mixed.linear.structure import Level, Nesting, triangular_factor
from bayesdebias.numerics import Floats, Groups, Ints, column_scales

MAX_RANDOM_EFFECTS = 20
MAX_CELLS = 200_000_000
_MOST_BUILT = 5 * MAX_RANDOM_EFFECTS  # columns of a random term, of which some may be collinear


@dataclass(frozen=True)
class Factor:
    """The names that go with one level of the structure."""

    name: str
    labels: pd.Index
    terms: tuple[str, ...]
    to_raw: Floats  # turns effects on the level's standardised design into effects on the terms


@dataclass(frozen=True)
class MixedModel:
    """A mixed model's data, with the rows sorted by group."""

    sample: Sample
    outcome: str
    coding: dict[str, str]  # which label counts as 1, for an outcome with two labels
    y: Floats
    structure: Nesting
    factors: tuple[Factor, ...]  # from the innermost, as the structure's levels
    lag: float | None  # the time between rows that a lag of one stands for

    def clusters(self, name: Any, log: WarningLog, small_sample: bool) -> Ints | None:
        """Return a cluster code per outermost group; None if ``name`` is None."""
        if name is None:
            return None
        codes = per_unit(self.sample.ids(name).codes, self.top, f"The cluster {name!r}")
        dependence_of(self.sample, log, name, small_sample=small_sample)  # warns of few clusters
        return codes

    def matrix(self, side: str, intercept: bool = True, most: int | None = None) -> Matrix:
        """Evaluate the fixed terms, refusing too many before they are built."""
        affordable = MAX_CELLS // len(self.y)
        try:
            return self.sample.matrix(
                side, intercept, max_terms=min(most or affordable, affordable)
            )
        except InputError:
            _check_cells(len(self.y), self.sample.width(side))  # to name the limit that was passed
            raise

    @property
    def top(self) -> Ids:
        """The outermost groups."""
        factor = self.factors[-1]
        return Ids(self.structure.top.codes, factor.labels.to_flat_index().rename(factor.name))


def mixed_rows(
    formula: MixedFormula,
    data: Any,
    log: WarningLog,
    errors: str,
    time: Any,
    columns: Mapping[str, Any],
) -> Sample:
    """Select the complete rows of everything that a mixed model uses, with ``columns``."""
    check_choice("errors", errors, ("independent", "ar1"))
    if errors == "ar1" and time is None:
        raise InputError("errors='ar1' needs the order of the rows. Name the time column in time=.")
    if errors != "ar1" and time is not None:
        raise InputError("time= only orders AR(1) errors. Add errors='ar1', or leave it out.")
    groups = [name for term in formula.random for name in term.factor]
    return select_rows(
        data,
        log,
        formulas=[formula.outcome, formula.fixed, *(term.effects for term in formula.random)],
        columns={"a random term": groups, "time": time, **columns},
    )


def encode_model(formula: MixedFormula, sample: Sample, time: Any, log: WarningLog) -> MixedModel:
    """Sort the rows by group, keeping their order within one, and build the random effects."""
    nest = _nesting(formula.random, sample)
    order = _hierarchical_order([codes for _, codes in nest])
    lags = None
    lag = None
    if time is not None:
        order, lags, lag = _in_time(sample, nest, order, time)
    if (order[1:] < order[:-1]).any():
        sample = sample.take(order)
    levels = []
    factors = []
    for terms, codes in nest:
        ordered = codes[order]
        ends = np.flatnonzero(ordered[1:] != ordered[:-1]) + 1
        groups = Groups(np.diff(ends, prepend=0, append=len(order)))
        level, factor = _level(terms, groups, sample, log)
        levels.append(level)
        factors.append(factor)
    _check_effects(sum(len(level.design) for level in levels))
    y = sample.outcome(formula.outcome)
    structure = Nesting(tuple(levels), lags)
    values, coding = linear(y)
    return MixedModel(sample, str(y.name), coding, values, structure, tuple(factors), lag)


def stack_data(model: MixedModel, x: Matrix, centre: bool = False) -> Floats:
    """Stack [X, y]', refusing an outcome that X, with a constant if ``centre``, fits exactly."""
    width = len(x.names) + 1 + sum(len(level.design) for level in model.structure.levels)
    rows = max(len(model.y), *(v.groups.count * len(v.design) for v in model.structure.levels))
    _check_cells(rows, width)
    inner = model.structure.levels[0].groups
    between_only = (model.y == inner.spread(model.y[inner.starts])).all()
    if inner.count < len(model.y) and between_only and np.ptp(model.y) > 0:
        raise IdentificationError(
            f"The outcome {model.outcome!r} is constant within each {model.factors[0].name!r}, but "
            "must vary within groups for a mixed model. Analyse one row per group."
        )
    if len(model.y) <= len(x.names) + centre:
        raise IdentificationError(
            f"{len(model.y)} rows cannot determine {len(x.names)} coefficients and the variances. "
            "Use fewer terms."
        )
    data = np.empty((len(x.names) + 1, len(model.y)))
    data[:-1] = x.values.T
    data[-1] = model.y
    triangle = triangular_factor(data - data.mean(axis=1, keepdims=True) if centre else data)
    refuse_perfect_fit(model.outcome, model.y, abs(triangle[-1, -1]), x.values, x.names)
    return data


def _check_cells(rows: int, terms: int) -> None:
    check_size(
        "the number of rows times the number of fixed and random terms",
        rows * terms,
        MAX_CELLS,
        "Use fewer terms, or a sample of the groups.",
    )


def _check_effects(count: int) -> None:
    check_size(
        "the number of random effects per group, over all levels,",
        count,
        MAX_RANDOM_EFFECTS,
        "Use fewer random slopes; for a categorical one, nest it as in (1 | id/category).",
    )


def _nesting(terms: Sequence[RandomTerm], sample: Sample) -> list[tuple[list[RandomTerm], Ints]]:
    """Gather the terms by grouping, from the innermost, refusing groupings that cross."""
    ids = {name: sample.ids(name) for name in {name for term in terms for name in term.factor}}
    coded = []
    for term in terms:
        codes = ids[term.factor[0]].codes
        for name in term.factor[1:]:
            codes = np.unique(codes * ids[name].count + ids[name].codes, return_inverse=True)[1]
        coded.append((term, codes))
    coded.sort(key=lambda pair: -pair[1].max())
    nest = [([coded[0][0]], coded[0][1])]
    for (inner, fine), (outer, coarse) in pairwise(coded):
        parent = np.empty(fine.max() + 1, dtype=int)
        parent[fine] = coarse
        stray = np.flatnonzero(parent[fine] != coarse)
        if len(stray):
            a = ":".join(outer.factor)
            b = ":".join(inner.factor)
            example = ":".join(str(ids[n].labels[ids[n].codes[stray].min()]) for n in inner.factor)
            raise _crossed(a, b, example, len(np.unique(fine[stray])), fine.max() + 1)
        if fine.max() == coarse.max():
            nest[-1][0].append(outer)
        else:
            nest.append(([outer], coarse))
    if coded[-1][1].max() == 0:
        raise InputError(
            f"{':'.join(coded[-1][0].factor)!r} has a single group, which cannot show a variance "
            "between groups. Remove its random term."
        )
    return nest


def _hierarchical_order(codes: Sequence[Ints]) -> Ints:
    """Sort stably by nested codes, the last of which is outermost."""
    if len(codes) > 1:
        return np.lexsort(tuple(codes))
    count = len(codes[0])
    if (codes[0][1:] >= codes[0][:-1]).all():
        return np.arange(count)
    return np.sort(codes[0] * count + np.arange(count)) % count  # far faster than a stable sort


def _in_time(
    sample: Sample, nest: Sequence[tuple[list[RandomTerm], Ints]], order: Ints, time: Any
) -> tuple[Ints, Floats, float]:
    """Order each innermost group by time, and measure the gaps between its rows."""
    (term, *_), series = nest[0]
    unit = ":".join(term.factor)
    named = sample
    if len(term.factor) > 1:
        parts = [sample.frame[name].astype(str) for name in term.factor]
        named = sample.assign({unit: parts[0].str.cat(parts[1:], sep=":").to_numpy(dtype=object)})
    panel = encode_panel(named, unit, time)
    by_source_row = np.zeros(len(sample.source))
    by_source_row[panel.sample.rows] = panel.clock()
    clock = by_source_row[sample.rows]
    order = _hierarchical_order([clock, *(codes for _, codes in nest)])
    follows = np.diff(series[order], prepend=-1) == 0
    gaps = np.where(follows, np.diff(clock[order], prepend=0.0), 0.0)
    if np.bincount(series).max() < 3:
        raise IdentificationError(
            f"AR(1) errors cannot be told from random effects unless some groups of {unit!r} have "
            "three rows or more. Use errors='independent'."
        )
    lag = gaps[follows].min()
    if np.abs(gaps / lag - np.round(gaps / lag)).max() < 1e-6:
        return order, np.round(gaps / lag), float(lag)
    lag = np.median(gaps[follows])
    return order, gaps / lag, float(lag)


def _level(
    terms: Sequence[RandomTerm], groups: Groups, sample: Sample, log: WarningLog
) -> tuple[Level, Factor]:
    """Build one grouping's design, standardised in the ways that leave the model unchanged."""
    columns = list(terms[0].factor)
    name = ":".join(columns)
    names = list[str]()
    blocks = list[Floats]()
    for term in terms:
        if term.effects == "1":
            made = ["Intercept"]
            values = np.ones((sample.nobs, 1))
        else:
            if (width := sample.width(term.effects)) > _MOST_BUILT:
                _check_effects(width)
            matrix = sample.matrix(term.effects)
            labels = [f"({effect} | {name})" for effect in matrix.names]
            matrix = matrix.select(independent_columns(matrix.values, labels, log))
            made = list(matrix.names)
            values = matrix.values
        if not made:
            raise InputError(
                f"The random term ({term.effects} | {name}) has no effects. Remove it, or write "
                f"(1 | {name})."
            )
        names += made
        blocks += [values] if term.correlated else np.hsplit(values, len(made))
    _refuse_repeats(blocks, names, name)
    triangles = [triangular_factor(block.T) / sample.nobs**0.5 for block in blocks]
    to_raw = linalg.block_diag(*map(np.linalg.inv, triangles))
    design = to_raw.T @ (np.hstack(blocks) if len(blocks) > 1 else blocks[0]).T
    first = [pd.Index(sample.frame[c].array[groups.starts], name=c) for c in columns]
    first = [i.astype(i.categories.dtype) if i.dtype == "category" else i for i in first]
    labels = pd.MultiIndex.from_arrays(first) if len(columns) > 1 else first[0]
    level = Level(groups, design, tuple(block.shape[1] for block in blocks))
    return level, Factor(name, labels, tuple(names), to_raw)


def _refuse_repeats(blocks: Sequence[Floats], names: Sequence[str], group: str) -> None:
    """Refuse one effect in two terms, whose variance could be split between them in any way."""
    if len(blocks) == 1 or len(names) > MAX_RANDOM_EFFECTS:
        return
    values = np.concatenate(blocks, axis=1)
    values /= column_scales(values)
    for i, j in combinations(range(len(names)), 2):
        if min(np.abs(values[:, i] - sign * values[:, j]).max() for sign in (1, -1)) < 1e-10:
            raise IdentificationError(
                f"The random effect {names[j]!r} repeats {names[i]!r} over the same groups as "
                f"{group!r}, so their variances cannot be told apart. Remove one; a slope without "
                f"its own intercept is written (0 + t | {group})."
            )


def _crossed(outer: str, inner: str, example: str, movers: int, total: int) -> InputError:
    """Word the refusal of crossed factors, whose remedy depends on how many groups move."""
    if 2 * movers < total:
        remedy = (
            f"Correct their {outer} if it is a slip, or drop them. If they did move, "
            f"(1 | {outer}/{inner}) counts each as a new {inner} after its move"
        )
    else:
        remedy = (
            f"If the labels of {inner} restart within each {outer}, write (1 | {outer}/{inner})"
        )
    return InputError(
        f"The factors {outer!r} and {inner!r} are crossed: {movers:,} of {total:,} values of "
        f"{inner}, such as {example}, appear under more than one {outer}. Only nested random "
        f"effects are supported. {remedy}; otherwise make one factor fixed, as C({outer})."
    )
