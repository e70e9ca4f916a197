"""Orthogonalized scores, averages and moments of a user's model, for a block of units."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesdebias._errors import IdentificationError, InputError, some
from bayesdebias.data import check_size
from bayesdebias.numerics import Floats, group_sums
from bayesdebias.orthogonal.theorem.discrete import DiscreteExpansion
from bayesdebias.orthogonal.theorem.gaussian import GaussianExpansion
from bayesdebias.orthogonal.theorem.models import Block, GaussianModel, Named, call, expand
from bayesdebias.orthogonal.theorem.orthogonalize import Expansion, SingularBasisError
from bayesdebias.orthogonal.theorem.quadrature import MAX_POINTS, grid_points

MAX_DERIVATIVES = 500
MAX_COVARIANCE = 500
_CELLS = 400_000  # per working array, which then stays in the cache
TRIAL_UNITS = 8
_MAX_LEVEL = 30


def expand_model(model: Any, block: Block, theta: Mapping[str, float], order: int) -> Expansion:
    """Expand the model around the block's effects."""
    kind = GaussianExpansion if isinstance(model, GaussianModel) else DiscreteExpansion
    with np.errstate(all="ignore"):
        return kind(model, block, theta, order)


def units_per_block(model: Any, rows: int, order: int) -> int:
    """Refuse an order that is too large, and size the blocks for one that is not."""
    size = math.comb(len(model._effects) + order, order)
    remedy = "Lower the order, or make units with fewer effects."
    check_size("the number of derivatives per unit", size - 1, MAX_DERIVATIVES, remedy)
    width = rows * len(getattr(model, "_values", model._outcomes))
    if getattr(model, "_full", False):
        check_size("the size of a unit's covariance", width, MAX_COVARIANCE, "Use shorter units.")
        width *= width
    return max(_CELLS // max(size * size, width * max(size, len(model._start))), 1)


@contextmanager
def naming_units(labels: Sequence[Any]) -> Iterator[None]:
    """Name the units for which Σ_ww is singular, and keep floating-point noise inside."""
    try:
        with np.errstate(all="ignore"):
            yield
    except SingularBasisError as error:
        named = some(labels[unit] for unit in np.unique(error.units)[:3])
        raise IdentificationError(
            f"Σ_ww is singular for some units, such as {named}: {error}"
        ) from None


def scores(at: Expansion) -> Floats:
    """Orthogonalize the score for θ, for which b_q is zero."""
    u, drift = at.score()
    return at.orthogonalize(u, lambda: drift)


@dataclass(frozen=True)
class UserMoments:
    """A user's function of (theta, eta, x), averaged over a unit's rows, or with y too, summed."""

    function: Callable[..., Any]
    average: bool
    names: tuple[str, ...] = ()
    level: int | None = None  # of the integration rule; None if the function never reads y

    def prepared(self, at: Expansion) -> "UserMoments":
        """Learn the function's outputs, and how finely it must be integrated over y."""
        arguments = self._arguments(at, None, at.block, at.block.y)
        moments = replace(self, names=tuple(self._outputs(arguments)))
        if self.average or not arguments[3].used:
            return moments
        if isinstance(at, DiscreteExpansion) or at.ring.order == 0:
            return replace(moments, level=0)
        trial = expand_model(at.model, spaced(at.block, TRIAL_UNITS), at.theta, at.ring.order)
        return replace(moments, level=moments._settled_level(trial))

    def evaluate(self, at: Expansion) -> Floats:
        """Compute u*_q for each unit."""
        u = self.series(at, None, at.block, at.block.y)[0]
        if self.level is None:  # Σ_wu is zero, and b_q is the function's own derivative
            return at.orthogonalize(u, lambda: -self.series(at, "eta", at.block, at.block.y))
        return at.orthogonalize(u, lambda: self._drift(at, self.level or 0))

    def series(self, at: Expansion, vary: str | None, block: Block, y: Any) -> Floats:
        """Evaluate the function, as coefficients (monomials, n, outputs)."""
        columns = []
        for name, value in self._outputs(self._arguments(at, vary, block, y)).items():
            series = expand(value, at.ring, block.rows.shape, f"The value of {name!r}")
            whole = self.average or getattr(value, "shape", ())[-1:] in ((), (1,))
            columns.append(series.mean(axis=2) if whole else series.sum(axis=2))
        return np.stack(columns, axis=2)

    def _settled_level(self, at: Expansion) -> int:
        """Find the coarsest rule for normal outcomes that finer ones confirm, two if they fit."""
        size = at.block.y.shape[1]
        levels = [n for n in range(1, _MAX_LEVEL) if grid_points(size, n) <= MAX_POINTS]
        found = []
        for level in levels:
            found.append(self._drift(at, level))
            if level == 2:
                # Some entries are zero, so errors are judged against the terms that were summed.
                tolerance = 1e-8 * self._drift(at, level, np.abs).max(axis=1, keepdims=True)
                terms = np.abs(self.series(at, "eta", at.block, at.block.y))
                tolerance += 1e-12 * terms.max(axis=1, keepdims=True)
            for back in (2, 1) if level == levels[-1] else (2,):
                rough = np.array(found[-1 - back : -1])
                if level > back and (np.abs(rough - found[-1]) <= tolerance).all():
                    return level - back
        raise InputError(
            f"The moments cannot be integrated accurately over a unit's {size} normal outcomes. "
            "Use polynomials of low degree in the outcome, or score fewer rows per unit."
        )

    def _drift(self, at: Expansion, level: int, each: Any = np.asarray) -> Floats:
        """Expand the mean of u(y; η) - u(y; η + a) under η + a, which is Σ_wu - b_q."""
        total: Any = 0.0
        for units, weights, y in at.outcomes(level, vary=True):
            block = at.block.take(units)
            gap = self.series(at, None, block, y) - self.series(at, "eta", block, y)
            weights = weights[..., None]
            gap = at.ring.multiply(weights, gap) if len(weights) > 1 else weights * gap
            total += group_sums(each(np.hstack(list(gap))), units, len(at.block.units))
        return np.array(np.hsplit(total, at.ring.size))

    def _arguments(self, at: Expansion, vary: str | None, block: Block, y: Any) -> list[Named]:
        arguments = at.arguments(vary, block)
        model = at.model
        rows = block.rows.shape[1]
        if self.average:
            return arguments
        if isinstance(at, DiscreteExpansion):
            y = model._value_array[y.astype(np.int64)]
            y = y.astype(float) if y.dtype.kind in "biu" else y
        columns = {name: y[:, j * rows : (j + 1) * rows] for j, name in enumerate(model._outcomes)}
        return [*arguments, Named(columns, "outcomes")]

    def _outputs(self, arguments: Sequence[Named]) -> dict[str, Any]:
        found = call(self.function, arguments)
        stem = "target" if self.average else "moment"
        if isinstance(found, list | tuple):
            found = {f"{stem}[{j}]": value for j, value in enumerate(found)}
        elif not isinstance(found, Mapping):
            found = {stem: found}
        if not found:
            raise InputError(f"The {stem} function returned nothing. Return a dict of arrays.")
        return {str(name): value for name, value in found.items()}


def spaced(block: Block, count: int) -> Block:
    """Take a few units from across a block."""
    return block.take(np.unique(np.linspace(0, len(block.units) - 1, count).astype(int)))
