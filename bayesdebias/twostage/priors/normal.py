"""Route A: the effects of a normal first stage, estimated without their prior."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from bayesdebias._errors import some
from bayesdebias.bayes import Likelihood
from bayesdebias.numerics import Floats, Ints, safe_scale
from bayesdebias.twostage.correction.draws import Sampled, Variable
from bayesdebias.twostage.correction.estimates import Estimated
from bayesdebias.twostage.first.shared_observations import find_twins
from bayesdebias.twostage.grid import Declined
from bayesdebias.twostage.priors.few_parameters import MAX_PARAMETERS, Estimates, as_parameters
from bayesdebias.twostage.priors.freed_fit import FreedFit, determined, fit_freed, slopes_of
from bayesdebias.twostage.priors.noise import (
    ErrorSizes,
    error_sizes,
    held_unknowns,
    model_variances,
    noise_root,
    sensitivities,
)
from bayesdebias.twostage.priors.noise_error import unseen_error
from bayesdebias.twostage.priors.treatment import MissingDraws, PriorInputs, PriorTreatment

_NEGLIGIBLE = 0.02  # shrinkage that the draws' own simulation error could feign
# A posterior mean follows its data under any prior. A correlation this low means other data.
_UNRELATED = 0.1
_MANY_ENTRIES = 100


def without_prior(likelihood: Likelihood, inputs: PriorInputs) -> PriorTreatment:
    """Estimate the generated variables from the likelihood alone, or raise `Declined`."""
    entries = {name: v.entries for name, v in inputs.generated.variables.items()}
    fit = fit_freed(likelihood, entries)
    absent = [name for name in held_unknowns(fit) if not likelihood.has_draws(name)]
    if absent:
        raise MissingDraws(f"the draws lack {some(absent)}, which the likelihood needs")
    slopes, errors = slopes_of(fit), error_sizes(fit)
    if slopes is None or _has_few_parameters(fit, slopes):
        treatment = as_parameters(likelihood, _parameters(fit, errors, slopes), inputs)
    else:
        treatment = _by_entry(fit, slopes, errors, inputs)
    notes = [f"{some(fit.kept)} kept its prior, and counts as noise"] if fit.kept else []
    warnings = [
        f"The model states the noise scale of {name!r}, but the residuals refute it: overall they "
        f"are {scale.ratio:.2f} times as large. The correction rests on the residuals. Let the "
        "first stage learn that scale."
        for name, scale in errors.stated.items()
        if scale.is_refuted
    ]
    text = "; ".join([treatment.text, *notes])
    return replace(treatment, text=text, warnings=(*treatment.warnings, *warnings))


def _by_entry(
    fit: FreedFit, slopes: Mapping[str, sparse.csr_array], errors: ErrorSizes, inputs: PriorInputs
) -> PriorTreatment:
    """Hand on each entry's estimate, with the root of their covariance."""
    likelihood = fit.likelihood
    centre = likelihood.generated(fit.moved(likelihood.point, fit.move))
    variables = {
        name: _without_copies(variable, slopes[name], centre[name])
        for name, variable in inputs.generated.variables.items()
    }
    variances, is_copy = {}, {}
    for name, variable in variables.items():
        used = np.isin(np.arange(len(centre[name])), variable.entries)
        known = used.copy()
        known[used] = determined(fit, slopes[name][used])
        variances[name] = errors.level * model_variances(fit, slopes[name], known)
        is_copy[name] = ~known
    # Entries that are not in use need no noise, which keeps the root of copies sparse.
    used_slopes = [sparse.diags_array(1.0 - is_copy[name]) @ slopes[name] for name in centre]
    own, shared = _own_pulls(fit, slopes, variables, inputs)
    stacked = sparse.vstack(used_slopes, format="csr")
    log_error = unseen_error(fit, errors, stacked, list(variances.values()))
    estimated = Estimated.like(
        Sampled(variables, inputs.generated.order),
        centre=centre,
        variance=variances,
        root=noise_root(fit, stacked, errors.sizes),
        own=own,
        sensitivities=sensitivities(fit, errors, variances, log_error),
        seed=inputs.seed,
    )
    pulls = {name: _pull(v, centre[name], variances[name]) for name, v in variables.items()}
    shrinkage = {name: pull[0] for name, pull in pulls.items()}
    evidence = {
        "route": "likelihood",
        "reading": "unshrunk" if max(shrinkage.values()) > _NEGLIGIBLE else "sampling",
        "shrinkage": shrinkage,
        "shrinkage_ratio": {name: pull[1] for name, pull in pulls.items()},
    }
    how = ", ".join(f"{name!r} by {share:.0%}" for name, share in shrinkage.items())
    text = f"not pooled: estimated from the likelihood, without the prior (which shrinks {how})"
    warnings = [
        f"The draws of {name!r} are unrelated to what the model's data say about it. Pass the "
        "model that was sampled, with its data as they were before any pm.set_data."
        for name, variable in variables.items()
        if _is_unrelated(variable, centre[name], variances[name])
    ]
    effects = sum(likelihood.point[name].size for name in fit.sets)
    return PriorTreatment(
        estimated,
        False,
        text,
        evidence,
        tuple(warnings),
        shared_rows=shared,
        several_sets=effects > max(map(len, centre.values())),
    )


def _has_few_parameters(fit: FreedFit, slopes: Mapping[str, sparse.csr_array]) -> bool:
    """Tell a regression's fitted values, which all rest on the same few numbers, from effects."""
    behind = fit.likelihood.behind(fit.likelihood.names)
    size = sum(fit.likelihood.point[name].size for name in behind if name in fit.sets)
    dense = all(2 * one.nnz >= one.shape[0] * size for one in slopes.values())
    return dense and fit.design.shape[1] <= MAX_PARAMETERS


