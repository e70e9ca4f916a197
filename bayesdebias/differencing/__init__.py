"""Approximate functional differencing (Dhaene and Weidner 2023).

====================================  =======================================================
In the paper                          Function
====================================  =======================================================
(11), the posterior of the effect     `moments.equations.posterior`
(12), the integrated score S          `moments.matrices.Histories.integrated_score`
(14), the matrix Q                    `moments.equations.posterior_predictive`
(17), S (I - Q)^q δ(y)                `moments.equations.corrected_score`
(17) for the observed history alone   `moments.lanczos.corrected_scores`, which fits use
(19) and (20), S h(Q) δ(y)            `moments.equations.filtered_score`
(21) and (22), root and variance      `solve.estimate.estimate`, `solve.estimate.covariance`
(23), the plug-in Q                   `moments.equations.plug_in_corrected_score`
(26), average effects                 `moments.equations.effect_function`
====================================  =======================================================

The prior enters in one place. `model.prior` turns it into a `Quadrature`, whose weights are
π_prior in equation (11); S and Q are both built from that posterior.

Each folder may import those listed below it:

- ``post/``: what a finished fit offers, such as average effects.
- ``solve/``: `solve.fit.fit_panel` finds the root of the moments, and judges it.
- ``moments/``: the corrected scores, on arrays.
- ``model/``: the panel, its histories, the family and the prior.
"""

from bayesdebias.differencing._afd import afd
from bayesdebias.differencing._population import afd_population
from bayesdebias.differencing._result import AFDResult
from bayesdebias.differencing.model.prior import Grid

__all__ = ["AFDResult", "Grid", "afd", "afd_population"]
