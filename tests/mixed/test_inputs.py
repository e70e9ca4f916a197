"""Untidy input gives the clean result, and impossible input a clear error, in both models."""

import functools

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression, Ridge

import bayesdebias as bd
from bayesdebias.mixed.learner import adjustment
from bayesdebias.mixed.linear import design
from tests.mixed.samples import nested

FORMULA = "y ~ x + u + (1 + t | id)"
CLEAN = nested(seed=1, groups=64)
plmm = functools.partial(bd.plmm, adjust=["w1", "w2", "region"], folds=2, repeats=1)


@pytest.fixture(params=[bd.lmm, plmm], ids=["lmm", "plmm"])
def model(request):
    return request.param


@functools.cache
def reference(model):
    return model(FORMULA, CLEAN)


def assert_same_fit(fit, expected):
    assert_allclose(fit.params, expected.params, rtol=1e-7)
    assert_allclose(fit.cov, expected.cov, rtol=1e-6)
    assert_allclose(fit.variance_components, expected.variance_components, rtol=1e-6)


UNTIDY = {
    "shuffled, repeated index": lambda d: d.sample(frac=1, random_state=0).set_axis(d["b"].values),
    "ids in the index": lambda d: d.set_index(["id", "t"]),
    "text ids": lambda d: d.assign(id="person " + d["id"].astype(str)),
    "categorical ids": lambda d: d.assign(id=pd.Categorical(d["id"], range(70, -1, -1))),
    "date ids": lambda d: d.assign(id=pd.to_datetime(d["id"], unit="D")),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "categorical adjustment": lambda d: d.astype({"region": "category"}),
    "polars": pl.from_pandas,
}


@pytest.mark.parametrize("change", UNTIDY)
def test_untidy_tables(model, change):
    assert_same_fit(model(FORMULA, UNTIDY[change](CLEAN)), reference(model))


def test_row_order_does_not_move_a_digit_of_plmm():
    fit = plmm(FORMULA, CLEAN.sample(frac=1, random_state=3))
    pd.testing.assert_frame_equal(fit.tidy(), reference(plmm).tidy(), check_exact=True)
    pd.testing.assert_series_equal(fit.g.sort_index(), reference(plmm).g, check_exact=True)


def test_the_users_table_is_not_changed(model):
    data = CLEAN.copy()
    model(FORMULA, data)
    pd.testing.assert_frame_equal(data, CLEAN)


def test_missing_values_share_one_mask(model):
    columns = ["y", "x", "t", "id", "site"] + ["w1", "region"] * (model is plmm)
    data = CLEAN.assign(**{c: CLEAN[c].mask(CLEAN.index == 9 * k) for k, c in enumerate(columns)})
    with pytest.warns(bd.DataWarning, match=f"Dropped {len(columns)} of"):
        fit = model(FORMULA, data, cluster="site")
    assert_same_fit(fit, model(FORMULA, data.dropna(), cluster="site"))
    assert f"{len(columns)} dropped" in fit.summary()
    assert fit.residuals.index.equals(data.dropna().index)


@pytest.mark.parametrize(
    "formula", ["np.log(t) ~ x + (1 | id)", "y ~ np.log(t) + (1 | id)", "y ~ x + (np.log(t) | id)"]
)
def test_infinite_terms(model, formula):
    with pytest.raises(bd.InputError, match=r"np.log\(t\).* is infinite"):
        model(formula, CLEAN)


def test_a_boolean_regressor_or_outcome_is_a_number(model):
    flags = CLEAN.assign(u=CLEAN["u"] > 0, y=CLEAN["y"] > 1)
    assert_same_fit(model(FORMULA, flags), model(FORMULA, flags.astype({"u": float, "y": float})))


def test_odd_names_stay_text(model):
    names = {"y": "log wage", "x": "<b>âge|+</b>", "t": "t (years)", "id": "firm: id/no"}
    formula = "`log wage` ~ `<b>âge|+</b>` + u + (1 + `t (years)` | `firm: id/no`)"
    fit = model(formula, CLEAN.rename(columns=names))
    assert_same_fit(fit, reference(model))
    assert list(fit.random_effects["firm: id/no"].columns) == ["Intercept", "t (years)"]
    assert "<b>" not in fit._repr_html_()


