"""Fitting a first stage by the chosen method, and putting the result into words."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesdebias._errors import InputError, WarningLog, some
from bayesdebias.data import check_choice, check_integer
from bayesdebias.numerics import (
    COVARIANCES,
    Dependence,
    Floats,
    Ints,
    ceil_div,
    covariance_root,
    invert,
    stream,
)
from bayesdebias.results import N_DRAWS, About, Result
from bayesdebias.twostage.correction.simulate import CORRECTIONS, TITLES
from bayesdebias.twostage.correction.stage import is_weak
from bayesdebias.twostage.instruments.estimator.inversion import IVEstimate, invert_test
from bayesdebias.twostage.instruments.estimator.leave_out import leave_out
from bayesdebias.twostage.instruments.estimator.projection import Projection
from bayesdebias.twostage.instruments.estimator.simulation import (
    Sampling,
    Solver,
    fixed_point,
    simulate,
)

_CHAINS = 4  # the draws are handed to ArviZ as this many chains, and used with both signs
_MOST_UNSEEN = 0.2  # share of a variance whose loss takes a 95% interval down to 92%
_MOST_BIAS = 0.5  # in standard errors, which does the same
_CRITICAL = 1.959964


@dataclass(frozen=True)
class IVOptions:
    """The checked options that `iv` and `peer_iv` share."""

    correction: str
    covariance: str
    inverted: bool
    draws: int
    seed: int

    @classmethod
    def of(
        cls, correction: Any, covariance: Any, inference: Any, draws: Any, seed: int
    ) -> "IVOptions":
        """Check the options, and fill in those that follow from others."""
        correction = check_choice("correction", correction, CORRECTIONS)
        covariance = check_choice("covariance", covariance, (None, *COVARIANCES))
        inference = check_choice("inference", inference, (None, "inverted", "simulated"))
        covariance = covariance or ("HC2" if correction == "iterated" else "HC0")
        invertible = (correction, covariance) == ("iterated", "HC2")
        if inference == "inverted" and not invertible:
            raise InputError(
                "inference='inverted' tests the iterated correction with HC2 errors. Leave "
                "correction and covariance at their defaults, or leave out inference."
            )
        draws = _CHAINS * ceil_div(check_integer("draws", draws, 100, 100_000), _CHAINS)
        return cls(correction, covariance, invertible and inference != "simulated", draws, seed)

    @property
    def power(self) -> float:
        """The power of one minus the leverage, by which residuals are divided."""
        return 0.5 if self.covariance == "HC2" else 0.0


@dataclass(frozen=True)
class IVModel:
    """A first stage, with all that a fit needs to know of it."""

    projection: Projection
    dependence: Dependence
    names: list[str]  # the controls, then the endogenous regressors
    order: Ints  # rearranges those for the user
    about: About
    options: IVOptions
    plug_in_factor: float = 1.0  # of its covariance, for absorbed effects


@dataclass(frozen=True)
class IVFit:
    """An estimate, with the evidence about its first stage."""

    estimate: IVEstimate
    noise: Floats  # (p, p): the expected part of d'Pd that is noise
    n_inside: float  # instruments that lie inside single clusters
    std_error: str
    blind: str = ""  # if the method cannot see those instruments' noise, the remedy


def fit_model(model: IVModel, solver: Solver = fixed_point) -> IVFit:
    """Invert the test of the corrected equation, or simulate as in the paper."""
    projection, dependence, options = model.projection, model.dependence, model.options
    if options.inverted:
        found = leave_out(projection, dependence)
        estimate = invert_test(projection, found, dependence)
        kind = "CR2" if dependence.ways else "HC2"
        words = f"{dependence.description} ({kind}), with intervals from inverting a test"
        return IVFit(estimate, found.noise, found.n_inside, words)
    sampling = Sampling(projection, dependence, options.power)
    estimate = simulate(sampling, options.correction, options.draws, options.seed, solver)
    words = f"{dependence.description} ({options.covariance}), with simulated intervals"
    remedy = "Leave correction, covariance and inference at their defaults."
    return IVFit(estimate, sampling.noise()[:-1, :-1], count_inside(model), words, remedy)


def count_inside(model: IVModel) -> float:
    """Count the instruments that lie inside single clusters."""
    return leave_out(model.projection, model.dependence).n_inside if model.dependence.ways else 0.0


def report(model: IVModel, fit: IVFit, log: WarningLog) -> dict[str, Any]:
    """Give the warnings, and gather the arguments of the result."""
    projection, options, estimate = model.projection, model.options, fit.estimate
    endogenous = model.names[projection.span.n_controls :]
    count = len(projection.slopes)
    with np.errstate(divide="ignore"):
        strength = np.diag(projection.slopes.T @ projection.slopes) / np.diag(fit.noise)
    _warn_of_clusters(model, fit, strength, log)
    _warn_if_weak(model, fit, strength, log)

    terms = [model.names[j] for j in model.order]
    grid = np.ix_(model.order, model.order)
    facts = {"Instruments": f"{count:,} excluded, for {some(endogenous)}", **model.about.facts}
    about = replace(model.about, facts=facts, warnings=log.messages)
    plug_in = Result(
        terms,
        projection.params(projection.two_sls)[model.order],
        projection.two_sls_cov(model.dependence)[grid] * model.plug_in_factor,
        nobs=len(projection.net),
        about=replace(about, estimator=f"{about.estimator}, two-stage least squares"),
        seed=options.seed,
    )
    draws = _draws(estimate, options)
    title = f"{about.estimator}, {TITLES[options.correction]}"
    return {
        "terms": terms,
        "params": estimate.params[model.order],
        "cov": estimate.cov[grid],
        "nobs": plug_in.nobs,
        "about": replace(about, estimator=title, std_error=fit.std_error),
        "diagnostics": {
            "converged": True,
            "correction": options.correction,
            "covariance": options.covariance,
            "inference": "inverted" if options.inverted else "simulated",
            "n_instruments": count,
            "n_inside_clusters": round(fit.n_inside),
            "first_stage_f": dict(zip(endogenous, strength.tolist(), strict=True)),
        },
        "draws": None if draws is None else draws[:, model.order],
        "quantile_intervals": not options.inverted,
        "dof": None if estimate.dof is None else estimate.dof[model.order],
        "tests": {model.names[j]: test for j, test in estimate.tests.items()},
        "seed": options.seed,
        "extras": {"plug_in": plug_in, "generated_terms": endogenous},
    }


def _draws(estimate: IVEstimate, options: IVOptions) -> Floats | None:
    """Give the simulated draws, or normal ones for the tests to reshape; a result has its own."""
    if estimate.draws is not None or options.draws == N_DRAWS:
        return estimate.draws
    noise = stream(options.seed).standard_normal((options.draws, len(estimate.params)))
    return estimate.params + noise @ covariance_root(estimate.cov).T


def _warn_of_clusters(model: IVModel, fit: IVFit, strength: Floats, log: WarningLog) -> None:
    count = round(fit.n_inside)
    found = (
        f"{count:,} of the {len(model.projection.slopes):,} instruments lie inside single clusters"
    )
    if fit.estimate.unseen > _MOST_UNSEEN:
        log.warn(
            "The instruments vary mostly within a single cluster, whose residuals cannot show "
            "their noise, so the intervals are too narrow. Use finer clusters, or none."
        )
    elif fit.blind:
        # Each unseen instrument leaves a bias of at most 1 / √(KF) standard errors.
        total = len(model.projection.slopes)
        if count > min(_MOST_UNSEEN * total, _MOST_BIAS * np.sqrt(total * strength.min())):
            log.warn(
                f"{found}, where a clustered first stage sees no noise: the correction and the "
                f"standard errors are too small. {fit.blind}"
            )
    elif count and model.projection.n_spare:
        log.warn(
            f"{found}, so their bias is corrected row by row. That takes the errors within a "
            "cluster to be uncorrelated beyond the controls: control for, or absorb, any shocks "
            "that its rows share. The standard errors are clustered all the same."
        )


def _warn_if_weak(model: IVModel, fit: IVFit, strength: Floats, log: WarningLog) -> None:
    slopes = model.projection.slopes
    count, p = slopes.shape
    # The noise's share of the fitted values, in the combination of regressors where it is largest.
    noise = max(np.linalg.eigvals(invert(slopes.T @ slopes) @ fit.noise).real.max(), 1e-12)
    signal_error = np.sqrt((4 * noise + 2 * noise**2) / count)
    tests = [test for j, test in fit.estimate.tests.items() if j >= len(model.names) - p]
    unbounded = any(np.isinf(test.hull(np.array([_CRITICAL]))).any() for test in tests)
    if not (unbounded or is_weak(1 - noise, (1 - noise) / signal_error)):
        return
    advice = "the estimates may stay biased and the intervals cover too rarely. Find stronger ones."
    if model.options.inverted:
        advice = (
            "the estimates may be far off and their standard errors mislead. Report the intervals, "
            "which allow for that and may be unbounded."
        )
        if p > 1:
            advice += " Each is exact only if the other regressors are strongly identified."
    log.warn(
        f"The instruments are weak (effective F of {strength.min():.1f} from {count:,}), so "
        + advice
    )
