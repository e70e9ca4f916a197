"""The outcome against the estimated effects, with the plug-in and the corrected fit."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from bayesdebias._errors import InputError, nearest
from bayesdebias.data import linear
from bayesdebias.numerics import Floats, Ints
from bayesdebias.results import BLUE, GREY, ORANGE, literal, new_axes
from bayesdebias.twostage.correction.draws import Generated, Sampled, Values
from bayesdebias.twostage.correction.estimates import Estimated
from bayesdebias.twostage.post.fitted import FittedFormula

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 300  # more would hide each other's bars
_CURVE_POINTS = 25
_BAR_DRAWS = 200


def effects_tables(fitted: FittedFormula, name: str | None) -> dict[str, pd.DataFrame]:
    """Tabulate the points and the two curves of one generated variable, by default the first."""
    second, stage = fitted.second, fitted.stage
    given = stage.generated
    names = [n for n in given.point if any(n in used for used in second.involves)]
    if not names:
        raise InputError("This plot needs a first-stage variable on the right of the formula.")
    name = names[0] if name is None else name
    if name not in names:
        raise InputError(f"{name!r} is not a generated regressor. {nearest(name, names)}")

    point, weights = given.point[name], stage.rows.weights
    grid = np.linspace(point.min(), point.max(), _CURVE_POINTS)
    plug_in = stage.basis @ stage.plug_in.theta
    means = stage.family.mean(stage.rows.index(stage.plug_in.theta))[0]
    curves = pd.DataFrame(
        {
            "plug_in": _curve(fitted, name, grid, plug_in, given.point),
            "corrected": _curve(fitted, name, grid, fitted.params, fitted.summaries),
        },
        index=pd.Index(grid, name=name),
    )
    codes = given.variables[name].index if isinstance(given, Sampled) else np.arange(len(point))
    rows = np.unique(codes, return_index=True)[1]
    observed, expected = (np.bincount(codes, weights * one) for one in (stage.rows.y, means))
    outcome = np.interp(point[rows], grid, curves["plug_in"])
    if stage.family.outcome == "count":  # the other terms multiply, and a count is never negative
        outcome *= observed / expected
    else:
        outcome += (observed - expected) / np.bincount(codes, weights)
    ranks = np.unique(np.linspace(0, len(rows) - 1, _MOST_POINTS).round().astype(int))
    shown = np.argsort(point[rows], kind="stable")[ranks]
    sd = _noise_sd(given, name, rows[shown])
    points = pd.DataFrame({"estimate": point[rows[shown]], "sd": sd, "outcome": outcome[shown]})
    return {"points": points, "curves": curves}


def plot_effects(tables: dict[str, pd.DataFrame], outcome: str, ax: "Axes | None") -> "Axes":
    """Draw `effects_tables`."""
    points, curves = tables["points"], tables["curves"]
    axes: Axes = new_axes(ax, height=4.0)
    axes.errorbar(
        points["estimate"],
        points["outcome"],
        xerr=special.ndtri(0.975) * points["sd"],
        fmt="o",
        color=GREY,
        ecolor=(GREY, 0.2),
        markersize=2.5,
        elinewidth=0.7,
        label="Estimates, with 95% intervals",
    )
    axes.plot(curves["plug_in"], color=ORANGE, linestyle="--", zorder=3, label="Plug-in")
    axes.plot(curves["corrected"], color=BLUE, zorder=3, label="Corrected, for the true values")
    axes.set_xlabel(literal(curves.index.name))
    axes.set_ylabel(literal(f"{outcome}, net of other terms"))
    axes.legend(frameon=False, fontsize="small")
    return axes


def _curve(
    fitted: FittedFormula, name: str, grid: Floats, params: Floats, summaries: Values
) -> Floats:
    """Average the fitted mean over the rows, with the variable set to each value in turn."""
    stage, formula = fitted.stage, fitted.formula
    point = stage.generated.point
    columns = formula.columns(fitted.second.terms, summaries)
    rest = formula.offset
    if stage.rows.effects is not None:  # they stay as the plug-in fit has them
        plug_in = stage.basis @ stage.plug_in.theta
        explained = formula.columns(fitted.second.terms, point)(point) @ plug_in
        rest = stage.rows.index(stage.plug_in.theta) - explained
        rest += np.average(explained - columns(point) @ params, weights=formula.weights)
        if stage.family.outcome == "continuous":
            outcome = formula.sample.assign(point).outcome(formula.left)
            rest += np.average(linear(outcome)[0], weights=formula.weights)
    indices = (columns(point | {name: np.full(len(rest), at)}) @ params + rest for at in grid)
    return np.array([np.average(stage.family.mean(i)[0], weights=formula.weights) for i in indices])


def _noise_sd(given: Generated, name: str, rows: Ints) -> Floats:
    if isinstance(given, Estimated):
        return np.sqrt(given.variance[name][given.variables[name].index[rows]])
    if isinstance(given, Sampled):
        return given.variables[name].draws[:, given.variables[name].index[rows]].std(axis=0)
    few = given.thinned(_BAR_DRAWS)
    return np.std([few.values(slice(s, s + 1))[name][0, rows] for s in range(few.count)], axis=0)
