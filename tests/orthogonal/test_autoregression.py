"""Gaussian panels with lags: the adjusted score, and the sets that its test gives."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import bayesdebias as bd
from models.designs.orthogonal import series

from . import designs
from .designs import PANEL


def fit(data, formula="y ~ 1", lags=1, **options):
    return bd.orthogonal_panel(formula, data, family="gaussian", lags=lags, **PANEL | options)


def simulate(rho, kind="equal", seed=0, **sizes):
    return series(rho, kind, np.random.default_rng(seed), **sizes)


def twin_moments(data, params, lags):
    """Each unit's adjusted scores and variance moment, with explicit matrices."""
    rows = []
    for _, unit in data.groupby("id"):
        y, size = unit["y"].to_numpy(), len(unit) - lags
        x = np.column_stack([*(y[lags - j : -j] for j in range(1, lags + 1)), unit["x"][lags:]])
        within = np.eye(size) - 1 / size
        errors = within @ (y[lags:] - x @ params[:-1])
        shifts = [np.eye(size, k=-j) for j in range(1, lags + 1)]
        response = np.linalg.inv(np.eye(size) - np.tensordot(params[:lags], shifts, 1))
        variances = np.linalg.solve(within**2, errors**2)
        means = [np.diag(within @ shift @ response) @ variances for shift in shifts]
        rows.append([*(errors @ x - [*means, 0]), errors @ errors - (size - 1) * params[-1]])
    return np.array(rows)


@pytest.mark.parametrize("lags", [1, 2, 3])
def test_solves_the_adjusted_score_on_an_unbalanced_panel(lags):
    data = designs.panel(units=80, periods=9, rho=0.3).query("t < 7 + id % 3")
    found = fit(data, "y ~ x", lags)
    moments = twin_moments(data, found.params.to_numpy(), lags)
    np.testing.assert_allclose(moments.sum(axis=0), 0, atol=1e-7)
    slope = optimize.approx_fprime(found.params, lambda at: twin_moments(data, at, lags).sum(0))
    errors = np.linalg.norm(np.linalg.solve(slope, moments.T), axis=1) * (80 / 79) ** 0.5
    np.testing.assert_allclose(found.std_errors, errors, rtol=0.02)


def test_a_variance_for_each_period_removes_the_bias():
    data = simulate([0.5], "last", units=6000)
    found, common = fit(data), fit(data, variance="common")
    assert abs(found.params["y_lag1"] - 0.5) < 2.5 * found.std_errors["y_lag1"]
    assert common.conf_int().loc["y_lag1", "lower"] > 0.55
    np.testing.assert_allclose(found.diagnostics["period_variances"], [1] * 5 + [2.25], rtol=0.08)
    assert "Error variance by period" in found.summary()


def test_the_limits_are_where_the_score_test_rejects():
    data = designs.panel(units=150, periods=6, rho=0.5)
    found = fit(data, "y ~ x")
    wide = data.pivot(index="id", columns="t")
    y, x = wide["y"].to_numpy(), wide["x"].to_numpy()[:, 1:]
    x = x - x.mean(axis=1, keepdims=True)
    for rho, z in zip(found.conf_int().iloc[0], [1.96, -1.96], strict=True):
        beta, carried = (
            (x * v).sum() / (x * x).sum() for v in (y[:, 1:] - rho * y[:, :-1], y[:, :-1])
        )
        scores = twin_moments(data, np.array([rho, beta, 1.0]), 1) @ [1, -carried, 0]
        assert scores.mean() / scores.std(ddof=1) * 150**0.5 == pytest.approx(z, abs=0.01)


def test_a_steep_score_gives_walds_limits():
    data = designs.panel(units=4000, periods=9, rho=0.3)
    found, wald = (fit(data, "y ~ x + I(x**2)", 2, interval=kind) for kind in ("test", "wald"))
    for one, other in [(found, wald), (found.average_effects(), wald.average_effects())]:
        gap = (one.conf_int() - other.conf_int()).div(other.std_errors, axis=0)
        assert 0 < gap.abs().max().max() < 0.05


def test_without_a_root_the_nearest_point_is_reported(tmp_path):
    fits = [fit(simulate([0.97], seed=seed, units=500)) for seed in range(8)]
    rootless = [one for one in fits if not one.diagnostics["has_root"]]
    assert rootless
    for one in rootless:
        lower, upper = one.conf_int().loc["y_lag1"]
        assert 0.7 < lower < one.params["y_lag1"] < upper < 1.3
        assert 0.02 < one.std_errors["y_lag1"] < 0.15
    rootless[0].save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.conf_int(0.8), rootless[0].conf_int(0.8))
    pd.testing.assert_series_equal(loaded.plug_in.params, rootless[0].plug_in.params)


def test_the_second_root_is_kept_only_where_it_can_be_the_truth():
    for kind in ("equal", "falling"):
        assert fit(simulate([0.6], kind, units=3000)).conf_int().loc["y_lag1", "upper"] < 0.7
    found = fit(simulate([0.98], "falling", units=40_000, periods=5))
    assert found.params["y_lag1"] < 0.9
    assert found.conf_int().loc["y_lag1", "upper"] == pytest.approx(1.0, abs=0.02)


def test_a_score_far_from_zero_warns():
    with pytest.warns(bd.InferenceWarning, match="variances that change over time"):
        fit(simulate([0.8], "rising", units=4000), variance="common")


def test_two_periods_with_unequal_variances_warn():
    assert "are given one variance" in " ".join(fit(simulate([0.2], periods=3)).summary().split())
    with pytest.warns(bd.InferenceWarning, match="data reject that"):
        fit(simulate([0.2], "falling", units=5000, periods=3))


def test_plug_in_is_the_within_estimator():
    data = designs.panel(rho=0.5)
    found = fit(data, "y ~ x", 2)
    for lag in (1, 2):
        data[f"l{lag}"] = data.groupby("id")["y"].shift(lag)
    columns = data.dropna().set_index("id")[["y", "l1", "l2", "x"]]
    within = (columns - columns.groupby("id").transform("mean")).to_numpy()
    np.testing.assert_allclose(
        found.plug_in.params[:3], np.linalg.lstsq(within[:, 1:], within[:, 0])[0]
    )


def test_two_lags_never_cross_a_gap():
    data = designs.panel(units=300, periods=13, rho=0.5).query("t != 6")
    apart = data.assign(person=data["id"], late=data["t"] > 6)
    expected = fit(apart, "y ~ x", 2, unit=["person", "late"], cluster="person")
    pd.testing.assert_frame_equal(fit(data, "y ~ x", 2).tidy(), expected.tidy(), rtol=1e-6)
    with pytest.raises(bd.IdentificationError, match="8 periods in a row"):
        fit(data, lags=6)


def test_check_reproduces_the_spread_and_the_within_bias():
    found = fit(simulate([0.5], "rising", units=500))
    table = found.check(40).loc["y_lag1"]
    assert table["coverage"] > 0.85 > 0.1 > table["plug_in_coverage"]
    assert table["mean_std_error"] == pytest.approx(found.std_errors["y_lag1"], rel=0.15)
    bias = found.plug_in.params["y_lag1"] - found.params["y_lag1"]
    assert table["plug_in_bias"] == pytest.approx(bias, rel=0.1)
