"""A model's prior, by simulating it and from its log density."""

import numpy as np
import pytest

from bayesdebias.bayes._posterior import open_posterior
from bayesdebias.bayes._runtime import import_pymc
from bayesdebias.bayes._shrinkage import draw_prior, measure_shrinkage, total_log_prior
from tests.twostage.designs import NOISE, Schools

pm = import_pymc()


def test_only_the_largest_effects_are_drawn_afresh_in_the_order_of_the_labels():
    schools = Schools(50)
    draws = schools.hierarchical(on_w=True).isel(school=slice(None, None, -1))
    with pm.Model(coords={"school": schools.ids}) as model:
        mean, tau = pm.Flat("mu") + 5 * schools.w, pm.HalfNormal("tau")
        pm.Deterministic(
            "skill", mean + tau * pm.ZeroSumNormal("raw", dims="school"), dims="school"
        )
    prior = draw_prior(open_posterior((model, draws), seed=0), ["skill"], 0)
    assert prior.hyperparameters == ("mu", "tau")
    expected = float(draws["mu"].mean()) + 5 * schools.w[::-1]
    np.testing.assert_allclose(prior.values["skill"].mean(axis=0), expected, atol=0.15)
    variance = float((draws["tau"] ** 2).mean() * 49 / 50 + draws["mu"].var())
    assert prior.values["skill"].var(axis=0).mean() == pytest.approx(variance, rel=0.03)


def test_a_density_without_a_sampler_is_measured_from_its_log():
    schools = Schools(100)
    with pm.Model(coords={"school": schools.ids}) as model:
        pm.CustomDist("skill", logp=lambda value: -(value**2) / 8, dims="school")
    posterior = open_posterior((model, schools.draws(2.0)), seed=0)
    assert draw_prior(posterior, ["skill"], 0) is None
    draws = posterior.draws["skill"].to_numpy().reshape(600, -1)
    measured = measure_shrinkage(draws, total_log_prior(posterior, "skill"), np.empty((600, 0)))
    assert measured == pytest.approx(NOISE / (NOISE + 4), rel=0.01)


def test_a_non_centred_log_prior_does_not_read_as_flat():
    draws = Schools(400).hierarchical(2000).stack(sample=("chain", "draw")).transpose("sample", ...)
    log_prior = -(((draws["skill"] - draws["mu"]) / draws["tau"]) ** 2).sum("school") / 2
    scalars = np.column_stack([draws["mu"], draws["tau"]])
    expected = float((NOISE / (NOISE + draws["tau"] ** 2)).mean())
    measured = measure_shrinkage(draws["skill"].to_numpy(), log_prior.to_numpy(), scalars)
    assert measured == pytest.approx(expected, abs=0.01)
