"""Sandwich variances for few clusters: CR2, with degrees of freedom (Bell and McCaffrey 2002).

Rows are scaled beforehand so that the working model has independent errors of one variance: by
the root of the weights, or of the inverse covariance within each cluster.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bayesdebias.numerics._crossing import Crossing
from bayesdebias.numerics._dependence import Dependence, with_variances
from bayesdebias.numerics._effects import Effects
from bayesdebias.numerics._groups import group_sums
from bayesdebias.numerics._least_squares import inflate, orthonormal
from bayesdebias.numerics._linalg import safe_scale
from bayesdebias.numerics._types import Floats, Ints

_EXACT_DOF_WORK = 1e9  # operations, past which residuals count as uncorrelated between clusters
_MOST_ABSORBED = 0.9  # guards the division below; effects take at most half in a usual design


def cr2(design: Floats, residuals: Floats, clusters: Ints) -> tuple[Floats, Floats]:
    """Give the covariance (k, k) and degrees of freedom (k,) of least squares on ``design``."""
    basis, transform = orthonormal(design)
    sandwich = LeverageSandwich(basis, basis @ transform.T, Dependence.clustered(clusters))
    return sandwich.covariance(residuals), sandwich.dof


@dataclass(frozen=True)
class LeverageSandwich:
    """The variance of estimates whose error is ``influence``' e, from the residuals of e.

    It is HC2 for independent rows and CR2 for clusters. With two ways of clustering, no variance
    is below that of either way alone (MacKinnon, Nielsen and Webb 2024).
    """

    basis: Floats  # (n, m), orthonormal: what was projected out of the residuals
    influence: Floats  # (n, k)
    dependence: Dependence
    effects: Effects | None = None  # projected out too, and orthogonal to both of the above
    crossing: Crossing | None = None  # what may hide clusters' shocks, if not the effects alone

    def scores(self, residuals: Floats) -> list[Floats]:
        """Give the clusters' scores (G, k), for each of the dependence's parts."""
        rows = [adjusted * residuals[:, None] for adjusted in self._adjusted]
        return [
            one if codes is None else group_sums(one, codes)
            for one, (_, codes) in zip(rows, self.dependence.parts, strict=True)
        ]

    def combine(self, variances: list[Floats]) -> Floats:
        """Turn the variances under each of the dependence's parts into one."""
        if len(variances) == 1:
            return variances[0]
        first, second, both = variances
        return np.maximum(first + second - both, np.maximum(first, second))

    def hidden(self, residuals: Floats) -> list[Floats]:
        """Estimate, for each part, the variance of clusters' shocks that crossing effects hide.

        From residuals (n, m) it is (k, k, m, m), with a mean of zero for independent errors.
        """
        k, m = self.influence.shape[1], residuals.shape[1]
        parts = []
        for adjusted, found in zip(self._adjusted, self._shocks, strict=True):
            if found is None:
                parts.append(np.broadcast_to(0.0, (k, k, m, m)))
                continue
            shocks, weights = found
            along, sums = shocks @ adjusted, shocks @ residuals
            own = shocks**2 @ np.einsum("ia,ib->iab", residuals, residuals).reshape(-1, m * m)
            shared = np.einsum("ga,gb->gab", sums, sums) - own.reshape(-1, m, m)
            parts.append(
                np.einsum("g,gj,gl,gab->jlab", weights, along, along, shared, optimize=True)
            )
        return parts

    def covariance(self, residuals: Floats) -> Floats:
        """Estimate the covariance (k, k)."""
        parts = [scores.T @ scores for scores in self.scores(residuals)]
        for part, hidden in zip(parts, self.hidden(residuals[:, None]), strict=True):
            if hidden.any():
                part += with_variances(
                    hidden[:, :, 0, 0], np.maximum(np.diag(hidden[:, :, 0, 0]), 0)
                )
        if len(parts) == 1:
            return parts[0]
        variances = self.combine([np.diag(part) for part in parts])
        return with_variances(parts[0] + parts[1] - parts[2], variances)

    @cached_property
    def dof(self) -> Floats:
        """Each estimate's degrees of freedom: the lesser of two ways', infinite if unclustered."""
        dof = np.full(self.influence.shape[1], np.inf)
        for codes, adjusted in zip(self.dependence.ways, self._adjusted, strict=False):
            dof = np.minimum(dof, bell_mccaffrey(self.basis, adjusted, codes))
        return dof

    @cached_property
    def _adjusted(self) -> list[Floats]:
        """The influence times (I - H)^(-1/2) within clusters; the same as scaling residuals."""
        return [self._adjust(codes) for _, codes in self.dependence.parts]

    @cached_property
    def _shocks(self) -> list[tuple[sparse.csr_array, Floats] | None]:
        """For each part: the clusters' dummies (G, n) of length one, and `Crossing.hidden`."""
        crossing = self.crossing
        if crossing is None and self.effects is not None:
            crossing = Crossing(self.effects.weights, self.effects)
        found: list[tuple[sparse.csr_array, Floats] | None] = []
        for _, codes in self.dependence.parts:
            if crossing is None or codes is None or not (hidden := crossing.hidden(codes)).any():
                found.append(None)
            else:
                found.append((sparse.csr_array(crossing.unit_dummies(codes).T), hidden))
        return found

    def _adjust(self, clusters: Ints | None) -> Floats:
        if self.effects is None:
            return inflate(self.influence, self.basis, clusters, 0.5)
        if clusters is None:
            return inflate(self.influence, self.basis, None, 0.5, self.effects.leverage)
        # The effects' leverage is too large a matrix to invert, so it is made up for on average.
        adjusted = inflate(self.influence, self.basis, clusters, 0.5)
        growth = (adjusted**2).sum(axis=0) / safe_scale((self.influence**2).sum(axis=0))
        share = self.effects.absorbed_share(adjusted, clusters) * growth
        return adjusted / np.sqrt(1 - np.minimum(share, _MOST_ABSORBED))


def bell_mccaffrey(basis: Floats, adjusted: Floats, clusters: Ints) -> Floats:
    """Find tr(Ω)² / tr(Ω²), where Ω (G, G) is the covariance of the clusters' adjusted scores."""
    count = np.count_nonzero(np.bincount(clusters))
    (n, m), k = basis.shape, adjusted.shape[1]
    own = group_sums(adjusted**2, clusters)
    if k * m * (n + count * min(count, m)) > _EXACT_DOF_WORK:
        dof = own.sum(axis=0) ** 2 / safe_scale((own**2).sum(axis=0)) - 1
        return np.clip(dof, 1, count - 1)
    dof = np.empty(k)
    for j in range(k):
        fitted = group_sums(basis * adjusted[:, [j]], clusters)  # Ω = diag(own) - fitted fitted'
        lost = np.einsum("ij,ij->i", fitted, fitted)
        gram = fitted.T @ fitted if m < count else fitted @ fitted.T
        squares = own[:, j] @ (own[:, j] - 2 * lost) + (gram**2).sum()
        dof[j] = (own[:, j] - lost).sum() ** 2 / squares if squares > 0 else np.inf
    return np.clip(dof, 1, count - 1)
