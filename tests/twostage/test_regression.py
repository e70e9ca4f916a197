"""Formula second stages against textbook corrections, statsmodels and a naive twin."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import xarray as xr
from scipy.optimize import fsolve

import bayesdebias as bd
from tests.results.compare import assert_same_result
from tests.twostage.designs import NOISE, Schools, assert_same_numbers, dataset, exact_normal

LINKS = {
    "gaussian": sm.families.Gaussian(),
    "poisson": sm.families.Poisson(),
    "logit": sm.families.Binomial(),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
}


@pytest.mark.parametrize("family", LINKS)
def test_plug_in_is_statsmodels_fit(family):
    schools = Schools(rows=3, family=family)
    options = {"family": family, "pooled": False, "cluster": "school"}
    fit = bd.two_stage("y ~ skill * x", schools.data, first=schools.draws(), **options).plug_in
    data = schools.data.assign(skill=schools.measured[schools.group])
    robust = {"groups": schools.group, "use_correction": False}
    peer = smf.glm("y ~ skill * x", data, family=LINKS[family]).fit(
        method="newton", tol=1e-12, cov_type="cluster", cov_kwds=robust
    )
    np.testing.assert_allclose(fit.params, peer.params, 1e-7)
    np.testing.assert_allclose(fit.std_errors, peer.bse * np.sqrt(200 / 199), 1e-5)


@pytest.mark.parametrize("rows", [1, 20])
def test_iterated_is_the_errors_in_variables_estimate(rows):
    schools = Schools(400, rows, correlation=0.6)
    fit = bd.two_stage("y ~ skill + w", schools.data, first=schools.draws(), pooled=False)
    np.testing.assert_allclose(fit.params, schools.errors_in_variables("w"), atol=0.004)
    assert fit.plug_in.params["skill"] < 0.8


def test_standard_error_is_that_of_errors_in_variables():
    schools = Schools(1000)
    fit = bd.two_stage("y ~ skill", schools.data, first=schools.draws(count=2000), pooled=False)
    # Fuller (1987), theorem 1.2.1, at the design's true values.
    variance = ((1 + NOISE) * (0.25 + NOISE) + NOISE**2) / 1000
    assert fit.std_errors["skill"] == pytest.approx(np.sqrt(variance), rel=0.08)
    assert fit.variance_shares.loc["skill", "first_stage"] == pytest.approx(0.545, abs=0.1)
    np.testing.assert_allclose(fit.variance_shares.sum(axis=1), 1)


@pytest.mark.parametrize("pooled", [False, True])
def test_rows_that_share_a_group_share_its_error(pooled):
    schools = Schools(400, 20)
    first = schools.hierarchical() if pooled else schools.draws()
    fit = bd.two_stage("y ~ skill", schools.data, first=first, pooled=pooled)
    variance = ((1 + NOISE) * (0.25 / 20 + NOISE) + NOISE**2) / 400
    assert fit.std_errors["skill"] == pytest.approx(np.sqrt(variance), rel=0.12)


@pytest.mark.parametrize("correction", ["mean", "median", "none"])
@pytest.mark.parametrize("pooled", [False, True])
def test_single_steps_match_a_naive_twin(correction, pooled):
    schools = Schools(family="poisson")
    first = schools.draws()
    options = {"family": "poisson", "pooled": pooled, "correction": correction}
    fit = bd.two_stage("y ~ skill", schools.data, first=first, **options)
    theta, x = fit.plug_in.params.to_numpy(), sm.add_constant(schools.measured)
    errors, hessian = [], x.T * np.exp(x @ theta) @ x
    for draw in first["skill"].to_numpy().reshape(-1, len(x)):
        used, truth = (x, sm.add_constant(draw))[:: 1 if pooled else -1]
        errors.append(
            np.linalg.solve(hessian, (np.exp(truth @ theta) - np.exp(used @ theta)) @ used)
        )
    bias = {"mean": np.mean(errors, 0), "median": np.median(errors, 0), "none": 0}[correction]
    np.testing.assert_allclose(fit.params, theta - bias, 1e-7)
    if correction == "none":
        np.testing.assert_allclose(fit.draws.to_dataframe().mean(), theta - np.mean(errors, 0))


def test_poisson_matches_nakamuras_corrected_score():
    schools = Schools(500, family="poisson")
    fit = bd.two_stage(
        "y ~ skill", schools.data, first=schools.draws(), pooled=False, family="poisson"
    )
    z, y = schools.measured, schools.data["y"].to_numpy()

    def score(theta):
        mean = np.exp(theta[0] + theta[1] * z - theta[1] ** 2 * NOISE / 2)
        return [(y - mean).sum(), y @ z - mean @ (z - theta[1] * NOISE)]

    np.testing.assert_allclose(fit.params, fsolve(score, [0, 1]), atol=0.005)


@pytest.mark.parametrize("family", ["poisson", "logit", "probit"])
@pytest.mark.parametrize("pooled", [False, True])
def test_nonlinear_families_recover_the_slope(family, pooled):
    schools = Schools(1500, 2, family)
    first = schools.draws(1.0 if pooled else np.inf)
    fit = bd.two_stage("y ~ skill", schools.data, first=first, family=family, pooled=pooled)
    assert fit.std_errors["skill"] < 0.07
    assert abs(fit.params["skill"] - 1) < 2.5 * fit.std_errors["skill"]


def test_a_square_is_corrected_exactly():
    schools = Schools(1000, square=0.5)
    first, (z, y) = schools.draws(), (schools.measured, schools.data["y"].to_numpy())
    fit = bd.two_stage("y ~ skill + I(skill**2)", schools.data, first=first, pooled=False)
    # Cheng and Schneeweiss (1998): Hermite polynomials estimate the powers without bias.
    powers = [z**0, z, z**2 - NOISE, z**3 - 3 * NOISE * z, z**4 - 6 * NOISE * z**2 + 3 * NOISE**2]
    moments = [[powers[i + j].sum() for j in range(3)] for i in range(3)]
    expected = np.linalg.solve(moments, [y @ power for power in powers[:3]])
    np.testing.assert_allclose(fit.params, expected, atol=0.006)


def test_pooled_transforms_use_the_mean_of_the_transformed_draws():
    schools = Schools(square=0.5)
    first = schools.draws(1.0)
    fit = bd.two_stage("y ~ np.exp(skill)", schools.data, first=first, pooled=True)
    instruments = sm.add_constant(np.exp(first["skill"].mean(("chain", "draw")).to_numpy()))
    means = sm.add_constant(np.exp(first["skill"]).mean(("chain", "draw")).to_numpy())
    expected = np.linalg.solve(instruments.T @ means, instruments.T @ schools.data["y"])
    np.testing.assert_allclose(fit.params, expected, 1e-8)


def test_a_mean_inside_a_term_is_treated_like_center():
    schools = Schools(60)
    first = schools.draws(1.0, 20)
    with pytest.warns(bd.InferenceWarning):
        one = bd.two_stage("y ~ I(skill - skill.mean())", schools.data, first=first, pooled=True)
        other = bd.two_stage("y ~ center(skill)", schools.data, first=first, pooled=True)
    np.testing.assert_allclose(one.cov, other.cov, 1e-7)


def test_a_shift_common_to_all_groups_only_widens_the_intercept():
    schools = Schools()
    first = schools.draws()
    shift = exact_normal(schools.rng, np.zeros(1), 1.0, 600).reshape(2, -1)
    shifted = first + xr.DataArray(shift, dims=("chain", "draw"))
    plain, fit = (
        bd.two_stage("y ~ skill", schools.data, first=f, pooled=False) for f in (first, shifted)
    )
    np.testing.assert_allclose(fit.params, plain.params, 1e-8)
    assert fit.std_errors["skill"] == pytest.approx(plain.std_errors["skill"], rel=1e-6)
    assert fit.std_errors["Intercept"] == pytest.approx(fit.params["skill"], rel=0.02)
    with pytest.warns(bd.InferenceWarning, match="overstates the bias"):
        bd.two_stage("y ~ skill", schools.data, first=shifted, pooled=False, correction="mean")


def test_a_generated_outcome_and_regressor_with_correlated_errors():
    schools = Schools(1000)
    rng, cov = schools.rng, [[0.25, 0.2], [0.2, 0.25]]
    measured = np.outer(schools.effects, [1, 0.5]) + rng.multivariate_normal([0, 0], cov, 1000)
    draws = measured + rng.multivariate_normal([0, 0], cov, (600, 1000))
    first = dataset(schools.ids, skill=draws[..., 0], gain=draws[..., 1])
    fit = bd.two_stage("gain ~ skill", schools.data, first=first, pooled=False)
    moments = np.cov(measured.T) - cov
    assert fit.params["skill"] == pytest.approx(moments[0, 1] / moments[0, 0], abs=0.003)
    assert fit.variance_shares.loc["skill", "first_stage"] > 0.85


def test_fewer_made_up_rows_change_nothing(monkeypatch):
    schools = Schools(40, 30)
    options = {"first": schools.draws(), "pooled": False}
    fast = bd.two_stage("y ~ skill * x", schools.data, **options)
    monkeypatch.setattr(
        "bayesdebias.twostage.second.noisy_regressors.NoisyRegressors.compressed",
        lambda self, theta: self,
    )
    assert_same_numbers(fast, bd.two_stage("y ~ skill * x", schools.data, **options))


@pytest.mark.parametrize("family", ["gaussian", "logit"])
def test_order_of_rows_draws_and_labels_is_immaterial(family, monkeypatch):
    monkeypatch.setattr("bayesdebias.twostage.second.glm._SOLVING", (0, 100))
    schools = Schools(rows=2, family=family)
    first, rng = schools.draws(), schools.rng
    shuffled = first.isel(school=rng.permutation(200), draw=rng.permutation(300), chain=[1, 0])
    shuffled = shuffled.assign_coords(school=[f"s{i}" for i in shuffled["school"].values])
    data = schools.data.sample(frac=1, random_state=0)
    data["school"] = "s" + data["school"].astype(str)
    options = {"family": family, "pooled": False}
    assert_same_numbers(
        bd.two_stage("y ~ skill + x", schools.data, first=first, **options),
        bd.two_stage("y ~ skill + x", data, first=shuffled.transpose("school", ...), **options),
    )


def test_units_of_the_first_stage_rescale_exactly():
    schools = Schools(family="poisson")
    first, options = schools.draws(), {"family": "poisson", "pooled": False}
    plain = bd.two_stage("y ~ skill + x", schools.data, first=first, **options)
    scaled = bd.two_stage("y ~ skill + x", schools.data, first=first * 1e7, **options)
    np.testing.assert_allclose(scaled.conf_int().T * [1, 1e7, 1], plain.conf_int().T, 1e-7)


def test_hac_errors_follow_time_and_match_the_kernel():
    schools = Schools(300)
    data = schools.data.assign(t=np.arange(300))
    data["y"] += np.convolve(schools.rng.normal(size=309), np.ones(10), "valid")
    options = {"first": schools.draws(), "pooled": False, "time": "t", "bandwidth": 12}
    fit = bd.two_stage("y ~ skill", data.sample(frac=1, random_state=1), **options)
    x = sm.add_constant(schools.measured)
    scores = x * (data["y"].to_numpy() - x @ fit.plug_in.params.to_numpy())[:, None]
    z = 1.2 * np.pi * np.maximum(abs(np.subtract.outer(range(300), range(300))), 1e-3) / 12
    kernel, bread = 3 * (np.sin(z) / z - np.cos(z)) / z**2, np.linalg.inv(x.T @ x)
    np.testing.assert_allclose(fit.plug_in.cov, bread @ scores.T @ kernel @ scores @ bread, 1e-6)
    assert fit.std_errors["Intercept"] == pytest.approx(
        fit.plug_in.std_errors["Intercept"], rel=0.05
    )


def test_errors_correlated_within_groups_ask_for_clusters():
    schools = Schools(rows=20)
    data = schools.data.assign(y=schools.data["y"] + schools.rng.normal(size=200)[schools.group])
    options = {"first": schools.draws(), "pooled": False}
    with pytest.warns(bd.InferenceWarning, match="Pass cluster='school'"):
        plain = bd.two_stage("y ~ skill", data, **options)
    clustered = bd.two_stage("y ~ skill", data, cluster="school", **options)
    assert clustered.std_errors["skill"] > 1.8 * plain.std_errors["skill"]


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_noise_that_swamps_the_regressor_is_refused(family):
    schools = Schools(family=family)
    first = dataset(schools.ids, skill=exact_normal(schools.rng, schools.measured, 1.3, 600))
    with pytest.raises(bd.IdentificationError, match="nearly all"):
        bd.two_stage("y ~ skill", schools.data, first=first, pooled=False, family=family)


def test_result_offers_its_distribution_and_survives_saving(tmp_path):
    schools = Schools()
    fit = bd.two_stage("y ~ skill + x", schools.data, first=schools.hierarchical(), pooled=True)
    np.testing.assert_allclose(fit.draws.to_dataframe().cov(), fit.cov, 1e-8)
    np.testing.assert_allclose(fit.cdf(fit.conf_int().loc["skill"], "skill"), [0.025, 0.975])
    by_draws, by_delta = (
        fit.transform(lambda p: p["skill"] ** 2, method=m) for m in ("draws", "delta")
    )
    pd.testing.assert_series_equal(by_draws.std_errors, by_delta.std_errors, rtol=0.02)
    fit.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    assert_same_result(loaded, fit)
    assert set(loaded.first_stage.posterior.data_vars) == {"skill", "mu", "tau"}
    assert len(loaded.plot("distribution").lines) == 3
    assert len(loaded.plot("distribution", terms=["skill", "x"])) == 2
