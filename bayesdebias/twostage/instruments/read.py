"""From `iv`'s formula and table to a checked first stage."""

import functools
import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from formulaic.parser.types import Term

from bayesdebias._errors import IdentificationError, InputError, WarningLog, some
from bayesdebias.data import (
    Sample,
    absorbed_columns,
    check_size,
    dependence_of,
    effects_of,
    formula_types,
    independent_columns,
    linear,
    parse,
    rows_in_company,
    select_rows,
    variables,
    weighted_rows,
)
from bayesdebias.numerics import Effects, Floats, Ints, cross_codes
from bayesdebias.results import About
from bayesdebias.twostage.instruments.estimator.projection import Projection, Span
from bayesdebias.twostage.instruments.formula import IVFormula, split_instruments, summands
from bayesdebias.twostage.instruments.report import IVModel, IVOptions

MAX_COEFFICIENTS = 5000
MAX_SCORE_CELLS = 500_000_000
MAX_DUMMY_LEVELS = 5000
MAX_LEVEL_PAIRS = 50_000_000  # levels of the dummy instruments times those of the effects
_MANY_LEVELS = 30  # from here a factor is kept sparse, and its redundant dummies go unmentioned
_LONGEST_FORMULA = 300  # characters in a summary
_AS_FACTOR = re.compile(r"(?:C|factor|as\.factor)\([^(),]*\)")


def read_model(
    formula: str, data: Any, weights: Any, cluster: Any, options: IVOptions, log: WarningLog
) -> IVModel:
    """Select the rows, build the columns, and run the first stage."""
    parts = split_instruments(formula)
    sides = [parts.outcome, parts.exogenous, parts.endogenous, parts.excluded]
    if isinstance(weights, list):
        raise InputError(f"weights must name one column. Multiply {some(weights)} into one.")
    columns = {"cluster": cluster, "weights": weights, "the absorbed effects": parts.effects}
    sample = weighted_rows(select_rows(data, log, formulas=sides, columns=columns), weights, log)
    _warn_of_overlap(parts, sample, log)
    parts = _absorb_oversized(parts, sample)
    sample = rows_in_company(sample, parts.effects, log)
    dependence = dependence_of(sample, log, cluster, small_sample=options.inverted)
    row_weights = None if weights is None else sample.weights(weights)
    effects = effects_of(sample, parts.effects, row_weights)
    outcome = sample.outcome(parts.outcome)
    y, facts = linear(outcome)

    x, names, n_controls, order = _regressors(parts, sample, effects, log)
    span = _span(parts, sample, x[:, :n_controls], names, effects, row_weights, options, log)
    targets = np.column_stack([x[:, n_controls:], y if effects is None else effects.absorb(y)])
    if effects is not None:
        levels = (
            f"{n} ({f.max() + 1:,})" for n, f in zip(parts.effects, effects.given, strict=True)
        )
        facts["Absorbed effects"] = ", ".join(levels)
    if weights is not None:
        facts["Weights"] = str(weights)
    about = About(
        "Instrumental variables",
        dependence.description,
        str(outcome.name),
        formula if len(formula) < _LONGEST_FORMULA else f"{formula[: _LONGEST_FORMULA - 20]} ...",
        sample.n_dropped,
        facts,
        absorbed=parts.effects,
    )
    projection = Projection.of(span, targets * span.root_weights[:, None])
    factor = 1.0 if effects is None else effects.small_sample_factor(len(names), dependence)
    return IVModel(projection, dependence, names, np.argsort(order), about, options, factor)


def check_instruments(nobs: int, columns: int, n_endogenous: int, remedy: str = "") -> None:
    """Refuse a first stage whose joint covariance or scores would not fit in memory."""
    remedy = remedy or (
        "Absorb categorical controls after a bar, as in 'y ~ x | firm | d ~ z'. Dummy instruments "
        "written as C(judge) do not count under the default correction and inference."
    )
    count = columns * (n_endogenous + 1)
    what = "the number of first-stage coefficients, counting the outcome's"
    check_size(what, count, MAX_COEFFICIENTS, remedy)
    what = "the number of rows times first-stage coefficients"
    check_size(what, nobs * count, MAX_SCORE_CELLS, remedy)


