"""Algorithm 1 of Emmenegger and Bühlmann, on arrays."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesdebias._errors import ConvergenceError, IdentificationError, InputError
from bayesdebias.mixed.dml.diagnostics import (
    MundlakTest,
    Shift,
    SplitEvidence,
    examine,
    group_means,
    mundlak_test,
    own_squares,
    shift,
)
from bayesdebias.mixed.dml.learners import Learners
from bayesdebias.mixed.dml.linearised import fold_influence, whiten_folds
from bayesdebias.mixed.linear.estimate import MixedFit, estimate
from bayesdebias.mixed.linear.inference import clustered, model_dof
from bayesdebias.mixed.linear.structure import Nesting
from bayesdebias.numerics import Bools, Floats, Ints, ceil_div, parallel_map, stream, summed_dof

DETAILED_SPLITS = 10  # only these return values per row, so that memory does not grow with more
_HALVED_SPLITS = 3  # these are also run with half the training groups, to see if β moves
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
    robust: bool
    small_sample: bool
    means: dict[int, int]  # the regressors whose group means are tested, each with its level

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
    dof: Floats
    evidence: SplitEvidence
    mundlak: MundlakTest | None
    half_trained: Shift | None
    messages: list[str]  # what the learners warned about
    detail: RowValues | None


@dataclass(frozen=True)
class CrossFit:
    """The output of Algorithm 1."""

    beta: Floats
    cov: Floats
    rule: str  # how the splits' covariances were combined
    dof: Floats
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
    dof = np.median([split.dof for split in splits], axis=0)
    return CrossFit(*aggregate(betas, covs), dof, splits)


def run_split(problem: CrossFitting, number: int) -> SplitFit:
    """Adjust each fold with learners trained on the others, and fit a mixed model to it."""
    structure = problem.structure
    folds = structure.top.spread(problem.folds[number])
    tests = [folds == k for k in range(folds.max() + 1)]
    adjusted, messages = adjust(problem, tests, number)
    fits = [fit_fold(problem, adjusted[:, test], test) for test in tests]
    white = whiten_folds(fits, tests, adjusted)
    beta, cov, dof = combine_folds(problem, fits, tests, white)
    detail = mundlak = half_trained = None
    if number < DETAILED_SPLITS:
        g = np.append(-beta, 1.0) @ (problem.data - adjusted)
        detail = RowValues(g, *_predict(structure, fits, tests, beta))
    if number == 0 and problem.means:
        means = whiten_folds(fits, tests, group_means(structure, adjusted, problem.means))
        mundlak = mundlak_test(white, means, problem.units)
    if number < _HALVED_SPLITS and (halved := _adjust_on_half(problem, folds, number)) is not None:
        half_trained = shift(white, whiten_folds(fits, tests, halved), tests, problem.units)
    evidence = examine(problem.data, adjusted, tests, fits, structure.levels[0].groups)
    return SplitFit(beta, cov, dof, evidence, mundlak, half_trained, messages, detail)


def adjust(problem: CrossFitting, tests: Sequence[Bools], number: int) -> tuple[Floats, list[str]]:
    """Subtract from X and Y what the other folds predict from W (steps 4 and 5)."""
    data = problem.data
    inner = problem.structure.levels[0].groups
    adjusted = np.empty_like(data)
    messages = []
    for k, test in enumerate(tests):
        rng = stream(problem.seed, 2, number, k)
        predicted, said = problem.learners.predict(data, ~test, test, inner, problem.units, rng)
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


def combine_folds(
    problem: CrossFitting, fits: Sequence[MixedFit], tests: Sequence[Bools], white: Floats
) -> tuple[Floats, Floats, Floats]:
    """Average the folds' estimates, as in (7), with a covariance and its degrees of freedom.

    These are steps 8 and 9. ``white`` holds the adjusted [X, y]', whitened by each fold's fit.
    """
    beta = np.mean([fit.beta for fit in fits], axis=0)
    if problem.robust:
        # Residuals at the split's β, not each fold's own, stay valid with one cluster per fold.
        influence = fold_influence(white[:-1], tests)
        return beta, *clustered(white, influence, beta, problem.units, problem.small_sample)
    covs = np.array([fit.cov for fit in fits]) / len(fits) ** 2
    dof = np.full(len(beta), np.inf)
    if problem.small_sample:
        dof = summed_dof(covs.diagonal(axis1=1, axis2=2), np.array(list(map(model_dof, fits))))
    return beta, covs.sum(axis=0), dof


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


def _adjust_on_half(problem: CrossFitting, folds: Ints, number: int) -> Floats | None:
    """Adjust as before with half as many training groups, or give None if a learner needs more.

    Two fits are enough, as each half of the folds can be predicted from within the other.
    """
    count = int(folds.max()) + 1
    units = problem.units
    inner = problem.structure.levels[0].groups
    size = ceil_div((int(units.max()) + 1) * (count - 1), 2 * count)
    adjusted = np.empty_like(problem.data)
    for half in (0, 1):
        rng = stream(problem.seed, 3, number, half)
        test = folds % 2 == half
        train = np.isin(units, rng.permutation(np.unique(units[~test]))[:size])
        try:
            predicted, _ = problem.learners.predict(
                problem.data, train, test, inner, units, rng, share=0.5
            )
        except InputError:
            return None
        adjusted[:, test] = problem.data[:, test] - predicted
    return adjusted


def _predict(
    structure: Nesting, fits: Sequence[MixedFit], tests: Sequence[Bools], beta: Floats
) -> tuple[Floats, list[Floats]]:
    """Gather the folds' residuals and random effects in the order of the rows."""
    parts = [fit.predict(beta) for fit in fits]
    residuals = np.empty(len(tests[0]))
    effects = [
        np.empty((*effect.shape[:2], level.groups.count))
        for effect, level in zip(parts[0].effects, structure.levels, strict=True)
    ]
    for part, test in zip(parts, tests, strict=True):
        residuals[test] = part.residuals
        for whole, effect, level in zip(effects, part.effects, structure.levels, strict=True):
            whole[..., test[level.groups.starts]] = effect
    return residuals, effects
