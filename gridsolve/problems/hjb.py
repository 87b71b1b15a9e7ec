"""An HJB problem.

Its graphs read the blocks x and z (the continuous and Markov states), u, v (the value), dv and d2v (its upwind slopes
and second differences), central (its central slopes) and jumps (its changes in the jumps whose rates vary).
With a horizon, the time is the last entry of x and the last dimension of the grid, and there is one period.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from gridsolve.approximation.bases import TENSOR
from gridsolve.arrays import Floats, Integers
from gridsolve.errors import InputError
from gridsolve.formats.record import Record
from gridsolve.modelling.hjb import DEEPEST_LEVEL
from gridsolve.modelling.layout import Layout
from gridsolve.problems.problem import Problem
from gridsolve.problems.settings import Options
from gridsolve.symbolic.graph import Functions, Graph

_FIRST_THRESHOLD = 0.01
"""Where `max_points` alone asks for an adaptive grid."""


class HJBProblem(Problem):
    kind = "hjb"
    own_settings = ("max_points",)

    def __init__(self, record: Record, functions: Functions | None = None, options: Options | None = None) -> None:
        super().__init__(record, functions, options)
        if self.options.solver != "newton":
            raise InputError(
                f"The solver `{self.options.solver}` is for node problems, and an HJB model has none: its controls "
                "come from `policy`. Leave it out."
            )
        stored, grid = record.meta["settings"], self.settings.grid
        self.weights: Floats = np.array(record.meta["weights"])
        """Of the value's surpluses and of each control's, in refinement."""
        self.combine: str = stored["combine"]
        self.split: bool = stored["split"]
        self.time_step: float = stored["time_step"]
        deepest = grid.max_level or (DEEPEST_LEVEL if grid.max_points else min(grid.finest_level, DEEPEST_LEVEL))
        threshold = grid.threshold or (_FIRST_THRESHOLD if grid.max_points else None)
        self.duration: float | None = record.meta.get("duration")
        self.stops = self.policy.size > self.controls.size
        """Whether the policy has a last column `stop`."""
        self.switches = self.stops or any(one.op == "where" for one in self.graphs["policy"].instructions)
        """Whether the policy may jump even where the value is smooth."""
        self.decided: list[int] = record.meta.get("decided", [])
        """The chains whose rates depend on the states or the controls."""
        self.moving = space = self.spaces[0]
        """The states without the time."""
        if self.duration:
            states = Layout(space.continuous.variables[:-1])
            self.moving = replace(space, continuous=states, lower=space.lower[:-1], upper=space.upper[:-1])
            grid = replace(grid, approximation=TENSOR)  # Each step in time is taken on the same nodes.
            self.settings = replace(self.settings, given=(self.settings.given or frozenset()) | {"approximation"})
        self.settings = replace(self.settings, grid=replace(grid, threshold=threshold, max_level=deepest))

    @property
    def sizes(self) -> dict[str, int]:
        jumps = sum(len(self.moving.chains[number]) for number in self.decided)
        slopes = dict.fromkeys(("dv", "d2v", "central"), self.moving.dimensions)
        return super().sizes | slopes | {"v": 1, "jumps": jumps}

    def kernel_graphs(self) -> dict[str, Graph]:
        """No search takes numerical derivatives by the states, so calls need no units."""
        return self.graphs

    @cached_property
    def jump_targets(self) -> Integers:
        """For each entry of the block `jumps`, the discrete state that it leads to from each one."""
        space, every = self.moving, np.arange(self.discrete_count)
        digits = space.digits(every)
        targets = [
            every + (value - digits[number]) * math.prod(space.shape[number + 1 :])
            for number in self.decided
            for value in range(space.shape[number])
        ]
        return np.array(targets, np.int64).reshape(-1, len(every))

    @cached_property
    def fixed_jumps(self) -> tuple[Integers, Floats]:
        """Where the jumps with constant rates lead from each discrete state, and those rates, both as (jumps, states).

        Independent chains never jump at once. A state with fewer jumps than others has some at a rate of 0.
        """
        space, every = self.moving, np.arange(self.discrete_count)
        targets, rates = [np.empty((0, len(every)), np.int64)], [np.empty((0, len(every)))]
        for number, (chain, digit) in enumerate(zip(space.chains, space.digits(every), strict=True)):
            if chain.matrix is None:
                continue
            leaving = chain.matrix * (1 - np.eye(len(chain)))
            to = np.argsort(leaving == 0, axis=1, kind="stable")[:, : np.count_nonzero(leaving, axis=1).max()]
            to = to[digit].T
            rates.append(leaving[digit, to])
            targets.append(every + (to - digit) * (rates[-1] != 0) * math.prod(space.shape[number + 1 :]))
        return np.concatenate(targets), np.concatenate(rates)

    @cached_property
    def thresholds(self) -> list[Floats]:
        """For each state, the numbers inside its range that the model compares it with, as in `where(b < 0, ...)`."""
        found: list[list[float]] = [[] for _ in range(self.dimensions)]
        for graph in self.graphs.values():
            for op, args, _ in graph.instructions:
                pair = {graph.instructions[arg].op: graph.instructions[arg].data for arg in args}
                if op in ("less", "less_equal") and pair.keys() == {"input", "constant"} and pair["input"][0] == "x":
                    found[pair["input"][1]].append(pair["constant"])
        ranges = zip(found, self.spaces[0].box, strict=True)
        return [np.unique([x for x in own if lower < x < upper]) for own, (lower, upper) in ranges]

    def reported(self, table: Floats, x: Floats, states: Integers) -> Floats:
        """An interpolated table of (columns, points), with its controls within their bounds and `stop` 0 or 1."""
        blocks, table, count = self.at(0, x, states), table.copy(), self.controls.size
        if count:
            ends = self.graphs["controls"].evaluate(self.functions if self.graphs["controls"].calls else {}, **blocks)
            table[1 : 1 + count] = np.clip(table[1 : 1 + count], ends["lower"], ends["upper"])
        if self.stops:
            payoff, table[-1] = self.evaluate("payoff", **blocks)[0], table[-1] > 0.5
            table[0] = np.where(table[-1], payoff, np.maximum(table[0], payoff))
        return table
