"""`iv` with weights, absorbed effects, judges, clusters and weak instruments."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import bayesdebias as bd
from bayesdebias.numerics import cr2
from models.designs.instruments import EFFECT, instruments, judges, movers
from tests.results.compare import assert_same_result
from tests.twostage.designs import assert_same_numbers, endogenous

inside_clusters = pytest.mark.filterwarnings("ignore:.*inside single clusters")


@pytest.fixture(scope="module")
def panel():
    data, _ = endogenous(1500, seed=3)
    rng = np.random.default_rng(0)
    firm, year = rng.integers(150, size=1500), rng.integers(32, size=1500)
    shift = rng.normal(size=150)[firm] + rng.normal(size=32)[year]
    ids = {"firm": firm, "year": year, "state": firm // 4, "w": rng.uniform(0.3, 3, 1500)}
    return data.assign(y=data["y"] + 2 * shift, d=data["d"] + shift, **ids)


@pytest.mark.parametrize("correction", ["iterated", "mean"])
@pytest.mark.parametrize(
    ("cluster", "vcov"),
    [
        (None, "hetero"),
        ("town", {"CRV1": "town"}),
        (["state", "year"], {"CRV1": "state+year"}),
        (["state", "town"], {"CRV1": "state+town"}),
    ],
)
def test_the_plug_in_is_pyfixests(panel, cluster, vcov, correction):
    import pyfixest

    formula = "y ~ x | firm + year | d ~ z0 + z1 + z2"
    fit = bd.iv(formula, panel, weights="w", cluster=cluster, correction=correction)
    peer = pyfixest.feols(formula, panel, weights="w", vcov=vcov)
    np.testing.assert_allclose(fit.plug_in.params, peer.coef()[["x", "d"]], 1e-7)
    np.testing.assert_allclose(fit.plug_in.std_errors, peer.se()[["x", "d"]], 1e-3)
    if correction == "iterated":
        np.testing.assert_allclose(fit.std_errors, fit.plug_in.std_errors, 0.2)


@pytest.mark.parametrize(("cluster", "tolerance"), [(None, 1e-7), ("town", 0.02), ("state", 0.02)])
def test_absorbing_gives_what_dummies_give(panel, cluster, tolerance):
    options = {"weights": "w", "cluster": cluster}
    absorbed = bd.iv("y ~ x + [d ~ z0 + z1 + z2] | firm + year", panel, **options)
    dummies = bd.iv("y ~ x + C(firm) + C(year) + [d ~ z0 + z1 + z2]", panel, **options)
    gaps = absorbed.tidy().set_index("term") - dummies.tidy().set_index("term").loc[["x", "d"]]
    assert (gaps.abs().max(axis=1) < 2 * tolerance * absorbed.std_errors).all()


def test_weights_have_no_scale_and_rows_that_say_nothing_are_dropped(panel):
    formula = "y ~ x | firm | d ~ z0 + z1"
    extra = pd.concat([panel, panel[:3].assign(w=0.0), panel[:1].assign(firm=999)])
    with pytest.warns(bd.DataWarning, match="3 rows with a weight|1 rows that are alone"):
        fit = bd.iv(formula, extra.assign(w=1e6 * extra["w"])[::-1], weights="w")
    assert_same_numbers(fit, bd.iv(formula, panel, weights="w"))
    assert (fit.nobs, fit.diagnostics["n_dropped"]) == (1500, 4)


def test_a_cluster_or_an_effect_may_combine_columns(panel):
    data = panel.assign(half=panel["year"] % 2, cell=2 * panel["state"] + panel["year"] % 2)
    assert_same_numbers(
        bd.iv("y ~ x | state^half | d ~ z0 + z1", data, cluster=["state:half", "year"]),
        bd.iv("y ~ x | cell | d ~ z0 + z1", data, cluster=["cell", "year"]),
    )


def test_terms_that_the_effects_span_are_dropped_by_name(panel):
    with pytest.warns(bd.DataWarning, match="'size': collinear with the absorbed"):
        fit = bd.iv("y ~ x + size | firm + year | d ~ z0", panel.eval("size = firm * 0.1 + year"))
    assert list(fit.params.index) == ["x", "d"]


def test_too_many_dummies_are_absorbed():
    data = endogenous(6000)[0].assign(id=np.arange(6000) // 2)
    fit = bd.iv("y ~ x + C(id) + [d ~ z0]", data)
    assert_same_numbers(fit, bd.iv("y ~ x | id | d ~ z0", data))
    assert "id (3,000)" in fit.summary()


@inside_clusters
@pytest.mark.parametrize("cluster", [None, "court", "town", ["court", "month"]])
@pytest.mark.parametrize("controls", ["age + C(court)", "age | court + season"])
def test_sparse_judges_give_what_their_columns_give(controls, cluster):
    data, _ = judges(np.random.default_rng(0), 32, 2, 16, visiting=0.1)
    rows = np.arange(len(data))
    data = data.assign(w=1 + rows % 3, season=data["month"] % 4, town=rows // 8, z=np.sin(rows))
    data["d"] += data["judge"] % 2
    columns = pd.get_dummies(data["judge"], prefix="j", dtype=float).iloc[:, 1:]
    options = {"weights": "w", "cluster": cluster}
    sparse = bd.iv(f"y ~ {controls} | d ~ z + C(judge)", data, **options)
    with pytest.warns(bd.DataWarning, match="collinear"):  # courts without visitors add nothing
        dense = bd.iv(
            f"y ~ {controls} | d ~ z + {' + '.join(columns)} + I(2 * z)",
            data.join(columns),
            **options,
        )
    assert sparse.diagnostics["n_instruments"] == dense.diagnostics["n_instruments"]
    assert_same_numbers(sparse, dense, 1e-6)


def test_the_clustered_correction_leaves_each_cluster_out():
    formula, data = instruments(np.random.default_rng(0), 400, 4, 400, 40, 0.3)
    z = np.column_stack([np.ones(400), data.iloc[:, :4]])
    d, y = data["d"].to_numpy(), data["y"].to_numpy()
    excluded = z @ np.linalg.pinv(z) - 1 / 400
    fitted = excluded @ d
    spare = excluded - np.outer(fitted, fitted) / (fitted @ fitted)
    correction = np.zeros(400)
    for own in (data["g"].to_numpy() == g for g in range(40)):
        errors = d[own] - z[own] @ np.linalg.lstsq(z[~own], d[~own])[0]
        correction[own] = spare[np.ix_(own, own)] @ errors
    instrument = fitted - (correction - correction.mean())
    fit = bd.iv(formula, data, cluster="g")
    assert fit.params["d"] == pytest.approx(instrument @ y / (instrument @ d), 1e-9)


@pytest.mark.parametrize("cluster", ["judge", "court"])
def test_judges_inside_clusters_are_corrected_row_by_row(cluster):
    data, _ = judges(np.random.default_rng(1))
    formula = "y ~ age + C(court) + [d ~ C(judge)]"
    with pytest.warns(bd.InferenceWarning, match="120 of the 120 instruments.*row by row"):
        fit = bd.iv(formula, data, cluster=cluster)
    plain = bd.iv(formula, data)
    assert fit.params["d"] == pytest.approx(plain.params["d"])
    assert fit.std_errors["d"] == pytest.approx(plain.std_errors["d"], 0.25)
    with pytest.warns(bd.BayesDebiasWarning) as caught:
        bd.iv(formula, data, cluster=cluster, inference="simulated")
    assert any("standard errors are too small" in str(w.message) for w in caught)


def test_shocks_in_a_court_do_not_bias_judges_who_visit():
    data, _ = judges(np.random.default_rng(2), 150, 2, 100, visiting=0.4, shock=0.6)
    formula = "y ~ age | court | d ~ C(judge)"
    fit, plain = bd.iv(formula, data, cluster="court"), bd.iv(formula, data)
    assert abs(fit.params["d"] - EFFECT) < 2 * fit.std_errors["d"] < plain.params["d"] - EFFECT


def test_judges_with_one_case_bring_no_bias():
    data, _ = judges(np.random.default_rng(3), 10, 4, 100)
    alone = np.arange(len(data)) % 5 == 0
    data["judge"] = data["judge"].where(~alone, 1000 + data.index)
    formula = "y ~ age | court | d ~ C(judge)"
    fit, without = bd.iv(formula, data), bd.iv(formula, data[~alone])
    assert fit.params["d"] == pytest.approx(without.params["d"], abs=0.2 * fit.std_errors["d"])
    assert fit.plug_in.params["d"] > fit.params["d"] + 2 * fit.std_errors["d"]


def test_an_instrument_that_one_cluster_holds_warns():
    data, _ = endogenous()
    data = data.assign(town=data["town"] // 2, reform=1.0 * (data["town"] < 2))
    with pytest.warns(bd.InferenceWarning, match="within a single cluster"):
        bd.iv("y ~ x + [d ~ reform]", data.eval("d = d + 5 * reform"), cluster="town")


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_with_one_instrument_the_test_is_anderson_and_rubins(level):
    data, _ = endogenous(strength=0.15)
    x = sm.add_constant(data[["x", "z0"]])
    fit = bd.iv("y ~ x + [d ~ z0]", data)
    for limit in fit.conf_int(level).loc["d"]:
        peer = sm.OLS(data["y"] - limit * data["d"], x).fit(cov_type="HC2")
        assert peer.pvalues["z0"] == pytest.approx(1 - level, 0.005)
    data["region"] = np.sqrt(data["town"]).astype(int)
    with pytest.warns(bd.InferenceWarning, match="Only 10 clusters|weak"):
        fit = bd.iv("y ~ x + [d ~ z0]", data, cluster="region")
    peer = sm.OLS(data["y"], x).fit()
    cov, dof = cr2(x.to_numpy(), peer.resid.to_numpy(), data["region"].to_numpy())
    t = abs(peer.params["z0"]) / np.sqrt(cov[2, 2])
    assert fit.pvalues["d"] == pytest.approx(2 * stats.t.sf(t, dof[2]))


def test_irrelevant_instruments_give_unbounded_sets_that_survive_saving(tmp_path):
    data, z = endogenous(instruments=10, strength=0.0, seed=2)
    with pytest.warns(bd.InferenceWarning, match="weak"):
        fit = bd.iv(f"y ~ x + [d ~ {z}]", data, draws=400)
    assert np.isinf(fit.conf_int().loc[["x", "d"]]).all(axis=None)  # x moves with d
    assert fit.draws["d"].size == 400
    fit.save(tmp_path / "fit.nc")
    assert_same_result(bd.load(tmp_path / "fit.nc"), fit)


def test_strong_instruments_give_the_simulated_interval():
    data, z = endogenous(3000)
    new, old = (bd.iv(f"y ~ x + [d ~ {z}]", data, inference=way) for way in (None, "simulated"))
    np.testing.assert_allclose(new.params, old.params, 1e-10)
    np.testing.assert_allclose(new.std_errors, old.std_errors, 0.005)
    np.testing.assert_allclose(new.conf_int(), old.conf_int(), atol=0.003)


@pytest.mark.parametrize(
    ("formula", "remedied"),
    [
        ("y ~ x + d:x + [d ~ z0 + z1]", "y ~ x + [d + d:x ~ z0 + z1 + z0:x]"),
        ("y ~ I(d**2) + [d ~ z0 + z1]", "y ~ [d + I(d**2) ~ z0 + z1 + I((z0 + z1 + z2)**2)]"),
        ("y ~ x + [d ~ z0 + z1:d]", "y ~ x + [d ~ z0]"),
    ],
)
def test_a_term_made_from_an_endogenous_one_warns(formula, remedied):
    data, _ = endogenous(3000)
    with pytest.warns(bd.InferenceWarning, match="made from the endogenous 'd'"):
        bd.iv(formula, data)
    assert bd.iv(remedied, data).params["d"] == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ d + x | z0 + x", {}, "in brackets"),
        ("y ~ [d ~ z0] | town | x ~ z1", {}, "once"),
        ("y ~ 1 | x | d ~ z0", {}, "fit every row exactly"),
        ("y ~ x | twn | d ~ z0", {}, "Did you mean 'town'"),
        ("y ~ [d ~ z0]", {"cluster": ["town", "x", "z1"]}, "list of two"),
        ("y ~ [d ~ z0]", {"weights": "x"}, "zero or more"),
        ("y ~ [d ~ z0]", {"inference": "inverted", "correction": "mean"}, "their defaults"),
    ],
)
def test_bad_options_name_their_cause(formula, options, message):
    with pytest.raises(bd.InputError, match=message):
        bd.iv(formula, endogenous()[0], **options)


def test_check_sees_the_bias_that_many_instruments_give_the_plug_in():
    fit = bd.iv(*instruments(np.random.default_rng(1), 1000, 30, 400, 50, 0.5), cluster="g")
    row = fit.check(60).loc["d"]
    assert row["truth"] == pytest.approx(fit.params["d"])
    assert abs(row["bias"]) < 3 * row["bias_mc"] < row["plug_in_bias"]
    assert row["coverage"] >= 0.88
    assert row["mean_std_error"] == pytest.approx(fit.std_errors["d"], 0.3)


def test_dummies_that_cross_clusters_hide_as_much_as_absorbed_effects():
    formula, data = movers(np.random.default_rng(0), 450)
    absorbed = bd.iv(formula, data, cluster="firm")
    dummies = bd.iv(formula.replace("1 | worker", "C(worker)"), data, cluster="firm")
    error = absorbed.std_errors["d"]
    assert dummies.params["d"] == pytest.approx(absorbed.params["d"], abs=0.05 * error)
    assert dummies.std_errors["d"] == pytest.approx(error, 0.03)


@inside_clusters
def test_check_simulates_the_shocks_of_a_judge_in_a_court():
    data, _ = judges(np.random.default_rng(2), 100, 2, 50, visiting=0.3, shock=0.4)
    fit = bd.iv("y ~ age | court | d ~ C(judge)", data, cluster="court")
    row = fit.check(6).loc["d"]
    assert row["plug_in_bias"] == pytest.approx(fit.plug_in.params["d"] - fit.params["d"], 0.2)
    assert row["plug_in_coverage"] == 0


@pytest.mark.parametrize("weighted", [False, True])
def test_check_restores_the_shocks_that_fitting_hides(weighted):
    formula, data = movers(np.random.default_rng(0), 9000, 300, 150)
    data["w"] = 1 + weighted * (data.index % 5)
    errors = bd.iv(formula, data, weights="w", cluster="firm")._simulator().errors
    ((_, root),) = errors.shocks
    # The design's shocks to [d, y], in rows that are scaled by the root of their weights.
    expected = 0.36 * np.array([[1, 1.3], [1.3, 2.05]])
    own = errors.rows.T @ errors.rows / len(data)
    np.testing.assert_allclose(root @ root.T / own[0, 0], expected, 0.2)
