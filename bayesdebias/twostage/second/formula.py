"""From a formula and a first stage to a second stage."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesdebias._errors import (
    DataWarning,
    IdentificationError,
    InputError,
    SilentLog,
    WarningLog,
    some,
)
from bayesdebias.data import (
    Matrix,
    Sample,
    _outcomes,
    absorbed_columns,
    check_binary_separation,
    check_count_separation,
    check_finite,
    formula_types,
    parse,
    resolve_context,
    separated_rows,
    variables,
)
from bayesdebias.numerics import Bools, Effects, Floats
from bayesdebias.twostage.correction.chunks import DrawChunks
from bayesdebias.twostage.correction.draws import Generated, Values
from bayesdebias.twostage.correction.stage import Overlap
from bayesdebias.twostage.first.bind import Bound
from bayesdebias.twostage.first.sources import Source
from bayesdebias.twostage.second.absorbed import with_effects_solved
from bayesdebias.twostage.second.families import GAUSSIAN, Family
from bayesdebias.twostage.second.glm import Regression
from bayesdebias.twostage.second.moving_columns import only, trace
from bayesdebias.twostage.second.noisy_regressors import NoisyRegressors, working_coordinates
from bayesdebias.twostage.second.second_stage import SecondStage


def generated_names(sides: Sequence[str], source: Source) -> list[str]:
    """Find the first stage's variables in a formula, and check its other names before sampling."""
    found = variables([term for side in sides for term in parse(side)])
    resolve_context(found, [*source.frame.columns, *source.names], len(source.frame))
    names = [name for name in found.used if name in source.names]
    if not names:
        raise InputError(
            "The formula uses no variable of the first stage, which offers "
            f"{some(source.names, 10)}. Put one of those names in the formula."
        )
    if found.categorical & set(names):
        raise InputError(
            f"{some(found.categorical & set(names))} is estimated, so it has no fixed categories. "
            "Generate an indicator for each category in the first stage, and use those."
        )
    return names


def check_shadowing(
    names: Sequence[str], frame: pd.DataFrame, sample: Sample, bound: Bound, log: WarningLog
) -> None:
    """Speak up when a generated name hides a column of the data."""
    for name in (name for name in names if name in frame.columns):
        point = bound.generated.point[name]
        if np.array_equal(frame[name].to_numpy()[sample.rows], point):
            continue  # the user merged the same estimates into the table
        if point.size == 1 or np.ptp(point) == 0:
            raise InputError(
                f"{name!r} is both a column of the data and a single number in the first stage, "
                "perhaps that column's coefficient. Rename one of them."
            )
        log.warn(
            f"{name!r} is both a column of the data and a variable of the first stage. The first "
            "stage's is used; rename the column if you meant it.",
            DataWarning,
        )


