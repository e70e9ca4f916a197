"""What a PyMC model's data say about the effects behind some of its variables, in NumPy."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
from scipy import sparse

from bayesdebias._errors import InputError, some
from bayesdebias.bayes._aligned import AlignedDraws
from bayesdebias.bayes._interpreter import (
    ancestors,
    evaluate,
    in_order,
    is_elementwise,
    kind,
    trace,
)
from bayesdebias.bayes._jacobian import LINEAR_ELEMENTWISE, sparse_jacobian
from bayesdebias.bayes._model_graph import ModelGraph, NormalFactor, model_graph
from bayesdebias.bayes._posterior import Posterior
from bayesdebias.numerics import Floats, Ints

FEW_ENTRIES = 8  # a variable with fewer is a parameter, not a set of effects
Point = Mapping[str, Floats]


class Unreadable(Exception):
    """The likelihood cannot be told from the prior; the message is a clause that says why."""


@dataclass(frozen=True)
class Observed:
    """One observed variable's data."""

    values: Floats
    labels: Mapping[str, pd.Index] | None  # of each dimension, if all have them


@dataclass(frozen=True)
class Likelihood:
    """A model's likelihood and generated variables, as functions of its unknowns.

    Each method's ``values`` override some of ``point``, the posterior means. A non-centred effect
    such as ``mu + tau * z`` is itself an unknown, in place of ``z``.
    """

    graph: ModelGraph
    aligned: AlignedDraws
    names: tuple[str, ...]  # the model's variables that the second stage uses
    picks: Mapping[str, tuple[str, Ints]]  # for each generated name, its variable and entries
    effects: tuple[str, ...]  # the largest unknowns behind each of them
    point: Point
    _whole: ModelGraph  # before any cut
    _cuts: Mapping[str, Any]

    def __getstate__(self) -> bytes:
        """Pack the model, which is beyond plain pickle and joblib's own."""
        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))

    @cached_property
    def descendants(self) -> tuple[str, ...]:
        """The unknowns whose prior depends on the effects, as a class's does on its school."""
        found = list(self.effects)
        for name in self.graph.unknowns:  # parents come first
            if name not in found and set(self.parents([name])) & set(found):
                found.append(name)
        return tuple(found[len(self.effects) :])

    @cached_property
    def observed(self) -> tuple[str, ...]:
        """The observed variables that bear on the effects."""
        wanted = {*self.effects, *self.descendants}
        return tuple(name for name in self.graph.observed if set(self.parents([name])) & wanted)

    @cached_property
    def others(self) -> tuple[str, ...]:
        """The other unknowns that those, or the generated variables, depend on directly."""
        used = {*self.parents(self.observed), *self.behind(self.names)}
        return tuple(n for n in self.graph.unknowns if n in used and n not in self.effects)

    def parents(self, names: Sequence[str]) -> list[str]:
        """List the unknowns in the distributions of these observed or free variables."""
        known = self.graph.distributions
        return self.graph.behind([known[name] for name in names if name in known])

    def behind(self, names: Sequence[str]) -> list[str]:
        """List the unknowns of which these variables are functions."""
        return self.graph.behind([self.graph.variable(name) for name in names])

    def sources(self, name: str) -> list[str]:
        """List the model's free variables behind an unknown: itself, or those before its cut."""
        return self._whole.behind([self._cuts[name]]) if name in self._cuts else [name]

    def family(self, name: str) -> str:
        """Name a variable's distribution, such as ``"dirichlet"``; nothing if it has none."""
        return self.graph.family(name)

    def has_draws(self, name: str) -> bool:
        """Tell whether the user kept the draws of an unknown, or of those that it is made of."""
        if name in self._cuts and name not in self.aligned:
            return all(parent in self.aligned for parent in self._whole.behind([self._cuts[name]]))
        return name in self.aligned

    def draws(self, name: str) -> Floats | None:
        """Give an unknown's posterior draws (S, ...), if the user kept enough to find them."""
        if not self.has_draws(name):
            return None
        if name in self.aligned:
            return self.aligned.draws(name)
        whole, cut = self._whole, self._cuts[name]
        parents = whole.behind([cut])
        inputs = [whole.unknowns[parent] for parent in parents]
        draws = zip(*map(self.aligned.draws, parents), strict=True)
        return np.stack([evaluate([cut], dict(zip(inputs, one, strict=True)))[0] for one in draws])

    def data(self, name: str) -> Observed:
        """Give an observed variable's values and labels."""
        (values,) = evaluate([self.graph.observed[name]], {})
        return Observed(np.asarray(values), self.aligned.labels(name, np.shape(values)))

    def terms(self, values: Point) -> list[Floats]:
        """Evaluate the log-likelihood of each observed variable, without summing."""
        return self._at([self.graph.log_density(name) for name in self.observed], values)

    def score(self, values: Point, unknowns: Sequence[str]) -> Floats:
        """Evaluate the gradient of the total log-likelihood, flattened."""
        parts = self._at(self.graph.score(self.observed, tuple(unknowns)), values)
        return np.concatenate([np.ravel(part) for part in parts])

    def predictor(self, name: str, values: Point) -> Floats | None:
        """Evaluate the parameter through which the effects reach an observed variable."""
        node = self.graph.distributions[name].owner
        for parameter in node.inputs:
            if set(self.graph.behind([parameter])) & set(self.effects):
                return np.ravel(self._at([parameter], values)[0])
        return None

    def generated(self, values: Point) -> dict[str, Floats]:
        """Evaluate the generated variables, flattened in the order of their draws."""
        made = self._at([self.graph.variable(name) for name in self.names], values)
        whole = {name: np.ravel(one) * 1.0 for name, one in zip(self.names, made, strict=True)}
        return {name: whole[source][at] for name, (source, at) in self.picks.items()}

    def generated_slopes(self, unknowns: Sequence[str]) -> dict[str, sparse.csr_array]:
        """Differentiate the generated variables by ``unknowns``, or raise `NotLinear`."""
        made = self._slopes([self.graph.variable(name) for name in self.names], unknowns)
        whole = dict(zip(self.names, made, strict=True))
        return {name: whole[source][at] for name, (source, at) in self.picks.items()}

    def is_normal(self, name: str) -> bool:
        """Tell whether an observed or free variable is normal given its parents."""
        factor = self.graph.normal_factor(name)
        if factor is None or self.graph.is_named_normal(name):
            return factor is not None
        if name not in self.graph.observed:
            return False
        # A normal's log density is minus half its squared residual, up to a constant.
        moved = {e: self.point[e] + np.std(self.point[e]) + 0.1 for e in self.effects}
        outputs = [self.graph.log_density(name), factor.residuals]
        (before, old), (after, new) = (self._at(outputs, values) for values in ({}, moved))
        if np.shape(before) != np.shape(old):
            return False
        return bool(np.allclose(after - before, (old**2 - new**2) / 2, rtol=1e-5, atol=1e-7))

    def residuals(self, name: str, values: Point) -> tuple[Floats, Floats]:
        """Give a normal variable's standardised residuals and their scales, flattened."""
        factor = self._factor(name)
        residuals, scale = self._at([factor.residuals, factor.scale], values)
        return np.ravel(residuals), np.broadcast_to(scale, np.shape(residuals)).ravel()

    def design(self, name: str, unknowns: Sequence[str]) -> sparse.csr_array:
        """Give minus the Jacobian of those residuals, or raise `NotLinear`."""
        return -self._slopes([self._factor(name).residuals], unknowns)[0]

    def states_scale(self, name: str) -> bool:
        """Tell whether a normal variable's scale is given, and not learned."""
        return not self.graph.behind([self._factor(name).scale])

    def _factor(self, name: str) -> NormalFactor:
        factor = self.graph.normal_factor(name)
        assert factor is not None
        return factor

    def _slopes(self, outputs: Sequence[Any], unknowns: Sequence[str]) -> list[sparse.csr_array]:
        inputs = [self.graph.unknowns[name] for name in unknowns]
        return sparse_jacobian(outputs, inputs, as_inputs(self.graph, self.point))

    def _at(self, outputs: Sequence[Any], values: Point) -> list[Floats]:
        return evaluate(outputs, as_inputs(self.graph, {**self.point, **values}))


