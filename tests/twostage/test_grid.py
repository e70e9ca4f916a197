"""First stages that are not normal, against fits that see the true effects."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats
from statsmodels.discrete.conditional_models import ConditionalPoisson

import bayesdebias as bd
from bayesdebias.bayes import open_posterior, read_likelihood
from bayesdebias.bayes._runtime import import_pymc
from bayesdebias.twostage.grid import Declined, conditional, nodes, shifted
from bayesdebias.twostage.grid import law as laws
from bayesdebias.twostage.grid.entries import find_entries, find_owners
from bayesdebias.twostage.grid.held import _representatives
from bayesdebias.twostage.grid.law import (
    Law,
    fit_law,
    laws_on,
    relative_likelihood,
    restricted_pull,
)
from bayesdebias.twostage.grid.placing import place
from bayesdebias.twostage.grid.predictors import log_precision, whiten
from models.designs import discrete_first_stages as designs
from models.designs.discrete_first_stages import paired

pm = import_pymc()
S = 400


def near(rng, values, sd):
    """Stand-ins for draws. Only the held unknowns' matter, so the effects' may be far off."""
    return values + sd * rng.normal(size=(S, *np.shape(values)))


def schools(rng, truth, w=0.0):
    y = truth + truth.std() * (w + rng.normal(size=len(truth))) / 2
    return pd.DataFrame({"school": range(len(truth)), "y": y, "w": w, "truth": truth})


def chances(rng, wins, trials, a=1.0):
    """The pair (model, draws) for chances with a Beta(a, a) prior."""
    with pm.Model(coords={"school": range(len(wins))}) as model:
        pm.Binomial("wins", trials, pm.Beta("effect", a, a, dims="school"), observed=wins)
    draws = rng.beta(a + wins, a + trials - wins, (S, len(wins)))
    return paired(model, effect=(["school"], draws))


def entries_of(first, name="effect"):
    likelihood = read_likelihood(open_posterior(first, seed=0), [name])
    return find_entries(likelihood, likelihood.effects[0], [])


def held_of(fit):
    return fit._live.grid.laws[0].use.entries


def assert_near_oracle(formula, data, first, largest_error, **options):
    fit = bd.two_stage(formula, data, first=first, **options)
    oracle = smf.ols(formula, data.assign(effect=data["truth"])).fit().params
    assert fit.diagnostics["reading"] == "repooled"
    assert (np.abs(fit.params - oracle[fit.params.index]) < 3 * fit.std_errors).all()
    assert fit.std_errors.iloc[1] < largest_error
    return fit


def test_owners_are_found_though_two_probes_tie():
    owner = np.random.default_rng(0).integers(37, size=200)
    probes = np.array([[-1.0], [1.0], [2.0]])

    def outputs(entries):
        return np.append(np.broadcast_to(entries, (37, 1))[owner, 0] ** 2, 5.0)

    np.testing.assert_array_equal(find_owners(outputs, probes, 37), [*owner, -1])
    assert find_owners(lambda x: np.diff(np.broadcast_to(x, (37, 1))[:, 0]), probes, 37) is None


def test_the_table_is_scipys_likelihood():
    rng = np.random.default_rng(0)
    wins, values = rng.integers(8, size=30), np.array([[0.1], [0.5], [0.7]])
    table = entries_of(chances(rng, wins, 7)).tabulate(values, {}, np.arange(30))
    np.testing.assert_allclose(table, stats.binom.logpmf(wins[:, None], 7, values.T), rtol=1e-6)


def test_the_laws_score_and_information_are_its_objectives_derivatives():
    rng = np.random.default_rng(0)
    grid = nodes.simplex(np.array([0.5, 0.3, 0.2]))[0]
    family = laws_on(grid, whiten(rng.normal(size=(40, 2))))
    likelihood, (at, step) = rng.random((40, len(grid.points))), rng.normal(size=(2, 21))
    at, step = 0.1 * at[: len(family.start)], 1e-5 * step[: len(family.start)]
    law, up, down = (Law.at(family, at + sign * step, likelihood) for sign in (0, 1, -1))
    assert up.objective - down.objective == pytest.approx(2 * law.score @ step, rel=1e-5)
    np.testing.assert_allclose(down.score - up.score, 2 * law.information @ step, atol=1e-9)


def test_a_shifted_laws_score_and_information_are_its_objectives_derivatives():
    rng = np.random.default_rng(0)
    family = laws_on(nodes.line(6), whiten(rng.normal(size=(3000, 2))))
    at, step = np.array([[0.2], [0.02]]) * rng.normal(size=(2, len(family.start)))
    points = family.grid.points[:, 0]
    truth = [rng.choice(points, p=one) for one in Law.at(family, at, np.ones(len(points))).prior]
    likelihood = relative_likelihood(-np.square(np.subtract.outer(rng.normal(truth), points)) / 2)
    law, up, down = (Law.at(family, at + sign * step / 100, likelihood) for sign in (0, 1, -1))
    assert 50 * (up.objective - down.objective) == pytest.approx(law.score @ step, rel=0.01)
    # The information leaves out the exponent's second derivatives, whose mean is zero.
    curvature = 50 * (down.score - up.score) @ step
    assert curvature == pytest.approx(step @ law.information @ step, rel=0.1)


def test_without_bumps_a_normal_likelihood_gives_the_reml_fit(monkeypatch):
    monkeypatch.setattr(shifted, "_BEND", 1e-6)
    monkeypatch.setattr(shifted, "_SMOOTH", 1e-6)
    rng = np.random.default_rng(0)
    x, grid = whiten(rng.normal(size=(200, 10))), nodes.line(8)
    estimates = 0.4 * x[:, 0] + 1.3 * rng.normal(size=200)
    likelihood = relative_likelihood(-np.square(estimates[:, None] - grid.points.T) / 2 / 0.64)
    law = fit_law(shifted.ShiftedLaws(grid, x, heterogeneity=1e-6), likelihood)
    for _ in range(3):
        law = fit_law(law.family, likelihood, law.coefficients, restricted_pull(law, 10))
    ols = sm.OLS(estimates, sm.add_constant(x)).fit()
    assert law.variance(law.prior)[0, 0] == pytest.approx(ols.scale - 0.64, rel=2e-3)
    shrunk = estimates - 0.64 / ols.scale * ols.resid
    np.testing.assert_allclose(law.posterior @ grid.points[:, 0], shrunk, atol=3e-3)


def test_covariates_that_only_the_law_has_do_not_attenuate_the_slope(monkeypatch):
    monkeypatch.setattr(shifted, "_BEND", 1e-6)
    monkeypatch.setattr(shifted, "_SMOOTH", 1e-6)
    rng = np.random.default_rng(0)
    # Orthonormal columns give the sums of squares their expected values: 10 of 200 on the junk.
    basis, grid = whiten(rng.normal(size=(200, 11))), nodes.line(8)
    estimates = np.sqrt(2 / 200) * (basis[:, :10].sum(axis=1) + np.sqrt(189) * basis[:, 10])
    likelihood = relative_likelihood(-np.square(estimates[:, None] - grid.points.T) / 2)
    law = fit_law(shifted.ShiftedLaws(grid, basis[:, :10], heterogeneity=1e-6), likelihood)
    slopes = []
    for shared in (10, 0):
        pulled = fit_law(law.family, likelihood, law.coefficients, restricted_pull(law, shared))
        means = pulled.posterior @ grid.points[:, 0]
        slopes.append((estimates / 2) @ means / (means @ means))  # half their variance is true
    assert slopes[0] < 0.93
    assert slopes[1] == pytest.approx(1, abs=0.02)


def test_starting_from_some_of_the_entries_reaches_the_same_fit(monkeypatch, log_odds):
    data, first = log_odds
    whole = bd.two_stage("y ~ effect + w", data, first=first)
    for module in (laws, conditional):
        monkeypatch.setattr(module, "ENOUGH_ENTRIES", 500)
    thinned = bd.two_stage("y ~ effect + w", data, first=first)
    assert (np.abs(thinned.params - whole.params) < whole.std_errors / 5).all()


def test_a_few_held_draws_have_the_posteriors_moments():
    draws = np.random.default_rng(0).gamma(3, size=(500, 3)) @ [[1, 1, 0], [0, 9, 0], [0, 1, 1]]
    few = _representatives(draws, 8)[1]
    np.testing.assert_allclose(few.mean(axis=0), draws.mean(axis=0))
    np.testing.assert_allclose(np.cov(few.T, ddof=0), np.cov(draws.T, ddof=0))


def test_precision_follows_the_trials_and_not_the_outcomes():
    rng = np.random.default_rng(0)
    truth, trials = rng.normal(size=200), np.repeat([5, 20], 100)
    with pm.Model(coords={"school": range(200)}) as model:
        chance = pm.math.invprobit(pm.Normal("effect", dims="school"))
        pm.Binomial("wins", trials, chance, observed=rng.binomial(trials, special.ndtr(truth)))
    entries, used = (
        entries_of(paired(model, effect=(["school"], near(rng, truth, 0.5)))),
        range(200),
    )
    found = log_precision(entries, place(entries, np.array(used)), np.array(used))
    assert np.ptp(found[:100]) == np.ptp(found[100:]) == 0
    assert found[100] - found[0] == pytest.approx(np.log(4), abs=0.3)


@pytest.fixture(scope="module")
def log_odds():
    return designs.counts("log_odds", np.random.default_rng(0), 1500)[1:]


def test_transforms_and_interactions_are_those_of_the_true_effects(log_odds):
    fit = assert_near_oracle("y ~ effect + w + I(effect**2) + effect:w", *log_odds, 0.08)
    assert fit.plug_in.params["effect"] < 0.65


def test_a_generated_outcome_is_that_of_the_true_effects(log_odds):
    fit = assert_near_oracle("effect ~ w", *log_odds, 0.04)
    # The effects are not observed, so no honest error is as small as the oracle's.
    assert 1.1 < fit.std_errors["w"] / smf.ols("truth ~ w", log_odds[0]).fit().bse["w"] < 2


def test_row_order_draw_order_and_a_covariates_units_change_nothing():
    formula, data, (model, draws) = designs.item_responses(np.random.default_rng(0), 150, 8)
    fit = bd.two_stage(formula, data, first=(model, draws))
    other = data.sample(frac=1, random_state=0).eval("w = 5 - 1000 * w")
    again = bd.two_stage(formula, other, first=(model, draws.isel(draw=slice(None, None, -1))))
    assert again.params["effect"] == pytest.approx(fit.params["effect"], rel=1e-4)
    assert again.std_errors["effect"] == pytest.approx(fit.std_errors["effect"], rel=1e-3)


def test_the_answer_does_not_depend_on_the_prior():
    rng = np.random.default_rng(0)
    truth = rng.beta(3, 5, 500)
    data, wins = schools(rng, truth), rng.binomial(10, truth)
    fits = [bd.two_stage("y ~ effect", data, first=chances(rng, wins, 10, a)) for a in (0.3, 60)]
    wide, tight = (fit.params["effect"] for fit in fits)
    assert abs(wide - tight) < 0.1 * fits[0].std_errors["effect"]
    assert fits[1].plug_in.params["effect"] > 5


def test_a_group_whose_effects_vary_more_does_not_distort_an_interaction():
    rng = np.random.default_rng(0)
    w, wide = rng.lognormal(0, 0.7, 2000), rng.binomial(1, 0.3, 2000)
    truth = special.expit(np.log(w) + (0.4 + wide) * rng.normal(size=2000))
    data = pd.DataFrame({"school": range(2000), "w": w, "wide": wide, "truth": truth})
    data["y"] = truth + 0.5 * truth * wide + 0.1 * w + rng.normal(0, 0.1, 2000)
    assert_near_oracle(
        "y ~ effect * wide + w", data, chances(rng, rng.binomial(10, truth), 10), 0.06
    )


def test_difficulties_that_a_tight_prior_drew_together_are_refitted():
    fits = []
    for prior in (1.0, 0.3):
        formula, data, first = designs.item_responses(np.random.default_rng(0), 600, 6, prior)
        fits.append(assert_near_oracle(formula, data, first, 0.15))
    right, bent = fits
    assert abs(right.params["effect"] - bent.params["effect"]) < right.std_errors["effect"] / 4


def test_bent_difficulties_are_refitted_where_entries_met_different_items():
    rng = np.random.default_rng(0)
    truth, levels = 1.5 * rng.normal(size=500), np.linspace(-2, 2, 10)
    school, item = np.nonzero(
        rng.random((500, 10)) < special.expit(1 + np.outer(truth, levels) / 2)
    )
    right = rng.binomial(1, special.expit(truth[school] - levels[item]))
    with pm.Model(coords={"school": range(500), "item": range(10)}) as model:
        index = pm.Normal("effect", dims="school")[school] - pm.Flat("level", dims="item")[item]
        pm.Bernoulli("right", logit_p=index, observed=right)
    first = paired(
        model,
        effect=(["school"], near(rng, 0.7 * truth, 0.7)),
        level=(["item"], near(rng, 0.5 * levels, 0.1)),
    )
    fit = assert_near_oracle("y ~ effect", schools(rng, truth), first, 0.1)
    found = held_of(fit).likelihood.point["level"]
    np.testing.assert_allclose(found - found.mean(), levels, atol=0.4)


@pytest.mark.parametrize("factor", [1.0, 0.7])
def test_bent_cutpoints_warn_where_entries_met_different_numbers_of_items(factor):
    rng = np.random.default_rng(0)
    truth, cuts = 1.5 * rng.normal(size=400), np.array([-1.5, 0.0, 1.5])
    school = np.repeat(np.arange(400), rng.integers(3, 9, 400))
    grades = np.digitize(truth[school] + rng.logistic(size=len(school)), cuts)
    with pm.Model(coords={"school": range(400), "cut": range(3)}) as model:
        index, between = pm.Normal("effect", dims="school")[school], pm.Flat("cuts", dims="cut")
        pm.OrderedLogistic("grades", index, between, observed=grades, compute_p=False)
    first = paired(
        model,
        effect=(["school"], near(rng, 0.7 * truth, 0.7)),
        cuts=(["cut"], near(rng, factor * cuts, 0.05)),
    )
    with pytest.warns(match="posterior of 'cuts'") if factor < 1 else nullcontext():
        fit = bd.two_stage("y ~ effect", schools(rng, truth), first=first)
    assert bool(fit.diagnostics["warnings"]) == (factor < 1)


def test_a_covariate_that_goes_with_the_effects_gets_its_fixed_effects_coefficient():
    rng = np.random.default_rng(0)
    truth, size, school = 0.6 * rng.normal(size=200), rng.normal(size=200), np.arange(1600) // 8
    risk = truth[school] + rng.normal(size=1600)
    events = rng.poisson(np.exp(truth[school] + 0.4 * risk + 0.3 * size[school]))
    with pm.Model(coords={"school": range(200)}) as model:
        index = pm.Normal("effect", dims="school")[school] + pm.Flat("on_risk") * risk
        pm.Poisson(
            "events", pm.math.exp(index + pm.Flat("on_size") * size[school]), observed=events
        )
    first = paired(
        model,
        effect=(["school"], near(rng, 0.5 * truth, 0.3)),
        on_risk=([], near(rng, 0.6, 0.005)),
        on_size=([], near(rng, 0.3, 0.02)),
    )
    held = held_of(assert_near_oracle("y ~ effect", schools(rng, truth), first, 0.09))
    conditional = ConditionalPoisson(events, risk, groups=school).fit(disp=False)
    assert held.likelihood.point["on_risk"] == pytest.approx(conditional.params[0], abs=0.002)
    assert held.draws("on_risk").std() == pytest.approx(conditional.bse[0], rel=0.25)
    # What does not vary within entries keeps its posterior, since it defines the effects.
    assert held.likelihood.point["on_size"] == pytest.approx(0.3, abs=0.06)


def test_a_risk_factor_whose_mean_nearly_fixes_the_effects_stays_on_the_grid():
    assert_near_oracle(*designs.case_mix(np.random.default_rng(1)), 0.13)


def lagged_counts(rng, order):
    """A stationary panel, whose lag's coefficient a prior without the first count has bent."""
    truth, counts = 0.5 * rng.normal(size=500), [np.zeros(500)]
    for _ in range(16):
        counts.append(rng.poisson(np.exp(0.2 + truth + 0.4 * np.log1p(counts[-1]))))
    now, before = np.ravel(counts[-6:])[order], np.log1p(counts[-7:-1]).ravel()[order]
    with pm.Model(coords={"school": range(500)}) as model:
        index = pm.Normal("effect", dims="school")[order % 500] + pm.Flat("lag") * before
        pm.Poisson("counts", pm.math.exp(0.2 + index), observed=now)
    draws = {"effect": (["school"], near(rng, 0.6 * truth, 0.3)), "lag": ([], near(rng, 0.6, 0.03))}
    return "y ~ effect", schools(rng, truth), paired(model, **draws)


