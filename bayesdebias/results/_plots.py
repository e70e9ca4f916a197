"""Plots that several methods share, and their common look."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesdebias._errors import InputError, nearest
from bayesdebias.numerics import Floats, ceil_div

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, PURPLE, GREY = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#666666"


def new_axes(ax: Any = None, height: float = 3.6) -> Any:
    """Return the user's axes, or make one in the house style."""
    return ax if ax is not None else new_panels(1, height=height)[0]


def new_panels(count: int, ax: Any = None, height: float = 3.0) -> Any:
    """Return a flat array of ``count`` axes: the user's, or a new grid of up to three across."""
    if ax is not None:
        axes = np.ravel(ax)
        if len(axes) < count:
            raise InputError(f"This plot has {count} panels. Pass as many axes, or none.")
        return axes[:count]
    import matplotlib.pyplot as plt

    across = 2 if count == 4 else min(count, 3)
    down = ceil_div(count, across)
    size = (6.0 if count == 1 else 3.4 * across, height * down)
    _, grid = plt.subplots(down, across, figsize=size, squeeze=False, layout="constrained")
    for spare in grid.ravel()[count:]:
        spare.remove()
    for panel in grid.ravel()[:count]:
        panel.spines[["top", "right"]].set_visible(False)
    return grid.ravel()[:count]


def literal(text: object) -> str:
    """Keep matplotlib from reading the user's text as mathematics."""
    return str(text).replace("$", r"\$")


def select_terms(table: pd.DataFrame, terms: Sequence[str] | None) -> pd.DataFrame:
    """Keep the rows of a table by term that the user asked to see."""
    if terms is None:
        return table
    wanted = [terms] if isinstance(terms, str) else list(terms)
    for term in set(wanted) - set(table.index):
        raise InputError(f"There is no term {term!r}. {nearest(term, table.index)}")
    return table.loc[wanted]


def plot_coefficients(table: pd.DataFrame, title: str, level: float, ax: Any = None) -> Any:
    """Draw estimates and intervals from a tidy table."""
    ax = new_axes(ax, height=1.3 + 0.35 * len(table))
    at = np.arange(len(table))
    ax.axvline(0, color=GREY, linewidth=0.8, linestyle=":")
    _draw_intervals(ax, at, table)
    ax.plot(table["estimate"], at, "o", color=BLUE)
    ax.set_yticks(at, [literal(term) for term in table["term"]])
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.set_xlabel(f"Estimate and {100 * level:g}% confidence interval")
    ax.set_title(literal(title), fontsize="medium", wrap=True)
    return ax


def _draw_intervals(ax: Any, at: Floats, table: pd.DataFrame) -> None:
    """Draw intervals; one without a limit runs past all the others and ends in an arrow."""
    numbers = np.append(table[["estimate", "lower", "upper"]].to_numpy(), 0.0)
    finite = numbers[np.isfinite(numbers)]
    overhang = 0.25 * (np.ptp(finite) or 1.0)
    edges = finite.min() - overhang, finite.max() + overhang
    lower, upper = (table[side].clip(*edges) for side in ("lower", "upper"))
    ax.hlines(at, lower, upper, color=BLUE, linewidth=1.8)
    for side, edge, arrow in zip(("lower", "upper"), edges, "<>", strict=True):
        rows = at[np.isinf(table[side].to_numpy())]
        if len(rows):
            ax.plot(np.full(len(rows), edge), rows, arrow, color=BLUE)


def plot_check(table: pd.DataFrame, terms: Sequence[str] | None, ax: Any = None) -> Any:
    """Draw a check's bias and coverage by term, beside the plug-in's."""
    table = select_terms(table, terms)
    bias, coverage = new_panels(2, ax, height=1.9 + 0.35 * len(table))
    at = np.arange(len(table))
    panels = [
        (bias, "bias", 1 / table["spread"], 0, "Bias, in units of this fit's spread"),
        (coverage, "coverage", 100, 95, "Coverage of 95% intervals (%)"),
    ]
    for panel, column, unit, ideal, label in panels:
        panel.axvline(ideal, color=GREY, linewidth=0.8, linestyle=":")
        panel.errorbar(
            table[column] * unit,
            at,
            xerr=2 * table[f"{column}_mc"] * unit,
            fmt="o",
            color=BLUE,
            label="This fit, ± 2 Monte Carlo errors",
        )
        if table[f"plug_in_{column}"].notna().any():
            panel.plot(table[f"plug_in_{column}"] * unit, at, "x", color=ORANGE, label="Plug-in")
        panel.set_yticks(at, [literal(term) if panel is bias else "" for term in table.index])
        panel.set_ylim(len(table) - 0.5, -0.5)
        panel.set_xlabel(label)
    bias.figure.legend(
        *bias.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    return np.array([bias, coverage])


def plot_order_path(path: pd.DataFrame, chosen: float | None = None, ax: Any = None) -> Any:
    """Draw a panel per term from the columns order, term, estimate, lower and upper."""
    terms: Sequence[str] = list(dict.fromkeys(path["term"]))
    orders = sorted(set(path["order"]))
    axes = new_panels(len(terms), ax)
    for panel, term in zip(axes, terms, strict=True):
        rows = path[path["term"] == term].sort_values("order")
        at = [orders.index(order) for order in rows["order"]]
        panel.fill_between(
            at, rows["lower"], rows["upper"], color=BLUE, alpha=0.15, lw=0, label="95% interval"
        )
        panel.plot(at, rows["estimate"], "o-", color=BLUE, markersize=4, label="Estimate")
        if chosen in orders:
            panel.axvline(orders.index(chosen), color=ORANGE, ls="--", lw=1, label="Order used")
        labels = ["∞" if np.isinf(order) else f"{order:g}" for order in orders]
        panel.set_xticks(range(len(orders)), labels, fontsize="small")
        panel.set_xlabel("Order of the correction")
        panel.set_title(literal(term), fontsize="medium")
    axes[0].set_ylabel("Estimate")
    axes[0].figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    return axes[0] if len(axes) == 1 else axes
