import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayesdebias as bd
from bayesdebias.bayes._priors import compile_density
from bayesdebias.differencing.model.prior import read_law


def test_a_batch_of_densities():
    density = compile_density(pm.Normal.dist(np.array([0.0, 1.0]), 2), "prior")
    points = np.linspace(-3, 3, 5)
    # PyMC stores the 2 in single precision, which shows in the constant but not in the shape.
    assert_allclose(density(points), stats.norm.pdf(points, [[0], [1]], 2), rtol=1e-8)


@pytest.mark.parametrize(
    ("distribution", "parts", "tolerance"),
    [
        (pm.Normal.dist(0, 2), [stats.norm(0, 2)], 1e-9),
        (pm.Normal.dist(3, 0.01), [stats.norm(3, 0.01)], 1e-9),
        (pm.Cauchy.dist(1, 2), [stats.cauchy(1, 2)], 1e-5),
        (pm.Uniform.dist(-1, 3), [stats.uniform(-1, 4)], 1e-4),
        (pm.NormalMixture.dist([0.5, 0.5], [-3, 1], 1), [stats.norm(-3), stats.norm(1)], 1e-9),
        (pm.Poisson.dist(2), [stats.poisson(2)], 1e-9),
    ],
)
def test_the_nodes_integrate_a_likelihood(distribution, parts, tolerance):
    def likelihood(effect):
        return special.ndtr(effect) ** 3 * special.ndtr(1 - effect)

    rule = read_law(distribution, "prior", None).rule(32, 0, 3)
    ends = [np.clip(part.ppf([1e-13, 1 - 1e-13]), -12, 12) for part in parts]
    truth = np.mean(
        [p.expect(likelihood, lb=a, ub=b) for p, (a, b) in zip(parts, ends, strict=True)]
    )
    assert rule.weights[0] @ likelihood(rule.nodes) == pytest.approx(truth, abs=tolerance)


@pytest.mark.parametrize(
    ("distribution", "message"),
    [
        (stats.norm(), "cannot be a"),
        (pm.Normal.dist(0, -1), "no density"),
        (pm.Normal.dist(pm.Normal.dist(), 1), "themselves random"),
        (pm.MvNormal.dist(np.zeros(2), np.eye(2)), "one number"),
    ],
)
def test_unusable_priors(distribution, message):
    with pytest.raises(bd.InputError, match=message):
        compile_density(distribution, "prior")
