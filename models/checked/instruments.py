"""`iv` and `peer_iv`, whose plug-in is two-stage least squares."""

from functools import partial

import numpy as np

import bayesdebias as bd
from models import twostage_peers
from models.checks import Case, Comparison
from models.designs.instruments import EFFECT, PEER_EFFECT, friends, instruments, judges, movers


def _instruments(rng: np.random.Generator, **design: float) -> Case:
    cluster = "g" if "clusters" in design else None
    return Case(partial(bd.iv, *instruments(rng, **design), cluster=cluster), EFFECT)


def _judges(rng: np.random.Generator, cluster: str | None, **design: float) -> Case:
    data, truth = judges(rng, **design)
    return Case(partial(bd.iv, "y ~ age | court | d ~ C(judge)", data, cluster=cluster), truth)


def _movers(rng: np.random.Generator) -> Case:
    return Case(partial(bd.iv, *movers(rng), cluster="firm"), EFFECT)


def _strangers(rng: np.random.Generator, signal: float = 0.25) -> Case:
    data, edges = twostage_peers.simulate(rng, signal=signal)
    columns = {"network": edges, "node": "id", "group": "school"}
    fit = partial(bd.peer_iv, twostage_peers.FORMULA, data, **columns)
    return Case(fit, twostage_peers.PEER_EFFECT)


def _friends(rng: np.random.Generator, **design: float) -> Case:
    data, network = friends(rng, **design)
    fit = partial(bd.peer_iv, "y ~ x1 + x2", data, network=network, group="school")
    return Case(fit, PEER_EFFECT)


def _iv(name: str, draw: object, **design: object) -> Comparison:
    return Comparison(f"`iv`: {name}", "d", partial(draw, **design), 300, checks=60, refits=4)


def _peer_iv(name: str, draw: object, **design: object) -> Comparison:
    return Comparison(f"`peer_iv`: {name}", "peer_y", partial(draw, **design), checks=50, refits=4)


_VISITING = {"courts": 30, "bench": 2, "cases": 50, "visiting": 0.3, "shock": 0.4}
_CLUSTERED = {"n": 1000, "concentration": 400, "clusters": 50, "shared": 0.5}

DESIGNS = [
    _iv("3 strong instruments, unequal variances", _instruments, count=3, concentration=200),
    _iv("100 judges, unequal caseloads", _judges, cluster=None, courts=20, bench=5, unequal=True),
    _iv("judges who visit, with shocks shared in a court", _judges, cluster="court", **_VISITING),
    _iv("the same in 100 courts, not 30", _judges, cluster="court", **_VISITING | {"courts": 100}),
    _iv("30 instruments, 50 clusters", _instruments, **_CLUSTERED),
    _iv("absorbed workers who move among 30 clusters", _movers),
    _peer_iv("20 schools, random friends", _strangers),
    _peer_iv("the same with regressors four times as strong", _strangers, signal=1.0),
    _peer_iv("20 schools, friends share shocks", _friends, tau=0.4),
    Comparison(
        "`peer_iv`: the same in 100 schools",
        "peer_y",
        partial(_friends, schools=100, tau=0.4),
        samples=100,
        checks=25,
        refits=3,
    ),
]
