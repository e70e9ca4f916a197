"""Designs that could fail quietly: each gets a right answer, a warning or a refusal."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import bayesdebias as bd
from tests.network.designs import assert_same, fit, links, outcomes, quiet_fit, simulate
from tests.network.twin import Twin, dense_groups

APPROACHES = ["direct", "transformation"]


def complete(n):
    return np.ones((n, n))


@pytest.mark.parametrize("shift", [100, 1e7])
@pytest.mark.parametrize("approach", APPROACHES)
def test_the_level_of_the_outcome_changes_nothing(approach, shift):
    data, w, m = simulate(heteroskedasticity="degree")
    base, moved = (fit(data.assign(y=data["y"] + c), w, m, approach=approach) for c in (0, shift))
    assert_same(moved, base)
    gain = shift * np.exp(base.params["alpha"])
    np.testing.assert_allclose(moved.group_effects, base.group_effects + gain, rtol=1e-6)


@pytest.mark.parametrize("formula", ["y ~ x1 + x2", "y ~ 0 + C(group) + x1 + x2"])
def test_without_groups_the_level_moves_only_the_constant(formula):
    data, w, m = simulate(groups=4)
    options = {"formula": formula, "group": None, "contextual": ["x1", "x2"]}
    base, moved = (fit(data.assign(y=data["y"] + c), w, m, **options) for c in (0, 100))
    constant = base.params.index.str.contains("Intercept|group")
    expected = base.params + constant * 100 * np.exp(base.params["alpha"])
    np.testing.assert_allclose(moved.params, expected, rtol=1e-6)
    np.testing.assert_allclose(moved.std_errors[~constant], base.std_errors[~constant], rtol=1e-6)


@pytest.mark.parametrize("approach", APPROACHES)
def test_the_published_weights_warn_at_a_high_level(approach):
    data, w, m = simulate()
    base = fit(data, w, m, robust="paper", approach=approach)
    with pytest.warns(bd.InferenceWarning, match="depend on the level"):
        moved = fit(data.assign(y=data["y"] + 100), w, m, robust="paper", approach=approach)
    assert abs(moved.params["alpha"] - base.params["alpha"]) > 0.1


@pytest.mark.parametrize("options", [{"isolates": 0.2}, {"normalize": False}], ids=str)
def test_an_origin_that_is_part_of_the_model_is_kept(options):
    data, w, m = simulate(alpha=-0.3, tau=-0.1, **options)
    normalize = options.get("normalize", True)
    base = fit(data, w, m, normalize=normalize)
    assert "origin of the outcome is part of the model" in " ".join(base.summary().split())
    assert abs(base.params["alpha"] + 0.3) < 3 * base.std_errors["alpha"]
    with pytest.warns(bd.InferenceWarning, match="held near zero mainly by the level"):
        moved = fit(data.assign(y=data["y"] + 100), w, m, normalize=normalize)
    assert abs(moved.params["alpha"]) < 0.02


@pytest.mark.parametrize("robust", [True, "paper"])
@pytest.mark.parametrize("spelling", ["None", "reordered", "multiple"])
def test_the_robust_transformation_refuses_one_network(spelling, robust):
    data, w, _ = simulate(same_network=True)
    m = {"None": None, "reordered": w.iloc[::-1], "multiple": w.assign(weight=3.0)}[spelling]
    with pytest.raises(bd.IdentificationError, match=r"M = W.*coincide"):
        fit(data, w, m, approach="transformation", robust=robust)


@pytest.mark.parametrize("robust", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_weak_contextual_effects_warn_and_leave_the_sum(seed, robust):
    data, w, _ = simulate(groups=30, same_network=True, peer_beta=(-0.3, -0.1), seed=seed)
    with pytest.warns(bd.InferenceWarning, match="alpha and tau are weakly separated"):
        result = fit(data, w, robust=robust)
    evidence = result.diagnostics
    assert evidence["weakly_separated"]
    assert abs(evidence["alpha_plus_tau"] + 0.8) < 3 * evidence["alpha_plus_tau_std_error"]


def test_strong_contextual_effects_separate_alpha_and_tau():
    data, w, _ = simulate(groups=30, same_network=True)
    result = fit(data, w)
    assert not result.diagnostics["weakly_separated"]
    assert (abs(result.params[:2] - [-0.5, -0.3]) < 3 * result.std_errors[:2]).all()


@pytest.mark.parametrize(
    ("peer_beta", "seed"), [((0.6, 0.3), 0), ((0.6, 0.3), 4), ((-1.2, -0.6), 1)]
)
def test_the_highest_of_several_maxima_is_chosen(peer_beta, seed):
    data, w, _ = simulate(
        groups=6, same_network=True, peer_beta=peer_beta, alpha=-1, tau=1, seed=seed
    )
    result = quiet_fit(data, w, robust=False)
    twin = Twin(dense_groups(data, w, w, ["x1", "x2"]), robust=False)

    def loss(zeta):  # (3.10)
        return 6 * sum(zeta) + twin.dof / 2 * (np.log(2 * np.pi * twin.complete(zeta)[-1]) + 1)

    found = sorted((optimize.minimize(loss, [-t, t]) for t in (-2, 0, 1, 3)), key=lambda r: r.fun)
    roots = result.diagnostics["roots"]
    assert found[-1].fun > found[0].fun + 0.01
    np.testing.assert_allclose(result.params[:2], found[0].x, atol=1e-3)
    np.testing.assert_allclose(roots["objective"][:2], [-found[0].fun, -found[-1].fun], atol=1e-5)


def test_the_choice_among_roots_ignores_order_labels_and_units():
    data, w, _ = simulate(groups=30, same_network=True, peer_beta=(0.6, 0.3))
    base = quiet_fit(data, w)
    assert len(base.diagnostics["roots"]) == 2
    label = pd.Series(np.random.default_rng(0).permutation(len(data))).map("n{}".format)
    other = data.assign(
        id=label, group=-data["group"], y=data["y"] * -1e4 + 5, x1=data["x1"] / 1e3 + 2
    )
    moved = quiet_fit(other.sample(frac=1, random_state=0), w.apply(lambda side: side.map(label)))
    columns = ["alpha", "tau"]
    np.testing.assert_allclose(
        moved.diagnostics["roots"][columns], base.diagnostics["roots"][columns], rtol=1e-6
    )


@pytest.mark.parametrize("robust", [True, False])
def test_a_flat_ridge_is_refused(robust):
    data, w, _ = simulate(same_network=True)
    with pytest.raises(bd.IdentificationError, match=r"Only alpha \+ tau"):
        fit(data, w, formula="y ~ 1", robust=robust)
    sizes = [12] * 8  # equal cliques: a peer's peers are one's own
    cliques = links(sizes, lambda n: np.kron(np.eye(3), complete(4)))
    with pytest.raises(bd.IdentificationError, match=r"Only alpha \+ tau"):
        fit(outcomes(sizes, cliques, cliques), cliques, robust=robust)


@pytest.mark.parametrize(("alpha", "tau"), [(-5, 3), (3, -6), (4, 4)])
@pytest.mark.parametrize("same", [True, False])
def test_the_search_reaches_large_effects(same, alpha, tau):
    data, w, m = simulate(alpha=alpha, tau=tau, same_network=same)
    result = quiet_fit(data, w, m)
    assert (abs(result.params[:2] - [alpha, tau]) < 3 * result.std_errors[:2]).all()


@pytest.mark.parametrize("robust", [True, False])
def test_the_transformation_refuses_isolates_and_unequal_rows(robust):
    options = {"approach": "transformation", "robust": robust}
    data, w, m = simulate()
    with pytest.raises(bd.InputError, match=r"isolates.*in the network.*approach='direct'"):
        fit(data, w[w["source"] != 3], m, **options)
    with pytest.raises(bd.InputError, match=r"isolates.*in the error network"):
        fit(data, w, m[m["source"] != 3], **options)
    with pytest.raises(bd.InputError, match=r"row-normalised.*approach='direct'"):
        fit(data, w, m, normalize=False, **options)


def test_groups_of_one_are_dropped():
    data, w, m = simulate()
    alone = data.iloc[:2].assign(id=[-1, -2], group=[-1, -2])
    with pytest.warns(bd.DataWarning, match="Dropped 2 groups of one"):
        result = fit(pd.concat([alone, data]), w, m, approach="transformation")
    assert_same(result, fit(data, w, m, approach="transformation"), rtol=1e-12)
    assert (result.nobs, result.diagnostics["n_dropped"]) == (len(data), 2)
    crossing = pd.concat([w, pd.DataFrame({"source": [-1], "target": [0]})])
    with pytest.raises(bd.InputError, match="across groups"):
        fit(pd.concat([alone, data]), crossing, m)


@pytest.mark.parametrize("robust", [True, "paper"])
@pytest.mark.parametrize("errors", [None, False])
def test_complete_graphs_are_refused_by_the_robust_estimators(errors, robust):
    sizes = list(range(4, 14))
    w = links(sizes, complete)
    with pytest.raises(bd.IdentificationError, match=r"complete graph.*vanishes"):
        fit(outcomes(sizes, w, w), w, errors, robust=robust)


def test_complete_graphs_need_groups_of_different_sizes():
    sizes = [6] * 10
    w = links(sizes, complete)
    with pytest.raises(bd.IdentificationError, match=r"complete graph.*equal size.*collinear"):
        fit(outcomes(sizes, w, w), w, False, robust=False)
    sizes = [3, 4, 6, 12] * 15
    w = links(sizes, complete)
    result = fit(outcomes(sizes, w, w, tau=0), w, False, robust=False)
    assert abs(result.params["alpha"] + 0.5) < 3 * result.std_errors["alpha"] < 1.5


def test_a_complete_error_network_is_refused():
    data, w, _ = simulate()
    with pytest.raises(bd.IdentificationError, match="error network is a complete graph"):
        fit(data, w, links(data["group"].value_counts(sort=False), complete))


def test_triples_say_nothing_robust_about_tau():
    data, w, m = simulate(groups=40, size=3)
    with pytest.raises(bd.IdentificationError, match="equation for tau vanishes"):
        fit(data, w, m)


def tiny_groups(seed):
    options = {"size": (2, 6), "isolates": 0.2, "heteroskedasticity": "degree"}
    return simulate(groups=150, tau=-1, same_network=True, seed=seed, **options)[:2]


@pytest.mark.parametrize("seed", [25, 33])
def test_a_nearly_singular_group_makes_no_false_root(seed):
    # With every group at full weight, these samples give a tau five or more standard errors off.
    result = quiet_fit(*tiny_groups(seed))
    assert (abs(result.params[:2] - [-0.5, -1]) < 2.5 * result.std_errors[:2]).all()


def test_a_root_that_fits_far_worse_than_the_top_is_refused():
    with pytest.raises(bd.ConvergenceError, match="fits far worse"):
        fit(*tiny_groups(0))


def test_negative_variances_are_kept():
    data, w, m = simulate(groups=60, size=(4, 6), heteroskedasticity="degree")
    result = fit(data, w, m)
    assert result.diagnostics["negative_variance_share"] > 0.25
    _, cov = Twin(dense_groups(data, w, m, ["x1", "x2"])).fit(result.params.to_numpy()[:2] * 1.02)
    np.testing.assert_allclose(result.std_errors, np.sqrt(np.diag(cov)), rtol=1e-5)


def test_an_indefinite_variance_is_replaced_with_a_warning():
    data, w, m = simulate(groups=5, size=(4, 6), heteroskedasticity="degree", seed=4)
    with pytest.warns(bd.InferenceWarning) as caught:
        result = fit(data, w, m)
    assert "not positive definite" in str(caught[0].message)
    assert np.linalg.eigvalsh(result.cov).min() > 0


def test_a_rare_category_leaves_the_other_standard_errors_alone():
    data, w, m = simulate()
    data["z"] = (data["id"] == 3) * 1.0
    with pytest.warns(bd.InferenceWarning, match="not positive definite"):
        result = fit(data, w, m, formula="y ~ x1 + x2 + z")
    twin = Twin(dense_groups(data, w, m, ["x1", "x2", "z"]))
    _, cov = twin.fit(result.params.to_numpy()[:2] * 1.02)
    np.testing.assert_allclose(result.std_errors[:4], np.sqrt(np.diag(cov)[:4]), rtol=0.01)
    assert np.linalg.eigvalsh(result.cov).min() > 0


def test_a_peak_at_the_edge_of_the_usual_span_is_no_ridge():
    sizes = [60] * 6
    w = links(sizes, lambda n: np.random.default_rng(n).random((n, n)) < 0.6)
    result = fit(outcomes(sizes, w, w, alpha=-0.05, tau=0.1, normalize=False), w, normalize=False)
    assert (abs(result.params[:2] - [-0.05, 0.1]) < 3 * result.std_errors[:2]).all()


def test_the_robust_transformation_warns_in_small_groups():
    data, w, m = simulate(groups=60, size=(5, 7), beta=(0.3, 0.2), peer_beta=(0.1, 0.1))
    with pytest.warns(bd.InferenceWarning, match="assume large groups"):
        fit(data, w, m, approach="transformation")


def test_equations_without_a_root_raise():
    data, w, m = simulate(beta=(1000, 500), peer_beta=(-1000 / 3, 100))
    with pytest.raises(bd.ConvergenceError, match="approach='direct'"):
        fit(data, w, m, approach="transformation")


def test_with_normalised_rows_the_homoskedastic_estimators_agree():
    data, w, m = simulate(errors="gamma")
    direct, transformed = (fit(data, w, m, robust=False, approach=a) for a in APPROACHES)
    np.testing.assert_allclose(direct.params, transformed.params, rtol=1e-8)
    assert not np.allclose(direct.std_errors, transformed.std_errors, rtol=1e-3)
