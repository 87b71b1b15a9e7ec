"""A scalar that records what is done to it. Constants stay plain floats, and fold away."""

import itertools
import math
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from gridsolve.symbolic.operations import NUMERIC

_serials = itertools.count()

if TYPE_CHECKING:  # An expression may stand wherever a number does, so a type checker is told that it is one.
    _Number = float
else:
    _Number = object


class Untraceable(BaseException):
    """The code needs the number of `variable` now. Not an Exception, so that a model's `except` cannot hide it."""

    def __init__(self, reason: str, variable: "Expr | None" = None) -> None:
        super().__init__(reason)
        self.variable = variable
        if watching := watch.get():
            watching.refusal = self


@dataclass
class Watch:
    """What is known while a model is traced."""

    locate: Callable[[], str]
    """Gives the line of the model that is running."""

    refusal: Untraceable | None = None
    """Kept here because NumPy swaps some exceptions for its own."""


watch: ContextVar[Watch | None] = ContextVar("watch", default=None)


def _operator(op: str, swap: bool = False) -> Callable[["Expr", float], float]:
    def method(self: "Expr", other: float) -> float:
        if type(other) is not Expr and type(other) is not float:
            if isinstance(other, np.ndarray | list | tuple):
                return getattr(np, op)(other, self) if swap else getattr(np, op)(self, other)
            other = float(other)
        return apply(op, other, self) if swap else apply(op, self, other)

    return method


def _refusal(reason: str) -> Callable[..., NoReturn]:
    def method(self: "Expr") -> NoReturn:
        raise Untraceable(reason, self)

    return method


class Expr(_Number):
    """`op` applied to `args`. Beside the numeric operations there are five of structure:

    input: entry data[1] of the block named data[0].
    known: args[0], whose derivatives with respect to args[1:] are `data`.
    total: the sum of args[0] over a kernel's tables.
    call:  the outside function named data[0], which has data[1] results.
    item:  result `data` of a call.

    Python's operators are defined here, and NumPy's functions in `traced`.
    """

    __slots__ = ("args", "data", "op", "origin", "serial")
    shape, ndim, size = (), 0, 1

    def __init__(self, op: str, args: tuple["Value", ...] = (), data: Any = None) -> None:
        self.op, self.args, self.data = op, args, data
        self.serial = next(_serials)
        self.origin = watching.locate() if (watching := watch.get()) else ""

    if not TYPE_CHECKING:
        __add__, __radd__ = _operator("add"), _operator("add", swap=True)
        __sub__, __rsub__ = _operator("subtract"), _operator("subtract", swap=True)
        __mul__, __rmul__ = _operator("multiply"), _operator("multiply", swap=True)
        __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", swap=True)
        __pow__, __rpow__ = _operator("power"), _operator("power", swap=True)
        __lt__, __gt__ = _operator("less"), _operator("less", swap=True)
        __le__, __ge__ = _operator("less_equal"), _operator("less_equal", swap=True)
        __eq__ = _operator("equal")
    __and__ = __rand__ = _operator("logical_and")
    __or__ = __ror__ = _operator("logical_or")
    __bool__ = _refusal(
        "it branches on a variable, by if, max or min; gs.where, gs.maximum and gs.minimum can be traced"
    )
    __float__ = _refusal("it needs a plain number, as the math module and SciPy do; NumPy's functions can be traced")
    __int__ = __index__ = __hash__ = _refusal("it looks a variable up; gs.interp and gs.where can be traced")

    def __ne__(self, other: object) -> bool:
        return np.logical_not(self == other)

    def __floordiv__(self, other: float) -> float:
        return np.floor_divide(self, other)

    def __rfloordiv__(self, other: float) -> float:
        return np.floor_divide(other, self)

    def __mod__(self, other: float) -> float:
        return np.remainder(self, other)

    def __rmod__(self, other: float) -> float:
        return np.remainder(other, self)

    def __neg__(self) -> "Value":
        return apply("negative", self)

    def __pos__(self) -> "Value":
        return self

    def __abs__(self) -> "Value":
        return apply("absolute", self)

    def __invert__(self) -> "Value":
        return apply("logical_not", self)

    def __getattr__(self, name: str) -> Callable[..., "Value"]:
        """NumPy applies `np.log` to a plain array of objects by calling each one's `log`."""
        if name in NUMERIC:
            return lambda *others: apply(name, self, *others)
        if name in ("sum", "mean", "prod"):
            return lambda: self
        raise AttributeError(f"a variable has no attribute {name!r}")

    def __repr__(self) -> str:
        return f"{self.data[0]}[{self.data[1]}]" if self.op == "input" else f"<traced {self.op}>"


