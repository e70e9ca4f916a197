"""Peer effects in the linear-in-means model, with instruments from powers of the network."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats

from bayesdebias._errors import IdentificationError, InputError, WarningLog
from bayesdebias.data import check_choice, check_integer, public
from bayesdebias.numerics import Floats
from bayesdebias.results import Simulator
from bayesdebias.twostage.instruments.check import PeerSimulator
from bayesdebias.twostage.instruments.estimator.friends import AmongFriends
from bayesdebias.twostage.instruments.estimator.network_bias import (
    invert_network_test,
    network_fixed_point,
)
from bayesdebias.twostage.instruments.estimator.simulation import Sampling
from bayesdebias.twostage.instruments.peer_model import PeerModel, read_peers
from bayesdebias.twostage.instruments.report import (
    IVFit,
    IVModel,
    IVOptions,
    count_inside,
    fit_model,
    report,
)
from bayesdebias.twostage.instruments.result import IVResult, PeerIVResult


@public
def peer_iv(
    formula: str,
    data: Any,
    *,
    network: Any,
    node: Any = None,
    group: Any = None,
    contextual: bool | Sequence[str] = True,
    instruments: str = "many",
    depth: int = 9,
    correction: str = "iterated",
    covariance: str | None = None,
    inference: str | None = None,
    errors: str | None = None,
    cluster: Any = None,
    draws: int = 4000,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = True,
) -> PeerIVResult:
    r"""Estimate peer effects with many network instruments, and remove the bias that they bring.

    The model is equation (10) of Houndetoungan and Maoude (2024),

    $$y = a_{\text{group}} + \alpha G y + X \beta + G X \gamma + \varepsilon,$$

    where the rows of $G$ sum to one, or to zero for a node that names nobody. The peers' mean
    outcome $Gy$ is instrumented by $G^2 X, \dots, G^{2 + \text{depth}} X$.

    Parameters
    ----------
    formula : str
        ``"y ~ x1 + x2"``. The terms ``peer_y``, ``peer_x1`` and ``peer_x2`` are added.
    data : DataFrame
        One row per node.
    network : DataFrame, graph or matrix
        An edge table whose first two columns say who names whom, a networkx graph, a libpysal
        ``W`` or ``Graph``, or a matrix in the order of the rows.
    node : str, optional
        The column of node ids. Only a matrix can do without.
    group : str, optional
        The column of groups, each with its own effect. Without it there is one intercept.
    contextual : bool or list of str
        Which terms' peer means are regressors: all, none, or those listed. The others' become
        instruments.
    instruments : {"many", "classical", "optimal"}
        The powers up to ``depth``; $G^2 X$ alone; or the mean of $Gy$ implied by the
        classical estimates, equation (11).
    depth : int
        The paper's $k_{\max}$: how many powers to add after $G^2$.
    correction : {"iterated", "mean", "median", "none"}
        ``"iterated"`` follows each error through the network to the other rows' regressors. The
        others are the paper's, which treat the first stage's rows as independent.
    errors : {"friends", "independent"}, optional
        By default the errors of friends, and of friends of friends, may be correlated. Taking them
        as ``"independent"`` gives narrower intervals, but mistakes shared shocks for a peer effect.
        The paper's corrections and ``inference="simulated"`` always do so, unless given clusters.
    covariance, inference, cluster, draws, seed, n_jobs, progress
        As in `iv`.

    Returns
    -------
    PeerIVResult
        With ``plug_in``, ``multiplier()`` and ``compare()``.

    Raises
    ------
    InputError
        If the network has self-links, links across groups, or unknown ids.
    IdentificationError
        If the network's powers add nothing, as when everyone in a group names everyone else.
    """
    log = WarningLog()
    options = IVOptions.of(correction, covariance, inference, draws, seed)
    among_friends = _check_errors(errors, cluster, options)
    instruments = check_choice("instruments", instruments, ("many", "classical", "optimal"))
    depth = check_integer("depth", depth, 0, 50)
    columns = {"node": node, "group": group, "cluster": cluster}
    peers, model = read_peers(
        formula, data, network, columns, contextual, instruments, depth, options, log
    )
    parts = _report(model, _fit(peers.network, model, among_friends), log)
    parts["diagnostics"]["n_isolates"] = peers.n_isolates
    parts["extras"]["comparison"] = _comparison(peers, model, IVResult(**parts))
    live = functools.partial(_simulator, peers, model, among_friends, parts["params"][0])
    return PeerIVResult(**parts, live=live)


def _check_errors(errors: Any, cluster: Any, options: IVOptions) -> bool:
    """Tell whether the errors' correlation among friends is to be estimated."""
    errors = check_choice("errors", errors, (None, "friends", "independent"))
    if errors is not None and cluster is not None:
        raise InputError(
            "errors and cluster both say which errors may be correlated. Give one: clusters that "
            "hold whole networks already allow for friends' shocks."
        )
    if errors == "friends" and not options.inverted:
        raise InputError(
            "errors='friends' needs the inverted test. Leave correction, covariance and inference "
            "at their defaults."
        )
    return options.inverted and cluster is None and errors != "independent"


