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
    folds: int | str | Sequence[str] | None = None,
    repeats: int | None = None,
    covariance: str = "robust",
    small_sample: bool = True,
    errors: str = "independent",
    time: str | None = None,
    cluster: str | list[str] | None = None,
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
    learner : scikit-learn estimator, dict or "selected", optional
        One learner for all targets, or a dict by the name of the outcome or a regressor; a target
        left out gets the default, which combines smooth terms with trees. ``"selected"`` is the
        default without its index, and without the products that it adds for a group-level
        regressor. A learner is cloned, and seeded wherever a ``random_state`` in it is None. It
        receives W as an array, with a 0/1 column per category; a pipeline with a
        ``ColumnTransformer`` receives a DataFrame.
    folds : int, str or list of str, optional
        The number of folds of whole groups; or a column of fold labels, or several such columns,
        each of which is one split. The default is as many as the groups can fill, from 2 to 8.
    repeats : int, optional
        The number of random splits: by default from 20 with two folds to 3 with eight, which takes
        about the same time. Not used when ``folds`` names columns.
    covariance : {"robust", "model"}
        Standard errors that are robust to any covariance within an outermost group, or the
        paper's, which need the right random terms and a constant error variance.
    small_sample : bool
        Use t intervals: with CR2 errors and Bell and McCaffrey's degrees of freedom if robust, and
        otherwise with Satterthwaite's. False gives normal intervals, and plain clustered errors.
    errors : {"independent", "ar1"}
        With ``"ar1"``, errors of one innermost group that lie $d$ apart in ``time`` have
        correlation $\rho^d$.
    time : str, optional
        The column that orders AR(1) errors.
    cluster : str or list of str, optional
        Keep these clusters whole in the folds, and make the standard errors robust to any
        covariance within them: a column coarser than the groups, or the combinations of several.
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

    Warns
    -----
    InferenceWarning
        If the group effects are related to a regressor, or the estimate moves with the size of the
        training set.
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
        covariance=covariance,
        small_sample=small_sample,
        errors=errors,
        time=time,
        cluster=combined(cluster),
        seed=seed,
    )
    found = cross_fit(design.problem, n_jobs, progress)
    return report_plmm(design, found, data, log)
