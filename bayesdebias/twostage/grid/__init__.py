"""First stages that are not normal: each entry's likelihood on a grid, and the law of the effects.

    entries       which unknowns make up an entry, and which observations are its own
    use           the entries that the second stage's rows depend on
    nodes         the grids
    placing       a grid put where the likelihoods say that the effects lie
    predictors    what the law is conditional on
    law           Efron's (2016) g-modelling, for either family:
    shifted       one number, whose mean and spread follow the covariates
    tilted        classes, shares and several numbers
    conditional   from the law without covariates to the law given them
    feedback      covariates that follow earlier outcomes
    linear_index  the covariates that stand beside the effects in the likelihood
    coefficients  their coefficients, from within the entries
    dispersion    the likelihood's own scales, which a wrong prior bends
    fitting       those steps in order, for one set of effects
    held          the other unknowns, at a few of their draws
    sampling      draws of the true effects that carry the law's own error
    route         the whole, with its warnings

The result is draws that stand for the true values, as a correct hierarchical model's would.
"""

from bayesdebias.twostage.grid.entries import Declined
from bayesdebias.twostage.grid.fitting import FittedLaw
from bayesdebias.twostage.grid.predictors import KnownByRow
from bayesdebias.twostage.grid.route import Refitted, on_grid, replace_prior

__all__ = ["Declined", "FittedLaw", "KnownByRow", "Refitted", "on_grid", "replace_prior"]
