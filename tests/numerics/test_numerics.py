import joblib
import numpy as np
import pytest
import statsmodels.api as sm
from linearmodels.iv.covariance import kernel_weight_quadratic_spectral

import bayesdebias as bd
from bayesdebias import numerics
from bayesdebias.numerics._parallel import parallel_map, stream
from bayesdebias.numerics._progress import progress_bar
from bayesdebias.numerics._roots import find_root

RNG = np.random.default_rng(1)
X = RNG.normal(size=(200, 3)) * [1e6, 1, 1e-5]
OLS = sm.OLS(RNG.normal(size=200), X / [1e6, 1, 1e-5]).fit()
SCORES = X * OLS.resid[:, None]
UNITS = np.outer([1e6, 1, 1e-5], [1e6, 1, 1e-5])


def test_sandwiches_match_statsmodels_at_any_scale():
    robust = numerics.sandwich(X.T @ X, numerics.meat(SCORES))
    np.testing.assert_allclose(robust * UNITS, OLS.cov_HC0)
    groups = np.arange(200) % 17
    clustered = numerics.sandwich(X.T @ X, numerics.meat(SCORES, groups))
    expected = sm.stats.sandwich_covariance.cov_cluster(OLS, groups, use_correction=False)
    np.testing.assert_allclose(clustered * UNITS, expected * 17 / 16)


def test_hac_matches_the_double_sum_with_linearmodels_weights():
    weights = kernel_weight_quadratic_spectral(4, 199)
    kernel = weights[np.abs(np.subtract.outer(np.arange(200), np.arange(200)))]
    np.testing.assert_allclose(numerics.hac_meat(SCORES, 4), SCORES.T @ kernel @ SCORES)


def test_a_singular_jacobian_is_refused():
    with pytest.raises(bd.IdentificationError):
        numerics.invert(np.array([[1.0, 2], [2, 4]]))


def test_covariance_root_of_a_singular_matrix():
    cov = np.outer([1e4, 0, 1e-3], [1e4, 0, 1e-3])
    root = numerics.covariance_root(cov)
    np.testing.assert_allclose(root @ root.T, cov)


def test_root_is_found_where_plain_newton_diverges():
    assert find_root(lambda x: np.arctan(x - 1), np.array([6.0])).x == pytest.approx([1])


@pytest.mark.parametrize("equations", [lambda x: np.exp(-x), lambda x: x**2 + 1])
def test_a_fading_or_rootless_moment_is_no_root(equations):
    with pytest.raises(bd.ConvergenceError):
        find_root(equations, np.array([1.0]))


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_parallel_map_keeps_order_and_streams(backend):
    def job(k):
        return stream(3, k).normal()

    with joblib.parallel_config(backend=backend):
        assert parallel_map(job, range(6), n_jobs=2) == [job(k) for k in range(6)]


def test_progress_shows_on_a_terminal_only(monkeypatch, capsys):
    for terminal in ("0", "1"):
        monkeypatch.setenv("TTY_COMPATIBLE", terminal)
        monkeypatch.setenv("TERM", "xterm")
        with progress_bar("Counting", 2, delay=0) as advance:
            advance()
        assert ("Counting" in capsys.readouterr().err) == (terminal == "1")
