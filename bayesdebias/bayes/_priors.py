"""The density of a prior given as a PyMC distribution."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesdebias._errors import BayesDebiasError, InputError
from bayesdebias.bayes._graphs import building, is_distribution, log_probability, numpy_function
from bayesdebias.bayes._runtime import import_pytensor
from bayesdebias.numerics import Floats


@dataclass(frozen=True)
class Density:
    """One distribution on the line, or a batch of them."""

    function: Callable[..., list[Floats]]
    count: int
    discrete: bool
    name: str

    def __call__(self, points: Floats) -> Floats:
        """Evaluate the densities (count, points), taking infinite spikes as zero."""
        values = np.exp(self.function(points)[0].T)
        return np.where(np.isfinite(values), values, 0.0)


def compile_density(distribution: Any, option: str) -> Density:
    """Compile ``pm.logp``, which unlike the quantile function exists for mixtures too."""
    remedy = "Pass a PyMC distribution such as pm.Normal.dist(0, 2), or a bd.Grid."
    if not is_distribution(distribution):
        raise InputError(f"{option} cannot be a {type(distribution).__name__}. {remedy}")
    if distribution.ndim > 1 or getattr(getattr(distribution.owner, "op", 0), "ndim_supp", 0):
        raise InputError(f"{option} must be a distribution of one number. {remedy}")
    try:
        with building():
            points = import_pytensor().tensor.dvector("points")
            value = points[:, None].astype(distribution.dtype)
            function = numpy_function([points], [log_probability(distribution, value, option)])
            count = function(np.zeros(1))[0].shape[1]
    except BayesDebiasError:
        raise
    except Exception as error:
        reason = str(error).strip().partition("\n")[0]
        raise InputError(f"PyMC gives no density for {option} ({reason}). {remedy}") from error
    name = type(distribution.owner.op).__name__.removesuffix("RV")
    return Density(function, count, not distribution.dtype.startswith("float"), name)
