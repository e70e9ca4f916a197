"""Algorithm 1 of Emmenegger and Bühlmann, on arrays."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesdebias._errors import ConvergenceError, IdentificationError
from bayesdebias.mixed.dml.learners import Learners
from bayesdebias.mixed.linear.estimate import MixedFit, estimate
from bayesdebias.mixed.linear.structure import Nesting
from bayesdebias.numerics import Bools, Floats, Groups, Ints, meat, stream

DETAILED_SPLITS = 10  # only these return values per row, so that memory does not grow with more


@dataclass(frozen=True)
class CrossFitting:
    """What every split shares."""

    structure: Nesting
    data: Floats  # [X, y]', (p + 1, n)
    learners: Learners
    clusters: Ints | None  # per outermost group
    folds: Ints  # (splits, outermost groups)
    seed: int


@dataclass(frozen=True)
class RowValues:
    """One split's values per row and per group."""

    g: Floats
    residuals: Floats
    effects: list[Floats]


@dataclass(frozen=True)
class SplitFit:
    """One pass through steps 2 to 9."""

    beta: Floats
    cov: Floats
    gamma: Floats
    sigma2: float
    rho: float
    squares: Floats  # (2, 2, p + 1): of [learner, training mean], [in all, within groups]
    left: Floats  # the share of each regressor's own variation that survives the adjustment
    boundary: float  # the share of folds with a boundary fit
    flat: bool
    decrement: float
    messages: list[str]
    detail: RowValues | None


def run_split(problem: CrossFitting, number: int) -> SplitFit:
    """Adjust each fold with learners trained on the others, and fit a mixed model to it."""
    structure = problem.structure
    data = problem.data
    top = problem.structure.top
    inner = structure.levels[0].groups
    folds = top.spread(problem.folds[number])
    units = top.codes if problem.clusters is None else top.spread(problem.clusters)
    tests = [folds == k for k in range(folds.max() + 1)]
    adjusted = np.empty_like(data)
    baseline = np.empty_like(data)
    messages = []
    for k, test in enumerate(tests):
        rng = stream(problem.seed, 2, number, k)
        predicted, said = problem.learners.predict(data, test, inner, units, rng)
        adjusted[:, test] = data[:, test] - predicted
        baseline[:, test] = data[:, test] - data[:, ~test].mean(axis=1, keepdims=True)
        messages += said
    fits = [_fit_fold(problem, adjusted[:, test], test) for test in tests]
    beta = np.mean([fit.beta for fit in fits], axis=0)  # equation (7)
    cov = np.sum([fit.cov for fit in fits], axis=0) / len(fits) ** 2
    detail = None
    if problem.clusters is not None or number < DETAILED_SPLITS:
        influence, residuals, effects = _predict(structure, fits, tests, beta)
        if problem.clusters is not None:
            # Scores at the split's β, not each fold's own, stay valid with one cluster per fold.
            cov = meat(influence / len(fits), units)
        if number < DETAILED_SPLITS:
            detail = RowValues(np.append(-beta, 1.0) @ (data - adjusted), residuals, effects)
    return SplitFit(
        beta,
        cov,
        np.mean([fit.gamma for fit in fits], axis=0),
        float(np.mean([fit.sigma2 for fit in fits])),
        float(np.mean([fit.rho for fit in fits])),
        np.array([_squares(adjusted, inner), _squares(baseline, inner)]),
        own_squares(adjusted[:-1]) / own_squares(baseline[:-1]),
        float(np.mean([any(fit.optimum.singular) for fit in fits])),
        any(fit.optimum.flat for fit in fits),
        max(fit.optimum.decrement for fit in fits),
        messages,
        detail,
    )


def aggregate(betas: Floats, covs: Floats) -> tuple[Floats, Floats, str]:
    """Combine splits (steps 11 and 12), adding each one's distance from the median to its variance.

    An element-wise median need not be positive definite; the mean then takes its place.
    """
    beta = np.median(betas, axis=0)
    widened = covs + np.einsum("si,sj->sij", betas - beta, betas - beta)
    cov = np.median(widened, axis=0)
    sd = np.sqrt(cov.diagonal())
    if np.linalg.eigvalsh(cov / np.outer(sd, sd)).min() > 1e-10:
        return beta, cov, "median"
    return beta, widened.mean(axis=0), "mean"


def own_squares(columns: Floats) -> Floats:
    """Find the sum of squares of each of ``columns`` (p, n) that the others do not explain."""
    sizes = np.sqrt(np.einsum("pn,pn->p", columns, columns))
    unit = columns / np.where(sizes > 0, sizes, 1.0)[:, None]
    values, vectors = np.linalg.eigh(unit @ unit.T)
    return sizes**2 / (vectors**2 / np.maximum(values, 1e-20)).sum(axis=1)


def _fit_fold(problem: CrossFitting, adjusted: Floats, test: Bools) -> MixedFit:
    """Fit equation (3) by maximum likelihood, without an intercept."""
    shares = own_squares(adjusted) / (test.sum() * problem.data.var(axis=1))
    if shares[:-1].min() < 1e-20:
        raise IdentificationError(
            f"The adjustment leaves {problem.learners.names[shares[:-1].argmin()]!r} no variation: "
            "it is a function of the adjustment variables, so g can absorb any coefficient. Remove "
            "it, or the adjustment variables that determine it."
        )
    if shares[-1] < 1e-20:
        raise IdentificationError(
            f"The outcome {problem.learners.names[-1]!r} is predicted perfectly once adjusted. "
            "Remove the adjustment variables that are made from it."
        )
    try:
        return estimate(problem.structure.take(test), adjusted, reml=False)
    except (ConvergenceError, IdentificationError) as error:
        raise type(error)(f"In a fold of {test.sum():,} rows: {error}") from None


def _predict(
    structure: Nesting, fits: Sequence[MixedFit], tests: Sequence[Bools], beta: Floats
) -> tuple[Floats, Floats, list[Floats]]:
    """Gather the folds' influence values, residuals and random effects in the order of the rows."""
    parts = [fit.predict(beta) for fit in fits]
    influence = np.empty((len(tests[0]), len(beta)))
    residuals = np.empty(len(tests[0]))
    effects = [
        np.empty((*effect.shape[:2], level.groups.count))
        for effect, level in zip(parts[0].effects, structure.levels, strict=True)
    ]
    for fit, part, test in zip(fits, parts, tests, strict=True):
        influence[test] = fit.influence(part)
        residuals[test] = part.residuals
        for whole, effect, level in zip(effects, part.effects, structure.levels, strict=True):
            whole[..., test[level.groups.starts]] = effect
    return influence, residuals, effects


def _squares(errors: Floats, groups: Groups) -> Floats:
    within = errors - groups.spread(groups.sums(errors) / groups.sizes)
    return np.array([np.square(errors).sum(axis=1), np.square(within).sum(axis=1)])
