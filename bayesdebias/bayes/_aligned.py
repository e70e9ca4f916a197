"""Draws in their model's own layout, which the user may have transposed, sorted or subset."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdebias.bayes._graphs import building
from bayesdebias.numerics import Floats, Ints


@dataclass(frozen=True)
class AlignedDraws:
    """A model's draws, looked up by variable."""

    model: Any
    dataset: xr.Dataset
    _layouts: dict[str, tuple[Ints, tuple[int, ...]]] = field(default_factory=dict)

    def __contains__(self, name: str) -> bool:
        return name in self.dataset

    def positions(self, name: str) -> Ints:
        """Give the flat position in the model's variable of each entry of its draws."""
        return self._layout(name)[0]

    def size(self, name: str) -> int:
        """Count the entries that the model's variable had when it was sampled."""
        return int(np.prod(self._layout(name)[1]))

    def draws(self, name: str) -> Floats:
        """Give the draws (S, ...); entries that the user dropped stand at the mean of the rest."""
        values = self.dataset[name].to_numpy()
        return self._arranged(name, values.reshape(values.shape[0] * values.shape[1], -1))

    def mean(self, name: str, dtype: str) -> Floats:
        """Give the posterior mean, rounded if the variable is whole; ones if it has no draws."""
        if name not in self.dataset:
            return np.ones(self._shapes[name], dtype)
        mean = self.dataset[name].to_numpy().mean(axis=(0, 1), dtype=float)
        mean = mean if dtype.startswith("float") else np.rint(mean)
        return np.asarray(self._arranged(name, np.reshape(mean, (1, -1)))[0], dtype)

    def labels(self, name: str, shape: tuple[int, ...]) -> dict[str, pd.Index] | None:
        """Give the labels along each dimension of a model's variable, if all have them."""
        dims = self.model.named_vars_to_dims.get(name, ())
        labels = {dim: self.model.coords.get(dim) for dim in dims}
        if not dims or [len(one or ()) for one in labels.values()] != list(shape):
            return None
        return {dim: pd.Index(one, tupleize_cols=False) for dim, one in labels.items()}

    def _arranged(self, name: str, flat: Floats) -> Floats:
        positions, shape = self._layout(name)
        if not np.array_equal(positions, np.arange(self.size(name))):
            full = np.full((len(flat), self.size(name)), flat.mean(), dtype=flat.dtype)
            full[:, positions] = flat
            flat = full
        return flat.reshape(-1, *shape)

    def _layout(self, name: str) -> tuple[Ints, tuple[int, ...]]:
        if name not in self._layouts:
            values = self.dataset[name]
            dims = list(values.dims[2:])
            declared = list(self.model.named_vars_to_dims.get(name, ()))
            order = declared if set(declared) == set(dims) else dims
            along = {dim: self._along(values, dim) for dim in dims}
            shape = tuple(along[dim][1] for dim in order)
            positions = np.arange(np.prod(shape, dtype=int)).reshape(shape)
            positions = positions.transpose([order.index(dim) for dim in dims])
            positions = positions[np.ix_(*(along[dim][0] for dim in dims))]
            self._layouts[name] = np.ravel(positions), shape
        return self._layouts[name]

    def _along(self, values: xr.DataArray, dim: Any) -> tuple[Ints, int]:
        """Place the draws' labels among the model's, or go by position if they are others."""
        labels = pd.Index(self.model.coords.get(dim) or (), tupleize_cols=False)
        if dim in values.coords and len(labels) and labels.is_unique:
            found = labels.get_indexer(values[dim].to_index())
            if (found >= 0).all():
                return found, len(labels)
        return np.arange(values.sizes[dim]), values.sizes[dim]

    @cached_property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        with building():
            return dict(self.model.eval_rv_shapes())
