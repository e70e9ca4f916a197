"""The weight matrix of a network, in the order of a sample's rows."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from bayesdebias._errors import DataWarning, InputError, WarningLog, some
from bayesdebias.data._sample import Sample
from bayesdebias.data.networks.matching import Links, find_links
from bayesdebias.numerics import Bools, Floats, Ints


@dataclass(frozen=True)
class Network:
    """Link weights among a sample's rows: entry (i, j) is the weight that i gives j."""

    weights: sparse.csr_array
    n_isolates: int  # nodes that name nobody
    n_dropped_links: int  # links from or to rows outside the sample


def read_network(
    network: Any,
    sample: Sample,
    log: WarningLog,
    *,
    node: Hashable,
    group: Hashable = None,
    normalize: bool = True,
    what: str = "network",
) -> Network:
    """Build the weight matrix in the sample's row order, which may be any order or subset.

    ``node`` and ``group`` name columns of the sample; ``node`` may be None for a bare matrix.
    Where the nodes recur in each group, as in each year, one network serves all of the groups,
    unless it is a table with its own ``group`` column.
    """
    links = find_links(network, sample.source, node, group, log, what)
    senders, receivers, weights = _valid_links(links, what)
    labels = links.labels
    position = np.full(len(labels), -1)
    position[sample.rows] = np.arange(sample.nobs)
    rows, columns = position[senders], position[receivers]
    kept = (rows >= 0) & (columns >= 0)
    if group is not None:
        codes = sample.ids(group).codes
        across = kept & (codes[rows] != codes[columns])
        if across.any():
            raise InputError(
                f"The {what} has links across groups of {group!r}: "
                f"{_pairs(labels, senders[across], receivers[across])}. "
                "Remove them, or use groups that contain them."
            )
    if not kept.any():
        raise InputError(f"The {what} has no links among the rows used. Check its ids and weights.")
    if not kept.all():
        gone = "dropped or absent rows" if len(labels) > len(sample.source) else "dropped rows"
        log.warn(f"Dropped {(~kept).sum():,} links of the {what} that touch {gone}.", DataWarning)
    rows, columns, weights = rows[kept], columns[kept], weights[kept]
    totals = np.bincount(rows, weights, minlength=sample.nobs)
    if normalize:
        weights = weights / totals[rows]
    matrix = sparse.csr_array((weights, (rows, columns)), shape=(sample.nobs, sample.nobs))
    return Network(matrix, int((totals == 0).sum()), int((~kept).sum()))


def _valid_links(links: Links, what: str) -> tuple[Ints, Ints, Floats]:
    """Keep each link of positive weight once, and refuse those that make no sense."""
    senders, receivers = links.senders, links.receivers
    weights = links.weights

    def listed(which: Bools) -> str:
        return _pairs(links.labels, senders[which], receivers[which])

    valid = np.isfinite(weights) & (weights >= 0)
    if not valid.all():
        raise InputError(
            f"The {what} has negative, infinite or missing weights on the links "
            f"{listed(~valid)}. Correct or remove them."
        )
    senders, receivers, weights = (a[weights > 0] for a in (senders, receivers, weights))
    if (senders == receivers).any():
        raise InputError(f"The {what} has self-links: {listed(senders == receivers)}. Remove them.")
    _, first, same = np.unique(
        senders * len(links.labels) + receivers, return_index=True, return_inverse=True
    )
    if (weights != weights[first][same]).any():
        raise InputError(
            f"The {what} repeats links with different weights: "
            f"{listed(weights != weights[first][same])}. Combine each into one row."
        )
    return senders[first], receivers[first], weights[first]


def _pairs(labels: np.ndarray, senders: Ints, receivers: Ints) -> str:
    pairs = zip(labels[senders].tolist(), labels[receivers].tolist(), strict=True)
    return some(dict.fromkeys(pairs))
