"""Panels, teams and variance decompositions."""

import functools

import networkx as nx
import numpy as np
import pandas as pd
from scipy import special, stats

import bayesdebias as bd
from models import orthogonal_teams
from models.calibration import Design, Sample
from models.orthogonal_panels import PANEL, long


def error_scales(kind: str, units: int, periods: int, rng: np.random.Generator) -> np.ndarray:
    """Give each unit and period an error's standard deviation."""
    pattern = {
        "equal": 1.0,
        "by unit": rng.lognormal(0, 0.5, (units, 1)),
        "rising": np.linspace(1, 1.5, periods),
        "falling": np.linspace(1.5, 1, periods),
        "last": np.append(np.ones(periods - 1), 1.5),
    }
    return np.broadcast_to(pattern[kind], (units, periods))


def series(
    rho: list[float], kind: str, rng: np.random.Generator, units: int = 1000, periods: int = 7
) -> pd.DataFrame:
    """Simulate series that have run for a long time with the first period's variance."""
    scales = np.pad(error_scales(kind, units, periods, rng), ((0, 0), (60, 0)), mode="edge")
    y = rng.normal(0, scales)
    for t in range(len(rho), y.shape[1]):
        y[:, t] += y[:, t - 1 - np.arange(len(rho))] @ rho
    return long(y=y[:, -periods:] + rng.normal(size=(units, 1)))


def autoregression(rho: list[float], kind: str, rng: np.random.Generator) -> Sample:
    """Fit 1,000 series of 7 periods."""
    data = series(rho, kind, rng)
    fit = bd.orthogonal_panel("y ~ 1", data, family="gaussian", lags=len(rho), **PANEL)
    return Sample(fit, rho[0], fit.plug_in)


def binary_outcomes(
    periods: int, mean: float, sd: float, rng: np.random.Generator, units: int = 3000
) -> pd.DataFrame:
    """Simulate a probit with a slope of 0.5 and normal effects."""
    x = rng.normal(size=(units, periods))
    return long(y=0.5 * x + rng.normal(mean, sd, (units, 1)) > rng.normal(size=x.shape), x=x)


def probit(periods: int, mean: float, sd: float, rng: np.random.Generator) -> Sample:
    """Fit 3,000 units, on one split."""
    fit = bd.orthogonal_panel("y ~ x", binary_outcomes(periods, mean, sd, rng), splits=1, **PANEL)
    return Sample(fit, 0.5, fit.plug_in)


def two_kinds(
    family: str, periods: int, rng: np.random.Generator, units: int = 3000
) -> pd.DataFrame:
    """Simulate effects at two distant points, and keep each row's true derivative."""
    x = rng.normal(size=(units, periods))
    index = x + rng.choice([-2.0, 2.0], (units, 1))
    if family == "probit":
        return long(y=index > rng.normal(size=x.shape), x=x, effect=stats.norm.pdf(index))
    chance = special.expit(1.7 * index)
    return long(y=chance > rng.random(x.shape), x=x, effect=1.7 * chance * (1 - chance))


@functools.cache
def labour_market(workers: int = 5000, firms: int = 375) -> pd.DataFrame:
    """Make a sparse network of six years with skewed firm sizes and sorting, free of bridges."""
    rng = np.random.default_rng(0)
    size = rng.lognormal(0, 1.2, firms)
    psi = np.sort(rng.normal(0, 0.15, firms))
    alpha = rng.normal(0, 0.4, (workers, 1))
    rank = stats.norm.cdf(0.75 * alpha + rng.normal(0, 0.954, (workers, 6)))
    firm = np.searchsorted(np.cumsum(size)[:-1] / size.sum(), rank)
    for t in range(1, 6):
        firm[:, t] = np.where(rng.random(workers) < 0.04, firm[:, t], firm[:, t - 1])
    data = long(firm=firm, alpha=alpha + 0 * firm, psi=psi[firm], size=size[firm])
    while True:
        graph = nx.Graph(list(zip(data["id"], -1 - data["firm"], strict=True)))
        linked = max(nx.connected_components(graph), key=len)
        critical = [max(link) for link in nx.bridges(graph) if graph.degree[max(link)] > 1]
        kept = data["id"].isin(linked) & ~data["id"].isin(critical)
        if kept.all():
            return data.reset_index(drop=True)
        data = data[kept]


