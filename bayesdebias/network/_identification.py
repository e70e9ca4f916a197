"""Networks on which an estimator is invalid or says nothing, refused before any solving."""

import numpy as np
from scipy import sparse

from bayesdebias._errors import IdentificationError, InputError, WarningLog
from bayesdebias.network._design import Networks
from bayesdebias.network.algebra.exponential import growth_rate, has_equal_rows
from bayesdebias.network.estimator.equations import Estimator, centring, robust_weights
from bayesdebias.network.estimator.model import NetworkModel

_VANISHED = 1e-9  # squared size of a weight matrix, relative to its network's
_SMALL_GROUPS = 8


def check_networks(networks: Networks, estimator: Estimator, log: WarningLog) -> None:
    """Refuse networks that the chosen estimator cannot use."""
    if not estimator.direct and networks.groups is not None:
        _check_assumption_2(networks.w, "network")
        if networks.m is not None:
            _check_assumption_2(networks.m, "error network")
    _check_information(networks, estimator)
    if estimator.quadratic and networks.groups is not None and not estimator.groupwise:
        size = len(networks.blocks) / networks.groups.count
        if size < _SMALL_GROUPS:
            log.warn(
                f"Groups average {size:.1f} members. The robust standard errors of the "
                "transformation approach assume large groups, and are too small here. "
                "Use approach='direct', which corrects for that."
            )


def _check_assumption_2(weights: sparse.csr_array, what: str) -> None:
    """Require equal row sums: only then does demeaning remove the group effects."""
    sums = weights.sum(axis=1)
    if (sums == 0).any():
        raise InputError(
            f"The transformation approach is biased by isolates, and {(sums == 0).sum():,} nodes "
            f"name nobody in the {what}. Use approach='direct', which allows them."
        )
    if not has_equal_rows(weights, tolerance=1e-5):  # allows for weights stored rounded
        raise InputError(
            f"The transformation approach needs row-normalised networks, but the rows of the "
            f"{what} sum to between {sums.min():.6g} and {sums.max():.6g}. "
            "Set normalize=True, or use approach='direct'."
        )


def _check_information(networks: Networks, estimator: Estimator) -> None:
    """Refuse if, at τ = 0, the equation for α or τ vanishes, or the two are the same."""
    n = len(networks.blocks)
    grouped = networks.groups is not None
    given = [networks.w, networks.w if networks.m is None else networks.m]
    w, m = (network / growth_rate(network) for network in given)
    model = NetworkModel(np.zeros(n), np.empty((n, 0)), w, m, networks.blocks, grouped)
    u = model.at(0.0).u
    groups = model.groups
    weights = centring(model, Estimator(direct=True, robust=estimator.robust), 0.0)
    forms = robust_weights(w, m, u, groups, weights, published=False)
    # Only the symmetric part counts in a quadratic form.
    a, b = (form + form.T for form in forms)
    size_a = a.inner(a)
    size_b = b.inner(b)
    left = [size_a if estimator.quadratic else forms[0].inner(forms[0]), size_b]
    names = ["alpha"] if networks.m is None else ["alpha", "tau"]
    for name, network, size in zip(names, (w, m), left, strict=False):
        if size < _VANISHED * np.sum(network.data**2):
            raise IdentificationError(_vanished(name, network, model, estimator))
    same = networks.m is not None and a.inner(b) ** 2 > (1 - _VANISHED) * size_a * size_b
    if estimator.quadratic and same:
        raise IdentificationError(
            "With the same network for the outcome and the errors (M = W), the two robust "
            "equations of the transformation approach coincide and cannot tell alpha from tau. "
            "Use approach='direct', pass another error_network, or set error_network=False."
        )


def _vanished(
    name: str, network: sparse.csr_array, model: NetworkModel, estimator: Estimator
) -> str:
    """Say why the equation for a parameter holds at every value."""
    groups = model.groups
    what = "network" if name == "alpha" else "error network"
    degrees = np.diff(network.indptr)
    sizes = groups.sizes[groups.codes]
    without = ", or set error_network=False" if name == "tau" else ""
    if ((degrees == sizes - 1) | (groups.row_totals(degrees) == 0)).all():
        if estimator.robust and np.ptp(sizes[degrees > 0]) > 0:
            return (
                f"The {what} is a complete graph in every group, where the robust equation for "
                f"{name} vanishes. Use a network in which peers differ{without}. If the errors "
                "are homoskedastic, robust=False can draw on the differences in group size."
            )
        return (
            f"The {what} is a complete graph in groups of equal size, so that peers' values are "
            f"collinear with one's own and {name} is not identified (the reflection problem). "
            f"Use a network in which peers differ{without}."
        )
    return (
        f"The equation for {name} vanishes: once the group effects are removed, the groups are "
        f"too small or the {what} too uniform to say anything about it. Use larger groups"
        f"{', or robust=False' if estimator.robust else ''}{without}."
    )
