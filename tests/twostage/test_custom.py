"""User-written second stages against the formula's, and against linearmodels' GMM."""

import numpy as np
import pandas as pd
import pytest
from linearmodels import IVGMM

import bayesdebias as bd
from tests.twostage.designs import NOISE, Schools, endogenous

START = {"Intercept": 0.0, "skill": 0.0}


def poisson(theta, data):
    index = theta[0] + theta[1] * data["skill"]
    return data["y"] * index - np.exp(index)


def expected_score(theta, data, truth):
    gap = np.exp(theta[0] + theta[1] * truth["skill"]) - np.exp(theta[0] + theta[1] * data["skill"])
    return np.column_stack([gap, gap * data["skill"]])


@pytest.mark.parametrize(("pooled", "correction"), [(False, "mean"), (True, "iterated")])
def test_an_objective_with_expected_scores_is_the_formula(pooled, correction):
    schools = Schools(family="poisson")
    options = {"first": schools.draws(1.0), "pooled": pooled, "correction": correction}
    ours = bd.two_stage(
        bd.Objective(poisson, START, expected=expected_score), schools.data, **options
    )
    formula = bd.two_stage("y ~ skill", schools.data, family="poisson", **options)
    np.testing.assert_allclose(ours.plug_in.cov, formula.plug_in.cov, 1e-4)
    np.testing.assert_allclose(ours.params, formula.params, atol=0.002)
    np.testing.assert_allclose(ours.std_errors, formula.std_errors, 0.05)


@pytest.mark.parametrize("pooled", [False, True])
def test_a_loss_alone_gives_the_errors_in_variables_estimate(pooled):
    schools = Schools(400)
    loss = bd.Objective(
        lambda t, d: (d["y"] - t[0] - t[1] * d["skill"]) ** 2, START, maximize=False
    )
    first = schools.hierarchical() if pooled else schools.draws()
    fit = bd.two_stage(loss, schools.data, first=first, pooled=pooled)
    np.testing.assert_allclose(fit.params, schools.errors_in_variables(), atol=0.012)
    x, y = (a - a.mean() for a in (schools.measured, schools.data["y"].to_numpy()))
    scores = x * (y - fit.params["skill"] * x) + NOISE * fit.params["skill"]
    sandwich = np.linalg.norm(scores) / (x @ x - len(x) * NOISE)
    assert fit.std_errors["skill"] == pytest.approx(sandwich, rel=0.08)


def test_units_and_missing_rows_do_not_trouble_an_objective():
    schools = Schools(family="poisson")
    data = schools.data.assign(
        size=1e6 * schools.data["x"], year=2000 + schools.group % 9, idle=np.nan
    )
    data.loc[3, "size"] = np.nan

    def objective(t, d):
        index = t[0] + t[1] * d["skill"] + t[2] * d["size"] + t[3] * d["year"]
        return d["y"] * index - np.exp(index)

    options = {"first": schools.draws(), "pooled": False, "correction": "none"}
    with pytest.warns(bd.DataWarning, match="1 of 200"):
        ours = bd.two_stage(bd.Objective(objective, np.zeros(4)), data, **options)
        formula = bd.two_stage("y ~ skill + size + year", data, family="poisson", **options)
    np.testing.assert_allclose(ours.params, formula.params, 1e-5)
    np.testing.assert_allclose(ours.plug_in.std_errors, formula.plug_in.std_errors, 1e-3)


def test_overidentified_moments_match_linearmodels():
    data, z = endogenous()
    known = bd.FirstStage.from_normal({"weight": 1.0}, [1e-14])

    def moments(theta, d):
        error = d["y"] - theta[0] - theta[1] * d["x"] * d["weight"] - theta[2] * d["d"]
        return error[:, None] * np.column_stack([d["x"] ** 0, d["x"], d["z0"], d["z1"], d["z2"]])

    fit = bd.two_stage(bd.Moments(moments, np.zeros(3)), data, first=known, draws=20)
    model = IVGMM.from_formula(f"y ~ 1 + x + [d ~ {z}]", data, center=True)
    peer = model.fit(iter_limit=50, tol=1e-14)
    np.testing.assert_allclose(fit.params, peer.params, 1e-5)
    np.testing.assert_allclose(fit.std_errors, peer.std_errors, 1e-3)
    assert fit.diagnostics["overidentification"]["statistic"] == pytest.approx(
        peer.j_stat.stat, 1e-3
    )