def test_scales_do_not_matter(model):
    data = CLEAN.assign(x=CLEAN["x"] * 1e6, u=CLEAN["u"] / 1e3, t=CLEAN["t"] + 2000)
    fit, expected = model(FORMULA, data.assign(w1=data["w1"] * 1e9)), reference(model)
    for table in ("params", "std_errors"):
        scaled = getattr(fit, table)[["x", "u"]] * [1e6, 1e-3]
        assert_allclose(scaled, getattr(expected, table)[["x", "u"]], rtol=1e-7)


@pytest.mark.parametrize(
    "formula", ["y ~ x + u + twice + (1 + t | id)", "y ~ x + u + (1 + t + twice_t | id)"]
)
def test_collinear_terms_are_dropped(model, formula):
    with pytest.warns(bd.DataWarning, match="Dropped .*twice.*collinear"):
        fit = model(formula, CLEAN.assign(twice=2 * CLEAN["x"], twice_t=2 * CLEAN["t"]))
    assert_same_fit(fit, reference(model))


def test_a_regressor_constant_within_groups_is_estimated(model):
    data = CLEAN.assign(arm=CLEAN["id"] % 2, y=CLEAN["y"] + 3 * (CLEAN["id"] % 2))
    fit = model("y ~ x + arm + (1 | id)", data)
    assert abs(fit.params["arm"] - 3) < 3 * fit.std_errors["arm"] < 2


def test_a_perfect_predictor(model):
    with pytest.raises(bd.IdentificationError, match="perfectly by 'u',"):
        model(FORMULA, CLEAN.assign(u=2 * CLEAN["y"] + 1))


def test_duplicate_times_matter_only_for_ar1(model):
    data = pd.concat([CLEAN, CLEAN.head(1).assign(y=0.0)])
    assert model(FORMULA, data).nobs == len(data)
    for random in ("(1 | id)", "(1 | id/b)"):
        with pytest.raises(bd.InputError, match="Duplicate"):
            model(f"y ~ x + {random}", data, errors="ar1", time="t")


def test_few_clusters_warn(model):
    with pytest.warns(bd.InferenceWarning, match="Only 8 clusters"):
        model(FORMULA, CLEAN.assign(city=CLEAN["id"] % 8), cluster="city")


