"""Outcome families: PyMC distributions written as functions of an index."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesdebias._errors import BayesDebiasError, InputError
from bayesdebias.bayes._graphs import (
    building,
    double_constants,
    is_distribution,
    log_probability,
    numpy_function,
)
from bayesdebias.bayes._runtime import import_pymc, import_pytensor
from bayesdebias.numerics import Floats, Ints, status

MAX_OUTCOMES = 257
_CANDIDATES = np.arange(-2 * MAX_OUTCOMES, 2 * MAX_OUTCOMES)
_PROBE = np.array([0.0, -8.0, -3.0, -1.0, 1.0, 3.0, 8.0])  # indices that reveal the support
_EXAMPLE = "lambda index: pm.Bernoulli.dist(logit_p=index)"
_KEPT = 16  # compiled families, more than a session usually switches between

# Keyed on the graph, since a function's meaning changes with the variables that it closes over.
_compiled: list[tuple[list[Any], Any, Callable[..., list[Floats]]]] = []


@dataclass(frozen=True)
class Distribution:
    """A compiled distribution on finitely many whole numbers."""

    support: Ints
    function: Callable[..., list[Floats]]

    def probabilities(self, index: Floats, parameters: Floats) -> Floats:
        """Evaluate at n indices, giving (n, outcomes, 2 + parameters).

        The last axis holds the probability, then its derivatives in the index and in each
        parameter. Everything is NaN where the parameters are not valid.
        """
        directions = np.eye(1 + len(parameters))
        try:
            passes = [self.function(index, parameters, self.support, way) for way in directions]
        except (ValueError, AssertionError):  # PyMC's checks of the parameters
            return np.full((len(index), len(self.support), 2 + len(parameters)), np.nan)
        with np.errstate(all="ignore"):
            p = np.exp(passes[0][0])
            return np.stack([p, *(p * slope for _, slope in passes)], axis=-1).transpose(1, 0, 2)


@functools.cache
def threshold_model(link: str, categories: int, progress: bool = False) -> Distribution:
    """Compile P(y > j) = F(index - cut_j), with the first cut at 0 and the rest as parameters."""

    def family(index: Any, cuts: Any = None) -> Any:
        pt = import_pytensor().tensor
        if cuts is None:
            return import_pymc().Categorical.dist(p=pt.stack(_tails(link, index), axis=-1))
        below, above = _tails(link, index[..., None] - pt.concatenate([np.zeros(1), cuts]))
        # Each difference is taken in the tail where it keeps its relative precision.
        middle = pt.switch(
            above[..., :-1] < 0.5,
            above[..., :-1] - above[..., 1:],
            below[..., 1:] - below[..., :-1],
        )
        p = pt.concatenate([below[..., :1], middle, above[..., -1:]], axis=-1)
        return import_pymc().Categorical.dist(p=p)

    cuts = {"cuts": np.linspace(0, 2, categories - 1)[1:]} if categories > 2 else {}
    return compile_family(family, cuts, progress)


def compile_family(
    family: Callable[..., Any], parameters: Mapping[str, Floats], progress: bool = False
) -> Distribution:
    """Compile ``family(index, **parameters)`` and find its outcomes at the given parameters."""
    start = np.concatenate([np.empty(0), *(np.ravel(value) for value in parameters.values())])
    problems = []
    with status("Compiling the family", progress), building():
        # A function may be written for a vector of indices or for a single one.
        for scalar in (False, True):
            try:
                function = _compile(*_graph(family, parameters, scalar))
                return Distribution(_support(function, start), function)
            except BayesDebiasError as error:
                problems.append(str(error))
            except Exception as error:
                reason = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
                problems.append(
                    f"The family could not be evaluated ({reason}). It must be valid at every "
                    f"index, as is {_EXAMPLE}, with a starting value in parameters= for each "
                    "further argument."
                )
    raise InputError(problems[0])


def _tails(link: str, z: Any) -> tuple[Any, Any]:
    """Give 1 - F(z) and F(z), neither by subtraction from one."""
    pt = import_pytensor().tensor
    if link == "probit":
        return pt.erfc(z / np.sqrt(2)) / 2, pt.erfc(-z / np.sqrt(2)) / 2
    if link == "logit":
        return pt.sigmoid(-z), pt.sigmoid(z)
    return pt.exp(-pt.exp(z)), -pt.expm1(-pt.exp(z))


def _graph(
    family: Callable[..., Any], parameters: Mapping[str, Floats], scalar: bool
) -> tuple[list[Any], Any]:
    """Build the log-probabilities, outcomes by indices."""
    pytensor = import_pytensor()
    pt = pytensor.tensor
    index, flat, values = pt.dvector("index"), pt.dvector("parameters"), pt.lvector("values")
    named, at = {}, 0
    for name, value in parameters.items():
        size = np.size(value)
        named[name] = pt.specify_shape(flat[at : at + size], size) if np.ndim(value) else flat[at]
        at += size
    argument = pt.dscalar("index") if scalar else index
    with double_constants():
        distribution = family(argument, **named)
    if not is_distribution(distribution):
        raise InputError(
            f"The family must return a discrete PyMC distribution, as does {_EXAMPLE}."
        )
    if distribution.ndim != argument.ndim:
        raise InputError(
            f"The family must give one outcome for each index, as does {_EXAMPLE}. "
            "Make it depend on the index, and leave out shape and size."
        )
    logp = log_probability(distribution, values if scalar else values[:, None], "The family")
    if scalar:
        logp = pytensor.graph.replace.vectorize_graph(logp, {argument: index}).T
    return [index, flat, values], logp


def _compile(inputs: list[Any], logp: Any) -> Callable[..., list[Floats]]:
    """Compile the log-probabilities and their slope in one direction, unless already done."""
    pytensor = import_pytensor()
    for known, graph, function in _compiled:
        if pytensor.graph.basic.equal_computations([logp], [graph], inputs, known):
            return function
    replace = pytensor.graph.replace
    # Rewritten before differentiation, log(1 - sigmoid(z)) and its like keep their tails.
    stable = import_pymc().pytensorf.rewrite_pregrad(replace.clone_replace(logp))
    # Reverse mode applied twice gives the derivative of every entry at once.
    grad = functools.partial(pytensor.grad, disconnected_inputs="ignore")
    dual, direction = stable.type(), pytensor.tensor.dvector("direction")
    by_index, by_parameters = grad(None, inputs[:2], known_grads={stable: dual})
    total = by_index.sum() * direction[0] + (by_parameters * direction[1:]).sum()
    slope = replace.graph_replace(grad(total, dual), {dual: stable.ones_like()}, strict=False)
    function = numpy_function([*inputs, direction], [stable, slope])
    _compiled[:] = [(inputs, logp, function), *_compiled[: _KEPT - 1]]
    return function


def _support(function: Callable[..., list[Floats]], parameters: Floats) -> Ints:
    """Find the outcomes, and check that each index has a distribution of its own over them."""
    still = np.zeros(1 + len(parameters))
    logp, alone = (function(at, parameters, _CANDIDATES, still)[0] for at in (_PROBE, _PROBE[:1]))
    support = _CANDIDATES[np.isfinite(logp).any(axis=1)]
    if len(support) > MAX_OUTCOMES:
        raise InputError(
            f"The family must have at most {MAX_OUTCOMES} possible outcomes, so it cannot be "
            "continuous or an unbounded count. Cap a count with pm.Censored.dist, or use "
            "pyfixest.fepois, as a Poisson with fixed effects needs no correction."
        )
    p = np.exp(logp)
    valid = logp.shape == (len(_CANDIDATES), len(_PROBE)) and np.allclose(p.sum(axis=0), 1)
    if not (valid and len(support) > 1 and np.allclose(p[:, :1], np.exp(alone))):
        raise InputError(
            "The family's probabilities must sum to one at every index, over two or more whole "
            f"numbers near zero, as for {_EXAMPLE}. Check its formula and starting values."
        )
    return support
