"""What the estimators share: averaging over splits, the path of orders, and the bootstrap."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from bayesdebias._errors import ConvergenceError, IdentificationError, InputError, WarningLog
from bayesdebias.numerics import (
    Dependence,
    Floats,
    column_scales,
    jacobian,
    parallel_map,
    single_thread,
    stream,
)
from bayesdebias.orthogonal.splits.solve import SplitSolution

MAX_ORDER = 10
MAX_SPLITS = 1000
_SPLITS_PER_JOB = 5
_SPLITS_AHEAD = 3  # enough to judge the next order by, at a small share of the fit's cost
_ROUNDING = 1e-9  # the relative change in a moment that a further order leaves alone

Target = Callable[[Floats], tuple[Floats, Floats]]  # parameters -> estimates, their own influence


class SplitMoments(Protocol):
    """The moment functions, given one set of preliminary estimates."""

    def moments(self, params: Floats, order: int) -> Floats:
        """Evaluate u*_q for each unit, with a column for each parameter."""

    def solve(self, order: int, pilot: SplitSolution | None) -> SplitSolution:
        """Estimate the parameters, or raise ConvergenceError; ``pilot`` is another split's."""


class SplitDesign(Protocol):
    """A model with its data."""

    @property
    def terms(self) -> Sequence[str]:
        """The names of the parameters."""

    @property
    def clusters(self) -> Dependence:
        """The dependence between units."""

    @property
    def remedy(self) -> str:
        """What to try when the equations have no root."""

    def split(self, seed: int, number: int, order: int) -> SplitMoments:
        """Draw one split of the sample."""

    def simulate(self, params: Floats, rng: np.random.Generator, splits: int) -> "SplitDesign":
        """Draw new outcomes from the model, taking the estimated effects as true."""


@dataclass(frozen=True)
class Plan:
    """Everything that determines an estimate, and how to run it."""

    design: Any  # a SplitDesign
    order: int
    splits: int
    seed: int
    n_jobs: int | None = None
    progress: bool = False

    def split(self, number: int) -> Any:
        """Draw the split with this number."""
        return self.design.split(self.seed, number, self.order)


@dataclass(frozen=True)
class SplitAverage:
    """Estimates averaged over the splits that have a root."""

    plan: Plan
    by_split: dict[int, SplitSolution]  # without their influence functions
    influence: Floats  # (units, k), averaged over splits
    gap: Floats | None  # (units, k): u*_(q-1) - u*_q, averaged over splits
    ahead: Floats | None  # (units, k): the rows sum to the move that the next order would make

    @property
    def params(self) -> Floats:
        """The mean of the splits' estimates."""
        return np.mean([solution.params for solution in self.by_split.values()], axis=0)

    @property
    def cov(self) -> Floats:
        """Theorem 2's variance."""
        return self.plan.design.clusters.covariance(self.influence)


def cross_fit(
    plan: Plan,
    log: WarningLog | None = None,
    with_gap: bool = False,
    look_ahead: bool = False,
    pilot: SplitSolution | None = None,
) -> SplitAverage:
    """Solve each split, and average the estimates and the influence functions.

    ``with_gap`` compares the moments with those of the order below, and ``look_ahead`` takes a
    step towards the order above. The first split may start from a ``pilot``.
    """
    solve = functools.partial(_solve_splits, plan, with_gap, look_ahead and plan.order >= 2)
    with single_thread():
        jobs = [solve(pilot, [0])]
    jobs += parallel_map(
        functools.partial(solve, jobs[0].solved.get(0)),
        _batches(range(1, plan.splits)),
        n_jobs=plan.n_jobs,
        progress=plan.progress,
        description=f"Sample splits, order {plan.order}",
    )
    solved = {number: solution for job in jobs for number, solution in job.solved.items()}
    reasons = [reason for job in jobs for reason in job.reasons]
    count = f" in {len(reasons)} of {plan.splits} splits" if plan.splits > 1 else ""
    failure = f"The equations of order {plan.order} have no usable root{count}."
    if len(solved) < len(reasons):
        raise ConvergenceError(f"{failure} {reasons[0].strip()} {plan.design.remedy}")
    if reasons and log is not None:
        log.warn(
            f"{failure} The estimates average the other splits, and may be biased by that "
            "selection: the data say little about some parameter."
        )
    influence, gap = _means([(job.influence, job.gap) for job in jobs], len(solved))
    ahead = [step for job in jobs for step in job.ahead]
    return SplitAverage(
        plan,
        solved,
        influence,
        gap if with_gap else None,
        np.mean(ahead, axis=0) if ahead else None,
    )