def check_counts(
    nobs: int,
    n_controls: int,
    n_instruments: int,
    endogenous: Sequence[str],
    effects: Effects | None,
) -> None:
    """Refuse too few instruments, or so many that they fit the data exactly."""
    if n_instruments < len(endogenous):
        raise IdentificationError(
            f"There are {n_instruments} usable instruments for {some(endogenous)}. Give at least "
            "one for each endogenous regressor, not collinear with the other terms."
        )
    others = n_controls + (0 if effects is None else effects.n_parameters)
    if others + n_instruments >= nobs - 1:
        raise IdentificationError(
            f"{n_instruments:,} instruments and {others:,} other terms leave nothing of "
            f"{nobs:,} rows to measure the first stage's noise. Use fewer instruments or terms."
        )


def _regressors(
    parts: IVFormula, sample: Sample, effects: Effects | None, log: WarningLog
) -> tuple[Floats, list[str], int, Ints]:
    """Give the controls and then the endogenous columns, names, the controls' count and places."""
    controls = {str(term) for term in parse(parts.exogenous)} | ({"1"} if effects else set())
    side = f"{parts.exogenous} + {parts.endogenous}"
    check_instruments(sample.nobs, sample.width(side), 1)
    matrix = sample.matrix(side, intercept=effects is None)
    order = np.argsort([term not in controls for term in matrix.terms], kind="stable")
    names = [matrix.names[j] for j in order]
    values, keep = absorbed_columns(matrix.values[:, order], names, effects, log, matrix.references)
    order = order[keep]
    n_controls = sum(matrix.terms[j] in controls for j in order)
    if n_controls == len(order):
        raise IdentificationError(
            f"{parts.endogenous!r} is constant, or among the exogenous terms or absorbed effects, "
            "so nothing is left to instrument. Name each regressor once: the endogenous ones "
            "beside their instruments."
        )
    twice = controls & {str(term) for term in parse(f"0 + {parts.endogenous}")}
    if twice:
        raise InputError(f"{some(twice)} is both exogenous and endogenous. Name it only once.")
    return values[:, keep], [matrix.names[j] for j in order], n_controls, order


def _span(
    parts: IVFormula,
    sample: Sample,
    controls: Floats,
    names: list[str],
    effects: Effects | None,
    weights: Floats | None,
    options: IVOptions,
    log: WarningLog,
) -> Span:
    """Add the instruments to the controls, dropping those that add nothing."""
    count = controls.shape[1]
    excluded, dummies = _dummy_instruments(parts.excluded, sample, effects, options)
    z, z_names = _instruments(replace(parts, excluded=excluded), sample, names, count, effects, log)
    z = z[:, independent_columns(np.hstack([controls, z]), [*names[:count], *z_names], log)[count:]]
    span = Span.of(controls, z, effects, weights, dummies)
    check_counts(sample.nobs, count, span.instruments.rank, names[count:], effects)
    return span


def _instruments(
    parts: IVFormula,
    sample: Sample,
    names: list[str],
    n_controls: int,
    effects: Effects | None,
    log: WarningLog,
) -> tuple[Floats, list[str]]:
    """Code the instruments beside the controls, so that categories keep the right base levels."""
    side = f"{parts.exogenous} + {parts.excluded}" if parts.excluded else "1"
    check_instruments(sample.nobs, sample.width(side), len(names) - n_controls)
    matrix = sample.matrix(side, intercept=bool(parts.excluded) and effects is None)
    controls = {str(term) for term in parse(parts.exogenous)}
    matrix = matrix.select(np.array([term not in controls for term in matrix.terms], dtype=bool))
    repeated = set(matrix.names) & set(names[n_controls:])
    if repeated:
        raise InputError(f"{some(repeated)} cannot instrument itself. Remove it from one side.")
    if effects is None:
        return matrix.values, list(matrix.names)
    values, keep = absorbed_columns(matrix.values, matrix.names, effects, log)
    return values[:, keep], list(matrix.select(keep).names)


