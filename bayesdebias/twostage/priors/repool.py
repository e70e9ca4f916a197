"""Replacing a prior by one fitted to the effects, for first stages that are not normal.

Dividing a prior out gives an unbiased estimate only if the likelihood is normal. With few trials or
small counts there may be none. But posterior over prior is each entry's likelihood, and reweighting
its draws gives the posterior of a hierarchical model, which is then read as pooled.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from scipy import interpolate, special

from bayesdebias._errors import WarningLog
from bayesdebias.numerics import Bools, Floats, Ints, stream
from bayesdebias.twostage.correction.draws import Sampled, Variable
from bayesdebias.twostage.priors.g_modelling import fit_population
from bayesdebias.twostage.priors.shrinkage import Prior, denoise, holding_fixed

FEWEST_ENTRIES = 30
_CELLS = 120
_SKEWED = 0.02  # skewness times the noise's share of the spread: about the relative bias of a slope
_LOOKED_AT = 1000
_MOST_DOUBT = 0.5
_MOST_STRAIN = 0.04  # mean weight on an entry's outermost hundredth of draws


def is_skewed(generated: Sampled, name: str, shrinkage: float = 0.0) -> bool:
    """Tell whether the posteriors are so far from normal that their means carry a bias."""
    draws = _some_entries(generated.variables[name])[np.argsort(generated.order)]
    if draws.shape[1] < 2 or len(draws) < 20:
        return False
    variance = draws.var(axis=0).mean()
    share = variance / (variance + draws.mean(axis=0).var())
    # Skewness biases a regression through its trend across the entries, which are in order. The
    # halves of the chains are independent, so the product of their trends holds no noise.
    trends = np.linalg.qr(np.vander(np.linspace(-1, 1, draws.shape[1]), 3, increasing=True))[0]
    first, second = (_skewness(half) @ trends for half in np.array_split(draws, 2))
    signal = (first @ second - np.square(first - second).sum()) / draws.shape[1]
    # A tight prior hides the likelihood's shape, and undoing it magnifies the error.
    signal /= max(1 - shrinkage, 0.1) ** 4
    # With few parameters behind the entries, the bias is small beside the standard error.
    return bool(signal * share > _SKEWED**2 and signal * _independent(draws) > 1)


def repool(
    generated: Sampled,
    priors: Mapping[str, Prior],
    covariates: Mapping[str, Floats],
    hyperparameters: Floats,
    seed: int,
    log: WarningLog,
) -> Sampled | None:
    """Refit the prior of each variable in ``covariates`` on them; None if one cannot be."""
    variables, found = dict(generated.variables), {}
    if _entangled([variables[name] for name in covariates]):
        return None
    for number, name in enumerate(sorted(covariates)):
        rng = stream(seed, 4, number)
        new = _reweight(variables[name], priors[name], covariates[name], hyperparameters, rng)
        if new is None:
            return None
        found[name] = new
    for name, (draws, strain, doubt) in found.items():
        variables[name] = replace(variables[name], draws=draws, centre=draws.mean(axis=0))
        if doubt > _MOST_DOUBT:
            log.warn(
                f"The first stage says little about how widely {name!r} varies, as with a weak "
                "instrument, so the estimates may be far off. Give it more data for each entry."
            )
        elif strain > _MOST_STRAIN:
            log.warn(
                f"Under its prior, few draws of {name!r} reach where the effects lie, so the "
                "prior's pull may be undone only in part. Make it hierarchical, and see that each "
                "entry has more than one observation."
            )
    return Sampled.ordered(variables)


def _reweight(
    variable: Variable,
    prior: Prior,
    covariates: Floats,
    hyperparameters: Floats,
    rng: np.random.Generator,
) -> tuple[Floats, float, float] | None:
    """Give the new draws, how much they rest on the outermost old ones, and the fit's doubt."""
    free = _varies(variable)
    ordered, count = np.sort(variable.draws[:, free], axis=0), len(variable.draws)
    old = None if prior.draws is None else prior.draws[:, variable.entries[free]]
    discrete = np.array_equal(ordered[:, :10], np.round(ordered[:, :10]))
    if discrete or (old is None and not prior.flat):
        return None
    forward, backward = _scale(ordered, old)
    scaled = forward(ordered)
    edges, points, widths = _grid(scaled)
    cells = np.searchsorted(edges[1:-1], scaled)
    if old is None:
        log_prior, location = np.log(np.diff(backward(edges)))[None], np.zeros(free.sum())
    else:
        log_prior, location = _log_prior(forward(old), edges)
    log_prior = np.broadcast_to(log_prior, (free.sum(), _CELLS))
    design = _whiten(np.column_stack([covariates[free], location]))
    if 3 * design.shape[1] > len(design):
        return None
    with np.errstate(divide="ignore"):
        log_likelihood = np.log(_counts(cells)) - log_prior
    population = fit_population(log_likelihood, points, widths, design)
    if population is None:
        return None
    log_weights = population.log_density + np.log(widths) - log_prior
    weights = special.softmax(np.take_along_axis(log_weights.T, cells, axis=0), axis=0)

    # A draw keeps its rank, and so its dependence on other entries, and takes on the fit's error.
    scores = holding_fixed(_scores(variable.draws[:, free]), hyperparameters)
    errors = rng.standard_normal((count, population.sensitivity.shape[1]))
    scores += (errors - errors.mean(axis=0)) @ population.sensitivity.T
    draws, levels = variable.draws.copy(), np.cumsum(weights, axis=0) - weights / 2
    for j, entry in enumerate(np.flatnonzero(free)):
        draws[:, entry] = np.interp(special.ndtr(scores[:, j]), levels[:, j], ordered[:, j])
    outer = -(-count // 200)
    strain = float((weights[:outer] + weights[-outer:]).mean() * count / 100)
    return draws, strain, population.doubt


def _scale(*samples: Floats | None) -> tuple[Callable[..., Floats], Callable[..., Floats]]:
    """Choose the logit, the log or the identity, by where the draws lie; also give its inverse."""
    low = min(sample.min() for sample in samples if sample is not None)
    high = max(sample.max() for sample in samples if sample is not None)
    if low < 0:
        return np.asarray, np.asarray
    if high > 1:
        return lambda values: np.log(np.maximum(values, 1e-300)), np.exp
    return lambda values: special.logit(np.clip(values, 1e-300, 1 - 1e-16)), special.expit


def _grid(values: Floats) -> tuple[Floats, Floats, Floats]:
    """Give cells that widen in the tails: their edges, and standardised midpoints and widths."""
    low, lower, centre, upper, high = np.quantile(values, [0, 0.25, 0.5, 0.75, 1])
    spread = (upper - lower) / 1.349
    ends = np.arcsinh((np.array([low, high]) - centre) / spread)
    edges = np.sinh(np.linspace(ends[0], ends[1], _CELLS + 1))
    return centre + spread * edges, (edges[1:] + edges[:-1]) / 2, np.diff(edges)


def _log_prior(draws: Floats, edges: Floats) -> tuple[Floats, Floats]:
    """Find each cell's log prior mass (J, K) from prior draws (R, J), and each prior's location.

    On the scale where all the draws together are normal, each entry's are taken to be normal too.
    """
    reach = special.ndtri(min(100 / draws.size, 0.01))
    levels = np.linspace(reach, -reach, 2 * round(-reach / 0.4) + 1)
    knots, first = np.unique(np.quantile(draws, special.ndtr(levels)), return_index=True)
    curve = interpolate.PchipInterpolator(knots, levels[first])
    slopes = np.diff(levels[first]) / np.diff(knots)

    def to_normal(values: Floats) -> Floats:
        inside = values.clip(knots[0], knots[-1])
        return curve(inside) + np.where(values < inside, slopes[0], slopes[-1]) * (values - inside)

    scores, bounds = to_normal(draws).clip(reach - 1, 1 - reach), to_normal(edges)
    location, variance = scores.mean(axis=0), scores.var(axis=0, ddof=1)
    location = denoise(location, variance.mean() / len(draws))
    variance = denoise(variance, 2 * np.mean(variance**2) / len(draws))
    gaps = (bounds[1:] + bounds[:-1]) / 2 - location[:, None]
    widths = np.maximum(np.diff(bounds), 1e-300)
    return np.log(widths) - gaps**2 / (2 * variance[:, None]), location


def _counts(cells: Ints) -> Floats:
    """Count each entry's draws by cell, (J, K)."""
    flat = cells + _CELLS * np.arange(cells.shape[1])
    return np.bincount(flat.ravel(), minlength=_CELLS * cells.shape[1]).reshape(-1, _CELLS) * 1.0


def _whiten(columns: Floats) -> Floats:
    """Give uncorrelated columns of unit variance that span the varying part of these."""
    centred = columns - columns.mean(axis=0)
    varying = centred[:, centred.std(axis=0) > 1e-10 * np.abs(columns).max(axis=0)]
    left, values, right = np.linalg.svd(varying / varying.std(axis=0), full_matrices=False)
    kept = values > 1e-7 * np.sqrt(len(columns))
    # The symmetric root is unique, so the errors drawn do not depend on the decomposition's signs.
    return np.sqrt(len(columns)) * (left @ right if kept.all() else left[:, kept])


def _entangled(variables: list[Variable]) -> bool:
    """Tell whether the entries' draws move together, so that they share one likelihood."""
    for number, variable in enumerate(variables):
        draws = _some_entries(variable)
        if draws.shape[1] < FEWEST_ENTRIES or _independent(draws) < min(draws.shape[1] / 3, 100):
            return True
        for other in variables[:number]:
            if other.dims == variable.dims and np.array_equal(other.entries, variable.entries):
                one, two = (v.draws - v.mean for v in (variable, other))
                if np.vdot(one, two) ** 2 > 0.04 * np.vdot(one, one) * np.vdot(two, two):
                    return True
    return False


def _independent(draws: Floats) -> float:
    """Count the independent entries J: the mean square of a draw's scores has variance 2 / J."""
    return float(2 / np.square(_scores(draws)).mean(axis=1).var())


def _scores(draws: Floats) -> Floats:
    """Replace each entry's draws by the normal scores of their ranks."""
    scores, count = np.empty(draws.shape), len(draws)
    levels = special.ndtri((np.arange(count) + 0.5) / count)
    np.put_along_axis(scores, np.argsort(draws, axis=0, kind="stable"), levels[:, None], axis=0)
    return scores


def _skewness(draws: Floats) -> Floats:
    centred = draws - draws.mean(axis=0)
    squares = np.square(centred)
    return (squares * centred).mean(axis=0) / np.maximum(squares.mean(axis=0) ** 1.5, 1e-300)


def _varies(variable: Variable) -> Bools:
    return np.ptp(variable.draws, axis=0) > 1e-12 * np.abs(variable.mean)


def _some_entries(variable: Variable) -> Floats:
    """Give the draws of entries that vary: all, or some evenly spaced by their means."""
    free = np.flatnonzero(_varies(variable))
    return variable.draws[:, free[np.argsort(variable.mean[free])][:: 1 + len(free) // _LOOKED_AT]]
