"""The functions of W that the default learner can choose from."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial.chebyshev import chebvander
from scipy import linalg, stats
from scipy.spatial.distance import cdist
from scipy.special import expit

from bayesdebias.data import check_size
from bayesdebias.mixed.learner.adjustment import as_floats, check_cells, is_category
from bayesdebias.mixed.learner.index import index_inputs
from bayesdebias.numerics import Floats, Ints

MAX_VARIABLES = 5000
MAX_LEVELS = 1000
_REMEDY = "Use fewer, or pass a learner of your own."
SKETCH = 6  # columns per variable in the first, rough look at all of them
_MARGIN = 5  # of which these enter the surfaces
_COMMON_LEVEL = 0.03  # a category this frequent also gets a variable, and so can interact
_COMPONENTS = 300
_LANDMARKS = 120
_MEMO_CELLS = 10_000_000
_OWN_MEANS = 24  # a variable with no more values than this may have a free mean for each


class Term(NamedTuple):
    """A set of columns that enters or leaves the regression together.

    ``line`` and ``product`` are linear in one variable or in a product of several; ``curve`` and
    ``ranked`` are smooth in a variable or in its rank; ``surface`` is smooth in two and ``kernel``
    in several; ``box`` is one where each variable's rank times its side exceeds its cut;
    ``levels`` has a column per category; ``plane`` is linear in all variables; ``bends`` adds
    ``width`` curved columns for each of its own, and ``quadratic`` their squares and products;
    ``index`` is a logistic curve in the sum that its ``weights`` make of `index_inputs`.
    """

    kind: str
    variables: tuple[int, ...] = ()
    sides: tuple[float, ...] = ()
    cuts: tuple[float, ...] = ()
    width: int = 0
    weights: tuple[float, ...] = ()


@dataclass(frozen=True)
class Features:
    """W in a form that does not depend on its units. No target is used in making it."""

    values: Floats  # (v, n), standardised
    ranks: Floats  # (v, n), between 0 and 1; ties share one
    distinct: Ints  # each variable's number of values
    categories: Ints  # (c, n) codes
    levels: Ints
    components: Floats  # the leading principal axes of the values, (k, v)

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Features":
        """Encode an adjustment frame."""
        numbers = []
        codes = list[Ints]()
        common = []
        for _, column in frame.items():
            if not is_category(column):
                numbers.append(as_floats(column))
                continue
            coded = column.cat.codes.to_numpy(dtype=np.int32)
            shares = np.bincount(coded) / len(coded)
            if len(shares) == 2:
                numbers.append(coded)
                continue
            frequent = np.flatnonzero(shares >= min(_COMMON_LEVEL, shares.max()))[:33]
            codes.append(coded)
            common += [(coded, level) for level in frequent]
        count = len(numbers) + len(common)
        levels = np.array([c.max() + 1 for c in codes], int)
        check_variables(count)
        check_size("the number of adjustment categories", levels.sum(), MAX_LEVELS, _REMEDY)
        check_cells(len(frame), count)
        values, ranks = np.empty((2, count, len(frame)))
        distinct = np.empty(count, dtype=int)
        for j in range(count):
            raw = numbers[j] if j < len(numbers) else np.equal(*common[j - len(numbers)])
            values[j] = (raw - raw.mean()) / raw.std()
            ranks[j] = stats.rankdata(raw)
            distinct[j] = len(np.unique(raw))
        # Turned by their skewness, a variable and its negative break ties in the same way.
        own = np.einsum("jn,jn,jn->j", values, values, values) / len(frame)
        joint = values @ np.einsum("jn,jn->n", values, values) / len(frame)
        for j in np.flatnonzero(np.where(np.abs(own) > 1e-9, own, joint) < -1e-9).tolist():
            values[j] = -values[j]
            ranks[j] = len(frame) + 1 - ranks[j]
        ranks -= 0.5
        ranks /= len(frame)
        categories = np.array(codes, dtype=np.int32).reshape(len(codes), len(frame))
        return cls(values, ranks, distinct, categories, levels, _principal_axes(values))


def check_variables(count: int) -> None:
    """Refuse more adjustment variables than the default learner takes."""
    check_size("the number of adjustment variables", count, MAX_VARIABLES, _REMEDY)


class Memo:
    """The columns of the terms last used, up to a fixed number of cells."""

    def __init__(self) -> None:
        self._kept: dict[Term, Floats] = {}
        self._cells = 0

    def get(self, term: Term, make: Callable[[Term], Floats]) -> Floats:
        """Recall a term's columns, or make them."""
        columns = self._kept.pop(term, None)
        if columns is None:
            columns = make(term)
            self._cells += columns.size
            while self._kept and self._cells > _MEMO_CELLS:
                self._cells -= self._kept.pop(next(iter(self._kept))).size
        self._kept[term] = columns
        return columns


