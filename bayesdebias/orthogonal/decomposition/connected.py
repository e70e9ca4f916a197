"""The rows on which effects can be compared: connected sets, and those that survive a deletion."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bayesdebias.numerics import Bools, Ints, stream


def largest_connected_set(workers: Ints, firms: Ints) -> tuple[Bools, int]:
    """Mark the rows of the component with the most rows, and count the components."""
    _, labels = csgraph.connected_components(_graph(workers, firms), directed=False)
    sizes = np.bincount(labels[workers])
    return labels[workers] == sizes.argmax(), int(np.count_nonzero(sizes))


def matches_of(workers: Ints, firms: Ints) -> tuple[Ints, Ints, Ints]:
    """Give each row's match, and each match's worker and firm, in the order of the workers."""
    width = int(firms.max()) + 1
    keys, codes = np.unique(workers.astype(np.int64) * width + firms, return_inverse=True)
    return codes, keys // width, keys % width


def leave_out_set(workers: Ints, firms: Ints, whole_matches: bool) -> Bools:
    """Mark the rows of a connected set that stays connected without any one match, or row.

    A worker with a match or row of leverage one is removed, until there is none (Kline, Saggio and
    Sølvsten 2020). A stayer's match cuts off only the stayer, who is kept if seen twice.
    """
    codes, worker, firm = matches_of(workers, firms)
    sizes = np.bincount(codes)
    moves = np.bincount(worker)[worker] > 1
    kept = moves | (sizes > 1)
    while (kept & moves).any():
        _, labels = csgraph.connected_components(_graph(worker, firm, kept), directed=False)
        kept &= labels[worker] == np.bincount(labels[worker], sizes * kept).argmax()
        links = np.flatnonzero(kept & moves)
        if len(links) == 0:
            break
        critical = links[_bridges(worker[links], firm[links])]
        if not whole_matches:
            critical = critical[sizes[critical] == 1]
        if len(critical) == 0:
            return kept[codes]
        kept &= ~np.isin(worker, worker[critical])
    return np.zeros(len(workers), dtype=bool)


def _graph(workers: Ints, firms: Ints, kept: Bools | slice = slice(None)) -> sparse.coo_array:
    """Link the workers, who come first among the nodes, to their firms."""
    offset = workers.max() + 1
    size = offset + firms.max() + 1
    ends = workers[kept], offset + firms[kept]
    return sparse.coo_array((np.ones(len(ends[0])), ends), shape=(size, size))


def _bridges(workers: Ints, firms: Ints) -> Bools:
    """Mark the links of a connected graph that lie on no cycle.

    Each link outside a spanning tree closes a cycle, and puts a random 64-bit tag on both its
    ends. A link of the tree is on no cycle if the tags below it all cancel (Pritchard and
    Thurimella 2011); by chance they do so once in 2⁶⁴.
    """
    order, parent = csgraph.breadth_first_order(_graph(workers, firms), workers[0], directed=False)
    nodes = workers.max() + 1 + firms
    worker_below = parent[workers] == nodes
    in_tree = worker_below | (parent[nodes] == workers)
    drawn = stream(0).integers(2**64, size=np.count_nonzero(~in_tree), dtype=np.uint64)
    tags = np.zeros(len(parent), dtype=np.uint64)
    np.bitwise_xor.at(tags, workers[~in_tree], drawn)
    np.bitwise_xor.at(tags, nodes[~in_tree], drawn)
    below = tags.tolist()
    upward = order[:0:-1]
    for node, above in zip(upward.tolist(), parent[upward].tolist(), strict=True):
        below[above] ^= below[node]
    cancelled = np.array(below, dtype=np.uint64) == 0
    return in_tree & cancelled[np.where(worker_below, workers, nodes)]
