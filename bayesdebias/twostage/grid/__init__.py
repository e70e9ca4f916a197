"""First stages that are not normal: each entry's likelihood on a grid, and the law of the effects.

    entries     which unknowns make up an entry, and which observations are its own
    nodes       the grids, and the statistics of the laws on them
    placing     a grid put where the likelihoods say that the effects lie
    predictors  what the law is conditional on
    law         Efron's (2016) g-modelling, with covariates
    dispersion  the likelihood's own scales, which a wrong prior bends
    held        the other unknowns, at a few of their draws
    sampling    draws of the true effects that carry the law's own error
    route       the steps in order

The result is draws that stand for the true values, as a correct hierarchical model's would.
"""

from bayesdebias.twostage.grid.entries import Declined
from bayesdebias.twostage.grid.predictors import known_by_row
from bayesdebias.twostage.grid.route import Refitted, on_grid

__all__ = ["Declined", "Refitted", "known_by_row", "on_grid"]
