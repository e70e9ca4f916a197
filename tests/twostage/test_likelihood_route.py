"""Route A against least squares by hand, and on first stages whose prior is wrong."""

import functools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import sparse

import bayesdebias as bd
from bayesdebias.bayes._runtime import import_pymc, import_pytensor
from bayesdebias.twostage.priors.least_squares import factorise
from models._posteriors import dataset, dummies, linear, one_way, scale_of

pm = import_pymc()
from models import first_stages as cases  # noqa: E402  (it imports PyMC, which must be quiet)


def assert_near(fit, truth, route="likelihood"):
    assert fit.diagnostics["route"] == route
    for term, value in truth.items():
        assert abs(fit.params[term] - value) < 3 * fit.std_errors[term]


@pytest.mark.parametrize("make", cases.CASES, ids=lambda make: make.__name__)
def test_each_design_is_within_three_errors_of_the_truth(make):
    case = make(np.random.default_rng(1))
    assert_near(case.fit(), case.truth)


def test_sparse_least_squares_is_the_dense_one():
    rng = np.random.default_rng(0)
    worker, firm = np.repeat(np.arange(150), 2), rng.integers(90, size=300)
    firm[1::2] = np.where(rng.random(150) < 0.5, firm[::2], firm[1::2])
    covariates = np.column_stack([np.ones(300), rng.normal(size=300), rng.normal(size=150)[worker]])
    design = sparse.hstack([dummies(worker), dummies(firm), covariates], format="csr")
    solver = factorise(design, np.split(np.arange(design.shape[1] - 3), [150]))
    x = design.toarray()
    hat, weights = x @ np.linalg.pinv(x, rtol=1e-10), solver.solve(np.eye(300))
    np.testing.assert_allclose(x @ weights, hat, atol=1e-9)
    np.testing.assert_allclose(solver.solve_transposed(np.eye(x.shape[1])), weights.T, atol=1e-9)
    np.testing.assert_allclose(solver.paired(design, design), np.diag(hat), atol=1e-9)
    np.testing.assert_allclose(x @ solver.open_directions, 0, atol=1e-9)
    assert solver.pinned == 2


def test_shared_rows_split_the_variance_as_the_formulas_do():
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(4000), 10)
    u, luck = rng.normal(0, 0.3, 4000)[group], rng.normal(size=40_000)
    y = rng.normal(0.5 * u + 0.6 * luck, 0.5)
    data = pd.DataFrame({"group": group, "score": u + luck, "y": y})
    fit = bd.two_stage("y ~ u", data, first=one_way(rng, group, u + luck))
    spread, noise = 0.3**2, 1 / 10
    second = (spread + noise) * (0.6**2 + 0.5**2) + 0.6**2 * noise
    parts = np.array([0.5**2 * (spread + 2 * noise), second, -2 * 0.5 * 0.6 * (spread + 2 * noise)])
    np.testing.assert_allclose(fit.variance_shares.loc["u"], parts / parts.sum(), rtol=0.2)
    assert "Variance from first stage" not in fit.summary()


def test_a_trusted_prior_gives_one_effects_regression_on_another():
    case = cases.correlated(np.random.default_rng(0))
    fit, draws = case.fit(pooled=True), case.first[1]
    a, b = (draws[name] - draws[name].mean("id") for name in "ab")
    assert fit.params["a"] == pytest.approx(float((a * b).sum() / (a * a).sum()))
    assert fit.params["a"] == pytest.approx(0.4, abs=0.05)
    assert fit.plug_in.params["a"] > 0.5
    assert case.fit().trusting_prior.params["a"] == pytest.approx(fit.params["a"])


