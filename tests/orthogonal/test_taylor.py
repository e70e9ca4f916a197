import math

import numpy as np
import pytest
from scipy import special, stats

import bayesdebias as bd
from bayesdebias.orthogonal.taylor import elementary as _series
from bayesdebias.orthogonal.taylor.array import Taylor
from bayesdebias.orthogonal.taylor.monomials import monomials
from bayesdebias.orthogonal.theorem.quadrature import sparse_grid

from . import designs

POINTS = np.array([[0.35, 0.5, 0.62], [0.4, 0.45, 0.7]])
MATRIX = np.arange(6.0).reshape(3, 2)


def applied(name):
    return lambda a, b: getattr(np if hasattr(np, name) else special, name)(a * b + 0.2)


FUNCTIONS = {name: applied(name) for name in _series.BY_NAME} | {
    "arithmetic": lambda a, b: (1 - a) / (b + 2) - 3 / a + (-b) * 2 + np.square(+a),
    "powers": lambda a, b: a**b + 2.0**a + b**-1.5 + (a - 0.5) ** np.array([0, 1, 3]),
    "logaddexp": lambda a, b: np.logaddexp(3 * a, b + 1) + np.logaddexp(0, -b),
    "sums": lambda a, b: (a * b).sum(axis=1, keepdims=True) + np.cumsum(a**2, axis=1) - b.mean(),
    "joins": lambda a, b: np.concatenate([a * b, POINTS, np.stack([a[0], b[1] ** 2])], axis=-1),
    "products": lambda a, b: (a @ MATRIX) @ (b @ a.T) + np.outer(a[:, 0], b[:, 1]) + POINTS @ b.T,
    "where": lambda a, b: np.where(POINTS > 0.45, a * b, 1.0).reshape(3, 2)[::-1, None],
    "broadcast": lambda a, b: a[0, 0] * np.ones((4, 1, 1)) + b[:, :1] * a[0] + np.zeros_like(b),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_series_reproduces_the_function_nearby(name):
    ring, shift = monomials(2, 7), np.array([0.012, -0.009])
    series = FUNCTIONS[name](*(Taylor.variable(POINTS, j, ring) for j in range(2)))
    powers = np.array([math.prod(shift[list(factors)]) for factors in ring.factors])
    exact = FUNCTIONS[name](POINTS + shift[0], POINTS + shift[1])
    np.testing.assert_allclose(np.tensordot(powers, series.coefficients, 1), exact, atol=3e-11)


@pytest.mark.parametrize("name", sorted(set(_series.BY_NAME)))
def test_each_coefficient_is_the_derivative_of_the_one_before(name):
    x, step = np.array([0.3, 0.6]), 1e-6
    below, at, above = (_series.BY_NAME[name](x + move, 8) for move in (-step, 0, step))
    expected = (above - below)[:-1] / (2 * step) / np.arange(1, 9)[:, None]
    np.testing.assert_allclose(at[1:], expected, rtol=1e-6, atol=1e-8)


def test_tails_keep_their_relative_accuracy():
    np.testing.assert_allclose(_series.expit(np.array(50.0), 2)[1:], np.exp(-50) * np.r_[1, -0.5])
    np.testing.assert_allclose(_series.log_ndtr(np.array(-40.0), 1)[1], 40.0249688, rtol=1e-8)


def assign(a):
    filled = np.zeros(a.shape)
    filled[:] = a
    return filled


def add_in_place(a):
    total = np.zeros(a.shape)
    total += a
    return total


@pytest.mark.parametrize(
    "operation",
    [
        np.abs,
        np.asarray,
        np.floor,
        np.sort,
        np.linalg.norm,
        np.add.reduce,
        stats.norm.cdf,
        special.j0,
        assign,
        add_in_place,
        lambda a: np.array([a, a]),
        lambda a: math.exp(a[0, 0]),
        lambda a: a > 0,
        lambda a: a == 0,
        lambda a: np.maximum(a, 0),
        lambda a: np.clip(a, 0, 1),
        lambda a: np.exp(a, out=a),
        lambda a: np.sum(a, initial=1.0),
        lambda a: a.astype(float),
        lambda a: a if a[0, 0] else -a,
        lambda a: np.interp(a, [0, 1], [0, 1]),
    ],
)
def test_an_operation_that_would_lose_derivatives_is_refused(operation):
    data = designs.panel(units=5)

    def target(theta, eta, x):
        return operation(eta["a"])

    moment = bd.OrthogonalMoment(designs.regression_model(), 2, target=target)
    with pytest.raises(bd.InputError, match="Derivatives cannot be carried"):
        moment(data, {"beta": 1, "sigma2": 1}, eta="effect", unit="id")


def test_branches_on_a_common_parameter_keep_its_gradient():
    ring = monomials(1, 1)
    theta = Taylor.variable(-2.0, 0, ring, piecewise=True)
    total = abs(theta) * np.maximum(theta, -5.0) if theta < 0 else theta
    total += np.minimum(theta, -3.0)
    np.testing.assert_allclose(total.coefficients, [-7.0, 4.0])
    with pytest.raises(bd.InputError):
        theta == 0  # noqa: B015


def test_sparse_grid_is_exact_to_its_degree():
    nodes, weights = sparse_grid(4, 3)
    for powers, mean in [
        ([0, 0, 0, 0], 1),
        ([6, 0, 0, 0], 15),
        ([2, 4, 0, 0], 3),
        ([2, 2, 2, 1], 0),
    ]:
        assert weights @ np.prod(nodes**powers, axis=1) == pytest.approx(mean, abs=1e-11)