def wages(kind: str, rho: float, rng: np.random.Generator) -> pd.DataFrame:
    """Add errors that are larger in small firms and for movers, or autocorrelated in a match."""
    data = labour_market()
    firm = data["firm"].to_numpy().reshape(-1, 6)
    errors = rng.normal(size=firm.shape)
    for t in range(1, 6):
        carried = rho * (firm[:, t] == firm[:, t - 1])
        errors[:, t] = carried * errors[:, t - 1] + np.sqrt(1 - carried**2) * errors[:, t]
    if kind == "unequal":
        scale = data["size"].to_numpy().reshape(-1, 6) ** -0.15
        scale *= np.where(np.ptp(firm, axis=1, keepdims=True) > 0, 1.4, 1.0)
        errors *= scale / np.sqrt(np.mean(scale**2))
    return data.assign(y=data["alpha"] + data["psi"] + 0.2 * errors.ravel())


def decomposition(kind: str, rho: float, term: str, rng: np.random.Generator) -> Sample:
    """Fit about 28,000 rows."""
    data = wages(kind, rho, rng)
    fit = bd.variance_decomposition("y ~ 1", data, effects=["id", "firm"], progress=False)
    moments = np.cov(data["alpha"], data["psi"], ddof=0)
    truth = {"var_id": moments[0, 0], "var_firm": moments[1, 1], "cov_id_firm": moments[0, 1]}
    return Sample(fit, truth[term], fit.plug_in)


def teams(rng: np.random.Generator) -> Sample:
    """Fit a network of half the paper's size, on five splits."""
    data = orthogonal_teams.simulate(orthogonal_teams.network(rng, 0.5), rng, (1.0, 1.0, 1.0, 1.0))
    fit = bd.team_production(data, **orthogonal_teams.COLUMNS, splits=5, progress=False)
    return Sample(fit, 1.0, fit.plug_in)


_VARIANCES = {
    "equal": "one variance",
    "by unit": "variances differ by unit",
    "rising": "variance rises",
    "falling": "variance falls",
    "last": "last period noisier",
}
# The hardest designs get 300 samples, and the others 100.
_SERIES = [
    ([0.8], "equal", 100),
    ([0.9], "equal", 300),
    ([0.95], "equal", 300),
    ([0.8], "by unit", 100),
    ([0.5], "rising", 300),
    ([0.5], "last", 300),
    ([0.8], "rising", 300),
    ([0.8], "falling", 300),
    ([0.95], "falling", 100),
    ([0.6, 0.3], "rising", 100),
]
_PROBITS = [
    (3, -1, 2, 100),
    (3, -2, 2, 300),
    (4, -2, 2, 300),
    (5, -2, 2, 300),
    (4, 0, 1, 100),
    (8, 0, 2, 100),
]
_WAGES = [
    ("equal errors", "equal", 0.0, {"var_id": 100}),
    ("unequal errors", "unequal", 0.0, {"var_firm": 100, "cov_id_firm": 300}),
    ("errors autocorrelated at 0.3", "equal", 0.3, {"cov_id_firm": 300}),
    (
        "errors autocorrelated at 0.7",
        "equal",
        0.7,
        {"var_firm": 100, "cov_id_firm": 300, "var_id": 100},
    ),
]

DESIGNS = [
    *(
        Design(
            f"`orthogonal_panel`, lags of {' and '.join(map(str, rho))}, {_VARIANCES[kind]}",
            "y_lag1",
            functools.partial(autoregression, rho, kind),
            usual="within estimator",
            replications=replications,
        )
        for rho, kind, replications in _SERIES
    ),
    *(
        Design(
            f"`orthogonal_panel`, probit, {periods} periods, effects N({mean}, {sd}²)",
            "x",
            functools.partial(probit, periods, mean, sd),
            replications=replications,
        )
        for periods, mean, sd, replications in _PROBITS
    ),
    *(
        Design(
            f"`variance_decomposition`, sparse network, {name}",
            term,
            functools.partial(decomposition, kind, rho, term),
            # The persistent part of a stayer's errors cannot be told from the stayer's effect.
            violated=term == "var_id" and rho > 0,
            replications=replications,
        )
        for name, kind, rho, terms in _WAGES
        for term, replications in terms.items()
    ),
    Design("`team_production`, 4,600 pairs", "gamma", teams, replications=100),
]
