"""Weights, offsets, absorbed effects and few or two-way clusters in a second stage."""

import numpy as np
import pandas as pd
import pytest

import bayesdebias as bd
from tests.twostage.designs import Schools, assert_same_numbers, published, table_of


def panel(family, count=240, rows=10):
    rng = np.random.default_rng(0)
    data, table = published(rng, count, rows=rows, family=family, spread=0.8)
    data["state"] = data["school"] // 4
    data["year"] = rng.integers(0, 55, len(data))
    data["firm"] = rng.integers(0, 70, len(data))
    data["x"] = rng.normal(size=len(data))
    data["size"] = rng.uniform(0.5, 3, len(data))
    return data, table_of(table)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("cluster", [None, "school", ["state", "firm"]])
def test_the_plug_in_is_pyfixest(family, cluster):
    pf = pytest.importorskip("pyfixest")
    data, first = panel(family)
    options = {"weights": "size", "cluster": cluster, "family": family}
    fit = bd.two_stage("y ~ quality + x | state + year", data, first=first, **options).plug_in
    vcov = "hetero" if cluster is None else {"CRV1": "+".join(np.atleast_1d(cluster))}
    settings = {"vcov": vcov, "weights": "size"}
    if family == "poisson":
        peer = pf.fepois("y ~ measured + x | state + year", data, iwls_tol=1e-13, **settings)
    else:
        peer = pf.feols("y ~ measured + x | state + year", data, **settings)
    np.testing.assert_allclose(fit.params, peer.coef(), rtol=0, atol=1e-7)
    np.testing.assert_allclose(fit.std_errors, peer.se(), rtol=0.01)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("pooled", [False, True])
def test_absorbing_agrees_with_dummies(family, pooled):
    data, first = panel(family, 900, rows=1)
    data["state"] = data["school"] // 300
    options = {"first": first, "family": family, "pooled": pooled, "weights": "size"}
    absorbed = bd.two_stage("y ~ quality + x | state", data, **options)
    dummies = bd.two_stage("y ~ quality + x + C(state)", data, **options)
    terms = ["quality", "x"]
    np.testing.assert_allclose(absorbed.plug_in.params, dummies.plug_in.params[terms], atol=1e-8)
    gap = abs(absorbed.params - dummies.params[terms]) / absorbed.std_errors
    # A Poisson stage nets the noise of dummies by row, and of absorbed effects by fitted mean.
    assert (gap < (1e-6 if family == "gaussian" or pooled else 0.75)).all()
    np.testing.assert_allclose(absorbed.std_errors, dummies.std_errors[terms], rtol=0.1)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_noise_that_pairs_absorb_is_not_corrected_for(family):
    data, table = published(np.random.default_rng(1), 4000, family=family, spread=0.8, level=2)
    data["pair"] = data["school"] // 2
    data = data[data.groupby("pair")["y"].transform("max") != 0]
    fit = bd.two_stage("y ~ quality | pair", data, first=table_of(table), family=family)
    assert abs(fit.params["quality"] - 1) < 3 * fit.std_errors["quality"] < 0.1
    assert fit.plug_in.params["quality"] < 0.85


@pytest.mark.parametrize("family", ["gaussian", "poisson", "probit"])
@pytest.mark.parametrize("pooled", [False, True])
def test_whole_weights_equal_repeated_rows(family, pooled):
    schools = Schools(100, family=family)
    data = schools.data.assign(times=1 + np.arange(100) % 3, row=range(100))
    options = {"first": schools.draws(), "family": family, "pooled": pooled}
    with pytest.warns() if (family, pooled) == ("probit", False) else np.errstate():
        weighted = bd.two_stage("y ~ skill + x", data, weights="times", cluster="row", **options)
        repeated = data.loc[data.index.repeat(data["times"])]
        expected = bd.two_stage("y ~ skill + x", repeated, cluster="row", **options)
    np.testing.assert_allclose(weighted.params, expected.params, rtol=1e-7)
    assert_same_numbers(weighted.plug_in, expected.plug_in, 1e-6)
    np.testing.assert_allclose(weighted.std_errors, expected.std_errors, rtol=0.1)


