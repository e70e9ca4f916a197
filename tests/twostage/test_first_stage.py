"""First stages from least squares, statsmodels, a covariance and raw draws."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from linearmodels import IV2SLS
from scipy import special

import bayesdebias as bd
from tests.twostage.designs import NOISE, Schools, assert_same_numbers, endogenous

SELECTION = "inlf ~ educ + exper + expersq + nwifeinc + age + kidslt6 + kidsge6"


@pytest.mark.parametrize("covariance", ["HC0", "HC2"])
def test_least_squares_draws_have_statsmodels_mean_and_covariance(covariance):
    data, _ = endogenous()
    first = bd.FirstStage.from_ols("d ~ z0 + I(z1**2)", data, covariance=covariance)
    fit = bd.two_stage("y ~ d_hat", data.drop(columns="d"), first=first)
    draws = fit.first_stage.posterior["params"].to_numpy().reshape(-1, 3)
    peer = smf.ols("d ~ z0 + I(z1**2)", data).fit(cov_type=covariance)
    np.testing.assert_allclose(draws.mean(axis=0), peer.params, 1e-9)
    np.testing.assert_allclose(np.cov(draws.T, ddof=0), peer.cov_params(), 1e-8)


@pytest.mark.parametrize("cluster", [None, "town"])
def test_shared_rows_give_the_standard_error_of_two_stage_least_squares(cluster):
    data, z = endogenous(1200)
    first = bd.FirstStage.from_ols(f"d ~ x + {z}", data, cluster=cluster)
    fit = bd.two_stage("y ~ x + d_hat", data, first=first)
    options = {"cov_type": "clustered", "clusters": data["town"]} if cluster else {}
    peer = IV2SLS.from_formula(f"y ~ 1 + x + [d ~ {z}]", data).fit(**options)
    np.testing.assert_allclose(fit.plug_in.params, peer.params, 1e-9)
    np.testing.assert_allclose(fit.std_errors, peer.std_errors, 0.03)
    assert fit.variance_shares.loc["d_hat", "covariance"] < -1
    shuffled = data.sample(frac=1, random_state=0).set_axis([0] * len(data))
    assert_same_numbers(fit, bd.two_stage("y ~ x + d_hat", shuffled, first=first))


def test_three_routes_to_many_instruments_agree():
    data, z = endogenous(500, 40, 0.25)
    first = bd.FirstStage.from_ols([f"y ~ x + {z}", f"d ~ x + {z}"], data)
    direct = bd.iv(f"y ~ x + [d ~ {z}]", data)
    assert direct.plug_in.params["d"] - direct.params["d"] > 0.1
    for formula in ("y_hat ~ x + d_hat", "y ~ x + d_hat"):
        fit = bd.two_stage(formula, data, first=first, draws=1000)
        assert fit.params["d_hat"] == pytest.approx(direct.params["d"], abs=0.03)
        # two_stage lets the noisy fitted values play the truth, which errs on the wide side.
        assert 0.95 < fit.std_errors["d_hat"] / direct.std_errors["d"] < 1.2


def test_other_rows_are_independent_even_with_discrete_values():
    data, _ = endogenous(2000)
    data = data.assign(d=data["d"] > 0, z0=data["z0"] > 0).reset_index(drop=True)
    first = bd.FirstStage.from_ols("d ~ z0", data[:1000])
    apart = bd.two_stage("y ~ d_hat", data[1000:].reset_index(drop=True), first=first)
    assert not apart.diagnostics["shared_rows"]
    assert "500 rows shared" in bd.two_stage("y ~ d_hat", data[500:], first=first).summary()


def test_a_column_changed_between_the_stages_warns():
    data, z = endogenous()
    first = bd.FirstStage.from_ols(f"d ~ {z}", data)
    with pytest.warns(bd.InferenceWarning, match="taken as independent"):
        bd.two_stage("y ~ d_hat", data.assign(d=data["d"].round(2)), first=first, draws=200)


def test_group_dummies_survive_clustering_by_group():
    schools = Schools(80)
    tests = pd.DataFrame({"school": np.repeat(schools.ids, 4)})
    tests["score"] = np.repeat(schools.effects, 4) + schools.rng.normal(size=320)
    tests["y"] = np.repeat(schools.effects, 4) + 0.5 * schools.rng.normal(size=320)
    first = bd.FirstStage.from_ols({"skill": "score ~ C(school)"}, tests)
    fit = bd.two_stage("y ~ skill", tests, first=first, cluster="school", draws=1000)
    assert fit.params["skill"] > 1.15 * fit.plug_in.params["skill"]
    with pytest.raises(bd.InputError, match="almost no variance"):
        bd.FirstStage.from_ols("score ~ C(school)", tests, cluster="school")


def test_heckman_errors_are_within_a_tenth_of_a_full_bootstrap():
    mroz = bd.datasets.mroz()
    probit = smf.probit(SELECTION, mroz).fit(disp=0)
    first = bd.FirstStage.from_statsmodels(probit, "mills", predict="mills")
    working = mroz[mroz["inlf"] == 1]
    fit = bd.two_stage("lwage ~ educ + exper + expersq + mills", working, first=first)
    # Wooldridge, Introductory Econometrics, table 17.7.
    np.testing.assert_allclose(fit.plug_in.params[["educ", "mills"]], [0.109, 0.032], atol=5e-4)
    z, d, y = probit.model.exog, probit.model.endog, mroz["lwage"].to_numpy()
    rng, estimates = np.random.default_rng(0), []
    for rows in rng.integers(len(d), size=(1000, len(d))):
        gamma, sign, zb = probit.params.to_numpy(), 2 * d[rows] - 1, z[rows]
        for _ in range(5):
            index = sign * (zb @ gamma)
            ratio = np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi) / special.ndtr(index)
            gamma = gamma + np.linalg.solve(zb.T * ratio * (ratio + index) @ zb, sign * ratio @ zb)
        x = np.column_stack([zb[:, :4], ratio])[sign > 0]
        estimates.append(np.linalg.lstsq(x, y[rows][sign > 0])[0])
    np.testing.assert_allclose(fit.std_errors, np.std(estimates, axis=0), 0.1)


@pytest.mark.parametrize("kind", ["formula", "columns", "glm", "wls"])
def test_statsmodels_predictions_are_its_own(kind):
    data, _ = endogenous()
    data = data.assign(d=(data["d"] > 0).astype(float), kind=list("abc") * 200)
    peer = {
        "formula": lambda: smf.logit("d ~ z0 + C(kind) + np.exp(z1)", data).fit(disp=0),
        "columns": lambda: sm.Probit(data["d"], sm.add_constant(data[["z0", "z1"]])).fit(disp=0),
        "glm": lambda: smf.glm("d ~ z0 + z1", data, family=sm.families.Poisson()).fit(),
        "wls": lambda: smf.wls("d ~ z0 + z1", data, weights=1 + data["x"] ** 2).fit(),
    }[kind]()
    first = bd.FirstStage.from_statsmodels(peer, "p")
    fit = bd.two_stage("y ~ p", data, first=first, draws=200)
    np.testing.assert_allclose(fit.plug_in.params, np.polyfit(peer.predict(), data["y"], 1)[::-1])
    assert fit.diagnostics["shared_rows"]


def test_an_offset_is_refused():
    data = Schools(family="poisson").data
    peer = smf.glm("y ~ w", data, family=sm.families.Poisson(), offset=data["x"]).fit()
    with pytest.raises(bd.InputError, match="offset"):
        bd.FirstStage.from_statsmodels(peer, "p")


def test_a_mean_and_covariance_with_influence_match_least_squares():
    data, z = endogenous()
    peer = smf.ols(f"d ~ {z}", data).fit(cov_type="HC0")
    influence = peer.model.exog * peer.resid.to_numpy()[:, None] @ peer.normalized_cov_params.values
    by_hand = bd.FirstStage.from_normal(
        peer.params,
        peer.cov_params().iloc[::-1, ::-1],
        predict=lambda params, rows: {
            "d_hat": params[0] + rows[["z0", "z1", "z2"]].values @ params[1:]
        },
        influence=influence,
    )
    fitted = bd.FirstStage.from_ols(f"d ~ {z}", data, covariance="HC0")
    one, other = (bd.two_stage("y ~ d_hat", data, first=f, draws=200) for f in (by_hand, fitted))
    np.testing.assert_allclose(one.params, other.params, 1e-6)
    np.testing.assert_allclose(one.std_errors, other.std_errors, 0.02)


def test_independent_estimates_and_bootstrap_draws_are_sampling_distributions():
    schools = Schools()
    normal = bd.FirstStage.from_normal(
        schools.measured, np.full(200, NOISE), predict=lambda params, _: {"skill": params}
    )
    values = schools.draws()["skill"].to_numpy().reshape(-1, 200)
    table = pd.DataFrame(values, columns=schools.ids).rename_axis(columns="school").iloc[:, ::-1]
    estimates = {"skill": pd.Series(schools.measured, schools.ids)}
    for first in (normal, bd.FirstStage.from_draws({"skill": table}, estimates=estimates)):
        fit = bd.two_stage("y ~ skill", schools.data, first=first, draws=400)
        np.testing.assert_allclose(fit.params, schools.errors_in_variables(), atol=0.004)
    with pytest.warns(bd.InferenceWarning, match="prior is unknown"):
        bd.two_stage("y ~ skill", schools.data, first=bd.FirstStage.from_draws({"skill": values}))


@pytest.mark.parametrize("formula", ["d ~ z0 + flag", "d ~ I(z0) + flag"])
def test_a_column_of_another_kind_in_the_second_table_is_refused(formula):
    data = endogenous()[0].assign(flag=lambda frame: frame["town"] % 2)
    first = bd.FirstStage.from_ols(formula, data[:300])
    with pytest.raises(bd.InputError, match="same type in both tables"):
        bd.two_stage("y ~ d_hat", data[300:].astype({"flag": "category"}), first=first)


def test_frequencies_and_two_column_outcomes_are_the_rows_that_they_stand_for():
    import statsmodels.api as sm

    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.integers(0, 5, 2000), "z": rng.integers(0, 4, 2000)})
    data["won"] = (0.4 * data["x"] + 0.5 * data["z"] - 1.5 > rng.logistic(size=2000)).astype(int)
    data["lost"] = 1 - data["won"]
    data["y"] = data["won"] + rng.normal(0, 0.3, 2000)
    binomial = sm.families.Binomial

    def fit(model, table=data):
        first = bd.FirstStage.from_statsmodels(model.fit(), "p")
        return bd.two_stage("y ~ p", table, first=first, draws=400)

    expected = fit(sm.GLM.from_formula("won ~ x + z", data, family=binomial()))
    cells = data.groupby(["won", "x", "z"], as_index=False).size()
    for model in (
        sm.GLM.from_formula("won ~ x + z", cells, family=binomial(), freq_weights=cells["size"]),
        sm.GLM.from_formula("won + lost ~ x + z", data, family=binomial()),
        sm.GLM(data[["won", "lost"]], sm.add_constant(data[["x", "z"]]), family=binomial()),
    ):
        found = fit(model)
        assert found.diagnostics["shared_rows"]
        np.testing.assert_allclose(found.params, expected.params, atol=1e-3)
        np.testing.assert_allclose(found.std_errors, expected.std_errors, rtol=0.02)

    totals = data.groupby(["x", "z"], as_index=False)[["won", "lost"]].sum()
    grouped = sm.GLM.from_formula("won + lost ~ x + z", totals, family=binomial())
    apart = data[["x", "z", "y"]]
    separate = fit(sm.GLM.from_formula("won ~ x + z", data, family=binomial()), apart)
    np.testing.assert_allclose(fit(grouped, apart).std_errors, separate.std_errors, rtol=0.02)


@pytest.mark.parametrize("cluster", [["town", "wave"], "town:wave"])
def test_shared_rows_take_clusters_of_two_columns(cluster):
    data, names = endogenous(1500)
    data["wave"] = np.arange(1500) % 60
    first = bd.FirstStage.from_ols(f"d ~ x + {names}", data)
    plain = bd.two_stage("y ~ d_hat + x", data, first=first, draws=400)
    fit = bd.two_stage("y ~ d_hat + x", data, first=first, draws=400, cluster=cluster)
    np.testing.assert_allclose(fit.params, plain.params, atol=1e-3)
    np.testing.assert_allclose(fit.std_errors, plain.std_errors, rtol=0.3)
