"""A number for compiled code that holds eight floats, so that one loop serves eight blocks.

A block's own loops, over two dozen nodes, are too short for the compiler to vectorise. `Lanes`
instead runs the same scalar algebra on eight blocks at once, in LLVM's vector type, which every
processor supports at its own width. No lane's result depends on another's.

A lane array has the shape (rows, columns, LANES), and is read by `load` and written by `store`.

Numba renews a cached function only when its own file changes. After editing a part that another
file calls, delete the ``__pycache__`` folders.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from bayesdebias import numerics
from bayesdebias.numerics import Floats

# Functions that Python calls, and their parts. A part that is not inlined has two copies, which
# may round differently, and which one runs depends on whether its caller came from the cache.
_ARITHMETIC = {"error_model": "numpy", "fastmath": {"contract"}}
compiled = numerics.compiled(nogil=True, **_ARITHMETIC)
_PART = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, **_ARITHMETIC}
allocating = numba.njit(**_PART)
inlined = numba.njit(_nrt=False, **_PART)  # no counting of references, which is slow

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_POSITION = ir.IntType(32)


class Lanes(types.Type):  # type: ignore[misc]
    """The Numba type of eight floats. They take +, -, * and /, with each other or with a float."""

    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = Lanes()
register_model(Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _vector(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """Repeat a scalar in every lane, and leave lanes as they are."""
    if kind == _LANES:
        return value
    scalar = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_VECTOR(None), scalar, _POSITION(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_POSITION, LANES)(None))


def _address(context: Any, builder: Any, kind: Any, array: Any, row: Any, column: Any) -> Any:
    # Loops over lanes are vectorised already, and unrolling them only slows the compiler.
    builder.function.attributes.add("optsize")
    parts = context.make_array(kind)(context, builder, array)
    columns = builder.extract_value(parts.shape, 1)
    start = builder.bitcast(parts.data, _VECTOR.as_pointer())
    return builder.gep(start, [builder.add(builder.mul(row, columns), column)])


def _is_lane_array(kind: Any) -> bool:
    return bool(kind == types.Array(types.float64, 3, "C"))


@intrinsic
def load(typing: Any, array: Any, row: Any, column: Any) -> Any:
    """Read ``array[row, column, :]``."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=8)

    return (_LANES(array, types.intp, types.intp), emit) if _is_lane_array(array) else None


@intrinsic
def store(typing: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    """Write lanes, or one float, to ``array[row, column, :]``."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, array, *values[:3])
        builder.store(_vector(context, builder, value, values[3]), address, align=8)

    signature = types.void(array, types.intp, types.intp, value)
    return (signature, emit) if _is_lane_array(array) else None


def _instruction(emit: Callable[..., Any], result: Any = _LANES) -> Any:
    """Make a function of two arguments, lanes or floats, from ``emit(builder, one, other)``."""

    def typed(typing: Any, one: Any, other: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            first = _vector(context, builder, one, values[0])
            return emit(builder, first, _vector(context, builder, other, values[1]))

        return result(one, other), lower

    return intrinsic(typed)


def _define(name: str, *operators: Any) -> None:
    """Give Python's operators on lanes the LLVM instruction of this name."""

    def typed(context: Any) -> Any:
        return lambda one, other: _LANES if _LANES in (one, other) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pair = (
            _vector(context, builder, *each) for each in zip(signature.args, values, strict=True)
        )
        return getattr(builder, name)(*pair, flags=["contract"])  # a product and a sum may fuse

    for each in operators:
        type_callable(each)(typed)
        for kinds in ((Lanes, Lanes), (Lanes, types.Float), (types.Float, Lanes)):
            lower_builtin(each, *kinds)(lower)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv, operator.itruediv)


def _sqrt(builder: Any, value: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    root = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f64")
    return builder.call(root, [value])


def _sum(builder: Any, value: Any) -> Any:
    """Add the upper half of the lanes to the lower, until one is left."""
    for shift in (4, 2, 1):
        turned = ir.VectorType(_POSITION, LANES)([(lane + shift) % LANES for lane in range(LANES)])
        value = builder.fadd(value, builder.shuffle_vector(value, value, turned))
    return builder.extract_element(value, _POSITION(0))


def _of_one(emit: Callable[..., Any], result: Any = _LANES) -> Any:
    """Make a function of one argument from ``emit(builder, value)``."""

    def typed(typing: Any, one: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return emit(builder, _vector(context, builder, one, values[0]))

        return result(one), lower

    return intrinsic(typed)


repeat = _of_one(lambda builder, value: value)  # one float in every lane
sqrt = _of_one(_sqrt)
lane_sum = _of_one(_sum, types.float64)
# 1 in the lanes where the first argument is the greater, and 0 in the rest and for NaN
exceeds = _instruction(
    lambda builder, one, other: builder.uitofp(builder.fcmp_ordered(">", one, other), _VECTOR)
)


@inlined
def fill(array: Floats, begin: int, end: int, value: float) -> None:
    """Set some rows of a lane array to one value."""
    for row in range(begin, end):
        for column in range(array.shape[1]):
            store(array, row, column, value)


@inlined
def put_lane(array: Floats, row: int, lane: int, values: Floats, count: int) -> None:
    """Copy the first ``count`` rows of ``values`` into one lane of an array, from ``row`` on."""
    source = values.flat
    target = array.flat
    start = row * array.shape[1] * LANES + lane
    for j in range(count * array.shape[1]):
        target[start + j * LANES] = source[j]


@allocating
def lane_array(rows: int, columns: int) -> Floats:
    """Allocate a lane array whose entries each fill one cache line, which doubles their speed."""
    size = rows * columns * LANES
    spare = np.empty(size + LANES)
    skip = -np.intp(spare.ctypes.data // 8) % LANES
    return spare[skip : skip + size].reshape(rows, columns, LANES)
