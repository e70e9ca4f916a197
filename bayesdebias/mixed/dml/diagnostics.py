"""What a split shows about its learners and its folds' mixed models."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesdebias.mixed.linear.estimate import MixedFit
from bayesdebias.numerics import Bools, Floats, Groups, safe_scale


@dataclass(frozen=True)
class SplitEvidence:
    """One split's variance components, and the signs of trouble in it."""

    gamma: Floats
    sigma2: float
    rho: float
    squares: Floats  # (2, 2, p + 1): of [learner, training mean], [in all, within groups]
    left: Floats  # the share of each regressor's own variation that survives the adjustment
    boundary: float  # the share of folds with a boundary fit
    flat: bool
    decrement: float


def examine(
    data: Floats, adjusted: Floats, tests: Sequence[Bools], fits: Sequence[MixedFit], inner: Groups
) -> SplitEvidence:
    """Compare the learners with the training rows' mean, and average the folds' fits."""
    baseline = np.empty_like(data)
    for test in tests:
        baseline[:, test] = data[:, test] - data[:, ~test].mean(axis=1, keepdims=True)
    return SplitEvidence(
        gamma=np.mean([fit.gamma for fit in fits], axis=0),
        sigma2=float(np.mean([fit.sigma2 for fit in fits])),
        rho=float(np.mean([fit.rho for fit in fits])),
        squares=np.array([_squares(adjusted, inner), _squares(baseline, inner)]),
        left=own_squares(adjusted[:-1]) / own_squares(baseline[:-1]),
        boundary=float(np.mean([any(fit.optimum.singular) for fit in fits])),
        flat=any(fit.optimum.flat for fit in fits),
        decrement=max(fit.optimum.decrement for fit in fits),
    )


def own_squares(columns: Floats) -> Floats:
    """Find the sum of squares of each of ``columns`` (p, n) that the others do not explain."""
    sizes = np.sqrt(np.einsum("pn,pn->p", columns, columns))
    unit = columns / safe_scale(sizes)[:, None]
    values, vectors = np.linalg.eigh(unit @ unit.T)
    return sizes**2 / (vectors**2 / np.maximum(values, 1e-20)).sum(axis=1)


def _squares(errors: Floats, groups: Groups) -> Floats:
    within = errors - groups.spread(groups.sums(errors) / groups.sizes)
    return np.array([np.square(errors).sum(axis=1), np.square(within).sum(axis=1)])
