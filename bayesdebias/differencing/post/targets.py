"""What an average effect averages: μ(x, α, θ), the change in a row's expected payoff.

μ may not depend on the outcomes, so a row with lags stands once for each of their states, and is
weighted by that state's probability given the effect.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import interpolate, sparse

from bayesdebias.data import Contrast
from bayesdebias.differencing.model.family import LinkTable, for_kernel
from bayesdebias.differencing.model.histories import HistoryBlocks
from bayesdebias.differencing.moments.kernel import Point
from bayesdebias.numerics import Floats, Ints, group_sums


@dataclass(frozen=True)
class Targets:
    """The effects of a fit, at its estimates."""

    theta: Floats
    level: LinkTable  # the expected payoffs, in place of the outcomes' probabilities
    slope: LinkTable  # their derivatives in the index
    moves: list[Contrast]  # of the regressors, on the internal scale
    lags: int
    lag_values: Floats
    lag_scale: float


@dataclass(frozen=True)
class Members:
    """Rows, with their places in some blocks and their weights in an average."""

    block: Ints
    period: Ints
    row: Ints
    weight: Floats

    def take(self, which: Any) -> "Members":
        """Select some."""
        return Members(self.block[which], self.period[which], self.row[which], self.weight[which])


def payoff_curves(table: LinkTable, payoff: Floats) -> tuple[LinkTable, LinkTable]:
    """Tabulate the means of the payoffs (outcomes, J), and their derivatives in the index."""
    level = payoff.T @ table.cells
    grid = np.linspace(-table.reach, table.reach, len(level))
    second = interpolate.CubicSpline(grid, level[:, :, 1:])(grid, 1)
    slope = np.concatenate([level[:, :, 1:2], second], axis=2)
    return LinkTable(level, table.reach), LinkTable(slope, table.reach)


def cell_masses(blocks: HistoryBlocks, point: Point, nodes: Floats, masses: Floats) -> Floats:
    """Share each block's masses (b, K) among its periods' states of the lags: (cells, K)."""
    count, periods = point.index.shape
    states = len(point.shifts)
    if states == 1:
        return masses
    assert point.table is not None
    index = point.index[..., None] + point.shifts
    chance = np.zeros((count, periods, states, len(nodes)))
    chance[:, 0, 0] = masses
    for t in range(periods - 1):
        cells = point.table.at(index[:, t].ravel(), nodes)
        p = cells[:, :, 0].reshape(count, states, blocks.size, -1)
        # Appending the new outcome pushes the oldest lag out of the state.
        joint = (chance[:, t, :, None] * p).reshape(count, blocks.size, states, -1)
        chance[:, t + 1] = joint.sum(axis=1)
    return chance.reshape(-1, len(nodes))


class NodeMasses:
    """Several masses on the nodes for each cell, padded to whole lanes for the compiled loop."""

    def __init__(self, nodes: Floats, masses: Floats) -> None:
        from bayesdebias.differencing.model.lanes import LANES

        spare = -len(nodes) % LANES
        self.count = masses.shape[1]
        self._nodes = np.pad(nodes, (0, spare))
        padded = np.pad(masses, ((0, 0), (0, 0), (0, spare))) if spare else masses
        self._masses = for_kernel(padded).reshape(len(masses) * self.count, -1, LANES)

    def means(self, curves: LinkTable, index: Floats, cell: Ints) -> tuple[Floats, Floats]:
        """Average the curves under each mass, and their derivatives under the first."""
        from bayesdebias.differencing.post.node_means import node_means

        return node_means(
            *curves.arguments,
            self._nodes,
            for_kernel(index),
            for_kernel(cell, np.int64),
            self._masses,
            self.count,
        )


class WeightedRows:
    """The weighted sums of μ over some rows, against given masses on the effect."""

    def __init__(
        self, targets: Targets, blocks: HistoryBlocks, members: Members, masses: NodeMasses
    ) -> None:
        states = len(blocks.states)
        self._targets = targets
        self._masses = masses
        self._n_blocks = len(blocks)
        self._x = blocks.x[members.block, members.period]
        self._cell = members.block
        if states > 1:
            state = np.tile(np.arange(states), len(members.block))
            members = members.take(np.arange(len(state)) // states)
            self._x = np.repeat(self._x, states, axis=0) + blocks.states[state]
            self._cell = (members.block * blocks.x.shape[1] + members.period) * states + state
        self._members = members
        self._beta = targets.theta[: blocks.x.shape[2]]
        self._index = self._x @ self._beta

    def sums(self) -> tuple[Floats, Floats]:
        """Sum each effect by block (b, effects, masses), and give the gradient of its total.

        The gradient (effects, parameters) is under the first mass, with that mass held fixed.
        """
        by_block, gradients = zip(*self._effects(), strict=True)
        return np.concatenate(by_block, axis=1), np.concatenate(gradients)

    def _effects(self) -> Iterator[tuple[Floats, Floats]]:
        targets = self._targets
        slopes = None
        base: tuple[Any, ...] = (None,)  # the levels of a category share their low end
        for derivative, low, high in self._shifts():
            if derivative:
                slopes = slopes or self._masses.means(targets.slope, self._index, self._cell)
                yield self._derivative(slopes, high)
                continue
            if base[0] is None or base[0].matrix is not low.matrix:
                base = (low, *self._level(low))
            by_block, gradient = self._level(high)
            yield by_block - base[1], gradient - base[2]

    def _shifts(self) -> Iterator[tuple[bool, "_Shift", "_Shift"]]:
        """Yield whether each effect is a derivative, and its two ends or its direction."""
        targets = self._targets
        n, d = self._x.shape
        for move in targets.moves:
            low = _Shift(move.low, self._members.row)
            yield move.derivative, low, _Shift(move.high, self._members.row)
        own = np.arange(n)
        for column in range(d - targets.lags, d):
            shift = _in_column(column, own, d)
            if len(targets.lag_values) > 2:
                unit = shift(np.full(n, 1 / targets.lag_scale))
                yield True, unit, unit
            else:
                low, high = (shift(value - self._x[:, column]) for value in targets.lag_values)
                yield False, low, high

    def _level(self, shift: "_Shift") -> tuple[Floats, Floats]:
        """Sum the expected payoffs at the shifted regressors."""
        index = self._index + shift.of_index(self._beta)
        means, slopes = self._masses.means(self._targets.level, index, self._cell)
        weight = self._members.weight
        by_block, gradient = self._weigh(means, slopes, weight)
        gradient[:, : len(self._beta)] += shift.gradient(slopes[:, :, 0] * weight[:, None])
        return by_block, gradient

    def _derivative(self, curves: tuple[Floats, Floats], shift: "_Shift") -> tuple[Floats, Floats]:
        """Sum the payoffs' slopes times the rate at which the index moves."""
        means, slopes = curves
        weight = self._members.weight
        by_block, gradient = self._weigh(means, slopes, weight * shift.of_index(self._beta))
        gradient[:, : len(self._beta)] += shift.gradient(means[:, :, 0] * weight[:, None])
        return by_block, gradient

    def _weigh(self, means: Floats, slopes: Floats, weight: Floats) -> tuple[Floats, Floats]:
        n = len(weight)
        layout = (weight, self._members.block, np.arange(n + 1))
        by_block = sparse.csc_array(layout, (self._n_blocks, n)) @ means.reshape(n, -1)
        by_beta = (slopes[:, :, 0].T * weight) @ self._x
        by_family = np.einsum("r,rjc->jc", weight, slopes[:, :, 1:])
        return by_block.reshape(-1, *means.shape[1:]), np.hstack([by_beta, by_family])


@dataclass(frozen=True)
class _Shift:
    """A change in the regressors: for each member, its row of a sparse matrix."""

    matrix: sparse.csr_array
    row: Ints

    def of_index(self, beta: Floats) -> Floats:
        return (self.matrix @ beta)[self.row]

    def gradient(self, weights: Floats) -> Floats:
        """Differentiate ``weights.T @ of_index(β)``."""
        return (self.matrix.T @ group_sums(weights, self.row, self.matrix.shape[0])).T


def _in_column(column: int, rows: Ints, width: int) -> Callable[[Floats], _Shift]:
    places = (np.full(len(rows), column), np.arange(len(rows) + 1))
    return lambda values: _Shift(sparse.csr_array((values, *places), (len(rows), width)), rows)
