"""Ridge regression on a few terms, chosen and penalised by their marginal likelihood.

Each term's coefficients are given a normal prior with a variance of its own. A term is kept if, at
its best variance, it raises the marginal likelihood by more than the price of having searched for
it. Rounds alternate between proposing terms from the residuals and judging them.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bayesdebias.mixed.learner.basis import Basis, Term
from bayesdebias.mixed.learner.candidates import RandomInterceptGLS, price, propose, propose_index
from bayesdebias.numerics import Floats, Ints

_PENALTIES = np.exp(np.arange(3.0, -19.0, -0.5))  # relative to a term's own sum of squares
_WIDE = 300  # only categories are wider; nearly orthogonal, they are spared an eigendecomposition
_CELLS_AT_ONCE = 500_000
_NOISE_FLOOR = 1e-10  # of the target's variance: keeps an exact fit from chasing rounding


@dataclass(frozen=True)
class SparseFit:
    """The chosen terms with their penalties and coefficients, one for each column."""

    terms: tuple[Term, ...]
    penalties: Floats
    coefficients: Floats
    intercept: float

    def predict(self, basis: Basis, coefficients: Floats | None = None) -> Floats:
        """Evaluate the fit, or other ``coefficients`` (..., k) on the same terms."""
        weights = self.coefficients if coefficients is None else coefficients
        out = np.full((*weights.shape[:-1], basis.count), self.intercept)
        at = 0
        for columns in map(basis.columns, self.terms):
            out += weights[..., at : at + len(columns)] @ columns
            at += len(columns)
        return out


def fit_sparse(
    metric: RandomInterceptGLS,
    target: Floats,
    suggested: Sequence[Term] = (),
    rounds: int = 12,
    extra: Mapping[Term, float] | None = None,
    index: bool = False,
) -> SparseFit:
    """Choose terms for ``target``; those ``suggested`` were found already, and cost less.

    With ``index``, one index may then replace them. The ``extra`` terms are added last at the given
    penalties, whatever the evidence.
    """
    y = metric.standardize(target[None])[0]
    forced = metric.forced
    active = dict(forced)
    weights, residual = _start(metric, y)
    tried: set[Term] = set()
    varies = y @ y > 1e-24 * (target @ target)
    for number in range(rounds if varies else 0):
        fresh = propose(metric, residual, weights, first=number == 0)
        listed = dict.fromkeys([*suggested, *fresh] if number == 0 else fresh)
        # A kernel is costly to judge, so one that has failed is not tried again.
        offered = [t for t in listed if t not in active and (t.kind != "kernel" or t not in tried)]
        if tried.issuperset(offered):
            break
        pool = TermSelector(metric, [*active, *offered], y, residual, suggested)
        before = set(active)
        active = pool.judge(active, forced)
        weights = pool.solve(active)
        residual = y - sum(weights[term] @ metric.columns(term) for term in active)
        tried.update(offered)
        if set(active) == before:
            break
    for term in propose_index(metric, y, [*active, *suggested]) if index and varies else []:
        # Judged afresh, since the terms that it would replace leave it little to explain.
        pool = TermSelector(metric, [*active, term], y, residual, suggested)
        rival = pool.judge(forced, forced)
        if term in rival and pool.evidence(rival) > pool.evidence(active):
            active = rival
            weights = pool.solve(active)
    if extra:
        # Added last, they undo the chosen terms' shrinkage without hiding any from the search.
        active |= extra
        weights = TermSelector(metric, list(active), y, residual, suggested).solve(active)
    penalties = [np.full(len(weights[term]), penalty) for term, penalty in active.items()]
    fit = SparseFit(
        tuple(active), np.hstack([[], *penalties]), np.hstack([[], *weights.values()]), 0.0
    )
    level = metric.mean(target - fit.predict(metric.basis))
    return SparseFit(fit.terms, fit.penalties, fit.coefficients, float(level))


def looks_curved(metric: RandomInterceptGLS, target: Floats) -> bool:
    """Say whether the bends, taken together, show any sign of improving on the plane."""
    if not metric.bends:
        return False
    y = metric.standardize(target[None])[0]
    pool = TermSelector(metric, [*metric.forced, *metric.bends], y, _start(metric, y)[1], ())
    return len(pool.judge(metric.forced, metric.forced)) > len(metric.forced)


def _start(metric: RandomInterceptGLS, y: Floats) -> tuple[dict[Term, Floats], Floats]:
    """Fit the forced terms alone, giving their coefficients and the residual."""
    weights = {}
    for term, penalty in metric.forced.items():
        columns = metric.columns(term)
        gram = columns @ columns.T + penalty * np.eye(len(columns))
        weights[term] = np.linalg.solve(gram, columns @ y)
        y = y - weights[term] @ columns
    return weights, y


def held_out_residuals(
    metric: RandomInterceptGLS, fit: SparseFit, target: Floats, folds: Ints
) -> Floats:
    """Refit the chosen terms without each inner fold, and give all rows' residuals, (folds, n)."""
    count = int(folds.max()) + 1
    coefficients = np.zeros((count, len(fit.penalties)))
    if fit.terms:
        columns = np.concatenate([metric.columns(term) for term in fit.terms])
        y = metric.standardize(target[None])[0]
        for k in range(count):
            part = columns[:, folds != k]
            gram = part @ part.T + np.diag(fit.penalties)
            coefficients[k] = np.linalg.solve(gram, part @ y[folds != k])
    residuals = target - fit.predict(metric.basis, coefficients)
    return residuals - metric.mean(residuals)[:, None]


class _Merit(NamedTuple):
    """What a term adds to the log marginal likelihood, less its price, at its best penalty."""

    net: float
    plain: float  # as if rows were independent: the better guide to which of two terms fits best
    penalty: float


