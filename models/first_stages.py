"""First stages as analysts write them in PyMC, each with a second stage whose truth is known.

In most, the prior is wrong in a way that matters: it omits a control, or the sorting of workers.
Their coverages are in the calibration table. This prints one data set under three priors, and the
price in precision of not trusting a prior that is right.

Run: python -m models.first_stages
"""

import functools
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pymc as pm
from scipy import sparse, special, stats

import bayesdebias as bd
from models._posteriors import DRAWS, dataset, dummies, linear, one_way, scale_of
from models._study import options, replicate, show


@dataclass(frozen=True)
class Case:
    """One simulated analysis."""

    formula: str
    data: pd.DataFrame
    first: tuple
    truth: dict
    options: dict = field(default_factory=dict)

    def fit(self, **more):
        """Fit it with the default options."""
        chosen = {"first": self.first, "progress": False} | self.options | more
        return bd.two_stage(self.formula, self.data, **chosen)


def groups(rng, sizes, correlation=0.0, spread=0.5, error=0.2, sigma=None, u=None, control=True):
    """One effect for each group, with a control ``w`` of which the prior knows nothing."""
    w = rng.normal(size=len(sizes))
    own = np.sqrt(1 - correlation**2) * rng.normal(size=len(sizes))
    u = spread * (correlation * w + own) if u is None else u
    group = np.repeat(np.arange(len(sizes)), sizes)
    first = one_way(rng, group, u[group] + rng.normal(size=len(group)), sigma)
    data = pd.DataFrame({"group": range(len(u)), "w": w, "y": rng.normal(u, error)})
    if control:
        return Case("y ~ u + w", data, first, {"u": 1, "w": 0})
    return Case("y ~ u", data, first, {"u": 1})


def weak_control(rng):
    """400 groups of three, and a control whose correlation with the effects is 0.13."""
    return groups(rng, np.full(400, 3), 0.13, error=0.1, sigma=1.0)


def equal_groups(rng, sigma=None):
    """400 groups of four, under a prior that is right."""
    return groups(rng, np.full(400, 4), sigma=sigma, control=False)


def counties(rng, correlation=0.0, error=0.3):
    """85 counties of 1 to 116 houses, with about the sizes and scales of the radon survey."""
    levels = stats.norm.ppf((np.arange(85) + 0.5) / 85)
    sizes = np.exp(1.7 + 1.15 * levels).round().clip(1, 116).astype(int)
    sizes[-1] = 116
    return groups(rng, sizes, correlation, spread=0.45, error=error, control=correlation > 0)


def size_tied(rng):
    """1,000 counties, of which the larger have larger effects."""
    z = rng.normal(size=1000)
    sizes = np.exp(1.7 + z).round().clip(1, 116).astype(int)
    u = 0.45 * (0.6 * z + 0.8 * rng.normal(size=1000))
    return groups(rng, sizes, error=0.3, u=u, control=False)


def tiny_groups(rng):
    """2,000 groups, most of one or two, and a control."""
    return groups(rng, rng.geometric(0.5, 2000), 0.4, spread=0.45, error=0.3)


def subgroup(rng):
    """Keep only the groups whose ``w``, which predicts the effect, is positive."""
    case = groups(rng, np.full(2000, 4), 0.8)
    return Case("y ~ u", case.data[case.data["w"] > 0], case.first, {"u": 1, "Intercept": 0})


def same_pupils(rng, teachers=400):
    """Value-added, and the later earnings of the pupils whose scores measured it."""
    u, group = 0.3 * rng.normal(size=teachers), np.repeat(np.arange(teachers), 15)
    luck = rng.normal(size=len(group))
    earnings = rng.normal(u[group] + 0.5 * luck, 0.87)
    data = pd.DataFrame({"group": group, "score": u[group] + luck, "earnings": earnings})
    first = one_way(rng, group, data["score"].to_numpy())
    return Case("earnings ~ u", data, first, {"u": 1}, {"cluster": "group"})


def covariates(rng):
    """Non-centred effects beside an intercept and a covariate of the rows that goes with them."""
    u, group = 0.5 * rng.normal(size=500), np.repeat(np.arange(500), 4)
    x = np.column_stack([np.ones(2000), 3 + u[group] + rng.normal(size=2000)])
    y = rng.normal(x @ [2.0, 0.7] + u[group])
    effects, beta, sigma = linear(rng, y, 1.0, [dummies(group), x], [2.0, 0.1])
    coords = {"group": np.arange(500)}
    with pm.Model(coords=coords) as model:
        scaled = pm.HalfNormal("tau") * pm.Normal("z", dims="group")
        mean = (
            x @ pm.Normal("beta", 0, 10, shape=2)
            + pm.Deterministic("u", scaled, dims="group")[group]
        )
        pm.Normal("seen", mean, pm.HalfNormal("sigma"), observed=y)
    draws = dataset(coords, u=("group", effects), beta=("k", beta), sigma=sigma)
    data = pd.DataFrame(coords).assign(y=rng.normal(u, 0.2))
    return Case("y ~ u", data, (model, draws), {"u": 1})


