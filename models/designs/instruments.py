"""Designs for `iv` and `peer_iv`: judges, weak instruments, few clusters, and friends' shocks."""

import functools

import numpy as np
import pandas as pd
from scipy import sparse, stats
from scipy.sparse.linalg import spsolve

import bayesdebias as bd
from models import twostage_peers, twostage_table1
from models.calibration import Design, Sample

EFFECT = 0.5
PEER_EFFECT = 0.3


def judges(rng, courts=40, bench=4, cases=15, visiting=0.0, shock=0.0, gain=0.0, unequal=False):
    """Simulate cases whose judges differ in leniency; also give the effect that IV aims at.

    A share ``visiting`` of the cases is heard in another court. ``shock`` confounds all of a
    judge's cases in one court, and ``gain`` ties a case's effect to its resistance to treatment.
    """
    count = courts * bench
    loads = np.maximum(rng.poisson(cases * rng.gamma(4, 0.25, count)), 5) if unequal else cases
    judge = np.repeat(np.arange(count), loads)
    n = len(judge)
    court = np.where(rng.random(n) < visiting, rng.integers(courts, size=n), judge // bench)
    shared = shock * rng.normal(size=(count, courts))[judge, court]
    age, resistance, noise = rng.normal(size=(3, n))
    index = 0.4 * rng.normal(size=count)[judge] + 0.3 * rng.normal(size=courts)[court] - 0.3
    d = 1.0 * (resistance + shared + 0.3 * age < index)
    error = -0.6 * resistance - shared + 0.8 * noise * (0.7 + 0.6 * d)
    y = (EFFECT + gain * resistance) * d + 0.3 * age + rng.normal(size=courts)[court] + error
    data = pd.DataFrame({"y": y, "d": d, "age": age, "judge": judge, "court": court})
    spread = np.sqrt(1.09 + shock**2)
    chance = pd.Series(stats.norm.cdf(index / spread))
    chance -= chance.groupby(court).transform("mean")
    mean_gain = -gain * stats.norm.pdf(index / spread) / spread
    return data.assign(month=rng.integers(36, size=n)), EFFECT + chance @ mean_gain / (
        chance @ chance
    )


def instruments(rng, n=800, count=30, concentration=60, clusters=0, shared=0.0, unequal=False):
    """Simulate equally strong instruments, with unequal variances or with clustered errors."""
    if clusters:
        shares = rng.dirichlet(np.full(clusters, 1.5))
        g = rng.choice(clusters, n, p=shares) if unequal else np.arange(n) % clusters

        def mixed(k, share):
            common = rng.normal(size=(clusters, k))[g]
            return np.sqrt(share) * common + np.sqrt(1 - share) * rng.normal(size=(n, k))

        z = mixed(count, shared)
        u, e = mixed(2, 0.3).T
    else:
        g = np.arange(n)
        z = rng.normal(size=(n, count)) * np.exp(0.5 * rng.normal(size=(n, 1)) - 0.25)
        u = rng.normal(size=n)
        e = 1.5 * rng.normal(size=n) * np.sqrt((z**2).mean(axis=1))
    d = z.sum(axis=1) * np.sqrt(concentration / n / count) + u
    data = pd.DataFrame(z).add_prefix("z")
    formula = f"y ~ [d ~ {' + '.join(data.columns)}]"
    return formula, data.assign(d=d, y=EFFECT * d + 0.6 * u + 0.8 * e, g=g)


def friends(rng, schools=20, size=50, tau=0.0, signal=1.0):
    """Simulate pupils who name those like them; ``tau`` is the weight of friends' shocks."""
    n = schools * size
    x = np.column_stack([rng.normal(size=n), rng.integers(2, size=n)])
    blocks = []
    for one in np.split(x, schools):
        place, liking = rng.random(size), rng.gumbel(size=(size, size))
        distance = 0.7 * abs(one[:, :1] - one[:, 0]) + (one[:, 1:] != one[:, 1])
        distance += 0.08 * size * abs(place[:, None] - place) - 0.7 * (liking + liking.T)
        np.fill_diagonal(distance, np.inf)
        named = np.where(rng.random(size) < 0.15, 0, rng.integers(1, 7, size))[:, None]
        blocks.append(
            sparse.csr_array((distance.argsort(1).argsort(1) < named) / np.maximum(named, 1))
        )
    network = sparse.block_diag(blocks, "csc")
    school = np.arange(n) // size
    shocks = rng.normal(size=n) * (0.8 + 0.4 * x[:, 1])
    mean = (
        signal * (x @ [0.5, 0.3] + network @ x @ [0.1, 0.1]) + rng.normal(0, 0.5, schools)[school]
    )
    spread = sparse.eye_array(n, format="csc") - PEER_EFFECT * network
    y = spsolve(spread, mean + shocks + tau * (network @ shocks))
    return pd.DataFrame({"y": y, "x1": x[:, 0], "x2": x[:, 1], "school": school}), network.tocsr()


def _judges(cluster, rng, **design):
    data, truth = judges(rng, **design)
    fit = bd.iv("y ~ age | court | d ~ C(judge)", data, cluster=cluster)
    return Sample(fit, truth, fit.plug_in)


def _instruments(rng, **design):
    fit = bd.iv(*instruments(rng, **design), cluster="g" if "clusters" in design else None)
    return Sample(fit, EFFECT, fit.plug_in)


def movers(rng, n=900, firms=30, count=15):
    """Simulate workers with three spells each, in firms that share instruments and shocks."""
    firm = rng.permutation(n) % firms
    columns = 0.6 * rng.normal(size=(firms, count + 2))[firm] + rng.normal(size=(n, count + 2))
    data = pd.DataFrame(columns[:, 2:]).add_prefix("z")
    formula = f"y ~ 1 | worker | d ~ {' + '.join(data.columns)}"
    d = 0.15 * data.sum(axis=1) + columns[:, :2] @ [0.8, 0.6]
    data = data.assign(d=d, y=EFFECT * d + columns[:, 0], firm=firm, worker=np.arange(n) // 3)
    return formula, data


def _movers(rng):
    fit = bd.iv(*movers(rng), cluster="firm")
    return Sample(fit, EFFECT, fit.plug_in)


def _design_b(rng):
    fit = bd.iv(*twostage_table1.design_b(rng, 250, 4))
    return Sample(fit, 1.0, fit.plug_in)


def _friends(rng, **design):
    data, network = friends(rng, **design)
    fit = bd.peer_iv("y ~ x1 + x2", data, network=network, group="school")
    return Sample(fit, PEER_EFFECT, fit.plug_in)


def _strangers(rng):
    data, edges = twostage_peers.simulate(rng)
    fit = bd.peer_iv(twostage_peers.FORMULA, data, network=edges, node="id", group="school")
    return Sample(fit, twostage_peers.PEER_EFFECT, fit.plug_in)


def _iv(name, draw, *args, **design):
    return Design(f"`iv`: {name}", "d", functools.partial(draw, *args, **design), usual="2SLS")


def _peer_iv(name, draw, replications=100, **design):
    draw = functools.partial(draw, **design)
    return Design(f"`peer_iv`: {name}", "peer_y", draw, "2SLS", replications)


DESIGNS = [
    _iv("the paper's design B, 250 rows and 63 instruments", _design_b),
    _iv("100 judges with unequal caseloads", _judges, None, courts=20, bench=5, unequal=True),
    _iv("100 judges, effects that vary", _judges, None, courts=20, bench=5, gain=1.5, unequal=True),
    _iv("160 judges, clustered by judge", _judges, "judge"),
    _iv("160 judges, clustered by 40 courts", _judges, "court"),
    _iv("100 judges, clustered by 20 courts", _judges, "court", courts=20, bench=5, unequal=True),
    _iv("160 judges, clustered by court and month", _judges, ["court", "month"]),
    _iv("judges who hear 10% of cases in other courts", _judges, "court", visiting=0.1),
    _iv(
        "judges who visit, with shocks shared in a court",
        _judges,
        "court",
        courts=30,
        bench=2,
        cases=50,
        visiting=0.3,
        shock=0.4,
    ),
    _iv("one instrument with F near 2", _instruments, count=1, concentration=1),
    _iv("30 weak instruments, unequal variances", _instruments, concentration=30),
    _iv("30 instruments, unequal variances", _instruments, concentration=100),
    _iv(
        "30 instruments, 50 clusters",
        _instruments,
        n=1000,
        concentration=400,
        clusters=50,
        shared=0.5,
    ),
    _iv(
        "20 instruments constant in 40 clusters",
        _instruments,
        count=20,
        concentration=300,
        clusters=40,
        shared=1.0,
    ),
    _iv(
        "3 instruments, 12 unequal clusters",
        _instruments,
        n=600,
        count=3,
        concentration=600,
        clusters=12,
        shared=0.5,
        unequal=True,
    ),
    _iv(
        "one instrument constant in 20 unequal clusters",
        _instruments,
        n=600,
        count=1,
        concentration=800,
        clusters=20,
        shared=1.0,
        unequal=True,
    ),
    _iv("15 instruments, absorbed workers who move among 30 clusters", _movers),
    _peer_iv("20 schools, random friends", _strangers, 300),
    _peer_iv("20 schools, independent errors", _friends),
    _peer_iv("20 schools, weak instruments", _friends, signal=0.3),
    _peer_iv("20 schools, friends share shocks", _friends, 300, tau=0.4),
    _peer_iv("100 schools, friends share shocks", _friends, schools=100, tau=0.4),
    _peer_iv("5 schools of 100, friends share shocks", _friends, schools=5, size=100, tau=0.4),
    _peer_iv("one network of 600, friends share shocks", _friends, schools=1, size=600, tau=0.4),
]
