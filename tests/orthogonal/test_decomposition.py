import numpy as np
import pandas as pd
import pytest

import bayesdebias as bd
from bayesdebias.orthogonal.decomposition import two_way as _two_way

from . import designs

DATA = designs.labour_market(workers=120, firms=15)
EFFECTS = ["worker", "firm"]


def dense_twin(data, regressors):
    """Propositions 1 and 2 with explicit matrices; the covariance before its floor at zero."""
    dummies = [pd.get_dummies(data[name], dtype=float).to_numpy() for name in EFFECTS]
    x = np.hstack([*dummies, data[regressors].to_numpy()])
    solve, y, n = np.linalg.pinv(x, rcond=1e-10), data["y"].to_numpy(), len(data)
    parts = np.split(solve, np.cumsum([d.shape[1] for d in dummies]))
    a, b = (d @ part - (d @ part).mean(axis=0) for d, part in zip(dummies, parts, strict=False))
    forms = [a.T @ a / n, b.T @ b / n, (a.T @ b + b.T @ a) / (2 * n)]
    residual = np.eye(n) - x @ solve
    residual /= np.trace(residual)
    variance = y @ residual @ y
    corrected = [form - np.trace(form) * residual for form in forms] + [residual]
    fitted = x @ solve @ y
    cov = [
        [
            4 * variance * (fitted @ c @ d @ fitted - variance * np.sum(p * q))
            + 2 * variance**2 * np.sum(c * d)
            for d, q in zip(corrected, [*forms, 0], strict=True)
        ]
        for c, p in zip(corrected, [*forms, 0], strict=True)
    ]
    estimates = [y @ form @ y for form in corrected]
    slope_errors = np.sqrt(variance * (parts[2] ** 2).sum(axis=1))
    return [y @ form @ y for form in forms], [*estimates, *(parts[2] @ y)], cov, slope_errors


@pytest.mark.parametrize("regressors", [[], ["x"]])
def test_matches_dense_matrices(regressors):
    data = DATA.assign(y=DATA["y"] + 6 * DATA["psi"] + 3 * DATA["alpha"])
    naive, corrected, cov, slope_errors = dense_twin(data, regressors)
    found = bd.variance_decomposition(
        f"y ~ {' + '.join(['1', *regressors])}", data, effects=EFFECTS
    )
    assert list(found.params.index[:4]) == ["var_worker", "var_firm", "cov_worker_firm", "sigma2"]
    np.testing.assert_allclose(found.plug_in.params[:3], naive, rtol=1e-9)
    np.testing.assert_allclose(found.params, corrected, rtol=1e-9)
    np.testing.assert_allclose(found.cov.iloc[:4, :4], cov, rtol=1e-6)
    np.testing.assert_allclose(found.std_errors[4:], slope_errors, rtol=1e-9)


def test_the_order_of_the_effects_only_reorders_the_terms():
    found = bd.variance_decomposition("y ~ x", DATA, effects=EFFECTS)
    swapped = bd.variance_decomposition("y ~ x", DATA, effects=EFFECTS[::-1])
    np.testing.assert_allclose(swapped.tidy().iloc[[1, 0, 2, 3, 4], 1:], found.tidy().iloc[:, 1:])


def test_simulated_traces_are_near_the_exact_ones():
    data = designs.labour_market(workers=3000, firms=200)
    exact = bd.variance_decomposition("y ~ x", data, effects=EFFECTS)
    found = bd.variance_decomposition("y ~ x", data, effects=EFFECTS, draws=100)
    noise = found.diagnostics["simulation_error"]
    assert (abs(found.params - exact.params)[:3] < 3.5 * noise).all()
    assert (noise < 0.1 * exact.std_errors[:3]).all()
    np.testing.assert_allclose(found.std_errors, exact.std_errors, rtol=0.03)
    truth = np.cov(data["alpha"], data["psi"], ddof=0)[[0, 1, 0], [0, 1, 1]]
    assert (abs(exact.params[:3] - truth) < 3 * exact.std_errors[:3]).all()
    assert (abs(exact.plug_in.params[:3] - truth) > 3 * exact.std_errors[:3]).any()


@pytest.mark.parametrize("iterations", [2, 1000])
def test_iterative_and_direct_sparse_solvers_agree(monkeypatch, iterations):
    expected = bd.variance_decomposition("y ~ x", DATA, effects=EFFECTS, draws=20)
    monkeypatch.setattr(_two_way, "MAX_EXACT", 1)
    monkeypatch.setattr(_two_way, "_CG_ITERATIONS", iterations)
    found = bd.variance_decomposition("y ~ x", DATA, effects=EFFECTS, draws=20)
    np.testing.assert_allclose(found.params, expected.params, rtol=1e-8)


def test_only_the_largest_connected_set_is_used():
    island = DATA.head(40).assign(worker=lambda d: d["worker"] - 500, firm=lambda d: -1 - d["firm"])
    with pytest.warns(bd.DataWarning, match="Dropped 40 of 520 rows outside"):
        found = bd.variance_decomposition("y ~ 1", pd.concat([island, DATA]), effects=EFFECTS)
    expected = bd.variance_decomposition("y ~ 1", DATA, effects=EFFECTS)
    pd.testing.assert_frame_equal(found.tidy(), expected.tidy())
    assert (found.nobs, found.diagnostics["n_dropped"]) == (480, 40)


def test_a_negative_variance_is_reported_as_it_is():
    noise = np.random.default_rng(1).normal(size=len(DATA))
    noise -= pd.Series(noise).groupby(DATA["firm"]).transform("mean")
    with pytest.warns(bd.InferenceWarning, match="var_firm is negative"):
        found = bd.variance_decomposition(
            "y ~ 1", DATA.assign(y=DATA["alpha"] + noise), effects=EFFECTS
        )
    assert found.params["var_firm"] < 0 < found.std_errors["var_firm"]


def test_designs_that_say_nothing_are_refused():
    with pytest.raises(bd.IdentificationError, match="movers"):
        bd.variance_decomposition("y ~ 1", DATA.assign(firm=DATA["worker"] // 9), effects=EFFECTS)
    with pytest.raises(bd.IdentificationError, match="exactly"):
        bd.variance_decomposition("psi ~ 1", DATA, effects=EFFECTS)
    with pytest.raises(bd.InputError, match="two different columns"):
        bd.variance_decomposition("y ~ 1", DATA, effects="worker")
