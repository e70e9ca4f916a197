"""Signs that a table of estimates is not shrunk as the user says, or as the formula needs."""

import numpy as np

from bayesdebias._errors import some
from bayesdebias.numerics import group_sums, is_nested
from bayesdebias.twostage.correction.estimates import Estimated
from bayesdebias.twostage.correction.shrinkage import (
    ImpliedPrior,
    contradicts,
    implied_prior,
    means_of_others,
)
from bayesdebias.twostage.second.second_stage import SecondStage

_MOST_TERMS = 30  # each takes a regression on the others; the most predictive are looked at


def table_doubts(
    table: Estimated, second: SecondStage, shrunk: bool
) -> tuple[list[str], list[str]]:
    """Word what speaks against taking the estimates as ``shrunk``, or as unbiased.

    The first list is of warnings, and the second of lesser doubts for the summary.
    """
    found: list[str] = []
    notes: list[str] = []
    outcomes = sorted(second.generated_outcomes)
    if shrunk and outcomes and any(used & set(table.variables) for used in second.involves):
        found.append(_BOTH_SIDES.format(some(outcomes)))
    for name, v in table.variables.items():
        known = ~table.open[name]
        if contradicts(v.centre[known], table.variance[name][known], shrunk):
            found.append((_LOOKS_UNBIASED if shrunk else _LOOKS_SHRUNK).format(name))
        elif shrunk:
            prior, labels = prior_of_table(table, name, second)
            for messages, text, which in (
                (found, _OMITS, prior.omitted),
                (notes, _MAY_OMIT, prior.doubtful),
            ):
                if terms := list(dict.fromkeys(np.array(labels)[which]))[:5]:
                    messages.append(text.format(name, ", ".join(terms)))
    return found, notes


def prior_of_table(
    table: Estimated, name: str, second: SecondStage
) -> tuple[ImpliedPrior, list[str]]:
    """Find the prior behind shrunk estimates, and name the terms that it was judged on."""
    v = table.variables[name]
    terms = second.regressors(set(table.variables))
    columns = group_sums(terms.to_numpy(dtype=float), v.index) / np.bincount(v.index)[:, None]
    labels = [some([str(term)]) for term in terms.columns]
    first_rows = np.unique(v.index, return_index=True)[1]
    for codes in second.effects:
        if is_nested(v.index, codes):
            columns = np.column_stack([columns, means_of_others(v.centre, codes[first_rows])])
            labels.append("the absorbed effects")
    varying = np.flatnonzero(np.ptp(columns, axis=0) > 1e-10 * np.abs(columns).max(axis=0))
    centred = columns[:, varying] - columns[:, varying].mean(axis=0)
    strength = np.abs(v.centre @ centred) / np.linalg.norm(centred, axis=0)
    best = np.sort(np.argsort(-strength)[:_MOST_TERMS])
    prior = implied_prior(v.centre, table.variance[name], centred[:, best])
    return prior, [labels[j] for j in varying[best]]


_LOOKS_SHRUNK = (
    "The estimates of {!r} look already shrunk: those with larger standard errors vary less, where "
    "unbiased ones would vary more. Correcting shrunk estimates for noise overstates their "
    "coefficient. If they are shrunk, pass pooled=True, or use the unshrunk ones."
)
_LOOKS_UNBIASED = (
    "pooled=True takes the estimates of {!r} to be shrunk, but those with larger standard errors "
    "vary more, as unshrunk ones do. Their noise is then not corrected for. Leave pooled out."
)
_BOTH_SIDES = (
    "The outcome {} and a regressor are both shrunk estimates. Their relation is then biased, and "
    "a table does not hold what would correct it. Use the unshrunk estimates and their standard "
    "errors, without pooled=True."
)
_MAY_OMIT = "the table suggests, but does not prove, that the shrinkage of {!r} allowed for {}"
_OMITS = (
    "The shrunk estimates of {!r} are predicted by {}, so the coefficients are biased unless the "
    "shrinkage allowed for that, and the table does not show that it did. Use the unshrunk "
    "estimates and their standard errors, without pooled=True."
)
