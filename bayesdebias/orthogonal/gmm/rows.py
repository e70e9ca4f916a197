"""A table as the units of a user's model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesdebias._errors import InputError, WarningLog, some
from bayesdebias.data import (
    Ids,
    Sample,
    _outcomes,
    encode_panel,
    match_labels,
    per_unit,
    select_rows,
)
from bayesdebias.numerics import Floats, Ints
from bayesdebias.orthogonal.theorem.models import Block, DiscreteModel
from bayesdebias.orthogonal.theorem.moments import units_per_block


@dataclass(frozen=True)
class UnitRows:
    """The rows that a model uses, sorted by unit."""

    model: Any
    sample: Sample
    ids: Ids
    named: bool  # by a column; otherwise each row is a unit, labelled by the table's index
    ordered: bool  # whether a time column orders each unit's rows
    x: dict[Any, Any]
    y: Floats  # (rows, outcomes)

    @property
    def counts(self) -> Ints:
        """The number of rows of each unit."""
        return np.bincount(self.ids.codes)

    def owners(self, effect: str) -> pd.Index:
        """Give, for each unit, the label of whoever has this effect."""
        column = self.model._effect_ids.get(effect)
        if column is None:
            return self.ids.labels
        ids = self.sample.ids(column)
        return ids.labels[per_unit(ids.codes, self.ids, f"The id {column!r}")]

    def blocks(self, rows: Ints, eta: Floats, order: int) -> list[Block]:
        """Arrange some rows, given in order, into blocks of units with equally many."""
        present, starts, counts = np.unique(
            self.ids.codes[rows], return_index=True, return_counts=True
        )
        blocks = []
        for length in np.unique(counts):
            members = np.flatnonzero(counts == length)
            size = units_per_block(self.model, length, order)
            for part in (members[i : i + size] for i in range(0, len(members), size)):
                at = rows[starts[part, None] + np.arange(length)]
                units = present[part]
                x = {name: values[at] for name, values in self.x.items()}
                y = self.y[at].transpose(0, 2, 1).reshape(len(part), -1)
                blocks.append(Block(units, at, x, y, eta[units]))
        return blocks


def read_rows(
    model: Any, data: Any, unit: Any, time: Any, more: dict[str, Any], log: WarningLog
) -> Sample:
    """Select the complete rows, in an order that the user's cannot affect."""
    if unit is None and time is not None:
        raise InputError("time orders the rows within a unit. Name the unit column too.")
    columns = {
        "unit": None if unit is None else [unit],
        "time": None if time is None else [time],
        "the model's outcome": model._outcomes,
        "the model's covariates": model._covariates,
        "the model's effects": list(model._effect_ids.values()),
    }
    sample = select_rows(data, log, columns=columns | more)
    if unit is None:
        return sample.sorted()
    if time is None and getattr(model, "_full", False) and sample.frame[unit].duplicated().any():
        raise InputError(
            "A covariance matrix needs the order of each unit's rows. Name the time column."
        )
    return encode_panel(sample, unit, time).sample


def make_units(model: Any, sample: Sample, unit: Any, time: Any, data: Any) -> UnitRows:
    """Encode the rows."""
    if unit is None:
        index = data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(len(sample.source))
        ids = Ids(np.arange(sample.nobs), index[sample.rows])
    else:
        ids = sample.ids(unit)
    x = {name: _covariate(sample, name) for name in model._covariates}
    if not isinstance(model, DiscreteModel):
        y = np.column_stack([_outcomes.continuous(sample.frame[n]) for n in model._outcomes])
        return UnitRows(model, sample, ids, unit is not None, time is not None, x, y)
    outcome = sample.frame[model._outcomes[0]]
    values = [int(v) if isinstance(v, bool | np.bool_) else v for v in model._values]
    codes = match_labels(
        outcome.astype(int) if outcome.dtype == bool else outcome, values, "values"
    )
    if (codes < 0).any():
        raise InputError(
            f"The outcome {outcome.name!r} holds {some(outcome[codes < 0].unique())}, but the "
            f"model has values={model._values}. List the outcome's values in the model."
        )
    return UnitRows(model, sample, ids, unit is not None, time is not None, x, codes[:, None])


def _covariate(sample: Sample, name: Any) -> Any:
    """Give numbers as floats, and labels as they are, for tests such as x["type"] == "solo"."""
    values = sample.frame[name]
    kind = getattr(values.dtype, "categories", values).dtype.kind
    return sample.numbers(name) if kind in "biuf" else values.to_numpy()
