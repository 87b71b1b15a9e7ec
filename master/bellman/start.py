"""Where value iteration begins: the model's terminal value, fitted, once the run is known to fit."""

from typing import Any

import numpy as np

from gridsolve.approximation.grids import Grid, regular_grid, terms_of
from gridsolve.approximation.value_function import ValueFunction
from gridsolve.errors import InputError, SolveError
from gridsolve.formats.record import Record
from gridsolve.modelling import untraced
from gridsolve.modelling.traced_bellman import TracedBellman
from gridsolve.symbolic.diagnosis import explain_nan

_MOST_COEFFICIENTS = 2 * 10**8
_MOST_PROBLEMS = 10**11

BEGINNING: dict[str, Any] = {"iterations": 0, "points": 0, "node_problems": 0, "changes": [], "notes": []}


def terminal_value(record: Record, model: TracedBellman, t: int) -> ValueFunction:
    """The model's `terminal`, on a grid that is refined to suit it."""
    space, graph = model.space(t), model.graphs["terminal"]
    grid = regular_grid(model.settings, space.box)
    _require_room(model, grid)
    functions = untraced.unpack(record) if graph.calls else {}
    while True:
        rows = []
        for discrete in range(space.discrete_count if "z" in graph.inputs else 1):
            blocks = {"z": space.values(discrete), "t": [float(t)]}
            values = graph.evaluate(functions, x=grid.points.T, **blocks)["value"][0]
            if (bad := np.flatnonzero(~np.isfinite(values))).size:
                x = grid.points[bad[0]]
                cause = (explain_nan(graph, {"x": x, **blocks}, functions) or ("", "unknown"))[1]
                raise SolveError(
                    f"`terminal` is NaN or infinite at {space.describe(x, discrete)}.\nCause: {cause}\n"
                    "Narrow the box to where it is defined."
                )
            rows.append(ValueFunction.fitted(grid, values).coefficients)
        value = ValueFunction(grid, np.array(rows))
        if (finer := value.refined_grid(model.settings)) is grid:
            return ValueFunction(grid, np.broadcast_to(value.coefficients, (space.discrete_count, terms_of(grid))))
        grid = finer


def _require_room(model: TracedBellman, grid: Grid) -> None:
    states, nodes = model.space(0).discrete_count, len(grid)
    kept = terms_of(grid) * (model.horizon + 1) if model.horizon else nodes * (1 + model.policy.size)
    if states * kept > _MOST_COEFFICIENTS or states * nodes > _MOST_PROBLEMS:
        raise InputError(
            f"{states:,} discrete states with {nodes:,} nodes each make {states * nodes:.2g} problems a step, and "
            f"{8 * states * kept / 1e9:,.1f} GB to store. Use fewer Markov values, or a lower degree or level."
        )
