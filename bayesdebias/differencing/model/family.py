"""A family as the estimator uses it: PyMC's probabilities, tabulated finely over the index.

Interpolating in the table is exact to about twelve digits and far quicker than the graph, and a
worker process needs only the array.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from bayesdebias._errors import InputError
from bayesdebias.bayes import Distribution, compile_family, threshold_model
from bayesdebias.numerics import Floats, Ints

LINKS = {
    "probit": "probit",
    "logit": "logit",
    "cloglog": "cloglog",
    "ordered_probit": "probit",
    "ordered_logit": "logit",
    "binomial": "logit",
}
USER_WRITTEN = "user-written"
_ERROR = 2e-12  # of interpolation, in a probability or its slope
_JUMP = 1e-4  # a larger change that the slopes do not explain is a discontinuity
_MOST_CELLS = 2_000_000  # 16 MB; a finer table would be slower to read than it is worth
_FLAT = 1e-20  # a slope below which the table need reach no further
_NOISE = 1e-7  # the rounding that a user's formula may leave in a probability
_CERTAIN = 0.999  # the probability that an extreme outcome must reach at the table's end
_NO_SLOPE = 1e-14  # the rounding in the slope of a probability that has stopped moving


@dataclass(frozen=True)
class LinkTable:
    """Probabilities and their derivatives (points, outcomes, channels), from -reach to reach."""

    cells: Floats
    reach: float

    @property
    def arguments(self) -> tuple[Floats, float, int]:
        """The table as the compiled loops take it."""
        return for_kernel(self.cells.reshape(len(self.cells), -1)), self.reach, self.cells.shape[2]

    @property
    def directions(self) -> Ints:
        """For each outcome, 1 if it grows ever likelier with the index, -1 if ever less, or 0."""
        slopes = self.cells[:, :, 1]
        return (slopes.min(axis=0) > -_NO_SLOPE).astype(int) - (slopes.max(axis=0) < _NO_SLOPE)

    @property
    def ordered(self) -> bool:
        """Whether the index moves the whole distribution one way, to certainty at both ends."""
        slopes = np.cumsum(self.cells[:, :-1, 1], axis=1)
        certain = self.cells[[0, -1], :, 0].max(axis=1).min() > _CERTAIN
        return bool(certain and (slopes.min() > -1e-12 or slopes.max() < 1e-12))

    @property
    def truncated(self) -> bool:
        """Whether a probability drops abruptly to zero, as 1 - p does once p rounds to 1."""
        p = self.cells[:, :, 0]
        return bool(((np.minimum(p[1:], p[:-1]) == 0) & (np.maximum(p[1:], p[:-1]) > 1e-30)).any())

    def spread(self) -> tuple[float, float]:
        """Find the centre and scale of the indices at which the outcome changes; probit: 0, 1."""
        speed = np.abs(np.cumsum(self.cells[:, :-1, 1], axis=1)).sum(axis=1)
        share = (np.cumsum(speed) - speed / 2) / speed.sum()
        index = np.linspace(-self.reach, self.reach, len(speed))
        low, centre, high = np.interp(special.ndtr([-1, 0, 1]), share, index)
        scale = float(f"{(high - low) / 2:.2g}")
        return round(centre / scale, 1) * scale + 0.0, scale

    def at(self, index: Floats, nodes: Floats, trials: int = 1) -> Floats:
        """Evaluate at index (n,) plus nodes, (K,) or (n, K): (n, outcomes, channels, K)."""
        from bayesdebias.differencing.model.interpolate import tabulate

        nodes = for_kernel(np.atleast_2d(nodes))
        flat = tabulate(*self.arguments, for_kernel(index), nodes, int(trials))
        return flat.reshape(len(index), -1, self.cells.shape[2], nodes.shape[1])


@dataclass(frozen=True)
class TabulatedFamily:
    """A distribution of the outcome given the index, with any further parameters."""

    name: str
    distribution: Distribution
    terms: tuple[str, ...]
    start: Floats
    tables: dict[bytes, LinkTable | None] = field(default_factory=dict)

    @property
    def size(self) -> int:
        """The number of possible outcomes."""
        return len(self.distribution.support)

    def table(self, theta: Floats) -> LinkTable | None:
        """Tabulate at the parameters that end ``theta``; None if they are not valid."""
        parameters = np.array(theta[len(theta) - len(self.terms) :], dtype=float)
        key = parameters.tobytes()
        if key not in self.tables:
            if len(self.tables) > 2 * len(parameters) + 1:
                del self.tables[next(iter(self.tables))]
            self.tables[key] = _tabulate(self.distribution, parameters)
        return self.tables[key]

    def valid_table(self, theta: Floats) -> LinkTable:
        """Tabulate, or refuse."""
        table = self.table(theta)
        if table is None:
            raise InputError(
                "The family must give probabilities that sum to one, with finite derivatives, "
                "and that change smoothly with the index. Check its formula "
                "and the values of its parameters."
            )
        return table


def builtin_family(name: str, shares: Floats, progress: bool) -> TabulatedFamily:
    """Make a named family; the categories' ``shares`` give starting values for the cuts."""
    quantile = special.logit if LINKS[name] == "logit" else special.ndtri
    cuts = 1.5 * quantile(np.cumsum(shares)[:-1] / np.sum(shares))
    terms = tuple(f"cut{j}" for j in range(2, len(shares)))
    distribution = threshold_model(LINKS[name], len(shares), progress)
    return TabulatedFamily(name.replace("_", " "), distribution, terms, cuts[1:] - cuts[0])


