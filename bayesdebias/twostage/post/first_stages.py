"""New first stages for `check`: true effects, and what the first stage would have made of them."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesdebias._errors import InputError, WarningLog
from bayesdebias.bayes import FEW_ENTRIES
from bayesdebias.numerics import Floats, covariance_root, positive_part, safe_scale
from bayesdebias.twostage.correction.draws import Generated, Parametric, Sampled, Values
from bayesdebias.twostage.correction.estimates import Estimated, shifted
from bayesdebias.twostage.correction.stage import Overlap
from bayesdebias.twostage.correction.theorem import draw_covariance
from bayesdebias.twostage.post.fitted import FittedFormula
from bayesdebias.twostage.post.grid_stages import NewGridStage
from bayesdebias.twostage.post.new_stage import FirstStageSampler, NewFirstStage
from bayesdebias.twostage.post.true_effects import NOISE_DRAWS, EffectLaw, fit_laws, noise_variance
from bayesdebias.twostage.second.shrunk_table import prior_of_table

# The share of its prior variance that an entry's data remove. With less, as where a field is
# predicted and not measured, dividing by it would magnify the draws' own error.
_LEAST_LEARNT = 0.05
_LINKED = 0.1  # a prior correlation that cannot be left out when the prior is divided out


def first_stage_sampler(fitted: FittedFormula) -> FirstStageSampler:
    """Choose the simulation that suits the treatment of the first stage."""
    given = fitted.stage.generated
    generated = fitted.generated
    covariates = fitted.second.regressors(set(given.point)).to_numpy(dtype=float)
    if isinstance(generated, Parametric):
        return _NewParameters.of(generated, fitted.overlap, covariates)
    assert isinstance(given, Sampled)
    if fitted.grid is not None and (on_grid := NewGridStage.of(fitted.grid, given)):
        return on_grid
    estimates = _behind_prior(generated, fitted) if fitted.draws_are_truth else generated
    if estimates is None:
        if fitted.second.generated_outcomes:
            raise InputError(
                "check() has nothing to simulate: the outcome is estimated, and this first stage's "
                "data cannot be drawn again without new MCMC. Simulate and refit both stages."
            )
        WarningLog().warn(
            "This check keeps the first stage's data, and takes the effects' fitted distribution "
            "to be right. It shows what the plug-in loses and whether the second stage's intervals "
            "hold, but not a bias in that distribution."
        )
        return _PosteriorDraw(given, generated)
    laws = fit_laws(estimates, covariates, fitted.second.effects)
    return _NewEstimates(
        estimates, given, _pass_through(given, estimates), laws, fitted.draws_are_truth
    )


@dataclass(frozen=True)
class _NewEstimates:
    """Fresh effects, plus noise from the likelihood; a posterior follows at its own rate."""

    estimates: Sampled
    given: Sampled
    pass_through: Values
    laws: Sequence[EffectLaw]
    trusts_prior: bool

    def __call__(self, rng: np.random.Generator, signs: Floats) -> NewFirstStage:
        variables = self.estimates.variables
        truth = {name: values for law in self.laws for name, values in law.draw(rng).items()}
        estimates = self.estimates
        if isinstance(estimates, Estimated):
            estimates, noise = _likelihood_noise(estimates, rng, signs)
        else:
            at = rng.integers(estimates.count)
            noise = {name: v.draws[at] - v.centre for name, v in variables.items()}
        change = {name: truth[name] + noise[name] - v.centre for name, v in variables.items()}
        new = plug_in = shifted(estimates, change)
        if self.given is not self.estimates:
            plug_in = shifted(self.given, {n: self.pass_through[n] * change[n] for n in change})
        by_row = {name: truth[name][v.index] for name, v in variables.items()}
        return NewFirstStage(by_row, plug_in, plug_in if self.trusts_prior else new)


@dataclass(frozen=True)
class _PosteriorDraw:
    """The first stage's data stay, and the truth is a draw from the effects' law given them."""

    given: Generated
    generated: Generated

    def __call__(self, rng: np.random.Generator, signs: Floats) -> NewFirstStage:
        draws = self.generated
        if isinstance(draws, Estimated):  # a table of a few entries
            draws = draws.with_noise((draws.root @ rng.standard_normal(draws.n_sources))[None])
        at = int(rng.integers(draws.count))
        truth = {name: values[0] for name, values in draws.values(slice(at, at + 1)).items()}
        return NewFirstStage(truth, self.given, self.generated)


@dataclass(frozen=True)
class _NewParameters:
    """New estimates of a few parameters, around predictions narrowed to the true spread."""

    generated: Parametric
    overlap: Overlap | None
    narrowing: Values  # by row
    root: Floats | None  # of the parameters' noise that comes from rows of the first stage alone

    @classmethod
    def of(
        cls, generated: Parametric, overlap: Overlap | None, covariates: Floats
    ) -> "_NewParameters":
        noise = generated.thinned(NOISE_DRAWS).values(slice(None), centred=True)
        narrowing = {}
        for name, point in generated.point.items():
            columns = np.column_stack([point, noise[name].T])
            net = columns - covariates @ np.linalg.lstsq(covariates, columns)[0]
            squares = (net**2).sum(axis=0)
            signal = max(1 - squares[1:].mean() / safe_scale(squares[0]), 0.0)
            # A curved prediction, such as a probability, might be moved out of its range.
            narrowing[name] = (np.sqrt(signal) - 1) * net[:, 0] * generated.additive
        root = None
        if overlap is not None:
            cov = draw_covariance(generated.noise)
            rest = cov - overlap.dependence.variance(overlap.influence)
            root = covariance_root(positive_part(rest, np.sqrt(np.diag(cov))))
        return cls(generated, overlap, narrowing, root)

    def __call__(self, rng: np.random.Generator, signs: Floats) -> NewFirstStage:
        old, overlap = self.generated, self.overlap
        if overlap is None or self.root is None:
            error = old.noise[rng.integers(old.count)]
        else:
            error = signs @ overlap.influence + self.root @ rng.standard_normal(len(self.root))
            flipped = signs[:, None]
            overlap = replace(
                overlap, influence=overlap.influence * flipped, own=overlap.own * flipped
            )
        new = replace(old, predict=_Offset(old.predict, self.narrowing), mean=old.mean + error)
        truth = {name: point + self.narrowing[name] for name, point in old.point.items()}
        return NewFirstStage(truth, new, new, overlap)


@dataclass(frozen=True)
class _Offset:
    predict: Callable[[Floats], Values]
    by: Values

    def __call__(self, params: Floats) -> Values:
        return {name: values + self.by[name] for name, values in self.predict(params).items()}


def _behind_prior(posterior: Sampled, fitted: FittedFormula) -> Estimated | None:
    """Divide a trusted prior out, as if it and the likelihood were normal and by entry.

    This shows how the effects depend on regressors that the prior leaves out.
    """
    is_table = isinstance(posterior, Estimated)
    if not is_table and set(fitted.prior_draws) != set(posterior.variables):
        return None
    if not is_table and _are_linked(fitted.prior_draws):
        return None
    centres, variances = {}, {}
    for name, v in posterior.variables.items():
        means, spread = _prior_moments(posterior, name, fitted)
        remaining = noise_variance(posterior, name)
        learnt = 1 - remaining / (spread or 1.0)
        if is_table:  # its entries were all measured, and the prior's variance is only estimated
            learnt = np.maximum(learnt, _LEAST_LEARNT)
        if len(v.entries) < FEW_ENTRIES or learnt.min() < _LEAST_LEARNT:
            return None
        centres[name], variances[name] = np.zeros((2, v.entries.max() + 1))
        centres[name][v.entries] = means + (v.centre - means) / learnt
        variances[name][v.entries] = remaining / learnt
    return Estimated.like(posterior, centre=centres, variance=variances, seed=fitted.options.seed)


def _are_linked(prior_draws: Mapping[str, Floats]) -> bool:
    """Tell whether the prior correlates two variables of one entry, as an intercept and a slope."""
    centred = [draws - draws.mean(axis=1, keepdims=True) for draws in prior_draws.values()]
    return any(
        abs(np.vdot(one, other)) > _LINKED * np.linalg.norm(one) * np.linalg.norm(other)
        for one, other in itertools.combinations(centred, 2)
        if one.shape == other.shape
    )


def _prior_moments(posterior: Sampled, name: str, fitted: FittedFormula) -> tuple[Floats, float]:
    """Give the prior's mean for each entry, and its variance."""
    if isinstance(posterior, Estimated):
        implied = prior_of_table(posterior, name, fitted.second)[0]
        return implied.means, implied.variance
    prior = fitted.prior_draws[name][:, posterior.variables[name].entries]
    centred = prior - prior.mean(axis=1, keepdims=True)
    spread = float(centred.var(axis=0, ddof=1).mean())
    # The entries' prior means differ partly by simulation error, which is taken out.
    means = centred.mean(axis=0)
    chance = spread / len(prior) / (float(means.var()) or 1.0)
    return prior.mean() + means * max(1 - chance, 0.0), spread


