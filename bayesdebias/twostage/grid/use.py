"""Which sets of effects go on a grid, and which of their entries the second stage uses."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesdebias._errors import some
from bayesdebias.bayes import Likelihood
from bayesdebias.numerics import Floats, Ints
from bayesdebias.twostage.correction.draws import Sampled
from bayesdebias.twostage.grid import predictors
from bayesdebias.twostage.grid.entries import Declined, Entries, Point, find_entries

FEWEST_ENTRIES = 20


@dataclass(frozen=True)
class Use:
    """The entries of some effects that the second stage's rows depend on."""

    entries: Entries
    generated: Sampled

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

    def values(self, nodes: Floats, held: Point) -> dict[str, Floats]:
        """Evaluate each generated variable's values in use (C, K) at the ``nodes``."""
        evaluate, wanted = self.entries.generated(held), np.concatenate([*self.positions.values()])
        table = np.column_stack([evaluate(node)[wanted] for node in nodes])
        ends = np.cumsum([len(at) for at in self.positions.values()])
        return dict(zip(self.positions, np.split(table, ends[:-1]), strict=True))


def find_uses(likelihood: Likelihood, generated: Sampled, companions: Sequence[str]) -> list[Use]:
    """Find each set of entries that has enough of them for a law; the rest keep their posterior."""
    waiting = sorted(likelihood.effects, key=lambda name: -likelihood.point[name].size)
    others, uses = list(likelihood.others), []
    while waiting and likelihood.point[waiting[0]].size >= FEWEST_ENTRIES:
        effect, *waiting = waiting
        free = [name for name in companions if name in others]
        entries = find_entries(likelihood, effect, [*waiting, *free])
        waiting = [name for name in waiting if name not in entries.names]
        others = [name for name in others if name not in entries.names]
        uses.append(Use(entries, generated))
    uses = [use for use in uses if len(use.used) >= FEWEST_ENTRIES]
    if not uses:
        raise Declined(f"the rows use fewer than {FEWEST_ENTRIES} entries, too few for a law")
    if below := [name for name in likelihood.descendants if name in others]:
        raise Declined(f"{some(likelihood.effects)} reaches the data through {some(below)}")
    names = [name for use in uses for name in use.owners]
    if len(set(names)) < len(names):
        raise Declined(f"{some(dict.fromkeys(names))} combines several sets of effects")
    return uses
