"""What the draws and the second stage's terms reveal about a first stage's prior."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesdebias._errors import WarningLog, some
from bayesdebias.bayes import Posterior
from bayesdebias.numerics import Floats, group_sums
from bayesdebias.twostage.correction.draws import Sampled, Variable
from bayesdebias.twostage.first.match_draws import by_draw
from bayesdebias.twostage.priors.shrinkage import Prior, omitted_from_prior, siblings_of

NEGLIGIBLE = 0.002  # shrinkage
FEW_ENTRIES = 8


@dataclass(frozen=True)
class Case:
    """Stored draws, and what the second stage does with them."""

    generated: Sampled
    posterior: Posterior
    regressors: Callable[[set[str]], pd.DataFrame]  # the terms, by row, free of some variables
    outcomes: frozenset[str]  # the variables on the left of the formula
    can_swap: bool  # the second stage knows the outcome's mean given the true values
    log: WarningLog


def find_omitted(
    case: Case, priors: Mapping[str, Prior], guessed: bool = False
) -> tuple[float, str]:
    """Find the clearest sign that the second stage's terms predict an effect beyond its prior."""
    generated, found = case.generated, (1.0, "")
    for name, variable in generated.variables.items():
        if not is_by_row(variable) or len(variable.centre) < FEW_ENTRIES:
            continue
        terms = terms_by_entry(case, name)
        covariates = terms.to_numpy()
        if guessed:
            covariates = covariates * ~_already_in_prior(generated, name, priors[name], covariates)
        pvalue, strength = omitted_from_prior(generated, name, priors, covariates)
        labels = np.array([*terms.columns, *siblings_of(generated, name)], dtype=object)
        if pvalue < found[0] and priors[name].shrinkage > 5 * NEGLIGIBLE:
            culprits = labels[strength >= min(3.0, strength.max())]
            found = pvalue, f"The estimates of {name!r} are predicted by {some(culprits)}"
    return found


def is_by_row(variable: Variable) -> bool:
    """Tell whether the variable has one entry for each row."""
    return variable.by_row and variable.index.ndim == 1


def terms_by_entry(case: Case, name: str) -> pd.DataFrame:
    """Average the second stage's other terms over the rows of each entry."""
    terms = case.regressors({name, *siblings_of(case.generated, name)})
    index = case.generated.variables[name].index
    means = group_sums(terms.to_numpy(dtype=float), index) / np.bincount(index)[:, None]
    return pd.DataFrame(means, columns=terms.columns)


def _already_in_prior(generated: Sampled, name: str, prior: Prior, covariates: Floats) -> Floats:
    """Recognise covariates whose coefficient the prior learns: it shrinks nothing along them."""
    variable = generated.variables[name]
    centred, noise = covariates - covariates.mean(axis=0), variable.draws - variable.mean
    # An uncertain prior scale stretches all the estimates together, which is not what is sought.
    level = variable.mean - variable.mean.mean()
    stretch = noise @ (level - centred @ np.linalg.lstsq(centred, level)[0])
    along = noise @ centred
    along -= np.outer(stretch, stretch @ along / max(stretch @ stretch, 1e-300))
    variance = noise.var(axis=0)
    shrunk = variance @ centred**2
    unshrunk = variance / np.maximum(1 - variance * prior.precision[variable.entries], 0.05)
    midway = (shrunk + unshrunk @ centred**2) / 2
    return along.var(axis=0) > np.maximum(midway, shrunk * (1 + 5 / np.sqrt(len(noise))))


def looks_hierarchical(case: Case) -> bool:
    """Look for a positive scalar that rises and falls with the spread of the effects."""
    scalars = draws_of(case, scalar_names(case))[case.generated.order]
    scalars = scalars[:, (scalars.min(axis=0) > 0) & (scalars.std(axis=0) > 0)]
    for variable in case.generated.variables.values():
        stretch = (variable.draws - variable.mean) @ (variable.mean - variable.mean.mean())
        if scalars.size and len(variable.mean) >= FEW_ENTRIES and stretch.std() > 0:
            correlation = np.corrcoef(stretch, scalars.T)[0, 1:]
            if np.abs(correlation).max() > max(0.15, 5 / np.sqrt(len(stretch))):
                return True
    return False


def scalar_names(case: Case) -> list[Any]:
    """List the small variables that the second stage does not use."""
    draws, used = case.posterior.draws, case.generated.variables
    return [n for n, v in draws.items() if n not in used and v[0, 0].size < FEW_ENTRIES]


def draws_of(case: Case, names: list[Any]) -> Floats:
    """Gather the draws of the named variables as columns."""
    parts = [by_draw(case.posterior.draws[name]) for name in names]
    columns = np.hstack([np.empty((case.generated.count, 0)), *parts])
    return columns[:, np.isfinite(columns).all(axis=0)]
