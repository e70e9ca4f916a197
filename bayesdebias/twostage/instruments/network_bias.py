"""The many-instrument bias of a peer effect, where each error reaches other rows' regressors.

With y = αGy + ... + ε, the regressor Gy holds G(I - αG)⁻¹ε. The score's mean is therefore
E[ε'PG(I - αG)⁻¹ε], for the projection P on the instruments. A first-stage covariance that treats
rows as independent sees only the diagonal of that matrix, and so misses most of the bias.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy import sparse

from bayesdebias.numerics import Floats, find_root
from bayesdebias.twostage.instruments.many_instruments import Corrected, Projection

_LARGEST = 0.95  # |α| in a power series, which diverges at 1


def propagate(network: sparse.csr_array, alpha: float, values: Floats) -> Floats:
    """Compute G(I - αG)⁻¹ times ``values`` by its series, which keeps G sparse."""
    weights, total = _weights(alpha), np.zeros_like(values)
    for weight, term in zip(weights, _powers(network, values), strict=False):
        total += weight * term
    return total


def network_fixed_point(network: sparse.csr_array, projection: Projection) -> Corrected:
    """Solve α = plug-in - bias(α)."""
    slopes = projection.slopes[:, 0]
    outcome = projection.coefficients[projection.n_controls :, -1]
    spare = projection.basis[:, projection.n_controls :] @ projection.spare
    backward = sparse.csr_array(network.T)

    def scores(basis: Floats) -> Floats:
        return np.stack(
            [projection.sums(basis * e[:, None]).ravel() for e in projection.residuals.T]
        )

    own, powers = scores(spare), _powers(backward, spare)
    terms: list[Floats] = []  # the bias is a power series in α; these are its coefficients so far

    def equation(theta: Floats) -> Floats:
        weights, contrast = _weights(theta[0]), np.array([-theta[0], 1.0])
        terms.extend(
            own @ scores(power).T for power in islice(powers, max(len(weights) - len(terms), 0))
        )
        bias = sum(w * contrast @ term @ contrast for w, term in zip(weights, terms, strict=False))
        return np.array([slopes @ (outcome - slopes * theta[0]) - bias])

    root = find_root(
        equation,
        projection.two_sls,
        max_step=0.25,
        what="The bias-corrected equations",
        remedy="The instruments may be too weak: lower depth, or add regressors.",
    )
    # The score is a quadratic form in the errors, with the variance tr(AΣA'Σ) + tr(AΣAΣ). The
    # sandwich at the estimated slopes holds the first term already.
    errors = (projection.residuals @ np.array([-root.x[0], 1.0]))[:, None]
    reached = projection.sums(propagate(backward, root.x[0], spare) * errors)
    cross = reached.T @ projection.sums(spare * errors)
    return Corrected(root.x, -root.jacobian, np.array([[max((cross * cross.T).sum(), 0.0)]]))


def _weights(alpha: float) -> Floats:
    alpha = float(np.clip(alpha, -_LARGEST, _LARGEST))
    return alpha ** np.arange(2 + int(np.log(1e-11) / np.log(max(abs(alpha), 0.01))))


def _powers(network: sparse.csr_array, values: Floats) -> Iterator[Floats]:
    while True:
        values = network @ values
        yield values
