"""The covariance of the stages, where a row's own observation is part of its entry's estimate."""

import numpy as np

from bayesdebias.numerics import Floats, group_sums, safe_scale
from bayesdebias.twostage.correction.estimates import Estimated
from bayesdebias.twostage.second.glm import Regression

_STEP = 1e-3  # standard deviations of the noise


def shared_covariance(stage: Regression, theta: Floats) -> Floats:
    """Find the part (k, k) of the summed scores' variance that the stages have in common.

    A row's error goes with the pull of its own observation on its entry, and that pull moves the
    index of every row of the entry. The sandwich holds this part already; here it is only named.
    """
    rows, estimated = stage.rows, stage.generated
    total = np.zeros((len(theta), len(theta)))
    if not isinstance(estimated, Estimated) or not estimated.own:
        return total
    residuals, slopes = stage.family.residual(rows.y, rows.index(theta))
    for name, pull in estimated.own.items():
        entry = estimated.variables[name].index
        sd = np.sqrt(np.where(estimated.open[name], 0.0, estimated.variance[name]))[entry]
        moved = rows.design.change(estimated.point, {name: _STEP * sd})
        moved /= _STEP * rows.scales[:, None]
        errors = rows.weights * residuals * pull / safe_scale(sd)
        response = rows.weights * slopes * (rows.moving_slopes(theta) @ moved)
        for columns in (rows.x, rows.moved(moved)[0] - rows.x):  # the regressors, then their noise
            total += (columns.T * errors) @ group_sums(columns * response[:, None], entry)[entry]
    return total + total.T
