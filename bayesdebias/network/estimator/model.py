"""The model exp(τM)(exp(αW) y - Zβ - Cλ) = V on arrays, with λ projected out (section 4.1)."""

import functools
from collections import deque

import numpy as np
from scipy import sparse

from bayesdebias.network.algebra.dense_blocks import conjugate_diagonal_derivatives
from bayesdebias.network.algebra.exponential import REACH, AnchoredSeries, Exponential, taylor_sum
from bayesdebias.numerics import Floats, Groups, Ints

_STORED_CELLS = 75_000_000  # for the powers of M times the regressors: 600 MB


class NetworkModel:
    """Data sorted by group, with networks of growth rate one.

    Parameters
    ----------
    y, z
        The outcome (n,) and the regressors (n, k).
    w, m
        The networks. ``m`` is None for a model without τ, and ``w`` itself where they are equal.
    blocks
        Each row's group, or without group effects its connected component.
    grouped
        Whether there are group effects.
    """

    def __init__(
        self,
        y: Floats,
        z: Floats,
        w: sparse.csr_array,
        m: sparse.csr_array | None,
        blocks: Ints,
        grouped: bool,
    ) -> None:
        self.n, self.k = z.shape
        self.mean_y = float(y.mean())
        self.blocks = blocks
        self.grouped = grouped
        self.has_tau = m is not None
        self.separate = m is not None and m is not w
        self.w = Exponential(w)
        self.m = Exponential(m) if self.separate else self.w
        self.groups = Groups.of(blocks if grouped else np.zeros(self.n, dtype=int))
        self.dof = self.n - grouped * len(self.groups.sizes)  # N
        self.squared_weights = self.groups.row_sums(w.power(2).sum(axis=1))  # of W, by group
        self._outcome = AnchoredSeries(functools.partial(self.w.derivatives, y))
        self._diagonal = AnchoredSeries(
            functools.partial(conjugate_diagonal_derivatives, w, self.m, blocks)
        )
        self._origin = Slice(self, 0.0, np.column_stack([z, np.ones(self.n), w.sum(axis=1)]))
        self._recent: deque[Slice] = deque(maxlen=3)

    def at(self, tau: float) -> "Slice":
        """Fix τ, from stored powers of M if they reach it, else by a step from a recent value."""
        nearest = min([self._origin, *self._recent], key=lambda known: abs(known.tau - tau))
        if nearest.tau == tau:
            return nearest
        if abs(tau) <= REACH and self._powers is not None:
            carried = taylor_sum(self._powers[: self.m.terms(tau)], tau)
        else:
            carried = self.m.apply(tau - nearest.tau, nearest.carried)
        self._recent.append(Slice(self, tau, carried))
        return self._recent[-1]

    def outcome(self, alpha: float, tau: float, count: int) -> Floats:
        """Compute D y = exp(τM) exp(αW) y and its next derivatives in α, as (n, count)."""
        columns = [self._outcome(alpha if self.separate else alpha + tau)]
        for _ in range(count - 1):
            columns.append(self.w.matrix @ columns[-1])
        return self._filter(tau, np.column_stack(columns))

    def outcomes(self, alphas: Floats, tau: float) -> Floats:
        """Compute D y for several values of α, as (n, len(alphas))."""
        shift = 0.0 if self.separate else tau
        return self._filter(tau, np.column_stack([self._outcome(a + shift) for a in alphas]))

    def conjugate(self, tau: float, values: Floats) -> Floats:
        """Multiply by T = exp(τM) W exp(-τM), which is W unless the networks differ."""
        return self._filter(tau, self.w.matrix @ self._filter(-tau, values))

    def conjugate_transposed(self, tau: float, values: Floats) -> Floats:
        """Multiply by T'."""
        w = self.w.transposed.matrix
        m = self.m.transposed
        return m.apply(-tau, w @ m.apply(tau, values)) if self.separate else w @ values

    def conjugate_diagonal(self, tau: float) -> Floats:
        """Compute diag(T)."""
        return self._diagonal(tau) if self.separate and tau else np.zeros(self.n)

    @functools.cached_property
    def _powers(self) -> Floats | None:
        carried = self._origin.carried
        fits = carried.size * self.m.terms(REACH) <= _STORED_CELLS
        return self.m.derivatives(carried, 0.0) if fits else None

    def _filter(self, tau: float, values: Floats) -> Floats:
        return self.m.apply(tau, values) if self.separate else values


class Slice:
    """The linear regression that remains once τ is fixed.

    Within a group P_C = uu', with u the vector exp(τM)1 at unit length. Without group effects
    u is zero, so that Q = I.
    """

    def __init__(self, model: NetworkModel, tau: float, carried: Floats) -> None:
        self.tau = tau
        self._groups = model.groups
        self.carried = carried  # exp(τM) [Z, 1, W1]
        self.lengths = np.sqrt(self._groups.row_sums(carried[:, -2] ** 2))  # of exp(τM)1, by group
        unit = model.grouped / self.lengths[self._groups.codes]
        self.u = carried[:, -2] * unit
        self.peers_of_u = carried[:, -1] * unit  # Tu
        self.trace = -float(self.u @ self.peers_of_u)  # tr(QT)
        # Its derivative in τ is tr(QM) = -u'Mu.
        self.log_jacobian = -model.grouped * np.log(self.lengths / self._groups.sizes**0.5).sum()
        self._basis = self._groups.indicator(self.u)
        self._spread = self._basis.T
        self.z = self.project(carried)[:, :-2]  # Z(τ)
        gram = self.z.T @ self.z
        finite = np.isfinite(gram).all()
        self.inverse_gram = np.linalg.pinv(gram, hermitian=True) if finite else gram * np.nan

    def project(self, values: Floats) -> Floats:
        """Multiply (n,) or (n, k) by Q."""
        along = self._spread @ (self._basis @ values)
        return np.subtract(values, along, out=along)

    def coefficients(self, values: Floats) -> Floats:
        """Regress on Z(τ), as in (4.8), refining once to undo the squared condition number."""
        values = self.project(values)
        beta = self.inverse_gram @ (self.z.T @ values)
        return beta + self.inverse_gram @ (self.z.T @ (values - self.z @ beta))

    def residuals(self, values: Floats) -> Floats:
        """Remove the group effects and the regressors."""
        values = self.project(values)
        return values - self.z @ (self.inverse_gram @ (self.z.T @ values))
