"""The simulator, and the studies built on it."""

import numpy as np
import pytest
from scipy import linalg, stats

import bayesdebias as bd
from models import network_ridge, network_section5
from tests.network.twin import adjacency


def errors_of(data, w, m, alpha=-0.5, tau=-0.3, normalize=True):
    """Undo the model with dense matrices, and remove each group's effect."""
    parts = []
    for _, rows in data.groupby("group"):
        w_r, m_r = (adjacency(edges, rows["id"], normalize) for edges in (w, m))
        x, e = rows[["x1", "x2"]].to_numpy(), linalg.expm(tau * m_r)
        r = e @ (linalg.expm(alpha * w_r) @ rows["y"] - x @ [1.2, 0.6] - w_r @ x @ [-0.4, 0.1])
        c = e.sum(axis=1)
        parts.append(r - c * (c @ r) / (c @ c))
    return np.concatenate(parts)


@pytest.mark.parametrize(("errors", "skewness"), [("normal", 0), ("gamma", 1.41), ("chi2", 1.63)])
@pytest.mark.parametrize("normalize", [True, False])
def test_the_errors_have_the_stated_shape(normalize, errors, skewness):
    options = {"alpha": -1.0, "tau": 0.2, "normalize": normalize}
    v = errors_of(
        *bd.simulate_mes(groups=40, size=100, errors=errors, isolates=0.1, **options), **options
    )
    assert v.var() == pytest.approx(1, abs=0.1)
    assert stats.skew(v) == pytest.approx(skewness, abs=0.3)


@pytest.mark.parametrize("kind", ["degree", "size", "regressors"])
def test_variances_follow_the_three_cases(kind):
    data, w, m = bd.simulate_mes(groups=60, size=(40, 60), heteroskedasticity=kind)
    v = errors_of(data, w, m)
    driver = {
        "degree": -np.bincount(w["source"]).clip(3),
        "size": data.groupby("group")["id"].transform("size"),
        "regressors": data["x1"].abs() + data["x2"].abs(),
    }[kind]
    high = np.asarray(driver > np.mean(driver))
    assert v.var() == pytest.approx(1, abs=0.1)
    assert v[high].var() > 1.8 * v[~high].var()


def test_each_node_names_the_next_few():
    data, w, m = bd.simulate_mes(size=10, same_network=True)
    assert w.equals(m) and len(data) == 300
    steps = ((w["target"] - w["source"]) % 10).groupby(w["source"]).agg(["max", "size"])
    assert steps["max"].equals(steps["size"]) and set(steps["size"]) == {1, 2, 3, 4, 5}


def test_the_seed_fixes_the_data():
    first, again, other = (bd.simulate_mes(seed=seed)[0] for seed in (1, 1, 2))
    assert first.equals(again) and not first.equals(other)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 1}, "size"),
        ({"size": (9, 5)}, "greatest size"),
        ({"beta": (1, 2, 3)}, "one number for each"),
        ({"beta": "high"}, "list of numbers"),
        ({"alpha": np.nan}, "alpha must be"),
        ({"errors": "gama"}, "Did you mean 'gamma'"),
        ({"isolates": 1}, "isolates"),
        ({"groups": 10**6}, "too large"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(bd.InputError, match=message):
        bd.simulate_mes(**options)


def test_the_studies_run(capsys):
    network_section5.main(["--replications", "1", "--estimators", "direct", "--designs", "size"])
    network_ridge.main(["--replications", "1"])
    assert capsys.readouterr().out.count("coverage") >= 2
