"""Intervals that invert a test, one map for several years, and the check."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from scipy.sparse.linalg import expm_multiply

import bayesdebias as bd
from tests.network.designs import assert_same, fit, quiet_fit, simulate
from tests.network.twin import adjacency

DATA, W, _ = simulate(groups=30, same_network=True, peer_beta=(-0.4, -0.2), seed=1)


@pytest.fixture(scope="module")
def weak():
    return quiet_fit(DATA, W)


@pytest.mark.parametrize(
    ("design", "options"),
    [
        ({"isolates": 0.1, "heteroskedasticity": "degree"}, {}),
        ({"isolates": 0.1, "heteroskedasticity": "degree"}, {"robust": "paper"}),
        ({"isolates": 0.1, "errors": "gamma"}, {"robust": False}),
        ({"heteroskedasticity": "degree"}, {"approach": "transformation"}),
    ],
    ids=str,
)
def test_where_the_data_are_informative_the_intervals_are_walds(design, options):
    result = fit(*simulate(groups=150, **design), **options)
    for each in (result, result.impacts()):
        limits = each.conf_int().sub(each.params, axis=0).div(each.std_errors, axis=0)
        assert_allclose(limits, np.tile([-1.96, 1.96], (len(limits), 1)), atol=0.15)
        assert_allclose(limits["upper"] - limits["lower"], 3.92, atol=0.08)


def test_the_limits_of_tau_are_those_of_a_dense_score_test():
    w = adjacency(W, DATA["id"])
    x = DATA[["x1", "x2"]].to_numpy()
    z = np.column_stack([x, w @ x])
    groups = np.eye(30)[DATA["group"]]
    q = np.eye(len(z)) - groups @ np.linalg.pinv(groups)
    dof = len(z) - 30
    form = q @ w @ q
    quadratic = np.sum(form * (form + form.T)) - 2 * form.trace() ** 2 / dof
    w = sparse.csr_array(w)

    def statistic(tau):
        # (3.10) is nonlinear least squares in τ, but for the Jacobian of α + τ.
        filtered = q @ expm_multiply(tau * w, z)
        inverse = np.linalg.pinv(filtered)

        def residuals(total):
            outcome = q @ expm_multiply(total * w, DATA["y"].to_numpy())
            return outcome - filtered @ (inverse @ outcome), inverse @ outcome

        def loss(total):
            return 30 * total + dof / 2 * np.log(np.sum(residuals(total)[0] ** 2))

        v, beta = residuals(optimize.minimize_scalar(loss, (-0.9, -0.8), tol=1e-4).x)
        signal = q @ (w @ filtered @ beta)
        signal -= filtered @ (inverse @ signal)
        sigma2 = v @ v / dof
        information = 1 / (sigma2 / (signal @ signal) + 1 / quadratic)
        return abs(signal @ v) / sigma2 / information**0.5

    limits = quiet_fit(DATA, W, robust=False).conf_int().loc["tau"]
    assert_allclose([statistic(limit) for limit in limits], 1.96, atol=0.15)


def test_the_interval_reaches_the_second_root_where_walds_does_not(weak):
    with pytest.warns(bd.InferenceWarning, match="far too short.*interval='test'"):
        wald = fit(DATA, W, interval="wald")
    assert_same(wald, weak)
    other = weak.diagnostics["roots"]["alpha"][1]
    assert wald.conf_int()["upper"]["alpha"] < other < weak.conf_int()["upper"]["alpha"]
    assert wald.pvalues["peer_x1"] < 0.05 < weak.pvalues["peer_x1"]


def test_functions_of_the_parameters_follow_the_ridge_also_once_loaded(weak, tmp_path):
    weak.save(tmp_path / "fit.nc")
    made = bd.load(tmp_path / "fit.nc").transform(
        lambda p: {
            "alpha": p["alpha"],
            "sum": p["alpha"] + p["tau"],
            "total": np.exp(-p["alpha"]) * (p["x1"] + p["peer_x1"]),
        }
    )
    limits = made.conf_int()
    assert_allclose(limits.loc["alpha"], weak.conf_int().loc["alpha"], rtol=1e-6)
    assert_allclose(limits.loc["total"], weak.impacts().conf_int().loc["total_x1"], rtol=1e-6)
    assert np.ptp(limits.loc["sum"]) == pytest.approx(3.92 * made.std_errors["sum"], rel=0.1)


def test_the_intervals_ignore_row_order_and_follow_the_units(weak):
    moved = DATA.assign(y=100 * DATA["y"] + 7, x1=DATA["x1"] / 10).sample(frac=1, random_state=0)
    factors = np.array([1, 1, 1000, 100, 1000, 100])[:, None]
    assert_allclose(quiet_fit(moved, W).conf_int(), weak.conf_int() * factors, rtol=1e-4)


def test_regressors_that_say_nothing_leave_alpha_wide_open_but_not_the_sum():
    data, w, _ = simulate(groups=30, same_network=True, beta=(0.02, 0.0), peer_beta=(0, 0))
    result = quiet_fit(data, w)
    assert np.ptp(result.conf_int().loc["alpha"]) > 4
    lower, upper = result.transform(lambda p: p["alpha"] + p["tau"]).conf_int().iloc[0]
    assert -1.1 < lower < -0.8 < upper < -0.5


def test_one_map_serves_several_years_and_a_group_may_take_two_columns():
    one, w, _ = simulate(groups=1, size=40)
    rng = np.random.default_rng(0)
    panel = pd.concat([one.assign(year=year) for year in range(4)], ignore_index=True)
    panel[["x1", "x2", "y"]] += rng.normal(size=(len(panel), 3))
    stacked = pd.concat([w + 40 * year for year in range(4)])
    by_hand = fit(panel.assign(id=panel["id"] + 40 * panel["year"]), stacked, False, group="year")
    result = fit(panel, w, False, group="year")
    assert_same(result, by_hand)
    assert result.residuals[2, 5] == pytest.approx(by_hand.residuals[85])
    halves = panel.assign(era=panel["year"] // 2, wave=panel["year"] % 2)
    assert_same(fit(halves, w, False, group=["era", "wave"]), by_hand)


@pytest.mark.parametrize("robust", [True, False])
def test_the_check_simulates_at_the_estimates(robust):
    data, w, _ = simulate(isolates=0.2, tau=0.0)
    result = fit(data, w, False, robust=robust)
    table = result.check(30, progress=False)
    assert_allclose(table["truth"], result.params, rtol=0.05)
    assert (table["bias"].abs() < 4 * table["bias_mc"]).all()
    assert_allclose(table["mean_std_error"], result.std_errors, rtol=0.15)
