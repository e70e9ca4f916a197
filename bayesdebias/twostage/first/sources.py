"""Opening whatever the user passed as ``first``, a table of estimates included."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from bayesdebias._errors import WarningLog
from bayesdebias.data import Sample
from bayesdebias.numerics import Dependence, Floats, Ints
from bayesdebias.twostage.correction.draws import Sampled, Variable
from bayesdebias.twostage.correction.estimates import Estimated
from bayesdebias.twostage.first import bind
from bayesdebias.twostage.first.bind import Bound
from bayesdebias.twostage.first.first_stage import FirstStage
from bayesdebias.twostage.first.tabulated import EstimateTable

# Draws are kept only for ArviZ's plots, so a long table gets few.
_SHOWN_CELLS, _SHOWN_DRAWS = 200_000, (4, 1000)


@dataclass(frozen=True)
class Tabulated:
    """A table of estimates beside the second stage's own."""

    table: EstimateTable
    description: str
    frame: pd.DataFrame
    seed: int
    cluster = None

    @property
    def names(self) -> list[str]:
        """What it offers."""
        return list(self.table.estimates)

    def needs(self, names: Sequence[str]) -> tuple[pd.DataFrame, list[Hashable]]:
        """Add columns that are missing wherever an estimate is."""
        at = self._positions
        found = {name: np.where(at >= 0, self.table.estimates[name][at], np.nan) for name in names}
        return self.frame.assign(**found), list(names)

    def point(self, name: str, sample: Sample) -> Floats:
        """Give one variable's point estimates."""
        return self.table.estimates[name][self._positions[sample.rows]]

    def bind(
        self,
        names: Sequence[str],
        sample: Sample,
        by_row: bool,
        dependence: Dependence,
        log: WarningLog,
    ) -> Bound:
        """Match the estimates to the rows."""
        entries, index = np.unique(self._positions[sample.rows], return_inverse=True)
        centres = {name: self.table.estimates[name] for name in names}
        variables = {
            name: Variable(
                c[None, entries], c[entries], index, entries, tuple(self.table.ids), True
            )
            for name, c in centres.items()
        }
        estimated = Estimated.like(
            Sampled(variables, np.arange(1)),
            centre=centres,
            variance={name: self.table.std_errors[name] ** 2 for name in names},
            seed=self.seed,
        )
        description = f"{self.description}, taken as independent of the second stage"
        return Bound(estimated, description, {"posterior": self._draws(estimated, entries)})

    def _draws(self, estimated: Estimated, entries: Ints) -> xr.Dataset:
        drawn = estimated.drawn(int(np.clip(_SHOWN_CELLS // len(entries), *_SHOWN_DRAWS)))
        ids = self.table.ids.iloc[entries]
        dim = ":".join(map(str, ids.columns))
        labels = ids.iloc[:, 0]
        for _, more in list(ids.items())[1:]:
            labels = labels.astype(str) + ":" + more.astype(str)
        values = np.asarray(labels if labels.dtype.kind in "iuf" else labels.astype(str).tolist())
        arrays = {n: (("chain", "draw", dim), v.draws[None]) for n, v in drawn.variables.items()}
        return xr.Dataset(arrays, {"chain": [0], "draw": np.arange(drawn.count), dim: values})

    @cached_property
    def _positions(self) -> Ints:
        return self.table.locate(self.frame)


Source = bind.Source | Tabulated


def open_first(
    first: object,
    variables: Mapping[str, object] | None,
    frame: pd.DataFrame,
    draws: int,
    seed: int,
    progress: bool,
    log: WarningLog,
) -> Source:
    """Wrap a first stage of any kind."""
    if isinstance(first, FirstStage) and first._table is not None and variables is None:
        return Tabulated(first._table, first._description, frame, seed)
    return bind.open_source(first, frame, draws, seed, progress, log, variables)
