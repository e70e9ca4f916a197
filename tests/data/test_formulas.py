"""A formula means what its writer meant, or says that it does not."""

import pickle

import formulaic
import numpy as np
import pandas as pd
import pytest

import bayesdebias as bd
from bayesdebias._errors import WarningLog
from bayesdebias.data import select_rows, split_formula
from tests.data.formula_frame import FRAME, D, G, K, X, Z, matrix


def event_study():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"id": np.arange(800) // 4, "k": np.arange(800) % 4})
    data["treated"] = data["id"] % 2
    data["z"] = rng.normal(size=800)
    data["x"] = data["z"] + rng.normal(size=800)
    effects = np.repeat(rng.normal(0, 0.5, 200), 4)
    return data.assign(y=effects + 0.5 * data["treated"] * (data["k"] > 1) + rng.normal(size=800))


def outcome(formula, data=FRAME):
    left, _ = split_formula(formula)
    return select_rows(data, WarningLog(), formulas=[left]).outcome(left)


@pytest.mark.parametrize(
    "side",
    [
        "x * z * g",
        "(x + z + g) ** 2 - x:z",
        "(g + x):(z + C(k)) + 0",
        "g / x - 1",
        "-1 + C(k, contr.sum) + np.log(x):g",
        "bs(x, df=4) + poly(z, 2) + scale(x) + {x * z}",
        "I((x > 2) & (z > 2)) + I(~(x > 2))",
        "g * C(k, Treatment(2)) + C(d, levels=[1, 0])",
        "np.where(g == 'a', x, 0) + x.clip(1.5)",
        "x:C(g, Treatment('b'))",
        "C(g, Treatment('b')) / x",
        "g + x %in% g",
        "d * d + g:g + d**2 + x / d",
        "C(`g`) + I(`x` + 1)",
        "I((x > 2) ^ (z > 2)) + C((x > 2) * (z > 2))",
        "C(d & (x > 2)) + C(d | (k // 3))",
        "I(k & 2) + I(k & 1 > 0)",
        "x.map(lambda v: (v > 1.5) & (v < 2))",
    ],
)
def test_formulaics_own_syntax_gives_its_names_and_values(side):
    expected = formulaic.model_matrix(side, FRAME)
    got = matrix(side)
    assert got.names == tuple(expected.columns)
    np.testing.assert_allclose(got.values, expected.to_numpy(float))
    again = pickle.loads(pickle.dumps(got)).evaluate(FRAME.iloc[5:9])
    np.testing.assert_allclose(again, got.values[5:9])


@pytest.mark.parametrize(
    ("left", "expected"),
    [
        ("x - z", X - Z),
        ("(x + z)", X + Z),
        ("x^2", X**2),
        ("x**2", X**2),
        ("100 * x / z", 100 * X / Z),
        ("log(x) - log(z)", np.log(X / Z)),
        ("-x", -X),
        ("x - 1", X - 1),
        ("g == 'a'", G == "a"),
        ("x > 2 | z > 2", (X > 2) | (Z > 2)),
    ],
)
def test_arithmetic_on_the_left_is_evaluated(left, expected):
    np.testing.assert_allclose(outcome(f"{left} ~ 1"), expected)


def test_a_reference_level_may_be_absent_from_other_rows():
    fitted = matrix("relevel(g, 'b')")
    np.testing.assert_array_equal(fitted.evaluate(FRAME[G != "b"]), fitted.values[G != "b"])


def test_an_outcome_keeps_the_order_of_its_stated_levels():
    got = outcome("factor(g, levels=c('c', 'a', 'b')) ~ 1")
    assert (got.name, list(got.cat.categories)) == ("g", ["c", "a", "b"])


@pytest.mark.parametrize(
    ("side", "form"),
    [
        ("x + x^2", "I(x**2)"),
        ("x + x**2", "I(x**2)"),
        ("x + x*x", "I(x * x)"),
        ("x + x:x", "I(x * x)"),
        ("log(x)^2", "I(log(x)**2)"),
        ("x^0.5", "I(x**0.5)"),
        ("x^-1", "I(x**-1)"),
        ("x - 11", "I(x - 11)"),
        ("x / 100", "I(x / 100)"),
        ("2 * x", "I(2 * x)"),
        ("z * (1 - d)", "I(1 - d)"),
        ("z:(x - 1)", "I(x - 1)"),
    ],
)
def test_arithmetic_that_would_be_dropped_is_refused_with_a_form_that_works(side, form):
    with pytest.raises(bd.InputError) as error:
        matrix(side)
    assert form in str(error.value)
    assert len(matrix(form).names) == 2


