import itertools

import numpy as np
import pandas as pd
import pytest
from linearmodels import PanelOLS
from scipy import optimize, special, stats
from statsmodels.discrete.conditional_models import ConditionalLogit

import bayesdebias as bd
from bayesdebias.orthogonal.panel import preliminary, projection
from models import orthogonal_panels
from models.designs.orthogonal import binary_outcomes, two_kinds

from . import designs
from .designs import PANEL


def fit(formula, data, family, **options):
    return bd.orthogonal_panel(formula, data, family=family, **PANEL | options)


def test_static_gaussian_is_the_within_estimator(wagepan):
    data = wagepan.sample(frac=0.8, random_state=0)
    found = fit("lwage ~ union + expersq", data, "gaussian", unit="nr", time="year")
    peer = PanelOLS.from_formula(
        "lwage ~ union + expersq + EntityEffects", data.set_index(["nr", "year"])
    ).fit(cov_type="clustered", cluster_entity=True, debiased=False, group_debias=True)
    np.testing.assert_allclose(found.params[:2], peer.params, rtol=1e-10)
    np.testing.assert_allclose(found.std_errors[:2], peer.std_errors, rtol=1e-3)
    assert found.params["sigma2"] == pytest.approx(peer.resid_ss / (len(data) - 545))


def test_neyman_scott():
    data = designs.panel(periods=3)
    path = fit("y ~ 1", data, "gaussian").order_path()["estimate"]
    unbiased = data.groupby("id")["y"].var().mean()
    np.testing.assert_allclose(path, np.array([2 / 3, 2 / 3, 1]) * unbiased)


def test_autoregression_maximizes_the_adjusted_likelihood():
    """The objective of Dhaene and Jochmans (2016), with the regressor profiled out."""
    data, periods = designs.panel(units=400, periods=6, rho=0.5), 5
    y, x = (data[name].to_numpy().reshape(400, -1) for name in ("y", "x"))
    now, lag, x = (
        (part - part.mean(axis=1, keepdims=True)).ravel()
        for part in (y[:, 1:], y[:, :-1], x[:, 1:])
    )

    def loss(rho):
        errors = now - rho * lag
        squares, t = errors @ errors - (errors @ x) ** 2 / (x @ x), np.arange(1, periods)
        return np.log(squares) / 2 - np.sum((periods - t) / t * rho**t) / periods / (periods - 1)

    best = optimize.minimize_scalar(loss, bounds=(0, 0.8), options={"xatol": 1e-10}).x
    found = fit("y ~ x", data, "gaussian", lags=1, variance="common")
    assert list(found.params.index) == ["y_lag1", "x", "sigma2"]
    assert found.params["y_lag1"] == pytest.approx(best, abs=1e-7)
    assert (abs(found.params - [0.5, 1, 1]) < 3 * found.std_errors).all()
    assert found.order_path()["upper"][0] < 0.5
    np.testing.assert_allclose(found.bootstrap(150).std_errors, found.std_errors, rtol=0.25)
    assert found.average_effects().params["x"] == pytest.approx(found.params["x"])


def test_a_lag_never_crosses_a_gap():
    data = designs.panel(units=2000, periods=9, rho=0.5).query("t != 4")
    found = fit("y ~ x", data, "gaussian", lags=1)
    apart = data.assign(person=data["id"], id=2 * data["id"] + (data["t"] > 4))
    expected = fit("y ~ x", apart, "gaussian", lags=1, cluster="person")
    assert found.nobs == 2000 * 6
    np.testing.assert_allclose(found.params, expected.params)
    np.testing.assert_allclose(found.cov, expected.cov)
    assert (abs(found.params - [0.5, 1, 1]) < 3 * found.std_errors).all()


