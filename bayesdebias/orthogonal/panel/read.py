"""From a table to the arrays of a Gaussian or binary panel."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesdebias._errors import IdentificationError, SilentLog, WarningLog
from bayesdebias.data import (
    Ids,
    Matrix,
    Panel,
    Sample,
    _outcomes,
    check_cluster_count,
    check_size,
    independent_columns,
    linear,
    refuse_perfect_fit,
    separated_units,
)
from bayesdebias.numerics import Dependence, Floats, Ints, demean, group_sums
from bayesdebias.orthogonal.panel.binary import BinaryPanel
from bayesdebias.orthogonal.panel.gaussian import LinearPanel
from bayesdebias.orthogonal.panel.preliminary import LINKS

MAX_BINARY_CELLS = 100_000_000
MAX_BINARY_TERMS = 200
MAX_LINEAR_CELLS = 250_000_000
_SAME_MEANS = 1e-6  # a spread between units, relative to that within them, that is rounding


@dataclass(frozen=True)
class ScoredRows:
    """The rows that are scored, sorted by unit and time."""

    sample: Sample
    units: Ids
    matrix: Matrix
    side: str  # the right side of the formula
    clusters: Dependence
    facts: dict[str, str]
    outcome: str = ""
    periods: pd.Index | None = None  # the labels of a Gaussian model's periods
    time: Hashable = None  # the column of periods

    def period_codes(self) -> Ints | None:
        """Code each row's period, if there is a column of them."""
        return None if self.time is None else self.sample.ids(self.time).codes


def read_gaussian(
    panel: Panel, left: str, side: str, lags: int, common: bool, cluster: Hashable, log: WarningLog
) -> tuple[LinearPanel, ScoredRows]:
    """Make the lags, which never cross a gap, and drop the terms that the effects span."""
    outcome = panel.sample.outcome(left)
    y, facts = linear(outcome)
    sample = panel.sample
    spells = panel.units.codes
    lagged = np.empty((len(y), 0))
    if lags:
        previous = panel.previous()
        position = np.arange(len(y))
        kept = position - np.maximum.accumulate(np.where(previous < 0, position, 0)) >= lags
        if not kept.any():
            raise _too_short(lags)
        spells = np.unique(np.cumsum(previous < 0)[kept], return_inverse=True)[1]
        lagged = y[position[kept, None] - np.arange(1, lags + 1)]
        y = y[kept]
        sample = sample.take(kept)
    cells = len(y) * (sample.width(side) + lags)
    check_size(
        "the number of rows times terms", cells, MAX_LINEAR_CELLS, "Use fewer terms or fewer units."
    )
    rows = _scored(sample, panel.units.labels.name, side, cluster, log)
    if not lags:
        panel.refuse_own_lag(y, rows.matrix, "Remove it, and pass lags=1.")
    x = np.column_stack([lagged, rows.matrix.values])
    names = [*(f"{outcome.name}_lag{lag + 1}" for lag in range(lags)), *rows.matrix.names]
    keep = independent_columns(x, names, log, spells, references=rows.matrix.references)
    if not keep[:lags].all():
        raise _too_short(lags)

    facts = {**facts, "Units": f"{rows.units.count:,}"}
    if lags:
        facts["Initial periods"] = f"{panel.sample.nobs - len(y):,} rows, which only give a lag"
    periods = None if panel.time is None else sample.ids(panel.time)
    matrix = rows.matrix.select(keep[lags:])
    design = LinearPanel(
        terms=(*names[:lags], *matrix.names, "sigma2"),
        y=y,
        x=x[:, keep],
        lags=lags,
        common=common or periods is None,
        spells=spells,
        periods=np.zeros(len(y), dtype=np.int64) if periods is None else periods.codes,
        units=rows.units.codes,
        clusters=rows.clusters,
    )
    residuals = design.errors(design.solve(0, None).params)
    effects = f"the effects of {rows.units.labels.name!r}"
    refuse_perfect_fit(
        str(outcome.name), y, residuals, design.within[:, 1:], design.terms[:-1], effects
    )
    return design, replace(
        rows,
        matrix=matrix,
        facts=facts,
        outcome=str(outcome.name),
        periods=None if periods is None else periods.labels,
        time=panel.time,
    )


