"""What every estimator does with untidy input. Each method's own folder has the rest."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import bayesdebias as bd
from tests.cases import cases, names, reference

every = pytest.mark.parametrize("name", names())
with_formula = pytest.mark.parametrize("name", names(lambda case: case.formula))


def assert_agree(fit, expected, scale=1.0):
    columns = ["estimate", "std_error", "lower", "upper"]
    got, wanted = (f.tidy()[columns].to_numpy() for f in (fit, expected))
    tolerance = 1e-5 * np.nan_to_num(wanted[:, 1:2], nan=1.0)
    np.testing.assert_array_less(
        np.nan_to_num(np.abs(got * np.reshape(scale, (-1, 1)) - wanted) / tolerance), 1
    )


@every
def test_row_order_index_and_id_types_change_nothing(name):
    case = cases()[name]
    data = case.data.sample(frac=1, random_state=0)
    data.index = np.arange(len(data)) // 2
    for column in case.ids:
        data[column] = pd.Categorical("u" + data[column].astype(str))
    before = data.copy()
    assert_agree(case.fit(data), reference(name))
    pd.testing.assert_frame_equal(data, before)


@every
def test_storage_types_change_nothing(name):
    case = cases()[name]
    arrow = case.data.convert_dtypes(dtype_backend="pyarrow")
    for data in (arrow, case.data.astype(object), pl.from_pandas(case.data)):
        assert_agree(case.fit(data), reference(name))


@every
def test_a_missing_outcome_is_dropped_counted_and_shown(name):
    case = cases()[name]
    data = case.data.assign(y=case.data["y"].mask(case.data.index.isin([5, 70])))
    with pytest.warns(bd.BayesDebiasWarning) as caught:
        fit = case.fit(data)
    assert "Dropped 2 of" in str(caught[0].message)
    assert {w.filename for w in caught if w.category is bd.DataWarning} == {
        case.fit.__code__.co_filename
    }
    assert "Dropped 2 of" in fit.summary()
    if not case.takes("network"):
        assert_agree(fit, case.fit(data.dropna()))


@every
def test_an_infinite_outcome_is_refused(name):
    case = cases()[name]
    with pytest.raises(bd.InputError, match="'y'"):
        case.fit(case.data.assign(y=case.data["y"].mask(case.data.index == 5, np.inf)))


@every
def test_misspelt_columns_and_keywords_get_suggestions(name):
    case = cases()[name]
    with pytest.raises(bd.InputError, match="Did you mean 'yy'"):
        case.fit(case.data.rename(columns={"y": "yy"}))
    with pytest.raises(bd.InputError, match="Did you mean 'data'"):
        case.fit(dta=case.data)


@with_formula
def test_an_infinite_term_is_named(name):
    case = cases()[name]
    with pytest.raises(bd.InputError, match=r"np\.log\(0 \* x\)"):
        case.fit(formula=case.formula.replace("~ x", "~ np.log(0 * x)", 1))


@with_formula
def test_odd_names_and_extreme_scales(name):
    case = cases()[name]
    data = case.data.assign(x=case.data["x"] * 1e6, z=case.data["z"] / 1e3)
    data = data.rename(columns={"x": "prix (€) [net]"})
    fit = case.fit(data, formula=case.formula.replace("~ x", "~ `prix (€) [net]`", 1))
    terms = reference(name).params.index.str.removeprefix("peer_")
    assert_agree(fit, reference(name), np.select([terms == "x", terms == "z"], [1e6, 1e-3], 1))
    assert "prix (€) [net]" in fit.params.index


@with_formula
def test_a_collinear_term_is_dropped_by_name(name):
    case = cases()[name]
    data = case.data.assign(twin=2 * case.data["x"] - case.data["z"])
    with pytest.warns(bd.DataWarning, match="twin"):
        fit = case.fit(data, formula=case.formula.replace("+ z", "+ z + twin", 1))
    assert_agree(fit, reference(name))


@pytest.mark.parametrize("name", names(lambda case: case.unit))
def test_a_term_constant_within_units_is_dropped_by_name(name):
    case = cases()[name]
    data = case.data.assign(fixed=np.sin(case.data[case.unit]))
    with pytest.warns(bd.DataWarning, match="fixed"):
        fit = case.fit(data, formula=case.formula.replace("+ z", "+ z + fixed", 1))
    assert_agree(fit, reference(name))


@pytest.mark.parametrize("name", names(lambda case: case.takes("cluster")))
def test_clusters_are_named_and_few_of_them_warn(name):
    case = cases()[name]
    with pytest.warns(bd.InferenceWarning, match="Only 10 clusters"):
        fit = case.fit(case.data.assign(region=case.data["block"] % 10), cluster="region")
    assert "region" in fit.summary().partition("Standard errors:")[2].partition("Term")[0]
    assert fit.std_errors["x"] != pytest.approx(reference(name).std_errors["x"], rel=1e-3)


@pytest.mark.parametrize("name", names(lambda case: "time" in case.options))
def test_a_repeated_period_is_listed(name):
    case = cases()[name]
    with pytest.raises(bd.InputError, match=r"Duplicate.*\(0, 1\)"):
        case.fit(pd.concat([case.data, case.data.iloc[[1]]]))


@with_formula
def test_an_oversized_job_is_refused(name):
    case = cases()[name]
    data = case.data.assign(a1=case.data["x"], a2=case.data["x"], a3=case.data["x"])
    with pytest.raises(bd.InputError, match=r"too large.*limit"):
        case.fit(data, formula=case.formula.replace("~ x", "~ x + C(a1):C(a2):C(a3)", 1))


@with_formula
def test_user_text_stays_text(name):
    case, label = cases()[name], "=<b>&_"
    formula = case.formula.replace("~ x", f"~ `{label}`", 1)
    fit = case.fit(case.data.rename(columns={"x": label}), formula=formula)
    assert "<b>" not in fit.to_html() + fit._repr_html_() + fit.to_markdown() + fit.to_latex()
    assert f"\n'{label}," in fit.to_csv()


@pytest.mark.parametrize("name", ["afd", "orthogonal_panel"])
def test_a_lagged_outcome_cannot_pass_for_an_ordinary_regressor(name):
    case = cases()[name]
    data = case.data.assign(before=case.data.groupby("id")["y"].shift()).dropna()
    with pytest.raises(bd.InputError, match=r"'before' is the lagged outcome.*lags=1"):
        case.fit(data.drop(index=data.index[::40]), formula="y ~ x + before")


@every
def test_an_option_that_names_one_column_refuses_a_list(name):
    case = cases()[name]
    for option in ("time", "weights"):
        if case.takes(option):
            with pytest.raises(bd.InputError):
                case.fit(**{option: list(case.data.columns[:2])})


@pytest.mark.parametrize(
    ("name", "option"),
    [
        (name, option)
        for option in ("unit", "group", "team", "worker")
        for name in names(lambda case, option=option: option in case.options)
        if name != "orthogonal_gmm"  # its case has preliminary estimates by the single id
    ],
)
def test_an_id_may_be_made_of_several_columns(name, option):
    case = cases()[name]
    high, low = np.divmod(case.data[case.options[option]], 7)
    fit = case.fit(case.data.assign(high=high, low=low), **{option: ["high", "low"]})
    assert_agree(fit, reference(name))


@pytest.mark.parametrize("name", names(lambda case: case.takes("cluster")))
def test_a_cluster_may_be_the_combination_of_columns(name):
    case = cases()[name]
    high, low = np.divmod(case.data["block"], 7)
    fit = case.fit(case.data.assign(high=high, low=low), cluster="high:low")
    assert_agree(fit, case.fit(cluster="block"))


@with_formula
@pytest.mark.filterwarnings("ignore::bayesdebias.InferenceWarning")  # coarse outcomes are weak
def test_two_labels_count_as_zero_and_one(name):
    case = cases()[name]
    high = case.data["y"] > case.data["y"].mean()
    fit = case.fit(case.data.assign(y=np.where(high, "yes", "no")))
    assert "y = yes counts as 1" in fit.summary()
    assert_agree(fit, case.fit(case.data.assign(y=high)))


@with_formula
def test_a_category_with_one_level_is_dropped_by_name(name):
    case = cases()[name]
    with pytest.warns(bd.DataWarning, match="country"):
        fit = case.fit(
            case.data.assign(country="Peru"),
            formula=case.formula.replace("+ z", "+ z + country", 1),
        )
    assert_agree(fit, reference(name))
    for call in case.follow_ups:
        assert_agree(getattr(fit, call)(), getattr(reference(name), call)())


def test_a_few_groups_that_move_are_counted():
    data = cases()["lmm"].data.copy()
    data.loc[0, "block"] = data["block"].max()
    with pytest.raises(bd.InputError, match=rf"1 of {data['id'].nunique()} values of id.*slip"):
        bd.lmm("y ~ x + (1 | block) + (1 | id)", data)
