"""Which rows' errors may be correlated: none, those of a cluster, or those near in time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesdebias.numerics._groups import group_sums
from bayesdebias.numerics._types import Floats, Ints
from bayesdebias.numerics._variance import hac_meat, meat


@dataclass(frozen=True)
class Dependence:
    """A way to estimate the variance of a sum over rows."""

    codes: Ints | None = None  # each row's cluster or period
    bandwidth: float | None = None
    column: Any = None

    @property
    def clusters(self) -> Ints | None:
        """The cluster of each row, if rows are clustered."""
        return self.codes if self.bandwidth is None else None

    @property
    def description(self) -> str:
        """The kind of standard error, for a summary."""
        if self.codes is None:
            return "robust"
        if self.bandwidth is None:
            return f"clustered by {self.column!r} ({self.codes.max() + 1:,} clusters)"
        return f"HAC in {self.column!r} (quadratic spectral, bandwidth {self.bandwidth:g})"

    def variance(self, scores: Floats) -> Floats:
        """Estimate the variance of the sum of ``scores`` (n, q)."""
        if self.codes is None or self.bandwidth is None:
            return meat(scores, self.codes)
        return hac_meat(group_sums(scores, self.codes), self.bandwidth)

    def summed_variance(self, scores: Floats) -> Floats:
        """Add up `variance` over the first axis of ``scores`` (c, n, q)."""
        count, n, q = scores.shape
        if self.codes is None:
            return meat(scores.reshape(-1, q))
        if self.bandwidth is not None:
            return np.sum([self.variance(one) for one in scores], axis=0)
        sums = group_sums(scores.transpose(1, 0, 2).reshape(n, count * q), self.codes)
        return meat(sums.reshape(-1, q)) * (len(sums) / (len(sums) - 1))
