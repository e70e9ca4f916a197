import decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest

import bayesdebias as bd
from bayesdebias._errors import WarningLog
from bayesdebias.data import _outcomes
from bayesdebias.data._sample import select_rows

FRAME = pd.DataFrame(
    {"x": [1.0, 0, 1, 0], "big": [4e9, 1e9, 2e9, 3e9], "g": list("baab"), "id": [2, 1, 1, 2]}
)


def matrix(side, data=FRAME, **options):
    return select_rows(data, WarningLog(), formulas=[side]).matrix(side, **options)


@pytest.mark.parametrize(
    "dtype", ["int8", "uint8", "bool", "boolean", "Int64", "Float32", "object", "int64[pyarrow]"]
)
def test_storage_types_give_the_float64_matrix(dtype):
    side = "x + I(x + x) + I(x - 1) + I(big ** 3) + g"
    data = FRAME.astype({"x": dtype, "big": "int64", "g": "string[pyarrow]"})
    assert matrix(side, data).names == matrix(side).names
    np.testing.assert_array_equal(matrix(side, data).values, matrix(side).values)


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda f: pl.from_pandas(f).lazy(),
        lambda f: f.to_dict("list"),
        lambda f: f.set_index(["g", "id"]),
        lambda f: f.set_axis([7] * 4),
        lambda f: f.assign(x=f["x"].map(decimal.Decimal)),
        lambda f: f.assign(g=pd.Categorical(f["g"], ["a", "unused", "b"])),
    ],
)
def test_other_tables_give_the_same_matrix(convert):
    got = matrix("x + g + C(id)", convert(FRAME))
    assert got.names == ("Intercept", "x", "g[T.b]", "C(id)[T.2]")
    np.testing.assert_array_equal(got.values, matrix("x + g + C(id)").values)


def test_one_mask_covers_every_column_and_leaves_the_data_alone():
    data = FRAME.assign(x=[np.nan, 0, 1, 0], id=[2, None, 1, 2], unused=np.nan)
    before = data.copy()
    with pytest.warns(bd.DataWarning, match="Dropped 2 of 4 rows") as caught:
        sample = select_rows(data, WarningLog(), formulas=["x"], columns={"cluster": "id"})
    assert list(sample.rows) == [2, 3]
    assert caught[0].filename == __file__
    pd.testing.assert_frame_equal(data, before)


def test_odd_names_work_through_quoting():
    data = FRAME.rename(columns={"big": "wage (€)", "g": "région [1]", "x": "a.b"})
    got = matrix("np.log(`wage (€)`) + C(`région [1]`) + Q('wage (€)') + `a.b`", data)
    assert got.variables[1:] == ({"wage (€)"}, {"région [1]"}, {"wage (€)"}, {"a.b"})
    np.testing.assert_allclose(got.values[:, 1], np.log(FRAME["big"]))


def test_functions_and_constants_come_from_the_caller_but_data_never():
    power, stray = 2, np.arange(4.0)  # noqa: F841

    def halve(values):
        return values / 2

    side = "0 + halve(id ** power)"
    got = select_rows(FRAME, WarningLog(), formulas=[side]).matrix(side)
    assert list(got.values[:, 0]) == [2, 0.5, 0.5, 2]
    for side in ("stray", "I(2 * stray)"):
        with pytest.raises(bd.InputError, match="no column 'stray'"):
            select_rows(FRAME, WarningLog(), formulas=[side])


@pytest.mark.parametrize(
    ("side", "data", "message"),
    [
        ("bgi", FRAME, "Did you mean 'big'"),
        ("np.log(x)", FRAME, r"'np.log\(x\)' is infinite in 2"),
        ("np.sqrt(x - 1)", FRAME, "undefined in 2"),
        ("x", FRAME.assign(x=["1.5", "2", ".", "4"]), r"numbers stored as text beside '\.'"),
        ("x", FRAME.assign(x=pd.date_range("2020", periods=4)), "holds dates"),
        ("x", pd.concat([FRAME, FRAME], axis=1), "several columns"),
        ("lag(x)", FRAME, "order of the rows"),
        ("x | g", FRAME, "takes no"),
        (". - x", FRAME, "List the terms by name"),
        ("Intercept", FRAME.assign(Intercept=FRAME["x"]), "same name"),
        ("offset(x)", FRAME, "not a known function"),
        ("x + (", FRAME, "Cannot read"),
        ("C(g, levels=['a'])", FRAME, "Cannot evaluate"),
        ("x", FRAME.iloc[:0], "no rows"),
        ("x", FRAME.assign(x=np.nan), "Every row"),
        ("x", "data.csv", "bayesdebias.read"),
        ("C(x)", pd.DataFrame({"x": np.arange(30_000)}), "too large"),
    ],
)
def test_bad_input_names_its_cause(side, data, message):
    with pytest.raises(bd.InputError, match=message):
        matrix(side, data)


