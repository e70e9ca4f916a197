"""What the law of the effects is conditional on, entry by entry.

A shrunk estimate can stand in for the true value only if it already uses whatever else the second
stage knows: its other regressors, and the amount of data behind each estimate.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, special, stats

from bayesdebias.bayes import typical_terms
from bayesdebias.numerics import Floats, Ints, group_sums
from bayesdebias.twostage.grid.entries import Entries
from bayesdebias.twostage.grid.placing import Placed
from bayesdebias.twostage.second.glm import Regression
from bayesdebias.twostage.second.moving_columns import LinearColumns
from bayesdebias.twostage.second.second_stage import SecondStage

_LEAST_WEIGHT = 1e-3  # of the mean; smaller ones would be outliers on the log scale
_MOST_DUMMIES = 100
ENTRIES_PER_TERM = 4
# A covariate that the second stage lacks costs the slope about (1 - r) / (r² J), at reliability r.
# So squares come in only as the entries grow many, and nearly equal amounts of data not at all.
ENTRIES_PER_SQUARE = 500
_MOST_SQUARES = 6
_LEAST_LOG_SPREAD = 0.1
_LEAST_SKEW = 1.0  # below this, a column and its square come close to its ranks
# A column with less of its own may be the error of finite differences, which follows the outcomes.
_COLLINEAR = 1e-4


@dataclass(frozen=True)
class RowEntries:
    """Which of the entries in use each row of the second stage has; a row may have several."""

    rows: Ints
    entries: Ints

    @cached_property
    def sizes(self) -> Ints:
        """The number of rows of each entry."""
        return np.bincount(self.entries)

    def means(self, by_row: Floats) -> Floats:
        """Average columns (n, c) over each entry's rows."""
        return group_sums(by_row[self.rows], self.entries) / self.sizes[:, None]


@dataclass(frozen=True)
class KnownByRow:
    """The second stage's data other than the outcome; some columns may repeat others."""

    terms: Floats  # (n, c): its plain terms, weights, offset and multipliers
    multipliers: Floats  # (n, m): what the generated variables are multiplied by
    absorbed: Sequence[Ints]  # the codes (n,) of each effect that it absorbs

    @classmethod
    def of(cls, second: SecondStage, generated: set[str]) -> "KnownByRow":
        """Gather them from a second stage in which these names are ``generated``."""
        terms = [second.regressors(generated).to_numpy(dtype=float)]
        multipliers = [terms[0][:, :0]]
        if isinstance(second.stage, Regression):
            rows = second.stage.rows
            terms += [np.log(np.maximum(rows.weights, _LEAST_WEIGHT)), rows.offset]
            if isinstance(rows.design, LinearColumns):
                multipliers += [slopes.T for slopes in rows.design.slopes.values()]
            else:
                frame = rows.design.frame.select_dtypes(["number", "bool"])
                multipliers.append(
                    frame.drop(columns=list(generated), errors="ignore").to_numpy(float)
                )
        return cls(np.column_stack([*terms, *multipliers]), np.hstack(multipliers), second.effects)


def log_precision(entries: Entries, placed: Placed, used: Ints) -> Floats:
    """Measure how much data each entry has, by its likelihood's curvature at one common value."""
    assert entries.observers is not None
    curvatures = np.ones(len(entries.observers))
    if not entries.initial.size:  # or the law would count earlier outcomes twice
        curvatures = typical_curvatures(entries, placed.centre, placed.around)
    precision = np.abs(entries.by_entry(curvatures))[used]
    if not precision.any():
        return precision
    return np.log(precision + 0.1 * np.median(precision[precision > 0]))  # some have no data


def typical_curvatures(entries: Entries, centre: Floats, around: Floats) -> Floats:
    """Find the second difference of each observation's log-likelihood; ones if that fails.

    It is that of typical data. The observed data's would repeat the outcomes, in a probit for one.
    """
    assert entries.observers is not None
    typical = typical_terms(entries.likelihood, entries.unknowns(centre))
    if typical is not None:
        peak, *sides = (np.concatenate(typical(entries.unknowns(v))) for v in (centre, *around))
        with np.errstate(invalid="ignore"):
            drop = 2 * (peak - np.mean(sides, axis=0))
        if len(drop) == len(entries.observers) and np.isfinite(drop).all():
            return drop
    return np.ones(len(entries.observers))