@pytest.mark.parametrize(
    "side", ["x / z", "log(x) / z", "x:z:x", "x * (x + z)", "(x - 1)", "2:z", "x - z", "(x*z)^2"]
)
def test_operators_between_numbers_that_are_not_arithmetic_warn(side):
    with pytest.warns(bd.DataWarning, match=r"write I\("):
        matrix(side)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(x^2 + 1)", X**2 + 1),
        ("I(-x^2 / z)", -(X**2) / Z),
        ("sqrt(x)", np.sqrt(X)),
        ("log(x, 10)", np.log10(X)),
        ("log(x, base = 2)", np.log2(X)),
        ("I(x > 2 & z < 2)", (X > 2) & (Z < 2)),
        ("I(!d | g == 'a&b^')", D == 0),
        ("I(g %in% c('a', 'c'))", G != "b"),
        ("I(1 + k %% 2 + k %/% 3)", 1 + K % 2 + K // 3),
        ("I((x > 2) + (z > 2))", 1 * (X > 2) + (Z > 2)),
        ("I((x > 2) - (z > 2))", 1 * (X > 2) - (Z > 2)),
        ("ifelse(d == TRUE, x, 0)", D * X),
        ("pmax(x - 2, 0)", np.maximum(X - 2, 0)),
        ("as.numeric(x > 2)", X > 2),
        ("I((x - mean(x, na.rm = T)) / sd(x))", (X - X.mean()) / X.std(ddof=1)),
        ("scale(x, scale = FALSE)", X - X.mean()),
        ("poly(x, 2, raw = TRUE)", X**2),
        ("factor(k)", K == 3),
        ("factor(d, levels = c(1, 0), labels = c('yes', 'no'))", D == 0),
        ("as.factor(k)", K == 3),
        ("relevel(factor(k), ref = '3')", K == 2),
        ("cut(x, c(0, 2, 4))", X > 2),
        ("interaction(d, g)", (D == 1) & (G == "c")),
        ("x.map(lambda z: z + 1)", X + 1),
    ],
)
def test_r_spellings(term, expected):
    np.testing.assert_allclose(matrix(term).values[:, -1], expected)


@pytest.mark.parametrize(
    "name", ["yield", "lambda", "in", "IQ.verb", "z.2", "is.male", "µg", "log"]
)
@pytest.mark.parametrize("quote", ["", "`"])
def test_dotted_and_keyword_names_work_inside_calls(name, quote):
    data = FRAME.rename(columns={"x": name}).assign(IQ=np.nan)
    got = matrix(f"log({quote}{name}{quote}) + I({quote}{name}{quote}^2)", data)
    np.testing.assert_allclose(got.values[:, 1:], np.column_stack([np.log(X), X**2]))
    assert got.variables[1] == {name}


@pytest.mark.parametrize(
    ("side", "message"),
    [
        ("i.k", r"write C\(k\)"),
        ("ib2.k", r"C\(k, Treatment\(2\)\)"),
        ("L.x", "lags option"),
        ("c.x#c.x", r"I\(x\*\*2\)"),
        ("ns(x, 3)", r"cr\(x"),
        ("x > 2", r"inside I\(\)"),
        ("log(x.missing)", "missing"),
        ("log(IQ.verb)", "no column 'IQ.verb'"),
        ("I(2 * k %% 3)", "brackets"),
        ("I(k & d)", "need comparisons"),
        ("cut(x, c(0, 2))", "no category"),
        ("mean(x)", "a value for each row"),
        ("x.cumsum()", "order of the rows"),
        ("relevel(g, 'e')", "not among the levels"),
        ("np.maximum(x, z, k)", "takes only 2"),
        ("x z", "operator is missing"),
        ("x +", "Cannot read"),
    ],
)
def test_other_spellings_get_a_pointer(side, message):
    with pytest.raises(bd.InputError, match=message):
        matrix(side)


@pytest.mark.parametrize(
    "term",
    [
        "I(x - x.mean())",
        "I(x / np.std(x))",
        "I(x > median(x))",
        "I(x - x[d == 1].max())",
        "scale(x)",
    ],
)
def test_a_summary_of_a_column_is_frozen_at_the_fit(term):
    fitted = matrix(f"z + {term}")
    low = FRAME[FRAME["x"] < 1.8]
    np.testing.assert_allclose(fitted.evaluate(low), fitted.values[low.index])
    np.testing.assert_allclose(fitted.evaluate(low, refit=True), matrix(f"z + {term}", low).values)
    assert "x" in fitted.summarised and "z" not in fitted.summarised


@pytest.mark.parametrize("term", ["x.rank()", "x.groupby(g).transform('mean')", "own(x)"])
def test_what_cannot_be_frozen_is_refused_only_at_other_values(term):
    def own(values):
        return values / values.max()

    side = f"z + {term}"
    fitted = select_rows(FRAME, WarningLog(), formulas=[side]).matrix(side)
    np.testing.assert_allclose(fitted.evaluate(FRAME.assign(z=0.0))[:, 2], fitted.values[:, 2])
    with pytest.raises(bd.InputError, match="reads other rows"):
        fitted.evaluate(FRAME.assign(x=X + 1))


@pytest.mark.parametrize(
    ("side", "other"),
    [
        ("d", {"d": FRAME["d"].astype("category")}),
        ("I(x) + d", {"d": FRAME["d"].astype("category")}),
        ("g", {"g": K}),
        ("g", {"g": FRAME["g"].replace("a", "e")}),
        ("C(k)", {"k": K.astype(str)}),
    ],
)
def test_another_table_must_have_the_same_types_and_levels(side, other):
    with pytest.raises(bd.InputError, match="in both tables"):
        matrix(side).evaluate(FRAME.assign(**other))


