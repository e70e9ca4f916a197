"""Instrumental variables, corrected for the bias of many or weak instruments."""

import functools
from dataclasses import replace
from typing import Any

from bayesdebias._errors import WarningLog
from bayesdebias.data import public
from bayesdebias.numerics import Floats
from bayesdebias.results import Simulator
from bayesdebias.twostage.instruments.check import IVSimulator
from bayesdebias.twostage.instruments.estimator.projection import Projection
from bayesdebias.twostage.instruments.read import read_model
from bayesdebias.twostage.instruments.report import IVFit, IVModel, IVOptions, fit_model, report
from bayesdebias.twostage.instruments.result import IVResult


@public
def iv(
    formula: str,
    data: Any,
    *,
    correction: str = "iterated",
    covariance: str | None = None,
    inference: str | None = None,
    weights: Any = None,
    cluster: Any = None,
    draws: int = 4000,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = True,
) -> IVResult:
    r"""Fit a linear model by instrumental variables, without the bias of many instruments.

    In $y = X\theta + W\gamma + \varepsilon$, both $y$ and the endogenous $X$ are
    regressed on the controls $W$ and the instruments. Noise in those fitted values pulls
    two-stage least squares towards ordinary least squares. Its expected size is taken out of the
    normal equations, as in designs A and B of Houndetoungan and Maoude (2024). The intervals
    invert a test of those equations, so they hold with weak instruments too.

    Parameters
    ----------
    formula : str
        ``"lwage ~ exper + [educ ~ nearc2 + nearc4]"``: the brackets hold the endogenous regressors
        and their excluded instruments. An intercept is included unless you write ``0 +``; then
        ``[d ~ 1 + z]`` gives one to the instruments alone. Effects after a bar are absorbed, and
        fixest's ``"y ~ x | state + year | d ~ z"`` works too.
    data : DataFrame
        One row per observation.
    correction : {"iterated", "mean", "median", "none"}
        As in `two_stage`. With one instrument per endogenous regressor, ``"iterated"`` leaves
        two-stage least squares as it is.
    covariance : {"HC2", "HC0"}, optional
        Of the first stage. The default is HC2, which allows for leverage, for ``"iterated"``, and
        the paper's HC0 otherwise.
    inference : {"inverted", "simulated"}, optional
        Invert a test, with CR2 errors for clusters; or simulate the estimate's error as in the
        paper, which needs strong instruments and many clusters. The default is ``"inverted"``
        unless ``correction`` or ``covariance`` asks for the paper's.
    weights : str, optional
        The column of weights, as in weighted least squares. Their scale does not matter.
    cluster : str or list of two str, optional
        The column of clusters, for the correction and the standard errors alike. A list gives
        two-way clusters, and ``"a:b"`` one cluster for each combination of two columns.
    draws : int
        The number of draws from the confidence distribution.
    seed : int
        Fixes them.
    n_jobs, progress
        Accepted as by every method; this fit has no repeated work to share out.

    Returns
    -------
    IVResult
        Its ``plug_in`` is two-stage least squares with robust standard errors.

    Raises
    ------
    InputError
        If the formula names no instruments, or the data are unusable.
    IdentificationError
        If the instruments are too few, or collinear with the other terms.
    """
    log = WarningLog()
    options = IVOptions.of(correction, covariance, inference, draws, seed)
    model = read_model(formula, data, weights, cluster, options, log)
    fit = fit_model(model)
    return IVResult(**report(model, fit, log), live=functools.partial(_simulator, model, fit))


def _simulator(model: IVModel, fit: IVFit) -> Simulator:
    truth = dict(zip(model.names, fit.estimate.params.tolist(), strict=True))
    refit = functools.partial(_refit, model)
    return IVSimulator.of(refit, model.projection, model.dependence, truth)


def _refit(model: IVModel, targets: Floats) -> IVResult:
    model = replace(model, projection=Projection.of(model.projection.span, targets))
    return IVResult(**report(model, fit_model(model), WarningLog()))
