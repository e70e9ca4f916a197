"""Least squares under a random intercept, and the terms worth trying in it."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from bayesdebias.mixed.learner.basis import SKETCH, Basis, Memo, Term
from bayesdebias.mixed.learner.index import fit_index, index_inputs
from bayesdebias.numerics import Bools, Floats, Groups, Ints

SHORTLIST = 30  # variables searched for boxes and trees
_CURVES = 10  # variables, pairs and boxes proposed in one round
_PAIRS = 3
_BOXES = 2
_PAIRED = 12  # variables searched for interactions
_DEGREE = 4  # functions of each variable in the search for interactions
# A column costs about one over the number of rows, in relative noise. Together:
_PLANE_COST = 0.25  # the most that a line in every variable may cost
_BENDS_COST = 0.2  # the most that those lines and the curved columns may cost
_QUADRATIC_COST = 0.15  # the most that the squares and products of group-level variables may cost
_MOST_QUADRATIC = 12  # variables, which bounds the time
_GROUP_LEVEL = 0.8  # the share of its variance between groups at which a column counts as theirs
_ROWS_PER_LINE = 20  # fewer leave too little evidence to choose any other term
_ALWAYS_LINES = 3  # this many variables get their lines in any sample
_PLANE_PENALTY = 0.3  # in rows: only enough to survive collinear variables
_BENDS_PENALTY = 2.0
_MOST_BENDS = 120  # columns in all, which bounds the time
_MOST_BENDS_EACH = 6
_KERNEL_VARIABLES = 6  # in more dimensions the landmarks are too sparse
_INDEX_VARIABLES = 8  # one index seldom holds the effects of more
_JUMP = 0.1  # the peak that noise leaves after a curve of about eight waves
_APART = ("levels", "bends", "quadratic")  # their variables are no sign of relevance or interaction


class RandomInterceptGLS:
    """The inner product of V⁻¹, where V = I + ratio 11' within each group."""

    def __init__(
        self, basis: Basis, groups: Groups, units: Ints, ratio: float, share: float
    ) -> None:
        """Take ``units``, a code per group, as independent of each other.

        The rows are a ``share`` of the sample that decides which terms are afforded unasked.
        """
        self.share = share
        self.basis = basis
        self.groups = groups
        self.ratio = ratio
        self.shrink = ratio / (1 + groups.sizes * ratio)  # V⁻¹ = I - shrink 11'
        self._kept = 1 / np.sqrt(1 + groups.sizes * ratio)  # of a group's mean, by whitening
        self._weights = self._kept**2 / (self._kept**2 @ groups.sizes)
        self._by_unit = np.argsort(units, kind="stable")
        self._units = Groups.of(units)
        self._made = Memo()
        self._margins: tuple[tuple[int, ...], Floats] | None = None

    def mean(self, values: Floats) -> Floats:
        """Find the generalised least-squares mean of (..., n)."""
        return self.groups.sums(values) @ self._weights

    def whiten(self, values: Floats) -> Floats:
        """Multiply (..., n) by the symmetric root of V⁻¹."""
        if self.ratio == 0:
            return values
        removed = (1 - self._kept) / self.groups.sizes
        return values - self.groups.spread(self.groups.sums(values) * removed)

    def standardize(self, values: Floats) -> Floats:
        """Centre and whiten (k, n), so that plain least squares needs no intercept."""
        return self.whiten(values - self.mean(values)[:, None])

    def columns(self, term: Term) -> Floats:
        """Give a term's standardised columns."""
        return self._made.get(term, lambda term: self.standardize(self.basis.columns(term)))

    @cached_property
    def forced(self) -> dict[Term, float]:
        """The plane with a slight penalty, if the rows can afford it; otherwise nothing.

        Leaving out a confounder too weak to be chosen biases β, while fitting a useless variable
        only adds noise.
        """
        rows = self.basis.count / self.share
        few = len(self.basis.values) <= max(rows / _ROWS_PER_LINE, _ALWAYS_LINES)
        if few and self._costs.sum() <= _PLANE_COST:
            return {Term("plane"): _PLANE_PENALTY / (1 + self.ratio)}
        return {}

    @cached_property
    def bends(self) -> dict[Term, float]:
        """As many curved columns per variable as the rows can afford beside the plane."""
        bent = np.flatnonzero(self.basis.features.distinct > 2)
        if not self.forced or not len(bent):
            return {}
        affordable = (_BENDS_COST - self._costs.sum()) / self._costs[bent].sum()
        width = int(min(affordable, _MOST_BENDS / len(bent), _MOST_BENDS_EACH) + 1e-6)
        term = Term("bends", tuple(bent.tolist()), width=width)
        return {term: _BENDS_PENALTY / (1 + self.ratio)} if width > 0 else {}

    def is_group_level(self, values: Floats) -> Bools:
        """Mark those of (k, n) that vary between groups and hardly within them."""
        centred = values - values.mean(axis=1, keepdims=True)
        between = np.square(self.groups.sums(centred)) @ (1 / self.groups.sizes)
        repeated = self.groups.count < _GROUP_LEVEL * values.shape[1]  # else every column passes
        return repeated & (between > _GROUP_LEVEL * np.square(centred).sum(axis=1))

    def quadratic(self, scores: Floats) -> dict[Term, float]:
        """Give the squares and products of as many group-level variables as the groups afford.

        The variables with the highest ``scores`` come first.
        """
        shared = np.flatnonzero(self.is_group_level(self.basis.values))
        columns = _QUADRATIC_COST * self.groups.count / self.share
        count = min(int((math.sqrt(1 + 8 * columns) - 1) / 2), _MOST_QUADRATIC, len(shared))
        if count < 2:
            return {}
        chosen = shared[np.argsort(-np.round(scores[shared], 6), kind="stable")[:count]]
        term = Term("quadratic", tuple(sorted(chosen.tolist())))
        return {term: _BENDS_PENALTY / (1 + self.ratio)}

    @cached_property
    def _costs(self) -> Floats:
        """The relative noise that a column in each variable adds; more if groups share a value."""
        values = self.basis.values - self.basis.values.mean(axis=1, keepdims=True)
        between = np.square(self.groups.sums(values)).sum(axis=1)
        repeats = np.maximum(between / (np.square(values).sum(axis=1) + 1e-12), 1.0)
        return repeats * self.share / self.basis.count

    def correlation(self, residual: Floats) -> float:
        """Estimate the correlation of two residuals of one group."""
        squares = residual @ residual + 1e-300
        sizes = self.groups.sizes
        products = np.square(self.groups.sums(residual)).sum() - squares
        return float(
            np.clip(products / squares * len(residual) / max(sizes @ (sizes - 1), 1), 0, 1)
        )

    def score_variance(self, columns: Floats, residual: Floats) -> Floats:
        """Estimate the variance of each column's product with the residual, from whole units."""
        scores = self._units.sums(self.groups.sums(columns * residual)[:, self._by_unit])
        sizes = self._units.sums(self.groups.sizes[self._by_unit])
        return np.square(scores - np.outer(scores.sum(axis=1), sizes / len(residual))).sum(axis=1)

    def relevance(self, residual: Floats) -> Floats:
        """Score each variable, on a normal scale, by how much its sketch explains."""
        sketch, inverse_root = self._sketch
        scores = (inverse_root @ (sketch @ residual)[:, :, None])[:, :, 0]
        chi2 = np.cumsum(scores**2, axis=1) / (np.mean(residual**2) + 1e-300)
        return _normal_scale(chi2, np.arange(1, SKETCH + 1)).max(axis=1)

    def shortlist(self, scores: Floats, terms: Mapping[Term, Floats] | tuple[Term, ...]) -> Ints:
        """Rank the variables: those in use first, then by score."""
        bonus = np.zeros(len(scores))
        bonus[[j for term in terms if term.kind not in _APART for j in term.variables]] = 1e3
        return np.argsort(-np.round(scores + bonus, 6), kind="stable")

    def margins(self, which: tuple[int, ...]) -> Floats:
        """Give the first few orthonormal functions of each of these variables, stacked."""
        if self._margins is None or self._margins[0] != which:
            raw = self.basis.sketch[list(which), :_DEGREE]
            raw -= raw.mean(axis=2, keepdims=True)
            gram = raw @ raw.mT / raw.shape[2] + 1e-2 * np.eye(_DEGREE)
            self._margins = which, np.concatenate(np.linalg.inv(np.linalg.cholesky(gram)) @ raw)
        return self._margins[1]

    @cached_property
    def _sketch(self) -> tuple[Floats, Floats]:
        raw = self.basis.sketch
        sketch = self.standardize(raw.reshape(-1, raw.shape[2])).reshape(raw.shape)
        gram = sketch @ sketch.mT + 1e-6 * raw.shape[2] / (1 + self.ratio) * np.eye(SKETCH)
        return sketch, np.linalg.inv(np.linalg.cholesky(gram))


