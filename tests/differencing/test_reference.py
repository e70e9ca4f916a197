"""Figures from Dhaene and Weidner (2023), from statsmodels, and from a dense implementation."""

import math

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.discrete.conditional_models import ConditionalLogit

import bayesdebias as bd
from models import (
    differencing_defaults,
    differencing_simulations,
    differencing_tables,
)
from tests.differencing.naive import PAPER_GRID, normal_grid, population, simulate

UNION = "union ~ married + lwage + exper"
WAGEPAN = {"unit": "nr", "time": "year"}
PAPER = {"unit": "id", "prior": bd.Grid(PAPER_GRID), "center": False}
PAPER_EFFECTS = (PAPER_GRID + 1, np.full(1000, 0.001))


@pytest.mark.parametrize("design", [(2, 2), (3, 3), (1, 3), (1, 9)])
def test_tables_1_and_3_to_four_decimals(design):
    table = differencing_tables.by_order(design)
    assert_allclose(table["bias"], table["paper_bias"], rtol=0, atol=5.1e-5)
    assert_allclose(table["variance"], table["paper_variance"], rtol=0, atol=5.1e-5)


def test_the_limit_in_table_1():
    assert_allclose(differencing_tables.limit((2, 2)), (-0.000052, 19.2259), rtol=1e-5, atol=5e-7)


def test_table_7_at_64_periods():
    table = differencing_tables.rates((1, 1), [64])
    assert_allclose(table["T=64"], table["paper 64"], rtol=0.04)  # it prints two digits


@pytest.mark.parametrize(("order", "bias"), [(0, 0.5050), (2, -0.0039), (1000, -0.0030)])
def test_afd_on_the_weighted_population_gives_table_1(order, bias):
    data = population([0, 0, 1, 1], [1], PAPER_EFFECTS)
    fit = bd.afd("y ~ x", data, order=order, weights="w", **PAPER)
    assert fit.params["x"] == pytest.approx(1 + bias, abs=5e-5)


def test_eigenvalues_at_two_periods():
    fit = bd.afd("y ~ x", population([0, 1], [1], PAPER_EFFECTS), order=0, weights="w", **PAPER)
    assert_allclose(fit.spectrum(params={"x": 1}), [1, 0.47463, 0.10727, 0.00016], atol=5e-6)


def test_the_simulation_study_runs(capsys):
    differencing_simulations.main(["--tables", "2", "--replications", "2", "--orders", "0", "10"])
    assert "0.5067" in capsys.readouterr().out


def test_the_study_of_long_panels_finds_its_truth():
    found = differencing_defaults.long_panel(np.random.default_rng(0), units=100).iloc[0]
    assert found["lower"] < 1 < found["upper"]


def test_probit_on_wagepan(wagepan):
    # From a dense implementation with 120 Gauss-Hermite nodes.
    fit = bd.afd(UNION, wagepan, order=10, prior=pm.Normal.dist(0, 2), **WAGEPAN)
    assert_allclose(fit.params, [0.12121, 0.37221, -0.04664], atol=1e-5)
    assert_allclose(fit.std_errors, [0.09917, 0.11090, 0.01822], atol=1e-5)


@pytest.mark.filterwarnings("ignore:Dropped .* groups")
def test_logit_on_wagepan_is_the_conditional_logit_from_any_origin(wagepan):
    terms = ["married", "lwage", "exper"]
    peer = ConditionalLogit(wagepan["union"], wagepan[terms], groups=wagepan["nr"]).fit(disp=0)
    fit = bd.afd(UNION, wagepan, family="logit", **WAGEPAN)
    assert (abs(fit.params - peer.params) < 0.005 * peer.bse).all()
    moved = bd.afd(UNION, wagepan.assign(exper=wagepan["exper"] + 1980), family="logit", **WAGEPAN)
    assert_allclose(moved.tidy().iloc[:, 1:], fit.tidy().iloc[:, 1:], rtol=1e-7)


@pytest.mark.filterwarnings("ignore:Dropped .* groups")
def test_exact_logit_is_the_conditional_logit():
    data = simulate(100, 4, link="logit").sample(frac=0.9, random_state=0)
    model = ConditionalLogit(data["y"], data[["x1", "x2"]], groups=data["id"])
    fit = bd.afd("y ~ x1 + x2", data, unit="id", family="logit", order=math.inf)
    assert_allclose(model.score(fit.params.to_numpy()), 0, atol=1e-8)


@pytest.mark.parametrize(
    ("family", "link"), [("probit", "Probit"), ("logit", "Logit"), ("cloglog", "CLogLog")]
)
def test_plug_in_is_the_dummy_variable_fit(family, link):
    data = simulate(60, 5)
    found = bd.afd("y ~ x1 + x2", data, unit="id", family=family).plug_in
    data = data[data.groupby("id")["y"].transform("nunique") == 2]
    x = pd.concat([data[["x1", "x2"]], pd.get_dummies(data["id"], dtype=float)], axis=1)
    model = sm.GLM(data["y"], x, sm.families.Binomial(getattr(sm.families.links, link)()))
    clustered = {"groups": data["id"], "use_correction": False}
    peer = model.fit(model.fit().params, method="newton", cov_type="cluster", cov_kwds=clustered)
    assert_allclose(found.params, peer.params[:2], rtol=1e-7)
    assert_allclose(found.std_errors, peer.bse[:2], rtol=1e-4)


@pytest.mark.parametrize("effects", [(1, 1), (0, 2.5), (-3, 1)])
@pytest.mark.parametrize("x", [[0, 0, 1, 1], [-0.5, -0.5, 0.5, 0.5], [-0.6, 0.1, 0.3, 0.9]])
def test_default_bias_at_four_periods(x, effects):
    fit = bd.afd("y ~ x", population(x, [1], normal_grid(*effects)), unit="id", weights="w")
    assert fit.params["x"] == pytest.approx(1, abs=0.015)


@pytest.mark.parametrize(
    ("family", "order", "bias"), [("probit", 100, 0.01), ("logit", math.inf, 1e-8)]
)
def test_dynamic_bias_when_the_first_outcome_depends_on_the_effect(family, order, bias):
    parts = [
        population([0, 0, 1, 1], [1, 0.5], normal_grid(mean, 1), initial=[first], link=family)
        for first, mean in ((0, -0.5), (1, 1))
    ]
    data = pd.concat([parts[0], parts[1].assign(id=parts[1]["id"] + 100)])
    fit = bd.afd(
        "y ~ x", data, unit="id", time="t", lags=1, weights="w", family=family, order=order
    )
    assert_allclose(fit.params[["x", "y_lag1"]], [1, 0.5], atol=bias, rtol=0)


@pytest.mark.parametrize(("family", "theta"), [("logit", [1]), ("ordered_logit", [1, 1.5])])
def test_exact_logits_have_no_bias(family, theta):
    data = population(
        [0, 0.4, 1.5], theta, normal_grid(-3, 1), link="logit", categories=len(theta) + 1
    )
    fit = bd.afd("y ~ x", data, unit="id", weights="w", family=family, order=math.inf)
    assert_allclose(fit.params, theta, atol=1e-8, rtol=0)
