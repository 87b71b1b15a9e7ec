"""A model's graphs with their numbers taken out, so that every calibration of it shares one set of kernels."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gridsolve.arrays import Floats
from gridsolve.symbolic.graph import Graph, Instruction
from gridsolve.symbolic.traced import Traced, Values, symbols

_Structure = tuple[tuple[str, tuple[Instruction, ...], tuple[tuple[str, tuple[int, ...]], ...]], ...]


class Formulas:
    """Graphs by name, and a symbol for each entry of their blocks. Equal structures are one object."""

    def __init__(self, graphs: Mapping[str, Graph], sizes: Mapping[str, int]) -> None:
        self.graphs = graphs
        self.symbols = {name: symbols(name, size) for name, size in sizes.items()}

    def outputs(self, name: str, **blocks: Values) -> dict[str, Traced]:
        """Of one graph, for these blocks and the standard symbols of all others."""
        return self.graphs[name](**{**self.symbols, **blocks})

    def expression(self, name: str, **blocks: Values) -> Traced:
        """The graph's first output."""
        return next(iter(self.outputs(name, **blocks).values()))


class Parametrised(NamedTuple):
    formulas: Formulas
    parameters: Floats
    """The block of that name, which the formulas read."""


def parametrised(graphs: Mapping[str, Graph], sizes: Mapping[str, int]) -> Parametrised:
    """A constant stays only where the code for it is shorter: 0, ±1, infinity, and a whole or half exponent."""
    places: dict[float, int] = {}
    structure = []
    for name, graph in graphs.items():
        instructions: list[Instruction] = []
        moved: list[int] = []
        for op, args, data in graph.instructions:
            operands = tuple(moved[arg] for arg in args)
            if op == "constant" and math.isfinite(data) and abs(data) not in (0, 1):
                op, data = "input", ("parameters", places.setdefault(data, len(places)))
            elif op == "power" and _is_whole_or_half(exponent := graph.instructions[args[1]]):
                operands = operands[0], len(instructions)
                instructions.append(exponent)
            moved.append(len(instructions))
            instructions.append(Instruction(op, operands, data))
        outputs = tuple((key, tuple(moved[k] for k in positions)) for key, positions in graph.outputs.items())
        structure.append((name, tuple(instructions), outputs))
    return Parametrised(
        _shared(tuple(structure), (*sizes.items(), ("parameters", len(places)))), np.array([*places], float)
    )


def _is_whole_or_half(instruction: Instruction) -> bool:
    return instruction.op == "constant" and float(2 * instruction.data).is_integer()


@lru_cache(16)
def _shared(structure: _Structure, sizes: tuple[tuple[str, int], ...]) -> Formulas:
    graphs = {name: Graph(code, dict(outputs), ("",) * len(code)) for name, code, outputs in structure}
    return Formulas(graphs, dict(sizes))
