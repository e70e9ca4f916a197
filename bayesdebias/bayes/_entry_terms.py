"""A likelihood's terms as functions of the effects alone, to be evaluated at many nodes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesdebias.bayes._interpreter import evaluate, in_order, trace
from bayesdebias.bayes._likelihood import Likelihood, Point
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


def terms_given(likelihood: Likelihood, effects: Sequence[str], held: Point) -> Partial:
    """Prepare each observed variable's log-likelihood, with the other unknowns ``held``."""
    outputs = [likelihood.graph.log_density(name) for name in likelihood.observed]
    return _partial(likelihood, outputs, effects, held, {})


def variables_given(likelihood: Likelihood, effects: Sequence[str], held: Point) -> Partial:
    """Prepare the model's variables that the second stage uses, in the order of ``names``."""
    outputs = [likelihood.graph.variable(name) for name in likelihood.names]
    return _partial(likelihood, outputs, effects, held, {})


def typical_terms(likelihood: Likelihood, centre: Point) -> Partial | None:
    """Prepare the log-likelihood of the data that would be typical of effects at ``centre``.

    It depends on the design and not on what was observed. None if PyMC knows no typical value.
    """
    graph, outputs, data = likelihood.graph, [], {}
    point = {**likelihood.point, **centre}
    given = {v: np.asarray(point[name], dtype=v.dtype) for name, v in graph.unknowns.items()}
    try:
        for name in likelihood.observed:
            typical, value, density = graph.typical_density(name)
            data[value] = np.asarray(evaluate([typical], given)[0], dtype=value.dtype)
            outputs.append(density)
        return _partial(likelihood, outputs, list(centre), centre, data)
    except (NotImplementedError, TypeError, ValueError, IndexError):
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
