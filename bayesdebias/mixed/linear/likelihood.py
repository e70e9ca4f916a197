"""The profiled likelihood of a nested mixed model, with its gradient.

The model is y = Xβ + Zb + ε with Var(y) = σ²V and V = I + ZΛΛ'Z'. Within a group, write Z = QR.
What Q does not span is untouched by the group's effects, and what it spans has covariance
I + RΛΛ'R'. So a group of any size shrinks to q rows, and V⁻¹ is applied one level at a time,
from the innermost out, with no subtraction that a large variance could spoil.

Arrays are (batch, row, column, group): many values of Λ and all groups are done at once.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bayesdebias.mixed.linear.structure import Level, triangular_factor
from bayesdebias.numerics import Floats, Groups, Ints

_BATCH_CELLS = 150_000  # beyond this a batch falls out of the cache, and is slower than a loop
_CHUNK_ROWS = 8000
_NOISE = 1e-26  # a sum of squares of Z, per row, that is only rounding


@dataclass(frozen=True)
class ProfiledFit:
    """β and σ² at their best for each Λ of a batch, in the likelihood's working units."""

    deviance: Floats  # (B,)
    contrast: Floats  # (B, p + 1): (-β, 1), which turns [X, y] into residuals
    squares: Floats  # (B,): r'V⁻¹r
    root: Floats  # (B, p, p): root root' = (X'V⁻¹X)⁻¹
    steps: list[tuple[Floats, Floats, Floats]]  # by level: RΛ, and whitened R and Q'[rest]


