"""From a panel's arrays to a labelled result."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesdebias._errors import WarningLog
from bayesdebias.numerics import single_thread
from bayesdebias.orthogonal._orders import judge_by_next_order
from bayesdebias.orthogonal._result import evidence, order_notes, plug_in_result
from bayesdebias.orthogonal.panel.binary import BinaryPanel
from bayesdebias.orthogonal.panel.checks import check_anchored, check_autoregression, check_binary
from bayesdebias.orthogonal.panel.result import (
    OrthogonalPanelResult,
    PanelSource,
    PanelState,
    inverted_tests,
)
from bayesdebias.orthogonal.splits.crossfit import Plan, cross_fit
from bayesdebias.results import About

# A binary panel's orders fall on alternate sides of the truth, so that a move of this many standard
# errors stands for a bias of about one.
_FAR = 2.5


def fit_panel(
    about: About,
    invert: bool,
    plan: Plan,
    source: PanelSource | None = None,
    log: WarningLog | None = None,
) -> OrthogonalPanelResult:
    """Solve the scores, judge the solution, and report it."""
    log = log or WarningLog()
    panel = plan.design
    refit = functools.partial(fit_panel, about, invert)
    binary = isinstance(panel, BinaryPanel)
    with single_thread():
        anchored = binary and panel.anchored and plan.order >= 2
    fit = cross_fit(plan, log, look_ahead=binary)
    diagnostics: dict[str, Any] = evidence(fit) | {"n_units": len(fit.influence)}
    facts = dict(about.facts)
    notes = order_notes(plan.order)
    extras = {}
    tests = None
    nobs = len(panel.units)

    if binary:
        notes += check_binary(fit, log)
        diagnostics |= judge_by_next_order(fit, log, "Use bayesdebias.afd.", _FAR)
        diagnostics |= {"prior_sd": panel.prior.sd, "anchored": anchored}
        facts["Splits"] = f"{len(fit.by_split)} of {plan.splits} with a root"
        if anchored:
            facts["Moments"] = "anchored at infinite effects, as many outcomes are nearly certain"
            with single_thread():
                diagnostics["bias_bounds"] = check_anchored(fit, log)
    else:
        if panel.lags and plan.order >= 2:
            notes += check_autoregression(fit, log)
            diagnostics["has_root"] = panel.ridge.solution[1]
            if invert:
                count = len(panel.terms)
                with single_thread():
                    tests = inverted_tests(
                        panel, panel.terms, fit.params, fit.cov, np.eye(count), np.zeros(count)
                    )
                facts["Intervals"] = "by inverting the adjusted score's test"
        if source is not None and not panel.common and plan.order >= 2:
            variances = pd.Series(panel.variances(fit.params), source.rows.periods, name="variance")
            diagnostics["period_variances"] = variances.rename(index=str)
        extras["plug_in"] = plug_in_result(plan, about, nobs)

    return OrthogonalPanelResult(
        panel.terms,
        fit.params,
        fit.cov,
        nobs=nobs,
        about=replace(about, facts=facts, notes=notes, warnings=log.messages),
        diagnostics=diagnostics,
        tests=tests,
        seed=plan.seed,
        extras=extras,
        live=PanelState(fit, refit, tests is not None, source),
    )
