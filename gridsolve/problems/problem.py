"""What every kind of problem has: its spaces, its settings, and its graphs."""

from collections.abc import Mapping
from functools import cache, cached_property
from typing import ClassVar

import numpy as np

from gridsolve.approximation.quadrature import Rule
from gridsolve.arrays import Floats, Integers
from gridsolve.formats.record import Record
from gridsolve.modelling import untraced
from gridsolve.modelling.layout import Layout
from gridsolve.modelling.shocks import Shocks
from gridsolve.modelling.states import StateSpace
from gridsolve.problems import units
from gridsolve.problems.formulas import Formulas, Parametrised, parametrised
from gridsolve.problems.settings import Options, Settings
from gridsolve.symbolic.graph import Functions, Graph


class Problem:
    kind: ClassVar[str]
    own_settings: ClassVar[tuple[str, ...]]

    def __init__(self, record: Record, functions: Functions | None = None, options: Options | None = None) -> None:
        """With no `functions`, the untraced methods come from the code that the record carries, when first needed."""
        self.record, meta = record, dict(record.meta)
        self.name: str = meta["name"]
        self.settings, self.options = Settings.of(meta, self.own_settings), options or Options(**meta["options"])
        self.horizon, self.untraced = self.settings.horizon, tuple(meta["untraced"])
        self.spaces = [StateSpace.from_json(space) for space in meta["spaces"]]
        self.dimensions, self.discrete_count = self.spaces[0].dimensions, self.spaces[0].discrete_count
        self.policy, self.controls = (
            Layout.from_json(meta["policy"]),
            Layout.from_json(meta.get("controls", meta["policy"])),
        )
        self.shocks = Shocks.from_json(meta["shocks"]) if "shocks" in meta else Shocks(Layout(), [])
        self.shocks_with = cache(lambda points: self.shocks.with_points(points) if points else self.shocks)
        """The shocks with so many points in each open quadrature rule, or as declared for 0."""
        self.rule = cache(self._rule)
        self._successors = cache(self._successor_table)
        if functions is not None:
            self.functions = functions

    @cached_property
    def functions(self) -> Functions:
        return untraced.unpack(self.record)

    @cached_property
    def graphs(self) -> dict[str, Graph]:
        """In the model's own units."""
        return {name: Graph.from_json(stored) for name, stored in self.record.meta["graphs"].items()}

    def evaluate(self, name: str, **blocks: Floats) -> Floats:
        """The first output of one of the graphs, by NumPy."""
        graph = self.graphs[name]
        return next(iter(graph.evaluate(self.functions if graph.calls else {}, **blocks).values()))

    def space(self, t: int) -> StateSpace:
        return self.spaces[min(t, len(self.spaces) - 1)]

    def following(self, t: int) -> int:
        """The period that comes after t. With no horizon there is only period 0."""
        return 0 if self.horizon is None else t + 1

    def at(self, t: int, x: Floats, states: Integers | int) -> dict[str, Floats]:
        """The blocks of these points, which are the columns of x."""
        return {"x": x, "z": self.space(t).values(states), "t": np.array([float(t)])}

    def _rule(self, points: int) -> Rule:
        return self.shocks_with(points).rule()

    def successors(self, t: int, states: Integers) -> tuple[Integers, Floats]:
        """A row for each state, of those that can follow it and of their probabilities. Short rows end in zeros."""
        if len(states) == 1:
            return self._successor_table(t, (int(states[0]),))
        return self._successors(min(t, len(self.spaces) - 1), tuple(states.tolist()))

    def _successor_table(self, t: int, states: tuple[int, ...]) -> tuple[Integers, Floats]:
        rows = [self.space(t).successors(state) for state in states]
        shape = len(rows), max(len(following) for following, _ in rows)
        table, chances = np.empty(shape, np.int64), np.zeros(shape)
        for row, (following, own) in enumerate(rows):
            table[row], table[row, : len(own)], chances[row, : len(own)] = following[-1], following, own
        return table, chances

    def chances(self, t: int, blocks: Mapping[str, Floats], following: Integers) -> Floats | float:
        """What the controls multiply the probabilities of these next discrete states by, at the points of `blocks`."""
        return 1.0

    def control_blocks(self, policy: Floats) -> dict[str, Floats]:
        """The blocks that hold a policy, from its (columns, points)."""
        return {"u": policy[: self.controls.size]}

    # For kernels.

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each block."""
        markov = self.spaces[0].markov.size
        sizes = {"x": self.dimensions, "z": markov, "z_next": markov, "t": 1, "u": self.controls.size}
        return sizes | {"e": self.shocks.layout.size}

    @cached_property
    def units(self) -> dict[str, Floats]:
        """Of each block whose entries may be far from 1 in size."""
        return {"x": units.unit_for(np.max([space.upper - space.lower for space in self.spaces], axis=0))}

    @cached_property
    def _call_units(self) -> dict[str, Floats]:
        graphs = [graph for graph in self.graphs.values() if graph.calls]
        return {name: own for graph in graphs for name, own in units.call_units(graph, self.units).items()}

    def kernel_graphs(self) -> dict[str, Graph]:
        return {name: units.with_scaled_calls(graph, self._call_units) for name, graph in self.graphs.items()}

    @cached_property
    def kernel_functions(self) -> Functions:
        """What the `formulas` call."""
        names = self._call_units.keys() & self.functions.keys() if self.untraced else ()
        return {name: units.InUnits(self.functions[name], self._call_units[name]) for name in names}

    @cached_property
    def _parametrised(self) -> Parametrised:
        return parametrised(self.kernel_graphs(), self.sizes)

    @property
    def formulas(self) -> Formulas:
        return self._parametrised.formulas

    @property
    def parameters(self) -> Floats:
        return self._parametrised.parameters
