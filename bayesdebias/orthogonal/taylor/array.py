"""Arrays of truncated Taylor series, which carry derivatives through plain NumPy code.

Whatever is not listed here raises an error, since passing on the value alone would drop the
derivatives without a sign.
"""

import operator
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from bayesdebias._errors import InputError
from bayesdebias.numerics import Floats
from bayesdebias.orthogonal.taylor import elementary
from bayesdebias.orthogonal.taylor.monomials import Monomials

_LINEAR = {
    *("sum", "mean", "cumsum", "diff", "trace", "diag", "tril", "triu", "take", "copy", "flip"),
    *("reshape", "ravel", "transpose", "swapaxes", "moveaxis", "expand_dims", "squeeze", "roll"),
    *("broadcast_to", "repeat", "tile", "atleast_1d", "atleast_2d", "take_along_axis"),
}
_JOINING = {"stack", "concatenate", "hstack", "vstack", "dstack", "column_stack"}
_BILINEAR = {"dot", "outer", "inner", "tensordot", "kron"}
_SHAPE_ONLY = {"shape", "ndim", "size", "zeros_like", "ones_like"}
_COMPARISONS = {"less", "less_equal", "greater", "greater_equal"}
_KINKED = {"absolute", "fabs", "maximum", "minimum"}
_SUPPORTED = (
    "Use arithmetic, powers, @, indexing, numpy's sum, mean, cumsum, stack, concatenate, where and "
    f"logaddexp, or these from numpy and scipy.special: {', '.join(elementary.BY_NAME)}."
)


class UnsupportedOperationError(InputError):
    """A function of the user's did something that cannot be differentiated."""


def _refuse(what: str, remedy: str = _SUPPORTED) -> NoReturn:
    raise UnsupportedOperationError(f"Derivatives cannot be carried through {what}. {remedy}")


