"""Finding the row at each end of each link."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesdebias._errors import DataWarning, InputError, WarningLog, some
from bayesdebias.data._frame import is_missing
from bayesdebias.data._labels import Ids, encode_ids, match_labels
from bayesdebias.data.networks.forms import (
    Edges,
    check_links,
    is_matrix,
    labelled_edges,
    matrix_links,
)
from bayesdebias.numerics import Floats, Ints


@dataclass(frozen=True)
class Links:
    """Links between positions in the user's table; later ones stand for rows that it lacks."""

    senders: Ints
    receivers: Ints
    weights: Floats
    labels: np.ndarray  # of each position, for messages


def find_links(
    network: Any, source: pd.DataFrame, node: Hashable, group: Hashable, log: WarningLog, what: str
) -> Links:
    """Match a network to the rows of a table, in which a node may recur once in each group."""
    recurs = node is not None and _recurs(source[node])
    if recurs:
        _refuse_repeats_within_groups(source, node, group)
    if is_matrix(network):
        order = _common_order(source, node, group) if recurs else None
        if order is None or _side(network) != len(order):
            labels = np.arange(len(source)) if node is None else source[node].to_numpy()
            return Links(*matrix_links(network, len(source), what), labels)
        rows, columns, weights = matrix_links(network, len(order), what)
        edges = Edges(order.iloc[rows], order.iloc[columns], weights)
    else:
        edges = labelled_edges(network, group, log, what)
    if node is None:
        other = f", or pass {edges.in_row_order} if it is in the order of the rows"
        raise InputError(
            f"This {what} is matched by label. Name the id column with node="
            f"{other if edges.in_row_order else ''}."
        )
    if recurs:
        return _links_by_group(edges, source[node], source[group], log, what)
    return _links(edges, source[node], log, what)


def _links(edges: Edges, ids: pd.Series, log: WarningLog, what: str) -> Links:
    if edges.nodes is not None:
        _compare_nodes(edges, ids, log, what)
    senders, receivers, labels = _locate(edges, ids, log, what)
    return Links(senders, receivers, edges.weights, labels)


def _links_by_group(
    edges: Edges, ids: pd.Series, groups: pd.Series, log: WarningLog, what: str
) -> Links:
    """Apply each link in its own group or, if the links name none, in every group."""
    known = np.flatnonzero(~is_missing(ids) & ~is_missing(groups))
    nodes = encode_ids(ids.iloc[known])
    periods = encode_ids(groups.iloc[known])
    counts = np.bincount(nodes.codes)
    if edges.groups is None and counts[counts > 1].sum() <= counts[counts == 1].sum():
        raise _duplicates(nodes, np.flatnonzero(counts > 1))  # a few clashing ids, and no panel
    links = _links(edges, pd.Series(nodes.labels), log, what)
    if edges.groups is None:
        _refuse_pooled_links(links, nodes, groups.name, what)
        size = len(links.weights) * periods.count
        check_links(size, what)
        period, link = np.divmod(np.arange(size), len(links.weights))
    else:
        period = match_labels(edges.groups, periods.labels, f"The values of {groups.name!r}")
        link = np.arange(len(period))
    cells = pd.Index(periods.codes * nodes.count + nodes.codes)
    ends = np.stack([links.senders[link], links.receivers[link]])
    found = cells.get_indexer((period * nodes.count + ends).ravel()).reshape(ends.shape)
    absent = found < 0
    if edges.groups is not None and absent.any() and len(known) == len(ids):
        where = np.broadcast_to(edges.groups.to_numpy(dtype=object), ends.shape)[absent]
        pairs = dict.fromkeys(zip(where, links.labels[ends[absent]].tolist(), strict=True))
        raise InputError(
            f"The {what} names ({groups.name}, {ids.name}) pairs that are not in the data: "
            f"{some(pairs)}. Add rows for them, or remove their links."
        )
    # A node that a group lacks is numbered after the last row, and so is treated as dropped.
    rows = known[found]
    missing, position = np.unique((period * nodes.count + ends)[absent], return_inverse=True)
    rows[absent] = len(ids) + position
    labels = np.concatenate([ids.to_numpy(dtype=object), links.labels[missing % nodes.count]])
    return Links(rows[0], rows[1], links.weights[link], labels)


def _recurs(ids: pd.Series) -> bool:
    known = ids[~is_missing(ids)]
    return encode_ids(known).count < len(known)


