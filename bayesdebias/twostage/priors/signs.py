"""Signs that a prior which is taken on trust does not describe the effects."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import stats

from bayesdebias._errors import some
from bayesdebias.bayes import FEW_ENTRIES, FlatPrior, Likelihood, draw_prior
from bayesdebias.numerics import Floats, Ints, group_sums, safe_scale, stream
from bayesdebias.twostage.correction.draws import Variable
from bayesdebias.twostage.first.match_draws import by_draw
from bayesdebias.twostage.first.shared_observations import find_twins
from bayesdebias.twostage.priors.treatment import PriorInputs

MATERIAL = 0.05  # a gap in shrinkage, which is about the relative bias that it gives a slope
_CLEAR = 0.002  # the p-value below which a sign is worth a warning
_SKEWED = 0.02  # skewness times the noise's share of the spread: likewise a relative bias
_PRIOR_DRAWS = (10, 200, 200_000)  # the fewest, the most, and a budget of draws times entries
_SORTING_DRAWS = 100
_LOOKED_AT = 2000  # entries; more would add nothing to an average


@dataclass(frozen=True)
class PriorFit:
    """One variable's prior beside its posterior."""

    assumed: float  # the shrinkage under a prior that describes the effects
    shrinkage: float = np.nan  # the prior's own mean weight in an estimate, if it is known
    ratio: float = np.nan  # the spread of the effects over the prior's own
    fits: bool = True  # as far as can be told
    draws: Floats | None = None  # from the prior, (R, all entries)

    @property
    def is_flat(self) -> bool:
        """Whether it is known to shrink hardly at all, and far less than one that fits would."""
        return bool(self.shrinkage < MATERIAL / 5 and not self.ratio > 0.5)


def measure_priors(inputs: PriorInputs, share: float = 1.0) -> dict[str, PriorFit]:
    """Compare each generated variable with draws from its prior, on a ``share`` of the budget."""
    posterior = {n: by_draw(inputs.posterior.draws[n]) for n in inputs.generated.variables}
    size = sum(draws.shape[1] for draws in posterior.values())
    count = int(np.clip(share * _PRIOR_DRAWS[2] / size, *_PRIOR_DRAWS[:2]))
    try:
        prior = draw_prior(inputs.posterior, list(posterior), count, inputs.seed) or {}
    except FlatPrior:
        assumed = {name: _assumed_shrinkage(draws) for name, draws in posterior.items()}
        return {name: PriorFit(one, 0.0, 0.0, one < MATERIAL) for name, one in assumed.items()}
    return {name: _compare(draws, prior.get(name)) for name, draws in posterior.items()}


def find_predictors(inputs: PriorInputs, name: str, prior: PriorFit) -> list[str]:
    """List the second stage's terms that predict a variable beyond its prior, if that is clear."""
    variable, names = inputs.generated.variables[name], set(inputs.generated.variables)
    by_row = variable.by_row and variable.index.ndim == 1
    if not by_row or len(variable.centre) < FEW_ENTRIES or prior.assumed < MATERIAL / 5:
        return []
    terms, draws = inputs.second.regressors(names), by_draw(inputs.posterior.draws[name])
    means = group_sums(terms.to_numpy(dtype=float), variable.index)
    means /= np.bincount(variable.index)[:, None]
    varies = np.ptp(means, axis=0) > 1e-10 * np.abs(means).max(axis=0, initial=0)
    columns = np.zeros((draws.shape[1], varies.sum() + 1))
    columns[variable.entries, :-1] = (means - means.mean(axis=0))[:, varies]
    columns[variable.entries, -1] = 1  # a subgroup's effects may differ from everyone's
    scores = _predictive_scores(draws, prior.draws, columns - columns.mean(axis=0))
    labels = [*(repr(str(term)) for term in terms.columns[varies]), "the choice of rows"]
    if prior.draws is not None and inputs.second.effects:
        between = [_between(variable, prior.draws, codes) for codes in inputs.second.effects]
        scores = np.append(scores, max(0.0, *between))
        labels.append("the absorbed effects")
    clear = np.abs(scores) > stats.norm.isf(_CLEAR / 2 / max(int(np.count_nonzero(scores)), 1))
    return [label for label, found in zip(labels, clear, strict=True) if found]


