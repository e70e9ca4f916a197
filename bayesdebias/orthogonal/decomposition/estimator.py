"""What depends on the design alone, worked out once for any number of outcomes."""

import functools
from dataclasses import dataclass

import numpy as np

from bayesdebias.numerics import Floats, Ints, ceil_div, demean, parallel_map
from bayesdebias.orthogonal.decomposition import two_way
from bayesdebias.orthogonal.decomposition.connected import matches_of
from bayesdebias.orthogonal.decomposition.homoskedastic import (
    PROBES_PER_JOB,
    Traces,
    exact_traces,
    homoskedastic_estimates,
    probe_forms,
    stochastic_traces,
)
from bayesdebias.orthogonal.decomposition.leave_out import (
    Cells,
    Noise,
    form_bias,
    leave_out_estimates,
)
from bayesdebias.orthogonal.decomposition.leverages import (
    BATCHES,
    Leverages,
    exact_leverages,
    project,
    projected_leverages,
)
from bayesdebias.orthogonal.decomposition.two_way import (
    Decomposed,
    LeastSquares,
    Regressors,
    Solve,
    TwoWay,
)

_DRAWS = 100  # their noise adds about 1% to the variance of an estimate


@dataclass(frozen=True)
class ErrorLaw:
    """Normal errors that are exchangeable within a cell."""

    cells: Ints  # by row
    within: Floats  # by cell: the variance of a contrast between its rows
    between: Floats  # by cell: the variance of √n times its mean

    @property
    def variance(self) -> float:
        """The mean variance of a row."""
        sizes = np.bincount(self.cells)
        return float((self.between.sum() + self.within @ (sizes - 1)) / len(self.cells))

    def draw(self, rng: np.random.Generator) -> Floats:
        """Draw an error for each row."""
        contrasts = demean(rng.normal(0, np.sqrt(self.within)[self.cells]), self.cells)
        means = rng.normal(0, np.sqrt(self.between / np.bincount(self.cells)))
        return contrasts + means[self.cells]


@dataclass(frozen=True)
class Homoskedastic:
    """The estimator for independent errors of one variance."""

    rows: TwoWay
    regressors: Regressors
    draws: int
    traces: Traces

    def estimate(self, fit: LeastSquares, solve: Solve) -> Decomposed:
        """Correct one least-squares fit."""
        return homoskedastic_estimates(self.rows, solve, self.regressors, self.traces, fit)

    def error_law(self, fit: LeastSquares) -> ErrorLaw:
        """Give errors of the variance that a fit shows, with each row as a cell."""
        count = self.rows.n
        variance = fit.residuals @ fit.residuals / (self.rows.free - len(fit.slopes))
        return ErrorLaw(np.arange(count), np.zeros(count), np.full(count, variance))


@dataclass(frozen=True)
class LeaveOut:
    """The estimator for errors of any variance, which may be correlated within cells."""

    rows: TwoWay
    regressors: Regressors
    draws: int
    matches: TwoWay
    cells: Cells
    leverages: Leverages
    batches: list[Floats]  # the sums over random vectors, if the leverages are not exact
    seed: int

    def estimate(self, fit: LeastSquares, solve: Solve) -> Decomposed:
        """Correct one least-squares fit."""
        noise = Noise(self.cells, self.regressors, self.rows, fit)
        total = np.sum(self.batches, axis=0)
        jackknife = []
        for batch in self.batches:
            rest = projected_leverages(
                self.matches, total - batch, self.draws - self.draws // BATCHES
            )
            jackknife.append(form_bias(noise.diagonals(rest), noise.unbiased(rest)))
        return leave_out_estimates(
            noise, self.leverages, np.array(jackknife), solve, self.regressors, fit, self.seed
        )

    def error_law(self, fit: LeastSquares) -> ErrorLaw:
        """Give errors with the variances that like cells show."""
        cells = self.cells
        noise = Noise(cells, self.regressors, self.rows, fit)
        # All stayers share this one noisy estimate, whose positive part alone would invent a bias.
        common, error, _ = noise.persistence(self.leverages)
        common = common - error**2 / common if common > error else 0.0
        variances = noise.positive(self.leverages, common)
        # Movers count by their part in the firms' bias, which a few small firms can dominate.
        parts = noise.diagonals(self.leverages)[:, 1]
        moves = cells.design.employers[cells.design.workers] > 1
        weights = np.where(moves, parts / parts.mean(), 1.0)
        between = cells.pooled(weights * variances, weights)
        return ErrorLaw(cells.codes, noise.pooled_within, between)


Estimator = Homoskedastic | LeaveOut


def prepare(
    rows: TwoWay,
    regressors: Regressors,
    errors: str,
    draws: int | None,
    seed: int,
    n_jobs: int | None,
    progress: bool,
) -> Estimator:
    """Compute the traces or the leverages: exactly if there are few firms and ``draws`` is None."""
    size = len(rows.sizes[1]) + (errors == "homoskedastic") * regressors.rest.shape[1]
    exact = draws is None and size <= two_way.MAX_EXACT
    draws = 0 if exact else ceil_div(draws or _DRAWS, PROBES_PER_JOB) * PROBES_PER_JOB
    run = functools.partial(
        parallel_map, n_jobs=n_jobs, progress=progress, description="Random projections"
    )
    if errors == "homoskedastic":
        if exact:
            return Homoskedastic(rows, regressors, draws, exact_traces(rows, regressors))
        probe = functools.partial(probe_forms, rows, regressors, seed)
        traces = stochastic_traces(run(probe, range(draws // PROBES_PER_JOB)))
        return Homoskedastic(rows, regressors, draws, traces)

    codes, workers, firms = matches_of(rows.workers, rows.firms)
    matches = TwoWay(workers, firms, np.bincount(codes).astype(float))
    matches.laplacian = rows.laplacian
    batches: list[Floats] = []
    if exact:
        leverages = exact_leverages(matches)
    else:
        batches = run(functools.partial(project, matches, draws // BATCHES, seed), range(BATCHES))
        leverages = projected_leverages(matches, np.sum(batches, axis=0), draws)
    cells = Cells.of(codes, matches, whole_matches=errors == "spells")
    return LeaveOut(rows, regressors, draws, matches, cells, leverages, batches, seed)
