"""`peer_iv` where friends share shocks."""

import numpy as np
import pytest
from scipy import sparse

import bayesdebias as bd
from bayesdebias.numerics import Dependence, Effects, within_groups
from bayesdebias.twostage.instruments.estimator.friends import AmongFriends
from bayesdebias.twostage.instruments.estimator.projection import Projection, Span
from bayesdebias.twostage.instruments.estimator.simulation import Sampling
from models.designs.instruments import PEER_EFFECT, friends

pytestmark = pytest.mark.filterwarnings("ignore:The instruments are weak")


def fit(data, network, **options):
    return bd.peer_iv("y ~ x1 + x2", data, network=network, group="school", **options)


def test_the_covariance_among_friends_is_unbiased():
    data, network = friends(np.random.default_rng(0), 2, 30)
    groups = data["school"].to_numpy()
    x = within_groups(data[["x1", "x2"]].to_numpy(), groups)
    span = Span.of(x, within_groups(network @ x, groups), Effects.of([groups]))
    root = (sparse.eye_array(60) + 0.4 * network).toarray()
    # The estimate is quadratic in the errors, so its mean is its sum over a root's columns.
    mean = np.zeros((60, 60))
    for errors in root.T:
        targets = within_groups(np.column_stack([network @ x[:, 0], errors]), groups)
        alone = Sampling(Projection.of(span, targets), Dependence(), 0.5)
        mean += AmongFriends.of(network, alone).times(1, 1, np.eye(60))
    apart = ~np.eye(60, dtype=bool)
    # Not to rounding, since the moments take the rows' own variances as equal. A link gives 0.4.
    np.testing.assert_allclose(mean[apart], (root @ root.T)[apart], atol=0.03)


def test_shared_shocks_are_not_taken_for_a_peer_effect():
    data, network = friends(np.random.default_rng(0), 100, 50, tau=0.8)
    allowed, assumed = (fit(data, network, depth=20, errors=e) for e in (None, "independent"))
    lower, upper = allowed.conf_int().loc["peer_y"]
    assert lower < PEER_EFFECT < upper < 1
    assert assumed.conf_int()["lower"]["peer_y"] > PEER_EFFECT


@pytest.mark.parametrize("options", [{"errors": "independent"}, {"cluster": "school"}])
def test_the_test_is_of_the_equation_that_the_simulation_solves(options):
    data, network = friends(np.random.default_rng(1), 40, 25, signal=6)
    tested = fit(data, network, **options)
    simulated = fit(data, network, inference="simulated", **options)
    np.testing.assert_allclose(tested.params, simulated.params, 1e-9)
    np.testing.assert_allclose(tested.std_errors, simulated.std_errors, 1e-6)
    np.testing.assert_allclose(tested.conf_int().iloc[0], simulated.conf_int().iloc[0], atol=0.02)


@pytest.mark.parametrize("options", [{"cluster": "school"}, {"correction": "mean"}])
def test_options_that_contradict_shared_shocks_are_refused(options):
    with pytest.raises(bd.InputError, match="errors"):
        fit(*friends(np.random.default_rng(0), 2, 30), errors="friends", **options)


def test_check_simulates_the_shocks_that_the_data_show():
    data, network = friends(np.random.default_rng(2), 30, 40, tau=0.5, signal=4)
    result = fit(data, network, depth=3)
    assert result._simulator().tau == pytest.approx(0.5, abs=0.2)
    row = result.check(30).loc["peer_y"]
    assert abs(row["bias"]) < 3 * row["bias_mc"]
    assert row["spread"] == pytest.approx(result.std_errors["peer_y"], 0.35)


def test_few_instruments_inside_a_cluster_do_not_warn():
    data, network = friends(np.random.default_rng(1), 40, 25, signal=6)
    for name in "abcdefghi":
        data[name] = np.sin(ord(name) * data.index**2.0)
    data["local"] = np.where(data["school"] == 0, np.sin(data.index), 0.0)
    options = {"network": network, "group": "school", "cluster": "school", "depth": 0}
    result = bd.peer_iv(f"y ~ x1 + x2 + local + {' + '.join('abcdefghi')}", data, **options)
    assert result.diagnostics["n_inside_clusters"] == 1
    with pytest.warns(bd.InferenceWarning, match="1 of the 2 instruments lie inside"):
        bd.peer_iv("y ~ x1 + local", data, **options)
