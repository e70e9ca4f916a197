"""Networks in any of their usual forms, matched by label to the rows of a sample."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesdebias._errors import DataWarning, InputError, WarningLog, some
from bayesdebias.data._frame import as_frame, as_numbers, is_missing
from bayesdebias.data._labels import encode_ids, match_labels
from bayesdebias.data._sample import Sample
from bayesdebias.numerics import Floats, Ints


@dataclass(frozen=True)
class Network:
    """Link weights among a sample's rows: entry (i, j) is the weight that i gives j."""

    weights: sparse.csr_array
    n_isolates: int  # nodes that name nobody
    n_dropped_links: int  # links from or to rows outside the sample


@dataclass(frozen=True)
class _Edges:
    """Who names whom, by label."""

    start: pd.Series
    end: pd.Series
    weights: Floats
    nodes: list[Any] | None = None  # where the form lists its nodes, linked or not
    in_row_order: str = ""  # how to get a bare matrix from a form that lists every observation


def read_network(
    network: Any,
    sample: Sample,
    log: WarningLog,
    *,
    node: Any,
    group: Any = None,
    normalize: bool = True,
    what: str = "network",
) -> Network:
    """Build the weight matrix in the sample's row order, which may be any order or subset.

    ``node`` and ``group`` name columns of the sample; ``node`` may be None for a bare matrix.
    """
    n_source = len(sample.source)
    if node is not None:
        _refuse_repeated_nodes(sample.source[node])
    if sparse.issparse(network) or isinstance(network, np.ndarray | list | tuple):
        senders, receivers, weights = _from_matrix(network, n_source, what)
        labels = np.arange(n_source) if node is None else sample.source[node].to_numpy()
    else:
        edges = _labelled_edges(network, group, log, what)
        if node is None:
            other = f", or pass {edges.in_row_order} if it is in the order of the rows"
            raise InputError(
                f"This {what} is matched by label. Name the id column with node="
                f"{other if edges.in_row_order else ''}."
            )
        if edges.nodes is not None:
            _compare_nodes(edges, sample.source[node], log, what)
        senders, receivers, labels = _locate(edges, sample.source[node], log, what)
        weights = edges.weights
    senders, receivers, weights = _valid_links(senders, receivers, weights, labels, what)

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
        log.warn(
            f"Dropped {(~kept).sum():,} links of the {what} that touch dropped rows.", DataWarning
        )
    rows, columns, weights = rows[kept], columns[kept], weights[kept]
    totals = np.bincount(rows, weights, minlength=sample.nobs)
    if normalize:
        weights = weights / totals[rows]
    matrix = sparse.csr_array((weights, (rows, columns)), shape=(sample.nobs, sample.nobs))
    return Network(matrix, int((totals == 0).sum()), int((~kept).sum()))


def _refuse_repeated_nodes(ids: pd.Series) -> None:
    coded = encode_ids(ids[~is_missing(ids)])
    repeated = coded.labels[np.bincount(coded.codes) > 1]
    if len(repeated):
        raise InputError(
            f"Duplicate node ids in {ids.name!r}: {some(repeated.tolist())}. "
            "Keep one row per node, with ids that are unique across groups."
        )


def _valid_links(
    senders: Ints, receivers: Ints, weights: Floats, labels: Any, what: str
) -> tuple[Ints, Ints, Floats]:
    """Keep each link of positive weight once, and refuse those that make no sense."""

    def listed(links: Any) -> str:
        return _pairs(labels, senders[links], receivers[links])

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
        senders * len(labels) + receivers, return_index=True, return_inverse=True
    )
    if (weights != weights[first][same]).any():
        raise InputError(
            f"The {what} repeats links with different weights: "
            f"{listed(weights != weights[first][same])}. Combine each into one row."
        )
    return senders[first], receivers[first], weights[first]


def _pairs(labels: Any, senders: Ints, receivers: Ints) -> str:
    return some(zip(labels[senders].tolist(), labels[receivers].tolist(), strict=True))


def _from_matrix(matrix: Any, n: int, what: str) -> tuple[Ints, Ints, Floats]:
    try:
        matrix = matrix if sparse.issparse(matrix) else np.asarray(matrix, dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            f"The {what} is not a numeric matrix. Pass a list of links as a DataFrame."
        ) from None
    if matrix.shape != (n, n):
        raise InputError(
            f"The {what} matrix has shape {matrix.shape}, but the data have {n:,} rows. Pass a "
            "square matrix in the order of the rows, or a DataFrame of links."
        )
    entries = sparse.coo_array(matrix, dtype=float, copy=True)
    entries.sum_duplicates()
    return entries.row.astype(np.int64), entries.col.astype(np.int64), entries.data


