"""From an outcome on a prepared design to a labelled result."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesdebias._errors import WarningLog
from bayesdebias.data import refuse_perfect_fit
from bayesdebias.numerics import Bools, Floats, Ints
from bayesdebias.orthogonal.decomposition.estimator import Estimator
from bayesdebias.orthogonal.decomposition.result import DecompositionResult
from bayesdebias.orthogonal.decomposition.simulate import DecompositionSimulator
from bayesdebias.orthogonal.decomposition.two_way import Decomposed, Persistence, least_squares
from bayesdebias.results import About, InvertedTest, Result

# Persistent errors are reported when the movers show them beyond doubt, and they would move the
# workers' variance by enough standard errors to bring coverage below 92%.
_BEYOND_DOUBT = 3.0
_MATERIAL = 0.5


@dataclass(frozen=True)
class Labels:
    """How the estimator's parameters are shown."""

    terms: list[str]
    positions: Ints  # of each term among the estimator's parameters
    units: Floats  # undo the scaling of the regressors
    unidentified: Bools  # by term
    about: About
    diagnostics: dict[str, Any]

    def by_term(self, params: Floats) -> dict[str, float]:
        """Name the parameters, in the user's units."""
        return dict(zip(self.terms, params[self.positions] * self.units, strict=True))

    def arrays(self, params: Floats, cov: Floats) -> tuple[Floats, Floats]:
        """Arrange estimates and their covariance by term; one not identified has no variance."""
        units = np.where(self.unidentified, np.nan, self.units)
        arranged = cov[np.ix_(self.positions, self.positions)]
        return params[self.positions] * self.units, arranged * np.outer(units, units)


def decompose(
    estimator: Estimator, labels: Labels, seed: int, y: Floats, log: WarningLog | None = None
) -> DecompositionResult:
    """Fit one outcome, correct the forms, and report them."""
    log = log or WarningLog()
    rows = estimator.rows
    solve = rows.solver()
    fit = least_squares(rows, solve, estimator.regressors, y - y.mean())
    effects = "the effects of " + " and ".join(map(repr, labels.about.absorbed))
    rest = estimator.regressors.rest
    refuse_perfect_fit(
        labels.about.outcome,
        y,
        fit.residuals,
        effects=effects + " with the regressors" * bool(rest.size),
    )
    found = estimator.estimate(fit, solve)
    _warn(found, labels, log)

    about = replace(labels.about, warnings=log.messages)
    plug_in = Result(
        labels.terms,
        *labels.arrays(found.plug_in, found.plug_in_cov),
        nobs=rows.n,
        about=replace(about, estimator="Two-way variance decomposition, uncorrected", notes=()),
        seed=seed,
    )
    diagnostics = {
        "converged": True,
        "order": 2,
        "variance": float(y.var()),
        "trace_draws": estimator.draws,
        "simulation_error": pd.Series(
            found.simulation_error[labels.positions[:3]], labels.terms[:3]
        ),
    }
    refit = functools.partial(decompose, estimator, labels, seed)
    return DecompositionResult(
        labels.terms,
        *labels.arrays(found.params, found.cov),
        nobs=rows.n,
        about=about,
        diagnostics=diagnostics | labels.diagnostics,
        tests=_tests(found, labels),
        seed=seed,
        extras={"plug_in": plug_in},
        live=functools.partial(
            DecompositionSimulator.of, estimator, fit, found.params[:3], refit, labels.by_term
        ),
    )


def _tests(found: Decomposed, labels: Labels) -> dict[str, InvertedTest]:
    """Let the intervals of the workers' variance and of sigma2 allow for the stayers' errors."""
    if found.persistence is None:
        return {}
    params, cov = labels.arrays(found.params, found.cov)
    return {
        labels.terms[j]: _allow_for_stayers(params[j], cov[j, j], exposure, found.persistence)
        for j, exposure in zip(labels.positions[[0, 3]], found.persistence.exposures, strict=True)
        if cov[j, j] > 0
    }


def _allow_for_stayers(
    estimate: float, variance: float, exposure: float, persistence: Persistence
) -> InvertedTest:
    """Accept a value if the stayers' errors could persist by anything up to the movers' amount."""
    bias = exposure * persistence.covariance
    std_error = np.sqrt(variance)
    with_bias = np.hypot(std_error, exposure * persistence.std_error)
    side = np.sign(exposure)

    def statistic(values: Floats) -> Floats:
        error = side * (estimate - values)
        beyond = np.maximum(error - side * bias, 0.0) / with_bias
        return np.where(error > 0, np.minimum(error / std_error, beyond), error / std_error)

    return InvertedTest.tabulate(statistic, estimate, std_error + max(side * bias, 0.0) / 2)


def _warn(found: Decomposed, labels: Labels, log: WarningLog) -> None:
    names = [labels.terms[position] for position in labels.positions[:2]]
    if found.params[:2].min() < 0:
        log.warn(
            f"The corrected {names[found.params[:2].argmin()]} is negative, as an unbiased "
            "estimate can be. The data cannot tell it from zero, or the errors are not as assumed."
        )
    shown = found.persistence
    if shown is not None and shown.direct:
        excess = shown.exposures[0] * shown.covariance
        error = shown.exposures[0] * shown.std_error
        if excess > max(_BEYOND_DOUBT * error, _MATERIAL * np.sqrt(found.cov[0, 0])):
            log.warn(
                f"Errors persist within matches, and for stayers that cannot be told from their "
                f"effects. If theirs persist like the movers', {names[0]} is too large, and sigma2 "
                f"too small, by about {excess:.2g}. Their intervals allow for that. {names[1]} and "
                "the covariance are not affected. A fit to the movers alone has no such bias."
            )
