"""New first stages on a grid: effects from the fitted law, and data from the model's likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesdebias._errors import InputError, WarningLog
from bayesdebias.bayes import draw_data
from bayesdebias.numerics import Floats
from bayesdebias.twostage.correction.draws import Sampled, Values
from bayesdebias.twostage.grid import FittedLaw, Refitted, replace_prior
from bayesdebias.twostage.grid.entries import Declined, Entries, Point
from bayesdebias.twostage.grid.held import held_names
from bayesdebias.twostage.grid.law import relative_likelihood
from bayesdebias.twostage.post.new_stage import NewFirstStage

# Powers of the fitted marginal law: priors from nearly flat to nine times as precise.
_TEMPERS = (0.1, 0.33, 1.0, 3.0, 9.0)
_COLLINEAR = 1e-3  # a smaller singular value would only fit the draws' own error


@dataclass(frozen=True)
class NewGridStage:
    """Draws true effects and new data, and repeats the grid's fit on them."""

    found: Refitted
    priors: Sequence["_UsersPrior"]

    @classmethod
    def of(cls, found: Refitted, given: Sampled) -> "NewGridStage | None":
        """Learn how the user's posterior follows the data; None if PyMC cannot draw new data."""
        if not all(map(_has_its_data, found.laws)):
            raise InputError(
                "The first stage's model has other data than when it was fitted, as after "
                "pm.set_data. Set the data back before calling check()."
            )
        if draw_data(found.laws[0].use.entries.likelihood, {}, np.random.default_rng(0)) is None:
            return None
        return cls(found, [_UsersPrior.of(fitted, given) for fitted in found.laws])

    def truth(self, rng: np.random.Generator) -> Values:
        """Draw the generated variables' true values, by row."""
        return self._by_row(self._unknowns(rng))

    def __call__(self, rng: np.random.Generator, signs: Floats) -> NewFirstStage:
        """Make one first stage; its errors are independent of the second's, whatever ``signs``."""
        found, unknowns = self.found, self._unknowns(rng)
        data = draw_data(found.laws[0].use.entries.likelihood, unknowns, rng)
        assert data is not None
        uses = [replace(one.use, entries=one.use.entries.observing(data)) for one in found.laws]
        log, seed = WarningLog(), int(rng.integers(2**31))
        new = replace_prior(uses, found.known, seed, log, quick=True).generated
        variables = dict(new.variables)
        for prior, use in zip(self.priors, uses, strict=True):
            means = prior.posterior_means(use.entries)
            variables |= {n: replace(variables[n], centre=mean) for n, mean in means.items()}
        plug_in = replace(new, variables=variables, refitted=False)
        return NewFirstStage(self._by_row(unknowns), plug_in, new, warnings=log.messages)

    def _unknowns(self, rng: np.random.Generator) -> Point:
        """Draw the effects from their laws, and the other unknowns from their posterior.

        The refit holds those where it did before, so it errs by as much as the real fit may have.
        """
        entries = self.found.laws[0].use.entries
        held = {name: entries.draws(name) for name in held_names(entries)}
        level = rng.random()
        unknowns = {name: draws[int(level * len(draws))] for name, draws in held.items()}
        for fitted in self.found.laws:
            unknowns |= fitted.use.entries.unknowns(_draw_entries(fitted, rng))
        return unknowns

    def _by_row(self, unknowns: Point) -> Values:
        whole = self.found.laws[0].use.entries.likelihood.generated(unknowns)
        return {n: whole[n][v.entries][v.index] for n, v in self.found.generated.variables.items()}


def _has_its_data(fitted: FittedLaw) -> bool:
    """Tell whether the model, which shares its data with the user's, still gives the same table."""
    try:
        table = fitted.use.entries.tabulate(fitted.placed.values, {}, fitted.use.used)
    except (Declined, ValueError, IndexError, AssertionError):
        return False
    return np.allclose(relative_likelihood(table), fitted.placed.likelihood)


def _draw_entries(fitted: FittedLaw, rng: np.random.Generator) -> Floats:
    """Draw every entry (J, d); those that no row uses follow the marginal law."""
    prior, use = fitted.law.prior, fitted.use
    nodes = rng.choice(prior.shape[1], use.entries.count, p=prior.mean(axis=0))
    below = np.cumsum(prior[:, :-1], axis=1) < rng.random((len(prior), 1))
    nodes[use.used] = below.sum(axis=1)
    return fitted.placed.values[nodes]


@dataclass(frozen=True)
class _UsersPrior:
    """The posterior means that the user's model would give on new data, without MCMC.

    They are a regression, fitted on the real data, on the posterior means under a range of
    priors, and on how far each covariate would move one of those.
    """

    fitted: FittedLaw
    tables: Values  # each generated variable's values (C, K) at the nodes
    slopes: Values

    @classmethod
    def of(cls, fitted: FittedLaw, given: Sampled) -> "_UsersPrior":
        tables = fitted.use.values(fitted.placed.values, {})
        tables = {n: np.where(np.isfinite(tables[n]), tables[n], 0.0) for n in fitted.use.owners}
        slopes = {
            name: np.linalg.lstsq(x, given.variables[name].centre, _COLLINEAR)[0]
            for name, x in _features(fitted, tables, fitted.placed.likelihood).items()
        }
        return cls(fitted, tables, slopes)

    def posterior_means(self, entries: Entries) -> Values:
        """Predict each generated variable's posterior means (C,) from new ``entries``."""
        table = entries.tabulate(self.fitted.placed.values, {}, self.fitted.use.used)
        features = _features(self.fitted, self.tables, relative_likelihood(table))
        return {
            name: np.clip(features[name] @ self.slopes[name], values.min(), values.max())
            for name, values in self.tables.items()
        }


def _features(fitted: FittedLaw, tables: Values, likelihood: Floats) -> Values:
    """Give the regressors (C, f) of each variable, all in that variable's own units."""
    mass = np.exp(fitted.placed.grid.log_mass)
    density = fitted.law.prior.mean(axis=0) / mass
    posteriors = [likelihood * mass * (density / density.max()) ** power for power in _TEMPERS]
    posteriors = [one / one.sum(axis=1, keepdims=True) for one in posteriors]
    features = {}
    for name, values in tables.items():
        owners = fitted.use.owners[name]
        means = np.column_stack([np.einsum("ck,ck->c", one[owners], values) for one in posteriors])
        plain = _TEMPERS.index(1.0)
        variance = (
            np.einsum("ck,ck->c", posteriors[plain][owners], values**2) - means[:, plain] ** 2
        )
        sd = means[:, plain].std()
        pulls = np.column_stack([np.ones(len(owners)), fitted.law.family.covariates[owners]])
        features[name] = np.column_stack([means, pulls * variance[:, None] / sd])
    return features
