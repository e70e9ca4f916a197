"""The exact, sparse Jacobian of a graph that is linear in some of its inputs.

PyTensor's own Jacobians are dense, which 100,000 effects cannot afford. Here each variable carries
a sparse matrix with a row for each of its entries, and each operation maps those rows.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from bayesdebias.bayes._interpreter import (
    apply,
    in_order,
    is_elementwise,
    kind,
    trace,
    value_inputs,
)
from bayesdebias.numerics import Floats

MAX_NONZEROS = 60_000_000  # about 700 MB
_MAX_PROBED = 6_000  # entries of an input to an operation that has no rule of its own

_SUMS = ("Add", "Identity", "Cast", "Second", "Sub", "Neg", "Switch")
LINEAR_ELEMENTWISE = (*_SUMS, "Mul", "TrueDiv")
_REARRANGING = (
    *("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "DimShuffle", "Reshape", "Alloc"),
    *("SpecifyShape", "ViewOp", "DeepCopyOp", "CheckParameterValue", "Assert", "CheckAndRaise"),
    *("Join", "MakeVector", "Split", "Repeat", "ExtractDiag"),
)
_PRODUCTS = ("Dot", "Dot22", "BatchedDot", "StructuredDot")


class NotLinear(Exception):
    """The graph is not linear in the inputs that were named."""


class TooDense(Exception):
    """The Jacobian would not fit in memory."""


def sparse_jacobian(
    outputs: Sequence[Any], inputs: Sequence[Any], given: Mapping[Any, Any]
) -> list[sparse.csr_array]:
    """Differentiate each flattened output by the flattened ``inputs``, side by side."""
    values = trace(outputs, given)
    sizes = [np.size(values[variable]) for variable in inputs]
    starts = np.cumsum([0, *sizes])
    rows = {
        variable: sparse.eye_array(size, starts[-1], k=start, format="csr")
        for variable, size, start in zip(inputs, sizes, starts, strict=False)
    }
    for node in in_order(outputs, given):
        moving = [variable for variable in value_inputs(node) if variable in rows]
        if not moving:
            continue
        arguments = [values[variable] for variable in node.inputs]
        places = [k for k, variable in enumerate(node.inputs) if variable in moving]
        for number, output in enumerate(node.outputs):
            if not getattr(output, "dtype", "").startswith("float"):
                raise NotLinear
            shape = np.shape(values[output])
            parts = [
                _chain(_partial(node, number, arguments, places, k, shape), rows[node.inputs[k]])
                for k in places
            ]
            rows[output] = sum(parts[1:], parts[0])
    return [rows.get(v, sparse.csr_array((np.size(values[v]), starts[-1]))) for v in outputs]


def _chain(partial: sparse.csr_array, inner: sparse.csr_array) -> sparse.csr_array:
    products = np.diff(inner.indptr)[partial.indices].sum(dtype=float)
    if min(products, partial.shape[0] * inner.shape[1]) > MAX_NONZEROS:
        raise TooDense
    return partial @ inner


def _partial(
    node: Any, number: int, arguments: list[Any], moving: list[int], k: int, shape: tuple[int, ...]
) -> sparse.csr_array:
    """Differentiate a node's output ``number``, which has this shape, by its input ``k``."""
    name = type(node.op.core_op).__name__ if kind(node) == "Blockwise" else kind(node)
    source = _positions(np.shape(arguments[k]))
    target = _positions(shape)
    if is_elementwise(node):
        return _matrix(_slope(node, arguments, moving, k), target, source)
    if name in _REARRANGING or getattr(node.op, "set_instead_of_inc", False):
        # Running the operation on the entries' numbers shows where each one goes.
        moved = _response(node, number, arguments, moving, k, source + 1.0)
        return _matrix(moved > 0, target, np.rint(moved).astype(int) - 1, source.size)
    if name == "Sum":
        axes = tuple(range(source.ndim)) if node.op.axis is None else node.op.axis
        return _matrix(1.0, np.expand_dims(target, axes), source)
    if name in _PRODUCTS:
        if len(moving) > 1:
            raise NotLinear
        return _product(arguments, k, target, source)
    return _probed(node, number, arguments, moving, k)


