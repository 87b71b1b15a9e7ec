"""When each instruction of a graph runs, for any device.

A kernel does this for each node:

    ONCE
    state = the output "start"
    repeat:
        BEFORE
        for each row of the outer table, for each row of the inner table:
            SUMMED, and add to the totals
        AFTER
        stop if the output "done" is true, or if there is no such output
        AGAIN
        state = the output "next"
"""

from collections.abc import Mapping
from enum import Enum, IntEnum

from gridsolve.symbolic.graph import Graph

CONTROL_OUTPUTS = ("start", "next", "done")


class Varies(Enum):
    """What a block of inputs changes with."""

    NEVER = "uniform"
    BY_NODE = "node"
    BY_PASS = "state"
    BY_OUTER_ROW = "outer"
    BY_INNER_ROW = "inner"
    BY_GROUP_AND_OUTER_ROW = "group"
    """Each group of nodes has an outer table of its own. The graph's last instruction reads a node's group."""


class Stage(IntEnum):
    ONCE = 0
    BEFORE = 1
    SUMMED = 2
    AFTER = 3
    AGAIN = 4
    """What only the next state needs. `stages` leaves it in the stages before, and `postponed` moves it here."""


_FIRST_STAGE = {
    Varies.NEVER: Stage.ONCE,
    Varies.BY_NODE: Stage.ONCE,
    Varies.BY_PASS: Stage.BEFORE,
    Varies.BY_OUTER_ROW: Stage.SUMMED,
    Varies.BY_INNER_ROW: Stage.SUMMED,
    Varies.BY_GROUP_AND_OUTER_ROW: Stage.SUMMED,
}


def stages(graph: Graph, varies: Mapping[str, Varies]) -> list[Stage]:
    """The earliest stage at which each instruction's value exists, so that no loop repeats what it need not."""
    found: list[Stage] = []
    for op, args, data in graph.instructions:
        needs = {found[arg] for arg in args}
        if Stage.AFTER in needs and (op == "total" or Stage.SUMMED in needs):
            raise ValueError("a total cannot be used inside a sum")
        if op == "input":
            found.append(_FIRST_STAGE[varies[data[0]]])
        else:
            found.append(Stage.AFTER if op == "total" else max(needs, default=Stage.ONCE))
    if any(found[k] == Stage.SUMMED for positions in graph.outputs.values() for k in positions):
        raise ValueError("an output that reads a table must be a total")
    return found


def postponed(graph: Graph, found: list[Stage]) -> list[Stage]:
    """The stages, with what only the output "next" needs put off until it is known that there is another pass."""
    needed = {k for name, positions in graph.outputs.items() if name != "next" for k in positions}
    later = list(found)
    for k, (op, args, _) in reversed(list(enumerate(graph.instructions))):
        if k in needed or op in ("total", "input") or found[k] == Stage.ONCE:
            needed.update(args)
        else:
            later[k] = Stage.AGAIN
    return later