@pytest.mark.parametrize("direction", [1, -1])
def test_a_lags_coefficient_is_refitted_given_the_first_outcome(direction):
    order = np.arange(3000)[::direction]
    fit = assert_near_oracle(*lagged_counts(np.random.default_rng(0), order), 0.1)
    assert held_of(fit).likelihood.point["lag"] == pytest.approx(0.4, abs=0.07)


@pytest.mark.filterwarnings("ignore::bayesdebias.InferenceWarning")
def test_a_lag_in_shuffled_rows_is_declined_with_the_remedy():
    rng = np.random.default_rng(0)
    formula, data, first = lagged_counts(rng, rng.permutation(3000))
    fit = bd.two_stage(formula, data, first=first)
    assert fit.diagnostics["route"] == "prior"
    assert "not sorted by time" in " ".join(str(fit.summary()).split())


def test_feedback_outside_an_index_is_not_taken_for_precision():
    rng = np.random.default_rng(0)
    truth, counts = rng.gamma(3, 0.5, 600), [np.zeros(600)]
    for _ in range(16):
        counts.append(rng.poisson(truth + 0.4 * counts[-1]))
    with pm.Model(coords={"school": range(600)}) as model:
        carried = pm.Beta("carry", 1, 1) * np.array(counts[-7:-1])
        pm.Poisson("n", pm.HalfNormal("effect", dims="school") + carried, observed=counts[-6:])
    rates = rng.gamma(8, truth / 10, (S, 600))
    first = paired(model, effect=(["school"], rates), carry=([], near(rng, 0.6, 0.02)))
    fit = assert_near_oracle("y ~ effect", schools(rng, truth), first, 0.1)
    assert held_of(fit).likelihood.point["carry"] == pytest.approx(0.4, abs=0.07)


