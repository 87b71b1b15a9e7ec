"""Joins graphs that were traced for each value of a discrete variable into one."""

from collections.abc import Mapping

import numpy as np

from gridsolve.symbolic.expression import Expr, Value
from gridsolve.symbolic.graph import Graph
from gridsolve.symbolic.traced import vector, where


def merged(variable: Expr, cases: Mapping[float, Graph]) -> Graph:
    """The graph that is `cases[v]` where `variable` is v.

    Cases that differ only in their constants share their instructions, so a table by age costs a look-up.
    """
    groups: dict[object, list[float]] = {}
    for value, graph in cases.items():
        skeleton = tuple(None if instruction.op == "constant" else instruction for instruction in graph.instructions)
        groups.setdefault((skeleton, tuple(graph.outputs.items())), []).append(value)
    joined: dict[str, np.ndarray] = {}
    for values in groups.values():
        outputs = _shared(variable, {value: cases[value] for value in values})
        applies = _chosen(variable, dict.fromkeys(values, 1.0), 0.0)
        joined = {name: where(applies, output, joined[name]) for name, output in outputs.items()} if joined else outputs
    return Graph.of(**joined)


def _chosen(variable: Expr, table: Mapping[float, float], otherwise: Value) -> Value:
    """The entry of `table` for the variable's value."""
    for value, entry in table.items():
        otherwise = where(variable == value, entry, otherwise)
    return otherwise


def _shared(variable: Expr, cases: Mapping[float, Graph]) -> dict[str, np.ndarray]:
    """The outputs of graphs that differ only in their constants, with each constant looked up by the variable."""
    first = next(iter(cases.values()))
    nodes: list[Value] = []
    for k, (op, args, data) in enumerate(first.instructions):
        if op == "constant":
            nodes.append(_chosen(variable, {value: graph.instructions[k].data for value, graph in cases.items()}, data))
        else:
            nodes.append(node := Expr(op, tuple(nodes[arg] for arg in args), data))
            node.origin = first.origins[k]
    return {name: vector([nodes[k] for k in positions]) for name, positions in first.outputs.items()}
