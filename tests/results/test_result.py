import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import bayesdebias as bd
from bayesdebias.bayes._runtime import import_arviz
from bayesdebias.results._about import About

HOSTILE = ["=1+1", "a_b & 5% <b>x</b> | $y$", "[c]\\d", "I(x / 2)", "chain"]


def make(terms, params, cov, **more):
    about = About("An estimator", "robust <i>", outcome="y", n_dropped=2, warnings=["Look <out>."])
    return bd.Result(terms, params, cov, nobs=100, about=about, **more)


@pytest.fixture(scope="module")
def peer(wagepan):
    return smf.logit("union ~ married + lwage + C(year)", wagepan).fit(disp=0)


@pytest.fixture(scope="module")
def fit(peer):
    return make(peer.params.index, peer.params, peer.cov_params())


@pytest.fixture(scope="module")
def hostile():
    return make(HOSTILE, [-1.0, 2e-9, 3e9, 0, 1], np.eye(5))


def test_tables_match_statsmodels(fit, peer):
    np.testing.assert_allclose(fit.std_errors, peer.bse)
    np.testing.assert_allclose(fit.pvalues, peer.pvalues)
    np.testing.assert_allclose(fit.conf_int(0.9), peer.conf_int(0.1))
    assert list(fit.tidy()) == ["term", "estimate", "std_error", "p_value", "lower", "upper"]
    with pytest.raises(bd.InputError, match="between 0 and 1"):
        fit.conf_int(95)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (["married", "lwage"], "married = 0, lwage = 0"),
        ("married = 2 * lwage, lwage = 0.5", "married = 2 * lwage, lwage = 0.5"),
        ({"married": 0.3}, "married = 0.3"),
        ("C(year)", np.eye(10)[1:8]),
        (np.eye(10)[8:], np.eye(10)[8:]),
    ],
)
def test_wald_test_matches_statsmodels(fit, peer, ours, theirs):
    test, expected = fit.wald_test(ours), peer.wald_test(theirs, scalar=True)
    assert (test.statistic, test.pvalue) == pytest.approx((expected.statistic, expected.pvalue))


def test_wald_test_refuses_what_it_cannot_test(fit):
    with pytest.raises(bd.InputError, match="Did you mean 'married'"):
        fit.wald_test("maried = 0")
    with pytest.raises(bd.InputError, match="repeat"):
        fit.wald_test(["married", "married"])


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_delta_method_matches_the_closed_form_in_any_units(scale):
    cov = np.array([[0.04, 0.01], [0.01, 0.09]])
    units = np.array([scale, 1.0])
    ratio = make("ab", [2, 3] * units, cov * np.outer(units, units)).transform(
        lambda p: {"ratio": p["b"] / p["a"]}
    )
    gradient = np.array([-3 / 4, 1 / 2])
    assert ratio.std_errors["ratio"] * scale == pytest.approx((gradient @ cov @ gradient) ** 0.5)


def test_transform_by_draws_maps_the_quantiles(fit):
    odds = fit.transform(lambda p: np.exp(p["lwage"]), method="draws", name="odds")
    limits = np.exp(fit.conf_int().loc["lwage"])
    np.testing.assert_allclose(odds.conf_int().loc["odds"], limits, rtol=0.02)
    with pytest.raises(bd.InputError, match="Did you mean 'lwage'"):
        fit.transform(lambda p: p["lwag"])
    with pytest.raises(bd.InputError, match="undefined at"):
        fit.transform(lambda p: np.log(p["lwage"] - fit.params["lwage"] + 0.01), method="draws")


def test_a_term_without_a_variance_does_not_spoil_the_others():
    fit = make("ab", [1, 2], [[0.25, np.nan], [np.nan, np.nan]])
    errors = fit.transform(lambda p: {"one": 2 * p["a"], "both": p["a"] + p["b"]}).std_errors
    assert errors["one"] == pytest.approx(1.0)
    assert np.isnan(errors["both"])
    assert fit.wald_test("a").statistic == pytest.approx(4.0)
    assert list(fit.to_arviz().posterior.data_vars) == ["a"]