def custom_family(function: Callable[..., Any], parameters: Any, progress: bool) -> TabulatedFamily:
    """Make a family of the user's function, with starting values for its further arguments."""
    try:
        start = {str(k): np.array(v, dtype=float) for k, v in dict(parameters or {}).items()}
        valid = all(v.ndim <= 1 and v.size and np.isfinite(v).all() for v in start.values())
    except (TypeError, ValueError):
        valid = False
    if not valid or not isinstance(parameters, Mapping | None):
        raise InputError(
            "parameters must map each further argument of the family to its starting value, a "
            "number or a list of numbers, as in {'shape': 1.0}."
        )
    terms = tuple(
        f"{name}[{j}]" if value.ndim else name
        for name, value in start.items()
        for j in range(value.size)
    )
    flat = np.concatenate([np.empty(0), *(value.ravel() for value in start.values())])
    return TabulatedFamily(USER_WRITTEN, compile_family(function, start, progress), terms, flat)


def for_kernel(array: Floats, dtype: type = np.float64) -> Floats:
    """Give an array the one layout that the loops are compiled for."""
    return np.require(array, dtype, ["C", "W"])


def _tabulate(distribution: Distribution, parameters: Floats) -> LinkTable | None:
    """Widen the table until its tails are flat, or narrow it to where the family holds."""
    reach = 32.0
    while reach < 1024:
        ends = distribution.probabilities(reach * np.array([-1.0, 1, -2, 2]), parameters)
        if not (np.abs(ends[:2, :, 1]) > _FLAT).any() or np.isnan(ends[:, :, 0]).any():
            break
        reach *= 2
    cells = _refined(distribution, parameters, reach)
    while cells is None and reach > 4:  # rounding can spoil a formula far out in its tails
        reach /= 2
        cells = _refined(distribution, parameters, reach)
        if cells is not None and np.abs(cells[[0, -1], :, 1]).max() > 1e-5:
            return None
    return None if cells is None else LinkTable(cells, reach)


def _refined(distribution: Distribution, parameters: Floats, reach: float) -> Floats | None:
    """Halve the spacing until interpolation is accurate, or is held back by the noise."""
    points = 4097
    previous = np.inf
    while True:
        cells = distribution.probabilities(np.linspace(-reach, reach, points), parameters)
        p = cells[:, :, 0]
        if not np.allclose(p.sum(axis=1), 1, rtol=0, atol=_NOISE):
            return None
        broken = ~np.isfinite(cells)
        if broken.any():  # the log of a probability that has rounded to 0 or 1 has no gradient
            still = np.abs(np.gradient(p, axis=0)) < _NO_SLOPE
            cells = np.where(broken & still[:, :, None], 0.0, cells)
        if not np.isfinite(cells).all() or not cells[:, :, 1].any():
            return None
        # Six-point interpolation errs by at most this multiple of the sixth difference.
        error = 0.005 * np.abs(np.diff(cells[:, :, :2], 6, axis=0)).max()
        stalled = previous / 1.5 < error < _NOISE
        if error < _ERROR or stalled or 2 * cells.size > _MOST_CELLS:
            explained = (cells[1:, :, 1] + cells[:-1, :, 1]) * reach / (points - 1)
            smooth = np.abs(np.diff(p, axis=0) - explained).max() < _JUMP
            return np.ascontiguousarray(cells) if smooth else None
        points = 2 * points - 1
        previous = error