class MixedLikelihood:
    """Minus twice the log-likelihood (5), or its REML form, as a function of Λ alone.

    Λ is block diagonal, with the levels in order from the innermost.
    """

    def __init__(self, levels: Sequence[Level], data: Floats, reml: bool) -> None:
        """Compress ``data``, which is [X, y]' of shape (p + 1, n)."""
        self.levels = levels
        self.reml = reml
        self.width, self.nobs = data.shape
        self.dof = self.nobs - reml * (self.width - 1)
        ends = np.cumsum([len(level.design) for level in levels])
        self.spans = [slice(e - len(v.design), e) for e, v in zip(ends, levels, strict=True)]
        self.heads, within = _compress(levels, data)
        between = [part for head in self.heads for part in head[0, :, -self.width :]]
        # Working units make [X, y] orthonormal, so that scale and collinearity cost no digits.
        self.triangle = triangular_factor(np.concatenate([within.T, *between], axis=1))
        self.to_working = np.linalg.inv(self.triangle)
        self.within = within @ self.to_working
        for head in self.heads:
            head[:, :, -self.width :] = self.to_working.T @ head[:, :, -self.width :]
        self.parents, self.merges = _links(levels)
        self.counts = [np.ones(level.groups.count) for level in levels]

    def condensed(self) -> "MixedLikelihood":
        """Give the same deviance with fewer groups, where many share a design, as in a panel.

        Groups with the same R enter only through their number and the cross-products of Q'[X, y].
        """
        head = self.heads[0][0]
        q = len(head)
        enough = max(4 * len(head) * self.width, 50)
        if len(self.heads) > 1 or head.shape[2] < 4 * enough:
            return self
        designs = head[:, :q].reshape(q * q, -1)
        keys = np.round(np.sqrt(np.arange(2, q * q + 2)) @ designs, 8)
        patterns, sizes = np.unique(keys, return_counts=True)
        alone = np.ones(len(keys), dtype=bool)
        heads = []
        counts = []
        for pattern in patterns[np.argsort(-sizes)[: min(np.sum(sizes >= enough), 50)]]:
            members = np.flatnonzero(keys == pattern)
            part = head if len(members) == len(keys) else head.take(members, axis=2)
            if np.abs(part[:, :q] - part[:, :q, :1]).max() < 1e-12 * np.abs(part[:, :q, 0]).max():
                values = part[:, q:].reshape(-1, len(members))
                spread = values - values[:, :1]  # exactly zero for a column that Z spans
                shift = spread.mean(axis=1)
                spread -= shift[:, None]
                mean = (values[:, 0] + shift) * len(members) ** 0.5
                upper = np.vstack([triangular_factor(spread), mean])
                heads.append(np.repeat(part[:, :, :1], len(upper), axis=2))
                heads[-1][:, q:] = upper.T.reshape(q, self.width, -1)
                counts.append(np.full(len(upper), len(members) / len(upper)))
                alone[members] = False
        if not heads:
            return self
        smaller = copy.copy(self)
        smaller.heads = [np.concatenate([head.compress(alone, axis=2), *heads], axis=2)[None]]
        smaller.counts = [np.concatenate([np.ones(alone.sum()), *counts])]
        return smaller

    def within_share(self) -> float:
        """Find the share of y's least-squares residual that no choice of effects can absorb."""
        x = self.within[:, :-1]
        y = self.within[:, -1]
        basis, sizes, _ = np.linalg.svd(x, full_matrices=False)
        basis = basis[:, sizes > 1e-9]
        return float(np.sum((y - basis @ (basis.T @ y)) ** 2))

    def deviance(self, factors: Floats) -> Floats:
        """Evaluate at each Λ of (B, Q, Q)."""
        return np.concatenate([self.profile(part).deviance for part in self.batches(factors)])

    def with_gradient(self, factors: Floats) -> tuple[Floats, ...]:
        """Give the deviance (B,), its derivative in Λ, and each level's sum of Z'V⁻¹Z (B, Q, Q)."""
        parts = []
        for part in self.batches(factors):
            profile = self.profile(part)
            information, scores = self._covariance_gradient(part, profile)
            parts.append((profile.deviance, 2 * (information - scores) @ part, information))
        return tuple(np.concatenate(arrays) for arrays in zip(*parts, strict=True))

    def scoring_terms(self, factor: Floats) -> tuple[float, Floats, Floats, Floats]:
        """Give the deviance, and its gradient and expected Hessian in the entries of ΛΛ'.

        Last comes the rate at which log σ² falls with each entry. For a single level only.
        """
        profile = self.profile(factor[None])
        information, scores = self._covariance_gradient(factor[None], profile)
        white = profile.steps[0][1][0]
        q = len(factor)
        each = np.einsum("kig,kjg->ijg", white, white).reshape(q * q, -1)
        pairs = (each * self.counts[0] @ each.T).reshape(q, q, q, q).swapaxes(1, 2)
        # The second term is what profiling out σ² costs.
        hessian = pairs.reshape(q * q, -1) - np.outer(information, information) / self.dof
        return (
            float(profile.deviance[0]),
            (information - scores).ravel(),
            hessian,
            information.ravel() / self.dof,
        )

    def profile(self, factors: Floats) -> ProfiledFit:
        """Whiten [X, y] level by level, and solve for β by least squares."""
        count = len(factors)
        steps = []
        logdet = np.zeros(count)
        pieces = list[Floats]()
        for head, span, merge, counts in zip(
            self.heads, self.spans, self.merges, self.counts, strict=True
        ):
            q = head.shape[1]
            if merge is not None:
                own = np.broadcast_to(_flat(head), (count, head.shape[2], q * head.shape[3]))
                rows = np.concatenate([own, *pieces], axis=-1).take(merge[0], axis=-1)
                head, rest = _split_off(rows, q, merge[1], np.finfo(float).tiny)
                pieces = [rest]
            scaled = factors[:, None, span, span].mT @ head[:, :, :q]
            white, pivots = _whiten(scaled, head)
            logdet += np.log(pivots.prod(axis=1)) @ counts
            steps.append((scaled, white[:, :, :q], white[:, :, q:]))
            pieces += list(white[:, :, q:].swapaxes(0, 1))
        pieces.append(self.within.T[None])
        cross: Floats = sum((piece @ piece.mT for piece in pieces), np.zeros(1))
        lower = np.linalg.cholesky(cross[:, :-1, :-1])
        root = np.linalg.inv(lower).mT
        contrast = np.ones((count, self.width))
        contrast[:, :-1] = -(root @ (root.mT @ cross[:, :-1, -1:]))[:, :, 0]
        residuals = (contrast[:, None] @ piece for piece in pieces)
        squares: Floats = sum((np.square(r).sum(axis=(1, 2)) for r in residuals), np.zeros(count))
        if self.reml:
            logdet += 2 * np.log(lower.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return ProfiledFit(logdet + self.dof * np.log(squares), contrast, squares, root, steps)

    def variances(self, profile: ProfiledFit) -> Floats:
        """Give the model-based variances of β (B, p), in the units of the data."""
        root = self.to_working[:-1, :-1] @ profile.root
        sigma2 = profile.squares / self.to_working[-1, -1] ** 2 / self.dof
        return sigma2[:, None] * np.square(root).sum(axis=2)

    def loglik(self, deviance: float) -> float:
        """Restore the constants and the units that the deviance leaves out."""
        logs = 2 * np.log(np.abs(self.triangle.diagonal()))
        constant = self.dof * (1 + np.log(2 * np.pi / self.dof) + logs[-1])
        return -0.5 * float(deviance + constant + self.reml * logs[:-1].sum())

    def effects(self, factor: Floats, profile: ProfiledFit, beta: Floats) -> list[Floats]:
        """Predict each level's effects from y - Xβ, at one Λ.

        Each array is (q, k, G). Column 0 is the prediction; the sum of squares of the others,
        times σ², is its conditional variance.
        """
        contrast = (self.triangle @ np.append(-beta, 1.0))[None, :, None]
        found = self._descend(factor[None], profile, contrast, innermost=True)
        # The descent carries minus the effects, since they are subtracted from the data.
        return [-posterior[0] for _, posterior in found]

    def _covariance_gradient(self, factors: Floats, profile: ProfiledFit) -> tuple[Floats, Floats]:
        """Sum Z'V⁻¹Z and the squared scores; the first less the second is the gradient in ΛΛ'."""
        weights = (profile.contrast * np.sqrt(self.dof / profile.squares)[:, None])[:, :, None]
        if self.reml:
            padded = np.pad(profile.root, ((0, 0), (0, 1), (0, 0)))
            weights = np.concatenate([weights, padded], axis=2)
        information, squared = np.zeros((2, *factors.shape))
        found = self._descend(factors, profile, weights, innermost=False)
        for depth, span in enumerate(self.spans):
            white = profile.steps[depth][1]
            scores = found[depth][0]
            scores = scores.reshape(*scores.shape[:2], -1)
            information[:, span, span] = (white * self.counts[depth] @ white.mT).sum(axis=1)
            squared[:, span, span] = scores @ scores.mT
        return information, squared

    def _descend(
        self, factors: Floats, profile: ProfiledFit, weights: Floats, innermost: bool
    ) -> list[tuple[Floats, Floats]]:
        """Go from the outermost level in, finding Z'V⁻¹[X, y] ``weights`` for every group.

        A level's uncertainty about its own effects passes down as further columns.
        """
        found = []
        outer: Floats = np.empty(0)  # the effects of the levels further out
        for depth in reversed(range(len(self.levels))):
            scaled, white, rest = profile.steps[depth]
            moved = weights[:, None].mT @ rest[:, :, -self.width :]
            if depth < len(self.parents):
                outer = outer.take(self.parents[depth], axis=-1)
                shared = moved
                moved = _product(rest[:, :, : -self.width], outer)
                moved[:, :, : shared.shape[2]] += shared
            scores = _product(white.swapaxes(1, 2), moved)
            posterior = np.empty(0)
            if depth or innermost:
                factor = factors[:, self.spans[depth], self.spans[depth]]
                mean = np.einsum("bij,bjkg->bikg", factor @ factor.mT, scores)
                spread, _ = _whiten(scaled.swapaxes(1, 2), factor.mT[..., None])
                posterior = np.concatenate([-mean, spread.swapaxes(1, 2)], axis=2)
                if depth < len(self.parents):
                    blank = np.zeros((*outer.shape[:2], factor.shape[1], outer.shape[3]))
                    outer = np.concatenate([posterior, np.concatenate([outer, blank], 2)], 1)
                else:
                    outer = posterior
            found.append((scores, posterior))
        return found[::-1]

    def batches(self, factors: Floats) -> list[Floats]:
        """Divide values of Λ into batches that stay in the cache."""
        size = max(1, _BATCH_CELLS // sum(head.size for head in self.heads))
        return [factors[at : at + size] for at in range(0, len(factors), size)]


def _compress(levels: Sequence[Level], data: Floats) -> tuple[list[Floats], Floats]:
    """Give each level's `_split_off` rows, and a triangular factor of what no level spans."""
    top = levels[-1].groups
    count = data.shape[1]
    if len(levels) == 1 and top.equal and top.sizes[0] <= 50:
        designs = levels[0].design.reshape(-1, top.count, top.sizes[0])
        if (designs == designs[:, :1]).all():
            return _compress_balanced(designs[:, 0], data)
    # Whole groups are taken a few thousand rows at a time, which stay in the cache.
    firsts = np.searchsorted(top.starts, np.arange(0, count, _CHUNK_ROWS), side="right") - 1
    heads = [list[Floats]() for _ in levels]
    factors = []
    for a, b in pairwise([*np.unique(top.starts[firsts]), count]):
        rows = np.concatenate([*(level.design[:, a:b] for level in levels), data[:, a:b]])[None]
        for level, found in zip(levels, heads, strict=True):
            groups = Groups(
                level.groups.sizes[slice(*np.searchsorted(level.groups.starts, [a, b]))]
            )
            head, rows = _split_off(rows, len(level.design), groups, _NOISE * groups.sizes)
            found.append(head)
        factors.append(triangular_factor(rows[0]).T)
    within = triangular_factor(np.concatenate(factors, axis=1))
    return [np.concatenate(found, axis=-1) for found in heads], within


def _compress_balanced(design: Floats, data: Floats) -> tuple[list[Floats], Floats]:
    """Compress groups that all have one ``design``, (q, size), and so share one projection."""
    q, size = design.shape
    unit = np.concatenate([design, np.eye(size)])[None]
    (shared,), (leaves,) = _split_off(unit, q, Groups(np.array([size])), _NOISE * size)
    by_group = data.reshape(len(data), -1, size)
    head = np.empty((q, q + len(data), by_group.shape[1]))
    head[:, :q] = shared[:, :q]
    head[:, q:] = (shared[:, q:, 0] @ by_group.mT).swapaxes(0, 1)
    within = (by_group @ leaves).reshape(data.shape)
    # What rounding leaves of a column that Z spans would force the slower factorisation.
    within[np.einsum("mn,mn->m", within, within) < _NOISE * np.einsum("mn,mn->m", data, data)] = 0
    return [head[None]], triangular_factor(within)


def _split_off(
    rows: Floats, q: int, groups: Groups, noise: Floats | float
) -> tuple[Floats, Floats]:
    """Run Gram-Schmidt on the first q columns of ``rows`` (B, m, n) in every group, in place.

    Returns the q rows of each group's triangular factor, (B, q, m, G), and what is left of the
    other columns, (B, m - q, n).
    """
    head = np.zeros((len(rows), q, rows.shape[1], groups.count))
    for j in range(q):
        column = rows[:, j : j + 1]
        products = groups.sums(column * rows[:, j:])
        squares = np.where(products[:, :1] > noise, products[:, :1], np.inf)
        head[:, j, j:] = products / np.sqrt(squares)
        fitted = groups.spread(products[:, 1:] / squares)
        fitted *= column
        rows[:, j + 1 :] -= fitted
    return head, rows[:, q:]


def _whiten(scaled: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Solve T out = values, where TT' = I + scaled scaled'; also give T's squared diagonal."""
    count, q, _, groups = scaled.shape
    matrix = np.einsum("bikg,bjkg->bijg", scaled, scaled)
    out = np.empty((count, q, values.shape[2], groups))
    left = values  # the rows not yet solved for
    pivots = np.empty((count, q, groups))
    for j in range(q):
        pivots[:, j] = 1 + np.maximum(matrix[:, j, j], 0.0)
        inverse = 1 / np.sqrt(pivots[:, j, None])
        np.multiply(left[:, 0], inverse, out=out[:, j])
        if j + 1 < q:
            below = (matrix[:, j + 1 :, j] * inverse)[:, :, None]
            known = below * out[:, j, None]
            left = np.subtract(left[:, 1:], known, out=known)
            matrix[:, j + 1 :, j + 1 :] -= below * below.swapaxes(1, 2)
    return out, pivots


def _product(left: Floats, right: Floats) -> Floats:
    return np.einsum("bijg,bjkg->bikg", left, right)


def _flat(head: Floats) -> Floats:
    """Lay the q rows of every group end to end: (B, q, m, G) to (B, m, qG)."""
    return head.swapaxes(1, 2).reshape(len(head), head.shape[2], -1)


def _links(levels: Sequence[Level]) -> tuple[list[Ints], list[tuple[Ints, Groups] | None]]:
    """Find each group's parent, and the order that gathers a level's compressed rows by group."""
    parents: list[Ints] = []
    merges: list[tuple[Ints, Groups] | None] = [None]
    carried = np.empty(0, dtype=int)
    for inner, outer in pairwise(levels):
        parents.append(outer.groups.codes[inner.groups.starts])
        own = np.tile(np.arange(outer.groups.count), len(outer.design))
        codes = np.concatenate([own, parents[-1][carried], np.tile(parents[-1], len(inner.design))])
        order = np.argsort(codes, kind="stable")
        carried = codes[order]
        merges.append((order, Groups.of(carried)))
    return parents, merges
