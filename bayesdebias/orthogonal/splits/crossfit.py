"""What the estimators share: averaging over splits, the path of orders, and the bootstrap."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy import stats

from bayesdebias._errors import ConvergenceError, IdentificationError, WarningLog
from bayesdebias.numerics import Floats, jacobian, parallel_map, single_thread, stream
from bayesdebias.orthogonal.splits.clusters import Clusters
from bayesdebias.orthogonal.splits.solve import Solution

MAX_ORDER = 10
MAX_SPLITS = 1000
_SPLITS_PER_JOB = 5


class Split(Protocol):
    """The moment functions, given one set of preliminary estimates."""

    def moments(self, params: Floats, order: int) -> Floats:
        """Evaluate u*_q for each unit, with a column for each parameter."""

    def solve(self, order: int, pilot: Solution | None) -> Solution:
        """Estimate the parameters, or raise ConvergenceError; ``pilot`` is another split's."""


class Design(Protocol):
    """A model with its data."""

    @property
    def terms(self) -> Sequence[str]:
        """The names of the parameters."""

    @property
    def clusters(self) -> Clusters:
        """The dependence between units."""

    @property
    def remedy(self) -> str:
        """What to try when the equations have no root."""

    def split(self, seed: int, number: int, order: int) -> Split:
        """Draw one split of the sample."""

    def simulate(self, params: Floats, rng: np.random.Generator, splits: int) -> "Design":
        """Draw new outcomes from the model, taking the estimated effects as true."""


@dataclass(frozen=True)
class Plan:
    """Everything that determines an estimate, and how to run it."""

    design: Any  # a Design
    order: int
    splits: int
    seed: int
    n_jobs: int | None = None
    progress: bool = False

    def split(self, number: int) -> Any:
        """Draw the split with this number."""
        return self.design.split(self.seed, number, self.order)


@dataclass(frozen=True)
class CrossFit:
    """Estimates averaged over the splits that have a root."""

    plan: Plan
    by_split: dict[int, Solution]  # without their influence functions
    influence: Floats  # (units, k), averaged over splits
    gap: Floats | None  # (units, k): u*_(q-1) - u*_q, averaged over splits

    @property
    def params(self) -> Floats:
        """The mean of the splits' estimates."""
        return np.mean([solution.params for solution in self.by_split.values()], axis=0)

    @property
    def cov(self) -> Floats:
        """Theorem 2's variance."""
        return self.plan.design.clusters.covariance(self.influence)

    @property
    def evidence(self) -> dict[str, Any]:
        """The entries of the diagnostics."""
        solutions = self.by_split.values()
        return {
            "converged": True,
            "iterations": max(solution.iterations for solution in solutions),
            "newton_step": max(solution.step for solution in solutions),
            "order": self.plan.order,
            "splits": self.plan.splits,
            "splits_without_root": self.plan.splits - len(solutions),
            "split_estimates": pd.DataFrame(
                [solution.params for solution in solutions],
                index=pd.Index(list(self.by_split), name="split"),
                columns=list(self.plan.design.terms),
            ),
        }


def cross_fit(plan: Plan, log: WarningLog | None = None, with_gap: bool = False) -> CrossFit:
    """Solve each split, and average the estimates and the influence functions."""
    with single_thread():
        jobs = [_solve_splits(plan, with_gap, None, [0])]
    jobs += parallel_map(
        functools.partial(_solve_splits, plan, with_gap, jobs[0][0].get(0)),
        _batches(range(1, plan.splits)),
        n_jobs=plan.n_jobs,
        progress=plan.progress,
        description=f"Sample splits, order {plan.order}",
    )
    solved = {number: solution for job in jobs for number, solution in job[0].items()}
    reasons = [reason for job in jobs for reason in job[1]]
    count = f" in {len(reasons)} of {plan.splits} splits" if plan.splits > 1 else ""
    failure = f"The equations of order {plan.order} have no usable root{count}."
    if len(solved) < len(reasons):
        raise ConvergenceError(f"{failure} {reasons[0].strip()} {plan.design.remedy}")
    if reasons and log is not None:
        log.warn(
            f"{failure} The estimates average the other splits, and may be biased by that "
            "selection: the data say little about some parameter."
        )
    influence, gap = _means([job[2:] for job in jobs], len(solved))
    return CrossFit(plan, solved, influence, gap if with_gap else None)


