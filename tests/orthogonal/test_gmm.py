import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special

import bayesdebias as bd
from bayesdebias.bayes._arviz import to_container

from . import designs
from .designs import PANEL, regression_model, unit_means

DATA = designs.panel(units=300, periods=4)
GUESS = DATA.groupby("id")["guess"].first()


def fit(data=DATA, model=None, **options):
    options = PANEL | {"preliminary": "guess"} | options
    return bd.orthogonal_gmm(model or regression_model(), data, **options)


def square(theta, eta, x):
    return {"square": eta["a"] ** 2}


def test_matches_the_closed_form_panel():
    closed = bd.orthogonal_panel("y ~ x", DATA, family="gaussian", **PANEL)
    found = fit()
    np.testing.assert_allclose(found.params, closed.params, rtol=1e-8)
    np.testing.assert_allclose(found.cov, closed.cov, rtol=1e-3)


def test_error_in_theta_is_carried_into_the_target():
    found = fit(target=square)
    beta, variance = found.params[["beta", "sigma2"]]
    x, y = (DATA[name].to_numpy().reshape(-1, 4) for name in ("x", "y"))
    within, errors = x - x.mean(axis=1, keepdims=True), y - beta * x
    effects = errors.mean(axis=1)
    by_beta = (within * errors).sum(axis=1) / (within**2).mean() / 4
    by_variance = errors.var(axis=1, ddof=1) - variance
    own = effects**2 - variance / 4
    influence = own - own.mean() - 2 * (effects * x.mean(axis=1)).mean() * by_beta - by_variance / 4
    assert found.params["square"] == pytest.approx(own.mean(), rel=1e-8)
    assert found.std_errors["square"] == pytest.approx(influence.std(ddof=1) / 300**0.5, rel=1e-4)

    moments = fit(moments=lambda theta, eta, x, y: eta["a"] ** 2 - theta["m"], start={"m": 0.0})
    np.testing.assert_allclose(moments.params, found.params, rtol=1e-7)
    np.testing.assert_allclose(moments.cov, found.cov, rtol=1e-3)


def normal_moments(theta, eta, x, y):
    a, v = eta["a"], theta["v"]
    return [a, a**2 - v, a**4 - 3 * v**2]


def test_overidentified_gmm_against_a_naive_twin():
    known = regression_model(
        mean=lambda theta, eta, x: eta["a"] + x["x"], variance=lambda *_: 1.0, parameters={}
    )
    found = fit(model=known, moments=normal_moments, start={"v": 0.5}, order=4)
    mean, noise = (DATA["y"] - DATA["x"]).to_numpy().reshape(-1, 4).mean(axis=1), 1 / 4
    powers = np.column_stack([mean, mean**2 - noise, mean**4 - 6 * noise * mean**2 + 3 * noise**2])
    grid = np.linspace(0.5, 1.5, 100_001)
    gaps = powers.mean(axis=0) - np.column_stack([0 * grid, grid, 3 * grid**2])
    weight = np.linalg.inv(np.cov(powers.T))
    criterion = 300 * np.einsum("gi,ij,gj->g", gaps, weight, gaps)
    v = grid[criterion.argmin()]
    slope = np.array([0, 1, 6 * v])
    assert found.params["v"] == pytest.approx(v, abs=2e-5)
    assert found.std_errors["v"] == pytest.approx((300 * slope @ weight @ slope) ** -0.5, rel=1e-3)
    assert found.diagnostics["j_test"]["statistic"] == pytest.approx(criterion.min(), rel=1e-4)
    assert found.diagnostics["j_test"]["df"] == 2

    weighted = fit(
        model=known, moments=normal_moments, start={"v": 0.5}, order=4, weight_matrix=np.eye(3)
    )
    assert weighted.params["v"] == pytest.approx(grid[(gaps**2).sum(axis=1).argmin()], abs=2e-5)
    assert "j_test" not in weighted.diagnostics


def test_moments_may_replace_the_scores():
    def moments(theta, eta, x, y):
        error = y["y"] - eta["a"] - theta["beta"] * x["x"]
        return [x["x"] * error, error**2 - theta["sigma2"]]

    small = DATA.query("id < 60")
    found, scores = fit(small, moments=moments), fit(small)
    np.testing.assert_allclose(found.params, scores.params, rtol=1e-6)
    np.testing.assert_allclose(found.std_errors, scores.std_errors, rtol=1e-3)
    spare = fit(
        small,
        moments=lambda t, e, x, y: [*moments(t, e, x, y), x["x"] ** 2 * moments(t, e, x, y)[0]],
    )
    assert (abs(spare.params - scores.params) < 2 * scores.std_errors).all()
    assert spare.order_path()["estimate"].notna().all()


