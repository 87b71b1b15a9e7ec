"""A function as data: a list of instructions that can be stored, compiled, or spliced into another."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gridsolve.arrays import Floats, Json
from gridsolve.symbolic.expression import Expr, Value, ancestry, apply
from gridsolve.symbolic.operations import NUMERIC
from gridsolve.symbolic.traced import Traced, Values, vector

Functions = Mapping[str, Callable[[Floats], Floats]]
"""The outside functions that a graph calls, by name. Each maps (arguments, nodes) to (results, nodes)."""


class Instruction(NamedTuple):
    """An expression whose `args` are the positions of earlier instructions. A number is the op "constant"."""

    op: str
    args: tuple[int, ...] = ()
    data: Any = None


@dataclass(frozen=True, eq=False)
class Graph:
    """Named flat vectors of outputs, computed from named flat blocks of inputs."""

    instructions: tuple[Instruction, ...]
    outputs: Mapping[str, tuple[int, ...]]
    origins: tuple[str, ...]
    """For each instruction, the line of the model that made it, or nothing."""

    @staticmethod
    def of(**outputs: Values) -> "Graph":
        """The graph of these expressions, with what they share computed once and what they do not use left out."""
        flat = {name: vector(values).tolist() for name, values in outputs.items()}
        numbered: dict[tuple[object, ...], int] = {}
        positions: dict[int, int] = {}
        instructions: list[Instruction] = []
        origins: list[str] = []

        def add(instruction: Instruction, origin: str = "") -> int:
            key = ("constant", repr(instruction.data)) if instruction.op == "constant" else instruction
            if key not in numbered:
                numbered[key] = len(instructions)
                instructions.append(instruction)
                origins.append(origin)
            return numbered[key]

        def position(value: Value) -> int:
            return positions[value.serial] if type(value) is Expr else add(Instruction("constant", (), float(value)))

        for node in ancestry((value for values in flat.values() for value in values), computed_only=True):
            if node.op == "known":
                positions[node.serial] = position(node.args[0])
            else:
                positions[node.serial] = add(
                    Instruction(node.op, tuple(map(position, node.args)), node.data), node.origin
                )
        results = {name: tuple(map(position, values)) for name, values in flat.items()}
        return Graph(tuple(instructions), results, tuple(origins))

    @cached_property
    def inputs(self) -> dict[str, int]:
        """The blocks that the graph reads, and how many entries each must have."""
        sizes: dict[str, int] = {}
        for op, _, data in self.instructions:
            if op == "input":
                sizes[data[0]] = max(sizes.get(data[0], 0), data[1] + 1)
        return sizes

    @cached_property
    def calls(self) -> tuple[str, ...]:
        """The names of the outside functions that it needs."""
        return tuple(dict.fromkeys(data[0] for op, _, data in self.instructions if op == "call"))

    def __call__(self, **blocks: Values) -> dict[str, Traced]:
        """The outputs as expressions of these blocks, which hold expressions or numbers. Spare blocks are ignored."""
        flat = {name: vector(blocks[name]).tolist() for name in self.inputs}
        values: list[Value] = []
        for (op, args, data), origin in zip(self.instructions, self.origins, strict=True):
            operands = tuple(values[arg] for arg in args)
            if op in NUMERIC:
                value = apply(op, *operands)
            else:
                value = (
                    data if op == "constant" else flat[data[0]][data[1]] if op == "input" else Expr(op, operands, data)
                )
            if origin and type(value) is Expr and not value.origin:
                value.origin = origin
            values.append(value)
        return {name: vector([values[k] for k in positions]) for name, positions in self.outputs.items()}

    def evaluate(self, functions: Functions | None = None, **blocks: Any) -> dict[str, Floats]:
        """The outputs by NumPy, with nothing to compile. A block is (entries, nodes), or (entries,) for all nodes."""
        nodes = max((np.shape(block)[1] for block in blocks.values() if np.ndim(block) == 2), default=1)
        values = self.values(functions or {}, blocks)
        results = {name: np.empty((len(positions), nodes)) for name, positions in self.outputs.items()}
        for name, positions in self.outputs.items():
            for row, position in enumerate(positions):
                results[name][row] = values[position]
        return results

    def values(self, functions: Functions, blocks: Mapping[str, Any]) -> list[Floats]:
        """The value of every instruction."""
        values: list[Floats] = []
        with np.errstate(all="ignore"):
            for op, args, data in self.instructions:
                operands = [values[arg] for arg in args]
                if op == "constant":
                    values.append(data)
                elif op == "input":
                    values.append(blocks[data[0]][data[1]])
                elif op == "where" and not np.ndim(operands[0]):  # A table by period is a long chain of these.
                    values.append(operands[1 if operands[0] else 2])
                elif op == "call":
                    values.append(functions[data[0]](np.array(np.broadcast_arrays([0.0], *operands)[1:], float)))
                else:
                    values.append(operands[0][data] if op == "item" else NUMERIC[op](*operands))
        return values

    def to_json(self) -> Json:
        lines = list(dict.fromkeys(self.origins))
        number = {line: k for k, line in enumerate(lines)}
        rows = zip(self.instructions, self.origins, strict=True)
        return {
            "instructions": [
                [op, list(args), list(data) if isinstance(data, tuple) else data, number[origin]]
                for (op, args, data), origin in rows
            ],
            "outputs": [[name, list(positions)] for name, positions in self.outputs.items()],
            "lines": lines,
        }

    @staticmethod
    def from_json(stored: Json) -> "Graph":
        """The stored graph, checked so that nothing but numbers and known operations can reach a compiler."""
        instructions: list[Instruction] = []
        for op, args, data, _ in stored["instructions"]:
            if op == "constant":
                data = float(data)
            elif op in ("input", "call"):
                data = (str(data[0]), _natural(data[1]))
            elif op == "item":
                data = _natural(data, instructions[args[0]].data[1])
            elif op not in NUMERIC:
                raise ValueError(f"unknown operation {op!r}")
            instructions.append(Instruction(op, tuple(_natural(arg, len(instructions)) for arg in args), data))
        outputs = {name: tuple(_natural(k, len(instructions)) for k in ks) for name, ks in stored["outputs"]}
        return Graph(tuple(instructions), outputs, tuple(stored["lines"][row[3]] for row in stored["instructions"]))


def _natural(number: object, limit: float = np.inf) -> int:
    if type(number) is not int or not 0 <= number < limit:
        raise ValueError(f"{number!r} is not a position in the graph")
    return number
