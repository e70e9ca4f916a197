"""The instrument that is left once the expected noise is taken out of the normal equations.

Two-stage least squares solves d'Pe = 0, whose left side has the mean tr(PΣ), where Σ is the
covariance of the first stage's errors u with the structural errors e. Of P, only the part S that
is orthogonal to the fitted regressors causes bias. Estimating tr(SΣ) by residuals gives an equation
z'e = 0, in which no row's z depends on its own cluster's errors.
"""

from dataclasses import dataclass

import numpy as np

from bayesdebias.numerics import Dependence, Floats, Ints, is_nested, leverage, safe_scale
from bayesdebias.twostage.instruments.estimator.bases import DummyBasis
from bayesdebias.twostage.instruments.estimator.blocks import (
    Blocks,
    cluster_blocks,
    uses_dummies,
)
from bayesdebias.twostage.instruments.estimator.projection import Projection

_INSIDE = 0.99  # leverage past which the other clusters say next to nothing about a direction
_EXACT_FIT = 1e-8  # one minus the leverage of a row that has a parameter to itself
_MOST_ABSORBED = 0.9  # guards a division; effects take at most half in a usual design


@dataclass(frozen=True)
class LeaveOutInstrument:
    """The instrument, with what was learnt about the first stage on the way."""

    instrument: Floats  # z (n, p)
    noise: Floats  # (p, p): the expected part of d'Pd that is noise
    n_inside: float  # how many of the instruments lie inside single clusters
    gain: float  # how much leaving out magnifies the squared weight of one cluster on another


@dataclass
class _Tally:
    """What the clusters of one clustering contribute."""

    spare_rows: Floats  # (n,): the part of S's diagonal that is left to be corrected row by row
    all_rows: Floats  # (n,): the same of P's
    correction: Floats  # (n, p): S's diagonal blocks times the estimate of u
    noise: Floats  # (p, p)
    between: Floats  # (2,): the sum of P's squares between clusters, magnified and not


def leave_out(projection: Projection, dependence: Dependence) -> LeaveOutInstrument:
    """Correct cluster by cluster where the other clusters allow it, and row by row elsewhere."""
    signs = [sign for sign, _ in dependence.parts]
    tallies = [_tally(projection, clusters) for _, clusters in dependence.parts]

    def total(name: str) -> Floats:
        return np.tensordot(signs, [getattr(tally, name) for tally in tallies], 1)

    span = projection.span
    residuals = projection.residuals[:, :-1]
    left = 1 - span.control_leverage - span.instrument_leverage
    inflated = residuals * np.where(left > _EXACT_FIT, 1 / safe_scale(left), 0.0)[:, None]
    instrument = projection.fitted
    if projection.n_spare:
        weights = total("spare_rows")[:, None]
        # A row that the instruments fit exactly has no residual, so it is left out altogether.
        free = np.maximum(1 - span.control_leverage, _EXACT_FIT)
        exact = weights * projection.net[:, :-1] * ((left <= _EXACT_FIT) / free)[:, None]
        both = np.hstack([weights * inflated, total("correction") + exact])
        by_row, by_cluster = np.hsplit(span.off_controls(span.off_effects(both)), 2)
        instrument = instrument - (by_row - span.fitted(by_row)) - by_cluster

    ways = tallies[: len(dependence.ways)]
    one_way = [tally.noise + (residuals.T * tally.all_rows) @ inflated for tally in ways]
    noise = total("noise") + (residuals.T * total("all_rows")) @ inflated
    magnified, plain = np.sum([tally.between for tally in tallies[:2]], axis=0)
    return LeaveOutInstrument(
        instrument,
        max([noise, *one_way], key=lambda matrix: np.trace(matrix)),
        max((float(tally.all_rows.sum()) for tally in ways), default=0.0),
        float(magnified / plain) if plain > _EXACT_FIT else 1.0,
    )


