"""The calibration table: bias and coverage of the default options on every design we have.

    python -m models.calibration                    # every design, and the manual's page
    python -m models.calibration iv --only judges   # one topic; designs whose name has this text
    python -m models.calibration --page             # only the page, from the stored rows

Rows are stored by topic in docs/validation/calibration/. With ``--replications`` or ``--seed``
they are only printed.
"""

import argparse
import functools
import importlib
import pkgutil
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import bayesdebias as bd
from models import _calibration_page, _study, designs

ROWS = Path(__file__).parents[1] / "docs" / "validation" / "calibration"


@dataclass(frozen=True)
class Sample:
    """A fit to one simulated sample."""

    fit: bd.Result
    truth: float  # of the design's term
    # The usual alternative: a result with the same term, or the limits of its 95% interval.
    usual: bd.Result | tuple[float, float] | None = None


@dataclass(frozen=True)
class Design:
    """One row of the table."""

    name: str  # for a reader of the manual: the call, and what is hard about the design
    term: str
    draw: Callable[[np.random.Generator], Sample]  # simulates and fits; a refusal is left to raise
    usual: str = "plug-in"  # what the usual alternative is
    replications: int = 300
    violated: bool = False  # outside the method's assumptions, so that it must warn or refuse
    large: Callable[[np.random.Generator], Sample] | None = None  # for the tests; else ``draw``


def topics() -> list[str]:
    """Name the modules of designs."""
    return [found.name for found in pkgutil.iter_modules(designs.__path__) if found.name[0] != "_"]


def designs_of(topic: str) -> list[Design]:
    """Load one topic's designs."""
    return importlib.import_module(f"models.designs.{topic}").DESIGNS


def measure(
    draw: Callable[[np.random.Generator], Sample], term: str, rng: np.random.Generator
) -> dict[str, float]:
    """Fit one sample, and note its error and whether each interval covers."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bd.BayesDebiasWarning)
        sample = draw(rng)
    return {
        "truth": sample.truth,
        "error": sample.fit.params[term] - sample.truth,
        "std_error": sample.fit.std_errors[term],
        "covered": _covers(sample.fit, term, sample.truth),
        "covered_widely": _covers(sample.fit, term, sample.truth, 0.999),
        "unbounded": np.isinf(sample.fit.conf_int().loc[term]).any(),
        "warned": bool(sample.fit.diagnostics["warnings"]),
        "usual_covered": _covers(sample.usual, term, sample.truth),
    }


def calibrate(design: Design, replications: int, seed: int, n_jobs: int | None) -> dict:
    """Run one design, and give its row. Refused samples enter no other column."""
    one = functools.partial(measure, design.draw, design.term)
    columns = ["truth", "error", "std_error", "covered", "unbounded", "warned", "usual_covered"]
    found = pd.DataFrame(_study.replicate(one, replications, seed, n_jobs), columns=columns)
    found = found.astype(float)
    return {
        "design": design.name,
        "term": design.term,
        "truth": found["truth"].mean(),
        "bias": found["error"].mean(),
        "median_bias": found["error"].median(),
        "spread": found["error"].std(),
        "mean_std_error": found["std_error"].mean(),
        "coverage": found["covered"].mean(),
        "unbounded": found["unbounded"].mean(),
        "warned": found["warned"].mean(),
        "refused": 1 - len(found) / replications,
        "usual": design.usual,
        "usual_coverage": found["usual_covered"].mean(),
        "violated": design.violated,
        "replications": replications,
    }


def store(path: Path, designs: Sequence, row: dict) -> None:
    """Replace one stored row, and drop those whose design no longer exists."""
    stored = pd.read_csv(path).to_dict("records") if path.exists() else []
    rows = {(one["design"], one["term"]): one for one in [*stored, row]}
    current = [(design.name, design.term) for design in designs]
    table = pd.DataFrame([rows[key] for key in current if key in rows])
    path.parent.mkdir(exist_ok=True)
    table.to_csv(path, index=False, float_format="%.4g", lineterminator="\n")


def _covers(fit: object, term: str, truth: float, level: float = 0.95) -> float:
    if fit is None:
        return np.nan
    lower, upper = fit.conf_int(level).loc[term] if isinstance(fit, bd.Result) else fit
    return float(lower <= truth <= upper)


def table_options(description: str | None, names: list[str]) -> argparse.ArgumentParser:
    """Start the parser of a study that stores its rows by topic."""
    parser = _study.options(description, replications=0)
    parser.add_argument("topics", nargs="*", help=f"any of: {', '.join(names)}")
    parser.add_argument("--only", default="", help="text that a design's name must hold")
    parser.add_argument("--page", action="store_true", help="only rewrite the page")
    return parser


def main() -> None:
    """Run the designs that were asked for."""
    options = table_options(__doc__, topics()).parse_args()
    for topic in [] if options.page else options.topics or topics():
        for design in designs_of(topic):
            if options.only not in design.name:
                continue
            replications = options.replications or design.replications
            row = calibrate(design, replications, options.seed, options.jobs)
            shown = pd.DataFrame([row]).drop(columns=["design", "usual"]).set_index("term")
            _study.show(design.name, shown)
            if not options.replications and not options.seed:
                store(ROWS / f"{topic}.csv", designs_of(topic), row)
    if options.page or not (options.topics or options.only or options.replications or options.seed):
        _calibration_page.write(ROWS)


if __name__ == "__main__":
    main()