def _parameters(
    fit: FreedFit, errors: ErrorSizes, slopes: Mapping[str, sparse.csr_array] | None
) -> Estimates:
    """Hand on the freed unknowns themselves, with each observation's influence on them."""
    width, likelihood = fit.design.shape[1], fit.likelihood
    if width > MAX_PARAMETERS:
        raise Declined(f"{some(list(likelihood.picks))} is not linear in the effects")
    weights = fit.solver.solve_transposed(np.eye(width))
    spread = weights * errors.sizes[:, None]
    estimate = fit.moved(likelihood.point, fit.move)
    return Estimates(
        lambda step: fit.moved(estimate, step),
        spread.T @ spread,
        weights * (np.sign(fit.residuals) * np.abs(_left_out(fit) * fit.residuals) ** 0.5)[:, None],
        weights * _left_out(fit)[:, None],
        slopes,
    )


def _without_copies(variable: Variable, slopes: sparse.csr_array, centre: Floats) -> Variable:
    """Merge entries that are one effect repeated, as in ``u[group]``, so that rows share it."""
    mixed = slopes[variable.entries] @ np.random.default_rng(0).random(slopes.shape[1])
    keys = mixed + 1j * centre[variable.entries]
    _, first, merged = np.unique(keys, return_index=True, return_inverse=True)
    if len(first) == len(keys) or not variable.by_row:
        return variable
    kept = np.sort(first)
    return replace(
        variable,
        draws=variable.draws[:, kept],
        centre=variable.centre[kept],
        index=np.searchsorted(kept, first)[merged][variable.index],
        entries=variable.entries[kept],
    )


def _left_out(fit: FreedFit) -> Floats:
    """Give each row's residual from a fit without it, or zero if it alone determines its fit."""
    rest = 1 - fit.leverage
    return fit.residuals / np.where(rest > 1e-6, rest, np.inf)


def _own_pulls(
    fit: FreedFit,
    slopes: Mapping[str, sparse.csr_array],
    variables: Mapping[str, Variable],
    inputs: PriorInputs,
) -> tuple[dict[str, Floats] | None, int]:
    """Find how far each row's own observation moved its entry, and count the rows that have one."""
    by_row = {name: v for name, v in variables.items() if v.by_row and v.index.ndim == 1}
    left_out = _left_out(fit)
    if not by_row or not left_out.any():
        return None, 0
    own = {name: np.zeros(len(v.index)) for name, v in by_row.items()}
    shared = np.zeros(len(inputs.table.rows), dtype=bool)
    name, leading = max(by_row.items(), key=lambda pair: len(pair[1].entries))
    for number, observed in enumerate(fit.likelihood.observed):
        rows = np.flatnonzero(fit.factor_of_row == number)
        data = fit.likelihood.data(observed)
        if data.values.size != len(rows):
            continue
        entry_of_row = _entry_of_rows(fit.design[rows], slopes[name][leading.entries])
        twins = find_twins(data, inputs.table, (entry_of_row, leading.index))
        # A row that holds all its entry's observations leaves none to compare its own with.
        counts = np.bincount(entry_of_row + 1, minlength=len(leading.entries) + 1)[1:]
        twins[:, (twins >= 0).sum(axis=0) == counts[leading.index]] = -1
        for twin in twins:
            at = np.flatnonzero(twin >= 0)
            theirs = rows[twin[at]]
            shared[at] |= left_out[theirs] != 0
            for other, v in by_row.items():
                entries = slopes[other][v.entries[v.index[at]]]
                own[other][at] += fit.solver.paired(entries, fit.design[theirs]) * left_out[theirs]
    return (own, int(shared.sum())) if shared.any() else (None, 0)


def _entry_of_rows(design: sparse.csr_array, slopes: sparse.csr_array) -> Ints:
    """Find an entry that each observation bears on, through an unknown of its own; else -1."""
    columns = slopes.tocsc()
    owner = np.zeros(slopes.shape[1])
    single = np.diff(columns.indptr) == 1
    owner[single] = columns.indices[columns.indptr[:-1][single]] + 1
    return ((design != 0) * owner).max(axis=1).toarray().ravel().astype(int) - 1


def _pull(variable: Variable, centre: Floats, variance: Floats) -> tuple[float, float]:
    """Measure the prior's mean weight S, and the effects' spread over the prior's own.

    The posterior variance is 1 - S times the noise variance. If the prior describes the effects,
    the squared gap between estimate and posterior mean is on average S times it.
    """
    variance = variance[variable.entries]
    known = np.isfinite(variance) & (variance > 0)
    if not known.any():
        return 0.0, 0.0
    step = 1 + np.count_nonzero(known) // 2000  # more entries would add nothing
    at = np.flatnonzero(known)[::step]
    draws = variable.draws[:, at]
    # The level's own uncertainty is no part of an entry's.
    level = draws.mean(axis=1).var() if len(at) >= _MANY_ENTRIES else 0.0
    share = float(np.clip(1 - np.mean((draws.var(axis=0) - level).clip(0) / variance[at]), 0, 1))
    gaps = np.mean((centre[variable.entries][at] - variable.mean[at]) ** 2 / variance[at])
    return share, float(share + (1 - share) * gaps / share) if share > _NEGLIGIBLE else 0.0


def _is_unrelated(variable: Variable, centre: Floats, variance: Floats) -> bool:
    variance, centre = variance[variable.entries], centre[variable.entries]
    known = np.isfinite(variance) & (variance > 0)
    if np.count_nonzero(known) < _MANY_ENTRIES:
        return False
    cov = np.cov(centre[known], variable.mean[known], aweights=1 / variance[known])
    return bool(cov[0, 1] / safe_scale(np.sqrt(cov[0, 0] * cov[1, 1])) < _UNRELATED)