def test_a_column_does_not_hide_the_function_of_its_name():
    got = matrix("C(g) + log(big)", FRAME.assign(C=np.nan, log=1.0))
    np.testing.assert_array_equal(got.values, matrix("C(g) + log(big)").values)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_empty_text_is_missing(dtype):
    data = FRAME.assign(g=pd.Series(["", "a", "a", "b"], dtype=dtype))
    with pytest.warns(bd.DataWarning, match="Dropped 1 of 4"):
        assert list(select_rows(data, WarningLog(), columns={"unit": "g"}).rows) == [1, 2, 3]


def test_an_absorbed_intercept_keeps_a_base_level():
    assert matrix("0 + g", intercept=False).names == ("g[T.b]",)


def test_sorting_by_content_undoes_any_row_order():
    def canonical(data):
        return select_rows(data, WarningLog(), formulas=["x + g + big"]).sorted("g").frame

    pd.testing.assert_frame_equal(canonical(FRAME.iloc[[2, 0, 3, 1]]), canonical(FRAME))


def test_weights_and_clusters_must_not_vary_within_units():
    log = WarningLog()
    sample = select_rows(FRAME, log, columns={"all": list(FRAME)})
    with pytest.raises(bd.InputError, match="constant within each 'id'"):
        sample.weights("x", within=sample.ids("id"))
    with pytest.warns(bd.InferenceWarning, match="Only 2 clusters"):
        assert list(sample.clusters("g", log, within=sample.ids("id"))) == [0, 1]


@pytest.mark.parametrize(
    ("values", "one"),
    [
        ([True, False], "True"),
        (["yes", "no"], "yes"),
        ([2, 1], "2"),
        (pd.Categorical(["in", "out"], ["out", "in"]), "in"),
    ],
)
def test_binary_outcomes_say_which_label_is_one(values, one):
    codes, words = _outcomes.binary(pd.Series(values, name="y"))
    assert (list(codes), words) == ([1, 0], f"y = {one} counts as 1")


def test_outcomes_outside_their_family_are_refused():
    with pytest.raises(bd.InputError, match="two values"):
        _outcomes.binary(pd.Series([0, 1, 2]))
    with pytest.raises(bd.IdentificationError, match="always"):
        _outcomes.binary(pd.Series([1, 1]))
    with pytest.raises(bd.InputError, match="no known order"):
        _outcomes.ordered(pd.Series(["low", "mid", "high"]))
    with pytest.raises(bd.InputError, match="count"):
        _outcomes.counts(pd.Series([1, -1]))


@pytest.mark.parametrize(
    "labels",
    [
        ["North", "NORTH"],
        ["North", "North."],
        ["North", " North "],
        ["North", "Ｎｏｒｔｈ"],
        ["Firm 0", "Firm\u00a00"],
        ["North-East", "north east"],
        ["Zu\u0308rich", "Zürich"],
        ["Москва", "МОСКВА"],
        ["10-12", "10 – 12"],
    ],
)
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_a_label_spelt_twice_is_named(labels, dtype):
    data = pd.DataFrame({"g": pd.Series([*labels, "other"], dtype=dtype), "h": 1})
    for use in ({"formulas": ["g"]}, {"columns": {"unit": "g"}}, {"columns": {"unit": "h:g"}}):
        with pytest.warns(bd.DataWarning, match="differ only in") as caught:
            select_rows(data, WarningLog(), **use)
        assert all(
            repr(v) in str(caught[0].message) or ascii(v) in str(caught[0].message) for v in labels
        )


def test_marks_that_carry_meaning_make_different_labels():
    labels = "A A+ A- 3 3+ <5 >5 5 1.5 15 1-5 -1 1 .5 C C++ C# 1_23 12_3 ? - कि की Москва Омск"
    data = pd.DataFrame({"g": labels.split()})
    log = WarningLog()
    assert select_rows(data, log, columns={"unit": "g"}).ids("g").count == len(data)
    assert not log.messages


def test_combined_ids_are_missing_where_a_part_is():
    data = pd.DataFrame({"a": [1, 1, 12, np.nan], "b": [23, 23, 3, 3]})
    with pytest.warns(bd.DataWarning, match="Dropped 1 of 4"):
        ids = select_rows(data, WarningLog(), columns={"unit": "a:b"}).ids("a:b")
    assert list(ids.labels[ids.codes]) == ["1:23", "1:23", "12:3"]
    assert list(data) == ["a", "b"]


def test_long_ids_beside_a_null_stay_apart_in_polars():
    data = pl.DataFrame({"id": [2**53, 2**53 + 1, None]})
    with pytest.warns(bd.DataWarning):
        assert select_rows(data, WarningLog(), columns={"unit": "id"}).ids("id").count == 2
