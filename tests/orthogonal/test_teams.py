import numpy as np
import pandas as pd
import pytest

import bayesdebias as bd
from bayesdebias.numerics import Dependence
from models import orthogonal_teams

from . import designs
from .designs import TEAM_COLUMNS

TRUTH = np.array([0.6, 1.2, 0.3, 0.4])
DATA = designs.teams()


def fit(data=DATA, **options):
    return bd.team_production(data, **TEAM_COLUMNS, **{"splits": 2} | options)


def add(*teams):
    rows = [(-1 - i, who, output) for i, (members, output) in enumerate(teams) for who in members]
    return pd.concat([DATA, pd.DataFrame(rows, columns=DATA.columns)])


@pytest.fixture(scope="module")
def large():
    rng = np.random.default_rng(3)
    network = orthogonal_teams.network(rng)
    return network, fit(orthogonal_teams.simulate(network, rng, tuple(TRUTH)), splits=3)


def test_recovers_the_truth_where_the_plug_in_does_not(large):
    found = large[1]
    assert list(found.params.index) == ["gamma", "beta", "sigma2_solo", "sigma2_pair"]
    assert (abs(found.params - TRUTH) < 3 * found.std_errors).all()
    path = found.order_path().set_index(["term", "order"])
    assert path.loc[("sigma2_solo", 0), "lower"] > 0.37
    assert path.loc[("gamma", 0), "next_order_p"] < 1e-6
    assert path.loc[("gamma", 4), "next_order_p"] > 0.01
    np.testing.assert_array_equal(path.xs(4, level="order")["estimate"], found.params)
    solo = path.loc["sigma2_solo", "estimate"]
    assert solo[1] == pytest.approx(solo[0], rel=1e-8)


@pytest.mark.parametrize("weighted", [False, True])
def test_average_and_counterfactual_output(large, weighted):
    network, found = large

    def output(first, second):
        return (1.2 * ((first**0.6 + second**0.6) / 2) ** (1 / 0.6) * np.exp(0.2)).mean()

    levels, rng = np.exp(network.effects), np.random.default_rng(0)
    pool = network.pairs.ravel() if weighted else np.unique(network.pairs)
    observed = output(*levels[network.pairs])
    random = output(*levels[rng.choice(pool, (2, 1_000_000))])
    result = found.random_reallocation(weighted=weighted)
    assert (
        abs(result.params - [observed, random, random - observed]) < 2.5 * result.std_errors
    ).all()
    assert result.params.iloc[0] == found.average_output().params.iloc[0]
    assert result.std_errors.iloc[0] == pytest.approx(found.average_output().std_errors.iloc[0])


def test_checks_agree_with_a_true_model(large):
    beta = large[1].checks().loc["beta"]
    assert abs(beta["check"] - beta["estimate"]) < 3 * beta["difference_std_error"] < 0.1


def test_check_of_gamma_is_exact_without_noise_in_pairs():
    rng = np.random.default_rng(0)
    pairs = np.array(np.triu_indices(40, 1))
    network = orthogonal_teams.Network(rng.normal(size=40), np.repeat(np.arange(40), 30), pairs)
    found = fit(orthogonal_teams.simulate(network, rng, (0.6, 1.0, 0.02, 1e-4)), order=0)
    assert found.checks().loc["gamma", "check"] == pytest.approx(0.6, abs=0.01)


@pytest.mark.parametrize("gamma", [-2.0, 0.0, 2.5])
def test_other_degrees_of_substitution(gamma):
    found = fit(designs.teams(scale=0.3, truth=(gamma, 0.5, 0.1, 0.2)))
    assert (abs(found.params - [gamma, 0.5, 0.1, 0.2]) < 3 * found.std_errors).all()


def test_clusters_count_every_two_pairs_that_share_a_worker_once():
    rng = np.random.default_rng(0)
    members, scores = rng.integers(40, size=(2, 150)), rng.normal(size=(150, 2))
    shared = (members[:, None, :, None] == members[None, :, None, :]).any(axis=(0, 1))
    np.testing.assert_allclose(
        Dependence.dyadic(*members).covariance(scores), scores.T @ shared @ scores
    )


