"""Finite differences for HJB models. A step is one task, which solves the equation on one grid.

A state has a grid and, once a step is done, the `value` (points, discrete states) and `policy` (points, discrete
states, controls) at its nodes. Its `ladder` lists the regular grids that are still to come after this one.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from gridsolve.approximation.grids import Grid, grid_from
from gridsolve.approximation.magnitudes import rounding_note
from gridsolve.approximation.sparse import SparseGrid
from gridsolve.arrays import Floats
from gridsolve.errors import InputError, SolveError
from gridsolve.formats.record import Record
from gridsolve.formats.task import Task
from gridsolve.master.convergence import Trend
from gridsolve.master.hjb.ladder import Ladder
from gridsolve.master.method import Progress, Trial
from gridsolve.modelling.layout import Layout
from gridsolve.modelling.states import StateSpace

_COARSE_TOLERANCE = 1e-4
_MOST_ITERATIONS = 100
"""In one task. They share a preconditioner, and are lost together if the worker is."""


class FiniteDifferences:
    def __init__(self, model: Record) -> None:
        self._model, self._settings = model, model.meta["settings"]
        if (solver := model.meta["options"].get("solver", "newton")) != "newton":
            raise InputError(
                f"The solver `{solver}` is for node problems, and an HJB model has none: its controls come from "
                "`policy`. Leave it out."
            )
        self._space = StateSpace.from_json(model.meta["spaces"][0])
        self._ladder = Ladder(model.meta, self._space)

    def start(self, earlier: tuple[Record, Record] | None) -> Record:
        meta: dict[str, Any] = {
            "solved": False,
            "changes": [],
            "node_problems": 0,
            "rounds": 0,
            "threshold": self._ladder.threshold,
        }
        if earlier is None:
            return self._cold(meta, self._ladder.rungs())
        model, state = earlier
        space = StateSpace.from_json(model.meta["spaces"][0])
        same_states = (space.layout, space.shape) == (self._space.layout, self._space.shape)
        if not same_states or model.meta["policy"] != self._model.meta["policy"]:
            raise InputError("The run to start from has other states, controls or numbers of discrete values.")
        return _moved(meta | {"ladder": [], "origin": "earlier"}, state.arrays, self._ladder.regular(0))

    def trial(self, state: Record) -> Trial:
        """One step on the coarsest grid."""
        first, points = self._ladder.regular(self._ladder.rungs()[0]), len(self._ladder.regular(0))
        work = Record({"tolerance": 1.0, "iterations": 1}, first.to_arrays())
        columns = self._space.discrete_count * (1 + Layout.from_json(self._model.meta["policy"]).size)
        task = Task("hjb", work, (self._model,), _cost(len(first)))
        return Trial(task, _cost(points), 8 * points * columns, self._ladder.bytes)

    def plan(self, state: Record) -> Sequence[Task]:
        cap, tolerance = self._settings["max_iterations"], self._settings["tolerance"]
        meta = {
            "tolerance": max(tolerance, _COARSE_TOLERANCE) if state.meta["ladder"] else tolerance,
            "iterations": min(_MOST_ITERATIONS, cap - len(state.meta["changes"]) % cap),
            "interpolated": state.meta["origin"] != "same grid",
        }
        return [Task("hjb", Record(meta, state.arrays), (self._model,), _cost(len(grid_from(state.arrays))))]

    def absorb(self, state: Record, results: Iterable[Record]) -> Record:
        (result,) = results
        meta, grid, changes = dict(state.meta), grid_from(state.arrays), result.meta["changes"]
        meta["changes"] = [*meta["changes"], *changes]
        meta["node_problems"] += len(changes) * result.arrays["value"].size
        arrays, ladder = {**grid.to_arrays(), **result.arrays}, meta["ladder"]
        if (failure := result.meta["failure"]) and meta["origin"] == "earlier":
            return self._cold(meta, self._ladder.rungs())
        if not failure and not result.meta["converged"]:
            return Record(meta | {"origin": "same grid"}, arrays)
        # A finer grid may be sound where a coarse one is not, so only the last must converge.
        meta["origin"] = "coarser grid"
        if ladder and failure:
            return self._cold(meta, ladder)
        if ladder:
            return _moved(meta | {"ladder": ladder[1:]}, arrays, self._ladder.regular(ladder[0]))
        if meta["threshold"] is not None:
            assert isinstance(grid, SparseGrid)
            new, threshold = self._ladder.adapted(grid, _functions(arrays), meta["threshold"], not meta["rounds"])
            if new is not grid:
                return _moved(meta | {"threshold": threshold, "rounds": meta["rounds"] + 1}, arrays, new)
        if failure:
            raise SolveError(self._failure(meta, grid, failure))
        return Record(
            {key: meta[key] for key in ("changes", "since", "node_problems", "threshold")} | {"solved": True}, arrays
        )

    def progress(self, state: Record) -> Progress:
        meta, trend = state.meta, Trend(state.meta["changes"][state.meta["since"] :])
        summary = str(trend) or (f"{Trend(meta['changes'][-1:])}, on a coarser grid" if meta["changes"] else "")
        counts = len(meta["changes"]), len(grid_from(state.arrays)), meta["node_problems"]
        remedy = "Check `policy` and the controls' bounds, or try another grid." if trend.stalled else ""
        note = rounding_note(state.arrays["value"]) if meta["solved"] else ""
        return Progress(meta["solved"], *counts, summary=summary, notes=(note,) if note else (), remedy=remedy)

    def _cold(self, meta: dict[str, Any], ladder: list[int]) -> Record:
        return Record(
            meta | {"ladder": ladder[1:], "origin": "guess", "since": len(meta["changes"])},
            self._ladder.regular(ladder[0]).to_arrays(),
        )

    def _failure(self, meta: Mapping[str, Any], grid: Grid, cause: str) -> str:
        text = f"Iteration {len(meta['changes']) + 1}, on {len(grid):,} points: {cause}\nShorter steps did not help. "
        if not isinstance(grid, SparseGrid) or grid.dimensions == 1:
            return text + "Check the model at that node, and give each control bounds."
        adaptive = f"an adaptive grid (level=2 max_points={len(grid)})"
        other = adaptive if meta["threshold"] is None else "another `threshold` or first `level`"
        return text + f"The scheme is not monotone on a sparse grid: try {other}, a smaller box, or approximation=full."


def _cost(points: int) -> float:
    """Setting up a grid takes as long as a thousand points do."""
    return 1000.0 + points


def _functions(arrays: Mapping[str, Any]) -> Floats:
    """The value and then the policy, as (points, discrete states, functions)."""
    return np.concatenate([arrays["value"][..., None], arrays["policy"]], axis=2)


def _moved(meta: dict[str, Any], arrays: Mapping[str, Any], grid: Grid) -> Record:
    """The state whose value and policy are those of `arrays`, interpolated to another grid."""
    table = _functions(arrays)
    moved = grid_from(arrays).fit(table.reshape(len(table), -1))(grid.points).reshape(-1, *table.shape[1:])
    return Record(
        meta | {"since": len(meta["changes"])}, grid.to_arrays() | {"value": moved[..., 0], "policy": moved[..., 1:]}
    )
