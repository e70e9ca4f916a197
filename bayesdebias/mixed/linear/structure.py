"""The covariance structure of a nested mixed model, as arrays."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack, solve_banded

from bayesdebias.numerics import Bools, Floats, Groups


@dataclass(frozen=True)
class Level:
    """One grouping factor and its random effects."""

    groups: Groups
    design: Floats  # Z', (q, n); each block's columns are orthogonal, with a mean square of one
    blocks: tuple[int, ...]  # the sizes of the sets of effects that may be correlated


@dataclass(frozen=True)
class Nesting:
    """Nested levels from the innermost out, on rows sorted by group."""

    levels: tuple[Level, ...]
    lags: Floats | None = None  # for AR(1): time since the group's last row; 0 at its first

    @property
    def top(self) -> Groups:
        """The outermost groups, which are independent of each other."""
        return self.levels[-1].groups

    @property
    def signed(self) -> bool:
        """Whether ρ may be negative: the lags are whole, and not all even."""
        lags = self.lags
        return lags is not None and bool((lags == np.round(lags)).all() and (lags % 2).any())

    def take(self, keep: Bools) -> "Nesting":
        """Keep the rows marked true, which must be whole outermost groups."""
        levels = tuple(
            replace(
                level,
                groups=Groups(level.groups.sizes[keep[level.groups.starts]]),
                design=level.design[:, keep],
            )
            for level in self.levels
        )
        return Nesting(levels, None if self.lags is None else self.lags[keep])


def triangular_factor(columns: Floats) -> Floats:
    """Find the upper triangular R with R'R the cross-products of ``columns`` (m, n).

    Cholesky is much the faster, and as exact unless the columns are close to collinear.
    """
    gram = columns @ columns.T
    empty = gram.diagonal() == 0
    upper, failed = lapack.dpotrf(gram + np.diag(empty))
    if not failed and (upper.diagonal() ** 2 > 1e-3 * gram.diagonal()).all():
        return upper * ~empty
    upper = np.asarray(np.linalg.qr(columns.T, mode="r"))
    return upper * np.where(upper.diagonal() < 0, -1.0, 1.0)[:, None]


def decorrelate(values: Floats, lags: Floats, rho: float) -> tuple[Floats, float]:
    """Turn AR(1) errors in ``values`` (m, n) into independent ones (Prais and Winsten).

    Also returns the log determinant of their correlation matrix. A negative ``rho`` needs whole
    lags.
    """
    carried = np.where(lags > 0, rho**lags, 0.0)
    fresh = 1 - carried**2
    return (values - carried * np.roll(values, 1, axis=-1)) / np.sqrt(fresh), np.log(fresh).sum()


def whiten(nesting: Nesting, factor: Floats, rho: float, columns: Floats) -> Floats:
    """Multiply (m, n) by a root of V⁻¹, where V = C(ρ) + ZΛΛ'Z', one level at a time.

    In a group with loadings A = Λ'Z', the root is I - A'(S + √S)⁻¹A, where S = I + AA'.
    """
    rest = np.concatenate([factor.T @ np.concatenate([v.design for v in nesting.levels]), columns])
    if nesting.lags is not None:
        rest = decorrelate(rest, nesting.lags, rho)[0]
    for level in nesting.levels:
        groups = level.groups
        loadings, rest = np.split(rest, [len(level.design)])
        gram = np.array([groups.sums(one * loadings) for one in loadings]).transpose(2, 0, 1)
        values, vectors = np.linalg.eigh(gram)
        grown = 1 + np.maximum(values, 0.0)
        shrink = vectors / (grown + np.sqrt(grown))[:, None] @ vectors.mT
        products = np.array([groups.sums(one * rest) for one in loadings])
        for one, weights in zip(loadings, np.einsum("gij,jmg->img", shrink, products), strict=True):
            rest -= one * groups.spread(weights)
    return rest


def draw_errors(nesting: Nesting, factor: Floats, rho: float, rng: np.random.Generator) -> Floats:
    """Draw Zb + ε, with Var(b) = ΛΛ' and errors of variance one."""
    total = rng.standard_normal(nesting.top.sizes.sum())
    if nesting.lags is not None:
        carried = np.where(nesting.lags > 0, rho**nesting.lags, 0.0)
        bands = np.array([np.ones(len(total)), -np.roll(carried, -1)])
        total = solve_banded((1, 0), bands, total * np.sqrt(1 - carried**2))
    loadings = factor.T @ np.concatenate([level.design for level in nesting.levels])
    for level in nesting.levels:
        own, loadings = np.split(loadings, [len(level.design)])
        effects = rng.standard_normal((len(own), level.groups.count))
        total += np.einsum("qn,qn->n", own, level.groups.spread(effects))
    return total