def varying_slope(rng):
    """Growth curves, of which only the slope is used, while the outcome follows the intercept."""
    a, b = rng.normal(0, [[0.7], [0.25]], (2, 800))
    person, t = np.repeat(np.arange(800), 5), np.tile(np.arange(5.0), 800)
    y = rng.normal(a[person] + b[person] * t)
    level, slope, sigma = linear(rng, y, 1.0, [dummies(person), dummies(person, t)], [1 / 0.7, 4.0])
    coords = {"id": np.arange(800)}
    with pm.Model(coords=coords) as model:
        mean = (
            pm.Normal("a", 0, 0.7, dims="id")[person]
            + pm.Normal("b", 0, 0.25, dims="id")[person] * t
        )
        pm.Normal("seen", mean, pm.HalfNormal("sigma"), observed=y)
    draws = dataset(coords, a=("id", level), b=("id", slope), sigma=sigma)
    data = pd.DataFrame(coords).assign(y=rng.normal(a, 0.2))
    return Case("y ~ b", data, (model, draws), {"b": 0})


def correlated(rng, count=800, correlation=0.4, assumed=0.4):
    """Regress one effect on another of the same person, under a prior that ``assumed`` a link."""
    a, other = rng.normal(size=(2, count))
    b = correlation * a + np.sqrt(1 - correlation**2) * other
    root = np.linalg.cholesky([[1, assumed], [assumed, 1]])
    y = rng.normal(np.column_stack([a, b]), 0.8)
    cov = np.linalg.inv(np.linalg.inv(root @ root.T) + np.eye(2) / 0.8**2)
    both = y @ cov / 0.8**2 + rng.normal(size=(DRAWS, count, 2)) @ np.linalg.cholesky(cov).T
    coords = {"id": np.arange(count)}
    with pm.Model(coords=coords) as model:
        effects = pm.Normal("z", shape=(count, 2)) @ root.T
        pm.Deterministic("a", effects[:, 0], dims="id")
        pm.Deterministic("b", effects[:, 1], dims="id")
        pm.Normal("seen", effects, 0.8, observed=y)
    draws = dataset(coords, a=("id", both[..., 0]), b=("id", both[..., 1]))
    return Case("b ~ a", pd.DataFrame(coords), (model, draws), {"a": correlation})


def crossed(rng, workers=2000, firms=150, movers=0.6, sorting=0.5, count=DRAWS):
    """Workers in two periods, sorted into firms, under priors that are independent."""
    skill, premium = rng.normal(0, 0.5, workers), np.sort(rng.normal(0, 0.3, firms))

    def employers():
        appeal = rng.normal(sorting * skill / 0.5, np.sqrt(1 - sorting**2))
        return np.argsort(np.argsort(appeal)) * firms // workers

    before = employers()
    worker = np.tile(np.arange(workers), 2)
    firm = np.append(before, np.where(rng.random(workers) < movers, employers(), before))
    y = rng.normal(skill[worker] + premium[firm], 0.4)
    a, b, sigma = linear(rng, y, 0.4, [dummies(worker), dummies(firm)], [2.0, 1 / 0.3], count)
    coords = {"worker": np.arange(workers), "firm": np.arange(firms)}
    with pm.Model(coords=coords) as model:
        own = pm.Normal("skill", 0, pm.HalfNormal("sw"), dims="worker")
        paid = pm.Normal("premium", 0, pm.HalfNormal("sf"), dims="firm")
        pm.Normal("wage", own[worker] + paid[firm], pm.HalfNormal("sigma"), observed=y)
    scales = {"sw": scale_of(rng, a), "sf": scale_of(rng, b), "sigma": sigma}
    draws = dataset(coords, skill=("worker", a), premium=("firm", b), **scales)
    data = pd.DataFrame({"firm": range(firms), "y": rng.normal(premium, 0.1)})
    return Case("y ~ premium", data, (model, draws), {"premium": 1})


