"""What a fitted panel shows about its own assumptions."""

import numpy as np
import pandas as pd

from bayesdebias._errors import ConvergenceError, WarningLog
from bayesdebias.orthogonal.panel.binary import FEWEST_ANCHORED, BinaryPanel
from bayesdebias.orthogonal.panel.gaussian import LinearPanel
from bayesdebias.orthogonal.panel.inversion import miss
from bayesdebias.orthogonal.panel.preliminary import LINKS
from bayesdebias.orthogonal.panel.remainder import certain, slope_bias
from bayesdebias.orthogonal.splits.crossfit import SplitAverage

_BEYOND_CHANCE = 3.3  # a z that a right model passes in one sample of a thousand
_MATERIAL = 1.0  # standard errors; a bias of that size leaves a 95% interval with 83%
_MOST = 0.5  # of the rows that tell of the slopes
_FEWEST_PAIRS = 30  # of periods, for a test of their variances to be normal
# Random effects that follow the regressors' means come within a fraction of the true slopes under
# any likely law of the effects. An index that departs by their whole size, and by this much of
# the link's scale, has diverged.
_WILD = 0.5


def check_binary(fit: SplitAverage, log: WarningLog) -> list[str]:
    """Refuse slopes that have diverged, warn of a probit that is too short, and give notes."""
    panel: BinaryPanel = fit.plan.design
    order = fit.plan.order
    periods = np.bincount(panel.units)
    periods = periods[np.abs(np.bincount(panel.units, panel.sign)) < periods]
    notes = []
    # A logit score is exact once the order reaches the periods.
    if panel.link == LINKS["probit"]:
        if np.average(periods < order, weights=periods) > _MOST:
            log.warn(
                f"Most units have fewer than {order} periods. Their scores are orthogonal only to "
                "an order equal to their number of periods."
            )
        if panel.anchored and order >= 2 and np.average(periods == 2, weights=periods) > _MOST:
            log.warn(
                "Most units have two periods, and many an outcome that is nearly certain. The "
                "slopes then rest on the effects being roughly normal. Compare bayesdebias.afd."
            )
        elif (
            panel.anchored
            and order >= 2
            and np.average(periods < FEWEST_ANCHORED, weights=periods) > _MOST
        ):
            notes.append(
                "With at most three periods, the scores are conditional on each unit's number of "
                "ones. A bias can remain if the effects are far from normal."
            )
    reference = panel.prior.slopes
    distance = np.linalg.norm(np.linalg.solve(panel.axes, fit.params) - reference)
    if order >= 2 and distance > max(float(np.linalg.norm(reference)), _WILD * panel.link.scale):
        message = (
            f"The expansion of order {order} has diverged: its slopes are far from those of a "
            f"random-effects fit. {panel.remedy}"
        )
        if panel.anchor is not False:
            raise ConvergenceError(message)
        log.warn(message)
    return notes


def check_anchored(fit: SplitAverage, log: WarningLog) -> pd.DataFrame:
    """Bound the bias of anchored slopes, and warn of one that is surely large."""
    terms = list(fit.plan.design.terms)
    bounds = slope_bias(fit)
    sizes = np.abs(certain(bounds)) / np.sqrt(np.diag(fit.cov))
    if sizes.max() > _MATERIAL:
        worst = sizes.argmax()
        log.warn(
            f"So many effects lie far in the tails that order {fit.plan.order} leaves a bias, and "
            f"the intervals may miss. For {terms[worst]!r} it is between {bounds[0, worst]:.2g} "
            f"and {bounds[1, worst]:.2g}, at least {sizes.max():.1f} standard errors; see "
            "diagnostics['bias_bounds']. Use bayesdebias.afd."
        )
    return pd.DataFrame(bounds.T, terms, ["least", "most"])


def check_autoregression(fit: SplitAverage, log: WarningLog) -> list[str]:
    """Warn where the adjusted score contradicts the model, and give notes for the summary."""
    panel: LinearPanel = fit.plan.design
    assert panel.clusters.codes is not None
    if panel.ridge.solution[1]:
        return [] if panel.common else _check_short_spells(fit, log)
    distance = miss(panel.ridge, panel.clusters.codes)
    if distance > _BEYOND_CHANCE:
        causes = "variances that change over time, " * panel.common
        log.warn(
            f"The adjusted score stays {distance:.1f} standard errors from zero, so the model does "
            f"not fit, and its estimates may be biased. Likely causes are {causes}serially "
            "correlated errors, trends, or too few lags. Add lags or period effects."
        )
    return [
        "The adjusted score has no root, as is common for persistent series. The estimate is "
        "where it comes nearest zero."
    ]


def _check_short_spells(fit: SplitAverage, log: WarningLog) -> list[str]:
    """Test the equal variances that spells of two periods need, by Anderson and Hsiao's moment."""
    panel: LinearPanel = fit.plan.design
    scores = panel.ridge.scores
    last = np.flatnonzero((scores.lengths == 2) & (scores.left == 0))
    if len(last) < _FEWEST_PAIRS:
        return []
    initial = panel.x[last - 1, 0] - panel.x[last - 1, 0].mean()
    moment = np.bincount(
        panel.units[last], initial * panel.errors(fit.params)[last], len(fit.influence)
    )
    influence = moment - moment.mean() - fit.influence[:, :-1] @ (initial @ panel.within[last, 1:])
    if moment.sum() ** 2 > _BEYOND_CHANCE**2 * panel.clusters.covariance(influence[:, None])[0, 0]:
        log.warn(
            "Runs with only two periods after the lags must be given one error variance, and the "
            "data reject that, so the estimates may be biased. Keep only longer runs."
        )
    return [f"{len(last):,} runs have two periods after the lags, which are given one variance."]
