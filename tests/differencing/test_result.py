import contextlib
import math

import arviz as az
import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayesdebias as bd
from tests.differencing.naive import likelihood, normal_grid, population, simulate
from tests.results.compare import assert_same_result

FORMULA = "y ~ x1 + x2"
EFFECTS = normal_grid(0.5, 1)


def test_order_path_repeats_the_fits(panel, fit):
    path = fit.order_path().set_index(["order", "term"])
    assert list(path.columns) == ["estimate", "std_error", "lower", "upper", "rmse"]
    for order in (0, 100, 1000):
        direct = bd.afd(FORMULA, panel, unit="id", order=order).tidy()
        assert_allclose(path.loc[order].iloc[:, :4], direct[path.columns[:4]], rtol=1e-5)
    assert (path["rmse"] >= path["std_error"]).all()
    with pytest.raises(bd.IdentificationError, match="No exact moment"):
        fit.order_path([1, math.inf])


def test_auto_raises_the_order_when_bias_outweighs_noise():
    design = population([0, 1, 1, 1], [1], normal_grid(1, 1))
    options = {"unit": "id", "order": "auto", "prior": pm.Normal.dist(0, 1), "center": False}
    chosen = []
    for units in (200, 60_000):
        counts = np.round(design["w"][::4] * units).astype(int)
        y = np.repeat(design["y"].to_numpy().reshape(-1, 4), counts, axis=0)
        data = pd.DataFrame(
            {"id": np.arange(y.size) // 4, "y": y.ravel(), "x": np.arange(y.size) % 4 > 0}
        )
        # The paper's design (1, 3) has a bias of -0.0137 even at order 1,000.
        biased = pytest.warns(bd.InferenceWarning, match="bias of about -0.014")
        with biased if units > 200 else contextlib.nullcontext():
            fit = bd.afd("y ~ x", data, **options)
        chosen.append(fit.diagnostics["order"])
        assert fit.diagnostics["rmse_by_order"]["x"].idxmin() == chosen[-1]
    assert chosen[0] <= 20 < 200 <= chosen[1]


def test_prior_sensitivity_repeats_the_fits(panel, fit):
    prior = lambda means: pm.Normal.dist(means["x1"], 1)  # noqa: E731
    table = fit.prior_sensitivity({"own": prior}).set_index("prior")
    direct = bd.afd(FORMULA, panel, unit="id", prior=prior)
    assert_allclose(table.loc["own", "estimate"], direct.params, rtol=1e-6)
    assert_allclose(
        table.loc["own", "shift"], (direct.params - fit.params) / fit.std_errors, atol=1e-5
    )
    assert fit.prior_sensitivity()["prior"].nunique() == 5


def test_average_effects_go_through_every_term():
    x = np.array([0.5, 1, 2, 3])
    data = population(np.log(x), [1], EFFECTS).assign(x=lambda d: np.exp(d["x"]))
    found = bd.afd("y ~ np.log(x)", data, unit="id", weights="w").average_effects()
    truth = (stats.norm.pdf(np.log(x)[:, None] + EFFECTS[0]) @ EFFECTS[1] / x).mean()
    assert found.params["x"] == pytest.approx(truth, rel=0.01)


def test_average_effects_on_each_category():
    data = population([0, 0, 1, 1], [1, 1.2], EFFECTS, categories=3)
    found = bd.afd("y ~ x", data, unit="id", weights="w", family="ordered_probit").average_effects()
    ends = [
        likelihood(np.array([1, 1.2]), np.array([[x]]), EFFECTS[0], categories=3)[1] for x in (0, 1)
    ]
    assert list(found.params.index) == ["x: P(0)", "x: P(1)", "x: P(2)"]
    assert_allclose(found.params, (ends[1] - ends[0]) @ EFFECTS[1], atol=5e-4)


@pytest.mark.parametrize("initial", [[1], [1, 0]])
def test_dynamic_average_effects(initial):
    x, lags = np.array([0.0, 1, 0, 1, 1]), len(initial)
    theta = np.array([0.8, 0.6, -0.3][: 1 + lags])
    data = population(x, theta, EFFECTS, initial=initial)
    found = bd.afd("y ~ x", data, unit="id", time="t", weights="w", lags=lags).average_effects()
    y, f = likelihood(theta, x[:, None], EFFECTS[0], initial=initial)
    padded = np.hstack([np.tile(initial, (len(y), 1)), y])
    terms = [np.broadcast_to(x, y.shape), *(padded[:, lags - j : -j] for j in range(1, lags + 1))]
    index = sum(c * term for c, term in zip(theta, terms, strict=True))
    for estimate, c, term in zip(found.params, theta, terms, strict=True):
        z = (index - c * term)[..., None] + EFFECTS[0]
        truth = ((special.ndtr(z + c) - special.ndtr(z)).mean(axis=1) * f).sum(axis=0) @ EFFECTS[1]
        assert estimate == pytest.approx(truth, rel=0.01)


def test_no_average_effect_for_what_the_effects_absorb(panel):
    data = panel.assign(group=panel["id"] % 2)
    with pytest.warns(bd.DataWarning, match="'group'"):
        fit = bd.afd("y ~ x1 * group + x2", data, unit="id")
    with_note = fit.average_effects()
    assert list(with_note.params.index) == ["x1", "x2"]
    assert "No effect is identified for 'group'" in with_note.summary()


def test_average_effects_warn_of_many_units_seen_once(panel):
    fit = bd.afd(FORMULA, panel[(panel["id"] < 100) | (panel["t"] == 0)], unit="id")
    with pytest.warns(bd.InferenceWarning, match="20% of the rows are alone"):
        fit.average_effects()


def test_population_agrees_with_the_fit_on_every_history():
    x = [0.0, 0.4, 1.5]
    design = pd.DataFrame({"id": 0, "t": range(4), "x": [0, *x], "y": 1})
    options = {"unit": "id", "time": "t", "lags": 1, "family": "ordered_probit", "order": 3}
    options["prior"] = pm.Normal.dist(0, 2)
    truth = {"x": 1, "y_lag1": 0.3, "cut2": 1.2}
    table = bd.afd_population(
        "y ~ x", design, params=truth, effects=pm.Normal.dist(0.5, 1), **options
    )
    data = population(x, list(truth.values()), EFFECTS, initial=[1], categories=3)
    fit = bd.afd("y ~ x", data, weights="w", **options)
    assert_allclose(table["truth"] + table["bias"], fit.params, atol=1e-6)


def test_population_with_effects_that_follow_the_regressors():
    design = simulate(4, 3).assign(x1=lambda d: d["x1"] + 50)
    options = {"unit": "id", "params": {"x1": 1}, "order": [0, 10]}
    moved = bd.afd_population(
        "y ~ x1", design, effects=lambda means: pm.Normal.dist(1 - means["x1"], 1), **options
    )
    centred = design.assign(x1=design["x1"] - design.groupby("id")["x1"].transform("mean"))
    plain = bd.afd_population("y ~ x1", centred, effects=pm.Normal.dist(1, 1), **options)
    assert_allclose(moved[["bias", "variance"]], plain[["bias", "variance"]], atol=1e-6)
    with pytest.raises(bd.InputError, match="'x2'"):
        bd.afd_population(FORMULA, design, effects=bd.Grid([0]), **options)


def test_effect_draws_work_in_arviz(fit):
    table = az.summary(fit.effect_draws([0, 1, 2], draws=400), var_names=["effect"], kind="stats")
    assert len(table) == 3
    with pytest.raises(bd.InputError, match="no unit 999"):
        fit.effect_draws([999])


def test_a_saved_fit_keeps_its_tables_and_plots(panel, tmp_path):
    fit = bd.afd(FORMULA, panel, unit="id", order="auto")
    fit.order_path(), fit.average_effects(), fit.prior_sensitivity()
    fit.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    assert_same_result(loaded, fit)
    assert_same_result(loaded.plug_in, fit.plug_in)
    assert loaded.plot("spectrum").get_yscale() == "log"
    assert loaded.plot("order_path", terms=["x2"]).get_title() == "x2"
    with pytest.raises(bd.BayesDebiasError, match="original data"):
        loaded.matrices()


def test_a_pickled_fit_can_go_on_working(panel):
    fit = bd.afd(FORMULA, panel, unit="id", family=lambda index: pm.Bernoulli.dist(logit_p=index))
    copy = cloudpickle.loads(cloudpickle.dumps(fit))
    assert_same_result(copy.average_effects(), fit.average_effects())