def _refuse_repeats_within_groups(source: pd.DataFrame, node: Hashable, group: Hashable) -> None:
    keys = source[[node] if group is None else [node, group]]
    keys = keys[~np.any([is_missing(values) for _, values in keys.items()], axis=0)]
    coded = [encode_ids(values) for _, values in keys.items()]
    twice = pd.MultiIndex.from_arrays([ids.codes for ids in coded]).duplicated()
    if twice.any():
        raise _duplicates(coded[0], np.unique(coded[0].codes[twice]))


def _refuse_pooled_links(links: Links, nodes: Ids, group: Hashable, what: str) -> None:
    """Refuse to copy links to every group where the input does not look like one map."""
    if pd.Index(links.senders * nodes.count + links.receivers).has_duplicates:
        raise InputError(
            f"The node ids recur in each {group!r}, and the {what} repeats links, as if it held "
            f"those of several groups. Give its table a column {group!r} or, if it is one map "
            "for all of the groups, list each link once."
        )


def _duplicates(nodes: Ids, which: Ints) -> InputError:
    return InputError(
        f"Duplicate node ids in {nodes.labels.name!r}: {some(nodes.labels[which].tolist())}. Keep "
        "one row per node. If the same nodes are seen in several years, name the year in group=."
    )


def _common_order(source: pd.DataFrame, node: Hashable, group: Hashable) -> pd.Series | None:
    """Give the nodes in the order of the rows, if every group lists all of them in that order."""
    order = source[node].drop_duplicates()
    place = source.groupby(group, observed=True, dropna=False).cumcount().to_numpy()
    same = (pd.factorize(source[node])[0] == place).all()
    return order if same else None


def _side(matrix: Any) -> int:
    return matrix.shape[0] if hasattr(matrix, "shape") and matrix.shape else len(matrix)


def _compare_nodes(edges: Edges, ids: pd.Series, log: WarningLog, what: str) -> None:
    """Catch a graph labelled differently from the data, even where the labels overlap."""
    known = ids[~is_missing(ids)]
    nodes = pd.Series(edges.nodes, dtype=object)
    found = match_labels(nodes, known, "The node ids")
    foreign = nodes[found < 0].tolist()
    absent = known[~np.isin(np.arange(len(known)), found)].tolist()
    if foreign and absent:
        by_position = edges.in_row_order and edges.nodes == list(range(len(ids)))
        hint = f" Its ids are positions: pass {edges.in_row_order} to match by row order."
        raise InputError(
            f"The {what} and the data have different ids: only the {what} has {some(foreign)}, "
            f"and only {ids.name!r} has {some(absent)}. Build it with the data's ids."
            f"{hint if by_position else ''}"
        )
    # A networkx graph made from edges has no entry for an isolate; the other forms do.
    if absent and edges.in_row_order:
        log.warn(
            f"The {what} has no entry for {len(absent):,} of the nodes ({some(absent)}), which "
            "are treated as isolates.",
            DataWarning,
        )


def _locate(
    edges: Edges, ids: pd.Series, log: WarningLog, what: str
) -> tuple[Ints, Ints, np.ndarray]:
    """Find the row of each end of each link, and the label of each row.

    Rows with no id are dropped. If they could account for every unknown id, those ids are taken
    to be theirs, and are numbered after the last row.
    """
    known = np.flatnonzero(~is_missing(ids))
    sides = (edges.start, edges.end)
    found = np.concatenate([match_labels(side, ids.iloc[known], "The node ids") for side in sides])
    rows = known[found]
    labels = ids.to_numpy()
    lost = found < 0
    if lost.any():
        named = pd.concat([side.astype(object) for side in sides], ignore_index=True)
        unknown = encode_ids(named[lost])
        listed = some(unknown.labels.tolist())
        if unknown.count > len(ids) - len(known):
            raise InputError(
                f"The {what} names ids that are not in {ids.name!r}: {listed}. "
                "Add rows for them, or remove their links."
            )
        log.warn(
            f"The {what} names ids that are not in {ids.name!r} ({listed}); they are taken to be "
            "the dropped rows whose id is missing.",
            DataWarning,
        )
        rows[lost] = len(ids) + unknown.codes
        labels = np.concatenate([labels.astype(object), unknown.labels.to_numpy(dtype=object)])
    return rows[: len(edges.start)], rows[len(edges.start) :], labels
