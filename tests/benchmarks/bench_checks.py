"""What a check costs, against as many warm fits. Small fits are the hard case."""

import time
from functools import partial

import numpy as np

import bayesdebias as bd
from models import checks
from models.designs.mixed import trial
from models.designs.orthogonal import binary_outcomes
from tests.benchmarks.harness import Row

REPLICATIONS = 200
ROUNDS = 4  # fits and checks take turns, so that other load on the machine falls on both
BUDGET = 0.75  # seconds of fits in a round; a slow job is timed on fewer replications


def jobs():
    rng = np.random.default_rng(0)
    men = bd.datasets.wagepan()
    panel = {"unit": "nr", "time": "year", "progress": False}
    yield "afd, wagepan", partial(bd.afd, "union ~ married + lwage", men, **panel)
    probit = partial(bd.orthogonal_panel, "union ~ married + lwage", men, **panel)
    yield "orthogonal_panel, wagepan", probit
    probit = partial(bd.orthogonal_panel, "y ~ x", binary_outcomes(4, 0, 1, rng), splits=1)
    yield "orthogonal_panel, 3,000 units, one split", partial(probit, unit="id", time="t")
    yield "lmm, 8 groups, maximum likelihood", partial(bd.lmm, "y ~ x + (1 | id)", trial(8, rng))
    timed = {"afd", "lmm"}
    for topic in checks.topics():
        for design in checks.designs_of(topic):
            method = design.name.split("`")[1]
            if method not in timed:  # the study itself times every design
                timed.add(method)
                yield design.name.replace("`", ""), design.draw(rng).fit


def seconds(job):
    start = time.process_time()
    job()
    return time.process_time() - start


def cost(fit):
    """CPU seconds of a check of 200 replications, set-up included, and of 200 fits."""
    result = fit()
    result.check(2, progress=False)
    count = int(np.clip(BUDGET / seconds(fit), 2, REPLICATIONS / ROUNDS))
    set_up = seconds(result._simulator)
    fitting = checking = 0.0
    for seed in range(ROUNDS):
        fitting += sum(seconds(fit) for _ in range(count))
        checking += seconds(partial(result.check, count, seed + 1, progress=False)) - set_up
    scale = REPLICATIONS / (ROUNDS * count)
    return set_up + scale * checking, scale * fitting


def run():
    for name, fit in jobs():
        ours, fits = cost(fit)
        yield Row(f"check(), {name}", ours, "200 warm fits", fits, target="ratio at most 1")
