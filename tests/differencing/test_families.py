import math

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special

import bayesdebias as bd
from tests.differencing.naive import simulate

FORMULA = "y ~ x1 + x2"


def simplest_probit(index):
    return pm.Bernoulli.dist(p=pm.math.invprobit(index))


def stable_probit(index):
    normal = pm.Normal.dist()
    return pm.Bernoulli.dist(logit_p=pm.logcdf(normal, index) - pm.logcdf(normal, -index))


def ordered_logit(index, gap):
    return pm.OrderedLogistic.dist(eta=index, cutpoints=pm.math.stack([0.0, gap]))


def assert_same_fit(one, other, tolerance=1e-8):
    assert_allclose(one.params, other.params, rtol=0, atol=tolerance)
    assert_allclose(one.std_errors, other.std_errors, rtol=0, atol=tolerance)


@pytest.mark.parametrize("family", [simplest_probit, stable_probit])
def test_a_user_written_probit_is_the_built_in_one(panel, fit, family):
    written = bd.afd(FORMULA, panel, unit="id", family=family)
    assert_same_fit(written, fit)
    assert_same_fit(written.plug_in, fit.plug_in)
    assert_same_fit(written.average_effects(), fit.average_effects())


def test_a_decreasing_family_flips_the_signs(panel, fit):
    flipped = bd.afd(FORMULA, panel, unit="id", family=lambda index: simplest_probit(-index))
    assert_allclose(flipped.params, -fit.params, rtol=1e-8)


def test_lost_tails_are_refused_where_the_data_reach_them():
    data = simulate(1000, 4)
    data.loc[:3, "y"], data.loc[0, "x1"] = [0, 1, 1, 0], 15
    with pytest.raises(bd.BayesDebiasError, match="round to zero"):
        bd.afd(FORMULA, data, unit="id", family=simplest_probit)


def test_a_user_written_ordered_logit_estimates_its_parameters():
    data = simulate(150, 3, link="logit", cuts=[0, 1.2])
    options = {"unit": "id", "prior": pm.Normal.dist(0, 3)}
    written = bd.afd(FORMULA, data, family=ordered_logit, parameters={"gap": 1.0}, **options)
    assert list(written.params.index) == ["x1", "x2", "gap"]
    assert_same_fit(written, bd.afd(FORMULA, data, family="ordered_logit", **options), 1e-6)


def test_perfect_prediction_is_refused_in_a_user_written_ordered_model():
    data = simulate(60, 3, cuts=[0, 1]).assign(leak=lambda d: d["y"] + 0.1 * d["x2"])
    with pytest.raises(bd.IdentificationError, match="'leak'"):
        bd.afd("y ~ x1 + leak", data, unit="id", family=ordered_logit, parameters={"gap": 1.0})


def test_a_shape_is_found_although_the_uncorrected_fit_has_none():
    def skewed(index, shape):
        return pm.Bernoulli.dist(p=pm.math.sigmoid(index) ** shape)

    data = simulate(1500, 5, seed=1, link="logit", beta=(2.5, -1))
    with pytest.warns(bd.InferenceWarning, match="no maximum"):
        fit = bd.afd(FORMULA, data, unit="id", family=skewed, parameters={"shape": 1.2})
    assert (abs(fit.params - [2.5, -1, 1]) < 2 * fit.std_errors).all()
    with pytest.raises(bd.ConvergenceError, match="no uncorrected estimate"):
        _ = fit.plug_in


def test_two_ordered_categories_are_a_binary_outcome(panel, fit):
    assert_same_fit(bd.afd(FORMULA, panel, unit="id", family="ordered_probit"), fit)


def test_counts_agree_with_their_trials_and_with_pymc():
    rows = simulate(100, 2, link="logit")
    trials = pd.concat([rows.assign(t=rows["t"] + 2 * j) for j in range(3)], ignore_index=True)
    chance = special.expit(trials["x1"] - 0.5 * trials["x2"])
    trials["y"] = np.random.default_rng(0).binomial(1, chance)
    counts = trials.groupby(["id", "x1", "x2"], as_index=False)["y"].agg(y="sum", n="size")
    fit = bd.afd(FORMULA, counts, unit="id", family="binomial", trials="n")
    written = bd.afd(FORMULA, counts, unit="id", family=lambda z: pm.Binomial.dist(3, logit_p=z))
    # Rows that differ ever so slightly are not merged into counts.
    trials["x1"] += 1e-12 * trials["t"]
    for other in (written, bd.afd(FORMULA, trials, unit="id", family="logit")):
        assert_same_fit(other, fit)
        assert_same_fit(other.plug_in, fit.plug_in, 1e-7)
    assert_allclose(written.average_effects().params, 3 * fit.average_effects().params, rtol=1e-7)


def test_a_parameter_that_only_rescales_is_refused(panel):
    def family(index, scale):
        return pm.Bernoulli.dist(logit_p=scale * index)

    with pytest.raises(bd.IdentificationError, match="'scale'"):
        bd.afd(FORMULA, panel, unit="id", family=family, parameters={"scale": 1})


def test_a_family_with_a_jump_is_refused(panel):
    with pytest.raises(bd.InputError, match="smoothly"):
        bd.afd(FORMULA, panel, unit="id", family=lambda z: pm.Bernoulli.dist(logit_p=z + (z > 0)))


@pytest.mark.parametrize(
    ("periods", "options"),
    [
        (2, {}),
        (9, {}),
        (4, {"family": "cloglog"}),
        (5, {"lags": 1}),
        (4, {"prior": bd.Grid(np.linspace(-4, 4, 200))}),
        (4, {"family": "ordered_probit"}),
    ],
)
def test_no_exact_moment_however_small_the_eigenvalues(periods, options):
    data = simulate(80, periods, cuts=[0, 1] if "ordered" in str(options) else [0])
    with pytest.raises(bd.IdentificationError, match="No exact moment"):
        bd.afd(FORMULA, data, unit="id", time="t", order=math.inf, **options)


def test_repeated_regressors_give_no_exact_moment(panel):
    with pytest.raises(bd.IdentificationError, match="No exact moment"):
        bd.afd("y ~ I(t > 1)", panel, unit="id", order=math.inf)
