"""Peer effects: the matrix exponential social network model (Yang, Doğan and Taşpınar 2025).

=========================================  =================================================
In the paper                               Function
=========================================  =================================================
The equations (3.20), (4.10) and (4.31)    `estimator.equations.NetworkEquations.concentrated`
Their terms for α and τ, such as (4.7)     `estimator.equations.NetworkEquations.for_networks`
β given α and τ, (4.8)                     `estimator.model.Slice.coefficients`
The robust weights, (3.18) and (4.25)      `estimator.equations.centring`, `robust_weights`
Theorems 3.2, 3.4, 4.2 and 4.5, variances  `estimator.variance.estimate`
The quasi-likelihood (3.10)                `search.ridge.Ridge.objective`
Not in it: the test that is inverted       `search.inversion.ScoreTest.at`
The group effects (4.3)                    `_solve.decompose`
=========================================  =================================================

Each folder may import those listed below it:

- ``search/``: following the likelihood's ridge to the roots, and to the confidence sets.
- ``estimator/``: the model, its estimating equations and their variance.
- ``algebra/``: matrix exponentials, and block-diagonal matrices that are never formed.
"""

from bayesdebias.network._mes import mes
from bayesdebias.network._result import NetworkResult
from bayesdebias.network._simulate import simulate_mes

__all__ = ["NetworkResult", "mes", "simulate_mes"]
