"""The prior of the effects, and the few nodes that stand for it in every integral.

`read_prior` takes what the user gave, or makes the default. `EffectDistribution.rule` reduces it
to a `Quadrature`, which is all that the moments see of it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import eigh_tridiagonal

from bayesdebias._errors import InputError
from bayesdebias.bayes import Density, compile_density
from bayesdebias.data import check_size
from bayesdebias.differencing.model.design import DiscretePanel
from bayesdebias.differencing.model.family import LinkTable
from bayesdebias.numerics import Bools, Floats

MAX_GRID_POINTS = 100_000
# In units of the family's own noise. At four periods of a probit, narrower priors leave more bias
# when the effects lie far from zero, and wider ones when they lie near it.
_STATIC_WIDTH = 2.75
_DYNAMIC_WIDTH = 2.5
_FINE = 4000  # points that hold a continuous law; several times the most nodes
_TAIL = 1e-16  # the mass left out on each side
_CELLS = 2_000_000  # densities evaluated at a time
_MANY_UNITS = 2000  # with a density for each of more units, the points are thinned
_LOST_MASS = 0.02  # more than the midpoint rule loses on any density that it has located


class Grid:
    """A distribution of the effects on finitely many points.

    Parameters
    ----------
    points : array_like
        The values that an effect can take.
    weights : array_like, optional
        Their probabilities, up to a common factor; equal by default.

    Raises
    ------
    InputError
        If a point or weight is not finite, a weight is negative, or the lengths differ.
    """

    def __init__(self, points: Any, weights: Any = None) -> None:
        try:
            at = np.array(points, dtype=float, ndmin=1)
            mass = np.ones_like(at) if weights is None else np.array(weights, dtype=float, ndmin=1)
        except (TypeError, ValueError):
            raise InputError("A Grid's points and weights must be lists of numbers.") from None
        if at.ndim != 1 or at.shape != mass.shape or not len(at):
            raise InputError(
                "A Grid needs a flat list of points and one weight for each; got shapes "
                f"{at.shape} and {mass.shape}."
            )
        if not np.isfinite([at, mass]).all() or mass.min() < 0 or mass.max() == 0:
            raise InputError(
                "A Grid's points must be finite, and its weights finite, zero or more, and not "
                "all zero. Remove the entries that are not."
            )
        check_size("the number of grid points", len(at), MAX_GRID_POINTS, "Use a coarser grid.")
        self._points = at
        self._weights = mass / mass.sum()

    @property
    def points(self) -> Floats:
        """The values that an effect can take."""
        return self._points.copy()

    @property
    def weights(self) -> Floats:
        """Their probabilities, which sum to one."""
        return self._weights.copy()

    def __repr__(self) -> str:
        return (
            f"Grid({len(self._points):,} points, {self._points.min():g} to {self._points.max():g})"
        )


@dataclass(frozen=True)
class Quadrature:
    """Nodes (K,) and their weights: one row for all units, or a row for each."""

    nodes: Floats
    weights: Floats


@dataclass(frozen=True)
class EffectDistribution:
    """A distribution held as masses on many sorted points, averaged over units if they differ."""

    points: Floats
    mass: Floats
    discrete: bool
    description: str
    by_unit: Density | None = None

    def quantile(self, shares: Any) -> Floats:
        """Find the points below which the given shares of the mass lie."""
        return self.points[np.searchsorted(np.cumsum(self.mass)[:-1], shares)]

    def of_units(self, kept: Bools) -> "EffectDistribution":
        """Keep the densities of some of the units."""
        density = self.by_unit
        if density is None:
            return self
        own = replace(density, function=lambda points: [density.function(points)[0][:, kept]])
        return replace(self, by_unit=replace(own, count=int(kept.sum())))

    def rule(self, count: int, centre: float, width: float) -> Quadrature:
        """Make the Gaussian rule for this law in tanh((effect - centre) / width).

        The likelihood changes only near ``centre``, so in that variable the nodes gather where
        they are needed however wide the law is.
        """
        if count >= len(self.points):
            return self.on(self.points, self.mass)
        nodes, weights = _gauss(np.tanh((self.points - centre) / width), self.mass, count)
        nodes = centre + width * np.arctanh(np.clip(nodes, -1 + 1e-16, 1 - 1e-16))
        return self.on(np.clip(nodes, self.points[0], self.points[-1]), weights)

    def on(self, nodes: Floats, weights: Floats) -> Quadrature:
        """Share out the average law's weights among the units, by their densities."""
        if self.by_unit is None:
            return Quadrature(nodes, weights[None] / weights.sum())
        density = self.by_unit(nodes) + 1e-300
        density *= weights / density.mean(axis=0)
        return Quadrature(nodes, density / density.sum(axis=1, keepdims=True))