def _dummy_instruments(
    side: str, sample: Sample, effects: Effects | None, options: IVOptions
) -> tuple[str, list[Ints]]:
    """Take the large factors out of the instruments, and give the rest as text."""
    if not options.inverted:
        return side, []
    rest: list[str] = []
    dummies: list[Ints] = []
    for text in summands(side):
        factors = [_codes(_categories(term, sample), sample) for term in parse(f"0 + {text}")]
        if (
            factors
            and min(f.max() for f in factors) > 0
            and max(f.max() for f in factors) >= _MANY_LEVELS
        ):
            dummies += factors
        else:
            rest.append(text)
    levels = sum(int(codes.max()) + 1 for codes in dummies)
    remedy = "Merge the rarest levels, or use each level's leave-out mean as a single instrument."
    check_size("the number of levels of the dummy instruments", levels, MAX_DUMMY_LEVELS, remedy)
    what = "the number of levels of the dummy instruments times those of the absorbed effects"
    check_size(what, levels * (effects.n_levels if effects else 0), MAX_LEVEL_PAIRS, remedy)
    return " + ".join(rest), dummies


def _absorb_oversized(parts: IVFormula, sample: Sample) -> IVFormula:
    """Absorb the categorical controls whose dummies would be past the size limits."""
    most = min(MAX_COEFFICIENTS, MAX_SCORE_CELLS / sample.nobs) / 2
    rest: list[str] = []
    effects = list(parts.effects)
    for text in summands(parts.exogenous):
        terms = parse(f"0 + {text}")
        names = _categories(terms[0], sample) if len(terms) == 1 else []
        if len(names) == 1 and sample.ids(names[0]).count >= most:
            effects.append(names[0])
        else:
            rest.append(text)
    if effects == parts.effects:
        return parts
    return replace(parts, exogenous=" + ".join(rest) or "1", effects=list(dict.fromkeys(effects)))


def _categories(term: Term, sample: Sample) -> list[str]:
    """Name a term's columns if it is only the dummies of their combinations; else none."""
    names = []
    for factor in term.factors:
        found = variables([Term([factor])], sample.frame.columns)
        if len(found.used) != 1 or found.used[0] not in sample.frame:
            return []
        is_text = bool(found.bare) and sample.frame[found.used[0]].dtype.kind == "O"
        if not (is_text or (found.categorical and _AS_FACTOR.fullmatch(factor.expr))):
            return []
        if is_text:
            formula_types(sample.frame, found)  # refuses numbers stored as text
        names.append(found.used[0])
    return names


def _codes(names: Sequence[Hashable], sample: Sample) -> Ints:
    """Code the combinations of some columns; without any, a single level."""
    codes = [sample.ids(name).codes for name in names]
    return functools.reduce(cross_codes, codes) if codes else np.zeros(1, dtype=int)


def _warn_of_overlap(parts: IVFormula, sample: Sample, log: WarningLog) -> None:
    """Warn of a control or instrument, such as ``d:x``, that is made from an endogenous term."""

    def columns_of(side: str) -> dict[str, set[str]]:
        columns = sample.frame.columns
        found = {str(t): set(variables([t], columns).used) for t in parse(side)}
        return {term: {name for name in used if name in columns} for term, used in found.items()}

    endogenous = {term: used for term, used in columns_of(parts.endogenous).items() if used}
    remedies = {
        parts.exogenous: "Make it endogenous too, with its own instrument: z:x for d:x.",
        parts.excluded: "Remove it from the instruments.",
    }
    for side, remedy in remedies.items():
        for term, used in columns_of(side).items():
            sources = [name for name, own in endogenous.items() if own <= used]
            if sources and term not in endogenous:
                log.warn(
                    f"{term!r} is taken as exogenous, but is made from the endogenous "
                    f"{sources[0]!r}, which biases every estimate. {remedy}"
                )
