"""The default learner: a sparse penalised regression, then boosted trees on what it leaves.

Three things set it apart from one general-purpose learner per target.

* It learns g from Y - Xβ̃, for a first estimate β̃ from the training rows, and predicts Y by
  m_X β̃ + g. The error in m_X then cancels from Y's adjusted value, where it would otherwise pull
  the estimate towards zero.
* It fits g, and corrects m_X, in the metric of a random intercept. The second stage weights by
  V⁻¹, so that is where the errors count.
* It undersmooths g. What both fits miss biases β, whereas their noise is nearly uncorrelated.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesdebias.data import assign_folds
from bayesdebias.mixed.learner.basis import SKETCH, Basis, Features, Term
from bayesdebias.mixed.learner.candidates import SHORTLIST, RandomInterceptGLS
from bayesdebias.mixed.learner.selection import (
    SparseFit,
    fit_sparse,
    held_out_residuals,
    looks_curved,
)
from bayesdebias.numerics import Bools, Floats, Groups, Ints

MAX_TRAINING_ROWS = 50_000
_TRAINING_CELLS = 20_000_000
_PREDICTED_AT_ONCE = 20_000
_INNER_FOLDS = 3


@dataclass(frozen=True)
class _Trees:
    variables: Ints
    bins: int
    splits: Ints
    leaves: Floats

    def predict(self, basis: Basis) -> Floats:
        from bayesdebias.mixed.learner.trees import apply_trees

        return apply_trees(_binned(basis, self.variables, self.bins), self.splits, self.leaves)


def default_predictions(
    features: Features,
    data: Floats,
    allowed: Bools,
    test: Bools,
    groups: Ints,
    units: Ints,
    rng: np.random.Generator,
    products: bool,
    share: float,
    recall: Callable[[str, Callable[[], Any]], Any],
) -> Floats:
    """Predict [X, y]' on the ``test`` rows from the ``allowed`` ones.

    ``groups`` codes each row's innermost group, and ``units`` what a fold may not split. Without
    ``products``, g takes an interaction only on evidence, and no fit takes an index. If the
    allowed rows are only a ``share`` of the usual ones, g is undersmoothed as it would be on all.
    What does not depend on y is computed through ``recall``, which may remember it.
    """
    train = _training_rows(features, allowed, rng)
    basis = Basis(features, train)
    runs = Groups.of(groups[train])
    units = np.unique(units[train][runs.starts], return_inverse=True)[1]
    count = int(units.max()) + 1
    inner = runs.spread(assign_folds(count, min(_INNER_FOLDS, count), rng)[units])
    centre = data[:, train].mean(axis=1, keepdims=True)
    scale = data.std(axis=1, keepdims=True)
    *x, y = scaled = (data[:, train] - centre) / scale

    pooled = RandomInterceptGLS(basis, runs, units, 0.0, share)
    # Starting from least squares, adding a multiple of X to Y changes nothing but β.
    slope = _regress(scaled)
    of_x = recall("x", lambda: [_learn(pooled, target, inner, products) for target in x])
    first = [fit for fit, _ in of_x]
    first.append(fit_sparse(pooled, y - slope @ scaled[:-1], rounds=2, index=products))
    left = np.array([*x, y - slope @ scaled[:-1]]) - [fit.predict(basis) for fit in first]
    weighted = RandomInterceptGLS(basis, runs, units, _variance_ratio(left, runs), share)
    # The ridge holds β̃ still where the first fits leave a regressor next to nothing.
    ridge = 1e-3 * np.square(weighted.standardize(scaled[:-1])).mean(axis=1)
    quadratic = _quadratic(weighted, np.array([*x, y - slope @ scaled[:-1]])) if products else {}
    net = left
    if quadratic:  # an interaction that biased β̃ would come back through m_X β̃
        fits = [fit_sparse(weighted, rest, rounds=0, extra=quadratic) for rest in left]
        net = left - [fit.predict(basis) for fit in fits]
    slope += _regress(weighted.standardize(net), ridge)

    parts: list[list[SparseFit | _Trees]] = []
    for (fit, trees), rest in zip(of_x, left, strict=False):
        parts.append([fit, trees])
        if weighted.ratio > 0:
            parts[-1].append(fit_sparse(weighted, rest - trees.predict(basis)))
    # A term that predicts X is a likely confounder, so g may take it on weaker evidence.
    suggested = list(dict.fromkeys(term for fit in first for term in _to_share(fit)))
    partial = y - slope @ scaled[:-1]
    # Curvature can bias β only if both g and a regressor have some.
    curved = any(looks_curved(pooled, target) for target in x) and looks_curved(weighted, partial)
    extra = (weighted.bends if curved else {}) | quadratic
    g = fit_sparse(weighted, partial, suggested, extra=extra, index=products)
    parts.append([g, _boost(weighted, g, partial, inner)])

    rows = np.flatnonzero(test)
    chunks = []
    for at in range(0, len(rows), _PREDICTED_AT_ONCE):
        new = Basis(features, rows[at : at + _PREDICTED_AT_ONCE], basis)
        chunks.append(np.array([sum(part.predict(new) for part in target) for target in parts]))
    predicted = np.concatenate(chunks, axis=1)
    predicted[-1] += slope @ predicted[:-1]
    return centre + scale * predicted


def _learn(
    metric: RandomInterceptGLS, target: Floats, folds: Ints, index: bool
) -> tuple[SparseFit, _Trees]:
    fit = fit_sparse(metric, target, index=index)
    return fit, _boost(metric, fit, target, folds)


def _to_share(fit: SparseFit) -> Iterator[Term]:
    """List a fit's terms, but of an index only the lines: errors that two fits share bias β."""
    for term in fit.terms:
        yield from [Term("line", (j,)) for j in term.variables] if term.kind == "index" else [term]


