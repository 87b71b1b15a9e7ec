"""Arrays of expressions, on which NumPy's own functions work, so that a model is written in plain NumPy."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from gridsolve.arrays import Floats, Number
from gridsolve.symbolic.expression import Expr, Untraceable, Value, apply
from gridsolve.symbolic.operations import NUMERIC


class Misuse(Exception):
    """NumPy allows the call, but its result cannot be what the model means."""


class Traced(np.ndarray):
    """An array whose entries are expressions or floats."""

    def __array_wrap__(self, array: np.ndarray, context: object = None, return_scalar: bool = False) -> Any:
        return _wrapped(array)


Operand = Value | Traced | Floats
"""An expression or a number, or an array of either: what arithmetic and NumPy's functions take."""

Values = Operand | Sequence["Values"]
"""Operands, which may be nested in lists and tuples: what `vector` lays end to end."""


def symbols(block: str, size: int) -> Traced:
    """A vector of new variables, which a graph or kernel takes as its input named `block`."""
    return vector([Expr("input", (), (block, index)) for index in range(size)])


def vector(values: Values) -> Traced:
    """The scalars in `values`, which may be nested, as one flat array."""
    return np.fromiter(_scalars(values), object).view(Traced)


def _scalars(values: Values) -> list[Value]:
    if type(values) is Expr:
        return [values]
    if isinstance(values, np.ndarray):
        values = values.ravel().tolist()
    if isinstance(values, list | tuple):
        return [scalar for value in values for scalar in _scalars(value)]
    return [float(values)]  # type: ignore[arg-type]  # what is no number raises TypeError