def absorbed_terms(codes: Ints, links: RowEntries, estimates: Floats) -> Floats:
    """Stand in for an absorbed effect: its dummies, or if they are many, the others' estimates.

    ``estimates`` (J, d) are centred. Each entry gets the mean of the others that share its level,
    as a random effect for the level would give it.
    """
    shape = (len(estimates), int(codes.max()) + 1)
    pairs = (links.entries, codes[links.rows])
    shares = sparse.csr_array((1 / links.sizes[links.entries], pairs), shape=shape)
    if shape[1] <= min(_MOST_DUMMIES, shape[0] / (2 * ENTRIES_PER_TERM)):
        return shares.toarray()
    own = (shares * shares).sum(axis=1)[:, None]
    totals = shares @ (shares.T @ estimates) - own * estimates
    counts = (shares @ shares.sum(axis=0))[:, None] - own
    return totals / (counts + 1)


def design(regressors: Floats, amounts: Sequence[Floats], others: Sequence[Floats]) -> Floats:
    """Whiten the regressors, the logs of amounts of data, some squares of those, and the rest."""
    varied = [amount for amount in amounts if amount.std() > _LEAST_LOG_SPREAD]
    main = np.column_stack([*varied, regressors])
    count = min(len(main) // ENTRIES_PER_SQUARE, _MOST_SQUARES)
    bends = [*_squares(main)[:count], *_normal_scores(main)[:count]]
    return whiten(np.column_stack([main, *bends, *others]))


def led_by(multipliers: Floats, whitened: Floats) -> tuple[Floats, int]:
    """Rotate ``whitened`` columns so that the first few span the multipliers; say how many."""
    leading = whiten(multipliers)
    if not leading.size:
        return whitened, 0
    count = leading.shape[1]
    rest = np.linalg.svd(whitened.T @ leading)[0][:, count:]
    return np.column_stack([leading, whiten(whitened @ rest)]), count


def _normal_scores(columns: Floats) -> list[Floats]:
    """Rank each skewed column, such as income, since effects tend to follow its logarithm."""
    found = {}
    for x in _varying(columns).T:
        standard = (x / x.std()).round(8)
        skew = round(abs(float(np.mean(standard**3))), 6)
        if skew > _LEAST_SKEW and len(np.unique(standard)) > 3:
            found[skew] = special.ndtri((stats.rankdata(standard) - 0.5) / len(x))
    return [found[key] for key in sorted(found, reverse=True)]


def _squares(columns: Floats) -> list[Floats]:
    """Square each distinct column of more than two values, in an order that its values fix."""
    found = {}
    for x in _varying(columns).T:
        standard = x / x.std()
        if len(np.unique(standard.round(8))) > 2:
            found[round(float(np.abs(standard).mean()), 8)] = np.minimum(standard**2, 9)
    return [found[key] for key in sorted(found, reverse=True)]


def _varying(columns: Floats) -> Floats:
    """Centre the columns, and drop those that vary only by rounding."""
    centred = columns - columns.mean(axis=0)
    return centred[:, centred.std(axis=0) > 1e-8 * np.abs(columns).max(axis=0, initial=0)]


def whiten(columns: Floats) -> Floats:
    """Give uncorrelated columns of unit variance that span the varying part of these."""
    varying = _varying(columns)
    left, values, _ = np.linalg.svd(varying / varying.std(axis=0), full_matrices=False)
    basis = left[:, values > _COLLINEAR * np.sqrt(len(columns))]
    # Any rotation spans the same. Fixing it by the span alone makes the errors drawn the same
    # whatever the regressors' order, signs and units.
    anchors = np.random.default_rng(0).standard_normal(basis.shape[::-1])
    turn, _, back = np.linalg.svd(basis.T @ anchors.T)
    return np.sqrt(len(columns)) * basis @ turn @ back