def _quadratic(metric: RandomInterceptGLS, columns: Floats) -> dict[Term, float]:
    """Choose the products that g takes without evidence, for [X, y - Xβ̃]'.

    A group-level regressor has only the groups as evidence: too few to find every interaction that
    is large enough to bias its coefficient.
    """
    shared = np.append(metric.is_group_level(columns[:-1]), True)
    if not shared[:-1].any():
        return {}
    scores = [metric.relevance(column) for column in metric.standardize(columns[shared])]
    return metric.quadratic(np.max(scores, axis=0))


def _training_rows(features: Features, allowed: Bools, rng: np.random.Generator) -> Ints:
    rows = np.flatnonzero(allowed)
    width = SKETCH * len(features.values) + features.levels.sum()
    most = min(MAX_TRAINING_ROWS, max(_TRAINING_CELLS // width, 2000))
    return rows if len(rows) <= most else np.sort(rng.choice(rows, most, replace=False))


def _regress(columns: Floats, ridge: Floats | float = 0.0) -> Floats:
    """Regress the last of ``columns`` (k, n), of order one or less, on the others."""
    gram = columns @ columns.T / columns.shape[1]
    return np.linalg.solve(gram[:-1, :-1] + (ridge + 1e-12) * np.eye(len(gram) - 1), gram[:-1, -1])


def _variance_ratio(left: Floats, groups: Groups) -> float:
    """Estimate the variance between groups over that within, by analysis of variance."""
    residual = left[-1] - _regress(left, 1e-3) @ left[:-1]
    n = len(residual)
    means = groups.sums(residual) / groups.sizes
    if not 1 < groups.count < n:
        return 0.0
    within = np.square(residual - groups.spread(means)).sum() / (n - groups.count)
    between = groups.sizes @ (means - residual.mean()) ** 2 / (groups.count - 1)
    size = (n - groups.sizes @ groups.sizes / n) / (groups.count - 1)
    return float(np.clip((between / (within + 1e-20) - 1) / size, 0.0, 1e4))


def _boost(metric: RandomInterceptGLS, fit: SparseFit, target: Floats, folds: Ints) -> _Trees:
    """Boost on the sparse fit's residuals, for as long as held-out groups gain from it."""
    from bayesdebias.mixed.learner.trees import boost

    basis = metric.basis
    residuals = held_out_residuals(metric, fit, target, folds)
    scores = metric.relevance(metric.whiten(residuals.mean(axis=0)))
    variables = np.sort(metric.shortlist(scores, fit.terms)[:SHORTLIST])
    bins = int(np.clip(basis.count**0.5, 16, 200))
    binned = _binned(basis, variables, bins)
    splits, leaves = boost(binned, residuals, folds, metric.groups.codes, metric.shrink)
    return _Trees(variables, bins, splits, leaves / len(residuals))


def _binned(basis: Basis, variables: Ints, bins: int) -> Ints:
    return (basis.ranks[variables].T * bins).astype(np.uint8, order="C")
