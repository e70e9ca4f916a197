"""From the user's table and networks to checked arrays, sorted by group."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesdebias._errors import DataWarning, IdentificationError, InputError, WarningLog, some
from bayesdebias.data import (
    Ids,
    Sample,
    check_size,
    contextual_columns,
    independent_columns,
    linear,
    read_network,
    select_rows,
    split_formula,
)
from bayesdebias.network.algebra.dense_blocks import components
from bayesdebias.numerics import Bools, Floats, Ints

MAX_NODES = 2_000_000
MAX_CELLS = 60_000_000  # nodes times terms
MAX_LINKS = 50_000_000
MAX_SEPARATE_BLOCK = 3_000  # nodes in a group, where the two networks differ


@dataclass(frozen=True)
class Networks:
    """The rows used and the networks among them."""

    sample: Sample
    groups: Ids | None
    w: sparse.csr_array
    m: sparse.csr_array | None  # None without τ; ``w`` itself if the networks are proportional
    ratio: float  # M / W, where they are proportional
    blocks: Ints  # each row's group, or else its connected component
    normalized: bool


@dataclass(frozen=True)
class NetworkVariables:
    """The outcome, and the regressors Z = [X, WX] at full rank."""

    y: Floats
    outcome: str
    coding: dict[str, str]  # which label counts as 1, for an outcome with two labels
    z: Floats
    names: tuple[str, ...]
    peer_of: dict[int, int | None]  # from each own column with a slope to its contextual column


def read_networks(
    formula: Any,
    data: Any,
    log: WarningLog,
    *,
    network: Any,
    error_network: Any,
    node: Any,
    group: Any,
    normalize: bool,
) -> Networks:
    """Select the rows, and match the networks to them."""
    if isinstance(error_network, np.bool_):
        error_network = bool(error_network)
    if error_network is True or isinstance(error_network, str):
        raise InputError(
            f"error_network={error_network!r} is not valid. Pass a network, None for the same "
            "network as the outcome's, or False for a model without tau."
        )
    columns = {"node": node, "group": group}
    for role, name in columns.items():
        if isinstance(name, list):
            raise InputError(f"{role} must be the name of a column. Combine {some(name)} into one.")
    sample = select_rows(data, log, formulas=split_formula(formula), columns=columns)
    check_size("the number of nodes", sample.nobs, MAX_NODES, "Fit a sample of the groups.")
    sample = sample.sorted(*(name for name in (group, node) if name is not None))

    def read(links: Any, what: str) -> sparse.csr_array:
        options = {"node": node, "group": group, "normalize": normalize, "what": what}
        weights = read_network(links, sample, log, **options).weights
        check_size(f"the number of links in the {what}", weights.nnz, MAX_LINKS, "Drop weak links.")
        return weights

    w = read(network, "network")
    given = error_network is not None and error_network is not False
    m = read(error_network, "error network") if given else w
    if group is not None:
        # Only after reading, so that a link out of a group of one is refused like any other.
        keep = _in_company(sample, group, log)
        if not keep.all():
            sample = sample.take(keep)
            w = w[keep][:, keep]
            m = m[keep][:, keep]
    ratio = float(m.sum() / w.sum())
    if abs(m - ratio * w).max() <= 1e-10 * m.max():
        m = w
    groups = None if group is None else sample.ids(group)
    blocks = components(w + m) if groups is None else groups.codes
    if m is not w:
        check_size(
            f"the size of the largest {'connected set of nodes' if groups is None else 'group'}, "
            "with an error network that differs from the network,",
            int(np.bincount(blocks).max()),
            MAX_SEPARATE_BLOCK,
            "Use smaller groups, or set error_network to None or False, which have no such limit.",
        )
    return Networks(
        sample, groups, w, None if error_network is False else m, ratio, blocks, normalize
    )


def read_variables(
    formula: str, networks: Networks, contextual: Any, log: WarningLog
) -> NetworkVariables:
    """Evaluate the formula, add the contextual terms, and drop what is collinear."""
    sample = networks.sample
    groups = networks.groups
    left, right = split_formula(formula)
    outcome = sample.outcome(left)
    y, coding = linear(outcome)
    matrix = sample.matrix(right, intercept=groups is None)
    chosen = contextual_columns(matrix, contextual)
    check_size(
        "the number of nodes times terms",
        sample.nobs * (len(chosen) + chosen.sum()),
        MAX_CELLS,
        "Use fewer terms, or fit a sample of the groups.",
    )
    within = None if groups is None else groups.codes
    keep = independent_columns(matrix.values, matrix.names, log, within, "groups")
    matrix = matrix.select(keep)
    chosen = np.flatnonzero(chosen[keep])
    z = np.column_stack([matrix.values, networks.w @ matrix.values[:, chosen]])
    names = np.array([*matrix.names, *(f"peer_{matrix.names[j]}" for j in chosen)], dtype=object)
    room = sample.nobs - (0 if groups is None else groups.count)
    if room < len(names) + 4:
        raise IdentificationError(
            f"{sample.nobs:,} rows are too few for {len(names)} terms, the peer effects"
            f"{'' if groups is None else f' and {groups.count:,} group effects'}. "
            "Use fewer terms or more data."
        )
    keep = independent_columns(z, names.tolist(), log, within, "groups")
    position = np.cumsum(keep) - 1
    own = len(matrix.names)
    peers = {int(j): int(position[own + i]) for i, j in enumerate(chosen) if keep[own + i]}
    slopes = [j for j in range(own) if keep[j] and matrix.terms[j] != "1"]
    peer_of = {int(position[j]): peers.get(j) for j in slopes}
    return NetworkVariables(y, str(outcome.name), coding, z[:, keep], tuple(names[keep]), peer_of)


def row_labels(data: Any, sample: Sample, node: Any) -> pd.Index:
    """Label the sample's rows by node id, or else by the table's own index."""
    if node is not None:
        return pd.Index(sample.frame[node])
    return data.index[sample.rows] if isinstance(data, pd.DataFrame) else pd.Index(sample.rows)


def _in_company(sample: Sample, group: Any, log: WarningLog) -> Bools:
    """Mark the rows outside groups of one, whose effect fits them exactly."""
    ids = sample.ids(group)
    sizes = np.bincount(ids.codes)
    if (sizes == 1).any():
        log.warn(
            f"Dropped {(sizes == 1).sum():,} groups of one in {group!r} "
            f"({some(ids.labels[sizes == 1])}): a group effect leaves nothing of them.",
            DataWarning,
        )
    return sizes[ids.codes] > 1