class Basis:
    """The terms' columns, (k, rows), on some rows; ``trained`` sets the scales for new rows."""

    def __init__(self, features: Features, rows: Ints, trained: "Basis | None" = None) -> None:
        self.features = features
        self.count = len(rows)
        values = features.values.take(rows, 1)
        self.ranks = features.ranks.take(rows, 1)
        self.categories = features.categories.take(rows, 1)
        self.low: Floats = values.min(axis=1, keepdims=True) if trained is None else trained.low
        self.span: Floats = (
            np.ptp(values, axis=1, keepdims=True) if trained is None else trained.span
        )
        self.waves: int = min(round(2 * len(rows) ** 0.3), 36) if trained is None else trained.waves
        # Lines run on beyond the training range, but one wild value must not run away with them.
        self.values = values.clip(self.low - self.span, self.low + 2 * self.span)
        self._made = Memo()
        self._kernels: dict[tuple[int, ...], tuple[Floats, Floats]] = (
            trained._kernels if trained else {}
        )

    def columns(self, term: Term) -> Floats:
        """Evaluate a term. Rougher columns are smaller, so one ridge penalty smooths them."""
        return self._made.get(term, self._evaluate)

    @cached_property
    def sketch(self) -> Floats:
        """Each variable's line and first few waves, (v, SKETCH, n)."""
        return self._sketch(slice(None), SKETCH)

    @cached_property
    def order(self) -> Ints:
        """Each variable's rows from lowest to highest."""
        return np.argsort(self.ranks, axis=1).astype(np.int32)

    def _evaluate(self, term: Term) -> Floats:
        which = list(term.variables)
        match term.kind:
            case "line" | "product":
                return self.values[which].prod(axis=0, keepdims=True)
            case "curve":
                span = self.span[which[0]]
                position = (self.values[which[0]] - self.low[which[0]]) / np.where(span, span, 1.0)
                return _smooth(position.clip(-0.15, 1.15), self.waves)
            case "ranked":
                distinct = int(self.features.distinct[which[0]])
                if distinct <= _OWN_MEANS:  # steps of one value can be rough, as with months
                    return (
                        _waves(self.ranks[which[0]], distinct) / np.arange(1, distinct + 1)[:, None]
                    )
                return _smooth(self.ranks[which[0]], self.waves)
            case "surface":
                first, second = self._sketch(which, _MARGIN) / np.arange(1, _MARGIN + 1)[:, None]
                return (first[:, None] * second).reshape(-1, self.count)
            case "kernel":
                landmarks, root = self._landmarks(term.variables)
                return root @ _gaussian(landmarks, self.values[which])
            case "box":
                signed = np.array(term.sides)[:, None] * self.ranks[which]
                return (signed > np.array(term.cuts)[:, None]).all(axis=0, keepdims=True) * 1.0
            case "bends":
                square = self.values[which, None].clip(-3, 3) ** 2 / 2
                waves = self._sketch(which, term.width + 1)[:, 2:]  # the first is nearly the line
                return np.concatenate([square, waves], axis=1).reshape(-1, self.count)
            case "quadratic":
                values = self.values[which].clip(-3, 3)
                first, second = np.triu_indices(len(which))
                return values[first] * values[second]
            case "index":
                inputs = index_inputs(self.values[which], self.ranks[which])
                return expit(np.array([term.weights]) @ inputs)
            case "levels":
                levels = np.arange(self.features.levels[which[0]])
                return (self.categories[which] == levels[:, None]) * 1.0
        return self.features.components @ self.values

    def _landmarks(self, variables: tuple[int, ...]) -> tuple[Floats, Floats]:
        """Pick the rows that carry a Gaussian kernel, and the matrix that turns it into a ridge."""
        if variables not in self._kernels:
            points = self.values[list(variables)]
            # Each is the row farthest from those before it, so that they cover the data.
            chosen = []
            distance = np.square(points).sum(axis=0)
            tilt = 1 + 1e-6 * np.sqrt(np.arange(2, len(points) + 2)) @ self.ranks[list(variables)]
            reach = tilt / (1 + distance / len(points))  # with fewer in the far tails
            for _ in range(min(_LANDMARKS, 25 * len(points) - 10, self.count // 3)):
                chosen.append(np.argmax(distance * reach))
                new = np.square(points - points[:, chosen[-1], None]).sum(axis=0)
                distance = np.minimum(distance, new) if len(chosen) > 1 else new
            landmarks = points[:, chosen]
            gram = _gaussian(landmarks, landmarks) + 1e-6 * np.eye(len(chosen))
            self._kernels[variables] = landmarks, np.linalg.inv(np.linalg.cholesky(gram))
        return self._kernels[variables]

    def _sketch(self, which: slice | list[int], count: int) -> Floats:
        waves = _waves(self.ranks[which], count - 1).swapaxes(0, 1)
        return np.concatenate([self.values[which][:, None], 2**0.5 * waves], axis=1)


def _waves(position: Floats, count: int) -> Floats:
    """Give cos(kπ position) for k = 1, ..., count."""
    return np.moveaxis(chebvander(np.cos(np.pi * position), count), -1, 0)[1:]


def _smooth(position: Floats, count: int) -> Floats:
    """Give a quadratic and waves that shrink as 1/k², which under a ridge act as a cubic spline.

    The quadratic frees the slopes at the two ends (Eubank and Speckman's series).
    """
    centred = 2 * position - 1
    waves = _waves(position, count)
    return np.vstack([centred, centred**2, waves / np.arange(1, count + 1)[:, None] ** 2])


def _gaussian(landmarks: Floats, points: Floats) -> Floats:
    return np.exp(-cdist(landmarks.T, points.T, "sqeuclidean") / (2 * len(points)))


def _principal_axes(values: Floats) -> Floats:
    count = len(values)
    if count <= 30:
        return np.eye(count)
    kept = min(count, _COMPONENTS, values.shape[1] - 1)
    return linalg.eigh(values @ values.T, subset_by_index=(count - kept, count - 1))[1].T
