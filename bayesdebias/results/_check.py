"""`Result.check`: a fit tries itself on outcomes simulated from its own estimates."""

import functools
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import cloudpickle
import numpy as np
import pandas as pd

from bayesdebias._errors import BayesDebiasError, ConvergenceError, InputError, silenced
from bayesdebias.data import check_integer, public
from bayesdebias.numerics import Floats, parallel_map, stream
from bayesdebias.results._plots import plot_check

if TYPE_CHECKING:
    from bayesdebias.results._result import Result

MAX_REPLICATIONS = 100_000
_USUAL = (200, 0)  # the default replications and seed
_STREAM = 7919  # keeps the simulated samples apart from the streams that fits take from a seed


@dataclass(frozen=True)
class Trial:
    """A refit on one simulated sample, and the values that made the sample."""

    fit: "Result"
    truth: Mapping[str, float]  # by term; terms without a true value are not checked
    plug_in: "Result | None" = None  # by default the fit's own ``plug_in``, if it has one


# Must pickle, and refit with n_jobs=1 and progress=False. It lets a failed fit raise.
Simulator = Callable[[np.random.Generator], Trial]


class Checks:
    """The part of a result that checks its intervals by simulation."""

    _terms: tuple[str, ...]
    _extras: dict[str, Any]
    _live: Any

    @public
    def check(
        self,
        replications: int = 200,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Measure bias and coverage on your own design, by simulation.

        Outcomes are simulated from the fitted model, on your regressors, ids and networks, and
        refitted with the same options. A check takes the model to be right, so it cannot see
        that the model is misspecified.

        Parameters
        ----------
        replications : int
            The number of simulated samples. Each costs about one fit.
        seed : int
            Fixes the simulated samples.
        n_jobs : int, optional
            The number of processes.
        progress : bool
            Show a progress bar for slow work.

        Returns
        -------
        pandas.DataFrame
            By term: ``truth``, ``bias``, ``spread`` (the errors' standard deviation),
            ``mean_std_error``, and ``coverage`` of the 95% intervals as a share of 1, each but the
            first with its Monte Carlo error (``bias_mc`` and so on); the shares of fits that
            ``failed`` and that ``warned``; ``plug_in_bias`` and ``plug_in_coverage``; and
            ``replications``. Failed fits enter no other column.

        Raises
        ------
        ConvergenceError
            If fewer than two simulated samples give an estimate.
        """
        key = (
            check_integer("replications", replications, 2, MAX_REPLICATIONS),
            check_integer("seed", seed),
        )
        made = self._extras.get("check", {})
        if key not in made and key == _USUAL and made and self._live is None:
            key = list(made)[-1]  # a loaded result gives the check that it was saved with
        if key in made:
            table = made[key]
        else:
            table = simulate(self._simulator(), self._terms, *key, n_jobs, progress)
        self._extras["check"] = {k: v for k, v in made.items() if k != key} | {key: table}
        return table.copy()

    def _simulator(self) -> Simulator:
        """Make the method's simulator from the fit's live state."""
        raise InputError(
            "This result has no model to simulate from. Call check() on the result that an "
            "estimator returned; after orthogonal_gmm, use bootstrap()."
        )

    def _plot_check(self, ax: Any, terms: Sequence[str] | None = None) -> Any:
        made = self._extras.get("check")
        table = list(made.values())[-1] if made else self.check()
        return plot_check(table, terms, ax)


@dataclass(frozen=True)
class _Replication:
    """What is kept of a trial. Each array is by term, and NaN where the term is absent."""

    truth: Floats
    own: Floats  # (3, k): the error, the standard error, and whether the interval covers
    plug_in: Floats
    warned: bool


def simulate(
    simulator: Simulator,
    terms: Sequence[str],
    replications: int,
    seed: int,
    n_jobs: int | None,
    progress: bool,
) -> pd.DataFrame:
    """Run the trials and summarise them by term."""
    outcomes = parallel_map(
        functools.partial(_replicate, _as_shipped(simulator), terms, seed),
        range(replications),
        n_jobs=n_jobs,
        progress=progress,
        description="Checking by simulation",
    )
    done = [outcome for outcome in outcomes if isinstance(outcome, _Replication)]
    if len(done) < 2:
        reason = next(outcome for outcome in outcomes if isinstance(outcome, str))
        raise ConvergenceError(
            f"{replications - len(done)} of {replications} simulated samples gave no estimate, so "
            f"this design is too weak to trust the fit. The first failure: {reason}"
        )
    return _summarize(done, terms, replications)


def _as_shipped(simulator: Simulator) -> Simulator:
    """Copy a simulator as a worker receives it, since the arrays' layout decides the last digit."""
    with suppress(Exception):  # what cannot be pickled runs only in this process, as it is
        return cloudpickle.loads(cloudpickle.dumps(simulator))
    return simulator


def _replicate(
    simulator: Simulator, terms: Sequence[str], seed: int, number: int
) -> _Replication | str:
    with silenced():
        try:
            trial = simulator(stream(seed, _STREAM, number))
        except BayesDebiasError as error:
            return str(error)
        truth = np.array([trial.truth.get(term, np.nan) for term in terms], dtype=float)
        return _Replication(
            truth,
            _score(trial.fit, terms, truth),
            _score(_plug_in_of(trial), terms, truth),
            bool(trial.fit._about.warnings),
        )


def _plug_in_of(trial: Trial) -> "Result | None":
    if trial.plug_in is not None:
        return trial.plug_in
    try:
        return getattr(trial.fit, "plug_in", None)
    except BayesDebiasError:
        return None


def _score(fit: "Result | None", terms: Sequence[str], truth: Floats) -> Floats:
    if fit is None:
        return np.full((3, len(terms)), np.nan)
    # On arrays, since building the tables would cost as much as a small fit.
    marginals = fit._marginals()
    found = np.column_stack([marginals.estimates, marginals.std_errors, marginals.limits(0.95)])
    by_term = dict(zip(fit._terms, found, strict=True))
    absent = np.full(4, np.nan)
    estimate, std_error, lower, upper = np.array([by_term.get(t, absent) for t in terms]).T
    error = estimate - truth
    covers = (lower <= truth) & (truth <= upper)
    return np.array([error, std_error, np.where(np.isnan(error + std_error), np.nan, covers)])


def _summarize(done: list[_Replication], terms: Sequence[str], replications: int) -> pd.DataFrame:
    def by_term(rows: list[Floats]) -> pd.DataFrame:
        return pd.DataFrame(np.array(rows), columns=pd.Index(terms))

    errors, std_errors, covers = (by_term([one.own[j] for one in done]) for j in range(3))
    spread = errors.std()
    coverage = covers.mean()
    columns = {
        "truth": by_term([one.truth for one in done]).mean(),
        "bias": errors.mean(),
        "bias_mc": errors.sem(),
        "spread": spread,
        "spread_mc": ((errors - errors.mean()) ** 2).sem() / (2 * spread),  # the delta method
        "mean_std_error": std_errors.mean(),
        "mean_std_error_mc": std_errors.sem(),
        "coverage": coverage,
        "coverage_mc": (coverage * (1 - coverage) / covers.count()) ** 0.5,
        "failed": 1 - errors.count() / replications,
        "warned": np.mean([one.warned for one in done]),
        "plug_in_bias": by_term([one.plug_in[0] for one in done]).mean(),
        "plug_in_coverage": by_term([one.plug_in[2] for one in done]).mean(),
        "replications": replications,
    }
    return pd.DataFrame(columns).dropna(subset="truth").rename_axis("term")
