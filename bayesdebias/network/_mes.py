"""The entry point: check and encode the input, solve, and build the result."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesdebias._errors import InputError, WarningLog
from bayesdebias.data import check_choice, check_flag, public
from bayesdebias.network import _report
from bayesdebias.network._design import (
    Networks,
    NetworkVariables,
    read_networks,
    read_variables,
    row_labels,
)
from bayesdebias.network._identification import check_networks
from bayesdebias.network._impacts import impacts
from bayesdebias.network._plot import objective_surface
from bayesdebias.network._result import NetworkResult
from bayesdebias.network._scaling import standardise
from bayesdebias.network.estimator.equations import Estimator, NetworkEquations, unpack
from bayesdebias.network.estimator.model import NetworkModel
from bayesdebias.network.estimator.variance import estimate
from bayesdebias.network.search.diagnostics import diagnose
from bayesdebias.network.search.ridge import Ridge
from bayesdebias.network.search.roots import find_candidates
from bayesdebias.numerics import Floats, single_thread
from bayesdebias.results import Result


@public
def mes(
    formula: str,
    data: Any,
    *,
    network: Any,
    node: str | None = None,
    group: str | None = None,
    error_network: Any = None,
    contextual: bool | Sequence[str] = True,
    normalize: bool = True,
    approach: str = "direct",
    robust: bool | str = True,
    groupwise: bool = False,
    seed: int = 0,
) -> NetworkResult:
    r"""Estimate peer effects with the matrix exponential social network model.

    The model of Yang, Doğan and Taşpınar (2025) is, in each group $r$,

    $$e^{\alpha W} y = X\beta_1 + WX\beta_2 + \lambda_r 1 + u, \qquad e^{\tau M} u = v,$$

    with independent errors $v$ and exogenous networks $W$ and $M$. **A negative α is a positive
    peer effect.** With ``group=None`` and ``robust=False`` this is the matrix exponential spatial
    model, by quasi-maximum likelihood.

    Parameters
    ----------
    formula : str
        ``"outcome ~ terms"``. Group effects absorb the intercept.
    data : DataFrame
        One row per node.
    network : DataFrame, graph or matrix
        $W$. An edge table whose first two columns say who names whom, with an optional ``weight``
        column; a networkx graph; a libpysal ``W`` or ``Graph``; or a sparse or dense matrix in
        the order of the rows. An edge table is directed: list a mutual link both ways.
    node : str, optional
        The column of node ids, to which the network is matched by label. Only a matrix needs none.
    group : str, optional
        The column of groups, each with its own effect. Links may not cross groups.
    error_network : DataFrame, graph, matrix or False, optional
        $M$, in any of the same forms. None uses ``network``, and False fits a model without τ.
        Where it differs from ``network``, a group may have at most 3,000 nodes.
    contextual : bool or list of str
        Which of the formula's terms also enter as $WX$, named ``peer_<term>``.
    normalize : bool
        Whether to scale each node's weights to sum to one, after dropping rows.
    approach : {"direct", "transformation"}
        Estimate the group effects, or remove them by demeaning. The transformation needs
        row-normalised networks without isolates, and if robust, an $M$ that differs from $W$.
    robust : bool or "paper"
        True allows any heteroskedasticity, with weights that ignore the level of the outcome.
        ``"paper"`` uses the published weights, which do not. False assumes equal variances, and
        adds the term ``sigma2``.
    groupwise : bool
        For the robust transformation estimator: take the variances to be equal within each group
        when computing standard errors (Remark 1 of the paper).
    seed : int
        Fixes the result's draws, and the trace estimate behind the impacts of a very large
        network. The estimates and their standard errors do not depend on it.

    Returns
    -------
    NetworkResult
        The terms ``alpha``, ``tau``, the regressors, their ``peer_`` terms and ``sigma2``, as far
        as the model has them.

    Raises
    ------
    InputError
        If the data, a network or an option is invalid, or past a size limit.
    IdentificationError
        If the networks cannot identify α or τ, as on complete graphs.
    ConvergenceError
        If the estimating equations have no root.

    Warns
    -----
    InferenceWarning
        If the data say much about α + τ but little about each, as is common where $M = W$.
    """
    log = WarningLog()
    estimator = _estimator(approach, robust, groupwise, group)
    normalize = check_flag("normalize", normalize)
    networks = read_networks(
        formula,
        data,
        log,
        network=network,
        error_network=error_network,
        node=node,
        group=group,
        normalize=normalize,
    )
    with single_thread():
        check_networks(networks, estimator, log)
        variables = read_variables(formula, networks, contextual, log)
        model, units = standardise(networks, variables, estimator)
        # The search visits points where the numbers overflow; it passes over those.
        with np.errstate(all="ignore"):
            equations = NetworkEquations(model, estimator)
            ridge = Ridge(model)
            candidates = find_candidates(equations, ridge)
            zeta = candidates[0].root.x
            solved = estimate(equations, zeta)
            separation = diagnose(equations, ridge, candidates, solved, units.rates, log)
            surface = objective_surface(ridge, units.rates)
        params, cov = units.restore(solved.theta, solved.cov)
        effects, residuals = _decompose(model, networks, variables, params[: model.k], zeta)
        names, values, gradient, exact = impacts(model.w, units.rates[0], variables, params, seed)

    k = model.k
    n = model.n
    peer_terms = ["alpha", "tau"][: len(zeta)]
    level = model.dof * np.log(units.y_scale)
    surface["objective"] -= level
    roots = pd.DataFrame([c.root.x / units.rates for c in candidates], columns=peer_terms)
    roots["objective"] = [c.objective - level for c in candidates]
    diagnostics = candidates[0].root.evidence | _report.network_facts(networks)
    diagnostics |= solved.evidence | separation | {"roots": roots}
    if model.has_tau:
        diagnostics["alpha_plus_tau"] = float(params[k : k + 2].sum())
        diagnostics["alpha_plus_tau_std_error"] = float(cov[k : k + 2, k : k + 2].sum() ** 0.5)

    pseudo_r2 = float(1 - np.mean(residuals**2) / variables.y.var())
    about = _report.describe(
        formula, networks, variables, estimator, normalize=normalize, pseudo_r2=pseudo_r2, log=log
    )
    average = None
    if names:
        words = _report.describe_impacts(about, exact)
        average = Result(names, values, gradient @ cov @ gradient.T, nobs=n, about=words, seed=seed)
    by_row = pd.Series(residuals, row_labels(data, networks.sample, node), name="residual")
    terms = [*variables.names, *peer_terms, "sigma2"][: len(params)]
    order = np.r_[k : k + len(zeta), :k, k + len(zeta) : len(params)]
    return NetworkResult(
        [terms[j] for j in order],
        params[order],
        cov[np.ix_(order, order)],
        nobs=n,
        about=about,
        diagnostics=diagnostics,
        seed=seed,
        extras={
            "group_effects": effects,
            "residuals": by_row.iloc[np.argsort(networks.sample.rows)],
            "pseudo_r2": pseudo_r2,
            "impacts": average,
            "surface": surface,
        },
    )


def _estimator(approach: Any, robust: Any, groupwise: Any, group: Any) -> Estimator:
    direct = check_choice("approach", approach, ("direct", "transformation")) == "direct"
    robust = check_choice("robust", robust, (True, False, "paper"))
    estimator = Estimator(
        direct, bool(robust), robust == "paper", check_flag("groupwise", groupwise)
    )
    if estimator.groupwise and not (estimator.quadratic and group is not None):
        raise InputError(
            "groupwise=True belongs to the robust transformation estimator with groups. Set "
            "approach='transformation' and group, or leave it out: robust=True covers that case."
        )
    return estimator


def _decompose(
    model: NetworkModel, networks: Networks, variables: NetworkVariables, beta: Floats, zeta: Floats
) -> tuple[pd.Series, Floats]:
    """Split exp(αW)y - Zβ into the group effects of (4.3) and the errors, in the user's units."""
    alpha, tau = unpack(zeta)
    fixed = model.at(tau)
    r = model.m.apply(tau, model.w.apply(alpha, variables.y) - variables.z @ beta)
    if networks.groups is None:
        return pd.Series([], dtype=float, name="group_effect"), r
    effects = model.groups.row_sums(fixed.u * r) / fixed.lengths
    return pd.Series(effects, networks.groups.labels, name="group_effect"), fixed.project(r)