def price(term: Term, variables: int) -> float:
    """Give the gain in log likelihood that the best of so many useless terms rarely reaches.

    The best of m useless terms gains about log m, so each variable that is chosen costs that, and
    a box pays for choosing each cut too. The manual lists these prices.
    """
    choice = math.log(variables)
    if term.kind == "box":
        return 1 + len(term.variables) * (choice + 2.5)
    if term.kind in ("product", "surface"):
        return 1 + len(term.variables) * choice
    if term.kind in ("plane", "levels", "bends"):
        return 0.1
    if term.kind == "index":
        # Its weights were fitted to the same rows. It must cost more than its variables' lines.
        return len(term.variables) * (6 + 1.4 * max(choice - 1, 0.0))
    if term.kind == "kernel":
        return 1.0
    # A curve in the rank goes flat in the tails, where few rows show the cost of that.
    return 0.1 + 1.4 * max(choice - 1, 0.0) + 4.0 * (term.kind == "ranked")


def propose(
    metric: RandomInterceptGLS, residual: Floats, active: Mapping[Term, Floats], first: bool
) -> list[Term]:
    """List the terms that a rough look at the whitened ``residual`` finds promising."""
    features = metric.basis.features
    scores = metric.relevance(residual)
    count = len(scores)
    terms = list[Term]()
    # The bars below are about the largest score among as many useless candidates. They only save
    # time: a term is admitted by its price.
    bar = -np.inf if first and count <= _ALWAYS_LINES else math.sqrt(0.5 + 1.2 * math.log(count))
    for j in np.argsort(-np.round(scores, 6), kind="stable")[:_CURVES].tolist():
        if scores[j] > bar:
            terms.append(Term("line", (j,)))
            if features.distinct[j] > 2:
                terms += [Term("product", (j, j)), Term("curve", (j,)), Term("ranked", (j,))]
    terms += [Term("plane")] * (count > 2)
    terms += [Term("levels", (c,)) for c in range(len(features.levels))]
    ranked = metric.shortlist(scores, active)
    pairs = _pairs(metric, residual, np.sort(ranked[:_PAIRED]))
    terms += [Term(kind, pair) for pair in pairs for kind in ("product", "surface")]
    terms += _triple(metric, residual, np.sort(ranked[:_PAIRED])) + _kernel(active)
    terms += _jumps(metric, residual, np.sort(ranked[:_PAIRED]))
    return terms + _boxes(metric, residual, active, np.sort(ranked[:SHORTLIST]), pairs[:1])


