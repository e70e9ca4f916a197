"""Instrumental variables against linearmodels, the paper's formulas and simulated networks."""

import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS

import bayesdebias as bd
from models import twostage_copula, twostage_peers, twostage_table1
from tests.results.compare import assert_same_result
from tests.twostage.designs import assert_same_numbers, endogenous


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("mroz", "lwage ~ 1 + exper + expersq + [educ ~ motheduc + fatheduc]"),
        ("card", "lwage ~ 1 + exper + black + [educ ~ nearc2 + nearc4]"),
        ("mroz", "lwage ~ 1 + C(city) + [educ + exper ~ motheduc + huseduc + age + kidsge6]"),
    ],
)
def test_two_stage_least_squares_is_linearmodels(name, formula):
    data = getattr(bd.datasets, name)().dropna(subset="lwage")
    fit, peer = bd.iv(formula, data), IV2SLS.from_formula(formula, data).fit()
    terms = fit.params.index
    np.testing.assert_allclose(fit.plug_in.params, peer.params[terms], 1e-8)
    np.testing.assert_allclose(fit.plug_in.std_errors, peer.std_errors[terms], 1e-8)
    np.testing.assert_allclose(fit.std_errors, peer.std_errors[terms], 0.05)


def test_clustered_errors_are_linearmodels():
    data, z = endogenous()
    formula = f"y ~ 1 + x + [d ~ {z}]"
    fit = bd.iv(formula, data, cluster="town")
    peer = IV2SLS.from_formula(formula, data).fit(cov_type="clustered", clusters=data["town"])
    np.testing.assert_allclose(fit.plug_in.std_errors, peer.std_errors * np.sqrt(100 / 99), 1e-8)
    np.testing.assert_allclose(fit.std_errors, peer.std_errors, 0.05)


def test_single_steps_match_the_papers_simulation():
    rng = np.random.default_rng(0)
    formula, data = twostage_table1.design_b(rng, 250, 2)
    z, both = np.column_stack([np.ones(250), data.iloc[:, 2:]]), data[["y", "d"]].to_numpy()
    hat = z @ np.linalg.pinv(z)
    fitted = hat @ both
    theta = fitted[:, 1] @ fitted[:, 0] / (fitted[:, 1] @ fitted[:, 1])
    # Normal multipliers on the residuals give exactly the joint HC0 distribution.
    y, d = fitted.T[:, None] + (rng.normal(size=(20_000, 250)) * (both - fitted).T[:, None]) @ hat
    errors = (d * (y - theta * d)).sum(axis=1) / (fitted[:, 1] @ fitted[:, 1])
    for correction, bias in (("mean", errors.mean()), ("median", np.median(errors)), ("none", 0)):
        fit = bd.iv(formula, data, correction=correction)
        assert fit.params["d"] == pytest.approx(theta - bias, abs=0.002)
    limits = theta - np.quantile(errors, [0.975, 0.025])
    np.testing.assert_allclose(fit.conf_int().loc["d"], limits, atol=0.012)


def test_defaults_remove_the_bias_of_many_instruments():
    fits = [
        twostage_table1.one("B4", 250, "iterated", np.random.default_rng(s)) for s in range(120)
    ]
    fits = pd.concat(fits)
    assert fits["plug_in"].mean() < 0.83
    assert abs(fits["estimate"].mean() - 1) < 0.02
    assert ((fits["lower"] < 1) & (fits["upper"] > 1)).mean() >= 0.92


def test_exact_identification_needs_no_correction_and_weak_instruments_warn():
    data, _ = endogenous(strength=0.06, seed=1)
    with pytest.warns(bd.InferenceWarning, match="weak"):
        fit = bd.iv("y ~ x + [d ~ z0]", data)
    np.testing.assert_allclose(fit.params, fit.plug_in.params)


@pytest.mark.parametrize(
    "formula", ["y ~ [d ~ z0 + z1] + x", "y~x+[d~z0+z1]", "y ~ 1 + [d ~ 1 + z0 + z1] + x"]
)
def test_the_bracket_may_stand_anywhere(formula):
    data, _ = endogenous()
    assert_same_numbers(bd.iv(formula, data), bd.iv("y ~ x + [d ~ z0 + z1]", data))


@pytest.fixture(scope="module")
def pupils():
    return twostage_peers.simulate(np.random.default_rng(0), 10, 40, 1.0)