def _tally(projection: Projection, clusters: Ints | None) -> _Tally:
    span = projection.span
    n, p = projection.fitted.shape
    tally = _Tally(np.zeros(n), np.zeros(n), np.zeros((n, p)), np.zeros((p, p)), np.zeros(2))
    if clusters is None or _all_inside(projection, clusters):
        own = span.instrument_leverage
        tally.all_rows = own
        tally.spare_rows = own - leverage(span.instruments.combine(projection.directions))
        left = np.maximum(1 - span.control_leverage - own, 1 - _INSIDE)
        tally.between = _magnified(own - own**2, np.where(left > 1 - _INSIDE, 1 / left, 0.0))
        return tally
    from_dummies = bool(projection.n_spare) and uses_dummies(span, clusters)
    hidden = span.crossing.hidden(clusters)
    for blocks in cluster_blocks(span, clusters, from_dummies):
        _add(tally, projection, blocks, hidden[clusters[blocks.rows[:, 0]]])
    if span.effects is not None and not from_dummies:
        # The blocks lack the effects' leverage, so it is made up for on average.
        share = span.effects.absorbed_share(_probes(projection), clusters).mean()
        tally.correction /= 1 - min(share, _MOST_ABSORBED)
        tally.noise /= 1 - min(share, _MOST_ABSORBED)
    return tally


def _add(tally: _Tally, projection: Projection, blocks: Blocks, hidden: Floats) -> None:
    """Add some clusters, each along the eigenvectors of its block of the hat matrix."""
    rows, directions, h = blocks.rows, blocks.directions, blocks.leverage
    whole = blocks.instruments @ blocks.instruments.mT  # P's blocks
    fitted = blocks.instruments @ projection.directions
    spare = whole - fitted @ fitted.mT  # S's
    inside = h > _INSIDE
    outside = np.where(inside, 0.0, 1 / safe_scale(1 - h))[..., None]
    residuals = directions.mT @ projection.residuals[rows, :-1]

    # The error is d less its prediction from the other clusters. That prediction has the variance
    # h / (1 - h), so past h = 1/2 it is shrunk until it is no noisier than one row.
    trust = np.sqrt((1 - np.maximum(h, 0.5)) / np.maximum(h, 0.5))[..., None]
    errors = trust * outside * residuals
    if (~inside & (h > 0.5)).any():
        off_controls = whole + np.where(inside, 1.0, 1 - h)[..., None] * np.eye(h.shape[1])
        own = np.linalg.solve(off_controls, directions.mT @ projection.net[rows, :-1])
        errors += (1 - trust) * ~inside[..., None] * own
    tally.correction[rows] = directions @ (spare @ errors)

    scaled = residuals * np.sqrt(outside)  # CR2
    tally.noise += (scaled.mT @ whole @ scaled).sum(axis=0)
    between = np.einsum("bjj->bj", whole) - np.einsum("bjk,bjk->bj", whole, whole)
    tally.between += _magnified(between, 1 + h * (trust * outside)[..., 0])
    if inside.any():
        used = inside.any(axis=0)
        within = directions[:, :, used] * inside[:, None, used]
        tally.spare_rows[rows] = np.einsum("bsj,bsj->bs", directions @ spare[:, :, used], within)
        tally.all_rows[rows] = np.einsum("bsj,bsj->bs", directions @ whole[:, :, used], within)
    if hidden.any():
        # Make up the part of a shared shock that the effects hide, in a way that adds nothing on
        # average where errors are independent.
        shock = projection.span.root_weights[rows]
        shock /= np.linalg.norm(shock, axis=1, keepdims=True)
        along = np.einsum("bs,bsj->bj", shock, directions)
        weight = hidden * np.einsum("bj,bjk,bk->b", along, spare, along)
        weight *= (along**2 * inside).sum(axis=1) < 1 - _INSIDE
        left_out = projection.residuals[rows, :-1] + directions @ (errors - residuals)
        tally.correction[rows] += (weight[:, None] * shock)[..., None] * (shock[:, None] @ left_out)
        tally.spare_rows[rows] -= weight[:, None] * shock**2


def _magnified(between: Floats, factor: Floats) -> Floats:
    """Sum P's squares outside its diagonal blocks, with and without leaving out's ``factor``."""
    return np.array([(factor**2 * between).sum(), between.sum()])


def _all_inside(projection: Projection, clusters: Ints) -> bool:
    """Tell whether every instrument is the dummy of a level that lies within one cluster."""
    span = projection.span
    if not isinstance(span.instruments, DummyBasis) or span.dense.shape[1] > span.n_controls:
        return False
    absorbed = 0 if span.effects is None else len(span.effects.factors)
    return all(is_nested(codes, clusters) for codes in span.instruments.factors[absorbed:])


def _probes(projection: Projection) -> Floats:
    """Give a few columns that stand for all of the instruments."""
    span = projection.span
    if isinstance(span.instruments, DummyBasis):
        return span.instruments.combine(projection.on_instruments)
    return span.dense[:, span.n_controls :]
