"""Approximate functional differencing for discrete-outcome panels with fixed effects."""

from bayesdebias.differencing._fit import afd
from bayesdebias.differencing._population import afd_population
from bayesdebias.differencing._prior import Grid
from bayesdebias.differencing._result import AFDResult

__all__ = ["AFDResult", "Grid", "afd", "afd_population"]
