import networkx as nx
import numpy as np
import pandas as pd
import pytest

import bayesdebias as bd
from bayesdebias.orthogonal.decomposition import two_way
from bayesdebias.orthogonal.decomposition.connected import largest_connected_set, leave_out_set
from models.designs.orthogonal import wages

from . import designs

DATA = designs.labour_market(workers=120, firms=15)
EFFECTS = ["worker", "firm"]
ERRORS = ["spells", "heteroskedastic", "homoskedastic"]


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
        f"y ~ {' + '.join(['1', *regressors])}", data, effects=EFFECTS, errors="homoskedastic"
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


@pytest.mark.parametrize("errors", ERRORS)
def test_simulated_traces_are_near_the_exact_ones(errors):
    data = designs.labour_market(workers=3000, firms=200)
    exact = bd.variance_decomposition("y ~ x", data, effects=EFFECTS, errors=errors)
    found = bd.variance_decomposition("y ~ x", data, effects=EFFECTS, errors=errors, draws=100)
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
    monkeypatch.setattr(two_way, "MAX_EXACT", 1)
    monkeypatch.setattr(two_way, "_CG_ITERATIONS", iterations)
    found = bd.variance_decomposition("y ~ x", DATA, effects=EFFECTS, draws=20)
    np.testing.assert_allclose(found.params, expected.params, rtol=1e-6)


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
            "y ~ 1", DATA.assign(y=DATA["alpha"] + noise), effects=EFFECTS, errors="homoskedastic"
        )
    assert found.params["var_firm"] < 0 < found.std_errors["var_firm"]


