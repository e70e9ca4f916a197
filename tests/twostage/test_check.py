"""The simulation behind check(), and the plot of the effects."""

import pickle

import numpy as np
import pandas as pd
import pytest

import bayesdebias as bd
from bayesdebias.bayes._runtime import import_pymc
from models.designs.discrete_first_stages import counts, item_responses, paired
from models.first_stages import correlated
from tests.twostage.designs import NOISE, Schools, endogenous, published, table_of


def test_the_simulated_effects_are_neither_noisy_nor_shrunk():
    data, table = published(np.random.default_rng(0), 5000)
    simulator = bd.two_stage("y ~ quality + w", data, first=table_of(table))._simulator()
    rng = np.random.default_rng(1)
    new = pickle.loads(pickle.dumps(simulator)).first_stage(rng, np.ones(5000))
    truth = new.truth["quality"]
    assert truth.std() == pytest.approx(0.5, rel=0.05)
    assert np.corrcoef(truth, data["w"])[0, 1] == pytest.approx(0.4, abs=0.04)
    assert ((new.generated.point["quality"] - truth) / table["se"]).std() == pytest.approx(1, 0.03)
    errors = simulator.outcome.draw(rng, np.zeros(5000), rng.choice([-1, 1], 5000))
    assert errors.std() == pytest.approx(0.5, rel=0.05)


def test_the_simulated_errors_are_as_clustered_as_the_data():
    rng = np.random.default_rng(0)
    data, table = published(rng, 2000, rows=4)
    data["y"] += rng.normal(0, 0.5, 2000)[data["school"]]
    fit = bd.two_stage("y ~ quality + w", data, first=table_of(table), cluster="school")
    errors = fit._simulator().outcome.draw(rng, np.zeros(8000), rng.choice([-1, 1], 8000))
    np.testing.assert_allclose(np.cov(errors.reshape(-1, 4).T), 0.25 * (1 + np.eye(4)), atol=0.07)


def test_a_check_shows_the_plug_in_failing_and_the_correction_holding():
    data, table = published(np.random.default_rng(2), 300)
    fit = bd.two_stage("y ~ quality + w", data, first=table_of(table))
    found = fit.check(40).loc["quality"]
    assert found["coverage"] >= 0.85
    assert found["plug_in_coverage"] <= 0.1
    assert found["plug_in_bias"] == pytest.approx(-0.48 * fit.params["quality"], abs=0.12)
    assert found["mean_std_error"] == pytest.approx(fit.std_errors["quality"], rel=0.25)


@pytest.mark.parametrize(
    ("formula", "family", "term"),
    [
        ("y ~ quality | town", "poisson", "quality"),
        ("y ~ quality", "logit", "quality"),
        ("y ~ scale(quality) | town", "gaussian", "scale(quality)"),
        ("quality ~ w", "gaussian", "w"),
    ],
)
def test_other_second_stages_are_refitted_near_their_truth(formula, family, term):
    data, table = published(np.random.default_rng(3), 200, family=family, spread=0.8, level=0.5)
    data["town"] = data["school"] // 10
    fit = bd.two_stage(formula, data, first=table_of(table), family=family)
    found = fit.check(4).loc[term]
    assert found["failed"] == 0
    assert abs(found["truth"] - fit.params[term]) < fit.std_errors[term]
    assert abs(found["bias"]) < 2 * fit.std_errors[term]


def test_shared_rows_keep_their_correlated_errors():
    data, names = endogenous(400, 40, 0.25)
    first = bd.FirstStage.from_ols(f"d ~ x + {names}", data)
    found = bd.two_stage("y ~ d_hat + x", data, first=first, draws=200).check(20).loc["d_hat"]
    assert found["plug_in_bias"] > 0.15
    assert abs(found["bias"]) < 3 * found["bias_mc"]


def test_a_trusted_prior_that_omits_a_control_fails_its_check():
    pm = import_pymc()
    schools = Schools(400, correlation=0.7)
    with pm.Model(coords={"school": schools.ids}) as model:
        skill = pm.Normal("skill", 0, 1, dims="school")
        pm.Normal("measured", skill, np.sqrt(NOISE), observed=schools.measured)
    first = (model, schools.draws(prior_sd=1))
    with pytest.warns(bd.BayesDebiasWarning, match="predicted by 'w'"):
        trusting = bd.two_stage("y ~ skill + w", schools.data, first=first, pooled=True)
    assert trusting.check(10).loc["w", "bias"] == pytest.approx(0.2, abs=0.07)
    default = bd.two_stage("y ~ skill + w", schools.data, first=first).check(10).loc["w"]
    assert abs(default["bias"]) < 0.06
    assert default["plug_in_bias"] == pytest.approx(0.23, abs=0.07)


def test_a_trusted_prior_that_links_two_variables_is_not_divided_out_one_by_one():
    fit = correlated(np.random.default_rng(0)).fit(pooled=True)
    with pytest.raises(bd.InputError, match="nothing to simulate"):
        fit.check(2)


