"""How far a prior shrinks the estimates, whether it describes them, and how to undo it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special, stats

from bayesdebias.numerics import Floats, Ints
from bayesdebias.twostage.correction.draws import Sampled, Variable

MOST_SHRINKAGE = 0.9  # past this an entry's data say too little to recover an unshrunk estimate
_SCORES = np.linspace(-2.5, 2.5, 11)


@dataclass(frozen=True)
class Prior:
    """The prior of each entry of one variable, given its hyperparameters."""

    mean: Floats  # (J,)
    precision: Floats  # (J,), zero where it is flat
    shrinkage: float  # the mean weight of the prior in an estimate
    ratio: float  # the spread of the effects over the prior's own; 1 if it describes them
    calibrated: bool
    shape: str = "normal"  # or "long-tailed", if it is also symmetric, or "other"
    standard: Floats | None = None  # (R, J) standardised draws, for their correlation with others
    draws: Floats | None = None  # (R, J)
    flat: bool = False  # improper, and flat in the variable itself
    learned: bool = False  # it has hyperparameters


def prior_from_draws(posterior: Floats, prior: Floats | None) -> Prior:
    """Compare posterior draws (S, J) with prior draws (R, J); None stands for a flat prior.

    By the law of total variance, a prior that describes the effects has the spread of a posterior
    draw. A prior of another shape is first mapped to a normal one through its quantiles.
    """
    mean, variance = posterior.mean(axis=0), posterior.var(axis=0)
    free = variance > (1e-12 * mean) ** 2
    if prior is not None and np.isfinite(prior).all():
        free &= np.ptp(prior, axis=0) > 0
    if prior is None or not free.any() or not (np.abs(prior) < 1e100).all():
        return Prior(mean, np.zeros(len(mean)), 0.0, 0.0, calibrated=False)
    some = posterior[np.argsort(posterior.sum(axis=1))[:: max(1, len(posterior) // 400)]][:, free]
    prior, centre, precision = prior[:, free], mean.copy(), np.zeros(len(mean))
    location, scale = prior.mean(axis=0), prior.std(axis=0, ddof=1)
    standard = (prior - location) / scale
    excess = (standard**4).mean() - 3
    normal = bool(abs((standard**3).mean()) < 0.3 and abs(excess) < 0.6)
    # Simulation noise that the entries do not share would only blur a common prior.
    location = denoise(location, (scale**2).mean() / len(prior))
    spread = denoise(scale**2, (2 + excess) * (scale**4).mean() / len(prior))
    centre[free], precision[free] = location, 1 / spread
    ratio, calibrated = _describes(
        (mean[free] - location) / np.sqrt(spread),
        (some - some.mean(axis=0)) / np.sqrt(spread),
        variance[free] / spread,
        (prior - location) / np.sqrt(spread),
        0.03 if normal else 0.15,
    )
    calibrated &= bool(excess < 50)  # the variance of a very long tail is mostly noise
    shape = "normal" if normal else "other"
    if not normal and not calibrated and not np.array_equal(prior, np.round(prior)):
        quantiles = np.quantile(prior, special.ndtr(_SCORES), axis=0)
        scores, fresh = _normal_scores(some, quantiles), _normal_scores(prior[:400], quantiles)
        level, weights = scores.mean(axis=0), scores.var(axis=0)
        ratio, calibrated = _describes(level, scores - level, weights, fresh, 0.25)
        centre[free] = location if excess < 20 else quantiles[len(_SCORES) // 2]
        precision[free] = weights / variance[free]
        low, middle, high = quantiles[[1, len(_SCORES) // 2, -2]]
        if excess > 0 and abs(np.median((high + low - 2 * middle) / (high - low))) < 0.1:
            shape = "long-tailed"
    everyone = np.zeros((len(standard), len(mean)))
    everyone[:, free] = standard
    shrinkage = float((variance * precision)[free].mean())
    return Prior(centre, precision, shrinkage, ratio, calibrated, shape, everyone)


def prior_from_shrinkage(posterior: Floats, shrinkage: float | None) -> Prior:
    """Give the common normal prior with this mean weight; with None, one that fits the effects."""
    mean, variance = posterior.mean(axis=0), posterior.var(axis=0).mean()
    fitting = float(variance / (variance + mean.var())) if variance > 0 else 0.0
    weight = fitting if shrinkage is None else float(np.clip(shrinkage, 0, 1))
    ratio = weight / fitting if fitting > 0 else 1.0
    precision = np.full(len(mean), weight / variance if variance > 0 else 0.0)
    calibrated = abs(ratio - 1) < min(0.1 * (1 - weight) + 6 / len(mean), 0.5)
    return Prior(np.full(len(mean), mean.mean()), precision, weight, ratio, calibrated)


def unshrink(
    generated: Sampled, priors: Mapping[str, Prior], hyperparameters: Floats
) -> tuple[Sampled, dict[str, Ints]]:
    """Divide the prior out of the draws; also list the entries where that cannot be done.

    With posterior covariance C and prior precision Λ an estimate is shrunk by S = CΛ. Under a flat
    prior it would be μ + (I - S)⁻¹(estimate - μ), with covariance (I - S)⁻¹C. Variables with the
    same entries, such as a group's intercept and slope, are treated jointly.
    """
    variables, hopeless = dict(generated.variables), {}
    for names in _families(generated):
        members = [variables[name] for name in names]
        noise = np.stack([v.draws - v.mean for v in members], axis=2)  # (S, C, F)
        if any(priors[name].shrinkage > 0.02 for name in names):
            noise = holding_fixed(noise, hyperparameters)
        cov = np.einsum("scf,scg->cfg", noise, noise) / (len(noise) - 1)
        unit = np.sqrt(np.einsum("cff->f", cov) / len(cov))
        unit = np.where(unit > 0, unit, 1.0)
        weight = cov @ _precision([priors[name] for name in names], members[0].entries)
        weight = weight * unit / unit[:, None]
        size = np.einsum("cff->cf", weight)
        error = np.einsum("cf,cg->fg", size, size) / len(size) * (5 / len(noise))
        values, vectors = np.linalg.eig(denoise(weight, error))
        beyond = values.real.max(axis=1) > MOST_SHRINKAGE
        if beyond.any():
            hopeless[names[0]] = members[0].entries[beyond]
            continue
        widen = ((vectors / np.sqrt(1 - values)[:, None, :]) @ np.linalg.inv(vectors)).real
        widen = widen / unit * unit[:, None]
        prior_mean = np.column_stack([priors[n].mean[members[0].entries] for n in names])
        gap = np.column_stack([v.centre for v in members]) - prior_mean
        centre = prior_mean + np.einsum("cfg,cg->cf", widen @ widen, gap)
        for f, name in enumerate(names):
            draws = centre[:, f] + np.einsum("cg,scg->sc", widen[:, f], noise)
            variables[name] = replace(members[f], draws=draws, centre=centre[:, f])
    return Sampled(variables, generated.order), hopeless


def omitted_from_prior(
    generated: Sampled, name: str, priors: Mapping[str, Prior], covariates: Floats
) -> tuple[float, Floats]:
    """Test whether covariates (C, w) or other variables predict an effect beyond its prior.

    Returns the p-value, and how strongly each covariate and then each sibling variable does so.
    """
    family = next(names for names in _families(generated) if name in names)
    members, own = [generated.variables[n] for n in family], family.index(name)
    precision = _precision([priors[n] for n in family], members[own].entries)[:, own]
    gaps = np.column_stack(
        [v.centre - priors[n].mean[v.entries] for n, v in zip(family, members, strict=True)]
    )
    score = (precision * gaps).sum(axis=1)
    score -= score.mean()
    siblings = [v for v in members if v is not members[own]]
    columns = np.column_stack([covariates, *(v.centre for v in siblings)])
    level = np.abs(columns).max(axis=0, initial=0)
    columns = columns - columns.mean(axis=0)
    moments = score @ columns
    for j, sibling in enumerate(siblings, covariates.shape[1]):
        # Estimates whose errors are correlated are correlated under a prior that is right, too.
        moments[j] += sum(_covariance(v, sibling) @ precision[:, f] for f, v in enumerate(members))
    size = np.linalg.norm(columns, axis=0)
    size = np.where(size > 1e-10 * level * np.sqrt(len(score)), size, np.inf)
    if score.std() == 0 or not np.isfinite(size).any():
        return 1.0, np.zeros(len(size))
    strength, correlation = moments / size / score.std(), (columns / size).T @ (columns / size)
    solved, _, rank, _ = np.linalg.lstsq(correlation, strength, rcond=1e-10)
    return float(stats.chi2.sf(strength @ solved, rank)), np.abs(strength)


def siblings_of(generated: Sampled, name: str) -> list[str]:
    """List the other variables that have the same entries on the same rows."""
    return [n for names in _families(generated) if name in names for n in names if n != name]


def _families(generated: Sampled) -> list[list[str]]:
    families: list[list[str]] = []
    for name, variable in generated.variables.items():
        for names in families:
            other = generated.variables[names[0]]
            if other.dims == variable.dims and all(
                np.array_equal(getattr(other, part), getattr(variable, part))
                for part in ("entries", "index")
            ):
                names.append(name)
                break
        else:
            families.append([name])
    return families


def _precision(priors: Sequence[Prior], entries: Ints) -> Floats:
    """Give the joint prior precision (C, F, F), with one correlation for all entries."""
    correlation = np.eye(len(priors))
    for f, one in enumerate(priors):
        for g, other in enumerate(priors[:f]):
            if one.standard is not None and other.standard is not None:
                product = one.standard[:, entries] * other.standard[:, entries]
                correlation[f, g] = correlation[g, f] = product.mean()
    root = np.sqrt(np.column_stack([prior.precision[entries] for prior in priors]))
    return root[:, :, None] * np.linalg.pinv(correlation, rtol=2e-3) * root[:, None, :]


def _covariance(one: Variable, other: Variable) -> Floats:
    return ((one.draws - one.mean) * (other.draws - other.mean)).mean(axis=0)


def holding_fixed(noise: Floats, hyperparameters: Floats) -> Floats:
    """Remove what moves with the hyperparameters, on which unshrunk estimates do not depend."""
    count, width = hyperparameters.shape
    if not 0 < width <= count // 20:
        return noise
    centred = hyperparameters - hyperparameters.mean(axis=0)
    scaled = centred / np.where(centred.std(axis=0) > 0, centred.std(axis=0), 1.0)
    flat = noise.reshape(count, -1)
    before = np.einsum("sj,sj->", flat, flat)
    flat = flat - scaled @ (np.linalg.pinv(scaled, rtol=1e-8) @ flat)
    if np.einsum("sj,sj->", flat, flat) < 0.85 * before:
        return noise  # they are part of the estimates, as a regression's intercept is
    return flat.reshape(noise.shape) * np.sqrt((count - 1) / (count - 1 - width))


def denoise(values: Floats, error: Floats | float) -> Floats:
    """Pull simulated values towards their mean, by the share of their variance that is noise."""
    mean, spread = values.mean(axis=0), values.var(axis=0)
    real = 1 - error / np.where(spread > 0, spread, np.inf)
    return mean + np.where(real > 0.2, real, 0.0) * (values - mean)


def _describes(
    level: Floats, noise: Floats, variance: Floats, prior: Floats, tolerance: float
) -> tuple[float, bool]:
    """Compare the spread across entries of standardised posterior and prior draws."""
    expected = prior.var(axis=1).mean()
    if len(level) < 2 or expected <= 0:
        return 1.0, False
    spread = level.var() + variance.mean() - noise.mean(axis=1).var()
    ratio = float(max(spread, 1e-300) / expected)
    # A hierarchy of J effects matches to within a few parts in J. Correlated entries count as few.
    squares = np.minimum(prior**2, 9).mean(axis=1)
    slack = min(
        tolerance * max(1 - variance.mean(), 0) + 3 * squares.var() / squares.mean() ** 2, 1.0
    )
    return ratio, bool(abs(np.log(ratio)) <= slack and level.mean() ** 2 <= slack)


def _normal_scores(values: Floats, quantiles: Floats) -> Floats:
    """Map values (S, J) to the standard normal scale, by straight lines between quantiles."""
    below = (values > quantiles[1:-1, None]).sum(axis=0)
    low, high = (np.take_along_axis(quantiles, below + step, axis=0) for step in (0, 1))
    along = (values - low) / np.where(high > low, high - low, np.inf)
    return np.clip(_SCORES[below] + along * (_SCORES[1] - _SCORES[0]), -50, 50)
