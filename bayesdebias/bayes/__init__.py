"""The only code that imports PyMC, PyTensor or ArviZ, and only when first needed."""

from bayesdebias.bayes._arviz import group_of, to_container
from bayesdebias.bayes._entry_terms import (
    draw_data,
    support,
    terms_given,
    typical_terms,
    variables_given,
)
from bayesdebias.bayes._example import skill_model
from bayesdebias.bayes._families import Distribution, compile_family, threshold_model
from bayesdebias.bayes._jacobian import NotLinear, TooDense
from bayesdebias.bayes._likelihood import (
    FEW_ENTRIES,
    Likelihood,
    Observed,
    Unreadable,
    read_likelihood,
)
from bayesdebias.bayes._posterior import (
    MIN_DRAWS,
    Posterior,
    check_posterior,
    is_model,
    open_posterior,
    read_posterior,
    variable_names,
)
from bayesdebias.bayes._prior_draws import FlatPrior, draw_prior
from bayesdebias.bayes._priors import Density, compile_density
from bayesdebias.bayes._stan import is_from_stan, load_draws
from bayesdebias.bayes._variables import counts_from_zero, is_numbering

__all__ = [
    "FEW_ENTRIES",
    "MIN_DRAWS",
    "Density",
    "Distribution",
    "FlatPrior",
    "Likelihood",
    "NotLinear",
    "Observed",
    "Posterior",
    "TooDense",
    "Unreadable",
    "check_posterior",
    "compile_density",
    "compile_family",
    "counts_from_zero",
    "draw_data",
    "draw_prior",
    "group_of",
    "is_from_stan",
    "is_model",
    "is_numbering",
    "load_draws",
    "open_posterior",
    "read_likelihood",
    "read_posterior",
    "skill_model",
    "support",
    "terms_given",
    "threshold_model",
    "to_container",
    "typical_terms",
    "variable_names",
    "variables_given",
]