def test_cross_fitting_never_scores_a_training_row():
    seen = []

    def spy(rows):
        seen.append(set(zip(rows["id"], rows["t"], strict=True)))
        return unit_means(rows.assign(y=rows["y"] - rows["x"]))

    found = fit(preliminary=spy, splits=2, target=square)
    assert len(seen) == 4
    assert not seen[0] & seen[1]
    assert len(seen[0] | seen[1]) == len(DATA)
    scored = [found._live.plan.design.by_split[0][fold][0] for fold in (0, 1)]
    assert set(map(tuple, DATA.iloc[scored[0]][["id", "t"]].to_numpy())) == seen[1]
    assert (abs(found.params - 1) < 3 * found.std_errors).all()

    path = found.order_path().query("term == 'sigma2'").set_index("order")
    assert path["estimate"][0] == pytest.approx(1.5, abs=0.15)
    assert path["next_order_p"][1] < 1e-6
    assert np.isnan(path["next_order_p"][2])
    assert len(seen) == 4
    half = fit(preliminary=spy, splits=1, cross_fit=False)
    assert half.std_errors["beta"] > 1.3 * found.std_errors["beta"]


def test_probit_with_an_average_effect():
    data = designs.panel("probit", units=5000, periods=5)
    data["guess"] *= 0.8  # the posterior mean

    def slope(theta, eta, x):
        index = eta["a"] + theta["beta"] * x["x"]
        return {"slope": theta["beta"] * np.exp(-(index**2) / 2) / (2 * np.pi) ** 0.5}

    found = fit(data, designs.binary_model(), target=slope)
    truth = [1.0, slope({"beta": 1.0}, {"a": data["effect"]}, data)["slope"].mean()]
    assert (abs(found.params - truth) < 2.5 * found.std_errors).all()


def test_general_engine_reproduces_the_team_fit():
    team = bd.team_production(designs.teams(scale=0.05), **designs.TEAM_COLUMNS, order=3, splits=1)
    found = bd.orthogonal_gmm(
        designs.ces_model({"a": "first", "b": "second"}),
        designs.first_split_as_table(team),
        preliminary={"a": "a", "b": "b"},
        order=3,
        target=designs.ces_output,
    )
    output = team.average_output()
    np.testing.assert_allclose(found.params, [*team.params, *output.params], rtol=1e-7)
    np.testing.assert_allclose(found.std_errors, [*team.std_errors, *output.std_errors], rtol=1e-3)


def posterior(labels=GUESS.index, **stats):
    noise = np.random.default_rng(0).normal(size=(4, 250, len(GUESS)))
    draws = GUESS.to_numpy() + noise - noise.mean(axis=(0, 1))
    dataset = xr.Dataset({"a": (("chain", "draw", "person"), draws)}, {"person": np.array(labels)})
    return dataset.isel(person=slice(None, None, -1))


@pytest.mark.parametrize(
    "source",
    [
        lambda: GUESS[::-1].rename(index=str),
        lambda: GUESS.to_frame("a").sample(frac=1, random_state=0),
        lambda: GUESS.rename("a")[::-1].reset_index(),
        lambda: {"a": GUESS},
        posterior,
        lambda: posterior(GUESS.index.astype(str))["a"],
        lambda: to_container(posterior=posterior()),
    ],
)
def test_every_form_of_preliminary_is_matched_by_label(source):
    found = fit(preliminary=source(), order=0)
    np.testing.assert_allclose(found.params, fit(order=0).params, rtol=1e-9)


def test_preliminary_must_cover_every_unit_by_label():
    with pytest.raises(bd.InputError, match="absent, missing or infinite for 0, 1"):
        fit(preliminary=GUESS[2:])
    with pytest.raises(bd.InputError, match="never matched by position"):
        fit(preliminary=GUESS.to_numpy())
    with pytest.raises(bd.InputError, match="labelled by id"):
        fit(preliminary=posterior().drop_vars("person"))
    with pytest.raises(bd.InputError, match="no variable 'a'"):
        fit(preliminary=posterior().rename(a="b"))


def test_a_poorly_mixed_posterior_warns():
    draws = posterior()
    draws["a"] = draws["a"] + xr.DataArray([0, 0, 3, -3], dims="chain")
    with pytest.warns(bd.BayesDebiasWarning, match="first.stage"):
        fit(preliminary=draws)