def test_a_share_of_extra_zeros_that_a_wrong_prior_bent_is_refitted():
    rng = np.random.default_rng(0)
    truth = rng.lognormal(0.8, 0.6, 500)
    visits = rng.poisson(truth, (4, 500)) * rng.binomial(1, 0.7, (4, 500))
    with pm.Model(coords={"school": range(500)}) as model:
        rate = pm.Exponential("effect", 1, dims="school")
        pm.ZeroInflatedPoisson("visits", psi=pm.Beta("psi", 1, 1), mu=rate, observed=visits)
    rates = rng.gamma(8, truth / 10, (S, 500))
    first = paired(model, effect=(["school"], rates), psi=([], near(rng, 0.85, 0.01)))
    fit = assert_near_oracle("y ~ effect", schools(rng, truth), first, 0.1)
    assert held_of(fit).likelihood.point["psi"] == pytest.approx(0.7, abs=0.04)


def test_skewed_log_rates_from_small_counts():
    assert_near_oracle(*designs.small_counts(np.random.default_rng(0), 3000), 0.035)


def test_errors_in_the_law_leave_the_draws_centred_on_the_fitted_posterior():
    formula, data, first = designs.counts("log_odds", np.random.default_rng(0), 150)
    grid = bd.two_stage(formula, data, first=first)._live.grid
    means = grid.laws[0].law.posterior @ grid.laws[0].placed.values[:, 0]
    np.testing.assert_allclose(grid.generated.point["effect"], means, atol=1e-9)


