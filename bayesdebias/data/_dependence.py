"""Reading the options that say which rows' errors may be correlated."""

import math
import numbers
from typing import Any

import numpy as np

from bayesdebias._errors import InputError, WarningLog
from bayesdebias.data._labels import Ids
from bayesdebias.data._panel import Panel
from bayesdebias.data._sample import FEW_CLUSTERS, Sample, check_cluster_count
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
    sample: Sample,
    log: WarningLog,
    cluster: Any,
    time: Any = None,
    bandwidth: Any = None,
    *,
    small_sample: bool = False,
) -> Dependence:
    """Code the clusters, of one column or a list of two, or the periods in their order.

    ``small_sample`` says that the caller uses CR2 errors, which changes what few clusters mean.
    """
    if time is None:
        return _clusters(sample, log, cluster, small_sample)
    ids: Ids = sample.ids(time)
    _, periods = np.unique(Panel(sample, ids, time).clock(), return_inverse=True)
    check_cluster_count(ids.count, time, log)
    default = math.ceil(0.75 * ids.count ** (1 / 3))  # the paper's rule, in its appendix S.2.1
    return Dependence(periods, float(default if bandwidth is None else bandwidth), time)


def _clusters(sample: Sample, log: WarningLog, cluster: Any, small_sample: bool) -> Dependence:
    if cluster is None:
        return Dependence()
    names = list(dict.fromkeys(cluster)) if isinstance(cluster, list) else [cluster]
    if not 1 <= len(names) <= 2:
        raise InputError(
            f"cluster takes one column, or a list of two for two-way clusters; got {cluster!r}. "
            "Write 'a:b' for one cluster made of several columns."
        )
    ways = [sample.ids(name) for name in names]
    for name, ids in zip(names, ways, strict=True):
        if small_sample and 2 <= ids.count < FEW_CLUSTERS:
            log.warn(
                f"Only {ids.count} clusters in {name!r}. The intervals allow for that, with CR2 "
                "errors and t quantiles, so report them and not the estimate ± 1.96 errors."
            )
        else:
            check_cluster_count(ids.count, name, log)
    if len(names) == 1:
        return Dependence.clustered(ways[0].codes, names[0])
    return Dependence.two_way(ways[0].codes, ways[1].codes, names)