def propose_index(metric: RandomInterceptGLS, y: Floats, terms: Sequence[Term]) -> list[Term]:
    """Fit an index to the standardised ``y``, in the variables of ``terms`` and any that show."""
    used = [term.variables for term in terms if term.kind not in _APART]
    shown = metric.relevance(y) > math.sqrt(3 + 2 * math.log(len(metric.basis.values)))
    which = sorted(set(np.flatnonzero(shown).tolist()).union(*used))
    if not 2 <= len(which) <= _INDEX_VARIABLES:
        return []
    inputs = index_inputs(metric.basis.values[which], metric.basis.ranks[which])
    weights = fit_index(inputs, y, metric.standardize)
    return [Term("index", tuple(which), weights=tuple(weights.tolist()))]


def _pairs(metric: RandomInterceptGLS, residual: Floats, which: Ints) -> list[tuple[int, int]]:
    """Find the pairs of variables whose low-order products correlate with the residual."""
    if len(which) < 2:
        return []
    weighted = metric.whiten(residual)
    flat = metric.margins(tuple(which.tolist()))
    moments = ((flat * weighted) @ flat.T).reshape(len(which), _DEGREE, len(which), _DEGREE)
    squares = moments**2 / (weighted @ weighted + 1e-300)
    scores = np.maximum(
        _normal_scale(squares[:, 0, :, 0], 1), _normal_scale(squares.sum(axis=(1, 3)), _DEGREE**2)
    )
    rows, columns = np.nonzero(which[:, None] < which)
    scores = np.round(scores[rows, columns], 6)
    return [
        (int(which[rows[k]]), int(which[columns[k]]))
        for k in np.argsort(-scores, kind="stable")[:_PAIRS]
        if scores[k] > math.sqrt(3 + 2 * math.log(len(scores)))
    ]


