"""Time iteration with a horizon: each period's policy from the next one's, beginning with the last.

For the period in hand, "open/" holds the grids, the "values" at their nodes, and which of these are "unsolved": all at
first, and then those that each refinement adds.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from gridsolve.approximation.grids import Interpolant
from gridsolve.approximation.policy import PolicyGrids, pack, scale_of, unpack
from gridsolve.arrays import Arrays, Booleans, Floats, part, prefixed, without
from gridsolve.errors import InputError
from gridsolve.formats.record import Record
from gridsolve.formats.task import Task
from gridsolve.master.equilibrium import ladder, step
from gridsolve.master.method import Progress, Trial
from gridsolve.modelling import untraced
from gridsolve.modelling.system import System


class BackwardIteration:
    def __init__(self, model: Record) -> None:
        self.model, self.system = model, System(model, untraced.unpack(model))
        self.horizon: int = self.system.settings["horizon"]
        self.regular = ladder.regular(self.system, ladder.resolutions(self.system)[-1])

    def start(self, earlier: tuple[Record, Record] | None) -> Record:
        if earlier is not None:
            raise InputError(
                "With a `horizon`, each period is solved once, so an earlier run cannot help. Leave it out."
            )
        terminal = ladder.given(self.system, "terminal", self.horizon)
        grids, values = ladder.adapted(self.system, self.regular, terminal)
        meta = {"t": self.horizon, "changes": [], "node_problems": 0, "points": 0, "notes": []}
        return self._finished(meta, {}, grids.fit(values))

    def trial(self, state: Record) -> Trial:
        return step.trial(self.system, self.plan(state), self.regular, self.horizon)

    def plan(self, state: Record) -> list[Task]:
        begun = part(state.arrays, "open/")
        grids, values, t = PolicyGrids.from_arrays(begun), begun["values"], state.meta["t"]
        unsolved = grids.split(begun["unsolved"] > 0)
        return step.plan(
            self.model,
            self.system,
            unpack(part(state.arrays, f"{t + 1}/")),
            [grid.points[own] for grid, own in zip(grids.each, unsolved, strict=True)],
            [start[own] for start, own in zip(grids.split(values), unsolved, strict=True)],
            scale_of(values, self.system.guessed),
            t=t,
            tolerance=1e-10,
            tentative=False,
            advice="",
        )

    def absorb(self, state: Record, results: Iterable[Record]) -> Record:
        meta, begun, done = dict(state.meta), part(state.arrays, "open/"), without(state.arrays, "open/")
        grids, values, unsolved = PolicyGrids.from_arrays(begun), begun["values"].copy(), begun["unsolved"] > 0
        values[unsolved], tallied, _ = step.gather(self.system, int(unsolved.sum()), results)
        meta["node_problems"] += int(unsolved.sum())
        meta["points"] = max(meta["points"], grids.largest)
        policy = grids.fit(values)
        if unsolved.all():
            change = np.abs(values - begun["values"]) / scale_of(values, self.system.guessed)
            meta["changes"] = [*meta["changes"], float(change.max())]
            notes = [f"Period {meta['t']}: {note}" for note in step.notes(self.system, tallied)]
            meta["notes"] = max(meta["notes"], notes, key=len)  # not a new line for each period
        if not (finer := ladder.finer_grids(self.system, policy)):
            return self._finished(meta, done, policy)
        pairs: Any = zip(grids.each, finer.each, strict=True)
        new = np.concatenate([old.locate(grid) < 0 for old, grid in pairs])
        starts = ladder.values_on(finer, ladder.interpolated(policy))
        starts[~new] = values  # a finer grid keeps the order of the points
        return Record(meta, done | _open(finer, starts, new))

    def _finished(self, meta: dict[str, Any], done: Arrays, policy: list[Interpolant]) -> Record:
        """The state in which period t has this policy, and the one before it is begun."""
        t = meta["t"]
        arrays = {**done, **prefixed(pack(policy), f"{t}/")}
        if t > 0:
            last = t == self.horizon
            source = ladder.given(self.system, "guess", t - 1) if last else ladder.interpolated(policy)
            values = ladder.values_on(self.regular, source)
            arrays |= _open(self.regular, values, np.ones(len(values), bool))
        return Record(meta | {"t": t - 1}, arrays)

    def progress(self, state: Record) -> Progress:
        left = state.meta["t"] + 1
        return Progress(
            solved=left == 0,
            iterations=self.horizon - left,
            points=max(state.meta["points"], self.regular.largest),
            node_problems=state.meta["node_problems"],
            iterations_left=left,
            notes=tuple(state.meta["notes"]),
        )


def _open(grids: PolicyGrids, values: Floats, unsolved: Booleans) -> dict[str, Any]:
    return prefixed(grids.arrays | {"values": values, "unsolved": unsolved.astype(np.uint8)}, "open/")
