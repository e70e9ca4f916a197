"""Average effects of a regressor, from ∂y/∂x' = exp(-αW)(β₁I + β₂W)."""

import numpy as np

from bayesdebias.network._design import NetworkVariables
from bayesdebias.network.algebra.dense_blocks import exponential_traces
from bayesdebias.network.algebra.exponential import Exponential
from bayesdebias.numerics import Floats


def impacts(
    w: Exponential, rate: float, variables: NetworkVariables, params: Floats, seed: int
) -> tuple[list[str], Floats, Floats, bool]:
    """Compute the direct, indirect and total effect of each regressor.

    ``w`` is the network divided by ``rate``, and ``params`` is (β, α, ...). Returns the names,
    the effects, their gradient in ``params``, and whether the traces behind them are exact.
    """
    k = len(variables.names)
    n = len(variables.y)
    if not variables.peer_of:
        return [], np.empty(0), np.empty((0, len(params))), True
    t = -params[k] * rate
    powers = rate ** np.arange(3)
    traces, exact = exponential_traces(w.matrix, t, seed)
    spread = w.apply(t, np.ones(n))
    sums = np.array(
        [spread.sum(), (w.matrix @ spread).sum(), (w.matrix @ (w.matrix @ spread)).sum()]
    )
    # The mean diagonal entry, and the mean row sum, of W^j exp(-αW) for j = 0, 1, 2.
    direct = traces * powers / n
    total = sums * powers / n
    kinds = {"direct": direct, "indirect": total - direct, "total": total}

    names: list[str] = []
    gradient = np.zeros((len(kinds) * len(variables.peer_of), len(params)))
    for own, peer in variables.peer_of.items():
        columns = [own] if peer is None else [own, peer]
        for kind, means in kinds.items():
            row = gradient[len(names)]
            row[columns] = means[: len(columns)]
            row[k] = -params[columns] @ means[1 : 1 + len(columns)]
            names.append(f"{kind}_{variables.names[own]}")
    return names, gradient[:, :k] @ params[:k], gradient, exact
