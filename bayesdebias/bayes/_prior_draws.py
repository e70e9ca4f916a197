"""New effects from a model's prior, to see whether that prior describes the estimated ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesdebias.bayes._aligned import AlignedDraws
from bayesdebias.bayes._graphs import building
from bayesdebias.bayes._interpreter import evaluate, in_order, kind
from bayesdebias.bayes._likelihood import as_inputs, effects_of
from bayesdebias.bayes._model_graph import ModelGraph, model_graph
from bayesdebias.bayes._posterior import Posterior
from bayesdebias.numerics import Floats, stream


class FlatPrior(Exception):
    """The effects have an improper flat prior."""


def draw_prior(
    posterior: Posterior, generated: Sequence[str], count: int, seed: int
) -> dict[str, Floats] | None:
    """Draw the ``generated`` variables afresh (count, entries), the hyperparameters as estimated.

    Give None if that cannot be done, as for an ICAR prior, or only slowly, as for a recursion.
    """
    origins = {name: posterior.origin(name) for name in generated}
    sources = [source for source, _ in origins.values()]
    if posterior.model is None or not all(name in posterior.model.named_vars for name in sources):
        return None
    graph, aligned = model_graph(posterior.model), AlignedDraws(posterior.model, posterior.draws)
    point = {name: aligned.mean(name, v.dtype) for name, v in graph.unknowns.items()}
    effects = [name for name in graph.unknowns if name in effects_of(graph, sources, point)]
    if set(graph.behind(list(graph.potentials.values()))) & set(effects):
        return None
    if any(graph.family(name) in ("flat", "half_flat") for name in effects):
        raise FlatPrior
    outputs = [graph.variable(name) for name in sources]
    needed = [*outputs, *(graph.distributions[name] for name in effects)]
    held = [name for name in graph.behind(needed) if name not in effects]
    if _has_loop(needed) or not all(name in aligned for name in held):
        return None
    draws, rng = {name: aligned.draws(name) for name in held}, stream(seed, 1)
    # Sorted, the hyperparameters meet the same random numbers whatever the order of the draws.
    order = np.lexsort([v.reshape(len(v), -1)[:, 0] for v in draws.values()] or [np.zeros(1)])
    made = []
    try:
        with building():
            for s in order[((np.arange(count) + 0.5) * len(order) / count).astype(int)]:
                values = point | {name: one[s] for name, one in draws.items()}
                for name in effects:
                    values[name] = draw_variable(graph, name, values, rng)
                made.append(evaluate(outputs, as_inputs(graph, values)))
    except (NotImplementedError, ValueError, IndexError):  # no sampler, or data of another shape
        return None
    found = {}
    for k, (name, (source, at)) in enumerate(origins.items()):
        whole = np.stack([np.ravel(one[k]) for one in made]).astype(float)
        if whole.shape[1] != aligned.size(source):
            return None
        found[name] = whole[:, aligned.positions(source)[slice(None) if at is None else at]]
    return found


def draw_variable(
    graph: ModelGraph, name: str, values: dict[str, Floats], rng: np.random.Generator
) -> Any:
    """Draw a free or observed variable, given the ``values`` of its parents."""
    distribution = graph.distributions[name]
    leaves = [v for node in in_order([distribution]) for v in node.inputs if v.owner is None]
    generators = {v: rng.spawn(1)[0] for v in leaves if "RandomGenerator" in type(v.type).__name__}
    return evaluate([distribution], as_inputs(graph, values) | generators)[0]


def _has_loop(outputs: Sequence[Any]) -> bool:
    return any(
        kind(node) == "Scan" or _has_loop(getattr(node.op, "inner_outputs", ()))
        for node in in_order(outputs)
    )
