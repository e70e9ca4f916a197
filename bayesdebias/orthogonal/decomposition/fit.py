"""Variance decompositions in two-way designs (appendix B)."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from bayesdebias._errors import DataWarning, IdentificationError, InputError, WarningLog
from bayesdebias.data import (
    Sample,
    _outcomes,
    check_integer,
    check_size,
    independent_columns,
    public,
    select_rows,
    split_formula,
)
from bayesdebias.numerics import (
    Floats,
    column_scales,
    covariance_root,
    parallel_map,
    single_thread,
    symmetric,
)
from bayesdebias.orthogonal.decomposition import two_way as _two_way
from bayesdebias.orthogonal.decomposition.two_way import Effects, Regressors, Traces, TwoWay
from bayesdebias.results import About, Result, plot_order_path

MAX_ROWS = 50_000_000
_PROBES = 100


class DecompositionResult(Result):
    """A fit of `variance_decomposition`, which also has ``plot("order_path")``."""

    _kind = "variance_decomposition"

    @property
    def plug_in(self) -> Result:
        """The uncorrected estimates: the sample moments of the least-squares effects."""
        return self._extra("plug_in")

    def order_path(self) -> pd.DataFrame:
        """Compare the orders: 0 and 1 are the plug-in, and 2 is exactly unbiased.

        Returns
        -------
        pandas.DataFrame
            ``order``, ``term``, ``estimate``, ``std_error``, ``lower`` and ``upper``.
        """
        fits = (self.plug_in, self.plug_in, self)
        path = pd.concat([fit.tidy() for fit in fits], keys=range(3), names=["order"])
        return path.drop(columns="p_value").reset_index("order").reset_index(drop=True)

    def _plot_order_path(self, ax: Any) -> Any:
        path = self.order_path()
        return plot_order_path(path[path["term"].isin(self._terms[:4])], 2, ax)

    def _summary_tables(self) -> Mapping[str, pd.DataFrame]:
        columns = {}
        for label, fit in (("Plug-in", self.plug_in), ("Corrected", self)):
            first, second, both, noise = fit.params.iloc[:4]
            shares = np.array([first, second, 2 * both, noise]) / self._diagnostics["variance"]
            correlation = both / np.sqrt(first * second) if min(first, second) > 0 else np.nan
            columns[label] = [*shares, correlation]
        first, second, both, noise = self._terms[:4]
        rows = [f"Share of {part}" for part in (first, second, f"2 {both}", noise)]
        index = pd.Index([*rows, "Correlation of the effects"], name="Quantity")
        return {"Shares of the outcome's variance": pd.DataFrame(columns, index=index)}


@public
def variance_decomposition(
    formula: str,
    data: Any,
    *,
    effects: Sequence[Any],
    draws: int | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = True,
) -> DecompositionResult:
    """Estimate the variances and covariance of two sets of fixed effects, free of noise bias.

    The model is y = α[worker] + ψ[firm] + x'β + ε, with independent errors of one variance σ².
    A second moment of the effects is a quadratic form η'Qη. Orthogonalized to order 2, its
    estimate is the plug-in less σ² tr(Q (X'X)⁻), which is exactly unbiased (Bonhomme, Jochmans and
    Weidner 2024, appendix B; Andrews, Gill, Schank and Upward 2008).

    Parameters
    ----------
    formula : str
        The outcome and any regressors, such as ``"lwage ~ 1"`` or ``"lwage ~ C(year)"``.
    data : DataFrame
        One row per observation. Only the largest connected set is used.
    effects : list of str
        The two columns of ids.
    draws : int, optional
        Simulate the traces with this many random vectors, rounded up to a multiple of 20. By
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
        ``cov_worker_firm`` and ``sigma2``, then the regressors. The moments are over rows.
        Standard errors assume normal errors, and hold the effects in the sample fixed.

    Raises
    ------
    IdentificationError
        If no one moves between levels, or the effects fit the outcome exactly.
    """
    log = WarningLog()
    names = list(effects) if isinstance(effects, list | tuple | pd.Index) else [effects]
    if len(names) != 2 or names[0] == names[1]:
        raise InputError(
            f"effects must list two different columns, such as ['worker', 'firm']; got {effects!r}."
        )
    if draws is not None:
        draws = check_integer("draws", draws, 1, 100_000)
    left, right = split_formula(formula)
    sample = select_rows(data, log, formulas=[left, right], columns={"effects": names})
    check_size("the number of rows", sample.nobs, MAX_ROWS, "Fit regions or periods separately.")
    sample, components = _connected(sample.sorted(*names), names, log)
    ids = [sample.ids(name) for name in names]
    swap = ids[0].count < ids[1].count
    design = TwoWay(ids[swap].codes, ids[not swap].codes)
    y, coding = _outcomes.linear(sample.outcome(left))
    matrix = sample.matrix(right, intercept=False)

    with single_thread():
        solve = design.solver()
        regressors, kept, scales = _partial_out(design, solve, matrix, names, log)
        exact = draws is None and min(ids[0].count, ids[1].count) + len(kept) <= _two_way.MAX_EXACT
        jobs = 0 if exact else -(-(draws or _PROBES) // _two_way.PROBES_PER_JOB)
        if exact:
            traces = _two_way.exact_traces(design, regressors)
        else:
            probe = functools.partial(_two_way.probe_forms, design, regressors, seed)
            forms = parallel_map(
                probe, range(jobs), n_jobs=n_jobs, progress=progress, description="Traces"
            )
            traces = _two_way.stochastic_traces(forms)
        estimates = _estimate(design, solve, regressors, traces, y - y.mean())

    terms = [f"var_{names[0]}", f"var_{names[1]}", f"cov_{names[0]}_{names[1]}", "sigma2", *kept]
    arrange = [int(swap), int(not swap), *range(2, len(terms))]
    units = np.append(np.ones(4), 1 / scales)
    (naive, naive_cov), (params, cov) = (
        (value[arrange] * units, spread[np.ix_(arrange, arrange)] * np.outer(units, units))
        for value, spread in estimates
    )
    if min(params[:2]) < 0:
        log.warn(
            f"{terms[params[:2].argmin()]} is negative, as an unbiased estimate can be. The data "
            "cannot tell it from zero, or the errors' variance is not constant."
        )
    links = [np.diff(design.counts.indptr), np.bincount(design.counts.indices)]
    movers = int((links[swap] > 1).sum())
    probes = jobs * _two_way.PROBES_PER_JOB
    about = About(
        "Two-way variance decomposition, orthogonal to order 2",
        "independent normal errors of one variance, given the effects",
        outcome=left,
        formula=formula,
        n_dropped=sample.n_dropped,
        absorbed=[str(name) for name in names],
        facts={
            **coding,
            "Levels": f"{ids[0].count:,} of {names[0]!r} ({movers:,} move), "
            f"{ids[1].count:,} of {names[1]!r}",
            "Traces": "exact" if exact else f"simulated ({probes} draws)",
        },
        warnings=log.messages,
        untested=[terms[0], terms[1], "sigma2"],
    )
    naive_about = replace(about, estimator="Two-way variance decomposition, uncorrected")
    return DecompositionResult(
        terms,
        params,
        cov,
        nobs=sample.nobs,
        about=about,
        diagnostics={
            "converged": True,
            "order": 2,
            "components": components,
            "levels": {str(name): found.count for name, found in zip(names, ids, strict=True)},
            "movers": movers,
            "variance": float(y.var()),
            "trace_draws": probes,
            "simulation_error": pd.Series(
                params[3] * np.sqrt(np.diag(traces.noise))[arrange[:3]], terms[:3]
            ),
        },
        seed=seed,
        extras={
            "plug_in": Result(
                terms, naive, naive_cov, nobs=sample.nobs, about=naive_about, seed=seed
            )
        },
    )


def _connected(sample: Sample, names: list[Any], log: WarningLog) -> tuple[Sample, int]:
    first, second = (sample.ids(name).codes for name in names)
    keep, components = _two_way.largest_connected_set(first, second)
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


def _partial_out(
    design: TwoWay, solve: Any, matrix: Any, names: list[Any], log: WarningLog
) -> tuple[Regressors, list[str], Floats]:
    """Remove the effects from the scaled regressors, and drop those with nothing left."""
    x = matrix.values - matrix.values.mean(axis=0)
    scales = column_scales(x)
    x /= scales
    effects = design.effects(design.sums(x), solve)
    x -= design.fitted(effects)
    x[:, column_scales(x) < 1e-7] = 0.0
    levels = f"the levels of {names[0]!r} and {names[1]!r}"
    keep = independent_columns(x, matrix.names, log, design.absorbed, levels)
    kept = [name for name, flag in zip(matrix.names, keep, strict=True) if flag]
    return Regressors((effects[0][:, keep], effects[1][:, keep]), x[:, keep]), kept, scales[keep]


def _estimate(
    design: TwoWay, solve: Any, regressors: Regressors, traces: Traces, y: Floats
) -> list[tuple[Floats, Floats]]:
    """Give the plug-in and Propositions 1 and 2, each with its covariance."""
    effects = design.effects(design.sums(y[:, None]), solve)
    errors = y - design.fitted(effects)[:, 0]
    slopes = regressors.inverse @ (errors @ regressors.rest)
    errors -= regressors.rest @ slopes
    effects = regressors.net(effects, slopes[:, None])
    free = design.n - sum(map(len, design.sizes)) + 1 - len(slopes)
    if free < 1 or errors @ errors <= 1e-18 * (y @ y):
        raise IdentificationError(
            "The effects and regressors fit the outcome exactly, so the noise in the effects "
            "cannot be measured. The data need more rows per level."
        )
    variance, forms = errors @ errors / free, design.forms(effects)[:, 0, 0]

    given = _covariance_given_variance(design, solve, regressors, traces, effects, variance)
    cov = linalg.block_diag(given[:3, :3], 2 * variance**2 / free, given[3:, 3:])
    cov[:3, 4:], cov[4:, :3] = given[:3, 3:], given[3:, :3]
    plain, correct = np.eye(len(cov)), np.eye(len(cov))
    plain[3, 3], correct[:3, 3] = free / design.n, -traces.single
    raw = np.concatenate([forms, [variance], slopes])
    corrected_cov = correct @ cov @ correct.T
    corrected_cov[:3, :3] += variance**2 * traces.noise
    return [(plain @ raw, plain @ cov @ plain), (correct @ raw, corrected_cov)]


def _covariance_given_variance(
    design: TwoWay,
    solve: Any,
    regressors: Regressors,
    traces: Traces,
    effects: Effects,
    variance: float,
) -> Floats:
    """Find the covariance of the plug-in forms and the slopes.

    A form's variance is 4σ² η'QS⁻Qη + 2σ⁴ tr(QS⁻QS⁻). At the estimated effects the first term is
    too large by twice the second, so that much is taken off, though never below zero.
    """
    gradients = design.gradients(effects)
    solved = design.effects(gradients, solve)
    linear = symmetric(gradients[0].T @ solved[0] + gradients[1].T @ solved[1])
    root = covariance_root(regressors.inverse) if regressors.inverse.size else regressors.inverse
    through = -sum(g.T @ e for g, e in zip(gradients, regressors.effects, strict=True)) @ root
    values, vectors = np.linalg.eigh(linear - variance * traces.double)
    own = 4 * (vectors * np.maximum(values, 0.0)) @ vectors.T + 2 * variance * traces.double
    shared = np.vstack([2 * through, root])
    cov = shared @ shared.T
    cov[:3, :3] += own
    return variance * cov
