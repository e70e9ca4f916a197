"""What a split shows about its learners, and about the assumptions of its mixed models."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from bayesdebias.mixed.dml.linearised import fold_influence
from bayesdebias.mixed.linear.estimate import MixedFit
from bayesdebias.mixed.linear.inference import clustered, least_squares_influence
from bayesdebias.mixed.linear.structure import Nesting
from bayesdebias.numerics import Bools, Floats, Groups, Ints, group_sums, safe_scale

_COLLINEAR = 1e-10  # a share of a sum of squares that is only rounding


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


@dataclass(frozen=True)
class MundlakTest:
    """What adding the regressors' group means to the model would show."""

    pvalues: Floats  # of each mean
    change: Floats  # in β


@dataclass(frozen=True)
class Shift:
    """How far other learners move a split's β."""

    change: Floats
    by_unit: Floats  # (units, p): each one's part in the error of that change


def group_means(nesting: Nesting, x: Floats, levels: Mapping[int, int]) -> Floats:
    """Average some of (p, n), each within the groups of its own level."""
    chosen = [(x[j], nesting.levels[level].groups) for j, level in levels.items()]
    return np.array([groups.spread(groups.sums(one) / groups.sizes) for one, groups in chosen])


def mundlak_test(white: Floats, means: Floats, units: Ints) -> MundlakTest | None:
    """Test whether the whitened group ``means`` explain the outcome, given X (Mundlak 1978).

    They do if the random effects are related to X. None where the groups are too few to tell.
    """
    x, y = white[:-1], white[-1]
    wider = np.vstack([x, means])
    collinear = (own_squares(wider) <= _COLLINEAR * np.square(wider).sum(axis=1)).any()
    if collinear or 2 * len(means) > units.max():
        return None
    influence = least_squares_influence(wider)
    coefficients = y @ influence
    cov, dof = clustered(np.vstack([wider, y]), influence, coefficients, units, small_sample=True)
    pvalues = 2 * stats.t.sf(np.abs(coefficients) / safe_scale(np.sqrt(cov.diagonal())), dof)
    return MundlakTest(pvalues[len(x) :], coefficients[: len(x)] - y @ least_squares_influence(x))


def shift(white: Floats, other: Floats, tests: Sequence[Bools], units: Ints) -> Shift | None:
    """Compare β from two whitened adjustments of [X, y]'; None if the other leaves X nothing."""
    left = np.min([own_squares(other[:-1, test]) for test in tests], axis=0)
    if (left <= _COLLINEAR * np.square(white[:-1]).sum(axis=1)).any():
        return None
    betas = []
    scores = []
    for columns in (white, other):
        influence = fold_influence(columns[:-1], tests)
        betas.append(columns[-1] @ influence)
        scores.append(influence * (np.append(-betas[-1], 1.0) @ columns)[:, None])
    return Shift(betas[1] - betas[0], group_sums(scores[1] - scores[0], units))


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
