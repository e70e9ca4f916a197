"""Which rows' errors may be correlated: none, those of a cluster, or those near in time."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesdebias._errors import InputError, WarningLog
from bayesdebias.data._labels import Ids
from bayesdebias.data._panel import Panel
from bayesdebias.data._sample import Sample, check_cluster_count
from bayesdebias.numerics._types import Floats, Ints
from bayesdebias.numerics._variance import group_sums, hac_meat, meat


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


def check_dependence(cluster: Any, time: Any, bandwidth: Any) -> None:
    """Refuse options that contradict each other."""
    if cluster is not None and time is not None:
        raise InputError(
            "cluster and time ask for different standard errors. Give one: clusters already "
            "allow any correlation over time within a cluster."
        )
    if bandwidth is None:
        return
    if time is None:
        raise InputError("bandwidth applies to HAC standard errors. Name the time column too.")
    if not isinstance(bandwidth, numbers.Real) or not 0 < float(bandwidth) < math.inf:
        raise InputError(f"bandwidth must be a positive number of periods; got {bandwidth!r}.")


def dependence_of(
    sample: Sample, log: WarningLog, cluster: Any, time: Any = None, bandwidth: Any = None
) -> Dependence:
    """Code the clusters, or the periods in their order."""
    if time is None:
        return Dependence(sample.clusters(cluster, log), None, cluster)
    ids: Ids = sample.ids(time)
    _, periods = np.unique(Panel(sample, ids, time).clock(), return_inverse=True)
    check_cluster_count(ids.count, time, log)
    default = math.ceil(0.75 * ids.count ** (1 / 3))  # the paper's rule, in its appendix S.2.1
    return Dependence(periods, float(default if bandwidth is None else bandwidth), time)
