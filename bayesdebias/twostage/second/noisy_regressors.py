"""A regression's rows in working coordinates, and the first-stage noise in them."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from bayesdebias.numerics import (
    Bools,
    Effects,
    Floats,
    column_scales,
    group_sums,
    invert,
    safe_scale,
)
from bayesdebias.twostage.correction.chunks import DrawChunks, affordable
from bayesdebias.twostage.correction.draws import Generated, Parametric, Sampled
from bayesdebias.twostage.correction.estimates import Estimated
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
    weights: Floats  # with a mean of one
    offset: Floats  # the part of the index that has no coefficient
    effects: Effects | None = None  # already absorbed from x, and from y in a linear stage

    def index(self, theta: Floats) -> Floats:
        """Give each row's linear index."""
        return self.x @ theta + self.offset

    def moving_slopes(self, theta: Floats) -> Floats:
        """Give the coefficients (m,) of the columns that move; a generated outcome's is -1."""
        return np.append(theta[self.n_fixed :], -1.0)[: len(self.scales)]

    def within(self, values: Floats) -> Floats:
        """Take the absorbed effects out of values (..., n)."""
        if self.effects is None:
            return values
        return self.effects.absorb(values.reshape(-1, len(self.y)).T).T.reshape(values.shape)

    def orthogonalized(self) -> tuple["NoisyRegressors", Floats]:
        """Make the generated columns net of the fixed ones again; also give T, with x T the new."""
        turn = np.eye(self.x.shape[1])
        turn[: self.n_fixed, self.n_fixed :] = -self._projector @ self.x[:, self.n_fixed :]
        return replace(self, x=self.x @ turn), turn

    def on(self, generated: Generated) -> "NoisyRegressors":
        """Move the point estimates to those of ``generated``."""
        old = self.generated.point
        change = self.design.change(old, {n: v - old[n] for n, v in generated.point.items()})
        design = self.design
        if isinstance(design, EvaluatedColumns):
            design = replace(design, base=design.base + change)
        x, y = self.moved(self.within(change / self.scales[:, None]))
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
        bound = functools.partial(job, self)
        return self._chunks.stack(bound, self.generated.count, len(self.y))[0]

    def noise(
        self,
        theta: Floats,
        which: slice,
        scale: float = 1.0,
        net: bool = False,
        drift: Floats | None = None,
        whole: bool = False,
    ) -> tuple[Floats, Floats, Floats]:
        """Give the noise in the regressors (g, c, n) and the index (c, n), and what is absorbed.

        Noise in the span of the fixed columns, such as a shift common to all rows, only moves
        their coefficients (c, f). Counting it as measurement error would overcorrect, so ``net``
        takes it out. Its mean, ``drift``, is a bias in those coefficients and can be put back.
        What absorbed effects take is always left out, unless ``whole``.
        """
        noise, projected = self.columns(which, scale, net, whole)
        if drift is not None:
            noise += drift[:, None, :]
        slopes = self.moving_slopes(theta)
        shift = noise[0] * slopes[0] if len(noise) == 1 else np.tensordot(slopes, noise, 1)
        return noise[: len(theta) - self.n_fixed], shift, np.tensordot(slopes, projected, 1)

    def with_errors(self, theta: Floats, which: slice) -> tuple[Floats, Floats]:
        """Give the regressors' net noise (g, c, n), and that times each draw's weighted error."""
        noise, shift, _ = self.noise(theta, which, net=True)
        return noise, noise * (self.weights * (self.y - self.index(theta) - shift))

    def joint_moments(self, theta: Floats, which: slice) -> list[Floats]:
        """Sum over some draws what `joint_score` takes the means of."""
        noise, products = self.with_errors(theta, which)
        weighted = noise * self.weights
        slope = weighted.sum(axis=1) @ self.x
        slope[:, self.n_fixed :] += np.einsum("gcn,hcn->gh", weighted, noise)
        return [products.sum(axis=1), slope]

    @property
    def is_linear(self) -> bool:
        """Whether the columns are linear in the generated variables."""
        return isinstance(self.design, LinearColumns)

    @property
    def additive(self) -> bool:
        """Whether each draw adds noise of mean zero to the columns, in proportion to its scale."""
        return self.is_linear and self.generated.additive

    @property
    def outcome_moves(self) -> bool:
        """Whether the outcome is generated."""
        return len(self.scales) > self.x.shape[1] - self.n_fixed

    def drift(self, scale: float) -> Floats | None:
        """Find the mean (m, n) of the noise that the fixed columns absorb, if it has one."""
        if self.additive or not self.n_fixed:
            return None
        if scale not in self._drifts:
            (mean,) = self.mean(lambda rows, at: [rows.columns(at, scale, True)[1].sum(axis=1)])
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
            return [np.einsum("mcn,cn->mn", rows.columns(which, 1.0, True)[0], weights[which])]

        return replace(self, generated=probes).mean(pull)[0]

    def entry_pull(self) -> Floats:
        """Find the same for estimates that say how far each row moved its own entry."""
        estimated = self.generated
        assert isinstance(estimated, Estimated)
        ahead, behind = (
            self.design.change(estimated.point, {n: sign * by for n, by in estimated.own.items()})
            for sign in (1, -1)
        )

        def squares(rows: NoisyRegressors, which: slice) -> list[Floats]:
            whole = rows.columns(which, 1.0, False, whole=True)[0]
            net = rows.columns(which, 1.0, True)[0]
            return [(net * whole).sum(axis=1), (whole**2).sum(axis=1)]

        left, total = self.mean(squares)  # their ratio is the share of the noise not absorbed
        return (ahead - behind) / (2 * self.scales[:, None]) * left / safe_scale(total)

    def narrowing(self) -> Floats:
        """Find the (k, k) map that gives the generated columns the true values' spread."""
        f = self.n_fixed
        matrix = np.eye(self.x.shape[1])

        def squares(rows: NoisyRegressors, which: slice) -> list[Floats]:
            noise = rows.columns(which, 1.0, True)[0][: len(matrix) - f]
            return [np.einsum("gcn,hcn->gh", noise * rows.weights, noise)]

        if f < len(matrix):
            loadings = self._projector @ self.x[:, f:]
            net = self.x[:, f:] - self.x[:, :f] @ loadings
            shares, vectors = linalg.eigh(self.rough.mean(squares)[0], (net.T * self.weights) @ net)
            kept = vectors * np.sqrt(np.maximum(1 - shares, 0))
            matrix[f:, f:] = kept @ np.linalg.inv(vectors)
            matrix[:f, f:] = loadings @ (np.eye(len(kept)) - matrix[f:, f:])
        return matrix

    def absorbed_share(self) -> float:
        """Find the noise that the fixed columns absorb, relative to a generated one's variation."""

        def squares(rows: NoisyRegressors, which: slice) -> list[Floats]:
            return [(rows.columns(which, 1.0, True)[1] ** 2).sum(axis=(1, 2))]

        count = self.x.shape[1] - self.n_fixed
        return float(self.rough.mean(squares)[0][:count].max(initial=0.0))

    def imprecision(self, direction: Floats) -> float:
        """Find the relative standard deviation of a combination of regressors' sum of squares."""
        signal = self.x @ direction

        def squares(rows: NoisyRegressors, which: slice) -> list[Floats]:
            noise = rows.noise(direction, which, net=True)[0]
            return [
                (signal + np.tensordot(direction[self.n_fixed :], noise, 1)) ** 2 @ rows.weights
            ]

        return float(
            self.thinned(0, 2 * _ROUGH_DRAWS).each(squares).std() / (signal**2 @ self.weights)
        )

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
        if self.effects is not None or (isinstance(generated, Estimated) and generated.own):
            return self
        cells = np.zeros(self.nobs, dtype=np.int64)
        for variable in generated.variables.values():
            key = cells * len(variable.centre) + variable.index
            _, first, cells = np.unique(key, return_index=True, return_inverse=True)
        width = k + 1 + len(design.slopes) * len(self.scales)
        if 2 * width * len(first) > self.nobs:
            return self
        parts = np.vstack([self.x.T, self.y - self.index(theta), *design.slopes.values()]).T
        parts *= np.sqrt(self.weights)[:, None]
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
            weights=np.ones(len(rows)),
            offset=np.zeros(len(rows)),
        )

    def columns(
        self, which: slice, scale: float, net: bool, whole: bool = False
    ) -> tuple[Floats, Floats]:
        """Give the noise in the moving columns (m, c, n), and its part (m, c, f) in the fixed."""
        noise = self.design.noise(self.generated, which, scale)
        noise /= self.scales[:, None, None]
        noise = noise if whole else self.within(noise)
        projected = np.zeros((*noise.shape[:2], self.n_fixed))
        if net and self.n_fixed:
            projected = noise @ self._projector.T
            noise -= projected * self._fixed if self.n_fixed == 1 else projected @ self._fixed
        return noise, projected

    @cached_property
    def _drifts(self) -> dict[float, Floats]:
        return {}

    @cached_property
    def _fixed(self) -> Floats:
        return np.ascontiguousarray(self.x[:, : self.n_fixed].T)

    @cached_property
    def _projector(self) -> Floats:
        """The map (f, n) from a column to its weighted regression on the fixed ones."""
        weighted = self._fixed * self.weights
        return invert(weighted @ self._fixed.T) @ weighted if self.n_fixed else weighted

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