def find_related(inputs: PriorInputs, priors: Mapping[str, PriorFit]) -> list[tuple[str, str]]:
    """List pairs of variables, for the same entries, that go together beyond their prior."""
    variables = {n: v for n, v in inputs.generated.variables.items() if v.by_row}
    found = []
    for pair in itertools.combinations(variables, 2):
        one, other = (variables[name] for name in pair)
        alike = np.array_equal(one.index, other.index) and len(one.centre) >= FEW_ENTRIES
        if not alike or max(priors[name].assumed for name in pair) < MATERIAL:
            continue
        first, second = (priors[name].draws for name in pair)
        if first is not None and second is not None:
            expected = _correlations(first[:, one.entries], second[:, other.entries])
        elif set(pair) & inputs.second.generated_outcomes and _are_separate(one, other):
            shuffled = stream(inputs.seed, 7).permuted(other.draws[: _PRIOR_DRAWS[1]], axis=1)
            expected = _correlations(one.draws[: len(shuffled)], shuffled)
        else:
            continue
        gap = _correlations(one.draws, other.draws).mean() - expected.mean()
        error = expected.std(ddof=1) * np.sqrt(1 + 1 / len(expected))
        if abs(gap) > stats.t.isf(_CLEAR / 2, len(expected) - 1) * error + MATERIAL / 5:
            found.append(pair)
    return found


def looks_hierarchical(inputs: PriorInputs) -> bool:
    """Look for a positive scalar that rises and falls with the spread of the effects."""
    generated = inputs.generated
    small = [
        by_draw(values)
        for name, values in inputs.posterior.draws.items()
        if name not in generated.variables and values[0, 0].size < FEW_ENTRIES
    ]
    scalars = np.hstack([np.empty((generated.count, 0)), *small])[generated.order]
    scalars = scalars[:, np.isfinite(scalars).all(axis=0)]
    scalars = scalars[:, (scalars.min(axis=0) > 0) & (scalars.std(axis=0) > 0)]
    for variable in generated.variables.values():
        stretch = (variable.draws - variable.mean) @ (variable.mean - variable.mean.mean())
        if scalars.size and len(variable.mean) >= FEW_ENTRIES and stretch.std() > 0:
            correlation = np.corrcoef(stretch, scalars.T)[0, 1:]
            if np.abs(correlation).max() > max(0.15, 5 / np.sqrt(len(stretch))):
                return True
    return False