def adjacency(data, edges):
    links = np.zeros((len(data), len(data)))
    links[edges["pupil"], edges["friend"]] = 1
    return links / np.maximum(links.sum(axis=1, keepdims=True), 1)


@pytest.mark.parametrize("instruments", ["many", "classical", "optimal"])
def test_peer_plug_in_is_two_stage_least_squares_with_dummies(pupils, instruments):
    data, edges = pupils
    g, x, y = adjacency(*pupils), data.iloc[:, :4].to_numpy(), data["y"].to_numpy()
    controls = np.hstack([x, g @ x, pd.get_dummies(data["school"], dtype=float)])
    z = np.hstack([np.linalg.matrix_power(g, p) @ x for p in (2, 3, 4)])
    z = z if instruments == "many" else z[:, :4]
    if instruments == "optimal":
        first = IV2SLS(y, controls, g @ y, z).fit().params.to_numpy()
        z = g @ np.linalg.solve(np.eye(len(y)) - first[-1] * g, controls @ first[:-1])
    peer = IV2SLS(y, controls, g @ y, z).fit()
    options = {"network": edges, "node": "id", "group": "school", "depth": 2}
    fit = bd.peer_iv(twostage_peers.FORMULA, data, instruments=instruments, **options).plug_in
    assert list(fit.params.index[[0, 1, 5]]) == ["peer_y", "x0", "peer_x0"]
    np.testing.assert_allclose(fit.params, peer.params.iloc[[-1, *range(8)]], 1e-7)
    np.testing.assert_allclose(fit.std_errors, peer.std_errors.iloc[[-1, *range(8)]], 1e-7)


def test_peer_correction_solves_the_dense_equation(pupils):
    data, edges = pupils
    with pytest.warns(bd.InferenceWarning, match="weak"):
        fit = bd.peer_iv("y ~ x0 + x1", data, network=edges, node="id", depth=4, covariance="HC0")
    g, x, y = adjacency(*pupils), data[["x0", "x1"]].to_numpy(), data["y"].to_numpy()
    controls = np.column_stack([np.ones(len(y)), x, g @ x])
    z = np.hstack([controls, *(np.linalg.matrix_power(g, p) @ x for p in range(2, 7))])
    hat = z @ np.linalg.pinv(z)
    excluded, alpha = hat - controls @ np.linalg.pinv(controls), fit.params["peer_y"]
    fitted, errors = excluded @ g @ y, y - alpha * g @ y
    spare = excluded - np.outer(fitted, fitted) / (fitted @ fitted)
    reach = spare @ g @ np.linalg.inv(np.eye(len(y)) - alpha * g)
    assert fitted @ errors == pytest.approx(np.diag(reach) @ (errors - hat @ errors) ** 2, 1e-6)


def test_peer_result_has_its_multiplier_and_survives_saving(pupils, tmp_path):
    data, edges = pupils
    options = {"node": "id", "group": "school", "contextual": ["x0", "x1", "x2"]}
    fit = bd.peer_iv(twostage_peers.FORMULA, data, network=edges, **options)
    shuffled = data.sample(frac=1, random_state=0).astype({"id": str})
    assert_same_numbers(
        fit, bd.peer_iv(twostage_peers.FORMULA, shuffled, network=edges[::-1], **options)
    )
    fit.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    assert_same_result(loaded, fit)
    limits = 1 / (1 - fit.conf_int().loc["peer_y"])
    np.testing.assert_allclose(loaded.multiplier().conf_int().iloc[0], limits, 1e-5)
    assert loaded.compare()["instruments"].tolist() == [0, 5, 1, 41, 41]
    assert loaded.plot("distribution").get_xlabel() == "peer_y"


def test_the_spline_and_copula_studies_run():
    rng = np.random.default_rng(0)
    spline = twostage_table1.one("C", 250, "mean", rng).set_index("term")
    assert spline["estimate"]["p"] > spline["plug_in"]["p"]
    assert twostage_copula.one(500, 40, rng)["estimate"].between(3, 6).all()


@pytest.mark.parametrize("correction", ["mean", "median"])
def test_a_spline_that_extrapolates_wildly_is_not_silent(correction):
    rng = np.random.default_rng(np.random.SeedSequence(0).spawn(131)[-1])
    with pytest.warns(bd.DataWarning), pytest.warns(bd.InferenceWarning, match="extreme first"):
        twostage_table1.one("C", 500, correction, rng)