def _labelled_edges(network: Any, group: Any, log: WarningLog, what: str) -> _Edges:
    """List who names whom, and with what weight. No graph library needs importing for that."""
    kind, nodes, in_row_order = type(network), None, ""
    if hasattr(kind, "is_directed") and hasattr(kind, "is_multigraph"):  # networkx
        links = list(network.edges(data="weight", default=1.0))
        if not network.is_directed():
            links += [(end, start, weight) for start, end, weight in links]
        table = pd.DataFrame(links, columns=["start", "end", "weight"], dtype=object)
        nodes = list(network)
    elif hasattr(kind, "id_order") and hasattr(network, "neighbors"):  # libpysal W
        links = [
            (start, end, weight)
            for start, ends in network.neighbors.items()
            for end, weight in zip(ends, network.weights[start], strict=True)
        ]
        table = pd.DataFrame(links, columns=["start", "end", "weight"], dtype=object)
        nodes, in_row_order = list(network.id_order), "its .sparse"
    elif hasattr(kind, "adjacency") and hasattr(kind, "unique_ids"):  # libpysal Graph
        table = network.adjacency.rename("weight").reset_index()
        nodes, in_row_order = list(network.unique_ids), "its .sparse"
    elif _is_adjacency_table(network):
        return _from_adjacency_table(network, what)
    elif isinstance(network, Mapping) and not _is_table_of_columns(network):
        raise InputError(
            f"The {what} is a dict, but not of edge columns. If it lists each node's peers, "
            "pass networkx.DiGraph(network)."
        )
    else:
        table = as_frame(network, f"The {what}, unless a graph or a matrix,")
    return _Edges(*_from_edge_table(table, group, log, what), nodes, in_row_order)


def _is_table_of_columns(network: Mapping[Any, Any]) -> bool:
    """Tell {"from": [...], "to": [...]} from a dict of peers, whose keys recur in its values."""
    first = next(iter(network.values()), ())
    return pd.api.types.is_list_like(first) and not any(value in network for value in first)


def _is_adjacency_table(table: Any) -> bool:
    return (
        isinstance(table, pd.DataFrame)
        and table.shape[0] == table.shape[1] > 2
        and set(map(str, table.index)) == set(map(str, table.columns))
    )


def _from_adjacency_table(table: pd.DataFrame, what: str) -> _Edges:
    try:
        values = table.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        raise InputError(f"The {what} matrix must hold only numbers. Convert it.") from None
    rows, columns = np.nonzero(values)
    start, end = pd.Series(table.index[rows]), pd.Series(table.columns[columns])
    return _Edges(start, end, values[rows, columns], list(table.index), "its .to_numpy()")


def _from_edge_table(
    table: pd.DataFrame, group: Any, log: WarningLog, what: str
) -> tuple[pd.Series, pd.Series, Floats]:
    named = [name for name in table.columns if str(name).strip().lower() in ("weight", "weights")]
    if table.shape[1] < 2 or set(named) & set(table.columns[:2]) or len(named) > 1:
        raise InputError(
            f"The {what} table must start with two id columns, who names whom, and may have one "
            f"'weight' column after them; its columns are {some(table.columns)}."
        )
    if table.shape[0] == table.shape[1] > 4:
        raise InputError(
            f"The {what} table is square, like a matrix, but its row and column labels differ. "
            "Label both with the node ids, or pass .to_numpy() in the order of the rows."
        )
    start, end = table.iloc[:, 0], table.iloc[:, 1]
    blank = is_missing(start) | is_missing(end)
    if blank.any():
        raise InputError(
            f"The {what} table has a missing id in {blank.sum():,} rows (positions "
            f"{some(np.flatnonzero(blank))}). Drop those rows; a node needs no row to be isolated."
        )
    if not named:
        unused = [
            name
            for name, values in table.iloc[:, 2:].items()
            if name != group and pd.api.types.is_numeric_dtype(values) and values.nunique() > 1
        ]
        if unused:
            log.warn(
                f"Every link of the {what} counts equally: its numeric column {some(unused)} was "
                "not used. To weight the links, rename it 'weight'; otherwise drop it.",
                DataWarning,
            )
        return start, end, np.ones(len(table))
    weights, known = np.full(len(table), np.nan), ~is_missing(table[named[0]])
    weights[known] = as_numbers(table[named[0]][known], f"The weight column of the {what}")
    return start, end, weights


def _compare_nodes(edges: _Edges, ids: pd.Series, log: WarningLog, what: str) -> None:
    """Catch a graph labelled differently from the data, even where the labels overlap."""
    known, nodes = ids[~is_missing(ids)], pd.Series(edges.nodes, dtype=object)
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


def _locate(edges: _Edges, ids: pd.Series, log: WarningLog, what: str) -> tuple[Ints, Ints, Any]:
    """Find the row of each end of each link, and the label of each row.

    Rows with no id are dropped. If they could account for every unknown id, those ids are taken
    to be theirs, and are numbered after the last row.
    """
    known, sides = np.flatnonzero(~is_missing(ids)), (edges.start, edges.end)
    found = np.concatenate([match_labels(side, ids.iloc[known], "The node ids") for side in sides])
    rows, labels, lost = known[found], ids.to_numpy(), found < 0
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
