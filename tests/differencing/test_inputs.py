import math

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import bayesdebias as bd
from tests.differencing.naive import simulate

FORMULA = "y ~ x1 + x2"
PANEL = {"unit": "id", "time": "t"}


def assert_same_numbers(one, other):
    assert_allclose(one.params, other.params, rtol=1e-8)
    assert_allclose(one.cov, other.cov, rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"lags": 1}, {"block": 3}])
def test_row_order_labels_and_scales_do_not_matter(options):
    data = simulate(120, 5)
    plain = bd.afd(FORMULA, data, **PANEL, **options)
    untidy = data.assign(
        id="u" + (data["id"] * 7 % 120).astype(str),
        y=np.where(data["y"], "yes", "no"),
        x1=1e6 * data["x1"] + 1e9,
        x2=1e-3 * data["x2"],
    ).sample(frac=1, random_state=0)
    before = untidy.copy()
    fit = bd.afd(FORMULA, untidy, **PANEL, **options)
    scales = np.array([1e6, 1e-3, 1][: len(fit.params)])
    assert_allclose(fit.params * scales, plain.params, rtol=1e-8)
    assert_allclose(fit.std_errors * scales, plain.std_errors, rtol=1e-6)
    effects = fit.average_effects().std_errors * scales
    assert_allclose(effects, plain.average_effects().std_errors, rtol=1e-5)
    assert "y = yes counts as 1" in fit.summary()
    pd.testing.assert_frame_equal(untidy, before)


def test_units_seen_once_are_kept_and_change_nothing(panel, fit):
    once = pd.DataFrame({"id": [900, 901], "t": 0, "y": [0, 1], "x1": 5.0, "x2": 1.0})
    more = bd.afd(FORMULA, pd.concat([panel, once]), **PANEL)
    assert_same_numbers(more, fit)
    assert more.nobs == fit.nobs + 2


