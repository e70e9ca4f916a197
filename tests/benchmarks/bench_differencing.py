"""bd.afd against statsmodels' conditional logit, and against itself at ten times the size."""

import warnings

from statsmodels.discrete.conditional_models import ConditionalLogit

import bayesdebias as bd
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


def run():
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