def test_a_dispersion_that_a_tight_prior_bent_is_refitted():
    rng = np.random.default_rng(0)
    truth, school = 0.7 * rng.normal(size=500), np.repeat(np.arange(500), 3)
    counts = rng.poisson(np.exp(1 + truth[school]) * rng.gamma(4, 1 / 4, 1500))
    with pm.Model(coords={"school": range(500)}) as model:
        mean = pm.math.exp(1 + pm.Normal("effect", dims="school")[school])
        pm.NegativeBinomial("counts", mu=mean, alpha=pm.HalfNormal("shape", 10), observed=counts)
    data, effects = schools(rng, truth), (["school"], near(rng, 0.3 * truth, 0.2))
    right, bent = (
        assert_near_oracle(
            "y ~ effect", data, paired(model, effect=effects, shape=([], shape)), 0.08
        )
        for shape in np.multiply.outer([4.0, 1.2], near(rng, 1.0, 0.08))
    )
    assert abs(right.params["effect"] - bent.params["effect"]) < right.std_errors["effect"] / 4


@pytest.mark.parametrize("levels", [8, 150])
def test_absorbed_effects_that_predict_the_effects_do_no_harm(levels):
    rng = np.random.default_rng(0)
    town, level = np.arange(1500) % levels, rng.normal(size=levels)
    truth = special.expit(0.8 * level[town] + 0.6 * rng.normal(size=1500))
    data = schools(rng, truth, level[town]).assign(town=town)
    fit = bd.two_stage("y ~ effect | town", data, first=chances(rng, rng.binomial(12, truth), 12))
    assert abs(fit.params["effect"] - 1) < 3 * fit.std_errors["effect"] < 0.3
    assert fit.plug_in.params["effect"] < 0.7


