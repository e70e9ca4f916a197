"""Reading the options that say which rows' errors may be correlated."""

import math
import numbers
from typing import Any

import numpy as np

from bayesdebias._errors import InputError, WarningLog
from bayesdebias.data._labels import Ids
from bayesdebias.data._panel import Panel
from bayesdebias.data._sample import Sample, check_cluster_count
from bayesdebias.numerics import Dependence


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
