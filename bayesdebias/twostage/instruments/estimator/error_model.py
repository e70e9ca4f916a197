"""The errors that `check` simulates: each row's own, plus shocks that rows share.

Fitting takes much of a shared shock out of the residuals r, and most of all the part that biases
two-stage least squares. So the shocks' covariances solve E[r'Br] = tr(MBMΣ), with a B for each kind
of shock. The traces come from sending simulated shocks through M.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayesdebias.numerics import (
    Dependence,
    Floats,
    Ints,
    covariance_root,
    cross_codes,
    indicators,
    inflate,
    meat,
    positive_part,
    safe_scale,
    stream,
)
from bayesdebias.twostage.instruments.estimator.bases import DummyBasis
from bayesdebias.twostage.instruments.estimator.projection import Span

_PROBED_SHOCKS = 2000  # simulated of each kind, which gives a trace to about 3%
_PROBES = (4, 64)  # the fewest and the most columns that hold them
_LEAST_SEEN = 0.02  # of a shock; with less left in the residuals, it cannot be measured
_ALIKE = 0.02  # a relative singular value, below which two kinds of shock cannot be told apart


@dataclass(frozen=True)
class ErrorModel:
    """Errors (n, m): normal shocks that rows share, and each residual with a random sign."""

    rows: Floats
    shocks: list[tuple[sparse.csr_array, Floats]]  # who gets each, and a root of their covariance
    noise: Floats  # (m, m): the mean of the errors' cross-products through P

    @classmethod
    def of(cls, span: Span, residuals: Floats, dependence: Dependence) -> "ErrorModel":
        """Fit the model to ``residuals`` (n, m) from the span."""
        leverage = span.control_leverage + span.instrument_leverage
        rows = inflate(residuals, span.dense[:, :0], None, 0.5, leverage)
        root = covariance_root(meat(rows) / len(rows))
        whiten = np.linalg.pinv(root)
        kinds = [_Shock.of(span, codes) for codes in _groupings(span, dependence)]
        kinds = [kind for kind in kinds if kind.seen > _LEAST_SEEN]
        shared: list[Floats] = []
        if kinds:
            rows = rows @ whiten.T
            own, shared = _components(span, kinds, residuals @ whiten.T, rows)
            rows = rows @ (root @ covariance_root(own)).T
        noise = (rows.T * span.instrument_leverage) @ rows
        shocks = []
        for kind, cov in zip(kinds, shared, strict=True):
            shocks.append((kind.dummies, root @ covariance_root(cov)))
            noise += kind.fitted * root @ cov @ root.T
        return cls(rows, shocks, noise)

    def draw(self, rng: np.random.Generator) -> Floats:
        """Simulate the errors."""
        errors: Floats = self.rows * rng.choice([-1.0, 1.0], size=(len(self.rows), 1))
        for dummies, root in self.shocks:
            errors += dummies @ (rng.standard_normal((dummies.shape[1], len(root))) @ root.T)
        return errors


@dataclass(frozen=True)
class _Shock:
    """What the first stage does to shocks of variance one, one for each group of rows."""

    dummies: sparse.csr_array  # D (n, groups), scaled as the rows are
    probes: Floats  # (n, r): residuals whose outer product has the mean MDD'M
    fitted: float  # tr(PDD')

    @classmethod
    def of(cls, span: Span, codes: Ints) -> "_Shock":
        dummies = indicators([codes], span.root_weights / np.sqrt(np.mean(span.root_weights**2)))
        sizes = np.bincount(codes).astype(float)
        effective = sizes.sum() ** 2 / (sizes @ sizes)
        count = int(np.clip(_PROBED_SHOCKS / effective, *_PROBES))
        probes, fitted = _probe(span, dummies @ _signs(dummies.shape[1], count))
        return cls(dummies, probes, float((fitted**2).sum()))

    def pairs(self, values: Floats) -> Floats:
        """Sum the products (m, m) of ``values`` over pairs of different rows in a group."""
        return meat(self.dummies.T @ values) - meat(values * self.dummies.data[:, None])

    @property
    def seen(self) -> float:
        """The share of those products that the residuals keep."""
        if self.dummies.shape[1] == len(self.probes):  # no two rows share a shock
            return 0.0
        totals = (self.dummies**2).sum(axis=0)
        whole = totals @ totals - (self.dummies.data**4).sum()
        return float(np.trace(self.pairs(self.probes)) / whole)


def _groupings(span: Span, dependence: Dependence) -> list[Ints]:
    """List the clusters, and their cells with each dummy instrument, such as a judge in a court."""
    found = list(dependence.ways)
    if isinstance(span.instruments, DummyBasis):
        absorbed = 0 if span.effects is None else len(span.effects.factors)
        for codes in span.instruments.factors[absorbed:]:
            cells = [(cross_codes(codes, way), way) for way in dependence.ways]
            found += [one for one, way in cells if one.max() > way.max()]
    return found


def _components(
    span: Span, kinds: list[_Shock], residuals: Floats, rows: Floats
) -> tuple[Floats, list[Floats]]:
    """Solve for the covariance of the rows' own errors, and that of each kind of shock."""
    sizes = np.sqrt((rows**2).mean(axis=1, keepdims=True))
    count = max(kind.probes.shape[1] for kind in kinds)
    probes = [_probe(span, sizes * _signs(len(rows), count))[0], *(one.probes for one in kinds)]
    forms: list[Callable[[Floats], Floats]] = [meat, *(kind.pairs for kind in kinds)]
    traces = np.array([[np.trace(form(one)) for one in probes] for form in forms])
    moments = np.array([form(residuals) for form in forms])
    scale = safe_scale(np.diag(traces))
    inverse = np.linalg.pinv(traces / scale[:, None], _ALIKE) / scale
    shared = [positive_part(cov) for cov in np.tensordot(inverse, moments, 1)[1:]]
    own = (moments[0] - np.tensordot(traces[0, 1:], shared, 1)) / traces[0, 0]
    return positive_part(own), shared


def _probe(span: Span, errors: Floats) -> tuple[Floats, Floats]:
    """Give the residuals of ``errors``, and the instruments' coefficients."""
    net = span.off_controls(span.off_effects(errors))
    coefficients = span.instruments.coefficients(net)
    return net - span.instruments.combine(coefficients), coefficients


def _signs(size: int, count: int) -> Floats:
    """Draw signs (size, count) whose outer product has the identity for its mean."""
    return stream(0, size).choice([-1.0, 1.0], size=(size, count)) / np.sqrt(count)
