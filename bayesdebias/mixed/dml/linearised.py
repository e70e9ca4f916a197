"""With each fold's variances held at their estimates, a split's β is linear in the outcome."""

from collections.abc import Sequence

import numpy as np

from bayesdebias.mixed.linear.estimate import MixedFit
from bayesdebias.mixed.linear.inference import least_squares_influence
from bayesdebias.numerics import Bools, Floats


def whiten_folds(fits: Sequence[MixedFit], tests: Sequence[Bools], columns: Floats) -> Floats:
    """Whiten each fold's part of (m, n) by that fold's own mixed model."""
    white = np.empty_like(columns)
    for fit, test in zip(fits, tests, strict=True):
        white[:, test] = fit.whiten(columns[:, test])
    return white


def fold_influence(x: Floats, tests: Sequence[Bools]) -> Floats:
    """Give the weights (n, p) on the whitened outcome that make the mean of the folds' β."""
    influence = np.empty(x.shape[::-1])
    for test in tests:
        influence[test] = least_squares_influence(x[:, test]) / len(tests)
    return influence
