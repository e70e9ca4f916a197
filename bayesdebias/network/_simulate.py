"""Data from the design of section 5 of Yang, Doğan and Taşpınar (2025)."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesdebias._errors import InputError
from bayesdebias.data import check_choice, check_flag, check_integer, check_size, public
from bayesdebias.network._design import MAX_CELLS, MAX_NODES
from bayesdebias.network.algebra.exponential import Exponential, growth_rate
from bayesdebias.network.search.ridge import LIMIT
from bayesdebias.numerics import Floats, Ints, stream

_MOST_PEERS = 5
_GAMMA_SHAPES = {"gamma": 2.0, "chi2": 1.5}  # χ² with 3 degrees of freedom is a scaled Gamma(1.5)


@public
def simulate_mes(
    *,
    groups: int = 30,
    size: int | tuple[int, int] = (15, 20),
    alpha: float = -0.5,
    tau: float = -0.3,
    beta: Sequence[float] = (1.2, 0.6),
    peer_beta: Sequence[float] = (-0.4, 0.1),
    errors: str = "normal",
    heteroskedasticity: str | None = None,
    same_network: bool = False,
    isolates: float = 0.0,
    normalize: bool = True,
    seed: int = 0,
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Simulate the model that `mes` fits, with the design of the paper's study.

    The members of a group stand in a circle, and each names the next one to five. Regressors are
    normal with variance 2, group effects are standard normal, and error variances average one.

    Parameters
    ----------
    groups : int
        The number of groups.
    size : int or (int, int)
        The size of each group, or the least and greatest size.
    alpha, tau : float
        The peer effect and the correlation of errors. Negative values make peers alike.
    beta, peer_beta : sequence of float
        The own and contextual coefficients of ``x1``, ``x2``, ...
    errors : {"normal", "gamma", "chi2"}
        The shape of the errors: normal, Gamma(2) or χ² with 3 degrees of freedom, standardised.
    heteroskedasticity : {None, "degree", "size", "regressors"}
        What the variances depend on: the paper's cases 1, 2 and 3.
    same_network : bool
        Whether the error network is the network itself, or a second draw.
    isolates : float
        The chance that a node names nobody.
    normalize : bool
        Whether the outcome is generated with row-normalised weights.
    seed : int
        Fixes the data.

    Returns
    -------
    data : pandas.DataFrame
        The columns ``id``, ``group``, ``y``, ``x1``, ``x2``, ...
    network, error_network : pandas.DataFrame
        Edge tables with the columns ``source`` and ``target``.

    Raises
    ------
    InputError
        If an option is invalid.
    """
    bounds = list(size) if isinstance(size, tuple | list) and len(size) == 2 else [size, size]
    least = check_integer("size", bounds[0], minimum=2)
    most = check_integer("The greatest size", bounds[1], minimum=least)
    groups = check_integer("groups", groups, minimum=1)
    own = _numbers("beta", beta)
    peer = _numbers("peer_beta", peer_beta)
    if len(own) != len(peer):
        raise InputError("beta and peer_beta must have one number for each regressor.")
    check_size("the number of nodes", groups * most, MAX_NODES, "Use fewer groups.")
    check_size("the number of nodes times terms", groups * most * len(own), MAX_CELLS, "Use fewer.")
    errors = check_choice("errors", errors, ("normal", *_GAMMA_SHAPES))
    kinds = (None, "degree", "size", "regressors")
    heteroskedasticity = check_choice("heteroskedasticity", heteroskedasticity, kinds)
    same_network = check_flag("same_network", same_network)
    normalize = check_flag("normalize", normalize)
    if not isinstance(isolates, numbers.Real) or not 0 <= isolates < 1:
        raise InputError(f"isolates must be a share from 0 to below 1; got {isolates!r}.")

    rng = stream(seed)
    sizes = rng.integers(least, most + 1, groups)
    codes = np.repeat(np.arange(groups), sizes)
    w = _circle(rng, sizes, isolates, normalize)
    m = w if same_network else _circle(rng, sizes, isolates, normalize)
    x = rng.normal(scale=2**0.5, size=(len(codes), len(own)))
    if errors == "normal":
        v = rng.standard_normal(len(codes))
    else:
        shape = _GAMMA_SHAPES[errors]
        v = (rng.gamma(shape, size=len(codes)) - shape) / shape**0.5
    v *= np.sqrt(_variances(heteroskedasticity, codes, np.diff(w.indptr), x))
    mean = x @ own + w @ (x @ peer) + rng.standard_normal(groups)[codes]
    y = _unfilter("alpha", alpha, w, mean + _unfilter("tau", tau, m, v))

    columns = {"id": np.arange(len(y)), "group": codes, "y": y}
    data = pd.DataFrame(columns | {f"x{j + 1}": column for j, column in enumerate(x.T)})
    return data, _edges(w), _edges(m)


def _numbers(name: str, values: Any) -> Floats:
    array = np.atleast_1d(np.asarray(values))
    if array.ndim != 1 or len(array) == 0 or array.dtype.kind not in "iuf":
        raise InputError(f"{name} must be a list of numbers; got {values!r}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite; got {values!r}.")
    return array.astype(float)


def _circle(
    rng: np.random.Generator, sizes: Ints, isolates: float, normalize: bool
) -> sparse.csr_array:
    """Link each node to the next few of its group, as Liu and Lee (2010) do."""
    size = np.repeat(sizes, sizes)
    start = np.repeat(np.cumsum(sizes) - sizes, sizes)
    n = len(size)
    degree = np.minimum(rng.integers(1, _MOST_PEERS + 1, n), size - 1) * (rng.random(n) >= isolates)
    source, step = np.nonzero(np.arange(_MOST_PEERS) < degree[:, None])
    if len(source) == 0:
        raise InputError("Every node came out isolated. Lower isolates, or use more nodes.")
    target = start[source] + (source - start[source] + step + 1) % size[source]
    weights = 1 / degree[source] if normalize else np.ones(len(source))
    return sparse.csr_array((weights, (source, target)), shape=(n, n))


def _variances(kind: str | None, codes: Ints, degree: Ints, x: Floats) -> Floats:
    size = np.bincount(codes)[codes].astype(float)

    def group_mean(values: Floats) -> Floats:
        return np.bincount(codes, values)[codes] / size

    if kind == "degree":
        peers = np.maximum(degree, 1.0)
        variances = np.where(peers <= group_mean(peers), peers, peers**-2)
    elif kind == "size":
        variances = np.where(size > np.bincount(codes).mean(), size, size**-2)
    elif kind == "regressors":
        variances = np.abs(x).sum(axis=1) / group_mean(np.abs(x).sum(axis=1))
    else:
        variances = np.ones(len(codes))
    return variances / variances.mean()


def _unfilter(name: str, value: Any, network: sparse.csr_array, values: Floats) -> Floats:
    """Multiply by exp(-value × network)."""
    rate = growth_rate(network)
    if not isinstance(value, numbers.Real) or not abs(float(value)) * rate <= LIMIT:
        raise InputError(f"{name} must be a number within ±{LIMIT / rate:.3g}; got {value!r}.")
    return Exponential(network / rate).apply(-float(value) * rate, values)


def _edges(network: sparse.csr_array) -> pd.DataFrame:
    source, target = network.nonzero()
    return pd.DataFrame({"source": source, "target": target}, dtype=np.int64)