def test_quantile_p_values_agree_with_the_intervals():
    draws = np.random.default_rng(0).exponential(size=(4000, 1)) - 0.02
    fit = make("a", [1], [[1]], draws=draws, quantile_intervals=True)
    p = fit.pvalues["a"]
    assert fit.conf_int(1 - 0.9 * p)["lower"]["a"] < 0 < fit.conf_int(1 - 1.1 * p)["lower"]["a"]


def test_a_result_cannot_be_changed(fit):
    before = fit.summary()
    with pytest.raises(AttributeError):
        fit.params = None
    params, cov = fit.params, fit.cov
    params.iloc[0] = cov.iloc[0, 0] = 0
    fit.diagnostics["warnings"].clear()
    assert fit.summary() == before == pickle.loads(pickle.dumps(fit)).summary()


def test_a_failed_fit_is_never_a_result():
    with pytest.raises(bd.ConvergenceError, match="'b'"):
        make("ab", [1, np.nan], np.eye(2))


def test_draws_follow_the_covariance_and_say_what_they_are(fit):
    draws = fit.draws
    assert dict(draws.sizes) == {"chain": 4, "draw": 1000}
    assert "not a posterior" in draws.attrs["description"]
    np.testing.assert_allclose(draws.to_dataframe().std(), fit.std_errors, rtol=0.05)


@pytest.mark.parametrize("name", ["fit", "hostile"])
def test_arviz_accepts_the_draws(name, request):
    az, fit = import_arviz(), request.getfixturevalue(name)
    if name == "hostile":  # ArviZ hands names to matplotlib as they are
        fit = fit.transform(lambda p: p[["I(x / 2)", "chain"]])
    table = az.summary(fit.to_arviz(), round_to="none")
    np.testing.assert_allclose(table["sd"].astype(float), fit.std_errors, rtol=0.05)
    assert az.plot_forest(fit.to_arviz(), combined=True) is not None


def test_summary_names_the_estimator_errors_rows_and_warnings(hostile):
    summary = hostile.summary()
    for text in ("An estimator", "robust <i>", "2 dropped", "Look <out>.", "2.00e-09", *HOSTILE):
        assert text in summary
    page = summary._repr_html_()
    assert "&lt;b&gt;x" in page
    assert not any(tag in page for tag in ("<b>", "<i>", "<out>"))


def test_coefficient_plot(hostile):
    ax = hostile.plot(terms=HOSTILE[:2])
    ax.figure.canvas.draw()
    assert list(ax.lines[-1].get_xdata()) == [-1.0, 2e-9]
    with pytest.raises(bd.InputError, match="Did you mean 'coefficients'"):
        hostile.plot("coeficients")
    with pytest.raises(bd.InputError, match="Did you mean 'level'"):
        hostile.plot(levl=0.9)


def test_user_text_stays_text_in_every_table(hostile, tmp_path):
    latex = hostile.to_latex(tmp_path / "t.tex")
    assert r"a\_b \& 5\% \textless{}b\textgreater{}x" in latex
    assert r"{[}c{]}\textbackslash{}d & $3.0 \times 10^{9}$" in latex
    assert (tmp_path / "t.tex").read_text() == latex
    assert r"| a\_b &amp; 5% &lt;b&gt;x&lt;/b&gt; \| \$y\$ |" in hostile.to_markdown()
    assert "<b>" not in hostile.to_html()
    table = pd.read_csv(io.StringIO(hostile.to_csv()))
    assert list(table["term"]) == ["'=1+1", *HOSTILE[1:]]
    assert list(table["std_error"]) == list(hostile.std_errors)
    assert table["estimate"][0] == -1.0


def test_maketables_puts_fits_side_by_side(fit, peer):
    import maketables

    other = make(["lwage"], [0.777], [[0.01]])
    latex = maketables.ETable([fit, other]).make(type="tex")
    for number in (f"{peer.params['lwage']:.3f}", f"{peer.bse['lwage']:.3f}", "0.777", "100"):
        assert number in latex
    assert not hasattr(fit, "bse")
