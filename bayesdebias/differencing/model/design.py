"""From a table and a formula to the checked rows of a discrete-outcome panel."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesdebias._errors import IdentificationError, InputError, WarningLog, nearest, some
from bayesdebias.data import (
    Ids,
    Matrix,
    Panel,
    Sample,
    as_frame,
    check_size,
    encode_panel,
    independent_columns,
    parse,
    select_rows,
    split_formula,
    variables,
)
from bayesdebias.differencing.model.histories import PanelRows
from bayesdebias.differencing.model.outcome import CodedOutcome, check_family, read_outcome
from bayesdebias.numerics import Bools, Dependence, Floats, Ints, column_scales, demean, group_sums

MAX_ROWS = 20_000_000
MAX_TERMS = 500
MAX_LAGS = 4


@dataclass(frozen=True)
class DiscretePanel:
    """A panel ready to fit, with the labels that results need."""

    rows: PanelRows
    outcome: CodedOutcome
    terms: tuple[str, ...]  # the regressors, the lags, then the family's parameters
    scales: Floats  # a term's coefficient is its internal value divided by this
    center: bool
    means: Floats  # (units, d) in the user's units; a lag's entry is its initial value
    units: pd.Index
    dependence: Dependence  # between units
    sample: Sample
    side: str  # the right side of the formula
    matrix: Matrix  # with the columns that were dropped
    kept: Bools
    n_dropped: int
    n_initial: int
    time: Any = None  # the column of periods
    table: pd.DataFrame | None = None  # the user's, with every column, for grouping effects
    outcome_columns: tuple[str, ...] = ()

    def unit_means(self) -> pd.DataFrame:
        """Tabulate the means that a prior may depend on."""
        names = list(self.terms[: self.means.shape[1]])
        return pd.DataFrame(self.means.copy(), index=self.units, columns=names)


def read_panel(
    sides: list[str], data: Any, log: WarningLog, trials: Any, lags: int, **columns: Any
) -> Panel:
    """Keep the complete rows with positive weight, in order of unit and time."""
    frame = as_frame(data)
    check_size("the number of rows", len(frame), MAX_ROWS, "Fit a sample of the units.")
    for option, name in columns.items():
        if isinstance(name, list) or (name is None and option == "unit"):
            raise InputError(f"{option} must be the name of one column; got {name!r}.")
    if lags and trials is not None:
        raise InputError(
            "lags and trials cannot be combined. Write the family as a function, such as "
            "lambda index: pm.Binomial.dist(3, logit_p=index)."
        )
    named = columns | {"trials": trials if isinstance(trials, str) else None}
    sample = select_rows(frame, log, formulas=sides, columns=named)
    if columns["weights"] is not None:
        sample = sample.take(_positive_weight(sample, columns["weights"], columns["unit"]))
    return encode_panel(sample, columns["unit"], columns["time"])


def read_design(
    formula: str,
    data: Any,
    log: WarningLog,
    *,
    family: Any,
    parameters: Any,
    trials: Any,
    lags: int,
    center: bool,
    progress: bool,
    **columns: Any,
) -> DiscretePanel:
    """Check and encode the input of a fit; ``columns`` are unit, time, weights and cluster."""
    left, right = split_formula(formula)
    check_family(family, parameters, trials)
    table = as_frame(data).copy(deep=False)
    panel = read_panel([left, right], table, log, trials, lags, **columns)
    if not lags:  # before the family is compiled; lags may yet remove some periods' dummies
        remedy = "Use fewer terms, or fewer levels in the categorical ones."
        check_size("the number of terms", panel.sample.width(right), MAX_TERMS, remedy)
    outcome = read_outcome(panel.sample, left, family, parameters, trials, progress)
    design = build_design(panel, right, outcome, log, lags, center, columns)
    behind = tuple(variables(parse(left), table.columns).used)
    return replace(design, table=table, outcome_columns=behind)


def build_design(
    panel: Panel,
    right: str,
    outcome: CodedOutcome,
    log: WarningLog,
    lags: int,
    center: bool,
    columns: dict[str, Any],
) -> DiscretePanel:
    """Add the lags, drop the terms that the effects absorb, and scale the rest."""
    modelled, lagged, run = _lags(panel, outcome.values[outcome.codes] if lags else None, lags)
    sample = panel.sample.take(modelled) if lags else panel.sample
    units = sample.ids(columns["unit"]) if lags else panel.units
    matrix = sample.matrix(right, intercept=False, max_terms=MAX_TERMS)
    if not lags:
        y = outcome.codes if outcome.trials.max() > 1 else outcome.values[outcome.codes]
        panel.refuse_own_lag(y, matrix, "Remove it, and pass lags=1.")
    if np.bincount(run).max() < 2:
        rows_needed = "consecutive periods after its lags" if lags else "rows"
        raise IdentificationError(
            f"No {columns['unit']!r} has two {rows_needed}, so the effects explain everything. "
            "Check the unit column, or use a longer panel."
        )
    kept = independent_columns(
        matrix.values, matrix.names, log, within=run, references=matrix.references
    )
    names = [name for name, keep in zip(matrix.names, kept, strict=True) if keep]
    names += [f"{outcome.name}_lag{lag + 1}" for lag in range(lags)]
    if not names:
        raise IdentificationError(
            "No regressor varies within units, so the effects absorb them all. Add one that "
            "changes over time, or a lag."
        )
    x = np.ascontiguousarray(matrix.values if kept.all() else matrix.values[:, kept])
    lengths = np.bincount(units.codes)
    means = group_sums(x, units.codes) / lengths[:, None]
    if center:
        x = demean(x - means[units.codes], units.codes)
    cluster = columns.get("cluster")
    span = np.ptp(outcome.values)
    scales = np.append(column_scales(x), np.full(lags, span))
    rows = PanelRows(
        x=(np.hstack([x, lagged]) if lags else x) / scales,
        y=outcome.codes[modelled],
        trials=outcome.trials[modelled],
        unit=units.codes,
        run=run,
        lags=lags,
        lag_values=outcome.values / span,
        weights=sample.weights(columns["weights"], units),
        timed=panel.time is not None,
    )
    return DiscretePanel(
        rows=rows,
        outcome=outcome,
        terms=(*names, *outcome.family.terms),
        scales=np.append(scales, np.ones(len(outcome.family.terms))),
        center=center,
        means=np.column_stack([means, lagged[np.cumsum(lengths) - lengths]]),
        units=units.labels,
        dependence=Dependence.clustered(sample.clusters(cluster, log, units), cluster),
        sample=sample,
        side=right,
        matrix=matrix,
        kept=kept,
        n_dropped=panel.sample.n_dropped,
        n_initial=panel.sample.nobs - sample.nobs,
        time=panel.time,
    )


def drop_terms(design: DiscretePanel, keep: Bools) -> DiscretePanel:
    """Keep the regressors marked true, and every lag and family parameter."""
    columns = np.append(keep, np.ones(design.rows.lags, bool))
    terms = np.append(columns, np.ones(len(design.outcome.family.terms), bool))
    kept = design.kept.copy()
    kept[kept] = keep
    return replace(
        design,
        rows=replace(design.rows, x=design.rows.x[:, columns]),
        terms=tuple(term for term, stays in zip(design.terms, terms, strict=True) if stays),
        scales=design.scales[terms],
        means=design.means[:, columns],
        kept=kept,
    )


def drop_units(design: DiscretePanel, dropped: Bools, log: WarningLog) -> DiscretePanel:
    """Leave out the units marked true, and keep every term."""
    rows = design.rows
    stays = ~dropped[rows.unit]
    sample = design.sample.take(stays)
    units = Ids((np.cumsum(~dropped) - 1)[rows.unit[stays]], design.units[~dropped])
    cluster = design.dependence.column
    return replace(
        design,
        rows=replace(
            rows,
            x=rows.x[stays],
            y=rows.y[stays],
            trials=rows.trials[stays],
            unit=units.codes,
            run=np.unique(rows.run[stays], return_inverse=True)[1],
            weights=rows.weights[~dropped],
        ),
        means=design.means[~dropped],
        units=units.labels,
        dependence=Dependence.clustered(sample.clusters(cluster, log, units), cluster),
        sample=sample,
        matrix=replace(design.matrix, values=design.matrix.values[stays]),
        n_dropped=design.n_dropped + int((~stays).sum()),
    )


def read_params(design: DiscretePanel, params: Any, default: Floats | None) -> Floats:
    """Put values by term on the internal scale; ``default`` stands in for those left out."""
    if not isinstance(params, Mapping | pd.Series):
        raise InputError(f"params must map terms to values, as in {{{design.terms[0]!r}: 1.0}}.")
    theta = np.full(len(design.terms), np.nan) if default is None else default.copy()
    for term, value in params.items():
        if term not in design.terms:
            raise InputError(f"There is no term {term!r}. {nearest(term, design.terms)}")
        at = design.terms.index(term)
        theta[at] = pd.to_numeric(value, errors="coerce") * design.scales[at]
    missing = [term for term, v in zip(design.terms, theta, strict=True) if not np.isfinite(v)]
    if missing:
        raise InputError(f"params needs a finite number for {some(missing)}.")
    return theta


def _positive_weight(sample: Sample, weights: Any, unit: Any) -> Bools:
    units = sample.ids(unit)
    return sample.weights(weights, units)[units.codes] > 0


def _lags(panel: Panel, values: Floats | None, lags: int) -> tuple[Ints, Floats, Ints]:
    """Find the rows that have every lag, the lags' values, and the runs without a gap."""
    everything = np.arange(panel.sample.nobs)
    if values is None:
        return everything, np.empty((len(everything), 0)), panel.units.codes
    opens = panel.previous() < 0
    place = everything - np.maximum.accumulate(np.where(opens, everything, 0))
    modelled = np.flatnonzero(place >= lags)
    if not len(modelled):
        raise InputError(f"No unit is seen in {lags + 1} consecutive periods. Use fewer lags.")
    lagged = values[modelled[:, None] - np.arange(1, lags + 1)]
    return modelled, lagged, np.cumsum(place[modelled] == lags) - 1
