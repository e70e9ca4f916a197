"""Every estimator against numbers from outside the package."""

import json
from pathlib import Path

import libpysal
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize

import bayesdebias as bd
from tests.network.designs import fit, links, outcomes, quiet_fit, simulate
from tests.network.twin import Twin, dense_groups

CASES = Path(__file__).parent / "cases"
FITS = json.loads((CASES / "mes.json").read_text())["synthetic"]["fits"]
ROBUST = [False, True, "paper"]


def assert_matches_twin(data, w, m, normalize=True, group="group", **options):
    result = quiet_fit(
        data, w, False if m is None else m, normalize=normalize, group=group, **options
    )
    blocks = dense_groups(data, w, m, ["x1", "x2"], normalize, group)
    start = result.params.to_numpy()[:2] * 1.02
    theta, cov = Twin(blocks, grouped=group is not None, **options).fit(start)
    scale = np.sqrt(np.diag(cov))
    np.testing.assert_allclose((result.params - theta) / scale, 0, atol=1e-5)
    np.testing.assert_allclose((result.cov - cov) / np.outer(scale, scale), 0, atol=1e-5)
    return result


@pytest.mark.parametrize("case", FITS, ids=lambda case: str(list(case["options"].values())))
def test_an_independent_implementation_is_matched(case):
    data, w, m = (pd.read_csv(CASES / f"mes_{name}.csv") for name in ("nodes", "w", "m"))
    result = fit(data, w, m, **case["options"])
    assert result.params.to_dict() == pytest.approx(case["params"], abs=1e-6)
    assert result.std_errors.to_dict() == pytest.approx(case["std_errors"], rel=1e-5)


@pytest.mark.parametrize("robust", ROBUST)
@pytest.mark.parametrize("errors", ["separate", "same", "none"])
@pytest.mark.parametrize("normalize", [True, False])
def test_the_direct_approach_with_isolates_and_weights(normalize, errors, robust):
    data, w, m = simulate(
        size=(4, 26), alpha=-0.2, tau=0.1, isolates=0.15, normalize=normalize, errors="chi2"
    )
    w["weight"] = np.random.default_rng(0).uniform(0.7, 1.3, len(w))
    m = {"separate": m, "same": w, "none": None}[errors]
    assert_matches_twin(data, w, m, normalize, robust=robust)


@pytest.mark.parametrize(
    "options", [*({"robust": robust} for robust in ROBUST), {"groupwise": True}], ids=str
)
@pytest.mark.parametrize("has_tau", [True, False])
def test_the_transformation_approach(has_tau, options):
    data, w, m = simulate(errors="gamma", heteroskedasticity="size")
    assert_matches_twin(data, w, m if has_tau else None, approach="transformation", **options)


def test_the_transformation_qmle_with_one_network():
    data, w, _ = simulate(same_network=True)
    assert_matches_twin(data, w, w, approach="transformation", robust=False)


@pytest.mark.parametrize("robust", ROBUST)
@pytest.mark.parametrize("same", [True, False])
def test_no_groups(same, robust):
    data, w, m = simulate(groups=3, size=(20, 40), same_network=same, isolates=0.1)
    assert_matches_twin(data, w, m, group=None, robust=robust)


@pytest.mark.parametrize("robust", [False, True])
def test_the_intercept_is_restored_after_centring(robust):
    data, w, _ = simulate(groups=1, size=80, same_network=True)
    assert_matches_twin(data.assign(y=data["y"] + 7), w, w, group=None, robust=robust)


@pytest.mark.parametrize("robust", ROBUST)
def test_groups_of_two_and_three(robust):
    data, w, m = simulate(groups=40, size=(2, 7), isolates=0.2, seed=1)
    assert (data["group"].value_counts() == 2).sum() >= 3
    assert_matches_twin(data, w, m, robust=robust)


def test_a_large_effect_in_an_unnormalised_network():
    # exp(2W) has an eigenvalue of several thousand, which a short fixed series misses.
    data, w, m = simulate(alpha=-2, tau=0.2, normalize=False)
    result = assert_matches_twin(data, w, m, normalize=False)
    assert result.params["alpha"] == pytest.approx(-2, abs=0.02)


def test_a_hub_that_dominates_its_group():
    rng, sizes = np.random.default_rng(0), [15] * 10

    def star(n):
        return np.vstack([np.ones(n), rng.random((n - 1, n)) < 0.12])

    w, m = links(sizes, star), links(sizes, star)
    data = outcomes(sizes, w, m, alpha=-0.1, tau=0.6, normalize=False)
    assert_matches_twin(data, w, m, normalize=False)


def test_the_plain_spatial_model_maximises_the_likelihood():
    table = libpysal.io.open(libpysal.examples.get_path("columbus.dbf"))
    data = pd.DataFrame({name: table.by_col(name) for name in ("POLYID", "CRIME", "INC", "HOVAL")})
    weights = libpysal.io.open(libpysal.examples.get_path("columbus.gal")).read()
    options = {"error_network": False, "contextual": False, "robust": False}
    result = bd.mes("CRIME ~ INC + HOVAL", data, network=weights, node="POLYID", **options)

    order = np.argsort([int(label) for label in weights.id_order])
    w = weights.full()[0][np.ix_(order, order)]
    w /= w.sum(axis=1, keepdims=True)
    x = np.column_stack([np.ones(49), data[["INC", "HOVAL"]]])

    def regress(alpha):
        return np.linalg.lstsq(x, linalg.expm(alpha * w) @ data["CRIME"])

    alpha = optimize.minimize_scalar(lambda a: regress(a)[1][0], (-1, 0), tol=1e-10).x
    beta, sigma2 = regress(alpha)[0], regress(alpha)[1][0] / 49
    np.testing.assert_allclose(result.params, [alpha, *beta, sigma2], rtol=1e-6)
    loglik = -49 / 2 * (np.log(2 * np.pi * sigma2) + 1)
    assert result.diagnostics["roots"]["objective"][0] == pytest.approx(loglik)
