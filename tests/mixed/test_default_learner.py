import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.ensemble import RandomForestRegressor

import bayesdebias as bd
from bayesdebias.mixed.learner import default
from bayesdebias.mixed.learner.basis import Features
from models import _study, mixed_designs, mixed_simulation

FORMULA = "y ~ x + (1 | id)"

# The number of variables, the function, and a bound on the squared error of the fitted g.
# Up to seven columns per variable enter unasked, and each adds 1/800 to that error.
SHAPES = {
    "nothing": (10, lambda w: 0 * w[0], 0.11),
    "curves": (4, lambda w: 2 * np.sin(2 * w[0]) + w[1] ** 2 + w[2], 0.08),
    "steps": (5, lambda w: 2.0 * (w[0] > 0) * (w[1] < 0.5) + 1.5 * (w[2] > 1), 0.06),
    "step on a curve": (2, lambda w: 2 * np.tanh(w[0]) + 2.0 * (w[0] > 0.5), 0.06),
    "products": (5, lambda w: w[0] * w[1] + w[2] * w[3] * w[4], 0.07),
    "bump": (3, lambda w: 6 * np.exp(-(w**2).sum(axis=0) / 3), 0.15),
    "heavy tails": (2, lambda w: 2 * np.log(np.abs(w[0]) + 0.1) + np.exp(w[1]), 0.15),
    "few of many": (300, lambda w: w[:5].sum(axis=0) + 2 * np.sin(2 * w[7]), 0.1),
    "many weak": (60, lambda w: w.sum(axis=0) / 4, 0.15),
}


def confounded(w, f, rng, **more):
    group = np.arange(len(f)) // 8
    x = f + rng.normal(size=len(f))
    y = 0.5 * x + f + rng.normal(size=group[-1] + 1)[group] + rng.normal(size=len(f))
    adjust = {f"w{j}": values for j, values in enumerate(w)} | more
    return pd.DataFrame({"y": y, "x": x, "id": group} | adjust), list(adjust)


def check(data, adjust, f, bound):
    fit = bd.plmm(FORMULA, data, adjust=adjust, folds=2, repeats=2)
    assert np.var(fit.g - f) < bound
    assert abs(fit.params["x"] - 0.5) < 3.5 * fit.std_errors["x"]


@pytest.mark.parametrize("shape", SHAPES)
def test_recovers_g(shape):
    (count, function, bound), rng = SHAPES[shape], np.random.default_rng(0)
    w = rng.normal(size=(count, 1600))
    check(*confounded(w, function(w), rng), function(w), bound)


@pytest.mark.parametrize("shape", ["score", "ratio"])
def test_a_confounder_that_levels_off_leaves_no_bias(shape):
    rng = np.random.default_rng(0)
    if shape == "score":  # no pair of its variables shows an interaction
        w = rng.normal(size=(4, 1200))
        f = 2 * np.tanh(w.sum(axis=0))
    else:
        w = rng.random((3, 1200))
        f = 4 * np.arctan(8 * w[0] * w[1] / w[2])
    data, adjust = confounded(w, f, rng)
    fit, without = (
        bd.plmm(FORMULA, data, adjust=adjust, folds=2, repeats=1, learner=learner)
        for learner in (None, "selected")
    )
    assert abs(fit.params["x"] - 0.5) < 2.5 * fit.std_errors["x"]
    assert np.var(fit.g - f) < 0.5 * np.var(without.g - f)


def test_recovers_categories_and_their_interactions():
    rng = np.random.default_rng(0)
    w, many, few = rng.normal(size=(1, 1600)), rng.integers(0, 40, 1600), rng.integers(0, 3, 1600)
    f = 1.5 * rng.normal(size=40)[many] + w[0] * np.array([-1, 0, 2])[few]
    data, _ = confounded(w, f, rng, many=many, few=np.array(list("abc"))[few])
    check(data, ["w0", "C(many)", "few"], f, 0.1)


def test_recovers_a_function_of_group_level_variables():
    rng = np.random.default_rng(0)
    w = np.repeat(rng.normal(size=(2, 200)), 8, axis=1)
    f = 2 * np.sin(2 * w[0]) + 2.0 * (w[1] > 0)
    check(*confounded(w, f, rng), f, 0.25)


@pytest.mark.parametrize("shape", [lambda w: 0.12 * w, lambda w: 0.12 * w**2])
def test_confounders_too_weak_to_be_chosen_are_still_removed(shape):
    rng, excess = np.random.default_rng(0), []
    for _ in range(4):
        w = rng.normal(size=(10, 800))
        f = shape(w).sum(axis=0)
        data, adjust = confounded(w, f, rng)
        oracle = bd.lmm(FORMULA, data.assign(x=data["x"] - f, y=data["y"] - 1.5 * f))
        fit = bd.plmm(FORMULA, data, adjust=adjust, folds=2, repeats=1)
        excess.append((fit.params - oracle.params)["x"] / oracle.std_errors["x"])
    assert abs(np.mean(excess)) < 0.8


def test_half_the_training_set_is_undersmoothed_as_the_whole_is():
    rng, shifts = np.random.default_rng(0), []
    for _ in range(4):  # 300 training rows afford a line in ten variables, and 150 would not
        w = rng.normal(size=(10, 600))
        data, adjust = confounded(w, 0.15 * w.sum(axis=0), rng)
        fit = bd.plmm(FORMULA, data, adjust=adjust, folds=2, repeats=1)
        shifts.append(fit.diagnostics["half_training_shift"]["x"] / fit.std_errors["x"])
    assert abs(np.mean(shifts)) < 1


