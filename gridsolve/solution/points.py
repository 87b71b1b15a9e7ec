"""Turns the states that a user gives, as arrays by name or as columns, into checked points."""

from collections.abc import Callable, Collection, Mapping

import numpy as np
from numpy.typing import ArrayLike

from gridsolve.arrays import Floats
from gridsolve.errors import GridsolveError, InputError, did_you_mean
from gridsolve.modelling.layout import Layout
from gridsolve.solution.solved import Points, Solved

Place = Callable[[int], str]
"""Tells the user where the point with this index came from."""


def columns_of(layout: Layout, given: Mapping[str, ArrayLike]) -> tuple[dict[str, Floats], tuple[int, ...]]:
    """Flat columns of one length, and the shape that they were broadcast to. A vector's last axis is its entries."""
    lengths = dict(layout.variables)
    columns: dict[str, Floats] = {}
    for name, value in given.items():
        if name not in (*lengths, *layout.columns, "t"):
            raise InputError(f"The model has no state `{name}`. {did_you_mean(name, [*lengths, 't'])}")
        try:
            array = np.asarray(value, float)
        except (TypeError, ValueError):
            raise InputError(f"`{name}` must be a number or an array of numbers, not {value!r:.60}.") from None
        if (length := lengths.get(name)) is None:
            parts = {name: array}
        else:
            if array.ndim == 0 or (length == 1 and array.shape[-1] != 1):
                array = np.repeat(array[..., None], length, axis=-1)
            if array.shape[-1] != length:
                raise InputError(
                    f"`{name}` has {length} entries, so give it one row of {length} for each point, "
                    f"not the shape {array.shape}."
                )
            parts = {f"{name}{k + 1}": array[..., k] for k in range(length)}
        if twice := parts.keys() & columns.keys():
            raise InputError(f"`{min(twice)}` is given twice: by itself, and in its vector.")
        columns |= parts
    try:
        shape = np.broadcast_shapes(*(array.shape for array in columns.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in columns.items())
        raise InputError(f"The states have different numbers of points: {shapes}.") from None
    return {name: np.broadcast_to(array, shape).ravel() for name, array in columns.items()}, shape


def require_states(layout: Layout, columns: Collection[str], source: str, others: Collection[str] = ()) -> None:
    if missing := [name for name in layout.columns if name not in columns]:
        found = f" It has {', '.join(f'`{name[:30]}`' for name in [*columns, *others][:12])}." if others else ""
        raise InputError(
            f"{source} lacks {', '.join(f'`{name}`' for name in missing[:12])}.{found} "
            f"A point needs {', '.join(layout.columns)}."
        )


def points_of(solved: Solved, columns: Mapping[str, Floats], place: Place, terminal: bool = False) -> Points:
    """With `terminal`, `t` may also be the horizon itself, which has a value but no policy."""
    for name, column in columns.items():
        if (wrong := np.flatnonzero(~np.isfinite(column))).size:
            raise InputError(f"{place(wrong[0])}: `{name}` is {column[wrong[0]]}, not a finite number.")
    block = np.array([columns[name] for name in solved.states.columns])
    t = columns.get("t", np.zeros(block.shape[1])) * ("t" not in solved.states.names)  # An HJB model's time is a state.
    last = np.inf if solved.horizon is None else solved.horizon - 1 + terminal
    if (wrong := np.flatnonzero((t < 0) | (t > last) | (t != np.round(t)))).size:
        allowed = "from 0" if solved.horizon is None else f"from 0 to {last}"
        raise InputError(f"{place(wrong[0])}: `t` is {t[wrong[0]]:g}, but a period is a whole number {allowed}.")
    dimensions = solved.spaces[0].dimensions
    periods = (t * (solved.horizon is not None)).astype(np.int64)
    points = Points(block[:dimensions], np.zeros_like(periods), periods)
    for period, rows in points.by_period():
        find, values = solved.space(period).find, block[dimensions:, rows]
        try:
            points.discrete[rows] = find(values)
        except InputError:
            index, error = first_refused(lambda part: find(values[:, part]), len(rows))  # noqa: B023
            raise InputError(f"{place(rows[index])}: {error}") from None
    return points


def first_refused(attempt: Callable[[slice], object], count: int) -> tuple[int, GridsolveError | None]:
    """By bisection, the first of `count` points at which `attempt` raises an error, and that error."""
    good, bad, reason = 0, count + 1, None
    while bad - good > 1:
        middle = (good + bad) // 2
        try:
            attempt(slice(good, middle))
            good = middle
        except GridsolveError as error:
            bad, reason = middle, error
    return good, reason


def first_outside(solved: Solved, points: Points, place: Place) -> str:
    """Where the first point outside the box is, and which bound it passes."""
    index, dimension = np.argwhere(np.logical_or(*solved.beyond(points)).T)[0]
    space = solved.space(points.t[index])
    return (
        f"{place(index)}: {space.continuous.columns[dimension]}={points.x[dimension, index]:.9g} is not in "
        f"[{space.lower[dimension]:.9g}, {space.upper[dimension]:.9g}]"
    )
