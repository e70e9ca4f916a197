"""The usual forms of a network, read as lists of links."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesdebias._errors import DataWarning, InputError, WarningLog, some
from bayesdebias.data._combined import id_column, id_parts
from bayesdebias.data._frame import as_frame, as_numbers, is_missing
from bayesdebias.data._options import check_size
from bayesdebias.numerics import Floats, Ints

MAX_LINKS = 50_000_000
_WIDEST_EDGE_TABLE = 4  # columns; a square table with more is a matrix


@dataclass(frozen=True)
class Edges:
    """Who names whom, by label."""

    start: pd.Series
    end: pd.Series
    weights: Floats
    nodes: list[Hashable] | None = None  # where the form lists its nodes, linked or not
    in_row_order: str = ""  # how to get a bare matrix from a form that lists every observation
    groups: pd.Series | None = None  # each link's, where a table has that column


def check_links(count: int, what: str) -> None:
    """Refuse more links than fit in memory."""
    remedy = "Drop weak links, or fit a sample of the groups."
    check_size(f"the number of links in the {what}", count, MAX_LINKS, remedy)


def is_matrix(network: object) -> bool:
    """Tell whether the network has positions in place of labels."""
    return sparse.issparse(network) or isinstance(network, np.ndarray | list | tuple)


def matrix_links(matrix: Any, n: int, what: str) -> tuple[Ints, Ints, Floats]:
    """List the rows, columns and values of the entries of a matrix (n, n)."""
    if sparse.issparse(matrix):
        check_links(matrix.nnz, what)
    elif isinstance(matrix, np.ndarray):
        check_links(int(np.count_nonzero(matrix)), what)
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


def labelled_edges(network: Any, group: Hashable, log: WarningLog, what: str) -> Edges:
    """List who names whom, and with what weight. No graph library needs importing for that."""
    kind = type(network)
    nodes = None
    in_row_order = ""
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
        nodes = list(network.id_order)
        in_row_order = "its .sparse"
    elif hasattr(kind, "adjacency") and hasattr(kind, "unique_ids"):  # libpysal Graph
        table = network.adjacency.rename("weight").reset_index()
        nodes = list(network.unique_ids)
        in_row_order = "its .sparse"
    elif _is_adjacency_table(network):
        return _from_adjacency_table(network, what)
    elif isinstance(network, Mapping) and not _is_table_of_columns(network):
        raise InputError(
            f"The {what} is a dict, but not of edge columns. If it lists each node's peers, "
            "pass networkx.DiGraph(network)."
        )
    else:
        table = as_frame(network, f"The {what}, unless a graph or a matrix,")
    check_links(len(table), what)
    parts = id_parts(table, group)
    groups = None
    if nodes is None and set(parts) <= set(table.columns) and table.shape[1] >= len(parts) + 2:
        groups = id_column(table, group, "group")
        table = table.drop(columns=parts)
    return Edges(*_from_edge_table(table, log, what), nodes, in_row_order, groups)


def _is_table_of_columns(network: Mapping[Hashable, Any]) -> bool:
    """Tell {"from": [...], "to": [...]} from a dict of peers, whose keys recur in its values."""
    first = next(iter(network.values()), ())
    return pd.api.types.is_list_like(first) and not any(value in network for value in first)


def _is_adjacency_table(table: Any) -> bool:
    return (
        isinstance(table, pd.DataFrame)
        and table.shape[0] == table.shape[1] > 2
        and set(map(str, table.index)) == set(map(str, table.columns))
    )


def _from_adjacency_table(table: pd.DataFrame, what: str) -> Edges:
    try:
        values = table.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        raise InputError(f"The {what} matrix must hold only numbers. Convert it.") from None
    check_links(int(np.count_nonzero(values)), what)
    rows, columns = np.nonzero(values)
    start, end = pd.Series(table.index[rows]), pd.Series(table.columns[columns])
    return Edges(start, end, values[rows, columns], list(table.index), "its .to_numpy()")


def _from_edge_table(
    table: pd.DataFrame, log: WarningLog, what: str
) -> tuple[pd.Series, pd.Series, Floats]:
    named = [name for name in table.columns if str(name).strip().lower() in ("weight", "weights")]
    if table.shape[1] < 2 or set(named) & set(table.columns[:2]) or len(named) > 1:
        raise InputError(
            f"The {what} table must start with two id columns, who names whom, and may have one "
            f"'weight' column after them; its columns are {some(table.columns)}."
        )
    if table.shape[0] == table.shape[1] > _WIDEST_EDGE_TABLE:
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
            if pd.api.types.is_numeric_dtype(values) and values.nunique() > 1
        ]
        if unused:
            log.warn(
                f"Every link of the {what} counts equally: its numeric column {some(unused)} was "
                "not used. To weight the links, rename it 'weight'; otherwise drop it.",
                DataWarning,
            )
        return start, end, np.ones(len(table))
    weights = np.full(len(table), np.nan)
    known = ~is_missing(table[named[0]])
    weights[known] = as_numbers(table[named[0]][known], f"The weight column of the {what}")
    return start, end, weights
