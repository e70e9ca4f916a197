"""A normal first stage, refitted without its prior.

With residuals r and design X at the posterior mean, both standardised, the unknowns move by
K r = (X'X)⁻X'r. Their error is K times the observations' errors.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from bayesdebias._errors import some
from bayesdebias.bayes import FEW_ENTRIES, Likelihood, NotLinear, TooDense
from bayesdebias.numerics import Bools, Floats, Ints
from bayesdebias.twostage.grid import Declined
from bayesdebias.twostage.priors.least_squares import (
    MAX_CORE,
    CoreTooLarge,
    SparseLeastSquares,
    factorise,
)

FEWEST_DEGREES = 20  # of freedom, for residuals to say more about a scale than the model does
_ENOUGH_ENTRIES = 30  # determined ones, that can carry a second stage whatever else is open
_SETTLED = 0.02  # the relative change in a variance component at which refitting stops
_MOST_REFITS = 12

Point = Mapping[str, Floats]


@dataclass(frozen=True)
class FreedFit:
    """Least squares on the observations, and on the priors that count as noise."""

    likelihood: Likelihood
    freed: tuple[str, ...]  # the unknowns that are estimated; the rest stay at their posterior
    sets: tuple[str, ...]  # those of them that are sets of effects, not parameters
    factors: tuple[str, ...]  # the observed variables, then the effects that keep their prior
    factor_of_row: Ints
    row_weights: Floats  # one, unless the scales were re-estimated
    design: sparse.csr_array
    solver: SparseLeastSquares

    @property
    def kept(self) -> tuple[str, ...]:
        """The sets of effects that keep their prior."""
        return self.factors[len(self.likelihood.observed) :]

    @cached_property
    def move(self) -> Floats:
        """The step from the posterior mean to the estimate."""
        return self.solver.solve(self.residuals_at(self.likelihood.point)[0])

    @cached_property
    def residuals(self) -> Floats:
        """The standardised residuals at the estimate."""
        return self.residuals_at(self.likelihood.point)[0] - self.design @ self.move

    @cached_property
    def leverage(self) -> Floats:
        """The weight of each row in its own fitted value."""
        return self.solver.paired(self.design, self.design).clip(0, 1)

    @cached_property
    def degrees(self) -> Floats:
        """Each factor's residual degrees of freedom."""
        return np.bincount(self.factor_of_row, 1 - self.leverage)

    @cached_property
    def dispersion(self) -> Floats:
        """Each factor's residual variance over the model's, or one if there are few residuals."""
        squares = np.bincount(self.factor_of_row, self.residuals**2)
        return np.where(self.degrees >= FEWEST_DEGREES, squares / self.degrees.clip(1), 1.0)

    @cached_property
    def is_stated(self) -> Bools:
        """Whether each factor's scale is a number that the model gives, and not an unknown."""
        return np.array([self.likelihood.states_scale(name) for name in self.factors])

    def residuals_at(self, point: Point) -> tuple[Floats, Floats]:
        """Give each row's standardised residual, and its scale."""
        parts = [self.likelihood.residuals(name, point) for name in self.factors]
        residuals, scales = (np.concatenate(one) for one in zip(*parts, strict=True))
        return residuals * self.row_weights, scales

    def moved(self, point: Point, step: Floats) -> dict[str, Floats]:
        """Add a step (p,) to the freed unknowns."""
        columns = _columns(self.likelihood, self.freed)
        steps = {n: point[n] + step[columns[n]].reshape(point[n].shape) for n in self.freed}
        return {**point, **steps}


def fit_freed(likelihood: Likelihood, entries: Mapping[str, Ints]) -> FreedFit:
    """Free every set of effects, unless that leaves the ``entries`` in use undetermined.

    Classes nested in schools do: freed, they would absorb the schools. They then keep their prior,
    and count as noise.
    """
    if not all(map(likelihood.is_normal, likelihood.observed)):
        raise Declined("the likelihood is not normal")
    try:
        keepable = _keepable(likelihood)
        choices = (itertools.combinations(keepable, k) for k in range(len(keepable) + 1))
        for kept in itertools.chain.from_iterable(choices):
            fit = _fit(likelihood, kept, keepable)
            if _determines(fit, entries):
                return _with_refitted_scales(fit) if kept else fit
    except NotLinear:
        raise Declined("the observations' mean is not linear in the effects") from None
    except (TooDense, CoreTooLarge):
        raise Declined(f"more than {MAX_CORE:,} effects are linked to one another") from None
    raise Declined(f"the data alone do not determine {some(list(entries))}")


def determined(fit: FreedFit, slopes: sparse.csr_array) -> Bools:
    """Find the entries that the data fix, up to one common level; ``slopes`` is their Jacobian.

    Those move alike along every open direction, as the firms of one connected set do.
    """
    moves = slopes @ fit.solver.open_directions
    tolerance = 1e-7 * (abs(slopes) @ np.abs(fit.solver.open_directions)).max(initial=0)
    ordered = np.sort(moves[:, 0])
    alike = np.searchsorted(ordered, ordered + tolerance, side="right") - np.arange(len(ordered))
    level = moves[np.argsort(moves[:, 0])[np.argmax(alike)]] if alike.max() > 1 else 0.0
    return np.asarray((np.abs(moves - level) <= tolerance).all(axis=1))


