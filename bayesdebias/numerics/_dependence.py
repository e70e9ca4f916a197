"""Which rows' errors may be correlated: the one object behind every sandwich variance."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayesdebias.numerics._groups import group_sums
from bayesdebias.numerics._linalg import positive_part, safe_scale
from bayesdebias.numerics._types import Floats, Ints
from bayesdebias.numerics._variance import hac_meat, meat

# A dyadic variance below this share of its upper bound is mostly the noise of a difference.
_LEAST_DYADIC_SHARE = 0.1


def cross_codes(first: Ints, second: Ints) -> Ints:
    """Code the pairs of codes that occur as 0, 1, ..."""
    pairs = first.astype(np.int64) * (int(second.max()) + 1) + second
    if pairs.max() < 4 * len(pairs):  # counting beats sorting
        return (np.cumsum(np.bincount(pairs) > 0) - 1)[pairs]
    return np.unique(pairs, return_inverse=True)[1]


@dataclass(frozen=True)
class Dependence:
    """A way to estimate the variance of a sum over rows.

    ``Dependence()`` takes rows to be independent. The class methods make the other kinds.
    """

    codes: Ints | None = None  # each row's cluster, period, or first member
    bandwidth: float | None = None
    column: Any = None  # the name behind the codes, or a list of two
    others: Ints | None = None  # each row's second cluster or member
    dyads: bool = False  # whether ``codes`` and ``others`` number one set of members
    label: str = ""  # replaces the usual description

    @classmethod
    def clustered(cls, codes: Ints | None, column: Any = None, label: str = "") -> "Dependence":
        """Allow any correlation within a cluster; without codes, none."""
        return cls(codes, column=column, label=label)

    @classmethod
    def two_way(cls, first: Ints, second: Ints, columns: Sequence[Any]) -> "Dependence":
        """Allow correlation within either of two clusterings (Cameron, Gelbach and Miller 2011)."""
        return cls(first, column=list(columns), others=second)

    @classmethod
    def dyadic(cls, first: Ints, second: Ints, column: Any = None) -> "Dependence":
        """Allow correlation between pairs that share a member, in either seat."""
        return cls(first, column=column, others=second, dyads=True)

    @property
    def clusters(self) -> Ints | None:
        """The cluster of each row, if rows are clustered in one way only."""
        return self.codes if self.bandwidth is None and self.others is None else None

    @property
    def ways(self) -> list[Ints]:
        """The clusterings: none, one or two."""
        if self.bandwidth is not None or self.dyads:
            return []
        return [codes for codes in (self.codes, self.others) if codes is not None]

    @cached_property
    def parts(self) -> list[tuple[int, Ints | None]]:
        """Signs and clusterings that add up to each dependent pair of rows once.

        None stands for every row alone. HAC and dyadic dependence have no such form.
        """
        ways = self.ways
        if len(ways) < 2:
            return [(1, ways[0] if ways else None)]
        cells = cross_codes(*ways)
        return [(1, ways[0]), (1, ways[1]), (-1, None if cells.max() + 1 == len(cells) else cells)]

    @cached_property
    def counts(self) -> list[int]:
        """The number of clusters in each way."""
        return [int(np.count_nonzero(np.bincount(codes))) for codes in self.ways]

    @property
    def description(self) -> str:
        """The kind of standard error, for a summary."""
        if self.label or self.codes is None:
            return self.label or "robust"
        if self.bandwidth is not None:
            return f"HAC in {self.column!r} (quadratic spectral, bandwidth {self.bandwidth:g})"
        counts = self.counts
        if self.dyads and self.others is not None:
            counts = [len(np.union1d(self.codes, self.others))]
        names = self.column if isinstance(self.column, list) else [self.column]
        numbers = " and ".join(f"{count:,}" for count in counts)
        return f"clustered by {' and '.join(map(repr, names))} ({numbers} clusters)"

    def variance(self, scores: Floats) -> Floats:
        """Estimate the variance of the sum of ``scores`` (n, q).

        This is a quadratic form, so variances may be added and subtracted. Two-way and dyadic
        ones need not be positive: report `covariance`.
        """
        if self.codes is not None and self.bandwidth is not None:
            return hac_meat(group_sums(scores, self.codes), self.bandwidth)
        if self.dyads:
            by_member, by_pair = self._dyadic_meats(scores)
            return by_member - by_pair
        return self._clustered_meat(scores, scores.shape[1])

    def summed_variance(self, scores: Floats) -> Floats:
        """Add up `variance` over the first axis of ``scores`` (c, n, q)."""
        count, n, q = scores.shape
        if self.codes is None:
            return meat(scores.reshape(-1, q))
        if not self.ways:
            return np.sum([self.variance(one) for one in scores], axis=0)
        return self._clustered_meat(scores.transpose(1, 0, 2).reshape(n, count * q), q)

    def covariance(self, influence: Floats) -> Floats:
        """Give the `variance` of estimates with this influence (n, k), made a valid covariance."""
        if self.others is None:
            return self.variance(influence)
        if not self.dyads:
            one_way = [np.diag(meat(influence, codes)) for codes in self.ways]
            cov = self.variance(influence)
            return with_variances(cov, np.where(np.diag(cov) > 0, np.diag(cov), np.max(one_way, 0)))
        by_member, by_pair = self._dyadic_meats(influence)
        cov = by_member - by_pair
        # In a small network the difference need not be a covariance; the larger matrix always is.
        scale = np.sqrt(safe_scale(np.diag(by_member)))
        valid = np.linalg.eigvalsh(cov / np.outer(scale, scale)).min() > -1e-10
        large = (np.diag(cov) >= _LEAST_DYADIC_SHARE * np.diag(by_member)).all()
        return cov if valid and large else by_member

    def _clustered_meat(self, scores: Floats, q: int) -> Floats:
        """Add the parts' outer products, times G / (G - 1) for the way with fewest clusters."""
        total = np.zeros((q, q))
        for sign, codes in self.parts:
            sums = scores if codes is None else group_sums(scores, codes)
            total += sign * meat(sums.reshape(-1, q))
        return total * (min(self.counts) / (min(self.counts) - 1)) if self.counts else total

    def _dyadic_meats(self, scores: Floats) -> tuple[Floats, Floats]:
        """Sum by member, which counts rows with both members in common twice, and by pair."""
        assert self.codes is not None and self.others is not None
        low = np.minimum(self.codes, self.others)
        high = np.maximum(self.codes, self.others)
        count = int(high.max()) + 1
        of_two = scores * (low != high)[:, None]
        members = group_sums(scores, low, count) + group_sums(of_two, high, count)
        return meat(members), meat(group_sums(of_two, cross_codes(low, high)))


def with_variances(cov: Floats, variances: Floats) -> Floats:
    """Make a valid covariance with these variances, and about the correlations of ``cov``."""
    sd = np.sqrt(variances)
    correlation = cov / np.outer(safe_scale(sd), safe_scale(sd))
    np.fill_diagonal(correlation, 1.0)
    correlation = positive_part(correlation)
    sd = sd / np.sqrt(np.diag(correlation))
    return correlation * np.outer(sd, sd)
