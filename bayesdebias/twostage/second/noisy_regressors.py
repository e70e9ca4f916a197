"""A regression's rows in working coordinates, and the first-stage noise in them."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from bayesdebias.numerics import Bools, Floats, column_scales, group_sums
from bayesdebias.twostage.correction.chunks import DrawChunks, affordable
from bayesdebias.twostage.correction.draws import Generated, Parametric, Sampled
from bayesdebias.twostage.second.moving_columns import (
    EvaluatedColumns,
    LinearColumns,
    MovingColumns,
)

Job = Callable[["NoisyRegressors", slice], list[Floats]]

_ROUGH_DRAWS = 50  # enough for a mean over the rows as well, or for a warning
_FORMULA_CELLS = 1_000_000  # each call to a formula has a fixed cost, which large chunks spread


@dataclass(frozen=True)
class NoisyRegressors:
    """Orthogonal fixed columns of unit size, then the g generated ones net of those."""

    x: Floats  # (n, k)
    y: Floats
    n_fixed: int
    scales: Floats  # of the m columns that move; a generated outcome comes last, with scale 1
    design: MovingColumns
    generated: Generated
    chunks: DrawChunks
    nobs: int  # of the data, even once they are compressed

    def on(self, generated: Generated) -> "NoisyRegressors":
        """Move the point estimates to those of ``generated``."""
        old, new = self.generated.point, generated.point
        design = self.design
        if isinstance(design, LinearColumns):
            change = np.sum([design.slopes[v] * (new[v] - old[v]) for v in new], axis=0)
        else:
            base = design.columns({name: values[None] for name, values in new.items()})[:, 0]
            design.refuse_undefined(base)
            change = base - design.base
            design = replace(design, base=base)
        x, y = self.moved(change / self.scales[:, None])
        return replace(self, x=x, y=y, design=design, generated=generated)

    def moved(self, change: Floats) -> tuple[Floats, Floats]:
        """Give the regressors and outcome after a change (m, n) in the columns that move."""
        x = self.x.copy()
        count = x.shape[1] - self.n_fixed
        x[:, self.n_fixed :] += change[:count].T
        return x, self.y + change[count:].sum(axis=0)

    def thinned(self, cells: float, least: int) -> "NoisyRegressors":
        """Keep as many draws as a budget of rows times draws allows, and at least ``least``."""
        count = affordable(cells, len(self.y), least)
        if count >= self.generated.count:
            return self
        return replace(self, generated=self.generated.thinned(count))

    @property
    def rough(self) -> "NoisyRegressors":
        """The same with few draws."""
        return self.thinned(0, _ROUGH_DRAWS)

    def mean(self, job: Job, columns: int = 1) -> list[Floats]:
        """Average over the draws what ``job`` sums over some of them."""
        count = self.generated.count
        bound = functools.partial(job, self)
        return [a / count for a in self._chunks.total(bound, count, len(self.y) * columns)]

    def each(self, job: Job) -> Floats:
        """Gather the one array that ``job`` gives for some draws, for all of them."""
        return self._chunks.stack(functools.partial(job, self), self.generated.count, len(self.y))[
            0
        ]

    def noise(
        self,
        theta: Floats,
        which: slice,
        scale: float = 1.0,
        net: bool = False,
        drift: Floats | None = None,
    ) -> tuple[Floats, Floats, Floats]:
        """Give the noise in the regressors (g, c, n) and the index (c, n), and what is absorbed.

        Noise in the span of the fixed columns, such as a shift common to all rows, only moves
        their coefficients (c, f). Counting it as measurement error would overcorrect, so ``net``
        takes it out. Its mean, ``drift``, is a bias in those coefficients and can be put back.
        """
        noise, projected = self._columns(which, scale, net)
        if drift is not None:
            noise += drift[:, None, :]
        slopes = np.append(theta[self.n_fixed :], -1.0)[: len(noise)]
        shift = noise[0] * slopes[0] if len(noise) == 1 else np.tensordot(slopes, noise, 1)
        return noise[: len(theta) - self.n_fixed], shift, np.tensordot(slopes, projected, 1)

    @property
    def additive(self) -> bool:
        """Whether each draw adds noise of mean zero to the columns, in proportion to its scale."""
        return isinstance(self.design, LinearColumns) and self.generated.additive

    @property
    def outcome_moves(self) -> bool:
        """Whether the outcome is generated."""
        return len(self.scales) > self.x.shape[1] - self.n_fixed

    def drift(self, scale: float) -> Floats | None:
        """Find the mean (m, n) of the noise that the fixed columns absorb, if it has one."""
        if self.additive or not self.n_fixed:
            return None
        if scale not in self._drifts:
            (mean,) = self.mean(lambda rows, at: [rows._columns(at, scale, True)[1].sum(axis=1)])
            self._drifts[scale] = mean @ self._fixed
        return self._drifts[scale]

    def own_pull(self, own: Floats) -> Floats:
        """Find how far each row moved its own generated columns (m, n), net of what is absorbed.

        ``own`` (n, p) is the change in the first stage's parameters from including the row.
        """
        assert isinstance(self.generated, Parametric)
        probes, steps = self.generated.probes()
        weights = (own / steps).T * probes.count

        def pull(rows: NoisyRegressors, which: slice) -> list[Floats]:
            return [np.einsum("mcn,cn->mn", rows._columns(which, 1.0, True)[0], weights[which])]

        return replace(self, generated=probes).mean(pull)[0]

    def narrowing(self) -> Floats:
        """Find the (k, k) map that gives the generated columns the true values' spread."""
        f = self.n_fixed
        matrix = np.eye(self.x.shape[1])

        def squares(rows: NoisyRegressors, which: slice) -> list[Floats]:
            noise = rows._columns(which, 1.0, True)[0][: len(matrix) - f]
            return [np.einsum("gcn,hcn->gh", noise, noise)]

        if f < len(matrix):
            net = self.x[:, f:] - self.x[:, :f] @ (self._fixed @ self.x[:, f:]) / self.nobs
            shares, vectors = linalg.eigh(self.rough.mean(squares)[0], net.T @ net)
            kept = vectors * np.sqrt(np.maximum(1 - shares, 0))
            matrix[f:, f:] = kept @ np.linalg.inv(vectors)
            matrix[:f, f:] = self._fixed @ self.x[:, f:] @ (np.eye(len(kept)) - matrix[f:, f:])
            matrix[:f, f:] /= self.nobs
        return matrix

    def absorbed_share(self) -> float:
        """Find the noise that the fixed columns absorb, relative to a generated one's variation."""

        def squares(rows: NoisyRegressors, which: slice) -> list[Floats]:
            return [(rows._columns(which, 1.0, True)[1] ** 2).sum(axis=(1, 2))]

        count = self.x.shape[1] - self.n_fixed
        return float(self.rough.mean(squares)[0][:count].max(initial=0.0))

    def imprecision(self, direction: Floats) -> float:
        """Find the relative standard deviation of a combination of regressors' sum of squares."""
        signal = self.x @ direction

        def squares(rows: NoisyRegressors, which: slice) -> list[Floats]:
            noise = rows.noise(direction, which, net=True)[0]
            return [((signal + np.tensordot(direction[self.n_fixed :], noise, 1)) ** 2).sum(axis=1)]

        return float(self.thinned(0, 2 * _ROUGH_DRAWS).each(squares).std() / (signal @ signal))

    def compressed(self, theta: Floats) -> "NoisyRegressors":
        """Give a linear stage fewer rows, if it can have them, with the same sums for every draw.

        It depends on the rows of a group only through their cross-products, so a few made-up rows
        with those cross-products can stand in for them.
        """
        design = self.design
        generated = self.generated
        k = self.x.shape[1]
        if not (isinstance(design, LinearColumns) and isinstance(generated, Sampled)):
            return self
        cells = np.zeros(self.nobs, dtype=np.int64)
        for variable in generated.variables.values():
            key = cells * len(variable.centre) + variable.index
            _, first, cells = np.unique(key, return_index=True, return_inverse=True)
        width = k + 1 + len(design.slopes) * len(self.scales)
        if 2 * width * len(first) > self.nobs:
            return self
        parts = np.vstack([self.x.T, self.y - self.x @ theta, *design.slopes.values()]).T
        units = column_scales(parts)
        parts /= units
        products = np.stack([group_sums(parts * one[:, None], cells) for one in parts.T], axis=1)
        values, vectors = np.linalg.eigh(products)
        values[values < 1e-14 * values[:, -1:]] = 0  # rounding, whose root would be far larger
        rows = (vectors * np.sqrt(values)[:, None, :]).transpose(0, 2, 1).reshape(-1, width) * units
        slopes = np.split(np.ascontiguousarray(rows[:, k + 1 :].T), len(design.slopes))
        return replace(
            self,
            x=rows[:, :k],
            y=rows[:, :k] @ theta + rows[:, k],
            design=LinearColumns(dict(zip(design.slopes, slopes, strict=True))),
            generated=generated.on_rows(np.repeat(first, width)),
        )

    def _columns(self, which: slice, scale: float, net: bool) -> tuple[Floats, Floats]:
        noise = self.design.noise(self.generated, which, scale)
        noise /= self.scales[:, None, None]
        projected = np.zeros((*noise.shape[:2], self.n_fixed))
        if net and self.n_fixed:
            projected = noise @ self._fixed.T / self.nobs
            noise -= projected * self._fixed if self.n_fixed == 1 else projected @ self._fixed
        return noise, projected

    @cached_property
    def _drifts(self) -> dict[float, Floats]:
        return {}

    @cached_property
    def _fixed(self) -> Floats:
        return np.ascontiguousarray(self.x[:, : self.n_fixed].T)

    @property
    def _chunks(self) -> DrawChunks:
        stacked = isinstance(self.design, EvaluatedColumns)
        return replace(self.chunks, chunk_cells=_FORMULA_CELLS) if stacked else self.chunks


def working_coordinates(x: Floats, moves: Bools) -> tuple[Floats, Floats, Floats]:
    """Change regressors to coordinates in which units and levels cannot matter.

    Returns the new regressors, the generated ones' scales, and B with ``x @ B`` the new ones.
    """
    (n, k), fixed = x.shape, x[:, ~moves]
    units, f = column_scales(fixed), fixed.shape[1]
    orthonormal, triangle = np.linalg.qr(fixed / units)
    loadings = orthonormal.T @ x[:, moves]
    net = x[:, moves] - orthonormal @ loadings
    scales, basis = column_scales(net), np.zeros((k, k))
    right = np.hstack([np.sqrt(n) * np.eye(f), -loadings / scales])
    basis[~moves] = linalg.solve_triangular(triangle, right) / units[:, None]
    basis[moves, f:] = np.diag(1 / scales)
    return np.hstack([np.sqrt(n) * orthonormal, net / scales]), scales, basis
