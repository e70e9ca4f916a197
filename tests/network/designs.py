"""Data and shorthands that the tests share."""

import warnings

import numpy as np
import pandas as pd
from scipy import linalg

import bayesdebias as bd
from tests.network.twin import adjacency

STRONG = {"beta": (1.2, 0.6), "peer_beta": (-1.5, 1.5)}  # these separate α from τ where M = W


def simulate(**options):
    return bd.simulate_mes(**({"groups": 12} | STRONG | options))


def fit(data, network, error_network=None, formula="y ~ x1 + x2", **options):
    options = {"node": "id", "group": "group"} | options
    return bd.mes(formula, data, network=network, error_network=error_network, **options)


def quiet_fit(*args, **options):
    """Fit where warnings about the design are expected, and beside the point."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bd.BayesDebiasWarning)
        return fit(*args, **options)


def assert_same(result, expected, rtol=1e-6):
    assert list(result.params.index) == list(expected.params.index)
    np.testing.assert_allclose(result.params, expected.params, rtol=rtol)
    np.testing.assert_allclose(result.std_errors, expected.std_errors, rtol=rtol)


def links(sizes, connect):
    """Make an edge table from ``connect(n)``, which gives each group's adjacency matrix."""
    matrix = linalg.block_diag(*(connect(n) * (1 - np.eye(n)) for n in sizes))
    source, target = np.nonzero(matrix)
    return pd.DataFrame({"source": source, "target": target, "weight": matrix[source, target]})


def outcomes(sizes, w, m, alpha=-0.5, tau=-0.3, normalize=True, noise=1.0, seed=0):
    """Generate data on any networks, with SciPy's dense exponential."""
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    x = rng.normal(size=(len(group), 2))
    data = pd.DataFrame({"id": np.arange(len(group)), "group": group, "x1": x[:, 0], "x2": x[:, 1]})
    parts = []
    for _, rows in data.groupby("group"):
        w_r, m_r = (adjacency(edges, rows["id"], normalize) for edges in (w, m))
        own = x[rows["id"]]
        u = linalg.expm(-tau * m_r) @ rng.normal(scale=noise, size=len(rows))
        mean = own @ STRONG["beta"] + w_r @ own @ STRONG["peer_beta"] + rng.normal()
        parts.append(linalg.expm(-alpha * w_r) @ (mean + u))
    return data.assign(y=np.concatenate(parts))