def _triple(metric: RandomInterceptGLS, residual: Floats, which: Ints) -> list[Term]:
    """Propose the best product of three variables, of which their pairs may show no sign."""
    if len(which) < 3:
        return []
    weighted = metric.whiten(residual)
    lines = metric.margins(tuple(which.tolist()))[::_DEGREE]
    rows, columns = np.nonzero(which[:, None] < which)
    moments = lines[rows] * lines[columns] @ (lines * weighted).T
    squares = moments**2 / (weighted @ weighted + 1e-300) * (which[columns, None] < which)
    pair, third = np.unravel_index(np.round(squares, 6).argmax(), squares.shape)
    if squares[pair, third] < 6 + 6 * math.log(len(which)):
        return []
    return [Term("product", tuple(which[[rows[pair], columns[pair], third]].tolist()))]


def _kernel(active: Mapping[Term, Floats]) -> list[Term]:
    """Propose a kernel in the largest set of variables that interactions tie together."""
    sets: list[set[int]] = []
    for term in active:
        if term.kind not in _APART and len(set(term.variables)) > 1:
            joined = set(term.variables).union(*(s for s in sets if s & set(term.variables)))
            sets = [s for s in sets if not s & joined] + [joined]
    largest = max(sets, key=len, default=set())
    return (
        [Term("kernel", tuple(sorted(largest)))] if 2 <= len(largest) <= _KERNEL_VARIABLES else []
    )


def _jumps(metric: RandomInterceptGLS, residual: Floats, which: Ints) -> list[Term]:
    """Propose steps that a curve has smoothed over: the residuals' running sum peaks there."""
    weighted = metric.whiten(residual)
    order = metric.basis.order[which]
    ranks = metric.basis.ranks[which[:, None], order]
    peaks = np.cumsum(weighted[order[:, :-1]], axis=1) ** 2 * (np.diff(ranks) > 0)
    peaks = np.round(peaks / (weighted @ weighted + 1e-300), 9)
    return [
        Term("box", (int(j),), (1.0,), (float(sorted_ranks[at] + sorted_ranks[at + 1]) / 2,))
        for j, sorted_ranks, peak, at in zip(
            which, ranks, peaks.max(1), peaks.argmax(1), strict=True
        )
        if peak > _JUMP
    ]


def _boxes(
    metric: RandomInterceptGLS,
    residual: Floats,
    active: Mapping[Term, Floats],
    which: Ints,
    pairs: list[tuple[int, int]],
) -> list[Term]:
    """Propose new boxes, and for those in use, better cuts and their parts."""
    from bayesdebias.mixed.learner.trees import grow_box

    basis = metric.basis
    target = metric.whiten(residual)
    cost = (2 * math.log(len(basis.values)) + 5) * np.mean(target**2)

    def grow(target: Floats, start: Any, among: Any) -> Floats:
        start = np.array(start, dtype=float).reshape(-1, 3)
        return grow_box(basis.ranks, basis.order, np.unique(among), target, start, cost)

    found = []
    for term, weight in active.items():
        if term.kind == "box":
            partial = target + metric.whiten(weight @ metric.columns(term))
            box = np.column_stack([term.variables, term.sides, term.cuts])
            found.append(grow(partial, box, term.variables))
            for c in range(len(box) if len(box) > 1 else 0):
                found += [box[c : c + 1], np.delete(box, c, 0)]
    for i, j in pairs:  # opposite quadrants may cancel in each variable alone
        found += [grow(target, [[i, s, s / 2], [j, s, s / 2]], [i, j]) for s in (1, -1)]
    for _ in range(_BOXES):
        box = grow(target, [], which)
        if not len(box):
            break
        found += [box, box[:1], grow(target, box[:1] * [1, -1, -1], which)]
        inside = basis.columns(_as_term(box))[0]
        inside = inside - inside.mean()
        target = target - inside * (inside @ target) / (inside @ inside)
    return [_as_term(box) for box in found]


def _as_term(box: Floats) -> Term:
    if len(box) == 1:  # a step and its opposite are one term
        box = box * [1, box[0, 1], box[0, 1]]
    variables, sides, cuts = zip(*sorted(box.tolist()), strict=True)
    return Term("box", tuple(map(int, variables)), sides, cuts)


def _normal_scale(chi2: Floats, dof: Ints | int) -> Floats:
    """Turn chi-squared statistics into roughly standard normal ones (Wilson and Hilferty)."""
    variance = 2 / (9 * dof)
    return (np.cbrt(chi2 / dof) - 1 + variance) / np.sqrt(variance)
