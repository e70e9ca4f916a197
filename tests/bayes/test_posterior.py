"""Reading first-stage draws, and judging their mixing against ArviZ."""

import numpy as np
import pytest
import xarray as xr
from scipy import signal

import bayesdebias as bd
from bayesdebias._errors import WarningLog
from bayesdebias.bayes._arviz import to_container
from bayesdebias.bayes._mixing import rhat_and_size
from bayesdebias.bayes._posterior import read_posterior
from bayesdebias.bayes._runtime import import_arviz, import_pymc, import_pytensor, quiet


def chains(correlation=0.0):
    noise = np.random.default_rng(0).normal(size=(4, 500, 3))
    values = signal.lfilter([1], [1, -correlation], noise, axis=1)
    return xr.Dataset({"a": (("chain", "draw", "g"), values)}, {"g": [0, 1, 2]})


def read(first, names=("a",), **options):
    return read_posterior(first, names, WarningLog(), **{"seed": 0} | options)


@pytest.mark.parametrize("correlation", [-0.3, 0.0, 0.9])
def test_rhat_and_effective_size_are_arvizs(correlation):
    draws, arviz = chains(correlation), import_arviz()
    rhat, size = rhat_and_size(draws["a"].to_numpy())
    with quiet():
        np.testing.assert_allclose(rhat, arviz.rhat(draws)["a"], 1e-5)
        # ArviZ keeps one more lag where the sum of autocorrelations is cut off.
        np.testing.assert_allclose(size, arviz.ess(draws)["a"], 0.06)


def test_a_stuck_chain_is_found_among_many_entries():
    values = np.random.default_rng(0).standard_t(3, size=(4, 300, 900))
    values[3, :, 451] *= 0.02
    draws = xr.Dataset({"a": (("chain", "draw", "g"), values)})
    with pytest.warns(bd.InferenceWarning, match="chains disagree"):
        evidence = read(draws)[1]
    with quiet():
        expected = import_arviz().rhat(draws.isel(g=451))["a"]
    assert evidence["max_rhat"] == pytest.approx(float(expected), 1e-6)


def test_short_chains_of_independent_draws_do_not_warn():
    for values in np.random.default_rng(0).normal(size=(40, 2, 200, 30)):
        parts = {"a": (("chain", "draw", "g"), values), "b": (("chain", "draw"), values[..., 0])}
        assert read(xr.Dataset(parts))[1]["max_rhat"] < 1.1


def test_tied_draws_have_arvizs_rhat():
    draws = (chains(0.5) > 1).astype(int)
    with quiet():
        expected = import_arviz().rhat(draws)["a"]
    np.testing.assert_allclose(rhat_and_size(draws["a"].to_numpy())[0], expected, 1e-6)


def test_every_form_gives_the_same_draws():
    draws = chains()
    forms = [
        to_container(posterior=draws),
        xr.DataTree.from_dict({"posterior": draws}),
        draws["a"].transpose("g", ...),
        draws.stack(sample=("chain", "draw")),
    ]
    for form in forms:
        np.testing.assert_array_equal(
            read(form)[0].draws["a"].values.ravel(), draws["a"].values.ravel()
        )
    with pytest.raises(bd.InputError, match="no variable 'b'"):
        read(draws, ["b"])


def test_divergences_and_slow_chains_warn():
    diverging = xr.Dataset({"diverging": (("chain", "draw"), np.eye(4, 500, dtype=bool))})
    with pytest.warns(bd.InferenceWarning, match="4 divergences"):
        read(to_container(posterior=chains(), sample_stats=diverging))
    with pytest.warns(bd.InferenceWarning) as caught:
        read(chains(0.98))
    assert "effective sample size" in str(caught[-1].message)


def test_numbers_that_pymc_made_up_are_not_labels():
    pm = import_pymc()
    for coords, labelled in (({"g": [0, 1, 2]}, True), ({}, False)):
        with pm.Model(coords=coords) as model:
            pm.Normal("a", np.zeros(3), dims="g" if labelled else None)
        assert ("g" in read((model, chains()))[0].draws.coords) == labelled


def test_sampling_is_fixed_by_the_seed(monkeypatch):
    monkeypatch.setattr("bayesdebias.bayes._posterior._TUNE", 20)
    pm = import_pymc()
    with pm.Model() as model:
        pm.Normal("a")
    with pytest.warns(bd.InferenceWarning):
        one, same, other = (read(model, seed=s, draws=40)[0].draws["a"] for s in (1, 1, 2))
    np.testing.assert_array_equal(one, same)
    assert not np.array_equal(one, other)


def test_pymcs_own_sampler_is_asked_for_whatever_is_installed(monkeypatch):
    pm, asked = import_pymc(), {}

    def sample(**options):
        asked.update(options, fast_math=import_pytensor().config.numba__fastmath)
        return chains()

    monkeypatch.setattr(pm, "sample", sample)
    with pm.Model() as model:
        pm.Normal("a", np.zeros(3))
    read(model)
    assert asked["nuts_sampler"] == "pymc"
    assert not asked["fast_math"]