def test_bootstrap_is_near_the_clustered_errors():
    found = fit(order=2)
    np.testing.assert_allclose(
        found.bootstrap(100, splits=2).std_errors, found.std_errors, rtol=0.3
    )
    designs.assert_bootstrap_refits(found)


def test_sample_rule_is_applied_and_reported():
    extra = add(([1, 2, 3], 0.0), ([1, 9000], 2.0), ([9000], 1.0))
    with pytest.warns(bd.DataWarning) as caught:
        found = fit(extra)
    assert ["three or more" in str(w.message) for w in caught] == [True, False]
    base = fit()
    change = found.diagnostics["sample"] - base.diagnostics["sample"]
    assert change["Teams"].tolist() == [0, 0, 1, 1, 1, 0]
    assert found.nobs + found.diagnostics["n_dropped"] == len(extra)
    pd.testing.assert_series_equal(found.params, base.params)
    assert "teams of three or more" in found.summary()


@pytest.mark.parametrize("column", ["author", "quality"])
def test_a_pair_with_a_missing_value_does_not_become_a_solo_team(column):
    data = DATA.astype({column: float})
    data.loc[len(data) - 1, column] = np.nan
    with pytest.warns(bd.DataWarning):
        found = fit(data)
    without = fit(DATA[DATA["article"] != DATA["article"].iloc[-1]])
    pd.testing.assert_series_equal(found.params, without.params)


def test_impossible_teams_are_refused():
    with pytest.raises(bd.InputError, match=r"Duplicate \(article, author\) pairs: \(-1, 5\)"):
        fit(add(([5, 5], 1.0)))
    for output in (0.0, -1.0):
        with pytest.raises(bd.InputError, match=r"must be positive.* in 1 teams \(-1\)"):
            fit(add(([5, 6], output)))
    with pytest.raises(bd.InputError, match="constant within each 'article'"):
        fit(DATA.assign(quality=np.arange(len(DATA)) + 1.0))
    with pytest.raises(bd.IdentificationError, match="at least two solo teams"):
        fit(DATA[DATA.duplicated("article", keep=False)])
    with pytest.raises(bd.IdentificationError, match="noise is zero"):
        fit(DATA.assign(quality=1.0))


def test_splits_without_a_root_are_counted():
    with pytest.warns(bd.InferenceWarning, match="no usable root in"):
        found = fit(designs.teams(0, 0.03, (1, 1, 1, 1)), splits=10, order=2)
    lost = found.diagnostics["splits_without_root"]
    assert 0 < lost == 10 - len(found.diagnostics["split_estimates"])
    with pytest.raises(bd.ConvergenceError, match="too few two-person teams"):
        fit(designs.teams(1, 0.03, (1, 1, 1, 1)), splits=4, order=2)


def test_study_runs(capsys):
    orthogonal_teams.main(["--replications", "2", "--scale", "0.2"])
    assert "Order 4, 20 splits" in capsys.readouterr().out


def test_a_low_order_is_judged_by_the_next():
    data = designs.teams(scale=8, truth=(1.0, 1.0, 2.0, 0.3))
    with pytest.warns(bd.InferenceWarning, match="Order 2 has not settled"):
        low = bd.team_production(data, **designs.TEAM_COLUMNS, order=2, splits=1)
    moves = low._live.plan.split(0).solve(3, None).params - low.params
    np.testing.assert_allclose(low.diagnostics["next_order_move"], moves, rtol=0.4, atol=0.005)


def test_check_simulates_effects_with_the_true_spread_and_sorting():
    rng = np.random.default_rng(0)
    network = orthogonal_teams.network(rng, 0.3)
    data = orthogonal_teams.simulate(network, rng, (1.0, 1.0, 1.0, 1.0))
    found = bd.team_production(data, **designs.TEAM_COLUMNS, splits=1)
    simulated = found._simulator().effects[found._live.plan.design.members]
    true = network.effects[network.pairs]
    assert np.diff(simulated, axis=0).std() == pytest.approx(np.diff(true, axis=0).std(), rel=0.04)
    assert simulated.std() == pytest.approx(true.std(), rel=0.03)
    table = found.check(20).loc["sigma2_solo"]
    assert table["coverage"] > 0.8 > 0.1 > table["plug_in_coverage"]