def normal_law(mean: float, sd: float) -> EffectDistribution:
    """Make a normal law."""
    z = np.linspace(-8.2, 8.2, _FINE)
    mass = np.exp(-(z**2) / 2)
    return EffectDistribution(
        mean + sd * z, mass / mass.sum(), False, f"normal, mean {mean:.3g}, sd {sd:.3g}"
    )


def read_prior(given: Any, table: LinkTable, design: DiscretePanel) -> EffectDistribution:
    """Read the prior, or centre a wide normal where the family's outcome changes."""
    if isinstance(given, EffectDistribution):  # as a refit passes it
        return given
    if given is not None:
        law = read_law(given, "prior", design.unit_means)
        if len(law.points) < 2:
            raise InputError("The prior needs at least two points; one would allow no effects.")
        return law
    centre, scale = table.spread()
    return normal_law(centre, (_DYNAMIC_WIDTH if design.rows.lags else _STATIC_WIDTH) * scale)


def read_law(given: Any, option: str, means: Callable[[], Any]) -> EffectDistribution:
    """Read a Grid, a PyMC distribution, or a function from the units' ``means()`` to either."""
    units = 1
    if callable(given):
        table = means()
        units = len(table)
        try:
            given = given(table)
        except Exception as error:
            raise InputError(
                f"The function passed as {option} failed ({type(error).__name__}: {error}). It "
                f"receives a DataFrame of each unit's means of {list(table.columns)}, and should "
                "return a PyMC distribution such as pm.Normal.dist(0.5 * means['x'], 2)."
            ) from error
    if isinstance(given, Grid):
        kept = given.weights > 0
        points, codes = np.unique(given.points[kept], return_inverse=True)
        mass = np.bincount(codes, given.weights[kept])
        return EffectDistribution(points, mass, True, f"grid of {len(points):,} points")
    density = compile_density(given, option)
    if density.count not in (1, units):
        raise InputError(
            f"{option} holds {density.count:,} distributions. Give one, or a function of the "
            "units' means that returns one for each unit."
        )
    points, mass = _discretise(density, option)
    mean = mass @ points
    low, high = EffectDistribution(points, mass, False, "").quantile([0.025, 0.975])
    where = "by unit" if density.count > 1 else f"mean {round(mean, 3) + 0.0:.3g}"
    description = f"{density.name}, {where}, 95% from {low:.2g} to {high:.2g}"
    by_unit = density if density.count > 1 else None
    return EffectDistribution(points, mass, density.discrete, description, by_unit)


def _discretise(density: Density, option: str) -> tuple[Floats, Floats]:
    """Find where the mass lies, then cover that range finely by the midpoint rule."""

    def average(points: Floats) -> Floats:
        pieces = np.array_split(points, 1 + len(points) * density.count // _CELLS)
        return np.concatenate([density(piece).mean(axis=0) for piece in pieces])

    if density.discrete:
        points = np.arange(-1000.0, 1001.0)
        mass = average(points)
    else:
        count = _FINE if density.count <= _MANY_UNITS else _FINE // 8
        low = -1e5
        high = 1e5
        centre = 0.0
        for _ in range(3):
            edges = np.linspace(np.arcsinh(low - centre), np.arcsinh(high - centre), count + 1)
            middle = (edges[1:] + edges[:-1]) / 2
            points = centre + np.sinh(middle)
            mass = average(points) * np.cosh(middle) * (edges[1] - edges[0])
            if not mass.any():
                break
            least = _TAIL * mass.sum()
            inside = np.flatnonzero((np.cumsum(mass) > least) & (mass[::-1].cumsum()[::-1] > least))
            low, high = centre + np.sinh(edges[[max(inside[0] - 1, 0), min(inside[-1] + 2, count)]])
            centre = points[np.searchsorted(np.cumsum(mass), mass.sum() / 2)]
    if not abs(mass.sum() - 1) < _LOST_MASS:
        raise InputError(
            f"The density of {option} integrates to {mass.sum():.3g}, not 1: it is improper, or "
            "too narrow or too far from zero to locate. Pass a proper distribution or a bd.Grid."
        )
    kept = mass > 1e-6 * _TAIL
    return points[kept], mass[kept] / mass[kept].sum()


def _gauss(points: Floats, mass: Floats, count: int) -> tuple[Floats, Floats]:
    """Find the Gaussian rule of a discrete law by Lanczos steps (Golub and Welsch 1969)."""
    basis = np.empty((count + 1, len(points)))
    basis[0] = np.sqrt(mass)
    diagonal = []
    beside = []
    for step in range(count):
        vector = points * basis[step]
        diagonal.append(vector @ basis[step])
        for _ in range(2):
            vector -= (basis[: step + 1] @ vector) @ basis[: step + 1]
        beside.append(np.linalg.norm(vector))
        if beside[-1] < 1e-13:
            break
        basis[step + 1] = vector / beside[-1]
    nodes, vectors = eigh_tridiagonal(np.array(diagonal), np.array(beside[:-1]))
    return nodes, vectors[0] ** 2
