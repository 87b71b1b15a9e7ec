"""Value iteration with a horizon: each period's value function from the next one's, beginning with the last.

While a period's sparse grid is refined, "open/" holds the grid and the "values", which are NaN at new nodes.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from gridsolve.approximation.grids import grid_from, regular_grid
from gridsolve.approximation.value_function import ValueFunction
from gridsolve.arrays import part, prefixed, without
from gridsolve.errors import InputError
from gridsolve.formats.record import Record
from gridsolve.formats.task import Task
from gridsolve.master.bellman.start import BEGINNING, terminal_value
from gridsolve.master.bellman.step import BellmanStep
from gridsolve.master.method import Progress, Trial
from gridsolve.modelling.traced_bellman import TracedBellman


class BackwardInduction:
    def __init__(self, record: Record) -> None:
        self.record, self.model = record, TracedBellman(record)
        self.horizon = self.model.horizon or 0

    def start(self, earlier: tuple[Record, Record] | None) -> Record:
        if earlier is not None:
            raise InputError("A finite horizon starts from its `terminal` value, so leave out the earlier run.")
        return Record(BEGINNING, terminal_value(self.record, self.model, self.horizon).to_arrays(self.horizon))

    def _step(self, state: Record) -> BellmanStep:
        t = self.horizon - 1 - state.meta["iterations"]
        if begun := part(state.arrays, "open/"):
            grid, nodes = grid_from(begun), np.flatnonzero(np.isnan(begun["values"][0]))
        else:
            grid, nodes = regular_grid(self.model.settings, self.model.space(t).box), None
        later = ValueFunction.from_arrays(state.arrays, t + 1)
        return BellmanStep(self.record, self.model, t, later, grid, nodes, bool(self.record.meta["untraced"]))

    def trial(self, state: Record) -> Trial:
        return self._step(state).trial()

    def plan(self, state: Record) -> Sequence[Task]:
        return self._step(state).tasks("maximise")

    def absorb(self, state: Record, results: Iterable[Record]) -> Record:
        step = self._step(state)
        found, grid = step.gather(results), step.grid
        known = {"values": found.values} | ({} if found.policy is None else {"policy": found.policy})
        if step.nodes is not None:
            for name, new in known.items():
                known[name] = state.arrays[f"open/{name}"].copy()
                known[name][..., step.nodes] = new
        value, arrays = step.fitted(known["values"]), without(state.arrays, "open/")
        meta = {**state.meta, "node_problems": state.meta["node_problems"] + step.problems}
        meta["points"] = max(meta["points"], len(grid))
        meta["notes"] = max(meta["notes"], found.notes, key=len)  # not a new line for each period
        if (finer := value.refined_grid(self.model.settings)) is not grid:
            sparse: Any = grid
            rows = sparse.locate(finer)
            grown = {name: np.where(rows < 0, np.nan, old[..., rows]) for name, old in known.items()}
            return Record(meta, arrays | prefixed(finer.to_arrays() | grown, "open/"))
        if "policy" in known:
            arrays[f"{step.t}/policy"] = ValueFunction.fitted(grid, known["policy"]).coefficients
        return Record({**meta, "iterations": meta["iterations"] + 1}, arrays | value.to_arrays(step.t))

    def progress(self, state: Record) -> Progress:
        meta, left = state.meta, self.horizon - state.meta["iterations"]
        summary = f"period {left - 1}" if left else ""
        counts = meta["iterations"], meta["points"], meta["node_problems"]
        return Progress(not left, *counts, iterations_left=left, summary=summary, notes=tuple(meta["notes"]))