def _slope(node: Any, arguments: list[Any], moving: list[int], k: int) -> Floats:
    name = kind(node)
    if not (
        name in _SUMS or (name == "Mul" and moving == [k]) or (name, moving) == ("TrueDiv", [0])
    ):
        raise NotLinear
    if name == "Add":  # exactly, however large the other terms
        return np.ones(())
    return _response(node, 0, arguments, moving, k, np.ones(np.shape(arguments[k])))


def _response(
    node: Any, number: int, arguments: list[Any], moving: list[int], k: int, value: Floats
) -> Floats:
    """Find how far the output moves as input ``k`` goes from zero to ``value``."""
    zeros = [np.zeros(np.shape(a)) if j in moving else a for j, a in enumerate(arguments)]
    with np.errstate(all="ignore"):
        moved = apply(node, [value if j == k else a for j, a in enumerate(zeros)])[number]
        return np.asarray(moved - apply(node, zeros)[number])


def _product(arguments: list[Any], k: int, target: Floats, source: Floats) -> sparse.csr_array:
    """Differentiate a matrix product, perhaps batched, by its left (0) or right (1) factor."""
    other = arguments[1 - k]
    if sparse.issparse(other):
        copies = sparse.eye_array(target.size // other.shape[1 - k])
        return sparse.csr_array(sparse.kron(other, copies) if k else sparse.kron(copies, other.T))
    left, right = (other, source) if k else (source, other)
    left = left[None] if left.ndim == 1 else left
    right = right[:, None] if right.ndim == 1 else right
    batch = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    target = target.reshape(*batch, left.shape[-2], 1, right.shape[-1])
    left, right = left[..., None], right[..., None, :, :]
    return _matrix(left, target, right) if k else _matrix(right, target, left)


def _probed(
    node: Any, number: int, arguments: list[Any], moving: list[int], k: int
) -> sparse.csr_array:
    """Differentiate any other operation one entry at a time, once it has proved to be linear."""
    shape, size = np.shape(arguments[k]), np.size(arguments[k])
    trial = 3 * np.sin(np.arange(1.0, size + 1)).reshape(shape)

    def response(value: Floats) -> Floats:
        return _response(node, number, arguments, moving, k, value).ravel()

    try:
        if not _agree(response(-2 * trial), -2 * response(trial)):
            raise NotLinear
        # Zeros in the other inputs would hide a product of two of them.
        shifted = [a + trial if j == k else a for j, a in enumerate(arguments)]
        change = apply(node, shifted)[number] - apply(node, arguments)[number]
    except (ValueError, np.linalg.LinAlgError) as error:
        raise NotLinear from error
    if not _agree(np.ravel(change), response(trial)):
        raise NotLinear
    if size > _MAX_PROBED:
        raise TooDense
    units = (np.eye(1, size, j).reshape(shape) for j in range(size))
    return sparse.vstack([sparse.csr_array(response(unit)[None]) for unit in units]).T.tocsr()


def _agree(one: Floats, other: Floats) -> bool:
    return bool(np.abs(one - other).max(initial=0) <= 1e-6 * np.abs(other).max(initial=0))


def _positions(shape: tuple[int, ...]) -> Floats:
    return np.arange(np.prod(shape, dtype=int)).reshape(shape)


def _matrix(
    slopes: Any, rows: Floats, columns: Floats, width: int | None = None
) -> sparse.csr_array:
    """Place the nonzero ``slopes`` at ``rows`` and ``columns``, all broadcast together."""
    shape = (rows.size, columns.size if width is None else width)
    slopes, rows, columns = np.broadcast_arrays(slopes, rows, columns)
    used = slopes != 0
    if np.count_nonzero(used) > MAX_NONZEROS:
        raise TooDense
    return sparse.csr_array((slopes[used].astype(float), (rows[used], columns[used])), shape)
