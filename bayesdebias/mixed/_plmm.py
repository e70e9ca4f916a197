"""Partially linear mixed models."""

from collections.abc import Sequence
from typing import Any

from bayesdebias._errors import WarningLog
from bayesdebias.data import combined, public
from bayesdebias.mixed._plmm_design import read_plmm
from bayesdebias.mixed._plmm_report import report_plmm
from bayesdebias.mixed._result import PLMMResult
from bayesdebias.mixed.dml.algorithm import cross_fit


@public
def plmm(
    formula: str,
    data: Any,
    *,
    adjust: str | Sequence[str] | None = None,
    learner: Any = None,
    folds: int | str | Sequence[str] = 2,
    repeats: int = 20,
    errors: str = "independent",
    time: str | None = None,
    cluster: str | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = True,
) -> PLMMResult:
    r"""Fit a partially linear mixed model by double machine learning.

    For each outermost group $i$, with $g$ unknown,

    $$Y_i = X_i \beta + g(W_i) + Z_i b_i + \varepsilon_i.$$

    Learners trained on other groups predict $X$ and $Y$ from $W$, and a linear mixed model is
    fitted to what they leave (Emmenegger and Bühlmann 2021, Algorithm 1):

    $$Y_i - E[Y_i \mid W_i] = (X_i - E[X_i \mid W_i]) \beta + Z_i b_i + \varepsilon_i.$$

    Parameters
    ----------
    formula : str
        The regressors X and the random terms, as in `lmm`. The intercept is part of g. A random
        slope may be on an adjustment variable.
    data : DataFrame
        One row per observation.
    adjust : list of str
        The columns W; required. Text and categorical columns are categories, and ``"C(name)"``
        makes a numeric column one.
    learner : scikit-learn regressor or dict, optional
        One learner for all targets, or a dict by the name of the outcome or a regressor; a target
        left out gets the default, which combines smooth terms with trees. A learner is cloned, and
        seeded wherever its ``random_state`` is None. It receives W as an array, with a 0/1 column
        per category; a pipeline with a ``ColumnTransformer`` receives a DataFrame.
    folds : int, str or list of str
        The number of folds of whole groups; or a column of fold labels, or several such columns,
        each of which is one split.
    repeats : int
        The number of random splits. Not used when ``folds`` names columns.
    errors : {"independent", "ar1"}
        With ``"ar1"``, errors of one innermost group that lie $d$ apart in ``time`` have
        correlation $\rho^d$.
    time : str, optional
        The column that orders AR(1) errors.
    cluster : str, optional
        Keep these clusters whole in the folds, and give standard errors that are robust to any
        covariance within them: the outermost grouping column or a coarser one. The default is
        model-based standard errors.
    seed : int
        Fixes the folds and the learners.
    n_jobs : int, optional
        Processes that share the splits; -1 for all cores. The numbers do not depend on it.
    progress : bool
        Show a progress bar when the fit is slow.

    Returns
    -------
    PLMMResult
        The median of β over splits, with ``learner_fit``, ``splits``, ``g``,
        ``variance_components`` and ``random_effects``.

    Raises
    ------
    InputError
        If the formula, an option or the data are invalid, or a learner fails.
    IdentificationError
        If the adjustment variables determine the regressors, or a fold cannot estimate a term.
    ConvergenceError
        If a fold's likelihood has no maximum that passes the checks.
    """
    log = WarningLog()
    design = read_plmm(
        formula,
        data,
        log,
        adjust=adjust,
        learner=learner,
        folds=folds,
        repeats=repeats,
        errors=errors,
        time=time,
        cluster=combined(cluster),
        seed=seed,
    )
    found = cross_fit(design.problem, n_jobs, progress)
    return report_plmm(design, found, data, log)
