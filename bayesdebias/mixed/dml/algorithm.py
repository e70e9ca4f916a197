"""Algorithm 1 of Emmenegger and Bühlmann, on arrays."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesdebias._errors import ConvergenceError, IdentificationError
from bayesdebias.mixed.dml.diagnostics import SplitEvidence, examine, own_squares
from bayesdebias.mixed.dml.learners import Learners
from bayesdebias.mixed.linear.estimate import MixedFit, estimate
from bayesdebias.mixed.linear.structure import Nesting
from bayesdebias.numerics import Bools, Floats, Ints, meat, parallel_map, stream

DETAILED_SPLITS = 10  # only these return values per row, so that memory does not grow with more
_NOTHING = 1e-20  # a share of a variance that is only rounding


@dataclass(frozen=True)
class CrossFitting:
    """What every split shares."""

    structure: Nesting
    data: Floats  # [X, y]', (p + 1, n)
    learners: Learners
    clusters: Ints | None  # per outermost group
    folds: Ints  # (splits, outermost groups)
    seed: int

    @property
    def units(self) -> Ints:
        """Code for each row what a fold may not split: its cluster, or its outermost group."""
        top = self.structure.top
        return top.codes if self.clusters is None else top.spread(self.clusters)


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
    evidence: SplitEvidence
    messages: list[str]  # what the learners warned about
    detail: RowValues | None


@dataclass(frozen=True)
class CrossFit:
    """The output of Algorithm 1."""

    beta: Floats
    cov: Floats
    rule: str  # how the splits' covariances were combined
    splits: list[SplitFit]


def cross_fit(problem: CrossFitting, n_jobs: int | None, progress: bool) -> CrossFit:
    """Run Algorithm 1."""
    splits = parallel_map(
        functools.partial(run_split, problem),
        range(len(problem.folds)),
        n_jobs=n_jobs,
        progress=progress,
        description="Cross-fitting",
    )
    betas = np.array([split.beta for split in splits])
    covs = np.array([split.cov for split in splits])
    return CrossFit(*aggregate(betas, covs), splits)


def run_split(problem: CrossFitting, number: int) -> SplitFit:
    """Adjust each fold with learners trained on the others, and fit a mixed model to it."""
    structure = problem.structure
    folds = structure.top.spread(problem.folds[number])
    tests = [folds == k for k in range(folds.max() + 1)]
    adjusted, messages = adjust(problem, tests, number)
    fits = [fit_fold(problem, adjusted[:, test], test) for test in tests]
    beta, cov = combine_folds(fits)
    detail = None
    if problem.clusters is not None or number < DETAILED_SPLITS:
        influence, residuals, effects = _predict(structure, fits, tests, beta)
        if problem.clusters is not None:
            # Scores at the split's β, not each fold's own, stay valid with one cluster per fold.
            cov = meat(influence / len(fits), problem.units)
        if number < DETAILED_SPLITS:
            g = np.append(-beta, 1.0) @ (problem.data - adjusted)
            detail = RowValues(g, residuals, effects)
    evidence = examine(problem.data, adjusted, tests, fits, structure.levels[0].groups)
    return SplitFit(beta, cov, evidence, messages, detail)


def adjust(problem: CrossFitting, tests: Sequence[Bools], number: int) -> tuple[Floats, list[str]]:
    """Subtract from X and Y what the other folds predict from W (steps 4 and 5)."""
    data = problem.data
    inner = problem.structure.levels[0].groups
    adjusted = np.empty_like(data)
    messages = []
    for k, test in enumerate(tests):
        rng = stream(problem.seed, 2, number, k)
        predicted, said = problem.learners.predict(data, test, inner, problem.units, rng)
        adjusted[:, test] = data[:, test] - predicted
        messages += said
    return adjusted, messages


def fit_fold(problem: CrossFitting, adjusted: Floats, test: Bools) -> MixedFit:
    """Fit equation (3) by maximum likelihood, without an intercept (step 6)."""
    shares = own_squares(adjusted) / (test.sum() * problem.data.var(axis=1))
    if shares[:-1].min() < _NOTHING:
        raise IdentificationError(
            f"The adjustment leaves {problem.learners.names[shares[:-1].argmin()]!r} no variation: "
            "it is a function of the adjustment variables, so g can absorb any coefficient. Remove "
            "it, or the adjustment variables that determine it."
        )
    if shares[-1] < _NOTHING:
        raise IdentificationError(
            f"The outcome {problem.learners.names[-1]!r} is predicted perfectly once adjusted. "
            "Remove the adjustment variables that are made from it."
        )
    try:
        return estimate(problem.structure.take(test), adjusted, reml=False)
    except (ConvergenceError, IdentificationError) as error:
        raise type(error)(f"In a fold of {test.sum():,} rows: {error}") from None


def combine_folds(fits: Sequence[MixedFit]) -> tuple[Floats, Floats]:
    """Average the folds' estimates, as in (7), and give the mean's covariance (steps 8 and 9)."""
    beta = np.mean([fit.beta for fit in fits], axis=0)
    return beta, np.sum([fit.cov for fit in fits], axis=0) / len(fits) ** 2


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
