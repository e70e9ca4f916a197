"""The entry point for a second stage that uses something estimated in a first."""

from collections.abc import Mapping
from typing import Any

from bayesdebias._errors import WarningLog
from bayesdebias.bayes import MIN_DRAWS
from bayesdebias.data import check_choice, check_dependence, check_flag, check_integer, public
from bayesdebias.twostage._fit import FitOptions
from bayesdebias.twostage._read import RowOptions, read_stages, read_table
from bayesdebias.twostage._report import report
from bayesdebias.twostage._result import TwoStageResult
from bayesdebias.twostage._route import choose_and_fit
from bayesdebias.twostage.correction.chunks import DrawChunks
from bayesdebias.twostage.correction.simulate import CORRECTIONS
from bayesdebias.twostage.first.sources import open_first
from bayesdebias.twostage.second.families import family_named
from bayesdebias.twostage.second.user_spec import UserStage

MAX_DRAWS = 1_000_000


@public
def two_stage(
    formula: str | UserStage,
    data: Any = None,
    *,
    first: Any,
    variables: Mapping[str, Any] | None = None,
    family: str = "gaussian",
    pooled: bool | None = None,
    correction: str = "iterated",
    downweight: bool | str = True,
    weights: Any = None,
    offset: Any = None,
    cluster: Any = None,
    time: Any = None,
    bandwidth: float | None = None,
    small_sample: bool = True,
    draws: int = 4000,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = True,
) -> TwoStageResult:
    r"""Fit a model that uses estimates from a first stage, correcting for their noise.

    The second stage solves $\sum_i \psi(\theta, y_i, x_i, \hat b_i) = 0$, where
    $\hat b$ estimates the true $b$. Following Houndetoungan and Maoude (2024), the
    error of that plug-in estimate is simulated as

    $$\hat\theta - \theta \approx A^{-1} (V^{1/2} \zeta_s + E_s),$$

    where $A$ is minus the Jacobian, $V$ the variance of the summed scores given the
    first stage, $\zeta_s$ standard normal, and $E_s$ the scores' mean given first-stage
    draw $s$. The mean of this error is the bias, and its quantiles give the intervals.

    Parameters
    ----------
    formula : str, Objective, Moments or Distance
        ``"wage ~ skill + educ"``, or a second stage of your own. A name that is a variable of the
        first stage is generated; it may stand in transforms, interactions and the outcome. If its
        dimensions have the names of columns, it is matched to the rows by label. Otherwise it must
        have one value per row, in order. Effects after a bar, as in
        ``"y ~ skill | state + year"``, are absorbed from a linear or Poisson stage. Formulas are
        evaluated as Python.
    data : DataFrame
        The second stage's rows. Only a `Distance` can do without.
    first : model, draws, tuple or FirstStage
        A PyMC or Bambi model, which is then sampled; the pair ``(model, draws)``; draws alone; or
        a `FirstStage`. Draws are an InferenceData, DataTree or xarray.Dataset, or those of Stan
        or brms as a DataFrame, a file's name, or a list of the chains' files.
    variables : dict, optional
        Names for the formula. ``{"care": "1|ward"}`` renames a variable of the first stage,
        ``{"slope": ("ab", {"coef": "slope"})}`` takes a slice, and ``{"u": "u[school]"}`` names
        the column of ids, which count from 1 if Stan's draws have no labels.
    family : {"gaussian", "poisson", "logit", "probit"}
        The outcome's distribution, for a formula.
    pooled : bool, optional
        True trusts the first stage's prior to describe the effects, and False takes it for flat.
        None uses the model's likelihood, and its prior only if nothing else determines the
        effects. Draws alone have no likelihood, so None then guesses, and warns if that matters.
    correction : {"iterated", "mean", "median", "none"}
        ``"iterated"`` solves a corrected score, whose mean is zero in spite of the noise.
        ``"mean"`` and ``"median"`` are the paper's single step from the plug-in estimate.
        ``"none"`` keeps the plug-in estimate, and only its intervals allow for the bias.
    downweight : bool or "reliability"
        Weight each row by the squared reliability of its estimate, or the product if it has
        several, where the first stage gives each one's noise; ``"reliability"`` does not square.
        This gains precision, and changes the target if the outcome's relation to the terms varies
        with that noise. It does not apply to a generated outcome.
    weights : str, optional
        The column of analytic or sampling weights.
    offset : str, optional
        A column or expression, such as ``"log(exposure)"``, that is added to the index.
    cluster : str or list of str, optional
        The column of clusters, or two for two-way clusters; ``"a:b"`` is one cluster made of both.
        The default is the first stage's, if it has any.
    time : str, optional
        The column of periods, for standard errors that are robust to serial correlation.
    bandwidth : float, optional
        Of their quadratic spectral kernel. The default is 0.75 T^(1/3), rounded up.
    small_sample : bool
        Use CR2 errors and t quantiles with fewer than 50 clusters, and invert a test where the
        first stage is weak. False gives the plain sandwich and simulated quantiles there.
    draws : int
        How many first-stage draws to make, if ``first`` holds none.
    seed : int
        Fixes the sampling and the simulation.
    n_jobs : int, optional
        Processes for the passes over the draws. The numbers do not depend on it.
    progress : bool
        Show progress on slow steps.

    Returns
    -------
    TwoStageResult
        With ``plug_in``, ``trusting_prior``, ``variance_shares`` and ``first_stage``.

    Raises
    ------
    InputError
        If an option or column is unusable, or the first stage has no value for some rows.
    IdentificationError
        If first-stage noise is nearly all of a regressor's variation, or a term predicts the
        outcome perfectly.
    ConvergenceError
        If the corrected equations have no solution.
    """
    distribution = family_named(family)
    pooled = check_choice("pooled", pooled, (None, True, False))
    correction = check_choice("correction", correction, CORRECTIONS)
    draws = check_integer("draws", draws, MIN_DRAWS, MAX_DRAWS)
    downweight = check_choice("downweight", downweight, (True, False, "reliability"))
    small_sample = check_flag("small_sample", small_sample)
    check_dependence(cluster, time, bandwidth)
    log = WarningLog()

    table = read_table(formula, data)
    source = open_first(first, variables, table, draws, seed, progress, log)
    rows = RowOptions(cluster, time, bandwidth, weights, offset, small_sample)
    stages = read_stages(formula, distribution, source, rows, DrawChunks(n_jobs, progress), log)

    options = FitOptions(correction, stages.dependence, seed, downweight, small_sample)
    route = choose_and_fit(stages, pooled, options, log)

    return report(formula, stages, route, options, log)
