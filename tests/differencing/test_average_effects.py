"""Average effects by group, and the intervals that allow for partial identification."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayesdebias as bd
from bayesdebias.differencing.post import average_effects, effect_bias
from tests.differencing import naive
from tests.differencing.naive import normal_grid, population, simulate

FORMULA = "y ~ x1 + x2"
PANEL = {"unit": "id", "time": "t"}


def test_bias_bounds_are_the_extreme_errors_of_the_dense_estimating_function():
    x, prior = np.array([[-0.8], [0.1], [0.7]]), normal_grid(0, 2.5)
    data = population(x, [1], normal_grid(0.5, 1))
    fit = bd.afd("y ~ x", data, unit="id", weights="w", prior=bd.Grid(*prior))
    theta, effects = fit.params.to_numpy(), np.linspace(-9, 9, 721)

    def target(points):
        return theta[0] * stats.norm.pdf(x * theta + points).mean(axis=0)

    _, _, q, posterior = naive.matrices(theta, x, prior)
    w = target(prior[0]) @ posterior.T @ sum(naive.power(r)(q) for r in range(101))
    error = w @ naive.likelihood(theta, x, effects)[1] - target(effects)
    bounds = fit.average_effects().diagnostics["bias"].loc["x"]
    assert_allclose(bounds, [error.min(), error.max()], rtol=0.01)


@pytest.mark.parametrize("effect", [-2.5, -1.2, 0.0, 0.6, 1.8])
def test_the_bounds_hold_the_bias_when_every_unit_has_one_effect(effect):
    x = np.array([-1.0, 0.0, 1.0])
    data = population(x, [1.5], (np.array([effect]), np.ones(1)), link="logit")
    found = bd.afd("y ~ x", data, unit="id", weights="w", family="logit").average_effects()
    bias = found.params["x"] - 1.5 * stats.logistic.pdf(1.5 * x + effect).mean()
    least, most = found.diagnostics["bias"].loc["x"]
    assert 1.02 * least < bias < 1.02 * most < 0.025


@pytest.mark.parametrize("bias", [-0.02, 0.0, 0.05])
def test_the_interval_covers_at_any_bias_within_the_bounds_and_exactly_at_their_ends(bias):
    lower, upper = effect_bias.bias_aware_test(0.0, 0.02, -0.02, 0.05).hull(special.ndtri([0.975]))
    coverage = special.ndtr((-lower[0] - bias) / 0.02) - special.ndtr((-upper[0] - bias) / 0.02)
    assert coverage > 0.99 if bias == 0 else coverage == pytest.approx(0.95, abs=2e-4)


def test_a_long_panel_keeps_its_usual_interval_and_a_short_one_says_how_far_it_widened(wagepan):
    found = bd.afd("union ~ married + lwage", wagepan, unit="nr").average_effects()
    assert_allclose(np.ptp(found.conf_int(), axis=1), 3.92 * found.std_errors, rtol=0.005)
    assert "times as wide" not in " ".join(found.summary().split())
    short = bd.afd(FORMULA, simulate(3000, 2), **PANEL).average_effects()
    assert "times as wide" in " ".join(short.summary().split())
    assert short.diagnostics["warnings"] == []


def test_wald_intervals_use_the_standard_errors_alone_and_leave_the_default_as_it_was():
    fit = bd.afd(FORMULA, simulate(1000, 2), **PANEL)
    wald = fit.average_effects(interval="wald")
    margin = special.ndtri(0.975) * wald.std_errors
    assert_allclose(wald.conf_int(), np.column_stack([wald.params - margin, wald.params + margin]))
    assert_allclose(wald.pvalues, 2 * special.ndtr(-abs(wald.params / wald.std_errors)))
    assert "ignore the bias" in " ".join(wald.summary().split())
    default = fit.average_effects()
    assert_allclose(default.params, wald.params)
    assert (np.ptp(default.conf_int(), axis=1) > 2.05 * margin).all()
    with pytest.raises(bd.InputError, match="interval"):
        fit.average_effects(interval="usual")


def test_the_sampled_bounds_are_close_and_ignore_the_order_of_the_units(monkeypatch):
    data = simulate(500, 3)
    sampled, relabelled = (
        bd.afd(FORMULA, rows, **PANEL).average_effects()
        for rows in (data, data.assign(id=data["id"] * 7 % 500))
    )
    assert_allclose(sampled.conf_int(), relabelled.conf_int(), rtol=1e-6)
    monkeypatch.setattr(effect_bias, "_MOST_BLOCKS", 500)
    exact = bd.afd(FORMULA, data, **PANEL).average_effects()
    assert_allclose(sampled.diagnostics["bias"], exact.diagnostics["bias"], rtol=0.05)


def test_each_group_has_its_own_true_effect():
    laws = {"a": normal_grid(0, 0.7), "b": normal_grid(-2, 0.7)}
    x = [0, 0, 0, 1, 1, 1]
    parts = [population(x, [1], law).assign(kind=kind) for kind, law in laws.items()]
    data = pd.concat([parts[0], parts[1].assign(id=parts[1]["id"] + 100)])
    found = bd.afd("y ~ x", data, unit="id", weights="w").average_effects(by="kind")
    truth = [(special.ndtr(at + 1) - special.ndtr(at)) @ mass for at, mass in laws.values()]
    assert list(found.params.index) == ["x | kind=a", "x | kind=b"]
    assert_allclose(found.params, truth, rtol=0.005)


@pytest.mark.parametrize("options", [{}, {"lags": 1}, {"block": 3}])
def test_equal_groups_average_to_the_whole_with_its_covariance(options, monkeypatch):
    data = simulate(120, 5).assign(odd=lambda d: d["id"] % 2).sample(frac=1, random_state=0)
    fit = bd.afd(FORMULA, data, **PANEL, **options)
    whole = fit.average_effects()
    monkeypatch.setattr(average_effects, "_CHUNK_CELLS", 20_000)
    parts = fit.average_effects(by="t")
    count = len(parts.params) // len(whole.params)
    mean = np.kron(np.eye(len(whole.params)), np.full(count, 1 / count))
    assert_allclose(mean @ parts.params, whole.params, rtol=1e-9)
    assert_allclose(mean @ parts.cov.to_numpy() @ mean.T, whole.cov, rtol=1e-5, atol=1e-10)
    assert fit.average_effects(by=["odd", "t"]).params.index[-1].endswith(" | odd=1, t=4")


def test_a_group_that_a_variable_does_not_enter_has_no_effect_and_no_error(panel):
    fit = bd.afd("y ~ x1 + x2:odd", panel.assign(odd=panel["id"] % 2), **PANEL)
    limits = fit.average_effects(by="odd").conf_int()
    assert (limits.loc["x2 | odd=0"] == 0).all()
    assert (limits.loc["x2 | odd=1"] < 0).all()


def test_groups_that_have_no_average_effect_are_refused(panel):
    fit = bd.afd(FORMULA, panel.assign(gap=panel["t"].where(panel["id"] > 0)), **PANEL)
    for by, message in {"y": "outcome", "gap": "4 of the", "x1": "qcut", "tt": "'t'"}.items():
        with pytest.raises(bd.InputError, match=message):
            fit.average_effects(by=by)


@pytest.mark.parametrize(
    ("cuts", "options"),
    [([0], {}), ([0], {"lags": 1}), ([0], {"center": False}), ([0, 1], {"lags": 1})],
)
def test_moving_the_periods_gives_the_covariances_of_moving_each_term(cuts, options, monkeypatch):
    from bayesdebias.differencing.moments import kernel

    def covariances():
        data = simulate(200, 4, cuts=cuts).assign(x3=lambda d: np.cos(d.index))
        formula = "y ~ x1 + x2 + x3 + I(x1**2) + C(t)"
        fit = bd.afd(formula, data, family="ordered_probit", **PANEL, **options)
        return fit.cov, fit.average_effects().cov

    by_period = covariances()
    monkeypatch.setattr(kernel, "_fewer_periods", lambda blocks: False)
    for one, other in zip(by_period, covariances(), strict=True):
        assert_allclose(one, other, rtol=0, atol=1e-5 * other.max(axis=None))


def test_dynamic_standard_errors_follow_the_refitted_effects():
    # A unit's share of the error is the change in the estimate when its weight changes.
    data = simulate(45, 5, lag=0.5, cuts=[0, 1]).assign(w=1.0)
    options = {
        "lags": 1,
        "weights": "w",
        "family": "ordered_logit",
        "prior": bd.Grid(*normal_grid(0, 3, 25)),
    }

    def effects(rows, **more):
        return bd.afd(FORMULA, rows, **PANEL, **options, **more).average_effects()

    data = data.assign(half=data["id"] % 2)
    with pytest.warns(bd.InferenceWarning, match="clusters"):
        found = effects(data, cluster="half")
    share = (effects(data.assign(w=1 + 1e-4 * data["half"])).params - found.params) / 1e-4
    assert_allclose(found.std_errors, 2 * share.abs(), rtol=2e-3, atol=1e-6)