def is_skewed(variable: Variable, order: Ints) -> bool:
    """Tell whether the posteriors are so far from normal that their means carry a bias."""
    free = np.flatnonzero(np.ptp(variable.draws, axis=0) > 1e-12 * np.abs(variable.mean))
    free = free[np.argsort(variable.mean[free])][:: 1 + len(free) // _LOOKED_AT]
    if len(free) < 2:
        return False
    draws = variable.draws[:, free][np.argsort(order)]
    # Skewness biases a regression through its trend across the entries, which are in order. The
    # halves of the chains are independent, so the product of their trends holds no noise.
    trends = np.linalg.qr(np.vander(np.linspace(-1, 1, len(free)), 3, increasing=True))[0]
    first, second = (_skewness(half) @ trends for half in np.array_split(draws, 2))
    signal = (first @ second - np.square(first - second).sum()) / len(free)
    if signal * _assumed_shrinkage(draws) <= _SKEWED**2:
        return False
    # With few parameters behind the entries, the bias is small beside the standard error.
    scores = stats.norm.ppf((stats.rankdata(draws, axis=0) - 0.5) / len(draws))
    independent = 2 / safe_scale(np.square(scores).mean(axis=1).var())
    return bool(signal * independent > 1)


def shared_errors(likelihood: Likelihood, inputs: PriorInputs) -> list[str]:
    """Warn if the stages share rows and their errors go together, for routes that ignore that."""
    variable = max(inputs.generated.variables.values(), key=lambda v: len(v.entries))
    scores = inputs.second.stage.plug_in.rows
    if not variable.by_row or variable.index.shape != scores.shape[:1]:
        return []
    counts = np.bincount(variable.index)[variable.index, None]
    for name in likelihood.observed if counts.max() > 1 else ():
        data = likelihood.data(name)
        twins = find_twins(data, inputs.table)
        if not len(twins) or (twins < 0).mean() > 0.5:
            continue
        values = np.where(twins >= 0, data.values.ravel()[twins], data.values.mean())
        values = values.sum(axis=0, dtype=float)[:, None]
        within = values - group_sums(values, variable.index)[variable.index] / counts
        sums = group_sums(within * scores[:, :1], variable.index)
        if np.abs(within).max() < 1e-9 * np.abs(values).max():  # the entry's total, on each row
            continue
        if abs(sums.sum()) > stats.norm.isf(_CLEAR / 2) * np.sqrt(np.square(sums).sum()):
            return [
                f"The second stage's rows are those of {name!r}, and its errors go with the first "
                "stage's. That is allowed for only under a normal likelihood, so the estimates may "
                "be biased. Fit the first stage on other rows, such as another year's."
            ]
    return []


def sorted_effects(likelihood: Likelihood, trusted: bool, freed: set[str], seed: int) -> list[str]:
    """Warn if two crossed sets of effects go together across the observations.

    Under independent priors that are right, a posterior draw shows no more sorting than a shuffle.
    Unless the effects' own prior is ``trusted``, that matters only if the other set's shrinks it.
    """
    if likelihood.descendants:
        return []
    large = [
        name
        for name in (*likelihood.effects, *likelihood.others)
        if likelihood.point[name].size >= FEW_ENTRIES and likelihood.point[name].dtype.kind == "f"
    ]
    pairs = [pair for pair in itertools.combinations(large, 2) if pair[0] in likelihood.effects]
    return [
        f"{pair[0]!r} and {pair[1]!r} go together across the observations, which priors that are "
        "trusted must allow for, so the estimates are biased. Put in the mean of each prior what "
        "explains that sorting."
        for pair in pairs
        if trusted or (pair[1] not in freed and _is_shrunk(likelihood.draws(pair[1])))
        if any(_is_sorted(likelihood, name, pair, seed) for name in likelihood.observed)
    ]


def class_probabilities(likelihood: Likelihood) -> list[str]:
    """Warn of values that a few parameters make from a mixture's observations, one for each."""
    size = sum(likelihood.point[name].size for name in likelihood.effects)
    mixtures = [
        name for name in likelihood.observed if "mixture" in likelihood.family(name).lower()
    ]
    counts = {len(np.atleast_1d(likelihood.data(name).values)) for name in mixtures}
    found = [
        name
        for name, values in (likelihood.generated({}) if counts else {}).items()
        if any(size < count and len(values) % count == 0 for count in counts)
        if 0 <= values.min() <= values.max() <= 1
    ]
    if not found:
        return []
    return [
        f"{some(found)} looks like a class probability from a mixture. The fit is the regression "
        "on that probability, which differs from the regression on the class if another term "
        "predicts the class. Keep the class in the model, as a Bernoulli or Categorical variable."
    ]


def _assumed_shrinkage(draws: Floats) -> float:
    """Find the posterior variance as a share of the effects' spread, net of their common level."""
    draws = draws[:, :: 1 + draws.shape[1] // _LOOKED_AT]
    if draws.shape[1] < FEW_ENTRIES:
        return 0.0
    noise = draws.var(axis=0).mean() - draws.mean(axis=1).var()
    return float(noise / (noise + draws.mean(axis=0).var())) if noise > 0 else 0.0


def _compare(posterior: Floats, prior: Floats | None) -> PriorFit:
    """By the law of total variance, a prior that describes the effects has their spread."""
    assumed = _assumed_shrinkage(posterior)
    if prior is None or not np.isfinite(prior).all() or not np.ptp(prior, axis=0).any():
        return PriorFit(assumed)
    if posterior.shape[1] < FEW_ENTRIES:
        return PriorFit(assumed, min(posterior.var(axis=0).sum() / prior.var(axis=0).sum(), 1.0))
    some_entries = slice(None, None, 1 + posterior.shape[1] // _LOOKED_AT)
    limits = np.quantile(prior, [0.001, 0.999])  # a long tail's variance is mostly chance
    old, new = (draws[:, some_entries].clip(*limits) for draws in (posterior, prior))
    spreads = (new - new.mean(axis=0)).var(axis=1) * len(new) / (len(new) - 1)
    spread = float(safe_scale(spreads.mean()))
    noise = old.var(axis=0).mean() - old.mean(axis=1).var()
    between = (old.mean(axis=0) - new.mean(axis=0)).var() - spread / len(new)
    shrinkage, ratio = min(noise / spread, 1.0), max((noise + between) / spread, 1e-12)
    chance = 3 * np.log(spreads.clip(1e-300)).std()
    fits = abs(shrinkage - shrinkage / ratio) < MATERIAL or abs(np.log(ratio)) < chance
    return PriorFit(assumed, float(shrinkage), float(ratio), bool(fits), prior)


def _predictive_scores(draws: Floats, prior: Floats | None, columns: Floats) -> Floats:
    """Give a z statistic for each centred column's relation to the effects, beyond the prior's."""
    mean = draws.mean(axis=0)
    gaps = mean - (0 if prior is None else prior.mean(axis=0))
    gaps -= gaps.mean()
    variance = gaps**2 @ columns**2
    along = (draws @ columns).var(axis=0)
    if prior is not None:  # dependent effects stray further along a smooth column
        stray = (prior @ columns).var(axis=0)
        variance = np.maximum(variance, stray - along) + stray / len(prior) + along / len(draws)
        return gaps @ columns / np.sqrt(safe_scale(variance))
    # A prior that has a column in its mean shrinks nothing along it, which shows in the draws.
    noise = draws - mean
    stretch = noise @ (gaps - columns @ np.linalg.lstsq(columns, gaps)[0])  # an uncertain scale
    along -= (stretch @ noise @ columns) ** 2 / safe_scale(stretch @ stretch) / len(draws)
    shrunk = noise.var(axis=0) @ columns**2
    unshrunk = shrunk / max(1 - _assumed_shrinkage(draws), 0.05)
    learned = along > np.maximum((shrunk + unshrunk) / 2, shrunk * (1 + 5 / np.sqrt(len(draws))))
    return np.where(learned, 0.0, gaps @ columns / np.sqrt(safe_scale(variance)))


def _between(variable: Variable, prior: Floats, codes: Ints) -> float:
    """Give a z statistic for entries that share a level being more alike than the prior has it."""
    levels = np.empty(len(variable.entries), dtype=int)
    levels[variable.index] = codes
    if (levels[variable.index] != codes).any():  # the factor cuts across the entries
        return 0.0
    prior = prior[:, variable.entries]
    gaps = np.vstack([variable.mean, prior]).T - prior.mean(axis=0)[:, None]
    gaps = (gaps - gaps.mean(axis=0)) / safe_scale(gaps.std(axis=0))
    counts = np.bincount(levels).clip(1)[:, None]
    explained = np.cbrt((group_sums(gaps, levels) ** 2 / counts).sum(axis=0))  # nearly normal
    return float((explained[0] - explained[1:].mean()) / safe_scale(explained[1:].std(ddof=1)))


def _is_shrunk(draws: Floats | None) -> bool:
    return draws is not None and _assumed_shrinkage(draws.reshape(len(draws), -1)) > MATERIAL


def _is_sorted(likelihood: Likelihood, observed: str, pair: tuple[str, str], seed: int) -> bool:
    one, other = sorted(pair, key=lambda name: -likelihood.point[name].size)
    draws = [likelihood.draws(name) for name in (one, other)]
    level = {n: np.full_like(likelihood.point[n], likelihood.point[n].mean()) for n in pair}
    base = likelihood.predictor(observed, level)
    if base is None or draws[0] is None or draws[1] is None:
        return False

    def part(name: str, values: Floats) -> Floats:
        moved = likelihood.predictor(observed, level | {name: values}) - base
        return (moved - moved.mean()) / safe_scale(moved.std())

    rng = stream(seed, 6)
    order = np.argsort(draws[0].reshape(len(draws[0]), -1)[:, 0])
    found, shuffled = [], []
    for s in order[:: max(1, len(order) // _SORTING_DRAWS)]:
        theirs = part(other, draws[1][s])
        found.append(part(one, draws[0][s]) @ theirs)
        shuffled.append(part(one, rng.permutation(draws[0][s])) @ theirs)
    # The mean over draws varies by what the data determine: a shuffle's variance less the draws'.
    variance = max(np.var(shuffled) - np.var(found), np.var(shuffled) / 2)
    gap = abs(np.mean(found) - np.mean(shuffled))
    return bool(gap > stats.norm.isf(_CLEAR / 2) * np.sqrt(variance) + 1e-9 * len(base))


def _are_separate(one: Variable, other: Variable) -> bool:
    """Tell whether two posteriors are independent, as they are under independent priors."""
    linked = _correlations(one.draws - one.mean, other.draws - other.mean)
    return bool(abs(linked.mean()) < MATERIAL / 5 + 3 * linked.std() / np.sqrt(len(linked)))


def _correlations(one: Floats, other: Floats) -> Floats:
    """Correlate two variables across their entries, in some of the draws."""
    pair = np.stack([draws[:: 1 + len(draws) // _PRIOR_DRAWS[1]] for draws in (one, other)])
    pair = pair - pair.mean(axis=2, keepdims=True)
    return pair.prod(axis=0).mean(axis=1) / safe_scale(pair.std(axis=2).prod(axis=0))


def _skewness(draws: Floats) -> Floats:
    centred = draws - draws.mean(axis=0)
    squares = centred**2
    return (squares * centred).mean(axis=0) / safe_scale(squares.mean(axis=0) ** 1.5)
