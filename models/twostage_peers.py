"""Peer effects with many network instruments: the bias of each estimator.

The paper's application uses restricted data, so this study simulates its model: 20 schools of 50
pupils who name up to five friends, four regressors, and a peer effect of 0.3.

Run: python -m models.twostage_peers
"""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve

import bayesdebias as bd
from models._study import options, performance, replicate, show

PEER_EFFECT = 0.3
FORMULA = "y ~ x0 + x1 + x2 + x3"


def simulate(rng, schools=20, size=50, signal=0.25):
    """Give the pupils and who names whom. The errors are heteroskedastic."""
    n, school = schools * size, np.repeat(np.arange(schools), size)
    senders = np.repeat(np.arange(n), rng.integers(0, 6, n))
    receivers = school[senders] * size + (senders + rng.integers(1, size, len(senders))) % size
    edges = pd.DataFrame({"pupil": senders, "friend": receivers}).drop_duplicates()
    weights = 1 / edges.groupby("pupil")["friend"].transform("size")
    network = sparse.csc_array((weights, (edges["pupil"], edges["friend"])), shape=(n, n))
    x = rng.normal(size=(n, 4))
    mean = rng.normal(size=schools)[school] + signal * (x + 0.5 * network @ x).sum(axis=1)
    errors = rng.normal(size=n) * np.sqrt(0.5 + 0.5 * x[:, 0] ** 2)
    y = spsolve(sparse.eye_array(n, format="csc") - PEER_EFFECT * network, mean + errors)
    data = pd.DataFrame(x, columns=[f"x{j}" for j in range(4)])
    return data.assign(y=y, id=np.arange(n), school=school), edges


def one(rng):
    """Fit one simulated sample with each estimator."""
    data, edges = simulate(rng)
    shared = {"network": edges, "node": "id", "group": "school", "draws": 400}
    fit = bd.peer_iv(FORMULA, data, **shared)
    tables = {
        label: row.to_frame().T.assign(term="peer_y") for label, row in fit.compare().iterrows()
    }
    independent = bd.peer_iv(FORMULA, data, errors="independent", **shared)
    tables["Independent errors"] = independent.tidy()
    tables["Paper's correction"] = bd.peer_iv(FORMULA, data, correction="mean", **shared).tidy()
    return tables


def main(argv=None):
    """Print the peer effect's bias and coverage."""
    args = options(__doc__, 400).parse_args(argv)
    runs = replicate(one, args.replications, args.seed, args.jobs)
    rows = {
        label: performance([run[label] for run in runs], {"peer_y": PEER_EFFECT}).iloc[0]
        for label in runs[0]
    }
    show("The peer effect", pd.DataFrame(rows).T, 3)


if __name__ == "__main__":
    main()
