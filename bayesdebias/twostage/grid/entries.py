"""Splitting a likelihood into one factor for each entry, and tabulating the factors."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesdebias._errors import IdentificationError, some
from bayesdebias.bayes import Likelihood, support, terms_given, variables_given
from bayesdebias.numerics import Bools, Floats, Ints
from bayesdebias.twostage.grid.nodes import MOST_AXES

Point = Mapping[str, Floats]
Outputs = Callable[[Floats], Floats]  # from every entry's value (J, d) to many numbers

_MOST_CLASSES = 20
_POOLED_CELLS = 200_000  # draws enough to say roughly where the effects lie
_PROBES = 4
_CHECKS = 3


class Declined(IdentificationError):
    """A grid cannot serve this first stage; the message is a clause that says why."""


@dataclass(frozen=True)
class Part:
    """One unknown of the model, cut into entries."""

    name: str
    shape: tuple[int, ...]
    width: int  # how many of its numbers belong to each entry
    by_column: bool  # the entries run along its last axis
    kind: str  # "class", "shares", or PyMC's transform of a continuous variable

    @property
    def count(self) -> int:
        """The number of entries."""
        return int(np.prod(self.shape)) // self.width

    def split(self, values: Floats) -> Floats:
        """Rearrange values (S, *shape) by entry, (S, J, width)."""
        if self.by_column:
            return values.reshape(len(values), self.width, -1).transpose(0, 2, 1)
        return values.reshape(len(values), -1, self.width)

    def join(self, entries: Floats) -> Floats:
        """Put entries (J, width) in the unknown's own shape."""
        return (entries.T if self.by_column else entries).reshape(self.shape)


