"""What the studies share: options, seeded replications and Monte Carlo summaries."""

import argparse
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import joblib
import numpy as np
import pandas as pd
from rich.console import Console
from rich.progress import track
from threadpoolctl import threadpool_limits

import bayesdebias as bd


def options(description: str | None, replications: int) -> argparse.ArgumentParser:
    """Start a parser with ``--replications``, ``--seed`` and ``--jobs``."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--replications", type=int, default=replications)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=None, help="processes; -1 for all cores")
    return parser


def replicate(
    one: Callable[[np.random.Generator], Any], replications: int, seed: int, n_jobs: int | None
) -> list[Any]:
    """Run ``one(rng)`` on independent streams through joblib, counting the fits that refuse."""
    streams = np.random.SeedSequence(seed).spawn(replications)
    runs = joblib.Parallel(n_jobs, return_as="generator")(
        joblib.delayed(_attempt)(one, stream) for stream in streams
    )
    console = Console(stderr=True)
    shown = track(
        runs, "Replications", replications, console=console, disable=not console.is_terminal
    )
    outcomes = list(shown)
    failed = [outcome for outcome in outcomes if isinstance(outcome, bd.BayesDebiasError)]
    if failed:
        print(f"{len(failed)} of {replications} replications gave no estimate: {failed[0]}")
    return [outcome for outcome in outcomes if not isinstance(outcome, bd.BayesDebiasError)]


def performance(tables: Sequence[pd.DataFrame], truth: dict[str, float]) -> pd.DataFrame:
    """Summarise ``fit.tidy()`` tables by term, with Monte Carlo errors (``_mc``)."""
    stacked, rows = pd.concat(tables), {}
    for term, value in truth.items():
        fits = stacked[stacked["term"] == term]
        error, count = fits["estimate"] - value, len(fits)
        coverage = ((fits["lower"] <= value) & (value <= fits["upper"])).mean()
        rows[term] = {
            "bias": error.mean(),
            "bias_mc": error.std() / count**0.5,
            "median_bias": error.median(),
            "sd": error.std(),
            "mean_se": fits["std_error"].mean(),
            "rmse": (error**2).mean() ** 0.5,
            "coverage": coverage,
            "coverage_mc": (coverage * (1 - coverage) / count) ** 0.5,
            "fits": count,
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def show(title: str, table: pd.DataFrame, digits: int = 4) -> None:
    """Print a titled table."""
    print(f"\n{title}\n{table.to_string(float_format=f'{{:.{digits}f}}'.format)}", flush=True)


def _attempt(one: Callable[[np.random.Generator], Any], stream: np.random.SeedSequence) -> Any:
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore", bd.BayesDebiasWarning)
        try:
            return one(np.random.default_rng(stream))
        except (bd.ConvergenceError, bd.IdentificationError) as error:
            return error
