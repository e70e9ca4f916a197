"""Whether a sampler's chains have mixed.

ArviZ loops over entries in Python, which takes many seconds for thousands of effects, so split
R-hat and the effective size are computed here for all entries at once.
"""

from typing import Any

import numpy as np
import xarray as xr
from scipy import fft

from bayesdebias._errors import WarningLog, some
from bayesdebias.numerics import Floats

_BLOCK_CELLS = 1_000_000


def check_mixing(draws: xr.Dataset, divergences: int | None, log: WarningLog) -> dict[str, Any]:
    """Warn about divergences, high R-hat and low effective size, and return the worst of each."""
    unmixed, scarce, rhats, sizes = [], [], [], []
    for name, values in draws.items():
        chains = values.to_numpy().reshape(*values.shape[:2], -1)
        rhat, size = split_rhat_and_size(chains)
        if len(rhat) == 0:
            continue
        rhats.append(float(rhat.max()))
        sizes.append(float(size.min()))
        # Among thousands of entries a few pass the usual limits by chance.
        if rhat.max() > 1.05 or (rhat > 1.01).mean() > 0.25:
            unmixed.append(name)
        if size.min() < 100 or np.median(size) < 200:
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


def split_rhat_and_size(chains: Floats) -> tuple[Floats, Floats]:
    """Find R-hat and the effective size of each entry of (chain, draw, entry) that varies."""
    step = max(1, _BLOCK_CELLS // (chains.shape[0] * chains.shape[1]))
    blocks = [_block(chains[:, :, at : at + step]) for at in range(0, chains.shape[2], step)]
    return np.concatenate([b[0] for b in blocks]), np.concatenate([b[1] for b in blocks])


def _block(chains: Floats) -> tuple[Floats, Floats]:
    """Apply equations 3, 4 and 10 of Vehtari et al. (2021), with Geyer's monotone sequence."""
    n = chains.shape[1] // 2
    halves = np.concatenate([chains[:, :n], chains[:, -n:]]).astype(float)
    with np.errstate(invalid="ignore"):
        spread = np.ptp(halves, axis=(0, 1))
        varies = spread > 1e-12 * np.abs(halves[0, 0])
    halves = np.ascontiguousarray(np.moveaxis(halves[:, :, varies] / spread[varies], 2, 0))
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
    count = n * means.shape[1]
    time = np.maximum(2 * np.maximum(pairs, 0).sum(axis=1) - 1, 1 / np.log10(count))
    return np.sqrt(total / np.maximum(within, 1e-12 * total))[:, 0], count / time
