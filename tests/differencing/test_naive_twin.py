"""Each estimate must be a root of the paper's dense formula, with its sandwich."""

import functools

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

import bayesdebias as bd
from tests.differencing import naive
from tests.differencing.naive import normal_grid, power, simulate

PRIOR = normal_grid(0.3, 2, 61)


def fitted(data, **options):
    return bd.afd("y ~ x1 + x2", data, unit="id", time="t", **{"prior": bd.Grid(*PRIOR)} | options)


def assert_root(fit, rows, weights=1.0):
    step, influence = naive.newton_step(rows, fit.params.to_numpy(), weights)
    assert_allclose(step, 0, atol=2e-6)
    assert_allclose(fit.cov, influence.T @ influence, rtol=2e-4, atol=1e-6)
    return influence


@pytest.mark.parametrize(
    ("options", "stem"),
    [
        ({"order": 0}, power(0)),
        ({"order": 1, "center": False}, power(1)),
        ({"order": 100, "family": "cloglog"}, power(100)),
        ({"order": 20_000}, power(20_000)),
        ({"bandwidth": 0.02}, lambda q: linalg.expm(-q / 0.02)),
    ],
)
def test_static_unbalanced(options, stem):
    data = simulate(75, 4).sample(frac=0.85, random_state=1).sort_index()
    units = list(naive.units(data, center=options.get("center", True)))
    link = options.get("family", "probit")
    assert_root(fitted(data, **options), lambda at: naive.moments(at, units, PRIOR, stem, link))


@pytest.mark.parametrize(
    ("periods", "lags", "cuts", "family"),
    [
        (5, 1, [0], "probit"),
        (6, 2, [0], "logit"),
        (3, 0, [0, 0.8, 1.5], "ordered_probit"),
        (4, 1, [0, 1], "ordered_logit"),
    ],
)
def test_lags_and_categories(periods, lags, cuts, family):
    link = family.removeprefix("ordered_")
    data = simulate(65, periods, link=link, lag=0.4 * lags, cuts=cuts)
    units = list(naive.units(data, lags))
    fit = fitted(data, lags=lags, family=family, order=20)
    assert_root(fit, lambda at: naive.moments(at, units, PRIOR, power(20), link))


def test_the_kernel_on_counts_of_many_shapes_is_the_dense_formula():
    rng = np.random.default_rng(0)
    data = simulate(60, 3).assign(n=rng.integers(1, 12, 180)).sample(frac=0.9, random_state=0)
    data["y"] = rng.binomial(data["n"], special.ndtr(data["x1"]))
    fit = fitted(data, trials="n")
    own = (fit.matrices(unit) for unit in data["id"].unique())
    scores = np.array([one["corrected_score"].sel(outcome=one.attrs["observed"]) for one in own])
    assert_allclose(scores.sum(axis=0), 0, atol=1e-7)