@pytest.mark.parametrize("option", ["weights", "offset"])
def test_weights_or_an_offset_that_go_with_the_effects_do_no_harm(option):
    rng = np.random.default_rng(0)
    score = rng.normal(size=2000)
    truth, size = special.expit(0.7 * score - 0.5), 0.6 * (score + 0.7 * rng.normal(size=2000))
    data = schools(rng, truth).assign(weights=np.exp(size), offset=size + 3)
    data["y"] = rng.poisson(np.exp(truth + 3 + size * (option == "offset")))
    first = chances(rng, rng.binomial(8, truth), 8)
    fit = bd.two_stage("y ~ effect", data, first=first, family="poisson", **{option: option})
    assert (np.abs(fit.params - [3 * (option == "weights"), 1]) < 3 * fit.std_errors).all()
    assert fit.std_errors["effect"] < 0.08


def test_a_noncentred_slope_is_fitted_with_its_intercept():
    rng = np.random.default_rng(0)
    truth, school = rng.normal(size=400), np.repeat(np.arange(400), 20)
    level, x = 0.7 * (truth + rng.normal(size=400)), rng.normal(0.5, 1, len(school))
    passed = rng.random(len(x)) < special.expit(level[school] + truth[school] * x)
    with pm.Model(coords={"school": range(400), "coef": ["a", "b"]}) as model:
        z = pm.Normal("z", dims=("school", "coef"))
        ab = pm.Deterministic("ab", pm.HalfNormal("tau") * z, dims=("school", "coef"))
        pm.Bernoulli("passed", logit_p=ab[school, 0] + ab[school, 1] * x, observed=passed)
    draws = (["school", "coef"], near(rng, 0.6 * np.column_stack([level, truth]), 0.5))
    first = paired(model, ab=draws, z=draws, tau=([], near(rng, 1.0, 0.03)))
    variables = {"effect": ("ab", {"coef": "b"})}
    assert_near_oracle("y ~ effect", schools(rng, truth), first, 0.08, variables=variables)


