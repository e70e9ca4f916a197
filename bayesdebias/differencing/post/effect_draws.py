"""Each unit's posterior of its effect, equation (11), from its whole history."""

from typing import Any

import numpy as np
import xarray as xr

from bayesdebias.data import check_size
from bayesdebias.differencing.model.prior import EffectDistribution
from bayesdebias.differencing.post.labelled_matrices import find_units
from bayesdebias.differencing.solve.estimate import CorrectedFit, PanelProblem
from bayesdebias.numerics import Floats, stream

MAX_DRAWN = 50_000_000
_CELLS = 800  # of the grid; a cell is then a few hundredths of a posterior's width
_MEANING = "Draws from each unit's posterior of its effect, given the estimated coefficients."


def effect_draws(
    problem: PanelProblem, fit: CorrectedFit, units: Any, draws: int, seed: int
) -> xr.Dataset:
    """Draw by inverting each posterior's distribution function on a fine grid."""
    design = problem.design
    theta = fit.root.x
    rows = design.rows
    d = design.rows.x.shape[1]
    chosen = np.arange(len(design.units))
    if units is not None:
        chosen = find_units(design, [units] if np.ndim(units) == 0 else list(units))
    check_size("units times draws", len(chosen) * draws, MAX_DRAWN, "Ask for fewer of either.")
    table = design.outcome.family.valid_table(theta)
    points, mass, edges = _cells(problem.prior)
    priors = problem.prior.on(points, mass).weights
    index = rows.x @ theta[:d]
    bounds = np.searchsorted(rows.unit, np.arange(len(design.units) + 1))
    drawn = np.empty((draws, len(chosen)))
    for column, unit in enumerate(chosen):
        own = np.arange(bounds[unit], bounds[unit + 1])
        with np.errstate(divide="ignore"):
            log_posterior = np.log(priors[unit % len(priors)])
            for trials in np.unique(rows.trials[own]):
                same = own[rows.trials[own] == trials]
                p = table.at(index[same], points, trials)[np.arange(len(same)), rows.y[same], 0]
                log_posterior = log_posterior + np.log(p).sum(axis=0)
        total = np.cumsum(np.exp(log_posterior - log_posterior.max()))
        level = stream(seed, int(unit)).random(draws) * total[-1]
        if edges is None:
            drawn[:, column] = points[np.searchsorted(total, level)]
        else:
            drawn[:, column] = np.interp(level, np.append(0, total), edges)
    fixed = d - rows.lags
    offset = design.means[chosen, :fixed] @ (theta / design.scales)[:fixed]
    effect = drawn - offset if design.center else drawn
    chains = next(count for count in (4, 2, 1) if draws % count == 0)
    name = str(design.units.name)
    dims = (
        "chain",
        "draw",
        f"{name}_" if name in ("chain", "draw", "effect", "mean_index") else name,
    )
    shape = (chains, draws // chains, len(chosen))
    coords = (np.arange(shape[0]), np.arange(shape[1]), design.units[chosen].to_numpy())
    return xr.Dataset(
        {
            "effect": (dims, effect.reshape(shape)),
            "mean_index": (dims, (effect + offset).reshape(shape)),
        },
        coords=dict(zip(dims, coords, strict=True)),
        attrs={"description": _MEANING, "inference_library": "bayesdebias"},
    )


def _cells(law: EffectDistribution) -> tuple[Floats, Floats, Floats | None]:
    """Give the points and masses to draw from, with the cells' edges if the law is continuous."""
    if law.discrete:
        return law.points, law.mass, None
    starts = np.arange(0, len(law.points), max(len(law.points) // _CELLS, 1))
    mass = np.add.reduceat(law.mass, starts)
    points = np.add.reduceat(law.mass * law.points, starts) / mass
    between = (law.points[starts[1:]] + law.points[starts[1:] - 1]) / 2
    return points, mass, np.concatenate([law.points[:1], between, law.points[-1:]])