def _pass_through(given: Sampled, estimates: Sampled) -> Values:
    """Find how far a posterior mean follows its entry's data: the ratio of their variances."""
    if not isinstance(estimates, Estimated):
        return {name: np.ones(len(v.centre)) for name, v in given.variables.items()}
    return {
        name: np.minimum(noise_variance(given, name) / safe_scale(estimates.variance[name]), 1.0)
        for name in given.variables
    }


def _likelihood_noise(
    estimated: Estimated, rng: np.random.Generator, signs: Floats
) -> tuple[Estimated, Values]:
    """Draw each entry's error; rows that the stages share supply their part of it."""
    drawn = estimated.split(estimated.root @ rng.standard_normal(estimated.n_sources))
    noise = dict(zip(estimated.variables, drawn, strict=True))
    for source in estimated.sensitivities:
        size = rng.standard_normal()
        noise = {
            name: np.exp(size * source.log_variance / 2) * values
            + size * source.change.get(name, 0)
            for name, values in noise.items()
        }
    own = {}
    for name, pull in estimated.own.items():
        index = estimated.variables[name].index
        count = np.maximum(np.bincount(index, pull != 0), 2)[index]
        parts = pull * signs * np.sqrt(1 - 1 / count)  # from left-out residuals to errors
        total = np.bincount(index, parts)
        share = np.bincount(index, parts**2).sum() / _total_variance(estimated, name)
        noise[name] = total + np.sqrt(max(1 - share, 0.0)) * noise[name]
        own[name] = (
            (pull != 0) * (parts - min(share, 1) * noise[name][index] / count) / (1 - 1 / count)
        )
    return replace(estimated, own=own), noise


def _total_variance(estimated: Estimated, name: str) -> float:
    return float(safe_scale(estimated.variance[name][~estimated.open[name]].sum()))