def _fit(network: sparse.csr_array, model: IVModel, among_friends: bool) -> IVFit:
    """Follow each error along the links, to the other rows' regressors."""
    dependence = model.dependence
    if not model.options.inverted:
        return fit_model(model, functools.partial(network_fixed_point, network))
    sampling = Sampling(model.projection, dependence, model.options.power)
    errors = AmongFriends.of(network, sampling) if among_friends else sampling
    words = (
        "robust, allowing for shocks that friends share"
        if among_friends
        else dependence.description
    )
    return IVFit(
        invert_network_test(network, errors),
        sampling.noise()[:-1, :-1],
        count_inside(model),
        f"{words}, with intervals from inverting a test",
        "Leave out cluster: the default allows for shocks that friends share.",
    )


def _report(model: IVModel, fit: IVFit, log: WarningLog) -> dict[str, Any]:
    alpha = fit.estimate.params[-1]
    parts = report(model, fit, log)
    if abs(alpha) >= 1:
        log.warn(
            f"The peer effect of {alpha:.2f} is outside (-1, 1), where the model has no stable "
            "equilibrium. Check the instruments' strength, and allow for group effects."
        )
    return parts


def _comparison(peers: PeerModel, model: IVModel, fit: IVResult) -> pd.DataFrame:
    rows = {}
    for label, kind in (
        ("Least squares", "itself"),
        ("Classical instruments", "classical"),
        ("Optimal instrument", "optimal"),
    ):
        try:
            one = replace(peers, instruments=kind).project(peers.y)
        except IdentificationError:
            continue
        error = np.sqrt(one.two_sls_cov(model.dependence)[-1, -1])
        limits = one.two_sls[0] + error * stats.norm.ppf([0.025, 0.975])
        rows[label] = [one.two_sls[0], error, *limits, 0 if kind == "itself" else len(one.slopes)]
    count = len(model.projection.slopes)
    for label, result in (("This fit, uncorrected", fit.plug_in), ("This fit", fit)):
        limits = result.conf_int().iloc[0]
        rows[label] = [result.params.iloc[0], result.std_errors.iloc[0], *limits, count]
    columns = ["estimate", "std_error", "lower", "upper", "instruments"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns)


def _simulator(peers: PeerModel, model: IVModel, among_friends: bool, alpha: float) -> Simulator:
    refit = functools.partial(_refit, peers, model, among_friends)
    return PeerSimulator.of(
        refit, model.projection, model.dependence, peers.network, peers.y, model.names, alpha
    )


def _refit(peers: PeerModel, model: IVModel, among_friends: bool, y: Floats) -> IVResult:
    model = replace(model, projection=peers.project(y, model.projection.span))
    return IVResult(**_report(model, _fit(peers.network, model, among_friends), WarningLog()))
