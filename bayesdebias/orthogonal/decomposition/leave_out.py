"""The leave-out correction of Kline, Saggio and Sølvsten (2020).

Errors may have any variances, and any correlation within a *cell*, which is a match or a single
row. Each cell is collapsed to √n times its mean. A plug-in form is then y'By, whose bias is
Σ B_ii σ²_i, and the corrected form is y'Cy with C = B - (ΛM + MΛ) / 2 and Λ = diag(B_ii / M_ii).
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bayesdebias.numerics import (
    Floats,
    Ints,
    ceil_div,
    group_sums,
    positive_part,
    safe_scale,
    stream,
)
from bayesdebias.orthogonal.decomposition.leverages import Leverages
from bayesdebias.orthogonal.decomposition.two_way import (
    Decomposed,
    LeastSquares,
    Persistence,
    Regressors,
    Solve,
    TwoWay,
)

_NO_RESIDUAL = 1e-8  # degrees of freedom that are only rounding
# The variance's second-order term is simulated. Its noise falls with the draws times the firms.
_TRACE_DRAWS = 10
_ENOUGH_FIRM_DRAWS = 5000
_FEWEST_MOVERS = 30  # for their estimate of the persistence to be about normal
_LENGTHS = (2, 3, 5, 9)  # matches are pooled by length, in classes that start at these
_FIRM_CLASSES = 5  # and by their firm's size, in classes of equal weight


def leave_out_variances(y: Floats, residuals: Floats, free: Floats) -> Floats:
    """Estimate each σ²_i without bias, as y_i times its error when left out; ``free`` is M_ii."""
    return y * residuals / free


def form_bias(diagonals: Floats, variances: Floats) -> Floats:
    """Compute Σ B_ii σ²_i for each form."""
    return variances @ diagonals


@dataclass(frozen=True)
class Cells:
    """The groups of rows that are left out together, sorted by match."""

    codes: Ints  # by row
    match: Ints  # by cell
    share: Floats  # of its match's rows
    design: TwoWay

    @classmethod
    def of(cls, match_codes: Ints, matches: TwoWay, whole_matches: bool) -> "Cells":
        """Take each match as a cell, or each row."""
        if whole_matches:
            count = len(matches.workers)
            return cls(match_codes, np.arange(count), np.ones(count), matches)
        order = np.argsort(match_codes, kind="stable")
        match = match_codes[order]
        design = TwoWay(matches.workers[match], matches.firms[match])
        return cls(np.argsort(order), match, 1 / matches.weights[match], design)

    def collapse(self, values: Floats) -> Floats:
        """Turn (rows, columns) into √n times each cell's mean."""
        return group_sums(values, self.codes) / self.design.root

    def pooled(self, totals: Floats, counts: Floats) -> Floats:
        """Divide totals by counts over cells alike in length, mobility and firm size."""
        design = self.design
        firm_size = design.sizes[1][design.firms]
        cuts = np.quantile(firm_size, np.arange(1, _FIRM_CLASSES) / _FIRM_CLASSES)
        kind = np.digitize(design.weights, _LENGTHS) * 2 + (design.employers[design.workers] > 1)
        kind = kind * _FIRM_CLASSES + np.digitize(firm_size, cuts)
        known = np.bincount(kind, counts)
        overall = totals.sum() / (counts.sum() or 1.0)
        ratios = np.bincount(kind, totals) / safe_scale(known)
        return np.where(known > _NO_RESIDUAL, ratios, overall)[kind]