def nested(rng, centred=False):
    """Three classes of eight in each of 300 schools, and a control that predicts the schools."""
    w = rng.normal(size=300)
    quality = 0.4 * rng.normal(0.6 * w, 0.8)
    school, room = np.repeat(np.arange(300), 3), np.repeat(np.arange(900), 8)
    y = rng.normal(rng.normal(quality[school], 0.4)[room])
    s, c, sigma = linear(rng, y, 1.0, [dummies(school[room]), dummies(room)], [2.5, 2.5])
    coords = {"school": np.arange(300), "room": np.arange(900)}
    with pm.Model(coords=coords) as model:
        above = pm.Normal("quality", 0, pm.HalfNormal("ts"), dims="school")[school]
        rooms = pm.Normal("rooms", above if centred else 0, pm.HalfNormal("tc"), dims="room")
        pm.Normal(
            "score", (rooms if centred else above + rooms)[room], pm.HalfNormal("sigma"), observed=y
        )
    scales = {"ts": scale_of(rng, s), "tc": scale_of(rng, c), "sigma": sigma}
    draws = dataset(
        coords, quality=("school", s), rooms=("room", c + centred * s[:, school]), **scales
    )
    data = pd.DataFrame({"school": range(300), "w": w, "y": rng.normal(quality, 0.2)})
    return Case("y ~ quality + w", data, (model, draws), {"quality": 1, "w": 0})


def spatial(rng, side=20):
    """Measure an intrinsic autoregression on a lattice, once in each area."""
    steps, same = sparse.csr_array(np.diff(np.eye(side), axis=0)), sparse.eye_array(side)
    edges = sparse.vstack([sparse.kron(steps, same), sparse.kron(same, steps)]).tocsr()
    laplacian = (edges.T @ edges).toarray()
    field = np.linalg.solve(laplacian + 1 / side**2, edges.T @ rng.normal(size=edges.shape[0]))
    y = rng.normal(field, 0.7)
    draws, _ = linear(rng, y, 0.7, [sparse.eye_array(side**2)], [edges])
    coords = {"area": np.arange(side**2)}
    with pm.Model(coords=coords) as model:
        phi = pm.ICAR("phi", W=(laplacian < 0).astype(int), dims="area")
        effect = pm.Deterministic("field", pm.HalfNormal("tau") * phi, dims="area")
        pm.Normal("seen", effect, 0.7, observed=y)
    data = pd.DataFrame(coords).assign(y=rng.normal(field, 0.2))
    return Case("y ~ field", data, (model, dataset(coords, field=("area", draws))), {"field": 1})


def over_time(rng, periods=1000):
    """Measure an autoregressive state, beside a control that follows its innovations."""
    lags = sparse.eye_array(periods) - 0.8 * sparse.eye_array(periods, k=-1)
    shocks = rng.normal(0, 0.5, periods)
    state = sparse.linalg.spsolve_triangular(lags.tocsr(), shocks)
    y, x = rng.normal(state), rng.normal(shocks, 0.5)
    draws, _ = linear(rng, y, 1.0, [sparse.eye_array(periods)], [2 * lags])
    coords = {"t": np.arange(periods)}
    with pm.Model(coords=coords) as model:
        level = pm.AR("level", [0.8], 0.5, init_dist=pm.Normal.dist(0, 0.5), dims="t")
        pm.Normal("seen", level, 1, observed=y)
    data = pd.DataFrame(coords).assign(x=x, y=rng.normal(state + 0.5 * x, 0.3))
    first = model, dataset(coords, level=("t", draws))
    return Case("y ~ level + x", data, first, {"level": 1, "x": 0.5}, {"time": "t"})


def instruments(rng, rows=1000, count=30):
    """Predict an endogenous regressor from its instruments, on the second stage's own rows."""
    z, error = (
        np.column_stack([np.ones(rows), rng.normal(size=(rows, count))]),
        rng.normal(size=rows),
    )
    d = 0.45 * z[:, 1:].sum(axis=1) / np.sqrt(count) + error
    b, sigma = linear(rng, d, 1.0, [z], [1.0])
    with pm.Model() as model:
        fitted = pm.Deterministic("fitted", z @ pm.Normal("b", shape=count + 1))
        pm.Normal("seen", fitted, pm.HalfNormal("sigma"), observed=d)
    draws = dataset({}, b=("k", b), fitted=("row", b @ z.T), sigma=sigma)
    data = pd.DataFrame(z).add_prefix("z").assign(d=d, y=rng.normal(d + 0.8 * error, 0.6))
    return Case("y ~ fitted", data, (model, draws), {"fitted": 1})


