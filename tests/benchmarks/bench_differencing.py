"""bd.afd against statsmodels, pyfixest, and itself with more terms, units and periods."""

import warnings

import numpy as np
import pyfixest
from statsmodels.discrete.conditional_models import ConditionalLogit

import bayesdebias as bd
from models.designs.differencing import household
from tests.benchmarks.harness import Row, cpu_seconds, isolated, scaling
from tests.differencing.naive import simulate

PEER = "statsmodels ConditionalLogit"


def prepare(units, periods=4):
    data = simulate(units, periods, link="logit")

    def fit(rows=data):
        return bd.afd("y ~ x1 + x2", rows, unit="id", time="t", family="logit", progress=False)

    fit(data[data["id"] < 100])
    return fit


def prepare_long(periods):
    return prepare(500, periods)


def conditional_logit(data, outcome, terms, unit):
    with warnings.catch_warnings(action="ignore"):  # it reports the units that never change
        return ConditionalLogit(data[outcome], data[terms], groups=data[unit]).fit(disp=0).bse


def with_effects(others):
    """Time a fit and its average effects on the household panel, which has 8 time dummies."""
    data, formula, *_ = household(4000, 9, np.random.default_rng(0), others)
    options = {"unit": "id", "time": "t", "progress": False}
    return cpu_seconds(lambda: bd.afd(formula, data, **options).average_effects())


def uncorrected_probit():
    data, formula, *_ = household(4000, 9, np.random.default_rng(0))
    with warnings.catch_warnings(action="ignore"):  # it reports the units that never change
        return cpu_seconds(lambda: pyfixest.feglm(f"{formula} | id", data, family="probit"))


def household_rows():
    job = "afd and average effects, 4,000 units, 9 periods, {} terms"
    ours = with_effects(7)
    peer = "pyfixest feglm, uncorrected"
    yield Row(job.format(16), ours, peer, uncorrected_probit(), target="ratio at most 4")
    yield Row(job.format(32), with_effects(23), "16 terms", ours, target="ratio at most 2")


def run():
    yield from household_rows()
    wagepan, terms = bd.datasets.wagepan(), ["married", "lwage", "exper"]
    formula = f"union ~ {' + '.join(terms)}"
    ours = cpu_seconds(lambda: bd.afd(formula, wagepan, unit="nr", time="year", family="logit"))
    theirs = cpu_seconds(lambda: conditional_logit(wagepan, "union", terms, "nr"))
    yield Row("afd, logit on wagepan", ours, PEER, theirs, target="ratio at most 1")

    data = simulate(100_000, 4, link="logit")
    theirs = cpu_seconds(lambda: conditional_logit(data, "y", ["x1", "x2"], "id"), 1, warm=False)
    ours, peak = isolated(prepare, 100_000)
    job = "afd, logit, 100,000 units, 4 periods"
    yield Row(job, ours, PEER, theirs, peak, "ratio at most 0.2, under 1 GB")
    tenth, tenth_peak = isolated(prepare, 10_000)
    yield Row("afd, logit, 10,000 units, 4 periods", tenth, peak_mb=tenth_peak)
    yield Row(job, ours, "a tenth of the size", tenth, peak, "ratio at most 12")
    yield from scaling("afd, logit, 500 units, {} periods", prepare_long, 14)