def read_likelihood(posterior: Posterior, generated: Sequence[str]) -> Likelihood:
    """Read the likelihood of the effects behind the ``generated`` names, or raise `Unreadable`."""
    try:
        likelihood = _read(posterior, generated)
        _refuse_changed_data(likelihood, posterior)
        _check_readable(likelihood)
    except InputError:
        raise
    except (NotImplementedError, TypeError) as error:
        raise Unreadable("PyMC cannot evaluate the likelihood in NumPy") from error
    except (ValueError, IndexError, AssertionError) as error:
        has_data = any(hasattr(v, "get_value") for v in posterior.model.named_vars.values())
        remedy = (
            ", as after pm.set_data. Set the data back to those that were sampled"
            if has_data
            else ". Pass the model that was sampled, with all the entries of its draws"
        )
        raise InputError(
            f"The model does not have the shapes of its draws{remedy}, or pass pooled=True to "
            "trust the prior."
        ) from error
    return likelihood


def _read(posterior: Posterior, generated: Sequence[str]) -> Likelihood:
    origins = {name: posterior.origin(name) for name in generated}
    names = tuple(dict.fromkeys(source for source, _ in origins.values()))
    whole = model_graph(posterior.model)
    aligned = AlignedDraws(posterior.model, posterior.draws)
    foreign = [n for n in names if n not in whole.unknowns and n not in whole.deterministics]
    if foreign:
        raise Unreadable(f"{some(foreign)} is in the draws but not in the model")
    picks = {
        name: (source, aligned.positions(source)[slice(None) if at is None else at])
        for name, (source, at) in origins.items()
    }
    point = {name: aligned.mean(name, variable.dtype) for name, variable in whole.unknowns.items()}
    found = _cuts(whole, aligned, names, point)
    cuts = {name: variable for name, (variable, _) in found.items()}
    point |= {name: mean for name, (_, mean) in found.items()}
    graph = whole.cut(cuts)
    effects = effects_of(graph, names, point)
    return Likelihood(graph, aligned, names, picks, effects, point, whole, cuts)


