"""New outcomes for `check`, from the fitted second stage at the true effects."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesdebias.numerics import Dependence, Floats, Ints, group_sums, safe_scale
from bayesdebias.twostage.correction.estimates import Estimated
from bayesdebias.twostage.post.fitted import FittedFormula
from bayesdebias.twostage.post.true_effects import NOISE_DRAWS
from bayesdebias.twostage.second.families import Family

_LEAST_ERROR = 0.01  # of the residuals' variance, of which noise can by chance explain all
_SWEEPS = 20  # of proportional fitting, which matches a Poisson stage's totals by level
_TRACE = 1e-8  # of the mean, added so that a level without counts keeps a finite effect


@dataclass(frozen=True)
class OutcomeLaw:
    """The outcome given its index: the family's law, with the errors that the data show."""

    family: Family
    residuals: Floats  # of a linear stage, net of first-stage noise and of cluster effects
    clusters: Sequence[tuple[Ints, float]]  # each way's codes, and the variance of its effects
    totals: Sequence[tuple[Ints, Floats]]  # a count's sums in each absorbed factor's levels

    @classmethod
    def of(cls, fitted: FittedFormula, index: Floats) -> "OutcomeLaw":
        """Measure the errors around ``index``, the corrected fit at the treated estimates."""
        family, rows = fitted.stage.family, fitted.stage.rows
        ways = cluster_codes(fitted.options.dependence)
        if family.outcome == "binary":
            return cls(family, np.empty(0), [], [])
        noise = _index_noise(fitted, index)
        if family.outcome == "count":
            totals = [(codes, np.bincount(codes, rows.y)) for codes in fitted.second.effects]
            return cls(
                family,
                np.empty(0),
                _overdispersion(rows.y, _matched(np.exp(index), totals), noise, ways),
                totals,
            )
        spare = rows.nobs - rows.x.shape[1] - (rows.effects.n_parameters if rows.effects else 0)
        residuals = rows.y - rows.within(index - fitted.formula.offset)
        growth = np.sqrt(rows.nobs / spare)
        if fitted.overlap is not None:  # the signs are then by cluster, and carry the dependence
            return cls(family, growth * residuals, [], [])
        return cls(family, *_components(growth * residuals, growth * rows.within(noise), ways), [])

    def draw(self, rng: np.random.Generator, index: Floats, signs: Floats) -> Floats:
        """Draw an outcome for each row."""
        mean = self.family.mean(index)[0]
        if self.family.outcome == "binary":
            return (rng.random(len(mean)) < mean).astype(float)
        if self.family.outcome == "continuous":
            shocks = (
                rng.normal(0, np.sqrt(v), codes.max() + 1)[codes] for codes, v in self.clusters
            )
            return mean + signs * self.residuals + sum(shocks)
        mean = _matched(mean, self.totals)
        for codes, variance in self.clusters:
            mean = mean * rng.gamma(1 / variance, variance, codes.max() + 1)[codes]
        return rng.poisson(mean) + (_TRACE * mean if self.totals else 0.0)


def cluster_codes(dependence: Dependence) -> list[Ints]:
    """List the clusterings; blocks of two bandwidths stand in for serial correlation."""
    if dependence.codes is None or dependence.bandwidth is None:
        return dependence.ways
    return [dependence.codes // int(np.ceil(2 * dependence.bandwidth))]


def _index_noise(fitted: FittedFormula, index: Floats) -> Floats:
    """Give the first stage's noise in the index (S, n), apart from any shift common to all rows."""
    generated = fitted.generated
    few = generated.drawn(NOISE_DRAWS) if isinstance(generated, Estimated) else generated
    few = few.thinned(NOISE_DRAWS)
    columns = fitted.formula.columns(fitted.second.terms, fitted.summaries)
    drawn = (few.values(slice(s, s + 1)) for s in range(few.count))
    noise = np.array([columns({n: v[0] for n, v in one.items()}) @ fitted.params for one in drawn])
    noise += fitted.formula.offset - index
    return noise - noise.mean(axis=1, keepdims=True)


def _components(
    residuals: Floats, noise: Floats, ways: list[Ints]
) -> tuple[Floats, list[tuple[Ints, float]]]:
    """Split what noise leaves of the residuals' variance among the clusters and the rows."""
    in_noise = (noise**2).mean(axis=0)
    weights = 1 / safe_scale((residuals**2).mean() + in_noise) ** 2
    variance = np.average(residuals**2 - in_noise, weights=weights)
    variance = max(variance, _LEAST_ERROR * np.average(residuals**2, weights=weights))
    clusters = []
    left = variance
    for codes in ways:
        pairs = _pair_sums(residuals[None], codes) - _pair_sums(noise, codes)
        shared = np.clip(pairs / safe_scale(_pair_sums(np.ones((1, len(codes))), codes)), 0, left)
        clusters.append((codes, float(shared)))
        left -= shared
    return residuals * np.sqrt(left / safe_scale(variance + in_noise)), clusters


def _overdispersion(
    y: Floats, mean: Floats, noise: Floats, ways: list[Ints]
) -> list[tuple[Ints, float]]:
    """Find the variance of the gamma effects, by cluster or row, that the counts show.

    It is the part of E[(y / μ)²] that neither Poisson chance nor the first stage's noise explains.
    """
    codes = ways[0] if ways else np.arange(len(y))
    drawn = mean * np.exp(noise)
    drawn *= y.sum() / drawn.sum(axis=1, keepdims=True)
    counts, expected = np.bincount(codes, y), np.bincount(codes, mean * y.sum() / mean.sum())
    excess = ((counts - expected) ** 2 - counts).sum()
    in_noise = ((group_sums(drawn.T, codes).T - expected) ** 2).sum(axis=1).mean()
    variance = (excess - in_noise) / (expected @ expected)
    return [(codes, float(variance))] if variance > 0 else []


def _pair_sums(values: Floats, codes: Ints) -> Floats:
    """Sum the products of different rows in one cluster, and average over the first axis."""
    return ((group_sums(values.T, codes) ** 2).sum() - (values**2).sum()) / len(values)


def _matched(mean: Floats, totals: Sequence[tuple[Ints, Floats]]) -> Floats:
    for codes, total in list(totals) * _SWEEPS:
        mean = mean * (total / np.bincount(codes, mean))[codes]
    return mean
