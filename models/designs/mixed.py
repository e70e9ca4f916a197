"""Designs for `lmm` and `plmm`: few groups, errors that the model omits, and hard confounding."""

import functools

import numpy as np
import pandas as pd

import bayesdebias as bd
from models import mixed_designs
from models.calibration import Design, Sample

EFFECT = 0.5
LINEAR = "lmm, linear in the adjustment variables"


def trial(groups: int, rng: np.random.Generator) -> pd.DataFrame:
    """Simulate a trial that randomises whole groups of 15 to 34, with a group-level control."""
    group = np.repeat(np.arange(groups), rng.integers(15, 35, groups))
    control, level = rng.normal(size=(2, groups))[:, group]
    treated = group % 2
    y = EFFECT * treated + 0.3 * control + 0.5 * level + rng.normal(size=len(group))
    return pd.DataFrame({"id": group, "x": treated, "w": control, "y": y})


def omitted(kind: str, rng: np.random.Generator) -> pd.DataFrame:
    """Simulate mild confounding, with few groups or with something that (1 | id) leaves out."""
    groups, size = (12, 30) if kind.startswith("few") else (60, 10)
    group = np.repeat(np.arange(groups), size)
    w0, w1, own, error = rng.normal(size=(4, len(group)))
    level, shared, slope = rng.normal(size=(3, groups))[:, group]
    x = np.sin(w0) + (shared if kind == "few, group-level" else own)
    if kind == "related":
        x += 0.7 * level
    if kind == "unequal":
        x = (x > 1.3).astype(float)
        error *= 1 + x
    effect = EFFECT + 0.4 * slope * (kind == "slopes")
    y = effect * x + np.tanh(w0) + w1 / 2 + level + error
    return pd.DataFrame({"id": group, "x": x, "y": y, "w0": w0, "w1": w1})


def confounded(kind: str, rng: np.random.Generator, groups: int = 200) -> pd.DataFrame:
    """Simulate groups of five, with confounding that is hard to learn."""
    group = np.repeat(np.arange(groups), 5)
    own = rng.normal(size=len(group))
    if kind == "group-level":
        a, b, c, d, e, own = rng.normal(size=(6, groups))[:, group]
        w = np.vstack([a, b, c, d, e, rng.normal(size=(3, len(group)))])
        index = a + b**2 / 2 + np.sin(c) + a * d / 2
        mean_x = 0.7 * index
        g = index + w[5]
    elif kind == "sparse":
        w = rng.normal(size=(200, len(group)))
        mean_x = g = w[::10].sum(axis=0) / 20**0.5
    else:  # the phase of a circuit: the third function of Friedman (1991), standardised
        low = [0, 40 * np.pi, 0, 1]
        high = [100, 560 * np.pi, 1, 11]
        resistance, frequency, inductance, capacitance = w = rng.uniform(
            low, high, (len(group), 4)
        ).T
        reactance = frequency * inductance - 1 / (frequency * capacitance)
        mean_x = (np.arctan(reactance / resistance) - 1.32) / 0.316
        g = 2 * mean_x
    x = mean_x + own
    y = EFFECT * x + g + rng.normal(size=groups)[group] + rng.normal(size=len(group))
    return pd.DataFrame({"id": group, "x": x, "y": y} | {f"w{j}": v for j, v in enumerate(w)})


def _lmm(groups: int, reml: bool, rng: np.random.Generator) -> Sample:
    data = trial(groups, rng)
    fit = bd.lmm("y ~ x + w + (1 | id)", data, reml=reml)
    return Sample(fit, EFFECT, bd.lmm("y ~ x + w + (1 | id)", data, small_sample=False))


def _plmm(kind: str, repeats: int | None, rng: np.random.Generator) -> Sample:
    formula = "y ~ x + (1 | id)"
    truth = EFFECT
    if kind in mixed_designs.SCENARIOS + mixed_designs.STRONG:
        design = mixed_designs.simulate(kind, 200 if kind in mixed_designs.STRONG else 100, rng)
        data, formula, truth = design.data, design.formula, design.beta
    else:
        data = (confounded if kind in ("group-level", "sparse", "friedman") else omitted)(kind, rng)
    adjust = [name for name in data if name.startswith("w")]
    fit = bd.plmm(formula, data, adjust=adjust, repeats=repeats, progress=False)
    return Sample(fit, truth, bd.lmm(" + ".join([formula, *adjust]), data, small_sample=False))


PLMM = {  # each design's name, with its kind and number of samples
    "unequal error variances": ("unequal", 100),
    "omitted random slopes": ("slopes", 100),
    "group effects related to the regressor": ("related", 100),
    "a group-level treatment, with confounders that interact": ("group-level", 100),
    "Friedman's third function": ("friedman", 50),
    "12 groups": ("few", 50),
    "12 groups and a regressor that varies mostly between them": ("few, group-level", 50),
    "20 confounders among 200 variables": ("sparse", 5),
    "the paper's appendix C": ("gaussian", 50),
    "strong smooth confounding": ("strong_smooth", 50),
    "strong stepwise confounding": ("strong_steps", 50),
}

DESIGNS = [
    Design(
        f"lmm, {'REML' if reml else 'maximum likelihood'}: a trial of {groups} groups",
        "x",
        functools.partial(_lmm, groups, reml),
        usual="maximum likelihood with normal intervals",
        violated=not reml,
    )
    for reml in (True, False)
    for groups in (8, 12, 20)
] + [
    Design(
        f"plmm: {name}",
        "x",
        functools.partial(_plmm, kind, None),
        usual=LINEAR,
        replications=replications,
        violated=kind == "related",
        large=functools.partial(_plmm, kind, 1),  # one split is enough for the tests
    )
    for name, (kind, replications) in PLMM.items()
]
