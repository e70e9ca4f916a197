"""First stages with few trials or small counts, against fits that see the true effects."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special

import bayesdebias as bd
from bayesdebias.bayes._runtime import import_pymc
from models.twostage_counts import DESIGNS, simulate
from tests.twostage.designs import dataset

pm = import_pymc()


def sample(name="uniform", groups=400):
    return simulate(name, np.random.default_rng(0), groups)


def chances(rng, wins, trials, a=1.0):
    """The pair (model, draws) for chances with a Beta(a, a) prior."""
    ids = np.arange(1, len(wins) + 1)
    with pm.Model(coords={"school": ids}) as model:
        pm.Beta("p", a, a, dims="school")
    return model, dataset(ids, p=rng.beta(a + wins, a + trials - wins, (1000, len(wins))))


@pytest.mark.parametrize("name", DESIGNS)
def test_the_slope_is_that_on_the_true_effects(name):
    data, first = sample(name, 4000)
    fit = bd.two_stage("y ~ effect + w", data, first=first)
    oracle = smf.ols("y ~ truth + w", data).fit().params["truth"]
    assert fit.diagnostics["reading"] == "repooled"
    assert fit.params["effect"] == pytest.approx(oracle, abs=0.08)
    assert fit.plug_in.params["effect"] < oracle - 0.13


@pytest.mark.parametrize("name", ["uniform", "log_odds"])
def test_a_generated_outcome_is_that_of_the_true_effects(name):
    data, first = sample(name, 3000)
    fit = bd.two_stage("effect ~ w", data, first=first)
    oracle = smf.ols("truth ~ w", data).fit()
    assert fit.params["w"] == pytest.approx(oracle.params["w"], rel=0.06)
    # The effects are not observed, so no honest error is as small as the oracle's.
    assert 1.1 < fit.std_errors["w"] / oracle.bse["w"] < 2


@pytest.mark.parametrize("a", [0.5, 1, 4])
def test_the_answer_does_not_depend_on_the_prior(a):
    rng = np.random.default_rng(0)
    p = rng.beta(4, 4, 2000)
    data = pd.DataFrame({"school": np.arange(1, 2001), "y": p + 0.05 * rng.normal(size=2000)})
    fit = bd.two_stage("y ~ p", data, first=chances(rng, rng.binomial(12, p), 12, a))
    assert fit.params["p"] == pytest.approx(1, abs=0.06)


def test_a_uniform_prior_weighs_as_two_trials():
    rng = np.random.default_rng(0)
    p = rng.beta(4, 4, 1000)
    data = pd.DataFrame({"school": np.arange(1, 1001), "y": p + 0.05 * rng.normal(size=1000)})
    fit = bd.two_stage("y ~ p", data, first=chances(rng, rng.binomial(12, p), 12))
    assert fit.diagnostics["shrinkage"]["p"] == pytest.approx(2 / 14, abs=0.01)


def test_a_logit_second_stage_with_many_rows_in_each_group():
    rng = np.random.default_rng(1)
    p = rng.beta(3, 5, 1500)
    data = pd.DataFrame({"school": np.repeat(np.arange(1, 1501), 8), "truth": np.repeat(p, 8)})
    data["y"] = rng.binomial(1, special.expit(4 * data["truth"] - 1.5))
    fit = bd.two_stage("y ~ p", data, first=chances(rng, rng.binomial(10, p), 10), family="logit")
    oracle = smf.logit("y ~ truth", data).fit(disp=0).params["truth"]
    assert fit.params["p"] == pytest.approx(oracle, rel=0.1)
    assert fit.plug_in.params["p"] < 0.8 * oracle


def test_row_order_and_a_covariates_units_change_nothing():
    data, first = sample()
    fit = bd.two_stage("y ~ effect + w", data, first=first)
    other = data.sample(frac=1, random_state=0).eval("w = 1000 * w + 5")
    again = bd.two_stage("y ~ effect + w", other, first=first)
    assert again.params["effect"] == pytest.approx(fit.params["effect"], rel=1e-5)
    assert again.std_errors["effect"] == pytest.approx(fit.std_errors["effect"], rel=1e-5)


def test_skewed_draws_are_not_passed_off_as_a_sampling_distribution():
    data, (_, draws) = sample()
    with pytest.warns(bd.InferenceWarning, match="are skewed"):
        bd.two_stage("y ~ effect + w", data, first=draws, pooled=False)


def test_too_few_entries_to_fit_a_prior_warn():
    data, first = sample(groups=25)
    with pytest.warns(bd.InferenceWarning) as caught:
        fit = bd.two_stage("y ~ effect", data, first=first)
    assert any("only approximately" in str(warning.message) for warning in caught)
    assert fit.diagnostics["reading"] == "unshrunk"


@pytest.mark.parametrize(
    ("trials", "truth", "a", "message"),
    [(1, 2, 1, "few draws"), (10, 2, 40, "few draws"), (5, 60, 1, "says little")],
)
def test_a_prior_that_cannot_be_replaced_well_warns(trials, truth, a, message):
    rng = np.random.default_rng(0)
    p = rng.beta(truth, truth, 400)
    data = pd.DataFrame({"school": np.arange(1, 401), "y": p + 0.05 * rng.normal(size=400)})
    with pytest.warns(bd.InferenceWarning, match=message):
        bd.two_stage("y ~ p", data, first=chances(rng, rng.binomial(trials, p), trials, a))


def test_chances_from_a_few_coefficients_are_left_alone():
    rng = np.random.default_rng(0)
    ids, z = np.arange(1, 1001), np.column_stack([np.ones(1000), rng.normal(size=1000)])
    with pm.Model(coords={"school": ids}) as model:
        pm.Deterministic("p", pm.math.sigmoid(z @ pm.Flat("b", shape=2)), dims="school")
    draws = dataset(ids, p=special.expit(rng.normal([0, 1], 0.07, (1000, 2)) @ z.T))
    y = special.expit(z[:, 1]) + 0.1 * rng.normal(size=1000)
    fit = bd.two_stage("y ~ p", pd.DataFrame({"school": ids, "y": y}), first=(model, draws))
    assert fit.diagnostics["reading"] == "sampling"
