"""Designs for afd: coefficients in short panels, and average effects that are partly identified."""

import functools
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special, stats

import bayesdebias as bd
from models.calibration import Design, Sample

PANEL = {"unit": "id", "time": "t", "progress": False}
Simulated = tuple[pd.DataFrame, str, dict, float]  # data, formula, options, true average effect


def long_form(y: np.ndarray, **regressors: np.ndarray) -> pd.DataFrame:
    """Stack arrays (units, periods)."""
    unit, period = np.indices(y.shape)
    columns = {"id": unit, "t": period, "y": y * 1, **regressors}
    return pd.DataFrame({k: np.broadcast_to(v, y.shape).ravel() for k, v in columns.items()})


def linked(rng: np.random.Generator, units: int, periods: int) -> tuple[np.ndarray, ...]:
    """Draw a trait, and a regressor and an effect that both follow it."""
    trait = rng.normal(size=(units, 1))
    x = 0.6 * trait + 0.8 * rng.normal(size=(units, periods))
    return trait, x, 0.7 * trait + 0.7 * rng.normal(size=(units, 1))


def continuous(units: int, periods: int, rng: np.random.Generator) -> Simulated:
    """Simulate a probit with one continuous regressor."""
    _, x, effect = linked(rng, units, periods)
    y = x + effect > rng.normal(size=x.shape)
    return long_form(y, x=x), "y ~ x", {}, stats.norm.pdf(x + effect).mean()


def before_and_after(units: int, rng: np.random.Generator) -> Simulated:
    """Simulate two periods, in the second of which the units with a high trait are treated."""
    trait, _, effect = linked(rng, units, 2)
    x = np.arange(2) * (trait + rng.normal(size=trait.shape) > 0)
    base = effect - 0.8 + 0.15 * np.arange(2)
    y = base + 0.6 * x > rng.normal(size=x.shape)
    return (
        long_form(y, x=x),
        "y ~ x + C(t)",
        {},
        (special.ndtr(base + 0.6) - special.ndtr(base)).mean(),
    )


def no_spread(units: int, rng: np.random.Generator) -> Simulated:
    """Simulate three periods of a steep probit in which every unit has the same effect."""
    x = np.array([-1.0, 0.0, 1.0])
    y = 1.5 * x + 0.7 > rng.normal(size=(units, 3))
    return long_form(y, x=x), "y ~ x", {}, 1.5 * stats.norm.pdf(1.5 * x + 0.7).mean()


def household(units: int, periods: int, rng: np.random.Generator, others: int = 7) -> Simulated:
    """Simulate a survey panel with several regressors and time dummies; x has coefficient 0.5."""
    _, x, effect = linked(rng, units, periods)
    z = {f"z{j}": rng.normal(size=x.shape) for j in range(others)}
    index = effect + 0.5 * x + 0.1 * sum(z.values()) + 0.03 * np.arange(periods) - 0.5
    data = long_form(index > rng.normal(size=x.shape), x=x, **z)
    return data, f"y ~ {' + '.join(['x', *z])} + C(t)", {}, 0.5 * stats.norm.pdf(index).mean()


def treated_late(mean: float, sd: float, rng: np.random.Generator) -> Simulated:
    """Simulate 1,000 units with the regressor 0, 0, 1, 1 and normal effects."""
    x = np.array([0.0, 0, 1, 1])
    y = x + rng.normal(mean, sd, (1000, 1)) > rng.normal(size=(1000, 4))
    effect = np.diff(special.ndtr(np.array([mean, mean + 1]) / np.hypot(1, sd)))[0]
    return long_form(y, x=x), "y ~ x", {}, effect


def coefficient(
    simulate: Callable[[np.random.Generator], Simulated], truth: float, rng: np.random.Generator
) -> Sample:
    """Fit, beside the fixed-effects probit."""
    data, formula, options, _ = simulate(rng)
    fit = bd.afd(formula, data, **PANEL, **options)
    return Sample(fit, truth, fit.plug_in)


def average_effect(
    simulate: Callable[[np.random.Generator], Simulated], rng: np.random.Generator
) -> Sample:
    """Estimate the effect of x, beside the interval that ignores partial identification."""
    data, formula, options, truth = simulate(rng)
    found = bd.afd(formula, data, **PANEL, **options).average_effects()
    margin = special.ndtri(0.975) * found.std_errors["x"]
    return Sample(found, truth, (found.params["x"] - margin, found.params["x"] + margin))


def _of_effect(name: str, *simulate: object, replications: int = 300) -> Design:
    draw = functools.partial(average_effect, functools.partial(*simulate))
    return Design(f"afd average effect: {name}", "x", draw, "± 1.96 errors", replications)


def _of_coefficient(name: str, truth: float, *simulate: object, replications: int = 300) -> Design:
    draw = functools.partial(coefficient, functools.partial(*simulate), truth)
    return Design(f"afd: {name}", "x", draw, "fixed-effects probit", replications)


DESIGNS = [
    _of_coefficient("4 periods, effects N(1, 1)", 1.0, treated_late, 1, 1),
    _of_coefficient("4 periods, effects N(0, 2.5²)", 1.0, treated_late, 0, 2.5),
    _of_coefficient("4 periods, rare outcome, effects N(-3, 1)", 1.0, treated_late, -3, 1),
    _of_coefficient(
        "9 periods in blocks of 6, 4,000 units", 0.5, household, 4000, 9, replications=100
    ),
    _of_effect("4 periods, 1,000 units", treated_late, 1, 1),
    _of_effect("2 periods, before and after, 50,000 units", before_and_after, 50_000),
    _of_effect("2 periods, continuous, 10,000 units", continuous, 10_000, 2, replications=100),
    _of_effect("3 periods, equal effects, 5,000 units", no_spread, 5000),
]
