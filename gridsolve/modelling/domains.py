"""Keeps the powers in an equilibrium model's graphs on the side of 0 that the model means."""

import math
from collections.abc import Mapping

import numpy as np

from gridsolve.arrays import Floats
from gridsolve.symbolic.expression import Value
from gridsolve.symbolic.graph import Graph, Instruction
from gridsolve.symbolic.traced import Traced, Values, maximum


def with_real_roots(graph: Graph, symbols: Mapping[str, Traced], lower: Traced) -> Graph:
    """Interpolation can take next period's control just below a bound of 0. If its root is taken, it counts as 0."""
    code, u_next = graph.instructions, list[Value](symbols["u_next"])
    for op, args, _ in code:
        exponent = 0.5 if op == "sqrt" else code[args[1]].data if op == "power" else None
        if type(exponent) is float and exponent > 0 and exponent % 1 and code[args[0]].op == "input":
            block, k = code[args[0]].data
            if block == "u_next" and k < len(lower) and type(lower[k]) is float and lower[k] == 0:
                u_next[k] = maximum(0.0, symbols["u_next"][k])
    changed = any(new is not old for new, old in zip(u_next, symbols["u_next"], strict=True))
    blocks: dict[str, Values] = {**symbols, "u_next": u_next}
    return Graph.of(**graph(**blocks)) if changed else graph


def short_of_poles(graph: Graph, samples: Mapping[str, Floats]) -> Graph:
    """With each c ** -n undefined for c < 0, if c > 0 at the samples. Beyond that pole the equations have false roots.

    A fractional power is so already, and a whole one is made fractional in its last bit.
    """
    if graph.calls:
        return graph
    values, moved = graph.values({}, samples), list[int]()
    code, origins = list[Instruction](), list[str]()
    for (op, args, data), origin in zip(graph.instructions, graph.origins, strict=True):
        operands = tuple(moved[arg] for arg in args)
        exponent = graph.instructions[args[1]].data if op == "power" else None
        if type(exponent) is float and exponent < 0 and exponent.is_integer() and np.all(values[args[0]] > 0):
            operands = operands[0], len(code)
            code.append(Instruction("constant", (), math.nextafter(exponent, 0)))
            origins.append("")
        moved.append(len(code))
        code.append(Instruction(op, operands, data))
        origins.append(origin)
    outputs = {name: tuple(moved[k] for k in positions) for name, positions in graph.outputs.items()}
    return Graph(tuple(code), outputs, tuple(origins))
