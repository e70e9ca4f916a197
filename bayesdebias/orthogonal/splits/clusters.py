"""A check on clusters that are members of pairs."""

import numpy as np

from bayesdebias._errors import WarningLog
from bayesdebias.data import FEW_CLUSTERS
from bayesdebias.numerics import Ints


def warn_if_concentrated(first: Ints, second: Ints, name: object, log: WarningLog) -> None:
    """Warn when a few members take part in most of the pairs."""
    seats = np.bincount(np.concatenate([first, second]))
    effective = seats.sum() ** 2 / (seats**2).sum()
    if effective < FEW_CLUSTERS:
        log.warn(
            f"Allowing for their unequal sizes, there are only {effective:.0f} clusters in "
            f"{name!r}: with fewer than {FEW_CLUSTERS}, clustered standard errors tend to be too "
            "small."
        )