def test_missing_values_share_one_mask(panel):
    data = panel.assign(w=1.0, c=panel["id"] // 2 * 1.0)
    data.loc[[0, 5, 10], ["w"]], data.loc[15, "c"], data.loc[20, "x1"] = np.nan, np.nan, np.nan
    with pytest.warns(bd.DataWarning, match="Dropped 5 of"):
        fit = bd.afd(FORMULA, data, weights="w", cluster="c", **PANEL)
    assert_same_numbers(fit, bd.afd(FORMULA, data.dropna(), cluster="c", **PANEL))
    assert "5 dropped" in fit.summary()


def test_weights_act_as_repeats_and_only_their_ratios_matter(panel):
    data = panel.assign(w=panel["id"] % 3)
    repeated = pd.concat([data[data["w"] > 0], data[data["w"] == 2].assign(id=lambda d: -d["id"])])
    fit, twin = bd.afd(FORMULA, data, weights="w", **PANEL), bd.afd(FORMULA, repeated, **PANEL)
    for part in (lambda f: f, lambda f: f.plug_in, lambda f: f.average_effects()):
        assert_allclose(part(fit).params, part(twin).params, rtol=1e-8)
    assert_same_numbers(fit, bd.afd(FORMULA, data.assign(w=1e9 * data["w"]), weights="w", **PANEL))


def test_a_lag_never_crosses_a_gap():
    data = simulate(100, 9, lag=0.5).query("t != 4")
    fit = bd.afd(FORMULA, data, lags=1, **PANEL)
    apart = data.assign(person=data["id"], id=2 * data["id"] + (data["t"] > 4))
    twin = bd.afd(FORMULA, apart, lags=1, cluster="person", **PANEL)
    assert fit.nobs == 600
    assert_allclose(fit.params, twin.params, rtol=1e-8)
    assert_allclose(fit.cov, twin.cov * 99 / 100, rtol=1e-5)


def test_terms_without_information_are_dropped(panel, fit):
    stays = panel.groupby("id")["y"].transform("nunique") == 1
    data = panel.assign(fixed=panel["id"], twice=2 * panel["x1"], idle=stays * panel["t"])
    with pytest.warns(bd.DataWarning) as caught:
        dropped = bd.afd(FORMULA + " + fixed + twice + idle", data, **PANEL)
    assert [str(w.message).split("'")[1] for w in caught] == ["fixed", "twice", "idle"]
    assert_same_numbers(dropped, fit)
    assert_same_numbers(dropped.average_effects(), fit.average_effects())


@pytest.mark.parametrize("cuts", [[0], [0, 1]])
@pytest.mark.parametrize("rare", [False, True])
def test_perfect_prediction_is_refused(cuts, rare):
    data = simulate(100, 4, cuts=cuts)
    leak = (data["y"] == len(cuts)) & (data["id"] < 40) if rare else data["y"] + 0.1 * data["x2"]
    with pytest.raises(bd.IdentificationError, match="'leak'"):
        bd.afd("y ~ x1 + leak", data.assign(leak=leak), family="ordered_probit", **PANEL)


@pytest.mark.parametrize("options", [{}, {"lags": 1}, {"block": 3, "cluster": "pair"}])
def test_a_few_separated_units_are_dropped_by_name(options):
    data = simulate(150, 5).assign(pair=lambda d: d["id"] // 2)
    data.loc[data["id"].isin([3, 8]), "y"] = [0, 0, 1, 1, 1] * 2
    data["moved"] = data["id"].isin([3, 8]) & (data["t"] >= 2)
    with pytest.warns(bd.DataWarning) as caught:
        fit = bd.afd(FORMULA + " + moved", data, **PANEL, **options)
    assert "Dropped those units: 3, 8." in str(caught[0].message)
    assert "'moved'" in str(caught[1].message)
    twin = bd.afd(FORMULA, data[~data["id"].isin([3, 8])], **PANEL, **options)
    assert fit.nobs == twin.nobs
    assert_same_numbers(fit, twin)
    assert_same_numbers(fit.average_effects(by="t"), twin.average_effects(by="t"))


def test_units_and_clusters_named_by_several_columns(panel):
    data = panel.assign(site=panel["id"] // 10, patient=panel["id"] % 10, ward=panel["id"] // 5 % 2)
    fit = bd.afd(FORMULA, data, unit=["site", "patient"], time="t", cluster=["site", "ward"])
    twin = bd.afd(FORMULA, data.assign(c=data["id"] // 5), cluster="c", **PANEL)
    assert_same_numbers(fit, twin)
    assert_allclose(fit.spectrum("1:3"), twin.spectrum(13), atol=1e-9)


def test_a_regressor_centred_in_the_formula_keeps_its_average_effect(panel, fit):
    centred = bd.afd("y ~ I(x1 - x1.mean()) + x2", panel, **PANEL).average_effects()
    assert_allclose(centred.params, fit.average_effects().params, rtol=1e-7)


def test_a_threshold_that_nothing_bounds_is_refused():
    data = simulate(100, 3)
    data["y"] += data["id"] % 2
    with pytest.raises(bd.IdentificationError, match="cut2"):
        bd.afd(FORMULA, data, family="ordered_probit", **PANEL)


@pytest.mark.parametrize("options", [{}, {"family": "logit", "order": math.inf}, {"lags": 1}])
def test_an_outlier_that_agrees_with_the_model_does_no_harm(options):
    data = simulate(150, 5)
    data.loc[:4, "y"] = [0, 1, 1, 0, 0]
    twin = bd.afd(FORMULA, data.drop(4), **PANEL, **options)
    data.loc[4, "x1"] = -300
    fit = bd.afd(FORMULA, data, **PANEL, **options)
    assert_allclose(fit.params, twin.params, atol=1e-3)
    assert "Splits" in fit.summary()


def test_a_long_tailed_regressor():
    rng = np.random.default_rng(1)
    x = rng.lognormal(0, 2.5, (800, 5))
    y = x + rng.normal(-1.5, 1, (800, 1)) > rng.normal(size=x.shape)
    data = pd.DataFrame({"id": np.arange(4000) // 5, "x": x.ravel(), "y": y.ravel()})
    fit = bd.afd("y ~ x", data, unit="id")
    assert abs(fit.params["x"] - 1) < 3 * fit.std_errors["x"] < 0.25


def test_a_calendar_year_without_centring_warns(wagepan):
    options = {"family": "logit", "order": 10, "prior": pm.Normal.dist(0, 1), "center": False}
    with pytest.warns(bd.InferenceWarning, match="center=True"):
        bd.afd("union ~ married + lwage + I(exper + 1980)", wagepan, unit="nr", **options)


def test_doubtful_fits_warn(panel):
    def warned(data, **options):
        with pytest.warns(bd.InferenceWarning) as caught:
            bd.afd(FORMULA, data, **PANEL, **options)
        return " ".join(str(w.message) for w in caught)

    outlier = simulate(1000, 4)
    outlier.loc[:3, "y"], outlier.loc[0, "x1"] = [0, 1, 1, 0], -300
    assert "rules out" in warned(outlier, family="logit", prior=pm.Normal.dist(0, 3))
    assert "'id' 0 are all but impossible" in warned(outlier.replace(-300, 15))
    assert "ten times the order" in warned(
        simulate(1000, 4), order=10, prior=pm.Normal.dist(0, 0.5)
    )
    assert "much narrower" in warned(panel, prior=pm.Normal.dist(0, 0.1))
    assert "changes in only" in warned(panel[panel["id"] < 30])
    assert "Only 5 clusters" in warned(panel.assign(c=panel["id"] % 5), cluster="c")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "probbit"}, "Did you mean 'probit'"),
        ({"order": -1}, "order must be"),
        ({"order": 2.5}, "order must be"),
        ({"order": True}, "order must be"),
        ({"order": math.nan}, "order must be"),
        ({"order": 5, "bandwidth": 0.1}, "replaces order"),
        ({"bandwidth": 0}, "bandwidth must be"),
        ({"order": math.inf, "correction": "plug_in"}, "finite order"),
        ({"center": "no"}, "center="),
        ({"lags": 1, "time": None}, "time column"),
        ({"lags": 4}, "5 consecutive periods"),
        ({"lags": 1, "trials": 2}, "cannot be combined"),
        ({"block": 1}, "block must be"),
        ({"unit": None}, "unit must be"),
        ({"cluster": ["id", "t"]}, "constant within"),
        ({"cluster": "t"}, "constant within"),
        ({"weights": "t"}, "constant within"),
        ({"family": "poisson"}, "fepois"),
        ({"family": "negative_binomial"}, "fepois"),
        ({"weights": ["id", "t"]}, "one column"),
        ({"family": "binomial"}, "needs trials"),
        ({"trials": "t"}, "at least 1"),
        ({"family": "ordered_logit", "trials": 2}, "binary family"),
        ({"parameters": {"a": 1}}, "written as a function"),
        ({"prior": 2.0}, "PyMC distribution"),
        ({"prior": pm.Flat.dist()}, "improper"),
        ({"prior": pm.Normal.dist(np.zeros(3), 1)}, "holds 3 distributions"),
        ({"prior": pm.Normal.dist(np.zeros(200), 1)}, "holds 200 distributions"),
        ({"prior": lambda means: means["x9"]}, "x9"),
        ({"prior": bd.Grid([0.0])}, "at least two points"),
    ],
)
def test_bad_options(panel, options, message):
    with pytest.raises(bd.InputError, match=message):
        bd.afd(FORMULA, panel, **PANEL | options)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(y=d["id"] % 2), {}, "never changes"),
        (lambda d: d.assign(x1=d["id"], x2=1), {}, "No regressor varies"),
        (lambda d: d[d["t"] == 0], {}, "has two rows"),
        (lambda d: d[d["t"] < 3], {"lags": 1}, "4 consecutive periods"),
    ],
)
@pytest.mark.filterwarnings("ignore::bayesdebias.DataWarning")
def test_panels_that_say_nothing(panel, change, options, message):
    with pytest.raises(bd.IdentificationError, match=message):
        bd.afd(FORMULA, change(panel), **PANEL, **options)


