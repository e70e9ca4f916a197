"""Theorem 1 against fixed values, closed forms, and its defining property."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayesdebias as bd
from bayesdebias.orthogonal.teams import ces as _ces
from models import orthogonal_orders

from . import designs

CASES = json.loads((Path(__file__).parent / "ces_scores.json").read_text())
LOG_Y, LOG_ETA = np.array(CASES["log_y (joint, solo1, solo2)"]), np.array(CASES["log_eta"])
TRIPLES = pd.DataFrame(LOG_Y, columns=["joint", "solo1", "solo2"])
EFFECTS = pd.DataFrame(LOG_ETA, columns=["a", "b"])
NAMES = ["beta", "gamma", "sigma2_solo", "sigma2_pair"]


@pytest.mark.parametrize("case", CASES["cases"], ids=lambda c: f"{c['theta'][1]}-{c['q']}")
def test_ces_reference_values(case):
    theta, order, model = (
        dict(zip(NAMES, case["theta"], strict=True)),
        case["q"],
        designs.ces_model(),
    )
    score = bd.OrthogonalMoment(model, order)(TRIPLES, theta, eta=EFFECTS)
    output = bd.OrthogonalMoment(model, order, target=designs.ces_output)(
        TRIPLES, theta, eta=EFFECTS
    )
    np.testing.assert_allclose(score[NAMES], case["score"], atol=1e-9, rtol=0)
    np.testing.assert_allclose(output["output"], case["output"], atol=1e-9, rtol=0)

    triples, swap = _ces.Triples.of(LOG_Y[:, 0], LOG_Y[:, 1:].T, LOG_ETA.T), [1, 0, 2, 3]
    params = np.array(case["theta"])[swap]
    special_score = _ces.scores(params, triples, order)[:, swap]
    np.testing.assert_allclose(special_score, case["score"], atol=1e-9, rtol=0)
    special_output = _ces.expected_output(params, triples, order)
    np.testing.assert_allclose(special_output, case["output"], atol=1e-9, rtol=0)


@pytest.mark.parametrize("order", range(7))
def test_ces_orders_of_orthogonality(order):
    np.testing.assert_allclose(list(orthogonal_orders.slopes(order).values()), order + 1, atol=0.2)


@pytest.mark.parametrize("order", [0, 1, 2, 5])
def test_output_of_pairs_that_never_met(order):
    model = bd.GaussianModel(
        lambda theta, eta, x: [eta["a"], eta["b"]],
        lambda theta, eta, x: theta["sigma2_solo"],
        outcome=["solo1", "solo2"],
        parameters={"sigma2_solo": 1.0},
        effects=["a", "b"],
    )
    theta = {"gamma": 0.7, "beta": 1.3, "sigma2_solo": 1.4, "sigma2_pair": 0.8}
    general = bd.OrthogonalMoment(model, order, target=designs.ces_output)
    triples = _ces.Triples.of(LOG_Y[:, 0], LOG_Y[:, 1:].T, LOG_ETA.T)
    found = _ces.unobserved_output(np.array(list(theta.values())), triples, order)
    np.testing.assert_allclose(found, general(TRIPLES, theta, eta=EFFECTS)["output"], rtol=1e-10)


def test_curvature_is_smooth_through_zero():
    d = np.array([-2.0, 0.3, 1.0])
    for inside, outside in zip(
        *(_ces.curvature(0.025 + s, d) for s in (-1e-13, 1e-13)), strict=True
    ):
        np.testing.assert_allclose(inside, outside, atol=1e-11)


@pytest.mark.parametrize("order", [2, 3, 5])
def test_neyman_scott(order):
    data, periods, variance = designs.panel(units=7, periods=4), 4, 1.7
    model = designs.regression_model(mean=lambda theta, eta, x: eta["a"], parameters={"sigma2": 1})
    by_unit, where = data.groupby("id")["y"], {"eta": "guess", "unit": "id"}
    score = bd.OrthogonalMoment(model, order)(data, {"sigma2": variance}, **where)
    expected = (periods - 1) * (by_unit.var() / variance - 1) / (2 * variance)
    np.testing.assert_allclose(score["sigma2"], expected, atol=1e-10)
    square = bd.OrthogonalMoment(model, order, target=lambda theta, eta, x: eta["a"] ** 2)
    found = square(data, {"sigma2": variance}, **where)["target"]
    np.testing.assert_allclose(found, by_unit.mean() ** 2 - variance / periods, atol=1e-10)


@pytest.mark.parametrize("rho", [-0.4, 0.0, 0.6, 1.0])
def test_autoregression_with_a_nonzero_start(rho):
    periods, variance = 5, 1.3
    steps = np.arange(periods)

    def impulse(theta):
        return np.tril(theta["rho"] ** np.abs(steps[:, None] - steps))

    model = bd.GaussianModel(
        lambda theta, eta, x: (
            eta["a"] * impulse(theta).sum(axis=1) + x["y0"] * theta["rho"] ** (steps + 1)
        ),
        covariance=lambda theta, eta, x: theta["sigma2"] * impulse(theta) @ impulse(theta).T,
        outcome="y",
        parameters={"rho": 0.0, "sigma2": 1.0},
        effects=["a"],
        covariates=["y0"],
    )
    data = designs.panel(units=6, periods=periods + 1, rho=0.5)
    y, eta = data["y"].to_numpy().reshape(6, -1), data["guess"].to_numpy()[:: periods + 1]
    data = data.assign(y0=np.repeat(y[:, 0], periods + 1)).query("t > 0")
    found = bd.OrthogonalMoment(model, 2)(
        data, {"rho": rho, "sigma2": variance}, eta="guess", **designs.PANEL
    )
    errors = y[:, 1:] - rho * y[:, :-1] - eta[:, None]
    c, g = ((periods - 1 - steps) * rho**steps).sum() / periods, (rho**steps).mean()
    own = eta + errors.mean(axis=1)
    expected = (y[:, :-1] * errors).sum(axis=1) / variance + c
    expected += periods * (c * own + g * y[:, 0]) * (eta - own) / variance
    np.testing.assert_allclose(found["rho"], expected, atol=1e-9)
    expected = (periods - 1) * (errors.var(axis=1, ddof=1) / variance - 1) / (2 * variance)
    np.testing.assert_allclose(found["sigma2"], expected, atol=1e-9)


def test_propositions_1_and_2():
    rng, names, variance, mu = np.random.default_rng(0), ["a", "b", "c"], 0.8, 0.3
    x, y, eta = rng.normal(size=(9, 3)), rng.normal(size=9), rng.normal(size=3)
    form = rng.normal(size=(3, 3))
    form += form.T
    model = bd.GaussianModel(
        lambda theta, eta, x: sum(eta[name] * x[name] for name in names),
        lambda theta, eta, x: theta["sigma2"],
        outcome="y",
        parameters={"sigma2": 1.0},
        effects=names,
        covariates=names,
    )

    def quadratic(theta, eta, x, y):
        vector = np.hstack([eta[name] for name in names])
        return theta["mu"] - ((vector @ form) * vector).sum(axis=1, keepdims=True)

    def evaluate(order, **function):
        data = pd.DataFrame(x, columns=names).assign(y=y, id=0)
        moment, effects = (
            bd.OrthogonalMoment(model, order, **function),
            dict(zip(names, eta, strict=True)),
        )
        return moment(data, {"sigma2": variance, "mu": mu}, eta=effects, unit="id").iloc[0, 0]

    inverse = np.linalg.inv(x.T @ x)
    fitted, errors = inverse @ x.T @ y, y - x @ eta
    first = mu - eta @ form @ eta - 2 * eta @ form @ inverse @ x.T @ errors
    second = mu - fitted @ form @ fitted + variance * np.trace(form @ inverse)
    assert [evaluate(q, moments=quadratic) for q in (1, 2)] == pytest.approx(
        [first, second], abs=1e-10
    )
    first = -9 / (2 * variance) + errors @ errors / (2 * variance**2)
    second = -6 / (2 * variance) + y @ (y - x @ fitted) / (2 * variance**2)
    assert [evaluate(1), evaluate(2)] == pytest.approx([first, second], abs=1e-10)


def test_logit_reaches_the_conditional_score():
    data = designs.panel("logit", units=30, periods=2)
    found = bd.OrthogonalMoment(designs.binary_model("logit"), 2)(
        data, {"beta": 0.7}, eta="guess", **designs.PANEL
    )
    dx, dy = (np.diff(data[name].to_numpy().reshape(-1, 2))[:, 0] for name in ("x", "y"))
    expected = np.abs(dy) * dx * ((dy > 0) - special.expit(0.7 * dx))
    np.testing.assert_allclose(found["beta"], expected, atol=1e-10)


def ordered(theta, eta, x):
    low, high = (special.ndtr(cut - eta["a"] - theta["beta"] * x["x"]) for cut in (0, theta["cut"]))
    return [low, high - low, 1 - high]


HETEROSKEDASTIC = designs.regression_model(
    mean=lambda theta, eta, x: eta["a"] + np.sin(eta["a"] + theta["beta"] * x["x"]) / 2,
    variance=lambda theta, eta, x: np.exp(eta["b"] + theta["cut"] * x["x"] / 3),
    parameters={"beta": 0.0, "cut": 0.0},
    effects=["a", "b"],
)
ORDERED = bd.DiscreteModel(
    ordered,
    outcome="y",
    parameters={"beta": 0.0, "cut": 1.0},
    effects=["a"],
    covariates=["x"],
    values=[0, 1, 2],
)


def with_outcome(theta, eta, x, y):
    return [y["y"] ** 2 * np.sin(eta["a"]), np.exp(eta["a"] + y["y"][:, :1] / 5)]


@pytest.mark.parametrize("order", [0, 1, 2, 3])
@pytest.mark.parametrize(
    "function",
    [{}, {"target": lambda theta, eta, x: special.expit(eta["a"] + x["x"])}],
    ids=["score", "target"],
)
@pytest.mark.parametrize("model", [HETEROSKEDASTIC, ORDERED], ids=["variance", "ordered"])
def test_orders_in_other_models(model, function, order):
    data, eta = designs.panel("probit", units=4, periods=3), {"a": "effect", "b": "guess"}
    moment = bd.OrthogonalMoment(model, order, **function)
    slopes = moment.check_order(data, {"beta": 0.8, "cut": 0.9}, eta=eta, unit="id")
    assert slopes.min() == pytest.approx(order + 1, abs=0.3)


@pytest.mark.parametrize("model", [designs.regression_model(), HETEROSKEDASTIC, ORDERED])
def test_order_of_moments_that_involve_the_outcome(model):
    data, eta = designs.panel("probit", units=2, periods=2), {"a": "effect", "b": "guess"}
    moment, theta = bd.OrthogonalMoment(model, 2, moments=with_outcome), {"beta": 0.8, "cut": 0.9}
    slopes = moment.check_order(data, theta | {"sigma2": 1}, eta=eta, **designs.PANEL)
    np.testing.assert_allclose(slopes, 3, atol=0.3)


def test_an_exactly_unbiased_score_has_an_infinite_order():
    moment = bd.OrthogonalMoment(designs.regression_model(), 2)
    slopes = moment.check_order(designs.panel(), {"beta": 1, "sigma2": 1}, eta="effect", unit="id")
    assert np.isinf(slopes).all()


def test_the_score_written_as_a_moment_is_the_score():
    def score(theta, eta, x, y):
        index = eta["a"] + theta["beta"] * x["x"]
        return x["x"] * (y["y"] - special.expit(index))

    data, model = designs.panel("logit", units=9, periods=4), designs.binary_model("logit")
    found = [
        bd.OrthogonalMoment(model, 3, moments=moments)(data, {"beta": 0.5}, eta="guess", unit="id")
        for moments in (None, score)
    ]
    np.testing.assert_allclose(*found, atol=1e-9)


def test_singular_basis_says_what_is_not_identified():
    pair_only = bd.GaussianModel(
        lambda theta, eta, x: designs.ces(theta, eta),
        lambda theta, eta, x: 1.0,
        outcome="joint",
        parameters={"gamma": 0.5, "beta": 1.0},
        effects=["a", "b"],
    )
    with pytest.raises(bd.IdentificationError, match="only a combination of the effects 'a', 'b'"):
        bd.OrthogonalMoment(pair_only, 2)(TRIPLES, {"gamma": 0.5, "beta": 1}, eta=EFFECTS)
    data, where = designs.panel("logit", units=5, periods=2), {"eta": 0.1, "unit": "id"}
    with pytest.raises(bd.IdentificationError, match=r"such as 0, 1, 2: .* only up to order 2"):
        bd.OrthogonalMoment(designs.binary_model("logit"), 3)(data, {"beta": 1}, **where)
    idle = designs.regression_model(effects=["a", "idle"])
    with pytest.raises(bd.IdentificationError, match="'idle' does not move"):
        bd.OrthogonalMoment(idle, 1)(data, {"beta": 1, "sigma2": 1}, **where)