def as_inputs(graph: ModelGraph, point: Point) -> dict[Any, Floats]:
    return {v: np.asarray(point[name], dtype=v.dtype) for name, v in graph.unknowns.items()}


def effects_of(graph: ModelGraph, names: Sequence[str], point: Point) -> tuple[str, ...]:
    """List the largest unknowns behind each name; mere parameters only if there is nothing else."""
    found: dict[str, int] = {}
    for name in names:
        sizes = {one: point[one].size for one in graph.behind([graph.variable(name)])}
        found |= {one: size for one, size in sizes.items() if 2 * size > max(sizes.values())}
    return tuple(name for name, size in found.items() if size >= FEW_ENTRIES) or tuple(found)


def _cuts(
    graph: ModelGraph, aligned: AlignedDraws, names: Sequence[str], point: Point
) -> dict[str, tuple[Any, Floats]]:
    """Find the variable, and its mean, that can stand for each effect, such as ``mu + tau * z``.

    It is the last one, no larger than the effect, through which alone the effect acts. What lies
    before it is prior: a cumulative sum or a Cholesky factor there would make the Jacobian dense.
    """
    generated = [graph.variable(name) for name in names]
    named = {v: name for name, v in graph.deterministics.items() if name in aligned}
    given = as_inputs(graph, point)
    given |= {v: aligned.mean(named[v], v.dtype) for v in ancestors(generated) if v in named}
    nodes, outputs = in_order(generated), [*generated, *graph.distributions.values()]
    cuts: dict[str, tuple[Any, Floats]] = {}
    for effect in effects_of(graph, names, point):
        source, last = graph.unknowns[effect], None
        for variable in _linear_descendants(source, nodes):
            if source not in ancestors(outputs, stop=[variable]):
                (value,) = evaluate([variable], given)
                if point[effect].size / 2 < np.size(value) <= point[effect].size:
                    last = variable, np.asarray(value)
        if last is not None and all(last[0] is not cut for cut, _ in cuts.values()):
            cuts[named.get(last[0], f"{effect} (scaled)")] = last
    return cuts