@pytest.mark.parametrize("order", [0, 1, 2, 3])
@pytest.mark.parametrize("family", ["probit", "logit"])
def test_product_form_matches_the_general_engine(family, order):
    data = designs.panel(family, units=60, periods=8)
    found = fit("y ~ x", data, family, order=order, splits=1)
    piece, model = found._live.plan.split(0).pieces[0], designs.binary_model(family)
    halves = data.iloc[piece.rows.T.ravel()].assign(half=np.repeat(np.arange(120), 4))
    means = data.groupby("id")["x"].mean().to_numpy()
    halves = halves.assign(x=halves["x"] - means[halves["id"]])
    halves = halves.assign(a=np.repeat(piece.effects, 4))

    def slope(theta, eta, x):
        index = eta["a"] + theta["beta"] * x["x"]
        if family == "logit":
            return theta["beta"] * special.expit(index) * special.expit(-index)
        return theta["beta"] * np.exp(-(index**2) / 2) / (2 * np.pi) ** 0.5

    general = bd.orthogonal_gmm(
        model, halves, unit="half", cluster="id", preliminary="a", order=order, target=slope
    )
    effects = found.average_effects()
    np.testing.assert_allclose(general.params, [*found.params, *effects.params], rtol=1e-6)
    np.testing.assert_allclose(
        general.std_errors, [*found.std_errors, *effects.std_errors], rtol=1e-3
    )


def test_logit_at_full_order_is_the_conditional_logit():
    data = designs.panel("logit", units=150, periods=4).iloc[2:]
    with pytest.warns(UserWarning, match="Dropped"):
        peer = ConditionalLogit(data["y"], data[["x"]], groups=data["id"]).fit(method="newton")
    assert fit("y ~ x", data, "logit", order=4).params["x"] == pytest.approx(
        peer.params["x"], rel=1e-5
    )


@pytest.mark.parametrize("family", ["probit", "logit"])
def test_order_2_removes_the_bias_of_slopes_and_average_effects(family):
    data = designs.panel(family, units=3000, periods=8, seed=2)
    rng = np.random.default_rng(5)
    data["d"] = rng.integers(2, size=len(data))
    index = data["effect"] + data["x"] - 0.2 * data["x"] ** 2
    law = stats.norm if family == "probit" else stats.logistic
    data["y"] = rng.random(len(data)) < law.cdf(index + 0.5 * data["d"])
    data = data[rng.random(len(data)) < 0.95]
    index = index[data.index]
    found = fit("y ~ x + I(x**2) + d", data, family, splits=2)
    assert (abs(found.params - [1, -0.2, 0.5]) < 3 * found.std_errors).all()
    slope = (law.pdf(index + 0.5 * data["d"]) * (1 - 0.4 * data["x"])).mean()
    effects, truth = (
        found.average_effects(),
        [slope, (law.cdf(index + 0.5) - law.cdf(index)).mean()],
    )
    assert (abs(effects.params - truth) < 3 * effects.std_errors).all()
    plug_in = fit("y ~ x + I(x**2) + d", data, family, order=0, splits=1)
    assert plug_in.params["x"] < found.params["x"] - 0.05


def test_average_effects_of_categories_and_steps():
    data = designs.panel(units=100).assign(
        g=lambda d: pd.Categorical.from_codes(d["t"] % 3, ["z", "b", "c"])
    )
    found = fit("y ~ x + I(x > 0) + g + g:x", data, "gaussian")
    b, effects = found.params, found.average_effects().params
    assert effects["g[T.b]"] == pytest.approx(b["g[T.b]"] + b["g[T.b]:x"] * data["x"].mean())
    assert effects["x"] == pytest.approx(b["x"] + (b["g[T.b]:x"] + b["g[T.c]:x"]) / 3)
    assert effects["I(x > 0)"] == pytest.approx(b["I(x > 0)"])


def test_binary_bootstrap():
    found = fit("y ~ x", designs.panel("probit", units=150, periods=8), "probit", splits=1)
    designs.assert_bootstrap_refits(found)


def test_models_that_do_not_fit_are_refused():
    data = designs.panel("probit")
    with pytest.raises(bd.InputError, match="afd"):
        fit("y ~ x", data, "probit", lags=1)
    lagged = data.assign(before=data.groupby("id")["y"].shift()).dropna()
    for family in ("probit", "gaussian"):
        with pytest.raises(bd.InputError, match="'before' is the lagged outcome"):
            fit("y ~ x + before", lagged, family)
    with pytest.raises(bd.IdentificationError, match="never changes"):
        fit("y ~ x", data.assign(y=data["id"] % 2), "logit")
    with pytest.raises(bd.IdentificationError, match="single usable period"):
        fit("y ~ x", data.query("t < 2"), "gaussian", lags=1)
    with pytest.raises(bd.IdentificationError, match="perfectly"):
        fit("y ~ x", data.assign(y=data["x"] + data["effect"]), "gaussian")
    with pytest.warns(bd.InferenceWarning, match="fewer than 4 periods"):
        fit("y ~ x", data.query("t < 3"), "probit", order=4, splits=1)


