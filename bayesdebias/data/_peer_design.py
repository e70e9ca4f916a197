"""The regressors [X, WX] of a peer-effects model."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayesdebias._errors import WarningLog
from bayesdebias.data._columns import independent_columns
from bayesdebias.data.formulas.matrix import Matrix
from bayesdebias.numerics import Bools, Floats, Ints


@dataclass(frozen=True)
class PeerDesign:
    """A node's own regressors and its peers' means, at full rank within groups."""

    values: Floats
    names: tuple[str, ...]
    peer_of: dict[int, int | None]  # from each own column with a slope to its contextual column


def peer_design(
    own: Matrix, contextual: Bools, network: sparse.csr_array, groups: Ints | None, log: WarningLog
) -> PeerDesign:
    """Add the peer means of the ``contextual`` columns, and drop what is collinear."""
    chosen = np.flatnonzero(contextual).tolist()
    values = np.column_stack([own.values, network @ own.values[:, chosen]])
    names = [*own.names, *(f"peer_{own.names[j]}" for j in chosen)]
    keep = independent_columns(values, names, log, groups, "groups", references=own.references)
    position = {int(j): i for i, j in enumerate(np.flatnonzero(keep))}
    peers = {j: position.get(len(own.names) + i) for i, j in enumerate(chosen)}
    slopes = [j for j, term in enumerate(own.terms) if j in position and term != "1"]
    return PeerDesign(
        values[:, keep],
        tuple(names[j] for j in position),
        {position[j]: peers.get(j) for j in slopes},
    )