def _linear_descendants(source: Any, nodes: Sequence[Any]) -> list[Any]:
    """List what follows from a continuous ``source`` before a link function bounds its range."""
    found = [source] if source.dtype.startswith("float") else []
    bent: set[Any] = set()
    for node in nodes:
        if any(variable in bent for variable in node.inputs):
            bent.update(node.outputs)
        elif any(variable in found for variable in node.inputs):
            links = is_elementwise(node) and kind(node) not in LINEAR_ELEMENTWISE
            if links or "Softmax" in kind(node):
                bent.update(node.outputs)
            else:
                found += [v for v in node.outputs if getattr(v, "dtype", "").startswith("float")]
    return found[1:]


def _inputs(likelihood: Likelihood) -> list[Any]:
    """List the variables that the likelihood and the generated variables are made of."""
    graph = likelihood.graph
    outputs = [graph.variable(name) for name in (*likelihood.names, *likelihood.observed)]
    for name in likelihood.observed:
        node = graph.distributions[name].owner
        outputs += node.op.dist_params(node) if hasattr(node.op, "dist_params") else []
    return outputs


def _refuse_changed_data(likelihood: Likelihood, posterior: Posterior) -> None:
    """Compare the data that the likelihood uses with those that were stored beside the draws."""
    graph = likelihood.graph
    used = ancestors([*_inputs(likelihood), *map(graph.distributions.get, likelihood.observed)])
    present = {v.name: v for v in used if v.name and hasattr(v, "get_value")}
    present |= {name: graph.observed[name] for name in likelihood.observed}
    changed = []
    for group in (posterior.constant_data, posterior.observed_data):
        for name in sorted(present.keys() & set(() if group is None else group)):
            assert group is not None
            (now,), then = evaluate([present[name]], {}), group[name].to_numpy()
            if np.size(now) != then.size or not np.allclose(
                np.ravel(now), then.ravel(), 1e-6, 0, True
            ):
                changed.append(name)
    if changed:
        raise InputError(
            f"The model's {some(changed)} is not what was sampled, as after pm.set_data, and the "
            "likelihood depends on it. Set the data back, or pass pooled=True to trust the prior."
        )


def _check_readable(likelihood: Likelihood) -> None:
    graph, effects = likelihood.graph, likelihood.effects
    for name, potential in graph.potentials.items():
        if set(graph.behind([potential])) & {*effects, *likelihood.descendants}:
            raise Unreadable(f"the potential {name!r} may be a prior or a likelihood")
    if not graph.observed:
        raise Unreadable("the model has no observed variable")
    outputs = _inputs(likelihood)
    if any("Minibatch" in kind(node) for node in in_order(outputs)):
        raise Unreadable("the model sees its data in minibatches")
    values = trace(
        [graph.variable(name) for name in likelihood.names], as_inputs(graph, likelihood.point)
    )
    for name in likelihood.names:
        if np.size(values[graph.variable(name)]) != likelihood.aligned.size(name):
            raise ValueError(name)
    for name in likelihood.observed:
        if graph.normal_factor(name) is not None:
            likelihood.residuals(name, {})
    if not all(map(graph.is_named_normal, likelihood.observed)):
        likelihood.terms({})
