"""Making up for what fitting takes out of the residuals: CR2, with its degrees of freedom."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesdebias.numerics import (
    Dependence,
    Effects,
    Floats,
    LeverageSandwich,
    orthonormal,
    safe_scale,
)


@dataclass(frozen=True)
class SmallSample:
    """For each term, how a sandwich of the residuals falls short, and how precise it is."""

    factor: Floats  # by which its standard error must grow
    variance: Floats  # the sandwich, once grown
    dof: Floats

    @classmethod
    def none(cls, count: int) -> "SmallSample":
        """Take the sandwich as it is."""
        return cls(np.ones(count), np.zeros(count), np.full(count, np.inf))

    @classmethod
    def of(
        cls,
        design: Floats,
        residuals: Floats,
        bread: Floats,
        dependence: Dependence,
        effects: Effects | None,
    ) -> "SmallSample":
        """Compare CR2 with the plain sandwich, on rows scaled by the root of their weights."""
        influence = design @ bread.T
        periods = dependence.codes is not None and not dependence.ways
        dependence = Dependence() if periods else dependence  # a kernel has no CR2
        sandwich = LeverageSandwich(orthonormal(design)[0], influence, dependence, effects)
        variance = np.diag(sandwich.covariance(residuals))
        plain = np.diag(dependence.covariance(influence * residuals[:, None]))
        factor = np.sqrt(safe_scale(variance / safe_scale(plain)))
        if dependence.ways:
            return cls(factor, variance, sandwich.dof)
        squares = influence**2  # Satterthwaite's rule, for rows
        dof = squares.sum(axis=0) ** 2 / safe_scale((squares**2).sum(axis=0))
        return cls(factor, variance, np.maximum(dof, 1.0))

    def grown(self, cov: Floats) -> Floats:
        """Scale a covariance (k, k) that was estimated from the residuals."""
        return cov * np.outer(self.factor, self.factor)

    def dof_of(self, total: Floats) -> Floats:
        """Find the degrees of freedom of variances (k,) whose other parts are known exactly."""
        share = np.clip(self.variance / safe_scale(total), np.finfo(float).eps, 1.0)
        return self.dof / share**2


def with_t_tails(errors: Floats, sd: Floats, dof: Floats) -> Floats:
    """Stretch simulated errors (S, k) as the t distribution stretches the normal."""
    finite = np.isfinite(dof) & (sd > 0)
    z = errors[:, finite] / sd[finite]
    stretched = errors.copy()
    tails = np.maximum(special.ndtr(-np.abs(z)), np.finfo(float).eps)
    stretched[:, finite] = -np.sign(z) * special.stdtrit(dof[finite], tails) * sd[finite]
    return stretched
