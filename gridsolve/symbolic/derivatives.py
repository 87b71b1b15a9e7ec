"""Exact, sparse derivatives of expressions, by the reverse mode."""

import heapq
import math
from collections.abc import Callable, Iterable
from typing import cast

import numpy as np

from gridsolve.symbolic.expression import Expr, Value, apply, call, dependants
from gridsolve.symbolic.operations import CONDITIONS
from gridsolve.symbolic.traced import Traced, vector, where

_STEP, _LEAST_SIZE = 4e-6, 0.01
"""A difference's step is _STEP (|x| + _LEAST_SIZE): near the cube root of the rounding error, as is best."""

_KINK = 1e-4
"""Slopes on the two sides that differ by this share are taken to have a kink between them."""

# For each operation with result r, its partial derivative with respect to each argument.
_PARTIALS: dict[str, tuple[Callable[..., Value], ...]] = {
    "add": (lambda r, a, b: 1.0, lambda r, a, b: 1.0),
    "subtract": (lambda r, a, b: 1.0, lambda r, a, b: -1.0),
    "multiply": (lambda r, a, b: b, lambda r, a, b: a),
    "gate": (lambda r, a, b: b, lambda r, a, b: a),
    "divide": (lambda r, a, b: apply("divide", 1.0, b), lambda r, a, b: -r * apply("divide", 1.0, b)),
    "power": (lambda r, a, b: b * a ** (b - 1), lambda r, a, b: apply("gate", r, apply("log", a))),
    "negative": (lambda r, a: -1.0,),
    "absolute": (lambda r, a: where(a < 0, -1.0, 1.0),),
    "sqrt": (lambda r, a: 0.5 / r,),
    "exp": (lambda r, a: r,),
    "log": (lambda r, a: 1 / a,),
    "expm1": (lambda r, a: r + 1,),
    "log1p": (lambda r, a: 1 / (1 + a),),
    "sin": (lambda r, a: np.cos(a),),
    "cos": (lambda r, a: -np.sin(a),),
    "tanh": (lambda r, a: 1 - r * r,),
    "arctan": (lambda r, a: 1 / (1 + a * a),),
    "erfc": (lambda r, a: -2 / math.sqrt(math.pi) * np.exp(-a * a),),
}

# For each operation that picks one argument, when it picks the earlier of its last two.
_PICKS: dict[str, Callable[..., Value]] = {
    "where": lambda condition, a, b: condition,
    "maximum": lambda a, b: b <= a,
    "minimum": lambda a, b: a <= b,
}


def jacobian(values: Iterable[Value], variables: Iterable[Expr]) -> Traced:
    """The matrix of derivatives, one row per value. An entry that is zero by structure is the float 0."""
    values, variables = list(values), list(variables)
    sweep = _Reverse(values, variables)
    return vector([sweep.gradient(value) for value in values]).reshape(len(values), len(variables))  # type: ignore[return-value]


def gradient(value: Value, variables: Iterable[Expr]) -> Traced:
    return jacobian([value], variables)[0]


def hessian(slopes: Iterable[Value], variables: Iterable[Expr]) -> Traced:
    """The Jacobian of a gradient, with each entry off the diagonal computed once."""
    matrix = jacobian(slopes, variables)
    upper = np.triu_indices(len(matrix), 1)
    matrix[upper] = matrix.T[upper]
    return matrix


class _Reverse:
    """Sweeps from one value back to the variables. The partial derivatives are shared between sweeps."""

    def __init__(self, values: list[Value], variables: list[Expr]) -> None:
        self.variables = variables
        self.ends = {variable.serial for variable in variables}
        self.active = dependants(values, variables)
        self.partials: dict[tuple[int, int], Value] = {}
        self.differences: dict[tuple[int, int], Traced] = {}

    def gradient(self, value: Value) -> list[Value]:
        if not isinstance(value, Expr):
            return [0.0] * len(self.variables)
        adjoints: dict[int, Value] = {value.serial: 1.0}
        conditional: set[int] = set()  # expressions on a branch that may not be taken, where they may be NaN
        waiting = [(-value.serial, value)]
        while waiting:
            node = heapq.heappop(waiting)[1]
            if node.serial in self.ends or node.op in CONDITIONS or node.op == "floor":
                continue
            on_branch = node.serial in conditional or node.op == "gate"
            for k, arg in enumerate(cast(Expr, node.args[0]).args if node.op == "item" else node.args):
                if not isinstance(arg, Expr) or arg.serial not in self.active:
                    continue
                share = self._share(node, k, adjoints[node.serial], on_branch)
                if type(share) is float and share == 0:
                    continue
                if arg.serial not in adjoints:
                    heapq.heappush(waiting, (-arg.serial, arg))
                adjoints[arg.serial] = adjoints.get(arg.serial, 0.0) + share
                if on_branch or node.op in _PICKS:
                    conditional.add(arg.serial)
        return [adjoints.get(variable.serial, 0.0) for variable in self.variables]

    def _share(self, node: Expr, k: int, adjoint: Value, on_branch: bool) -> Value:
        """What `node` passes back to its argument number k."""
        if node.op in _PICKS:
            if node.op == "where" and k == 0:
                return 0.0
            branches = (0.0, adjoint) if k == len(node.args) - 1 else (adjoint, 0.0)
            return where(_PICKS[node.op](*node.args), *branches)
        if (node.serial, k) not in self.partials:
            self.partials[node.serial, k] = self._partial(node, k)
        partial = self.partials[node.serial, k]
        if node.op == "gate" and k == 1:
            return apply("gate", partial, adjoint)
        return apply("gate" if on_branch and type(partial) is Expr else "multiply", adjoint, partial)

    def _partial(self, node: Expr, k: int) -> Value:
        if node.op == "known":
            return node.data[k - 1] if k else 0.0
        if node.op != "item":
            return _PARTIALS[node.op][k](node, *node.args)
        outcome = cast(Expr, node.args[0])
        if (outcome.serial, k) not in self.differences:
            self.differences[outcome.serial, k] = _differences(outcome, k)
        return self.differences[outcome.serial, k][node.data]


def _differences(outcome: Expr, k: int) -> Traced:
    """The slope of each result of a call by its argument k, by central differences."""
    before, x, after = outcome.args[:k], outcome.args[k], outcome.args[k + 1 :]
    name, results = outcome.data
    step = _STEP * (abs(x) + _LEAST_SIZE)
    here = vector([Expr("item", (outcome,), number) for number in range(results)])

    def slopes(shift: Value) -> np.ndarray:
        return (vector(call(name, (*before, x + shift, *after), results)) - here) / shift

    up, down = slopes(step), slopes(-step)
    # A difference across a kink belongs to neither side, and stalls a line search. There a second step tells which
    # side is smooth. Elsewhere that step is the first again, whose results the function remembers.
    kinked = abs(up - down) > _KINK * (abs(up) + abs(down))
    far = apply("where", cast(Value, np.any(kinked)), 2 * step, step)
    bend_up, bend_down = up - slopes(far), down - slopes(-far)
    one_sided = where(abs(bend_up) < abs(bend_down), up + bend_up, down + bend_down)
    both = where(kinked & (abs(bend_up + bend_down) < math.inf), one_sided, (up + down) / 2)
    # One side may lie outside the function's domain.
    return vector(where(abs(up) < math.inf, where(abs(down) < math.inf, both, up), down))
