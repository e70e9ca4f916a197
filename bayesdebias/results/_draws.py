"""Draws from a confidence distribution."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bayesdebias.numerics import Floats, covariance_root, stream

N_DRAWS = 4000
_CHAINS = 4  # the draws are independent; ArviZ needs several chains for its diagnostics
_MEANING = (
    "Draws from a confidence distribution, not a posterior: their quantiles are frequentist "
    "confidence limits."
)


def normal_draws(mean: Floats, cov: Floats, seed: int) -> Floats:
    """Draw (N_DRAWS, k) from the normal approximation; terms without a variance give NaN."""
    known = np.isfinite(np.diag(cov))
    draws = np.full((N_DRAWS, len(mean)), np.nan)
    noise = stream(seed).standard_normal((N_DRAWS, known.sum()))
    if known.any():
        draws[:, known] = mean[known] + noise @ covariance_root(cov[np.ix_(known, known)]).T
    return draws


def as_dataset(draws: Floats, terms: Sequence[str]) -> xr.Dataset:
    """Label draws (S, k) with ``chain`` and ``draw``, one variable per term."""
    chains = next(c for c in (_CHAINS, 2, 1) if len(draws) % c == 0)
    shaped = draws.reshape(chains, -1, len(terms))
    names = [f"{term}_" if term in ("chain", "draw") else term for term in terms]
    return xr.Dataset(
        {name: (("chain", "draw"), shaped[..., j].copy()) for j, name in enumerate(names)},
        coords={"chain": np.arange(chains), "draw": np.arange(shaped.shape[1])},
        attrs={"description": _MEANING, "inference_library": "bayesdebias"},
    )