def test_an_objective_that_shares_rows_has_the_error_of_two_stage_least_squares():
    data, z = endogenous()
    stage = bd.Objective(
        lambda t, d: -((d["y"] - t[0] - t[1] * d["x"] - t[2] * d["d_hat"]) ** 2), [0, 0, 0]
    )
    fit = bd.two_stage(stage, data, first=bd.FirstStage.from_ols(f"d ~ x + {z}", data), draws=100)
    direct = bd.iv(f"y ~ x + [d ~ {z}]", data)
    np.testing.assert_allclose(fit.params, direct.params, atol=0.005)
    np.testing.assert_allclose(fit.std_errors, direct.std_errors, 0.05)


@pytest.mark.parametrize("weight", [None, "optimal"])
def test_minimum_distance_pools_estimates_as_least_squares_would(weight):
    mean, variances = np.array([1.0, 1.3, 0.8]), np.array([0.01, 0.04, 0.09])
    first = bd.FirstStage.from_normal(mean, variances, predict=lambda p, _: {"estimates": p})
    stage = bd.Distance(lambda theta, d: d["estimates"] - theta[0], {"common": 0}, weight=weight)
    fit = bd.two_stage(stage, first=first, draws=200)
    weights = (1 / variances if weight else np.ones(3)) / (
        1 / variances if weight else np.ones(3)
    ).sum()
    assert fit.params["common"] == pytest.approx(weights @ mean, 1e-6)
    assert fit.std_errors["common"] == pytest.approx(np.sqrt(weights**2 @ variances), 0.01)


def test_an_analytic_variance_is_used():
    first = bd.FirstStage.from_normal({"shift": 0.0}, [0.04])
    stage = bd.Moments(lambda t, d: d["y"] - d["shift"] - t[0], [0], variance=lambda t, d: 900.0)
    fit = bd.two_stage(stage, pd.DataFrame({"y": np.arange(100.0)}), first=first, draws=200)
    assert fit.std_errors.iloc[0] == pytest.approx(np.sqrt(0.04 + 0.09), 0.01)


@pytest.mark.parametrize(
    ("stage", "error", "message"),
    [
        (bd.Objective(lambda t, d: d["skil"] * t[0], [0]), bd.InputError, "Did you mean 'skill'"),
        (bd.Objective(lambda t, d: -((d["y"] - t[0]) ** 2), [0]), bd.InputError, "no variable"),
        (bd.Objective(lambda t, d: poisson(t, d).sum(), START), bd.InputError, "shape"),
        (bd.Objective(lambda t, d: (d["skill"] - t[0]) ** 2, [0]), bd.ConvergenceError, "maximize"),
        (bd.Moments(lambda t, d: d["skill"] - t[0], START), bd.IdentificationError, "1 conditions"),
        (
            bd.Objective(poisson, START, gradient=lambda t, d: np.ones((len(d["y"]), 2))),
            bd.InputError,
            "does not agree",
        ),
    ],
)
def test_mistakes_in_a_function_are_named(stage, error, message):
    schools = Schools(family="poisson")
    with pytest.raises(error, match=message):
        bd.two_stage(stage, schools.data, first=schools.draws(), pooled=False)


@pytest.mark.parametrize("rows", [100, 3000])
def test_an_objective_with_a_kink_is_refused_and_its_smoothed_twin_is_not(rows):
    schools = Schools(100, rows=rows // 100)
    options = {"first": schools.draws(), "pooled": False, "correction": "mean", "cluster": "school"}

    def fit(loss):
        def objective(theta, data):
            return loss(data["y"] - theta[0] - theta[1] * data["skill"])

        stage = bd.Objective(objective, [0.0, 0.0], maximize=False)
        return bd.two_stage(stage, schools.data, **options)

    for kinked in (np.abs, lambda r: r * (0.25 - (r < 0))):
        with pytest.raises(bd.InputError, match="not smooth"):
            fit(kinked)
    if rows == 100:
        huber = fit(lambda r: np.where(abs(r) < 1, r**2 / 2, abs(r) - 0.5))
        assert abs(huber.params.iloc[1] - 1) < 0.3
        assert abs(fit(lambda r: np.sqrt(r**2 + 0.25**2)).params.iloc[1] - 1) < 0.3