def test_three_classes_from_two_fallible_labels():
    rng = np.random.default_rng(0)
    w, school = rng.normal(size=1200), np.repeat(np.arange(1200), 2)
    truth = np.argmax(np.outer(w, [0, 1, -1]) + rng.gumbel(size=(1200, 3)), axis=1)
    confusion = 0.6 * np.eye(3) + 0.4 / 3
    labels = np.argmax(np.log(confusion[truth[school]]) + rng.gumbel(size=(2400, 3)), axis=1)
    with pm.Model(coords={"school": range(1200), "true": range(3), "seen": range(3)}) as model:
        kind = pm.Categorical("kind", np.ones(3) / 3, dims="school")
        rates = pm.Dirichlet("rates", np.ones(3), dims=("true", "seen"))
        pm.Categorical("labels", rates[kind[school]], observed=labels)
        pm.Deterministic("is_b", pm.math.eq(kind, 1), dims="school")
    kinds = np.where(rng.random((S, 1200)) < 0.7, truth, rng.integers(3, size=(S, 1200)))
    drawn = np.stack([rng.dirichlet(5000 * row, S) for row in confusion], axis=1)
    first = paired(model, kind=(["school"], kinds), rates=(["true", "seen"], drawn))
    data = schools(rng, 1.0 * (truth == 1), w)
    assert_near_oracle("y ~ effect + w", data, first, 0.05, variables={"effect": "is_b"})