class Taylor(NDArrayOperatorsMixin):
    """An array whose entries are series; the first axis of ``coefficients`` is the monomial.

    ``piecewise`` allows branches on the value. That is right for a gradient in the common
    parameters, but not for the effects, where the expansion must hold far from its centre.
    """

    def __init__(self, coefficients: Floats, ring: Monomials, piecewise: bool = False) -> None:
        self.coefficients = coefficients
        self.ring = ring
        self.piecewise = piecewise

    @classmethod
    def variable(cls, value: Any, number: int, ring: Monomials, piecewise: bool = False) -> Any:
        """Make value + a, where a is the variable with this number."""
        series = coefficients(value, ring)
        series[1 + number : 2 + number] = 1.0
        return cls(series, ring, piecewise)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array."""
        return self.coefficients.shape[1:]

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def T(self) -> "Taylor":
        """The transpose."""
        return self._each(np.transpose)

    def __repr__(self) -> str:
        return f"Taylor series of order {self.ring.order} around {self.coefficients[0]!r}"

    def __len__(self) -> int:
        return len(self.coefficients[0])

    def __iter__(self) -> Iterator["Taylor"]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key: Any) -> "Taylor":
        return self._each(operator.itemgetter(key))

    def __getattr__(self, name: str) -> Any:
        if name == "reshape":
            return lambda *shape: self._each(lambda part: part.reshape(*shape))
        if name in _LINEAR:
            return lambda *args, **kwargs: getattr(np, name)(self, *args, **kwargs)
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        _refuse(f"the array method {name!r}")

    def __setitem__(self, key: Any, value: Any) -> None:
        _refuse("assignment to part of an array", "Build the array with numpy.stack or where.")

    def __array__(self, *args: Any, **kwargs: Any) -> NoReturn:
        _refuse(
            "conversion to a plain array, as by numpy.array, assignment or scipy.stats",
            "Join arrays with numpy.stack, and take distribution functions such as ndtr and expit "
            "from scipy.special.",
        )

    def __float__(self) -> NoReturn:
        _refuse("conversion to a plain number", "Use numpy's functions, not those of math.")

    def __bool__(self) -> NoReturn:
        _refuse("a test of truth", "Write the model without it.")

    __int__ = __index__ = __complex__ = __float__

    def _rebind(self, other: Any) -> Any:
        """Make Python read "a += b" as "a = a + b"."""
        return NotImplemented

    __iadd__ = __isub__ = __imul__ = __itruediv__ = __ipow__ = __imatmul__ = _rebind

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        name = ufunc.__name__
        if "out" in options:
            _refuse("writing into an array, as by += or out=", "Write a = a + b.")
        if method != "__call__" or options:
            _refuse(f"{name}.{method}" if method != "__call__" else f"the options of {name}")
        inputs = tuple(x if isinstance(x, Taylor) else np.asarray(x, dtype=float) for x in inputs)
        values = [x.coefficients[0] if isinstance(x, Taylor) else x for x in inputs]
        if name in elementary.BY_NAME:
            return self._compose(elementary.BY_NAME[name], ufunc(*values))
        if name in _ARITHMETIC:
            return _ARITHMETIC[name](self, *inputs)
        if name not in _COMPARISONS | _KINKED:
            _refuse(f"the function {name!r}")
        if not self.piecewise:
            _refuse(
                f"{name!r}, which is not smooth",
                "Orthogonalization needs a function that is smooth in the effects and outcomes. "
                "Remove clipping, and replace a step or kink by expit or logaddexp.",
            )
        if name in _COMPARISONS:
            return ufunc(*values)
        other = inputs[1] if len(inputs) == 2 else -inputs[0]
        return np.where(ufunc(*values) == values[0], inputs[0], other)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        name = function.__name__
        first, *rest = args or [None]
        plain = not any(isinstance(x, Taylor) for x in (*rest, *options.values()))
        if (options and not plain) or options.keys() - {"axis", "keepdims", "k", "shape", "axes"}:
            _refuse(f"numpy.{name} with these options")
        if name in _SHAPE_ONLY and plain:
            return function(self.coefficients[0], *rest, **options)
        if name in _LINEAR and plain and len(rest) < 3:
            return self._each(lambda part: function(part, *rest, **options))
        if name in _JOINING and plain:
            parts = zip(*(coefficients(x, self.ring) for x in first), strict=True)
            return self._new(np.array([function(part, *rest, **options) for part in parts]))
        if name in _BILINEAR and len(rest) == 1:
            return self._bilinear(lambda a, b: function(a, b, **options), first, rest[0])
        if name == "where" and len(rest) == 2 and not isinstance(first, Taylor):
            return self._new(np.where(first, *self._aligned(*rest, ndim=np.ndim(first))))
        _refuse(f"numpy.{name}")

    def _new(self, series: Floats) -> "Taylor":
        return Taylor(series, self.ring, self.piecewise)

    def _each(self, linear: Callable[[Floats], Floats]) -> "Taylor":
        return self._new(np.array([linear(part) for part in self.coefficients]))

    def _aligned(self, *operands: Any, ndim: int = 0) -> list[Floats]:
        """Give the operands' coefficients, padded with axes so that they broadcast."""
        series = [coefficients(x, self.ring) for x in operands]
        ndim = max(ndim + 1, *(s.ndim for s in series))
        return [s.reshape(len(s), *[1] * (ndim - s.ndim), *s.shape[1:]) for s in series]

    def _add(self, left: Any, right: Any) -> "Taylor":
        return self._new(np.add(*self._aligned(left, right)))

    def _multiply(self, left: Any, right: Any) -> "Taylor":
        if isinstance(left, Taylor) and isinstance(right, Taylor):
            return self._new(self.ring.multiply(*self._aligned(left, right)))
        factor = right if isinstance(left, Taylor) else left
        return self._new(self._aligned(self, ndim=factor.ndim)[0] * factor)

    def _bilinear(self, product: Any, left: Any, right: Any) -> "Taylor":
        if not isinstance(left, Taylor):
            return right._each(lambda part: product(left, part))
        if not isinstance(right, Taylor):
            return left._each(lambda part: product(part, right))
        result: list[Any] = [0.0] * self.ring.size
        for part, targets in zip(left.coefficients, self.ring.products, strict=True):
            for other, target in zip(right.coefficients, targets, strict=False):
                result[target] = result[target] + product(part, other)
        return self._new(np.array(result))

    def _compose(self, expand: elementary.Series, value: Floats | None = None) -> "Taylor":
        """Apply a function of one variable, by Horner's rule in the non-constant part."""
        outer = expand(self.coefficients[0], self.ring.order)
        inner = self._aligned(self, ndim=outer.ndim - 1)[0].copy()
        inner[0] = 0.0
        # An entry that does not vary keeps a zero derivative, even where f' is infinite.
        outer[1:] = np.where(inner.any(axis=0), outer[1:], 0.0)
        result = inner * outer[-1]
        for term in outer[-2:0:-1]:
            result[0] = term
            result = self.ring.multiply(inner, result)
        result[0] = outer[0] if value is None else value
        return self._new(result)

    def _power(self, base: Any, exponent: Any) -> "Taylor":
        if not isinstance(exponent, Taylor):
            ones = np.ones(np.broadcast_shapes(self.shape, exponent.shape))
            return self._compose(lambda x, order: elementary.power(x * ones, order, exponent))
        if isinstance(base, Taylor):
            return np.exp(exponent * np.log(base))
        # 0^x is 0 for every positive x, although the log of 0 is not finite.
        return np.exp(exponent * np.log(np.where(base == 0, 1.0, base))) * np.where(
            base == 0, base ** exponent.coefficients[0], 1.0
        )

    def _logaddexp(self, left: Any, right: Any) -> "Taylor":
        series = self._aligned(left, right)
        ahead = series[0][0] >= series[1][0]
        high, low = (self._new(np.where(ahead, *pair)) for pair in (series, series[::-1]))
        return high - (high - low)._compose(elementary.log_expit)


_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": Taylor._add,
    "subtract": lambda self, left, right: self._add(left, -right),
    "multiply": Taylor._multiply,
    "divide": lambda self, left, right: left * np.reciprocal(right),
    "negative": lambda self, x: self._new(-x.coefficients),
    "positive": lambda self, x: x,
    "square": lambda self, x: x * x,
    "power": Taylor._power,
    "float_power": Taylor._power,
    "logaddexp": Taylor._logaddexp,
    "matmul": lambda self, left, right: self._bilinear(np.matmul, left, right),
}


def coefficients(value: Any, ring: Monomials) -> Floats:
    """Give the coefficients of a series, or of a constant."""
    if isinstance(value, Taylor):
        return value.coefficients
    value = np.asarray(value, dtype=float)
    series = np.zeros((ring.size, *value.shape))
    series[0] = value
    return series