def test_an_offset_is_statsmodels_and_a_rate_with_weights():
    import statsmodels.formula.api as smf

    data, first = panel("poisson", 80)
    options = {"first": first, "family": "poisson"}
    fit = bd.two_stage("y ~ quality", data, offset="log(size)", **options)
    peer = smf.poisson("y ~ measured", data, exposure=data["size"]).fit(disp=0, cov_type="HC0")
    np.testing.assert_allclose(fit.plug_in.params, peer.params, rtol=1e-7)
    np.testing.assert_allclose(fit.plug_in.std_errors, peer.bse, rtol=1e-6)
    rate = bd.two_stage("I(y / size) ~ quality", data, weights="size", **options)
    np.testing.assert_allclose(fit.params, rate.params, rtol=1e-3)
    column = data.assign(logged=np.log(data["size"]))
    assert_same_numbers(bd.two_stage("y ~ quality", column, offset="logged", **options), fit)


def test_levels_without_counts_and_rows_without_company_are_dropped():
    data, first = panel("poisson", 80)
    data.loc[data["state"] == 0, "y"] = 0
    data.loc[799, "state"] = 999
    with pytest.warns(bd.BayesDebiasWarning) as caught:
        fit = bd.two_stage("y ~ quality | state", data, first=first, family="poisson")
    assert [str(w.message)[:15] for w in caught] == ["Dropped 1 rows ", "Dropped 40 rows"]
    assert fit.nobs == 759


def test_a_rare_category_without_counts_loses_its_rows():
    data, first = panel("poisson", 80)
    data["rare"] = data["school"] == 0
    data.loc[data["rare"], "y"] = 0
    with pytest.warns(bd.BayesDebiasWarning):
        fit = bd.two_stage("y ~ quality + rare", data, first=first, family="poisson")
    expected = bd.two_stage("y ~ quality", data[~data["rare"]], first=first, family="poisson")
    assert_same_numbers(fit, expected)
    assert fit.diagnostics["n_dropped"] == 10


def test_few_clusters_get_cr2_and_t_quantiles():
    schools = Schools(120)
    data = schools.data.assign(town=np.arange(120) // 10)
    exact = bd.FirstStage.from_estimates(
        pd.DataFrame({"school": schools.ids, "skill": schools.measured, "se": 0.0}),
        "school",
        "skill",
        "se",
    )
    options = {"first": schools.draws(), "pooled": False, "cluster": "town"}
    with pytest.warns(bd.BayesDebiasWarning, match="Only 12 clusters"):
        fit = bd.two_stage("y ~ skill", data, first=exact, cluster="town")
        small = bd.two_stage("y ~ skill", data, **options)
        plain = bd.two_stage("y ~ skill", data, small_sample=False, **options)
    x = np.column_stack([np.ones(120), schools.measured])
    bread = np.linalg.inv(x.T @ x)
    residuals = data["y"].to_numpy() - x @ fit.params
    scores = []
    for rows in np.arange(120).reshape(12, 10):
        values, vectors = np.linalg.eigh(np.eye(10) - x[rows] @ bread @ x[rows].T)
        scores.append(bread @ x[rows].T @ (vectors / np.sqrt(values)) @ vectors.T @ residuals[rows])
    np.testing.assert_allclose(fit.std_errors, np.linalg.norm(scores, axis=0), rtol=1e-8)
    assert fit.dof["skill"] < 11
    widths = [np.ptp(one.conf_int().loc["skill"].to_numpy()) for one in (small, plain)]
    assert widths[0] > 1.05 * widths[1]
    assert np.isinf(plain.dof).all()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ quality", {"family": "negative_binomial"}, "family='poisson'"),
        ("y ~ quality | state", {"family": "logit"}, "cannot be absorbed"),
        ("y ~ x + quality", {"offset": "2 * quality"}, "offset .* is estimated"),
        ("y ~ quality", {"weights": "x"}, "zero or more"),
    ],
)
def test_what_stays_out_is_refused_with_a_remedy(formula, options, message):
    data, first = panel("poisson", 20)
    with pytest.raises(bd.InputError, match=message):
        bd.two_stage(formula, data, first=first, **options)