class Noise:
    """What one fit says of each cell's errors."""

    def __init__(
        self,
        cells: Cells,
        regressors: Regressors,
        rows: TwoWay,
        fit: LeastSquares,
    ) -> None:
        self.cells = cells
        outcome = rows.fitted(fit.effects)[:, 0] + fit.residuals  # net of the regressors
        self.y, self.residuals = cells.collapse(np.column_stack([outcome, fit.residuals])).T
        self.deviations = (
            fit.residuals - (self.residuals / np.sqrt(cells.design.weights))[cells.codes]
        )

        basis = regressors.rest @ regressors.root
        self.slope_leverage = (cells.collapse(basis) ** 2).sum(axis=1)
        slope_within = np.bincount(cells.codes, (basis**2).sum(axis=1)) - self.slope_leverage
        free_within = cells.design.weights - 1 - slope_within
        self.free_within = np.where(free_within > _NO_RESIDUAL, free_within, 0.0)
        self.squares = np.bincount(cells.codes, self.deviations**2)
        self.pooled_within = cells.pooled(self.squares, self.free_within)
        own = self.squares / safe_scale(self.free_within)
        self.within = np.where(self.free_within > 0, own, self.pooled_within)

    def free(self, leverages: Leverages) -> Floats:
        """Give each cell's M_ii, which is infinite for one that cannot be left out."""
        cells = self.cells
        free = 1 - cells.share * (1 - leverages.residual[cells.match]) - self.slope_leverage
        return np.where(free > _NO_RESIDUAL, free, np.inf)

    def diagonals(self, leverages: Leverages) -> Floats:
        """Give each cell's B_ii for the three forms."""
        return self.cells.share[:, None] * leverages.forms[self.cells.match]

    def unbiased(self, leverages: Leverages) -> Floats:
        """Estimate each σ²_i. A stayer's match cannot be left out, so its rows are."""
        free = self.free(leverages)
        left_out = leave_out_variances(self.y, self.residuals, free)
        return np.where(np.isfinite(free), left_out, self.within)

    def positive(self, leverages: Leverages, common: float | None = None) -> Floats:
        """Estimate each σ²_i by a square, for standard errors.

        A stayer's errors are taken to persist through the match as much as the movers' do, or to
        have the covariance ``common``.
        """
        free = self.free(leverages)
        common = self.persistence(leverages)[0] if common is None else common
        stayers = self.within + self.cells.design.weights * max(common, 0.0)
        return np.where(np.isfinite(free), self.residuals**2 / free, stayers)

    def persistence(self, leverages: Leverages) -> tuple[float, float, bool]:
        """Estimate the covariance of two errors in a mover's match, with its standard error.

        It is *direct*, the last value, if enough movers have only matches that show their own
        variance. Otherwise a single row is set against others' variance, and may just be noisier.
        """
        design = self.cells.design
        free = np.nan_to_num(self.free(leverages), posinf=0.0)
        excess = np.bincount(design.workers, self.y * self.residuals - free * self.within)
        weight = np.bincount(design.workers, free * design.weights)
        movers = design.employers > 1
        shown = movers & (np.bincount(design.workers, self.free_within == 0) == 0)
        direct = bool(shown.sum() >= _FEWEST_MOVERS)
        used = shown if direct else movers
        total = weight[used].sum()
        if total == 0:
            return 0.0, np.inf, False
        return excess[used].sum() / total, float(np.linalg.norm(excess[used])) / total, direct


def leave_out_estimates(
    noise: Noise,
    leverages: Leverages,
    jackknife: Floats,
    solve: Solve,
    regressors: Regressors,
    fit: LeastSquares,
    seed: int,
) -> Decomposed:
    """Correct the forms, and find the covariance of all the estimates.

    ``jackknife`` holds the forms' bias without each batch of random vectors, if there are any.
    """
    design = noise.cells.design
    variances = noise.unbiased(leverages)
    diagonals = noise.diagonals(leverages)
    slope_cov = _slope_covariance(noise, leverages, regressors)
    slope_bias = np.einsum("fij,ij->f", design.forms(regressors.effects), slope_cov)
    forms = design.forms(fit.effects)[:, 0, 0]
    corrected = forms - form_bias(diagonals, variances) - slope_bias

    by_worker = np.bincount(design.workers, variances + noise.within * (design.weights - 1))
    sigma2 = by_worker.sum() / design.n
    sigma2_variance = np.sum((by_worker - sigma2 * design.sizes[0]) ** 2) / design.n**2
    shrunk = fit.residuals @ fit.residuals / design.n

    plain_cov, form_cov = _form_covariances(noise, leverages, solve, seed)
    simulated = np.zeros((3, 3))
    if len(jackknife):
        simulated = (len(jackknife) - 1) * np.cov(jackknife, rowvar=False, ddof=0)
    count = len(fit.slopes)
    through = np.vstack(
        [regressors.form_slopes(design.gradients(fit.effects)), np.zeros((1, count)), np.eye(count)]
    )
    shared = through @ slope_cov @ through.T
    zeros = np.zeros((count, count))
    return Decomposed(
        plug_in=np.concatenate([forms, [shrunk], fit.slopes]),
        plug_in_cov=shared + linalg.block_diag(plain_cov, sigma2_variance, zeros),
        params=np.concatenate([corrected, [sigma2], fit.slopes]),
        cov=shared + linalg.block_diag(form_cov + simulated, sigma2_variance, zeros),
        simulation_error=np.sqrt(np.diag(simulated)),
        persistence=_persistence(noise, leverages),
    )


