"""First stages that are not normal: few trials, counts, item responses, classes and shares.

Each builder gives a formula, its table with the true effects, and the pair (model, draws). No
prior knows of the control w. The draws are exact, but for normal approximations where the
likelihood has other unknowns.
"""

import functools

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

import bayesdebias as bd
from models import twostage_counts
from models.calibration import Design, Sample
from models.twostage_counts import DRAWS, from_grid


def paired(model, **variables):
    """Pair a model with draws given as name=(dims, array with a row for each draw)."""
    arrays = {name: (("draw", *dims), values) for name, (dims, values) in variables.items()}
    return model, xr.Dataset(arrays, {dim: list(ids) for dim, ids in model.coords.items()})


def _scores(rng, count, correlation=0.6):
    """Give standard normal scores, and a control that is correlated with them."""
    score, other = rng.normal(size=(2, count))
    return score, correlation * score + np.sqrt(1 - correlation**2) * other


def counts(name, rng, groups=400):
    """One of the designs of models.twostage_counts."""
    return "y ~ effect + w", *twostage_counts.simulate(name, rng, groups)


def subgroup(rng, groups=1500):
    """Few trials, more of them where the chance is high, and a second stage on the rows w > 0."""
    import pymc as pm

    score, w = _scores(rng, groups)
    truth = special.expit(0.8 * score - 0.5)
    trials = np.maximum(np.rint(np.exp(1.8 + 0.5 * score + 0.4 * rng.normal(size=groups))), 1)
    wins = rng.binomial(trials.astype(int), truth)
    with pm.Model(coords={"group": range(groups)}) as model:
        pm.Binomial("wins", trials, pm.Beta("effect", 1, 1, dims="group"), observed=wins)
    draws = rng.beta(1 + wins, 1 + trials - wins, (DRAWS, groups))
    y = truth + 0.1 * rng.normal(size=groups)
    data = pd.DataFrame({"group": range(groups), "y": y, "truth": truth})
    return "y ~ effect", data[w > 0], paired(model, effect=(["group"], draws))


def item_responses(rng, people=600, items=12, prior=1.0):
    """Simulate a Rasch model, whose items' difficulties are estimated too."""
    import pymc as pm

    truth, w = _scores(rng, people)
    right = rng.random((people, items)) < special.expit(truth[:, None] - np.linspace(-1, 1, items))
    with pm.Model(coords={"person": range(people), "item": range(items)}) as model:
        ability = pm.Normal("effect", 0, prior, dims="person")
        difficulty = pm.Flat("difficulty", dims="item")
        pm.Bernoulli("right", logit_p=ability[:, None] - difficulty, observed=right)
    abilities, difficulties = _rasch_draws(rng, right, prior)
    first = paired(model, effect=(["person"], abilities), difficulty=(["item"], difficulties))
    y = truth + (w + rng.normal(size=people)) / 2
    data = pd.DataFrame({"person": range(people), "y": y, "w": w, "truth": truth})
    return "y ~ effect + w", data, first


