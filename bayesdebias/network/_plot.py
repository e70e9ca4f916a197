"""The objective around the estimates: computed with the fit, so that a saved result can draw it."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import CubicSpline, RectBivariateSpline

from bayesdebias.network.search.diagnostics import plausible_range
from bayesdebias.network.search.ridge import Ridge
from bayesdebias.numerics import Floats, covariance_root
from bayesdebias.results import BLUE, GREY, ORANGE, new_axes

_DEPTH = 12.0  # of the lowest contour, in log-likelihood below the top
_ACROSS = np.linspace(-6.5, 6.5, 9)  # in standard errors of α given τ
_LEVELS = [-_DEPTH, -9, -6, -3, -1, 0]


def objective_surface(ridge: Ridge, rates: Floats) -> xr.Dataset:
    """Evaluate the objective on a band that follows the ridge, however narrow that is."""
    taus = np.zeros(1)
    if ridge.model.has_tau:
        low, high = plausible_range(ridge, _DEPTH + 1)
        taus = np.linspace(low, high, int(np.clip(4 + 6 * (high - low), 5, 25)))
    alphas, values = np.empty((2, len(taus), len(_ACROSS)))
    for i, tau in enumerate(taus):
        crest = ridge.crest(tau)
        alphas[i] = crest.alpha + min(crest.width, 0.5) * _ACROSS
        values[i] = ridge.objective(alphas[i], tau)
    grid = ("along", "across")
    return xr.Dataset(
        {
            "objective": (grid, values),
            "alpha": (grid, alphas / rates[0]),
            "tau": ("along", taus / rates[-1]),
        }
    )


def plot_surface(
    surface: xr.Dataset, roots: pd.DataFrame, cov: Floats, same_network: bool, ax: Any
) -> Any:
    """Draw contours over (α, τ) with the roots and the Wald region, or a curve over α."""
    ax = new_axes(ax, height=4.4 if "tau" in roots else 3.4)
    alphas = surface["alpha"].to_numpy()
    taus = surface["tau"].to_numpy()
    values = surface["objective"].to_numpy()
    across = np.linspace(_ACROSS[0], _ACROSS[-1], 81)
    best = roots.iloc[0]
    label = "Relative log quasi-likelihood"
    if "tau" not in roots:
        curve = CubicSpline(_ACROSS, values[0])(across)
        ax.plot(np.interp(across, _ACROSS, alphas[0]), curve - curve.max(), color=BLUE)
        margin = 1.96 * cov[0, 0] ** 0.5 * np.array([-1, 1])
        ax.axvspan(*best["alpha"] + margin, color=ORANGE, alpha=0.15, lw=0, label="95% interval")
        ax.axvline(best["alpha"], color=ORANGE, label="Estimate")
        ax.set_ylabel(label)
    else:
        along = np.linspace(taus[0], taus[-1], 161)
        x, height = (RectBivariateSpline(taus, _ACROSS, v)(along, across) for v in (alphas, values))
        y = np.broadcast_to(along[:, None], x.shape)
        filled = ax.contourf(x, y, height - height.max(), levels=_LEVELS, cmap="Blues")
        ax.figure.colorbar(filled, ax=ax, label=label)
        angle = np.linspace(0, 2 * np.pi, 200)
        circle = np.sqrt(-2 * np.log(0.05)) * np.array([np.cos(angle), np.sin(angle)])
        centre = best[["alpha", "tau"]].to_numpy(dtype=float)
        region = centre[:, None] + covariance_root(cov) @ circle
        ax.plot(*region, color=ORANGE, lw=1.2, label="95% Wald region")
        ax.plot(*centre, "o", color=ORANGE, markeredgecolor="white", label="Estimate")
        if same_network:
            style = {"color": GREY, "lw": 0.8, "ls": ":"}
            ax.axline(centre, slope=-1, label=rf"$\alpha + \tau$ = {centre.sum():.3g}", **style)
        others = roots.iloc[1:][roots["objective"].iloc[1:] > best["objective"] - _DEPTH]
        if len(others):
            style = {"color": "black", "markeredgecolor": "white", "markersize": 8}
            ax.plot(others["alpha"], others["tau"], "X", label="Other root", **style)
        ax.set_ylabel(r"$\tau$ (error correlation)")
        ax.use_sticky_edges = False
    ax.set_xlabel(r"$\alpha$ (negative for a positive peer effect)")
    ax.legend(frameon=False, fontsize="small")
    return ax