@pytest.mark.parametrize("with_model", [True, False])
def test_a_trusted_prior_that_omits_two_effects_relation_warns(with_model):
    sound, wrong = (cases.correlated(np.random.default_rng(0), assumed=r) for r in (0.4, 0.0))
    first = [case.first if with_model else case.first[1] for case in (sound, wrong)]
    assert not sound.fit(first=first[0], pooled=True).diagnostics["warnings"]
    with pytest.warns(bd.InferenceWarning, match="go together more than their prior has it"):
        wrong.fit(first=first[1], pooled=True)


def test_the_prior_does_not_move_the_slope():
    fits = list(cases.three_priors(np.random.default_rng(0)).values())
    slopes = [fit.params["u"] for fit in fits]
    assert np.ptp(slopes) < 0.02 * fits[0].std_errors["u"]
    assert np.ptp([fit.plug_in.params["u"] for fit in fits]) > 1


def test_centred_and_additive_nesting_agree():
    fits = [cases.nested(np.random.default_rng(0), centred).fit() for centred in (False, True)]
    np.testing.assert_allclose(fits[0].conf_int(), fits[1].conf_int(), rtol=1e-3)
    assert "'rooms' kept its prior" in fits[0].summary()


def test_the_order_of_rows_and_draws_does_not_matter():
    case = cases.crossed(np.random.default_rng(0), 600, 40)
    model, draws = case.first
    shuffled = draws.isel(draw=slice(None, None, -1), chain=[1, 0])
    other = bd.two_stage(
        case.formula, case.data.sample(frac=1, random_state=0), first=(model, shuffled)
    )
    np.testing.assert_allclose(other.conf_int(), case.fit().conf_int(), rtol=1e-6)


def test_a_second_formula_builds_and_compiles_nothing(monkeypatch):
    case = cases.over_time(np.random.default_rng(1))
    case.fit()
    monkeypatch.delattr(import_pytensor(), "function")
    monkeypatch.delattr(import_pytensor().graph.replace, "clone_replace")
    assert_near(bd.two_stage("x ~ level", case.data, first=case.first), {"level": 0.36})


def test_groups_without_data_get_no_weight():
    rng = np.random.default_rng(0)
    u, group = rng.normal(size=300), np.repeat(np.arange(40, 300), 3)
    y = rng.normal(u[group])
    effects, sigma = linear(rng, y, 1.0, [dummies(group)], [1.0])
    with pm.Model(coords={"g": range(300)}) as model:
        pm.Normal("seen", pm.Normal("u", dims="g")[group], pm.HalfNormal("sigma"), observed=y)
    first = model, dataset({"g": range(300)}, u=("g", effects), sigma=sigma)
    data = pd.DataFrame({"g": range(300), "y": rng.normal(u, 0.2)})
    fit = bd.two_stage("y ~ u", data, first=first)
    np.testing.assert_allclose(
        fit.params, bd.two_stage("y ~ u", data[40:], first=first).params, 1e-3
    )
    assert "40 " in fit.summary()
    with pytest.warns(bd.InferenceWarning, match="draws lack 'sigma'"):
        bd.two_stage("y ~ u", data, first=(model, first[1].drop_vars("sigma")))


def test_an_effect_repeated_by_row_is_still_one_effect():
    case = cases.same_pupils(np.random.default_rng(0), 100)
    (model, draws), group = case.first, case.data["group"].to_numpy()
    with model:
        pm.Deterministic("own", model["u"][group])
    draws["own"] = ("chain", "draw", "row"), draws["u"].to_numpy()[..., group]
    fit = bd.two_stage("earnings ~ own", case.data, first=(model, draws), cluster="group")
    np.testing.assert_allclose(fit.conf_int(), case.fit().conf_int(), rtol=1e-6)


