"""Reading the draws from the prior: each design is compared with its flat-prior answer."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import bayesdebias as bd
from bayesdebias.bayes._arviz import to_container
from bayesdebias.bayes._runtime import import_pymc
from tests.twostage.designs import NOISE, Schools, dataset

pm = import_pymc()


def model_of(schools, prior):
    with pm.Model(coords={"school": schools.ids}) as model:
        prior()
    return model


def hierarchy(schools, centred=True, on_w=False):
    def prior():
        mean = pm.Flat("mu") + (pm.Flat("slope") * schools.w if on_w else 0)
        tau = pm.HalfFlat("tau")
        if centred:
            pm.Normal("skill", mean, tau, dims="school")
        else:
            pm.Deterministic("skill", mean + tau * pm.Normal("raw", dims="school"), dims="school")

    return model_of(schools, prior)


def test_a_flat_prior_is_a_sampling_distribution():
    schools = Schools()
    model, draws = model_of(schools, lambda: pm.Flat("skill", dims="school")), schools.draws()
    fit = bd.two_stage("y ~ skill", schools.data, first=(model, draws))
    assert fit.diagnostics["reading"] == "sampling"
    assert "not pooled" in fit.summary()
    np.testing.assert_allclose(fit.params, schools.errors_in_variables(), atol=0.004)


@pytest.mark.parametrize("sd", [2.0, 0.5, 0.3])
def test_a_fixed_prior_is_divided_out(sd):
    schools = Schools(400, correlation=0.6)
    model = model_of(schools, lambda: pm.Normal("skill", 0, sd, dims="school"))
    fit = bd.two_stage("y ~ skill + w", schools.data, first=(model, schools.draws(sd)))
    assert fit.diagnostics["shrinkage"]["skill"] == pytest.approx(NOISE / (NOISE + sd**2), rel=0.01)
    np.testing.assert_allclose(fit.params, schools.errors_in_variables("w"), atol=0.02)


@pytest.mark.parametrize("centred", [True, False])
def test_a_hierarchical_prior_swaps_the_roles(centred):
    schools = Schools(400)
    fit = bd.two_stage(
        "y ~ skill", schools.data, first=(hierarchy(schools, centred), schools.hierarchical())
    )
    assert fit.diagnostics["reading"] == "pooled"
    assert fit.diagnostics["shrinkage_ratio"]["skill"] == pytest.approx(1, abs=0.02)
    np.testing.assert_allclose(fit.params, schools.errors_in_variables(), atol=0.01)


def test_a_covariate_that_the_hierarchy_omits():
    schools = Schools(400, correlation=0.6)
    first = hierarchy(schools), schools.hierarchical()
    with pytest.warns(bd.InferenceWarning, match="predicted by 'w'.*undone"):
        fit = bd.two_stage("y ~ skill + w", schools.data, first=first)
    np.testing.assert_allclose(fit.params, schools.errors_in_variables("w"), atol=0.01)
    with pytest.warns(bd.InferenceWarning, match="predicted by 'w'.*biased"):
        swapped = bd.two_stage("y ~ skill + w", schools.data, first=first[1], pooled=True)
    assert swapped.params["w"] > fit.params["w"] + 0.1
    # As an outcome, a shrunk effect would flatten its slope.
    outcome = bd.two_stage("skill ~ w", schools.data, first=first)
    assert outcome.params["w"] == pytest.approx(
        np.polyfit(schools.w, schools.measured, 1)[0], abs=0.01
    )


def test_a_covariate_that_the_hierarchy_has_gives_no_warning():
    schools = Schools(400, correlation=0.6)
    draws = schools.hierarchical(2000, on_w=True)
    fit = bd.two_stage("y ~ skill + w", schools.data, first=(hierarchy(schools, on_w=True), draws))
    alone = bd.two_stage("y ~ skill + w", schools.data, first=draws, pooled=True)
    np.testing.assert_allclose(fit.params, alone.params)
    np.testing.assert_allclose(fit.params, schools.errors_in_variables("w"), atol=0.015)


@pytest.mark.parametrize("correlation", [0.0, 0.6])
def test_two_effects_are_unshrunk_together(correlation):
    schools = Schools(1000, correlation=0.6)
    rng, noise = schools.rng, np.array([[0.3, -0.15], [-0.15, 0.3]])
    prior = np.array([[1, correlation], [correlation, 1]])
    z = np.column_stack([schools.effects, schools.w]) + rng.multivariate_normal([0, 0], noise, 1000)
    cov = np.linalg.inv(np.linalg.inv(prior) + np.linalg.inv(noise))
    draws = z @ np.linalg.solve(noise, cov) + rng.multivariate_normal([0, 0], cov, (600, 1000))

    def both():
        pair = pm.MvNormal("pair", np.zeros(2), prior, shape=(1000, 2))
        pm.Deterministic("a", pair[:, 0], dims="school")
        pm.Deterministic("b", pair[:, 1], dims="school")

    first = model_of(schools, both), dataset(schools.ids, a=draws[..., 0], b=draws[..., 1])
    fit = bd.two_stage("y ~ a + b", schools.data, first=first)
    moments = np.cov(z.T, schools.data["y"])
    expected = np.linalg.solve(moments[:2, :2] - noise, moments[:2, 2])
    np.testing.assert_allclose(fit.params[["a", "b"]], expected, atol=0.04)
    assert abs(fit.plug_in.params["b"] - expected[1]) > 0.1 or correlation


def test_a_pooled_outcome_has_the_error_of_its_measurements():
    schools = Schools(1000, correlation=0.6)
    draws = schools.hierarchical(on_w=True)
    fit = bd.two_stage("skill ~ w", schools.data, first=draws, pooled=True)
    raw = smf.ols("measured ~ w", schools.data.assign(measured=schools.measured)).fit()
    assert fit.params["w"] == pytest.approx(raw.params["w"], abs=0.005)
    assert fit.std_errors["w"] == pytest.approx(raw.bse["w"], rel=0.08)


def test_effects_that_are_almost_all_prior_are_refused():
    schools = Schools()
    tight = model_of(schools, lambda: pm.Normal("skill", 0, 0.1, dims="school"))
    with pytest.raises(bd.IdentificationError, match="almost wholly"):
        bd.two_stage("y ~ skill", schools.data, first=(tight, schools.draws(0.1)))
    wide, draws = (
        model_of(schools, lambda: pm.Normal("skill", 0, 10, dims="school")),
        schools.draws(10),
    )
    draws["skill"][..., 2] = schools.rng.normal(0, 10, (2, 300))  # a group with no data
    with pytest.raises(bd.IdentificationError, match="at 16 come"):
        bd.two_stage("y ~ skill", schools.data, first=(wide, draws))


@pytest.mark.parametrize("hierarchical", [False, True])
def test_draws_alone_warn_and_name_the_option(hierarchical):
    schools = Schools(400)
    draws = schools.hierarchical(2000) if hierarchical else schools.draws()
    with pytest.warns(bd.InferenceWarning, match=f"pooled={hierarchical}, which was assumed"):
        fit = bd.two_stage("y ~ skill", schools.data, first=draws)
    np.testing.assert_allclose(fit.params, schools.errors_in_variables(), atol=0.01)


def test_draws_alone_are_quiet_when_the_readings_agree():
    schools = Schools()
    draws = dataset(schools.ids, skill=schools.rng.normal(schools.effects, 0.02, (600, 200)))
    assert bd.two_stage("y ~ skill", schools.data, first=draws).diagnostics["warnings"] == []


def test_a_potential_leaves_the_prior_unknown():
    schools = Schools()
    model = model_of(
        schools, lambda: pm.Potential("prior", -(pm.Flat("skill", dims="school") ** 2) / 2)
    )
    with pytest.warns(bd.InferenceWarning, match="prior is unknown"):
        bd.two_stage("y ~ skill", schools.data, first=(model, schools.draws(1.0)))


def test_a_stored_log_prior_settles_the_reading():
    schools = Schools(400)
    draws = schools.draws(0.5)
    tree = to_container(posterior=draws, log_prior=-(draws**2) / (2 * 0.5**2))
    fit = bd.two_stage("y ~ skill", schools.data, first=tree)
    assert fit.params["skill"] == pytest.approx(schools.errors_in_variables()[1], abs=0.01)


def test_a_log_prior_without_the_effects_settles_nothing():
    schools = Schools()
    draws = schools.hierarchical()
    tree = to_container(posterior=draws, log_prior=-draws[["tau"]])
    with pytest.warns(bd.InferenceWarning, match="prior is unknown"):
        bd.two_stage("y ~ skill", schools.data, first=tree)


@pytest.mark.parametrize("sd", [10.0, 0.3])
def test_a_regression_as_first_stage_is_its_least_squares_fit(sd):
    rng = np.random.default_rng(0)
    z = 1 + rng.normal(size=(300, 3))
    d = 0.4 * z.sum(axis=1) + rng.normal(size=300)
    data = pd.DataFrame({"y": 0.4 * z.sum(axis=1) + 0.3 * rng.normal(size=300)})
    x = np.column_stack([np.ones(300), z])
    cov = np.linalg.inv(x.T @ x + np.diag([0, 1, 1, 1]) / sd**2)
    params = rng.multivariate_normal(cov @ x.T @ d, cov, 4000)
    with pm.Model() as model:
        pm.Deterministic("fitted", pm.Flat("level") + z @ pm.Normal("slopes", 0, sd, shape=3))
    draws = dataset(range(300), "row", fitted=params @ x.T, level=params[:, 0])
    fit = bd.two_stage("y ~ fitted", data, first=(model, draws))
    flat = bd.FirstStage.from_normal(
        np.linalg.lstsq(x, d)[0], np.linalg.inv(x.T @ x), predict=lambda p, _: {"fitted": x @ p}
    )
    expected = bd.two_stage("y ~ fitted", data, first=flat, draws=400)
    # Entries this correlated are unshrunk only approximately, which a tight prior shows.
    assert (
        abs(fit.params - expected.params) < (0.5 if sd < 1 else 0.1) * expected.std_errors
    ).all()
    np.testing.assert_allclose(fit.std_errors, expected.std_errors, 0.1)


def test_a_hint_that_contradicts_the_model_warns():
    schools = Schools()
    with pytest.warns(bd.InferenceWarning, match="pooled=False takes 'skill'"):
        bd.two_stage(
            "y ~ skill",
            schools.data,
            first=(hierarchy(schools), schools.hierarchical()),
            pooled=False,
        )


def test_a_bare_model_is_sampled_and_left_unchanged(capfd, monkeypatch):
    monkeypatch.setattr("bayesdebias.bayes._posterior._TUNE", 150)
    schools = Schools(60)

    def first_stage():
        skill = pm.Normal("skill", 0, 3, dims="school")
        pm.Normal("seen", skill, np.sqrt(NOISE), observed=schools.measured)

    model = model_of(schools, first_stage)
    generator = model["skill"].owner.inputs[0]
    state = generator.get_value().bit_generator.state
    fit = bd.two_stage("y ~ skill", schools.data, first=model, draws=800)
    assert fit.params["skill"] == pytest.approx(schools.errors_in_variables()[1], abs=0.03)
    assert fit.diagnostics["divergences"] == 0
    assert generator.get_value().bit_generator.state == state
    assert capfd.readouterr() == ("", "")
    again = bd.two_stage("y ~ skill", schools.data, first=(model, fit.first_stage))
    np.testing.assert_array_equal(again.conf_int(), fit.conf_int())
