"""Variance decompositions in two-way designs (appendix B)."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesdebias._errors import DataWarning, IdentificationError, InputError, WarningLog, some
from bayesdebias.data import (
    Matrix,
    Sample,
    as_frame,
    check_choice,
    check_integer,
    check_size,
    combined,
    independent_columns,
    linear,
    public,
    select_rows,
    split_formula,
)
from bayesdebias.numerics import Bools, Floats, Ints, column_scales, single_thread
from bayesdebias.orthogonal.decomposition.connected import (
    largest_connected_set,
    leave_out_set,
    matches_of,
)
from bayesdebias.orthogonal.decomposition.estimator import prepare
from bayesdebias.orthogonal.decomposition.report import Labels, decompose
from bayesdebias.orthogonal.decomposition.result import DecompositionResult
from bayesdebias.orthogonal.decomposition.two_way import Regressors, TwoWay
from bayesdebias.results import About

MAX_ROWS = 50_000_000
MAX_CELLS = 250_000_000  # rows times terms
MAX_LINKS = 300_000_000
_FEWEST_SPARE = 10  # residual degrees of freedom among the cells, from which all variances come
_LEAST_SHARE = 0.2  # of the connected rows; a smaller leave-out set describes another population
_SPANNED = 1e-7  # what the effects leave of a standardized regressor that they explain wholly
_SHIFT = 1e-6  # the spread of effects, on that scale, that is more than rounding

# From the weakest assumption to the strongest, which is the order of falling back.
_ERRORS = {
    "spells": "errors of any variance, correlated within matches",
    "heteroskedastic": "independent errors of any variance",
    "homoskedastic": "independent normal errors of one variance",
}


@public
def variance_decomposition(
    formula: str,
    data: Any,
    *,
    effects: Sequence[Any],
    errors: str = "spells",
    draws: int | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = True,
) -> DecompositionResult:
    """Estimate the variances and covariance of two sets of fixed effects, free of noise bias.

    The model is y = α[worker] + ψ[firm] + x'β + ε. A second moment of the least-squares effects
    is a quadratic form y'By, which noise biases by Σ B_ii σ²_i. Each σ²_i is estimated by leaving
    out a match, that is, a worker's rows at one firm (Kline, Saggio and Sølvsten 2020). With one
    variance for all rows, the correction is that of orthogonalizing the form to order 2 (Bonhomme,
    Jochmans and Weidner 2024, appendix B; Andrews, Gill, Schank and Upward 2008).

    Parameters
    ----------
    formula : str
        The outcome and any regressors, such as ``"lwage ~ 1"`` or ``"lwage ~ C(year)"``.
    data : DataFrame
        One row per observation.
    effects : list of str
        The two columns of ids. The one with more levels plays the part of the workers. An id
        made of several columns is a list of them.
    errors : {"spells", "heteroskedastic", "homoskedastic"}
        ``"spells"`` lets errors have any variances, and any correlation within a match.
        ``"heteroskedastic"`` takes rows to be independent. Both use the largest set that stays
        connected when a match, or a row, is left out. ``"homoskedastic"`` also takes the variances
        to be equal, and uses the largest connected set. A design too small for a choice falls back
        on the next, with a warning.
    draws : int, optional
        Simulate the leverages with this many random vectors, rounded up to a multiple of 20. By
        default they are exact while the smaller set has up to 2,000 levels, and otherwise use 100.
    seed : int
        Fixes the random vectors.
    n_jobs : int, optional
        The number of processes.
    progress : bool
        Show a progress bar for slow work.

    Returns
    -------
    DecompositionResult
        For ``effects=["worker", "firm"]``, the terms ``var_worker``, ``var_firm``,
        ``cov_worker_firm`` and ``sigma2``, the errors' mean variance, then the regressors. The
        moments are over the rows used. Standard errors hold the effects in the sample fixed.

    Raises
    ------
    IdentificationError
        If no one moves between levels, or the effects fit the outcome exactly.
    """
    log = WarningLog()
    names = _effect_names(effects)
    errors = check_choice("errors", errors, list(_ERRORS))
    if draws is not None:
        draws = check_integer("draws", draws, 1, 100_000)
    data = as_frame(data)
    check_size("the number of rows", len(data), MAX_ROWS, "Fit regions or periods separately.")
    left, right = split_formula(formula)
    sample = select_rows(data, log, formulas=[left, right], columns={"effects": names})
    cells = sample.nobs * sample.width(right)
    check_size(
        "the number of rows times terms",
        cells,
        MAX_CELLS,
        "Use fewer terms, or fit periods separately.",
    )
    sample, components = _connected(sample.sorted(*names), names, log)
    swap = sample.ids(names[0]).count < sample.ids(names[1]).count
    worker, firm = names[::-1] if swap else names
    sample, errors = _leave_out_sample(sample, worker, firm, errors, log)
    y, coding = linear(sample.outcome(left))
    matrix = sample.matrix(right, intercept=False)

    with single_thread():
        rows = _design(sample.ids(worker).codes, sample.ids(firm).codes)
        regressors, kept, scales, unidentified = _partial_out(rows, matrix, [worker, firm], log)
        estimator = prepare(rows, regressors, errors, draws, seed, n_jobs, progress)

    terms = [f"var_{names[0]}", f"var_{names[1]}", f"cov_{names[0]}_{names[1]}", "sigma2", *kept]
    positions = np.array([int(swap), int(not swap), *range(2, len(terms))])
    levels = [rows.counts.shape[position] for position in positions[:2]]
    movers = int(((np.bincount(rows.counts.indices) if swap else rows.employers) > 1).sum())
    about = About(
        "Two-way variance decomposition, orthogonal to order 2",
        f"{_ERRORS[errors]}, given the effects",
        outcome=left,
        formula=formula,
        n_dropped=sample.n_dropped,
        absorbed=[str(name) for name in names],
        facts={
            **coding,
            "Levels": f"{levels[0]:,} of {names[0]!r} ({movers:,} move), "
            f"{levels[1]:,} of {names[1]!r}",
            "Traces": f"simulated ({estimator.draws} draws)" if estimator.draws else "exact",
        },
        notes=_notes(rows, worker, errors),
        untested=[terms[0], terms[1], "sigma2"],
    )
    diagnostics = {
        "errors": errors,
        "components": components,
        "levels": dict(zip(about.absorbed, levels, strict=True)),
        "movers": movers,
    }
    units = np.append(np.ones(4), 1 / scales)
    unidentified = np.pad(unidentified, (0, len(terms) - 3))[positions]
    labels = Labels(terms, positions, units, unidentified, about, diagnostics)
    with single_thread():
        return decompose(estimator, labels, seed, y, log)


def _effect_names(effects: Any) -> list[Any]:
    listed = effects if isinstance(effects, list | tuple | pd.Index) else [effects]
    names = [combined(name) for name in listed]
    if len(names) != 2 or names[0] == names[1]:
        raise InputError(
            f"effects must list two different columns, such as ['worker', 'firm']; got {effects!r}."
        )
    return names


def _connected(sample: Sample, names: list[Any], log: WarningLog) -> tuple[Sample, int]:
    first, second = (sample.ids(name).codes for name in names)
    keep, components = largest_connected_set(first, second)
    if min(np.ptp(first[keep]), np.ptp(second[keep])) == 0:
        raise IdentificationError(
            f"In the largest connected set, {names[0]!r} and {names[1]!r} are nested, so their "
            "effects cannot be told apart. The data need movers, who are seen at several levels."
        )
    if components == 1:
        return sample, 1
    log.warn(
        f"Dropped {(~keep).sum():,} of {len(keep):,} rows outside the largest of "
        f"{components:,} connected sets, between which effects cannot be compared.",
        DataWarning,
    )
    return sample.take(keep), components


def _leave_out_sample(
    sample: Sample, worker: Hashable, firm: Hashable, asked: str, log: WarningLog
) -> tuple[Sample, str]:
    """Keep the leave-one-out connected set, under the weakest assumption that the design allows."""
    workers = sample.ids(worker).codes
    firms = sample.ids(firm).codes
    for errors in list(_ERRORS)[list(_ERRORS).index(asked) :]:
        if errors == "homoskedastic":
            keep = np.ones(sample.nobs, dtype=bool)
            break
        keep = leave_out_set(workers, firms, whole_matches=errors == "spells")
        if (
            keep.mean() >= _LEAST_SHARE
            and _spare(workers[keep], firms[keep], errors) >= _FEWEST_SPARE
        ):
            break
    if errors != asked:
        log.warn(
            f"Too few of {worker!r} move between levels of {firm!r} for errors={asked!r}, so "
            f"the fit falls back on errors={errors!r}. It is biased unless there are "
            f"{_ERRORS[errors]}. Grouping the levels of {firm!r} links them better."
        )
    if keep.all():
        return sample, errors
    log.warn(
        f"Dropped {(~keep).sum():,} of {len(keep):,} rows outside the leave-one-out connected set: "
        f"those of a {worker!r} seen once, or on whom a link between levels of {firm!r} depends, "
        "and what that cuts off. errors='homoskedastic' keeps them.",
        DataWarning,
    )
    return sample.take(keep), errors


def _spare(workers: Ints, firms: Ints, errors: str) -> int:
    """Count the matches, or the rows, beyond the number of effects."""
    cells = len(matches_of(workers, firms)[1]) if errors == "spells" else len(workers)
    return cells + 1 - len(np.unique(workers)) - len(np.unique(firms))


def _design(workers: Ints, firms: Ints) -> TwoWay:
    rows = TwoWay(workers, firms)
    links = min(np.sum(rows.employers.astype(float) ** 2), len(rows.sizes[1]) ** 2)
    what = "the number of links between levels of the smaller set of effects"
    check_size(what, links, MAX_LINKS, "Group its levels into classes.")
    return rows


def _partial_out(
    rows: TwoWay, matrix: Matrix, names: list[Any], log: WarningLog
) -> tuple[Regressors, list[str], Floats, Bools]:
    """Remove the effects from the scaled regressors, and drop those with nothing left.

    Also gives the names and scales of the rest, and which of the three forms are not identified.
    """
    x = matrix.values - matrix.values.mean(axis=0)
    scales = column_scales(x)
    x /= scales
    effects = rows.effects(rows.sums(x), rows.solver())
    x -= rows.fitted(effects)
    x[:, column_scales(x) < _SPANNED] = 0.0
    levels = f"the levels of {names[0]!r} and {names[1]!r}"
    keep = independent_columns(
        x, matrix.names, log, rows.workers, levels, references=matrix.references
    )
    regressors = Regressors((effects[0][:, keep], effects[1][:, keep]), x[:, keep])

    # A term that the effects explain alone is simply part of them. One that they explain together
    # with other terms, as age is by the year and the worker, leaves the effects arbitrary.
    tied = np.flatnonzero(~keep & x.any(axis=0))
    through = regressors.inverse @ regressors.rest.T @ x[:, tied]
    shifts = rows.forms(regressors.net((effects[0][:, tied], effects[1][:, tied]), through))
    arbitrary = np.einsum("fjj->fj", shifts)[:2] > _SHIFT**2
    if arbitrary.any():
        involved = keep.copy()
        involved[keep] = (np.abs(through[:, arbitrary.any(axis=0)]) > _SHIFT).any(axis=1)
        involved[tied] = arbitrary.any(axis=0)
        culprits = dict.fromkeys(np.array(matrix.terms)[involved].tolist())
        sets = " and ".join(repr(names[side]) for side in np.flatnonzero(arbitrary.any(axis=1)))
        log.warn(
            f"The decomposition is not identified: a combination of {some(culprits)} cannot be "
            f"told from the effects of {sets}. Their variance and the covariance depend on the "
            "order of the terms, and have no standard error. Remove one of those terms, or "
            "restrict it: for age beside years, keep only powers from the second up, centred at an "
            "age where the profile is flat."
        )
    kept = [name for name, flag in zip(matrix.names, keep, strict=True) if flag]
    return regressors, kept, scales[keep], np.append(arbitrary.any(axis=1), arbitrary.any())


def _notes(rows: TwoWay, worker: Hashable, errors: str) -> list[str]:
    if errors != "spells" or (rows.employers > 1).all():
        return []
    return [
        f"An error that lasts through a stayer's only match counts as part of var_{worker}. Its "
        "interval and that of sigma2 allow for as much of this as the movers show. The other "
        "variance and the covariance are not affected."
    ]
