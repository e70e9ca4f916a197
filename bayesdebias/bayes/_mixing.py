"""Whether a sampler's chains have mixed: R-hat and the effective size of Vehtari et al. (2021).

These are ArviZ's defaults, the rank-normalised R-hat and the bulk size. ArviZ loops over entries
in Python, which takes many seconds for thousands of effects, so they are computed here at once.
"""

from typing import Any

import numpy as np
import xarray as xr
from scipy import fft, special

from bayesdebias._errors import WarningLog, some
from bayesdebias.numerics import Floats, Ints, ceil_div

_BLOCK_CELLS = 1_000_000
_RANKED = 100  # ranking is the slow step, so it is kept for this many entries of each kind
# Among thousands of entries a few pass the usual limits, 1.01 and 400, by chance. So the worst
# entry has a wider limit, and the usual R-hat applies to a share of the entries.
_WORST_RHAT = 1.05
_USUAL_RHAT = 1.01
_UNMIXED_SHARE = 0.25
_WORST_SIZE = 100
_TYPICAL_SIZE = 200
_BY_CHANCE = 1e-4  # short chains widen the limits to what independent draws pass this rarely


def check_mixing(draws: xr.Dataset, divergences: int | None, log: WarningLog) -> dict[str, Any]:
    """Warn about divergences, high R-hat and low effective size, and return the worst of each."""
    unmixed, scarce, rhats, sizes = [], [], [], []
    for name, values in draws.items():
        chains = values.to_numpy().reshape(*values.shape[:2], -1)
        typical, suspects = _entries_to_rank(chains)
        if len(typical) == 0:
            continue
        rhat, size = rhat_and_size(chains[:, :, np.append(typical, suspects)])
        rhats.append(float(rhat.max()))
        sizes.append(float(size.min()))
        usual = max(_USUAL_RHAT, _by_chance(chains, _BY_CHANCE)[0])
        rare_rhat, rare_size = _by_chance(chains, _BY_CHANCE / chains.shape[2])
        worst, least = max(_WORST_RHAT, rare_rhat), min(_WORST_SIZE, rare_size)
        if rhat.max() > worst or (rhat[: len(typical)] > usual).mean() > _UNMIXED_SHARE:
            unmixed.append(name)
        if size.min() < least or np.median(size[: len(typical)]) < _TYPICAL_SIZE:
            scarce.append(name)
    remedy = "Sample for longer, or reparametrise the model."
    if divergences:
        log.warn(
            f"The first stage had {divergences:,} divergences, so its draws may miss part of the "
            "posterior. Raise target_accept, or reparametrise the model."
        )
    if unmixed:
        log.warn(
            f"The first-stage chains disagree on {some(unmixed)} (R-hat up to {max(rhats):.3f}). "
            f"{remedy}"
        )
    if scarce:
        log.warn(
            f"The first stage has a low effective sample size for {some(scarce)} (as few as "
            f"{min(sizes):,.0f} draws). {remedy}"
        )
    return {
        "max_rhat": max(rhats, default=None),
        "min_ess": min(sizes, default=None),
        "divergences": divergences,
    }


