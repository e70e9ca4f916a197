"""The noise of route A: from residuals, from a stated scale, and its own sampling error."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bayesdebias as bd
from bayesdebias.bayes._runtime import import_pymc
from bayesdebias.twostage.priors import normal
from models._posteriors import one_way

import_pymc()
from models import first_stages as cases  # noqa: E402  (it imports PyMC, which must be quiet)


def test_the_noise_is_each_groups_own_sample_variance():
    rng = np.random.default_rng(0)
    u, group = rng.normal(size=200), np.repeat(np.arange(200), rng.integers(2, 9, 200))
    seen = pd.Series(rng.normal(u[group], 1 + (u[group] > 0))).groupby(group)
    data = pd.DataFrame({"group": range(200), "y": rng.normal(u, 0.3)})
    fit = bd.two_stage(
        "y ~ 0 + u", data, first=one_way(rng, group, seen.obj.to_numpy()), downweight=False
    )
    slope = seen.mean() @ data["y"] / (seen.mean() ** 2 - seen.sem() ** 2).sum()
    assert fit.params["u"] == pytest.approx(slope, rel=1e-8)


def test_a_stated_scale_that_the_residuals_refute_is_replaced():
    rng = np.random.default_rng(0)
    u, group = rng.normal(size=500), np.repeat(np.arange(500), 3)
    y, data = (
        rng.normal(u[group], 1.4),
        pd.DataFrame({"group": range(500), "y": rng.normal(u, 0.2)}),
    )
    with pytest.warns(bd.InferenceWarning, match="residuals refute it: overall they are 1.[34]"):
        fit = bd.two_stage("y ~ u", data, first=one_way(rng, group, y, sigma=1.0))
    learned = bd.two_stage("y ~ u", data, first=one_way(rng, group, y))
    np.testing.assert_allclose(fit.params, learned.params, rtol=1e-6)


def test_the_estimate_moves_smoothly_from_a_stated_scale_to_the_residuals():
    rng = np.random.default_rng(0)
    u, group = 0.5 * rng.normal(size=400), np.repeat(np.arange(400), 4)
    errors = rng.normal(size=(400, 4))
    means = u + errors.mean(axis=1)
    within = (errors - errors.mean(axis=1, keepdims=True)) / errors.var(
        axis=1, ddof=1
    ).mean() ** 0.5
    data = pd.DataFrame({"group": range(400), "y": rng.normal(u, 0.2)})
    shares = []
    for variance in np.linspace(1, 1.25, 11):
        first = one_way(rng, group, (means[:, None] + within * variance**0.5).ravel(), sigma=1.0)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The model states the noise scale")
            slope = bd.two_stage("y ~ 0 + u", data, first=first).params["u"]
        used = 4 * (means @ means - means @ data["y"] / slope) / 400
        shares.append((used - 1) / (variance - 1) if variance > 1 else 0.0)
    assert shares[1] < 0.2 and shares[-1] > 0.99
    assert np.diff(shares).min() > -1e-6 and np.diff(shares).max() < 0.35


def test_a_stated_scale_that_is_right_only_on_average_gives_way_to_the_residuals():
    rng = np.random.default_rng(0)
    u, group = 0.7 * rng.normal(size=3000), np.repeat(np.arange(3000), 4)
    y = rng.normal(u[group], np.sqrt(np.where(group < 1500, 0.4, 1.6)))
    data = pd.DataFrame({"group": range(3000), "y": rng.normal(u, 0.2)})[:1500]
    fit = bd.two_stage("y ~ u", data, first=one_way(rng, group, y, sigma=1.0))
    assert abs(fit.params["u"] - 1) < 3 * fit.std_errors["u"] < 0.1


def unseen_error_of(case, monkeypatch):
    found, original = [], normal.unseen_error

    def spy(fit, errors, slopes, variances):
        found.extend([original(fit, errors, slopes, variances), fit, slopes, variances[0]])
        return found[0]

    monkeypatch.setattr(normal, "unseen_error", spy)
    case.fit()
    return found


def test_nested_noise_has_the_error_of_the_mean_square_between_classes(monkeypatch):
    error = unseen_error_of(cases.nested(np.random.default_rng(0)), monkeypatch)[0]
    between, within = 600, 6300  # degrees of freedom
    rooms = 0.4**2 / (0.4**2 + 1 / 8)
    # The weight of a school's own mean square in its noise, which the sandwich sees.
    own = rooms + (1 - rooms) ** 2 * between / (within + (1 - rooms) * between)
    seen = 2 * own**2 / between + 2 * (1 - own) ** 2 / within
    assert error == pytest.approx(np.sqrt(2 / between - seen), rel=0.06)


def test_crossed_noise_has_the_covariance_of_shared_residuals(monkeypatch):
    case = cases.crossed(np.random.default_rng(0), 300, 20, movers=1.0)
    error, fit, slopes, variance = unseen_error_of(case, monkeypatch)
    x, weights = fit.design.toarray(), 1 / (variance + np.median(variance))
    inverse = np.linalg.pinv(x, rtol=1e-10)
    residual, gains = np.eye(len(x)) - x @ inverse, slopes @ inverse
    parts = weights[:, None] * (gains - np.average(gains, axis=0, weights=weights)) ** 2
    hc2 = parts / parts.sum() / np.diag(residual).clip(1e-6)
    cov = 2 * hc2 @ residual**2 @ hc2.T  # of the firms' terms, under normal errors
    assert error == pytest.approx(np.sqrt(cov.sum() - cov.trace()), rel=0.15)
