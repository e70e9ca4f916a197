"""The warnings that `plmm` gives once it has a fit."""

import numpy as np
import pandas as pd

from bayesdebias._errors import WarningLog, some
from bayesdebias.mixed import _report
from bayesdebias.mixed._plmm_design import PLMMDesign
from bayesdebias.mixed.dml.algorithm import CrossFit

# A learner with nothing to learn has an R² below zero by up to the margin plus its useless
# parameters over the number of rows, or of groups for a target that varies between them.
_MARGIN = 0.03
_USELESS_PARAMETERS = 15
_LITTLE_LEFT = 0.01  # of a regressor's variance; good learners err by about as much
_FEW_PER_FOLD = 5  # groups; with fewer, a fold's variance between them is often zero


def warn_plmm(
    design: PLMMDesign, found: CrossFit, scores: pd.DataFrame, left: pd.Series, log: WarningLog
) -> None:
    """Warn of each sign of trouble; ``scores`` is the learners' out-of-fold fit."""
    splits = found.splits
    for message in list(dict.fromkeys(m for split in splits for m in split.messages))[:3]:
        log.warn(f"The learner {message.rstrip('.')}.")
    _warn_of_poor_learners(design, found, scores, log)
    little = left[left < _LITTLE_LEFT]
    if len(little):
        log.warn(
            f"The adjustment leaves {some(little.index, 10)} almost no variation "
            f"({little.min():.2%} of the variance), so the estimate may rest on the learner's "
            "errors alone. Check whether the adjustment variables determine it."
        )
    fewest = min(int(np.bincount(row).min()) for row in design.problem.folds)
    if fewest < _FEW_PER_FOLD:
        log.warn(
            f"A fold has only {fewest} groups, too few to estimate the variance between them, so "
            "the standard errors may be too small. Use fewer folds, or more groups."
        )
    if any(split.evidence.flat for split in splits):
        log.warn(_report.FLAT)


def _warn_of_poor_learners(
    design: PLMMDesign, found: CrossFit, scores: pd.DataFrame, log: WarningLog
) -> None:
    total, within = np.roll(found.splits[0].evidence.squares[1], 1, axis=1)  # the outcome first
    rows = len(design.model.y)
    groups = design.model.structure.levels[0].groups.count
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