@dataclass(frozen=True)
class Entries:
    """Unknowns with a common set of entries, such as each school's intercept and slope."""

    likelihood: Likelihood
    parts: tuple[Part, ...]
    own_draws: Point = field(default_factory=dict)  # of held unknowns that were refitted
    data: Point = field(default_factory=dict)  # simulated values of the observed variables
    # Each entry's first values (J, m) of the covariates that follow its earlier outcomes.
    initial: Floats = field(default_factory=lambda: np.empty((0, 0)))

    @property
    def names(self) -> list[str]:
        """The unknowns."""
        return [part.name for part in self.parts]

    @property
    def count(self) -> int:
        """The number of entries, J."""
        return self.parts[0].count

    @property
    def kinds(self) -> list[str]:
        """The kind of each of an entry's d numbers."""
        return [part.kind for part in self.parts for _ in range(part.width)]

    @cached_property
    def pooled(self) -> Floats:
        """Posterior draws of all the entries together, (S J, d)."""
        columns = []
        for part in self.parts:
            draws = self.draws(part.name)
            # Sorted, so that the order of the draws cannot matter.
            order = np.argsort(draws.reshape(len(draws), -1).sum(axis=1), kind="stable")
            kept = order[:: max(1, len(draws) * self.count // _POOLED_CELLS)]
            columns.append(part.split(draws[kept]).reshape(-1, part.width))
        return np.hstack(columns).astype(float)

    @cached_property
    def probes(self) -> Floats:
        """A few possible values (P, d) of an entry; for a class, all of them."""
        if self.kinds[0] == "class":
            levels = np.arange(self.pooled.min(), self.pooled.max() + 1)
            if not 1 < len(levels) <= _MOST_CLASSES:
                raise Declined(f"{some(self.names)} is not one of 2 to {_MOST_CLASSES} classes")
            return levels[:, None]
        # Each column has its levels in another order, so that no two move together.
        steps = np.arange(1, _PROBES + 1)[:, None] * np.sqrt(2 + np.arange(len(self.kinds)) ** 3)
        levels = 0.2 + 0.6 * (steps * 0.618 % 1)
        if self.kinds[0] == "shares":
            return levels / levels.sum(axis=1, keepdims=True)
        return np.column_stack(list(map(np.quantile, self.pooled.T, levels.T)))

    @cached_property
    def observers(self) -> Ints | None:
        """Each observation's entry, -1 for none; None if some observation has several."""
        return find_owners(self.terms({}), self.probes, self.count)

    @cached_property
    def owners(self) -> Ints | None:
        """The same for each number of the generated variables, end to end."""
        return find_owners(self.generated({}), self.probes, self.count)

    def draws(self, name: str) -> Floats:
        """Give an unknown's draws (S, ...): its posterior's, unless it was refitted."""
        draws = self.own_draws[name] if name in self.own_draws else self.likelihood.draws(name)
        if draws is None:
            raise Declined(f"the draws lack {name!r}")
        return draws

    def moved(self, values: Point) -> "Entries":
        """Hold some other unknowns at new values."""
        point = {**self.likelihood.point, **values}
        return self._with(likelihood=replace(self.likelihood, point=point))

    def redrawn(self, draws: Point) -> "Entries":
        """Replace some other unknowns' draws."""
        return self._with(own_draws={**self.own_draws, **draws})

    def observing(self, data: Point) -> "Entries":
        """Replace the observed variables' values."""
        return self._with(data=data, initial=np.empty((0, 0)))

    def starting_from(self, initial: Floats) -> "Entries":
        """Record that some covariates follow earlier outcomes, with their first values."""
        return self._with(initial=initial)

    def initial_of(self, used: Ints) -> Floats:
        """Give those values (used, m), with no column if there are none."""
        return self.initial[used] if self.initial.size else np.empty((len(used), 0))

    def _with(self, **changes: Any) -> "Entries":
        new = replace(self, **changes)
        for found in ("pooled", "probes", "observers", "owners"):  # slow, and they do not change
            vars(new)[found] = getattr(self, found)
        return new

    def unknowns(self, entries: Floats) -> dict[str, Floats]:
        """Give the unknowns with each entry at its own value (J, d), or all at one value (d,)."""
        entries = np.broadcast_to(entries, (self.count, len(self.kinds)))
        pieces = np.split(entries, np.cumsum([part.width for part in self.parts])[:-1], axis=1)
        return {part.name: part.join(piece) for part, piece in zip(self.parts, pieces, strict=True)}

    def terms(self, held: Point) -> Outputs:
        """Give the log-likelihood of every observation, with the other unknowns ``held``."""
        partial = terms_given(self.likelihood, self.names, held, self.data)
        return lambda entries: np.concatenate(partial(self.unknowns(entries)))

    def generated(self, held: Point) -> Outputs:
        """Give the generated variables, end to end in the order of the likelihood's ``picks``."""
        likelihood = self.likelihood
        partial = variables_given(likelihood, self.names, held)

        def evaluate(entries: Floats) -> Floats:
            made = dict(zip(likelihood.names, partial(self.unknowns(entries)), strict=True))
            return np.concatenate([made[name][at] for name, at in likelihood.picks.values()])

        return evaluate

    def by_entry(self, terms: Floats) -> Floats:
        """Sum the observations' terms within each entry, (J,)."""
        assert self.observers is not None
        return np.bincount(self.observers + 1, terms, self.count + 1)[1:]

    def tabulate(self, nodes: Floats, held: Point, used: Ints) -> Floats:
        """Evaluate the log-likelihood (used, K) of some entries at each of the ``nodes`` (K, d)."""
        terms = self.terms(held)
        with np.errstate(invalid="ignore"):
            table = np.column_stack([self.by_entry(terms(node))[used] for node in nodes])
        table[~np.isfinite(table)] = -np.inf  # outside the model's range
        if np.isinf(table.max(axis=1)).any():
            raise Declined(f"no value on a grid of {some(self.names)} could give the data")
        return table


def find_entries(likelihood: Likelihood, effect: str, companions: Sequence[str]) -> Entries:
    """Find the entries of ``effect`` over which the likelihood factorises.

    Those of the ``companions`` that have the same entries join it, as far as a grid has room.
    """
    for part in _parts(likelihood, effect):
        found = Entries(likelihood, (part,))
        if not _factorises(found):
            continue
        for name in companions:
            joined = (
                Entries(likelihood, (*found.parts, other))
                for other in _parts(likelihood, name)
                if other.count == part.count
                and not {part.kind, other.kind} & {"class", "shares"}
                and len(found.kinds) + other.width <= MOST_AXES
            )
            found = next(filter(_factorises, joined), found)
        return found
    raise Declined(f"observations or generated values depend on several entries of {effect!r}")


def find_owners(outputs: Outputs, probes: Floats, count: int) -> Ints | None:
    """Find the one entry that each output depends on, or -1; None if some depend on several.

    Moving the entries whose index has bit k changes exactly the outputs whose owner has it, so
    log₂ J evaluations find them all. Several moves are tried, as two values can tie.
    """
    uniform = np.stack([outputs(probe) for probe in probes])
    owners, index = np.full(uniform.shape[1], -1), np.arange(count)
    for other in range(1, len(probes)):
        new = differ(uniform[other], uniform[0]) & (owners < 0)
        owners[new] = 0
        for bit in range((count - 1).bit_length() if new.any() else 0):
            moved = outputs(probes[other * (index >> bit & 1)])
            owners[new & differ(moved, uniform[0])] += 1 << bit
    if owners.max() >= count:
        return None
    rng = np.random.default_rng(0)  # a check that passes leaves no trace in the numbers
    for chosen in rng.integers(len(probes), size=(_CHECKS, count)):
        expected = np.take_along_axis(uniform, chosen[owners][None], axis=0)[0]
        if differ(outputs(probes[chosen]), expected).any():
            return None
    return owners


def differ(one: Floats, other: Floats) -> Bools:
    """Tell which numbers differ by more than rounding."""
    scale = np.median(np.abs(np.nan_to_num(other, posinf=0, neginf=0)))
    return ~np.isclose(one, other, rtol=1e-10, atol=1e-12 * scale, equal_nan=True)


def _factorises(entries: Entries) -> bool:
    return entries.observers is not None and entries.owners is not None


def _parts(likelihood: Likelihood, name: str) -> Iterator[Part]:
    """List the ways to cut an unknown into entries, smallest entries first."""
    value = likelihood.point[name]
    kind = "class" if value.dtype.kind in "biu" else support(likelihood, name)
    if kind == "simplex":
        yield Part(name, value.shape, value.shape[-1], False, "shares")
        return
    yield Part(name, value.shape, 1, False, kind)
    if value.ndim > 1 and kind != "class":
        for width, by_column in ((value.shape[-1], False), (value.shape[0], True)):
            if 1 < width <= MOST_AXES:
                yield Part(name, value.shape, width, by_column, kind)