def rhat_and_size(chains: Floats) -> tuple[Floats, Floats]:
    """Find R-hat and the bulk effective size of each entry of (chain, draw, entry)."""
    halves = _halves(chains)
    bulk = _normal_scores(halves)
    tails = _normal_scores(np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
    return np.maximum(_rhat(bulk), _rhat(tails)), _effective_size(bulk)


def _by_chance(chains: Floats, probability: float) -> tuple[float, float]:
    """Find the R-hat and size that independent draws reach with this probability.

    Both come of halves whose means differ by chance, which reads as a correlation at every lag.
    """
    dof, length = 2 * chains.shape[0] - 1, chains.shape[1] // 2
    ratio = special.chdtri(dof, probability) / dof
    return float(np.sqrt(1 + (ratio - 1) / length)), (dof + 1) * length / (2 * ratio)


def _entries_to_rank(chains: Floats) -> tuple[Ints, Ints]:
    """Choose evenly spaced entries that vary, and the others that look worst without ranking."""
    step = max(1, _BLOCK_CELLS // (chains.shape[0] * chains.shape[1]))
    blocks = [_screen(chains[:, :, at : at + step]) for at in range(0, chains.shape[2], step)]
    varies, *symptoms = np.concatenate(blocks, axis=1)
    varying = np.flatnonzero(varies)
    if len(varying) <= 2 * _RANKED:
        return varying, varying[:0]
    typical = varying[:: ceil_div(len(varying), _RANKED)]
    count = _RANKED // len(symptoms)
    worst = [varying[np.argsort(symptom[varying])[-count:]] for symptom in symptoms]
    return typical, np.setdiff1d(np.concatenate(worst), typical)


def _screen(chains: Floats) -> Floats:
    """Tell which entries vary, and measure unequal means, unequal spreads and slow movement."""
    halves = _halves(chains)
    with np.errstate(invalid="ignore"):
        spread = np.ptp(halves, axis=(1, 2))
        varies = spread > 1e-12 * np.abs(halves[:, 0, 0])
        halves -= halves.mean(axis=(1, 2), keepdims=True)
        halves /= np.where(varies, spread, np.inf)[:, None, None]
        squares = np.maximum(np.einsum("ecn,ecn->e", halves, halves), 1e-300)
        lagged = np.einsum("ecn,ecn->e", halves[:, :, 1:], halves[:, :, :-1]) / squares
        return np.stack([varies, _rhat(halves), _rhat(np.abs(halves)), lagged])


def _halves(chains: Floats) -> Floats:
    """Split each chain in two, as (entry, half, draw)."""
    n = chains.shape[1] // 2
    halves = np.concatenate([chains[:, :n], chains[:, -n:]])
    return np.array(np.moveaxis(halves, 2, 0), dtype=float, order="C")


def _normal_scores(halves: Floats) -> Floats:
    """Apply equation 14 to the ranks among all of an entry's draws."""
    count = halves[0].size
    scores = special.ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))
    found = np.empty((len(halves), count))
    for row, draws in zip(found, halves.reshape(-1, count), strict=True):
        order = np.argsort(draws)  # SciPy's ranks sort stably, which takes several times as long
        edges = np.flatnonzero(np.r_[True, draws[order[1:]] != draws[order[:-1]], True])
        row[order] = np.repeat(scores[edges[:-1] + edges[1:] - 1], np.diff(edges))
    return found.reshape(halves.shape)


def _rhat(halves: Floats) -> Floats:
    """Apply equations 3 and 4; an entry that is constant gets zero."""
    n = halves.shape[2]
    within = halves.var(axis=2, ddof=1).mean(axis=1)
    total = within * (n - 1) / n + halves.mean(axis=2).var(axis=1, ddof=1)
    return np.sqrt(total / np.maximum(within, 1e-12 * total + 1e-20))


def _effective_size(halves: Floats) -> Floats:
    """Apply equation 10, with Geyer's monotone sequence."""
    _, n_halves, n = halves.shape
    means = halves.mean(axis=2)
    length = fft.next_fast_len(2 * n, real=True)
    spectrum = fft.rfft((halves - means[..., None]).astype(np.float32), length)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1).astype(float)
    autocovariance = fft.irfft(power, length)[:, : n - n % 2] / n
    within = autocovariance[:, :1] * n / (n - 1)
    total = autocovariance[:, :1] + means.var(axis=1, ddof=1, keepdims=True)
    correlation = 1 - (within - autocovariance) / total
    correlation[:, 0] = 1
    pairs = np.minimum.accumulate(correlation[:, ::2] + correlation[:, 1::2], axis=1)
    count = n * n_halves
    return count / np.maximum(2 * np.maximum(pairs, 0).sum(axis=1) - 1, 1 / np.log10(count))
