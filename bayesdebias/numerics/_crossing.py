"""Effects and controls that cross clusters, and so hide part of the shock that a cluster shares."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayesdebias.numerics._effects import Effects, indicators, is_nested
from bayesdebias.numerics._linalg import safe_scale
from bayesdebias.numerics._types import Floats, Ints

_CHEAP_CELLS = 4_000_000  # dense arrays of this size take a few hundredths of a second
_LEAST_KEPT = 0.2  # of a cluster's shock; with less, the effects have all but absorbed it
_NEGLIGIBLE = 0.005  # a share of a variance
_FEW_CONTROLS = 0.05  # the mean share that a handful of ordinary controls may scatter


@dataclass(frozen=True)
class Crossing:
    """What is projected out of rows that are scaled by the root of their weights."""

    weights: Floats
    effects: Effects | None = None
    controls: Floats | None = None  # orthonormal (n, l), and orthogonal to the effects

    def unit_dummies(self, codes: Ints) -> sparse.csr_array:
        """Make a factor's dummies (n, levels), scaled by √W and to a length of one."""
        return indicators([codes], np.sqrt(self.weights / np.bincount(codes, self.weights)[codes]))

    def hidden(self, clusters: Ints) -> Floats:
        """Find, for each cluster, how much to add to a shock that all of its rows share.

        Terms that cross a cluster take a share w of such a shock, and scatter some of it over
        single rows elsewhere. A correction that is right for independent errors then falls short
        by the factor 1 + scattered / (1 - w)², whose second term this gives.
        """
        units = self.unit_dummies(clusters)
        kept = np.ones(units.shape[1])
        scattered = np.zeros(units.shape[1])
        for codes in () if self.effects is None else self.effects.factors:
            if not (is_nested(clusters, codes) or is_nested(codes, clusters)):
                taken, elsewhere = _shares(sparse.csr_array(units.T @ self.unit_dummies(codes)))
                kept *= 1 - taken
                scattered += elsewhere
        if self.controls is not None:
            taken, elsewhere = _shares(units.T @ self.controls)
            if elsewhere.mean() > _FEW_CONTROLS:
                kept -= taken
                scattered += elsewhere
        hidden = scattered / safe_scale(kept) ** 2
        return np.where((kept > _LEAST_KEPT) & (hidden > _NEGLIGIBLE), hidden, 0.0)


def _shares(cosines: Floats | sparse.csr_array) -> tuple[Floats, Floats]:
    """Give the share of each shock that a basis takes, and the part that no whole cluster gets."""
    taken = (cosines**2).sum(axis=1)
    if isinstance(cosines, sparse.csr_array):
        if np.prod(cosines.shape) > _CHEAP_CELLS:
            return (
                taken,
                taken - taken**2,
            )  # among so many levels, two clusters share few
        cosines = cosines.toarray()
    received = np.einsum("ij,ij->i", np.linalg.multi_dot([cosines, cosines.T, cosines]), cosines)
    return taken, taken - received
