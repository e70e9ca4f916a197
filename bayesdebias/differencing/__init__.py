"""Approximate functional differencing for discrete-outcome panels with fixed effects."""

from bayesdebias.differencing._afd import afd
from bayesdebias.differencing._population import afd_population
from bayesdebias.differencing._result import AFDResult
from bayesdebias.differencing.model.prior import Grid

__all__ = ["AFDResult", "Grid", "afd", "afd_population"]