def _rasch_draws(rng, right, prior):
    """Draw difficulties from their marginal's normal approximation, and abilities given them."""
    points, totals = np.linspace(-6, 6, 81) * min(prior, 2), right.sum(axis=1)

    def posterior(difficulty, scores):
        failures = np.logaddexp(0, points[:, None] - difficulty).sum(axis=1)
        return special.softmax(np.outer(scores, points) - failures - (points / prior) ** 2 / 2, 1)

    difficulty = np.zeros(right.shape[1])
    for _ in range(6):  # Fisher scoring
        chances = special.expit(points[:, None] - difficulty)
        scores = posterior(difficulty, totals) @ chances - right
        cov = np.linalg.inv(scores.T @ scores)
        difficulty += cov @ scores.sum(axis=0)
    difficulties = rng.multivariate_normal(difficulty, cov, DRAWS // 2)
    abilities, possible = [], np.arange(right.shape[1] + 1)
    for drawn in difficulties:
        levels = np.cumsum(posterior(drawn, possible), axis=1) + possible[:, None]
        at = np.searchsorted(levels.ravel(), totals + rng.random(len(right)))
        abilities.append(points[at % len(points)])
    return np.array(abilities), difficulties


def small_counts(rng, units=300, years=6):
    """Simulate a Poisson panel with about six events a unit, and log rates skewed to the right."""
    import pymc as pm

    w, other = rng.normal(size=(2, units))
    truth = 0.3 * w + 0.3 * other + 0.4 * (rng.gamma(4, 0.5, units) - 2)
    exposure = rng.gamma(3, 0.3, (units, years))
    events = rng.poisson(
        exposure * np.exp(truth[:, None] + np.cumsum(0.2 * rng.normal(size=years)))
    )
    with pm.Model(coords={"unit": range(units), "year": range(years)}) as model:
        index = pm.Normal("effect", dims="unit")[:, None] + pm.Flat("trend", dims="year")
        pm.Poisson("events", exposure * pm.math.exp(index), observed=events)
    design = np.tile(np.eye(years), (units, 1))
    effects, trend = _laplace(
        rng, events.ravel(), design, np.arange(events.size) // years, np.log(exposure).ravel()
    )
    y = truth + truth.std() * (w + rng.normal(size=units)) / 2
    data = pd.DataFrame({"unit": range(units), "y": y, "w": w, "truth": truth})
    return (
        "y ~ effect + w",
        data,
        paired(model, effect=(["unit"], effects), trend=(["year"], trend)),
    )


def case_mix(rng, hospitals=400):
    """Simulate deaths given each patient's risk, which goes with the hospital's effect."""
    import pymc as pm

    score, w = _scores(rng, hospitals, 0.5)
    truth, hospital = 0.8 * score, np.repeat(np.arange(hospitals), rng.integers(7, 30, hospitals))
    risk = 0.8 * truth[hospital] + rng.normal(size=len(hospital))
    died = rng.binomial(1, special.expit(truth[hospital] + 0.6 * risk - 0.5))
    design = np.column_stack([np.ones(len(risk)), risk])
    with pm.Model(coords={"hospital": range(hospitals), "term": range(2)}) as model:
        index = pm.Normal("effect", dims="hospital")[hospital] + design @ pm.Flat("b", dims="term")
        pm.Bernoulli("died", logit_p=index, observed=died)
    effects, slopes = _laplace(rng, died, design, hospital)
    y = truth + truth.std() * (w + rng.normal(size=hospitals)) / 2
    data = pd.DataFrame({"hospital": range(hospitals), "y": y, "w": w, "truth": truth})
    return (
        "y ~ effect + w",
        data,
        paired(model, effect=(["hospital"], effects), b=(["term"], slopes)),
    )


def _laplace(rng, y, design, group, offset=None):
    """Draw N(0, 1) effects and flat coefficients from their normal approximation.

    The outcomes are counts if there is an offset, and otherwise binary.
    """
    effects, slopes = np.zeros(group.max() + 1), np.zeros(design.shape[1])
    for _ in range(12):  # Newton's method, with the effects eliminated
        index = effects[group] + design @ slopes
        mean = special.expit(index) if offset is None else np.exp(index + offset)
        weights = mean * (1 - mean) if offset is None else mean
        precision = np.bincount(group, weights) + 1
        cross = np.column_stack([np.bincount(group, weights * x) for x in design.T])
        cov = np.linalg.inv((design.T * weights) @ design - (cross.T / precision) @ cross)
        pull = (np.bincount(group, y - mean) - effects) / precision
        step = cov @ (design.T @ (y - mean) - cross.T @ pull)
        slopes = slopes + step
        effects = effects + np.clip(pull - cross @ step / precision, -1, 1)
    errors = rng.multivariate_normal(0 * slopes, cov, DRAWS // 2)
    noise = rng.normal(size=(len(errors), len(effects))) / np.sqrt(precision)
    return effects + noise - errors @ cross.T / precision, slopes + errors


def unequal_spread(rng, groups=400):
    """Interact log odds from ten trials with a group whose effects vary twice as much."""
    import pymc as pm

    w, wide = rng.normal(size=groups), rng.binomial(1, 0.4, groups)
    truth = 0.4 * w + 0.5 * wide + 0.6 * (1 + wide) * rng.normal(size=groups) - 0.5
    wins = rng.binomial(10, special.expit(truth))
    with pm.Model(coords={"group": range(groups)}) as model:
        pm.Binomial("wins", 10, logit_p=pm.Normal("effect", dims="group"), observed=wins)
    points = np.linspace(-6, 6, 500)
    draws = from_grid(
        rng, points, np.outer(wins, points) - 10 * np.logaddexp(0, points) - points**2 / 2
    )
    y = truth + 0.5 * truth * wide + 0.2 * w + 0.5 * rng.normal(size=groups)
    data = pd.DataFrame({"group": range(groups), "y": y, "w": w, "wide": wide, "truth": truth})
    return "y ~ effect * wide + w", data, paired(model, effect=(["group"], draws))


def hidden_class(rng, people=1000):
    """Simulate a class that is seen through a normal signal, and that a control predicts."""
    import pymc as pm

    w = rng.normal(size=people)
    truth = rng.binomial(1, special.expit(1.5 * w - 0.5))
    signal = 2 * truth + rng.normal(size=people)
    with pm.Model(coords={"person": range(people)}) as model:
        member = pm.Bernoulli("effect", pm.Beta("share", 1, 1), dims="person")
        pm.Normal("signal", 2 * member, 1, observed=signal)
    points = np.linspace(0.2, 0.7, 500)
    log_density = np.log(1 + np.outer(points, np.expm1(2 * signal - 2))).sum(axis=1)
    share = from_grid(rng, points, log_density[None])
    members = rng.binomial(1, special.expit(special.logit(share) + 2 * signal - 2))
    y = truth + (w + rng.normal(size=people)) / 2
    data = pd.DataFrame({"person": range(people), "y": y, "w": w, "truth": truth})
    first = paired(model, effect=(["person"], members), share=([], share[:, 0]))
    return "y ~ effect + w", data, first


def topic_shares(concentration, rng, documents=600, topics=3, words=10):
    """Shares of topics in short documents, under a flat prior that is too dense or too sparse."""
    import pymc as pm

    shares = rng.dirichlet([concentration] * topics, documents)
    seen = rng.multinomial(words, shares)
    with pm.Model(coords={"document": range(documents), "topic": range(topics)}) as model:
        theta = pm.Dirichlet("theta", np.ones(topics), dims=("document", "topic"))
        pm.Multinomial("seen", words, theta, observed=seen)
        pm.Deterministic("effect", theta[:, 0], dims="document")
        pm.Deterministic("second", theta[:, 1], dims="document")
    draws = rng.gamma(1 + seen, size=(DRAWS // 2, documents, topics))
    draws /= draws.sum(axis=2, keepdims=True)
    first = paired(
        model,
        theta=(["document", "topic"], draws),
        effect=(["document"], draws[:, :, 0]),
        second=(["document"], draws[:, :, 1]),
    )
    y = shares[:, 0] - shares[:, 1] + 0.1 * rng.normal(size=documents)
    data = pd.DataFrame({"document": range(documents), "y": y, "truth": shares[:, 0]})
    return "y ~ effect + second", data, first


def noisy_index(rng, groups=600, rows=4):
    """Put normal estimates that are half noise in a logit, which is too curved to extrapolate."""
    import pymc as pm

    truth, w = _scores(rng, groups, 0.4)
    estimates = truth + rng.normal(size=groups)
    with pm.Model(coords={"group": range(groups)}) as model:
        pm.Normal("estimates", pm.Flat("effect", dims="group"), 1, observed=estimates)
    data = pd.DataFrame({"group": range(groups), "w": w, "truth": truth})
    data = data.loc[data.index.repeat(rows)]
    data["y"] = rng.binomial(1, special.expit(1.5 * data["truth"] + 0.5 * data["w"]))
    draws = rng.normal(estimates, 1, (DRAWS, groups))
    return "y ~ effect + w", data, paired(model, effect=(["group"], draws))


def _sample(build, rng, truth=1.0, **options):
    formula, data, first = build(rng)
    fit = bd.two_stage(formula, data, first=first, progress=False, **options)
    return Sample(fit, truth, fit.plug_in)


def _design(name, build, replications=100, **options):
    draw = functools.partial(_sample, build, **options)
    return Design(f"`two_stage`, {name}", "effect", draw, replications=replications)


DESIGNS = [
    _design("gamma rates from two counts each", functools.partial(counts, "rates"), 400),
    _design("chances from ten trials, uniform prior", functools.partial(counts, "uniform")),
    _design("log odds from ten trials", functools.partial(counts, "log_odds")),
    _design("few trials tied to the chance, on a subgroup", subgroup),
    _design("abilities from twelve items", item_responses),
    _design("skewed log rates from six events each, with year effects", small_counts),
    _design("deaths, with a risk factor that goes with the effects", case_mix),
    _design("log odds interacted with a group that varies more", unequal_spread, 300),
    _design("a class seen with error", hidden_class),
    _design("sparse topic shares", functools.partial(topic_shares, 0.3)),
    _design("dense topic shares", functools.partial(topic_shares, 3.0)),
    _design(
        "a logit on estimates that are half noise",
        noisy_index,
        truth=1.5,
        family="logit",
        cluster="group",
    ),
]
