"""A noise scale that the model states as a number, weighed against the residuals.

If the number is right, residuals in its place only add noise: a tenth to the spread of a slope on
groups of four. If it is wrong, they are all there is. So the two are averaged by their posterior
probabilities, from even odds. The weight is smooth in the data, and tends to zero or one.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesdebias.numerics import Floats, safe_scale

_MISSTATED = 0.5  # the prior sd of the relative error in a stated variance that is wrong
_REFUTED = 3.5  # standard errors; a right scale is warned of once in a thousand analyses


@dataclass(frozen=True)
class StatedScale:
    """What the residuals make of it."""

    doubt: float  # the probability that it is wrong
    ratio: float  # the residuals' scale over the stated one
    variance: float  # of the log noise variance, from not knowing which of the two is right
    is_refuted: bool  # for a warning only

    @classmethod
    def of(cls, hc2: Floats, leverage: Floats) -> "StatedScale":
        """Compare standardised residuals with N(0, 1), in three ways that a scale can be wrong.

        Those are overall, on the rows that weigh most in their estimates, and unevenly.
        """
        squares = hc2**2
        overall = _mean_square(squares, 1 - leverage, leverage)
        in_estimates = _mean_square(squares, leverage * (1 - leverage), leverage)
        gaps, variances = np.transpose([overall, in_estimates, _unevenness(squares, leverage)])
        log_odds = special.logsumexp(_log_bayes_factor(gaps, variances), b=1 / len(gaps))
        doubt = float(special.expit(log_odds))
        return cls(
            doubt,
            float(np.sqrt(np.average(squares, weights=1 - leverage))),
            float(doubt * (1 - doubt) * (gaps[1] ** 2 + variances[1])),
            bool((gaps[:2] ** 2 > _REFUTED**2 * variances[:2]).any()),
        )


def _log_bayes_factor(gaps: Floats, variances: Floats) -> Floats:
    """Compare N(0, v + _MISSTATED²) with N(0, v) as the law of each gap."""
    signal = _MISSTATED**2 / (_MISSTATED**2 + variances)
    return (np.log1p(-signal) + signal * gaps**2 / variances) / 2


def _mean_square(squares: Floats, weights: Floats, leverage: Floats) -> tuple[float, float]:
    """Give its gap from one and that gap's variance, on Wilson and Hilferty's normal scale."""
    # A residual with leverage h is worth 1 - h degrees of freedom.
    degrees = weights.sum() ** 2 / safe_scale(weights**2 @ (1 / (1 - leverage)))
    ratio = weights @ squares / safe_scale(weights.sum())
    return float(3 * (np.cbrt(ratio) - 1)), float(2 / safe_scale(degrees))


def _unevenness(squares: Floats, leverage: Floats) -> tuple[float, float]:
    """Give the log of the kurtosis over three, which unequal variances raise, and its variance."""
    second, fourth = (np.average(squares**power, weights=1 - leverage) for power in (1, 2))
    kurtosis = safe_scale(fourth / safe_scale(second**2) / 3)
    return float(np.log(kurtosis)), float(8 / 3 / (1 - leverage).sum())
