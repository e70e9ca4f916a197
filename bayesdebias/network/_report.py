"""The words that go with a fit."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from bayesdebias._errors import WarningLog
from bayesdebias.network._design import Networks, NetworkVariables
from bayesdebias.network.algebra.exponential import has_equal_rows
from bayesdebias.network.estimator.equations import Estimator
from bayesdebias.results import About


def describe(
    formula: str,
    networks: Networks,
    variables: NetworkVariables,
    estimator: Estimator,
    *,
    normalize: bool,
    pseudo_r2: float,
    log: WarningLog,
) -> About:
    """Name the estimator, describe the networks, and say how to read α."""
    groups = networks.groups
    w = networks.w
    m = networks.m
    facts = dict(variables.coding)
    facts["Groups"] = "none"
    if groups is not None:
        sizes = np.bincount(groups.codes)
        span = f"{sizes.min():,}" + (f" to {sizes.max():,}" if np.ptp(sizes) else "")
        facts["Groups"] = f"{groups.count:,} in {groups.labels.name!r}, of {span} nodes"
    facts["Network"] = _links(w, normalize)
    facts["Error network"] = _error_network(networks)
    if m is not None and m is not w:
        facts["Error network"] = _links(m, normalize)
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
        n_dropped=networks.sample.n_dropped,
        facts=facts,
        notes=notes,
        warnings=log.messages,
        untested=() if estimator.robust else ("sigma2",),
        absorbed=[] if groups is None else [str(groups.labels.name)],
    )


def describe_impacts(about: About, exact: bool) -> About:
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


def network_facts(networks: Networks) -> dict[str, Any]:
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
