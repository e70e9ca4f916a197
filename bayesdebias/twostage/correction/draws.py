"""First-stage quantities as the second stage sees them: a point estimate, and draws around it."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayesdebias.numerics import Floats, Ints, ceil_div, covariance_root, stream

Values = dict[str, Floats]


@dataclass(frozen=True)
class Variable:
    """The entries of one first-stage variable that the second stage uses."""

    draws: Floats  # (S, C)
    centre: Floats  # (C,), the point estimate
    index: Ints  # the entry of each row (n,), or an array in the variable's own shape
    entries: Ints  # (C,), flat positions in the whole variable
    dims: tuple[Hashable, ...]  # the id columns that it is matched on, if any
    by_row: bool

    @cached_property
    def mean(self) -> Floats:
        """The mean of the draws."""
        return self.draws.mean(axis=0)


@dataclass(frozen=True)
class Sampled:
    """Draws that are stored, in an order that depends only on their values."""

    variables: Mapping[str, Variable]
    order: Ints  # each draw's position in the user's own sequence
    additive: bool = True  # the draws are centred on the point estimates
    # They come from a law fitted to the effects, whose error multiplies a slope.
    refitted: bool = field(default=False, kw_only=True)

    @classmethod
    def ordered(cls, variables: Mapping[str, Variable]) -> "Sampled":
        """Sort the draws by their distance from the mean, so that thinning is also stratified."""
        key = np.zeros(1)
        for variable in variables.values():
            standard = variable.draws - variable.mean
            sd = np.sqrt(np.einsum("sj,sj->j", standard, standard) / len(standard))
            standard /= np.where(sd > 1e-12 * np.abs(variable.mean), sd, np.inf)
            # The signed sum only separates draws that mirror each other.
            key = key + np.einsum("sj,sj->s", standard, standard) + 0.1 * standard.sum(axis=1)
            del standard  # as large as the draws, which are about to be copied
        order = np.argsort(key, kind="stable")
        additive = all(np.array_equal(v.mean, v.centre) for v in variables.values())
        variables = {name: replace(v, draws=v.draws[order]) for name, v in variables.items()}
        return cls(variables, order, additive)

    @property
    def count(self) -> int:
        """The number of draws."""
        return len(self.order)

    @cached_property
    def point(self) -> Values:
        """The point estimates."""
        return {name: v.centre[v.index] for name, v in self.variables.items()}

    def values(self, which: slice, scale: float = 1.0, centred: bool = False) -> Values:
        """Give some draws (c, ...), with the noise's standard deviation times ``scale``."""
        made = {}
        for name, v in self.variables.items():
            draws = v.draws[which]
            if scale != 1:  # a bias in the draws grows with their variance
                draws = v.centre + scale * (draws - v.mean) + scale**2 * (v.mean - v.centre)
            made[name] = np.take(draws - v.centre if centred else draws, v.index, axis=1)
        return made

    def thinned(self, count: int) -> "Sampled":
        """Keep evenly spaced draws, moved to the mean of all but never outside their range."""
        if count >= self.count:
            return self
        kept = ((np.arange(count) + 0.5) * self.count / count).astype(int)
        variables = {}
        for name, v in self.variables.items():
            draws = v.draws[kept] + (v.mean - v.draws[kept].mean(axis=0))
            draws = np.clip(draws, v.draws.min(axis=0), v.draws.max(axis=0))
            variables[name] = replace(v, draws=draws)
        return replace(self, variables=variables, order=self.order[kept])

    def on_rows(self, rows: Ints) -> "Sampled":
        """Repeat or reorder the rows."""
        variables = {name: replace(v, index=v.index[rows]) for name, v in self.variables.items()}
        return replace(self, variables=variables)


@dataclass(frozen=True)
class Parametric:
    """Predictions from parameters that have a normal distribution."""

    predict: Callable[[Floats], Values]  # parameters (c, p) to values (c, ...)
    mean: Floats
    noise: Floats  # (S, p), in pairs of opposite sign
    additive: bool  # the predictions are linear in the parameters

    @property
    def count(self) -> int:
        """The number of draws."""
        return len(self.noise)

    @cached_property
    def point(self) -> Values:
        """The point estimates."""
        return {name: values[0] for name, values in self.predict(self.mean[None]).items()}

    def values(self, which: slice, scale: float = 1.0, centred: bool = False) -> Values:
        """Give some draws (c, ...), with the noise's standard deviation times ``scale``."""
        made = self.predict(self.mean + scale * self.noise[which])
        return {name: made[name] - self.point[name] for name in made} if centred else made

    def thinned(self, count: int) -> "Parametric":
        """Keep the first pairs of draws."""
        return self if count >= self.count else replace(self, noise=self.noise[: count + count % 2])

    def probes(self) -> tuple["Parametric", Floats]:
        """Give one small step along each parameter as the draws, and the steps' sizes."""
        sd = self.noise.std(axis=0)
        steps = np.where(sd > 0, 1e-3 * sd, 1e-8)
        return replace(self, noise=np.diag(steps)), steps


Generated = Sampled | Parametric


def normal_noise(cov: Floats, count: int, seed: int) -> Floats:
    """Draw centred normal noise whose mean, and if possible covariance, has no simulation error.

    A one-dimensional ``cov`` holds the variances of independent parameters.
    """
    half = stream(seed, 2).standard_normal((ceil_div(count, 2), len(cov)))
    if 2 * len(cov) <= len(half):
        half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    else:
        half /= np.sqrt((half**2).mean(axis=0))
    half = half * np.sqrt(cov) if cov.ndim == 1 else half @ covariance_root(cov).T
    return np.stack([half, -half], axis=1).reshape(-1, len(cov))
