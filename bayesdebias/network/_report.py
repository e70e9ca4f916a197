"""From a solution to a labelled result, and the words that go with it."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesdebias._errors import WarningLog
from bayesdebias.data import Sample
from bayesdebias.network._check import mes_simulator
from bayesdebias.network._design import Networks
from bayesdebias.network._impacts import KINDS, impacts
from bayesdebias.network._plot import objective_surface
from bayesdebias.network._result import NetworkResult
from bayesdebias.network._solve import NetworkSolution, decompose
from bayesdebias.network.algebra.exponential import has_equal_rows
from bayesdebias.network.estimator.equations import Estimator
from bayesdebias.numerics import Floats
from bayesdebias.results import About, Result


def report_mes(
    solution: NetworkSolution,
    formula: str,
    sample: Sample,
    labels: pd.Index,
    seed: int,
    log: WarningLog,
) -> NetworkResult:
    """Gather the result; ``labels`` name the sample's rows."""
    model = solution.model
    networks = solution.networks
    variables = solution.variables
    effects, residuals = decompose(solution)
    pseudo_r2 = float(1 - np.mean(residuals**2) / variables.y.var())
    about = _describe(solution, formula, sample.n_dropped, pseudo_r2, log)
    with np.errstate(all="ignore"):
        surface = objective_surface(solution.ridge, solution.scaling.rates)
    surface["objective"] -= _level(solution)
    groups = None if networks.groups is None else networks.groups.labels
    by_row = pd.Series(residuals, labels, name="residual")
    order = solution.order
    return NetworkResult(
        [solution.terms[j] for j in order],
        solution.params[order],
        solution.cov[np.ix_(order, order)],
        nobs=model.n,
        about=about,
        diagnostics=_diagnostics(solution),
        tests=solution.tests(),
        seed=seed,
        live=mes_simulator(solution, effects, residuals),
        extras={
            "group_effects": pd.Series(effects, groups, name="group_effect"),
            "residuals": by_row.iloc[np.argsort(sample.rows)],
            "pseudo_r2": pseudo_r2,
            "impacts": _impacts(solution, about, seed),
            "surface": surface,
            "profile": _saved_profile(solution),
        },
    )


def _level(solution: NetworkSolution) -> float:
    """Give what scaling the outcome added to the log quasi-likelihood."""
    return solution.model.dof * np.log(solution.scaling.y_scale)


def _diagnostics(solution: NetworkSolution) -> dict[str, Any]:
    candidates = solution.candidates
    rates = solution.scaling.rates
    peer_terms = slice(solution.model.k, solution.model.k + len(rates))
    roots = pd.DataFrame([c.root.x / rates for c in candidates], columns=solution.terms[peer_terms])
    roots["objective"] = [c.objective - _level(solution) for c in candidates]
    found = {
        **candidates[0].root.evidence,
        **_network_facts(solution.networks),
        **solution.fit.evidence,
        **solution.separation,
        "roots": roots,
    }
    if solution.model.has_tau:
        found["alpha_plus_tau"] = float(solution.params[peer_terms].sum())
        found["alpha_plus_tau_std_error"] = float(solution.cov[peer_terms, peer_terms].sum() ** 0.5)
    return found


def _saved_profile(solution: NetworkSolution) -> dict[str, Floats] | None:
    """Put the profile's parameters in the result's order."""
    profile = solution.profile
    if profile is None:
        return None
    order = solution.order
    cov = profile.cov[:, order][:, :, order]
    return replace(profile, params=profile.params[:, order], cov=cov).arrays()


def _impacts(solution: NetworkSolution, about: About, seed: int) -> Result | None:
    variables = solution.variables
    profile = solution.profile
    names = [f"{kind}_{variables.names[j]}" for j in variables.peer_of for kind in KINDS]
    if not names:
        return None
    params = np.vstack([solution.params, *([] if profile is None else profile.params)])
    rate = solution.scaling.rates[0]
    values, gradient, exact = impacts(solution.model.w, rate, variables, params, seed)
    cov = gradient[0] @ solution.cov @ gradient[0].T
    tests = {}
    if profile is not None:
        variances = (gradient[1:] @ profile.cov * gradient[1:]).sum(axis=2)
        found = profile.tests(values[1:], variances, values[0], np.sqrt(cov.diagonal()))
        tests = dict(zip(names, found, strict=True))
    words = _describe_impacts(about, exact)
    return Result(names, values[0], cov, nobs=solution.model.n, about=words, tests=tests, seed=seed)


