"""How much each match moves its own fit and the three forms: exactly, or by random projections.

The design has a row for each match. With U the covariance of the firms' centred effects per unit
of error variance, D the firms' sizes, n a match's rows out of N, and x its firm's indicator less
its worker's shares of the firms,

    M_ii = 1 - n / (the worker's rows) - n x'Ux,
    B_ii = n x'UDUx / N                  for the firms' variance,
    B_ii = n (Ux)[own firm] / N - that   for the covariance.

The three forms add up to the variance of the fitted values, which gives the workers' B_ii.
"""

from dataclasses import dataclass

import numpy as np

from bayesdebias.numerics import Floats, ceil_div, safe_scale, stream
from bayesdebias.orthogonal.decomposition.two_way import TwoWay

BATCHES = 10  # of random vectors; leaving out each in turn measures their noise
_ROUGH = 1e-6  # the solver's tolerance for a random vector, whose own noise is far larger
_CELLS = 4_000_000  # in a working array


@dataclass(frozen=True)
class Leverages:
    """By match: M_ii, which is one less the leverage, and B_ii for the three forms."""

    residual: Floats
    forms: Floats


def exact_leverages(matches: TwoWay) -> Leverages:
    """Compute the leverages with dense matrices of firms by firms."""
    sizes = matches.sizes[1]
    cov = np.pad(matches.solver()(np.eye(len(sizes) - 1)), (0, 1))
    cov -= sizes @ cov / matches.n
    cov -= (cov @ sizes / matches.n)[:, None]
    scaled = cov * np.sqrt(sizes)[:, None]
    own_fit, own_firm = _diagonals(matches, cov)
    spread, _ = _diagonals(matches, scaled.T @ scaled)
    residual = np.maximum(_beyond_worker(matches) - matches.weights * own_fit, 0.0)
    return _assemble(matches, residual, spread, own_firm)


def project(matches: TwoWay, draws: int, seed: int, batch: int) -> Floats:
    """Sum over random vectors what estimates n x'Ux, M_ii, x'UDUx and (Ux)[own firm].

    The first two come from other vectors than the last two, so that their ratio is unbiased.
    """
    rng = stream(seed, 0, batch)
    solve = matches.solver(_ROUGH)
    sizes = matches.sizes[1][:, None]
    sums = np.zeros((4, len(matches.workers)))
    pieces = min(ceil_div(draws * len(matches.workers), _CELLS), draws)
    for columns in map(len, np.array_split(range(draws), pieces)):
        noise = rng.standard_normal((len(matches.workers), columns))
        means = matches.sums(noise)[0] / matches.sizes[0][:, None]
        noise -= means[matches.workers] * matches.root
        fitted = matches.fitted(matches.effects(matches.sums(noise), solve))

        signs = rng.integers(2, size=(len(sizes), columns)) * 2.0 - 1.0
        right = np.sqrt(sizes) * signs
        right -= sizes * right.sum(axis=0) / matches.n
        moved = matches.effects((np.zeros_like(means), right), solve)
        along = matches.fitted(moved) / matches.root
        own = (signs / np.sqrt(sizes))[matches.firms]
        noise -= fitted
        for total, pair in zip(
            sums, [(fitted, fitted), (noise, noise), (along, along), (along, own)], strict=True
        ):
            total += np.einsum("ij,ij->i", *pair)
    return sums


def projected_leverages(matches: TwoWay, sums: Floats, draws: int) -> Leverages:
    """Turn the sums of `project` into leverages whose 1 / M_ii is unbiased.

    The first two sums are independent chi-squares, so (draws - 2) / draws corrects their ratio.
    """
    odds = sums[0] / safe_scale(sums[1]) * (draws - 2) / draws
    residual = np.where(sums[1] > 0, _beyond_worker(matches) / (1 + odds), 0.0)
    return _assemble(matches, residual, sums[2] / draws, sums[3] / draws)


def _beyond_worker(matches: TwoWay) -> Floats:
    return 1 - matches.weights / matches.sizes[0][matches.workers]


def _assemble(matches: TwoWay, residual: Floats, spread: Floats, own_firm: Floats) -> Leverages:
    share = matches.weights / matches.n
    firm = share * spread
    both = share * own_firm - firm
    worker = (1 - residual - share) / matches.n - firm - 2 * both
    return Leverages(residual, np.column_stack([worker, firm, both]))


def _diagonals(matches: TwoWay, matrix: Floats) -> tuple[Floats, Floats]:
    """Give x'Ax and (Ax)[own firm] for each match, which are zero for a stayer."""
    moving = np.flatnonzero(matches.employers[matches.workers] > 1)
    movers, worker = np.unique(matches.workers[moving], return_inverse=True)
    firm = matches.firms[moving]
    crossed = np.empty(len(moving))  # the worker's shares times A, at the match's own firm
    step = max(_CELLS // len(matrix), 1)
    for first in range(0, len(movers), step):
        part = slice(*np.searchsorted(worker, [first, first + step]))
        product = matches.shares[movers[first : first + step]] @ matrix
        crossed[part] = product[worker[part] - first, firm[part]]
    shares = 1 - _beyond_worker(matches)[moving]
    quadratic, own_firm = np.zeros((2, len(matches.workers)))
    own_firm[moving] = matrix[firm, firm] - crossed
    quadratic[moving] = own_firm[moving] - crossed + np.bincount(worker, shares * crossed)[worker]
    return quadratic, own_firm
