"""Sample splitting for a user's model."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayesdebias._errors import InputError, WarningLog, silenced
from bayesdebias.data import as_frame
from bayesdebias.numerics import Dependence, Floats, Ints, parallel_map, stream, weight_root
from bayesdebias.orthogonal.gmm.equations import Estimands, SplitEquations
from bayesdebias.orthogonal.gmm.function_checks import check_separable
from bayesdebias.orthogonal.gmm.preliminary import resolve
from bayesdebias.orthogonal.gmm.rows import UnitRows
from bayesdebias.orthogonal.theorem.models import DiscreteModel
from bayesdebias.orthogonal.theorem.moments import expand_model

Fold = tuple[Ints, Floats]  # the rows that are scored, and every unit's preliminary effects


@dataclass(frozen=True)
class Splitter:
    """The user's preliminary estimator, and the table it reads."""

    function: Callable[[pd.DataFrame], Any]
    table: pd.DataFrame
    folds: int
    scored: int

    @classmethod
    def of(cls, function: Any, data: Any, units: UnitRows, folds: int, scored: int) -> "Splitter":
        """Keep all the user's columns, with those of the model in plain types."""
        table = as_frame(data).iloc[units.sample.rows].reset_index(drop=True)
        for name, values in units.sample.frame.items():
            table[name] = values
        return cls(function, table, folds, scored)

    def estimate(self, units: UnitRows, rows: Any, seed: int, log: WarningLog) -> Floats:
        """Call the estimator on some rows."""
        return resolve(self.function(self.table.iloc[rows].copy()), units, seed, log)

    def split(self, units: UnitRows, seed: int, number: int) -> tuple[list[Fold], list[str]]:
        """Deal each unit's rows into folds, and estimate the effects without each fold."""
        rng = stream(seed, 0, number)
        codes = units.ids.codes
        log = WarningLog()
        fold = np.empty(len(codes), dtype=np.int64)
        dealt = np.arange(len(codes)) + rng.integers(self.folds, size=units.ids.count)[codes]
        fold[np.lexsort((rng.random(len(codes)), codes))] = dealt % self.folds
        with silenced():  # the caller repeats the warnings, once and in its own process
            folds = [
                (np.flatnonzero(fold == k), self.estimate(units, fold != k, seed, log))
                for k in range(self.scored)
            ]
        return folds, log.messages


@dataclass(frozen=True)
class GmmDesign:
    """A model with its data, and the preliminary estimates of every split."""

    units: UnitRows
    problem: Estimands
    clusters: Dependence
    splitter: Splitter | None = None
    by_split: tuple[list[Fold], ...] = ()

    remedy: ClassVar = (
        "Try other starting values or a lower order, and check that the preliminary estimates are "
        "on the scale of the model's effects."
    )

    @property
    def terms(self) -> list[str]:
        """The names of all the estimates."""
        averages = () if self.problem.target is None else self.problem.target.names
        return [*self.units.model._start, *self.problem.start, *averages]

    @property
    def spare_moments(self) -> int:
        """How many more moments there are than parameters for them."""
        moments = self.problem.moments
        if moments is None:
            return 0
        return len(moments.names) - len(self.problem.start or self.units.model._start)

    def with_estimates(self, estimates: Floats) -> "GmmDesign":
        """Score every row at the given effects."""
        return replace(self, by_split=([(np.arange(len(self.units.y)), estimates)],))

    def with_splits(
        self, seed: int, splits: int, log: WarningLog, n_jobs: int | None, progress: bool
    ) -> "GmmDesign":
        """Run the preliminary estimator once for all orders, as it may be slow."""
        splitter: Any = self.splitter
        made = parallel_map(
            functools.partial(splitter.split, self.units, seed),
            range(splits),
            n_jobs=n_jobs,
            progress=progress,
            description="Preliminary estimates",
        )
        for message in next((messages for _, messages in made if messages), []):
            log.warn(message)
        return replace(self, by_split=tuple(folds for folds, _ in made))

    def checked(self, order: int) -> "GmmDesign":
        """Try the user's functions, and learn the names of what they return."""
        equations = self.split(0, 0, order)
        equations.check(order)
        if self.splitter is not None:
            whole = self.units.blocks(np.arange(len(self.units.y)), self.by_split[0][0][1], 1)
            theta = self.units.model._start | self.problem.start
            with np.errstate(all="ignore"):
                check_separable(self.units, whole, theta, self.problem.target)
        moments, target = (equations.named(f) for f in (self.problem.moments, self.problem.target))
        design = replace(self, problem=replace(self.problem, moments=moments, target=target))
        for name in {name for name in design.terms if design.terms.count(name) > 1}:
            raise InputError(f"{name!r} names both a target and a parameter. Rename the target.")
        if design.spare_moments < 0:
            raise InputError(
                f"There are {-design.spare_moments} fewer moments than parameters for them to "
                "estimate. Add moments, or name the moments' own parameters in start."
            )
        if moments is not None and self.problem.weight_matrix is not None:
            weight_root(self.problem.weight_matrix, len(moments.names), "weight_matrix")
        return design

    def split(self, seed: int, number: int, order: int) -> SplitEquations:
        """Set up the equations of one split."""
        folds = self.by_split[number]
        blocks = [block for rows, eta in folds for block in self.units.blocks(rows, eta, order)]
        return SplitEquations(self.units, blocks, self.problem, self.clusters)

    def simulate(self, params: Floats, rng: np.random.Generator, splits: int) -> "GmmDesign":
        """Draw new outcomes; estimates that were given, and not made by a function, stay."""
        units = self.units
        splitter = self.splitter
        model = self.units.model
        log = WarningLog()
        seed = int(rng.integers(2**62))
        rows = np.arange(len(units.y))
        with silenced():
            eta = splitter.estimate(units, rows, seed, log) if splitter else self.by_split[0][0][1]
            theta = dict(zip(model._start, params, strict=False))
            y = np.empty_like(units.y)
            for block in units.blocks(rows, eta, 0):
                drawn = expand_model(model, block, theta, 0).draw(rng)
                y[block.rows] = drawn.reshape(len(drawn), y.shape[1], -1).transpose(0, 2, 1)
            design = replace(self, units=replace(units, y=y))
            if splitter is None:
                return design
            table = splitter.table.copy()
            for name, values in zip(model._outcomes, y.T, strict=True):
                discrete = isinstance(model, DiscreteModel)
                table[name] = model._value_array[values] if discrete else values
            design = replace(design, splitter=replace(splitter, table=table))
            return design.with_splits(seed, splits, log, 1, False)