def test_study_runs(capsys):
    orthogonal_panels.main(["--replications", "1"])
    assert "General engine" in capsys.readouterr().out


def test_a_rare_outcome_is_not_overcorrected():
    data = designs.panel("gaussian", units=12_000, periods=8)
    found = fit("y ~ x", data.assign(y=data["y"] > 3), "probit", splits=1)
    assert found.params["x"] == pytest.approx(1, abs=0.055)
    slope = stats.norm.pdf(data["effect"] + data["x"] - 3).mean()
    assert found.average_effects().params["x"] == pytest.approx(slope, rel=0.07)
    assert "nearly certain" in found.summary()


@pytest.mark.parametrize("family", ["probit", "logit"])
def test_anchored_moments_are_orthogonal_and_unbiased_in_the_tails(family):
    link, z = preliminary.LINKS[family], np.array([-0.9, -0.2, 0.4, -1.3, 0.1])[:, None]
    sign = np.array(list(itertools.product([-1.0, 1.0], repeat=5))).T
    made = projection.project(link, sign, z + 0 * sign, 2, anchored=True)
    density = link.series(z + 0 * sign, 3)[1:] * np.arange(1, 4)[:, None, None]

    def bias(shift):
        chances = link.cdf(sign * (z + shift)).prod(axis=0)
        effect = made.average(density) @ chances - link.series(z[:, 0] + shift, 1)[1]
        return np.abs([made.scores() @ chances, effect]).max(axis=1)

    np.testing.assert_allclose([bias(0), bias(-40), bias(40)], 0, atol=1e-7)
    np.testing.assert_allclose(np.log2(bias(0.1) / bias(0.05)), 3, atol=0.25)


@pytest.mark.parametrize("periods", [2, 3, 4])
def test_a_short_anchored_logit_is_the_conditional_logit(periods):
    data = designs.panel("logit", units=150, periods=periods)
    with pytest.warns(UserWarning, match="Dropped"):
        peer = ConditionalLogit(data["y"], data[["x"]], groups=data["id"]).fit(method="newton")
    found = fit("y ~ x", data, "logit", anchor=True, splits=1)
    assert found.params["x"] == pytest.approx(peer.params["x"], rel=1e-5)


@pytest.mark.parametrize("periods", [3, 4, 6])
def test_a_short_probit_with_spread_effects(periods):
    data = binary_outcomes(periods, -2, 2, np.random.default_rng(0), units=12_000)
    found = fit("y ~ x", data, "probit", splits=1)
    effects = found.average_effects()
    spread = np.hypot(2, 1.25**0.5)
    assert "partly" in effects.summary()
    assert found.diagnostics["anchored"]
    assert abs(found.params["x"] - 0.5) < 2.5 * found.std_errors["x"] < 0.05
    assert (
        abs(effects.params["x"] - 0.5 * stats.norm.pdf(2, scale=spread))
        < 3 * effects.std_errors["x"]
    )
    with pytest.warns(bd.InferenceWarning, match="diverged|has not settled"):
        assert fit("y ~ x", data, "probit", splits=1, anchor=False).params["x"] > 0.55


@pytest.mark.parametrize("periods", [2, 3, 5])
def test_the_mean_sign_gives_the_mean_moment(periods):
    link = preliminary.LINKS["probit"]
    signs = np.array(list(itertools.product([-1.0, 1.0], repeat=periods))).T
    z = np.linspace(-1, 0.7, periods)[:, None]
    chances = special.ndtr(signs * (z + 1.5)).prod(axis=0)

    def moments(sign):
        at = z + 0 * sign
        if periods < 4:
            return projection.conditional_scores(link, sign, at)
        made = projection.project(link, sign, at, 2, True)
        return np.vstack([made.scores(), made.average(link.series(at + 1, 2) - link.series(at, 2))])

    at_mean = moments((signs @ chances)[:, None])[:, 0]
    np.testing.assert_allclose(at_mean, moments(signs) @ chances, atol=1e-10)


