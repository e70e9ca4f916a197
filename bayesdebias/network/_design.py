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
    as_frame,
    check_size,
    contextual_columns,
    independent_columns,
    linear,
    peer_design,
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
_SPARE_ROWS = 4  # beside the terms: for α, τ, the variance, and one to judge them by


@dataclass(frozen=True)
class Networks:
    """The networks among the rows used."""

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
) -> tuple[Sample, Networks]:
    """Select the rows, and match the networks to them."""
    if isinstance(error_network, np.bool_):
        error_network = bool(error_network)
    if error_network is True or isinstance(error_network, str):
        raise InputError(
            f"error_network={error_network!r} is not valid. Pass a network, None for the same "
            "network as the outcome's, or False for a model without tau."
        )
    check_size("the number of nodes", len(as_frame(data)), MAX_NODES, "Fit a sample of the groups.")
    columns = {"node": node, "group": group}
    sample = select_rows(data, log, formulas=split_formula(formula), columns=columns)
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
    return sample, Networks(
        groups, w, None if error_network is False else m, ratio, blocks, normalize
    )


def read_variables(
    formula: str, sample: Sample, networks: Networks, contextual: Any, log: WarningLog
) -> NetworkVariables:
    """Evaluate the formula, add the contextual terms, and drop what is collinear."""
    groups = networks.groups
    left, right = split_formula(formula)
    outcome = sample.outcome(left)
    y, coding = linear(outcome)
    _check_cells(sample.nobs, sample.width(right) * (2 if contextual is True else 1))
    matrix = sample.matrix(right, intercept=groups is None)
    chosen = contextual_columns(matrix, contextual)
    _check_cells(sample.nobs, len(chosen) + chosen.sum())
    within = None if groups is None else groups.codes
    keep = independent_columns(
        matrix.values, matrix.names, log, within, "groups", references=matrix.references
    )
    matrix = matrix.select(keep)
    count = len(matrix.names) + chosen[keep].sum()
    room = sample.nobs - (0 if groups is None else groups.count)
    if room < count + _SPARE_ROWS:
        raise IdentificationError(
            f"{sample.nobs:,} rows are too few for {count} terms, the peer effects"
            f"{'' if groups is None else f' and {groups.count:,} group effects'}. "
            "Use fewer terms or more data."
        )
    z = peer_design(matrix, chosen[keep], networks.w, within, log)
    return NetworkVariables(y, str(outcome.name), coding, z.values, z.names, z.peer_of)


def row_labels(data: Any, sample: Sample, node: Any, group: Any) -> pd.Index:
    """Label the sample's rows by node id, with the group if ids repeat, or by the table's index."""
    if node is not None:
        ids = pd.Index(sample.frame[node])
        return ids if ids.is_unique else pd.MultiIndex.from_frame(sample.frame[[group, node]])
    return data.index[sample.rows] if isinstance(data, pd.DataFrame) else pd.Index(sample.rows)


def _check_cells(nodes: int, terms: int) -> None:
    remedy = "Use fewer terms, or fit a sample of the groups."
    check_size("the number of nodes times terms", nodes * terms, MAX_CELLS, remedy)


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