@pytest.mark.parametrize("sign", ["values", "standardised", "rounded", "labels", "other pupils"])
def test_shared_rows_are_recognised(sign):
    rng = np.random.default_rng(0)
    u, group = 10 * rng.normal(size=100), np.repeat(np.arange(100), 10)
    score, other = (rng.normal(u[group], 20).round(0 if sign != "values" else 9) for _ in range(2))
    data = pd.DataFrame({"group": group, "y": rng.normal(u[group] + score), "score": score})
    seen = (score - 3) / 20 if sign == "standardised" else score
    model, draws = one_way(rng, group, seen)
    if sign == "labels":
        model.add_coord("pupil", range(1000))
        model.named_vars_to_dims["seen"] = ("pupil",)
        data = data.drop(columns="score").assign(pupil=range(1000))
    data = data.assign(score=other) if sign == "other pupils" else data
    data = data if sign == "standardised" else data.sample(frac=0.9, random_state=0)
    fit = bd.two_stage("y ~ u", data, first=(model, draws), cluster="group")
    assert fit.diagnostics["shared_rows"] == (sign != "other pupils")
    if sign != "other pupils":
        assert_near(fit, {"u": 40 if sign == "standardised" else 2})
        assert "rows shared" in fit.summary()


def test_a_bayesian_regression_is_its_least_squares_fit():
    case = cases.instruments(np.random.default_rng(0), count=10)
    data = case.data
    first = bd.FirstStage.from_ols({"fitted": f"d ~ {' + '.join(data.columns[1:11])}"}, data)
    expected, fit = bd.two_stage("y ~ fitted", data, first=first), case.fit()
    np.testing.assert_allclose(fit.params, expected.params, atol=1e-3)
    np.testing.assert_allclose(fit.std_errors, expected.std_errors, rtol=0.05)


def test_a_bayesian_logit_is_its_maximum_likelihood_fit():
    case = cases.propensity(np.random.default_rng(0), 500)
    logit = smf.logit("d ~ x1 + x2 + x3", case.data).fit(disp=0, cov_type="HC0")
    expected = bd.two_stage(
        case.formula, case.data, first=bd.FirstStage.from_statsmodels(logit, "score")
    )
    fit = case.fit()
    np.testing.assert_allclose(fit.params, expected.params, atol=0.01)
    np.testing.assert_allclose(fit.std_errors, expected.std_errors, rtol=0.05)


def test_an_uncertain_loading_widens_the_interval_and_leaves_the_estimate():
    rng = np.random.default_rng(0)
    u = rng.normal(size=2000)
    y = rng.normal(2 * u, 0.5)
    effects, _ = linear(rng, y, 0.5, [2 * sparse.eye_array(2000)], [1.0])
    with pm.Model(coords={"id": range(2000)}) as model:
        pm.Normal("seen", pm.HalfNormal("loading") * pm.Normal("u", dims="id"), 0.5, observed=y)
    data = pd.DataFrame({"id": range(2000), "y": rng.normal(u, 0.1)})
    wobble = rng.normal(size=400)
    wobble = (wobble - wobble.mean()) / wobble.std()
    known, doubted = (
        bd.two_stage(
            "y ~ u", data, first=(model, dataset({}, u=("id", effects), loading=2 + sd * wobble))
        )
        for sd in (1e-6, 0.1)
    )
    assert doubted.params["u"] == pytest.approx(known.params["u"])
    assert doubted.std_errors["u"] == pytest.approx(np.hypot(known.std_errors["u"], 0.05), rel=0.05)