def test_outcomes_outside_the_family(panel):
    data = panel.assign(y=panel["y"] * panel["t"])
    with pytest.raises(bd.InputError, match=r"two values.*fepois"):
        bd.afd(FORMULA, data, **PANEL)
    with pytest.raises(bd.InputError, match="exceeds the number of trials"):
        bd.afd(FORMULA, data, trials=2, **PANEL)
    with pytest.raises(bd.InputError, match="gives only 0, 1, 2"):
        bd.afd(FORMULA, data, family=lambda z: pm.Binomial.dist(2, logit_p=z), **PANEL)


def test_size_limits(panel, fit):
    with pytest.raises(bd.InputError, match=r"too large.*Lower block"):
        bd.afd(FORMULA, simulate(10, 40), block=40, **PANEL)
    with pytest.raises(bd.InputError, match=r"too large.*categories"):
        bd.afd("x1 ~ x2", panel, family="ordered_logit", **PANEL)
    with pytest.raises(bd.InputError, match="too large"):
        fit.effect_draws(draws=10**7)


@pytest.mark.parametrize(
    "arguments", [([],), ([0, 1], [1]), ([0, np.inf],), ([0, 1], [1, -1]), (["a"],), ([[0, 1]],)]
)
def test_bad_grids(arguments):
    with pytest.raises(bd.InputError, match="Grid"):
        bd.Grid(*arguments)
