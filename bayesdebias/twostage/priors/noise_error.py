"""The sampling error of the estimated noise, as far as a second stage's sandwich misses it.

The correction rests on the entries' total noise Ĉ = Σᵢ bᵢ rᵢ² / (1 - hᵢ). Here r = Mε are the
residuals, and bᵢ = Σⱼ Kⱼᵢ² is row i's part in the entries' noise, scaled to sum to one. The
sandwich adds up the variances of the entries' terms in Ĉ. It misses their covariances, which arise
where entries share a variance that is pooled, or share observations.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from bayesdebias.numerics import Floats, safe_scale
from bayesdebias.twostage.priors.freed_fit import FreedFit
from bayesdebias.twostage.priors.noise import ErrorSizes

# Each trace is a sum over the rows as well, so many rows need few probes.
_PROBE_CELLS, _PROBES = 400_000, (8, 64)


def unseen_error(
    fit: FreedFit, errors: ErrorSizes, slopes: sparse.csr_array, variances: Sequence[Floats]
) -> float:
    """Find that part of the standard error of log Ĉ; the variables' ``slopes`` are stacked."""
    if not errors.measured.any():
        return 0.0
    if fit.solver.as_sparse() is not None and not fit.kept:
        parts = fit.leverage / fit.leverage.sum()
        variance = _from_borrowing(fit, errors, parts * errors.measured)
        return float(np.sqrt(variance + _from_stated_scales(fit, errors, parts)))
    rng = np.random.default_rng(0)
    count = int(np.clip(_PROBE_CELLS // len(errors.sizes), *_PROBES))
    contrasts = np.vstack([_contrasts(one, count, rng) for one in variances])
    squares = fit.solver.solve_transposed(slopes.T @ contrasts) ** 2
    squares /= safe_scale(squares.mean(axis=1).sum())
    stated = _from_stated_scales(fit, errors, squares.mean(axis=1))
    squares *= errors.measured[:, None]
    parts = squares.mean(axis=1)
    hc2 = errors.from_residual / np.where(errors.from_residual, 1 - fit.leverage, 1.0)
    signs = rng.choice([-1.0, 1.0], squares.shape)
    shared = _from_shared_rows(fit, (squares - parts[:, None]) * hc2[:, None], signs)
    pooled = _from_pooled_scales(fit, errors, parts, parts * hc2, signs)
    return float(np.sqrt(max(shared + pooled, 0.0) + stated))


def _from_borrowing(fit: FreedFit, errors: ErrorSizes, parts: Floats) -> float:
    """Count only the variance that rows without a residual borrow from the others."""
    whole, own = (np.bincount(fit.factor_of_row, b) for b in (parts, parts * errors.from_residual))
    return float((whole**2 - own**2) @ (2 / fit.degrees.clip(1)))


def _from_stated_scales(fit: FreedFit, errors: ErrorSizes, parts: Floats) -> float:
    """Count the doubt as to whether a stated scale or the residuals are to be believed."""
    shares = dict(zip(fit.factors, np.bincount(fit.factor_of_row, parts), strict=True))
    return sum(shares[name] ** 2 * scale.variance for name, scale in errors.stated.items())


def _contrasts(variance: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Draw sums of entries with random signs, net of their level, and damping the noisiest."""
    known = np.isfinite(variance) & (variance > 0)
    if not known.any():
        return np.zeros((len(variance), count))
    weights = known / np.where(known, variance + np.median(variance[known]), 1.0)
    signed = np.sqrt(weights)[:, None] * rng.choice([-1.0, 1.0], (len(variance), count))
    return signed - np.outer(weights / weights.sum(), signed.sum(axis=0))


def _from_shared_rows(fit: FreedFit, crossed: Floats, signs: Floats) -> float:
    """Estimate the mean of ‖MDM‖² over diagonals D, the columns of ``crossed``.

    A squared sum with random signs, less its mean, holds only products of two different entries.
    It is zero for a row that bears on one entry, and large for a worker who moves between firms.
    """
    return float(np.square(_residuals(fit, crossed * _residuals(fit, signs))).sum(axis=0).mean())


def _from_pooled_scales(
    fit: FreedFit, errors: ErrorSizes, parts: Floats, weights: Floats, signs: Floats
) -> float:
    """Compute 2(b'F⁻¹b - m'F⁻¹m), where 2F⁻¹ is the covariance of the factors' log variances.

    Ĉ moves with those by b in all, and by m through the rows' own residuals, which have these
    ``weights``. The rest comes by way of a scale that is borrowed, or refitted.
    """
    learned = np.unique(fit.factor_of_row[errors.measured > 0])
    members = (fit.factor_of_row == learned[:, None]) * 1.0
    reach = np.column_stack(
        [np.square(_residuals(fit, signs * rows[:, None])).mean(axis=1) for rows in members]
    )
    # Each row's squared weights in M add up to 1 - h, which the probes only estimate.
    if errors.measured.all():
        reach *= ((1 - fit.leverage) / safe_scale(reach.sum(axis=1)))[:, None]
    inverse = np.linalg.pinv(members @ reach)
    whole, own = members @ parts, weights @ reach
    return float(2 * (whole @ inverse @ whole - own @ inverse @ own))


def _residuals(fit: FreedFit, errors: Floats) -> Floats:
    return errors - fit.design @ fit.solver.solve(errors)
