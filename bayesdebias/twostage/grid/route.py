"""From a likelihood that factorises to draws of the true effects, given the other terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesdebias._errors import WarningLog, some
from bayesdebias.bayes import Likelihood
from bayesdebias.numerics import Floats, Ints, ceil_div, stream
from bayesdebias.twostage.correction.draws import Sampled, normal_noise
from bayesdebias.twostage.grid import predictors
from bayesdebias.twostage.grid.dispersion import with_own_scales
from bayesdebias.twostage.grid.entries import Declined, Entries, Point, find_entries
from bayesdebias.twostage.grid.held import held_draws
from bayesdebias.twostage.grid.law import (
    Law,
    TiltedLaws,
    doubt,
    fit_law,
    loosened,
    mean_by_spread,
    relative_likelihood,
    restricted_pull,
    rounding_share,
    with_covariates,
)
from bayesdebias.twostage.grid.placing import (
    Placed,
    is_off_grid,
    is_positive,
    marginal_law,
    place,
    undetermined,
)
from bayesdebias.twostage.grid.sampling import draw_nodes, stratified_levels

FEWEST_ENTRIES = 20
# Standard errors of the log of the effects' variance. Past the first, the slope's error is too
# skewed for its interval. Past the second, the variance is within two standard errors of zero.
_SOME_DOUBT = 0.4
_MOST_DOUBT = 0.5
_MOST_ROUNDING = 0.02  # of the effects' variance; the slope is attenuated by about as much
_MOST_HELD = 0.05  # likewise, the variation in the estimates that other unknowns account for
_MOST_PRODUCTS = 3
_LEAST_GAIN = 2.0  # in log-likelihood; after a smaller one, the spread's direction has settled
_DRAWS = (240, 2400, 1e7)  # the fewest, the most, and a budget of draws times entries
_LAWS = (40, 120, 5e7)  # likewise for draws of the law, by the cells of its table


@dataclass(frozen=True)
class Refitted:
    """Draws that stand for the true values, and how to report them."""

    generated: Sampled
    text: str
    evidence: dict[str, Any]


@dataclass(frozen=True)
class _Use:
    """The entries of some effects that the second stage's rows depend on."""

    entries: Entries
    generated: Sampled
    stretched: tuple[str, ...] = ()  # held vectors whose spread was refitted
    bent: tuple[str, ...] = ()  # and those that the prior has bent

    @cached_property
    def positions(self) -> dict[str, Ints]:
        """Where each generated variable's values in use lie among all, laid end to end."""
        found, start = {}, 0
        for name, (_, picked) in self.entries.likelihood.picks.items():
            found[name] = start + self.generated.variables[name].entries
            start += len(picked)
        return found

    @cached_property
    def used(self) -> Ints:
        """The entries in use."""
        assert self.entries.owners is not None
        owners = self.entries.owners[np.concatenate(list(self.positions.values()))]
        return np.unique(owners[owners >= 0])

    @cached_property
    def owners(self) -> dict[str, Ints]:
        """For the variables that depend on the entries, each value's place in `used`, or -1."""
        assert self.entries.owners is not None
        whole = {name: self.entries.owners[at] for name, at in self.positions.items()}
        return {
            name: np.where(owners >= 0, np.searchsorted(self.used, owners), -1)
            for name, owners in whole.items()
            if owners.max() >= 0
        }

    @cached_property
    def links(self) -> predictors.RowEntries:
        """The entries of each row."""
        variables = self.generated.variables
        if any(not variables[n].by_row or variables[n].index.ndim != 1 for n in self.owners):
            raise Declined(f"{some(self.owners)} has no single entry for each row")
        by_row = np.stack([owners[variables[n].index] for n, owners in self.owners.items()])
        size = len(self.used)
        pairs = np.unique((np.arange(by_row.shape[1]) * size + by_row)[by_row >= 0])
        return predictors.RowEntries(pairs // size, pairs % size)

    def with_own_scales(self, covariates: Floats) -> "_Use":
        """Take the likelihood's scales from the data, and not from their posterior."""
        found = with_own_scales(self.entries, self.used, self.links.means(covariates))
        return replace(self, entries=found.entries, stretched=found.stretched, bent=found.bent)

    def values(self, nodes: Floats, held: Point) -> dict[str, Floats]:
        """Evaluate each generated variable's values in use (C, K) at the ``nodes``."""
        evaluate, wanted = self.entries.generated(held), np.concatenate([*self.positions.values()])
        table = np.column_stack([evaluate(node)[wanted] for node in nodes])
        ends = np.cumsum([len(at) for at in self.positions.values()])
        return dict(zip(self.positions, np.split(table, ends[:-1]), strict=True))


def on_grid(
    likelihood: Likelihood,
    generated: Sampled,
    covariates: Floats,
    absorbed: Sequence[Ints] = (),
    *,
    seed: int,
    log: WarningLog,
) -> Refitted:
    """Replace the prior by a law fitted to the rows in use, or raise `Declined`.

    ``covariates`` (n, c) are the second stage's terms that are not generated, and ``absorbed`` has
    the codes (n,) of each effect that it absorbs.
    """
    large = [name for name in likelihood.others if likelihood.point[name].size >= FEWEST_ENTRIES]
    uses = _find_uses(likelihood, generated, large)
    try:
        return _replace_prior(uses, covariates, absorbed, seed, log)
    except Declined:
        if not any(name in use.entries.names for name in large for use in uses):
            raise
    # A companion that hardly varies, such as a slope beside the intercept, has no law to find.
    return _replace_prior(_find_uses(likelihood, generated, []), covariates, absorbed, seed, log)


def _replace_prior(
    uses: Sequence[_Use], covariates: Floats, absorbed: Sequence[Ints], seed: int, log: WarningLog
) -> Refitted:
    generated = uses[0].generated
    uses = [use.with_own_scales(covariates) for use in uses]
    laws = [_fit(use, covariates, absorbed) for use in uses]
    doubts = [error for _, _, error in laws]
    cells = sum(len(variable.entries) for variable in generated.variables.values())
    count = int(np.clip(_DRAWS[2] // cells, *_DRAWS[:2]))
    draws: dict[str, Floats] = {}
    for number, (use, (placed, law, _)) in enumerate(zip(uses, laws, strict=True)):
        made = _draw(use, placed, law, count, stream(seed, 4, number))
        draws |= {n: values for n, values in made.items() if n in use.owners or n not in draws}
    names = [name for use in uses for name in use.owners]
    if max(doubts) > _SOME_DOUBT:
        log.warn(
            f"The first stage says little about how widely {some(names)} varies, as with a weak "
            "instrument, so the intervals may cover too rarely. Give it more data for each entry."
        )
    if bent := [name for use in uses for name in use.bent]:
        log.warn(
            f"Without the prior of {some(names)}, the data refute the posterior of {some(bent)}, "
            "which the correction relies on, so the estimates may be biased. Let the model learn "
            "that prior's spread, give its mean the second stage's other terms, and sample again."
        )
    variables = {
        name: replace(variable, draws=draws[name], centre=draws[name].mean(axis=0))
        for name, variable in generated.variables.items()
    }
    return Refitted(
        replace(Sampled.ordered(variables), refitted=True),
        f"repooled: the likelihood of {some(names)} was tabulated, and the prior replaced by a law "
        "fitted to these rows, given the other terms",
        {"grid_nodes": max(len(placed.values) for placed, *_ in laws), "spread_error": max(doubts)},
    )


def _find_uses(likelihood: Likelihood, generated: Sampled, companions: Sequence[str]) -> list[_Use]:
    """Find each set of entries that has enough of them for a law; the rest keep their posterior."""
    waiting = sorted(likelihood.effects, key=lambda name: -likelihood.point[name].size)
    others, uses = list(likelihood.others), []
    while waiting and likelihood.point[waiting[0]].size >= FEWEST_ENTRIES:
        effect, *waiting = waiting
        free = [name for name in companions if name in others]
        entries = find_entries(likelihood, effect, [*waiting, *free])
        waiting = [name for name in waiting if name not in entries.names]
        others = [name for name in others if name not in entries.names]
        uses.append(_Use(entries, generated))
    uses = [use for use in uses if len(use.used) >= FEWEST_ENTRIES]
    if not uses:
        raise Declined(f"the rows use fewer than {FEWEST_ENTRIES} entries, too few for a law")
    if below := [name for name in likelihood.descendants if name in others]:
        raise Declined(f"{some(likelihood.effects)} reaches the data through {some(below)}")
    names = [name for use in uses for name in use.owners]
    if len(set(names)) < len(names):
        raise Declined(f"{some(dict.fromkeys(names))} combines several sets of effects")
    return uses


def _fit(use: _Use, covariates: Floats, absorbed: Sequence[Ints]) -> tuple[Placed, Law, float]:
    """Fit the law, and for a rate its Box-Cox power too: 0 or 1/3, whichever is the more likely.

    A lognormal's upper tail is too long for gamma rates, and makes the slope 3% too small.
    """
    fits, reasons = [], []
    for cube_root in (False, True) if is_positive(use.entries) else (False,):
        try:
            fits.append(_fit_on(place(use.entries, use.used, cube_root), use, covariates, absorbed))
        except Declined as reason:
            reasons.append(reason)
    if not fits:
        raise reasons[0]
    return max(fits, key=lambda fit: fit[0].log_peak + fit[1].objective)


def _fit_on(
    placed: Placed, use: _Use, covariates: Floats, absorbed: Sequence[Ints]
) -> tuple[Placed, Law, float]:
    """Fit the law given all that the second stage knows of each entry; also give its doubt."""
    entries, links = use.entries, use.links
    marginal = marginal_law(entries, placed)
    estimates = marginal.posterior @ placed.grid.points
    others = [predictors.absorbed_terms(c, links, estimates - estimates.mean(0)) for c in absorbed]
    # What a generated variable adds to its effect, and the variables that are not on this grid.
    for name, values in use.values(placed.centre[None], {}).items():
        variable = use.generated.variables[name]
        if variable.by_row and variable.index.ndim == 1:
            known = values if name in use.owners else variable.centre[:, None]
            others.append(links.means(known[variable.index]))
    amounts = [predictors.log_precision(entries, placed, use.used), np.log(links.sizes)]
    family = TiltedLaws(placed.grid, predictors.design(links.means(covariates), amounts, others))
    if predictors.ENTRIES_PER_TERM * family.covariates.shape[1] > len(use.used):
        raise Declined(f"the second stage has too many terms for the entries of {some(use.owners)}")
    start = np.append(marginal.coefficients, family.start[len(marginal.coefficients) :])
    law = fit_law(family, placed.likelihood, start)
    if law is None or is_off_grid(law):
        raise undetermined(entries)
    law = _with_unequal_spread(law, placed.likelihood)
    # Before REML, which would widen an undetermined law until only the grid's ends held it.
    error = _check(use, placed, law)
    law = fit_law(law.family, placed.likelihood, law.coefficients, restricted_pull(law))
    if law is None or is_off_grid(law):
        raise undetermined(entries)
    return placed, law, error


def _with_unequal_spread(law: Law, likelihood: Floats) -> Law:
    """Let the effects' spread change with the covariates, without changing their mean's slopes."""
    entries, count = law.family.covariates.shape
    # Classes and shares have no separate spread, and one covariate already has its square.
    if not law.family.grid.start.any() or count < 2:
        return law
    for _ in range(min(entries // predictors.ENTRIES_PER_SQUARE, _MOST_PRODUCTS)):
        terms = np.column_stack([law.family.covariates, mean_by_spread(law)])
        wider = with_covariates(law, predictors.whiten(terms), likelihood)
        if wider is None or is_off_grid(wider):
            break
        before, law = law, loosened(wider, likelihood)
        if law.objective - before.objective < _LEAST_GAIN:
            break
    return law


def _check(use: _Use, placed: Placed, law: Law) -> float:
    """Decline a law that the data or the grid do not resolve; give the doubt in its variance."""
    doubts, points = [], placed.grid.points
    for name, values in use.values(placed.values, {}).items():
        if name in use.owners:
            owners = use.owners[name]
            prior = law.prior[owners[owners >= 0]]
            values = np.where(np.isfinite(values), values, 0.0)[owners >= 0]
            centred = values - np.einsum("jk,jk->j", prior, values)[:, None]
            covariance = (prior * centred).mean(axis=0) @ points
            direction = np.linalg.lstsq(law.variance(law.prior), covariance)[0]
            doubts.append(doubt(law, direction))
            if rounding_share(law, direction) > _MOST_ROUNDING:
                raise Declined(f"the data fix {name!r} more finely than a grid can")
    if not max(doubts) <= _MOST_DOUBT:
        raise undetermined(use.entries)
    return max(doubts)


def _draw(
    use: _Use, placed: Placed, law: Law, count: int, rng: np.random.Generator
) -> dict[str, Floats]:
    """Draw the generated values (count, C), over draws of the held unknowns and of the law."""
    entries, likelihood = use.entries, use.entries.likelihood
    assert entries.observers is not None
    names = [n for n in (*likelihood.effects, *likelihood.others) if n not in entries.names]
    cost = len(entries.observers) * len(placed.values)
    points = held_draws(likelihood, names, cost, use.stretched)
    # Opposite errors in the law go with the same held values, which keeps the two uncorrelated.
    each = 2 * ceil_div(int(np.clip(_LAWS[2] // law.prior.size, *_LAWS[:2])), 2 * len(points))
    errors = normal_noise(np.eye(len(law.root)), each * len(points), int(rng.integers(2**31)))
    levels = np.array_split(stratified_levels(count, len(use.used), rng), len(errors))
    pull = restricted_pull(law)
    draws: dict[str, list[Floats]] = {name: [] for name in use.positions}
    means: dict[str, list[Floats]] = {name: [] for name in use.owners}
    for number, held in enumerate(points):
        own = _refitted(use, placed, law, held, pull) if held else law
        which = range(number * each, (number + 1) * each)
        nodes = np.vstack([draw_nodes(own, law.root @ errors[r], levels[r]) for r in which])
        for name, table in use.values(placed.values, held).items():
            owners = use.owners.get(name, np.zeros(len(table), dtype=int))
            draws[name].append(table[np.arange(len(table)), nodes[:, owners]])
            if name in means:
                finite = np.where(np.isfinite(table), table, 0.0)
                means[name].append(np.einsum("ck,ck->c", own.posterior[owners], finite))
    for name, by_point in means.items():
        _refuse_entangled(name, np.array(by_point), names)
    return {name: np.vstack(parts) for name, parts in draws.items()}


def _refitted(use: _Use, placed: Placed, law: Law, held: Point, pull: Floats) -> Law:
    likelihood = relative_likelihood(use.entries.tabulate(placed.values, held, use.used))
    found = fit_law(law.family, likelihood, law.coefficients, pull, roughly=True)
    if found is None:
        raise undetermined(use.entries)
    return found


def _refuse_entangled(name: str, means: Floats, held: Sequence[str]) -> None:
    """Decline if the held unknowns, and so their prior, move the entries against each other."""
    relative = means - means.mean(axis=1, keepdims=True)
    if relative.var(axis=0).mean() > _MOST_HELD * relative.mean(axis=0).var():
        raise Declined(f"the data do not separate {name!r} from {some(held)}")
