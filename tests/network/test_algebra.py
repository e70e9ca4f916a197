"""The structured matrices against dense ones."""

import numpy as np
import pytest
from scipy import linalg, sparse

from bayesdebias.network.algebra.exponential import Exponential, growth_rate
from bayesdebias.network.algebra.sparse_low_rank import SparseLowRank, squared_projection_inverse
from bayesdebias.numerics import Groups

CODES = np.repeat([0, 1, 2], [2, 6, 4])
SAME = CODES[:, None] == CODES


def random_blocks(rng, rank):
    core = rng.normal(size=SAME.shape) * SAME * (rng.random(SAME.shape) < 0.4)
    left, right = rng.normal(size=(2, len(CODES), rank))
    return SparseLowRank(
        sparse.csr_array(core), left, right, Groups.of(CODES)
    ), core + left @ right.T * SAME


def test_the_operations_of_sparse_plus_low_rank_matrices():
    rng = np.random.default_rng(0)
    (a, dense_a), (b, dense_b) = random_blocks(rng, 2), random_blocks(rng, 3)
    made = (a @ b.T - a * b + b).apply(np.eye(len(CODES)))
    np.testing.assert_allclose(made, dense_a @ dense_b.T - dense_a * dense_b + dense_b, atol=1e-12)
    np.testing.assert_allclose(a.diagonal(), np.diag(dense_a))
    assert a.inner(b) == pytest.approx(np.sum(dense_a * dense_b))


@pytest.mark.parametrize(
    "shares",
    [[0.5, 0.5], [0.9, 0.1], [1 / 3] * 3, [0.2, 0.5, 0.3], [0.97, 0.01, 0.01, 0.01], [0, 0]],
    ids=str,
)
def test_the_inverse_of_the_squared_projection(shares):
    u = np.sqrt(np.r_[shares, [0.2] * 5]) * np.resize([1, -1], len(shares) + 5)
    codes = np.repeat([0, 1], [len(shares), 5])
    q = np.eye(len(u)) - np.outer(u, u) * (codes[:, None] == codes)
    inverse = squared_projection_inverse(u, Groups.of(codes)).apply(np.eye(len(u)))
    np.testing.assert_allclose(inverse, np.linalg.pinv(q * q, 1e-12), rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("t", [-9.0, -0.3, 0.0, 1e-5, 6.0])
def test_the_exponential_with_a_hub(t):
    rng = np.random.default_rng(0)
    w = (rng.random((60, 60)) < 0.05) * 1.0
    w[0] = 1
    np.fill_diagonal(w, 0)
    w /= growth_rate(sparse.csr_array(w))
    values = rng.normal(size=(60, 2))
    expected = linalg.expm(t * w) @ values
    made = Exponential(sparse.csr_array(w)).apply(t, values)
    np.testing.assert_allclose(made, expected, atol=1e-12 * np.abs(expected).max())