def propensity(rng, rows=1000):
    """Control for a propensity score, drawn from the posterior's normal approximation."""
    x = np.column_stack([np.ones(rows), rng.normal(size=(rows, 3))])
    chance = special.expit(x @ [0.2, 0.8, -0.5, 0.4])
    d, b = rng.binomial(1, chance), np.zeros(4)
    for _ in range(8):
        p = special.expit(x @ b)
        cov = np.linalg.inv((x.T * p * (1 - p)) @ x + np.eye(4))
        b = b + cov @ (x.T @ (d - p) - b)
    b = rng.multivariate_normal(b, cov, DRAWS)
    with pm.Model() as model:
        score = pm.Deterministic("score", pm.math.invlogit(x @ pm.Normal("b", shape=4)))
        pm.Bernoulli("treated", score, observed=d)
    draws = dataset({}, b=("k", b), score=("row", special.expit(b @ x.T)))
    data = pd.DataFrame(x).add_prefix("x").assign(d=d, y=rng.normal(d + 4 * chance, 0.5))
    return Case("y ~ d + score", data, (model, draws), {"d": 1, "score": 4})


CASES = [
    *(weak_control, counties, size_tied, tiny_groups, subgroup, same_pupils, covariates),
    *(varying_slope, correlated, crossed, nested, spatial, over_time, instruments, propensity),
]


def three_priors(rng):
    """Fit one set of unequal groups under a tight, a hierarchical and a flat prior."""
    group = np.repeat(np.arange(400), rng.integers(1, 9, 400))
    u = 0.5 * rng.normal(size=400)
    y = rng.normal(u[group])
    data = pd.DataFrame({"group": range(400), "y": rng.normal(u, 0.2)})
    firsts = {"hierarchical": one_way(rng, group, y)}
    for name, spread in {"tight": 0.15, "flat": 100.0}.items():
        effects, sigma = linear(rng, y, 1.0, [dummies(group)], [1 / spread])
        with pm.Model(coords={"group": range(400)}) as model:
            mean = pm.Normal("u", 0, spread, dims="group")[group]
            pm.Normal("seen", mean, pm.HalfFlat("sigma"), observed=y)
        firsts[name] = model, dataset({"group": range(400)}, u=("group", effects), sigma=sigma)
    return {name: bd.two_stage("y ~ u", data, first=first) for name, first in firsts.items()}


def estimates(make, rng):
    """Give the slope by default, with unsquared weights, and when the prior is trusted."""
    case = make(rng)
    fit = case.fit()
    unsquared = case.fit(downweight="reliability") if fit.diagnostics.get("downweighted") else fit
    return [one.params["u"] for one in (fit, unsquared, fit.trusting_prior)]


def spread_ratios(slopes):
    """Compare the spreads of `estimates` (samples, 3) with the last, by sd and by outer deciles."""
    sd, robust = slopes.std(axis=0), np.ptp(np.quantile(slopes, [0.1, 0.9], axis=0), axis=0)
    return {
        "sd, trusting the prior": sd[2],
        "ratio": sd[0] / sd[2],
        "robust ratio": robust[0] / robust[2],
        "robust ratio, not squared": robust[1] / robust[2],
    }


def main(argv=None):
    """Print the slope under three priors, and its spread where the prior is right."""
    args = options(__doc__, 1000).parse_args(argv)
    fits = three_priors(np.random.default_rng(args.seed))
    columns = {
        name: [fit.plug_in.params["u"], fit.params["u"], fit.std_errors["u"]]
        for name, fit in fits.items()
    }
    show("One data set", pd.DataFrame(columns, ["plug-in", "default", "std. error"]).T, 4)
    designs = {
        "400 groups of four": equal_groups,
        "The same, with the noise scale stated": functools.partial(equal_groups, sigma=1.0),
        "85 counties of 1 to 116 houses": counties,
        "The same, with less noise in the outcome": functools.partial(counties, error=0.1),
    }
    rows = {}
    for name, make in designs.items():
        job = functools.partial(estimates, make)
        count = args.replications if make is counties else -(-args.replications * 2 // 5)
        slopes = np.array(replicate(job, count, args.seed, args.jobs))
        resampled = np.random.default_rng(args.seed).choice(slopes, (200, len(slopes)))
        rows[name, f"{count} samples"] = spread_ratios(slopes)
        rows[name, "Monte Carlo error"] = pd.DataFrame(map(spread_ratios, resampled)).std()
    show("Spread of the slope under a prior that is right", pd.DataFrame(rows).T, 3)


if __name__ == "__main__":
    main()
