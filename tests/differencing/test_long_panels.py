import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import bayesdebias as bd
from bayesdebias.differencing.model import histories
from bayesdebias.differencing.moments import kernel
from models.designs.differencing import long_form
from tests.differencing.naive import simulate

FORMULA = "y ~ x1 + x2"
PANEL = {"unit": "id", "time": "t"}


def assert_near(fit, truth):
    terms = list(truth)
    assert (abs(fit.params[terms] - pd.Series(truth)) < 3 * fit.std_errors[terms]).all()


def test_ten_periods_stay_whole_and_eleven_are_cut():
    data = simulate(50, 11)
    whole, cut = (bd.afd(FORMULA, rows, **PANEL) for rows in (data[data["t"] < 10], data))
    assert whole.diagnostics["n_blocks"] == 50
    assert "Blocks" not in whole.summary()
    assert "50 long histories cut into blocks" in cut.summary()


@pytest.mark.parametrize("periods", [9, 10])
def test_a_costly_panel_is_cut_for_little_precision(periods, monkeypatch):
    monkeypatch.setattr(histories, "_CHEAP_OUTCOMES", 100_000)
    data = simulate(600, periods).assign(after=lambda d: d["t"] > d["id"] % periods)
    cut, whole = (bd.afd(FORMULA + " + after", data, block=b, **PANEL) for b in (None, 10))
    assert f"blocks of up to {15 - periods}" in cut.summary()
    assert "Blocks" not in whole.summary()
    assert (cut.std_errors / whole.std_errors).mean() < 1.05
    assert (abs(cut.params - whole.params) < 0.75 * whole.std_errors).all()


def test_blocks_cost_under_five_per_cent_with_strong_regressors_and_spread_effects(monkeypatch):
    monkeypatch.setattr(histories, "_CHEAP_OUTCOMES", 100_000)
    rng = np.random.default_rng(2)
    x = rng.normal(size=(1500, 9))
    after = np.arange(9) >= rng.integers(1, 9, (1500, 1))
    effect = 2.5 * rng.normal(size=(1500, 1)) + x.mean(axis=1, keepdims=True)
    data = long_form(2 * x - after + effect > rng.normal(size=x.shape), x=x, after=after * 1)
    cut, whole = (bd.afd("y ~ x + after", data, block=b, **PANEL) for b in (None, 10))
    assert cut.diagnostics["n_units_cut"] > 1000
    assert (cut.std_errors < 1.05 * whole.std_errors).all()


def test_histories_stay_whole_with_lags_or_few_patterns(monkeypatch):
    monkeypatch.setattr(histories, "_CHEAP_OUTCOMES", 100_000)
    data = simulate(500, 9)
    assert bd.afd(FORMULA, data, lags=1, **PANEL).diagnostics["n_units_cut"] == 0
    assert bd.afd("y ~ C(t)", data[data["t"] < 8], **PANEL).diagnostics["n_units_cut"] == 0


def test_thirty_periods_with_gaps():
    data = simulate(250, 30).sample(frac=0.8, random_state=0)
    fit = bd.afd(FORMULA, data, **PANEL)
    assert_near(fit, {"x1": 1, "x2": -0.5})
    assert (fit.std_errors < 1.05 * fit.plug_in.std_errors).all()
    assert fit.nobs == len(data)


@pytest.mark.parametrize("formula", [FORMULA, "y ~ I(x1 > 0) + I(x2 > 0)"])
def test_blocks_without_a_time_column_do_not_follow_the_outcome(formula):
    data = simulate(200, 9)
    whole = bd.afd(formula, data, unit="id")
    cut = bd.afd(formula, data, unit="id", block=4)
    assert (abs(cut.params - whole.params) < 1.5 * whole.std_errors).all()
    shuffled = bd.afd(formula, data.sample(frac=1, random_state=0), unit="id", block=4)
    assert np.array_equal(shuffled.params, cut.params)


def test_a_treatment_that_starts_at_a_block_boundary():
    data = simulate(200, 14).assign(after=lambda d: (d["t"] >= 7) * 1)
    for lags in (0, 1):
        assert_near(bd.afd(FORMULA + " + after", data, lags=lags, **PANEL), {"after": 0, "x1": 1})


@pytest.mark.parametrize("lags", [0, 1])
def test_time_dummies_are_linked_across_blocks(lags):
    fit = bd.afd(FORMULA + " + C(t)", simulate(250, 8), block=4, lags=lags, **PANEL)
    assert len(fit.params) == 9
    assert fit.wald_test("C(t)").pvalue > 0.01


def test_a_long_dynamic_panel():
    fit = bd.afd(FORMULA, simulate(250, 20, lag=0.5), lags=1, **PANEL)
    assert_near(fit, {"x1": 1, "x2": -0.5, "y_lag1": 0.5})


def test_average_effects_count_each_row_once_however_the_blocks_fall():
    data = simulate(150, 9)
    whole, cut = (bd.afd(FORMULA, data, block=b, **PANEL).average_effects() for b in (None, 5))
    assert (abs(whole.params - cut.params) < 0.5 * whole.std_errors).all()


def test_chunks_and_threads_do_not_change_the_numbers(panel, monkeypatch):
    options = {"prior": lambda means: pm.Normal.dist(means["x1"], 2), **PANEL}
    one = bd.afd(FORMULA, panel, **options)
    monkeypatch.setattr(kernel, "CHUNK_OUTCOMES", 700)
    many = bd.afd(FORMULA, panel, n_jobs=2, **options)
    assert np.array_equal(one.params, many.params)
    assert_allclose(one.cov, many.cov, rtol=1e-12)


def test_a_large_panel_stops_early_without_losing_accuracy():
    data = simulate(150, 3)
    jitter = [
        data.assign(id=data["id"] + 150 * j, x1=data["x1"] * (1 + 1e-13 * j)) for j in range(140)
    ]
    small, large = (bd.afd(FORMULA, rows, **PANEL) for rows in (data, pd.concat(jitter)))
    assert large.diagnostics["nodes"] < small.diagnostics["nodes"]
    assert_allclose(large.params, small.params, atol=5e-5)
    assert_allclose(large.std_errors * 140**0.5, small.std_errors, rtol=3e-4)