@dataclass(frozen=True)
class Formula:
    """A formula with its rows and options, which can be evaluated on any first stage."""

    left: str
    right: str
    sample: Sample
    family: Family
    weights: Floats
    offset: Floats
    effects: Effects | None
    overlap: Overlap | None
    chunks: DrawChunks
    facts: dict[str, str]
    outcome: Floats | None = None  # a simulated one, in place of the data's

    def build(
        self, generated: Generated, log: WarningLog | None = None, summaries: Values | None = None
    ) -> SecondStage:
        """Evaluate the formula at the point estimates, and find how it moves with the draws.

        Terms like scale(skill) take their centres and scales from ``summaries``, if given.
        """
        names = set(generated.point)
        sample = self.sample.assign(generated.point)
        matrix = self._matrix(self.right, sample, summaries, intercept=self.effects is None)
        within, keep = _independent(matrix, names, self.effects, log or SilentLog())
        matrix = matrix.select(keep)
        self._check_size(matrix)
        moves = np.array([bool(used & names) for used in matrix.variables])
        moving = [only(matrix, list(names))] if moves.any() else []

        outcomes = frozenset(variables(parse(self.left)).used) & names
        outcome = sample.outcome(self.left)
        if outcomes:
            self._check_generated_outcome()
            moving.append(self._matrix(f"0 + {self.left}", sample, summaries))
            outcome = pd.Series(moving[-1].values[:, 0], name=outcome.name)
        if self.outcome is not None:
            outcome = pd.Series(self.outcome, name=outcome.name)
        y, facts = _outcome(outcome, self.family)
        if self.family.outcome == "count":
            check_count_separation(matrix.values, y, matrix.names)
        elif self.family.outcome == "binary":
            check_binary_separation(matrix.values, y, matrix.names)

        found = variables([*parse(self.left), *parse(self.right)])
        x, scales, basis = working_coordinates(within if keep.all() else within[:, keep], moves)
        rows = NoisyRegressors(
            x=x,
            y=y,
            n_fixed=int((~moves).sum()),
            scales=np.append(scales, [1.0] if outcomes else []),
            design=trace(moving, formula_types(sample.frame, found), generated),
            generated=generated,
            chunks=self.chunks,
            nobs=sample.nobs,
            weights=self.weights,
            offset=self.offset,
            effects=self.effects,
        )
        if self.family is GAUSSIAN:
            rows = replace(rows, y=rows.within(y - self.offset), offset=np.zeros(len(y)))
        noisy_terms = tuple(np.flatnonzero(moves).tolist())
        return SecondStage(
            with_effects_solved(Regression(rows, basis, self.family, self.overlap, noisy_terms)),
            matrix.names,
            [name for name, moved in zip(matrix.names, moves, strict=True) if moved or outcomes],
            f"{self.family.title} regression",
            pd.DataFrame(matrix.values, columns=list(matrix.names), copy=False),
            matrix.variables,
            outcome=str(outcome.name),
            generated_outcomes=outcomes,
            facts=facts | self.facts,
            effects=() if self.effects is None else self.effects.factors,
            summarised=frozenset().union(*(one.summarised for one in moving)) & names,
            formula=self,
        )

    def separated(self, generated: Generated, log: WarningLog) -> Bools:
        """Mark the few rows whose outcome the terms predict perfectly; refuse if they are many."""
        if self.family is GAUSSIAN:
            return np.zeros(self.sample.nobs, dtype=bool)
        matrix = self.sample.assign(generated.point).matrix(self.right)
        y = _outcome(self.sample.outcome(self.left), self.family)[0]
        counts = self.family.outcome == "count"
        return separated_rows(
            matrix.values, y, matrix.names, pd.Index(self.sample.rows), log, counts
        )

    def columns(self, terms: Sequence[str], summaries: Values) -> Callable[[Values], Floats]:
        """Give the regressors (n, k) as a function of the generated variables' values."""
        matrix = self.sample.assign(summaries).matrix(self.right, self.effects is None)
        matrix = matrix.select(np.isin(matrix.names, terms))
        found = variables(parse(self.right))

        def at(values: Values) -> Floats:
            if values is summaries:
                return matrix.values
            return matrix.evaluate(formula_types(self.sample.assign(values).frame, found))

        return at

    def _matrix(
        self, side: str, sample: Sample, summaries: Values | None, intercept: bool = True
    ) -> Matrix:
        if not summaries:
            return sample.matrix(side, intercept)
        matrix = sample.assign(summaries).matrix(side, intercept)
        values = matrix.evaluate(formula_types(sample.frame, variables(parse(side))))
        check_finite(values.ravel(), f"The formula's side {side!r}")
        return replace(matrix, values=values)

    def _check_size(self, matrix: Matrix) -> None:
        absorbed = 0 if self.effects is None else self.effects.n_parameters
        if not 0 < len(matrix.names) < self.sample.nobs - absorbed:
            also = f" and {absorbed:,} absorbed effects" if absorbed else ""
            raise IdentificationError(
                f"The second stage has {len(matrix.names):,} terms{also} for {self.sample.nobs:,} "
                "rows. It needs a term, and more rows than terms."
            )

    def _check_generated_outcome(self) -> None:
        if self.family is not GAUSSIAN:
            raise InputError(
                f"The outcome {self.left!r} is estimated, so it is neither a count nor binary. "
                "Use family='gaussian'."
            )


def _independent(
    matrix: Matrix, names: set[str], effects: Effects | None, log: WarningLog
) -> tuple[Floats, Bools]:
    """Absorb the effects, and drop collinear columns, but refuse to lose all generated ones."""
    moves = np.array([bool(used & names) for used in matrix.variables], dtype=bool)
    order = np.argsort(moves, kind="stable")
    labels = [matrix.names[j] for j in order]
    within, keep = absorbed_columns(
        matrix.values[:, order], labels, effects, log, matrix.references
    )
    back = np.argsort(order)
    if moves.any() and not (keep[back] & moves).any():
        raise IdentificationError(
            f"{some(np.array(matrix.names)[moves])} is constant or collinear with the other terms "
            "at the first stage's estimates. Remove the terms that span it, such as dummies or "
            "absorbed effects for its groups, or give the first stage a variable that the second "
            "lacks."
        )
    return matrix.values if effects is None else within[:, back], keep[back]


def _outcome(outcome: pd.Series, family: Family) -> tuple[Floats, dict[str, str]]:
    if family.outcome == "continuous":
        return _outcomes.linear(outcome)
    if family.outcome == "count":
        return _outcomes.counts(outcome, whole=False), {}
    codes, label = _outcomes.binary(outcome)
    return codes.astype(float), {"Outcome": label}
