"""The network model against a dense per-group twin, and at size. Standard errors are included."""

import numpy as np
import pandas as pd
from scipy import sparse

import bayesdebias as bd
from bayesdebias.network.algebra.exponential import Exponential
from tests.benchmarks.harness import Row, cpu_seconds, isolated, scaling
from tests.network.twin import Twin, dense_groups


def schools(groups, same_network=True):
    """Groups of 12 to 80 with 14 covariates, the size of the paper's application."""
    beta, peer_beta = np.random.default_rng(0).uniform(-1, 1, (2, 14))
    return bd.simulate_mes(
        groups=groups, size=(12, 80), beta=beta, peer_beta=peer_beta, same_network=same_network
    )


def job(data, network, error_network=None):
    formula = "y ~ " + " + ".join(name for name in data if name.startswith("x"))
    options = {"network": network, "error_network": error_network, "node": "id", "group": "group"}
    small, w, m = bd.simulate_mes(groups=5)
    bd.mes("y ~ x1", small, network=w, error_network=m, node="id", group="group")
    return lambda: bd.mes(formula, data, **options)


def same_network(groups):
    return job(*schools(groups)[:2])


def separate_networks(groups):
    return job(*schools(groups, same_network=False))


def one_group(n, separate=False):
    """Each node names five others at random, so no ordering makes the links local."""
    rng = np.random.default_rng(0)

    def network():
        source = np.repeat(np.arange(n), 5)
        target = (source + rng.integers(1, n, 5 * n)) % n
        return sparse.csr_array((np.full(5 * n, 0.2), (source, target)), shape=(n, n))

    w = network()
    m = network() if separate else w
    x = rng.normal(size=(n, 2))
    errors = Exponential(m).apply(0.3, rng.normal(size=n))
    y = Exponential(w).apply(0.5, x @ [1.2, 0.6] + w @ x @ [-1.5, 1.5] + errors)
    data = pd.DataFrame({"id": np.arange(n), "group": 0, "y": y, "x1": x[:, 0], "x2": x[:, 1]})
    return job(data, w, m if separate else None)


def simulation(groups):
    return lambda: bd.simulate_mes(groups=groups)


def run():
    data, w, _ = schools(200)
    ours = job(data, w)
    blocks = dense_groups(data, w, w, [name for name in data if name.startswith("x")])
    found = []
    theirs = cpu_seconds(lambda: found.append(Twin(blocks).fit()), repeats=1, warm=False)
    np.testing.assert_allclose(ours().params, found[0][0], atol=1e-6)
    np.testing.assert_allclose(ours().std_errors, np.diag(found[0][1]) ** 0.5, rtol=1e-5)
    yield Row(
        "mes, 200 groups of 12 to 80, 14 covariates, M = W",
        cpu_seconds(ours, warm=False),
        "dense per-group twin, one start",
        theirs,
        target="ratio at most 0.1",
    )
    seconds, peak = isolated(one_group, 100_000)
    target = "about a minute, under 2 GB"
    yield Row("mes, one group of 100,000, M = W", seconds, peak_mb=peak, target=target)
    seconds, peak = isolated(one_group, 3_000, True)
    yield Row("mes, one group of 3,000 (the limit), M ≠ W", seconds, peak_mb=peak)
    yield from scaling("mes, {} groups, 14 covariates, M = W", same_network, 200)
    yield from scaling("mes, {} groups, 14 covariates, M ≠ W", separate_networks, 100)
    yield from scaling("simulate_mes, {} groups", simulation, 3_000)
