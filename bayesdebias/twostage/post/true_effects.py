"""A law for the true effects with the spread, and the dependence on the regressors, of the data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesdebias.numerics import (
    Effects,
    Floats,
    Ints,
    column_scales,
    covariance_root,
    group_sums,
    is_nested,
    positive_part,
    safe_scale,
)
from bayesdebias.twostage.correction.draws import Sampled, Values
from bayesdebias.twostage.correction.estimates import Estimated
from bayesdebias.twostage.correction.reliability import NO_WEIGHT, entry_reliability

_FEWEST_SPARE = 5  # entries beyond those that the regressors fit; fewer show no spread
NOISE_DRAWS = 64  # enough for a mean over the entries or the rows


@dataclass(frozen=True)
class EffectLaw:
    """Variables with the same entries: a regression on covariates, plus normal residuals."""

    names: Sequence[str]
    fitted: Floats  # (entries, variables)
    root: Floats  # of the residuals' covariance, net of the noise

    def draw(self, rng: np.random.Generator) -> Values:
        """Draw each variable's true entries."""
        values = self.fitted + rng.standard_normal(self.fitted.shape) @ self.root.T
        return dict(zip(self.names, values.T, strict=True))


def fit_laws(estimates: Sampled, covariates: Floats, factors: Sequence[Ints]) -> list[EffectLaw]:
    """Fit a law to unbiased estimates, given covariates and absorbed factors by row."""
    groups: dict[bytes, list[str]] = {}
    for name, v in estimates.variables.items():
        groups.setdefault(v.index.tobytes(), []).append(name)
    return [_fit_law(estimates, names, covariates, factors) for names in groups.values()]


def noise_variance(estimates: Sampled, name: str) -> Floats:
    """Give each entry's noise variance, net of any shift common to all."""
    if isinstance(estimates, Estimated):
        return estimates.variance[name]
    draws = estimates.variables[name].draws
    return (draws - draws.mean(axis=1, keepdims=True)).var(axis=0)


def _fit_law(
    estimates: Sampled, names: list[str], covariates: Floats, factors: Sequence[Ints]
) -> EffectLaw:
    index = estimates.variables[names[0]].index
    centres = np.column_stack([estimates.variables[name].centre for name in names])
    variances = np.column_stack([noise_variance(estimates, name) for name in names])
    weights = np.prod([*map(entry_reliability, centres.T, variances.T)], axis=0)
    weights = np.maximum(weights, NO_WEIGHT)
    variances = np.where(np.isfinite(variances), variances, 0.0)

    by_entry = group_sums(covariates, index) / np.bincount(index)[:, None]
    design = np.column_stack([np.ones(len(centres)), by_entry])
    absorbed = _entry_factors(index, factors)
    residuals, rank = _residuals(centres, design, weights, absorbed)
    spare = len(centres) - rank
    if spare < _FEWEST_SPARE:
        return EffectLaw(names, centres, np.zeros((len(names),) * 2))

    # Precision often goes with the effect, as a school's size does. Only the part of that
    # relation which exceeds chance is kept, by James and Stein's factor.
    tied = residuals - _residuals(centres, np.column_stack([design, weights]), weights, absorbed)[0]
    chance = weights @ residuals**2 / spare
    residuals = residuals - tied * np.maximum(1 - chance / safe_scale(weights @ tied**2), 0)

    shares = weights / weights.sum()
    total = (residuals.T * shares) @ residuals * len(centres) / spare
    sd = np.sqrt(variances)
    noise = (sd.T * shares) @ sd * _noise_correlation(estimates, names)
    spread = positive_part(total - noise, np.sqrt(np.diag(total)))
    return EffectLaw(names, centres - residuals, covariance_root(spread))


def _entry_factors(index: Ints, factors: Sequence[Ints]) -> list[Ints]:
    """Give each entry's level of the absorbed factors in which the entries are nested."""
    first_rows = np.unique(index, return_index=True)[1]
    return [codes[first_rows] for codes in factors if is_nested(index, codes)]


def _residuals(
    values: Floats, design: Floats, weights: Floats, factors: list[Ints]
) -> tuple[Floats, int]:
    design = design / column_scales(design)
    absorbed = 0
    if factors:
        effects = Effects.of(factors, weights)
        values, design = effects.absorb(values), effects.absorb(design)
        absorbed = effects.n_parameters
    root = np.sqrt(weights)[:, None]
    left, sizes, right = np.linalg.svd(design * root, full_matrices=False)
    kept = sizes > np.finfo(float).eps ** 0.5 * np.linalg.norm(root)
    slopes = (right[kept].T / sizes[kept]) @ left[:, kept].T @ (values * root)
    return values - design @ slopes, absorbed + int(kept.sum())


def _noise_correlation(estimates: Sampled, names: list[str]) -> Floats:
    """Find the correlation of the variables' noise within an entry, as of intercept and slope."""
    few = estimates.drawn(NOISE_DRAWS) if isinstance(estimates, Estimated) else estimates
    few = few.thinned(NOISE_DRAWS)
    noise = np.array([(few.variables[n].draws - few.variables[n].mean).ravel() for n in names])
    products = noise @ noise.T
    sd = safe_scale(np.sqrt(np.diag(products)))
    return products / np.outer(sd, sd)