def _describe(
    solution: NetworkSolution, formula: str, n_dropped: int, pseudo_r2: float, log: WarningLog
) -> About:
    """Name the estimator, describe the networks, and say how to read α."""
    networks = solution.networks
    variables = solution.variables
    estimator = solution.estimator
    groups = networks.groups
    w = networks.w
    m = networks.m
    facts = dict(variables.coding)
    facts["Groups"] = "none"
    if groups is not None:
        sizes = np.bincount(groups.codes)
        span = f"{sizes.min():,}" + (f" to {sizes.max():,}" if np.ptp(sizes) else "")
        facts["Groups"] = f"{groups.count:,} in {groups.labels.name!r}, of {span} nodes"
    facts["Network"] = _links(w, networks.normalized)
    facts["Error network"] = _error_network(networks)
    if m is not None and m is not w:
        facts["Error network"] = _links(m, networks.normalized)
    facts["Pseudo R-squared"] = f"{pseudo_r2:.4f}"

    notes = ["A negative alpha is a positive peer effect."]
    if m is not None:
        notes[0] += " Likewise, a negative tau is a positive correlation of peers' errors."
    notes[0] += (
        " With row-normalised weights, 1 - exp(alpha) is the coefficient on the peers' mean "
        "outcome in the linear-in-means model that has the same social multiplier."
    )
    if not has_equal_rows(w):
        notes.append(
            "With isolates or unnormalised weights the origin of the outcome is part of the "
            "model: adding a constant to it can change the estimates."
        )
    if estimator.published:
        notes.append("The published robust weights depend on the level of the outcome.")
    return About(
        estimator=f"Matrix exponential network model: {_name(estimator, groups is not None)}",
        std_error=_std_error(estimator, groups is not None),
        outcome=variables.outcome,
        formula=formula,
        n_dropped=n_dropped,
        facts=facts,
        notes=notes,
        warnings=log.messages,
        untested=() if estimator.robust else ("sigma2",),
        absorbed=[] if groups is None else [str(groups.labels.name)],
    )


def _describe_impacts(about: About, exact: bool) -> About:
    """Adapt a fit's words to its impacts."""
    notes = [
        "Direct: the mean response to one's own regressor, feedback included. Total: the mean "
        "response when everyone's regressor rises by one. Indirect: their difference."
    ]
    if not exact:
        notes.append("The split into direct and indirect effects uses a random trace estimate.")
    return replace(
        about,
        estimator="Matrix exponential network model: average impacts",
        std_error=f"delta method, from: {about.std_error}",
        notes=notes,
        untested=(),
    )


def _network_facts(networks: Networks) -> dict[str, Any]:
    """Count groups, links and isolates for the diagnostics."""
    w = networks.w
    return {
        "n_groups": 0 if networks.groups is None else networks.groups.count,
        "n_links": int(w.nnz),
        "n_isolates": _isolates(w),
        "error_network": _error_network(networks),
    }


def _error_network(networks: Networks) -> str:
    if networks.m is not networks.w:
        return "none" if networks.m is None else "separate"
    return "same" if abs(networks.ratio - 1) < 1e-9 else "proportional"


def _isolates(weights: sparse.csr_array) -> int:
    return int(np.sum(np.diff(weights.indptr) == 0))


def _links(weights: sparse.csr_array, normalize: bool) -> str:
    # The share of mutual links shows when an undirected network was listed one way only.
    mutual = (weights > 0).multiply(weights.T > 0).sum() / weights.nnz
    scaling = "row-normalised" if normalize else "weights as given"
    return (
        f"{weights.nnz:,} links ({mutual:.0%} mutual), {_isolates(weights):,} isolates, {scaling}"
    )


def _name(estimator: Estimator, grouped: bool) -> str:
    if not estimator.robust and not grouped:
        return "quasi-maximum likelihood"
    if not estimator.robust:
        return "direct M-estimator" if estimator.direct else "transformation QMLE"
    approach = "direct" if estimator.direct else "transformation"
    return f"{approach} robust M-estimator{', published weights' if estimator.published else ''}"


def _std_error(estimator: Estimator, grouped: bool) -> str:
    if not estimator.robust:
        return "homoskedastic, allowing for skewness and kurtosis"
    if estimator.groupwise:
        return "robust to heteroskedasticity between groups"
    corrected = ", corrected for the group effects" if estimator.direct and grouped else ""
    return f"robust to heteroskedasticity{corrected}"
