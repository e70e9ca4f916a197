"""The entry point: check and encode the input, solve, and build the result."""

from collections.abc import Sequence
from typing import Any

from bayesdebias._errors import InputError, WarningLog
from bayesdebias.data import check_choice, check_flag, public
from bayesdebias.network._design import read_networks, read_variables, row_labels
from bayesdebias.network._identification import check_networks
from bayesdebias.network._report import report_mes
from bayesdebias.network._result import NetworkResult
from bayesdebias.network._solve import solve
from bayesdebias.network.estimator.equations import Estimator
from bayesdebias.numerics import single_thread


@public
def mes(
    formula: str,
    data: Any,
    *,
    network: Any,
    node: str | list[str] | None = None,
    group: str | list[str] | None = None,
    error_network: Any = None,
    contextual: bool | Sequence[str] = True,
    normalize: bool = True,
    approach: str = "direct",
    robust: bool | str = True,
    groupwise: bool = False,
    interval: str = "test",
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
    node : str or list of str, optional
        The column of node ids, to which the network is matched by label. Only a matrix needs none.
        Ids may repeat between groups, as with one map for several years: the network is then
        applied within each group.
    group : str or list of str, optional
        The column of groups, each with its own effect, or several columns whose combinations are
        the groups. Links may not cross groups.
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
    interval : {"test", "wald"}
        In a model with τ, find the intervals of α, τ, the coefficients and the impacts by
        inverting a test, which holds where α and τ are hard to tell apart; or as the estimate
        ± 1.96 standard errors. The two agree where the data are informative.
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
    invert = check_choice("interval", interval, ("test", "wald")) == "test"
    sample, networks = read_networks(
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
        variables = read_variables(formula, sample, networks, contextual, log)
        solution = solve(networks, variables, estimator, invert, log)
        labels = row_labels(data, sample, node, group)
        return report_mes(solution, formula, sample, labels, seed, log)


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
