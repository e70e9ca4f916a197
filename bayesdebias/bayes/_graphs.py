"""PyTensor graphs that are evaluated on a few thousand points, where compiling to C cannot pay."""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from bayesdebias._errors import InputError
from bayesdebias.bayes._runtime import import_pymc, import_pytensor, quiet
from bayesdebias.numerics import Floats


@contextmanager
def building() -> Iterator[None]:
    """Build graphs quietly, without a C compiler, and outside any model that the user has open."""
    pm, config = import_pymc(), import_pytensor().config
    with quiet(), config.change_flags(floatX="float64", cxx=""), pm.Model(model=None):
        yield


def double_constants() -> Any:
    """Keep constants in double precision: by default, PyMC's sqrt(2) has only seven digits."""
    return import_pytensor().config.change_flags(cast_policy="numpy+floatX")


def is_distribution(candidate: Any) -> bool:
    """Tell a PyTensor variable from anything else, without importing PyTensor."""
    return type(candidate).__module__.startswith("pytensor") and hasattr(candidate, "owner")


def log_probability(distribution: Any, value: Any, what: str) -> Any:
    """Build PyMC's log-probability, refusing one that would change from call to call."""
    pm = import_pymc()
    with double_constants():
        logp = pm.logp(distribution, value, warn_rvs=False)
    if pm.pytensorf.rvs_in_graph(logp):
        raise InputError(
            f"{what} has parameters that are themselves random. Give it numbers, or write the "
            "mixture with pm.Mixture.dist."
        )
    return logp


def numpy_function(inputs: Sequence[Any], outputs: Sequence[Any]) -> Callable[..., list[Floats]]:
    """Compile to NumPy calls, which needs no compiler and is the same in every PyTensor."""
    pytensor = import_pytensor()
    pt, rewriting = pytensor.tensor, pytensor.graph.rewriting.basic

    def in_pairs(graph: Any, node: Any) -> Any:
        """Split a longer sum or product, which PyTensor 2 would take one element at a time."""
        return [functools.reduce(node.op, node.inputs)] if len(node.inputs) > 2 else None

    stable = pytensor.graph.rewrite_graph(
        pytensor.graph.replace.clone_replace(list(outputs)),
        include=("canonicalize", "stabilize"),
        exclude=("local_merge_alloc",),  # it rejects valid shapes in the gradient of a stack
        custom_rewrite=rewriting.in2out(rewriting.node_rewriter([pt.add, pt.mul])(in_pairs)),
    )
    mode = pytensor.compile.mode.Mode(linker="py", optimizer="merge")
    return _Silent(pytensor.function(inputs, stable, mode=mode, on_unused_input="ignore"))


class _Silent:
    """A compiled function whose overflows in the far tails stay unreported."""

    def __init__(self, function: Any) -> None:
        self.function = function

    def __call__(self, *arguments: Floats) -> list[Floats]:
        with quiet(), np.errstate(all="ignore"):
            return self.function(*arguments)
