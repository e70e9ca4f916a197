"""Peer effects in the linear-in-means model, with instruments from powers of the network."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats

from bayesdebias._errors import IdentificationError, SilentLog, WarningLog
from bayesdebias.data import (
    _outcomes,
    check_choice,
    check_integer,
    contextual_columns,
    dependence_of,
    independent_columns,
    peer_design,
    public,
    read_network,
    select_rows,
    split_formula,
)
from bayesdebias.numerics import Floats, Ints, demean, within_groups
from bayesdebias.results import About
from bayesdebias.twostage.instruments.iv import (
    check_counts,
    check_instruments,
    check_options,
    estimate,
)
from bayesdebias.twostage.instruments.many_instruments import Projection
from bayesdebias.twostage.instruments.network_bias import network_fixed_point, propagate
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
    ConvergenceError
        If the corrected equation has no root.
    """
    log = WarningLog()
    correction, power, draws = check_options(correction, covariance, draws)
    instruments = check_choice("instruments", instruments, ("many", "classical", "optimal"))
    depth = check_integer("depth", depth, 0, 50)
    left, right = split_formula(formula)
    columns = {"node": node, "group": group, "cluster": cluster}
    sample = select_rows(data, log, formulas=[left, right], columns=columns)
    sample = sample if node is None else sample.sorted(node)
    links = read_network(network, sample, log, node=node, group=group)
    dependence, outcome = dependence_of(sample, log, cluster), sample.outcome(left)
    groups, weights = None if group is None else sample.ids(group).codes, links.weights
    y, facts = _outcomes.linear(outcome)

    own = sample.matrix(right, intercept=group is None)
    varying = own.select(np.array([term != "1" for term in own.terms], dtype=bool))
    shown = contextual_columns(varying, contextual)
    check_instruments(sample.nobs, len(own.names) + len(varying.names) * (depth + 2), 1)
    peers = weights @ varying.values
    design = peer_design(own, contextual_columns(own, contextual), weights, groups, log)
    names = [*design.names, f"peer_{outcome.name}"]
    controls = design.values
    targets = np.column_stack([weights @ y, y])

    def project(candidates: Floats, power: float = 0.0) -> Projection:
        return _project(
            controls, candidates, targets, groups, dependence.clusters, power, names[-1]
        )

    def many(depth: int) -> Floats:
        powers = [weights @ peers]
        while len(powers) <= depth:
            powers.append(weights @ powers[-1])
        return np.hstack([peers[:, ~shown], *powers])

    @functools.cache
    def optimal() -> Floats:
        return _optimal(project(many(0)), controls, targets, groups, weights)

    choices: dict[str, Callable[[], Floats]] = {
        "many": lambda: many(depth),
        "classical": lambda: many(0),
        "optimal": optimal,
    }
    count = "none" if groups is None else f"{groups.max() + 1:,} in {group!r}"
    facts |= {
        "Network": f"{weights.nnz:,} links; {links.n_isolates:,} isolates name nobody",
        "Group effects": count,
    }
    about = About(
        f"Peer effects with {instruments} instruments",
        dependence.description,
        str(outcome.name),
        formula,
        sample.n_dropped,
        facts,
        absorbed=[] if group is None else [str(group)],
    )
    projection, order = project(choices[instruments](), power), np.roll(np.arange(len(names)), 1)
    solver = functools.partial(network_fixed_point, weights)
    parts = estimate(projection, names, order, about, correction, draws, seed, log, solver)
    if abs(parts["params"][0]) >= 1:
        log.warn(
            f"The peer effect of {parts['params'][0]:.2f} is outside (-1, 1), where the model has "
            "no stable equilibrium. Check the instruments' strength, and add group effects."
        )
    parts["diagnostics"] |= {"n_isolates": links.n_isolates}
    others = {
        "Least squares": lambda: project(targets[:, :1]),
        "Classical instruments": lambda: project(many(0)),
        "Optimal instrument": lambda: project(optimal()),
    }
    parts["extras"]["comparison"] = _comparison(others, IVResult(**parts), len(projection.slopes))
    return PeerIVResult(**parts)


def _project(
    controls: Floats,
    candidates: Floats,
    targets: Floats,
    groups: Ints | None,
    clusters: Ints | None,
    power: float,
    endogenous: str,
) -> Projection:
    """Run a first stage within groups, on the candidates that add something."""
    everything, count = np.hstack([controls, candidates]), controls.shape[1]
    keep = independent_columns(everything, [""] * everything.shape[1], SilentLog(), groups)[count:]
    if not keep.any():
        raise IdentificationError(
            "Powers of the network add nothing to the regressors, so the peer effect is not "
            "identified. It needs a regressor that varies, and friends of friends who are "
            "not friends."
        )
    absorbed: Floats | float = 0.0
    parts, n_groups = [controls, candidates[:, keep], targets], 0
    if groups is not None:
        parts, sizes = [within_groups(part, groups) for part in parts], np.bincount(groups)
        absorbed, n_groups = 1 / sizes[groups], len(sizes)
    check_counts(len(targets), count + n_groups, int(keep.sum()), [endogenous])
    return Projection.of(parts[0], parts[1], parts[2], clusters, power, absorbed)


def _optimal(
    classical: Projection,
    controls: Floats,
    targets: Floats,
    groups: Ints | None,
    network: sparse.csr_array,
) -> Floats:
    """Estimate the mean of the peers' outcome given the regressors, equation (11)."""
    params = classical.params(classical.two_sls)
    systematic = controls @ params[:-1]
    if groups is not None:
        rest = targets @ np.array([-params[-1], 1.0]) - systematic
        systematic = systematic + rest - demean(rest, groups)
    return propagate(network, params[-1], systematic)[:, None]


def _comparison(
    others: dict[str, Callable[[], Projection]], fit: IVResult, count: int
) -> pd.DataFrame:
    rows = {}
    for label, project in others.items():
        try:
            one = project()
        except IdentificationError:
            continue
        estimate, error = one.two_sls[0], np.sqrt(one.two_sls_cov()[-1, -1])
        limits = estimate + error * stats.norm.ppf([0.025, 0.975])
        rows[label] = [estimate, error, *limits, 0 if label == "Least squares" else len(one.slopes)]
    for label, result in (("This fit, uncorrected", fit.plug_in), ("This fit", fit)):
        rows[label] = [
            result.params.iloc[0],
            result.std_errors.iloc[0],
            *result.conf_int().iloc[0],
            count,
        ]
    columns = ["estimate", "std_error", "lower", "upper", "instruments"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns)