class TermSelector:
    """The cross-products of the terms under review."""

    def __init__(
        self,
        metric: RandomInterceptGLS,
        terms: Sequence[Term],
        y: Floats,
        residual: Floats,
        suggested: Sequence[Term],
    ) -> None:
        blocks = [metric.columns(term) for term in terms]
        ends = np.cumsum([len(block) for block in blocks])
        starts = np.append(0, ends[:-1])
        columns = np.concatenate([*blocks, y[None]])
        self.gram = columns @ columns.T
        self.nobs = len(y)
        self.index = {t: np.arange(a, b) for t, a, b in zip(terms, starts, ends, strict=True)}
        self.floor = _NOISE_FLOOR * self.gram[-1, -1]
        sizes = np.add.reduceat(self.gram.diagonal()[:-1], starts)
        at_once = max(_CELLS_AT_ONCE // len(y), 1)
        parts = np.split(columns[:-1], range(at_once, ends[-1], at_once))
        spread = np.concatenate([metric.score_variance(part, residual) for part in parts])
        spread = np.add.reduceat(spread, starts)
        expected = sizes * (residual @ residual + self.floor) / len(y)
        # Rows of one group, or of unequal variance, carry less evidence than their number suggests.
        # With few groups the sandwich estimate is noisy, so Moulton's factor is its floor.
        between = np.add.reduceat(np.square(metric.groups.sums(columns[:-1])).sum(axis=1), starts)
        moulton = 1 + metric.correlation(residual) * np.maximum(between / (sizes + 1e-300) - 1, 0)
        inflation = np.maximum(spread / (expected + 1e-300), moulton)
        self.inflation = dict(zip(terms, inflation, strict=True))
        self.size = dict(zip(terms, sizes, strict=True))
        count = len(metric.basis.values)
        self.price = {term: 0.1 if term in suggested else price(term, count) for term in terms}
        self._factored: tuple[dict[Term, float], Ints, Floats] | None = None

    def judge(self, active: dict[Term, float], forced: Collection[Term]) -> dict[Term, float]:
        """Admit the new terms from the most promising down, then review all that are in."""
        active = dict(active)
        merits = {t: self._merit(t, active) for t in self.index if t not in active}
        hopeful = [term for term, merit in merits.items() if merit.net > 0]
        # Rounded, the merits of two terms with the same columns tie, and the first is taken.
        for term in sorted(hopeful, key=lambda term: -round(merits[term].plain, 5)):
            self._review(term, active)
        for term in [t for t in active if t not in forced] if hopeful else []:
            self._review(term, active)
        return active

    def solve(self, active: dict[Term, float]) -> dict[Term, Floats]:
        """Find each active term's coefficients."""
        if not active:
            return {}
        rows, lower = self._factor(active)
        solution = np.empty(len(self.gram))
        solution[rows] = lapack.dpotrs(lower, self.gram[rows, -1], lower=True)[0]
        return {term: solution[self.index[term]] for term in active}

    def evidence(self, active: dict[Term, float]) -> float:
        """Give the log marginal likelihood of a set of terms, less their prices."""
        left = self.gram[-1, -1]
        cost = sum(self.price[term] for term in active)
        if active:
            rows, lower = self._factor(active)
            left -= np.square(lapack.dtrtrs(lower, self.gram[rows, -1], lower=True)[0]).sum()
            cost += np.log(lower.diagonal()).sum()
            cost -= sum(len(self.index[t]) * np.log(penalty) for t, penalty in active.items()) / 2
        return float(-self.nobs / 2 * np.log(max(left, self.floor)) - cost)

    def _review(self, term: Term, active: dict[Term, float]) -> None:
        active.pop(term, None)
        merit = self._merit(term, active)
        if merit.net > 0:
            active[term] = merit.penalty

    def _merit(self, term: Term, others: dict[Term, float]) -> _Merit:
        if self.size[term] < 1e-12 * self.nobs:
            return _Merit(-1.0, -1.0, np.inf)
        own = np.append(self.index[term], -1)
        across = self.gram[own]
        left = across[:, own]
        if others:
            rows, lower = self._factor(others)
            explained = lapack.dtrtrs(lower, across[:, rows].T, lower=True)[0]
            left = left - explained.T @ explained
        spread = left.diagonal()[:-1]
        moments = left[-1, :-1]
        if 1 < len(spread) <= _WIDE:
            spread, axes = np.linalg.eigh(left[:-1, :-1])
            moments = moments @ axes
        penalties = self.size[term] / len(spread) * _PENALTIES
        widened = np.maximum(spread, 0.0) + penalties[:, None]
        share = (1 / widened) @ moments**2 / (max(left[-1, -1], 0.0) + self.floor)
        fit = -self.nobs / 2 * np.log(np.maximum(1 - share, _NOISE_FLOOR))
        cost = np.log(widened / penalties[:, None]).sum(axis=1) / 2 + self.price[term]
        gains = fit / self.inflation[term] - cost
        best = gains.argmax()
        return _Merit(gains[best], fit[best] - cost[best], penalties[best])

    def _factor(self, active: dict[Term, float]) -> tuple[Ints, Floats]:
        if self._factored is None or self._factored[0] != active:
            parts = [self.index[term] for term in active]
            rows = np.concatenate(parts)
            matrix = self.gram.take(rows, 0).take(rows, 1)
            matrix.flat[:: len(rows) + 1] += np.repeat(list(active.values()), list(map(len, parts)))
            self._factored = (
                dict(active),
                rows,
                lapack.dpotrf(matrix.T, True, overwrite_a=True)[0],
            )
        return self._factored[1:]
