"""`lmm` on arrays: the fit, its intervals, and its warnings."""

from dataclasses import dataclass

import numpy as np

from bayesdebias._errors import BayesDebiasError, WarningLog, some
from bayesdebias.mixed import _report
from bayesdebias.mixed.linear.estimate import MixedFit, estimate
from bayesdebias.mixed.linear.inference import (
    clustered,
    coverage_under,
    least_squares_influence,
    model_dof,
)
from bayesdebias.mixed.linear.structure import Nesting
from bayesdebias.numerics import Floats, Ints

# Maximum likelihood understates a variance by at most the number of terms over its degrees of
# freedom. A twentieth costs under one point of coverage, and is not worth a second fit.
_DOF_PER_TERM = 20
_POOR_COVERAGE = 0.935  # of a 95% interval


@dataclass(frozen=True)
class LinearProblem:
    """The arrays and options of a linear mixed model."""

    names: tuple[str, ...]
    structure: Nesting
    data: Floats  # [X, y]', (p + 1, n)
    clusters: Ints | None  # per outermost group
    reml: bool
    small_sample: bool


@dataclass(frozen=True)
class LinearFit:
    """A maximum of the likelihood, with the covariance to report."""

    fit: MixedFit
    cov: Floats
    dof: Floats


def fit_linear(problem: LinearProblem, log: WarningLog) -> LinearFit:
    """Maximise the likelihood, and find the covariance of β with its degrees of freedom."""
    fit = estimate(problem.structure, problem.data, problem.reml)
    if fit.optimum.flat:
        log.warn(_report.FLAT)
    if problem.clusters is not None:
        white = fit.whiten(problem.data)
        influence = least_squares_influence(white[:-1])
        codes = problem.structure.top.spread(problem.clusters)
        return LinearFit(fit, *clustered(white, influence, fit.beta, codes, problem.small_sample))
    if not problem.small_sample:
        return LinearFit(fit, fit.cov, np.full(len(fit.beta), np.inf))
    dof = model_dof(fit)
    if not problem.reml:
        _advise_reml(problem, fit, dof, log)
    return LinearFit(fit, fit.cov, dof)


def _advise_reml(problem: LinearProblem, fit: MixedFit, dof: Floats, log: WarningLog) -> None:
    """Warn where the likelihood's intervals are much shorter than REML's."""
    # Counting the groups catches a variance of zero, which hides them from the degrees of freedom.
    if min(dof.min(), problem.structure.top.count) >= _DOF_PER_TERM * len(dof):
        return
    try:
        restricted = estimate(problem.structure, problem.data, reml=True)
    except BayesDebiasError:
        return  # the advice would not work
    coverage = coverage_under(restricted, fit, dof)
    names = np.array(problem.names, dtype=object)
    short = (coverage < _POOR_COVERAGE) & ((names != "Intercept") | (len(names) == 1))
    if short.any():
        log.warn(
            f"With {problem.structure.top.count} groups, maximum likelihood understates the "
            f"variances, and the 95% intervals of {some(names[short])} cover as little as "
            f"{coverage[short].min():.0%}. Use REML: reml=True."
        )
