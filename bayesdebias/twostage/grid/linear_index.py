"""Reading a linear index z't + x'b off a likelihood, from the ratios of its derivatives."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesdebias.bayes import support
from bayesdebias.numerics import Floats, Ints, safe_scale
from bayesdebias.twostage.grid.entries import Entries, Point
from bayesdebias.twostage.grid.feedback import Sequences
from bayesdebias.twostage.grid.placing import Placed, Scale, place
from bayesdebias.twostage.grid.predictors import typical_curvatures

_NUDGE = 1e-6
_TOLERANCE = 1e-3  # by which two ratios may differ, relative to their size, and be one number
_PROBES = (-0.37, 0.53)  # standardised effects at which the ratios are taken
_MOST_CELLS = 2e7  # observations times coefficients
_FEWEST_OBSERVATIONS = 30  # spare ones for each coefficient; with fewer, it needs its prior


@dataclass(frozen=True)
class LinearIndex:
    """The index of each of N observations, in units of its change ``along`` the effects."""

    used: Ints  # the entries that have observations
    rows: Ints  # (N,), positions among all observations
    owners: Ints  # (N,), positions in ``used``
    along: Floats  # (d,), a direction of the standardised effects
    loadings: Floats  # (N, d), z
    covariates: Floats  # (N, p), x
    weights: Floats  # (N,), the curvature of l in the index
    shapes: Mapping[str, tuple[int, ...]]  # the unknowns that make up b
    initial: Mapping[int, Floats]  # for each column of x that is a lag, every entry's first value

    def flat(self, values: Point) -> Floats:
        """Lay the coefficients end to end (..., p)."""
        parts = [(values[name], len(shape)) for name, shape in self.shapes.items()]
        return np.hstack([v.reshape(*v.shape[: v.ndim - axes], -1) for v, axes in parts])

    def shaped(self, flat: Floats) -> dict[str, Floats]:
        """Part coefficients (..., p) into their unknowns."""
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes.values()])
        parts = zip(self.shapes.items(), np.split(flat, ends[:-1], axis=-1), strict=True)
        return {name: part.reshape((*flat.shape[:-1], *shape)) for (name, shape), part in parts}


@dataclass(frozen=True)
class _Slopes:
    """Derivatives (2, N) of the observations' log-likelihoods, with all entries at each probe."""

    entries: Entries
    scale: Scale
    rows: Ints

    @cached_property
    def along(self) -> Floats:
        """A direction that moves every observation, as it favours no axis or contrast."""
        return np.exp(-np.arange(self.scale.root.shape[1]))

    @cached_property
    def of_index(self) -> Floats:
        """L'."""
        return self.in_effects(self.along)

    def in_effects(self, direction: Floats) -> Floats:
        """Differentiate in the standardised effects."""
        return (self._terms({}, _NUDGE * direction) - self._base) / _NUDGE

    def in_unknown(self, name: str, direction: Floats) -> Floats:
        """Differentiate in a held unknown."""
        value = self.entries.likelihood.point[name]
        size = _NUDGE * float(safe_scale(np.abs(self.entries.draws(name) * direction).max()))
        return (self._terms({name: value + size * direction}, 0 * self.along) - self._base) / size

    def ratio(self, slopes: Floats) -> Floats:
        """Divide derivatives by l', by least squares over the probes, (N,)."""
        return (slopes * self.of_index).sum(axis=0) / safe_scale((self.of_index**2).sum(axis=0))

    def is_linear(self, slopes: Floats) -> bool:
        """Tell whether that ratio is the same at both probes, as it is for a term of the index."""
        misfit = slopes - self.ratio(slopes) * self.of_index
        return bool(np.linalg.norm(misfit) < _TOLERANCE * np.linalg.norm(slopes))

    @cached_property
    def _base(self) -> Floats:
        return self._terms({}, 0 * self.along)

    def _terms(self, held: Point, shift: Floats) -> Floats:
        terms = self.entries.terms(held)
        values = self.scale(np.add.outer(_PROBES, shift))
        return np.array([terms(value)[self.rows] for value in values])


def read_index(entries: Entries) -> tuple[LinearIndex, Placed] | None:
    """Find the coefficients that stand beside the effects in an index, if there are any."""
    observers = entries.observers
    assert observers is not None
    rows = np.flatnonzero(observers >= 0)
    used, owners = np.unique(observers[rows], return_inverse=True)
    room = min((len(rows) - len(used)) / _FEWEST_OBSERVATIONS, _MOST_CELLS / max(len(rows), 1))
    names = _candidates(entries, room)
    if not names:
        return None
    placed = place(entries, used)
    assert placed.scale is not None
    slopes = _Slopes(entries, placed.scale, rows)
    with np.errstate(invalid="ignore"):
        by_axis = [slopes.in_effects(axis) for axis in np.eye(len(slopes.along))]
        shapes = {name: entries.likelihood.point[name].shape for name in names}
        shapes = {n: shape for n, shape in shapes.items() if _is_coefficient(slopes, n, shape)}
        if not shapes or not all(map(slopes.is_linear, by_axis)):
            return None
    columns = [
        slopes.ratio(slopes.in_unknown(name, unit.reshape(shape)))
        for name, shape in shapes.items()
        for unit in np.eye(np.prod(shape, dtype=int))
    ]
    weights = index_weights(entries, placed, slopes.along)[rows]
    loadings = np.column_stack([slopes.ratio(one) for one in by_axis])
    sequences = Sequences(entries, slopes.of_index[0])
    found = {column: sequences.initial(x) for column, x in enumerate(columns)}
    initial = {column: first for column, first in found.items() if first is not None}
    x = np.column_stack(columns)
    index = LinearIndex(used, rows, owners, slopes.along, loadings, x, weights, shapes, initial)
    # Items that were chosen by earlier answers make the whole index follow, but no one column.
    if not initial and sequences.direction(x @ index.flat(entries.likelihood.point)):
        return None
    return index, placed


def index_weights(entries: Entries, placed: Placed, along: Floats) -> Floats:
    """Find each observation's information about its index, at a typical effect."""
    assert placed.scale is not None
    around = placed.scale(np.array([along, -along]))
    return np.abs(typical_curvatures(entries, placed.centre, around))


def _candidates(entries: Entries, room: float) -> list[str]:
    """List the unbounded unknowns of the likelihood, smallest first, up to ``room`` numbers."""
    likelihood = entries.likelihood
    if entries.kinds[0] in ("class", "shares"):
        return []
    names = [
        name
        for name in likelihood.parents(likelihood.observed)
        if name not in (*entries.names, *likelihood.effects)
        and likelihood.point[name].dtype.kind == "f"
        and support(likelihood, name) in ("", "zerosum")
        and likelihood.has_draws(name)
    ]
    names.sort(key=lambda name: likelihood.point[name].size)
    sizes = np.cumsum([likelihood.point[name].size for name in names])
    return [name for name, size in zip(names, sizes, strict=True) if size <= room]


def _is_coefficient(slopes: _Slopes, name: str, shape: tuple[int, ...]) -> bool:
    mixture = np.cos(np.arange(np.prod(shape, dtype=int))).reshape(shape)
    return slopes.is_linear(slopes.in_unknown(name, mixture))