Value = Expr | float
"""An expression or a number."""


def apply(op: str, *args: Value) -> Value:
    """`op` of scalars: an expression if any of them is one, and otherwise the number."""
    if Expr not in map(type, args):
        with np.errstate(all="ignore"):
            return float(NUMERIC[op](*args))
    args = tuple(arg if type(arg) is Expr else float(arg) for arg in args)
    simpler = _simplified(op, *args)
    return Expr(op, args) if simpler is None else simpler


def _simplified(op: str, a: Value, b: Value = math.nan, c: Value = math.nan) -> Value | None:
    """Identities with 0 and 1, which is all that it takes to make derivatives and factorisations sparse."""
    left = a if type(a) is float else None
    right = b if type(b) is float else None
    if op == "multiply" or op == "gate":
        if left == 0 or right == 0:
            return 0.0
        if left is not None or right is not None:
            factor, other = (left, b) if left is not None else (right, a)
            return other if factor == 1 else -other if factor == -1 else None
    elif op == "add":
        return b if left == 0 else a if right == 0 else None
    elif op == "subtract":
        return -b if left == 0 else a if right == 0 else None
    elif op == "divide":
        return 0.0 if left == 0 else a if right == 1 else -a if right == -1 else None
    elif op == "power":
        return 1.0 if right == 0 else a if right == 1 else None
    elif op == "negative":
        return a.args[0] if type(a) is Expr and a.op == "negative" else None
    elif op == "where":
        if left is not None:
            return b if left else c
        return b if b is c or (type(c) is float and right == c) else None
    return None


def known(value: Value, wrt: Iterable[Value], derivatives: Iterable[Value]) -> Expr:
    """`value`, to be differentiated by the chain rule from these `derivatives` and not from its own formula."""
    return Expr("known", (value, *wrt), tuple(derivatives))


def total(term: Value) -> Value:
    """The sum of `term` over the rows of a kernel's tables."""
    return 0.0 if type(term) is float and term == 0 else Expr("total", (term,))


def call(function: str, args: Iterable[Value], results: int) -> list[Expr]:
    """The results of a function that is not traced. A kernel is given it by this name."""
    outcome = Expr("call", tuple(args), (function, results))
    return [Expr("item", (outcome,), k) for k in range(results)]


def ancestry(values: Iterable[Value], computed_only: bool = False) -> list[Expr]:
    """Every expression that `values` are made from, oldest first, so that each follows its arguments.

    With `computed_only`, what a `known` value lists only for its derivatives is left out.
    """
    found: dict[int, Expr] = {}
    stack = list(values)
    while stack:
        value = stack.pop()
        if type(value) is Expr and value.serial not in found:
            found[value.serial] = value
            stack.extend(value.args[:1] if computed_only and value.op == "known" else value.args)
    return [found[serial] for serial in sorted(found)]


def dependants(values: Iterable[Value], variables: Iterable[Value]) -> set[int]:
    """The serial numbers of the expressions behind `values` that depend on any of `variables`."""
    reached = {variable.serial for variable in variables if type(variable) is Expr}
    for node in ancestry(values):
        if any(type(arg) is Expr and arg.serial in reached for arg in node.args):
            reached.add(node.serial)
    return reached


def depends(values: Iterable[Value], variables: Iterable[Value]) -> bool:
    values = list(values)
    reached = dependants(values, variables)
    return any(type(value) is Expr and value.serial in reached for value in values)
