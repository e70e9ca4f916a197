"""Average effects of a regressor, from ∂y/∂x' = exp(-αW)(β₁I + β₂W)."""

import functools

import numpy as np

from bayesdebias.network._design import NetworkVariables
from bayesdebias.network.algebra.dense_blocks import power_traces
from bayesdebias.network.algebra.exponential import AnchoredSeries, Exponential, series_weights
from bayesdebias.numerics import Floats

KINDS = ("direct", "indirect", "total")


def impacts(
    w: Exponential, rate: float, variables: NetworkVariables, params: Floats, seed: int
) -> tuple[Floats, Floats, bool]:
    """Compute each regressor's `KINDS` of effect, at several values (P, k) of (β, α, ...).

    ``w`` is the network divided by ``rate``. Returns the effects (P, m), their gradients in the
    parameters (P, m, k), and whether the traces behind them are exact.
    """
    k = len(variables.names)
    direct, total, exact = _mean_responses(w, -params[:, k] * rate, seed)
    means = np.array([direct, total - direct, total]) * rate ** np.arange(3)
    gradient = np.zeros((len(variables.peer_of), len(KINDS), *params.shape))
    for rows, (own, peer) in zip(gradient, variables.peer_of.items(), strict=True):
        columns = [own] if peer is None else [own, peer]
        rows[..., columns] = means[..., : len(columns)]
        rows[..., k] = -(params[:, columns] * means[..., 1 : 1 + len(columns)]).sum(axis=2)
    gradient = gradient.reshape(-1, *params.shape).swapaxes(0, 1)
    return np.einsum("pmk,pk->pm", gradient[..., :k], params[:, :k]), gradient, exact


def _mean_responses(w: Exponential, t: Floats, seed: int) -> tuple[Floats, Floats, bool]:
    """Find the mean diagonal entry and mean row sum of W^j exp(tW), for j = 0, 1, 2: (P, 3)."""
    n = w.matrix.shape[0]
    weights = series_weights(t)
    count = weights.shape[1]
    traces, exact = power_traces(w.matrix, count + 2, seed)
    direct = np.column_stack([weights @ traces[j : j + count] for j in range(3)]) / n
    sums = [np.ones(n)]  # the column sums of W^j
    for _ in range(2):
        sums.append(sums[-1] @ w.matrix)
    spread = AnchoredSeries(functools.partial(w.derivatives, np.ones(n)))
    total = np.array([np.dot(sums, spread(one)) for one in t]) / n
    return direct, total, exact
