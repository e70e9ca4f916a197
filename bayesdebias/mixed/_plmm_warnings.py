"""The warnings that `plmm` gives once it has a fit."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayesdebias._errors import WarningLog, some
from bayesdebias.mixed import _report
from bayesdebias.mixed.dml.algorithm import CrossFit, CrossFitting

# A learner with nothing to learn has an R² below zero by up to the margin plus its useless
# parameters over the number of rows, or of groups for a target that varies between them.
_MARGIN = 0.03
_USELESS_PARAMETERS = 15
_LITTLE_LEFT = 0.01  # of a regressor's variance; good learners err by about as much
_FEW_PER_FOLD = 5  # groups; with fewer, a fold's variance between them is often zero
_FALSE_ALARMS = 0.005  # the level of each test that brings a warning, over all regressors
_MATERIAL = 0.5  # a bias of this many standard errors takes a 95% interval to 92%
_MOVED = 1.0  # standard errors; a bias often falls faster than the training set grows
_MOVED_BY_DEFAULT = 2.0  # the default learner's can vanish at once, when a term gets selected


def warn_plmm(
    problem: CrossFitting,
    found: CrossFit,
    log: WarningLog,
    remedy: Callable[[dict[int, int]], str] = lambda levels: "",
) -> dict[str, Any]:
    """Warn of each sign of trouble, and return the evidence for the diagnostics.

    ``remedy`` says how to add the group means of some regressors, given as `CrossFitting.means`.
    """
    splits = found.splits
    scores = learner_fit(problem, found)
    names = list(problem.learners.names[:-1])
    left = pd.Series(np.mean([split.evidence.left for split in splits], axis=0), names)
    for message in list(dict.fromkeys(m for split in splits for m in split.messages))[:3]:
        log.warn(f"The learner {message.rstrip('.')}.")
    _warn_of_poor_learners(problem, found, scores, log)
    little = left[left < _LITTLE_LEFT]
    if len(little):
        log.warn(
            f"The adjustment leaves {some(little.index, 10)} almost no variation "
            f"({little.min():.2%} of the variance), so the estimate may rest on the learner's "
            "errors alone. Check whether the adjustment variables determine it."
        )
    fewest = min(int(np.bincount(row).min()) for row in problem.folds)
    if fewest < _FEW_PER_FOLD:
        log.warn(
            f"A fold has only {fewest} groups, too few to estimate the variance between them, so "
            "the standard errors may be too small. Use fewer folds, or more groups."
        )
    if any(split.evidence.flat for split in splits):
        log.warn(_report.FLAT)
    return {
        "out_of_fold_r2": scores["r2"].to_dict(),
        "variation_left": left.to_dict(),
        "mundlak_pvalue": _warn_of_related_effects(problem, found, log, remedy),
        "half_training_shift": _warn_of_training_size(problem, found, log),
    }


def learner_fit(problem: CrossFitting, found: CrossFit) -> pd.DataFrame:
    """Tabulate how well each target is predicted out of fold, the outcome first."""
    squares = np.mean([split.evidence.squares for split in found.splits], axis=0)
    (total, within), (mean_total, mean_within) = squares
    varies = mean_within > 1e-20 * mean_total
    table = {
        "rmse": np.sqrt(total / problem.data.shape[1]),
        "r2": 1 - total / mean_total,
        "r2_within": 1 - within / np.where(varies, mean_within, np.nan),
    }
    targets = list(problem.learners.names)
    return pd.DataFrame(table, index=targets).iloc[np.arange(-1, len(targets) - 1)]


def _warn_of_related_effects(
    problem: CrossFitting, found: CrossFit, log: WarningLog, remedy: Callable[[dict[int, int]], str]
) -> dict[str, float]:
    """Warn where group means explain the outcome, and allowing for them would move β."""
    test = found.splits[0].mundlak
    if test is None:
        return {}
    names = problem.learners.names
    pvalues = dict(zip(problem.means, test.pvalues.tolist(), strict=True))
    related = [names[j] for j, p in pvalues.items() if p < _FALSE_ALARMS / len(pvalues)]
    moves = np.abs(test.change) / np.sqrt(found.cov.diagonal())
    if related and moves.max() > _MATERIAL:
        log.warn(
            f"The group effects are related to {some(related)} (Mundlak test, p = "
            f"{min(pvalues.values()):.1g}), which the model rules out. Allowing for that moves "
            f"{names[moves.argmax()]!r} by {moves.max():.1f} standard errors. "
            f"{remedy(problem.means)}".strip()
        )
    return {names[j]: p for j, p in pvalues.items()}


def _warn_of_training_size(
    problem: CrossFitting, found: CrossFit, log: WarningLog
) -> dict[str, float]:
    """Warn where halving the training groups moves β by more than noise would.

    A bias that falls as one over the training size is as large as that move.
    """
    shifts = [split.half_trained for split in found.splits if split.half_trained is not None]
    if not shifts:
        return {}
    names = problem.learners.names[:-1]
    own = any(learner is not None for learner in problem.learners.chosen)
    changes = np.array([shift.change for shift in shifts])
    change = changes.mean(axis=0)
    from_rows = np.square(np.mean([shift.by_unit for shift in shifts], axis=0)).sum(axis=0)
    from_learners = changes.var(axis=0) / max(len(shifts) - 1, 1)
    noise = np.sqrt(from_rows + from_learners)
    moves = np.abs(change) / np.sqrt(found.cov.diagonal())
    critical = stats.t.isf(_FALSE_ALARMS / 2 / len(names), found.dof)
    moved = (moves > (_MOVED if own else _MOVED_BY_DEFAULT)) & (np.abs(change) > critical * noise)
    if moved.any():
        log.warn(
            f"The estimate of {some(np.array(names, dtype=object)[moved])} depends on the size of "
            f"the training set: with half of it, it moves by {moves[moved].max():.1f} standard "
            "errors. The learners' errors may leave a bias of about that size, which the interval "
            "does not allow for. Use more folds, another learner, or adjustment variables "
            "transformed so that g is simpler."
        )
    return dict(zip(names, change.tolist(), strict=True))


def _warn_of_poor_learners(
    problem: CrossFitting, found: CrossFit, scores: pd.DataFrame, log: WarningLog
) -> None:
    total, within = np.roll(found.splits[0].evidence.squares[1], 1, axis=1)  # the outcome first
    rows = problem.data.shape[1]
    groups = problem.structure.levels[0].groups.count
    margin = _MARGIN + _USELESS_PARAMETERS * (within / rows + (total - within) / groups) / total
    margin_within = _MARGIN + 2 * _USELESS_PARAMETERS / rows
    worse_in_all = (scores["r2"] < -margin) & ~(scores["r2_within"] > _MARGIN)
    worse_within = (scores["r2"] < 0) & (scores["r2_within"] < -margin_within)
    worse = scores["r2"][worse_in_all | worse_within]
    if len(worse):
        log.warn(
            f"The learner predicts {some(worse.index, 10)} worse than the mean does (out-of-fold "
            f"R² down to {worse.min():.2f}). Its noise can bias the estimates. Use a more "
            "regularised learner, or more folds."
        )
