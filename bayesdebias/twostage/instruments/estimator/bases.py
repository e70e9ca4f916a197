"""An orthonormal basis Q (n, K) of the instruments, stored whole or, for dummies, in factors."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bayesdebias.numerics import Effects, Floats, Ints, group_sums, indicators, pseudo_root

CHUNK_CELLS = 4_000_000  # of a temporary array: large enough for BLAS, small beside the data


@dataclass(frozen=True)
class DenseBasis:
    """A basis that fits in memory."""

    values: Floats

    @property
    def rank(self) -> int:
        """The number of columns, K."""
        return self.values.shape[1]

    def coefficients(self, values: Floats) -> Floats:
        """Compute Q' times ``values`` (n, m)."""
        return self.values.T @ values

    def combine(self, coefficients: Floats) -> Floats:
        """Compute Q times ``coefficients`` (K, m)."""
        return self.values @ coefficients

    def rows(self, which: Ints | slice) -> Floats:
        """Give some rows of Q."""
        return self.values[which]

    def scores(self, errors: Floats, clusters: Ints | None) -> "DenseBasis":
        """Multiply each row by its error, and sum within any clusters."""
        rows = self.values * errors[:, None]
        return DenseBasis(rows if clusters is None else group_sums(rows, clusters))

    def cross(self, other: "DenseBasis") -> Floats:
        """Compute Q' times the other, (K, K)."""
        return self.values.T @ other.values

    def row_products(self, other: "DenseBasis") -> Floats:
        """Multiply each row by the same row of the other, (n,)."""
        return np.einsum("ij,ij->i", self.values, other.values)


@dataclass(frozen=True)
class DummyBasis:
    """Q = D T + X U, for sparse dummies D and a few dense columns X. It has the same methods."""

    factors: tuple[Ints, ...]  # behind D: the absorbed effects', then the instruments'
    dummies: sparse.csr_array  # D (n, levels)
    dense: Floats  # X (n, m)
    of_dummies: Floats  # T (levels, K)
    of_dense: Floats  # U (m, K)

    @classmethod
    def of(
        cls,
        factors: Sequence[Ints],
        dense: Floats,
        n_controls: int,
        effects: Effects | None,
        root_weights: Floats,
    ) -> "DummyBasis":
        """Span the instruments among the orthonormal ``dense`` columns, and the factors too."""
        dummies = indicators(factors, root_weights)
        gram = (dummies.T @ dummies).toarray()
        squares = np.diag(gram).copy()
        on_dense = (dummies.T @ dense).T
        gram -= on_dense.T @ on_dense
        on_effects = np.zeros((0, len(gram)))
        if effects is not None:
            sums = sparse.csr_array(indicators(effects.factors, root_weights).T @ dummies)
            on_effects = effects.coefficients(sums.toarray(), np.sqrt(squares))
            gram -= sums.T @ on_effects
            factors = [*effects.factors, *factors]
        root = pseudo_root(gram, squares)
        of_dummies = np.vstack([-on_effects @ root, root])
        own = np.eye(dense.shape[1])[:, n_controls:]
        return cls(
            tuple(factors),
            indicators(factors, root_weights),
            dense,
            np.pad(of_dummies, [(0, 0), (own.shape[1], 0)]),
            np.hstack([own, -on_dense @ root]),
        )

    @property
    def rank(self) -> int:
        """The number of columns, K."""
        return self.of_dummies.shape[1]

    def coefficients(self, values: Floats) -> Floats:
        """Compute Q' times ``values`` (n, m)."""
        by_dummy = self.of_dummies.T @ (self.dummies.T @ values)
        return by_dummy + self.of_dense.T @ (self.dense.T @ values)

    def combine(self, coefficients: Floats) -> Floats:
        """Compute Q times ``coefficients`` (K, m)."""
        by_dummy = self.dummies @ (self.of_dummies @ coefficients)
        return by_dummy + self.dense @ (self.of_dense @ coefficients)

    def rows(self, which: Ints | slice) -> Floats:
        """Give some rows of Q."""
        return self.dummies[which] @ self.of_dummies + self.dense[which] @ self.of_dense

    def scores(self, errors: Floats, clusters: Ints | None) -> "DummyBasis":
        """Multiply each row by its error, and sum within any clusters."""
        sums = sparse.diags_array(errors) if clusters is None else indicators([clusters], errors).T
        return replace(self, dummies=sparse.csr_array(sums @ self.dummies), dense=sums @ self.dense)

    def cross(self, other: "DummyBasis") -> Floats:
        """Compute Q' times the other, (K, K)."""
        if len(self.dense) <= self.rank:  # few rows, whose dummies' products need not be sparse
            return self.rows(slice(None)).T @ other.rows(slice(None))
        by_dummy = (self.dummies.T @ other.dummies) @ self.of_dummies
        by_dummy += (self.dummies.T @ other.dense) @ self.of_dense
        by_dense = (other.dummies.T @ self.dense).T @ self.of_dummies
        by_dense += (self.dense.T @ other.dense) @ self.of_dense
        return self.of_dummies.T @ by_dummy + self.of_dense.T @ by_dense

    def row_products(self, other: "DummyBasis") -> Floats:
        """Multiply each row by the same row of the other, (n,)."""
        mixed = self.of_dummies @ self.of_dense.T
        by_dense = self.dense @ (self.of_dense @ self.of_dense.T) + self.dummies @ mixed
        total = np.einsum("ij,ij->i", by_dense, other.dense)
        total += np.einsum("ij,ij->i", self.dense, other.dummies @ mixed)
        for rows in chunks(len(total), self.rank):
            own = self.dummies[rows] @ self.of_dummies
            theirs = own if other is self else other.dummies[rows] @ self.of_dummies
            total[rows] += np.einsum("ij,ij->i", own, theirs)
        return total


Basis = DenseBasis | DummyBasis


def chunks(count: int, cells: int) -> Iterator[slice]:
    """Cut ``count`` items, each of so many cells, into runs that take little memory."""
    step = max(CHUNK_CELLS // max(cells, 1), 1)
    return (slice(start, start + step) for start in range(0, count, step))
