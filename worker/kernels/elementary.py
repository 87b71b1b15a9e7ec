"""exp, log and powers as plain arithmetic, so that they run on whole vectors and do not depend on the C library."""

import math
from collections.abc import Callable

import numpy as np

from gridsolve.symbolic.expression import Expr, Value, apply
from gridsolve.symbolic.graph import Graph, Instruction
from gridsolve.symbolic.operations import NUMERIC
from gridsolve.symbolic.traced import where

# log 2 in two parts, the first with trailing zeros so that its product with an exponent is exact.
_LOG2_HIGH, _LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_EXP_UNDERFLOWS, _EXP_OVERFLOWS = -746.0, 710.0
_LEAST_NORMAL = 2.0**-1022
_MOST_MULTIPLIED = 64
"""The largest whole power that is computed by repeated squaring."""


def lowered(graph: Graph) -> Graph:
    """The same function with no exp, log, power, gate, maximum or minimum. It may use three operations on bits:

    two_to:   2^k, for a whole number k.
    exponent: the whole number e with x = m 2^e and m in [sqrt(1/2), sqrt(2)).
    mantissa: that m.
    """
    values: list[Value] = []
    powers: dict[tuple[int, ...], int] = {}
    for k, (op, args, data) in enumerate(graph.instructions):
        operands = tuple(values[arg] for arg in args)
        if op == "power":
            powers[args] = k
        if op == "constant":
            values.append(data)
        elif op == "power" and (higher := powers.get((args[0], _one_more(graph, args[1])))) is not None:
            values.append(_next_lower_power(operands[0], operands[1], values[higher]))
        elif op in _FORMULAS and any(type(operand) is Expr for operand in operands):
            values.append(_FORMULAS[op](*operands))
        else:
            values.append(apply(op, *operands) if op in NUMERIC else Expr(op, operands, data))
    return Graph.of(**{name: [values[k] for k in positions] for name, positions in graph.outputs.items()})


def _one_more(graph: Graph, k: int) -> int:
    """The position of y if instruction k is y - 1, and else -1."""
    op, args, _ = graph.instructions[k]
    return args[0] if op == "subtract" and graph.instructions[args[1]] == Instruction("constant", (), 1.0) else -1


def _next_lower_power(x: Value, y: Value, higher: Value) -> Value:
    """x^y from x^(y + 1), so that a power's derivatives need no exp of their own."""
    at_zero = where(y > 0, 0.0, math.inf)
    return where(y == 0, 1.0, where(abs(x) < _LEAST_NORMAL, at_zero, higher * apply("divide", 1.0, x)))


def _polynomial(x: Value, coefficients: list[float]) -> Value:
    """Even and odd terms apart, which halves the chain of dependent operations."""
    square, halves = x * x, []
    for half in (coefficients[0::2], coefficients[1::2]):
        total = half[-1]
        for coefficient in half[-2::-1]:
            total = total * square + coefficient
        halves.append(total)
    return halves[0] + x * halves[1]


def _exp(x: Value) -> Value:
    """2^k exp(r), with |r| <= log(2)/2. The power of two is applied in halves, so that it may overflow or vanish."""
    x = where(x > _EXP_OVERFLOWS, _EXP_OVERFLOWS, where(x < _EXP_UNDERFLOWS, _EXP_UNDERFLOWS, x))
    k = np.floor(x * (1 / math.log(2)) + 0.5)
    r = x - k * _LOG2_HIGH - k * _LOG2_LOW
    series = 1 + (r + r * r * _polynomial(r, [1 / math.factorial(n) for n in range(2, 14)]))
    half = np.floor(k * 0.5)
    return series * Expr("two_to", (half,)) * Expr("two_to", (k - half,))


def _log(x: Value) -> Value:
    """e log 2 + 2 artanh(s), with s = (m - 1)/(m + 1)."""
    if type(x) is float:
        return apply("log", x)
    subnormal = x < _LEAST_NORMAL
    normal = where(subnormal, x * 2.0**54, x)
    e, m = Expr("exponent", (normal,)) - where(subnormal, 54.0, 0.0), Expr("mantissa", (normal,))
    s = (m - 1) / (m + 1)
    series = s * (s * s) * _polynomial(s * s, [2 / n for n in range(3, 23, 2)])
    result = e * _LOG2_HIGH + (2 * s + (series + e * _LOG2_LOW))
    return where(x > 0, where(x < math.inf, result, x), where(x == 0, -math.inf, math.nan))


def _whole_power(x: Value, n: int) -> Value:
    if n < 0:
        return _whole_power(1 / x, -n)
    return 1.0 if n == 0 else x if n == 1 else _whole_power(x * x, n // 2) * (x if n % 2 else 1.0)


def _power(x: Value, y: Value) -> Value:
    if type(y) is float and y.is_integer() and abs(y) <= _MOST_MULTIPLIED:
        return _whole_power(x, int(y))
    if type(y) is float and abs(y) in (0.5, 1.5, 2.5):
        return _whole_power(np.sqrt(x), int(2 * y))
    if (type(y) is float and not y.is_integer()) or (type(x) is float and x > 0):
        return _exp(y * _log(x))
    sign = where(np.floor(y) == y, where(np.floor(y / 2) == y / 2, 1.0, -1.0), math.nan)
    return where(y == 0, 1.0, where(x < 0, sign, 1.0) * _exp(y * _log(abs(x))))


_FORMULAS: dict[str, Callable[..., Value]] = {
    "exp": _exp,
    "log": _log,
    "power": _power,
    "gate": lambda a, b: where(a == 0, 0.0, a * b),
    # As in NumPy, a NaN on either side is the result.
    "maximum": lambda a, b: where(a == a, where(b < a, a, b), a),
    "minimum": lambda a, b: where(a == a, where(a < b, a, b), a),
}
