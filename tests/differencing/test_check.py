import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import bayesdebias as bd
from bayesdebias.differencing.post.simulator import draw_outcomes
from tests.differencing.naive import simulate

FORMULA = "y ~ x1 + x2"
PANEL = {"unit": "id", "time": "t"}


def test_the_simulated_effects_have_the_true_spread_and_follow_the_regressors():
    data = simulate(4000, 4)
    effects = np.random.default_rng(0).normal(size=4000)  # the first draws of simulate
    means = data.groupby("id")[["x1", "x2"]].mean().to_numpy()
    simulator = bd.afd(FORMULA, data, **PANEL)._simulator()
    drawn = simulator.draw_effects(np.random.default_rng(1)) - means @ [1, -0.5]
    assert drawn.std() == pytest.approx(effects.std(), abs=0.06)
    assert_allclose(np.cov(drawn, means.T)[0], np.cov(effects, means.T)[0], atol=0.1)
    assert_allclose(np.cov(drawn, means.T)[0, 1:], 0.3, atol=0.03)


def test_simulated_lags_are_the_simulated_outcomes_and_never_cross_a_gap():
    data = simulate(80, 12, lag=0.3).query("t != 6")
    simulator = bd.afd(FORMULA, data, lags=2, **PANEL)._simulator()
    design, rng = simulator.design, np.random.default_rng(0)
    table = design.outcome.family.valid_table(simulator.theta)
    rows = draw_outcomes(
        design.rows, table, simulator.theta, np.zeros(80), simulator.shocks.draw(rng)
    )
    follows = np.flatnonzero(np.diff(rows.run) == 0) + 1
    assert (rows.y != design.rows.y).any()
    assert np.array_equal(rows.x[follows, 2], rows.y[follows - 1])
    assert np.array_equal(rows.x[follows, 3], rows.x[follows - 1, 2])
    assert np.array_equal(*(np.delete(x, follows, axis=0) for x in (rows.x, design.rows.x)))


def test_four_periods_fail_at_order_zero_and_hold_at_the_default():
    data = simulate(500, 4)
    uncorrected = bd.afd(FORMULA, data, order=0, **PANEL).check(20).loc["x1"]
    default = bd.afd(FORMULA, data, **PANEL).check(30).loc["x1"]
    assert uncorrected["coverage"] < 0.5
    assert default["plug_in_coverage"] < 0.5 < 0.85 < default["coverage"]
    assert abs(default["bias"]) < 3 * default["bias_mc"]


@pytest.mark.parametrize(
    ("cuts", "options"),
    [
        ([0, 1], {"family": "ordered_probit", "lags": 1}),
        ([0, 1], {"family": "logit", "trials": 2, "weights": "w", "cluster": "c"}),
        ([0], {"center": False, "block": 3, "prior": lambda m: pm.Normal.dist(m["x1"], 3)}),
    ],
)
def test_a_trial_refits_with_the_same_options_and_finds_its_truth(cuts, options):
    data = simulate(600, 5, cuts=cuts).assign(w=lambda d: 1 + d["id"] % 2, c=lambda d: d["id"] // 3)
    fit = bd.afd(FORMULA, data, **PANEL, **options)
    trial = fit._simulator()(np.random.default_rng(0))
    assert trial.truth == fit.params.to_dict()
    assert ("by unit" in trial.fit.diagnostics["prior"]) == ("prior" in options)
    assert trial.fit.diagnostics["n_blocks"] == fit.diagnostics["n_blocks"]
    assert (abs(trial.fit.params - fit.params) < 3.5 * fit.std_errors).all()
    assert_allclose(trial.fit.std_errors, fit.std_errors, rtol=0.25)