def test_a_zero_variance_is_a_valid_fit(model):
    noise = CLEAN["u"] - CLEAN.groupby("id")["u"].transform("mean")
    fit = model("y ~ x + (1 | id)", CLEAN.assign(y=noise))
    assert fit.variance_components["id: Intercept"] == 0
    assert fit.diagnostics["boundary"]
    assert "Boundary fit" in fit.summary()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ xx + (1 | id)", {}, "Did you mean 'x'"),
        ("y ~ x + (tt | id)", {}, "Did you mean 't'"),
        ("y ~ x + (1 | idd)", {}, "Did you mean 'id'"),
        (FORMULA, {"clsuter": "id"}, "Did you mean 'cluster'"),
        (FORMULA, {"errors": "AR1", "time": "t"}, "Did you mean 'ar1'"),
        (FORMULA, {"errors": "ar1"}, "Name the time column"),
        (FORMULA, {"time": "t"}, "only orders AR"),
        (FORMULA, {"cluster": "b"}, "constant within each 'id'"),
        ("y ~ x", {}, "no random term"),
        ("y ~ x + 1 | id", {}, "lacks its parentheses"),
        ("y ~ x * (1 | id)", {}, "cannot be subtracted or multiplied"),
        ("y ~ x + ( | id)", {}, "Cannot read the random term"),
        ("y ~ x + (1 | id + t)", {}, "crossed factors are not"),
        ("y ~ x + (0 | id)", {}, "has no effects"),
        ("y ~ x + (1 | id) + (1 | t)", {}, "'t' and 'id' are crossed"),
        ("y ~ x + (1 | one)", {}, "single group"),
        ("y ~ 0 + (1 | id)", {}, "no fixed term|no regressor"),
        ("region ~ x + (1 | id)", {}, "must be numeric|is in adjust"),
        ("y ~ x + (C(t) * C(b) | id)", {}, "too large.*limit is 20"),
    ],
)
@pytest.mark.filterwarnings("ignore::bayesdebias.DataWarning")
def test_invalid_input(model, formula, options, message):
    with pytest.raises(bd.InputError, match=message):
        model(formula, CLEAN.assign(one=1), **options)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + (1 | id) + (t | id)", "repeats 'Intercept'"),
        ("y ~ x + (1 | row)", "fit every row exactly"),
        ("y ~ x + (1 | id/t)", "fit every row exactly"),
        ("site ~ x + (1 | id)", "must vary within groups"),
        ("one ~ x + (1 | id)", "never varies"),
    ],
)
def test_unidentified_models(model, formula, message):
    with pytest.raises(bd.IdentificationError, match=message):
        model(formula, CLEAN.assign(one=1, row=CLEAN.index))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"adjust": None}, "at least one column"),
        ({"adjust": ["w11"]}, "Did you mean 'w1'"),
        ({"adjust": CLEAN[["w1"]]}, "list of column names"),
        ({"adjust": ["w1", "y"]}, "outcome 'y' is in adjust"),
        ({"adjust": ["w1", "id"]}, "grouping column 'id'"),
        ({"adjust": ["name"]}, "occurs in a single group"),
        ({"adjust": ["far"]}, "'far' is infinite"),
        ({"adjust": ["digits"]}, "numbers stored as text"),
        ({"adjust": ["one"]}, "is constant"),
        ({"folds": 1}, "folds must be a whole number"),
        ({"folds": 2.0}, "folds must be a whole number"),
        ({"folds": 40}, "need at least 80 groups"),
        ({"folds": np.zeros(len(CLEAN))}, "Put labels in a column"),
        ({"folds": "b"}, "split the groups"),
        ({"folds": "one"}, "single fold"),
        ({"folds": "odd", "cluster": "site"}, "split a cluster"),
        ({"repeats": 0}, "repeats must be"),
        ({"repeats": 10**6}, "from 1 to 1,000"),
        ({"learner": "forest"}, "scikit-learn regressor"),
        ({"learner": Ridge}, "scikit-learn regressor"),
        ({"learner": {"xx": Ridge()}}, "Did you mean 'x'"),
        ({"learner": LogisticRegression()}, "is a classifier"),
        ({"learner": Ridge(alpha=-1)}, "Ridge for 'x' failed"),
    ],
)
def test_invalid_plmm_options(options, message):
    data = CLEAN.assign(one=1, odd=CLEAN["id"] % 2, name="p" + CLEAN["id"].astype(str))
    data = data.assign(far=CLEAN["w1"].mask(CLEAN.index == 4, np.inf), digits=data["t"].astype(str))
    with pytest.raises(bd.InputError, match=message):
        plmm(FORMULA, data, **options)


@pytest.mark.parametrize("term", ["w1", "I(w1 * w2)", "copy"])
def test_regressors_that_belong_to_g_are_dropped(term):
    data = CLEAN.assign(copy=3 * CLEAN["w1"] - (CLEAN["region"] == "west"))
    with pytest.warns(bd.DataWarning, match="part of g"):
        assert_same_fit(plmm(f"{FORMULA} + {term}", data), reference(plmm))
    with pytest.raises(bd.IdentificationError, match="no variation"):
        plmm(f"y ~ {term} + (1 | id)", data)


def test_a_constant_adjustment_variable_is_dropped():
    with pytest.warns(bd.DataWarning, match="'one' from adjust"):
        fit = plmm(FORMULA, CLEAN.assign(one=1), adjust=["w1", "one", "w2", "region"])
    assert_same_fit(fit, reference(plmm))


def test_size_limits(model, monkeypatch):
    monkeypatch.setattr(design, "MAX_CELLS", 1000)
    with pytest.raises(bd.InputError, match=r"too large.*fixed and random terms.*1,000"):
        model(FORMULA, CLEAN)


def test_size_limits_of_the_adjustment(monkeypatch):
    data = nested(groups=1000).assign(code=lambda d: d.index % 1001)
    with pytest.raises(bd.InputError, match=r"adjustment categories is 1,001.*learner of your own"):
        plmm(FORMULA, data, adjust=["C(code)"])
    monkeypatch.setattr(adjustment, "MAX_ADJUST_CELLS", 100)
    with pytest.raises(bd.InputError, match=r"too large.*adjustment columns"):
        plmm(FORMULA, CLEAN)
