import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayesdebias as bd
from bayesdebias.bayes._families import compile_family, threshold_model

INDEX = np.linspace(-25, 25, 51)
NONE = np.empty(0)


@pytest.mark.parametrize(
    ("link", "law"),
    [("probit", stats.norm), ("logit", stats.logistic), ("cloglog", stats.gumbel_l)],
)
def test_built_in_links_keep_both_tails(link, law):
    index = INDEX[INDEX < 5] if link == "cloglog" else INDEX
    cells = threshold_model(link, 2).probabilities(index, NONE)
    assert_allclose(cells[:, :, 0].T, [law.sf(index), law.cdf(index)], rtol=1e-10)
    assert_allclose(cells[:, :, 1].T, [-law.pdf(index), law.pdf(index)], rtol=1e-5)


def test_derivatives_in_the_cuts():
    cells = threshold_model("probit", 4).probabilities(INDEX, np.array([1.0, 2.5]))
    middle = np.abs(
        special.ndtr(-np.abs(INDEX - 1.75) + 0.75) - special.ndtr(-np.abs(INDEX - 1.75) - 0.75)
    )
    assert_allclose(cells[:, 2, 0], middle, rtol=1e-10)
    assert_allclose(
        cells[:, 2, 2:].T, [-stats.norm.pdf(INDEX - 1), stats.norm.pdf(INDEX - 2.5)], rtol=1e-9
    )
    assert np.isnan(threshold_model("probit", 4).probabilities(INDEX, np.array([2.0, 1.0]))).all()


def test_an_equal_graph_is_compiled_once_and_a_changed_closure_again():
    trials = 2

    def family(index):
        return pm.Binomial.dist(trials, logit_p=index)

    first = compile_family(family, {})
    assert compile_family(family, {}).function is first.function
    trials = 3
    assert compile_family(family, {}).support.tolist() == [0, 1, 2, 3]


def test_a_function_written_for_one_index():
    def family(index):
        return pm.Categorical.dist(logit_p=pm.math.stack([0 * index, index, 2 * index]))

    cells = compile_family(family, {}).probabilities(INDEX, NONE)
    assert_allclose(cells[:, :, 0], special.softmax(np.outer(INDEX, [0, 1, 2]), axis=1))


def test_an_open_model_is_left_alone():
    with pm.Model() as model:
        compile_family(lambda index: pm.Bernoulli("y", logit_p=index), {})
    assert not model.named_vars


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (lambda index: pm.Poisson.dist(pm.math.exp(index)), "unbounded count"),
        (lambda index: pm.Normal.dist(index), "continuous"),
        (lambda index: pm.Bernoulli.dist(p=index), "valid at every index"),
        (lambda index: pm.Bernoulli.dist(p=0.5), "depend on the index"),
        (lambda index: pm.Bernoulli.dist(logit_p=index + pm.Normal.dist()), "themselves random"),
        (lambda index, shape: None, "parameters="),
        (lambda index: 0.5, "PyMC distribution"),
    ],
)
def test_unusable_families(family, message):
    with pytest.raises(bd.InputError, match=message):
        compile_family(family, {})
