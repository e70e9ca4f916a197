"""What a check simulates has the spread and the dependence of the model that made the data."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import LogisticRegression

import bayesdebias as bd
from bayesdebias.mixed import _simulate
from bayesdebias.mixed.dml.algorithm import cross_fit
from bayesdebias.mixed.linear.estimate import estimate
from bayesdebias.numerics import draw_nodes, reshaped_posteriors
from bayesdebias.twostage.instruments.check import IVSimulator
from bayesdebias.twostage.instruments.estimator.projection import Projection
from models import twostage_peers
from models.checked.differencing import regional
from models.checked.mixed import districts
from models.designs.instruments import judges
from models.designs.mixed import omitted, trial
from models.designs.orthogonal import series, wages

PANEL = {"unit": "id", "time": "t", "progress": False}


@pytest.mark.parametrize(("cluster", "share"), [("region", 0.2), ("other", 0.0)])
@pytest.mark.parametrize("method", ["afd", "ordered", "probit", "gaussian"])
def test_a_cluster_shares_as_much_of_a_periods_noise_as_in_the_data(method, cluster, share):
    data = regional(np.random.default_rng(0), units=1500).sample(frac=1, random_state=0)
    data = data.assign(other=data["id"] // 30, grade=np.digitize(data["latent"], [-1, 1]))
    fit = {
        "afd": partial(bd.afd, "y ~ x", order=10),
        "ordered": partial(bd.afd, "grade ~ x", family="ordered_probit", order=2),
        "probit": partial(bd.orthogonal_panel, "y ~ x", splits=1),
        "gaussian": partial(bd.orthogonal_panel, "latent ~ x", family="gaussian"),
    }[method]
    with warnings.catch_warnings(action="ignore", category=bd.InferenceWarning):
        simulator = fit(data, cluster=cluster, **PANEL)._simulator()
    shocks = getattr(simulator, "model", simulator).shocks
    assert shocks.share == pytest.approx(share, abs=0.06 if share else 0.02)
    noise = shocks.draw(np.random.default_rng(1))
    sizes = np.bincount(shocks.cells)
    between = np.mean(np.bincount(shocks.cells, noise) ** 2 / sizes**2 - 1 / sizes)
    assert (noise.var(), between) == pytest.approx((1, share), abs=0.09)


def test_a_check_says_when_it_cannot_simulate_the_clusters():
    data = regional(np.random.default_rng(0))
    fit = bd.orthogonal_panel("latent ~ x", data, unit="id", family="gaussian", cluster="region")
    with pytest.warns(bd.InferenceWarning, match="Without time"):
        fit.check(2)


def test_reshaped_posteriors_find_two_kinds_of_unit_behind_a_normal_law():
    rng = np.random.default_rng(0)
    nodes = np.linspace(-6, 6, 61)
    seen = rng.normal(rng.choice([-1.5, 1.5], (4000, 1)))
    log_prior = np.broadcast_to(-(nodes**2) / (2 * 1.5**2), (4000, 61))
    drawn = nodes[draw_nodes(reshaped_posteriors(log_prior, -((seen - nodes) ** 2) / 2), rng)]
    assert drawn.std() == pytest.approx(np.sqrt(seen.var() - 1), rel=0.04)
    assert np.mean(abs(drawn) < 0.5) < 0.04  # 26% under the normal law


@pytest.mark.parametrize(("kind", "dispersion"), [("by unit", 1.0), ("rising", 0.0)])
def test_the_units_variances_differ_as_much_as_in_the_data(kind, dispersion):
    data = series([0.6], kind, np.random.default_rng(0), units=4000)
    fit = bd.orthogonal_panel("y ~ 1", data, family="gaussian", lags=1, **PANEL)
    model = fit._simulator().model
    rng = np.random.default_rng(1)
    logs = [
        np.log(np.bincount(panel.units, panel.errors(model.params) ** 2))
        for panel in (model.panel, model.draw(rng))
    ]
    assert logs[1].std() == pytest.approx(logs[0].std(), rel=0.05)
    assert np.log(model.variances[50] / model.variances[40]) == pytest.approx(dispersion, abs=0.2)
    again = fit._simulator()(rng).fit
    assert again.std_errors["y_lag1"] == pytest.approx(fit.std_errors["y_lag1"], rel=0.25)


def test_noise_in_the_movers_persistence_is_not_simulated_for_the_stayers():
    excess = []
    for seed in range(8):
        data = wages("equal", 0.0, np.random.default_rng(seed))
        fit = bd.variance_decomposition("y ~ 1", data, effects=["id", "firm"])
        errors = fit._simulator().errors
        stayers = np.bincount(errors.cells) == 6
        excess.append(errors.between[stayers].mean() / errors.within[stayers].mean() - 1)
    assert np.median(excess) == pytest.approx(0, abs=0.01)


def test_wild_errors_are_the_residuals_of_cr2():
    problem = bd.lmm(
        "y ~ x + w + (1 | id)", trial(8, np.random.default_rng(0)), reml=True
    )._live.args[0]
    fit = estimate(problem.structure, problem.data, reml=True)
    x, codes = problem.data[:-1], problem.structure.top.codes
    residuals = np.append(-fit.beta, 1) @ problem.data
    errors = _simulate._wild_noise(fit, x, residuals, codes).args[0]
    root = fit.whiten(np.eye(len(codes))).T
    free = np.eye(len(codes)) - root @ x.T @ np.linalg.pinv(root @ x.T)
    restore = linalg.fractional_matrix_power(free * (codes[:, None] == codes), -0.5).real
    assert_allclose(root @ errors, restore @ root @ residuals, atol=1e-7)


def test_the_check_of_lmm_has_the_shocks_of_declared_clusters():
    fit = bd.lmm("y ~ x + (1 | id)", districts(np.random.default_rng(0)), cluster="district")
    row = fit.check(60).loc["x"]
    assert row["mean_std_error"] == pytest.approx(fit.std_errors["x"], rel=0.05)
    assert abs(row["spread"] - fit.std_errors["x"]) < 3 * row["spread_mc"]


def plmm(data, **options):
    columns = {"adjust": ["w0", "w1"], "folds": 2, "repeats": 1}
    with warnings.catch_warnings(action="ignore", category=bd.InferenceWarning):
        return bd.plmm("y ~ x + (1 | id)", data, **columns, **options)


@pytest.mark.parametrize(("covariance", "ratio"), [("robust", 2.5), ("model", 1.0)])
def test_the_check_of_plmm_has_the_unequal_variances_that_it_allows_for(covariance, ratio):
    """The errors' variances are 4 and 1, and the groups' is 1."""
    fit = plmm(omitted("unequal", np.random.default_rng(0)), covariance=covariance)
    problem, _, _, noise, _ = fit._simulator().args
    rng = np.random.default_rng(0)
    squares = np.mean([noise(rng) ** 2 for _ in range(20)], axis=0)
    treated = problem.data[0] > 0.5
    assert squares[treated].mean() / squares[~treated].mean() == pytest.approx(ratio, rel=0.25)


@pytest.mark.parametrize("learner", [None, ExtraTreesRegressor(5, min_samples_leaf=10)])
def test_remembering_the_regressors_fits_changes_no_digit(learner):
    fit = plmm(omitted("mild", np.random.default_rng(0)), learner=learner)
    problem = fit._simulator().args[0]
    cross_fit(problem, 1, False)
    assert problem.learners.memory
    data = problem.data + np.array([[0], [1]]) * np.sin(np.arange(problem.data.shape[1]))
    remembered = cross_fit(replace(problem, data=data), 1, False)
    learners = replace(problem.learners, memory=None)
    afresh = cross_fit(replace(problem, data=data, learners=learners), 1, False)
    assert (remembered.beta, remembered.cov) == (afresh.beta, afresh.cov)


def test_a_classifier_of_the_outcome_is_refused_with_a_remedy():
    data = omitted("mild", np.random.default_rng(0)).assign(y=lambda d: 1.0 * (d["y"] > 0))
    with pytest.raises(bd.InputError, match="regressor as the outcome's learner"):
        plmm(data, learner={"y": LogisticRegression()}).check(2)
    assert plmm(data).check(2)["failed"].max() == 0


def test_at_the_true_effect_visiting_judges_give_the_plug_in_its_true_bias():
    """So what is left of a check's error in that bias comes from the estimate."""
    simulated, real = [], []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        data, effect = judges(rng, 30, 2, 50, visiting=0.3, shock=0.4)
        with warnings.catch_warnings(action="ignore", category=bd.InferenceWarning):
            fit = bd.iv("y ~ age | court | d ~ C(judge)", data, cluster="court")
        model = fit._live.args[0]
        refit = partial(Projection.of, model.projection.span)
        simulator = IVSimulator.of(
            refit, model.projection, model.dependence, {"age": 0, "d": effect}
        )
        simulated += [simulator(rng).fit.two_sls[0] - effect for _ in range(8)]
        real.append(fit.plug_in.params["d"] - effect)
    assert np.mean(simulated) == pytest.approx(np.mean(real), rel=0.12)


