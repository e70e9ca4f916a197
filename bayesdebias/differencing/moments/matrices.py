"""The paper's matrices over every possible history, for blocks of one shape.

They serve what the compiled kernel does not: exact differencing, the variants of section 8.1,
population calculations and the matrices that users look at.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayesdebias.data import check_size
from bayesdebias.differencing.model.family import LinkTable
from bayesdebias.differencing.model.histories import HistoryBlocks, distinct_rows
from bayesdebias.differencing.model.prior import Quadrature
from bayesdebias.differencing.moments import equations
from bayesdebias.differencing.moments.correction import Correction
from bayesdebias.differencing.moments.profile import profile_scores
from bayesdebias.numerics import Floats, Ints

MAX_CELLS = 40_000_000
_CHUNK_CELLS = 200_000  # of the matrices worked on together, so that they stay in the cache
_FEW_STEPS = 5  # past this order, an eigendecomposition is quicker than repeating the step


@dataclass(frozen=True)
class Histories:
    """Every outcome of b blocks that share their numbers of trials, at one value of θ."""

    blocks: HistoryBlocks
    table: LinkTable
    theta: Floats
    y: Ints  # (Y, T)
    state: Ints  # (Y, T): the state of the lags in each period

    @classmethod
    def of(cls, blocks: HistoryBlocks, table: LinkTable, theta: Floats) -> "Histories":
        """Enumerate the histories, with the last period changing fastest."""
        sizes = blocks.sizes[0][blocks.trials[0] > 0]
        y = np.indices(sizes).reshape(len(sizes), -1).T
        before = np.cumprod(sizes[::-1])[::-1]
        state = np.arange(len(y))[:, None] // before % len(blocks.states)
        return cls(blocks, table, theta, y, state)

    @property
    def observed(self) -> Ints:
        """The number of each block's own history."""
        periods = self.y.shape[1]
        sizes = self.blocks.sizes[0, :periods]
        return np.asarray(np.ravel_multi_index(self.blocks.y.T[:periods], sizes))

    def likelihood(self, nodes: Floats) -> Floats:
        """Compute f(y | α) (b, Y, K) at nodes (K,) or (b, K)."""
        product = np.ones((len(self.blocks), 1, nodes.shape[-1]))
        for t in range(self.y.shape[1]):
            p = self._period(t, nodes)[:, :, :, 0]
            by_start = p[:, np.arange(product.shape[1]) % p.shape[1]] if p.shape[1] > 1 else p
            product = (product[:, :, None] * by_start).reshape(len(p), -1, p.shape[-1])
        return product

    def under(self, rule: Quadrature) -> tuple[Floats, Floats]:
        """Give the likelihood at the prior's nodes, and each block's weights (b, K) on them."""
        return self.likelihood(rule.nodes), rule.weights[self.blocks.prior]

    def integrated_score(self, rule: Quadrature, posterior: Floats) -> Floats:
        """Compute equation (12) for every history: (b, Y, parameters)."""
        slopes = []
        for t in range(self.y.shape[1]):
            cells = self._period(t, rule.nodes)
            ratios = cells[:, :, :, 1:] * equations.reciprocal(cells[:, :, :, :1])
            own = ratios[:, self.state[:, t], self.y[:, t]]
            slopes.append(np.einsum("byck,byk->byc", own, posterior))
        return self._by_parameter(np.stack(slopes, axis=2))

    def profile_score(self) -> tuple[Floats, Floats]:
        """Compute the profile score (b, Y, parameters) and the fitted effects (b, Y)."""
        index = self._index()[:, np.arange(self.y.shape[1]), self.state]
        b, count, periods = index.shape
        y = np.broadcast_to(self.y, index.shape).ravel()
        trials = np.broadcast_to(self.blocks.trials[0, :periods], index.shape).ravel()
        owner = np.repeat(np.arange(b * count), periods)
        slopes, effects = profile_scores(self.table, index.ravel(), y, trials, owner)
        return self._by_parameter(slopes.reshape(*index.shape, -1)), effects.reshape(b, count)

    def moments(self, rule: Quadrature, correction: Correction) -> Floats:
        """Compute S h(Q) for every history: (b, Y, parameters)."""
        likelihood, prior = self.under(rule)
        if not correction.standard:
            score, effects = self.profile_score()
        if correction.score == "integrated":
            score = self.integrated_score(rule, equations.posterior(likelihood, prior))
        if correction.variant == "plug_in":
            fitted = self.likelihood(effects)
            return equations.plug_in_corrected_score(score, fitted, int(correction.order))
        if correction.order <= _FEW_STEPS:
            return equations.corrected_score(score, likelihood, prior, int(correction.order))
        return equations.filtered_score(score, likelihood, prior, correction)

    def eigenvalues(self, rule: Quadrature) -> Floats:
        """Find the eigenvalues of Q (b, Y), largest first."""
        factor = equations.symmetric_factor(*self.under(rule))
        found = np.minimum(np.linalg.svd(factor, compute_uv=False) ** 2, 1.0)
        return np.pad(found, ((0, 0), (0, len(self.y) - found.shape[1])))

    def _index(self) -> Floats:
        """Give the index without the effect: (b, T, states)."""
        beta = self.theta[: self.blocks.x.shape[2]]
        return (self.blocks.x @ beta)[..., None] + self.blocks.states @ beta

    def _period(self, t: int, nodes: Floats) -> Floats:
        """Evaluate one period: (b, states, outcomes, channels, K)."""
        index = self._index()[:, t]
        each = nodes if nodes.ndim == 1 else np.repeat(nodes, index.shape[1], axis=0)
        cells = self.table.at(index.ravel(), each, self.blocks.trials[0, t])
        return cells.reshape(*index.shape, *cells.shape[1:])

    def _by_parameter(self, slopes: Floats) -> Floats:
        """Apply the chain rule to scores (b, Y, T, channels - 1) in each period's index."""
        by_index = slopes[..., 0]
        beta = by_index @ self.blocks.x[:, : self.y.shape[1]]
        beta += np.einsum("byt,ytd->byd", by_index, self.blocks.states[self.state])
        return np.concatenate([beta, slopes[..., 1:].sum(axis=2)], axis=2)


def same_shape(blocks: HistoryBlocks, columns: float) -> Iterator[Ints]:
    """Yield small sets of blocks that share their trials; a matrix has up to ``columns``."""
    first, shape = distinct_rows(blocks.trials)
    members = np.split(np.argsort(shape, kind="stable"), np.cumsum(np.bincount(shape))[:-1])
    for outcomes, which in zip(blocks.take(first).outcomes, members, strict=True):
        cells = outcomes * columns
        remedy = "Lower block, or use the default score and a finite order."
        check_size("the number of cells in one unit's matrix", cells, MAX_CELLS, remedy)
        yield from np.array_split(which, min(len(which), 1 + len(which) * cells // _CHUNK_CELLS))


def matrix_columns(blocks: HistoryBlocks, rule: Quadrature, correction: Correction) -> float:
    """Count the columns of the widest matrix that a correction needs."""
    return max(len(rule.nodes), blocks.outcomes.max() if correction.variant == "plug_in" else 0)
