"""Which route a first stage takes, and what is said when its prior has to be trusted."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import bayesdebias as bd
from bayesdebias.bayes._arviz import to_container
from bayesdebias.bayes._runtime import import_pymc
from tests.twostage.designs import NOISE, Schools, dataset

pm = import_pymc()


def model_of(schools, prior):
    with pm.Model(coords={"school": schools.ids}) as model:
        pm.Normal("seen", prior(), np.sqrt(NOISE), observed=schools.measured)
    return model


def fixed(schools, sd):
    if sd == np.inf:
        return model_of(schools, lambda: pm.Flat("skill", dims="school")), schools.draws()
    return model_of(schools, lambda: pm.Normal("skill", 0, sd, dims="school")), schools.draws(sd)


def hierarchy(schools, centred=True, on_w=False):
    def prior():
        mean = pm.Flat("mu") + (pm.Flat("slope") * schools.w if on_w else 0)
        tau = pm.HalfFlat("tau")
        if centred:
            return pm.Normal("skill", mean, tau, dims="school")
        return pm.Deterministic("skill", mean + tau * pm.Normal("z", dims="school"), dims="school")

    return model_of(schools, prior), schools.hierarchical(1000, on_w)


def test_every_prior_gives_the_textbook_correction():
    schools = Schools(400, correlation=0.6)
    firsts = [fixed(schools, sd) for sd in (np.inf, 2.0, 0.1)]
    firsts += [hierarchy(schools), hierarchy(schools, False), hierarchy(schools, on_w=True)]
    for first in firsts:
        fit = bd.two_stage("y ~ skill + w", schools.data, first=first)
        assert fit.diagnostics["route"] == "likelihood"
        np.testing.assert_allclose(fit.params, schools.errors_in_variables("w"), atol=0.004)


@pytest.mark.parametrize("sd", [np.inf, 2.0, 0.5])
def test_the_shrinkage_is_the_priors_weight(sd):
    schools = Schools(400)
    fit = bd.two_stage("y ~ skill", schools.data, first=fixed(schools, sd))
    found = fit.diagnostics
    assert found["shrinkage"]["skill"] == pytest.approx(NOISE / (NOISE + sd**2), abs=0.004)
    assert found["reading"] == ("sampling" if sd == np.inf else "unshrunk")
    assert "not pooled" in fit.summary()


@pytest.mark.parametrize("centred", [True, False])
def test_the_estimate_that_trusts_the_prior_stands_beside_ours(centred, tmp_path):
    schools = Schools(400, correlation=0.6)
    first = hierarchy(schools, centred)
    fit = bd.two_stage("y ~ skill + w", schools.data, first=first)
    with pytest.warns(bd.InferenceWarning, match="predicted by 'w'.*biased"):
        pooled = bd.two_stage("y ~ skill + w", schools.data, first=first, pooled=True)
    np.testing.assert_allclose(fit.trusting_prior.conf_int(), pooled.conf_int())
    assert pooled.params["w"] > fit.params["w"] + 0.1
    assert f"{pooled.params['w']:.4f}" in fit.summary().split("Trusting the prior")[1]
    assert "prior is trusted" in pooled.summary()
    for one in (fit, pooled):
        assert one.diagnostics["shrinkage_ratio"]["skill"] == pytest.approx(1, abs=0.03)
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_allclose(bd.load(tmp_path / "fit.nc").trusting_prior.params, pooled.params)


def test_a_prior_that_has_the_control_is_trusted_without_a_warning():
    schools = Schools(400, correlation=0.6)
    model, draws = hierarchy(schools, on_w=True)
    for first in ((model, draws), draws):
        fit = bd.two_stage("y ~ skill + w", schools.data, first=first, pooled=True)
        np.testing.assert_allclose(fit.params, schools.errors_in_variables("w"), atol=0.015)


def test_a_trusted_prior_is_questioned_on_a_subgroup():
    schools = Schools(400, correlation=0.6)
    with pytest.warns(bd.InferenceWarning, match="predicted by the choice of rows"):
        bd.two_stage(
            "y ~ skill", schools.data[schools.w > 0], first=hierarchy(schools), pooled=True
        )


def test_a_trusted_prior_is_questioned_on_absorbed_effects():
    schools = Schools(400, correlation=0.8)
    data = schools.data.assign(
        band=np.argsort(np.argsort(schools.w)) // 20, lot=np.arange(400) % 20
    )
    first = hierarchy(schools)
    assert not bd.two_stage("y ~ skill | lot", data, first=first, pooled=True).diagnostics[
        "warnings"
    ]
    with pytest.warns(bd.InferenceWarning, match="predicted by the absorbed effects"):
        bd.two_stage("y ~ skill | band", data, first=first, pooled=True)


@pytest.mark.parametrize("sd", [np.inf, 3.0, 0.3])
def test_a_trusted_prior_of_the_wrong_spread_is_questioned(sd):
    schools = Schools(400)
    with pytest.warns(bd.InferenceWarning, match="does not match the spread"):
        bd.two_stage("y ~ skill", schools.data, first=fixed(schools, sd), pooled=True)


def test_ignoring_a_prior_that_shrinks_is_questioned():
    schools = Schools()
    with pytest.warns(bd.InferenceWarning, match="pooled=False takes 'skill'"):
        bd.two_stage("y ~ skill", schools.data, first=hierarchy(schools), pooled=False)


def test_a_shrunk_outcome_gets_its_slope_back():
    schools = Schools(400, correlation=0.6)
    fit = bd.two_stage("skill ~ w", schools.data, first=hierarchy(schools))
    assert fit.params["w"] == pytest.approx(np.polyfit(schools.w, schools.measured, 1)[0])


def test_a_potential_leaves_the_prior_to_be_trusted():
    schools = Schools()
    model = model_of(schools, lambda: pm.Flat("skill", dims="school"))
    with model:
        pm.Potential("prior", -(model["skill"] ** 2) / 2)
    with pytest.warns(bd.InferenceWarning, match="prior is unknown.*potential 'prior'"):
        fit = bd.two_stage("y ~ skill", schools.data, first=(model, schools.draws(1.0)))
    assert fit.diagnostics["route"] == "prior"


@pytest.mark.filterwarnings("ignore::bayesdebias.InferenceWarning")
@pytest.mark.parametrize(
    ("formula", "pooled", "route"),
    [
        ("y ~ skill", None, "likelihood"),
        ("y ~ I(skill**2)", None, "grid"),
        ("y ~ skill", True, "prior"),
        ("y ~ skill", False, "draws"),
    ],
)
def test_every_route_has_the_released_diagnostics(formula, pooled, route):
    schools = Schools()
    start = pm.Normal.dist()
    model = model_of(schools, lambda: pm.AR("skill", [0.01], 1, init_dist=start, dims="school"))
    fit = bd.two_stage(formula, schools.data, first=(model, schools.draws(1.0)), pooled=pooled)
    found = fit.diagnostics
    assert found["route"] == route
    assert set(found) >= {"correction", "decided_by", "pooled", "reading", "reliability"}
    assert set(found) >= {"converged", "iterations", "draws_used", "max_rhat", "min_ess"}
    for key in ("shrinkage", "shrinkage_ratio"):
        assert np.isnan(found[key]["skill"]) == (route != "likelihood")
    assert np.isnan(found["reliability"]) == (route in ("grid", "prior"))


def test_a_stored_log_prior_settles_nothing():
    schools = Schools()
    draws = schools.hierarchical()
    tree = to_container(posterior=draws, log_prior=-(draws**2))
    with pytest.warns(bd.InferenceWarning, match="prior is unknown"):
        fit = bd.two_stage("y ~ skill", schools.data, first=tree)
    assert fit.diagnostics["decided_by"] == "assumption"


def test_a_pooled_outcome_has_the_error_of_its_measurements():
    schools = Schools(1000, correlation=0.6)
    draws = schools.hierarchical(on_w=True)
    fit = bd.two_stage("skill ~ w", schools.data, first=draws, pooled=True)
    raw = smf.ols("measured ~ w", schools.data.assign(measured=schools.measured)).fit()
    assert fit.params["w"] == pytest.approx(raw.params["w"], abs=0.005)
    assert fit.std_errors["w"] == pytest.approx(raw.bse["w"], rel=0.08)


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


def test_a_bare_model_is_sampled_and_left_unchanged(capfd, monkeypatch):
    monkeypatch.setattr("bayesdebias.bayes._posterior._TUNE", 150)
    schools = Schools(60)
    model, _ = fixed(schools, 3.0)
    generator = model["skill"].owner.inputs[0]
    state = generator.get_value().bit_generator.state
    fit = bd.two_stage("y ~ skill", schools.data, first=model, draws=800)
    assert fit.params["skill"] == pytest.approx(schools.errors_in_variables()[1], abs=0.03)
    assert fit.diagnostics["divergences"] == 0
    assert generator.get_value().bit_generator.state == state
    assert capfd.readouterr() == ("", "")
    again = bd.two_stage("y ~ skill", schools.data, first=(model, fit.first_stage))
    np.testing.assert_array_equal(again.conf_int(), fit.conf_int())


def test_a_flat_prior_is_not_trusted_even_if_the_likelihood_is_missing():
    schools = Schools()
    with pm.Model(coords={"school": schools.ids}) as model:
        pm.Flat("skill", dims="school")
    fit = bd.two_stage("y ~ skill", schools.data, first=(model, schools.draws()))
    assert fit.diagnostics["reading"] == "sampling"
    np.testing.assert_allclose(fit.params, schools.errors_in_variables(), atol=0.004)
