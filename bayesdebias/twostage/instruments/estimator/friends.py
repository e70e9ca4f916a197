"""Which errors of a peer-effects model may be correlated, where the user names no clusters."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bayesdebias.numerics import Ints

_ENOUGH_BLOCKS = 9.5  # separate networks, allowing for unequal sizes; fewer make t quantiles wide
_MOST_PAIRS = 20_000_000  # of neighbours: a few seconds, and under a gigabyte
_DENSEST = 0.25  # share of all pairs; the products of all residuals together sum to zero


def separate_blocks(network: sparse.csr_array, groups: Ints | None) -> Ints | None:
    """Give the groups, or else the connected sets, if they are enough to serve as clusters."""
    blocks = csgraph.connected_components(network, directed=False)[1] if groups is None else groups
    sizes = np.bincount(blocks).astype(float)
    return blocks if sizes.sum() ** 2 / (sizes @ sizes) >= _ENOUGH_BLOCKS else None


def neighbours(network: sparse.csr_array) -> tuple[sparse.csr_array, int]:
    """Mark the pairs within two links of each other, or fewer if those are too many; say which."""
    n = network.shape[0]
    most = min(_MOST_PAIRS, _DENSEST * n**2)
    linked = _pattern(abs(network) + abs(network.T))
    if linked.nnz > most:
        return sparse.csr_array((n, n)), 0
    degrees = np.diff(linked.indptr).astype(float)
    if degrees @ degrees <= 2 * _MOST_PAIRS:  # bounds the pairs before they are made
        near = _pattern(linked + linked @ linked)
        if near.nnz <= most:
            return near, 2
    return linked, 1


def stays_within(network: sparse.csr_array, clusters: Ints) -> bool:
    """Tell whether no link joins two clusters."""
    rows, columns = network.nonzero()
    return bool((clusters[rows] == clusters[columns]).all())


def _pattern(matrix: sparse.csr_array) -> sparse.csr_array:
    off_diagonal = matrix - sparse.diags_array(matrix.diagonal())
    return sparse.csr_array(off_diagonal > 0, dtype=float)
