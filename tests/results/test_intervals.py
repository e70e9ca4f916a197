"""Intervals that invert a test, against Fieller's closed form, and t intervals against SciPy."""

import numpy as np
import pytest
from scipy import stats

import bayesdebias as bd
from bayesdebias.results import About, InvertedTest
from tests.results.compare import assert_same_result

ABOUT = About("Test", "robust")


def fieller(top, bottom):
    """The ratio of two independent estimates with unit variance, and a second, normal term."""

    def statistic(value):
        return (top - value * bottom) / np.sqrt(1 + value**2)

    ratio = top / bottom
    scale = np.sqrt(1 + ratio**2) / bottom
    tests = {"r": InvertedTest.tabulate(statistic, ratio, scale)}
    return bd.Result(
        ["r", "x"], [ratio, 1], np.diag([scale**2, 1]), nobs=9, about=ABOUT, tests=tests
    )


def roots(top, bottom, level=0.95):
    square = stats.chi2.ppf(level, 1)
    return np.sort(np.roots([bottom**2 - square, -2 * top * bottom, top**2 - square]))


@pytest.mark.parametrize("level", [0.5, 0.9, 0.95, 0.99])
def test_limits_are_fiellers_at_any_level_and_after_saving(level, tmp_path):
    fit = fieller(3.0, 4.0)
    fit.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    assert_same_result(loaded, fit)
    np.testing.assert_allclose(loaded.conf_int(level).loc["r"], roots(3, 4, level), atol=1e-3)
    tails = [0.5 - level / 2, 0.5 + level / 2]
    quantiles = loaded.draws["r"].quantile(tails, method="hazen")
    np.testing.assert_allclose(quantiles, roots(3, 4, level), atol=2e-3)


def test_p_values_and_single_tests_follow_the_inverted_test():
    fit = fieller(3.0, 4.0)
    assert fit.pvalues["r"] == pytest.approx(2 * stats.norm.sf(3.0))
    assert fit.wald_test({"r": fit.conf_int().loc["r", "upper"]}).pvalue == pytest.approx(0.05)


def test_strong_identification_gives_the_normal_interval():
    fit = fieller(3000.0, 4000.0)
    gaps = (fit.conf_int().loc["r"] - fit.params["r"]) / fit.std_errors["r"]
    np.testing.assert_allclose(gaps, [-1.96, 1.96], atol=2e-3)
    assert fit.wald_test(["r", "x"]).df == 2


def test_a_set_in_pieces_is_reported_by_its_hull():
    fit = fieller(3.0, 1.0)
    assert list(fit.conf_int().loc["r"]) == [-np.inf, np.inf]
    (_, low), (high, _) = fit._tests["r"].pieces(1.959964)
    np.testing.assert_allclose([low, high], roots(3, 1), atol=0.02)
    assert "in pieces" in fit.summary()
    assert np.isfinite(fit.draws["r"]).all()
    assert np.isfinite(fit.plot().get_xlim()).all()


def test_what_rests_on_a_weak_term_warns_and_nothing_else_does():
    fit = fieller(3.0, 1.0)
    for call in (lambda: fit.wald_test(["r", "x"]), lambda: fit.transform(lambda p: p.sum())):
        with pytest.warns(bd.InferenceWarning, match="'r' only weakly"):
            call()
    assert fit.transform(lambda p: 2 * p["x"]).std_errors.iloc[0] == pytest.approx(2)


def test_a_function_of_a_tested_term_follows_its_test():
    limits = fieller(3.0, 4.0).transform(lambda p: np.exp(p["r"])).conf_int().iloc[0]
    np.testing.assert_allclose(limits, np.exp(roots(3, 4)), rtol=0.01)


def test_a_coarse_table_is_interpolated_and_keeps_within_its_bounds():
    values = np.array([-0.3, 0.1, 0.4, 0.75, 1.2, 1.8, 3.0])
    z = (3 - 4 * values) / np.sqrt(1 + values**2)
    test = InvertedTest.from_table(values, z, 0.75, 0.3, (-5.0, 5.0))
    np.testing.assert_allclose(test.pieces(1.959964)[0], roots(3, 4), atol=0.01)
    assert test.pieces(9.0) == [(-5.0, 5.0)]


def test_an_empty_set_says_so():
    tests = {"r": InvertedTest.tabulate(lambda value: 3 + value**2, 0.0, 1.0)}
    fit = bd.Result(["r"], [0], [[1]], nobs=9, about=ABOUT, tests=tests)
    assert fit.conf_int().isna().all(axis=None)
    assert "is empty" in fit.summary()


def test_degrees_of_freedom_reach_intervals_tests_draws_and_functions(tmp_path):
    made = bd.Result(["a", "b"], [2, 2], np.eye(2), nobs=9, about=ABOUT, dof=[5, np.inf])
    made.save(tmp_path / "fit.nc")
    fit = bd.load(tmp_path / "fit.nc")
    assert_same_result(fit, made)
    expected = [stats.t.interval(0.95, 5, 2), stats.norm.interval(0.95, 2)]
    np.testing.assert_allclose(fit.conf_int(), expected)
    np.testing.assert_allclose(fit.draws["a"].quantile([0.025, 0.975]), expected[0], atol=0.01)
    assert fit.pvalues["a"] == pytest.approx(2 * stats.t.sf(2, 5))
    assert fit.wald_test("a").pvalue == pytest.approx(fit.pvalues["a"])
    assert list(fit.transform(lambda p: [p["a"] + p["b"], p["b"]]).dof) == [5, np.inf]
