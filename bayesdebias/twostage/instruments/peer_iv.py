"""Peer effects in the linear-in-means model, with instruments from powers of the network."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayesdebias._errors import IdentificationError, WarningLog
from bayesdebias.data import check_choice, check_integer, public
from bayesdebias.numerics import Dependence, Floats
from bayesdebias.results import Simulator
from bayesdebias.twostage.instruments.check import PeerSimulator
from bayesdebias.twostage.instruments.estimator.friends import neighbours, separate_blocks, stays_within
from bayesdebias.twostage.instruments.estimator.network_bias import (
    AmongNeighbours,
    invert_network_test,
    network_fixed_point,
)
from bayesdebias.twostage.instruments.estimator.simulation import Sampling
from bayesdebias.twostage.instruments.peer_model import PeerModel, read_peers
from bayesdebias.twostage.instruments.report import IVFit, IVModel, IVOptions, fit_model, report
from bayesdebias.twostage.instruments.result import IVResult, PeerIVResult

_NEIGHBOURS = ("robust", "robust to correlation between friends", "robust to correlation within two links")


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
    inference : {"inverted", "simulated"}, optional
        As in `iv`. Without ``cluster``, ``"inverted"`` allows for errors that are correlated among
        friends, and ``"simulated"`` takes them to be independent.
    covariance, cluster, draws, seed, n_jobs, progress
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
    instruments = check_choice("instruments", instruments, ("many", "classical", "optimal"))
    depth = check_integer("depth", depth, 0, 50)
    columns = {"node": node, "group": group, "cluster": cluster}
    peers, model = read_peers(
        formula, data, network, columns, contextual, instruments, depth, options, log
    )
    parts = _report(model, _fit(peers, model), log)
    parts["diagnostics"]["n_isolates"] = peers.n_isolates
    parts["extras"]["comparison"] = _comparison(peers, model, IVResult(**parts))
    live = functools.partial(_simulator, peers, model, parts["params"][0])
    return PeerIVResult(**parts, live=live)


def _fit(peers: PeerModel, model: IVModel) -> IVFit:
    """Leave out whole networks where they are many, and else follow the errors along the links."""
    network, dependence = peers.network, model.dependence
    if not model.options.inverted:
        return fit_model(model, dependence, functools.partial(network_fixed_point, network))
    if any(stays_within(network, clusters) for clusters in dependence.ways):
        return fit_model(model, dependence)
    sampling = Sampling(model.projection, dependence, model.options.power)
    if dependence.ways:
        estimate = invert_network_test(network, sampling)
        words = dependence.description
    elif (blocks := separate_blocks(network, peers.groups)) is not None:
        label = f"clustered by {blocks.max() + 1:,} separate networks"
        return fit_model(model, Dependence.clustered(blocks, label=label))
    else:
        pairs, reach = neighbours(network)
        estimate = invert_network_test(network, AmongNeighbours(sampling, pairs))
        words = _NEIGHBOURS[reach]
    noise = sampling.noise()[:-1, :-1]
    return IVFit(estimate, noise, 0.0, f"{words}, with intervals from inverting a test")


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


def _simulator(peers: PeerModel, model: IVModel, alpha: float) -> Simulator:
    refit = functools.partial(_refit, peers, model)
    return PeerSimulator.of(
        refit, model.projection, model.dependence, peers.network, peers.y, model.names, alpha
    )


def _refit(peers: PeerModel, model: IVModel, y: Floats) -> IVResult:
    model = replace(model, projection=peers.project(y, model.projection.span))
    return IVResult(**_report(model, _fit(peers, model), WarningLog()))