def is_traced(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(map(is_traced, value))
    return type(value) is Expr or (isinstance(value, np.ndarray) and value.dtype == object)


def _plain(value: object) -> Any:
    """`value` with NumPy's dispatch turned off, so that its loops over objects do the work."""
    if isinstance(value, list | tuple):
        return type(value)(map(_plain, value))
    return np.asarray(value, object) if isinstance(value, Expr | Traced) else value


def _wrapped(value: object) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_wrapped, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(Traced) if value.ndim else value.item()
    return value


def _logaddexp(a: Value, b: Value) -> Value:
    top = apply("where", a < b, b, a)
    return top + np.log(np.exp(a - top) + np.exp(b - top))


_SCALAR: dict[str, Callable[..., Value]] = {
    **{op: functools.partial(apply, op) for op in NUMERIC},
    "float_power": functools.partial(apply, "power"),
    "fabs": abs,
    "bitwise_and": functools.partial(apply, "logical_and"),
    "bitwise_or": functools.partial(apply, "logical_or"),
    "invert": functools.partial(apply, "logical_not"),
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "greater": lambda a, b: apply("less", b, a),
    "greater_equal": lambda a, b: apply("less_equal", b, a),
    "not_equal": lambda a, b: apply("logical_not", apply("equal", a, b)),
    "square": lambda a: a * a,
    "reciprocal": lambda a: apply("divide", 1.0, a),
    "ceil": lambda a: -apply("floor", -a),
    "floor_divide": lambda a, b: apply("floor", a / b),
    "remainder": lambda a, b: a - b * apply("floor", a / b),
    "sign": lambda a: apply("less", 0.0, a) - apply("less", a, 0.0),
    "clip": lambda a, low, high: apply("minimum", apply("maximum", a, low), high),
    "log2": lambda a: apply("log", a) / math.log(2),
    "log10": lambda a: apply("log", a) / math.log(10),
    "exp2": lambda a: apply("power", 2.0, a),
    "tan": lambda a: apply("sin", a) / apply("cos", a),
    "sinh": lambda a: (apply("expm1", a) - apply("expm1", -a)) / 2,
    "cosh": lambda a: (apply("exp", a) + apply("exp", -a)) / 2,
    "hypot": lambda a, b: apply("sqrt", a * a + b * b),
    "logaddexp": _logaddexp,
    # These three are scipy.special's.
    "erf": lambda a: 1 - apply("erfc", a),
    "ndtr": lambda a: apply("erfc", -a / math.sqrt(2)) / 2,
    "expit": lambda a: (1 + apply("tanh", a / 2)) / 2,
}


def _array_ufunc(_: object, ufunc: np.ufunc, method: str, *inputs: Operand, **options: Any) -> Operand:
    """One of NumPy's universal functions, such as np.log, applied entry by entry to expressions."""
    name = ufunc.__name__
    if method == "__call__" and not options and name in _SCALAR and all(type(x) in (Expr, float) for x in inputs):
        return _SCALAR[name](*inputs)
    if name == "matmul":
        return _wrapped(np.matmul(*(np.asarray(x, object) for x in inputs)))
    if name not in _SCALAR:
        raise Untraceable(f"it calls {name}, whose formula gridsolve does not know")
    options.pop("dtype", None)
    if "out" in options:
        if any(out.dtype != object for out in options["out"]):
            raise Untraceable("it updates an array of plain numbers in place; `a = a + b` can be traced")
        options["out"] = _plain(options["out"])
    identity = {} if ufunc.identity is None else {"identity": float(ufunc.identity)}
    elementwise = np.frompyfunc(_SCALAR[name], ufunc.nin, 1, **identity)
    if method == "reduce" and options.get("axis", 0) is None and not options.get("keepdims"):
        inputs, options["axis"] = (np.ravel(_plain(inputs[0])),), 0
    return _wrapped(getattr(elementwise, method)(*(np.asarray(x, object) for x in inputs), **options))


def _array_function(_: object, function: Callable, types: object, args: tuple, options: dict[str, object]) -> Operand:
    """Any other function of NumPy's. Most work on arrays of objects as they are."""
    if function in _FUNCTIONS:
        return _FUNCTIONS[function](*args, **options)
    return _wrapped(function(*_plain(args), **{name: _plain(value) for name, value in options.items()}))


def _elementwise(op: str, *args: Any) -> Number:
    if all(type(arg) in (Expr, float) for arg in args):
        return apply(op, *args)
    if not is_traced(args):
        return NUMERIC[op](*args)[()]
    return _wrapped(np.frompyfunc(_SCALAR[op], len(args), 1)(*(np.asarray(arg, object) for arg in args)))


@overload
def where(condition: float, if_true: float, if_false: float) -> float: ...
@overload
def where(condition: ArrayLike, if_true: ArrayLike, if_false: ArrayLike) -> Floats: ...
def where(condition: ArrayLike, if_true: ArrayLike, if_false: ArrayLike) -> Number:
    """Return `if_true` where `condition` holds, and `if_false` elsewhere. Unlike an `if`, this can be traced."""
    return _elementwise("where", condition, if_true, if_false)


@overload
def maximum(a: float, b: float) -> float: ...
@overload
def maximum(a: ArrayLike, b: ArrayLike) -> Floats: ...
def maximum(a: ArrayLike, b: ArrayLike) -> Number:
    """The larger of two values, entry by entry."""
    return _elementwise("maximum", a, b)


@overload
def minimum(a: float, b: float) -> float: ...
@overload
def minimum(a: ArrayLike, b: ArrayLike) -> Floats: ...
def minimum(a: ArrayLike, b: ArrayLike) -> Number:
    """The smaller of two values, entry by entry."""
    return _elementwise("minimum", a, b)


def interp(x: ArrayLike, xp: ArrayLike, fp: Number | Sequence[float]) -> Number:
    """Interpolate linearly through the points (`xp`, `fp`) at `x`, as `np.interp` does, but so that it can be
    traced.
    """
    knots, heights = np.asarray(xp, float), vector(fp)
    if knots.ndim != 1 or not knots.size or knots.size != heights.size or np.any(np.diff(knots) <= 0):
        raise ValueError("interp needs increasing points `xp`, and as many values `fp`")
    at = _wrapped(np.array(x) if isinstance(x, list | tuple) else x)
    result = heights[0] + 0 * at
    for k in range(knots.size - 1):
        slope = (heights[k + 1] - heights[k]) / (knots[k + 1] - knots[k])
        result = where(at < knots[k], result, heights[k] + slope * (at - knots[k]))
    return where(at >= knots[-1], heights[-1], result)


def _clip(a: Number, a_min: Number | None = None, a_max: Number | None = None) -> Number:
    a = a if a_min is None else maximum(a, a_min)
    return a if a_max is None else minimum(a, a_max)


def _reduction(ufunc: np.ufunc) -> Callable[..., Operand]:
    def reduce(a: Operand, axis: object = None, **options: Operand) -> Operand:
        if axis is not None and type(a) is Expr and ufunc in (np.maximum, np.minimum):
            name = ufunc.__name__
            raise Misuse(f"The second argument of np.{name[:3]} is an axis. For two values, use np.{name}(a, b).")
        return _array_ufunc(a, ufunc, "reduce", a, axis=axis, **options)

    return reduce


_FUNCTIONS: dict[object, Callable[..., Operand]] = {
    np.where: where,
    np.interp: interp,
    np.clip: _clip,
    np.max: _reduction(np.maximum),
    np.amax: _reduction(np.maximum),
    np.min: _reduction(np.minimum),
    np.amin: _reduction(np.minimum),
    np.any: _reduction(np.logical_or),
    np.all: _reduction(np.logical_and),
}

# NumPy hands its functions to these two methods whenever an argument is an expression, or an array of them.
for _kind in (Expr, Traced):
    _kind.__array_ufunc__, _kind.__array_function__ = _array_ufunc, _array_function  # type: ignore
