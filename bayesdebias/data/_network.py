"""Networks in any of their usual forms, matched by label to the rows of a sample."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesdebias._errors import DataWarning, InputError, WarningLog, some
from bayesdebias.data._frame import as_frame, as_numbers, is_missing
from bayesdebias.data._labels import match_labels
from bayesdebias.data._sample import Sample
from bayesdebias.numerics._types import Floats, Ints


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
    node: Any,
    group: Any = None,
    normalize: bool = True,
    what: str = "network",
) -> Network:
    """Build the weight matrix in the sample's row order, which may be any order or subset.

    ``node`` and ``group`` name columns of the sample; ``node`` may be None for a bare matrix.
    """
    n_source = len(sample.source)
    labels = np.arange(n_source) if node is None else sample.source[node].to_numpy()
    _refuse_repeated_nodes(sample, node)
    if sparse.issparse(network) or isinstance(network, np.ndarray | list):
        senders, receivers, weights = _from_matrix(network, n_source, what)
    else:
        if node is None:
            raise InputError(f"This {what} is matched by label. Name the id column with node=.")
        start, end, weights = _labelled_edges(network, what)
        senders, receivers = _locate(start, end, sample.source[node], what)

    def listed(links: Any) -> str:
        ends = (labels[senders[links]].tolist(), labels[receivers[links]].tolist())
        return some(zip(*ends, strict=True))

    if not np.isfinite(weights).all() or (weights < 0).any():
        raise InputError(
            f"The {what} has negative, infinite or missing weights on the links "
            f"{listed(~(np.isfinite(weights) & (weights >= 0)))}. Correct or remove them."
        )
    senders, receivers, weights = (a[weights > 0] for a in (senders, receivers, weights))
    if (senders == receivers).any():
        raise InputError(f"The {what} has self-links: {listed(senders == receivers)}. Remove them.")
    _, first, same = np.unique(
        senders * n_source + receivers, return_index=True, return_inverse=True
    )
    if (weights != weights[first][same]).any():
        raise InputError(
            f"The {what} repeats links with different weights: "
            f"{listed(weights != weights[first][same])}. Combine each into one row."
        )
    senders, receivers, weights = senders[first], receivers[first], weights[first]

    position = np.full(n_source, -1)
    position[sample.rows] = np.arange(sample.nobs)
    rows, columns = position[senders], position[receivers]
    kept = (rows >= 0) & (columns >= 0)
    if group is not None:
        codes = sample.ids(group).codes
        across = kept & (codes[rows] != codes[columns])
        if across.any():
            raise InputError(
                f"The {what} has links across groups of {group!r}: {listed(across)}. "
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


def _refuse_repeated_nodes(sample: Sample, node: Any) -> None:
    if node is not None:
        ids = sample.source[node].dropna()
        if ids.duplicated().any():
            raise InputError(
                f"Duplicate node ids in {node!r}: {some(ids[ids.duplicated()].unique().tolist())}. "
                "Keep one row per node, with ids that are unique across groups."
            )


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


def _labelled_edges(network: Any, what: str) -> tuple[pd.Series, pd.Series, Floats]:
    """List who names whom, and with what weight."""
    if hasattr(network, "is_directed"):  # networkx
        links = list(network.edges(data="weight", default=1.0))
        if not network.is_directed():
            links += [(end, start, weight) for start, end, weight in links]
        table = pd.DataFrame(links, columns=["start", "end", "weight"], dtype=object)
    elif hasattr(network, "id_order"):  # libpysal W
        links = [
            (start, end, weight)
            for start, ends in network.neighbors.items()
            for end, weight in zip(ends, network.weights[start], strict=True)
        ]
        table = pd.DataFrame(links, columns=["start", "end", "weight"], dtype=object)
    elif isinstance(getattr(type(network), "adjacency", None), property):  # libpysal Graph
        table = network.adjacency.rename("weight").reset_index()
    elif _is_adjacency_table(network):
        values = network.to_numpy(dtype=float)
        rows, columns = np.nonzero(values)
        return (
            pd.Series(network.index[rows]),
            pd.Series(network.columns[columns]),
            values[rows, columns],
        )
    else:
        table = as_frame(network, f"The {what}, unless a graph or a matrix,")
    return _from_edge_table(table, what)


def _is_adjacency_table(table: Any) -> bool:
    return (
        isinstance(table, pd.DataFrame)
        and table.shape[0] == table.shape[1] > 2
        and set(map(str, table.index)) == set(map(str, table.columns))
    )


def _from_edge_table(table: pd.DataFrame, what: str) -> tuple[pd.Series, pd.Series, Floats]:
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
        return start, end, np.ones(len(table))
    weights, known = np.full(len(table), np.nan), ~is_missing(table[named[0]])
    weights[known] = as_numbers(table[named[0]][known], f"The weight column of the {what}")
    return start, end, weights


def _locate(start: pd.Series, end: pd.Series, ids: pd.Series, what: str) -> tuple[Ints, Ints]:
    known = np.flatnonzero(~is_missing(ids))
    found = [match_labels(side, ids.iloc[known], "The node ids") for side in (start, end)]
    unknown = [*start[found[0] < 0].tolist(), *end[found[1] < 0].tolist()]
    if unknown:
        raise InputError(
            f"The {what} names ids that are not in {ids.name!r}: {some(dict.fromkeys(unknown))}. "
            "Add rows for them, or remove their links."
        )
    return known[found[0]], known[found[1]]