def _persistence(noise: Noise, leverages: Leverages) -> Persistence | None:
    """Set the movers' persistence beside the weight of the stayers' matches, if there are any."""
    design = noise.cells.design
    kept_in = design.weights * (design.employers[design.workers] == 1) * (design.weights > 1)
    if not kept_in.any():
        return None
    exposures = kept_in @ noise.diagonals(leverages)[:, 0], -kept_in.sum() / design.n
    return Persistence(*noise.persistence(leverages), exposures)


def _slope_covariance(noise: Noise, leverages: Leverages, regressors: Regressors) -> Floats:
    """Cluster the slopes' scores by cell, undoing the shrinkage of each cell's mean residual."""
    cells = noise.cells
    between = noise.residuals / np.sqrt(noise.free(leverages))
    restored = np.sqrt((cells.design.weights - 1) / safe_scale(noise.free_within))
    scores = (
        group_sums(regressors.rest * noise.deviations[:, None], cells.codes) * restored[:, None]
    )
    scores += cells.collapse(regressors.rest) * between[:, None]
    return regressors.inverse @ scores.T @ scores @ regressors.inverse


def _form_covariances(
    noise: Noise, leverages: Leverages, solve: Solve, seed: int
) -> tuple[Floats, Floats]:
    """Find the covariance of the plug-in forms, and of the corrected ones.

    The variance of y'Cy is 4 Σ σ²_i (Cμ)²_i + 2 Σ C²_ij σ²_i σ²_j. The mean μ is replaced by y,
    less the cell's own residual, which would otherwise count again in σ²_i. What noise then adds
    to the first term is simulated and taken off, though never below zero.
    """
    design = noise.cells.design
    free = noise.free(leverages)
    diagonals = noise.diagonals(leverages)
    ratios = diagonals / free[:, None]
    variances = noise.positive(leverages)

    def terms(y: Floats, ratios: Floats) -> Floats:
        """Give Σ σ²_i (Cy)²_i without each cell's own residual, and with it."""
        applied, residuals = _apply_forms(design, solve, ratios, y[:, None])
        return np.array([(c.T * variances) @ c for c in (applied + ratios * residuals, applied)])

    rng = stream(seed, 1)
    spread = np.sqrt(noise.cells.pooled(variances, np.ones(len(free))))
    draws = min(_TRACE_DRAWS, ceil_div(_ENOUGH_FIRM_DRAWS, len(design.sizes[1])))
    errors = (spread * rng.choice([-1.0, 1.0], len(free)) for _ in range(draws))
    added, quadratic = np.mean([terms(drawn, ratios) for drawn in errors], axis=0)
    plain = 4 * positive_part(terms(noise.y, 0 * ratios)[0] - added) + 2 * quadratic
    corrected = 4 * positive_part(terms(noise.y, ratios)[0] - added) + 2 * quadratic
    stayers = diagonals * (np.isinf(free) * (noise.within - noise.pooled_within))[:, None]
    return plain, corrected + stayers.T @ stayers


def _apply_forms(design: TwoWay, solve: Solve, ratios: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Compute Cy for the three forms, from their diagonals of Λ and one column y; and My."""
    effects = design.effects(design.sums(y), solve)
    residuals = y - design.fitted(effects)
    gradients = design.gradients(effects)
    sums = design.sums(ratios * y / 2)
    solved = design.effects((gradients[0] + sums[0], gradients[1] + sums[1]), solve)
    return design.fitted(solved) - ratios * (y + residuals) / 2, residuals