def test_estimates_from_the_scored_rows_warn():
    with pytest.warns(bd.InferenceWarning, match="too well"):
        fit(preliminary=unit_means(DATA.assign(y=DATA["y"] - DATA["x"])))


def test_clusters_absorb_copied_units():
    copied = pd.concat([DATA, DATA.assign(id=DATA["id"] + 1000)])
    found = fit(copied.assign(origin=copied["id"] % 1000), cluster="origin", target=square)
    np.testing.assert_allclose(found.cov, fit(target=square).cov, rtol=1e-3)


def test_bootstrap_agrees_with_the_sandwich():
    found = fit()
    np.testing.assert_allclose(found.bootstrap(80).std_errors, found.std_errors, rtol=0.25)
    split = fit(DATA.query("id < 100"), preliminary=unit_means, splits=1)
    designs.assert_bootstrap_refits(split)


def test_bootstrap_of_a_labelled_outcome():
    data = designs.panel("logit", units=150, periods=6)
    model = bd.DiscreteModel(
        lambda theta, eta, x: special.expit(eta["a"] + theta["beta"] * x["x"]),
        outcome="y",
        parameters={"beta": 0.0},
        effects="a",
        covariates="x",
        values=["no", "yes"],
    )
    found = fit(
        data.assign(y=data["y"].map({0: "no", 1: "yes"})),
        model,
        preliminary=lambda rows: (rows["y"] == "yes").groupby(rows["id"]).mean() - 0.5,
        splits=1,
    )
    replicates = found.bootstrap(20).diagnostics["replicates"]["beta"]
    assert replicates.mean() == pytest.approx(found.params["beta"], abs=0.15)


def test_what_cannot_be_estimated_is_named():
    constant = DATA.assign(x=DATA["effect"])
    with pytest.raises(bd.IdentificationError, match="nothing is left of the score for 'beta'"):
        fit(constant)
    with pytest.raises(bd.IdentificationError, match="does not determine 'idle'"):
        fit(model=regression_model(parameters={"beta": 0, "sigma2": 1, "idle": 0}))
    with pytest.raises(bd.IdentificationError, match="do not determine all of 'm'"):
        fit(moments=lambda theta, eta, x, y: eta["a"], start={"m": 0})
    with pytest.raises(bd.InputError, match="fewer moments"):
        fit(moments=lambda theta, eta, x, y: eta["a"])
    with pytest.raises(bd.ConvergenceError):
        fit(moments=lambda theta, eta, x, y: eta["a"] ** 2 + np.exp(theta["m"]), start={"m": 0})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"mean": lambda theta, eta, x: eta["a"] + theta["beta"] * x["x"].mean()},
            "alone and among",
        ),
        ({"mean": lambda theta, eta, x: eta["a"][:, 0]}, "does not broadcast"),
        ({"mean": lambda theta, eta, x: eta["a"] + x["xx"]}, "Did you mean 'x'"),
        ({"mean": lambda theta, eta, x: None}, "must be a number or an array"),
        ({"parameters": {"beta": 0, "sigma2": -1}}, "variance is not positive"),
        ({"variance": None, "covariance": lambda theta, eta, x: np.eye(3)}, r"shape \(4, 4\)"),
        (
            {
                "variance": None,
                "covariance": lambda t, eta, x: np.exp(eta["a"])[:, None] * np.eye(4),
            },
            "may not involve",
        ),
    ],
)
def test_faulty_model_functions_are_explained(changes, message):
    with pytest.raises(bd.InputError, match=message):
        fit(model=regression_model(**changes))


def test_functions_of_a_rows_position_need_whole_ordered_units():
    def trend(theta, eta, x):
        return eta["a"] + theta["beta"] * np.arange(x["x"].shape[1])

    model = regression_model(mean=trend)
    expected = bd.orthogonal_panel("y ~ t", DATA, family="gaussian", **PANEL)
    np.testing.assert_allclose(fit(model=model).params, expected.params, rtol=1e-7)
    with pytest.raises(bd.InputError, match="Name the time column"):
        fit(model=model, time=None)
    with pytest.raises(bd.InputError, match="cannot be split into folds"):
        fit(model=model, preliminary=unit_means)
    with pytest.raises(bd.InputError, match="cannot be split into folds"):
        fit(preliminary=unit_means, target=lambda theta, eta, x: x["x"].sum(axis=1, keepdims=True))