def read_binary(
    panel: Panel,
    left: str,
    side: str,
    family: str,
    anchor: bool | None,
    cluster: Hashable,
    log: WarningLog,
) -> tuple[BinaryPanel, ScoredRows]:
    """Keep the terms that vary where the outcome does, and the units that they do not separate."""
    unit = panel.units.labels.name
    terms = panel.sample.width(side)
    remedy = "Use fewer terms or fewer units."
    check_size("the number of terms", terms, MAX_BINARY_TERMS, remedy)
    check_size(
        "the number of rows times terms", panel.sample.nobs * terms, MAX_BINARY_CELLS, remedy
    )
    rows = _scored(panel.sample, unit, side, cluster, log)
    outcome = panel.sample.outcome(left)
    y, coding = _outcomes.binary(outcome)
    panel.refuse_own_lag(y, rows.matrix, "Use bayesdebias.afd with lags=1.")
    matrix = _informative(rows, y, outcome.name, log)
    units = rows.units.codes
    x = demean(matrix.values, units)
    separated = separated_units(x, y, units, matrix.names, rows.units.labels, log)[units]
    if separated.any():
        sample = rows.sample.take(~separated)
        y = y[~separated]
        matrix = replace(matrix, values=matrix.values[~separated])
        ids = sample.ids(unit)
        clusters = _clusters(sample, ids, cluster, SilentLog())
        rows = replace(rows, sample=sample, units=ids, matrix=matrix, clusters=clusters)
        matrix = _informative(rows, y, outcome.name, log)
        units = ids.codes
        x = demean(matrix.values, units)

    axes = np.linalg.inv(np.linalg.qr(x, mode="r")) * len(x) ** 0.5
    means = group_sums(matrix.values, units) / np.bincount(units)[:, None]
    means = (means - means.mean(axis=0)) @ axes
    basis, sizes, _ = np.linalg.svd(means / len(means) ** 0.5, full_matrices=False)
    means = basis[:, sizes > _SAME_MEANS] * len(means) ** 0.5
    design = BinaryPanel(
        matrix.names,
        LINKS[family],
        2.0 * y - 1,
        x @ axes,
        axes,
        units,
        means,
        anchor,
        rows.clusters,
    )
    changing = f"{rows.units.count:,}, of which {_changes(y, units).sum():,} change their outcome"
    return design, replace(
        rows,
        matrix=matrix,
        outcome=str(outcome.name),
        facts={"Outcome": coding, "Units": changing},
        time=panel.time,
    )


def _scored(
    sample: Sample, unit: Hashable, side: str, cluster: Hashable, log: WarningLog
) -> ScoredRows:
    units = sample.ids(unit)
    if units.count == sample.nobs:
        raise IdentificationError(
            f"Each {unit!r} has a single usable period, which its effect fits "
            "exactly. The model needs at least two, after any lag."
        )
    clusters = _clusters(sample, units, cluster, log)
    matrix = sample.matrix(side, intercept=False)
    return ScoredRows(sample, units, matrix, side, clusters, {})


def _clusters(sample: Sample, units: Ids, cluster: Hashable, log: WarningLog) -> Dependence:
    if cluster is not None:
        return Dependence.clustered(sample.clusters(cluster, log, units), cluster)
    check_cluster_count(units.count, units.labels.name, log)
    return Dependence.clustered(np.arange(units.count), units.labels.name)


def _too_short(lags: int) -> IdentificationError:
    return IdentificationError(
        "A lagged outcome never changes within a run of consecutive periods. With "
        f"lags={lags}, the model needs units seen in {lags + 2} periods in a row."
    )


def _changes(y: Floats, units: Ints) -> Floats:
    return np.bincount(units, y) % np.bincount(units) > 0


def _informative(rows: ScoredRows, y: Floats, outcome: Hashable, log: WarningLog) -> Matrix:
    """Keep the terms that vary within units whose outcome changes, as only those tell of slopes."""
    units = rows.units.codes
    moving = _changes(y, units)[units]
    if not moving.any():
        raise IdentificationError(
            f"The outcome {outcome!r} never changes within a unit, so the effects explain "
            "all of it. Check the unit column."
        )
    matrix = rows.matrix
    where = "units whose outcome changes"
    keep = independent_columns(matrix.values[moving], matrix.names, log, units[moving], where)
    if not keep.any():
        raise IdentificationError(
            "No regressor varies within units, so there is nothing to estimate. Add one that does."
        )
    return matrix.select(keep)
