"""Cuts a graph in two, so that the first part is computed or differentiated outside a loop over the second."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from gridsolve.symbolic.graph import Graph, Instruction

_NOT_ARITHMETIC = ("call", "item", "total", "lookup", "search")


class Cut(NamedTuple):
    before: Graph
    """Its one output holds the values that cross the cut."""

    after: Graph
    """The whole graph's outputs, from a block of those values."""


def driven_by(graph: Graph, blocks: Collection[str], fixed: Collection[str]) -> list[bool]:
    """Whether each instruction is arithmetic on some of `blocks`, and on nothing else but the `fixed` blocks."""
    driven: list[bool] = []
    foreign: list[bool] = []
    for op, args, data in graph.instructions:
        if op == "input":
            foreign.append(data[0] not in blocks and data[0] not in fixed)
            driven.append(data[0] in blocks)
        else:
            foreign.append(op in _NOT_ARITHMETIC or any(foreign[arg] for arg in args))
            driven.append(not foreign[-1] and any(driven[arg] for arg in args))
    return driven


def cut(graph: Graph, early: Sequence[bool], block: str) -> Cut:
    """The `early` instructions go before the cut, and those that the rest needs become the entries of `block`."""
    needed = {arg for k, (_, args, _) in enumerate(graph.instructions) if not early[k] for arg in args}
    crossing = sorted(k for k in needed.union(*graph.outputs.values()) if early[k])
    instructions = list(graph.instructions)
    for entry, k in enumerate(crossing):
        instructions[k] = Instruction("input", (), (block, entry))
    before = _pruned(graph.instructions, {block: crossing}, graph.origins)
    return Cut(before, _pruned(instructions, graph.outputs, graph.origins))


def _pruned(instructions: Sequence[Instruction], outputs: Mapping[str, Sequence[int]], origins: Sequence[str]) -> Graph:
    used = set[int]().union(*outputs.values())
    for k in reversed(range(len(instructions))):
        if k in used:
            used.update(instructions[k].args)
    moved = {k: position for position, k in enumerate(sorted(used))}
    return Graph(
        tuple(instructions[k]._replace(args=tuple(moved[arg] for arg in instructions[k].args)) for k in moved),
        {name: tuple(moved[k] for k in positions) for name, positions in outputs.items()},
        tuple(origins[k] for k in moved),
    )
