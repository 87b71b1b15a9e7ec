"""Units: a variable whose size is far from 1 is divided by a power of 2, which loses no digit.

The node solvers have a few absolute limits, such as the least step of a numerical derivative. In these units those
suit a model whose money is in millions as well as one whose money is in millionths.
"""

from collections.abc import Callable, Mapping

import numpy as np

from gridsolve.arrays import Floats
from gridsolve.symbolic.graph import Graph, Instruction

_USUAL = 0.1, 1e4


def unit_for(sizes: Floats) -> Floats:
    """1 for a usual size, and otherwise the factor that takes it to the nearer end of the usual ones."""
    sizes = np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)
    return power_of_two(sizes / np.clip(sizes, *_USUAL))


def power_of_two(near: Floats) -> Floats:
    return np.exp2(np.round(np.log2(near)))


def call_units(graph: Graph, units: Mapping[str, Floats]) -> dict[str, Floats]:
    """For each untraced function that the graph calls, the unit of each argument. `units` has them by block."""

    def unit(argument: Instruction) -> float:
        block, entry = argument.data if argument.op == "input" else ("", 0)
        return units[block][entry] if block in units else 1.0

    calls = ((data[0], args) for op, args, data in graph.instructions if op == "call")
    return {name: np.array([unit(graph.instructions[arg]) for arg in args]) for name, args in calls}


def with_scaled_calls(graph: Graph, units: Mapping[str, Floats]) -> Graph:
    """The graph whose calls pass their arguments in these `call_units`, to functions that are `InUnits`."""
    if all((units[name] == 1).all() for name in graph.calls):
        return graph
    instructions: list[Instruction] = []
    origins: list[str] = []
    moved: list[int] = []
    for (op, args, data), origin in zip(graph.instructions, graph.origins, strict=True):
        operands = [moved[arg] for arg in args]
        for k, unit in enumerate(units[data[0]] if op == "call" else ()):
            instructions += (
                Instruction("constant", (), 1 / float(unit)),
                Instruction("multiply", (operands[k], len(instructions))),
            )
            operands[k] = len(instructions) - 1
        moved.append(len(instructions))
        instructions.append(Instruction(op, tuple(operands), data))
        origins += [origin] * (len(instructions) - len(origins))
    outputs = {name: tuple(moved[k] for k in positions) for name, positions in graph.outputs.items()}
    return Graph(tuple(instructions), outputs, tuple(origins))


class InUnits:
    def __init__(self, function: Callable[[Floats], Floats], units: Floats) -> None:
        self._function, self._units = function, units[:, None]

    def __call__(self, arguments: Floats) -> Floats:
        return self._function(arguments * self._units)
