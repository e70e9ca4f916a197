"""Double machine learning for mixed models (Emmenegger and Bühlmann 2021).

====================================  ==================================================
In the paper                          Function
====================================  ==================================================
Algorithm 1                           `dml.algorithm.cross_fit`
Step 2, the folds                     `dml.folds.random_folds`
Steps 4 and 5, the adjustment         `dml.algorithm.adjust`
Step 6, equation (3) in each fold     `dml.algorithm.fit_fold`
Steps 8 and 9, equation (7)           `dml.algorithm.combine_folds`
Steps 11 and 12, the medians          `dml.algorithm.aggregate`
Equation (5), the log-likelihood      `linear.likelihood.MixedLikelihood.profile`
====================================  ==================================================

Each folder may import those listed below it:

- ``dml/``: Algorithm 1, with its folds, its choice of learners and its diagnostics.
- ``learner/``: the default learner, entered through `learner.default.default_predictions`.
- ``linear/``: the linear mixed model, entered through `linear.estimate.estimate`.
"""

from bayesdebias.mixed._lmm import lmm
from bayesdebias.mixed._plmm import plmm
from bayesdebias.mixed._result import LMMResult, PLMMResult

__all__ = ["LMMResult", "PLMMResult", "lmm", "plmm"]
