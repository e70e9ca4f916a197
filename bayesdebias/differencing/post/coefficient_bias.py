"""The bias that short histories leave in the coefficients.

The corrected score's mean b(x, α) is near zero, but outside the logit no order makes it zero.
Comparing orders cannot reveal that, as they all settle on nearly the same value. To first order
the bias is the mean of -J⁻¹ b, where J is the Jacobian. It is estimated here under a normal law
fitted to the effects, and bounded over all laws under which as many outcomes change.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from bayesdebias._errors import WarningLog
from bayesdebias.differencing.model.family import LinkTable
from bayesdebias.differencing.model.histories import HistoryBlocks
from bayesdebias.differencing.moments.equations import UNDERFLOW
from bayesdebias.differencing.moments.matrices import Histories, matrix_columns, same_shape
from bayesdebias.differencing.post.effect_bias import probe_effects, representative_blocks
from bayesdebias.differencing.solve.diagnostics import SERIOUS_ORDER
from bayesdebias.differencing.solve.estimate import CorrectedFit, PanelProblem, checked_blocks
from bayesdebias.numerics import Bools, Floats, invert, single_thread

_SHORT = 4  # periods; longer histories leave little bias, which is costly to find
_FEW_HISTORIES = 256  # likewise, where a short history has many categories
_IMPRECISE = 0.1  # an error that is this share of the largest coefficient outweighs the bias
_HARMFUL = 0.8  # standard errors of bias, at which a 95% interval covers 87%
_NOTABLE = 2  # standard errors, for a bias that only effects in a few tight groups reach
_SPREADS = (0.2, 5.0)  # of the effects, in units of noise: from what the probes resolve
_MULTIPLIERS = np.outer([-1, 1], np.append(0, np.geomspace(0.1, 30, 11))).ravel()


class CoefficientBias(NamedTuple):
    """By parameter, on the internal scale."""

    likely: Floats  # if the effects are normal
    largest: Floats  # in size, whatever their law


def judge_bias(problem: PanelProblem, fit: CorrectedFit, log: WarningLog) -> list[str]:
    """Warn of a bias that is likely to spoil an interval, and give a note of one that could."""
    design = problem.design
    correction = fit.correction
    errors = np.sqrt(np.diag(design.dependence.covariance(fit.influence)))
    strongest = np.abs(fit.root.x[: design.rows.x.shape[1]]).max()
    corrected = correction.standard and correction.strength >= SERIOUS_ORDER
    if not corrected or correction.exact or not 0 < errors.min() < _IMPRECISE * strongest:
        return []
    with single_thread(), np.errstate(all="ignore"):
        likely, largest = coefficient_bias(problem, fit)
    j = int(np.argmax(np.abs(likely) / errors))
    if abs(likely[j]) > _HARMFUL * errors[j]:
        log.warn(
            f"With so few periods, the estimate of {design.terms[j]!r} has a bias of about "
            f"{likely[j] / design.scales[j]:.2g} if the effects are normal. That is "
            f"{abs(likely[j]) / errors[j]:.1f} standard errors, so its interval covers too rarely. "
            "Allow for that margin, or fit a logit family with order=math.inf."
        )
    j = int(np.argmax(largest / errors))
    if not largest[j] > _NOTABLE * errors[j]:
        return []
    return [
        f"If the effects fall in a few tight groups, so few periods can bias the estimate of "
        f"{design.terms[j]!r} by up to about {largest[j] / design.scales[j]:.2g}, or "
        f"{largest[j] / errors[j]:.1f} standard errors. The intervals do not allow for that."
    ]


def coefficient_bias(problem: PanelProblem, fit: CorrectedFit) -> CoefficientBias:
    """Estimate and bound the bias that comes from the short blocks, on a sample of them."""
    theta = fit.root.x
    everyone = problem.layout.blocks
    short = (everyone.trials.sum(axis=1) <= _SHORT) & (everyone.outcomes <= _FEW_HISTORIES)
    sample, shares = checked_blocks(problem.layout)
    kept = short[sample]
    if not kept.any():
        return CoefficientBias(np.zeros(len(theta)), np.zeros(len(theta)))
    totals = problem.layout.totals * short
    beta = theta[: everyone.x.shape[2]]
    chosen, multipliers = representative_blocks(everyone, np.arange(len(everyone)), totals, beta)
    weights = totals[chosen] * multipliers
    blocks = everyone.take(chosen)
    table = problem.design.outcome.family.valid_table(theta)
    probes = probe_effects(blocks, table, theta)
    score, changing = _mean_scores(blocks, table, fit, probes)
    error = -weights[:, None, None] * score @ invert(fit.root.jacobian).T
    excess = weights[:, None] * (changing - np.average(_changes(everyone), weights=totals))
    law = _normal_law(everyone.take(sample[kept]), shares[kept], table, theta, probes)
    largest = np.maximum(_greatest(error, excess), _greatest(-error, excess))
    return CoefficientBias(law @ error.sum(axis=0), largest)


def _mean_scores(
    blocks: HistoryBlocks, table: LinkTable, fit: CorrectedFit, probes: Floats
) -> tuple[Floats, Floats]:
    """Compute b (b, probes, parameters), and the chance that the outcome changes (b, probes)."""
    score = np.empty((len(blocks), len(probes), len(fit.root.x)))
    changing = np.empty(score.shape[:2])
    for which in same_shape(blocks, matrix_columns(blocks, fit.rule, fit.correction)):
        histories = Histories.of(blocks.take(which), table, fit.root.x)
        likelihood = histories.likelihood(probes)
        score[which] = likelihood.mT @ histories.moments(fit.rule, fit.correction)
        changing[which] = likelihood[:, 1:-1].sum(axis=1)
    return score, changing


def _changes(blocks: HistoryBlocks) -> Bools:
    """Mark the blocks whose outcomes are neither all the lowest nor all the highest."""
    total = blocks.y.sum(axis=1)
    return np.asarray((total > 0) & (total < blocks.trials.sum(axis=1) * (blocks.size - 1)))


def _greatest(error: Floats, excess: Floats) -> Floats:
    """Bound the sum of ``error`` over the laws of α under which ``excess`` sums to zero.

    Subtracting any multiple of ``excess`` leaves that sum alone, so each multiple gives a bound.
    """
    unit = np.ptp(error, axis=1).sum(axis=0) / np.ptp(excess, axis=1).sum()
    bounds = [(error - m * unit * excess[..., None]).max(axis=1).sum(axis=0) for m in _MULTIPLIERS]
    return np.asarray(np.min(bounds, axis=0))


def _normal_law(
    blocks: HistoryBlocks, weights: Floats, table: LinkTable, theta: Floats, probes: Floats
) -> Floats:
    """Fit a normal law to the blocks' effects by maximum likelihood: its masses on the probes."""
    likelihood = np.empty((len(blocks), len(probes)))
    for which in same_shape(blocks, len(probes)):
        histories = Histories.of(blocks.take(which), table, theta)
        likelihood[which] = histories.likelihood(probes)[np.arange(len(which)), histories.observed]
    z = (probes - probes.mean()) / table.spread()[1]

    def masses(law: Floats) -> Floats:
        return special.softmax(np.log(np.gradient(z)) - ((z - law[0]) / law[1]) ** 2 / 2)

    def loss(law: Floats) -> float:
        return -np.average(np.log(likelihood @ masses(law) + UNDERFLOW), weights=weights)

    return masses(optimize.minimize(loss, [0.0, 1.0], bounds=[(z[0], z[-1]), _SPREADS]).x)