@pytest.mark.filterwarnings("ignore:The learner predicts")
def test_noise_at_the_group_level_is_not_memorised():
    # Thirty training groups make any fit noisy, but interpolating them would cost far more.
    for seed in range(8):
        rng, group = np.random.default_rng(seed), np.arange(360) // 6
        columns = dict(zip(["x", "y", "a", "b"], rng.normal(size=(4, 60))[:, group], strict=True))
        data = pd.DataFrame(columns | {"id": group, "c": rng.normal(size=360)})
        data["y"] += rng.normal(size=360)
        fit = bd.plmm(FORMULA, data, adjust=["a", "b", "c"], folds=2, repeats=2)
        assert fit.learner_fit["r2"].min() > -0.5


def test_training_on_a_subsample_and_predicting_in_chunks(monkeypatch):
    monkeypatch.setattr(default, "MAX_TRAINING_ROWS", 800)
    monkeypatch.setattr(default, "_PREDICTED_AT_ONCE", 700)
    rng = np.random.default_rng(0)
    w = rng.normal(size=(3, 4000))
    f = SHAPES["bump"][1](w)
    check(*confounded(w, f, rng), f, 0.15)


def test_beats_a_forest_under_strong_smooth_confounding():
    design = mixed_designs.simulate("strong_smooth", 200, np.random.default_rng(0))
    fit = functools.partial(
        bd.plmm, design.formula, design.data, adjust=design.adjust, folds=2, repeats=1
    )
    default = fit()
    with pytest.warns(bd.InferenceWarning, match="depends on the size of the training set"):
        forest = fit(learner=RandomForestRegressor(30, max_features=1 / 3, min_samples_split=6))
    assert (default.learner_fit["rmse"] < forest.learner_fit["rmse"]).all()
    assert abs(default.params["x"] - 0.5) < 2 * default.std_errors["x"]
    assert forest.params["x"] - 0.5 > 4 * forest.std_errors["x"]


@pytest.fixture(scope="module")
def awkward():
    """Steps, interactions, a symmetric count and a copied variable: ties abound."""
    rng = np.random.default_rng(2)
    w = rng.normal(size=(3, 800))
    w[2] = np.arange(800) % 8
    f = 2.0 * (w[0] > 0) * (w[2] > 3) + np.sin(2 * w[0] * w[1]) + np.abs(w[2] - 3.5)
    data, adjust = confounded(w, f, rng, copy=np.exp(w[0]), flag=w[1] > 1)
    return data, adjust, bd.plmm(FORMULA, data, adjust=adjust, folds=2, repeats=3)


@pytest.mark.parametrize("factor", [1e6, -1e-3])
@pytest.mark.parametrize("column", ["y", "x", "w0", "w1", "w2"])
def test_rescales_exactly(awkward, column, factor):
    data, adjust, fit = awkward
    moved = data.assign(**{column: (data[column] + 2000) * factor})
    scaled = bd.plmm(FORMULA, moved, adjust=adjust, folds=2, repeats=3)
    unit = {"y": factor, "x": 1 / factor}.get(column, 1.0)
    assert_allclose(scaled.splits["estimate"], fit.splits["estimate"] * unit, rtol=1e-7)
    assert_allclose(scaled.std_errors, fit.std_errors * abs(unit), rtol=1e-7)


def test_adding_the_regressor_to_the_outcome_moves_only_its_coefficient(awkward):
    data, adjust, fit = awkward
    moved = bd.plmm(
        FORMULA, data.assign(y=data["y"] + 40 * data["x"]), adjust=adjust, folds=2, repeats=3
    )
    assert_allclose(moved.params, fit.params + 40, rtol=1e-9)
    assert_allclose(moved.std_errors, fit.std_errors, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*size of the training set")  # the folds differ on purpose
def test_a_folds_own_outcomes_do_not_reach_its_learner(awkward):
    data, adjust, _ = awkward
    data = data.assign(fold=data["id"] % 2)
    other = data.assign(y=data["y"].where(data["fold"] == 1, 1.2 * data["y"] + data["x"] / 5))
    fits = [bd.plmm(FORMULA, d, adjust=adjust, folds="fold") for d in (data, other)]
    # g is m_Y - β m_X, so between the two fits it can move only along m_X.
    third = bd.plmm(
        FORMULA, other.assign(y=2 * other["y"] - data["y"]), adjust=adjust, folds="fold"
    )
    moves = [
        (f.g - fits[0].g)[data["fold"] == 0] / (f.params - fits[0].params)["x"]
        for f in (fits[1], third)
    ]
    assert_allclose(*moves, atol=1e-6)


def test_a_group_level_treatment_is_adjusted_for_an_interaction_too_weak_to_select():
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(3200), 3)
    w = rng.normal(size=(5, 3200))[:, group]
    hidden = 0.3 * w[0] * w[3]
    features = Features.of(pd.DataFrame(w.T))
    missed = {False: [], True: []}
    for sample in range(6):
        train = group // 200 == sample
        x, level = rng.normal(size=(2, 3200))[:, group]
        data = np.array([hidden + x, hidden + level + rng.normal(size=len(x))])
        for products, shares in missed.items():
            m_y = default.default_predictions(
                features, data, train, ~train, group, group, rng, products, 1.0, lambda _, f: f()
            )[1]
            shares.append(1 - np.polyfit(hidden[~train], m_y, 1)[0])
    assert np.max(missed[True]) < 0.7 and np.sum(np.array(missed[False]) > 0.8) >= 2


def test_the_study_recovers_its_coefficient(monkeypatch):
    tables = []
    monkeypatch.setattr(_study, "show", lambda title, table: tables.append(table))
    options = "--replications 2 --repeats 1 --folds 2 --designs gaussian"
    mixed_simulation.main(options.split())
    assert abs(tables[0].loc["gaussian", "bias"]) < 0.015  # three standard errors
