"""Evaluating PyTensor graphs node by node in NumPy, so that reading a model compiles nothing."""

import functools
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from bayesdebias.bayes._runtime import import_pytensor

# PyTensor's own Python code takes these one element at a time.
_UFUNCS: dict[str, Any] = {
    "Add": lambda *terms: functools.reduce(np.add, terms),
    "Mul": lambda *factors: functools.reduce(np.multiply, factors),
    "Identity": np.asarray,
    "Cast": np.asarray,
    "Second": lambda like, value: np.broadcast_arrays(like, value)[1],
    "Softplus": lambda x: np.logaddexp(0.0, x),
    "Log1mexp": lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    "Clip": np.clip,
    "Switch": np.where,
}


def kind(node: Any) -> str:
    """Name a node's operation by its class, which outlives PyTensor's module paths."""
    op = node.op
    return type(getattr(op, "scalar_op", op) if is_elementwise(node) else op).__name__


def is_elementwise(node: Any) -> bool:
    """Tell whether a node applies a scalar function to broadcast arrays."""
    return type(node.op).__name__ == "Elemwise"


def value_inputs(node: Any) -> Sequence[Any]:
    """List the inputs whose values, and not only shapes, reach a node's outputs."""
    name = kind(node)
    if name in ("Shape", "Shape_i"):
        return ()
    return node.inputs[1:] if name == "Second" else node.inputs


def ancestors(outputs: Iterable[Any], stop: Collection[Any] = ()) -> set[Any]:
    """Find the variables whose values reach ``outputs``, looking no further back than ``stop``."""
    seen, waiting = set(), list(outputs)
    while waiting:
        variable = waiting.pop()
        if variable not in seen:
            seen.add(variable)
            if variable.owner is not None and variable not in stop:
                waiting += value_inputs(variable.owner)
    return seen


def in_order(outputs: Sequence[Any], known: Collection[Any] = ()) -> list[Any]:
    """List the nodes between the ``known`` variables and ``outputs``, each after its inputs."""
    order: dict[Any, None] = {}
    waiting = [(variable, False) for variable in outputs]
    while waiting:
        variable, ready = waiting.pop()
        node = variable.owner
        if node is None or node in order or variable in known:
            continue
        if ready:
            order[node] = None
        else:
            waiting += [(variable, True), *((one, False) for one in node.inputs)]
    return list(order)


def trace(outputs: Sequence[Any], given: Mapping[Any, Any]) -> dict[Any, Any]:
    """Find the value of every variable on the way to ``outputs``; any may be ``given``."""
    values = dict(given)
    with np.errstate(all="ignore"):
        for node in in_order(outputs, given):
            for variable in node.inputs:
                if variable not in values:
                    values[variable] = _stored(variable)
            made = apply(node, [values[variable] for variable in node.inputs])
            for variable, value in zip(node.outputs, made, strict=True):
                values.setdefault(variable, value)
    return values | {v: _stored(v) for v in outputs if v not in values}


def evaluate(outputs: Sequence[Any], given: Mapping[Any, Any]) -> list[Any]:
    """Find the values of ``outputs``."""
    values = trace(outputs, given)
    return [values[variable] for variable in outputs]


def apply(node: Any, inputs: Sequence[Any]) -> list[Any]:
    """Run one node."""
    name, op = kind(node), node.op
    if is_elementwise(node) and name in _UFUNCS:
        return [np.asarray(_UFUNCS[name](*inputs), dtype=node.outputs[0].dtype)]
    if name == "CheckParameterValue":  # a parameter out of range then gives NaN, not an exception
        return [inputs[0]]
    if isinstance(op, import_pytensor().compile.builders.OpFromGraph):
        return evaluate(op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=True)))
    if name == "Scan":
        return list(_loop(node)(*inputs))
    outputs: list[list[Any]] = [[None] for _ in node.outputs]
    op.perform(node, list(inputs), outputs)
    return [cell[0] for cell in outputs]


def _stored(variable: Any) -> Any:
    """Give a constant's value, or the present value of a model's data."""
    if hasattr(variable, "get_value"):
        return variable.get_value(borrow=True)
    return variable.data


def _loop(node: Any) -> Any:
    """Compile a loop, the one operation that cannot run without, and keep it with its node."""
    if not hasattr(node.tag, "loop"):
        pytensor = import_pytensor()
        inputs = [variable.type() for variable in node.inputs]
        mode = pytensor.compile.mode.Mode(linker="py", optimizer=None)
        outputs = node.op.make_node(*inputs).outputs
        node.tag.loop = pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")
    return node.tag.loop