def slopes_of(fit: FreedFit) -> dict[str, sparse.csr_array] | None:
    """Differentiate the generated variables by the freed unknowns, if they are linear in them."""
    try:
        return fit.likelihood.generated_slopes(fit.freed)
    except (NotLinear, TooDense):
        return None


def _determines(fit: FreedFit, entries: Mapping[str, Ints]) -> bool:
    """Tell whether most of the entries that were observed at all are determined."""
    likelihood, slopes = fit.likelihood, slopes_of(fit)
    if slopes is None:  # then judge the effects themselves
        columns = _columns(likelihood, fit.freed)
        units = sparse.eye_array(fit.design.shape[1], format="csr")
        used = [units[columns[name]] for name in likelihood.effects]
    else:
        used = [slopes[name][at] for name, at in entries.items()]
    unseen = abs(fit.design).sum(axis=0) == 0
    for rows in used:
        seen = np.count_nonzero(abs(rows) @ unseen == 0)
        needed = max(seen / 2, min(_ENOUGH_ENTRIES, rows.shape[0] / 2))
        if np.count_nonzero(determined(fit, rows)) < needed:
            return False
    return 2 * fit.solver.pinned <= max(_size(likelihood), 2)


def _fit(likelihood: Likelihood, kept: Sequence[str], keepable: Sequence[str]) -> FreedFit:
    factors = (*likelihood.observed, *kept)
    used = [*likelihood.parents(factors), *likelihood.behind(likelihood.names), *kept]
    others = [name for name in dict.fromkeys(used) if name not in likelihood.effects]
    freed = list(likelihood.effects)
    parts = [likelihood.design(name, freed) for name in factors]
    linear = _is_linear(likelihood, freed)
    for name in sorted(others, key=lambda name: -likelihood.point[name].size):
        # A scale or a loading multiplies the effects, and so defines their units: it is held.
        if likelihood.point[name].dtype.kind != "f" or name not in [
            *likelihood.parents(factors),
            *kept,
        ]:
            continue
        try:
            wider = [likelihood.design(factor, [*freed, name]) for factor in factors]
        except NotLinear:
            continue
        if not linear or _is_linear(likelihood, [*freed, name]):
            freed.append(name)
            parts = wider
    large = max(FEW_ENTRIES, _size(likelihood) / 4)
    sets = [
        name
        for name in freed
        if name in (*likelihood.effects, *keepable) or likelihood.point[name].size >= large
    ]
    design = sparse.vstack(parts, format="csr")
    factor_of_row = np.repeat(np.arange(len(parts)), [part.shape[0] for part in parts])
    solver = factorise(design, [_columns(likelihood, freed)[name] for name in sets])
    weights = np.ones(len(factor_of_row))
    return FreedFit(
        likelihood, tuple(freed), tuple(sets), factors, factor_of_row, weights, design, solver
    )


def _is_linear(likelihood: Likelihood, unknowns: Sequence[str]) -> bool:
    try:
        likelihood.generated_slopes(unknowns)
    except (NotLinear, TooDense):
        return False
    return True


def _keepable(likelihood: Likelihood) -> list[str]:
    """List the other sets of effects that could count as noise: their prior describes them."""
    found = []
    for name in dict.fromkeys([*likelihood.others, *likelihood.descendants]):
        if likelihood.point[name].size < FEW_ENTRIES or not likelihood.is_normal(name):
            continue
        if name in likelihood.descendants or _is_random_effect(likelihood, name):
            found.append(name)
    return found


def _is_random_effect(likelihood: Likelihood, name: str) -> bool:
    """Tell effects from the coefficients of covariates, and from dummies under a vague prior."""
    draws = likelihood.draws(name)
    try:
        design = sparse.vstack([likelihood.design(one, [name]) for one in likelihood.observed])
    except NotLinear:
        return False
    if 4 * design.nnz > np.prod(design.shape, dtype=float):
        return False
    if draws is None:
        return not likelihood.states_scale(name)
    # Under a prior that describes them, their standardised squares average one.
    residuals, scales = likelihood.residuals(name, {})
    return bool(np.mean(residuals**2 + draws.var(axis=0).ravel() / scales**2) > 0.5)


def _with_refitted_scales(fit: FreedFit) -> FreedFit:
    """Re-estimate the variance components, whose posterior a wrong prior on the effects bends.

    This is Schall's (1991) iteration for restricted maximum likelihood, with the effects fixed.
    """
    sets = [_columns(fit.likelihood, fit.freed)[name] for name in fit.sets]
    for _ in range(_MOST_REFITS):
        change = np.where(fit.is_stated, 1.0, fit.dispersion.clip(0.1, 10))
        if np.abs(np.log(change)).max() < _SETTLED:
            break
        weights = change[fit.factor_of_row] ** -0.5
        design = (sparse.diags_array(weights) @ fit.design).tocsr()
        weights = weights * fit.row_weights
        fit = replace(fit, row_weights=weights, design=design, solver=factorise(design, sets))
    return fit


def _columns(likelihood: Likelihood, freed: Sequence[str]) -> dict[str, Ints]:
    ends = np.cumsum([likelihood.point[name].size for name in freed])
    return dict(zip(freed, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))


def _size(likelihood: Likelihood) -> int:
    return max(likelihood.point[name].size for name in likelihood.effects)