def carry_forward(
    fit: SplitAverage, target: Callable[[int, Any], Target]
) -> tuple[Floats, Floats, Floats]:
    """Average a target over the splits, with the two parts of its influence (Theorem 2).

    ``target(number, split)`` gives a function of the parameters that returns the estimates and
    their own influence. The last part returned is the error in θ, carried through G_θ.
    """
    steps = 1e-3 * np.sqrt(np.einsum("ij,ij->j", fit.influence, fit.influence))
    params = {number: solution.params for number, solution in fit.by_split.items()}
    jobs = parallel_map(
        functools.partial(_average_splits, fit.plan, target, params, steps),
        _batches(list(params)),
        n_jobs=fit.plan.n_jobs,
        progress=fit.plan.progress,
        description="Sample splits",
    )
    value, own, slope = _means(jobs, len(params))
    return value, own, fit.influence @ slope.T


def bootstrap(plan: Plan, params: Floats, draws: int) -> Floats:
    """Refit on outcomes drawn from the fitted model; a row is NaN where that finds no root."""
    refit = functools.partial(_refit, replace(plan, n_jobs=1, progress=False), params)
    return np.array(
        parallel_map(
            refit, range(draws), n_jobs=plan.n_jobs, progress=plan.progress, description="Bootstrap"
        )
    )


def _means(totals: Sequence[Sequence[Any]], count: int) -> list[Any]:
    return [sum(parts) / count for parts in zip(*totals, strict=True)]


def _batches(numbers: Sequence[int]) -> list[Sequence[int]]:
    return [numbers[i : i + _SPLITS_PER_JOB] for i in range(0, len(numbers), _SPLITS_PER_JOB)]


@dataclass
class _Batch:
    """The sums over some splits."""

    solved: dict[int, SplitSolution] = field(default_factory=dict)
    reasons: list[str] = field(default_factory=list)  # why the others have no root
    influence: Floats | float = 0.0
    gap: Floats | float = 0.0
    ahead: list[Floats] = field(default_factory=list)


def _solve_splits(
    plan: Plan,
    with_gap: bool,
    look_ahead: bool,
    pilot: SplitSolution | None,
    numbers: Sequence[int],
) -> _Batch:
    batch = _Batch()
    for number in numbers:
        split = plan.split(number)
        try:
            solution = split.solve(plan.order, pilot)
        except ConvergenceError as error:
            batch.reasons.append(str(error))
            continue
        batch.influence = batch.influence + solution.influence
        batch.solved[number] = replace(solution, influence=np.empty(0))
        if with_gap:
            batch.gap = batch.gap - _change(split, solution.params, plan.order - 1)[1]
        if look_ahead and number < _SPLITS_AHEAD:
            batch.ahead += _step_ahead(split, solution, plan.order)
    return batch


def _change(split: SplitMoments, params: Floats, order: int) -> tuple[Floats, Floats]:
    """Give u*_q, and u*_(q+1) - u*_q."""
    with np.errstate(all="ignore"):
        lower = split.moments(params, order)
        upper = split.moments(params, order + 1)
    moved = ~(np.abs(upper - lower).max(axis=0) <= _ROUNDING * np.abs(upper).max(axis=0))
    return lower, (upper - lower) * moved


def _step_ahead(split: SplitMoments, solution: SplitSolution, order: int) -> list[Floats]:
    """Give each unit's part in a Newton step to the next order's root, if that order exists."""
    try:
        moments, change = _change(split, solution.params, order)
    except (IdentificationError, InputError):
        return []
    if not np.isfinite(change).all():
        return []
    # The influence is a linear function of the moments, which least squares recovers.
    scales = column_scales(moments)
    return [change / scales @ np.linalg.lstsq(moments / scales, solution.influence)[0]]


def _average_splits(
    plan: Plan,
    target: Callable[[int, Any], Target],
    params: dict[int, Floats],
    steps: Floats,
    numbers: Sequence[int],
) -> list[Any]:
    totals: list[Any] = [0.0, 0.0, 0.0]
    for number in numbers:
        evaluate = target(number, plan.split(number))
        with np.errstate(all="ignore"):
            slope = jacobian(lambda at, f=evaluate: f(at)[0], params[number], steps)  # type: ignore[misc]
            parts = (*evaluate(params[number]), slope)
        totals = [total + part for total, part in zip(totals, parts, strict=True)]
    return totals


def _refit(plan: Plan, params: Floats, number: int) -> Floats:
    rng = stream(plan.seed, 1, number)
    try:
        design = plan.design.simulate(params, rng, plan.splits)
        return cross_fit(replace(plan, design=design, seed=int(rng.integers(2**62)))).params
    except (ConvergenceError, IdentificationError):
        return np.full(len(params), np.nan)