@pytest.mark.parametrize("periods", [3, 4])
def test_anchored_average_effects_allow_for_their_bias(periods):
    data = two_kinds("logit", periods, np.random.default_rng(0), units=15_000)
    found = fit("y ~ x", data, "logit", splits=1)
    for by, truth in [
        (None, [data["effect"].mean()]),
        ("t", data.groupby("t")["effect"].mean()),
    ]:
        lower, upper = found.average_effects(by=by).conf_int().to_numpy().T
        assert ((lower < truth) & (truth < upper) & (upper < 2 * lower)).all()


def test_a_bias_left_in_anchored_slopes_is_bounded_and_warned_of():
    data = two_kinds("probit", 4, np.random.default_rng(0), units=15_000)
    with pytest.warns(bd.InferenceWarning, match="leaves a bias"):
        found = fit("y ~ x", data, "probit", splits=1)
    least, most = found.diagnostics["bias_bounds"].loc["x"]
    margin = 2 * found.std_errors["x"]
    assert 0 < least - margin < found.params["x"] - 1 < most + margin


def test_period_effects_in_three_periods_are_estimated():
    rng = np.random.default_rng(0)
    index = rng.normal(-2, 2, (20_000, 1)) + np.array([0, 0.2, 0.4])
    found = fit(
        "y ~ C(t)",
        orthogonal_panels.long(y=index > rng.normal(size=index.shape)),
        "probit",
        splits=1,
    )
    assert (abs(found.params - [0.2, 0.4]) < 2.5 * found.std_errors).all()
    assert found.std_errors.max() < 0.03


def test_an_impossible_average_effect_is_refused():
    data = binary_outcomes(3, -2, 2, np.random.default_rng(1))
    with pytest.warns(bd.InferenceWarning):
        found = fit("y ~ x", data, "probit", splits=1, anchor=False)
    with pytest.raises(bd.ConvergenceError, match="more than a probability can move"):
        found.average_effects()


@pytest.mark.parametrize("family", ["probit", "gaussian"])
def test_average_effects_by_group(family):
    data = designs.panel(family, units=1500, periods=8).assign(high=lambda d: d["x"] > 1)
    data = data.assign(side=np.where(data["id"] % 2, "odd", "even")).sample(frac=1, random_state=0)
    found = fit("y ~ x + I(x**2)", data, family, splits=1)
    effects = found.average_effects(by=["side", "high"])
    assert effects.params.index[1] == "x | side=even, high=True"
    slopes = stats.norm.pdf(data["effect"] + data["x"]) if family == "probit" else 1.0
    groups = data.assign(slope=slopes).groupby(["side", "high"])["slope"]
    assert (abs(effects.params - groups.mean().to_numpy()) < 3 * effects.std_errors).all()
    overall = np.average(effects.params, weights=groups.size())
    assert overall == pytest.approx(found.average_effects().params["x"])
    with pytest.raises(bd.InputError, match="outcome"):
        found.average_effects(by="y")


def test_units_that_a_term_separates_are_dropped_with_it():
    data = designs.panel("probit")
    unit = data.groupby("id")["y"].std().idxmax()
    data["moved"] = (data["id"] == unit) * data["y"]
    with pytest.warns(bd.DataWarning) as caught:
        found = fit("y ~ x + moved", data, "probit", splits=1)
    assert f"Dropped those units: {unit}." in str(caught[0].message)
    expected = fit("y ~ x", data[data["id"] != unit], "probit", splits=1)
    pd.testing.assert_frame_equal(found.tidy(), expected.tidy())
    pd.testing.assert_frame_equal(found.average_effects().tidy(), expected.average_effects().tidy())
    assert found.diagnostics["n_dropped"] == 6


def test_ids_of_several_columns():
    data = designs.panel("probit").assign(a=lambda d: d["id"] // 5, b=lambda d: d["id"] % 5)
    found = fit("y ~ x", data, "probit", splits=1, unit=["a", "b"], cluster=["a", "b"])
    pd.testing.assert_frame_equal(found.tidy(), fit("y ~ x", data, "probit", splits=1).tidy())


def test_check_shows_the_plug_in_failing():
    found = fit("y ~ x", designs.panel("probit", units=400, periods=8), "probit", splits=1)
    table = found.check(20).loc["x"]
    assert table["truth"] == pytest.approx(found.params["x"])
    assert table["coverage"] > 0.8 > 0.6 > table["plug_in_coverage"]
    assert table["plug_in_bias"] < -3 * table["bias_mc"]