def test_at_the_true_peer_effect_random_friends_leave_the_plug_in_its_coverage():
    covered = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        data, edges = twostage_peers.simulate(rng)
        with warnings.catch_warnings(action="ignore", category=bd.InferenceWarning):
            fit = bd.peer_iv(twostage_peers.FORMULA, data, network=edges, node="id", group="school")
        peers, model, among_friends, _ = fit._live.args
        simulator = fit._live.func(peers, model, among_friends, twostage_peers.PEER_EFFECT)
        simulator = replace(simulator, refit=partial(peers.project, span=model.projection.span))
        for _ in range(20):
            first = simulator(rng).fit
            variance = first.two_sls_cov(model.dependence)[-1, -1]
            covered.append((first.two_sls[0] - simulator.alpha) ** 2 < 1.96**2 * variance)
    assert np.mean(covered) == pytest.approx(0.95, abs=0.04)


@pytest.mark.parametrize("segregation", [0.0, 0.25])
def test_simulated_effects_give_the_decomposition_the_standard_errors_of_the_data(segregation):
    """Noise left in small firms' effects would make those of var_id and the covariance larger."""
    ratios = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        data = wages("unequal", 0.0, rng)
        first_firm = data.groupby("id")["firm"].transform("first")
        data["y"] += rng.normal(0, segregation, first_firm.max() + 1)[first_firm]
        fit = bd.variance_decomposition("y ~ 1", data, effects=["id", "firm"])
        ratios.append(fit.check(2, seed)["mean_std_error"] / fit.std_errors)
    assert_allclose(np.mean(ratios, axis=0), 1, atol=0.1)