def test_designs_that_say_nothing_are_refused():
    with pytest.raises(bd.IdentificationError, match="movers"):
        bd.variance_decomposition("y ~ 1", DATA.assign(firm=DATA["worker"] // 9), effects=EFFECTS)
    with pytest.raises(bd.IdentificationError, match="perfectly"):
        bd.variance_decomposition("psi ~ 1", DATA, effects=EFFECTS)
    with pytest.raises(bd.InputError, match="two different columns"):
        bd.variance_decomposition("y ~ 1", DATA, effects="worker")
    with pytest.raises(bd.InputError, match="Did you mean 'spells'"):
        bd.variance_decomposition("y ~ 1", DATA, effects=EFFECTS, errors="spell")


def leave_out_twin(data, whole_matches):
    """Refit without each match or row in turn. A stayer's match is left out row by row."""
    dummies = [pd.get_dummies(data[name], dtype=float).to_numpy() for name in EFFECTS]
    x, y, n = np.hstack(dummies), (data["y"] - data["y"].mean()).to_numpy(), len(data)
    parts = np.split(np.linalg.pinv(x, rcond=1e-10), [dummies[0].shape[1]])
    a, b = (d @ part - (d @ part).mean(axis=0) for d, part in zip(dummies, parts, strict=True))
    forms = np.array([a.T @ a, b.T @ b, (a.T @ b + b.T @ a) / 2]) / n
    moves = data.groupby("worker")["firm"].transform("nunique") > 1
    cells = np.where(moves & whole_matches, data.groupby(EFFECTS).ngroup(), -1 - np.arange(n))
    estimates = forms @ y @ y
    for cell in np.unique(cells):
        out = cells == cell
        errors = y[out] - x[out] @ np.linalg.lstsq(x[~out], y[~out])[0]
        estimates -= forms[:, out][:, :, out] @ errors @ y[out]
    return estimates


@pytest.mark.parametrize("errors", ERRORS[:2])
def test_leave_out_equals_refitting_without_each_cell(errors):
    data = designs.labour_market(workers=45, firms=6, seed=1).drop(index=[1, 6, 7, 30])
    found = bd.variance_decomposition("y ~ 1", data, effects=EFFECTS, errors=errors)
    assert found.diagnostics["errors"] == errors
    np.testing.assert_allclose(found.params[:3], leave_out_twin(data, errors == "spells"), 1e-9)


def test_the_leave_out_set_is_what_deleting_bridges_leaves():
    for seed in range(5):
        data = designs.labour_market(workers=150, firms=50, periods=3, seed=seed)
        data = data.sample(frac=0.8, random_state=seed)
        data = data[largest_connected_set(*data[EFFECTS].to_numpy().T)[0]]
        expected = data[data.duplicated("worker", keep=False)]
        while True:
            graph = nx.Graph(list(zip(expected["worker"], -1 - expected["firm"], strict=True)))
            sets = (expected[expected["worker"].isin(s)] for s in nx.connected_components(graph))
            expected = max(sets, key=len)
            critical = [max(link) for link in nx.bridges(graph) if graph.degree[max(link)] > 1]
            if not expected["worker"].isin(critical).any():
                break
            expected = expected[~expected["worker"].isin(critical)]
        kept = leave_out_set(*data[EFFECTS].to_numpy().T, whole_matches=True)
        assert 0 < kept.sum() < len(data)
        assert list(data.index[kept]) == list(expected.index)


def test_rows_that_cannot_be_left_out_are_dropped_with_a_warning():
    extra = pd.DataFrame({"worker": [900, 901, 901], "firm": [0, 0, 99], "y": 1.0})
    with pytest.warns(bd.DataWarning, match="Dropped 3 of 483 rows outside the leave-one-out"):
        found = bd.variance_decomposition("y ~ 1", pd.concat([DATA, extra]), effects=EFFECTS)
    expected = bd.variance_decomposition("y ~ 1", DATA, effects=EFFECTS)
    pd.testing.assert_frame_equal(found.tidy(), expected.tidy())


@pytest.mark.parametrize(("rows", "fallback"), [(2, "heteroskedastic"), (1, "homoskedastic")])
def test_a_chain_of_firms_falls_back(rows, fallback):
    movers = [(w, w + step) for w in range(8) for step in (0, 1)] * rows
    stayers = [(10 + w, w % 9) for w in range(27)] * 3
    data = pd.DataFrame(movers + stayers, columns=EFFECTS)
    data["y"] = data["firm"] + data["worker"] + np.random.default_rng(0).normal(size=len(data))
    with pytest.warns(bd.InferenceWarning, match=f"falls back on errors='{fallback}'"):
        found = bd.variance_decomposition("y ~ 1", data, effects=EFFECTS)
    expected = bd.variance_decomposition("y ~ 1", data, effects=EFFECTS, errors=fallback)
    pd.testing.assert_frame_equal(found.tidy(), expected.tidy())


def test_shocks_to_a_match_bias_only_the_row_based_corrections():
    data = designs.labour_market(workers=4000, firms=400)
    match = data.groupby(EFFECTS).ngroup()
    data["y"] += 2.5 * np.random.default_rng(1).normal(size=match.max() + 1)[match]
    truth = np.cov(data["alpha"], data["psi"], ddof=0)[1, ::-1]

    def distance(data, truth, **options):
        found = bd.variance_decomposition("y ~ x", data, effects=EFFECTS, **options)
        return abs(found.params[:3][-len(truth) :] - truth) / found.std_errors[:3][-len(truth) :]

    with pytest.warns(bd.InferenceWarning, match="var_worker is too large"):
        assert distance(data, truth).max() < 3
    assert distance(data, truth, errors="heteroskedastic").min() > 3.5
    movers = data[data.groupby("worker")["firm"].transform("nunique") > 1]
    truth = np.cov(movers["alpha"], movers["psi"], ddof=0)[[0, 1, 0], [0, 1, 1]]
    assert distance(movers, truth).max() < 3


@pytest.mark.parametrize("terms", ["age + C(year)", "C(year) + x + age"])
def test_age_beside_years_is_not_identified(terms):
    data = DATA.assign(year=DATA.index % 4, age=DATA.index % 4 + DATA["worker"] % 30)
    with pytest.warns(bd.DataWarning), pytest.warns(bd.InferenceWarning, match="not identified"):
        found = bd.variance_decomposition(f"y ~ {terms}", data, effects=EFFECTS[::-1])
    assert list(found.std_errors.isna()[:4]) == [False, True, True, False]
    assert "'x'" not in found.diagnostics["warnings"][-1]
    remedied = bd.variance_decomposition("y ~ C(year) + I((age - 20)**2)", data, effects=EFFECTS)
    assert remedied.std_errors.notna().all()


def test_an_id_may_be_several_columns():
    data = DATA.assign(region=DATA["firm"] // 5, plant=DATA["firm"] % 5)
    found = bd.variance_decomposition("y ~ 1", data, effects=["worker", ["region", "plant"]])
    expected = bd.variance_decomposition("y ~ 1", DATA, effects=EFFECTS)
    np.testing.assert_allclose(found.params, expected.params)


@pytest.mark.parametrize("errors", ["spells", "homoskedastic"])
def test_check_simulates_at_the_corrected_estimates(errors):
    data = designs.labour_market(workers=500, firms=40)
    found = bd.variance_decomposition("y ~ x", data, effects=EFFECTS, errors=errors)
    table = found.check(40)
    np.testing.assert_allclose(table["truth"].drop("sigma2"), found.params.drop("sigma2"))
    assert (table["bias"].abs() < 3.5 * table["bias_mc"]).all()
    assert table["coverage"].min() > 0.85 > 0.2 > table["plug_in_coverage"]["var_worker"]


def test_standard_errors_match_the_spread_on_a_sparse_network():
    found = bd.variance_decomposition(
        "y ~ 1", wages("unequal", 0.0, np.random.default_rng(0)), effects=["id", "firm"]
    )
    table = found.check(60)
    np.testing.assert_allclose(table["mean_std_error"], table["spread"], rtol=0.25)
    # The movers' errors are larger here, which must not be simulated as persistence.
    assert abs(table["bias"]["var_id"]) < 0.6 * table["spread"]["var_id"]
    assert table["coverage"].min() > 0.85


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("periods", [2, 6])
@pytest.mark.parametrize("effects", [EFFECTS, EFFECTS[::-1]])
def test_intervals_allow_for_errors_that_last_through_a_stayers_match(periods, effects):
    rng = np.random.default_rng(0)
    worker = np.repeat(np.arange(6000), periods)
    moved = (worker < 3000) & (np.arange(len(worker)) % periods >= periods // 2)
    match = 2 * worker + moved
    firm = rng.integers(50, size=12_000)[match]
    match = np.unique(worker * 50 + firm, return_inverse=True)[1]
    alpha = rng.normal(0, 0.4, 6000)[worker]
    errors = rng.normal(0, 0.2, match.max() + 1)[match] + rng.normal(0, 0.2, len(worker))
    data = pd.DataFrame({"worker": worker, "firm": firm, "y": alpha + firm / 100 + errors})
    found = bd.variance_decomposition("y ~ 1", data, effects=effects)
    for term, truth in {"var_worker": alpha.var(), "sigma2": 0.08}.items():
        lower, upper = found.conf_int().loc[term]
        assert abs(found.params[term] - truth) > 4 * found.std_errors[term]
        assert lower < truth < upper < lower + 0.04