def test_weights_and_clusters():
    data = simulate(70, 3)
    data = data.assign(w=1.0 + data["id"] % 3, pair=data["id"] // 2)
    rows = functools.partial(
        naive.moments, histories=list(naive.units(data)), prior=PRIOR, stem=power(100)
    )
    influence = assert_root(fitted(data, weights="w"), rows, 1.0 + np.arange(70) % 3)
    pairs = influence[::2] + influence[1::2]
    assert_allclose(
        fitted(data, weights="w", cluster="pair").cov, pairs.T @ pairs * 35 / 34, rtol=2e-4
    )


def test_a_prior_that_depends_on_the_regressors():
    data = simulate(70, 3)
    fit = fitted(data, order=1, prior=lambda means: pm.Normal.dist(2 * means["x1"], 1.5))
    priors = [normal_grid(2 * mean, 1.5, 61) for mean in data.groupby("id")["x1"].mean()]
    units = list(naive.units(data))
    assert_root(fit, lambda at: naive.moments(at, units, priors, power(1)))


@pytest.mark.parametrize(
    ("score", "correction"),
    [("profile", "posterior"), ("profile", "plug_in"), ("integrated", "plug_in")],
)
def test_variants_of_section_8_1(score, correction):
    data = simulate(70, 3)
    fit = fitted(data, order=7, score=score, correction=correction)
    theta, total = fit.params.to_numpy(), 0
    for x, seen, _ in naive.units(data):
        y, s, q, _ = naive.matrices(theta, x, PRIOR)
        effects = np.array([naive.best_effect(theta, x, history) for history in y])
        if score == "profile":
            z = (2 * y - 1) * (x @ theta + effects[:, None])
            s = (((2 * y - 1) * stats.norm.pdf(z) / special.ndtr(z)) @ x).T
        if correction == "plug_in":
            q = naive.likelihood(theta, x, effects)[1]
        total += s @ power(7)(q)[:, seen]
    assert_allclose(total, 0, atol=1e-6)


def test_the_uncorrected_profile_score_gives_the_plug_in(panel):
    fit = fitted(panel, order=0, score="profile")
    assert_allclose(fit.params, fit.plug_in.params, rtol=1e-8)
    assert_allclose(fit.cov, fit.plug_in.cov, rtol=1e-4)


def test_labelled_matrices_and_spectrum():
    data = simulate(70, 3)
    data.loc[1, ["x1", "x2"]] = data.loc[0, ["x1", "x2"]]
    fit = fitted(data, order=8)
    found = fit.matrices(0, params={"x2": -1})
    x, seen, _ = next(naive.units(data))
    _, score, q, _ = naive.matrices(np.array([fit.params["x1"], -1]), x, PRIOR)
    assert found["outcome"][seen] == found.attrs["observed"] == ",".join(map(str, data["y"][:3]))
    assert_allclose(found["Q"].transpose("future", "outcome"), q, atol=1e-9)
    assert_allclose(found["score"], score, atol=1e-7)
    assert_allclose(found["corrected_score"], score @ power(8)(q), atol=1e-7)
    eigenvalues = np.sort(np.linalg.eigvals(q).real)[::-1]
    assert_allclose(fit.spectrum(0, params={"x2": -1}), eigenvalues[:6], atol=1e-9)


def test_average_effects_follow_equation_26_with_the_error_in_the_coefficients():
    data = simulate(70, 3)
    data = data.assign(x2=(data["x2"] > 0) * 1.0, pair=data["id"] // 2)
    fit = fitted(data, order=5, cluster="pair")
    units, theta = list(naive.units(data)), fit.params.to_numpy()
    flags = data["x2"].to_numpy().reshape(-1, 3, 1)

    def effects(at):
        rows = []
        for (x, seen, _), flag in zip(units, flags, strict=True):
            _, _, q, posterior = naive.matrices(at, x, PRIOR)
            z = (x @ at)[:, None] + PRIOR[0]
            change = special.ndtr(z + (1 - flag) * at[1]) - special.ndtr(z - flag * at[1])
            mu = np.array([at[0] * stats.norm.pdf(z).mean(axis=0), change.mean(axis=0)])
            rows.append(mu @ posterior.T @ sum(power(r)(q) for r in range(6))[:, seen])
        return np.array(rows)

    _, influence = naive.newton_step(lambda at: naive.moments(at, units, PRIOR, power(5)), theta)
    own = effects(theta)
    slope = naive.gradient(lambda at: effects(at).mean(axis=0), theta)
    total = (own - own.mean(axis=0)) / 70 + influence @ slope
    pairs = total[::2] + total[1::2]
    found = fit.average_effects()
    assert_allclose(found.params[["x1", "x2"]], own.mean(axis=0), rtol=1e-7)
    assert_allclose(found.cov, pairs.T @ pairs * 35 / 34, rtol=2e-4)


def test_effect_draws_follow_the_posterior():
    data = simulate(70, 4)
    fit = fitted(data, prior=pm.Normal.dist(0.3, 2))
    drawn = fit.effect_draws([5, 2], draws=40_000).posterior
    rows, theta = data[data["id"] == 2], fit.params.to_numpy()
    x, _, _ = next(naive.units(rows.assign(y=1)))
    seen = np.ravel_multi_index(rows["y"].to_numpy(), (2,) * 4)
    posterior = naive.matrices(theta, x, PRIOR)[3][seen]
    mean = posterior @ PRIOR[0]
    own = drawn.sel(id=2)
    assert float(own["mean_index"].mean()) == pytest.approx(mean, abs=0.02)
    assert float(own["mean_index"].var()) == pytest.approx(
        posterior @ (PRIOR[0] - mean) ** 2, rel=0.04
    )
    assert_allclose(own["mean_index"] - own["effect"], rows[["x1", "x2"]].mean() @ theta)
    alone = fit.effect_draws(2, draws=40_000).posterior
    assert_allclose(alone["effect"].sel(id=2), own["effect"])