def test_dummies_under_a_vague_prior_leave_the_effects_their_spread_within():
    rng = np.random.default_rng(0)
    u, group = 0.5 * rng.normal(size=1000), np.repeat(np.arange(1000), 4)
    y = rng.normal(u[group] + rng.normal(size=100)[group // 10])
    effects, regions, _ = linear(rng, y, 1.0, [dummies(group), dummies(group // 10)], [2.0, 0.1])
    with pm.Model(coords={"g": range(1000)}) as model:
        mean = (
            pm.Normal("u", 0, 0.5, dims="g")[group] + pm.Normal("r", 0, 10, shape=100)[group // 10]
        )
        pm.Normal("seen", mean, 1, observed=y)
    first = model, dataset({"g": range(1000)}, u=("g", effects), r=("region", regions))
    data = pd.DataFrame({"g": range(1000), "y": rng.normal(u, 0.1)})
    fit = bd.two_stage("y ~ u", data, first=first)
    assert_near(fit, {"u": 1})
    within = np.ravel(y.reshape(100, 10, 4).mean(axis=2) - y.reshape(100, 40).mean(axis=1)[:, None])
    assert fit.params["u"] == pytest.approx(
        within @ data["y"] / (within @ within - 900 / 4), abs=0.02
    )


def test_a_second_stage_of_ones_own_gets_the_formulas_estimate():
    case = cases.equal_groups(np.random.default_rng(0))
    loss = bd.Objective(
        lambda t, d: (d["y"] - t[0] - t[1] * d["u"]) ** 2, {"a": 0, "b": 0}, maximize=False
    )
    fit = bd.two_stage(loss, case.data, first=case.first)
    np.testing.assert_allclose(fit.params, case.fit().params, atol=0.02)
    assert not hasattr(fit, "trusting_prior")


def test_a_field_where_it_was_not_measured_rests_on_the_prior():
    rng = np.random.default_rng(0)
    field = rng.normal(size=400).cumsum()
    steps = sparse.eye_array(400) - sparse.eye_array(400, k=-1)
    y = rng.normal(field[1::2])
    draws, _ = linear(rng, y, 1.0, [dummies(np.arange(1, 400, 2))], [steps])
    with pm.Model(coords={"site": range(400)}) as model:
        level = pm.Deterministic("level", pm.Normal("steps", shape=400).cumsum(), dims="site")
        pm.Normal("seen", level[1::2], 1, observed=y)
    first = model, dataset({"site": range(400)}, level=("site", draws))
    data = pd.DataFrame({"site": range(400), "y": rng.normal(field)})[::2]
    fit = bd.two_stage("y ~ level", data, first=first)
    assert_near(fit, {"level": 1}, route="prior")
    assert "the data alone do not determine 'level'" in " ".join(fit.summary().split())


def test_too_few_movers_give_an_unbounded_interval_and_not_the_priors_answer():
    case = cases.crossed(np.random.default_rng(1), 1500, 300, movers=0.25)
    with pytest.warns(bd.InferenceWarning, match="unbounded"):
        fit = case.fit()
    assert_near(fit, case.truth)
    assert fit.trusting_prior.conf_int().loc["premium"].max() < 0.9


def test_one_set_of_effects_that_is_too_weak_leaves_the_prior_to_be_trusted_aloud():
    case = cases.groups(np.random.default_rng(0), np.full(60, 2), spread=0.25, control=False)
    with pytest.warns(bd.InferenceWarning, match="had to be trusted"):
        assert case.fit().diagnostics["route"] == "prior"


def test_an_intercept_without_variance_of_its_own_leaves_the_slope_bounded():
    case = cases.covariates(np.random.default_rng(5027))
    fit = case.fit()
    assert_near(fit, case.truth)
    assert np.ptp(fit.conf_int().loc["u"]) < 4.5 * fit.std_errors["u"]


@pytest.mark.parametrize("sorting", [0.0, 0.6])
def test_crossed_counts_are_right_or_their_sorting_is_noticed(sorting):
    rng = np.random.default_rng(0)
    a, b = rng.normal(0, 0.5, 800), np.sort(rng.normal(0, 0.4, 200))
    row = np.repeat(np.arange(800), 3)
    column = np.argsort(np.argsort(rng.normal(2 * sorting * a[row], 0.8))) // 12
    counts = rng.poisson(np.exp(2 + a[row] + b[column]))
    rough = np.log(counts + 0.5) - 2  # nearly normal, which gives the posterior nearly
    one, other, _ = linear(rng, rough, 0.42, [dummies(row), dummies(column)], [2.0, 2.5])
    with pm.Model(coords={"site": range(200)}) as model:
        index = (
            pm.Normal("a", 0, 0.5, shape=800)[row]
            + pm.Normal("b", 0, pm.HalfNormal("s"), dims="site")[column]
        )
        pm.Poisson("n", pm.math.exp(2 + index), observed=counts)
    draws = dataset({"site": range(200)}, a=("k", one), b=("site", other), s=scale_of(rng, other))
    data = pd.DataFrame({"site": range(200), "y": rng.normal(b, 0.1)})
    fit = functools.partial(bd.two_stage, "y ~ b", data, first=(model, draws))
    if sorting:
        with pytest.warns(bd.InferenceWarning, match="'b' and 'a' go together"):
            fit()
    else:
        found = fit()
        assert abs(found.params["b"] - 1) < 3 * found.std_errors["b"]


def test_draws_of_other_data_are_noticed():
    rng = np.random.default_rng(0)
    case, other = cases.equal_groups(rng), cases.equal_groups(rng)
    with pytest.warns(bd.InferenceWarning, match="unrelated to what the model's data say"):
        bd.two_stage("y ~ u", case.data, first=(other.first[0], case.first[1]))


def test_a_row_may_share_several_observations():
    rng = np.random.default_rng(0)
    u, group = 0.3 * rng.normal(size=400), np.repeat(np.arange(400), 15)
    luck = rng.normal(size=(6000, 2))
    scores = u[group, None] + luck
    _, draws = one_way(rng, np.repeat(group, 2), scores.ravel(), sigma=1.0)
    with pm.Model(coords={"group": range(400), "pupil": range(6000), "test": range(2)}) as model:
        mean = pm.Normal("u", 0, 0.3, dims="group")[group, None]
        pm.Normal("scores", mean, 1, observed=scores, dims=("pupil", "test"))
    data = pd.DataFrame({"group": group, "y": rng.normal(u[group] + luck.mean(axis=1), 0.3)})
    tables = data.assign(pupil=range(6000)), data.assign(maths=scores[:, 0], reading=scores[:, 1])
    labelled, valued = (bd.two_stage("y ~ u", one, first=(model, draws)) for one in tables)
    np.testing.assert_allclose(labelled.params, valued.params)
    assert_near(labelled, {"u": 1})
    assert labelled.trusting_prior.params["u"] > 1.2


def test_a_prediction_for_new_groups_rests_on_the_prior_without_a_warning():
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    with pm.Model(coords={"new": range(300)}) as model:
        slope = pm.Normal("slope")
        pm.Normal("seen", slope * x, 0.5, observed=rng.normal(x, 0.5))
        pm.Normal("u", slope * x, 0.5, dims="new")
    slopes = rng.normal(1, 0.03, 400)
    draws = dataset(
        {"new": range(300)}, slope=slopes, u=("new", rng.normal(np.outer(slopes, x), 0.5))
    )
    data = pd.DataFrame({"new": range(300), "w": rng.normal(x), "y": rng.normal(x, 0.6)})
    assert_near(bd.two_stage("y ~ u + w", data, first=(model, draws)), {"u": 1}, route="prior")


@pytest.mark.parametrize(
    ("formula", "family"), [("y ~ u", "logit"), ("y ~ I(1.0 * (u > 0))", "gaussian")]
)
def test_a_second_stage_too_curved_for_the_correction_gets_the_grid(formula, family):
    rng = np.random.default_rng(0)
    u, group = rng.normal(size=1500), np.repeat(np.arange(1500), 2)
    first = one_way(rng, group, rng.normal(u[group]), sigma=1.0)
    y = 2 * u > rng.logistic(size=1500) if family == "logit" else rng.normal(2.0 * (u > 0))
    data = pd.DataFrame({"group": range(1500), "y": y})
    fit = bd.two_stage(formula, data, first=first, family=family)
    assert_near(fit, {fit.params.index[1]: 2}, route="grid")
