"""What check() reports, beside an independent simulation from the true model.

    python -m models.checks                           # every design, and the manual's page
    python -m models.checks instruments --only judges # one topic; designs whose name has this text
    python -m models.checks --page                    # only the page, from the stored rows

A check is conditional on one sample's estimates, regressors and networks, while the true model
draws them anew. So many samples are checked with a few refits each, and those refits are pooled.

Each module of models/checked/ lists a topic's designs. Rows are stored by topic in
docs/validation/checks/. With ``--replications`` or ``--seed`` they are only printed.
"""

import functools
import importlib
import operator
import pkgutil
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import bayesdebias as bd
from models import _checks_page, _study, calibration, checked

ROWS = Path(__file__).parents[1] / "docs" / "validation" / "checks"
SHORT = 2  # refits of a second, short check, whose time tells the set-up from the replications
USUAL = 200  # the replications over which the set-up is spread
RESAMPLES = 500


@dataclass(frozen=True)
class Case:
    """One sample from the true model."""

    fit: Callable[[], bd.Result]  # the user's call and nothing else, since it is timed
    truth: float  # of the design's term
    # What check() calls the plug-in: a result with the same term, or its 95% interval's limits.
    plug_in: Callable[[bd.Result], object] = operator.attrgetter("plug_in")


@dataclass(frozen=True)
class Comparison:
    """One row of the table."""

    name: str  # for a reader of the manual: the call, and what is hard about the design
    term: str
    draw: Callable[[np.random.Generator], Case]
    samples: int = 200  # from the true model
    checks: int = 25  # further samples, each checked with ``refits`` and with ``SHORT`` refits
    refits: int = 6


def topics() -> list[str]:
    """Name the modules of designs."""
    return [found.name for found in pkgutil.iter_modules(checked.__path__) if found.name[0] != "_"]


def designs_of(topic: str) -> list[Comparison]:
    """Load one topic's designs."""
    return importlib.import_module(f"models.checked.{topic}").DESIGNS


def from_the_truth(design: Comparison, rng: np.random.Generator) -> dict[str, float]:
    """Fit one sample, and give its totals."""

    def sample(rng: np.random.Generator) -> calibration.Sample:
        case = design.draw(rng)
        fit = case.fit()
        return calibration.Sample(fit, case.truth, case.plug_in(fit))

    found = calibration.measure(sample, design.term, rng)
    return {
        "fits": 1,
        "error": found["error"],
        "square": found["error"] ** 2,
        "std_error": found["std_error"],
        "covered": found["covered"],
        "plug_in_covered": found["usual_covered"],
    }


def from_a_check(design: Comparison, rng: np.random.Generator) -> dict[str, float]:
    """Check one sample, and give the same totals over its refits, with the CPU times."""
    case = design.draw(rng)
    case.fit()
    fit, fitting = _timed(case.fit)
    seed = int(rng.integers(2**31))
    short, briefly = _timed(lambda: fit.check(SHORT, seed, n_jobs=1, progress=False))
    long, at_length = _timed(lambda: fit.check(design.refits, seed + 1, n_jobs=1, progress=False))
    each = (at_length - briefly) / (design.refits - SHORT)
    rows = pd.concat([short, long]).loc[design.term]
    fits = rows["replications"] * (1 - rows["failed"])
    return {
        "fits": fits.sum(),
        "error": fits @ rows["bias"],
        "square": fits @ rows["bias"] ** 2 + (fits - 1) @ rows["spread"] ** 2,
        "std_error": fits @ rows["mean_std_error"],
        "covered": fits @ rows["coverage"],
        "plug_in_covered": fits @ rows["plug_in_coverage"],
        "fitting": fitting,
        "replicating": (briefly + (USUAL - SHORT) * each) / USUAL,
    }


def summarize(totals: pd.DataFrame) -> dict[str, float]:
    """Pool the samples' totals. Monte Carlo errors come from resampling whole samples."""
    count = len(totals)
    weights = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), RESAMPLES)
    pooled = pd.DataFrame(np.vstack([np.ones(count), weights]) @ totals.to_numpy(float))
    pooled.columns = totals.columns
    means = pooled.div(pooled["fits"], axis=0)
    figures = {
        "coverage": means["covered"],
        "plug_in_coverage": means["plug_in_covered"],
        "spread_ratio": (means["square"] - means["error"] ** 2).clip(0) ** 0.5 / means["std_error"],
    }
    row = {"fits": round(pooled["fits"][0])}
    for name, values in figures.items():
        row |= {name: values[0], f"{name}_mc": values[1:].std()}
    return row


def compare(design: Comparison, samples: int, seed: int, n_jobs: int | None) -> dict:
    """Run one design, and give its row. Fewer samples than the design's get fewer checks."""
    checks = max(2, round(design.checks * samples / design.samples))
    true, found = (
        pd.DataFrame(_study.replicate(functools.partial(one, design), count, stream, n_jobs))
        for one, count, stream in (
            (from_the_truth, samples, 2 * seed),
            (from_a_check, checks, 2 * seed + 1),
        )
    )
    return {
        "design": design.name,
        "term": design.term,
        **{f"check_{name}": value for name, value in summarize(found).items()},
        **{f"true_{name}": value for name, value in summarize(true).items()},
        "checks": len(found),
        "cost": found["replicating"].sum() / found["fitting"].sum(),
    }


def _timed(job: Callable[[], object]) -> tuple:
    start = time.process_time()
    return job(), time.process_time() - start


def main(argv: list[str] | None = None) -> None:
    """Run the designs that were asked for."""
    options = calibration.table_options(__doc__, topics()).parse_args(argv)
    for topic in [] if options.page else options.topics or topics():
        designs = designs_of(topic)
        for design in designs:
            if options.only not in design.name:
                continue
            samples = options.replications or design.samples
            row = compare(design, samples, options.seed, options.jobs)
            print(_checks_page.line(pd.Series(row)), flush=True)
            if not options.replications and not options.seed:
                calibration.store(ROWS / f"{topic}.csv", designs, row)
    if options.page or not (options.topics or options.only or options.replications or options.seed):
        _checks_page.write(ROWS)


if __name__ == "__main__":
    main()