def carry_forward(
    fit: CrossFit, target: Callable[[int, Any], Callable[[Floats], tuple[Floats, Floats]]]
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


def order_path(plan: Plan, max_order: int, log: WarningLog) -> pd.DataFrame:
    """Fit every order, and judge each by the moments' change on going one higher."""
    fits: dict[int, CrossFit] = {}
    for order in range(max_order + 2):
        shown = order <= max_order
        try:
            fits[order] = cross_fit(replace(plan, order=order), log if shown else None, order > 0)
        except (ConvergenceError, IdentificationError) as error:
            if shown:
                log.warn(f"Order {order} is left blank. {error}")
    blank, tables = np.full(len(plan.design.terms), np.nan), []
    for order in range(max_order + 1):
        fit, above = fits.get(order), fits.get(order + 1)
        estimate, error_ = (fit.params, np.sqrt(np.diag(fit.cov))) if fit else (blank, blank)
        z, p = (
            _standardize(above.gap, above) if above and above.gap is not None else (blank, np.nan)
        )
        margin = stats.norm.ppf(0.975) * error_
        columns = {"estimate": estimate, "std_error": error_}
        columns |= {"lower": estimate - margin, "upper": estimate + margin}
        columns |= {"next_order_z": z, "next_order_p": np.full(len(z), p)}
        tables.append(pd.DataFrame({"order": order, "term": list(plan.design.terms)} | columns))
    return pd.concat(tables, ignore_index=True)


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


def _solve_splits(
    plan: Plan, with_gap: bool, pilot: Solution | None, numbers: Sequence[int]
) -> tuple[dict[int, Solution], list[str], Any, Any]:
    solved, reasons = {}, []
    influence: Any = 0.0
    gap: Any = 0.0
    for number in numbers:
        split = plan.split(number)
        try:
            solution = split.solve(plan.order, pilot)
        except ConvergenceError as error:
            reasons.append(str(error))
            continue
        influence = influence + solution.influence
        solved[number] = replace(solution, influence=np.empty(0))
        if with_gap:
            with np.errstate(all="ignore"):
                lower, upper = (split.moments(solution.params, plan.order - i) for i in (1, 0))
            # A moment that this order leaves alone differs only by rounding.
            moved = np.abs(lower - upper).max(axis=0) > 1e-9 * np.abs(upper).max(axis=0)
            gap = gap + (lower - upper) * moved
    return solved, reasons, influence, gap


def _average_splits(
    plan: Plan, target: Any, params: dict[int, Floats], steps: Floats, numbers: Sequence[int]
) -> list[Any]:
    totals: list[Any] = [0.0, 0.0, 0.0]
    for number in numbers:
        evaluate = target(number, plan.split(number))
        with np.errstate(all="ignore"):
            slope = jacobian(lambda at, f=evaluate: f(at)[0], params[number], steps)  # type: ignore[misc]
            parts = (*evaluate(params[number]), slope)
        totals = [total + part for total, part in zip(totals, parts, strict=True)]
    return totals


def _standardize(gap: Floats, fit: CrossFit) -> tuple[Floats, float]:
    """Give each summed change in units of its standard error, and a joint p-value."""
    cov = fit.plan.design.clusters.covariance(gap - gap.mean(axis=0))
    moved = np.diag(cov) > 0
    z = np.full(len(cov), np.nan)
    if not moved.any():
        return z, np.nan
    sd = np.sqrt(np.diag(cov)[moved])
    z[moved] = gap.sum(axis=0)[moved] / sd
    values, vectors = np.linalg.eigh(cov[np.ix_(moved, moved)] / np.outer(sd, sd))
    kept = values > 1e-10
    statistic = ((z[moved] @ vectors[:, kept]) ** 2 / values[kept]).sum()
    return z, float(stats.chi2.sf(statistic, kept.sum()))


def _refit(plan: Plan, params: Floats, number: int) -> Floats:
    rng = stream(plan.seed, 1, number)
    try:
        design = plan.design.simulate(params, rng, plan.splits)
        return cross_fit(replace(plan, design=design, seed=int(rng.integers(2**62)))).params
    except (ConvergenceError, IdentificationError):
        return np.full(len(params), np.nan)
