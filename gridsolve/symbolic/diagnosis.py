"""Finds the operation that made a NaN, and the line of the model that it stands on."""

from collections.abc import Mapping

import numpy as np

from gridsolve.arrays import Floats
from gridsolve.symbolic.graph import Functions, Graph


def explain_nan(
    graph: Graph, blocks: Mapping[str, object], functions: Functions | None = None
) -> tuple[str, str] | None:
    """The first output that is not finite at one node, and a sentence with the cause. None if all are finite."""
    values = graph.values(functions or {}, blocks)
    bad = [not np.all(np.isfinite(value)) for value in values]
    for name, positions in graph.outputs.items():
        for position in positions:
            if bad[position]:
                culprit = _source(graph, values, bad, position)
                origin = graph.origins[culprit]
                return name, _cause(graph, values, culprit, functions or {}) + (f", in {origin}" if origin else "")
    return None


def _source(graph: Graph, values: list[Floats], bad: list[bool], position: int) -> int:
    """Follows bad values back, along the branches that were taken, to the instruction whose arguments were sound."""
    while True:
        op, args, _ = graph.instructions[position]
        if op == "where":
            args = (args[1] if np.all(values[args[0]]) else args[2],)
        earlier = [arg for arg in args if bad[arg] and graph.instructions[arg].op != "constant"]
        if not earlier:
            return position
        position = earlier[0]


def _cause(graph: Graph, values: list[Floats], position: int, functions: Functions) -> str:
    op, args, data = graph.instructions[position]
    operands = [float(np.ravel(values[arg])[0]) for arg in args]
    if op == "call":
        raised = getattr(functions[data[0]], "last_error", "")
        return f"`{data[0]}` {f'raised {raised}' if raised else 'returned a value that is not finite'}"
    if op in ("log", "log1p", "sqrt"):
        return f"np.{op} got {'a negative number' if operands[0] < 0 else 'zero'} ({operands[0]:.4g})"
    if op == "power" and operands[0] <= 0:
        base = "a negative number" if operands[0] else "zero"
        return f"{base} was raised to a power ({operands[0]:.4g} ** {operands[1]:.4g})"
    if op == "divide" and operands[1] == 0:
        return f"{operands[0]:.4g} was divided by zero"
    if op == "input":
        return f"its input `{data[0]}` is not finite"
    if op == "constant" or not np.all(np.isfinite(operands)):
        return "a constant is not finite, so check the settings that it is computed from"
    return f"np.{op} overflowed at {', '.join(f'{operand:.4g}' for operand in operands)}"
