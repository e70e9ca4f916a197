"""What a fit offers beyond its coefficients."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import linalg

import bayesdebias as bd
from bayesdebias.network.algebra import dense_blocks
from bayesdebias.network.estimator import model
from tests.network.designs import assert_same, fit, quiet_fit, simulate
from tests.network.twin import adjacency
from tests.results.compare import assert_same_result

DATA, W, M = simulate(groups=6, size=(10, 40), isolates=0.1, normalize=False, alpha=-0.2, tau=0.1)
W_DENSE, M_DENSE = (adjacency(edges, DATA["id"], normalize=False) for edges in (W, M))


@pytest.fixture(scope="module")
def result():
    return fit(DATA, W, M, normalize=False, contextual=["x1"])


def test_terms_come_in_order(result):
    assert list(result.params.index) == ["alpha", "tau", "x1", "x2", "peer_x1"]
    plain = fit(DATA, W, False, group=None, robust=False)
    assert list(plain.params.index) == [
        *("alpha", "Intercept", "x1", "x2", "peer_x1", "peer_x2", "sigma2")
    ]
    assert plain.group_effects.empty and np.isnan(plain.pvalues["sigma2"])


def test_impacts_match_the_dense_reduced_form(result):
    def effects(params):
        made = {}
        for name in ("x1", "x2"):
            own = params[name] * np.eye(len(DATA)) + params.get(f"peer_{name}", 0) * W_DENSE
            s = linalg.expm(-params["alpha"] * W_DENSE) @ own / len(DATA)
            parts = {"direct": s.trace(), "indirect": s.sum() - s.trace(), "total": s.sum()}
            made |= {f"{kind}_{name}": value for kind, value in parts.items()}
        return made

    assert_same(result.impacts(), result.transform(effects))


def test_with_normalised_rows_the_total_impact_has_a_closed_form():
    normalised = fit(*simulate())
    total = normalised.transform(lambda p: np.exp(-p["alpha"]) * (p["x1"] + p["peer_x1"]))
    row = normalised.impacts().tidy().set_index("term").loc["total_x1"]
    np.testing.assert_allclose(row, total.tidy().set_index("term").iloc[0], rtol=1e-6)


def test_the_random_trace_of_a_large_network_is_close(monkeypatch):
    data, w, _ = simulate(groups=1, size=900, same_network=True, alpha=-1.5)
    rng = np.random.default_rng(0)
    w["target"] = (w["source"] + rng.integers(1, 900, len(w))) % 900
    w.loc[len(w)] = [w["target"][0], w["source"][0]]
    data["y"] = linalg.expm(1.5 * adjacency(w, data["id"])) @ (data["x1"] + rng.normal(size=900))
    exact = fit(data, w, False).impacts()
    monkeypatch.setattr(dense_blocks, "_EXACT_CELLS", 0)
    estimated = fit(data, w, False).impacts()
    assert "random trace" in estimated.summary() and "random" not in exact.summary()
    assert 0 < (abs(estimated.params - exact.params) / exact.std_errors).max() < 0.05


def test_impacts_need_regressors():
    with pytest.raises(bd.BayesDebiasError, match="no regressors"):
        fit(DATA, W, False, formula="y ~ 1").impacts()


def test_group_effects_residuals_and_fit_follow_their_definitions(result):
    p, y = result.params, DATA["y"].to_numpy()
    e = linalg.expm(p["tau"] * M_DENSE)
    mean = p["x1"] * DATA["x1"] + p["x2"] * DATA["x2"] + p["peer_x1"] * W_DENSE @ DATA["x1"]
    r = e @ (linalg.expm(p["alpha"] * W_DENSE) @ y - mean)
    c = e @ np.eye(6)[DATA["group"]]
    effects = np.linalg.lstsq(c, r)[0]
    v = r - c @ effects
    np.testing.assert_allclose(result.group_effects.loc[range(6)], effects)
    np.testing.assert_allclose(result.residuals.loc[DATA["id"]], v, atol=1e-10)
    assert result.pseudo_r2 == pytest.approx(1 - v @ v / np.sum((y - y.mean()) ** 2))


def test_the_summary_explains_the_sign_and_gives_the_sum(result):
    text, alpha = " ".join(result.summary().split()), result.params["alpha"]
    assert "A negative alpha is a positive peer effect" in text
    assert f"1 - exp(alpha) {1 - np.exp(alpha):.4f}" in text
    total = result.transform(lambda p: p["alpha"] + p["tau"])
    assert f"alpha + tau {total.params.iloc[0]:.4f} {total.std_errors.iloc[0]:.4f}" in text


def test_the_homoskedastic_root_is_the_top_of_the_plotted_objective():
    # With isolates and unnormalised weights, only the integral term makes this so.
    data, w, m = simulate(groups=40, size=(4, 8), isolates=0.2, normalize=False, tau=0.2)
    result = fit(data, w, m, normalize=False, robust=False)
    top = result.diagnostics["roots"]["objective"][0]
    assert -0.5 < float(result._extra("surface")["objective"].max()) - top < 0.01
    ax = result.plot("objective")
    innermost = ax.collections[0].get_paths()[-1].vertices
    centre = (innermost.min(axis=0) + innermost.max(axis=0)) / 2
    assert (abs(centre - result.params[:2]) < 0.15 * result.std_errors[:2]).all()


def test_the_plot_marks_every_close_root():
    data, w, _ = simulate(groups=30, same_network=True, peer_beta=(0.6, 0.3))
    result = quiet_fit(data, w)
    marks = {line.get_label(): line.get_xydata()[0] for line in result.plot("objective").lines}
    roots = result.diagnostics["roots"][["alpha", "tau"]]
    np.testing.assert_array_equal([marks["Estimate"], marks["Other root"]], roots)


def test_without_tau_the_plot_is_a_curve_on_the_given_axes():
    result, (_, ax) = fit(DATA, W, False, group=None, robust=False), plt.subplots()
    assert result.plot("objective", ax=ax) is ax
    alphas, values = ax.lines[0].get_data()
    assert alphas[values.argmax()] == pytest.approx(result.params["alpha"], abs=1e-3)


@pytest.mark.parametrize("options", [{}, {"group": None, "error_network": False}], ids=str)
def test_a_loaded_result_keeps_everything(options, tmp_path):
    saved = quiet_fit(DATA.astype({"id": str}), W, **options)
    saved.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    assert_same_result(loaded, saved)
    assert_same_result(loaded.impacts(), saved.impacts())
    assert_same_result(pickle.loads(pickle.dumps(saved)), saved)
    drawn = (each.plot("objective").lines[0].get_xydata() for each in (loaded, saved))
    np.testing.assert_array_equal(*drawn)


def test_the_paths_for_large_jobs_give_the_same_numbers(result, monkeypatch):
    monkeypatch.setattr(model, "_STORED_CELLS", 0)
    monkeypatch.setattr(dense_blocks, "_CELLS", 1)
    piecewise = fit(DATA, W, M, normalize=False, contextual=["x1"])
    assert_same(piecewise, result)
    assert_same(piecewise.impacts(), result.impacts())