def test_two_topics_of_twenty_need_only_a_small_grid():
    formula, data, first = designs.topic_shares(0.1, np.random.default_rng(1), 500, 20, 30)
    fit = bd.two_stage(formula, data, first=first)
    assert fit.diagnostics["grid_nodes"] == 276
    assert (np.abs(fit.params - [0, 1, -1]) < 3 * fit.std_errors).all()
    assert fit.plug_in.params["effect"] > 1.3


def test_uncertain_error_rates_widen_the_interval():
    rng = np.random.default_rng(0)
    truth = rng.binomial(1, 0.5, 2000)
    with pm.Model(coords={"school": range(2000)}) as model:
        member, error = pm.Bernoulli("effect", 0.5, dims="school"), pm.Beta("error", 1, 1)
        labels = truth ^ rng.binomial(1, 0.2, 2000)
        pm.Bernoulli("label", error + member * (1 - 2 * error), observed=labels)
    members, data = (
        (["school"], labels ^ rng.binomial(1, 0.2, (S, 2000))),
        schools(rng, 1.0 * truth),
    )
    sure, unsure = (
        bd.two_stage("y ~ effect", data, first=paired(model, effect=members, error=([], errors)))
        for errors in (near(rng, 0.2, 1e-4), near(rng, 0.2, 0.03))
    )
    # The slope is the labels' divided by 1 - 2 error, so the delta method gives the extra variance.
    extra = np.sqrt(unsure.std_errors["effect"] ** 2 - sure.std_errors["effect"] ** 2)
    assert extra == pytest.approx(sure.params["effect"] * 2 * 0.03 / 0.6, rel=0.1)


def test_a_likelihood_that_links_entries_is_declined():
    rng = np.random.default_rng(0)
    with pm.Model(coords={"school": range(40)}) as model:
        skill = pm.Normal("effect", dims="school")
        pm.Bernoulli("won", logit_p=skill[1:] - skill[:-1], observed=rng.integers(2, size=39))
    with pytest.raises(Declined, match="several entries of 'effect'"):
        entries_of(paired(model, effect=(["school"], near(rng, np.zeros(40), 1))))


@pytest.mark.filterwarnings("ignore::bayesdebias.InferenceWarning")
@pytest.mark.parametrize(
    ("groups", "trials", "cause"), [(15, 10, "fewer than 20"), (400, 1, "hardly determine")]
)
def test_the_prior_is_trusted_with_the_cause_where_no_law_can_be_fitted(groups, trials, cause):
    rng = np.random.default_rng(0)
    truth = rng.random(groups)
    first = chances(rng, rng.binomial(trials, truth), trials)
    fit = bd.two_stage("y ~ effect", schools(rng, truth), first=first)
    assert fit.diagnostics["reading"] == "pooled"
    assert cause in " ".join(str(fit.summary()).split())


def test_skewed_draws_are_not_passed_off_as_a_sampling_distribution():
    formula, data, (_, draws) = designs.counts("uniform", np.random.default_rng(0))
    with pytest.warns(bd.InferenceWarning, match="are skewed"):
        bd.two_stage(formula, data, first=draws, pooled=False)