@pytest.mark.parametrize("formula", ["y ~ quality + w", "y ~ quality + w | town"])
def test_the_plot_draws_both_slopes_through_the_points(formula, tmp_path):
    data, table = published(np.random.default_rng(4), 100, rows=2, level=3)
    fit = bd.two_stage(formula, data.assign(town=data["school"] // 10), first=table_of(table))
    fit.plot("effects")
    fit.save(tmp_path / "fit.nc")
    points, *_, naive, corrected = bd.load(tmp_path / "fit.nc").plot("effects").lines
    for line, result in ((naive, fit.plug_in), (corrected, fit), (points, fit.plug_in)):
        x, y = (np.asarray(values, dtype=float) for values in line.get_data())
        slope, level = np.polyfit(x - table["quality"].mean(), y, 1)
        assert slope == pytest.approx(result.params["quality"])
        assert level == pytest.approx(data["y"].mean(), abs=0.05)


def test_a_check_on_the_grid_draws_new_data_and_the_users_posterior_means():
    formula, data, first = counts("uniform", np.random.default_rng(0), 2000)
    fit = bd.two_stage(formula, data, first=first)
    assert fit.diagnostics["route"] == "grid"
    simulator = pickle.loads(pickle.dumps(fit))._simulator()
    new = simulator.first_stage(np.random.default_rng(1), np.ones(2000))
    truth, means = new.truth["effect"], new.plug_in.point["effect"]
    assert truth.std() == pytest.approx(data["truth"].std(), rel=0.08)
    assert np.corrcoef(truth, data["w"])[0, 1] == pytest.approx(0.6, abs=0.05)
    # Under the uniform prior a posterior mean is (wins + 1) / 12, and wins are binomial.
    wins = np.rint(12 * means - 1)
    assert np.abs(12 * means - 1 - wins).mean() < 0.1
    assert np.mean((wins - 10 * truth) ** 2 / (10 * truth * (1 - truth))) == pytest.approx(1, 0.1)


@pytest.mark.parametrize(("formula", "term"), [("y ~ effect + w", "effect"), ("effect ~ w", "w")])
def test_a_check_on_the_grid_shows_the_plug_in_failing(formula, term):
    _, data, first = item_responses(np.random.default_rng(0), 400, 10)
    fit = bd.two_stage(formula, data, first=first)
    found = fit.check(3).loc[term]
    assert found["plug_in_bias"] == pytest.approx((fit.plug_in.params - fit.params)[term], rel=0.5)
    assert abs(found["bias"]) < 2 * fit.std_errors[term]


def test_a_check_on_the_grid_refuses_data_that_were_set_since_the_fit():
    pm = import_pymc()
    rng = np.random.default_rng(0)
    truth = rng.beta(3, 5, 200)
    wins = rng.binomial(10, truth)
    with pm.Model(coords={"group": range(200)}) as model:
        chance = pm.Beta("effect", 1, 1, dims="group")
        pm.Binomial("wins", pm.Data("trials", np.full(200, 10)), chance, observed=wins)
    first = paired(model, effect=(["group"], rng.beta(1 + wins, 11 - wins, (400, 200))))
    data = pd.DataFrame({"group": range(200), "y": rng.normal(truth, 0.1)})
    fit = bd.two_stage("y ~ effect", data, first=first)
    for trials in (np.full(200, 30), np.full(5, 10)):
        pm.set_data({"trials": trials}, model)
        with pytest.raises(bd.InputError, match="Set the data back"):
            fit.check(2)


def test_a_likelihood_without_a_sampler_keeps_its_data_and_says_so():
    pm = import_pymc()
    rng = np.random.default_rng(0)
    truth = rng.gamma(3, size=300)
    seen = rng.poisson(truth)
    with pm.Model(coords={"group": range(300)}) as model:
        rate = pm.HalfFlat("effect", dims="group")
        pm.CustomDist("seen", rate, logp=lambda n, mu: n * pm.math.log(mu) - mu, observed=seen)
    first = paired(model, effect=(["group"], rng.gamma(seen + 1, size=(400, 300))))
    data = pd.DataFrame({"group": range(300), "y": truth + rng.normal(size=300)})
    fit = bd.two_stage("y ~ effect", data, first=first)
    with pytest.warns(bd.BayesDebiasWarning, match="keeps the first stage's data"):
        assert fit.check(4).loc["effect", "plug_in_bias"] < -0.3
    with pytest.raises(bd.InputError, match="nothing to simulate"):
        bd.two_stage("effect ~ group", data, first=first).check(2)


def test_the_plot_of_counts_has_no_negative_point():
    data, table = published(np.random.default_rng(4), 200, family="poisson")
    fit = bd.two_stage("y ~ quality + w", data, first=table_of(table), family="poisson")
    assert np.min(fit.plot("effects").lines[0].get_ydata()) == 0


def test_a_stage_of_ones_own_has_no_check():
    data, table = published(np.random.default_rng(5), 50)
    stage = bd.Moments(lambda theta, data: data["quality"] - theta[0], [0.0])
    with pytest.raises(bd.InputError, match="needs a formula"):
        bd.two_stage(stage, data, first=table_of(table)).check()


def test_a_result_pickles_even_if_its_formula_calls_a_local_function():
    def twice(values):
        return 2 * values

    data, table = published(np.random.default_rng(5), 100)
    fit = bd.two_stage("y ~ quality + twice(w)", data, first=table_of(table))
    assert pickle.loads(pickle.dumps(fit)).params.equals(fit.params)
