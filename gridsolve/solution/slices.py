"""Values and policies along one state, with the other states held still."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from gridsolve.arrays import Floats
from gridsolve.errors import InputError, did_you_mean
from gridsolve.modelling.layout import Layout
from gridsolve.solution.points import columns_of, points_of
from gridsolve.solution.solved import Solved

POINTS = 101
UNTRACED_POINTS = 21
LINES = 5

Item = TypeVar("Item")


class Slices(NamedTuple):
    along: str
    held: str
    """The states that are the same on all lines."""

    lines: dict[str, tuple[Floats, dict[str, Floats]]]
    """By its label, each line's values of `along`, and of each column."""


def spread(items: Sequence[Item], most: int) -> list[Item]:
    """Up to `most` of the items, evenly from the first to the last."""
    return [items[k] for k in np.unique(np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int))]


def few_columns(layout: Layout, most: int) -> list[str]:
    """Of a long vector, only some entries."""
    each = max(most // max(len(layout.names), 1), 1) if layout.size > most else most
    return [column for variable in layout.variables for column in spread(Layout((variable,)).columns, each)][:most]


def slices(
    solved: Solved, wanted: Sequence[str], along: str | None, given: Mapping[str, ArrayLike], by_period: bool = False
) -> Slices:
    """A line for some values of the first Markov state that is not given, or else for some periods."""
    columns, shape = columns_of(solved.states, given)
    if np.prod(shape) != 1:
        raise InputError("A plot holds each other state at one value, so give one number for each.")
    fixed = {name: column.item() for name, column in columns.items()}
    along = along or next((name for name in solved.states.columns if name not in fixed), solved.states.columns[0])
    if along not in solved.states.columns:
        raise InputError(f"A plot cannot be along `{along}`. {did_you_mean(along, solved.states.columns)}")
    lines, points = {}, []
    for label, own in _lines(solved, along, fixed, by_period).items():
        t = int(max(own.get("t", fixed.get("t", 0)), 0))
        x, discrete = solved.centre(t)
        point: dict[str, Any] = dict(zip(solved.states.columns, [*x, *solved.space(t).values(discrete)], strict=True))
        point |= fixed | own | _axis(solved, along, t)
        block = {name: np.broadcast_to(value, len(point[along])).astype(float) for name, value in point.items()}
        found = points_of(solved, block, lambda _: "The plot")
        values = {"value": solved.value(found)} if "value" in wanted and solved.evaluator.has_value else {}
        if values.keys() != set(wanted):
            values |= zip(solved.evaluator.output_layout.columns, solved.outputs(found, {}), strict=True)
        lines[label] = (point[along], values)
        points.append(point)
    still = [f"{name}={v:.4g}" for name, v in points[0].items() if not np.ndim(v) and all(p[name] == v for p in points)]
    if solved.horizon is not None and "t" not in points[0]:
        still.append("t=0")
    return Slices(along, ", ".join(still if len(still) < 10 else [*still[:8], "..."]), lines)


def _chains(solved: Solved, t: int) -> list[dict[str, Floats]]:
    """Each Markov chain's values, by column."""
    names = iter(solved.spaces[0].markov.columns)
    return [{next(names): column for column in chain.values.T} for chain in solved.space(t).chains]


def _axis(solved: Solved, along: str, t: int) -> dict[str, Floats]:
    space = solved.space(t)
    if along in space.continuous.columns:
        k, count = space.continuous.columns.index(along), UNTRACED_POINTS if solved.problem.untraced else POINTS
        return {along: np.linspace(space.lower[k], space.upper[k], count)}
    chain = next(chain for chain in _chains(solved, t) if along in chain)
    return {name: column[np.argsort(chain[along])] for name, column in chain.items()}


def _lines(solved: Solved, along: str, fixed: Mapping[str, float], by_period: bool) -> dict[str, dict[str, float]]:
    """What sets each line apart."""
    free = [chain for chain in _chains(solved, int(max(fixed.get("t", 0), 0))) if not chain.keys() & {along, *fixed}]
    lines: list[dict[str, float]] = [{}]
    if free and not by_period:
        rows = spread(np.transpose(list(free[0].values())).tolist(), LINES)
        lines = [dict(zip(free[0], row, strict=True)) for row in rows]
    elif solved.horizon is not None and "t" not in fixed:
        lines = [{"t": t} for t in spread(range(solved.horizon), LINES)]
    return {", ".join(f"{name}={value:.6g}" for name, value in line.items()): line for line in lines}
