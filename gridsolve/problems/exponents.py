"""Keeps an expectation of exp(c v') from overflowing, as it would under recursive utility with high risk aversion.

Each number is carried as a mantissa times exp(shift), where the shift is linear in the block `typical`: a typical value
of each column of next period's policy. Shifts cancel in the ratios and logarithms that such models are made of.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gridsolve.arrays import Floats
from gridsolve.symbolic.derivatives import gradient
from gridsolve.symbolic.expression import Value, apply
from gridsolve.symbolic.graph import Graph
from gridsolve.symbolic.structure import entries
from gridsolve.symbolic.traced import symbols

LARGEST_EXPONENT = 200.0
"""An exponent up to this size is left as it is."""

_READERS = ("equations", "outputs", "errors")


class _Number(NamedTuple):
    mantissa: Value
    shift: Floats
    """Its coefficients."""


class Shifted:
    """`graphs` are the model's, whose block E then holds mantissas. `steepest` has each column's largest c."""

    def __init__(self, graphs: Mapping[str, Graph], sizes: Mapping[str, int]) -> None:
        self.graphs, self.steepest = dict(graphs), np.zeros(sizes["u_next"])
        names = ["expectations", *(name for name in _READERS if name in graphs)]
        if any(graphs[name].calls for name in names) or all(op != "exp" for op, *_ in graphs[names[0]].instructions):
            return
        self._symbols, self._none = {name: symbols(name, size) for name, size in sizes.items()}, self.steepest.copy()
        self._expected = self._outputs(graphs["expectations"])["terms"]
        if self.steepest.any():
            self.graphs["expectations"] = Graph.of(terms=[term.mantissa for term in self._expected])
            for name in names[1:]:
                outputs = self._outputs(graphs[name]).items()
                self.graphs[name] = Graph.of(**{key: list(map(self._plain, own)) for key, own in outputs})

    def _outputs(self, graph: Graph) -> dict[str, list[_Number]]:
        values: list[_Number] = []
        for op, args, data in graph.instructions:
            if op == "constant":
                values.append(_Number(data, self._none))
            elif op == "input":
                shift = self._expected[data[1]].shift if data[0] == "E" else self._none
                values.append(_Number(self._symbols[data[0]][data[1]], shift))
            else:
                values.append(self._applied(op, [values[arg] for arg in args]))
        return {name: [values[k] for k in positions] for name, positions in graph.outputs.items()}

    def _shift(self, number: _Number) -> Value:
        return sum((c * own for c, own in zip(number.shift.tolist(), self._symbols["typical"], strict=True)), 0.0)

    def _plain(self, number: _Number) -> Value:
        return number.mantissa * apply("exp", self._shift(number)) if number.shift.any() else number.mantissa

    def _applied(self, op: str, args: list[_Number]) -> _Number:
        (first, shift), (last, other), mantissas = args[0], args[-1], [arg.mantissa for arg in args]
        if op in ("multiply", "divide"):
            return _Number(apply(op, *mantissas), shift + other if op == "multiply" else shift - other)
        if op in ("negative", "add", "subtract") and np.array_equal(shift, other):
            return _Number(apply(op, *mantissas), shift)
        if op == "power" and type(last) is float:
            return _Number(apply(op, *mantissas), shift * last)
        if op == "log":
            return _Number(apply(op, first) + self._shift(args[0]), self._none)
        plain = list(map(self._plain, args))
        if op == "exp" and entries(plain, "u_next") and not any(entries(plain, b) for b in ("x", "z", "u", "x_next")):
            slopes = gradient(plain[0], self._symbols["u_next"])
            if all(type(slope) is float for slope in slopes):
                steep = _Number(0.0, np.array(slopes, float))
                self.steepest = np.maximum(self.steepest, np.abs(steep.shift))
                return _Number(apply(op, plain[0] - self._shift(steep)), steep.shift)
        return _Number(apply(op, *plain), self._none)
