"""A likelihood's terms as functions of the effects alone, to be evaluated at many nodes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesdebias.bayes._graphs import building
from bayesdebias.bayes._interpreter import evaluate, in_order, trace
from bayesdebias.bayes._likelihood import Likelihood, Point, as_inputs
from bayesdebias.bayes._prior_draws import draw_variable
from bayesdebias.numerics import Floats


@dataclass(frozen=True)
class Partial:
    """Outputs of a graph, with all that does not depend on the effects already computed."""

    outputs: Sequence[Any]
    effects: Mapping[str, Any]
    known: Mapping[Any, Floats]

    def __call__(self, values: Point) -> list[Floats]:
        """Evaluate the outputs, flattened, at these values of all the effects."""
        given = {v: np.asarray(values[name], dtype=v.dtype) for name, v in self.effects.items()}
        made = evaluate(self.outputs, {**self.known, **given})
        return [np.asarray(output, dtype=float).ravel() for output in made]


def terms_given(
    likelihood: Likelihood, effects: Sequence[str], held: Point, data: Point
) -> Partial:
    """Prepare each observed variable's log-likelihood, with the other unknowns ``held``.

    ``data`` is empty, or replaces the values of all the observed variables.
    """
    graph = likelihood.graph
    if not data:
        outputs = [graph.log_density(name) for name in likelihood.observed]
        return _partial(likelihood, outputs, effects, held, {})
    free = {name: graph.free_density(name) for name in likelihood.observed}
    given = {value: np.asarray(data[name], dtype=value.dtype) for name, (value, _) in free.items()}
    return _partial(likelihood, [density for _, density in free.values()], effects, held, given)


def variables_given(likelihood: Likelihood, effects: Sequence[str], held: Point) -> Partial:
    """Prepare the model's variables that the second stage uses, in the order of ``names``."""
    outputs = [likelihood.graph.variable(name) for name in likelihood.names]
    return _partial(likelihood, outputs, effects, held, {})


def typical_terms(likelihood: Likelihood, centre: Point) -> Partial | None:
    """Prepare the log-likelihood of the data that would be typical of effects at ``centre``.

    It depends on the design and not on what was observed. None if PyMC knows no typical value.
    """
    graph = likelihood.graph
    given = as_inputs(graph, {**likelihood.point, **centre})
    try:
        data = {n: evaluate([graph.typical_value(n)], given)[0] for n in likelihood.observed}
        return terms_given(likelihood, list(centre), centre, data)
    except (NotImplementedError, TypeError, ValueError, IndexError):
        return None


def draw_data(likelihood: Likelihood, values: Point, rng: np.random.Generator) -> Point | None:
    """Simulate the observed variables at these unknowns; None if some has no sampler."""
    point = {**likelihood.point, **values}
    try:
        with building():
            return {n: draw_variable(likelihood.graph, n, point, rng) for n in likelihood.observed}
    except NotImplementedError:
        return None


def support(likelihood: Likelihood, effect: str) -> str:
    """Name the transform that PyMC samples an effect on, such as ``"log"``; nothing if none."""
    model = likelihood.aligned.model
    source = model[max(likelihood.sources(effect), key=lambda name: likelihood.point[name].size)]
    transform = model.rvs_to_transforms.get(source)
    return str(getattr(transform, "name", ""))


def _partial(
    likelihood: Likelihood,
    outputs: Sequence[Any],
    effects: Sequence[str],
    held: Point,
    data: Mapping[Any, Floats],
) -> Partial:
    unknowns, point = likelihood.graph.unknowns, {**likelihood.point, **held}
    given = {v: np.asarray(point[name], dtype=v.dtype) for name, v in unknowns.items()} | dict(data)
    moving = {unknowns[name] for name in effects}
    for node in in_order(outputs, given):
        if moving.intersection(node.inputs):
            moving.update(node.outputs)
    known = {v: value for v, value in trace(outputs, given).items() if v not in moving}
    return Partial(outputs, {name: unknowns[name] for name in effects}, known)
