"""One step of time iteration as tasks: today's policy at some nodes, given next period's."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gridsolve.approximation.chebyshev import ChebyshevGrid
from gridsolve.approximation.grids import Grid, Interpolant
from gridsolve.approximation.policy import PolicyGrids, pack
from gridsolve.arrays import Floats
from gridsolve.formats.record import Record
from gridsolve.formats.task import Task
from gridsolve.master.method import GPU_BATCH, Trial
from gridsolve.modelling import exits
from gridsolve.modelling.system import System

_TASK_COST = 3e7
"""In units of about a nanosecond: enough for a task's arithmetic to outweigh its calls."""

_FEWEST_NODES, _MOST_NUMBERS = 128, 2**22


def plan(
    model: Record,
    system: System,
    following: Sequence[Interpolant],
    nodes: Sequence[Floats],
    starts: Sequence[Floats],
    scale: Floats,
    **meta: Any,
) -> list[Task]:
    """Each sequence has an entry for each discrete state, with one node a row. `meta` goes into every task's work."""
    records = [Record({}, pack([interpolant])) for interpolant in following]
    unknowns, tasks = system.controls.size, []
    costs = np.array([_cost(system, interpolant.grid) for interpolant in following])
    for discrete, (x, start) in enumerate(zip(nodes, starts, strict=True)):
        successors, _ = system.space.successors(discrete)
        inputs = (model, *(records[successor] for successor in successors))
        cost = _node_cost(system, costs[successors])
        worthwhile = max(_TASK_COST / cost, GPU_BATCH if system.options["device"] == "cuda" else 0)
        most = system.settings["batch"] or max(_FEWEST_NODES, min(worthwhile, _MOST_NUMBERS / unknowns**2))
        ends = np.linspace(0, len(x), int(np.ceil(len(x) / most)) + 1).astype(int)
        for part in map(slice, ends, ends[1:]):
            arrays = {"x": x[part], "start": start[part, :unknowns], "scale": scale[:unknowns]}
            tasks.append(
                Task("equilibrium", Record({"discrete": discrete, **meta}, arrays), inputs, cost * len(x[part]))
            )
    return tasks


def _cost(system: System, grid: Grid) -> float:
    """Of one node's expectation over one successor. A sparse grid's work grows as its subspaces do."""
    terms = grid.terms if isinstance(grid, ChebyshevGrid) else _subspaces(grid)
    return system.shocks.count * (
        300 + 3 * len(grid.box) * system.controls.size + terms * (20 + system.policy.size / 2)
    )


def _subspaces(grid: Any) -> float:
    """At most those of the regular grid of its finest level, and far fewer where it is adaptive."""
    return min(math.comb(int(grid.levels[-1] - grid.levels[0]) + grid.dimensions, grid.dimensions), len(grid) ** 0.8)


def trial(system: System, tasks: Sequence[Task], last: PolicyGrids, periods: int = 1) -> Trial:
    """A few nodes of the first of `tasks`, and the size of a run on the grids that come `last`."""
    first, nodes = tasks[0], int(last.ends[-1])
    rows = np.unique(np.linspace(0, len(first.work.arrays["x"]) - 1, 64).astype(int))
    few = {name: array if name == "scale" else array[rows] for name, array in first.work.arrays.items()}
    task = replace(first, work=Record(first.work.meta, few), cost=first.cost * len(rows) / len(first.work.arrays["x"]))
    cost = nodes * _node_cost(system, [_cost(system, last.each[0])] * (len(first.inputs) - 1))
    return Trial(task, cost, 8 * nodes * system.policy.size * periods)


def _node_cost(system: System, successors: Any) -> float:
    return float(np.sum(successors)) + 1000 + system.controls.size**3


class Gathered(NamedTuple):
    policy: Floats
    """One node a row, in the order of the tasks."""

    tallied: Floats
    """The exits from the box."""

    failure: str = ""


def gather(system: System, nodes: int, results: Iterable[Record]) -> Gathered:
    policy, filled = np.empty((nodes, system.policy.size)), 0
    tallied: Any = 0.0
    for result in results:
        if "failure" in result.meta:
            return Gathered(policy, tallied, result.meta["failure"])
        rows = result.arrays["policy"]
        policy[filled : filled + len(rows)] = rows
        filled, tallied = filled + len(rows), tallied + result.arrays["exits"]
    return Gathered(policy, tallied)


def notes(system: System, tallied: Floats) -> list[str]:
    """What the user should know of a policy that is solved."""
    advice = exits.advice(system.space, exits.mattering(tallied), "policy")
    return [advice] * bool(advice)
