"""Simulated data for the studies of partially linear mixed models.

The first five designs are those of Emmenegger and Bühlmann (2021), appendix C. The others confound
far more strongly, so that a learner's errors show in the estimate.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

SCENARIOS = ("gaussian", "t_errors", "t_effects", "unbalanced", "smooth_g")
STRONG = ("strong_smooth", "strong_steps")


@dataclass(frozen=True)
class Design:
    """A data set with the model to fit to it; ``mean_x`` and ``g`` are among its columns."""

    data: pd.DataFrame
    formula: str
    adjust: list[str]
    beta: float


def simulate(name: str, groups: int, rng: np.random.Generator) -> Design:
    """Draw one data set of a design in `SCENARIOS` or `STRONG`."""
    return _strong(name, groups, rng) if name in STRONG else _appendix_c(name, groups, rng)


def _appendix_c(name: str, groups: int, rng: np.random.Generator) -> Design:
    sizes = rng.integers(1, 30, groups) if name == "unbalanced" else rng.integers(12, 19, groups)
    group = np.repeat(np.arange(groups), sizes)
    position = np.arange(len(group)) - (np.cumsum(sizes) - sizes)[group]
    half = (position >= sizes[group] // 2).astype(int)
    w = rng.normal(size=(10, len(group)))

    def noise(sd: float, shape: tuple[int, ...], heavy: bool) -> np.ndarray:
        # A t with 2.5 degrees of freedom has variance 5.
        return sd * (rng.standard_t(2.5, shape) / 5**0.5 if heavy else rng.normal(size=shape))

    effects = noise(0.5, (groups, 3), name == "t_effects")
    mean_x, g = _h(w), _smooth_g(w) if name == "smooth_g" else _stepwise_g(w)
    x = mean_x + noise(0.5, group.shape, False)
    y = 0.02 * x + g + effects[group, half] + effects[group, 2]
    y += noise(0.1, group.shape, name == "t_errors")
    columns = {"y": y, "x": x, "id": group, "half": half, "mean_x": mean_x, "g": g}
    return _design(columns, w, "y ~ x + (1 | id/half)", 0.02)


def _strong(name: str, groups: int, rng: np.random.Generator) -> Design:
    group = np.repeat(np.arange(groups), 8)
    w = a, b, c, d = rng.normal(size=(4, len(group)))
    if name == "strong_smooth":
        mean_x = 1.5 * a + 2 * np.sin(1.5 * b) + 0.8 * c**2 + 2 * np.tanh(d)
        g = 2 * a + 2 * np.sin(1.5 * b) + c**2 + np.abs(d) + d
    else:
        mean_x = 2.0 * (a > 0) + 2.0 * (b > 0.5) * (c < 0) + 1.5 * (np.abs(d) > 1)
        g = 3.0 * (a > 0) + 2.0 * (b > 0.5) * (c < 0) + 2.0 * (d > 1) + 1.0 * (a > -1) * (c > 1)
    x = mean_x + rng.normal(size=len(group))
    y = 0.5 * x + g + rng.normal(size=groups)[group] + rng.normal(size=len(group))
    columns = {"y": y, "x": x, "id": group, "mean_x": mean_x, "g": g}
    return _design(columns, w, "y ~ x + (1 | id)", 0.5)


def _design(columns: dict[str, np.ndarray], w: np.ndarray, formula: str, beta: float) -> Design:
    adjust = {f"w{j + 1}": values for j, values in enumerate(w)}
    return Design(pd.DataFrame(columns | adjust), formula, list(adjust), beta)


def _all(*conditions: np.ndarray) -> np.ndarray:
    return np.all(conditions, axis=0).astype(float)


def _h(w: np.ndarray) -> np.ndarray:
    w1, w2, w3, _, w5, _, w7, w8, w9, _ = w
    first = _all(w1 <= 0, w2 >= 0) * (_all(w5 >= 0) + _all(w7 <= 0, w8 >= 0))
    return first / 4 + _all(w8 <= 0, w2 >= 0, w9 <= 0.5, w3 >= 0) / 2


def _stepwise_g(w: np.ndarray) -> np.ndarray:
    w1, w2, w3, w4, w5, w6, w7, w8, w9, w10 = w
    second = _all(w7 >= 0) + 2 * _all(w8 >= 0, w9 >= 0, w10 >= 0)
    third = _all(w4 <= 0.5) - _all(w10 <= -1) - 2 * _all(w8 >= 0.5)
    third += 0.5 * _all(w1 >= -0.5, w2 >= -0.5, w6 >= -1)
    fourth = _all(w7 >= 0.5, w10 <= -0.25) - 2 * _all(w4 <= -1) + 3 * _all(w3 <= -0.25)
    fifth = 2 * _all(w5 <= 0.5) - _all(w8 <= -0.25, w9 >= 0.5) + _all(w4 <= -0.25, w5 >= 0.25)
    return (
        _all(w1 >= 0, w3 >= 0, w4 >= 0) / 2
        + _all(w4 >= 0, w6 >= 0) * second / 12
        + _all(w7 >= 0, w6 >= 0.5, w1 >= 0.5) * third / 16
        + _all(w1 >= 0.25, w4 <= -0.25, w8 <= 0) * fourth / 6
        + _all(w7 >= 0.25, w9 >= 0.25) * fifth / 3
    ) / 4


def _smooth_g(w: np.ndarray) -> np.ndarray:
    """Stand in for the paper's smooth additive g, whose formula it does not give."""
    return (np.sin(2 * w[0]) + w[1] + np.tanh(2 * w[2]) + w[4] ** 2 / 2 + np.cos(w[7])) / 10