@pytest.mark.parametrize(
    "coded", ["C(k, contr.treatment(1))", "C(k, Treatment(reference=1))", "relevel(factor(k), 1)"]
)
def test_an_event_study_leaves_out_the_named_period(coded):
    data = event_study()
    dummies = " + ".join(f"I(treated * (k == {k}))" for k in (0, 2, 3))
    for fit in (
        lambda terms: bd.iv(f"y ~ {terms} | id + k | x ~ z", data),
        lambda terms: bd.afd(f"y > 0 ~ C(k) + {terms}", data, unit="id", order=1),
        lambda terms: bd.orthogonal_panel(
            f"y ~ C(k) + {terms}", data, unit="id", family="gaussian"
        ),
    ):
        got = fit(f"treated:{coded}").params.filter(like="treated")
        assert [name[-3:] for name in got.index] == ["[0]", "[2]", "[3]"]
        np.testing.assert_allclose(got, fit(dummies).params.filter(like="treated"), rtol=1e-4)


def test_a_reference_that_nothing_leaves_out_warns():
    data = event_study()
    with pytest.warns(bd.DataWarning, match="has no effect.*add 'x' as a term"):
        got = bd.lmm("y ~ x:C(k, Treatment(1)) + (1 | id)", data)
    np.testing.assert_allclose(got.params, bd.lmm("y ~ x:C(k) + (1 | id)", data).params)
    assert len(bd.lmm("y ~ C(k, Treatment(1)) / x + (1 | id)", data).params) == 8


@pytest.mark.parametrize(
    ("side", "message"),
    [("x + d - z", "does not subtract"), ("x * z - x:d", "spelling"), ("x %in% g", "R does not")],
)
def test_a_doubtful_formula_keeps_formulaics_terms(side, message):
    with pytest.warns(bd.DataWarning, match=message):
        got = matrix(side)
    assert got.names == tuple(formulaic.model_matrix(side, FRAME).columns)


@pytest.mark.parametrize("term", ["I(x.groupby(g).cummax())", "C(d.groupby(g).cummax())"])
def test_a_term_that_depends_on_row_order_takes_the_tables(term):
    sample = select_rows(FRAME, WarningLog(), formulas=[term]).sorted("g")
    with pytest.warns(bd.DataWarning, match="in the table's order"):
        got = sample.matrix(term)
    expected = formulaic.model_matrix(term, FRAME).to_numpy(float)[sample.rows]
    np.testing.assert_array_equal(got.values, expected)
    np.testing.assert_array_equal(got.evaluate(sample.frame), expected)
    with pytest.raises(bd.InputError, match="reads other rows"):
        got.evaluate(sample.frame.iloc[:9], refit=True)


def test_in_a_panel_it_takes_the_order_of_the_periods():
    data = event_study().assign(record=lambda t: t["x"].groupby(t["id"]).cummax())
    options = {"unit": "id", "time": "k", "family": "gaussian"}
    with pytest.warns(bd.DataWarning, match="sorted by unit and time"):
        got = bd.orthogonal_panel("y ~ x.groupby(id).cummax()", data.iloc[::-1], **options)
    np.testing.assert_allclose(
        got.params, bd.orthogonal_panel("y ~ record", data, **options).params
    )


@pytest.mark.parametrize("labels", [["0", "1", "2", "3+"], ["K", "1", "2", "3"]])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_labels_that_resemble_numbers_are_categories(labels, dtype):
    data = pd.DataFrame({"n": pd.Series(np.array(labels)[K], dtype=dtype)})
    assert len(matrix("n", data).names) == 4


def test_the_terms_are_counted_exactly_before_they_are_built():
    for side in ("g * C(k) + x:g", "g:C(k):C(d)", "poly(x, 3):g + z", "x + z"):
        count = len(matrix(side).names) - 1
        matrix(side, max_terms=count)
        with pytest.raises(bd.InputError, match=f"terms is {count}, and the limit"):
            matrix(side, max_terms=count - 1)


def test_estimators_share_these_rules():
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"id": np.repeat(np.arange(150), 4), "x": rng.normal(2, 1, 600)})
    data["z"] = data["x"] + rng.normal(size=600)
    data["before"] = rng.normal(size=600)
    data["gain"] = data["x"] + np.repeat(rng.normal(size=150), 4) + rng.normal(size=600)
    data["after"] = data["before"] + data["gain"]
    for fit in (
        lambda left: bd.lmm(f"{left} ~ x + (1 | id)", data),
        lambda left: bd.iv(f"{left} ~ [x ~ z]", data),
        lambda left: bd.orthogonal_panel(f"{left} ~ x", data, unit="id", family="gaussian"),
    ):
        np.testing.assert_allclose(fit("after - before").params, fit("gain").params, rtol=1e-6)
    effects = [
        bd.afd(f"gain > 2 ~ {term}", data, unit="id").average_effects().params.iloc[0]
        for term in ("x", "I(x - x.mean())")
    ]
    assert effects[1] == pytest.approx(effects[0], rel=1e-5)
