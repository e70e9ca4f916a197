"""Plots of the mixed models, drawn from saved tables alone."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayesdebias._errors import InputError
from bayesdebias.data import check_choice
from bayesdebias.numerics import Floats, Ints
from bayesdebias.results import BLUE, GREY, ORANGE, literal, new_panels

_MOST_POINTS = 3000
_MOST_PANELS = 6
_MOST_LABELS = 30


def residuals(rows: pd.DataFrame, outcome: str, ax: Any) -> Any:
    """Draw the residuals against the fitted values, and against normal quantiles."""
    left, right = axes = new_panels(2, ax)
    ordered = rows.sort_values("residual")
    shown = _thinned(len(rows))
    fitted, residual = (ordered[name].to_numpy()[shown] for name in ("fitted", "residual"))
    left.axhline(0, color=GREY, linewidth=0.8)
    _scatter(left, fitted, residual)
    left.set(xlabel=literal(f"Fitted {outcome}"), ylabel="Residual")
    normal = stats.norm.ppf((shown + 0.5) / len(rows))
    right.plot(normal, rows["residual"].std() * normal, color=GREY, linewidth=0.8)
    _scatter(right, normal, residual)
    right.set(xlabel="Normal quantile", ylabel="Residual")
    return axes


def random_effects(
    means: Mapping[str, pd.DataFrame], spreads: Mapping[str, pd.DataFrame], group: Any, ax: Any
) -> Any:
    """Draw a caterpillar plot for each effect of one grouping factor."""
    group = next(iter(means)) if group is None else check_choice("group", group, list(means))
    table = means[group]
    axes = new_panels(table.shape[1], ax, height=3.6 if len(table) > 20 else 3.2)
    for j, panel in enumerate(axes):
        ranks = _thinned(len(table))
        order = np.argsort(table.iloc[:, j].to_numpy(), kind="stable")[ranks]
        mean = table.iloc[order, j]
        half = 1.96 * spreads[group].iloc[order, j]
        named = len(table) <= _MOST_LABELS
        panel.axvline(0, color=GREY, linewidth=0.8, linestyle=":")
        panel.hlines(ranks + 1, mean - half, mean + half, color=BLUE, alpha=0.6 if named else 0.15)
        panel.plot(mean, ranks + 1, "o", color=BLUE, markersize=4 if named else 1.5)
        if named:
            labels = (":".join(map(str, i)) if isinstance(i, tuple) else i for i in mean.index)
            panel.set_yticks(ranks + 1, [literal(label) for label in labels], fontsize="x-small")
        panel.set_ylabel(literal(group if named else f"Rank of {group}"))
        panel.set_xlabel("Random effect and 95% interval")
        panel.set_title(literal(table.columns[j]), fontsize="medium")
    return axes[0] if len(axes) == 1 else axes


def splits(table: pd.DataFrame, overall: pd.DataFrame, terms: Any, ax: Any) -> Any:
    """Draw each split's estimate and interval over those of the whole fit."""
    chosen = _chosen("terms", terms, list(overall["term"]), most=12)
    axes = new_panels(len(chosen), ax)
    for panel, term in zip(axes, chosen, strict=True):
        rows = table[table["term"] == term]
        whole = overall.set_index("term").loc[term]
        band = "Reported estimate and 95% interval"
        panel.axhspan(whole["lower"], whole["upper"], color=ORANGE, alpha=0.15, lw=0, label=band)
        panel.axhline(whole["estimate"], color=ORANGE, linewidth=1)
        panel.errorbar(
            rows["split"],
            rows["estimate"],
            1.96 * rows["std_error"],
            fmt="o",
            color=BLUE,
            markersize=3,
            linewidth=0.8,
            label="One split",
        )
        panel.locator_params(axis="x", integer=True, min_n_ticks=1)
        panel.set_xlabel("Split")
        panel.set_title(literal(term), fontsize="medium")
    axes[0].set_ylabel("Estimate")
    _legend(axes, own_figure=ax is None)
    return axes[0] if len(axes) == 1 else axes


def fitted_g(adjust: pd.DataFrame, g: Floats, outcome: str, variables: Any, ax: Any) -> Any:
    """Draw g against each variable; by default the few along which it moves the most."""
    values = pd.Series(g)
    slices = {name: _slices(column) for name, column in adjust.items()}
    names = list(adjust.columns)
    if len(names) > _MOST_PANELS:
        names.sort(key=lambda name: -values.groupby(slices[name]).transform("mean").var())
    chosen = _chosen("variables", variables, names, most=_MOST_PANELS)
    axes = new_panels(len(chosen), ax)
    for panel, name in zip(axes, chosen, strict=True):
        at = adjust[name]
        line = "-"
        if isinstance(at.dtype, pd.CategoricalDtype):
            labels = at.cat.categories
            at = at.cat.codes
            line = "D"
            if len(labels) <= _MOST_LABELS:
                slant = {"rotation": 45, "ha": "right"} if len(labels) > 4 else {}
                panel.set_xticks(range(len(labels)), map(literal, labels), size="small", **slant)
        elif at.dtype.kind == "M":
            panel.tick_params(axis="x", labelrotation=45, labelsize="small")
        elif at.nunique() == 2:
            panel.set_xticks(at.unique())
            line = "D"
        _scatter(panel, at, g, label="Rows")
        centres = at.groupby(slices[name]).mean()
        means = values.groupby(slices[name]).mean()
        panel.plot(centres, means, line, color=ORANGE, markersize=5, label="Local mean")
        panel.set_xlabel(literal(name))
    for panel in axes[:: 2 if len(axes) == 4 else 3]:
        panel.set_ylabel(literal(f"Fitted g, in units of {outcome}"))
    _legend(axes, own_figure=ax is None)
    return axes[0] if len(axes) == 1 else axes


def _chosen(option: str, wanted: Any, names: Sequence[Any], most: int) -> list[Any]:
    if wanted is None:
        return list(names[:most])
    wanted = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]
    if not wanted:
        raise InputError(f"{option} is empty. Name at least one, or leave it out.")
    return [check_choice(option, name, names) for name in wanted]


def _slices(column: pd.Series) -> Ints:
    if isinstance(column.dtype, pd.CategoricalDtype) or column.nunique() <= 25:
        return column.factorize(sort=True)[0]
    return np.ceil(25 * column.rank(pct=True).to_numpy())


def _thinned(count: int) -> Ints:
    """Pick ranks to draw: evenly spaced ones, and all of the most extreme."""
    ends = np.arange(min(count, 100))
    even = np.linspace(0, count - 1, min(count, _MOST_POINTS)).round().astype(int)
    return np.unique(np.concatenate([ends, even, count - 1 - ends]))


def _scatter(panel: Any, x: Any, y: Any, label: str | None = None) -> None:
    alpha = 0.7 if len(x) < 500 else 0.3
    panel.plot(x, y, "o", color=BLUE, markersize=2.5, alpha=alpha, markeredgewidth=0, label=label)


def _legend(axes: Any, own_figure: bool) -> None:
    entries = axes[0].get_legend_handles_labels()
    if own_figure:
        axes[0].figure.legend(*entries, loc="outside lower center", ncols=2, frameon=False)
    else:
        axes[0].legend(*entries, frameon=False, fontsize="small")
